"""Running a kernel of derivatives over a book, on all processors."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ....specs.arrays import Flags, Floats, Indices
from ....specs.model.evaluation import Policies
from ...adjoint.results import Gradient
from ...common.problem import Queries
from ...common.tolerances import TOLERANCE
from ..kernels import KernelCall, in_threads
from ..llvm.builder import WIDTH
from ..runner import forward_inputs
from .source import BY_CELLS, BY_LANES, BY_NUMBERS, COEFFICIENTS, PROBE, TAPE, WEIGHTS, GradientSource
from .tape import MOST_IN_A_FRAME, TAPE_BYTES

_TASK = 8192  # lanes. Each task has sums of its own, added in order, so that no result depends on the threads


@dataclass
class _Outcome:
    """The derivatives of some lanes' total, with the fields by lane, and what became of each lane."""

    gradient: Gradient
    done: Flags
    tied: Flags
    unsure: Flags


class GradientRunner:
    """Differentiates the total of one query for each policy, with `payments` as the coefficients.

    A kernel that goes backward needs `limits`: each policy's horizon, and whether its term is "life".
    """

    def __init__(
        self,
        source: GradientSource,
        policies: Policies,
        queries: Queries,
        payments: Floats,
        limits: tuple[Floats, Flags] | None = None,
    ) -> None:
        self.source, self.size = source, policies.size
        arrays = {**policies.fields, **forward_inputs(queries), COEFFICIENTS: payments}
        if limits is not None:
            arrays |= {"<horizon>": limits[0], "<endless>": limits[1]}
        self._call, self._of_thread = (
            KernelCall(source.kernel, TOLERANCE, queries.rows, arrays),
            threading.local(),
        )

    def run(self, weights: Floats, in_order: Callable[[slice], Indices]) -> tuple[Gradient, Flags, Flags]:
        """Return the gradient of the policies that are done, their flags, and flags for those on a tie.

        A policy is not done if the kernel cannot vouch for it, or if it may stand on a threshold that
        matters. `in_order` sorts some lanes so that like ones share a batch.
        """
        length = _TASK * (8 if self.source.kernel.integrates else 1)
        length = int(np.clip(self.size // 8, 32 * WIDTH, length))
        tasks = [slice(*ends) for ends in pairwise([*range(0, self.size, length), self.size])]
        fields = {name: np.zeros(self.size) for name in self.source.fields}
        total, (done, tied) = Gradient(), np.zeros((2, self.size), dtype=bool)

        def work(task: slice) -> Gradient:
            lanes = task.start + in_order(task)
            outcome = self._probed(lanes, weights[lanes])
            done[lanes], tied[lanes] = outcome.done, outcome.unsure
            for name, derivatives in outcome.gradient.fields.items():
                fields[name][lanes] = derivatives
            return Gradient(outcome.gradient.numbers, outcome.gradient.cells)

        for gradient in in_threads(work, tasks):
            total += gradient
        return Gradient(total.numbers, total.cells, fields), done, tied

    def _probed(self, lanes: Indices, weights: Floats) -> _Outcome:
        """Differentiate some lanes, and run those that stand on a tie again to see which inputs move it."""
        outcome = self._once(lanes, weights)
        if not outcome.tied.any():
            return replace(outcome, unsure=outcome.tied)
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

    def _once(self, lanes: Indices, weights: Floats, probe: float = 0.0) -> _Outcome:
        source, batches = self.source, -(-len(lanes) // WIDTH)
        by_numbers, by_cells = np.zeros((len(source.numbers) + 1, WIDTH)), np.zeros(len(source.kernel.cells))
        by_lanes = np.empty((batches, 3 + len(source.fields), WIDTH))
        own = {WEIGHTS: np.append(weights, np.zeros(WIDTH)), PROBE: np.array([probe]), TAPE: self._tape()}
        self._call.run(lanes, {**own, BY_NUMBERS: by_numbers, BY_CELLS: by_cells, BY_LANES: by_lanes})
        totals, ties, unsure, *by_fields = by_lanes.swapaxes(0, 1).reshape(-1, batches * WIDTH)[
            :, : len(lanes)
        ]
        gradient = Gradient(fields=dict(zip(source.fields, by_fields, strict=True)))
        for named, derivative in zip(source.numbers, by_numbers.sum(axis=1).tolist(), strict=False):
            gradient.numbers[named.name] = gradient.numbers.get(named.name, 0.0) + derivative
        for table, first in source.tables.items():
            cells = by_cells[first : first + table.values.size].reshape(table.values.shape)
            gradient.cells[table.name] = gradient.cells.get(table.name, 0.0) + cells
        if not all(np.isfinite(each).all() for each in (by_numbers, by_cells[1:], *by_fields)):
            return _Outcome(Gradient(), *np.zeros((3, len(lanes)), dtype=bool))
        return _Outcome(gradient, ~np.isnan(totals), ties != 0, unsure != 0)

    def _tape(self) -> Floats:
        if not hasattr(self._of_thread, "tape"):
            room = np.empty((TAPE_BYTES + MOST_IN_A_FRAME) // 8 + 8)
            self._of_thread.tape = room[-room.ctypes.data % 64 // 8 :]  # whole lines of the cache
        tape: Floats = self._of_thread.tape
        return tape
