"""A "pv" expression in a kernel: the forward pass of its own model, written in place."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy

from ...specs.model.expression import SAME_DATE, TIME, Expr, field, reads
from ...specs.model.nested import READ_AT, NestedValue
from ...specs.model.resolved import Stage
from ..common.state_graph import StateGraph
from ..lowering.actions import Uncompilable
from ..lowering.step_plan import StepPlan
from .formulas.evaluation import Formulas
from .forward import write_forward
from .llvm.builder import MISSING, Mask, MaskVariable, Vector
from .llvm.columns import KernelArrays


class _InPlace(KernelArrays):
    """Stands for the arrays of a forward kernel, with its inputs and outputs held in the code itself."""

    def __init__(self, inputs: dict[str, Vector]) -> None:
        self.inputs = inputs
        self.outputs: list[Vector] = []

    def read(self, name: str) -> Vector:
        return self.inputs[name]

    def put(self, output: int, value: Vector, place: Vector | None = None) -> None:
        self.outputs.append(value)


def nested_value(formulas: Formulas, expr: Expr, args: list[Vector], needed: Mask) -> Vector:
    """The reserve of a nested model at the time in `args`, in the lanes that need it.

    A third argument gives the stage of the date at which it is read, in place of the usual one.
    """
    nested: NestedValue = expr.data
    model, code = nested.model, formulas.code
    graph = StateGraph([model], split_blocks=False)
    if model.reads_reserve or graph.reads_stay.any() or model.state_interest is not None:
        raise Uncompilable(
            "pv values payments that read a reserve or the stay, or have their own interest", expr
        )
    if not graph.can_pay[nested.state]:
        return code.vector(0.0)
    plan = StepPlan(model, graph, graph.block(nested.state))
    # A kernel makes no overdue move, so NumPy is left the lanes in which there may be one.
    overdue = code.either(
        args[0] >= formulas.fixed(move.dates.start) - SAME_DATE
        for move in model.moves
        if move.stage == Stage.SINGLE_MOVES and move.dates and nested.state in move.sources
    )
    arrays = _InPlace(
        {
            "<t>": (needed & ~overdue).where(args[0], MISSING),
            "<state>": code.vector(float(nested.state)),
            "<stage>": args[2] if len(args) > 2 else code.vector(float(Stage.ADVANCE)),
        }
    )
    with _forward_formulas(formulas, nested, args[0]) as forward:
        write_forward(forward, plan, arrays, None)
    return code.combination([model.signs[payment] for payment in plan.payments], arrays.outputs)


@contextmanager
def _forward_formulas(formulas: Formulas, nested: NestedValue, time: Vector) -> Iterator[Formulas]:
    """The formulas of a nested pass from `time`. It goes forward even in a kernel that goes backward."""
    code, forward, names = formulas.code, copy(formulas), reads(nested.expressions())
    forward.direction, forward.before_run = 1, MaskVariable(code, code.never)
    if READ_AT not in names:
        yield forward
        return
    # Each day has its own curve, so nothing can be kept from one reading to the next.
    fields = sorted(names - nested.local_names() - {TIME})
    columns = {name: formulas.fixed(field(name)) for name in fields} | {READ_AT: time}
    forward._column, forward._fixed = columns.__getitem__, {}
    prologue, code.prologue = code.prologue, code.gap()
    try:
        yield forward
    finally:
        code.prologue = prologue
