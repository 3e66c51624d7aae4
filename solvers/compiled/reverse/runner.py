"""Running a kernel of derivatives over a book, on all processors."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, pairwise
from typing import Any

import numpy as np

from ....specs.arrays import Flags, Floats, Indices
from ...adjoint.results import Gradient
from ...common.tolerances import TOLERANCE
from ..kernels import KernelCall, in_threads
from ..llvm.builder import WIDTH
from .source import BY_CELLS, BY_LANES, BY_NUMBERS, TAPE, WEIGHTS, GradientSource
from .tape import empty_tape
from .thresholds import PROBE
from .totals import COEFFICIENTS

ADDED_CELLS = "<added cells>"
_TAPE, _LONG_TAPE = 1 << 27, 1 << 30  # bytes that one batch may record: at first, and once that is too few
_TASK = 8192  # lanes. Each task has sums of its own, added in order, so that no result depends on the threads


@dataclass
class LaneGradient:
    """The derivatives of the total of the lanes that are `done`, with the fields by lane.

    `tied` flags the lanes that stand on a threshold, and `unsure` those of which a kernel cannot tell that.
    """

    gradient: Gradient
    done: Flags
    tied: Flags
    unsure: Flags
    ties_read: tuple[
        frozenset[str] | None, ...
    ] = ()  # for the ties that were met, as in `GradientSource.ties`


class GradientRunner:
    """Runs a kernel on lanes whose policies are `rows`, with `payments` as the coefficients of the total.

    `arrays` and `cells` are as for a `KernelCall`. The weights of those cells are given as `ADDED_CELLS`.
    """

    def __init__(
        self,
        source: GradientSource,
        rows: Indices,
        arrays: Mapping[str | int, Any],
        payments: Floats,
        cells: Sequence[Floats] = (),
        tolerance: float = TOLERANCE,
    ) -> None:
        self.source, self.size, self._added = source, len(rows), sum(map(len, cells))
        self._call = KernelCall(source.kernel, tolerance, rows, {**arrays, COEFFICIENTS: payments}, cells)
        self._room = _TAPE
        self._of_thread, self._without = threading.local(), frozenset[str]()

    def run(self, weights: Floats, in_order: Callable[[slice], Indices]) -> LaneGradient:
        """Differentiate all the lanes. `in_order` sorts some so that like ones share a batch."""
        slow = self.source.kernel.integrates or self._added
        length = int(np.clip(self.size // 8, *((32 * WIDTH, 8 * _TASK) if slow else (_TASK // 4, _TASK))))
        tasks = [slice(*ends) for ends in pairwise([*range(0, self.size, length), self.size])]
        fields = {name: np.zeros(self.size) for name in self.source.fields}
        done, tied, unsure = np.zeros((3, self.size), dtype=bool)

        def work(task: slice) -> Gradient:
            lanes = task.start + in_order(task)
            outcome = self._probed(lanes, weights[lanes])
            done[lanes], tied[lanes], unsure[lanes] = outcome.done, outcome.tied, outcome.unsure
            for name, derivatives in outcome.gradient.fields.items():
                fields[name][lanes] = derivatives
            return replace(outcome.gradient, fields={})

        # The first task shows which inputs have no derivative, so that their ties need not be probed again.
        total = work(tasks[0])
        self._without = frozenset(name for name, x in total.numbers.items() if np.isnan(x))
        added = total.cells.pop(ADDED_CELLS, np.zeros(self._added))  # these are many, and are added in place
        for gradient in in_threads(work, tasks[1:]):
            added += gradient.cells.pop(ADDED_CELLS, 0.0)
            total += gradient
        total.cells |= {ADDED_CELLS: added} if self._added else {}
        return LaneGradient(replace(total, fields=fields), done, tied, unsure)

    def _probed(self, lanes: Indices, weights: Floats) -> LaneGradient:
        """Differentiate some lanes, and run those that stand on a tie again to see which inputs move it."""
        outcome = self._once(lanes, weights)
        if all(numbers is not None and numbers <= self._without for numbers in outcome.ties_read):
            return replace(outcome, unsure=np.zeros_like(outcome.tied))
        few = outcome.tied.mean() < 0.5
        places = np.flatnonzero(outcome.tied) if few else np.arange(len(lanes))
        plain = (self._once(lanes[places], weights[places]) if few else outcome).gradient
        checked = plain.unless_changed_in(self._once(lanes[places], weights[places], probe=1.0).gradient)
        if checked.has_as_many_as(plain):
            return replace(outcome, unsure=np.zeros_like(outcome.tied))
        if outcome.unsure.any():
            sure = self._probed(lanes, weights * ~outcome.unsure)
            return replace(sure, done=outcome.done & ~outcome.unsure, unsure=outcome.unsure)
        return replace(outcome, gradient=outcome.gradient + (checked * 0.0).for_owners(places, len(lanes)))

    def _once(self, lanes: Indices, weights: Floats, probe: float = 0.0) -> LaneGradient:
        source, batches, room = self.source, -(-len(lanes) // WIDTH), self._room
        by_numbers = np.zeros((len(source.numbers) + len(source.ties) + 1, WIDTH))
        by_cells = np.zeros(len(source.kernel.cells) + self._added)
        by_lanes = np.empty((batches, 3 + len(source.fields), WIDTH))
        own: dict[str | int, Floats] = {BY_NUMBERS: by_numbers, BY_CELLS: by_cells, BY_LANES: by_lanes}
        own |= {
            WEIGHTS: np.append(weights, np.zeros(WIDTH)),
            PROBE: np.array([probe]),
            TAPE: self._tape(room),
        }
        self._call.run(lanes, own)
        by_rows = by_lanes.swapaxes(0, 1).reshape(-1, batches * WIDTH)
        totals, ties, unsure, *by_fields = by_rows[:, : len(lanes)]
        if room < _LONG_TAPE and np.isinf(totals).any():
            self._room = _LONG_TAPE
            return self._once(lanes, weights, probe)
        gradient = Gradient(fields=dict(zip(source.fields, by_fields, strict=True)))
        for named, derivative in zip(source.numbers, by_numbers.sum(axis=1).tolist(), strict=False):
            gradient.numbers[named.name] = gradient.numbers.get(named.name, 0.0) + derivative
        for table, first in source.tables.items():
            cells = by_cells[first : first + table.values.size].reshape(table.values.shape)
            gradient.cells[table.name] = gradient.cells.get(table.name, 0.0) + cells
        if self._added:
            gradient.cells[ADDED_CELLS] = by_cells[-self._added :]
        if not all(np.isfinite(each).all() for each in (by_numbers, by_cells[1:], *by_fields)):
            return LaneGradient(Gradient(), *np.zeros((3, len(lanes)), dtype=bool))
        met = compress(source.ties, map(np.any, by_numbers[len(source.numbers) :]))
        return LaneGradient(gradient, np.isfinite(totals), ties != 0, unsure != 0, tuple(met))

    def _tape(self, size: int) -> Floats:
        if getattr(self._of_thread, "size", 0) != size:
            self._of_thread.size, self._of_thread.tape = size, empty_tape(size)
        tape: Floats = self._of_thread.tape
        return tape
