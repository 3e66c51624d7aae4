"""A term's chance times its shape, tabulated on the cells of a spell whose chances depend on age or time.

Such a term has a kernel of its own for each year of entry, and reading it at every time of entry and stay in
every pair of years would be slow. But those points lie alike in all pairs of years. So one year's points are
reduced to weights on the nodes of the cells, and the years then take only a few products of matrices.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Flags, Floats
from ...specs.model.expression import SAME_DATE
from .grids import check_size
from .policy_years import SpellEvaluator
from .spell_grids import OutgoGrids
from .survival import Survival


class Points(NamedTuple):
    """Some of the times of entry for which a kernel is made, each with the stays that it sums over."""

    chosen: slice
    entries: Floats  # phases by (row, entry)
    stays: Floats  # phases by (row, entry, stay)
    lengths: Floats  # the weights of the stays, which broadcast to (row, entry, stay, 1, year of stay)
    basis: Floats  # by (row, entry, stay, value), from what is due in the year of stay and the next


class _IntegrandPart(NamedTuple):
    """The integrand for some of a term's stays, by (row, node of entry, node of stay, year of entry, year).

    `counted` flags those stays by (row, 1, stay), unless they are all. With `own_nodes`, the nodes of stay
    are the flagged stays themselves. Otherwise they are those of the cells.
    """

    table: Floats
    counted: Flags | None = None
    own_nodes: bool = False


class TabulatedIntegrand:
    """One term's integrand, and the products of its kernel.

    `points` yields the points at which it is read, given the number of nodes of stay and of further numbers
    that will be made for each entry. Policies that lack a value that they need are flagged in `missing`.
    """

    def __init__(
        self,
        survival: Survival,
        grids: OutgoGrids,
        points: Callable[[int, int], Iterator[Points]],
        missing: Flags,
    ) -> None:
        self._points = points
        self._survival, self._grids, self._timeline = survival, grids, survival.cells.timeline
        self._before_moves = grids.outgo.before_moves
        self._missing = missing

    def kernels(self) -> tuple[Callable[[int], Floats], Floats]:
        """The function from a year of entry to its kernel, and the integrand for the first time of entry.

        A kernel is by (row, entry, year of stay, value), with the values of a `Points.basis`. It stops at the
        last year. The integrand is by (row, year of entry, stay). No date may be on the stay's clock.
        """
        table, pieces = self._on_cells(None), []
        rows, across, along, entry_years, _ = table.shape
        for _, *weights in self._weights(_IntegrandPart(table), 1):
            pieces.append(weights)
            check_size(len(weights[1]), len(pieces) * weights[1][0].size)
        by_entry, by_stay = (np.concatenate(each, axis=1) for each in zip(*pieces, strict=True))
        table, years = (
            np.ascontiguousarray(np.moveaxis(table, 3, 0)),
            self._timeline.years - self._grids.years.start,
        )

        def in_year(year: int) -> Floats:
            at_entries = by_entry @ table[year, ..., : max(years - year, 1)].reshape(rows, across, -1)
            kernel: Floats = at_entries.reshape(*at_entries.shape[:2], along, -1).swapaxes(2, 3) @ by_stay
            return kernel

        return in_year, table[:, :, 0].transpose(1, 0, 3, 2).reshape(rows, entry_years, -1)

    def summed(self, due: Floats, entries: int) -> Floats:
        """The kernel times what is `due` by (row, year of entry, year of stay, value).

        The result is by (row, entry, year of entry), for so many `entries`.
        """
        (rows, entry_years, _, size), values = due.shape, np.zeros((len(due), entries, due.shape[1]))
        for part in self._parts():
            across, along = part.table.shape[1:3]
            check_size(rows, across * along * entry_years * size)
            by_node = (_by_year(part.table) @ due).reshape(rows, entry_years * across, -1).swapaxes(1, 2)
            for chosen, by_entry, by_stay in self._weights(part, entry_years * across):
                on_nodes = by_stay.reshape(*by_stay.shape[:2], -1) @ by_node
                on_nodes = on_nodes.reshape(rows, -1, entry_years, across)
                values[:, chosen] += (on_nodes @ by_entry[..., None])[..., 0]
        return values

    def reached(self, entering: Floats, size: int) -> Floats:
        """The transpose of `summed`, for so many values, from weights by (row, entry, year of entry)."""
        rows, _, entry_years = entering.shape
        reached = np.zeros((rows, entry_years, len(self._grids.years), size))
        for part in self._parts():
            across, along = part.table.shape[1:3]
            check_size(rows, across * along * entry_years * size)
            by_node = np.zeros((rows, entry_years * across, along * size))
            for chosen, by_entry, by_stay in self._weights(part, entry_years * across):
                on_nodes = entering[:, chosen, :, None] * by_entry[:, :, None]
                on_nodes = on_nodes.reshape(rows, -1, entry_years * across).swapaxes(1, 2)
                by_node += on_nodes @ by_stay.reshape(*by_stay.shape[:2], -1)
            reached += _by_year(part.table).swapaxes(2, 3) @ by_node.reshape(rows, entry_years, -1, size)
        return reached

    def transposed(self, entering: Floats, due: Floats) -> tuple[Floats, Floats, Floats]:
        """The derivatives of the sum of `entering` times `summed(due)`, by each of them and by the integrand.

        The last is by row, and then as `shape_at_nodes` is. No date may be on the stay's clock.
        """
        part, (rows, entry_years, _, size) = _IntegrandPart(self._on_cells(None)), due.shape
        across, along = part.table.shape[1:3]
        table, of_entering = _by_year(part.table), np.zeros(entering.shape)
        by_node = (table @ due).reshape(rows, entry_years * across, -1).swapaxes(1, 2)
        of_nodes = np.zeros((rows, entry_years * across, along * size))
        for chosen, by_entry, by_stay in self._weights(part, entry_years * across):
            by_stay = by_stay.reshape(*by_stay.shape[:2], -1)
            on_nodes = (by_stay @ by_node).reshape(rows, -1, entry_years, across)
            of_entering[:, chosen] = (on_nodes @ by_entry[..., None])[..., 0]
            masses = entering[:, chosen, :, None] * by_entry[:, :, None]
            of_nodes += masses.reshape(rows, -1, entry_years * across).swapaxes(1, 2) @ by_stay
        of_nodes = of_nodes.reshape(rows, entry_years, -1, size)
        of_table = (of_nodes @ due.swapaxes(2, 3)).swapaxes(1, 2)
        layout = self._survival.at_nodes(self._grids.outgo.states, self._grids.years).shape[1:]
        return of_entering, table.swapaxes(2, 3) @ of_nodes, of_table.reshape(rows, *layout)

    def shape_at_nodes(self) -> Floats:
        """The term's shape, which broadcasts with the chances at the nodes of the cells."""
        return self._shape(*self._survival.nodes())

    def _parts(self) -> Iterator[_IntegrandPart]:
        """Yield parts whose stays are together those of the term."""
        grids, cells = self._grids, self._survival.cells
        if grids.dates is not None or grids.due is None:
            yield _IntegrandPart(self._on_cells(None))
            return
        # A date on the stay's clock may fall where the integrand jumps, and be unlike either side.
        stays = grids.stays.starts % 1
        fixed = np.where(cells.slopes[:, 0] == 0, cells.bounds[:, 0], np.nan)
        on_bound = np.asarray((np.abs(stays[..., None] - fixed[:, None]) <= 2 * SAME_DATE).any(axis=2))
        falling = np.asarray(grids.due.any(axis=2))
        if (chosen := on_bound & falling).any():
            yield _IntegrandPart(self._at_stays(stays, chosen, grids.due), chosen[:, None], own_nodes=True)
        waiting = ~on_bound & falling
        while waiting.any():  # each turn takes the stays that fall in the same years
            due = np.broadcast_to(grids.due, (*waiting.shape, len(grids.years)))
            in_years = due[np.arange(len(due)), waiting.argmax(axis=1)]
            chosen = waiting & (due == in_years[:, None]).all(axis=2)
            waiting = waiting & ~chosen
            yield _IntegrandPart(self._on_cells(in_years), chosen[:, None])

    def _weights(self, part: _IntegrandPart, width: int) -> Iterator[tuple[slice, Floats, Floats]]:
        """For some entries at a time: which they are, and the two factors of their weights on a part's nodes.

        These are by (row, entry, node of entry) and by (row, entry, node of stay, value).
        """
        for chosen, entries, stays, lengths, basis in self._points(part.table.shape[2], width):
            by_entry, by_stay = self._survival.weights(entries, stays, self._before_moves)
            if part.own_nodes and part.counted is not None:
                by_stay = np.eye(stays.shape[2])[:, part.counted.any(axis=(0, 1))]
            by_stay = by_stay * (lengths[..., 0] if part.counted is None else part.counted[..., None])
            yield chosen, by_entry, by_stay.swapaxes(2, 3) @ basis

    def _on_cells(self, in_years: Floats | None) -> Floats:
        """The table at the nodes of the cells, times any factor `in_years` by (row, year of stay)."""
        grids, survival = self._grids, self._survival
        factor = self.shape_at_nodes()
        if in_years is not None and not in_years.all():
            factor = np.where(in_years.reshape(len(in_years), *[1] * 5, -1) == 0, 0, factor)
        table = np.multiply(survival.at_nodes(grids.outgo.states, grids.years), factor, order="C")
        if not np.isfinite(table.sum()):
            wrong, cells = ~np.isfinite(table), survival.cells
            # The earliest time in a cell is at its start, for the earliest entry in its step.
            steps = np.arange(cells.entries.steps)[None]
            earliest = cells.entries.starts[..., None] + cells.bounds_at(steps, np.zeros((1, 1)))[..., :-1]
            self._note_missing(np.asarray(wrong.any(axis=(2, 4))), earliest + 2 * SAME_DATE)
            if grids.dates is not None:  # a date on the horizon reads the start of the next cell
                self._note_missing(np.asarray(wrong[:, :, :, :, 0].any(axis=2)), earliest)
            table[wrong] = 0
        rows, steps, across, cell_count, along, *years = table.shape
        return table.reshape(rows, steps * across, cell_count * along, *years)

    def _at_stays(self, stays: Floats, chosen: Flags, due: Floats) -> Floats:
        """The table at the `chosen` stays, which like `stays` are by (row, stay)."""
        grids, nodes, some = self._grids, self._survival.nodes()[0], chosen.any(axis=0)
        entries, stays = nodes.reshape(len(nodes), -1), stays[:, None, some]
        chances = self._survival.at(grids.outgo.states, entries, stays, grids.years, self._before_moves)
        table = chances * self._shape(entries[..., None], stays, None)
        table = np.where(((due != 0) & chosen[..., None])[:, None, some, None], table, 0)
        wrong = ~np.isfinite(table)
        starts = np.repeat(self._survival.cells.entries.starts, nodes.shape[2], axis=1)
        self._note_missing(wrong, starts[..., None] + stays + 2 * SAME_DATE)
        return np.where(wrong, 0, table)

    def _shape(self, entries: Floats, stays: Floats, middles: Floats | None) -> Floats:
        """The term's shape at these phases, with two more axes for the years of entry and of stay."""
        timeline, years = self._timeline, np.array(self._grids.years)
        by_row = (-1, *[1] * (stays.ndim + 1))
        entered = timeline.origins.reshape(by_row) + entries[..., None, None]
        read = SpellEvaluator(
            timeline.policies,
            timeline.rows.reshape(by_row),
            entered + np.arange(self._survival.entry_years)[:, None],
            stays[..., None, None] + years,
            None if middles is None else middles[..., None, None] + years,
        )
        return np.asarray(read(self._grids.outgo.term.shape))

    def _note_missing(self, wrong: Flags, phases: Floats) -> None:
        """Flag the policies that need a `wrong` value. It is by (row, entry, stay, year, year)."""
        timeline = self._timeline
        years = np.arange(self._survival.entry_years)[:, None] + np.array(self._grids.years)
        left = (timeline.horizon - timeline.origin + SAME_DATE)[:, None, None] - phases
        self._missing |= (wrong & (years < left[..., None, None])).any(axis=(1, 2, 3, 4))


def _by_year(table: Floats) -> Floats:
    """A part's table by (row, year of entry, node, year of stay)."""
    return table.reshape(len(table), -1, *table.shape[3:]).swapaxes(1, 2)
