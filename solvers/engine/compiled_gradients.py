"""Derivatives of present values by compiled kernels, for the policies that they can vouch for.

The kernels' modules are imported only once compiling looks worthwhile, since they load the compiler.
"""

import numpy as np

from ...specs.errors import ThieleError
from ...specs.model.expression import SAME_DATE
from ...specs.model.resolved import Stage
from ..adjoint.results import Gradient
from ..adjoint.weighted_total import WeightedTotal
from ..common.horizons import horizons
from ..common.run_stats import Fallback, record, values_known
from ..common.state_graph import Block, StateGraph
from ..common.tolerances import TOLERANCE
from ..lowering.actions import Uncompilable
from .compiled_values import (
    Declined,
    LeftToNumpy,
    compile_choice,
    fallback_for,
    require_gain,
    seconds_to_save,
    share_later_states,
)

NUMPY_SLOWER = 3.0  # how many times longer NumPy takes over a gradient than over the values
_LEAST_SECONDS = 0.02  # that NumPy takes over the gradient of any total
_HANDED_BACK = Fallback("the kernel met a missing value, or could not vouch for its accuracy")
_TIED = Fallback("between dates, a formula may stand on a kink that some input moves")
_OTHER_STAGE = Fallback("a value is asked for between the events of one date")
_RESERVE_AND_STAY = Fallback("no kernel gives derivatives where a contract reads both a reserve and the stay")
_ON_EDGE = Fallback("an input of a rate is 0 or 1, and a threshold reads it too")


def compiled_gradient(total: WeightedTotal, measured: float | None) -> tuple[Gradient, LeftToNumpy]:
    """Differentiate by kernels as far as they can and it pays, and list the policies that are left out.

    There is one query for each policy, and none has an overdue move. `measured` is the time that NumPy
    would take over them all, or None if it must be estimated.
    """
    model, size = total.model, total.policies.size
    graph, gradient, left = StateGraph(model.family), Gradient(), LeftToNumpy()
    # The states whose blocks lead to others are solved together, so as to share the values on entering those.
    states_of: dict[Block | None, list[int]] = {}
    paying = np.bincount(total.queries.state, minlength=len(model.states)) * graph.can_pay
    for state in np.flatnonzero(paying).tolist():
        states_of.setdefault(None if graph.exits(block := graph.block(state)) else block, []).append(state)
    for last_block, states in states_of.items():
        rows = np.flatnonzero(np.isin(range(len(model.states)), states)[total.queries.state])
        part = total if len(rows) == size else total.select(rows)
        try:
            seconds = max(_seconds_to_save(part, graph), (measured or 0) * len(rows) / size)
            if last_block is None:
                own, undone = _across_blocks(part, graph, states, seconds)
            else:
                own, undone = _in_block(part, graph, last_block, seconds)
            gradient += own if part is total else own.for_owners(rows, size)
            record("compiled", len(rows) - sum(map(len, undone.values())))
        except (ThieleError, Uncompilable, Declined) as error:
            undone = {fallback_for(model, error): np.arange(len(rows))}
        for fallback, places in undone.items():
            if len(places):
                left[fallback] = np.concatenate([left.get(fallback, rows[:0]), rows[places]])
    return gradient, left


def _seconds_to_save(total: WeightedTotal, graph: StateGraph) -> float:
    seconds = seconds_to_save(compile_choice(), graph, total.policies, total.queries, None)
    if total.task.on_edge or (total.queries.stage != Stage.ADVANCE).any():
        raise Declined(_ON_EDGE if total.task.on_edge else _OTHER_STAGE)
    return total.task.parts * max(NUMPY_SLOWER * seconds, _LEAST_SECONDS)


def _in_block(
    total: WeightedTotal, graph: StateGraph, block: Block, seconds: float
) -> tuple[Gradient, LeftToNumpy]:
    """Differentiate policies that start in a block that leads to no other, and list those left undone.

    `seconds` is the time that kernels would save.
    """
    task, model, policies, queries = total.task, total.model, total.policies, total.queries

    def texts() -> set[str]:
        from ..compiled.reverse.source import gradient_source

        return {gradient_source(graph, block, task.fields).kernel.text}

    require_gain(texts, seconds)
    from ..compiled.kernels import Kernels
    from ..compiled.reverse.runner import GradientRunner
    from ..compiled.reverse.source import gradient_source
    from ..compiled.runner import forward_inputs, lane_order

    ended, arrays = np.zeros(policies.size, dtype=bool), forward_inputs(queries)
    if graph.reads_reserve(block):
        end, horizon = horizons(model, policies, np.maximum(queries.t, 0))
        if (endless := np.isinf(end)).any():  # the valuation finds how long "life" is
            with values_known():
                horizon = np.maximum(horizon, task.solve(model, policies, queries).horizon)
        ended = np.maximum(queries.t, 0) > horizon + SAME_DATE
        arrays |= {"<horizon>": horizon, "<endless>": endless}
    source = gradient_source(graph, block, task.fields)
    runner = GradientRunner(
        source, queries.rows, dict([*policies.fields.items(), *arrays.items()]), total.payments
    )
    in_order = lane_order(Kernels(graph, TOLERANCE), source.kernel, policies, queries.rows, queries.t)
    outcome = runner.run(total.weights, in_order)
    failed = ~(outcome.done | ended | outcome.unsure)
    return outcome.gradient, {_TIED: np.flatnonzero(outcome.unsure), _HANDED_BACK: np.flatnonzero(failed)}


def _across_blocks(
    total: WeightedTotal, graph: StateGraph, states: list[int], seconds: float
) -> tuple[Gradient, LeftToNumpy]:
    """Differentiate policies in `states` whose blocks lead to others, and list those left undone."""
    if total.model.reads_reserve:
        raise Declined(_RESERVE_AND_STAY)
    if not share_later_states(graph, total.policies, total.queries):
        graph = StateGraph([total.model], split_blocks=False)

    def texts() -> set[str]:
        from ..compiled.kernels import Kernels
        from ..compiled.reverse.across_blocks import texts_across_blocks

        return texts_across_blocks(Kernels(graph, TOLERANCE), states, total.task.fields)

    require_gain(texts, seconds)
    from ..compiled.kernels import Kernels
    from ..compiled.reverse.across_blocks import gradient_across_blocks

    with np.errstate(all="ignore"):  # what overflows is not done
        gradient, done = gradient_across_blocks(total, Kernels(graph, TOLERANCE))
    return gradient, {_HANDED_BACK: np.flatnonzero(~done)}
