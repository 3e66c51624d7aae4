"""The result of a close under IFRS 17."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from ....solvers.close.ifrs17 import reconciliations
from ....solvers.close.ifrs17.period import GroupClose
from ....specs.errors import ThieleError, show
from ...books.description import left_out
from ...display.description import ResultDocument
from ...output.files import check_targets, replacing
from ...output.writable import WritableResult
from ...provenance.provenance import Provenance
from .inputs import CloseInputs
from .layout import describe
from .state import CloseState, state_as_json

if TYPE_CHECKING:
    import polars as pl


class Ifrs17Accounts(WritableResult):
    """The accounts of one period, or of the day of recognition. `thiele.ifrs17` makes them.

    `groups` has a row of balances and movements for each group. `by_coverage` and `by_component` are the
    reconciliations of paragraphs 100 and 101, with a row for each group and line. `period` is in years, and
    is 0 in a first close. `policies` has the id, group, pv and ra of each policy, and `rejected` the row, id
    and cause of each that is left out; both are empty for a table of cash flows.
    """

    def __init__(
        self,
        closes: Mapping[str, GroupClose],
        given: CloseInputs,
        state: CloseState,
        warnings: Sequence[str],
        previous_file: Path | None,
        provenance: Provenance,
    ) -> None:
        import polars as pl

        self._state, self._subject, self._previous_file = state, given.subject, previous_file
        self._provenance = provenance
        self.valuation_date, self.period = state.day, given.period
        self.notes, self.warnings, self.sources = given.notes, list(warnings), given.sources
        self.inputs = [*given.inputs, *([previous_file] if previous_file else [])]
        text, money = pl.String, pl.Float64
        no_policies = pl.DataFrame(schema={"id": text, "group": text, "pv": money, "ra": money})
        self.policies = no_policies if given.policies is None else given.policies
        no_rows = pl.DataFrame(schema={"row": pl.Int64, "id": text, "cause": text})
        self.rejected = no_rows if given.rejected is None else given.rejected
        members = dict(
            self.policies.group_by("group")
            .agg(pl.col("id").unique(maintain_order=True).str.join(","))
            .iter_rows()
        )
        rows = [
            {"group": name, "held": close.closing.method.held, "approach": close.closing.method.approach}
            | {column: float(figure) + 0.0 for column, figure in _figures(close).items()}
            | {"members": members.get(name, "")}
            for name, close in closes.items()
        ]
        self.groups = pl.DataFrame(rows)
        self.by_coverage = _lines(closes, reconciliations.by_coverage, reconciliations.COVERAGE_COLUMNS)
        self.by_component = _lines(closes, reconciliations.by_component, reconciliations.COMPONENT_COLUMNS)

    def __repr__(self) -> str:
        totals = ", ".join(
            f"{name}={self.groups[name].sum():,.10g}" for name in ("liability", "csm", "profit")
        )
        return f"<Ifrs17Accounts of {len(self.groups)} groups, {totals}>"

    def save(self, path: str | PathLike[str]) -> None:
        """Save what the next close needs, as JSON. If that fails, any earlier file is left as it was."""
        if not isinstance(path, str | PathLike):
            raise ThieleError(f'{show(path)} names no file. Give a path, such as "close-2026.json".')
        target = Path(path)
        check_targets(
            [target], [read for read in self.inputs if read != self._previous_file], [target.suffix.lower()]
        )
        content = state_as_json(self._state)
        with replacing(target) as file:
            file.write(content)

    def _document(self) -> ResultDocument:
        tables = {"groups": self.groups, "by_coverage": self.by_coverage, "by_component": self.by_component}
        missing = [left_out(len(self.rejected), len(self.policies))] if len(self.rejected) else []
        context = ResultDocument(
            "IFRS 17",
            self.valuation_date,
            self._subject,
            warnings=[*missing, *self.warnings],
            notes=self.notes,
            inputs=self.inputs,
            provenance=self._provenance,
            sources=self.sources,
        )
        return describe(context, self.period, self.policies, self.rejected, **tables)


def _figures(close: GroupClose) -> dict[str, float]:
    group, moved = close.closing, close.movements
    held, oci = group.method.held, -moved.finance_oci * group.method.oci
    return {
        "pv": group.estimate.pv,
        "ra": group.estimate.ra,
        "fulfilment": group.estimate.pv + group.estimate.ra,
        "csm": group.csm,
        "loss_component": 0 if held else group.loss_component,
        "loss_recovery": -group.loss_component if held else 0,
        "remaining_coverage": group.remaining_coverage,
        "incurred_claims": group.incurred_claims,
        "liability": group.liability,
        **asdict(moved),
        "income": -(moved.new_loss + moved.loss) if held else 0,
        "profit": moved.profit,
        "oci": oci,
        "profit_or_loss": moved.profit - oci,
    }


def _lines(
    closes: Mapping[str, GroupClose],
    reconcile: Callable[[GroupClose], reconciliations.Lines],
    columns: Sequence[str],
) -> "pl.DataFrame":
    import polars as pl

    rows = [
        (name, line, *(float(amount) + 0.0 for amount in (*amounts, sum(amounts))))
        for name, close in closes.items()
        for line, amounts in reconcile(close).items()
    ]
    schema = {"group": pl.String, "line": pl.String} | dict.fromkeys((*columns, "total"), pl.Float64)
    return pl.DataFrame(rows, schema=schema, orient="row")
