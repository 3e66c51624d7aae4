"""The chance of being in each state of a spell, as a function of the time of entry and the stay.

The plane of entry and stay is cut into cells within which the forces are smooth, and the chance is a
polynomial on each. Where the forces read only the stay, one time of entry stands for all.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.model.expression import SAME_DATE
from ..common.quadrature import QuadratureRule, gauss
from .collocation import accumulate, checked_force, collocate, integration, over_step
from .formulas import Breaks, by_stay_alone, is_smooth_in_entry, is_smooth_in_stay
from .grids import PIECE, Polynomials, YearGrid, check_size, lagrange
from .plan import Spell
from .policy_years import PolicyYears, SpellEvaluator


class SurvivalCells:
    """The cells of one year of entry and one year of stay, which repeat in all others.

    `entries` is the grid of times of entry. Within each of its steps, `bounds` has the stays that part the
    cells, by (row, step, bound), for entry at the step's middle. A bound that stands for a time, such as a
    birthday, comes sooner for later entry, and has a `slopes` of -1.
    """

    def __init__(self, spell: Spell, timeline: PolicyYears, division: int) -> None:
        """Each year is cut into at least `division` equal parts."""
        self.spell, self.timeline = spell, timeline
        formulas = [force.rate for force in spell.forces]
        formulas += [force.factor for force in spell.forces if force.keeps_stay]
        breaks = Breaks.of(formulas)
        self.by_stay_alone = all(map(by_stay_alone, formulas))
        self.jumps_in_time = bool(breaks.by_time)
        self.smooth_in_stay = any(map(is_smooth_in_stay, formulas))
        self.smooth_in_entry = self.jumps_in_time or any(map(is_smooth_in_entry, formulas))
        self.endings = {dated: timeline.stay_dates(dated.dates) for dated in spell.endings}
        self._by_stay = breaks.by_stay
        stays = self.stay_breaks() | YearGrid.even(12 if self.by_stay_alone else division)
        self.entries = timeline.time_cuts(breaks.by_entry) | YearGrid.even(
            division if self.smooth_in_entry else 1
        )
        bounds = np.append(stays.starts, np.ones((len(stays.starts), 1)), axis=1)[:, None]
        slopes = np.zeros(bounds.shape[-1])
        if breaks.by_time:
            times = timeline.time_cuts(breaks.by_time)
            self.entries |= times - stays
            middles = self.entries.starts + self.entries.lengths / 2
            moving = (times.starts[:, None] - middles[..., None]) % 1
            shape = np.broadcast_shapes(moving.shape[:2], bounds.shape[:2])
            bounds = np.concatenate(
                [np.broadcast_to(b, (*shape, b.shape[2])) for b in (bounds, moving)], axis=2
            )
            slopes = np.append(slopes, np.full(times.steps, -1.0))
        rows = max(len(bounds), len(self.entries.starts))
        bounds = np.broadcast_to(bounds, (rows, self.entries.steps, bounds.shape[2]))
        order = np.argsort(bounds, axis=2, kind="stable")
        self.bounds, self.slopes = np.take_along_axis(bounds, order, 2), slopes[order]

    def stay_breaks(self, years: range | None = None) -> YearGrid:
        """The grid of stays that is cut where the chances jump or bend, in the given years of stay or all."""
        endings = (grid.starts for grid, _ in self.endings.values())
        return YearGrid.through(self.timeline.stay_cuts(self._by_stay, years).starts, *endings)

    def bounds_at(self, step: Indices, share: Floats) -> Floats:
        """The bounds, by (row, entry, bound), for entries at these shares of these steps."""
        offset = (share - 0.5) * np.take_along_axis(self.entries.lengths, step, 1)
        bounds, slopes = (np.take_along_axis(x, step[..., None], 1) for x in (self.bounds, self.slopes))
        shifted: Floats = bounds + slopes * offset[..., None]
        return shifted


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
        self._bounds, self._cell_count = bounds, bounds.shape[2] - 1
        rows = len(timeline) if self._differs() else len(bounds)
        self._shape = (
            rows,
            steps,
            self._cell_count,
            across,
            len(self._with_start),
            self.entry_years,
            timeline.years,
        )
        check_size(rows, prod(self._shape[1:]) * len(cells.spell.states))
        self._tables = {state: np.zeros(self._shape) for state in cells.spell.states}
        self._last_table: tuple[object, Floats] = None, np.zeros(0)
        piece = max(1, PIECE * self.entry_years // (prod(self._shape) * len(self._along)))
        for first in range(0, self.entry_years, piece):
            self._follow(
                np.broadcast_to(bounds, (rows, *bounds.shape[1:])),
                np.arange(self.entry_years)[first : first + piece],
            )

    def _differs(self) -> bool:
        """Whether the chances are not the same for all the policies."""
        spell = self.cells.spell
        formulas = [force.rate for force in spell.forces] + [f.factor for f in spell.forces if f.keeps_stay]
        formulas += [expr for dated in spell.endings for expr in (dated.move.rate, dated.dates.start)]
        timeline = self.cells.timeline
        return not timeline.agrees_on(formulas) or (
            len(timeline.origins) > 1 and not self.cells.by_stay_alone
        )

    def _follow(self, bounds: Floats, entry_years: Indices) -> None:
        """Solve Kolmogorov's equations on arrays by (node, year of stay, cell, row, entry, year)."""
        cells, rule, timeline = self.cells, self._along, self.cells.timeline
        rows, years = len(bounds), timeline.years - entry_years[0]
        bounds = np.moveaxis(bounds, 2, 0)[..., None]
        lengths = np.diff(bounds, axis=0)
        starts = np.arange(years)[:, None, None, None, None] + bounds[:-1]
        stays = starts + rule.nodes[:, None, None, None, None, None] * lengths
        entered = (timeline.origin[:rows, None] + Polynomials(cells.entries, self._across).phases())[
            ..., None
        ] + entry_years
        points = SpellEvaluator(
            timeline.policies, timeline.rows[:rows, None, None], entered, stays, starts + lengths / 2
        )
        shape = (*stays.shape[:-1], len(entry_years))
        inflow: dict[int, Floats] = {}
        for state in cells.spell.states:
            forces = [force for force in cells.spell.forces if force.source == state]
            leaving = [_hazard(np.asarray(points(force.rate)), lengths) for force in forces]
            hazard = np.broadcast_to(sum(leaving, np.zeros(())), shape)
            known = np.ones((len(rule), 1, 1, 1, 1, 1, 1))
            if state in inflow:
                entering = np.tensordot(integration(rule, forward=True), inflow[state], 1)
                known = np.stack([np.ones(shape), entering], axis=1)
            solved = collocate(rule, hazard, known, forward=True)
            lost = over_step(rule, hazard[:, None] * solved)
            added = over_step(rule, inflow[state]) - lost[1] if state in inflow else None
            at_starts = _chain(1 - lost[0], added, self._staying(state, starts, lengths))
            at_nodes = solved[:, 0] * at_starts + (solved[:, 1] if state in inflow else 0)
            for force, flow in zip(forces, leaving, strict=True):
                if force.keeps_stay and force.target is not None:
                    arriving = flow * at_nodes * points(force.factor)
                    inflow[force.target] = inflow.get(force.target, 0) + arriving
            table = np.concatenate([at_starts[None], at_nodes])
            table = table.reshape(*table.shape[:4], len(self._across), -1, len(entry_years))
            self._tables[state][..., entry_years[0] : entry_years[-1] + 1, :years] = table.transpose(
                3, 5, 2, 4, 0, 6, 1
            )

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
        phases = Polynomials(self.cells.entries, self._across).phases().reshape(-1, across, steps)
        entered = timeline.origin[:rows, None, None] + phases.swapaxes(1, 2)
        return (
            -(later * rule.weights[:, None, None] + within) * lengths,
            timeline.rows[:rows].reshape(-1, *[1] * 6),
            entered[:, :, None, :, None, None, None] + np.arange(self.entry_years)[:, None],
            starts + lengths * rule.nodes[:, None, None] + np.arange(years),
        )

    def _staying(self, state: int, starts: Floats, lengths: Floats) -> Floats | float:
        """The share that no dated move takes out of the state at the start of each cell."""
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

        cells, (rows, steps, count, across, along, _, _) = self.cells, self._shape
        step, share = cells.entries.within(np.zeros((1, 1)) if cells.by_stay_alone else entries)
        bounds = cells.bounds_at(step, share)[:, :, None]
        # Just before a whole number of years is the end of the year before.
        late = (stays < SAME_DATE) & (before_moves and bool(cells.endings))
        stays = np.where(late, 1.0, stays)
        nudged = stays[..., None] + (-SAME_DATE if before_moves else SAME_DATE)
        cell = (nudged >= bounds[..., 1:-1]).sum(axis=3, keepdims=True)
        low, high = (np.take_along_axis(bounds, cell + side, 3)[..., 0] for side in (0, 1))
        weights = lagrange(self._with_start, np.clip((stays - low) / np.maximum(high - low, 1e-300), 0, 1))
        weights = lagrange(self._across, share)[:, None, ..., None] * weights
        first = (
            ((np.arange(rows)[:, None, None] * steps + step[..., None]) * count + cell[..., 0])
            * across
            * along
        )
        weights = np.moveaxis(np.broadcast_to(weights, (across, along, *first.shape)), (0, 1), (3, 4))
        columns = first[..., None] + np.arange(across * along)
        starts = np.arange(first.size + 1) * across * along
        matrix = csr_array((weights.ravel(), columns.ravel(), starts), (first.size, prod(self._shape[:5])))
        return matrix, np.broadcast_to(late, first.shape)

    def table(self, states: tuple[int, ...], years: range) -> Floats:
        """The sum of the states' tables in these years of stay. The last is kept, as it is read in pieces."""
        if self._last_table[0] != (states, years):
            first, *others = (self._tables[state][..., years.start : years.stop] for state in states)
            table = np.ascontiguousarray(sum(others, first)).reshape(prod(self._shape[:5]), -1)
            self._last_table = (states, years), table
        return self._last_table[1]


def _hazard(force: Floats, lengths: Floats) -> Floats:
    """The force times the length of its cell, of which an empty one needs no force."""
    hazard = checked_force(force) * lengths
    return np.where(lengths > 0, hazard, 0) if np.isnan(hazard.max()) else hazard


def nodes_for(longest: float, order: int) -> int:
    """The nodes for steps of up to so many years, to match the accuracy of `order` nodes on a month."""
    return order + (1 if longest < 0.1 else 2 if longest < 0.3 else 4)


def _chain(carried: Floats, added: Floats | None, staying: Floats | float) -> Floats:
    """The chance at the start of each cell, by (year of stay, cell, ...), given what each does to it.

    Without `added`, this is the spell's first state, in which the chance starts at 1.
    """
    shape = carried.shape
    kept = np.broadcast_to(staying, shape).reshape(-1, *shape[2:])
    before = np.roll(carried.reshape(kept.shape), 1, axis=0) * kept
    if added is None:
        before[0] = 1
        return np.cumprod(before, axis=0).reshape(shape)
    entering = np.roll(added.reshape(kept.shape), 1, axis=0) * kept
    entering[0] = 0
    return accumulate(before, entering).reshape(shape)
