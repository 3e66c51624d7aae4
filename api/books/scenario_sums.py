"""A book's totals within each economic scenario, kept up chunk by chunk.

Only sums are kept, so memory grows with the policies plus the scenarios, and never with their product.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from ...solvers.analysis.scenario_statistics import ScenarioWeights
from ...solvers.engine import values_by_scenario, values_known
from ...specs.arrays import Flags, Floats, Indices
from ...specs.errors import ThieleError, show
from ..policy.ceded import CededColumns
from ..policy.cohort import Cohort
from ..policy.figure_values import FigureRule, book_figures_by_scenario
from ..policy.policy_scenarios import named_values
from ..policy.scenario_valuation import ScenarioValuation
from .ceded_values import ceded_values


@dataclass
class ScenarioSums:
    """The totals of some policies by the name of each result, as plain data that can pass between processes.

    A result's total in a scenario is its `varying` part, which is by scenario, plus its `certain` parts, from
    the policies for which it does not depend on the scenario. `central` has the parts that stand for
    `varying` on the central basis. `scenarios` are by the label of each spec that has any, and
    `without_central` has the labels of those that name no central basis.
    """

    scenarios: dict[str, ScenarioWeights] = field(default_factory=dict)
    varying: dict[str, Floats] = field(default_factory=dict)
    certain: dict[str, list[float]] = field(default_factory=dict)
    central: dict[str, list[float]] = field(default_factory=dict)
    without_central: set[str] = field(default_factory=set)

    @classmethod
    def of_certain(cls, totals: Mapping[str, float]) -> "ScenarioSums":
        """Give the sums of policies that have no scenarios."""
        return cls(certain={name: [total] for name, total in totals.items()})

    def add(self, other: "ScenarioSums") -> None:
        """Take in other policies. Specs whose scenarios cannot be matched one for one are refused."""
        for label, scenarios in other.scenarios.items():
            for first, known in self.scenarios.items():
                require_same_scenarios(first, known, label, scenarios)
            self.scenarios.setdefault(label, scenarios)
        for name, totals in other.varying.items():
            self.varying[name] = self.varying.get(name, 0) + totals
        for own, theirs in ((self.certain, other.certain), (self.central, other.central)):
            for name, parts in theirs.items():
                own.setdefault(name, []).extend(parts)
        self.without_central |= other.without_central

    @property
    def weights(self) -> ScenarioWeights | None:
        """The scenarios that the policies share, with any seed. None means that no policy has any."""
        return min(self.scenarios.values(), key=lambda each: each.seed is None, default=None)

    def total(self, name: str) -> Floats:
        """Give a result's total in each scenario, or its one total if there are no scenarios."""
        count = 1 if self.weights is None else len(self.weights.weights)
        return self.varying.get(name, np.zeros(count)) + math.fsum(self.certain.get(name, ()))

    def valuation(
        self, names: Iterable[str], rules: Iterable[Mapping[str, FigureRule]], left_out: Collection[str]
    ) -> ScenarioValuation | None:
        """Give the results of a finished run, or None if no policy has scenarios.

        They are the sums with these `names`, and then the figures that have `rules`, but those `left_out`.
        """
        if (weights := self.weights) is None:
            return None
        values = {name: self.total(name) for name in names}
        values |= book_figures_by_scenario(rules, self.total, len(weights.weights))
        central = {
            name: math.fsum([*self.central.get(name, ()), *self.certain.get(name, ())])
            for name in values
            if not self.without_central and (name == "reserve" or name.startswith("pv_"))
        }
        return ScenarioValuation(weights, {n: x for n, x in values.items() if n not in left_out}, central)

    def notes(self) -> list[str]:
        """Say if two specs may have unrelated paths, or if only some of them name a central basis."""
        notes = [
            f"The specs for {show(first)} and {show(second)} generate different entries or correlations, so "
            "their paths may be unrelated. The means hold, but the book's standard errors, quantiles and "
            "tail means may be understated. Put the entries and [scenarios] in a file that both include."
            for (first, one), (second, other) in combinations(sorted(self.scenarios.items()), 2)
            if not (one.drawn <= other.drawn or other.drawn <= one.drawn)
            or bool(one.drawn) != bool(other.drawn)
        ][:1]
        if self.without_central and self.without_central != self.scenarios.keys():
            label = show(min(self.without_central))
            notes.append(
                f"There is no time value, as [scenarios] in the spec for {label} names no central basis."
            )
        return notes


def difference_between(one: ScenarioWeights, other: ScenarioWeights) -> str | None:
    """Name the key of `[scenarios]` in which two sets differ; None if they can be matched one for one."""
    if len(one.weights) != len(other.weights):
        return "count"
    if not np.allclose(one.weights, other.weights, rtol=1e-9, atol=0):
        return "weights"
    if one.antithetic != other.antithetic:
        return "antithetic"
    if one.seed is None or other.seed is None:
        return None
    # Generators give unrelated paths if either of these differs.
    return "seed" if one.seed != other.seed else "frequency" if one.frequency != other.frequency else None


def require_same_scenarios(first: str, one: ScenarioWeights, second: str, other: ScenarioWeights) -> None:
    """Refuse the specs with these two labels if their scenarios cannot be matched one for one."""
    if key := difference_between(one, other):
        raise ThieleError(
            f"the specs for {show(first)} and {show(second)} differ in this, but a book is totalled within "
            "each scenario. Give them the same [scenarios], from a file that both include.",
            key=f"scenarios.{key}",
        )


@dataclass(frozen=True)
class CohortTotals:
    """The totals by scenario of a cohort of the spec `label`, whose policies are at `places` in a chunk.

    `varying` has them by the name of each result, over the policies flagged in `counted`. `central` has each
    policy's results on the central basis, or is None if there is none.
    """

    label: str
    places: Indices
    cohort: Cohort
    counted: Flags
    varying: dict[str, Floats]
    central: dict[str, Floats] | None


class ChunkScenarios:
    """Gathers the totals by scenario of a chunk's cohorts. Central values are found only `with_central`."""

    def __init__(self, ceded: CededColumns, with_central: bool = True) -> None:
        self.ceded, self.with_central = ceded, with_central
        self.cohorts: list[CohortTotals] = []
        self.columns: dict[str, Floats] = {}  # of the chunk's results that add up, by row

    def sums(self, valid: Flags) -> ScenarioSums:
        """Total the rows that are flagged. A cohort of which more were counted is valued again."""
        sums, varies = ScenarioSums(), {name: np.zeros(len(valid), dtype=bool) for name in self.columns}
        for each in self.cohorts:
            kept, scenarios = valid[each.places], each.cohort.plan.model.scenarios
            if scenarios is None or not kept.any():
                continue
            varying = each.varying if (kept == each.counted).all() else self._again(each.cohort.select(kept))
            central = {name: [float(values[kept].sum())] for name, values in (each.central or {}).items()}
            lacking = {each.label} if each.central is None else set()
            sums.add(ScenarioSums({each.label: ScenarioWeights.of(scenarios)}, varying, {}, central, lacking))
            for name in varying:
                varies[name][each.places] = True
        sums.certain = {n: [float(np.nansum(x[valid & ~varies[n]]))] for n, x in self.columns.items()}
        return sums

    def _again(self, cohort: Cohort) -> dict[str, Floats]:
        plan, today = cohort.plan, cohort.today()
        weights = cohort.fixed(plan.count * plan.factor)
        with values_known():
            means, totals = values_by_scenario(plan.model, cohort.policies, today, weights)
            varying = named_values(plan.model, totals.values)
            if plan.figures:
                varying |= cohort.figures(
                    means.payments * cohort.fixed(plan.factor), totals.values
                ).by_scenario
            if self.ceded:
                gross = np.zeros(len(weights))
                varying |= ceded_values(
                    self.ceded, cohort, today, weights, gross, varying["reserve"]
                ).by_scenario
        return varying
