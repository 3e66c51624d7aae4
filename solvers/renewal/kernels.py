"""The kernels of a spell, which turn what is due in later years into a value on entry.

For entry at a phase of year i, a term of the outgo is worth the sum over k of kernel[i, k] times its
function of time in year i + k. The kernel holds the chance of still being in the spell and the term's shape.
If those read only the stay, it is the same for every i, and the sum is a convolution.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import numpy as np

from ...specs.arrays import Flags, Floats
from ...specs.model.expression import SAME_DATE
from ..common.quadrature import gauss
from .formulas import Breaks
from .grids import PIECE, Polynomials, YearGrid, check_size, overlay
from .integrands import Points, TabulatedIntegrand
from .policy_years import SpellEvaluator
from .spell_grids import OutgoGrids, SpellGrids
from .spell_plan import Outgo
from .survival import Survival, nodes_for

_FIRST_QUARTER = YearGrid(np.array([[0, 0.25]]))  # forces tend to change fastest soon after entry


class SpellKernels:
    """Makes kernels, by (row, entry, year of entry, year of stay, date or value of `coarse`).

    The years of stay count from the first of the term's own. The axes of rows and of years of entry have
    length 1 if nothing depends on them. `missing` flags the policies for which a kernel lacked a value that
    was needed. `variation` has, for each term of the value of what follows the spell, how far in all its
    integrand rises and falls with the stay, by row.
    """

    def __init__(self, grids: SpellGrids, fine: Polynomials, survival: Survival | None = None) -> None:
        """`survival` is that of the same spell, timeline and order, if it has been made already."""
        self.grids, self.fine, self._order = grids, fine, len(fine.rule)
        self.coarse = Polynomials(grids.coarse, gauss(self._order + 1 + (self._order > 3)))
        self.missing: Flags = np.zeros(len(grids.timeline), dtype=bool)
        self.variation: dict[OutgoGrids, Floats] = {}
        self.survival = survival or Survival(grids.cells, len(grids.entry_years), self._order)

    def entries(self, grids: OutgoGrids) -> Polynomials:
        """The times of entry for which a term's kernel is made."""
        if grids.entries is None:
            return self.coarse if grids.due is None else self.fine
        # Only where the coarse steps do not cut these must a polynomial be close throughout its step.
        size = nodes_for(grids.entries.lengths.max(), self._order) - (grids.dates is None)
        return Polynomials(grids.entries, gauss(size))

    def entry_years(self, outgo: Outgo) -> int:
        """The length of a kernel's axis of years of entry."""
        return 1 if self.grids.is_convolution(outgo) else len(self.grids.entry_years)

    def by_year(self, grids: OutgoGrids) -> Callable[[int], Floats]:
        """The function from a year of entry to its kernel, by (row, entry, year of stay, date or value).

        The term must have no dates on the stay's clock.
        """
        if table := self.tabulated(grids):
            in_year, densities = table.kernels()
            self._note_variation(grids, densities)
            return lru_cache(1)(lambda year: _in_own_years(in_year(year)))
        years = self.entry_years(grids.outgo) * (len(grids.years) + 1)
        size = self.coarse.size if grids.dates is None else grids.dates.steps
        check_size(len(self.grids.timeline), self.entries(grids).size * years * size)
        kernel = np.concatenate(list(self._pieces(grids)), axis=1)
        return lambda year: kernel[:, :, min(year, kernel.shape[2] - 1)]

    def _pieces(self, grids: OutgoGrids) -> Iterator[Floats]:
        """A term's kernel, for as many of its entries at a time as fit in memory."""
        for _, values, times, basis in self._integrands(grids, self.coarse.size):
            if basis is None:
                yield self._at_entries(values, times, grids.dates is not None)
            else:
                yield _in_own_years(_over_stays(values, basis))

    def summed(self, grids: OutgoGrids, ahead: Floats) -> Floats:
        """A term's kernel times what is due `ahead`, by (row, year of entry, year of stay, date or value).

        The result is by (row, entry, year of entry).
        """
        if table := self.tabulated(grids):
            due = np.concatenate([ahead[:, :, :-1], ahead[:, :, 1:]], axis=3)
            return table.summed(due, self.entries(grids).size)
        return np.concatenate([_summed_by_entry(kernel, ahead) for kernel in self._pieces(grids)], axis=1)

    def reached(self, grids: OutgoGrids, entering: Floats, lasting: Floats) -> tuple[Floats, Floats]:
        """The transpose of a term's kernel, applied to the lives that enter, without making the kernel.

        `entering` is by (row, entry, year of entry). `lasting` is a further factor, by (row, year of entry,
        year of stay). The results are by (row, year, date or value of `coarse`), where the year is that of
        entry plus that of stay, counted from the first of each. The second result falls a year later.
        """
        rows, count = lasting.shape[:2]
        size = self.coarse.size if grids.dates is None else grids.dates.steps
        reached = np.zeros((rows, count + len(grids.years) - 1, 2 * size))
        if table := self.tabulated(grids):
            by_stay = table.reached(entering, 2 * size) * lasting[..., None]
            for year in range(count):
                reached[:, year : year + len(grids.years)] += by_stay[:, year]
            return reached[..., :size], reached[..., size:]
        for chosen, values, times, basis in self._integrands(grids, 1):
            masses = np.zeros((rows, entering[:, chosen].shape[1], values.shape[2], reached.shape[1]))
            for year in range(count):
                weights = entering[:, chosen, year, None, None] * lasting[:, None, None, year]
                if ahead := int(lasting[:, year].any(axis=0).sum()):
                    of_year = values[..., min(year, values.shape[3] - 1), :ahead]
                    masses[..., year : year + ahead] += of_year * weights[..., :ahead]
            later = (times >= 1)[..., None]
            if grids.dates is not None:
                by_year = [(masses * part).sum(axis=1) for part in (~later, later)]
                reached += np.concatenate(by_year, axis=1).swapaxes(1, 2)
                continue
            basis = self.basis(grids, times) if basis is None else basis
            by_point = masses.reshape(rows, -1, masses.shape[3]).swapaxes(1, 2)
            reached += by_point @ basis.reshape(len(basis), -1, 2 * size)
        return reached[..., :size], reached[..., size:]

    def basis(self, grids: OutgoGrids, times: Floats) -> Floats:
        """The matrix, by (row, entry, stay, value), from what is due in two years to these times in them."""
        later = (times >= 1)[..., None]
        if grids.dates is not None:
            within = np.eye(grids.dates.steps)
        else:
            within = self.coarse.interpolation((times - later[..., 0]).reshape(len(times), -1))
            within = within.reshape(len(within), *times.shape[1:], -1)
        return np.concatenate([within * ~later, within * later], axis=3)

    def tabulated(self, grids: OutgoGrids) -> TabulatedIntegrand | None:
        """The term's integrand on the spell's cells; None if it is to be read at each point instead."""
        # A shape that jumps on a date of payment may be unlike either side there.
        if self.grids.cells.by_stay_alone or (grids.dates and Breaks.of([grids.outgo.term.shape]).by_time):
            return None
        return TabulatedIntegrand(self.survival, grids, partial(self._points, grids), self.missing)

    def _points(self, grids: OutgoGrids, nodes: int, width: int) -> Iterator[Points]:
        """Yield a term's points, in pieces that leave room for weights on so many nodes and `width` more."""
        entries = self.entries(grids)
        stays, lengths = self.stays(grids, phases := entries.phases())
        projected = entries.shifted_projection(self.coarse, stays[:, 0]) if grids.entries is None else None
        size = 2 * (self.coarse.size if grids.dates is None else grids.dates.steps)
        each = len(self.grids.timeline) * max(stays.shape[2] * max(nodes, size), nodes * size, width)
        piece = max(1, PIECE // each)
        for chosen in (slice(first, first + piece) for first in range(0, entries.size, piece)):
            at, stay, length = (x if x.shape[1] == 1 else x[:, chosen] for x in (phases, stays, lengths))
            basis = self.basis(grids, at[..., None] + stay) if projected is None else projected[:, chosen]
            yield Points(chosen, at, stay, length, basis)

    def _integrands(
        self, grids: OutgoGrids, width: int
    ) -> Iterator[tuple[slice, Floats, Floats, Floats | None]]:
        """For some entries at a time: which they are, the `_integrand`, its times and its basis.

        The times count from the start of the year of entry. The basis is the matrix to the values of `coarse`
        in that year and the next, or None if the times are to be interpolated. `width` is how many numbers
        the caller will make for each entry and pair of years.
        """
        entries = self.entries(grids)
        phases, basis = entries.phases(), None
        stays, weights = self.stays(grids, phases)
        if grids.entries is None:
            basis = entries.shifted_projection(self.coarse, stays[:, 0])
        years = self.entry_years(grids.outgo) * (len(grids.years) + 1)
        each = max(stays.shape[2], width) * max(years, self.coarse.size)
        first, rows = 0, len(self.grids.timeline)
        while first < entries.size:
            chosen = slice(first, first := first + max(1, PIECE // (rows * each)))
            at = [x if x.shape[1] == 1 else x[:, chosen] for x in (phases, stays, weights)]
            values = self._integrand(grids, *at)
            yield chosen, values, at[0][..., None] + at[1], None if basis is None else basis[:, chosen]
            if width > 1:  # a kernel has one row if the policies share it
                rows = max(len(values), len(self.coarse.grid.starts), len(phases))

    def stays(self, grids: OutgoGrids, entries: Floats) -> tuple[Floats, Floats]:
        """The phases of the stays summed over, by (row, entry, stay), and their weights, also by year."""
        if grids.dates is not None:
            return (grids.dates.starts[:, None] - entries[..., None]) % 1, np.ones((1, 1, 1, 1, 1))
        if grids.due is not None:
            return grids.stays.starts[:, None] % 1, grids.due[:, None, :, None]
        cuts, coarse = grids.stays | _FIRST_QUARTER, self.coarse.grid
        if grids.entries is None:  # a projection bends at each stay that takes one cut onto another
            cuts |= coarse - coarse
            starts, lengths = cuts.starts[:, None], cuts.lengths[:, None]
        else:
            starts, lengths = overlay(cuts, coarse, entries)
        rule = gauss(self._order + (1 if cuts.lengths.max() < 0.1 else 2))
        stays, weights = (
            starts[..., None] + lengths[..., None] * rule.nodes,
            lengths[..., None] * rule.weights,
        )
        return stays.reshape(*starts.shape[:2], -1), weights.reshape(*starts.shape[:2], -1, 1, 1)

    def _at_entries(self, values: Floats, times: Floats, on_dates: bool) -> Floats:
        """The kernel from the integrand, whose `times` count from the start of the year of entry."""
        next_year = times >= 1
        points = np.broadcast_shapes(values.shape[:3], times.shape)
        unshifted = np.broadcast_to(values, points + values.shape[3:])
        values, later = (
            np.zeros((*unshifted.shape[:4], unshifted.shape[4] + 1)),
            np.broadcast_to(next_year, points),
        )
        values[~later, :, :-1], values[later, :, 1:] = unshifted[~later], unshifted[later]
        if on_dates:
            return np.ascontiguousarray(np.moveaxis(values, 2, 4))
        basis = self.coarse.interpolation((times - next_year).reshape(len(times), -1))
        return _over_stays(values, basis.reshape(len(basis), *times.shape[1:], -1))

    def _integrand(self, grids: OutgoGrids, entries: Floats, stays: Floats, weights: Floats) -> Floats:
        """Chance times shape times weight, by (row, entry, stay, year of entry, year of stay)."""
        timeline, outgo = self.grids.timeline, grids.outgo
        chances = self.survival.at(outgo.states, entries, stays, grids.years, outgo.before_moves)
        first_year = (timeline.origins[:, None] + entries)[..., None, None, None]
        entered = first_year + np.arange(self.entry_years(outgo))[:, None]
        whole_stays = stays[..., None, None] + np.array(grids.years)
        rows = timeline.rows[:, None, None, None, None]
        shape = SpellEvaluator(timeline.policies, rows, entered, whole_stays)(outgo.term.shape)
        values: Floats = chances * (shape * weights)
        if outgo.target is not None:
            density = (chances[:, :1] * (shape[:, :1] if np.ndim(shape) == values.ndim else shape))[:, 0]
            self._note_variation(
                grids, np.moveaxis(density, 1, 3).reshape(len(density), density.shape[2], -1)
            )
        if not np.isfinite(values.sum()):
            wrong = ~np.isfinite(values)
            in_term = entered + whole_stays < timeline.horizon[:, None, None, None, None] + SAME_DATE
            self.missing |= (wrong & (weights != 0) & in_term).any(axis=(1, 2, 3, 4))
            values = np.where(wrong, 0, values)
        return values

    def _note_variation(self, grids: OutgoGrids, densities: Floats) -> None:
        """Take in the integrand by (row, year of entry, stay)."""
        variation = np.nansum(np.abs(np.diff(densities)), axis=2).max(axis=1)
        self.variation[grids] = np.maximum(self.variation.get(grids, 0), variation)


def _in_own_years(kernel: Floats) -> Floats:
    """Turn a kernel that has the values of two years side by side into one with a further year of stay."""
    *others, years, size = kernel.shape
    joined = np.zeros((*others, years + 1, size // 2))
    joined[..., :-1, :] = kernel[..., : size // 2]
    joined[..., 1:, :] += kernel[..., size // 2 :]
    return joined


def _summed_by_entry(kernel: Floats, ahead: Floats) -> Floats:
    due = ahead[:, :, : kernel.shape[3]].reshape(*ahead.shape[:2], -1)
    flat = kernel.reshape(*kernel.shape[:3], -1)
    if kernel.shape[2] == 1:
        return flat[:, :, 0] @ due.swapaxes(1, 2)
    return (flat.swapaxes(1, 2) @ due[..., None])[..., 0].swapaxes(1, 2)


def _over_stays(values: Floats, basis: Floats) -> Floats:
    """The sum over stays of the integrand times a basis that is by (row, entry, stay, value)."""
    summed: Floats = values.reshape(*values.shape[:3], -1).swapaxes(2, 3) @ basis
    return summed.reshape(*summed.shape[:2], *values.shape[3:], -1)
