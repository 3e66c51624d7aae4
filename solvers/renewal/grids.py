"""Steps that repeat every year, and polynomials on them.

Birthdays, anniversaries and instalments come back each year, so a grid holds only its cuts within one year.
A place within the year, from 0 to 1, is called a phase.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.expression import SAME_DATE
from ..common.mesh import Cuts
from ..common.quadrature import QuadratureRule

_SAME_PHASE = 1e-12  # between policies, which then share a grid
_BATCH_NUMBERS = 3_000_000  # in one array, for several policies
_MOST_NUMBERS = 16_000_000  # in one array, for one policy
_LARGEST_KEPT = 33_000_000  # bytes
PIECE = 250_000  # numbers in an array that is worked on at once, where work can be done in pieces


class TooLarge(Exception):
    """An array would take too much memory. Fewer policies or queries at a time may fit."""


def check_size(rows: int, numbers: float) -> None:
    """Raise `TooLarge` unless an array of so many numbers for each of so many rows is affordable."""
    if rows * numbers > (_BATCH_NUMBERS if rows > 1 else _MOST_NUMBERS):
        raise TooLarge


def keep_freed_memory() -> None:
    """Have the C library reuse the memory of large arrays, which takes a quarter off the time of a solve.

    glibc hands back to the system any block that is larger than the largest that it has yet freed, up to
    32 MB, and each page must then be cleared again. This block is never touched, so it costs nothing.
    """
    np.empty(_LARGEST_KEPT, dtype=np.uint8)


@dataclass(frozen=True)
class YearGrid:
    """`starts` has the phases at which steps begin, by (row, step). The first is always 0.

    A single row serves all policies. A row with fewer steps than others ends in empty steps that start at 1.
    """

    starts: Floats

    @classmethod
    def through(cls, *times: Floats) -> "YearGrid":
        """The grid that is cut at the phases of these times. Each array is by (row, time)."""
        rows = max(map(len, times), default=1)
        every = np.hstack([np.broadcast_to(t, (rows, t.shape[1])) for t in (np.zeros((1, 1)), *times)])
        starts = _distinct(every - np.floor(every), SAME_DATE)
        if rows > 1 and (union := _distinct(starts.reshape(1, -1), _SAME_PHASE)).size <= starts.shape[1]:
            starts = union
        return cls(starts)

    @classmethod
    def at_cuts(cls, rows: int, cuts: Cuts) -> "YearGrid":
        """The grid that is cut at the phases of each row's cuts."""
        order = np.argsort(cuts.span, kind="stable")
        counts = np.bincount(cuts.span, minlength=rows)
        check_size(rows, counts.max())
        times = np.zeros((rows, counts.max()))
        times[np.arange(counts.max()) < counts[:, None]] = cuts.t[order]
        return cls.through(times)

    @classmethod
    def even(cls, steps: int) -> "YearGrid":
        """The grid of so many equal steps a year."""
        return cls(np.arange(steps)[None] / steps)

    def __or__(self, other: "YearGrid") -> "YearGrid":
        return YearGrid.through(self.starts, other.starts)

    def __add__(self, other: "YearGrid") -> "YearGrid":
        return self._shifted(other.starts)

    def __sub__(self, other: "YearGrid") -> "YearGrid":
        return self._shifted(-other.starts)

    def _shifted(self, shifts: Floats) -> "YearGrid":
        """The grid that is cut at each of our cuts plus each of the shifts."""
        check_size(max(len(self.starts), len(shifts)), self.steps * shifts.shape[1])
        moved = self.starts[:, :, None] + shifts[:, None, :]
        return YearGrid.through(moved.reshape(len(moved), -1))

    def select(self, rows: Indices) -> "YearGrid":
        """The grid of these rows."""
        return self if len(self.starts) == 1 else YearGrid(self.starts[rows])

    @property
    def steps(self) -> int:
        """The number of steps in a year, counting empty ones."""
        return int(self.starts.shape[1])

    @cached_property
    def lengths(self) -> Floats:
        """In years, by (row, step)."""
        return np.diff(self.starts, append=1.0)

    def locate(self, phases: Floats, rows: Indices | None = None) -> Indices:
        """The step that holds each phase. Phases are by (row, phase), unless `rows` has the row of each."""
        phases = np.clip(phases, 0, 1 - SAME_DATE / 2)
        if len(self.starts) == 1:
            return np.searchsorted(self.starts[0], phases, side="right") - 1
        every = np.arange(len(self.starts))[:, None]
        rows = every if rows is None else rows
        places = np.searchsorted((self.starts + 2 * every).ravel(), phases + 2 * rows, side="right")
        return places - 1 - rows * self.steps

    def within(self, phases: Floats) -> tuple[Indices, Floats]:
        """The step that holds each of the phases, which are by (row, phase), and the share of it gone by."""
        step = self.locate(phases)
        start, length = (np.take_along_axis(each, step, 1) for each in (self.starts, self.lengths))
        return step, np.clip((phases - start) / length, 0, 1)


class Polynomials(NamedTuple):
    """A polynomial on each step of a grid, as its values at a Gauss rule's nodes, by node and step."""

    grid: YearGrid
    rule: QuadratureRule

    @property
    def size(self) -> int:
        """The number of values in a year."""
        return len(self.rule) * self.grid.steps

    def phases(self) -> Floats:
        """Where the values are, by (row, value)."""
        phases = self.grid.starts[:, None] + self.rule.nodes[:, None] * self.grid.lengths[:, None]
        return phases.reshape(len(phases), -1)

    def interpolation(self, phases: Floats) -> Floats:
        """The matrix from the values to those at these phases, by (row, phase, value)."""
        step, share = self.grid.within(phases)
        check_size(len(step), step.shape[1] * self.size)
        matrix = np.zeros((step.size, len(self.rule), self.grid.steps))
        matrix[np.arange(step.size), :, step.ravel()] = lagrange(self.rule, share.ravel()).T
        return matrix.reshape(*step.shape, -1)

    def projection(self, source: "Polynomials") -> Floats:
        """The matrix, by (row, our value, source's value), to our nearest polynomials in the mean square.

        The integral of a projection times any function that is smooth on our steps is very nearly that of
        the source, however the source jumps within them.
        """
        return np.ascontiguousarray(self.shifted_projection(source, np.zeros((1, 1)), 1)[:, :, 0])

    def shifted_projection(self, source: "Polynomials", shifts: Floats, years: int = 2) -> Floats:
        """As `projection`, but of the source read later by each of the shifts, by (row, shift).

        The result is by (row, our value, shift, source's value). The source's values span so many `years`.
        """
        ours, theirs = self.grid, source.grid
        rows, count = max(len(ours.starts), len(theirs.starts), len(shifts)), shifts.shape[1]
        check_size(rows, count * self.size * years * source.size)
        starts, lengths = overlay(ours, theirs, np.broadcast_to(shifts, (rows, count)))
        row, shift, _ = pieces = np.nonzero(lengths > _SAME_PHASE)
        start, length = starts[pieces], lengths[pieces]
        later = start + np.broadcast_to(shifts, (rows, count))[row, shift]
        year = (later + length / 2 > 1).astype(np.intp)
        rule = max(self.rule, source.rule, key=len)
        our_step, our_length, our_weights = self._on_pieces(row, start, length, rule)
        their_step, _, their_weights = source._on_pieces(row, later - year, length, rule)
        our_weights *= (rule.weights / self.rule.weights[:, None])[..., None] * (length / our_length)
        matrix = np.zeros((rows, len(self.rule), ours.steps, count, years, len(source.rule), theirs.steps))
        moments = np.einsum("anp,bnp->abp", our_weights, their_weights)
        matrix[row, :, our_step, shift, year, :, their_step] = moments.transpose(2, 0, 1)
        return matrix.reshape(rows, self.size, count, -1)

    def _on_pieces(
        self, row: Indices, start: Floats, length: Floats, rule: QuadratureRule
    ) -> tuple[Indices, Floats, Floats]:
        """For pieces of steps: the step, its length, and Lagrange's weights by (our node, node, piece)."""
        step = self.grid.locate(start + length / 2, row)
        place = step + self.grid.steps * row * (len(self.grid.starts) > 1)
        begins, lasts = self.grid.starts.take(place), self.grid.lengths.take(place)
        return step, lasts, lagrange(self.rule, (start - begins + rule.nodes[:, None] * length) / lasts)


def overlay(fixed: YearGrid, moving: YearGrid, shifts: Floats) -> tuple[Floats, Floats]:
    """Starts and lengths, by (row, shift, piece), of a year cut by `fixed` and by `moving` less a shift."""
    moved = moving.starts[:, None] - shifts[..., None]
    moved -= np.floor(moved)
    shape = np.broadcast_shapes(moved.shape[:2], (len(fixed.starts), 1))
    cuts = [np.broadcast_to(each, (*shape, each.shape[2])) for each in (fixed.starts[:, None], moved)]
    starts = np.sort(np.concatenate(cuts, axis=2))
    return starts, np.diff(starts, append=1.0)


def _distinct(phases: Floats, slack: float) -> Floats:
    """Each row in order without repeats, filled up with ones."""
    phases = np.sort(np.where(phases > 1 - SAME_DATE, 0, phases))
    phases[:, 1:][np.diff(phases) <= slack] = 1
    phases.sort()
    return phases[:, : (phases < 1).sum(axis=1).max()]


def lagrange(rule: QuadratureRule, x: Floats) -> Floats:
    """The weight of each node, on a new first axis, in the value at x of the polynomial through them."""
    nodes = rule.nodes
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    weights = np.empty((len(nodes), *x.shape))
    distances = [x - node for node in nodes]
    weights[0], product = 1, np.ones(x.shape)
    for node in range(1, len(nodes)):
        np.multiply(weights[node - 1], distances[node - 1], out=weights[node])
    for node in reversed(range(len(nodes))):
        weights[node] *= product / gaps[node].prod()
        product *= distances[node]
    return weights
