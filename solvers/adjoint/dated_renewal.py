"""Derivatives by renewal equations in discrete time, where a state that reads the stay is entered on dates.

The values of the cohorts are taken backward through the dates, and meet the masses that came forward. Those
would fill the memory, so they are kept only every few dates, and found again in between.
"""

from dataclasses import replace

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.model.expression import ENTRY, T, substitute
from ..renewal.dated.batches import DatedBatches, SolvedGrid
from ..renewal.dated.march import LivesInState, March, Site
from ..renewal.dated.plan import Formula, GridMove, GridPayment, Round
from ..renewal.dated.tables import CohortTable
from .cohort_tables import TableWeights
from .formulas import Differentiation
from .integrals import reverse_short_exits
from .results import Gradient

_DATES_APART = 12  # of the masses that are kept

_ByCohort = dict[LivesInState, Floats]


class DatedGradientBatches(DatedBatches):
    """Batches that are differentiated as soon as they have been valued."""

    def gradient(
        self, task: Differentiation, coefficients: Floats, masses: Floats
    ) -> tuple[Gradient, Floats]:
        """The gradient of the starts that could be valued, and then what `values` gives.

        The total has each start's discounted values, times its entry in `masses` and the `coefficients`.
        """
        self._task = replace(task, reversers={**task.reversers, "exits": reverse_short_exits})
        self._coefficients, self._masses, self._total = coefficients, masses, Gradient()
        values = self.values()
        return self._total, values

    def _solve(self, chosen: Indices) -> SolvedGrid:
        adjoint = _DatedAdjoint(self._task, self._march(chosen))
        solved = SolvedGrid(adjoint.march, self.endless[self.starts.rows[chosen]])
        if solved.sound.all():
            gradient = adjoint.gradient(solved, self._coefficients, self._masses[chosen])
            self._total += gradient.for_owners(self.starts.rows[chosen], self.policies.size)
        elif solved.sound.any():  # the others' masses may be missing, and would spoil the sums over lives
            del adjoint
            solved.sound[solved.sound] = self._solve(chosen[solved.sound]).sound
        return solved


class _Remembered:
    """A table that keeps the values that it gives, since the dates are next met in reverse."""

    def __init__(self, table: CohortTable) -> None:
        self.table, self.known = table, dict[int, Floats]()

    def on(self, date: int, lives: int) -> Floats:
        if date not in self.known:
            self.known[date] = self.table.on(date, lives)
        return self.known[date]


class _DatedAdjoint:
    """Runs a `march`, and can then differentiate a total of its payments."""

    def __init__(self, task: Differentiation, march: March) -> None:
        self.task, self.march, self.grid = task, march, march.grid
        self._kept: dict[int, _ByCohort] = {}
        march.run(self._keep)

    def _keep(self, date: int) -> None:
        if not date % _DATES_APART or date == self.grid.last:
            self._kept[date] = self._masses_on(date)

    def _masses_on(self, date: int) -> _ByCohort:
        """A copy of the masses of the lives that have this date, in the cohorts that it can have."""
        lives = self.grid.active[date]
        return {key: mass[:lives, : date + 1].copy() for key, mass in self.march.mass.items()}

    def gradient(self, solved: SolvedGrid, coefficients: Floats, masses: Floats) -> Gradient:
        """Differentiate the `solved` values, times `coefficients` by payment and `masses` by life."""
        march, grid, self._weights = self.march, self.grid, TableWeights(self.task, self.grid)
        self._worth: dict[GridPayment, Floats] = {}
        of_discounts = {paid: np.zeros(grid.t.shape) for paid in solved.discounts}
        for payment, expected in march.expected.items():
            if coefficient := coefficients[payment.column]:
                self._worth[payment] = np.nan_to_num(
                    coefficient * masses[:, None] * solved.discounts[payment.paid]
                )
                of_discounts[payment.paid] += coefficient * masses[:, None] * expected
        for paid, weights in of_discounts.items():
            discount = substitute(march.plan.model.discount, {T: paid})
            self._weights.take_back(discount, solved.discounts[paid], weights, grid.starts.entered)
        self._values = {key: np.zeros(mass.shape) for key, mass in march.mass.items()}
        self._tables = {key: _Remembered(table) for key, table in march.tables.items()}
        march.tables.update(self._tables)
        # The horizon is a date of every life, so its masses are those that each was left with.
        self._reverse_dates(range(grid.last, grid.last + 1), self._kept.pop(grid.last))
        for first in sorted(self._kept, reverse=True):
            self._reverse_dates(range(first, min(first + _DATES_APART, grid.last)), self._kept.pop(first))
        return self._weights.gradient()

    def _reverse_dates(self, dates: range, kept: _ByCohort) -> None:
        """March through some dates again from the masses before the first, and take the values back."""
        march, stages = self.march, []
        for key, mass in march.mass.items():
            lives, cohorts = kept[key].shape
            mass[:lives, :cohorts], mass[:lives, cohorts : dates.stop] = kept[key], 0
        for date in dates:
            masses = None
            for rounds, past in march.stages(date):
                masses = masses or self._masses_on(date)
                stages.append((rounds, date, past, masses))
                march.take_stage(rounds, date, self.grid.active[date], past)
                masses = None if any(each.turns for each in rounds) else masses
        while stages:
            self._reverse_stage(*stages.pop())
        for table in self._tables.values():
            table.known.clear()

    def _reverse_stage(self, rounds: list[Round], date: int, past: Flags | None, masses: _ByCohort) -> None:
        """Turn the values after a stage into those before it, when the `masses` are as given."""
        lives, in_states = self.grid.active[date], []
        for each in rounds:
            for key in (
                key
                for key in (LivesInState(each.state, False), LivesInState(each.state, True))
                if key in masses
            ):
                site = Site(key.by_cohort, date, lives, past)
                # Those who move arrive after the whole stage, so their values are read before any changes.
                onward = [[self._on_arriving(move, site) for move in turn] for turn in each.turns]
                in_states.append((each, masses[key], self._values[key][:lives, : date + 1], site, onward))
        for (_, payments, turns), mass, values, site, onward in in_states:
            exposed, shares = [mass], []
            for turn in turns:
                shares.append(self.march.shares(turn, exposed[-1], site))
                if len(shares) < len(turns):
                    exposed.append(exposed[-1] * shares[-1][0])
            for place in reversed(range(len(turns))):
                self._reverse_turn(turns[place], exposed[place], *shares[place], onward[place], values, site)
            for payment in payments:
                if not (payment.off_grid and site.by_cohort) and payment in self._worth:
                    values += self._paid(payment, mass, site)

    def _on_arriving(self, move: GridMove, site: Site) -> Floats | None:
        """The value of a life that has made a move, before any factor; None if nothing can follow."""
        if move.target is None:
            return None
        if move.keeps_stay:
            return self._values[LivesInState(move.target, site.by_cohort)][
                : site.lives, : site.date + 1
            ].copy()
        new_cohort = bool(self.march.plan.graph.reads_stay[move.target])
        return self._values[LivesInState(move.target, new_cohort)][
            : site.lives, [site.date if new_cohort else 0]
        ]

    def _reverse_turn(
        self,
        turn: list[GridMove],
        mass: Floats,
        staying: Floats,
        shares: list[Floats],
        onward: list[Floats | None],
        values: Floats,
        site: Site,
    ) -> None:
        """Change `values` from those after a turn to those before it. `onward` has the values on arriving."""
        varies, of_movers = self.task.varies, []
        for move, share, arriving in zip(turn, shares, onward, strict=True):
            terms = [] if arriving is None else [arriving]
            if arriving is not None and move.factor is not None:
                terms = [arriving * np.nan_to_num(self.march.values(move.factor, site))]
                if varies(move.factor.expr):
                    self._add(move.factor, mass * share * arriving, site)
            terms += [self._paid(claim, mass * share, site) for claim in move.claims if claim in self._worth]
            moving = sum(terms[1:], terms[0]) if terms else 0.0
            if varies(move.share.expr):
                self._add(move.share, mass * (moving - values), site)
            of_movers += [share * moving] if terms else []
        values *= staying
        for worth in of_movers:
            values += worth

    def _paid(self, payment: GridPayment, mass: Floats, site: Site) -> Floats:
        """Note the weight of an amount that is paid to `mass`, and give what it is worth to each life."""
        worth = self._worth[payment][: site.lives, site.date, None]
        if self.task.varies(payment.amount.expr):
            self._add(payment.amount, mass * worth, site)
        amounts = self.march.values(payment.amount, site)
        return worth * (amounts if np.isfinite(amounts.sum()) else np.where(np.isfinite(amounts), amounts, 0))

    def _add(self, formula: Formula, weights: Floats, site: Site) -> None:
        if site.past is not None:
            weights[site.past] = 0
        by_cohort = site.by_cohort and ENTRY in formula.expr.reads
        self._weights.add(self._tables[formula, by_cohort].table, site.date, weights)
