"""The chance of being in each state of a spell, as a function of the time of entry and the stay.

The plane of entry and stay is cut into cells within which the forces are smooth, and the chance is a
polynomial on each. Where the forces read only the stay, one time of entry stands for all.
"""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...specs.arrays import Flags, Floats, Indices
from ...specs.model.expression import SAME_DATE
from ..common.quadrature import QuadratureRule, gauss
from .cells import SurvivalCells
from .collocation import accumulate, checked_force, collocate, integration, over_step, remaining
from .grids import PIECE, Polynomials, check_size, lagrange
from .policy_years import SpellEvaluator
from .spell_plan import DatedShare

# With more nodes than this, an exponential is much quicker than collocation. But only collocation is exact
# where the hazard soars at a cell's end, as it does under q = 1.
_FEW_NODES, _STEADY_HAZARD = 4, 0.05


class _Chances(NamedTuple):
    """A state's chances in some years of entry and of stay."""

    table: Floats  # by (row, step of entry, cell, node of entry, node of stay, year of entry, year of stay)
    closing: Floats  # at the end of those years of stay, by (row, step, node of entry, year of entry)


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
        self._bounds, self.entries = bounds, Polynomials(cells.entries, self._across)
        rows = len(timeline) if self._differs() else len(bounds)
        self._shape = (rows, steps, bounds.shape[2] - 1, across, size + 1, self.entry_years, timeline.years)
        check_size(rows, prod(self._shape[1:]) * len(cells.spell.states))
        self._tables = {state: np.zeros(self._shape) for state in cells.spell.states}
        self._last_table: tuple[object, Floats] = None, np.zeros(0)
        self._fill_tables()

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

    def _fill_tables(self) -> None:
        cells, early = self.cells, self.cells.early_years()
        years, (rows, steps, _, across, *_) = cells.timeline.years, self._shape
        closing = {state: np.zeros((rows, steps, across, self.entry_years)) for state in self._tables}
        first = 0
        while first < self.entry_years:
            stays = range(min(early, years - first))
            last = first + max(1, PIECE // (prod(self._shape[:5]) * len(stays)))
            entry_years = np.arange(self.entry_years)[first:last]
            for state, chances in self._follow(cells.spell.states[0], entry_years, stays).items():
                self._tables[state][..., first:last, : len(stays)] = chances.table
                closing[state][..., first:last] = chances.closing
            first = last
        if early < years:
            self._fill_later_years(early, closing)

    def _fill_later_years(self, early: int, opening: dict[int, Floats]) -> None:
        """Carry on from the chances after the `early` years of stay, by (row, step, entry, year of entry).

        From then on all years of entry meet the same forces at the same time, so each year is solved once.
        """
        count, later = self.entry_years, self._shape[-1] - early
        years = np.arange(count + later - 1)
        moves = {state: self._follow(state, years, range(early, early + 1)) for state in opening}
        at_starts = {state: np.zeros((later, *opening[state].shape)) for state in opening}
        for state in opening:
            at_starts[state][0] = opening[state]
        for year in range(later - 1):
            for source, reached in moves.items():
                for state, chances in reached.items():
                    at_starts[state][year + 1] += (
                        at_starts[source][year] * chances.closing[..., year:][..., :count]
                    )
        for source in (state for state in moves if at_starts[state].any()):
            starting = np.ascontiguousarray(np.moveaxis(at_starts[source], 0, -1))[:, :, None, :, None]
            for state, chances in moves[source].items():
                by_entry = sliding_window_view(np.ascontiguousarray(chances.table[..., 0]), later, axis=-1)
                for step in range(self._shape[1]):
                    self._tables[state][:, step, ..., early:] += by_entry[:, step] * starting[:, step]

    def _follow(self, first_state: int, entry_years: Indices, stay_years: range) -> dict[int, _Chances]:
        """Solve Kolmogorov's equations for a life that is in `first_state` as these years of stay begin.

        The work is on arrays by (node, year of stay, cell, row, entry, year of entry).
        """
        cells, rule, timeline, rows = self.cells, self._along, self.cells.timeline, self._shape[0]
        bounds = np.moveaxis(np.broadcast_to(self._bounds, (rows, *self._bounds.shape[1:])), 2, 0)[..., None]
        lengths = np.diff(bounds, axis=0)
        starts = np.array(stay_years)[:, None, None, None, None] + bounds[:-1]
        stays = starts + rule.nodes[:, None, None, None, None, None] * lengths
        entered = (timeline.origin[:rows, None] + self.entries.phases())[..., None] + entry_years
        points = SpellEvaluator(
            timeline.policies, timeline.rows[:rows, None, None], entered, stays, starts + lengths / 2
        )
        shape = (*stays.shape[:-1], len(entry_years))
        inflow: dict[int, Floats] = {}
        arriving: dict[int, Floats] = {first_state: np.zeros(shape[1:])}  # at the start of each cell
        arriving[first_state][0, 0] = 1
        solved: dict[int, _Chances] = {}
        for state in (state for state in cells.spell.states if state in arriving or state in inflow):
            forces = [force for force in cells.spell.forces if force.source == state]
            leaving = [_hazard(np.asarray(points(force.rate)), lengths) for force in forces]
            hazard = np.broadcast_to(sum(leaving, np.zeros(())), shape)
            within, across = _through_cells(rule, hazard, inflow.get(state))
            taken = self._taken(state, points, starts, lengths)
            staying = self._staying(state, starts, lengths) * remaining(taken.values())
            at_starts, at_ends = _chain(across, staying, arriving.get(state, 0.0))
            at_nodes = within[:, 0] * at_starts + (within[:, 1] if state in inflow else 0)
            for force, flow in zip(forces, leaving, strict=True):
                if force.keeps_stay and force.target is not None:
                    moving = np.where(flow == 0, 0, flow * points(force.factor))
                    inflow[force.target] = inflow.get(force.target, 0) + moving * at_nodes
            for (dated, _, factor), share in taken.items():
                if dated.keeps_stay and dated.target is not None:
                    moving = np.where(share == 0, 0, share * points(factor) * _from_cell_before(at_ends))
                    arriving[dated.target] = arriving.get(dated.target, 0) + moving
            closing = at_ends[-1, -1]
            table = np.concatenate([at_starts[None], at_nodes])
            table = table.reshape(*table.shape[:4], len(self._across), -1, len(entry_years))
            solved[state] = _Chances(
                table.transpose(3, 5, 2, 4, 0, 6, 1), closing.reshape(table.shape[3:]).swapaxes(1, 2)
            )
        return solved

    def of_forces(self, of_table: Floats, state: int) -> tuple[Floats, Indices, Floats, Floats]:
        """Turn derivatives by the whole `table` of a spell's only state into derivatives by its force.

        They come with the policy, the time of entry and the stay at which that is read. All four broadcast.
        """
        rule, timeline, (rows, steps, _, across, _, _, years) = self._along, self.cells.timeline, self._shape
        # All is by (row, step, cell, entry within the step, node, year of entry, year of stay).
        of_logs = of_table.reshape(self._shape) * np.nan_to_num(self._tables[state])
        in_cell = of_logs.sum(axis=4, keepdims=True)
        in_year = in_cell.sum(axis=2, keepdims=True)
        later = np.cumsum(in_cell[:, :, ::-1], axis=2)[:, :, ::-1] - in_cell
        later += np.cumsum(in_year[..., ::-1], axis=6)[..., ::-1] - in_year
        within = np.einsum("mn,...mey->...ney", integration(rule, forward=True), of_logs[:, :, :, :, 1:])
        bounds = self._bounds.reshape(len(self._bounds), across, steps, -1).transpose(0, 2, 3, 1)
        starts, lengths = (
            each[..., None, None, None] for each in (bounds[:, :, :-1], np.diff(bounds, axis=2))
        )
        phases = self.entries.phases().reshape(-1, across, steps)
        entered = timeline.origin[:rows, None, None] + phases.swapaxes(1, 2)
        return (
            -(later * rule.weights[:, None, None] + within) * lengths,
            timeline.rows[:rows].reshape(-1, *[1] * 6),
            entered[:, :, None, :, None, None, None] + np.arange(self.entry_years)[:, None],
            starts + lengths * rule.nodes[:, None, None] + np.arange(years),
        )

    def _taken(
        self, state: int, points: SpellEvaluator, starts: Floats, lengths: Floats
    ) -> dict[DatedShare, Floats]:
        """The share that each single move on the policy's dates takes out of the state as each cell
        starts.
        """
        taken = {}
        for share in (share for share in self.cells.spell.single_moves if share.dated.source == state):
            stay = points(share.dated.dates.start) - points.entered
            falls = (np.abs(starts - stay) <= SAME_DATE) & (starts + lengths > stay + SAME_DATE)
            taken[share] = np.where(falls, points(share.taken), 0)
        return taken

    def _staying(self, state: int, starts: Floats, lengths: Floats) -> Floats | float:
        """The share that no ending takes out of the state at the start of each cell."""
        timeline = self.cells.timeline
        for dated in self.cells.spell.endings:
            if dated.source == state:
                rows = timeline.rows[: starts.shape[2], None, None]
                points = SpellEvaluator(timeline.policies, rows, np.zeros(()), starts)
                stay, share = points(dated.dates.start), points(dated.move.rate)
                falls = (
                    (np.abs(starts - stay) <= SAME_DATE)
                    & (starts + lengths > stay + SAME_DATE)
                    & (stay > SAME_DATE)
                )
                return np.where(falls, np.where((share >= 0) & (share <= 1), 1 - share, np.nan), 1.0)
        return 1.0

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
        """Each entry's step and each stay's cell, each followed by the weights of its nodes on a
        first axis.
        """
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
        """The phases of entry and of stay at which the chances are held, and the middle of each node's cell.

        They broadcast to (row, step of entry, node in it, cell, node in it). A cell's first node is its
        start.
        """
        _, steps, _, across, *_ = self._shape
        phases = self.entries.phases().reshape(-1, across, steps).swapaxes(1, 2)
        bounds = self._bounds.reshape(len(self._bounds), across, steps, -1, 1).swapaxes(1, 2)
        starts, lengths = bounds[:, :, :, :-1], np.diff(bounds, axis=3)
        return phases[..., None, None], starts + lengths * self._with_start.nodes, starts + lengths / 2

    def at_nodes(self, states: Sequence[int], years: range) -> Floats:
        """The chance of being in any of the states, by the axes of `nodes`, year of entry and year
        of stay.
        """
        first, *others = (self._tables[state][..., years.start : years.stop] for state in states)
        return sum(others, first).swapaxes(2, 3)

    def table(self, states: tuple[int, ...], years: range) -> Floats:
        """The sum of the states' tables in these years of stay. The last is kept, as it is read in pieces."""
        if self._last_table[0] != (states, years):
            first, *others = (self._tables[state][..., years.start : years.stop] for state in states)
            table = np.ascontiguousarray(sum(others, first)).reshape(prod(self._shape[:5]), -1)
            self._last_table = (states, years), table
        return self._last_table[1]


def _spread(weights: Floats, place: Indices, places: int) -> Floats:
    """From weights by (node, ...) in one of so many places, to a last axis of the nodes of all places."""
    spread = np.zeros((place.size, places, len(weights)))
    spread[np.arange(place.size), place.ravel()] = weights.reshape(len(weights), -1).T
    return spread.reshape(*place.shape, -1)


def _through_cells(rule: QuadratureRule, hazard: Floats, inflow: Floats | None) -> tuple[Floats, Floats]:
    """The masses at the nodes, by (node, column, ...), and at the ends of the cells, by (column, ...).

    The first column is for a mass of 1 at each cell's start. The second, if any, is for the `inflow`.
    """
    known: Floats = np.ones((len(rule), *[1] * hazard.ndim))
    if inflow is not None:
        entering = np.tensordot(integration(rule, forward=True), inflow, 1)
        known = np.stack([np.ones(hazard.shape), entering], axis=1)
    elif len(rule) > _FEW_NODES and np.nanmax(hazard[-1] - hazard[-2], initial=0) < _STEADY_HAZARD:
        integrals = np.tensordot(np.vstack([integration(rule, forward=True), rule.weights]), hazard, 1)
        chances = np.exp(-integrals)[:, None]
        return chances[:-1], chances[-1]
    within = collocate(rule, hazard, known, forward=True)
    across: Floats = -over_step(rule, hazard[:, None] * within)
    across[0] += 1
    across[1:] += 0 if inflow is None else over_step(rule, inflow)
    return within, across


def _hazard(force: Floats, lengths: Floats) -> Floats:
    """The force times the length of its cell, of which an empty one needs no force."""
    hazard = checked_force(force) * lengths
    return np.where(lengths > 0, hazard, 0) if np.isnan(hazard.max()) else hazard


def nodes_for(longest: float, order: int) -> int:
    """The nodes for steps of up to so many years, to match the accuracy of `order` nodes on a month."""
    return order + (1 if longest < 0.1 else 2 if longest < 0.3 else 4)


def _chain(across: Floats, staying: Floats | float, arriving: Floats | float) -> tuple[Floats, Floats]:
    """The chance at the start of each cell, after its dated moves, and at its end, by (year of stay, cell,
    ...).

    `across` is as `_through_cells` gives it. At each start a share is `staying`, and then more are
    `arriving`.
    """
    shape, flat = across.shape[1:], (-1, *across.shape[3:])
    kept = (_from_cell_before(across[0]) * staying).reshape(flat)
    added = arriving if len(across) == 1 else _from_cell_before(across[1]) * staying + arriving
    added = np.broadcast_to(added, shape).reshape(flat)
    if added[1:].any():
        at_starts: Floats = accumulate(kept, added).reshape(shape)
    else:
        kept[0] = added[0]
        at_starts = np.cumprod(kept, axis=0).reshape(shape)
    return at_starts, at_starts * across[0] + (across[1] if len(across) > 1 else 0)


def _from_cell_before(values: Floats) -> Floats:
    """For each cell, by (year of stay, cell, ...), the value of the one before it; 0 for the first."""
    shifted = np.roll(values.reshape(-1, *values.shape[2:]), 1, axis=0)
    shifted[0] = 0
    return shifted.reshape(values.shape)
