"""The value on entering a spell: its own payments, and the value of the states that follow it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.expression import ENTERED, ONE, SAME_DATE, T, substitute
from ...specs.model.resolved import Stage
from ..common.tolerances import NOBODY_LEFT
from .collocation import collocate, over_step, remaining
from .grids import YearGrid, check_size
from .kernels import SpellKernels
from .spell_grids import OutgoGrids, SpellGrids
from .spell_plan import Outgo
from .states import FineSteps, Nodes

ValuesOnEntry = Callable[[int, Stage], Floats]
"""Gives a year's values on entering a state by a move at a stage, by (column, node, step, span).

For a move on dates, the axis of nodes has length 1 and stands for the step's start.
"""


@dataclass
class _Exit:
    """A term of the value of what follows the spell. On dates, a step's start is its only node."""

    target: int
    stage: Stage
    first_year: int  # of stay
    kernel: Callable[[int], Floats]  # as `SpellKernels.by_year` gives it
    variation: Floats  # of the kernel's integrand with the stay, by row
    to_nodes: Floats  # the matrix from the kernel's entries to the nodes, for each row
    to_values: Floats  # the matrix from the nodes of leaving to the kernel's dates or values, for each row
    by_time: Floats  # by (node, year, step, span), as is the next
    by_entry: Floats
    later: Floats  # the target's value times `by_time`, by (row, year, date or value, column)
    from_later_years: Floats = field(default_factory=lambda: np.zeros(0))


class SpellOnNodes:
    """What the backward and the forward march both need of a spell, on the nodes of one order.

    The values of what follows the spell, or the lives that go there, have so many `columns`.
    """

    def __init__(self, grids: SpellGrids, nodes: Nodes, columns: int) -> None:
        self._entry_years, self._columns = grids.entry_years, columns
        self._kernels = kernels = SpellKernels(grids, nodes.polynomials)
        self._to_coarse = kernels.coarse.projection(nodes.polynomials)
        self._from_coarse = nodes.polynomials.projection(kernels.coarse)
        self._survive_by_time(grids, nodes)
        self._exits = [
            self._exit(each, each.outgo.target, kernels, nodes)
            for each in grids.outgo
            if each.outgo.target is not None
        ]

    def _survive_by_time(self, grids: SpellGrids, nodes: Nodes) -> None:
        """Find the survival from the start of each year under the exits that do not read the stay."""
        hazard = sum(map(nodes.hazard, grids.spell.exits_by_time), np.zeros(nodes.shape))
        within = collocate(nodes.rule, hazard, np.ones((1, 1, 1, 1, 1)), forward=True)[:, 0]
        across = np.maximum(1 - over_step(nodes.rule, hazard * within), NOBODY_LEFT)  # it is divided by
        staying = np.maximum(remaining(_periodic_shares(grids, nodes.steps)), NOBODY_LEFT)
        self._staying, ends = staying, np.cumprod(staying * across, axis=1)
        self._over_year = ends[:, -1, :, None, None, None]
        self._to_starts = ends / across  # after the periodic moves of each step's date
        self._before_moves = self._to_starts / staying
        self._to_nodes = self._to_starts * within

    def _by_entry(self, outgo: Outgo, nodes: Nodes) -> Floats:
        by_entry = outgo.term.by_entry
        values: Floats = np.ones(1) if by_entry is ONE else nodes(substitute(by_entry, {ENTERED: T}))
        return np.asarray(values / self._to_nodes)

    def _on_dates(
        self, dates: YearGrid, due: Floats, nodes: Nodes, stage: Stage = Stage.ADVANCE
    ) -> tuple[Floats, Indices]:
        """What is `due` by (row, year, date) times the survival by time to then; and each date's step."""
        step = nodes.steps.grid.locate(dates.starts + SAME_DATE)
        surviving = self._before_moves if stage <= Stage.PERIODIC_MOVES else self._to_starts
        return due * np.take_along_axis(surviving.transpose(2, 0, 1), step[:, None], 2), step

    def _exit(self, grids: OutgoGrids, target: int, kernels: SpellKernels, nodes: Nodes) -> _Exit:
        (_, years, steps, rows), entries, outgo = nodes.shape, kernels.entries(grids), grids.outgo
        if grids.dates is None or grids.due is None:
            to_values, by_time = self._to_coarse, nodes(outgo.term.by_time) * self._to_nodes
        else:
            due, step = self._on_dates(grids.dates, grids.due, nodes, outgo.stage)
            to_values = ((step[..., None] == np.arange(steps)) & (grids.dates.starts < 1)[..., None]) * 1.0
            by_time = (due @ to_values).transpose(1, 2, 0)[None]
        return _Exit(
            target,
            outgo.stage,
            grids.years.start,
            kernels.by_year(grids),
            kernels.variation[grids],
            self._from_coarse if entries is kernels.coarse else nodes.polynomials.projection(entries),
            to_values,
            by_time,
            self._by_entry(outgo, nodes),
            np.zeros((rows, years, to_values.shape[1], self._columns)),
        )

    def _due_after_entry(self, due: Floats, stays: range) -> Floats:
        """What is `due` by (row, year, date or value), times the survival by time from each year of entry.

        The result is by (row, year of entry, year of stay, date or value). It has one year more than `stays`,
        as a kernel may.
        """
        entry_years, (rows, years, size) = self._entry_years, due.shape
        ahead, later = np.zeros((rows, len(entry_years), len(stays) + 1, size)), due.copy()
        for year in reversed(range(entry_years.start, years)):
            later[:, year + 1 :] *= self._over_year[year][..., 0]
            if year in entry_years:
                part = later[:, year + stays.start : year + stays.stop + 1]
                ahead[:, year - entry_years.start, : part.shape[1]] = part
        return ahead

    def _in_year(self, term: _Exit, year: int) -> Floats:
        """The kernel for entry in this year, by (row, entry, year of stay, date or value)."""
        return term.kernel(year - self._entry_years.start)


class SpellValues(SpellOnNodes):
    """The discounted value on entering a spell, found backward a year at a time.

    `at_nodes` has it for the year that was solved last, by (column, node, step, span). `missing` flags the
    policies for which a value that is needed is missing.
    """

    def __init__(self, grids: SpellGrids, nodes: Nodes, columns: int) -> None:
        super().__init__(grids, nodes, columns)
        self._lengths, self._rule = nodes.steps.whole_lengths, nodes.rule
        self._paid = np.zeros((len(self._entry_years), columns, len(nodes.rule), *nodes.shape[2:]))
        for each in grids.outgo:
            if each.outgo.target is None:
                self._paid[:, each.outgo.column] += self._payment(each, self._kernels, nodes).swapaxes(0, 1)
        self.missing = self._kernels.missing
        del self._kernels  # its tables take much memory
        self.at_nodes = np.zeros(self._paid.shape[1:])

    def _payment(self, grids: OutgoGrids, kernels: SpellKernels, nodes: Nodes) -> Floats:
        """The value on entry of a payment, by (node, year, step, span)."""
        (size, years, _, rows), entry_years = nodes.shape, self._entry_years
        if grids.dates is not None and grids.due is not None:
            due = self._on_dates(grids.dates, grids.due, nodes, grids.outgo.stage)[0]
        else:
            amounts = (nodes(grids.outgo.term.by_time) * self._to_nodes).transpose(3, 1, 0, 2)
            due = amounts.reshape(rows, years, -1) @ self._to_coarse.swapaxes(1, 2)
        entries = kernels.entries(grids)
        check_size(rows, entries.size * len(entry_years))
        ahead = self._due_after_entry(due, grids.years)
        values = kernels.summed(grids, ahead)
        if entries is not nodes.polynomials:
            values = nodes.polynomials.projection(entries) @ values
        by_entry = self._by_entry(grids.outgo, nodes)[:, entry_years.start : entry_years.stop]
        value: Floats = by_entry * values.reshape(rows, size, -1, len(entry_years)).transpose(1, 3, 2, 0)
        return value

    def open_year(self, year: int) -> None:
        """Sum what the later years, which are solved, add to the value on entry in this one."""
        for each in self._exits:
            each.later[:, year + 1 :] *= self._over_year[year]
            if year in self._entry_years:
                kernel = self._in_year(each, year)
                each.from_later_years = _summed(kernel, each.first_year, each.later[:, year:], 1)

    def observe(self, year: int, on_entry: ValuesOnEntry) -> None:
        """Take in the year's values of the states that follow."""
        for each in self._exits:
            leaving = on_entry(each.target, each.stage) * each.by_time[:, year]
            by_row = np.ascontiguousarray(leaving.reshape(self._columns, -1, leaving.shape[-1]).T)
            np.matmul(each.to_values, by_row, out=each.later[:, year])

    def solve(self, year: int) -> None:
        """Update the value on entry from what was observed last."""
        if year not in self._entry_years:
            self.at_nodes = np.zeros(self.at_nodes.shape)
            return
        values = self._paid[year - self._entry_years.start]
        for each in self._exits:
            worth = each.from_later_years
            if each.first_year == 0:
                worth = worth + self._in_year(each, year)[:, :, 0] @ each.later[:, year]
            at_nodes = np.ascontiguousarray((each.to_nodes @ worth).T)
            values = values + at_nodes.reshape(values.shape) * each.by_entry[:, year]
        self.at_nodes = values

    def unresolved(self, year: int, on_entry: Callable[[int], Floats]) -> Floats:
        """A bound, by span, on the error that a jump of 1 in the rate of entry in this year would cause.

        What follows the spell is seen only through its polynomials on the coarse steps, which miss the
        ripple of instalments at any order. Integrating by parts twice bounds the error by the ripple's
        second integral times the variation of the density of leaving.
        """
        bound = np.zeros(self.at_nodes.shape[-1])
        at_any_moment = [each for each in self._exits if each.stage == Stage.BETWEEN_DATES]
        for each in at_any_moment if year in self._entry_years else ():
            leaving = on_entry(each.target) * each.by_time[:, year]
            smooth = (self._from_coarse @ each.later[:, year]).T.reshape(leaving.shape)
            ripple, lengths, rule = leaving - smooth, self._lengths, self._rule
            once = np.einsum("n,cnsl->csl", rule.weights, ripple) * lengths
            before = np.cumsum(once, axis=1) - once
            over_step = np.einsum("n,cnsl->csl", rule.weights * (1 - rule.nodes), ripple) * lengths + before
            # Within a step of its own, a straight ripple's second integral is at most this times its rise.
            inner = np.abs(ripple[:, -1] - ripple[:, 0]) * lengths**2 / (125 * np.ptp(rule.nodes))
            twice = np.abs(np.cumsum(over_step * lengths, axis=1)) + inner
            by_entry = np.abs(each.by_entry[:, year] * self._to_nodes[:, year]).max(axis=(0, 1))
            bound += each.variation * twice.max(axis=(0, 1)) * by_entry
        return bound


def _periodic_shares(grids: SpellGrids, steps: FineSteps) -> Iterator[Floats]:
    """Yield the share that each of the spell's periodic moves takes, by (year, step, span)."""
    timeline = steps.timeline
    for dated, taken, _ in grids.spell.periodic_moves:
        cuts, shares = timeline.dates(dated.dates), np.zeros(steps.starts.shape)
        shares[timeline.place(steps.grid, cuts)] = timeline.on(cuts).full(taken)
        yield shares


def _summed(kernel: Floats, first_year: int, later: Floats, soonest: int) -> Floats:
    """One year's kernel times `later`, from `soonest` years on, by (row, entry, column).

    The years of `later` count from that of entry. The kernel's years of stay begin with `first_year`.
    """
    skipped = max(soonest - first_year, 0)
    ahead = later[:, first_year + skipped : first_year + kernel.shape[2]]
    part = kernel[:, :, skipped : skipped + ahead.shape[1]]
    size = part.shape[2] * part.shape[3]
    return part.reshape(*part.shape[:2], size) @ ahead.reshape(len(later), size, later.shape[3])
