"""The stresses of a regime on each chunk of a policy file, in this process or on a cluster's worker."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from ....registry.plugins import default_registry
from ....solvers.analysis.derived import with_bases_read
from ....solvers.close.run_off import RunOff, projected_best_estimate, projected_losses
from ....solvers.close.stress_losses import StressedLives, StressValuer
from ....solvers.engine import added, working_on
from ....specs.arrays import Floats, Indices
from ....specs.errors import ThieleError
from ....specs.language.basis import Entry
from ....specs.language.regime import Regime
from ....specs.language.spec import Spec
from ....specs.model.expression import ZERO, Expr
from ....specs.model.stresses import BookMeasure, StressedContract
from ....specs.resolve.basis_curves import basis_curve, with_curve
from ....specs.resolve.fields import Fields
from ....specs.resolve.names import mentions, own_names
from ....specs.resolve.own_fields import OwnFields
from ....specs.resolve.regime_formulas import RegimeFormulas
from ....specs.resolve.resolution import Resolution
from ....specs.resolve.stresses import StressResolver
from ...books.chunks import Chunk, SpecsByLabel
from ...books.reserve_floors import FlooredRequest
from ...policy.cohort import Cohort, ValuationPlan, locate_errors
from .coverage import Coverage

RunOffMethod = Literal["exact", "proportional", "none"]


@dataclass(frozen=True)
class RegimePlan:
    """A regime as it is resolved for the policies of one plan.

    `conditions` has the `where` of every stress, and `stresses` only those that can change such a policy.
    """

    conditions: dict[str, Expr]
    stresses: dict[str, StressedContract]
    measures: dict[str, BookMeasure]


class CapitalRequest(FlooredRequest):
    """A request that also resolves each kind of policy under the regime's stresses of these `names`."""

    def __init__(
        self, spec: Spec, basis: str | None, keywords: Mapping[str, Any], regime: Regime, names: list[str]
    ) -> None:
        super().__init__(spec, basis, keywords)
        self.regime, self.names, self._formulas = regime, names, list(regime.policy_formulas())
        self.own_fields = OwnFields(
            self.product, [self.spec, self._formulas], own_names(self.spec), self.written
        )
        self.regime_plans: dict[ValuationPlan, RegimePlan] = {}
        self._curves: dict[tuple[str, str], Entry] = {}

    def recipe(self) -> Callable[[], FlooredRequest]:
        """Give what makes this request again in another process."""
        return partial(CapitalRequest, self.spec, self.basis, self.keywords, self.regime, self.names)

    def resolution(self, fields: Fields) -> Resolution:
        """Start to resolve a policy, of which the regime may read fields that the spec does not."""
        resolution = super().resolution(fields)
        resolution.view.read.update(name for name, _ in mentions(self._formulas))
        return resolution

    def plan(self, fields: Fields, written: Mapping[str, Any]) -> ValuationPlan:
        """Resolve the stresses with the plan, so that the columns which they need are read."""
        plan = super().plan(fields, written)
        resolver = StressResolver(self.regime, plan.resolution, plan.model)
        conditions, stresses = {}, {}
        for name in self.names:
            applies = conditions[name] = resolver.condition(
                self.regime.stress[name].where, f"stress.{name}.where"
            )
            if applies is not ZERO and resolver.finds_something(name):
                stresses[name] = _with_bases(resolver.stressed(name, applies, self._interest(name, plan)))
        measures = {name: resolver.measure(name) for name in self.regime.volume}
        self.regime_plans[plan] = RegimePlan(conditions, stresses, measures)
        return plan

    def _interest(self, stress: str, plan: ValuationPlan) -> dict[str, Entry]:
        """Give, by name, each entry of the basis that discounts, as it is under a stress of spot rates."""
        if self.regime.stress[stress].spot is None:
            return {}
        own = plan.resolution.interest_entries(plan.resolution.scope(plan.basis))
        names = ["interest", *own.values()]
        for name in names:
            if (stress, name) not in self._curves:
                curve = basis_curve(self.resources, name, self.basis)
                formulas = RegimeFormulas(self.regime, default_registry())
                # A generator that starts from the curve stays, and so do its draws.
                stressed = with_curve(self.spec, formulas.stressed_curve(stress, curve), name, self.basis)
                self._curves[stress, name] = (stressed.bases[self.basis] if self.basis else stressed.basis)[
                    name
                ]
        return {name: self._curves[stress, name] for name in names}


def _with_bases(stress: StressedContract) -> StressedContract:
    """Give each treaty's model the gross models whose reserves it reads, in its own columns."""
    if stress.models is None:
        return stress
    gross, *treaties = stress.models
    ceded = (with_bases_read(treaty, gross, *treaty.bases.values()) for treaty in treaties)
    return replace(stress, models=(gross, *ceded))


@dataclass
class ChunkLosses:
    """What the stresses give for a chunk, as plain data.

    `columns` has a figure for each policy that was valued, under the name of a stress or volume; one that
    would be 0 for all may be absent. `run_off` has the sums by later year.
    """

    columns: dict[str, Floats] = field(default_factory=dict)
    run_off: dict[str, Floats] = field(default_factory=dict)
    coverage: Coverage = field(default_factory=Coverage)


def add_by_year(totals: dict[str, Floats], figures: Mapping[str, Floats]) -> None:
    """Add figures by year to the totals of the same names."""
    for name, by_year in figures.items():
        totals[name] = added(totals[name], by_year) if name in totals else by_year


@dataclass(frozen=True)
class StressAnalysis:
    """Stresses each valued chunk. `held` names the stresses and volumes that the risk margin needs."""

    run_off: RunOffMethod
    held: frozenset[str]

    def __call__(self, specs: SpecsByLabel, chunk: Chunk) -> ChunkLosses:
        """Give the chunk's losses. A policy that fails in any stress or year is rejected."""
        losses = ChunkLosses()
        for label, (places, cohort) in zip(chunk.labels, chunk.cohorts, strict=True):
            line = specs.lines[label]
            assert isinstance(line.request, CapitalRequest)
            with locate_errors(line.request.spec), working_on("figures", label):
                errors = self._add(losses, chunk, places, cohort, line.request, label)
            chunk.reject_each(places, line.layout.named(errors))
        valid = chunk.valid
        losses.columns = {name: column[valid] for name, column in losses.columns.items()}
        return losses

    def _add(
        self,
        losses: ChunkLosses,
        chunk: Chunk,
        places: Indices,
        cohort: Cohort,
        request: CapitalRequest,
        label: str,
    ) -> dict[int, ThieleError]:
        """Add a cohort's figures to `losses`, and give by position the errors of the policies that fail."""
        plan, rows = cohort.plan, np.flatnonzero(chunk.valid[places])
        if not len(rows):
            return {}
        resolved, models = request.regime_plans[plan], (plan.model, *plan.treaties.values())
        lives = StressedLives.starting(cohort.policies, cohort.today()).select(rows)
        weights = (cohort.fixed(plan.count) * cohort.fixed(plan.factor))[rows]
        valuer = StressValuer(models, lives)
        amounts = {name: valuer.volume(measure) for name, measure in resolved.measures.items()}
        amounts |= {name: valuer.losses(stress, name) for name, stress in resolved.stresses.items()}
        for name, amount in amounts.items():
            losses.columns.setdefault(name, np.zeros(chunk.size))[places[rows]] = amount * weights
        errors = dict(valuer.errors)
        if valuer.over_scenarios:
            losses.coverage.traits.add("scenarios")
        projects = self.run_off != "none" and not valuer.over_scenarios
        while projects and len(kept := np.delete(np.arange(len(rows)), list(errors))):
            if self.run_off == "proportional":
                projected = projected_best_estimate(models, lives.select(kept), weights[kept])
            else:
                projected = self._exact(resolved, valuer, kept, weights)
            errors |= {int(kept[place]): error for place, error in projected.errors.items()}
            # A policy that fails in a treaty's projection is in the gross one already.
            if not (projected.errors and plan.treaties and self.run_off == "proportional"):
                add_by_year(losses.run_off, projected.figures)
                break
        chosen = [
            name for name, applies in resolved.conditions.items() if (cohort.fixed(applies)[rows] == 1).any()
        ]
        losses.coverage.note(label, plan, chosen, resolved.stresses)
        return {int(rows[place]): error for place, error in errors.items()}

    def _exact(self, resolved: RegimePlan, valuer: StressValuer, kept: Indices, weights: Floats) -> RunOff:
        stresses = {name: stress for name, stress in resolved.stresses.items() if name in self.held}
        measures = {name: measure for name, measure in resolved.measures.items() if name in self.held}
        lives = valuer.lives.select(kept)
        return projected_losses(valuer.models, stresses, measures, lives, weights[kept], valuer.horizon[kept])
