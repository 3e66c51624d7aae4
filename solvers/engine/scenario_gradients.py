"""Derivatives of means over scenarios by the kernels that have scenarios in their lanes, where they can."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...specs.arrays import Flags
from ...specs.errors import ThieleError
from ...specs.model.expression import SCENARIO
from ...specs.model.paths import ScenarioSet
from ...specs.model.resolved import Stage
from ..adjoint.results import Gradient
from ..adjoint.weighted_total import WeightedTotal
from ..common.run_stats import record
from ..common.scenario_results import ScenarioBook
from ..common.state_graph import StateGraph
from ..lowering.actions import Uncompilable
from .compiled_gradients import NUMPY_SLOWER
from .compiled_scenarios import may_be_overdue
from .compiled_values import Declined, compile_choice, fallback_for, require_gain, seconds_to_save
from .over_scenarios import on_other_dates

if TYPE_CHECKING:
    from ..compiled.scenario_gradients.runner import ReversedKernels


def compiled_mean_gradient(total: WeightedTotal, scenarios: ScenarioSet) -> tuple[Gradient, Flags]:
    """Differentiate the weighted means as far as the kernels can and it pays, and flag the queries left."""
    task, model, policies, queries = total.task, total.model, total.policies, total.queries
    payments, weights = total.payments, total.weights

    def kernels() -> "ReversedKernels":
        from ..compiled.scenario_gradients.runner import reversed_kernels

        return reversed_kernels(model, scenarios, task.fields)

    left = weights != 0
    usual = left & (queries.stage == Stage.ADVANCE) & ~on_other_dates(scenarios, policies, queries)
    if task.on_edge or not usual.any() or not payments.any():
        return Gradient(), left
    asked = replace(queries, rows=np.arange(len(queries)))
    book, gradient = ScenarioBook(policies.select(queries.rows), asked, weights), Gradient()
    try:
        in_first = book.policies.with_field(SCENARIO, np.zeros(len(queries)))
        graph = StateGraph(model.family)
        seconds = seconds_to_save(compile_choice(), graph, in_first, asked, None, scenarios.count)
        require_gain(lambda: kernels().texts(), NUMPY_SLOWER * seconds)
        from ..compiled.scenario_gradients.runner import ScenarioGradientRun

        places = np.flatnonzero(usual & ~may_be_overdue(model, book, task.solve))
        for patient in (False, True):
            if len(places):
                run = ScenarioGradientRun(kernels(), book.select(places), payments, patient)
                part, failed = run.gradient()
                gradient += part.for_owners(queries.rows[places], policies.size)
                left[places[~failed]] = False
                places = places[failed & run.cut_short]
    except (ThieleError, Uncompilable, Declined) as error:
        fallback_for(model, error)  # which announces a failure of the compiler
        return Gradient(), weights != 0
    record("compiled", int(np.count_nonzero(weights) - np.count_nonzero(left)))
    return gradient, left
