"""A book's cash flows and projected reserves by the renewal equations, for the policies that they suit."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ..common.evaluator import MeshEvaluator
from ..common.horizons import horizons
from ..common.problem import Queries
from ..common.results import CashFlowsByGroup, add_flows
from ..common.state_graph import StateGraph
from .batches import Batches
from .bends import settled_bends
from .dated.batches import DatedBatches, Marks
from .dated.plan import DatedPlan
from .formulas import Unsupported
from .grids import TooLarge
from .plan import RenewalPlan
from .projection import RenewalProjection, period_cuts
from .solver import Fineness, RenewalSolver
from .values import enters_spells, renewal_values

# How far, as a multiple of the tolerance, the flows' present values may lie from those that are known.
_AGREEMENT, _AGREEMENT_WITH_RETURNS = 10, 2
_ROUGH, _ROUGH_TOLERANCE = Fineness(2, 1, False), 1e-7
_NO_FLOWS = "a value is missing, or the equations miss their accuracy or are too large"


def renewal_cash_flows(
    graph: StateGraph,
    policies: Policies,
    starts: Queries,
    values: Floats,
    weights: Floats,
    groups: Indices,
    marks: Marks,
    holding_end: bool = False,
) -> tuple[CashFlowsByGroup, Flags]:
    """The cash flows of each group for the periods between `marks`, and which policies are in them.

    There is one start for each policy, on its valuation date and with no overdue move. `values` are its
    present values by (payment, policy), which the flows must bear out. Raises `Unsupported`, with the reason,
    if the model does not fit the method. `holding_end` is as for `RenewalProjection`, and needs entry into a
    spell at any moment.
    """
    model = graph.models[0]
    if model.reads_reserve:
        raise Unsupported("an amount reads a reserve")
    try:
        end, horizon = horizons(model, policies, np.maximum(starts.t, 0))
    except ThieleError as error:
        raise Unsupported("a time or an amount is missing") from error
    if not enters_spells(graph, starts.state):
        with np.errstate(all="ignore"):
            dated = DatedBatches(DatedPlan(graph, starts.state), policies, starts, horizon, np.isinf(end))
            return dated.cash_flows(weights, groups, marks)
    branches = settled_bends(model, policies, starts, horizon)
    plan = RenewalPlan(model, graph, np.unique(starts.state).tolist(), False, branches)
    with np.errstate(all="ignore"):  # what overflows or is missing is not done
        batches = _FlowBatches(plan, policies, starts, horizon, values, weights, groups, marks, holding_end)
        done = np.asarray(np.isfinite(batches.values()).all(axis=0))
    return batches.flows, done


def flows_of_one(
    graph: StateGraph, policies: Policies, start: Queries, marks: Floats, holding_end: bool
) -> Floats:
    """One life's flows by (row, period), as `RenewalProjection` has them.

    The life must have no overdue move. Raises `Unsupported` if the equations cannot give the flows.
    """
    one, group = np.ones(1), np.zeros(1, dtype=np.intp)
    if enters_spells(graph, start.state):
        values, done = renewal_values(graph, policies, start, _no_reserves, sharers=1)
        if done.all():
            flows, done = renewal_cash_flows(
                graph, policies, start, values.payments, one, group, lambda *_: marks[None], holding_end
            )
            if done.all() and flows:
                return flows[0]
    raise Unsupported(_NO_FLOWS)


def estimated_flows(graph: StateGraph, policies: Policies, start: Queries, marks: Floats) -> Floats:
    """As `flows_of_one` up to the last mark, but from one rough solution whose error is not known."""
    plan, horizon = RenewalPlan(graph.models[0], graph, start.state.tolist(), endless=False), marks[-1:]
    with np.errstate(all="ignore"), suppress(TooLarge, ThieleError):
        solver = RenewalSolver(
            plan, policies, start, horizon, _ROUGH, partial(period_cuts, plan, marks[None])
        )
        flows = RenewalProjection(solver, marks[None], _ROUGH.order, _ROUGH_TOLERANCE).flows[:, 0]
        if np.isfinite(flows).all():
            return flows
    raise Unsupported(_NO_FLOWS)


def _no_reserves(*_: object) -> NoReturn:
    raise Unsupported("an overdue move reads a reserve")


class _FlowBatches(Batches):
    """Batches that are projected forward. `flows` has the totals of those that have proved accurate."""

    def __init__(
        self,
        plan: RenewalPlan,
        policies: Policies,
        starts: Queries,
        horizon: Floats,
        values: Floats,
        weights: Floats,
        groups: Indices,
        marks: Marks,
        holding_end: bool,
    ) -> None:
        discount = MeshEvaluator(policies, starts.rows, starts.t, starts.entered).full(plan.model.discount)
        from_entry = replace(starts, t=np.maximum(starts.t, 0))
        super().__init__(plan, policies, from_entry, horizon, np.zeros(policies.size, dtype=bool), discount)
        self._values, self._marks, self._holding_end = values, marks, holding_end
        self._weights, self._groups = weights, groups
        self.flows: CashFlowsByGroup = {}

    def _solve(self, chosen: Indices, fineness: Fineness) -> tuple[Floats, Floats]:
        plan, horizon = self.plan, self.horizon[chosen]
        starts = self.starts.select_renumbered(chosen)
        marks = self._marks(chosen, horizon)
        cuts = partial(period_cuts, plan, marks)
        solver = RenewalSolver(plan, self.policies.select(chosen), starts, horizon, fineness, cuts)
        rough, fine = (
            RenewalProjection(solver, marks, fineness.order + more, self.tolerance / 20, self._holding_end)
            for more in (0, 1)
        )
        self._last = fine.flows
        gaps, size = np.abs(fine.flows - rough.flows), np.abs(fine.values).max(axis=0)
        in_cash = gaps[:-1].sum(axis=2).max(axis=0) / np.abs(fine.flows[:-1]).sum(axis=2).max(axis=0)
        in_reserves = gaps[-1].max(axis=1) / np.maximum(np.abs(fine.flows[-1]).max(axis=1), size)
        error = np.where(gaps.any(axis=(0, 2)), np.maximum(in_cash, in_reserves) * size, 0)
        disagreement = np.abs(fine.values - self._values[:, chosen] * self.discount[chosen]).max(axis=0)
        allowed = _AGREEMENT_WITH_RETURNS if plan.has_returns else _AGREEMENT
        return fine.values, np.maximum(error, disagreement / allowed)

    def _accept(self, chosen: Indices, accurate: Flags) -> None:
        rows, flows = chosen[accurate], self._last[:, accurate]
        flows[-1, :, 0] = np.array(self.plan.model.signs) @ self._values[:, rows]
        for group in np.unique(self._groups[rows]).tolist():
            members = self._groups[rows] == group
            add_flows(self.flows, group, self._weights[rows[members]] @ flows[:, members])
