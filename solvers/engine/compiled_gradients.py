"""Derivatives of present values by compiled kernels, for the policies that they can vouch for."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ...specs.model.expression import SAME_DATE
from ...specs.model.resolved import Model, Stage
from ..adjoint.formulas import Differentiation
from ..adjoint.results import Gradient
from ..common.horizons import horizons
from ..common.problem import Queries
from ..common.run_stats import Fallback, record, values_known
from ..common.state_graph import Block, StateGraph
from ..lowering.actions import Uncompilable
from .compiled_values import (
    Declined,
    LeftToNumpy,
    compile_choice,
    fallback_for,
    require_gain,
    seconds_to_save,
)

if TYPE_CHECKING:
    from ..compiled.reverse.source import GradientSource

_NUMPY_SLOWER = 3.0  # how many times longer NumPy takes over a gradient than over the values
_HANDED_BACK = Fallback("the kernel met a missing value, or could not vouch for its accuracy")
_TIED = Fallback("between dates, a formula may stand on a kink that some input moves")
_OTHER_STAGE = Fallback("a value is asked for between the events of one date")
_LATER_STAY = Fallback("no kernel gives derivatives where a state that reads the stay is still to be entered")
_ON_EDGE = Fallback("an input of a rate is 0 or 1, and a threshold reads it too")


def compiled_gradient(
    task: Differentiation,
    model: Model,
    policies: Policies,
    queries: Queries,
    payments: Floats,
    weights: Floats,
) -> tuple[Gradient, LeftToNumpy]:
    """Differentiate by kernels as far as they can and it pays, and list the policies that are left out.

    There is one query for each policy, and none has an overdue move.
    """
    graph, total, left = StateGraph(model.family, split_blocks=model.reads_reserve), Gradient(), LeftToNumpy()
    states = np.flatnonzero(np.bincount(queries.state) * graph.can_pay[: queries.state.max() + 1]).tolist()
    if not graph.reads_stay.any():
        graph = StateGraph(model.family)
    for block in dict.fromkeys(map(graph.block, states)):
        starts = np.isin(range(len(model.states)), [state for state in states if graph.block(state) == block])
        rows = np.flatnonzero(starts[queries.state])
        whole = len(rows) == policies.size
        own = queries if whole else replace(queries.select(rows), rows=np.arange(len(rows)))
        chosen = policies if whole else policies.select(rows)
        try:
            gradient, undone = _in_block(task, graph, block, chosen, own, payments, weights[rows])
            total += gradient if whole else gradient.for_owners(rows, policies.size)
        except (ThieleError, Uncompilable, Declined) as error:
            undone = {fallback_for(model, error): np.arange(len(rows))}
        for fallback, places in undone.items():
            if len(places):
                left[fallback] = np.concatenate([left.get(fallback, rows[:0]), rows[places]])
    return total, left


def _in_block(
    task: Differentiation,
    graph: StateGraph,
    block: Block,
    policies: Policies,
    queries: Queries,
    payments: Floats,
    weights: Floats,
) -> tuple[Gradient, dict[Fallback, Indices]]:
    model = graph.models[0]
    if graph.exits(block):
        raise Declined(_LATER_STAY)
    seconds = _NUMPY_SLOWER * seconds_to_save(compile_choice(), graph, policies, queries, None)
    if task.on_edge or (queries.stage != Stage.ADVANCE).any():
        raise Declined(_ON_EDGE if task.on_edge else _OTHER_STAGE)

    def source() -> "GradientSource":
        from ..compiled.reverse.source import gradient_source

        return gradient_source(graph, block, task.fields)

    require_gain(lambda: {source().kernel.text}, seconds)
    from ..compiled.kernels import Kernels
    from ..compiled.reverse.runner import GradientRunner
    from ..compiled.runner import lane_order

    ended, limits = np.zeros(policies.size, dtype=bool), None
    if graph.reads_reserve(block):
        end, horizon = horizons(model, policies, np.maximum(queries.t, 0))
        if (endless := np.isinf(end)).any():  # the valuation finds how long "life" is
            with values_known():
                horizon = np.maximum(horizon, task.solve(model, policies, queries).horizon)
        ended, limits = np.maximum(queries.t, 0) > horizon + SAME_DATE, (horizon, endless)
    in_order = lane_order(Kernels(graph, 0), source().kernel, policies, queries.rows, queries.t)
    gradient, done, tied = GradientRunner(source(), policies, queries, payments, limits).run(
        weights, in_order
    )
    record("compiled", int(np.count_nonzero(done := done | ended)))
    left = {_TIED: np.flatnonzero(tied), _HANDED_BACK: np.flatnonzero(~done & ~tied)}
    return gradient + task.at_certainty, left
