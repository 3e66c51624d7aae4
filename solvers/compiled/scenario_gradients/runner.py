"""Running the kernels that differentiate over scenarios on a book, in the tasks of a valuation."""

from math import ceil
from typing import NamedTuple

import numpy as np

from ....specs.arrays import Flags, Floats, Indices
from ...adjoint.formulas import Differentiation
from ...adjoint.results import Gradient
from ...common.scenario_results import ScenarioBook
from ..kernels import in_threads
from ..memory import sparse_zeros
from ..reverse.runner import ADDED_CELLS, GradientRunner
from ..reverse.source import TAPE
from ..reverse.tape import MOST_IN_A_FRAME, empty_tape
from ..reverse.thresholds import PROBE
from ..reverse.totals import COEFFICIENTS
from ..scenarios.records import RECORDS
from ..scenarios.runner import ONE_CALL, ScenarioRun, Tapes, aligned_zeros
from .formulas import InputPaths
from .kernels import ReversedKernels
from .path_kernel import PLAYED, coefficient_field
from .records import TABLE_CELLS, WeightSet
from .reserves import ReversibleReserves

_Arrays = dict[str | int, Floats]


class _WeighedTapes(NamedTuple):
    """Some `tapes`, the `weights` of their numbers, their kernel's `runner`, and its `reserves`."""

    tapes: Tapes
    weights: Floats
    runner: GradientRunner
    reserves: ReversibleReserves | None

    def pulled_back(self, going: Flags) -> tuple[Gradient, Flags]:
        """Turn the weights of the policies that are `going` into derivatives, and flag those done."""
        room = np.diff(self.tapes.starts, append=len(self.weights))
        outcome = self.runner.run(going.astype(float), lambda lanes: np.argsort(room[lanes]))
        gradient, done = outcome.gradient, going & outcome.done & ~outcome.unsure
        if self.reserves is None:
            return gradient, done
        of_reserves, also_done = self.reserves.pulled_back(gradient.cells.pop(ADDED_CELLS), len(going))
        return gradient + of_reserves, done & also_done


class _TaskGradient(NamedTuple):
    """The `plain` gradient of the policies that are `done`, and what it is with their ties `probed`.

    The second is None if they meet none.
    """

    plain: Gradient
    probed: Gradient | None
    done: Flags


class ScenarioGradientRun(ScenarioRun):
    """Differentiates the total of a book's weighted means, with `payments` as their coefficients."""

    kernels: ReversedKernels
    most_room = ScenarioRun.most_room // 2  # since each number has a weight

    def __init__(
        self, kernels: ReversedKernels, book: ScenarioBook, payments: Floats, patient: bool = False
    ) -> None:
        super().__init__(kernels, book, patient)
        self.payments = payments
        # The steps of the paths that have weights. A claim may be paid up to a year after the horizon.
        self._steps = (
            ceil(np.fmax.reduce(self.years, initial=0).clip(max=kernels.scenarios.years) + 1)
            * kernels.scenarios.frequency
            + 1
        )

    def gradient(self, task: Differentiation) -> tuple[Gradient, Flags]:
        """The gradient of the policies that the kernels can vouch for, and flags for the others."""
        size, tasks = self.book.policies.size, list(self._tasks())
        plain, probed, tied, failed = Gradient(), Gradient(), False, np.ones(size, dtype=bool)
        for rows, part in zip(tasks, in_threads(self._of_task, tasks), strict=True):
            plain += part.plain.for_owners(rows, size)
            probed += (part.probed or part.plain).for_owners(rows, size)
            tied, failed[rows] = tied or part.probed is not None, ~part.done
        integrals = self.kernels.formulas.integrals
        plain = integrals.pulled_back(task, plain)
        return plain.unless_changed_in(integrals.pulled_back(task, probed)) if tied else plain, failed

    def _of_task(self, rows: Indices) -> _TaskGradient:
        """Differentiate some policies. Those that fail spoil the sums, so the rest are then run again."""
        slots, going = self._slots_and_periods(rows)[0], np.ones(len(rows), dtype=bool)
        guarded_dates, call = ~going, self._path_call
        with np.errstate(all="ignore"):
            while going.any():
                weighed = self._weighed_tapes(rows, guarded_dates, slots)
                chosen = np.flatnonzero(going := going & weighed.tapes.written)
                arrays = self._arrays_to_undo(weighed, chosen, self.book.weights[rows[chosen]], slots)
                call.run(ONE_CALL, arrays)
                if len(unvalued := chosen[np.isnan(self._vouched_means(arrays)).any(axis=0)]):
                    # As in a valuation, these get one more try with guards.
                    going[unvalued], guarded_dates[unvalued] = ~guarded_dates[unvalued], True
                elif not self._has_all_weights(arrays):
                    going &= call is self._path_call
                    call = self._with_paths(self.kernels.guarded_paths)
                elif (outcome := self._by_inputs(weighed, arrays, going)).done[going].all():
                    return outcome
                else:
                    going &= outcome.done
        return _TaskGradient(Gradient(), None, going)

    def _weighed_tapes(self, rows: Indices, guarded: Flags, slots: int) -> _WeighedTapes:
        reserves = self.kernels.reserves and self.kernels.reserves.for_task()
        (inputs, cells), room = self._tape_inputs(rows, guarded, slots, 1, reserves), self.room[rows]
        inputs |= {coefficient_field(place): np.full(len(rows), x) for place, x in enumerate(self.payments)}
        length, arrears = np.zeros((2, len(rows)))
        for _ in range(2):  # the first try tells the room that is needed, if the guess was short
            # A lane that writes nothing reads the weights of one record at the start.
            count = int(room.sum()) + max(kind.size for kind in self.kernels.paths.layout.kinds)
            starts, numbers, weights = np.cumsum(room) - room, np.empty(count), np.zeros(count)
            inputs |= {0: length, 1: arrears, "<tape start>": starts, "<tape room>": room}
            inputs |= {RECORDS: numbers, WeightSet.TOTAL.of(RECORDS): weights}
            runner = GradientRunner(
                self.kernels.reversed_tape, np.arange(len(rows)), inputs, self.payments, cells
            )
            runner.run(np.zeros(len(rows)), lambda lanes: np.argsort(self.room[rows[lanes]]))
            if not (length > room).any():
                break
            room = np.nan_to_num(length)
        return _WeighedTapes(Tapes.of(numbers, starts, arrears, length <= room), weights, runner, reserves)

    def _input_paths(self) -> dict[str, InputPaths]:
        """The tables of paths that have weights, by the names of their arrays."""
        tables = enumerate(table for table, _ in self.kernels.paths.tables)
        return {f"<paths {number}>": table for number, table in tables if isinstance(table, InputPaths)}

    def _arrays_to_undo(
        self, weighed: _WeighedTapes, chosen: Indices, weights: Floats, slots: int
    ) -> _Arrays:
        """The arrays that belong to one call of the path kernel."""
        tapes, paths = weighed.tapes, self.kernels.paths
        arrays = self._path_arrays(tapes, chosen, weights, slots, 0)
        rows = {name: arrays[name].shape for name in ("<history>", "<cache>")}
        tables = {TABLE_CELLS: paths.source.cells.shape}
        tables |= {
            name: (len(x.values), max(self.count, self.width)) for name, x in self._input_paths().items()
        }
        arrays |= {WeightSet.TOTAL.of(name): aligned_zeros(*shape) for name, shape in rows.items()}
        arrays |= {WeightSet.TOTAL.of(name): sparse_zeros(*shape) for name, shape in tables.items()}
        probed = rows | tables | {RECORDS: tapes.numbers.shape}
        arrays |= {WeightSet.PROBE.of(name): sparse_zeros(*shape) for name, shape in probed.items()}
        records = int(np.diff(tapes.starts, append=len(tapes.numbers)).max())  # or more than there are
        replaced = max(len(self.plan.steps.states), paths.layout.carried, len(self.plan.accruals))
        return arrays | {
            WeightSet.TOTAL.of(RECORDS): weighed.weights,
            "<later tags>": np.zeros_like(arrays["<tags>"]),
            "<played>": np.empty(PLAYED * records),
            "<overwritten>": sparse_zeros(records * replaced, self.width),
            "<probed>": np.zeros(1),
            "<t>": np.zeros(1),
            TAPE: empty_tape(8 * MOST_IN_A_FRAME),
            PROBE: np.zeros(1),
            COEFFICIENTS: np.array(self.payments, dtype=float),
        }

    def _has_all_weights(self, arrays: _Arrays) -> bool:
        """Whether the path kernel has left no weight missing, and none on the later steps of a path."""
        sets = list(WeightSet) if arrays["<probed>"][0] else [WeightSet.TOTAL]
        of_paths = [arrays[each.of(name)] for each in sets for name in self._input_paths()]
        weights = [arrays[each.of(RECORDS)] for each in sets] + [rows[: self._steps] for rows in of_paths]
        weights += [arrays[each.of(TABLE_CELLS)][1:] for each in sets]  # the first is for look-ups that miss
        is_finite = all(np.isfinite(each.sum()) for each in weights)
        return is_finite and not any(rows[self._steps :].any() for rows in of_paths)

    def _by_inputs(self, weighed: _WeighedTapes, arrays: _Arrays, going: Flags) -> _TaskGradient:
        """Take the weights that the path kernel has left back to the inputs."""
        by_tables, (by_tapes, done) = self._by_tables(arrays, WeightSet.TOTAL), weighed.pulled_back(going)
        plain = by_tapes + by_tables
        if not arrays["<probed>"][0]:
            return _TaskGradient(plain, None, done)
        if (probe := arrays[WeightSet.PROBE.of(RECORDS)]).any():
            weighed.weights[:] += probe
            by_tapes, done = weighed.pulled_back(done)
        return _TaskGradient(plain, by_tapes + by_tables + self._by_tables(arrays, WeightSet.PROBE), done)

    def _by_tables(self, arrays: _Arrays, weights: WeightSet) -> Gradient:
        """The weights of the tables that the path kernel reads itself. Those of paths end with the book."""
        cells: dict[str, Floats] = {}
        for table, first in self.kernels.input_tables.items():
            own = arrays[weights.of(TABLE_CELLS)][first : first + table.values.size]
            cells[table.name] = cells.get(table.name, 0.0) + own.reshape(table.values.shape)
        for name, table in self._input_paths().items():
            cells[table.name] = arrays[weights.of(name)][: self._steps, : self.count].copy()
        return Gradient(cells=cells)
