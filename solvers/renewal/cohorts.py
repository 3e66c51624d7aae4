"""The values of lives whose stays begin at known times, each of which is followed along a span of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.expression import SAME_DATE
from ...specs.model.resolved import Stage
from ..common.mesh import Cuts, sort_keys
from ..common.problem import Queries
from ..common.quadrature import QuadratureRule, gauss
from .grids import YearGrid
from .plan import RenewalPlan
from .policy_years import PolicyYears
from .states import DatedEvents, FineSteps, Nodes, Readings, StateValues

COHORT_NUMBERS = 3_000_000  # in the equations of the cohorts that are followed at once


class History(NamedTuple):
    """The values of the states that follow the end of a stay, for each year of a timeline."""

    on_entry: dict[int, dict[int, Floats]]  # by year and state, and then (column, node, step, span)
    # By year and by (state, stage of the move that leads there), and then (column, step, span).
    on_dates: dict[int, dict[tuple[int, Stage], Floats]]


@dataclass(frozen=True)
class Cohorts:
    """Values cohorts of the policies of a `timeline`, on its fine `grid`, with so many nodes in each step."""

    plan: RenewalPlan
    timeline: PolicyYears
    grid: YearGrid
    order: int

    @property
    def rule(self) -> QuadratureRule:
        """The rule that has the nodes of each step."""
        return gauss(self.order)

    def values(self, starts: Queries, history: History) -> Floats:
        """The discounted values by (column, start), of lives in states that read the stay.

        `history` is needed only for the states that follow the end of a stay.
        """
        values = np.zeros((self.plan.columns, len(starts)))
        _, first, cohort = np.unique(
            sort_keys(starts.rows, starts.entered), return_index=True, return_inverse=True
        )
        for some, skipped in self.pieces(starts, cohort):
            chosen = np.isin(cohort, some)
            asked = replace(starts.select(chosen), rows=np.searchsorted(some, cohort[chosen]))
            values[:, chosen] = self._solve(starts.select(first[some]), asked, skipped, history)
        return values

    def arrivals(self, events: DatedEvents) -> dict[tuple[int, Stage], Floats]:
        """The worth of dated moves that begin a stay, by (source, stage), as `StateValues` takes it."""
        worth: dict[tuple[int, Stage], Floats] = {}
        for source, target, stage, cuts, shares in events.arrivals:
            entering = Queries.of(events.timeline.rows[cuts.span], cuts.t, target, cuts.t, stage + 1)
            values = self.values(entering, History({}, {}))
            spread = np.array([events.spread(cuts, column) for column in values * shares])
            worth[source, stage] = worth.get((source, stage), 0) + spread
        return worth

    def after_spells(self) -> dict[tuple[int, Stage], Floats]:
        """The values on beginning a stay by a dated move that ends a spell.

        They are by (target, stage of the move) and then (column, year, step, span), and 0 on other dates.
        """
        timeline, worth = self.timeline, dict[tuple[int, Stage], Floats]()
        terms = (outgo for spell in self.plan.spells.values() for outgo in spell.outgo)
        for target, stage, dates in dict.fromkeys((each.target, each.stage, each.dates) for each in terms):
            if dates is not None and target is not None and self.plan.graph.reads_stay[target]:
                cuts, shape = timeline.dates(dates), (timeline.years, self.grid.steps, len(timeline))
                values = worth.setdefault((target, stage), np.zeros((self.plan.columns, *shape)))
                entering = Queries.of(cuts.span, cuts.t, target, cuts.t, stage + 1)
                values[:, *timeline.place(self.grid, cuts)] = self.values(entering, History({}, {}))
        return worth

    def pieces(self, starts: Queries, cohort: Indices) -> Iterator[tuple[Indices, int]]:
        """Yield cohorts that fit in memory together, and the years before any of them is asked for."""
        timeline, waiting = self.timeline, np.full(cohort.max(initial=-1) + 1, np.inf)
        np.minimum.at(waiting, cohort, np.floor(starts.t + SAME_DATE) - timeline.origin[starts.rows])
        states, pending = (
            self.plan.kept(*np.unique(starts.state).tolist()),
            np.argsort(waiting, kind="stable"),
        )
        while len(pending):
            skipped = int(waiting[pending[0]])
            each = (timeline.years - skipped) * self.grid.steps * self.order**2 * len(states)
            some, pending = np.split(pending, [max(1, COHORT_NUMBERS // each)])
            yield np.sort(some), skipped

    def _solve(self, cohorts: Queries, asked: Queries, skipped: int, history: History) -> Floats:
        """The values that are `asked` for. Their rows are places among the `cohorts`."""
        events = self.events(cohorts, skipped, asked.state)
        readings = Readings(events, Cuts(asked.rows, asked.t), asked.state, asked.stage)
        for year, solved in self.solve_years(
            events, Nodes(FineSteps(events.timeline, events.grid), self.rule), history
        ):
            readings.read(solved, year)
        return readings.values

    def events(self, cohorts: Queries, skipped: int, states: Indices) -> DatedEvents:
        """What happens on dates after the `skipped` years, in these states and those that keep their stay."""
        timeline = self.timeline.select(cohorts.rows, cohorts.entered).later(skipped)
        kept = self.plan.kept(*np.unique(states).tolist())
        return DatedEvents(self.plan, kept[::-1], timeline, self.grid.select(cohorts.rows))

    def solve_years(
        self, events: DatedEvents, nodes: Nodes, history: History
    ) -> Iterator[tuple[int, StateValues]]:
        """Yield each year of the timeline of `events`, from the last to the first, with its values."""
        rows, years = events.timeline.rows, range(self.timeline.years)[-events.timeline.years :]
        arrived = self.arrivals(events)
        for (source, stage), moves in events.moving.items():
            for target, shares in (move for move in moves if move[0] not in events.states):
                values = np.stack(
                    [history.on_dates[year][target, stage][..., rows] for year in years], axis=1
                )
                arrived[source, stage] = arrived.get((source, stage), 0) + np.where(
                    shares == 0, 0, values * shares
                )
        solved = StateValues(events, nodes, arrived)
        del nodes  # its workings take much memory
        for year in reversed(range(len(years))):
            following = history.on_entry.get(years[year], {})
            for state in events.states:
                solved.solve(state, year, lambda target: following[target][..., rows])  # noqa: B023
            yield year, solved
            solved.close_year(year)
