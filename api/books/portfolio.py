"""The valuation of a file of policies."""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...registry.plugins import Plugin
from ...solvers.engine import CANNOT_PROJECT, RunStats, recording
from ...specs.errors import ThieleError, ThieleWarning, show
from ...specs.language.spec import Spec
from ..display.description import ResultDocument
from ..display.notebook import DescribedResult
from ..display.periods import asked_dates
from ..policy.ceded import Reinsurance, ceded_names
from ..policy.cohort import locate_errors
from ..policy.loading import SpecSource, load
from ..policy.scenario_valuation import FlowsByScenario, ScenarioValuation
from ..provenance.recorded_warnings import recorded_warnings
from .arguments import load_specs, option_or_field
from .reserve_floors import FlooredRequest

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

    from ..display.charts import Chart
    from ..policy.gradient_tables import GradientTables
    from .book_flows import FlowTotals
    from .chunks import Chunk
    from .duration import LiabilityDuration
    from .held import HeldPolicies
    from .run import BookRun
    from .spool import BookRows

_SAMPLE = 10_000  # rows read at a time, until every payment is known to be a premium or not


@dataclass(frozen=True)
class Book(DescribedResult):
    """A valued portfolio. `count` has multiplied the reserves and present values, but not solved fields."""

    product: str
    plugin: Plugin
    policies: "pl.DataFrame" = field(repr=False)  # id, reserve, pv_<payment>, any solved field and figure
    totals: dict[str, float]
    rejected: "pl.DataFrame" = field(repr=False)  # row, id, cause
    notes: list[str] = field(repr=False)
    inputs: list[Path] = field(repr=False)
    sources: dict[str, str] = field(repr=False)
    groups: "pl.DataFrame | None" = field(default=None, repr=False)  # the totals for each value of `by`
    _again: "Callable[..., BookRun] | None" = field(default=None, repr=False, compare=False)
    _scheduler: Any = field(default=None, repr=False, compare=False)
    stats: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)  # what ran, and why
    _held: "HeldPolicies | None" = field(default=None, repr=False, compare=False)
    _flows: "FlowTotals | None" = field(default=None, repr=False, compare=False)  # if asked for at once
    reinsurance: Reinsurance | None = field(default=None, repr=False)  # None if no spec has a treaty
    _scenarios: ScenarioValuation | None = field(default=None, repr=False, compare=False)
    _rows: "BookRows | None" = field(default=None, repr=False, compare=False)

    @cached_property
    def scenarios(self) -> ScenarioValuation | None:
        """Standard errors, the time value, and the totals by economic scenario. None if there are none."""
        if self._scenarios is None:
            return None
        return self._scenarios._of_run(self._valued_rows().outcome.context, self._flows_by_scenario)

    def _flows_by_scenario(self, frequency: float) -> FlowsByScenario:
        totals = self._flow_totals(frequency, (), None, may_regroup=False)
        return totals.by_scenario

    def cashflows(
        self,
        frequency: float = 1,
        *,
        by: str | Sequence[str] = (),
        ids: str | int | Iterable[str | int] | None = None,
        dates: bool = False,
    ) -> "pl.DataFrame":
        """Give the expected cash flows and reserves, with `frequency` rows a year.

        `t` is in years from the valuation date. Each payment's column has its expected amount, undiscounted,
        from `t` until just before the next row, and `reserve` is what the book is expected to hold at `t`.
        `by` names columns of the file to group by, or "id" for each policy apart. `ids` chooses the policies;
        None takes all that were valued. With `dates`, the column `date` has each period's first day, which
        needs a valuation date.
        """
        calendar = self._rows.outcome.context.calendar if self._rows else None
        return asked_dates(self._flow_totals(frequency, by, ids).frame(), dates, calendar)

    def _flow_totals(
        self, frequency: float, by: str | Sequence[str], ids: Any, may_regroup: bool = True
    ) -> "FlowTotals":
        """Project the policies, unless the run's own cash flows serve, or those of its groups added up."""
        from .book_flows import check_frequency, chosen_ids
        from .run import flow_request
        from .stats import with_cash_flows

        if self._again is None:
            raise ThieleError("this book has no policies to project. Make it with value_portfolio.")
        if frequency is None:
            raise ThieleError("frequency is a number of periods a year. Give 1 for years or 12 for months.")
        check_frequency(frequency)
        self._check_ids(chosen := chosen_ids(ids))
        known = self._flows if self._flows and (may_regroup or not self._flows.request.by) else None
        if known and (totals := known.matching(frequency, by, chosen)):
            return totals
        began = time.perf_counter()
        if self._held and self._held.specs:
            with recording(stats := RunStats()):
                totals = self._held.project(flow_request(self._held.specs, frequency, by, chosen))
        else:
            run = self._again(frequency=frequency, flows_by=by, ids=chosen)
            totals, stats = self._project_again(run), run.totals.stats
        with_cash_flows(self.stats, stats, time.perf_counter() - began)
        return totals

    def duration(self) -> "LiabilityDuration":
        """Give the single rate at which the cash flows are worth the reserve, and their duration at it.

        The policies are valued again at about six flat rates, with their cash flows unchanged.
        """
        from .held import HeldPolicies

        return (self._held or HeldPolicies()).duration(self.totals["reserve"])

    def gradient(
        self, of: str = "reserve", reprice: bool = False, *, by: str | Sequence[str] = ()
    ) -> "pl.DataFrame":
        """Give the `derivative` of a total by each `input` and `key` of the spec, with that input's `value`.

        `of` is "reserve", a payment, a figure or the solved field. A solved field is held unless `reprice`
        is set. `by` names columns of the file to group by. The derivative is null by an input that moves a
        date or stands on a threshold.
        """
        return self._gradients(of, reprice, by, ()).gradient()

    def durations(
        self,
        of: str = "reserve",
        reprice: bool = False,
        *,
        by: str | Sequence[str] = (),
        rates: str | Sequence[str] | None = None,
    ) -> "pl.DataFrame":
        """Give the `duration` and `pv01` of a total, for interest, inflation or the named `rates`.

        The duration is minus the derivative by the rate, over the `value`. The PV01 is the fall in that value
        for a rise of 0.01%.
        """
        return self._gradients(of, reprice, by, rates).durations()

    def key_rate_durations(
        self,
        of: str = "reserve",
        reprice: bool = False,
        *,
        by: str | Sequence[str] = (),
        rates: str | Sequence[str] | None = None,
    ) -> "pl.DataFrame":
        """Give the `durations` split by maturity, with a row for each point of a curve as it is written."""
        return self._gradients(of, reprice, by, rates).key_rate_durations()

    def _gradients(
        self, of: str, reprice: bool, by: str | Sequence[str], rates: str | Sequence[str] | None
    ) -> "GradientTables":
        """Read the policies again and differentiate, and check that they are the same."""
        from .gradients import GradientRun

        if self._again is None:
            raise ThieleError("this book has no policies to differentiate. Make it with value_portfolio.")
        with warnings.catch_warnings(action="ignore", category=ThieleWarning):  # the valuation gave them
            run = self._again(by=by)
            with self._held.sparing_scenarios(run.requests) if self._held else nullcontext():
                done = GradientRun(run, of, reprice, rates, self._scheduler)
        self._check_unchanged(run)
        self.stats["gradient"] = done.stats
        return done.tables

    def _check_ids(self, ids: frozenset[str] | None) -> None:
        """Refuse an id that no valued policy has."""
        valued = self.policies["id"]
        if ids and (missing := ids - set(valued.filter(valued.is_in(list(ids))))):
            causes = self.rejected["cause"].filter(self.rejected["id"] == min(missing))
            why = f"was rejected: {causes[0]}" if len(causes) else "is not in the book. See book.policies."
            raise ThieleError(f"the policy {show(min(missing))} {why}", key="ids")

    def _project_again(self, run: "BookRun") -> "FlowTotals":
        """Read and value the policies again with their cash flows, and check that they are the same."""
        from .cluster import dispatcher
        from .held import not_projected

        for results in run.values(dispatcher(self._scheduler)):
            new = results.rejected.join(self.rejected, on="row", how="anti", maintain_order="left")
            if len(failed := new.filter(new["cause"].str.contains(CANNOT_PROJECT, literal=True))):
                raise not_projected(*failed.row(0))
        self._check_unchanged(run)
        assert run.totals.flows is not None
        return run.totals.flows

    def _check_unchanged(self, run: "BookRun") -> None:
        """Refuse a later run whose totals are not this book's."""
        current = {name: sum(sums) for name, sums in run.totals.sums.items() if name in self.totals}
        slack = 1e-6 * max(map(abs, current.values()))
        if run.totals.valued != len(self.policies) or any(
            abs(current[n] - self.totals[n]) > slack for n in current
        ):
            raise ThieleError(
                "the policies or tables have changed since the book was valued. Value it again."
            )

    def plot(self) -> "Figure":
        """A matplotlib figure of the book's reserve as it runs off, and of its cash flows."""
        from ..display.plots import plot

        return plot(self._charts)

    def _charts(self) -> "list[Chart]":
        from ..display.charts import book_charts, with_dates_on_axis

        flows, signs = self.cashflows(), self._held.signs if self._held else {}
        assert self._again is not None
        for chunk in () if signs else self._again().chunks(_SAMPLE):
            for _, cohort in chunk.cohorts:
                signs.update(zip(cohort.plan.model.payments, cohort.plan.model.signs, strict=True))
            if all(name[3:] in signs for name in self.totals if name.startswith("pv_")):
                break
        charts = book_charts(
            flows.drop(ceded_names(self.reinsurance)), {name for name, sign in signs.items() if sign < 0}
        )
        today = self._rows.outcome.context.valuation_date if self._rows else None
        return [with_dates_on_axis(chart, today) for chart in charts]

    def _document(self) -> ResultDocument:
        from .description import describe_book

        rows = self._valued_rows()
        return describe_book(rows.outcome, rows.products)

    def _valued_rows(self) -> "BookRows":
        if self._rows is None:
            raise ThieleError("this book has no record of its valuation. Make it with value_portfolio.")
        return self._rows


def value_portfolio(
    spec: SpecSource | Mapping[str, SpecSource],
    policies: Any,
    /,
    *,
    basis: str | None = None,
    by: str | Sequence[str] = (),
    spec_column: str | None = None,
    scheduler: Any = None,
    cashflows: Any = None,
    reserve_floor: float | str | None = None,
    **fields: Any,
) -> Book:
    """Values each row of a file, or of a polars or pandas frame. A bad row is rejected, the rest valued.

    `by` names columns to total by. With `spec_column`, `spec` maps that column's values to specs.
    `scheduler` is a Dask client, or its scheduler's address. `cashflows` is a number of periods a year, for
    which the cash flows are projected in the same pass; `Book.cashflows` then gives them at once, in total
    or by the columns of `by`. `reserve_floor` is 0, "surrender", a payment's name or a formula; it adds
    each policy's floor and its `floored_reserve` to the results. Other keywords replace policy fields.
    """
    import polars as pl

    from .book_flows import check_frequency
    from .chunk_values import widened
    from .cluster import dispatcher
    from .held import HeldPolicies
    from .product_totals import ProductTotals
    from .spool import BookRows

    specs = load_specs(spec, spec_column)
    cashflows = option_or_field(specs, "cashflows", cashflows, fields)
    floor = option_or_field(specs, "reserve_floor", reserve_floor, fields)
    if cashflows is not None:
        check_frequency(cashflows, "cashflows")
    with recorded_warnings() as warned:
        run = start_run(specs, policies, basis, fields, spec_column, by, cashflows, by, floor=floor)
        run.held, products = HeldPolicies(run.specs) if scheduler is None else None, ProductTotals(run)
        is_file = isinstance(policies, str | PathLike)
        source = Path(run.file.path).absolute() if is_file and run.file.path else policies
        with run.held.scenario_values.in_use(keeping=True) if run.held else nullcontext():
            chunks = list(run.values(dispatcher(scheduler)))
        summary = run.outcome()
    summary = replace(summary, context=replace(summary.context, warnings=warned()))
    for chunk in chunks:
        products.add(chunk)
    valued = pl.concat([widened(chunk.policies, summary.columns) for chunk in chunks])
    rejected = pl.concat([chunk.rejected for chunk in chunks])
    return Book(
        summary.product,
        summary.plugin,
        valued,
        summary.totals,
        rejected,
        summary.notes,
        summary.inputs,
        summary.sources,
        summary.groups,
        partial(start_run, specs, source, basis, fields, spec_column, floor=floor),
        scheduler,
        summary.stats,
        run.held,
        run.totals.flows,
        summary.reinsurance,
        summary.scenarios,
        BookRows(summary, [valued], [rejected], products, [chunk.analysed for chunk in chunks]),
    )


def chunks_of(
    spec: SpecSource, policies: Any, basis: str | None = None, fields: Mapping[str, Any] | None = None
) -> "Iterator[Chunk]":
    """Yield the priced cohorts of a file or frame of policies, a chunk of rows at a time."""
    return start_run({"": load(spec)}, policies, basis, fields or {}).chunks()


def start_run(
    specs: Mapping[str, Spec],
    policies: Any,
    basis: str | None,
    fields: Mapping[str, Any],
    spec_column: str | None = None,
    by: str | Sequence[str] = (),
    frequency: float | None = None,
    flows_by: str | Sequence[str] = (),
    ids: Any = None,
    floor: float | str | None = None,
) -> "BookRun":
    """Open a file or frame of policies for a run with these specs. Nothing is valued yet."""
    from .run import BookRun

    requests = {}
    for label, spec in specs.items():
        with locate_errors(spec):
            requests[label] = FlooredRequest(spec, basis, fields, floor)
    return BookRun(requests, policies, spec_column, by, frequency, flows_by, ids)
