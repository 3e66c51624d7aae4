"""Running the kernels that differentiate over scenarios on a book, in the tasks of a valuation."""

from typing import NamedTuple

import numpy as np

from ....specs.arrays import Flags, Floats, Indices
from ....specs.model.paths import ScenarioSet
from ....specs.model.resolved import Model
from ...adjoint.results import Gradient
from ...common.scenario_results import ScenarioBook
from ...lowering.actions import Uncompilable
from ...lowering.path_plan import PathPlan
from ..kernels import in_threads
from ..reverse.runner import GradientRunner
from ..reverse.source import BY_CELLS, TAPE, model_identity
from ..reverse.tape import MOST_IN_A_FRAME, empty_tape
from ..reverse.thresholds import PROBE, with_ties
from ..reverse.totals import COEFFICIENTS
from ..scenarios.path_values import BLOCK
from ..scenarios.runner import ONE_CALL, ScenarioKernels, ScenarioRun, Tapes, aligned_zeros
from .formulas import StrictDependence
from .path_kernel import write_reversed_path_kernel
from .records import RECORD_WEIGHTS, RECORDS
from .tape_kernel import write_reversed_tape_kernel

_MOST_RECENT = 4  # each holds its model's paths
_kernels: "dict[object, ReversedKernels | Uncompilable]" = {}


class ReversedKernels(ScenarioKernels):
    """The two kernels that differentiate a model by its inputs, and by the policies' `fields`.

    It raises `Uncompilable` for a model whose scenarios must be differentiated one by one.
    """

    def __init__(self, model: Model, scenarios: ScenarioSet, fields: frozenset[str]) -> None:
        self.model, self.scenarios, self.reserves = model, scenarios, None
        if model.reads_reserve:
            raise Uncompilable("an amount reads a reserve")
        try:
            varies = StrictDependence(model, fields)
            self.plan = PathPlan(with_ties(model, varies), scenarios, None)
            if self.plan.steps.integrate is not None:
                raise Uncompilable("what is paid between dates has no closed form")
            self.paths, self.input_tables = write_reversed_path_kernel(self.plan, varies)
            self.reversed_tape = write_reversed_tape_kernel(self.plan, self.paths.layout, sorted(fields))
        except RecursionError:
            raise Uncompilable("a formula nests too deeply") from None
        self.tape = self.reversed_tape.kernel


def reversed_kernels(model: Model, scenarios: ScenarioSet, fields: frozenset[str]) -> ReversedKernels:
    """The `ReversedKernels` of a model, which are written once however often it is resolved."""
    if (key := (model_identity(model), fields)) not in _kernels:
        try:
            _kernels[key] = ReversedKernels(model, scenarios, fields)
        except Uncompilable as error:
            _kernels[key] = error.with_traceback(None)
    kernels = _kernels[key]
    for oldest in list(_kernels)[:-_MOST_RECENT]:
        _kernels.pop(oldest, None)
    if isinstance(kernels, Uncompilable):
        raise Uncompilable(kernels.reason, kernels.formula)
    return kernels


class _WeighedTapes(NamedTuple):
    """Some `tapes`, the `weights` of their numbers, and the `runner` that takes those back to the inputs."""

    tapes: Tapes
    weights: Floats
    runner: GradientRunner


class _Attempt(NamedTuple):
    """A `gradient`, which holds unless some policies are `unvalued` or their derivatives are `doubtful`.

    It is `tied` if a formula that reads a path stands on a kink or a threshold.
    """

    gradient: Gradient
    unvalued: Flags
    doubtful: Flags
    tied: bool


class ScenarioGradientRun(ScenarioRun):
    """Differentiates the total of a book's weighted means, with `payments` as their coefficients."""

    def __init__(
        self, kernels: ReversedKernels, book: ScenarioBook, payments: Floats, patient: bool = False
    ) -> None:
        super().__init__(kernels, book, patient)
        self.source, self.tables, self.payments = kernels.reversed_tape, kernels.input_tables, payments

    def gradient(self) -> tuple[Gradient, Flags]:
        """The gradient of the policies that the kernels can vouch for, and flags for the others."""
        size, tasks = self.book.policies.size, list(self._tasks())
        total, failed = Gradient(), np.ones(size, dtype=bool)
        for rows, (part, done) in zip(tasks, in_threads(self._of_task, tasks), strict=True):
            total, failed[rows] = total + part.for_owners(rows, size), ~done
        return total, failed

    def _of_task(self, rows: Indices) -> tuple[Gradient, Flags]:
        """Differentiate some policies, and flag those that are done."""
        slots, going = self._slots_and_periods(rows)[0], np.ones(len(rows), dtype=bool)
        guarded = ~going
        with np.errstate(all="ignore"):
            while going.any():
                tapes = self._weighed_tapes(rows, guarded, slots)
                going &= tapes.tapes.written
                plain = self._once(tapes, rows, going, slots, probe=0.0)
                if plain.unvalued.any():  # as in a valuation, these get one more try with guards
                    going[plain.unvalued], guarded[plain.unvalued] = ~guarded[plain.unvalued], True
                    continue
                is_probed = plain.tied and not plain.doubtful.any()
                probed = self._once(tapes, rows, going, slots, probe=1.0) if is_probed else plain
                if not probed.doubtful.any():
                    return plain.gradient.unless_changed_in(probed.gradient), going
                going &= ~probed.doubtful
        return Gradient(), going

    def _weighed_tapes(self, rows: Indices, guarded: Flags, slots: int) -> _WeighedTapes:
        inputs, room = self._tape_inputs(rows, guarded, slots, 1)[0], self.room[rows]
        length, arrears = np.zeros((2, len(rows)))
        for _ in range(2):  # the first try tells the room that is needed, if the guess was short
            # A lane that writes nothing reads the weights of one record at the start.
            count = int(room.sum()) + max(kind.size for kind in self.kernels.paths.layout.kinds)
            starts, numbers, weights = np.cumsum(room) - room, np.empty(count), np.zeros(count)
            inputs |= {0: length, 1: arrears, "<tape start>": starts, "<tape room>": room}
            inputs |= {RECORDS: numbers, RECORD_WEIGHTS: weights}
            runner = GradientRunner(self.source, np.arange(len(rows)), inputs, self.payments)
            runner.run(np.zeros(len(rows)), lambda lanes: np.argsort(self.room[rows[lanes]]))
            if not (length > room).any():
                break
            room = np.nan_to_num(length)
        return _WeighedTapes(Tapes.of(numbers, starts, arrears, length <= room), weights, runner)

    def _once(
        self, weighed: _WeighedTapes, rows: Indices, going: Flags, slots: int, probe: float
    ) -> _Attempt:
        """Run both kernels backward for those of the policies that are `going`."""
        chosen, unvalued = np.flatnonzero(going), np.zeros_like(going)
        arrays = self._undo(weighed, rows, chosen, slots, probe)
        unvalued[chosen] = np.isnan(arrays["<means>"]).any(axis=(1, 2))
        if unvalued.any() or not all(np.isfinite(x).all() for x in (weighed.weights, arrays[BY_CELLS][1:])):
            return _Attempt(Gradient(), unvalued, going.copy(), False)
        outcome = weighed.runner.run(going.astype(float), lambda lanes: np.argsort(self.room[rows[lanes]]))
        gradient = outcome.gradient
        for table, first in self.tables.items():
            cells = arrays[BY_CELLS][first : first + table.values.size]
            gradient += Gradient(cells={table.name: cells.reshape(table.values.shape)})
        return _Attempt(
            gradient, unvalued, going & (outcome.unsure | ~outcome.done), bool(arrays["<tied>"][0])
        )

    def _undo(
        self, weighed: _WeighedTapes, rows: Indices, chosen: Indices, slots: int, probe: float
    ) -> dict[str | int, Floats]:
        """Run the path kernel, which sets the weights of the tapes, and give its arrays."""
        tapes, weights, _ = weighed
        arrays = self._path_arrays(tapes, chosen, self.book.weights[rows[chosen]], slots, 0)
        layout, longest = self.kernels.paths.layout, int(np.diff(tapes.starts, append=len(weights)).max())
        replaced = max(len(self.plan.steps.states), layout.carried)
        overwritten = np.empty((longest * replaced + 1) * BLOCK)
        weights[:] = 0
        arrays |= {
            RECORDS: tapes.numbers,
            RECORD_WEIGHTS: weights,
            "<history weights>": aligned_zeros(*arrays["<history>"].shape),
            "<cache weights>": aligned_zeros(*arrays["<cache>"].shape),
            "<later tags>": np.zeros_like(arrays["<tags>"]),
            "<played>": np.empty(longest),
            "<overwritten>": overwritten[-overwritten.ctypes.data % 64 // 8 :],
            "<tied>": np.zeros(1),
            "<t>": np.zeros(1),
            BY_CELLS: np.zeros(len(self.kernels.paths.source.cells)),
            TAPE: empty_tape(8 * MOST_IN_A_FRAME),
            PROBE: np.array([probe]),
            COEFFICIENTS: np.array(self.payments, dtype=float),
        }
        self._path_call.run(ONE_CALL, arrays)
        return arrays
