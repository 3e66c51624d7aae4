"""What the analysis of movement works out for each chunk of the opening and of the closing policies."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ....solvers.close.exit_causes import ExitCauses
from ....solvers.close.expected_period import ExpectedPeriod, ExpectedValues, has_ended
from ....solvers.engine import present_values, reusing_entry_values, working_on
from ....specs.arrays import Floats, Indices
from ....specs.errors import ThieleError
from ....specs.language.dates import parse_date, years_between
from ....specs.model.evaluation import Policies
from ....specs.model.expression import SAME_DATE
from ....specs.model.resolved import Model
from ...books.chunks import Chunk, SpecsByLabel
from ...books.policy_file import FieldColumns
from ...policy.cohort import Cohort, locate_errors
from .assumption_roles import AssumptionRoles

if TYPE_CHECKING:
    import polars as pl

GROSS, CEDED = "gross", "ceded"
EXPECTED_EXITS = "exits:"  # starts the name of the column of each cause


@dataclass
class ChunkFigures:
    """The `rows` of a chunk's valued policies, and by each spec's label what its assumptions are read for.

    Every row has its `row` in the file, `product` (the spec's label), `state`, `count` and `duration`, and
    the fewest `deaths` that lead to its state. A column of money is named for its side and figure, as
    "gross:value", and allows for the count.
    """

    rows: "pl.DataFrame"
    roles: dict[str, AssumptionRoles] = field(default_factory=dict)


def empty_figures() -> "pl.DataFrame":
    """Give the columns that the rows of `ChunkFigures` are sure to have in one run or the other, with no
    rows.
    """
    import polars as pl

    return pl.DataFrame(
        schema={
            **{"row": pl.Int64, "deaths": pl.Int32, "ends": pl.Boolean},
            **dict.fromkeys(("product", "state", "exit"), pl.String),
            **dict.fromkeys(("count", "duration", "closing_duration"), pl.Float64),
        }
    )


class _ChunkWork(ABC):
    """Fills in the columns of `ChunkFigures`, cohort by cohort."""

    def __call__(self, specs: SpecsByLabel, chunk: Chunk) -> ChunkFigures:
        import polars as pl

        frames, roles = [], dict[str, AssumptionRoles]()
        for label, (places, cohort) in zip(chunk.labels, chunk.cohorts, strict=True):
            line, plan = specs.lines[label], cohort.plan
            with locate_errors(line.request.spec), working_on("values", label), reusing_entry_values():
                causes = ExitCauses(plan.model)
                columns, errors = self._columns(specs, chunk, label, places, cohort, causes)
            chunk.reject_each(places, line.layout.named(errors))
            roles.setdefault(label, AssumptionRoles()).add(AssumptionRoles.of(plan))
            columns |= {"count": cohort.fixed(plan.count), "duration": cohort.fixed(plan.duration)}
            shared = {"product": label, "state": plan.model.states[plan.state]}
            frame = pl.DataFrame(
                {"place": places, "row": chunk.rows.lines[places].astype(np.int64), **columns}
            )
            deaths = pl.lit(int(causes.deaths_since_entry()[plan.state]), pl.Int32)
            frames.append(frame.with_columns(deaths=deaths, **{key: pl.lit(x) for key, x in shared.items()}))
        if not frames:
            return ChunkFigures(empty_figures())
        rows = pl.concat(frames, how="diagonal").sort("place")
        return ChunkFigures(rows.filter(chunk.valid[rows["place"].to_numpy()]).drop("place"), roles)

    @abstractmethod
    def _columns(
        self,
        specs: SpecsByLabel,
        chunk: Chunk,
        label: str,
        places: Indices,
        cohort: Cohort,
        causes: ExitCauses,
    ) -> tuple[dict[str, Any], dict[int, ThieleError]]:
        """Give a cohort's own columns, and by position the errors of the policies that fail."""


@dataclass(frozen=True)
class OpeningWork(_ChunkWork):
    """Follows each opening policy for `period` years, to `closing_day` in days since 1970 if there are dates.

    It adds the columns of `ExpectedValues` for each side, the expected number of exits by each cause, the
    `closing_duration`, and whether the policy `ends` in the period and `changes_state`.
    """

    period: float
    closing_day: float | None

    def _columns(
        self,
        specs: SpecsByLabel,
        chunk: Chunk,
        label: str,
        places: Indices,
        cohort: Cohort,
        causes: ExitCauses,
    ) -> tuple[dict[str, Any], dict[int, ThieleError]]:
        today, plan = cohort.today(), cohort.plan
        closing = self._closing_times(specs, chunk, label, places, today.t)
        period = ExpectedPeriod(causes, cohort.policies, today, closing)
        count, columns = cohort.fixed(plan.count), dict[str, Any]()
        for side, model in _models(cohort):
            opening, errors = _reserves(model, cohort, cohort.policies)
            period.errors = errors | period.errors
            expected = period.values(model, opening)
            for name, amounts in zip(("value", *ExpectedValues._fields), (opening, *expected), strict=True):
                total = amounts * count * cohort.fixed(plan.factor)
                columns[f"{side}:{name}"] = columns.get(f"{side}:{name}", 0) + total
        for row in np.flatnonzero(~np.isfinite(list(columns.values())).all(axis=0)).tolist():
            period.errors.setdefault(
                row, ThieleError("the basis does not reach the closing date. Extend it.")
            )
        columns |= {EXPECTED_EXITS + cause: chance * count for cause, chance in period.exits.items()}
        changes_state = np.full(len(places), causes.changes_state(plan.state))
        columns |= {"closing_duration": closing, "ends": period.ends, "changes_state": changes_state}
        return columns, period.errors

    def _closing_times(
        self, specs: SpecsByLabel, chunk: Chunk, label: str, places: Indices, now: Floats
    ) -> Floats:
        """Give each policy's duration on the closing date.

        Months differ in length, so it is counted from the date of entry where there is one. A premium that is
        due on the closing date then falls on the same side of it as in the closing valuation.
        """
        line, later = specs.lines[label], now + self.period
        opening_date = line.request.written.get("valuation_date")
        if self.closing_day is None or opening_date is None:
            return later
        if (column := FieldColumns(line.layout, chunk.rows.take(places)).dates("entry_date")) is not None:
            entry = column.numbers
        elif (written := line.request.written.get("entry_date")) is not None:
            entry = np.full(len(places), parse_date(written))
        else:
            return later
        from_dates = np.abs(years_between(entry, parse_date(opening_date)) - now) <= SAME_DATE
        return np.where(from_dates, years_between(entry, self.closing_day), later)


@dataclass(frozen=True)
class ClosingWork(_ChunkWork):
    """Describes each closing policy: whether it `ends` by today, its `exit` cause, and any `solved` field.

    `held` has rising rows of the file and the values at which their solved field is held. A row among them
    also gets its value with that field, as "gross:held" and "ceded:held".
    """

    held: tuple[Indices, Floats] | None = None

    def _columns(
        self,
        specs: SpecsByLabel,
        chunk: Chunk,
        label: str,
        places: Indices,
        cohort: Cohort,
        causes: ExitCauses,
    ) -> tuple[dict[str, Any], dict[int, ThieleError]]:
        import polars as pl

        plan, errors = cohort.plan, dict[int, ThieleError]()
        columns: dict[str, Any] = {
            "ends": has_ended(plan.model, cohort.policies, cohort.fixed(plan.duration)),
            "exit": pl.repeat(causes.cause_of_state(plan.state), len(places), dtype=pl.String, eager=True),
        }
        if plan.pricing is None:
            return columns, errors
        solved = columns["solved"] = cohort.policies.fields[plan.pricing.field]
        if self.held is not None:
            rows, values = self.held
            lines = chunk.rows.lines[places]
            nearest = np.minimum(np.searchsorted(rows, lines), len(rows) - 1)
            held = np.where(rows[nearest] == lines, values[nearest], solved)
            policies = cohort.policies.with_field(plan.pricing.field, held)
            for side, model in _models(cohort):
                reserves, failed = _reserves(model, cohort, policies)
                total = reserves * cohort.fixed(plan.count) * cohort.fixed(plan.factor)
                columns[f"{side}:held"], errors = columns.get(f"{side}:held", 0) + total, failed | errors
        return columns, errors


def _models(cohort: Cohort) -> Iterator[tuple[str, Model]]:
    """Yield the contract's model and each treaty's, with the side to which it adds."""
    yield GROSS, cohort.plan.model
    yield from ((CEDED, model) for model in cohort.plan.treaties.values())


def _reserves(model: Model, cohort: Cohort, policies: Policies) -> tuple[Floats, dict[int, ThieleError]]:
    values = present_values(model, policies, cohort.today())
    return np.array(model.signs) @ values.payments, values.errors
