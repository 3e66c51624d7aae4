"""Derivatives of present values by compiled kernels, for the policies that they can vouch for.

The kernels' modules are imported only once compiling looks worthwhile, since they load the compiler.
"""

from dataclasses import dataclass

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
_HANDED_BACK = Fallback("the kernel met a missing value, or could not vouch for its accuracy")
_TIED = Fallback("between dates, a formula may stand on a kink that some input moves")
_OTHER_STAGE = Fallback("a value is asked for between the events of one date")
_RESERVE_AND_STAY = Fallback("no kernel gives derivatives where a contract reads both a reserve and the stay")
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
    graph, total, left = StateGraph(model.family), Gradient(), LeftToNumpy()
    # The states whose blocks lead to others are solved together, so as to share the values on entering those.
    states_of: dict[Block | None, list[int]] = {}
    for state in np.flatnonzero(
        np.bincount(queries.state, minlength=len(model.states)) * graph.can_pay
    ).tolist():
        states_of.setdefault(None if graph.exits(block := graph.block(state)) else block, []).append(state)
    for last_block, states in states_of.items():
        rows = np.flatnonzero(np.isin(range(len(model.states)), states)[queries.state])
        whole = len(rows) == policies.size
        own = queries if whole else queries.select_renumbered(rows)
        part = _Part(task, graph, policies if whole else policies.select(rows), own, payments, weights[rows])
        try:
            gradient, undone = part.across_blocks(states) if last_block is None else part.in_block(last_block)
            total += gradient if whole else gradient.for_owners(rows, policies.size)
            record("compiled", len(rows) - sum(map(len, undone.values())))
        except (ThieleError, Uncompilable, Declined) as error:
            undone = {fallback_for(model, error): np.arange(len(rows))}
        for fallback, places in undone.items():
            if len(places):
                left[fallback] = np.concatenate([left.get(fallback, rows[:0]), rows[places]])
    return total, left


@dataclass
class _Part:
    """Policies that the same kernels serve. Each method also lists those that it leaves undone."""

    task: Differentiation
    graph: StateGraph
    policies: Policies
    queries: Queries
    payments: Floats
    weights: Floats

    def _seconds_to_save(self) -> float:
        seconds = seconds_to_save(compile_choice(), self.graph, self.policies, self.queries, None)
        if self.task.on_edge or (self.queries.stage != Stage.ADVANCE).any():
            raise Declined(_ON_EDGE if self.task.on_edge else _OTHER_STAGE)
        return NUMPY_SLOWER * seconds

    def in_block(self, block: Block) -> tuple[Gradient, dict[Fallback, Indices]]:
        graph, model, policies, queries = self.graph, self.graph.models[0], self.policies, self.queries

        def texts() -> set[str]:
            from ..compiled.reverse.source import gradient_source

            return {gradient_source(graph, block, self.task.fields).kernel.text}

        require_gain(texts, self._seconds_to_save())
        from ..compiled.kernels import Kernels
        from ..compiled.reverse.runner import GradientRunner
        from ..compiled.reverse.source import gradient_source
        from ..compiled.runner import forward_inputs, lane_order

        ended, arrays = np.zeros(policies.size, dtype=bool), forward_inputs(queries)
        if graph.reads_reserve(block):
            end, horizon = horizons(model, policies, np.maximum(queries.t, 0))
            if (endless := np.isinf(end)).any():  # the valuation finds how long "life" is
                with values_known():
                    horizon = np.maximum(horizon, self.task.solve(model, policies, queries).horizon)
            ended = np.maximum(queries.t, 0) > horizon + SAME_DATE
            arrays |= {"<horizon>": horizon, "<endless>": endless}
        source = gradient_source(graph, block, self.task.fields)
        runner = GradientRunner(
            source, queries.rows, dict([*policies.fields.items(), *arrays.items()]), self.payments
        )
        in_order = lane_order(Kernels(graph, TOLERANCE), source.kernel, policies, queries.rows, queries.t)
        outcome = runner.run(self.weights, in_order)
        failed = ~(outcome.done | ended | outcome.unsure)
        return outcome.gradient, {_TIED: np.flatnonzero(outcome.unsure), _HANDED_BACK: np.flatnonzero(failed)}

    def across_blocks(self, states: list[int]) -> tuple[Gradient, dict[Fallback, Indices]]:
        graph, model, policies, queries = self.graph, self.graph.models[0], self.policies, self.queries
        if model.reads_reserve:
            raise Declined(_RESERVE_AND_STAY)
        seconds = self._seconds_to_save()
        if not share_later_states(graph, policies, queries):
            graph = StateGraph([model], split_blocks=False)

        def texts() -> set[str]:
            from ..compiled.kernels import Kernels
            from ..compiled.reverse.across_blocks import texts_across_blocks

            return texts_across_blocks(Kernels(graph, TOLERANCE), states, self.task.fields)

        require_gain(texts, seconds)
        from ..compiled.kernels import Kernels
        from ..compiled.reverse.across_blocks import gradient_across_blocks

        with np.errstate(all="ignore"):  # what overflows is not done
            gradient, done = gradient_across_blocks(
                self.task, Kernels(graph, TOLERANCE), policies, queries, self.payments, self.weights
            )
        return gradient, {_HANDED_BACK: np.flatnonzero(~done)}
