"""A book's present values and cash flows in each economic scenario, summed over its policies."""

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.evaluation import Policies
from ...specs.model.resolved import Model
from ..common.problem import Queries
from ..common.results import PresentValues
from ..common.scenario_results import ScenarioBook, ScenarioTotals
from .cash_flows import project_book
from .known_scenario_values import known_or_valued
from .over_scenarios import open_scenarios, scenario_results
from .solve import present_values


def values_by_scenario(
    model: Model, policies: Policies, queries: Queries, weights: Floats
) -> tuple[PresentValues, ScenarioTotals]:
    """Return each policy's mean present values, and the totals of the policies in each scenario.

    There is one query for each policy, on its valuation date. `weights` multiply the policies in the totals,
    but not in the means. A policy that has an error in any scenario has it in the means, and is in no total.
    A model that reads no path is valued once, and has the same totals in each of its scenarios; a model
    without scenarios counts as having one.
    """
    if (scenarios := open_scenarios(model, policies)) is None:
        values = present_values(model, policies, queries)
        return values, _in_every_scenario(model, values, weights)
    book = ScenarioBook(policies, queries, weights)
    results = known_or_valued(model, book, lambda: scenario_results(model, scenarios, book, present_values))
    return results.means, results.totals


def project_by_scenario(
    model: Model, policies: Policies, queries: Queries, weights: Floats, frequency: float
) -> tuple[PresentValues, ScenarioTotals, Floats]:
    """Return what `values_by_scenario` does, and the weighted policies' cash flows in each scenario.

    The cash flows are expected and undiscounted, by (payment, scenario, period). There are `frequency`
    periods a year from the valuation date, and the last few may be empty.
    """
    nothing = np.zeros((len(model.payments), _count(model), 0))
    if (scenarios := open_scenarios(model, policies)) is None:
        together = np.zeros(policies.size, dtype=np.intp)
        values, flows = project_book(model, policies, queries, weights, together, frequency)
        repeated = np.repeat(flows[0][:-1, None], _count(model), axis=1) if flows else nothing
        return values, _in_every_scenario(model, values, weights), repeated
    book = ScenarioBook(policies, queries, weights, frequency)
    results = scenario_results(model, scenarios, book, present_values, project_book)
    return results.means, results.totals, results.flows.get(0, nothing)


def _count(model: Model) -> int:
    return 1 if model.scenarios is None else model.scenarios.count


def _in_every_scenario(model: Model, values: PresentValues, weights: Floats) -> ScenarioTotals:
    terms = (values.payments * weights).T[:, :, None]
    terms[list(values.errors)] = 0
    once = ScenarioTotals.of(terms)
    return ScenarioTotals(
        *(np.repeat(part, _count(model), axis=1) for part in (once.rounded, once.remainder))
    )
