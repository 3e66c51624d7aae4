"""The choice of renewal equations, for models in which a state that reads the stay is entered at
any moment, or again on dates.
"""

from dataclasses import replace

import numpy as np

from ...specs.model.evaluation import Policies
from ...specs.model.resolved import Model
from ..common.problem import Queries
from ..common.results import PresentValues, PresentValueSolver
from ..common.run_stats import record
from ..common.state_graph import StateGraph
from ..renewal.formulas import Unsupported
from ..renewal.values import needs_renewal, renewal_values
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


def mean_sharers(graph: StateGraph, policies: Policies, queries: Queries) -> float:
    """Return the mean number of policies that have the same values on entering the states."""
    if policies.size < 2:
        return 1
    latest = np.zeros(policies.size)
    np.maximum.at(latest, queries.rows, queries.t)
    return float(policies.size / (entry_groups(graph, policies, latest, queries.state).max() + 1))
