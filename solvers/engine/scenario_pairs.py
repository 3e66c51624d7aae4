"""The general route over scenarios, which serves any model: each policy in each scenario is a row of its own.

The pairs are made and valued a piece at a time, so memory does not grow with their number.
"""

from collections.abc import Callable
from math import comb
from typing import Protocol

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ...specs.model.expression import SCENARIO
from ...specs.model.paths import ScenarioSet
from ...specs.model.resolved import Model
from ..common.problem import Queries
from ..common.results import CashFlowsByGroup, PresentValues
from ..common.run_stats import progress, values_known
from ..common.scenario_results import ScenarioBook, ScenarioResults, ScenarioTotals


class RowSolver(Protocol):
    """`present_values`, for policies that each have a scenario."""

    def __call__(self, model: Model, policies: Policies, queries: Queries, order: int = 1) -> PresentValues:
        """Return the present values of the queries, with central moments up to `order`."""


RowProjector = Callable[
    [Model, Policies, Queries, Floats, Indices, float], tuple[PresentValues, CashFlowsByGroup]
]
"""`project_book`, for policies that each have a scenario."""

_PAIRS = 131_072  # in a piece, unless one policy has more
_SCREENED = 32  # scenarios, from which it pays to try one of them first


class ScenarioPairs:
    """Values a model in each of its `scenarios`, with central moments up to `order`.

    `project` is needed only for a book whose cash flows are wanted.
    """

    def __init__(
        self,
        model: Model,
        scenarios: ScenarioSet,
        solve: RowSolver,
        project: RowProjector | None = None,
        order: int = 1,
    ) -> None:
        self.model, self.scenarios, self.order = model, scenarios, order
        self._solve, self._project = solve, project

    def results(self, book: ScenarioBook) -> ScenarioResults:
        """Return the means, the totals, and the cash flows if the book asks for them."""
        results, rows = self._empty(book.policies.size), np.arange(book.policies.size)
        if self.scenarios.count >= _SCREENED and len(rows):
            # An error is slow to explain, and most are the same in every scenario.
            with values_known():
                first = book.policies.with_field(SCENARIO, np.zeros(len(rows)))
                results.means.errors.update(self._solve(self.model, first, book.queries, 1).errors)
            rows = np.delete(rows, list(results.means.errors))
        size = max(1, _PAIRS // self.scenarios.count)
        for start in range(0, len(rows), size):
            piece = rows[start : start + size]
            results.take_in(piece, self._piece(book.select(piece)))
            progress(start + len(piece), len(rows), "scenario by scenario")
        return results

    def _empty(self, size: int) -> ScenarioResults:
        return ScenarioResults.empty(self.model, size, self.scenarios.count, self.order)

    def _piece(self, book: ScenarioBook) -> ScenarioResults:
        size, count = book.policies.size, self.scenarios.count
        pairs, scenario = book.select(np.repeat(np.arange(size), count)), np.tile(np.arange(count), size)
        policies = pairs.policies.with_field(SCENARIO, scenario.astype(float))
        flows: CashFlowsByGroup = {}
        if book.frequency is None:
            values = self._solve(self.model, policies, pairs.queries, self.order)
        else:
            assert self._project is not None
            weights = pairs.weights * (1 if pairs.groups is None else self.scenarios.weights[scenario])
            groups = scenario if pairs.groups is None else pairs.groups
            values, flows = self._project(
                self.model, policies, pairs.queries, weights, groups, book.frequency
            )
        errors = self._errors(values.errors)
        if errors and flows:  # the cash flows hold the other scenarios of the policies that failed
            results, rows = self._empty(size), np.delete(np.arange(size), list(errors))
            results.means.errors.update(errors)
            if len(rows):
                results.take_in(rows, self._piece(book.select(rows)))
            return results
        payments = values.payments.reshape(-1, size, count)
        payments[:, list(errors)] = 0
        means = PresentValues(
            (payments * self.scenarios.weights).sum(axis=2),
            self._central(payments, values.central.reshape(self.order - 1, size, count)),
            values.horizon.reshape(size, count).max(axis=1),
            np.asarray(values.moved.reshape(size, count).any(axis=1)),
            errors,
        )
        means.central[:, list(errors)] = 0
        totals = ScenarioTotals.of(payments.transpose(1, 0, 2) * book.weights[:, None, None])
        flows = {group: rows[:-1] for group, rows in flows.items()}  # without the reserve
        return ScenarioResults(means, totals, _stacked(flows, count) if book.groups is None else flows)

    def _errors(self, by_pair: dict[int, ThieleError]) -> dict[int, ThieleError]:
        """Give each policy the error of its first scenario that failed, and name that unless all did."""
        failed: dict[int, list[int]] = {}
        for pair in sorted(by_pair):
            failed.setdefault(pair // self.scenarios.count, []).append(pair)
        errors = {}
        for row, pairs in failed.items():
            error = errors[row] = by_pair[pairs[0]]
            if len(pairs) < self.scenarios.count:
                name = self.scenarios.numbers[pairs[0] % self.scenarios.count]
                errors[row] = ThieleError(f"in scenario {name}, {error.message}", key=error.key)
        return errors

    def _central(self, payments: Floats, within: Floats) -> Floats:
        """The central moments of the mixture of the scenarios, from those `within` each."""
        if self.order == 1:
            return np.zeros((0, payments.shape[1]))
        net, weights = np.tensordot(self.model.signs, payments, 1), self.scenarios.weights
        gap, moments = net - (net @ weights)[:, None], [np.ones_like(net), np.zeros_like(net), *within]
        about_mean = [
            np.sum([comb(order, r) * gap ** (order - r) * moments[r] for r in range(order + 1)], axis=0)
            for order in range(2, self.order + 1)
        ]
        return np.asarray(np.array(about_mean) @ weights)


def _stacked(by_scenario: CashFlowsByGroup, count: int) -> CashFlowsByGroup:
    """Turn a group for each scenario into one group by (payment, scenario, period)."""
    if not by_scenario:
        return {}
    payments, periods = np.max([flows.shape for flows in by_scenario.values()], axis=0)
    stacked = np.zeros((payments, count, periods))
    for scenario, flows in by_scenario.items():
        stacked[:, scenario, : flows.shape[1]] = flows
    return {0: stacked}
