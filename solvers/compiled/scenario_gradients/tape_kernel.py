"""The tape kernel that differentiates: by the inputs, the tape's numbers times their weights.

It writes the tapes too, into "<records>", so that the numbers and their weights cannot fall out of step. A
run in which no lane has a weight does only that.
"""

from collections.abc import Sequence

from ....specs.model.expression import Expr
from ...lowering.path_plan import PathPlan
from ..formulas.evaluation import Formulas
from ..llvm.builder import Mask, Variable, Vector
from ..llvm.columns import KernelArrays
from ..reverse.source import GradientSource, differentiated
from ..scenarios.records import RECORDS, TapeLayout
from ..scenarios.tape_kernel import Recorder
from .records import WeightSet


def write_reversed_tape_kernel(plan: PathPlan, layout: TapeLayout, fields: Sequence[str]) -> GradientSource:
    """Generate the kernel for the tapes of a plan in this layout, with derivatives by `fields` too."""

    def total(formulas: Formulas, arrays: KernelArrays) -> Vector:
        recorder = _WeighingRecorder(plan, layout, formulas, arrays)
        recorder.record()
        return recorder.total.value

    return differentiated(total, fields)


class _WeighingRecorder(Recorder):
    """Its `total` is always 0, and has the derivatives of the weighted numbers."""

    def __init__(self, plan: PathPlan, layout: TapeLayout, formulas: Formulas, arrays: KernelArrays) -> None:
        super().__init__(plan, layout, formulas, arrays)
        self.total = Variable(self.code, 0.0)

    def _piece_end(self, exprs: list[Expr], start: Vector, target: Vector, needed: Mask) -> Vector:
        return self.code.held(super()._piece_end(exprs, start, target, needed))

    def _put(self, numbers: list[Vector], places: str, fits: Mask) -> None:
        super()._put(numbers, places, fits)
        code, total, weights = self.code, self.total.value, self.arrays.address(WeightSet.TOTAL.of(RECORDS))
        terms = [
            (number, fits.where(Vector(code, code.gather(code.offset(weights, place), places))))
            for place, number in enumerate(numbers[1:], 1)
        ]
        self.total.value = code.linearized(total, lambda: [(total, 1.0), *terms])
