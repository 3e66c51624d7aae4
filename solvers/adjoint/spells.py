"""The adjoint of a spell in the renewal equations, for a spell that has one state.

Each term of its outgo is worth a sum, over times of entry and stays, of the lives that enter, their chance of
staying so long, the term's shape, and what is due at that later time. Each of these has the product of the
others for its weight. The weights of the chances become those of the forces that they come from.
"""

from typing import Any

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.expression import ENTERED, SAME_DATE, Expr, T, substitute
from ...specs.model.resolved import Stage
from ..common.evaluator import MeshEvaluator
from ..renewal.collocation import integration
from ..renewal.formulas import by_stay_alone
from ..renewal.grids import PIECE
from ..renewal.integrands import TabulatedIntegrand
from ..renewal.masses import SpellMasses
from ..renewal.policy_years import SpellEvaluator
from ..renewal.spell_grids import OutgoGrids, SpellGrids
from ..renewal.states import Nodes
from .formulas import Reversal
from .renewal_states import NodeSeeds, TotalValues
from .spell_moves import reverse_periodic_moves, single_move_weights

_AFTER_MOVES, _BEFORE_MOVES = -2, -1  # the places of a step's start, after its nodes


class SpellAdjoint(SpellMasses):
    """The masses that enter a spell and, once they have been marched, the weights of its formulas."""

    def __init__(self, state: int, grids: SpellGrids, nodes: Nodes) -> None:
        super().__init__(state, grids, grids, nodes)
        self._grids, self._survival = grids, self._kernels.survival

    def reverse(self, reversal: Reversal, coefficients: Floats, values: TotalValues) -> NodeSeeds:
        """Take back the weights of what reads the stay or a date, and yield those that lie at the nodes.

        `coefficients` are by column, and `values` has their total in the states that follow the spell.
        """
        nodes, years = self._nodes, self._grids.timeline.years
        self._of_chances = np.zeros(self._survival.table((self.state,), range(years)).shape)
        # The weights of the logarithm of the survival by time, at the nodes and then at each step's start,
        # after its periodic moves and before them.
        self._of_logs = np.zeros((2 + len(nodes.rule), *nodes.shape[1:]))
        for grids in self._grids.outgo:
            column, target = grids.outgo.column, grids.outgo.target
            if target is None:
                yield from self._term(reversal, grids, coefficients[column]) if coefficients[column] else ()
            elif grids.dates is None:
                yield from self._term(reversal, grids, values.on_entry[target])
            else:
                step = nodes.steps.grid.locate(grids.dates.starts + SAME_DATE)
                by_row = values.on_dates[target, grids.outgo.stage].transpose(2, 0, 1)
                yield from self._term(reversal, grids, np.take_along_axis(by_row, step[:, None], 2))
        in_step = self._of_logs.sum(axis=0).reshape(-1, nodes.shape[3])
        later = (np.cumsum(in_step[::-1], axis=0)[::-1] - in_step).reshape(nodes.shape[1:])
        within = np.tensordot(integration(nodes.rule, forward=True).T, self._of_logs[:_AFTER_MOVES], 1)
        of_force = -(np.multiply.outer(nodes.rule.weights, later) + within) * nodes.steps.lengths
        yield from ((force, of_force) for force in self._grids.spell.exits_by_time)
        if moves := self._grids.spell.periodic_moves:
            of_staying = later + self._of_logs[:_BEFORE_MOVES].sum(axis=0)
            reverse_periodic_moves(reversal, moves, nodes.steps, self._staying, of_staying, self._of_logs)
        exits = self._survival.of_exits(self._of_chances, self.state)
        for force in self._grids.spell.forces:
            _at_stays(reversal, force.rate, exits.of_force, exits.rows, exits.entered, exits.stays)
        for share, weights in single_move_weights(reversal, self._grids.spell, exits):
            _at_stays(reversal, share, weights, exits.rows, exits.entered, exits.starts)

    def _term(self, reversal: Reversal, grids: OutgoGrids, worth: Any) -> NodeSeeds:
        """`worth` multiplies the term: it is its column's coefficient, or the value of what follows.

        That is at the nodes or, for a move on dates, by (row, year, date).
        """
        stage = grids.outgo.stage
        nodes, term, entries = self._nodes, grids.outgo.term, self._kernels.entries(grids)
        size, years, _, rows = nodes.shape
        in_years = slice(self._entry_years.start, self._entry_years.stop)
        entering = np.nan_to_num(self._entering * self._by_entry(grids.outgo, nodes))
        to_entries = (
            np.eye(entries.size) if entries is nodes.polynomials else nodes.polynomials.projection(entries)
        )
        masses = _by_row(entering[:, in_years]) @ to_entries
        if grids.dates is not None and grids.due is not None:
            due, step = self._on_dates(grids.dates, np.nan_to_num(grids.due) * worth, nodes, stage)
        else:
            at_nodes = np.nan_to_num(nodes(term.by_time) * self._to_nodes * worth)
            due = _by_row(at_nodes) @ self._to_coarse.swapaxes(1, 2)
        due = np.nan_to_num(due)
        on_entry, of_ahead = self._through_kernel(
            reversal, grids, masses, self._due_after_entry(due, grids.years)
        )
        of_due = self._weights_of_due(of_ahead, grids.years, years)
        of_entering = np.zeros(nodes.shape)
        of_entering[:, in_years] = _by_node(on_entry @ to_entries.swapaxes(-1, -2), size)
        self._of_logs[:_AFTER_MOVES] -= entering * of_entering
        yield substitute(term.by_entry, {ENTERED: T}), self._entering / self._to_nodes * of_entering
        if grids.dates is None or grids.outgo.dates is None:
            of_nodes = _by_node(of_due @ self._to_coarse, size)
            self._of_logs[:_AFTER_MOVES] += of_nodes * at_nodes
            yield term.by_time, of_nodes * self._to_nodes * worth * nodes.steps.counted
            return
        places: Any = slice(None), step, np.arange(rows)[:, None]
        of_logs = self._of_logs[_BEFORE_MOVES if stage <= Stage.PERIODIC_MOVES else _AFTER_MOVES]
        np.add.at(of_logs, places, (of_due * due).swapaxes(0, 1))
        cuts = (timeline := nodes.steps.timeline).dates(grids.outgo.dates)
        year, date, row = timeline.place(grids.dates, cuts)
        weights = self._on_dates(grids.dates, of_due * worth, nodes, stage)[0][row, year, date]
        reversal.back(timeline.on(cuts), [(term.by_time, np.nan_to_num(weights))])

    def _weights_of_due(self, of_ahead: Floats, stays: range, years: int) -> Floats:
        """The transpose of `_due_after_entry`."""
        of_due = np.zeros((len(of_ahead), years, of_ahead.shape[3]))
        for year in range(self._entry_years.start, years):
            if year in self._entry_years:
                part = of_due[:, year + stays.start : year + stays.stop + 1]
                part += of_ahead[:, year - self._entry_years.start, : part.shape[1]]
            of_due[:, year + 1 :] *= np.nan_to_num(self._over_year[year][..., 0])
        return of_due

    def _through_kernel(
        self, reversal: Reversal, grids: OutgoGrids, masses: Floats, ahead: Floats
    ) -> tuple[Floats, Floats]:
        """Give the weights of `masses`, by (row, year of entry, entry), and of `ahead`, and note the rest."""
        kernels, timeline, outgo = self._kernels, self._grids.timeline, grids.outgo
        (rows, _, count), own_years = masses.shape, kernels.entry_years(outgo)
        np.nan_to_num(ahead, copy=False)
        if (grids.dates is not None or grids.due is None) and (integrand := kernels.tabulated(grids)):
            return self._through_cells(reversal, grids, integrand, masses, ahead)
        of_masses, of_ahead, entries = np.zeros(masses.shape), np.zeros(ahead.shape), kernels.entries(grids)
        stays, lengths = kernels.stays(grids, phases := entries.phases())
        projected = entries.shifted_projection(kernels.coarse, stays[:, 0]) if grids.entries is None else None
        piece = max(
            1, 2 * PIECE // (rows * max(stays.shape[2], 2 * ahead.shape[3]) * own_years * len(grids.years))
        )
        for chosen in (slice(first, first + piece) for first in range(0, count, piece)):
            at, stay, length = (x if x.shape[1] == 1 else x[:, chosen] for x in (phases, stays, lengths))
            basis = kernels.basis(grids, at[..., None] + stay) if projected is None else projected[:, chosen]
            matrix, late = self._survival.interpolation(at, stay, outgo.before_moves)
            table = self._survival.table((self.state,), grids.years)
            chances = np.nan_to_num((matrix @ table).reshape(*late.shape, self._survival.entry_years, -1))
            chances[late, :, 1:], chances[late, :, 0] = chances[late, :, :-1], 0
            entered = (timeline.origins[:, None] + at)[..., None, None, None] + np.arange(own_years)[:, None]
            where = (
                timeline.rows[:, None, None, None, None],
                entered,
                stay[..., None, None] + np.array(grids.years),
            )
            shape = _finite(SpellEvaluator(timeline.policies, *where)(outgo.term.shape)) * length
            transposed = _convolution if own_years == 1 else _sum_by_year
            of_masses[..., chosen], of_values = transposed(
                masses[..., chosen], chances * shape, basis, ahead, of_ahead
            )
            of_points = _summed_to(of_values * shape, chances.shape)
            of_points[late, :, :-1], of_points[late, :, -1] = of_points[late, :, 1:], 0
            of_table = matrix.T @ of_points.reshape(matrix.shape[0], -1)
            by_year = self._of_chances.reshape(len(of_table), self._survival.entry_years, -1)
            by_year[..., grids.years.start : grids.years.stop] += of_table.reshape(*by_year.shape[:2], -1)
            if reversal.task.varies(outgo.term.shape):
                _at_stays(reversal, outgo.term.shape, of_values * chances * length, *where)
        return of_masses, of_ahead

    def _through_cells(
        self,
        reversal: Reversal,
        grids: OutgoGrids,
        integrand: TabulatedIntegrand,
        masses: Floats,
        ahead: Floats,
    ) -> tuple[Floats, Floats]:
        """Do as `_through_kernel` does, for a term that is tabulated at the nodes of the spell's cells."""
        of_masses, of_due, of_table = integrand.transposed(masses.swapaxes(1, 2), _by_two_years(ahead))
        chances, years = self._survival.at_nodes((self.state,), grids.years), grids.years
        of_chances = self._of_chances.reshape(*chances.swapaxes(2, 3).shape[:-1], -1).swapaxes(2, 3)
        by_shape = of_table * _finite(integrand.shape_at_nodes())
        of_chances[..., years.start : years.stop] += _summed_to(by_shape, chances.shape)
        if reversal.task.varies(shape := grids.outgo.term.shape):
            timeline, by_row = self._grids.timeline, (-1, *[1] * 6)
            entries, stays, middles = (each[..., None, None] for each in self._survival.nodes())
            entered = timeline.origins.reshape(by_row) + entries + np.arange(chances.shape[5])[:, None]
            where = timeline.rows.reshape(by_row), entered, stays + np.array(years), middles + np.array(years)
            _in_cells(reversal, shape, of_table * np.nan_to_num(chances), *where)
        return of_masses.swapaxes(1, 2), _by_one_year(of_due)


def _convolution(
    masses: Floats, values: Floats, basis: Floats, due: Floats, of_due: Floats
) -> tuple[Floats, Floats]:
    """The weights of the masses, and of an integrand that all years of entry share.

    What is `due` is by (row, year of entry, year of stay, value), and its weights are added to `of_due`.
    """
    rows, entry_years, stay_years, size = due.shape
    kernel, flat = _by_one_year(values[:, :, :, 0].swapaxes(2, 3) @ basis), due.reshape(rows, entry_years, -1)
    kernel = kernel.reshape(*kernel.shape[:2], -1)
    reached = _by_two_years((masses.swapaxes(1, 2) @ flat).reshape(rows, -1, stay_years, size))
    of_due += (masses @ kernel).reshape(due.shape)
    return flat @ kernel.swapaxes(1, 2), (basis @ reached.swapaxes(2, 3))[:, :, :, None]


def _sum_by_year(
    masses: Floats, values: Floats, basis: Floats, due: Floats, of_due: Floats
) -> tuple[Floats, Floats]:
    """As `_convolution`, for an integrand that differs with the year of entry."""
    rows, entry_years, stay_years, size = (both := _by_two_years(due)).shape
    flat, entering = basis.reshape(len(basis), -1, size), masses.swapaxes(1, 2)[:, :, None, :, None]
    at_points = flat @ both.reshape(rows, -1, size).swapaxes(1, 2)
    at_points = at_points.reshape(rows, *basis.shape[1:3], entry_years, stay_years)
    of_both = (entering * values).reshape(rows, flat.shape[1], -1).swapaxes(1, 2) @ flat
    of_due += _by_one_year(of_both.reshape(both.shape))
    return (at_points * values).sum(axis=(2, 4)).swapaxes(1, 2), entering * at_points


def _by_two_years(by_year: Floats) -> Floats:
    """Put beside each year's values, on the last axis, those of the next. The years are on the third."""
    return np.concatenate([by_year[:, :, :-1], by_year[:, :, 1:]], axis=3)


def _by_one_year(both: Floats) -> Floats:
    """The transpose of `_by_two_years`."""
    *leading, years, size = both.shape
    by_year = np.zeros((*leading, years + 1, size // 2))
    by_year[:, :, :-1] = both[..., : size // 2]
    by_year[:, :, 1:] += both[..., size // 2 :]
    return by_year


def _at_stays(
    reversal: Reversal, formula: Expr, weights: Floats, rows: Any, entered: Any, stays: Any
) -> None:
    """Take back the weights of a formula at these policies, times of entry and stays, which broadcast."""
    if by_stay_alone(formula):
        entered = np.zeros(())
        rows = rows if formula.reads & reversal.policies.fields.keys() else np.zeros((), dtype=np.intp)
    shape = np.broadcast_shapes(rows.shape, entered.shape, stays.shape)
    weights = _summed_to(weights, shape)
    rows, entered, stays = (np.broadcast_to(each, shape)[weights != 0] for each in (rows, entered, stays))
    weights = weights[weights != 0]
    for part in _pieces(len(weights)):
        read = MeshEvaluator(reversal.policies, rows[part], entered[part] + stays[part], entered[part])
        reversal.back(read, [(formula, weights[part])])


def _in_cells(
    reversal: Reversal, formula: Expr, weights: Floats, rows: Any, entered: Any, stays: Any, middles: Any
) -> None:
    """As `_at_stays`, where the nodes of a cell lie along axis 4, and what jumps is read at its middle."""
    used = weights.any(axis=4)
    weights, stays = (np.moveaxis(np.broadcast_to(x, weights.shape), 4, 0)[:, used] for x in (weights, stays))
    rows, entered, middles = (
        np.broadcast_to(x[:, :, :, :, 0], used.shape)[used] for x in (rows, entered, middles)
    )
    for part in _pieces(len(rows), len(stays)):
        step = MeshEvaluator(reversal.policies, rows[part], entered[part] + middles[part], entered[part])
        read = MeshEvaluator(
            reversal.policies, rows[part], entered[part] + stays[:, part], entered[part], step
        )
        reversal.back(read, [(formula, weights[:, part])])


def _pieces(points: int, nodes: int = 1) -> list[slice]:
    """Parts of so many points, in each of which all the workings of a formula take little memory."""
    size = PIECE // (2 * nodes)
    return [slice(first, first + size) for first in range(0, points, size)]


def _summed_to(weights: Floats, shape: tuple[int, ...]) -> Floats:
    """The transpose of broadcasting an array of this shape."""
    return np.asarray(weights.sum(axis=tuple(np.flatnonzero(np.array(shape) == 1)), keepdims=True))


def _finite(values: Any) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def _by_row(at_nodes: Floats) -> Floats:
    """From (node, year, step, span) to (span, year, node and step)."""
    return at_nodes.transpose(3, 1, 0, 2).reshape(at_nodes.shape[3], at_nodes.shape[1], -1)


def _by_node(by_row: Floats, nodes: int) -> Floats:
    return by_row.reshape(*by_row.shape[:2], nodes, -1).transpose(2, 1, 3, 0)
