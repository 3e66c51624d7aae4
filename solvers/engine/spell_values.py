"""The choice between renewal equations, kernels and tables in NumPy, for models in which a state that reads
the stay is entered at any moment, or again on dates.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...specs.arrays import Flags
from ...specs.model.evaluation import Policies
from ...specs.model.resolved import Model
from ..common.problem import Queries
from ..common.results import PresentValues, PresentValueSolver
from ..common.run_stats import record
from ..common.state_graph import StateGraph
from ..renewal.formulas import Unsupported
from ..renewal.values import enters_spells, needs_renewal, renewal_values
from ..stay.policy_groups import entry_groups
from .compiled_values import compile_choice, compiled_values
from .sharing import Solver

_LONG = 2.0  # seconds, below which these models' several kernels are not even written out
_SPELL_OF_SEVERAL_STATES = 0.3  # seconds for each policy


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
        record("renewal", policies.size - len(np.unique(queries.rows[~done])))
        return _completed(values, done, otherwise, (model, policies, queries, tolerance))

    return values_of


def kernels_first(
    otherwise: Solver, solve: PresentValueSolver, seconds: Callable[[StateGraph, Policies, Queries], float]
) -> Solver:
    """Return a solver that uses kernels where spells are entered at any moment, if they repay compiling.

    `seconds` estimates the time that `otherwise`, which is left the other queries, would take for them all.
    """

    def values_of(model: Model, policies: Policies, queries: Queries, tolerance: float) -> PresentValues:
        graph = StateGraph(model.family)
        suitable = (
            graph.reads_stay.any() and enters_spells(graph, queries.state) and compile_choice() != "never"
        )
        if not suitable or (saved := seconds(graph, policies, queries)) < _LONG:
            return otherwise(model, policies, queries, tolerance)
        # A kernel takes one query for each policy. Copies of a policy share their values on entry.
        copies, each = policies.select(queries.rows), queries.select_renumbered(np.arange(len(queries)))
        compiled = compiled_values(model, copies, each, tolerance, solve, saved)
        horizon = np.zeros(policies.size)
        np.maximum.at(horizon, queries.rows, compiled.horizon)
        values = PresentValues(compiled.payments, np.zeros((0, len(queries))), horizon, compiled.moved, {})
        return _completed(values, compiled.done, otherwise, (model, policies, queries, tolerance))

    return values_of


def renewal_seconds(graph: StateGraph, policies: Policies, queries: Queries) -> float:
    """Estimate the time of renewal equations for a book whose spells have several states and no returns.

    Kernels are several times as quick for those. For any other book it is 0, as they are not.
    """
    stays = np.flatnonzero(graph.reads_stay)
    several = any(move.keep_stay and graph.can_pay[move.targets].any() for move in graph.moves)
    if not several or ((graph.reach & graph.reach.T)[stays].sum(axis=1) > 1).any():
        return 0.0
    return _SPELL_OF_SEVERAL_STATES * policies.size


def _completed(
    values: PresentValues, done: Flags, otherwise: Solver, problem: tuple[Model, Policies, Queries, float]
) -> PresentValues:
    """The values, with those of the queries that are not `done` filled in by another solver."""
    (model, policies, queries, tolerance), remaining = problem, np.flatnonzero(~done)
    rows, row = np.unique(queries.rows[remaining], return_inverse=True)
    if len(rows):
        rest = replace(queries.select(remaining), rows=row)
        values.fill(rows, remaining, otherwise(model, policies.select(rows), rest, tolerance))
    return values


def mean_sharers(graph: StateGraph, policies: Policies, queries: Queries) -> float:
    """Return the mean number of policies that have the same values on entering the states."""
    if policies.size < 2:
        return 1
    latest = np.zeros(policies.size)
    np.maximum.at(latest, queries.rows, queries.t)
    return float(policies.size / (entry_groups(graph, policies, latest, queries.state).max() + 1))
