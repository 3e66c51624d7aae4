"""Present values by the renewal equations, for the queries whose error is small enough."""

import numpy as np

from ...specs.arrays import Flags, Indices
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ..common.evaluator import MeshEvaluator
from ..common.horizons import horizons
from ..common.overdue_moves import OverdueMoves
from ..common.problem import Queries
from ..common.results import PresentValues, PresentValueSolver
from ..common.state_graph import StateGraph
from ..common.tolerances import NEAR_UNDERFLOW
from .batches import Batches
from .bends import settled_bends
from .dated.batches import DatedBatches
from .dated.plan import DatedPlan, returns_on_dates
from .formulas import Unsupported
from .plan import RenewalPlan

_LARGEST_VALUE = 1e100  # beyond which the reference engine judges whether amounts grow too fast
# About how many policies are valued here in the time that one table of values on entry takes elsewhere.
_SHARERS, _SHARERS_OF_CONVOLUTIONS = 10, 200


class QuickerShared(Unsupported):
    """The model fits, but it is quicker for the policies to share their values on entering a state."""


def enters_spells(graph: StateGraph, states: Indices) -> bool:
    """Whether lives in these states can come to enter, at any moment, a paying state that reads the stay."""
    reached, in_spell = (
        np.asarray(graph.reach[np.unique(states)].any(axis=0)),
        graph.reads_stay & graph.can_pay,
    )
    entering = (move for move in graph.moves if move.dates is None and not move.keep_stay)
    return any((reached[move.sources] & in_spell[move.targets]).any() for move in entering)


def needs_renewal(graph: StateGraph, states: Indices) -> bool:
    """Whether these states lead to one that reads the stay and is entered at any moment, or again."""
    return bool(graph.reads_stay.any()) and (enters_spells(graph, states) or returns_on_dates(graph, states))


def require_few_sharers(plan: RenewalPlan, sharers: float) -> None:
    """Raise `QuickerShared` if enough policies share each table of values on entry."""
    convolutions = all(spell.is_convolution for spell in plan.spells.values())
    if not plan.has_returns and sharers >= (_SHARERS_OF_CONVOLUTIONS if convolutions else _SHARERS):
        raise QuickerShared


def dated_plan(graph: StateGraph, states: Indices, sharers: float) -> DatedPlan:
    """Plan for lives in these states. Raises `Unsupported` as `require_few_sharers` and `DatedPlan` do."""
    if sharers >= _SHARERS_OF_CONVOLUTIONS:
        raise QuickerShared
    return DatedPlan(graph, states)


def renewal_values(
    graph: StateGraph, policies: Policies, queries: Queries, solve: PresentValueSolver, sharers: float
) -> tuple[PresentValues, Flags]:
    """The present values, and which queries are done. The others have zeros, and are left to another engine.

    Raises `Unsupported`, with the reason, if the model does not fit the method. `solve` is for overdue moves.
    `sharers` is how many policies, on average, could share one table of the values on entering a spell.
    """
    model = graph.models[0]
    if model.reads_reserve:
        raise Unsupported("an amount reads a reserve")
    try:
        opening = OverdueMoves(model, policies, queries, solve)
        starts, latest = opening.starts, np.zeros(policies.size)
        np.maximum.at(latest, starts.rows, starts.t)
        end, horizon = horizons(model, policies, latest)
    except ThieleError as error:
        raise Unsupported("a time or an amount is missing") from error
    with np.errstate(all="ignore"):  # what overflows or is missing is not done
        discount = MeshEvaluator(policies, queries.rows, queries.t, queries.entered).full(model.discount)
        batches: Batches | DatedBatches
        if enters_spells(graph, queries.state):
            branches, states = (
                settled_bends(model, policies, starts, horizon),
                np.unique(starts.state).tolist(),
            )
            plan = RenewalPlan(model, graph, states, bool(np.isinf(end).any()), branches)
            require_few_sharers(plan, sharers)
            batches = Batches(plan, policies, starts, horizon, np.isinf(end), discount[opening.query])
        else:
            dated = dated_plan(graph, starts.state, sharers)
            batches = DatedBatches(dated, policies, starts, horizon, np.isinf(end))
        discounted = opening.mix(batches.values(), np.zeros((0, len(starts))))[0]
        done = (np.abs(discounted) < _LARGEST_VALUE).all(axis=0)
        done &= (discount > NEAR_UNDERFLOW) & (discount < 1 / NEAR_UNDERFLOW)
        payments = np.where(done, discounted / discount, 0)
    moved = np.bincount(opening.query, starts.state != queries.state[opening.query], len(queries)) > 0
    return PresentValues(payments, np.zeros((0, len(queries))), batches.horizon, moved, {}), done
