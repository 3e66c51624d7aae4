"""Derivatives of means over scenarios: by the kernels that have scenarios in their lanes, or pair by pair."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...specs.arrays import Indices
from ...specs.errors import ThieleError
from ...specs.model.expression import SCENARIO
from ...specs.model.paths import ScenarioSet
from ...specs.model.resolved import Stage
from ..adjoint.results import Gradient
from ..adjoint.weighted_total import Route, WeightedTotal
from ..common.run_stats import Fallback, record, record_fallback
from ..common.scenario_results import ScenarioBook
from ..common.state_graph import StateGraph
from ..lowering.actions import Uncompilable
from .compiled_gradients import NUMPY_SLOWER
from .compiled_scenarios import OVERDUE, may_be_overdue
from .compiled_values import (
    HANDED_BACK,
    Declined,
    LeftToNumpy,
    compile_choice,
    fallback_for,
    require_gain,
    seconds_to_save,
)
from .over_scenarios import on_other_dates

if TYPE_CHECKING:
    from ..compiled.scenario_gradients.kernels import ReversedKernels

_PAIRS = 131_072  # of a policy and a scenario, that are differentiated at a time
_ONE_BY_ONE = "the scenarios are differentiated one by one"
_OTHER_TIME = Fallback("a value is asked for at another time than the reserve's")
_ON_EDGE = Fallback("an input of a rate is 0 or 1, and a threshold reads it too")


def mean_gradient(total: WeightedTotal, scenarios: ScenarioSet, by_pairs: Route) -> Gradient:
    """Differentiate the mean of a total over the scenarios.

    A query that their kernels leave becomes a row of its own in each scenario, and goes to `by_pairs`.
    """
    if not total.payments.any() or not len(counted := np.flatnonzero(total.weights)):
        return Gradient()

    def route(own: WeightedTotal) -> Gradient:
        gradient, left = _by_kernels(own, scenarios)
        record("compiled", len(counted) - sum(map(len, left.values())))
        for fallback, places in left.items():
            record_fallback(fallback._replace(reason=f"{_ONE_BY_ONE}, as {fallback.reason}"), len(places))
            gradient += _of_pairs(own, places, scenarios, by_pairs)
        return gradient

    return total.gradient_of_part(counted, route)


def _of_pairs(total: WeightedTotal, places: Indices, scenarios: ScenarioSet, route: Route) -> Gradient:
    """Differentiate the policies at `places` in each scenario, a piece at a time."""
    gradient, pairs = Gradient(), len(places) * scenarios.count
    for first in range(0, pairs, _PAIRS):
        policy, scenario = np.divmod(np.arange(first, min(first + _PAIRS, pairs)), scenarios.count)
        piece = total.select(places[policy])
        policies = piece.policies.with_field(SCENARIO, scenario.astype(float))
        piece = replace(piece, policies=policies, weights=piece.weights * scenarios.weights[scenario])
        gradient += route(piece).for_owners(places[policy], total.policies.size)
    return gradient


def _by_kernels(total: WeightedTotal, scenarios: ScenarioSet) -> tuple[Gradient, LeftToNumpy]:
    """Differentiate as far as the kernels can and it pays, and list the policies that are left."""
    task, model, policies, queries = total.task, total.model, total.policies, total.queries

    def kernels() -> "ReversedKernels":
        from ..compiled.scenario_gradients.kernels import reversed_kernels

        return reversed_kernels(model, scenarios, task.fields)

    book, gradient = ScenarioBook(policies, queries, total.weights), Gradient()
    unusual = (queries.stage != Stage.ADVANCE) | on_other_dates(scenarios, policies, queries)
    try:
        if task.on_edge or unusual.all():
            raise Declined(_ON_EDGE if task.on_edge else _OTHER_TIME)
        in_first, graph = policies.with_field(SCENARIO, np.zeros(policies.size)), StateGraph(model.family)
        seconds = seconds_to_save(compile_choice(), graph, in_first, queries, None, scenarios.count)
        require_gain(lambda: kernels().texts(), NUMPY_SLOWER * seconds)
        from ..compiled.scenario_gradients.runner import ScenarioGradientRun

        overdue = ~unusual & may_be_overdue(model, book, task.solve)
        undone = ~unusual & ~overdue
        places = np.flatnonzero(undone)
        for patient in (False, True):
            if len(places):
                run = ScenarioGradientRun(kernels(), book.select(places), total.payments, patient)
                part, undone[places] = run.gradient(task)
                gradient += part.for_owners(places, policies.size)
                places = places[undone[places] & run.cut_short]
    except (ThieleError, Uncompilable, Declined) as error:
        return Gradient(), {fallback_for(model, error): np.arange(policies.size)}
    left = {_OTHER_TIME: unusual, OVERDUE: overdue, HANDED_BACK: undone}
    return gradient, {fallback: np.flatnonzero(flags) for fallback, flags in left.items() if flags.any()}
