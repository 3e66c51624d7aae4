"""One policy's probabilities, cash flows and reserves, by the renewal equations for entry at any moment.

Those equations give only cash flows. So the mass in a state is found as a payment on each mark.
"""

from dataclasses import replace

import numpy as np

from ...specs.arrays import Flags, Floats
from ...specs.model import operations as ops
from ...specs.model.evaluation import Policies
from ...specs.model.expression import NEVER, ONE, SAME_DATE, const
from ...specs.model.resolved import Claim, Dates, Model, Stage, StatePayment
from ..common.overdue_moves import OverdueMoves
from ..common.problem import Queries
from ..common.state_graph import StateGraph
from ..reference.projection import Projection, moves_only
from ..renewal.cash_flows import estimated_flows, flows_of_one
from ..renewal.formulas import Unsupported
from ..renewal.values import enters_spells
from .base_values import are_alike
from .solve import present_values

_MOST_UNEVEN_MARKS = 8
_UNCOVERED = (
    "there are several lives or no later marks, a move is overdue, or no spell is entered at any moment"
)


def project_spells(
    model: Model,
    policies: Policies,
    starts: Queries,
    masses: Floats,
    marks: Floats,
    horizon: float,
    counting: bool,
    reserves: bool | str,
) -> Projection:
    """Do as `project` for one policy, whose `marks` have one axis. Raises `Unsupported` if that cannot be."""
    start, graph = starts.select(masses != 0), StateGraph(model.family)
    _require_spells(model, StateGraph(model.family, counting), policies, start)
    if marks[-1] < start.t[0] + 2 * SAME_DATE or marks[0] < start.t[0] - SAME_DATE or marks[0] < 0:
        raise Unsupported(_UNCOVERED)
    reserving = model.bases[reserves] if isinstance(reserves, str) else model
    # A model's own projection weighs its reserves by its own probabilities.
    if not are_alike(model.moves, reserving.moves):
        raise Unsupported("the reserves are held on other rates than the lives follow")
    later = marks[marks > start.t[0] + SAME_DATE]
    every, sources = np.append(start.t, later), np.concatenate([move.sources for move in model.moves])
    # Those in a state that nobody leaves are counted as they arrive, so that it need not be solved for.
    final = ~np.isin(np.arange(len(model.states)), sources) & ~graph.can_pay & counting
    observed = _observed(_until(model, horizon), ~final if counting else graph.can_pay, final, later)
    flows = flows_of_one(StateGraph([observed]), policies, start, every, counting)
    payments, states = flows[: len(model.payments)], flows[len(model.payments) : -1]
    states[~final] *= len(later)
    states[final] = np.cumsum(states[final], axis=1)
    if counting:  # a period holds its end, where the mass is read
        states = np.roll(states, 1, axis=1)
    states[:, 0] = np.arange(len(states)) == start.state[0]
    held = np.zeros(len(every))
    if reserves:
        held = flows_of_one(StateGraph([_until(reserving, horizon)]), policies, start, every, False)[-1]
    if extra := len(every) - len(marks):  # what comes before the first mark goes to its period
        payments[:, 1] += payments[:, 0]
    return Projection(*(each[..., extra:] * masses.sum() for each in (states, payments, held)))


def chances_of_paying_states(
    model: Model, policies: Policies, start: Queries, times: Floats
) -> Floats | None:
    """Estimate the chance that one life is at each time in a state that can lead to a payment.

    The first time is the start's. The error is not measured, so this suits only such choices as how many
    years to show. It is None if renewal equations are not needed for this, or cannot give it.
    """
    paying = StateGraph(model.family).can_pay
    if len(times) < 2 or times[0] < 0:
        return None
    try:
        observed = _observed(
            _until(moves_only(model, []), times[-1]), paying, np.zeros_like(paying), times[1:]
        )
        on_marks = tuple(replace(due, payment=0) for due in observed.state_payments)
        graph = StateGraph([replace(observed, state_payments=on_marks)])
        _require_spells(observed, graph, policies, start)
        chances: Floats = estimated_flows(graph, policies, start, times)[0] * (len(times) - 1)
    except Unsupported:
        return None
    chances[0] = paying[start.state[0]]
    return chances


def _require_spells(model: Model, graph: StateGraph, policies: Policies, start: Queries) -> None:
    if len(start) != 1 or not graph.can_pay[start.state[0]] or not enters_spells(graph, start.state):
        raise Unsupported(_UNCOVERED)
    if model.reads_reserve or OverdueMoves(model, policies, start, present_values).moved:
        raise Unsupported(_UNCOVERED)


def _until(model: Model, horizon: float) -> Model:
    """The model alone, followed up to this time if it does not end sooner."""
    return replace(model, term=ops.least(model.term, horizon), last_due=NEVER, bases={})


def _observed(model: Model, followed: Flags, final: Flags, marks: Floats) -> Model:
    """The model with a further payment for each state.

    Those in a state that is `followed` share a payment of 1 among the marks, so that it weighs no more in the
    error than any other. Those who enter a `final` state are paid their factor.
    """
    first, share = len(model.payments), ONE / len(marks)
    on_marks = tuple(
        StatePayment("", first + state, state, share, Stage.ADVANCE, dates)
        for dates in _schedules(marks)
        for state in np.flatnonzero(followed).tolist()
    )
    on_arrival = tuple(
        Claim("", first + state, move.factor, move, move.targets == state)
        for move in model.moves
        for state in np.unique(move.targets[final[move.targets]]).tolist()
    )
    return replace(
        model,
        payments=model.payments + model.states,
        signs=model.signs + (0.0,) * len(model.states),
        state_payments=model.state_payments + on_marks,
        claims=model.claims + on_arrival,
    )


def _schedules(marks: Floats) -> list[Dates]:
    """Schedules whose dates are the marks: one while they are evenly spaced, and then one for each."""
    even = 0
    if len(marks) > 2 and (frequency := round(1 / (marks[1] - marks[0]))):
        on_grid = np.abs(marks - marks[0] - np.arange(len(marks)) / frequency) < SAME_DATE / 10
        even = int(np.append(on_grid, False).argmin())
    if len(marks) - even > _MOST_UNEVEN_MARKS:
        raise Unsupported("the marks are not evenly spaced")
    periodic = [Dates(const(marks[0]), frequency, end=const(marks[even - 1]))] if even else []
    return periodic + [Dates(const(mark)) for mark in marks[even:]]
