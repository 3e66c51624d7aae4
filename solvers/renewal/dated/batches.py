"""Present values and cash flows for many starts, in batches that stay in the processor's cache."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from ....specs.arrays import Flags, Floats, Indices
from ....specs.errors import ThieleError
from ....specs.model.evaluation import Policies
from ....specs.model.expression import SAME_DATE, Expr, T, substitute
from ....specs.model.resolved import Stage
from ...common.evaluator import MeshEvaluator
from ...common.halving import solve_by_halves
from ...common.periods import MarkedPeriods
from ...common.problem import Queries
from ...common.results import CashFlowsByGroup, add_flows
from ...common.run_stats import progress
from .grid import DateGrid, dates_before
from .march import March
from .plan import DatedPlan, GridPayment

Marks = Callable[[Indices, Floats], Floats]
"""Gives the starts of the periods by (policy, period), from the valuation date, for policies and horizons."""

_BATCH_DATES = 100_000
_MOST_DATES = 8000  # for one life
_NEGLIGIBLE = 1e-13  # a discounted chance of outliving the horizon of a "life" term


class DatedBatches:
    """Solves starts up to their policies' `horizon`. `endless` flags the policies that run for life."""

    def __init__(
        self, plan: DatedPlan, policies: Policies, starts: Queries, horizon: Floats, endless: Flags
    ) -> None:
        self.plan, self.policies, self.horizon, self.endless = plan, policies, horizon, endless
        self.starts = replace(starts, t=np.maximum(starts.t, 0))
        self._due = plan.graph.can_pay[starts.state] & (self.starts.t <= horizon[starts.rows] + SAME_DATE)

    def values(self) -> Floats:
        """The discounted values by (payment, start), missing where this method cannot give them."""
        values = np.where(self._due, np.nan, np.zeros((len(self.plan.model.payments), 1)))
        for chosen, batch in self._batches():
            values[:, chosen[batch.sound]] = batch.values[:, batch.sound]
        return values

    def cash_flows(self, weights: Floats, groups: Indices, marks: Marks) -> tuple[CashFlowsByGroup, Flags]:
        """The cash flows of each group, and which policies are in them. Each policy must have one start."""
        flows, done = CashFlowsByGroup(), ~self._due
        for chosen, batch in self._batches():
            by_life = batch.cash_flows(marks(chosen, self.horizon[chosen]))
            done[chosen] = sound = batch.sound & np.isfinite(by_life).all(axis=(0, 2))
            for group in np.unique(groups[chosen[sound]]).tolist():
                members = sound & (groups[chosen] == group)
                add_flows(flows, group, weights[chosen[members]] @ by_life[:, members])
        return flows, done

    def _batches(self) -> Iterator[tuple[Indices, "SolvedGrid"]]:
        frequency, starts = self.plan.frequency, self.starts
        dates = dates_before(frequency, self.horizon[starts.rows]) - dates_before(frequency, starts.t)
        pending = np.flatnonzero(self._due & (dates <= _MOST_DATES))
        pending, done = pending[np.argsort(-dates[pending], kind="stable")], 0
        while done < len(pending):
            chosen = pending[done : done + _BATCH_DATES // max(dates[pending[done]], 50)]
            for rows, outcome in solve_by_halves(self._solve, chosen):
                if not isinstance(outcome, ThieleError):
                    yield rows, outcome
            done += len(chosen)
            progress(done, len(pending), "by renewal equations")

    def _solve(self, chosen: Indices) -> "SolvedGrid":
        march = self._march(chosen)
        march.run()
        return SolvedGrid(march, self.endless[self.starts.rows[chosen]])

    def _march(self, chosen: Indices) -> March:
        rows = self.starts.rows[chosen]
        starts = self.starts.select_renumbered(chosen)
        return March(self.plan, DateGrid(self.plan, self.policies.select(rows), starts, self.horizon[rows]))


class SolvedGrid:
    """What a march that has run comes to: discounted `values` by (payment, life), and the `sound` lives.

    `discounts` are by (life, date), for each time at which a payment is made.
    """

    def __init__(self, march: March, endless: Flags) -> None:
        self._model, self._grid = model, grid = march.plan.model, march.grid
        self._expected, self._discounted = march.expected, dict[GridPayment, Floats]()
        self.values = np.zeros((len(model.payments), len(grid.t)))
        self.discounts = discounts = {
            paid: grid.tabulate(substitute(model.discount, {T: paid}), grid.exists, grid.starts.entered)
            for paid in {T, *(payment.paid for payment in march.expected)}
        }
        late, last_years = np.zeros(len(grid.t)), grid.t > grid.horizon[:, None] - 2
        for payment, expected in march.expected.items():
            discounted = self._discounted[payment] = np.where(
                expected == 0, 0, expected * discounts[payment.paid]
            )
            self.values[payment.column] += discounted.sum(axis=1)
            late += np.abs(discounted).sum(axis=1, where=last_years)
        outliving = np.where(march.left == 0, 0, march.left * discounts[T][:, -1])
        ended = outliving <= _NEGLIGIBLE * discounts[T].max(axis=1)
        ended &= late <= _NEGLIGIBLE * np.abs(self.values).max(axis=0, initial=0)
        self.sound: Flags = march.sound & np.isfinite(self.values).all(axis=0) & (ended | ~endless)

    def cash_flows(self, marks: Floats) -> Floats:
        """By (row, life, period): a row for each payment, and then the reserve at the period's start."""
        grid, model, lives = self._grid, self._model, len(marks)
        flows = np.zeros((len(model.payments) + 1, *marks.shape))
        life, t = np.nonzero(grid.exists)[0], grid.t[grid.exists]
        times = {
            paid: grid.read(paid, life, t, grid.starts.entered[life])
            for paid in {T, *(payment.paid for payment in self._expected)}
        }

        @cache
        def period_of(time: Expr, holding_end: bool) -> Indices:
            return MarkedPeriods(marks, holding_end).of(life, times[time])

        def by_period(period: Indices, amounts: Floats) -> Floats:
            totals = np.bincount(life * marks.shape[1] + period, amounts[grid.exists], marks.size)
            return np.asarray(totals, float).reshape(lives, -1)

        for payment, expected in self._expected.items():
            flows[payment.column] += by_period(period_of(payment.paid, False), expected)
            # The reserve is read between the payments in arrears and those in advance.
            last_owed = period_of(payment.paid if payment.off_grid else T, payment.stage != Stage.ADVANCE)
            owed = by_period(last_owed, self._discounted[payment])
            flows[-1] += model.signs[payment.column] * owed
        owed = np.cumsum(flows[-1, :, ::-1], axis=1)[:, ::-1]
        owing = np.nonzero(owed)
        flows[-1][owing] = owed[owing] / MeshEvaluator(grid.policies, owing[0], marks[owing]).full(
            model.discount
        )
        return flows
