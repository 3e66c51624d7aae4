"""The lives in each state, carried forward a year at a time by the transposes of the backward equations.

A mass is a probability times the factors of the moves that led there. Masses at nodes are weighted, so that
their sum with the amounts at the nodes is a present value. Arrays have the spans on their last axis.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.resolved import Stage
from ..common.mesh_transitions import ROUNDS
from .collocation import accumulate
from .kernels import SpellKernels
from .spell_grids import SpellGrids
from .spells import SpellOnNodes
from .states import ON_DATES, Amounts, DatedEvents, Nodes, StateEquation


class Way(NamedTuple):
    """A way into a state: on dates just before a `stage`, or at any moment if that is `BETWEEN_DATES`.

    With `keeps_stay`, the lives stay in their cohort. Otherwise they begin a new stay.
    """

    target: int
    stage: int = Stage.BETWEEN_DATES
    keeps_stay: bool = False

    def stays_among(self, states: Sequence[int]) -> bool:
        """Whether the lives of a cohort that take this way stay in it, given all the cohort's states."""
        return self.keeps_stay or (self.stage != Stage.BETWEEN_DATES and self.target in states)


Flows = dict[Way, Floats]
"""The masses that take each way in one year: by (step, span) on dates, and else by (node, step, span)."""


def add_to(flows: Flows, way: Way, masses: Floats) -> None:
    """Add some masses to those that take a way."""
    flows[way] = flows[way] + masses if way in flows else masses


class StateMasses:
    """The masses in one state of `events`.

    `before` has them by (stage, year, step, span), just before each stage of the date at the step's start.
    `held` has them by (node, year, step, span), with `every_node` or if anything arises between dates.
    """

    def __init__(self, state: int, events: DatedEvents, nodes: Nodes, every_node: bool = False) -> None:
        self.state, self._events = state, events
        self._equation = StateEquation(events.plan, state, nodes, every_node)
        self.before = np.zeros((len(ON_DATES), *nodes.shape[1:]))
        self.held = np.zeros((self._equation.from_nodes.shape[1], *nodes.shape[1:]))
        self._opening = self._closing = np.zeros(nodes.shape[3])

    def solve(self, year: int, inflows: Mapping[Way, Floats]) -> Flows:
        """Find the year's masses from all that flows into any state, and give what flows out of this one."""
        equation, state = self._equation, self.state
        from_end, from_nodes = equation.from_end[:, year], equation.from_nodes[:, :, year]
        masses = np.zeros(from_end.shape)  # those that enter at the nodes, then those at the step's start
        # A state that reads the stay holds one cohort. Those who enter it afresh begin a spell instead.
        masses[:-1] = inflows.get(Way(state, keeps_stay=bool(self._events.plan.graph.reads_stay[state])), 0)
        masses[-1] = self._through_dates(np.zeros(from_end.shape[1:]), year, inflows)
        carried = from_end[-1]
        for stage in ROUNDS:
            if (state, stage) in self._events.staying:
                carried = carried * self._events.staying[state, stage][year]
        opening, added = self._opening[None], (from_end * masses).sum(axis=0)
        starts = accumulate(np.concatenate([carried[:1], carried]), np.concatenate([opening, added]))
        masses[-1], self._closing = self._through_dates(starts[:-1], year, inflows), starts[-1]
        self.held[:, year] = np.einsum("ijsl,isl->jsl", from_nodes, masses)
        outflows: Flows = {}
        for target, keeps_stay, arriving in equation.links:
            add_to(outflows, Way(target, keeps_stay=keeps_stay), self.held[:, year] * arriving[:, year])
        for stage in ROUNDS:
            for target, shares in self._events.moving.get((state, stage), ()):
                add_to(outflows, Way(target, stage + 1), self.before[stage, year] * shares[year])
        return outflows

    def _through_dates(self, masses: Floats, year: int, inflows: Mapping[Way, Floats]) -> Floats:
        """Take the masses at the start of each step through its date, and note them in `before`."""
        for stage in ON_DATES:
            if (entering := inflows.get(Way(self.state, stage))) is not None:
                masses = masses + entering
            self.before[stage, year] = masses
            if (staying := self._events.staying.get((self.state, stage))) is not None:
                masses = masses * staying[year]
        return masses

    def close_year(self, year: int) -> None:
        """Take the masses at the end of this year as those at the start of the next."""
        self._opening = self._closing

    def payments(self) -> Iterator[tuple[Amounts, Stage]]:
        """Yield the expected discounted payments, each with its stage."""
        for amounts in self._equation.paid:
            yield amounts._replace(values=amounts.values * self.held), Stage.BETWEEN_DATES
        for (state, stage), paid in self._events.paid.items():
            for amounts in paid if state == self.state else ():
                masses = self.before[stage]
                yield amounts._replace(values=np.where(masses == 0, 0, amounts.values * masses)), stage


class SpellMasses(SpellOnNodes):
    """The masses that enter the spell that begins in `state`, and those that leave it.

    `paying` has the same spell with the fine grid for its coarse one, so that payments are placed exactly.
    """

    def __init__(self, state: int, grids: SpellGrids, paying: SpellGrids, nodes: Nodes) -> None:
        super().__init__(grids, nodes, 1)
        self.state, self._paying, self._nodes = state, paying, nodes
        self._entering = np.zeros(nodes.shape)
        self._at_entries: list[Floats] = []  # for each exit, the year's masses by (row, 1, entry)

    def solve(self, year: int, inflows: Mapping[Way, Floats]) -> Flows:
        """As `StateMasses.solve`."""
        entering = self._entering[:, year]
        entering[:] = inflows.get(Way(self.state), 0)
        rows, outflows, self._at_entries = entering.shape[2], Flows(), []
        for each in self._exits:
            leaving = each.later[:, year].swapaxes(1, 2)
            if year in self._entry_years:
                by_row = (entering * each.by_entry[:, year]).reshape(-1, rows).T[:, None]
                self._at_entries.append(at_entries := np.ascontiguousarray(by_row) @ each.to_nodes)
                if each.first_year == 0:
                    leaving = leaving + at_entries @ self._in_year(each, year)[:, :, 0]
            masses = (leaving @ each.to_values)[:, 0].T.reshape(-1, *entering.shape[1:]) * each.by_time[
                :, year
            ]
            if each.stage == Stage.BETWEEN_DATES:
                add_to(outflows, Way(each.target), masses)
            else:
                add_to(outflows, Way(each.target, each.stage + 1), masses[0])
        return outflows

    def close_year(self, year: int) -> None:
        """Add the year's entrants to those who leave in each later year."""
        for each, at_entries in zip(self._exits, self._at_entries, strict=False):
            ahead = each.later[:, year + each.first_year :]
            kernel = self._in_year(each, year)[:, :, : ahead.shape[1]]
            leaving = at_entries @ kernel.reshape(*kernel.shape[:2], -1)
            ahead[:, : kernel.shape[2], :, 0] += leaving.reshape(len(leaving), *kernel.shape[2:])
        for each in self._exits:
            each.later[:, year + 1 :] *= self._over_year[year]

    def payments(self) -> Iterator[tuple[Amounts, Stage]]:
        """As `StateMasses.payments`. They are missing for a policy whose spell lacks a value."""
        nodes, (size, years, steps, rows) = self._nodes, self._nodes.shape
        kernels = SpellKernels(self._paying, nodes.polynomials, self._kernels.survival)
        to_coarse, entry_years = kernels.coarse.projection(nodes.polynomials), self._entry_years
        for grids in self._paying.outgo:
            if (outgo := grids.outgo).column is None:
                continue
            entering = (self._entering * self._by_entry(outgo, nodes))[
                :, entry_years.start : entry_years.stop
            ]
            entering = entering.transpose(3, 1, 0, 2).reshape(rows, len(entry_years), -1)
            if (entries := kernels.entries(grids)) is not nodes.polynomials:
                entering = entering @ nodes.polynomials.projection(entries)
            this_year, next_year = kernels.reached(grids, entering.swapaxes(1, 2), self._lasting(grids.years))
            first = entry_years.start + grids.years.start
            reached = np.zeros((rows, years, this_year.shape[2]))
            reached[:, first:][:, : this_year.shape[1]] = this_year[:, : max(years - first, 0)]
            later = next_year[:, : max(years - first - 1, 0)]
            lasting = self._over_year[first : first + later.shape[1], :, 0, 0].swapaxes(0, 1)
            reached[:, first + 1 :][:, : later.shape[1]] += later * lasting
            reached[kernels.missing | self._kernels.missing] = np.nan
            if grids.dates is not None and grids.due is not None:
                due, step = self._on_dates(grids.dates, grids.due, nodes, outgo.stage)
                on_dates = np.zeros((rows * steps, years))
                np.add.at(on_dates, step + steps * np.arange(rows)[:, None], (due * reached).swapaxes(1, 2))
                yield Amounts(outgo.column, on_dates.reshape(rows, steps, years).T, outgo.paid), outgo.stage
            else:
                masses = (reached @ to_coarse).reshape(rows, years, size, steps).transpose(2, 1, 3, 0)
                values = masses * nodes(outgo.term.by_time) * self._to_nodes
                yield Amounts(outgo.column, values, outgo.paid), Stage.BETWEEN_DATES

    def _lasting(self, stays: range) -> Floats:
        """The survival by time from the start of a year of entry to that of a later year.

        It is by (row, year of entry, year of stay), and is 0 past the last year.
        """
        over_year = self._over_year[:, :, 0, 0, 0].T
        lasting = np.zeros((len(over_year), len(self._entry_years), len(stays)))
        for place, year in enumerate(self._entry_years):
            since = np.cumprod(np.insert(over_year[:, year:-1], 0, 1, axis=1), axis=1)[
                :, stays.start : stays.stop
            ]
            lasting[:, place, : since.shape[1]] = since
        return lasting
