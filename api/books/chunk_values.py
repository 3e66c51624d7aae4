"""The valuation of one chunk of a policy file, whether in this process or on a cluster's worker."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ...solvers.analysis.weighting import weighted_reserves
from ...solvers.engine import (
    PresentValues,
    RunStats,
    present_values,
    reusing_entry_values,
    values_by_scenario,
    values_known,
    working_on,
)
from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.expression import SAME_DATE
from ..policy.ceded import CededColumns
from ..policy.cohort import Cohort, locate_errors
from ..policy.figure_values import FigureRule
from ..policy.policy_scenarios import named_values
from ..policy.scenario_figures import reads_paths
from .book_flows import ChunkProjector, CohortFlows, FlowRequest, FlowTotals, WeightedPolicies
from .ceded_values import ceded_values
from .chunks import Chunk, SpecsByLabel
from .held import HeldPolicies
from .policy_file import SpecUsage
from .reserve_floors import FlooredRequest, floored
from .scenario_sums import ChunkScenarios, CohortTotals, ScenarioSums

if TYPE_CHECKING:
    import polars as pl


ChunkAnalysis = Callable[[SpecsByLabel, Chunk], Any]
"""Further work on a valued chunk. It and its answer must pickle, since it runs on a cluster's workers too.

It finds the rows that have failed so far in `Chunk.valid`. Any more that it rejects are left out of the
chunk's totals, but not out of its cash flows.
"""


@dataclass(frozen=True)
class BookOutputs:
    """What a run is to give beside each policy's figures. `flows` is None if no cash flows are wanted."""

    by: tuple[str, ...] = ()  # columns, as the file spells them
    flows: FlowRequest | None = None
    analysis: ChunkAnalysis | None = None


@dataclass
class ChunkResults:
    """The results of a chunk of `size` rows, as plain data that can pass between processes.

    `policies` has a row for each policy that was valued, and `rejected` has the row, id and cause of each
    other. `usage` is by the label of each spec. `moved` counts the policies that make an overdue move at
    once.
    """

    size: int
    usage: dict[str, SpecUsage]
    policies: "pl.DataFrame" = field(init=False)
    rejected: "pl.DataFrame" = field(init=False)
    sums: dict[str, float] = field(default_factory=dict)  # of the columns that add up
    groups: "pl.DataFrame | None" = None  # the labels, as "0", "1", ..., then a count and the same sums
    flows: FlowTotals | None = None
    rules: dict[str, dict[str, FigureRule]] = field(default_factory=dict)  # distinct ones, by their text
    solved: set[str] = field(default_factory=set)
    floor_payments: set[tuple[str, str]] = field(default_factory=set)  # by the spec's label and their name
    moved: int = 0
    ended: int = 0  # policies whose term ran out before the valuation date
    unnamed: int = 0  # policies whose id is empty
    stats: RunStats | None = None  # of a worker; a local run keeps one record for all its chunks
    analysed: Any = None  # the answer of the run's analysis, if it has one
    by_scenario: ScenarioSums | None = None  # None if no policy of the chunk has economic scenarios


GROUP_SIZE = "policies"


def value_chunk(
    specs: SpecsByLabel,
    chunk: Chunk,
    outputs: BookOutputs,
    held: HeldPolicies | None = None,
    scenarios: ChunkScenarios | None = None,
) -> ChunkResults:
    """Value every cohort of a chunk, and total the results, by group too if that is asked for.

    The policies that are valued are added to `held`, if that is given. A caller that gives `scenarios` can
    afterwards have from it the totals by scenario of any of the rows.
    """
    import polars as pl

    scenarios = scenarios or ChunkScenarios(ceded_columns(specs))
    valuer = _ChunkValuer(specs, chunk, outputs, scenarios)
    for label, (places, cohort) in zip(chunk.labels, chunk.cohorts, strict=True):
        with locate_errors(specs.lines[label].request.spec), working_on("values", label):
            valuer.add(label, places, cohort)
    if outputs.analysis is not None:
        valuer.results.analysed = outputs.analysis(specs, chunk)
    results, valid = valuer.results, chunk.valid
    if held is not None:
        held.add(chunk, [(label, each.select(valid[each.places])) for label, each in valuer.cohorts])
    columns = (pl.Series(n, x, nan_to_null=not always_given(n)) for n, x in valuer.columns.items())
    policies = pl.DataFrame([chunk.ids, *columns])
    results.rejected = chunk.rejected()
    policies = policies.filter(valid) if len(results.rejected) else policies
    results.unnamed = int((policies["id"] == "").sum())
    summed = [name for name in valuer.columns if name in valuer.summed]
    results.sums = {name: float(policies[name].sum()) for name in summed}
    scenarios.columns = {name: valuer.columns[name] for name in summed}
    results.by_scenario = scenarios.sums(valid) if scenarios.cohorts else None
    if outputs.by:
        labels = pl.DataFrame({str(n): chunk.rows.text(name) for n, name in enumerate(outputs.by)})
        rows = labels.filter(valid).hstack(policies.select(summed))
        results.groups = rows.group_by(labels.columns).agg(
            pl.len().cast(pl.Int64).alias(GROUP_SIZE), pl.all().sum()
        )
    results.policies = policies.drop(name for name in valuer.columns if name.startswith("_"))
    return results


def ceded_columns(specs: SpecsByLabel) -> CededColumns:
    """Give the columns of reinsurance, which every policy of a run has if any of its specs has a treaty."""
    return CededColumns.of(line.request.spec for line in specs.lines.values())


def always_given(column: str) -> bool:
    """Tell whether a policy that lacks the figure in this column has 0 for it, and not a blank."""
    return column == "reserve" or column.startswith("pv_")


def widened(policies: "pl.DataFrame", columns: list[str]) -> "pl.DataFrame":
    """Give a chunk's policies exactly these columns, filling in those that only other chunks have."""
    import polars as pl

    lacking = [name for name in columns if name not in policies.columns]
    filled = policies.with_columns(
        pl.lit(0.0 if always_given(name) else None, pl.Float64).alias(name) for name in lacking
    )
    return pl.DataFrame([filled[name] for name in columns])


def _project_apart(
    projector: ChunkProjector, cohort: WeightedPolicies, rejected: Collection[int]
) -> dict[int, ThieleError]:
    """Project the chosen policies but those at the positions `rejected`, and give the errors by position."""
    wanted = projector.chosen[cohort.places]
    wanted[list(rejected)] = False
    if not wanted.any():
        return {}
    some, positions = cohort.select(wanted), np.flatnonzero(wanted)
    with values_known():
        values, flows = projector.project(some)
    projector.keep(some, flows, values.errors)
    return {int(positions[place]): error for place, error in values.errors.items()}


class _ChunkValuer:
    """The columns of a chunk's results, filled in cohort by cohort."""

    def __init__(
        self, specs: SpecsByLabel, chunk: Chunk, outputs: BookOutputs, scenarios: ChunkScenarios
    ) -> None:
        self.specs, self.chunk, self.outputs, self.scenarios = specs, chunk, outputs, scenarios
        self.results = ChunkResults(chunk.size, chunk.usage)
        self.columns: dict[str, Floats] = {"reserve": np.zeros(chunk.size)}
        self.summed = {"reserve"}
        self.cohorts: list[tuple[str, WeightedPolicies]] = []
        self.projector = ChunkProjector(outputs.flows, chunk.rows, chunk.ids) if outputs.flows else None
        self.results.flows = self.projector.totals if self.projector else None

    @reusing_entry_values()  # the figures value the cohort again
    def add(self, label: str, places: Indices, cohort: Cohort) -> None:
        """Value a cohort of the spec `label`, whose policies are at the positions `places` in the chunk."""
        plan, today = cohort.plan, cohort.today()
        factor = cohort.fixed(plan.factor)
        weights, projector = cohort.fixed(plan.count * plan.factor), self.projector
        weighted = WeightedPolicies(places, plan.model, cohort.policies, today, weights, plan.treaties)
        self.cohorts.append((label, weighted))
        values, flows, totals = self._values(weighted)
        varying = {} if totals is None else named_values(plan.model, totals)
        errors, failures = dict(values.errors), len(values.errors)
        columns = {}
        if plan.pricing is not None:
            columns[plan.pricing.field] = cohort.policies.fields[plan.pricing.field]
            self.results.solved.add(plan.pricing.field)
        if plan.figures:
            with working_on("figures"):
                named = cohort.figures(values.payments * factor, totals)
            varying |= named.by_scenario
            errors, columns = named.errors | errors, columns | named.columns
            self.results.rules[repr(named.rules)] = named.rules
            self.summed.update(name for name, rule in named.rules.items() if rule.total == "sum")
        payments = values.payments
        reserve = weighted_reserves(payments, weights, np.array(plan.model.signs))
        if ceded := ceded_columns(self.specs):
            with working_on("figures"):
                named = ceded_values(ceded, cohort, today, weights, reserve, varying.get("reserve"))
            errors, columns = named.errors | errors, named.columns | columns
            varying |= named.by_scenario
            self.summed.update(named.columns)
        for place in np.flatnonzero(~np.isfinite(reserve)).tolist():
            errors.setdefault(place, ThieleError("the value is too large to hold. Check it.", key="count"))
        request = self.specs.lines[label].request
        if isinstance(request, FlooredRequest) and (floor := request.floor_of(plan)):
            named = floored(floor, cohort, reserve)
            errors, columns = named.errors | errors, named.columns | columns
            self.results.rules = {repr(named.rules): named.rules} | self.results.rules
            self.summed.update(named.columns)
            self.results.floor_payments.update([(label, floor.payment)] if floor.payment else [])
        if totals is not None:
            central, failed = self._central(cohort, weights)
            errors = failed | errors
            # The totals of payments leave out the policies that failed, but those of figures and treaties
            # may not. Where other policies are counted than are valid in the end, all are totalled again.
            counted = np.ones(len(places), dtype=bool)
            counted[[] if plan.figures or ceded else list(values.errors)] = False
            self.scenarios.cohorts.append(CohortTotals(label, places, cohort, counted, varying, central))
        if projector and flows is not None and len(errors) == failures:
            projector.keep(weighted, flows, errors)
        elif projector:  # only some are chosen, or some have been rejected since they were projected
            errors |= _project_apart(projector, weighted, errors)
        present = {f"pv_{name}": row for name, row in zip(plan.model.payments, payments, strict=True)}
        self.summed.update(present)
        self._put(places, {"reserve": reserve, **present, **columns})

        layout, usage = self.specs.lines[label].layout, self.chunk.usage[label]
        self.chunk.reject_each(places, layout.named(errors))
        usage.note_failures(layout, errors.values())
        usage.valued += len(places) - len(errors)
        self.results.moved += int(values.moved.sum() - values.moved[list(errors)].sum())
        ended = cohort.fixed(plan.duration) > cohort.fixed(plan.model.term) + SAME_DATE
        self.results.ended += int(np.count_nonzero(ended) - ended[list(errors)].sum())

    def _values(self, cohort: WeightedPolicies) -> tuple[PresentValues, CohortFlows | None, Floats | None]:
        """Give a cohort's present values, and what the same pass yields of cash flows and scenarios.

        The last is the cohort's totals by (payment, scenario), or None if it has no scenarios.
        """
        model, projector = cohort.model, self.projector
        one_pass = projector and (
            model.scenarios is None or (reads_paths(model) and not projector.request.by)
        )
        if projector and one_pass and projector.chosen[cohort.places].all():
            values, flows = projector.project(cohort)
            return values, flows, flows.totals
        if model.scenarios is None:
            return present_values(model, cohort.policies, cohort.queries), None, None
        values, totals = values_by_scenario(model, cohort.policies, cohort.queries, cohort.weights)
        return values, None, totals.values

    def _central(
        self, cohort: Cohort, weights: Floats
    ) -> tuple[dict[str, Floats] | None, dict[int, ThieleError]]:
        """Give each policy's results on the central basis, or None if none are wanted, and any errors."""
        if not self.scenarios.with_central or cohort.plan.central is None:
            return None, {}
        with working_on("figures"):
            values = cohort.central_values()
        return named_values(cohort.plan.central, values.payments * weights), values.errors

    def _put(self, places: Indices, figures: dict[str, Floats]) -> None:
        for name, values in figures.items():
            if len(places) == self.chunk.size:
                self.columns[name] = values
                continue
            if name not in self.columns:
                size = self.chunk.size
                self.columns[name] = np.zeros(size) if always_given(name) else np.full(size, np.nan)
            self.columns[name][places] = values
