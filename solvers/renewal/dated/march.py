"""One pass forward through the dates, with the mass of every cohort."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from ....specs.arrays import Flags, Floats
from ....specs.model.expression import ENTRY, SAME_DATE, SHARE_SLACK
from ...common.tolerances import NEGLIGIBLE_AT_A_POINT
from .grid import DateGrid
from .plan import DatedPlan, Formula, GridMove, GridPayment, Round
from .tables import ByDate, CohortTable, cohort_table


class LivesInState(NamedTuple):
    """The lives in a state. `by_cohort` are those that entered on the grid, if the state reads the stay."""

    state: int
    by_cohort: bool


class Site(NamedTuple):
    """A date for the first `lives`. `past` flags those that start after this stage of it, if any might."""

    by_cohort: bool
    date: int
    lives: int
    past: Flags | None


class March:
    """Takes a life from each start of a grid to its horizon.

    After `run`, `expected` has each payment's undiscounted amounts by (life, date), `left` has the mass at
    the horizon, and `sound` flags the lives for which both can be trusted. Meanwhile `mass` is by (life,
    cohort), and `tables` has each formula that has been read, by whether it was read for cohorts.
    """

    def __init__(self, plan: DatedPlan, grid: DateGrid) -> None:
        self.plan, self.grid, starts = plan, grid, grid.starts
        reads_stay, lives = plan.graph.reads_stay, len(starts)
        self._in_first_stay = reads_stay[starts.state]
        self.mass: dict[LivesInState, Floats] = {}
        for state in plan.states:
            if not reads_stay[state] or self._in_first_stay.any():
                self.mass[LivesInState(state, False)] = (starts.state == state).astype(float)[:, None]
            if reads_stay[state]:
                self.mass[LivesInState(state, True)] = np.zeros(grid.t.shape)
        self.tables: dict[tuple[Formula, bool], CohortTable] = {}
        self.expected: dict[GridPayment, Floats] = {}
        self.left = np.zeros(lives)
        self.sound: Flags = np.ones(lives, dtype=bool)
        self._on_start = np.abs(grid.t - starts.t[:, None]) <= SAME_DATE
        self._starting = set(np.nonzero(self._on_start)[1].tolist())
        self._rounds = {stage: rounds for stage, rounds in plan.rounds.items() if rounds}

    def run(self, before_date: Callable[[int], None] | None = None) -> None:
        """Take all the lives through all their dates. `before_date` is told the number of each in turn."""
        for date, lives in enumerate(self.grid.active):
            if before_date is not None:
                before_date(date)
            for rounds, past in self.stages(date):
                self.take_stage(rounds, date, lives, past)
        for mass in self.mass.values():
            self.left += np.abs(mass).sum(axis=1)
        self.sound &= self.grid.fits

    def stages(self, date: int) -> list[tuple[list[Round], Flags | None]]:
        """The rounds of each stage of a date, with flags for any lives that start after that stage."""
        if date not in self._starting:
            return [(rounds, None) for rounds in self._rounds.values()]
        lives = self.grid.active[date]
        on_start, first = self._on_start[:lives, date], self.grid.starts.stage[:lives]
        return [(rounds, on_start & (first > stage)) for stage, rounds in self._rounds.items()]

    def take_stage(self, rounds: list[Round], date: int, lives: int, past: Flags | None) -> None:
        """Make the payments and the moves of one stage of a date, for the first `lives`."""
        arrivals: list[tuple[GridMove, bool, Floats]] = []
        for state, payments, turns in rounds:
            for by_cohort in (False, True):
                if (whole := self.mass.get(LivesInState(state, by_cohort))) is None:
                    continue
                mass, site = whole[:lives, : date + 1], Site(by_cohort, date, lives, past)
                for payment in payments:
                    if not (payment.off_grid and by_cohort):
                        self._pay(payment, mass, site)
                for turn in turns:
                    arrivals += self._take_turn(turn, mass, site)
        for transition, by_cohort, moved in arrivals:
            assert transition.target is not None
            if transition.keeps_stay:
                self.mass[LivesInState(transition.target, by_cohort)][:lives, : date + 1] += moved
            else:
                new_cohort = bool(self.plan.graph.reads_stay[transition.target])
                target = self.mass[LivesInState(transition.target, new_cohort)]
                target[:lives, date if new_cohort else 0] += moved.sum(axis=1)

    def _take_turn(
        self, turn: list[GridMove], mass: Floats, site: Site
    ) -> list[tuple[GridMove, bool, Floats]]:
        """Take from `mass` those who make these moves, pay their claims, and give those who go on."""
        (staying, shares), arrivals = self.shares(turn, mass, site), []
        for transition, share in zip(turn, shares, strict=True):
            if transition.claims or transition.target is not None:
                moved = mass * share
                for claim in transition.claims:
                    self._pay(claim, moved, site)
                if transition.target is not None:
                    factor = transition.factor and self.values(transition.factor, site)
                    arrivals.append((transition, site.by_cohort, moved if factor is None else moved * factor))
        mass *= staying
        return arrivals

    def shares(self, turn: list[GridMove], mass: Floats, site: Site) -> tuple[Floats, list[Floats]]:
        """The share of `mass` that stays through a turn, and that which makes each move; 0 if not valid."""
        shares = [self.values(transition.share, site) for transition in turn]
        staying = 1 - sum(shares[1:], shares[0])
        if not (staying.min() >= -SHARE_SLACK and all(share.min() >= 0 for share in shares)):
            valid = (staying >= -SHARE_SLACK) & reduce(np.logical_and, [share >= 0 for share in shares])
            self._drop(mass, valid)
            staying, *shares = (np.where(valid, share, 0.0) for share in (staying, *shares))
        return staying, shares

    def _drop(self, mass: Floats, valid: Flags) -> None:
        """Give up the lives that have more than a negligible chance of meeting a value that is not valid."""
        self.sound[: len(mass)] &= np.where(valid, 0, np.abs(mass)).sum(axis=1) <= NEGLIGIBLE_AT_A_POINT

    def _pay(self, payment: GridPayment, mass: Floats, site: Site) -> None:
        if payment not in self.expected:
            self.expected[payment] = np.zeros(self.grid.t.shape)
        amounts = self.values(payment.amount, site)
        expected = np.einsum("lc,lc->l", mass, amounts)
        if not np.isfinite(expected.sum()):
            self._drop(mass, valid := np.isfinite(amounts))
            expected = np.where(valid, mass * amounts, 0).sum(axis=1)
        self.expected[payment][: site.lives, site.date] += expected

    def values(self, formula: Formula, site: Site) -> Floats:
        """A formula on a date, in a shape that broadcasts to (life, cohort)."""
        by_cohort = site.by_cohort and ENTRY in formula.expr.reads
        if (table := self.tables.get((formula, by_cohort))) is None:
            table = self.tables[formula, by_cohort] = self._table(formula, by_cohort)
        values = table.on(site.date, site.lives)
        return values if site.past is None else np.where(site.past[:, None], 0.0, values)

    def _table(self, formula: Formula, by_cohort: bool) -> CohortTable:
        grid = self.grid
        if by_cohort:
            return cohort_table(grid, formula)
        due = grid.due(formula.dates)
        if ENTRY in formula.expr.reads:
            due = due & self._in_first_stay[:, None]
        return ByDate(grid, formula.expr, due, grid.starts.entered)
