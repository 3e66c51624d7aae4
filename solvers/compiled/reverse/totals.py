"""What a kernel of derivatives differentiates: an ordinary kernel, with its outputs added up in the code."""

from collections.abc import Sequence

from ...common.tolerances import KERNEL_OVERFLOW, NEAR_UNDERFLOW
from ...lowering.step_plan import StepPlan
from ..backward import write_backward
from ..formulas.evaluation import Formulas
from ..forward import write_forward
from ..llvm.builder import MISSING, Variable, Vector
from ..llvm.columns import KernelArrays

COEFFICIENTS, START_WEIGHTS = "<coefficients>", "<start weight>"
"""The inputs that weight the values: by payment, and by query where a lane has several."""


class _OneQuery(KernelArrays):
    """Stands for the arrays of a kernel whose lanes have one query each, and keeps its outputs."""

    def __init__(self, arrays: KernelArrays, backward: bool) -> None:
        self.arrays, self.code, self._backward = arrays, arrays.code, backward
        self.outputs: dict[int, Variable] = {}

    def read(self, name: str) -> Vector:
        places = {"<first>": 1.0, "<last>": 2.0}
        if name == "<t>" and self._backward:  # nothing happens before entry
            return self.arrays.read(name).at_least(0.0)
        return self.code.vector(places[name]) if name in places else self.arrays.read(name)

    def at(self, name: str, place: Vector) -> Vector:
        return self.read(name.replace("start ", ""))

    def put(self, output: int, value: Vector, place: Vector | None = None) -> None:
        if output not in self.outputs:
            with self.code.writing(self.code.prologue):
                self.outputs[output] = Variable(self.code, MISSING)
        self.outputs[output].set_where(self.code.always if place is None else place > 0.0, value)


class _ManyQueries(KernelArrays):
    """Stands for the arrays of a backward kernel that makes one pass, and adds up its weighted outputs."""

    def __init__(self, arrays: KernelArrays, coefficients: Sequence[Vector]) -> None:
        self.arrays, self.coefficients, self.total = arrays, coefficients, Variable(arrays.code, 0.0)

    def read(self, name: str) -> Vector:
        return self.arrays.read(name)

    def at(self, name: str, place: Vector) -> Vector:
        return self.arrays.at(name, place)

    def put(self, output: int, value: Vector, place: Vector | None = None) -> None:
        if place is not None and output < len(self.coefficients):
            weight = self.arrays.at(START_WEIGHTS, place) * self.coefficients[output]
            self.total.value += weight.times_or_zero(value)


def write_total(
    formulas: Formulas, plans: Sequence[StepPlan], arrays: KernelArrays, backward: bool, entered: bool
) -> Vector:
    """Write the valuation, and give each lane's total, which is missing where it is in doubt.

    It is as at the lane's own time; but for a block that is `entered` from another, it is discounted.
    """
    code, plan = formulas.code, plans[0]
    coefficients = [code.spread(arrays.address(COEFFICIENTS), payment) for payment in plan.payments]
    if backward and entered:
        write_backward(formulas, plans, many := _ManyQueries(arrays, coefficients))
        return many.total.value
    kept = _OneQuery(arrays, backward)
    if backward:
        write_backward(formulas, plans, kept)
    else:
        write_forward(formulas, plan, kept, None)
    outputs = [kept.outputs[place].value for place in sorted(kept.outputs)]
    total = code.total(value * factor for value, factor in zip(outputs, coefficients, strict=False))
    if not backward and not entered:
        return total
    discount = formulas.at(arrays.read("<t>"), code.always)(plan.model.discount)
    if not backward:
        return total * discount
    size, error, settled = code.largest(outputs[: plan.width]), outputs[plan.width + 1], outputs[-1]
    sound = (error <= size * formulas.tolerance) & (size < KERNEL_OVERFLOW) & ~settled.missing()
    sound &= (discount > NEAR_UNDERFLOW) & (discount < 1 / NEAR_UNDERFLOW)
    return sound.where(total / discount, MISSING)
