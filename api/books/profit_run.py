"""One pass over a policy file that adds up the profit tests of its policies, by group."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...solvers.analysis.book_profit import ITEMS, BookProfitModel
from ...solvers.analysis.net_premiums import book_net_model
from ...solvers.engine import recording, working_on
from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError, show
from ...specs.language.spec import Spec
from ...specs.model import operations as ops
from ...specs.model.expression import SAME_DATE
from ...specs.resolve.fields import Fields
from ...specs.resolve.names import NamedAccount
from ..policy.cohort import Cohort, ValuationPlan, locate_errors
from ..policy.profit import ProfitOptions, check_accounts
from ..policy.request import ValuationRequest
from ..policy.scenario_figures import reads_paths
from .book_flows import ChunkProjector, FlowRequest, FlowTotals
from .chunk_values import ChunkResults, value_chunk
from .chunks import Chunk
from .run import BookRun

if TYPE_CHECKING:
    import polars as pl

COUNTED = "policies"  # the item of a group that counts its rows
_ROWS = 100_000  # at a time, fewer than in a valuation, as each has more columns and fields
_YEARS_CHECKED = (
    1,
    2,
    5,
    10,
    20,
    50,
    100,
)  # from the valuation date, at which two bases' accounts are compared


class ProfitRequest(ValuationRequest):
    """A request that also resolves each kind of policy on the experience and reserving bases.

    `experience` and `reserving` are the names of those bases, where None is the main one. `roles` has the
    plans on the two, by the plan on the request's own basis.
    """

    def __init__(
        self, spec: Spec, basis: str | None, keywords: Mapping[str, Any], options: ProfitOptions
    ) -> None:
        super().__init__(spec, basis, keywords)
        self.experience, self.reserving = (
            name if name is not None else role if role in self.spec.bases else basis
            for name, role in ((options.experience, "experience"), (options.reserving, "reserving"))
        )
        self.roles: dict[ValuationPlan, tuple[ValuationPlan, ValuationPlan]] = {}

    def plan(self, fields: Fields, written: Mapping[str, Any]) -> ValuationPlan:
        """Make the three plans at once, so that the columns which any of them needs are read."""
        plan = super().plan(fields, written)
        plans = {self.basis: plan}
        for name in (self.experience, self.reserving):
            if name not in plans:
                plans[name] = ValuationPlan(plan.resolution, name, written)
        if any(reads_paths(plans[name].model) for name in (self.experience, self.reserving)):
            raise ThieleError(
                "a profit test holds reserves at later dates, which would need scenarios within each "
                "scenario. Follow one path with scenario=1 or --scenario 1, or use bases without paths.",
                key="scenarios",
            )
        self.roles[plan] = plans[self.experience], plans[self.reserving]
        return plan


class ProfitRun:
    """One pass over `source`, a file or frame of policies, for `requests` by the label in `spec_column`.

    Once it is made, `totals` has the `ITEMS` of the account for each group of the columns `by`, `rejected`
    has the rows left out, and `summary` is that of the valuation. `reads_stay` says whether any model does,
    and `on_time` whether every policy's periods end at the times of the rows.
    """

    def __init__(
        self,
        requests: Mapping[str, ProfitRequest],
        source: Any,
        spec_column: str | None,
        by: str | Sequence[str],
        options: ProfitOptions,
    ) -> None:
        self._requests, self._options, self.reads_stay, self.on_time = requests, options, False, True
        run = BookRun(requests, source, spec_column, by)
        self.totals = FlowTotals(FlowRequest(options.frequency, run.outputs.by))
        self.rejected: list[pl.DataFrame] = [results.rejected for results in run.values(self._chunks)]
        self.summary = run.outcome()

    def _chunks(self, run: BookRun, size: int) -> Generator[ChunkResults, None, None]:
        for piece in run.pieces(min(size, _ROWS)):
            with recording(run.totals.stats):
                with working_on("solved"):
                    chunk = run.specs.chunk(run.read(piece), piece.repeats, run.totals.rows)
                # An ordinary valuation rejects the rows that `value` would, and gives the notes on the file.
                results, valued = value_chunk(run.specs, chunk, run.outputs), chunk.valid
                groups = ChunkProjector(self.totals.request, chunk.rows, chunk.ids).groups
                for label, (places, cohort) in zip(chunk.labels, chunk.cohorts, strict=True):
                    line = run.specs.lines[label]
                    with locate_errors(line.request.spec), working_on("cashflows", label):
                        errors = self._add(label, chunk, places, cohort, groups)
                    chunk.reject_each(places, line.layout.named(errors))
            counts = np.bincount(groups[0][chunk.valid], minlength=len(groups[1]))
            for group in np.flatnonzero(counts).tolist():
                self.totals.add(groups[1][group], [(COUNTED, counts[group : group + 1].astype(float))])
            self.totals.check_size(len(self.totals.groups))
            results.policies, results.rejected = (
                results.policies.filter(chunk.valid[valued]),
                chunk.rejected(),
            )
            yield results

    def _add(
        self,
        label: str,
        chunk: Chunk,
        places: Indices,
        cohort: Cohort,
        groups: tuple[Indices, list[tuple[str, ...]]],
    ) -> dict[int, ThieleError]:
        """Add a cohort's profits to the totals, and give by position the errors of the policies left out."""
        options, (experience, reserving) = self._options, self._requests[label].roles[cohort.plan]
        errors = cohort.held_on(reserving).errors | cohort.held_on(experience).errors
        policies, today = cohort.policies, cohort.today()
        kinds = [payment.kind for _, payment in experience.resolution.payments]
        held = None if options.reserves == "none" else reserving.model
        if held is not None:
            held.require_one_interest()
            _check_accounts(experience, reserving, cohort)
        if options.reserves == "net":
            held, policies, unpriced = book_net_model(reserving.model, policies, kinds, options.zillmer)
            errors = unpriced | errors
            if (options.zillmer or "premium" in kinds) and reserving.resolution.on_curve(reserving.basis):
                errors = {
                    row: _before_curve(today.t[row]) for row in np.flatnonzero(today.t > SAME_DATE).tolist()
                } | errors
        kept = chunk.valid[places]
        kept[list(errors)] = False
        if not len(rows := np.flatnonzero(kept)):
            return errors
        self.reads_stay |= bool(experience.graph.reads_stay.any())
        entered = cohort.fixed(experience.entered if experience.graph.reads_stay.any() else reserving.entered)
        queries = replace(today.select(rows), rows=np.arange(len(rows)), entered=entered[rows])
        weights: Floats = cohort.fixed(experience.count) * cohort.fixed(experience.factor)
        model = BookProfitModel(
            experience.model,
            held,
            options.reserves == "gross",
            kinds,
            options.risk_discount,
            options.frequency,
        )
        numbers, labels = groups
        profits = model.project(policies.select(rows), queries, weights[rows], numbers[places[rows]])
        self.on_time &= profits.on_time
        for group, account in profits.groups.items():
            self.totals.add(labels[group], zip(ITEMS, account, strict=True))
        return errors | {int(rows[place]): error for place, error in profits.errors.items()}


def _check_accounts(experience: ValuationPlan, reserving: ValuationPlan, cohort: Cohort) -> None:
    if any(
        isinstance(each, NamedAccount)
        for each in experience.resolution.scope(experience.basis).meanings.values()
    ):
        today, model = cohort.today(), experience.model
        end = cohort.fixed(ops.least(model.term, model.last_due))
        for years in _YEARS_CHECKED:
            times = np.minimum(np.maximum(today.t, 0) + years, end)
            check_accounts(experience, reserving, cohort.policies, today.rows, times)


def _before_curve(duration: float) -> ThieleError:
    return ThieleError(
        "a net premium looks back to entry, but the curve starts on the valuation date, at t = "
        f"{show(float(duration))}. Use a basis with a rate of interest."
    )
