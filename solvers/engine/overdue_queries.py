"""Queries restated for the kernels, which make no overdue move: each starts where such moves have led it."""

from dataclasses import replace

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.model.evaluation import Policies
from ...specs.model.expression import SAME_DATE
from ...specs.model.resolved import Model, Stage
from ..common.evaluator import MeshEvaluator
from ..common.overdue_moves import OverdueClaim, OverdueMoves
from ..common.problem import Queries
from ..common.results import CashFlowsByGroup, PresentValueSolver, add_flows


class OverdueQueries:
    """One query for each policy, with its overdue moves made.

    `starts` has the queries from then on. `moved` flags those that have made a move, and `factor` multiplies
    their later payments. `unresolved` flags those that are left as they were, since their moves lead to
    several states or are made only at a later entry.
    """

    def __init__(self, model: Model, policies: Policies, queries: Queries, solve: PresentValueSolver) -> None:
        size = len(queries)
        self.model, self.starts, self.factor = model, queries, np.broadcast_to(1.0, size)
        self.moved: Flags = np.zeros(size, dtype=bool)
        self.unresolved: Flags = np.zeros(size, dtype=bool)
        self._claims: list[OverdueClaim] = []
        if not any(move.stage == Stage.SINGLE_MOVES for move in model.moves):
            return
        if not (overdue := OverdueMoves(model, policies, queries, solve)).moved:
            return
        moving = np.zeros(size, dtype=bool)
        moving[overdue.query[overdue.starts.state != queries.state[overdue.query]]] = True
        self.moved = moving & (np.bincount(overdue.query) == 1) & (queries.t >= 0)
        self.unresolved = moving & ~self.moved
        chosen = np.flatnonzero(self.moved[overdue.query])
        self._rows = rows = overdue.query[chosen]
        state, entered = queries.state.copy(), queries.entered.astype(float)
        state[rows], entered[rows] = overdue.starts.state[chosen], overdue.starts.entered[chosen]
        self.starts = replace(queries, state=state, entered=entered)
        self.factor = np.ones(size)
        self.factor[rows] = (overdue.chance * overdue.factor)[chosen]
        discount = MeshEvaluator(policies, rows, queries.t[rows]).full(model.discount)
        with np.errstate(all="ignore"):  # a kernel does not vouch for a policy that it cannot discount
            self._claim_values = (overdue.chance * overdue.claims)[:, chosen] / discount
        self._claims = overdue.overdue_claims

    def restate(self, payments: Floats) -> None:
        """Turn present values at `starts`, by (payment, query), into those of the queries, in place."""
        if self.moved.any():
            rows = self._rows
            payments[:, rows] = self._claim_values + self.factor[rows] * payments[:, rows]

    def add_claims(self, flows: CashFlowsByGroup, weights: Floats, groups: Indices, frequency: float) -> None:
        """Add what is paid on the moves to the cash flows, and to the reserve on the valuation date."""
        if not self._claims or not (counted := self.moved & (weights != 0)).any():
            return
        reserve_row, signs = len(self.model.payments), np.array(self.model.signs)
        owed = signs @ self._claim_values
        entries = [(self._rows, np.full(len(owed), reserve_row), np.zeros(len(owed)), owed)]
        for claim in self._claims:
            period = np.floor((claim.paid - self.starts.t[claim.query] + SAME_DATE) * frequency)
            entries.append((claim.query, np.full(len(period), claim.payment), period, claim.expected))
        query, row, period, amount = map(np.concatenate, zip(*entries, strict=True))
        kept = np.flatnonzero(counted[query])
        kept = kept[np.argsort(groups[query[kept]], kind="stable")]
        for chosen in np.split(kept, np.flatnonzero(np.diff(groups[query[kept]])) + 1):
            periods = np.maximum(period[chosen], 0).astype(np.intp)
            claims = np.zeros((reserve_row + 1, periods.max() + 1))
            np.add.at(claims, (row[chosen], periods), amount[chosen] * weights[query[chosen]])
            add_flows(flows, int(groups[query[chosen[0]]]), claims)
