"""A model's kernel as text, which names only operations and numbered slots, and the arrays that it reads."""

from dataclasses import dataclass

import numpy as np

from ...specs.model import Model
from ...specs.tables import Floats
from .code import WHOLE, WIDTH, Code, Uncompilable, Vector
from .events import Events
from .formulas import Formulas
from .march import March

_MOST_LINES = 40_000

# `order` has a spare batch at its end.
# `columns` points to each question's row, time and state, then to the outputs, then to the policies' fields.
_HEAD = """define void @kernel(
ptr noalias %numbers, ptr noalias %cells, ptr noalias %memory, ptr %columns, ptr %order, i64 %batches) #0 {"""
_FOOT = """ret void
}
attributes #0 = { nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512" }
!0 = distinct !{!0, !1}
!1 = !{!"llvm.loop.unroll.disable"}"""


@dataclass(frozen=True)
class Source:
    text: str
    numbers: Floats
    cells: Floats
    fields: tuple[str, ...]
    memory: int  # numbers


def write_kernel(model: Model) -> Source:
    events, code, body = Events(model), Code(), list[str]()
    fields: list[str] = []

    def column(place: int) -> str:
        with code.writing(code.entry):
            return code.let(f"load ptr, ptr {code.let(f'getelementptr ptr, ptr %columns, i64 {place}')}")

    def field(name: str) -> Vector:
        fields.append(name)
        return Vector(code, code.gather(column(3 + len(model.payments) + len(fields)), rows))

    formulas = Formulas(code, field)
    with code.counting("%batches") as batch:
        address = code.let(f"getelementptr [{WIDTH} x i64], ptr %order, i64 {batch}")
        questions = code.let(f"load {WHOLE}, ptr {address}, align 8")
        rows = code.gather(column(0), questions, "i64")
        t = Vector(code, code.gather(column(1), questions))
        state = Vector(code, code.gather(column(2), questions))
        with code.writing(body):
            for place, value in enumerate(March(formulas, events, t, state).present_values()):
                code.scatter(column(3 + place), questions, value)
        # Policies are picked from all over their columns, so the next batch's are sent for now.
        with code.counting(WIDTH) as lane:
            coming = code.let(f"getelementptr [{WIDTH} x i64], ptr {address}, i64 1, i64 {lane}")
            question = code.let(f"load i64, ptr {coming}")
            for place in range(4 + len(model.payments) + len(fields)):
                cell = code.let(f"getelementptr double, ptr {column(place)}, i64 {question}")
                code.do(code.call("void", "llvm.prefetch.p0", [f"ptr {cell}", "i32 0", "i32 2", "i32 1"]))
        code.lines += code.prologue + body
    if len(code.lines) > _MOST_LINES:
        raise Uncompilable
    text = "\n".join([_HEAD, *code.entry, *code.lines, _FOOT, *code.declared.values()])
    numbers, cells = np.array(formulas.tables.numbers), np.concatenate(formulas.tables.cells)
    return Source(text, numbers, cells, tuple(fields), formulas.memory.size)
