"""The general route: derivatives of any model's present values, by NumPy, in batches of policies."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...specs.arrays import Indices
from ...specs.model.expression import reads
from ..common.evaluator import MeshEvaluator
from ..common.horizons import horizons
from ..common.problem import Problem
from ..common.run_stats import Fallback, NumpyRun
from ..common.state_graph import StateGraph
from ..reference.model_solver import accuracy_error
from ..stay.policy_groups import PolicyGroups
from .formulas import Reversal
from .models import ModelAdjoint
from .results import Gradient
from .weighted_total import WeightedTotal

_BATCH_POINTS = 40_000
_MOST_HALVINGS = 4
_SMALL = 1e-4
_MEETS_A_FAULT = 1e-9  # above the chance that moving the rates into their range can add
_AGREE = 1e-7  # between two meshes. The finer is of high order, and so is far closer than that


def numpy_gradient(
    total: WeightedTotal, fallback: Fallback, too_slow: Callable[[NumpyRun], bool] | None = None
) -> tuple[Gradient, Indices]:
    """Differentiate the present values of one query for each policy, none of which has an overdue move.

    `fallback` says why NumPy is used. The work stops after a batch if `too_slow` says so, and the policies
    that are then left out are returned too.
    """
    task, model, policies, queries = total.task, total.model, total.policies, total.queries
    graph, run = StateGraph(model.family), NumpyRun(fallback, policies.size)
    read_later = graph.expressions(np.flatnonzero(graph.reach[graph.reads_stay].any(axis=0)).tolist())
    order = np.arange(policies.size)
    if read_later:
        order = np.argsort(PolicyGroups.alike(policies, read_later, queries.t).group_of, kind="stable")
    # Policies that share the values on entering a state could not have their own derivatives there.
    singly = bool(read_later and task.fields & reads([*read_later, model.discount]))
    result, done, size = Gradient(), 0, 1 if read_later else 16
    fields = {name: np.zeros(policies.size) for name in task.fields}
    while done < policies.size and not (too_slow and too_slow(run)):
        rows: Indices = order[done : done + size]
        with run.batch(len(rows)):
            batch = _SolvedBatch(total.select(rows), graph)
            gradient = batch.gradient()
        for name, derivatives in gradient.fields.items():
            fields[name][rows] = derivatives
        result, done = result + replace(gradient, fields={}), done + len(rows)
        size = 1 if singly else int(np.clip(size * _BATCH_POINTS / max(batch.adjoint.points, 1), 1, 8 * size))
        run.report()
    return replace(result, fields=fields), order[done:]


class _SolvedBatch:
    """Policies that are few enough to solve at once."""

    def __init__(self, total: WeightedTotal, graph: StateGraph) -> None:
        self.total = total
        task, model, policies, queries = total.task, total.model, total.policies, total.queries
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

    def gradient(self) -> Gradient:
        """Differentiate on the solver's meshes, or on finer ones if some of the values were not checked."""
        task, payments, weights = self.total.task, self.total.payments, self.total.weights
        gradient = task.checked(self._reverse)
        if not self.adjoint.has_unchecked_values():
            return gradient
        # A derivative that is 0 by cancellation is only rounding, and is judged beside the values.
        least = _SMALL * float(np.abs(self.adjoint.values[: len(payments)] * weights).sum())
        for _ in range(_MOST_HALVINGS):
            self.adjoint.halve_steps()
            coarser, gradient = gradient, task.checked(self._reverse)
            if gradient.gap(coarser, least) <= _AGREE:
                return gradient
        raise accuracy_error()

    def _reverse(self) -> Gradient:
        model, payments, weights = self.total.model, self.total.payments, self.total.weights
        reversal, discount = Reversal(self.total.task, self.total.policies), self.asked.full(model.discount)
        # A time too far off to discount from has a value only if nothing is paid.
        inverse = np.divide(1, discount, out=np.zeros(len(discount)), where=discount > 0)
        self.adjoint.reverse(reversal, payments, weights * inverse)
        values = payments @ self.adjoint.values[: len(payments)] * inverse
        reversal.back(self.asked, [(model.discount, -weights * values * inverse)])
        return reversal.gradient
