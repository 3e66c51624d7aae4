"""The general route: derivatives of any model's present values, by NumPy, in batches of policies."""

from dataclasses import replace

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.evaluation import Policies
from ...specs.model.expression import reads
from ...specs.model.resolved import Model
from ..common.evaluator import MeshEvaluator
from ..common.horizons import horizons
from ..common.problem import Problem, Queries
from ..common.run_stats import Fallback, NumpyRun
from ..common.state_graph import StateGraph
from ..reference.model_solver import accuracy_error
from ..stay.policy_groups import PolicyGroups
from .formulas import Differentiation, Reversal
from .models import ModelAdjoint
from .results import Gradient

_BATCH_POINTS = 40_000
_MOST_HALVINGS = 4
_SMALL = 1e-4
_MEETS_A_FAULT = 1e-9  # above the chance that moving the rates into their range can add
_AGREE = 1e-7  # between two meshes. The finer is of high order, and so is far closer than that


def numpy_gradient(
    task: Differentiation,
    model: Model,
    policies: Policies,
    queries: Queries,
    payments: Floats,
    weights: Floats,
    fallback: Fallback,
) -> Gradient:
    """Differentiate the present values of one query for each policy, none of which has an overdue move.

    `payments` and `weights` are the coefficients by payment and by query. `fallback` says why NumPy is used.
    """
    graph, run = StateGraph(model.family), NumpyRun(fallback, policies.size)
    read_later = graph.expressions(np.flatnonzero(graph.reach[graph.reads_stay].any(axis=0)).tolist())
    order = np.arange(policies.size)
    if read_later:
        order = np.argsort(PolicyGroups.alike(policies, read_later, queries.t).group_of, kind="stable")
    # Policies that share the values on entering a state could not have their own derivatives there.
    singly = bool(read_later and task.fields & reads([*read_later, model.discount]))
    total, done, size = Gradient(), 0, 1 if read_later else 16
    fields = {name: np.zeros(policies.size) for name in task.fields}
    while done < policies.size:
        rows: Indices = order[done : done + size]
        starts = queries.select_renumbered(rows)
        with run.batch(len(rows)):
            batch = _SolvedBatch(task, model, graph, policies.select(rows), starts)
            gradient = batch.gradient(payments, weights[rows])
        for name, derivatives in gradient.fields.items():
            fields[name][rows] = derivatives
        total, done = total + replace(gradient, fields={}), done + len(rows)
        size = 1 if singly else int(np.clip(size * _BATCH_POINTS / max(batch.adjoint.points, 1), 1, 8 * size))
        run.report()
    return replace(total, fields=fields)


class _SolvedBatch:
    """Policies that are few enough to solve at once."""

    def __init__(
        self, task: Differentiation, model: Model, graph: StateGraph, policies: Policies, queries: Queries
    ) -> None:
        self.task, self.model, self.policies = task, model, policies
        end, horizon = horizons(model, policies, np.maximum(queries.t, 0))
        if np.isinf(end).any():  # the valuation finds how long "life" is
            horizon = np.maximum(horizon, task.solve(model, policies, queries).horizon)
        problem = Problem(model, graph, policies, horizon, for_derivatives=True)
        # Nothing happens before entry.
        self.adjoint = ModelAdjoint(problem, replace(queries, t=np.maximum(queries.t, 0)))
        faulty = np.flatnonzero(np.abs(self.adjoint.values[problem.fault_column]) > _MEETS_A_FAULT)
        for cause in self.adjoint.solver.causes(faulty):
            raise cause
        self.asked = MeshEvaluator(policies, queries.rows, np.array(queries.t))

    def gradient(self, payments: Floats, weights: Floats) -> Gradient:
        """Differentiate on the solver's meshes, or on finer ones if some of the values were not checked."""
        gradient = self.task.checked(lambda: self._reverse(payments, weights))
        if not self.adjoint.has_unchecked_values():
            return gradient
        # A derivative that is 0 by cancellation is only rounding, and is judged beside the values.
        least = _SMALL * float(np.abs(self.adjoint.values[: len(payments)] * weights).sum())
        for _ in range(_MOST_HALVINGS):
            self.adjoint.halve_steps()
            coarser, gradient = gradient, self.task.checked(lambda: self._reverse(payments, weights))
            if gradient.gap(coarser, least) <= _AGREE:
                return gradient
        raise accuracy_error()

    def _reverse(self, payments: Floats, weights: Floats) -> Gradient:
        reversal, discount = Reversal(self.task, self.policies), self.asked.full(self.model.discount)
        # A time too far off to discount from has a value only if nothing is paid.
        inverse = np.divide(1, discount, out=np.zeros(len(discount)), where=discount > 0)
        self.adjoint.reverse(reversal, payments, weights * inverse)
        values = payments @ self.adjoint.values[: len(payments)] * inverse
        reversal.back(self.asked, [(self.model.discount, -weights * values * inverse)])
        return reversal.gradient
