"""What is asked of a valuation over economic scenarios, and what it gives back."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.evaluation import Policies
from ...specs.model.resolved import Model
from .problem import Queries
from .results import CashFlowsByGroup, PresentValues, add_flows


@dataclass
class ScenarioTotals:
    """Present values by (payment, scenario), summed over policies.

    Each sum is held as a `rounded` number and the `remainder` that rounding has left out of it. So `values`
    does not depend on the order in which policies are added, nor on how a book is cut into chunks.
    """

    rounded: Floats
    remainder: Floats

    @classmethod
    def zeros(cls, payments: int, scenarios: int) -> "ScenarioTotals":
        """Return the totals of no policies."""
        return cls(np.zeros((payments, scenarios)), np.zeros((payments, scenarios)))

    @classmethod
    def of(cls, terms: Floats) -> "ScenarioTotals":
        """Return the totals of an array by (policy, payment, scenario)."""
        totals = cls.zeros(*terms.shape[1:])
        while len(terms):  # in halves, so that there are few calls of NumPy
            if len(terms) % 2:
                totals += cls(terms[-1], np.zeros(terms.shape[1:]))
            half = len(terms) // 2
            terms, lost = _sum_and_error(terms[:half], terms[half : 2 * half])
            totals.remainder += lost.sum(axis=0)
        return totals

    def __add__(self, other: "ScenarioTotals") -> "ScenarioTotals":
        rounded, lost = _sum_and_error(self.rounded, other.rounded)
        return ScenarioTotals(rounded, self.remainder + other.remainder + lost)

    def row(self, payment: int) -> "ScenarioTotals":
        """Return the totals of one payment, by scenario, which can be added to those of another spec."""
        return ScenarioTotals(self.rounded[payment], self.remainder[payment])

    @property
    def values(self) -> Floats:
        """The totals, by (payment, scenario)."""
        return self.rounded + self.remainder


def _sum_and_error(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The rounded sum, and exactly what it lacks (Knuth's two-sum)."""
    total = x + y
    part = total - x
    return total, (x - (total - part)) + (y - part)


class ScenarioBook(NamedTuple):
    """Policies with one query each, on the valuation date, and what is wanted of them beside their means.

    `weights` multiply the policies in totals and cash flows. Cash flows are wanted if there is a `frequency`
    of periods a year: as means for each of `groups`, or by scenario if `groups` is None.
    """

    policies: Policies
    queries: Queries
    weights: Floats
    frequency: float | None = None
    groups: Indices | None = None

    def select(self, rows: Indices) -> "ScenarioBook":
        """Return the book of the policies at `rows`. A row may be repeated."""
        queries = self.queries.select_renumbered(rows)
        groups = None if self.groups is None else self.groups[rows]
        return ScenarioBook(self.policies.select(rows), queries, self.weights[rows], self.frequency, groups)


@dataclass
class ScenarioResults:
    """The `means` of each policy over the scenarios, and the `totals` of each scenario over the policies.

    `flows` are expected, undiscounted cash flows. For each group they are means by (payment, period). Cash
    flows by scenario are all in group 0, by (payment, scenario, period). A policy that has an error in any
    scenario has that error in `means`, and is in no total or cash flow.
    """

    means: PresentValues
    totals: ScenarioTotals
    flows: CashFlowsByGroup = field(default_factory=dict)

    @classmethod
    def empty(cls, model: Model, policies: int, scenarios: int, order: int = 1) -> "ScenarioResults":
        """Return zeros for so many policies and scenarios, with central moments up to `order`."""
        totals = ScenarioTotals.zeros(len(model.payments), scenarios)
        return cls(PresentValues.empty(model, policies, policies, order), totals)

    def take_in(self, rows: Indices, part: "ScenarioResults") -> None:
        """Add the results of the policies at `rows`."""
        self.means.fill(rows, rows, part.means)
        self.totals += part.totals
        for group, flows in part.flows.items():
            add_flows(self.flows, group, flows)
