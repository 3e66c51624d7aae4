"""One pass forward through the dates, with the mass of every cohort."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ....specs.arrays import Flags, Floats
from ....specs.model.expression import ENTRY, SAME_DATE, SHARE_SLACK
from ...common.tolerances import NEGLIGIBLE_AT_A_POINT
from .grid import DateGrid
from .plan import DatedPlan, Formula, GridMove, GridPayment, Round
from .tables import ByDate, CohortTable, cohort_table


class _Lives(NamedTuple):
    """The lives in a state. `by_cohort` are those that entered on the grid, if the state reads the stay."""

    state: int
    by_cohort: bool


class _Site(NamedTuple):
    """A date for the first `lives`. `past` flags those that start after this stage of it, if any might."""

    by_cohort: bool
    date: int
    lives: int
    past: Flags | None


class March:
    """Takes a life from each start of a grid to its horizon.

    After `run`, `expected` has each payment's undiscounted amounts by (life, date), `left` has the mass at
    the horizon, and `sound` flags the lives for which both can be trusted.
    """

    def __init__(self, plan: DatedPlan, grid: DateGrid) -> None:
        self.plan, self.grid, starts = plan, grid, grid.starts
        reads_stay, lives = plan.graph.reads_stay, len(starts)
        self._in_first_stay = reads_stay[starts.state]
        self._mass: dict[_Lives, Floats] = {}
        for state in plan.states:
            if not reads_stay[state] or self._in_first_stay.any():
                self._mass[_Lives(state, False)] = (starts.state == state).astype(float)[:, None]
            if reads_stay[state]:
                self._mass[_Lives(state, True)] = np.zeros(grid.t.shape)
        self._tables: dict[tuple[Formula, bool], CohortTable] = {}
        self.expected: dict[GridPayment, Floats] = {}
        self.left = np.zeros(lives)
        self.sound: Flags = np.ones(lives, dtype=bool)

    def run(self) -> None:
        """Take all the lives through all their dates."""
        grid, starts = self.grid, self.grid.starts
        on_start = np.abs(grid.t - starts.t[:, None]) <= SAME_DATE
        starting = set(np.nonzero(on_start)[1].tolist())
        rounds = {stage: rounds for stage, rounds in self.plan.rounds.items() if rounds}
        for date, lives in enumerate(grid.active):
            for stage, at_stage in rounds.items():
                # The stages of the first day that are already past are left out.
                past = on_start[:lives, date] & (starts.stage[:lives] > stage) if date in starting else None
                self._take_stage(at_stage, date, lives, past)
        for mass in self._mass.values():
            self.left += np.abs(mass).sum(axis=1)
        self.sound &= grid.fits

    def _take_stage(self, rounds: list[Round], date: int, lives: int, past: Flags | None) -> None:
        arrivals: list[tuple[GridMove, bool, Floats]] = []
        for state, payments, turns in rounds:
            for by_cohort in (False, True):
                if (whole := self._mass.get(_Lives(state, by_cohort))) is None:
                    continue
                mass, site = whole[:lives, : date + 1], _Site(by_cohort, date, lives, past)
                for payment in payments:
                    if not (payment.off_grid and by_cohort):
                        self._pay(payment, mass, site)
                for turn in turns:
                    arrivals += self._take_turn(turn, mass, site)
        for transition, by_cohort, moved in arrivals:
            assert transition.target is not None
            if transition.keeps_stay:
                self._mass[_Lives(transition.target, by_cohort)][:lives, : date + 1] += moved
            else:
                new_cohort = bool(self.plan.graph.reads_stay[transition.target])
                target = self._mass[_Lives(transition.target, new_cohort)]
                target[:lives, date if new_cohort else 0] += moved.sum(axis=1)

    def _take_turn(
        self, turn: list[GridMove], mass: Floats, site: _Site
    ) -> list[tuple[GridMove, bool, Floats]]:
        """Take from `mass` those who make these moves, pay their claims, and give those who go on."""
        shares, arrivals = [self._values(transition.share, site) for transition in turn], []
        staying = 1 - sum(shares[1:], shares[0])
        if not (staying.min() >= -SHARE_SLACK and all(share.min() >= 0 for share in shares)):
            valid = (staying >= -SHARE_SLACK) & reduce(np.logical_and, [share >= 0 for share in shares])
            self._drop(mass, valid)
            staying, *shares = (np.where(valid, share, 0.0) for share in (staying, *shares))
        for transition, share in zip(turn, shares, strict=True):
            if transition.claims or transition.target is not None:
                moved = mass * share
                for claim in transition.claims:
                    self._pay(claim, moved, site)
                if transition.target is not None:
                    factor = transition.factor and self._values(transition.factor, site)
                    arrivals.append((transition, site.by_cohort, moved if factor is None else moved * factor))
        mass *= staying
        return arrivals

    def _drop(self, mass: Floats, valid: Flags) -> None:
        """Give up the lives that have more than a negligible chance of meeting a value that is not valid."""
        self.sound[: len(mass)] &= np.where(valid, 0, np.abs(mass)).sum(axis=1) <= NEGLIGIBLE_AT_A_POINT

    def _pay(self, payment: GridPayment, mass: Floats, site: _Site) -> None:
        if payment not in self.expected:
            self.expected[payment] = np.zeros(self.grid.t.shape)
        amounts = self._values(payment.amount, site)
        expected = np.einsum("lc,lc->l", mass, amounts)
        if not np.isfinite(expected.sum()):
            self._drop(mass, valid := np.isfinite(amounts))
            expected = np.where(valid, mass * amounts, 0).sum(axis=1)
        self.expected[payment][: site.lives, site.date] += expected

    def _values(self, formula: Formula, site: _Site) -> Floats:
        by_cohort = site.by_cohort and ENTRY in formula.expr.reads
        if (table := self._tables.get((formula, by_cohort))) is None:
            table = self._tables[formula, by_cohort] = self._table(formula, by_cohort)
        values = table.on(site.date, site.lives)
        return values if site.past is None else np.where(site.past[:, None], 0.0, values)

    def _table(self, formula: Formula, by_cohort: bool) -> CohortTable:
        grid = self.grid
        if by_cohort:
            return cohort_table(grid, formula)
        due = grid.due(formula.dates)
        if ENTRY in formula.expr.reads:
            due = due & self._in_first_stay[:, None]
        return ByDate(grid.tabulate(formula.expr, due, grid.starts.entered))
