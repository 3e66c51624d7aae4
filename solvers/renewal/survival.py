"""The chance of being in each state of a spell, as a function of the time of entry and the stay.

The plane of entry and stay is cut into cells within which the forces are smooth, and the chance is a
polynomial on each. Where the forces read only the stay, one time of entry stands for all.
"""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.model.expression import SAME_DATE
from ..common.quadrature import QuadratureRule, gauss
from .cell_equations import CellEquations
from .cells import SurvivalCells
from .collocation import integration
from .grids import Polynomials, check_size, lagrange


class ExitWeights(NamedTuple):
    """Derivatives by what takes lives out of a state, and the points at which that is read. All broadcast."""

    of_force: Floats  # at the `stays`
    of_staying: Floats  # by the logarithm of the share that no dated move takes, at the `starts`
    rows: Indices
    entered: Floats
    stays: Floats  # at the nodes of each cell
    starts: Floats  # of the cells
    lengths: Floats


class Survival:
    """The chances on the cells, times the factors of the moves on the way, for entry in the first years."""

    def __init__(self, cells: SurvivalCells, entry_years: int, order: int) -> None:
        self.cells, timeline = cells, cells.timeline
        self.entry_years = 1 if cells.by_stay_alone else entry_years
        # Forces can change quickly with the stay, but they change slowly with age.
        size = nodes_for(np.diff(cells.bounds).max(), order) if cells.smooth_in_stay else order + 1
        self._along = gauss(size)
        self._across = gauss((size if cells.jumps_in_time else order + 2) if cells.smooth_in_entry else 1)
        self._with_start = QuadratureRule(np.append(0, self._along.nodes))
        steps, across = cells.entries.steps, len(self._across)
        bounds = cells.bounds_at(
            np.tile(np.arange(steps), across)[None], np.repeat(self._across.nodes, steps)[None]
        )
        self._bounds, self._entries = bounds, Polynomials(cells.entries, self._across)
        rows = len(timeline) if self._differs() else len(bounds)
        self._shape = (rows, steps, bounds.shape[2] - 1, across, size + 1, self.entry_years, timeline.years)
        check_size(rows, prod(self._shape[1:]) * len(cells.spell.states))
        self._tables = CellEquations(cells, bounds, self._entries, self._along, self._shape).solve()
        self._last_table: tuple[object, Floats] = None, np.zeros(0)

    def _differs(self) -> bool:
        """Whether the chances are not the same for all the policies."""
        spell = self.cells.spell
        formulas = spell.chance_formulas
        formulas += [expr for dated in spell.endings for expr in (dated.move.rate, dated.dates.start)]
        formulas += [share.dated.dates.start for share in spell.single_moves]
        timeline = self.cells.timeline
        return not timeline.agrees_on(formulas) or (
            len(timeline.origins) > 1 and not self.cells.by_stay_alone
        )

    def of_exits(self, of_table: Floats, state: int) -> ExitWeights:
        """Turn derivatives by the whole `table` of a spell's only state into derivatives by its exits."""
        rule, timeline, (rows, steps, _, across, _, _, years) = self._along, self.cells.timeline, self._shape
        # All is by (row, step, cell, entry within the step, node, year of entry, year of stay).
        of_logs = of_table.reshape(self._shape) * np.nan_to_num(self._tables[state])
        in_cell = of_logs.sum(axis=4, keepdims=True)
        in_year = in_cell.sum(axis=2, keepdims=True)
        later = _sum_of_later(in_cell, 2) + _sum_of_later(in_year, 6)
        within = np.einsum("mn,...mey->...ney", integration(rule, forward=True), of_logs[:, :, :, :, 1:])
        bounds = self._bounds.reshape(len(self._bounds), across, steps, -1).transpose(0, 2, 3, 1)
        starts, lengths = (
            each[..., None, None, None] for each in (bounds[:, :, :-1], np.diff(bounds, axis=2))
        )
        phases = self._entries.phases().reshape(-1, across, steps)
        entered = timeline.origin[:rows, None, None] + phases.swapaxes(1, 2)
        return ExitWeights(
            -(later * rule.weights[:, None, None] + within) * lengths,
            later + in_cell,
            timeline.rows[:rows].reshape(-1, *[1] * 6),
            entered[:, :, None, :, None, None, None] + np.arange(self.entry_years)[:, None],
            starts + lengths * rule.nodes[:, None, None] + np.arange(years),
            starts + np.arange(years),
            lengths,
        )

    def at(
        self, states: Sequence[int], entries: Floats, stays: Floats, years: range, before_moves: bool
    ) -> Floats:
        """The chance of being in any of the states, by (row, entry, stay, year of entry, year of stay).

        `entries` are phases by (row, entry), and `stays` by (row, entry, stay). Any axis but the last may
        have length 1 in the result, if nothing depends on it.
        """
        matrix, late = self.interpolation(entries, stays, before_moves)
        chances: Floats = (matrix @ self.table(tuple(states), years)).reshape(
            *late.shape, self.entry_years, -1
        )
        chances[late, :, 1:], chances[late, :, 0] = chances[late, :, :-1], 0
        return chances

    def interpolation(self, entries: Floats, stays: Floats, before_moves: bool) -> tuple[Any, Flags]:
        """The sparse matrix from the rows of a `table` to some points, which are as for `at`.

        The flags, by (row, entry, stay), mark the points that are read at the end of the year before.
        """
        from scipy.sparse import csr_array

        rows, steps, count, across, along, _, _ = self._shape
        # Just before a whole number of years is the end of the year before.
        late = (stays < SAME_DATE) & (before_moves and bool(self.cells.endings))
        step, by_entry, cell, by_stay = self._locate(entries, np.where(late, 1.0, stays), before_moves)
        weights = by_entry[:, None, ..., None] * by_stay
        first = ((np.arange(rows)[:, None, None] * steps + step[..., None]) * count + cell) * across * along
        weights = np.moveaxis(np.broadcast_to(weights, (across, along, *first.shape)), (0, 1), (3, 4))
        columns = first[..., None] + np.arange(across * along)
        starts = np.arange(first.size + 1) * across * along
        matrix = csr_array((weights.ravel(), columns.ravel(), starts), (first.size, prod(self._shape[:5])))
        return matrix, np.broadcast_to(late, first.shape)

    def _locate(
        self, entries: Floats, stays: Floats, before_moves: bool
    ) -> tuple[Indices, Floats, Indices, Floats]:
        """Each entry's step and each stay's cell, each followed by its nodes' weights on a first axis."""
        cells = self.cells
        step, share = cells.entries.within(np.zeros((1, 1)) if cells.by_stay_alone else entries)
        bounds = cells.bounds_at(step, share)[:, :, None]
        nudged = stays[..., None] + (-SAME_DATE if before_moves else SAME_DATE)
        cell = (nudged >= bounds[..., 1:-1]).sum(axis=3, keepdims=True)
        low, high = (np.take_along_axis(bounds, cell + side, 3)[..., 0] for side in (0, 1))
        by_stay = lagrange(self._with_start, np.clip((stays - low) / np.maximum(high - low, 1e-300), 0, 1))
        return step, lagrange(self._across, share), cell[..., 0], by_stay

    def weights(self, entries: Floats, stays: Floats, before_moves: bool) -> tuple[Floats, Floats]:
        """The two factors of the interpolation from the `nodes` to some points, which are as for `at`.

        The first is by (row, entry, node of entry), and the second by (row, entry, stay, node of stay).
        """
        step, by_entry, cell, by_stay = self._locate(entries, stays, before_moves)
        return _spread(by_entry, step, self._shape[1]), _spread(by_stay, cell, self._shape[2])

    def nodes(self) -> tuple[Floats, Floats, Floats]:
        """The phases of entry and of stay at which the chances are held, and the middle of each cell.

        They broadcast to (row, step of entry, its node, cell, its node). A cell's first node is its start.
        """
        _, steps, _, across, *_ = self._shape
        phases = self._entries.phases().reshape(-1, across, steps).swapaxes(1, 2)
        bounds = self._bounds.reshape(len(self._bounds), across, steps, -1, 1).swapaxes(1, 2)
        starts, lengths = bounds[:, :, :, :-1], np.diff(bounds, axis=3)
        return phases[..., None, None], starts + lengths * self._with_start.nodes, starts + lengths / 2

    def at_nodes(self, states: Sequence[int], years: range) -> Floats:
        """The chance of being in any of the states, at the `nodes` of each year of entry and of stay."""
        first, *others = (self._tables[state][..., years.start : years.stop] for state in states)
        return sum(others, first).swapaxes(2, 3)

    def table(self, states: tuple[int, ...], years: range) -> Floats:
        """The sum of the states' tables in these years of stay. The last is kept, as it is read in pieces."""
        if self._last_table[0] != (states, years):
            first, *others = (self._tables[state][..., years.start : years.stop] for state in states)
            table = np.ascontiguousarray(sum(others, first)).reshape(prod(self._shape[:5]), -1)
            self._last_table = (states, years), table
        return self._last_table[1]


def _sum_of_later(values: Floats, axis: int) -> Floats:
    """The sum of all that follow each value along an axis. It is exact however much smaller those are."""
    values = np.moveaxis(values, axis, 0)
    sums = np.zeros_like(values)
    sums[:-1] = np.cumsum(values[:0:-1], axis=0)[::-1]
    return np.moveaxis(sums, 0, axis)


def _spread(weights: Floats, place: Indices, places: int) -> Floats:
    """From weights by (node, ...) in one of so many places, to a last axis of the nodes of all places."""
    spread = np.zeros((place.size, places, len(weights)))
    spread[np.arange(place.size), place.ravel()] = weights.reshape(len(weights), -1).T
    return spread.reshape(*place.shape, -1)


def nodes_for(longest: float, order: int) -> int:
    """The nodes for steps of up to so many years, to match the accuracy of `order` nodes on a month."""
    return order + (1 if longest < 0.1 else 2 if longest < 0.3 else 4)
