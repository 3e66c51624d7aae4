"""The choice of renewal equations, for models in which a state that reads the stay is entered at
any moment, or again on dates.
"""

from dataclasses import replace

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ONE, const, field
from ...specs.model.resolved import Dates, Model, Stage, StatePayment
from ..common.problem import Queries
from ..common.results import PresentValues, PresentValueSolver
from ..common.run_stats import record
from ..common.state_graph import StateGraph
from ..renewal.formulas import Unsupported
from ..renewal.values import enters_spells, needs_renewal, renewal_values
from ..stay.policy_groups import entry_groups
from .sharing import Solver


def renewal_first(otherwise: Solver, solve: PresentValueSolver) -> Solver:
    """Return a solver that uses renewal equations where it can, and leaves the other queries to `otherwise`.

    `solve` finds the reserves that overdue moves read.
    """

    def values_of(model: Model, policies: Policies, queries: Queries, tolerance: float) -> PresentValues:
        graph = StateGraph(model.family)
        if not needs_renewal(graph, queries.state):
            return otherwise(model, policies, queries, tolerance)
        try:
            values, done = renewal_values(
                graph, policies, queries, solve, mean_sharers(graph, policies, queries)
            )
        except Unsupported:
            return otherwise(model, policies, queries, tolerance)
        remaining = np.flatnonzero(~done)
        rows, row = np.unique(queries.rows[remaining], return_inverse=True)
        record("renewal", policies.size - len(rows))
        if len(rows):
            rest = replace(queries.select(remaining), rows=row)
            values.fill(rows, remaining, otherwise(model, policies.select(rows), rest, tolerance))
        return values

    return values_of


def chances_of_paying_states(
    model: Model, policies: Policies, start: Queries, times: Floats, solve: PresentValueSolver
) -> Floats | None:
    """Return, to about 1e-6, the chance that one life is at each time in a state that can lead to a payment.

    It is None if renewal equations are not needed for this, or cannot give it. Each time is made a policy
    of its own, which pays 1 then, so that they all share one set of kernels.
    """
    graph, when = StateGraph(model.family), field("<when>")
    # A second payment, made at once, gives each value the size against which its error is judged.
    payments = tuple(
        StatePayment("", column, state, ONE, Stage.ADVANCE, Dates(date), date)
        for state in np.flatnonzero(graph.can_pay).tolist()
        for column, date in enumerate([when, const(max(float(start.t[0]), 0))])
    )
    moves = tuple(replace(move, factor=ONE) for move in model.moves)
    counting = StateGraph([Model(model.states, ("then", "now"), (1.0, 1.0), moves, payments, (), when)])
    if not enters_spells(counting, start.state):
        return None
    first = np.zeros(len(times), dtype=np.intp)
    copies = policies.select(first).with_field(when.data, np.maximum(times, 0))
    queries = replace(start.select(first), rows=np.arange(len(times)))
    try:
        values, done = renewal_values(counting, copies, queries, solve, sharers=1)
    except Unsupported:
        return None
    return values.payments[0] if done.all() else None


def mean_sharers(graph: StateGraph, policies: Policies, queries: Queries) -> float:
    """Return the mean number of policies that have the same values on entering the states."""
    if policies.size < 2:
        return 1
    latest = np.zeros(policies.size)
    np.maximum.at(latest, queries.rows, queries.t)
    return float(policies.size / (entry_groups(graph, policies, latest, queries.state).max() + 1))
