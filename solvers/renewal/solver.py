"""The values of one batch of policies, from one march back through their years."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial, reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Flags, Floats
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ENTRY, NEVER, SAME_DATE
from ...specs.model.resolved import Dates, Stage
from ..common.mesh import Cuts
from ..common.problem import Queries
from ..common.quadrature import gauss
from .cohorts import Cohorts, History
from .formulas import Breaks
from .grids import YearGrid, check_size, lagrange
from .plan import HORIZON, RenewalPlan
from .policy_years import PolicyYears
from .spell_grids import SpellGrids
from .spell_plan import Spell, on_stay_clock
from .spells import SpellValues
from .states import DatedEvents, FineSteps, Nodes, Readings, StateValues

_FEW_PHASES = 3
MOST_PASSES = 300  # within a year


class Fineness(NamedTuple):
    """How finely the equations are solved."""

    order: int  # the nodes in each fine step; they are solved again with one more
    division: int  # the least number of coarse steps in a year
    resolved: bool  # whether what follows a spell is seen on the fine steps, and not just the coarse


class _Solution(NamedTuple):
    values: Floats  # by (column, start)
    history: History
    passes: dict[int, int]  # by year, how many it took to settle
    unresolved: Floats  # by (year, policy), a bound on the error of seeing values only on the coarse steps


class _YearValues:
    """The values on entering each state, at the nodes of one year."""

    def __init__(
        self,
        plan: RenewalPlan,
        stayless: StateValues,
        spells: Mapping[int, SpellValues],
        after_spells: Mapping[tuple[int, Stage], Floats],
    ) -> None:
        """`after_spells` is as `Cohorts.after_spells` gives it."""
        self.stayless, self._spells, self._after_spells = stayless, spells, after_spells
        # A state comes after those that it leads to. Of those that lead to each other, spells come first.
        self.states = sorted([*spells, *plan.stayless], key=lambda state: plan.graph.reach[state].sum())
        # If spells are entered only from other states, then those hold all that a pass hands on to the next.
        self.watched = plan.stayless if plan.has_plain_entries else self.states

    def on_entry(self, state: int) -> Floats:
        """The values by (column, node, step, span)."""
        return self._spells[state].at_nodes if state in self._spells else self.stayless.at_nodes[state]

    def after_move(self, year: int, state: int, stage: Stage) -> Floats:
        """For a year, the values that a `ValuesOnEntry` gives."""
        if stage == Stage.BETWEEN_DATES:
            return self.on_entry(state)
        if (state, stage) in self._after_spells:
            return self._after_spells[state, stage][:, year, None]
        return self.stayless.before(state, stage + 1, year)[:, None]

    def guess(self, state: int, values: Floats) -> None:
        """Take these as the state's values until it is next solved."""
        if state in self._spells:
            self._spells[state].at_nodes = values
        else:
            self.stayless.at_nodes[state] = values

    def improve(self, year: int) -> None:
        """Solve each state once, from the latest values of the others."""
        for state in self.states:
            if state in self._spells:
                self._spells[state].observe(year, partial(self.after_move, year))
                self._spells[state].solve(year)
            else:
                self.stayless.solve(state, year, self.on_entry)

    def settle(self, year: int, tolerance: float) -> tuple[int, Flags]:
        """Improve the values until they settle. Give the passes made, and flag the spans that did not."""
        before, last_change, passes = self._sample(), np.zeros(1), 0
        while True:
            self.improve(year)
            now, passes = self._sample(), passes + 1
            change = np.abs(now - before).max(axis=0)
            # Changes shrink at least geometrically, so the next is known from the last two.
            coming = change * np.fmin(change / last_change, 1)
            unsettled = coming > tolerance * np.abs(now).max(axis=0)
            if (passes > 1 and not unsettled.any()) or passes == MOST_PASSES:
                return passes, unsettled
            before, last_change = now, change

    def _sample(self) -> Floats:
        """The values at the first node of each step, with the spans on the last axis."""
        values = np.concatenate([self.on_entry(state)[:, 0] for state in self.watched])
        return values.reshape(-1, values.shape[-1])


class RenewalSolver:
    """The grids for some starts, all in states that can pay and no later than their policies' horizons.

    The fine grid is cut wherever a value jumps or bends. The coarse grid is cut only where the rate of
    entering a spell jumps.
    """

    def __init__(
        self,
        plan: RenewalPlan,
        policies: Policies,
        starts: Queries,
        horizon: Floats,
        fineness: Fineness,
        further_cuts: Callable[[PolicyYears], YearGrid] | None = None,
    ) -> None:
        """`further_cuts` gives any other times at which the fine grid must be cut."""
        self.plan, self.starts = plan, starts
        origin = horizon.copy()
        np.minimum.at(origin, starts.rows, starts.t)
        origin = np.floor(origin + SAME_DATE)
        years = int((horizon - origin + 2 * SAME_DATE).max()) + 1
        check_size(1, 12 * years * years)  # the work grows with the square of the years
        policies = policies.with_field(HORIZON.data, horizon)
        self.timeline = timeline = PolicyYears(
            policies, np.arange(policies.size), origin, horizon, origin, years
        )
        coarse = YearGrid.through(horizon[:, None]) | YearGrid.even(fineness.division)
        coarse |= timeline.time_cuts(plan.main_breaks.by_time + plan.main_breaks.by_entry)
        for dated in plan.dated_moves:
            if dated.dates.frequency is None and not on_stay_clock(dated.dates):
                coarse |= self._date_grid(dated.dates)
        asked = YearGrid.at_cuts(len(timeline), Cuts(starts.rows, starts.t))
        if asked.steps <= _FEW_PHASES:  # entries into spells begin with a jump there
            coarse |= asked
        self.grid = self._fine_grid(coarse | asked)
        if further_cuts is not None:
            self.grid |= further_cuts(timeline)
        self._order, self._division, self._resolved = fineness
        self.steps = FineSteps(timeline, self.grid)
        self.spells = {
            state: SpellGrids(
                spell, self.steps, self._spell_grid(spell, coarse), fineness.division, fineness.resolved
            )
            for state, spell in plan.spells.items()
        }
        self.events = DatedEvents(plan, plan.stayless, timeline, self.grid)

    @cached_property
    def paying(self) -> dict[int, SpellGrids]:
        """The spells with the fine grid for their coarse one, which places their payments exactly."""
        return {
            state: SpellGrids(spell, self.steps, self.grid, self._division, exact=True)
            for state, spell in self.plan.spells.items()
        }

    def _spell_grid(self, spell: Spell, coarse: YearGrid) -> YearGrid:
        """The steps on which a spell sees whatever is due at a later time as a polynomial."""
        if self._resolved and spell.has_exits:
            return self.grid
        # Survival jumps at a periodic move. Only exits have a bound on the error of smoothing that over.
        if any(
            each.column is not None and (not each.dates or on_stay_clock(each.dates)) for each in spell.outgo
        ):
            return reduce(or_, (self._date_grid(share.dated.dates) for share in spell.periodic_moves), coarse)
        return coarse

    def _date_grid(self, dates: Dates) -> YearGrid:
        if on_stay_clock(dates):
            return self.timeline.stay_dates(dates)[0]
        return YearGrid.at_cuts(len(self.timeline), self.timeline.dates(dates))

    def _fine_grid(self, coarse: YearGrid) -> YearGrid:
        plan, timeline, starts = self.plan, self.timeline, self.starts
        grids = [coarse, YearGrid.even(12), timeline.time_cuts(plan.continuous_breaks.by_time)]
        every = dict.fromkeys(
            [*(due.dates for due in plan.payments if due.dates), *(m.dates for m in plan.dated_moves)]
        )
        on_stay = [dates for dates in every if on_stay_clock(dates)]
        grids += [self._date_grid(_without_stay(dates)) for dates in every if dates not in on_stay]
        # A life that is followed from a known time of entry meets each length of stay at a known time.
        known = plan.graph.reads_stay[starts.state]
        entries = [YearGrid.at_cuts(len(timeline), Cuts(starts.rows[known], starts.entered[known]))] * bool(
            known.any()
        )
        entries += [
            self._date_grid(m.dates)
            for m in plan.dated_moves
            if m.target is not None and plan.graph.reads_stay[m.target]
        ]
        if entries:
            rates = [expr for force in plan.forces for expr in (force.rate, force.factor)]
            stays = timeline.stay_cuts(Breaks.of(rates).by_stay + plan.continuous_breaks.by_stay)
            grids.append(reduce(or_, entries) + reduce(or_, map(self._date_grid, on_stay), stays))
        return YearGrid.through(*(grid.starts for grid in grids))

    def solve(
        self, tolerance: float, years_less: int, on_dates: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """The discounted values by (column, start), at the fineness's order and the next; and by start, a
        bound on the error that both share.

        Values are missing where they could not be found. Returns within a year are followed until what is
        left is within `tolerance`. The first solution leaves out the last `years_less` years. The second
        leaves behind its `cohorts` and its `history`. With `on_dates`, that has the values just after every
        dated move that leaves or enters a state without a stay.
        """
        plan, timeline = self.plan, self.timeline
        kept = {key for key in plan.after_moves if key[0] in plan.stayless} if on_dates else plan.dated_exits
        rough = self._march(self._order, timeline.years - years_less, tolerance, None, plan.dated_exits)
        fine = self._march(self._order + 1, timeline.years, tolerance, rough, kept)
        self.cohorts, self.history = Cohorts(plan, timeline, self.grid, self._order + 1), fine.history
        year = np.floor(self.starts.t + SAME_DATE) - timeline.origin[self.starts.rows]
        return rough.values, fine.values, fine.unresolved[year.astype(np.intp), self.starts.rows]

    def _march(
        self, order: int, years: int, tolerance: float, rough: _Solution | None, kept: set[tuple[int, Stage]]
    ) -> _Solution:
        """`kept` has the keys of the history's values on dates."""
        plan, starts, nodes = self.plan, self.starts, Nodes(self.steps, gauss(order))
        spells = {state: SpellValues(grids, nodes, plan.columns) for state, grids in self.spells.items()}
        cohorts = Cohorts(plan, self.timeline, self.grid, order)
        stayless = StateValues(self.events, nodes, cohorts.arrivals(self.events))
        solved = _YearValues(plan, stayless, spells, cohorts.after_spells())
        del nodes  # its workings take much memory
        known = plan.graph.reads_stay[starts.state]
        asked = starts.select(~known)
        readings = Readings(self.events, Cuts(asked.rows, asked.t), asked.state, asked.stage)
        solution = _Solution(
            np.empty((plan.columns, len(starts))), History({}, {}), {}, np.zeros((years, len(self.timeline)))
        )
        failed = reduce(or_, (spell.missing for spell in spells.values()), np.zeros(len(self.timeline), bool))
        to_finer = lagrange(gauss(order - 1), gauss(order).nodes)
        for year in reversed(range(years)):
            for spell in spells.values():
                spell.open_year(year)
            if not plan.has_cycle:
                solved.improve(year)
            elif rough is None or year not in rough.passes or plan.has_dated_returns:
                solution.passes[year], unsettled = solved.settle(year, tolerance)
                failed = failed | unsettled
            else:
                # The rough solution is a guess that is out by about the error, which is measured. So it is
                # enough to gain one or two digits, where that solution had to gain them all.
                for state in solved.watched:
                    solved.guess(
                        state, np.einsum("ij,cisl->cjsl", to_finer, rough.history.on_entry[year][state])
                    )
                for _ in range(-(-rough.passes[year] // 4)):
                    solved.improve(year)
            for spell in spells.values() if plan.has_cycle else ():
                spell.observe(year, partial(solved.after_move, year))
            for state, spell in spells.items() if rough and not self._resolved else ():
                entering = solved.stayless.entry_rate(state, year)
                solution.unresolved[year] += entering * spell.unresolved(year, solved.on_entry)
            if rough and not self._resolved and year + 1 < years:
                # The rate of entry jumps by about its size at the start, and by its rise in all later years.
                later = solution.unresolved[year + 1] * solved.stayless.survival(year)
                solution.unresolved[year] = np.maximum(solution.unresolved[year], later)
            readings.read(solved.stayless, year)
            solved.stayless.close_year(year)
            solution.history.on_entry[year] = {state: solved.on_entry(state) for state in solved.states}
            solution.history.on_dates[year] = {
                (state, stage): stayless.before(state, stage + 1, year) for state, stage in kept
            }
        solution.values[:, ~known] = readings.values
        solution.values[:, known] = cohorts.values(starts.select(known), solution.history)
        solution.values[:, failed[starts.rows]] = np.nan
        return solution


def _without_stay(dates: Dates) -> Dates:
    """Dates on the policy's clock, without an end that is on the stay's."""
    return replace(dates, end=NEVER) if ENTRY in dates.end.reads else dates
