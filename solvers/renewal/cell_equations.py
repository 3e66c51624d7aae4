"""Kolmogorov's equations for the states of a spell, solved along the stay through each of its cells."""

from math import prod
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...specs.arrays import Flags, Floats, Indices
from ...specs.model.expression import SAME_DATE
from ..common.quadrature import QuadratureRule
from .cells import SurvivalCells
from .collocation import accumulate, checked_force, collocate, integration, over_step, remaining
from .grids import PIECE, Polynomials
from .policy_years import SpellEvaluator
from .spell_plan import DatedShare

# With more nodes than this, an exponential is much quicker than collocation. But only collocation is exact
# where the hazard soars at a cell's end, as it does under q = 1.
_FEW_NODES, _STEADY_HAZARD = 4, 0.05


class _Chances(NamedTuple):
    """A state's chances in some years of entry and of stay."""

    table: Floats  # by (row, step of entry, cell, node of entry, node of stay, year of entry, year of stay)
    closing: Floats  # at the end of those years of stay, by (row, step, node of entry, year of entry)


class CellEquations:
    """The equations for lives that begin a spell at the nodes of `entries`, with the nodes `along` each cell.

    `bounds` has the stays that part their cells, by (row, entry, bound). `shape` is that of a state's table:
    (row, step of entry, cell, node of entry, start or node of the cell, year of entry, year of stay).
    """

    def __init__(
        self,
        cells: SurvivalCells,
        bounds: Floats,
        entries: Polynomials,
        along: QuadratureRule,
        shape: tuple[int, ...],
    ) -> None:
        self._cells, self._bounds, self._entries, self._along = cells, bounds, entries, along
        self._shape, self._tables = shape, {state: np.zeros(shape) for state in cells.spell.states}

    def solve(self) -> dict[int, Floats]:
        """The table of each state of the spell."""
        cells, early = self._cells, self._cells.early_years()
        rows, steps, _, across, _, count, years = self._shape
        closing = {state: np.zeros((rows, steps, across, count)) for state in self._tables}
        first = 0
        while first < count:
            stays = range(min(early, years - first))
            last = first + max(1, PIECE // (prod(self._shape[:5]) * len(stays)))
            entry_years = np.arange(count)[first:last]
            for state, chances in self._follow(cells.spell.states[0], entry_years, stays).items():
                self._tables[state][..., first:last, : len(stays)] = chances.table
                closing[state][..., first:last] = chances.closing
            first = last
        if early < years:
            self._fill_later_years(early, closing)
        return self._tables

    def _fill_later_years(self, early: int, opening: dict[int, Floats]) -> None:
        """Carry on from the chances after the `early` years of stay, by (row, step, entry, year of entry).

        From then on all years of entry meet the same forces at the same time, so each year is solved once.
        """
        count, later = self._shape[-2], self._shape[-1] - early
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
        cells, rule, timeline, rows = self._cells, self._along, self._cells.timeline, self._shape[0]
        bounds = np.moveaxis(np.broadcast_to(self._bounds, (rows, *self._bounds.shape[1:])), 2, 0)[..., None]
        lengths = np.diff(bounds, axis=0)
        starts = np.array(stay_years)[:, None, None, None, None] + bounds[:-1]
        stays = starts + rule.nodes[:, None, None, None, None, None] * lengths
        entered = (timeline.origin[:rows, None] + self._entries.phases())[..., None] + entry_years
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
            table = table.reshape(*table.shape[:4], len(self._entries.rule), -1, len(entry_years))
            solved[state] = _Chances(
                table.transpose(3, 5, 2, 4, 0, 6, 1), closing.reshape(table.shape[3:]).swapaxes(1, 2)
            )
        return solved

    def _taken(
        self, state: int, points: SpellEvaluator, starts: Floats, lengths: Floats
    ) -> dict[DatedShare, Floats]:
        """The share that each single move takes out of the state at the start of each cell."""
        taken = {}
        for share in (share for share in self._cells.spell.single_moves if share.dated.source == state):
            stay = points(share.dated.dates.start) - points.entered
            taken[share] = np.where(begins_cell(stay, starts, lengths), points(share.taken), 0)
        return taken

    def _staying(self, state: int, starts: Floats, lengths: Floats) -> Floats | float:
        """The share that no ending takes out of the state at the start of each cell."""
        timeline = self._cells.timeline
        for dated in self._cells.spell.endings:
            if dated.source == state:
                rows = timeline.rows[: starts.shape[2], None, None]
                points = SpellEvaluator(timeline.policies, rows, np.zeros(()), starts)
                stay, share = points(dated.dates.start), points(dated.move.rate)
                falls = begins_cell(stay, starts, lengths) & (stay > SAME_DATE)
                return np.where(falls, np.where((share >= 0) & (share <= 1), 1 - share, np.nan), 1.0)
        return 1.0


def begins_cell(stay: Floats, starts: Floats, lengths: Floats) -> Flags:
    """Whether each cell is the one at whose start a move at this stay is made."""
    return (np.abs(starts - stay) <= SAME_DATE) & (starts + lengths > stay + SAME_DATE)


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


def _chain(across: Floats, staying: Floats | float, arriving: Floats | float) -> tuple[Floats, Floats]:
    """The chance at the start of each cell, after its dated moves, and at its end.

    Both are by (year of stay, cell, ...). `across` is as `_through_cells` gives it. At each start a share is
    `staying`, and then more are `arriving`.
    """
    shape, flat = across.shape[1:], (-1, *across.shape[3:])
    kept = (_from_cell_before(across[0]) * staying).reshape(flat)
    added = arriving if len(across) == 1 else _from_cell_before(across[1]) * staying + arriving
    added = np.broadcast_to(added, shape).reshape(flat)
    if added[1:].any():
        at_starts: Floats = accumulate(kept, added).reshape(shape)
    else:
        kept[0] = added[0]
        at_starts = np.cumprod(kept, axis=0, dtype=np.float64).reshape(shape)
    return at_starts, at_starts * across[0] + (across[1] if len(across) > 1 else 0)


def _from_cell_before(values: Floats) -> Floats:
    """For each cell, by (year of stay, cell, ...), the value of the one before it; 0 for the first."""
    shifted = np.roll(values.reshape(-1, *values.shape[2:]), 1, axis=0)
    shifted[0] = 0
    return shifted.reshape(values.shape)
