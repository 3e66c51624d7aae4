"""The kernel that values a block and then differentiates the total of its values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ....specs.model.expression import NamedNumber
from ....specs.model.operators import InputTable
from ....specs.model.resolved import Model
from ...adjoint.inputs import Dependence, may_vanish
from ...common.model_cache import kept_with_model
from ...common.state_graph import Block, StateGraph
from ...common.tolerances import TOLERANCE
from ...lowering.actions import OUTSIDE, Uncompilable
from ...lowering.step_plan import StepPlan
from ..fingerprint import fingerprint
from ..kernels import Kernels
from ..llvm.builder import BATCHES, CELLS, INFINITY, MEMORY, REAL, Lines, Rows, Vector
from ..llvm.columns import KernelArrays
from ..source import KernelSource
from .program import Program, ReversibleBuilder
from .tape import Tape
from .thresholds import ProbedFormulas, with_ties
from .totals import write_total
from .transpose import Transpose

WEIGHTS, TAPE = "<weights>", "<tape>"
"""The further inputs: by lane in the order of the batches, and room for the tape."""
BY_NUMBERS, BY_CELLS, BY_LANES = "<by numbers>", "<by cells>", "<by lanes>"
"""The outputs. The first two are by (input, lane of a batch) and like the cells, and are added to. The last
is by (batch, row, lane): the total, which is missing if the kernel cannot vouch for it and infinite if the
tape ran out, then the weights of
all ties and of those that are unsure, then the derivative by each field.
"""
_MOST_LINES = 150_000
_MOST_RECENT = 32
_sources: "dict[object, GradientSource | Uncompilable]" = {}


@dataclass(frozen=True)
class GradientSource:
    """A kernel that gives derivatives by `numbers`, by `fields`, and by `tables`, each from its
    first cell.
    """

    kernel: KernelSource
    numbers: tuple[NamedNumber, ...]
    tables: dict[InputTable, int]
    fields: tuple[str, ...]
    ties: tuple[
        frozenset[str] | None, ...
    ]  # the keys of `ProbedFormulas.met`, whose rows follow the numbers'


def gradient_source(
    graph: StateGraph, block: Block, fields: frozenset[str], entered: bool = False
) -> GradientSource:
    """The kernel for lives that start in a block or have `entered` it, with derivatives by `fields` too.

    Raises `Uncompilable` if there can be none.
    """
    model = graph.models[0]
    if (key := (model_identity(model), graph.split_blocks, block, fields, entered)) not in _sources:
        try:
            marked = StateGraph(with_ties(model, Dependence(fields)).family, split_blocks=graph.split_blocks)
            backward = (kernels := Kernels(marked, TOLERANCE)).goes_backward(block, entered)
            plans = kernels.plans(block, None if backward else model.basis)
            require_controlled_errors(plans)
            _sources[key] = _write(plans, backward, entered, sorted(fields))
        except Uncompilable as error:
            _sources[key] = error.with_traceback(None)
        except RecursionError:
            _sources[key] = Uncompilable("a formula nests too deeply")
        for oldest in list(_sources)[:-_MOST_RECENT]:
            del _sources[oldest]
    if isinstance(source := _sources[key], Uncompilable):
        raise Uncompilable(source.reason, source.formula)
    return source


@kept_with_model
def model_identity(model: Model) -> object:
    """Each valuation resolves its own model, which is known again by its fingerprint."""
    return fingerprint(model) or model


def require_controlled_errors(plans: Sequence[StepPlan]) -> None:
    """Raise `Uncompilable` if a derivative would rest on lives that are not there.

    An equation's steps are chosen for those that are, and not for those that might have been.
    """
    edges = [edge for plan in plans if plan.integrate for edge in plan.integrate.edges]
    for edge in edges:
        if edge.target != OUTSIDE and may_vanish(edge.rate * edge.factor):
            raise Uncompilable("a force that leads to further payments is 0", edge.rate)


def _write(plans: Sequence[StepPlan], backward: bool, entered: bool, fields: Sequence[str]) -> GradientSource:
    def total(formulas: ProbedFormulas, arrays: KernelArrays) -> Vector:
        return write_total(formulas, plans, arrays, backward, entered)

    return differentiated(total, fields, -1 if backward else 1, any(plan.integrate for plan in plans))


def differentiated(
    write: Callable[[ProbedFormulas, KernelArrays], Vector],
    fields: Sequence[str],
    direction: int = 1,
    integrates: bool = False,
) -> GradientSource:
    """The kernel that differentiates each lane's total, whose code `write` writes, by `fields` too.

    `direction` is as for `Formulas`, and `integrates` as for a `KernelSource`.
    """
    code, body = ReversibleBuilder(), Lines()
    with code.counting(BATCHES) as batch:
        arrays = KernelArrays(code, batch)
        formulas = ProbedFormulas(arrays, direction)
        with code.writing(body):
            total = write(formulas, arrays)
        tables, by_lane = formulas.tables, [formulas.tied, formulas.unsure, *map(arrays.read, fields)]
        by_number = [tables.input_number(named) for named in tables.input_numbers] + [*formulas.met.values()]
        looked_up = {each.name for each in (*tables.input_cells, *formulas.records_read)}
        sources = [*looked_up, *(each.name for each in (*by_lane, *by_number))]
        program = Program(code, Lines([code.prologue, body]), sources, total.name)
        with code.writing(code.entry):
            shadows = {MEMORY: code.offset(MEMORY, formulas.scratch.size)}
        shadows[CELLS], tape = arrays.address(BY_CELLS), Tape(code, arrays.address(TAPE))
        transpose = Transpose(code, program, tape, shadows, looked_up)
        arrays.prefetch_next()
        recording = code.gap()
        done = code.real(f"select i1 {tape.is_full()}, {_typed(code.vector(INFINITY))}, {_typed(total)}")
        lanes = Rows(code, arrays.address(BY_LANES), 1 + len(by_lane))
        lanes.store(batch, 0, done)
        weight = arrays.in_order(WEIGHTS)
        with code.when(counted := (abs(done) < INFINITY) & weight.differs(0.0)):
            transpose.weight_of(total.name).value = counted.where(weight)
            transpose.write_backward()
        transpose.write_forward(recording)
        sums = Rows(code, arrays.address(BY_NUMBERS))
        for place, source in enumerate(by_lane, 1):
            lanes.store(batch, place, transpose.taken(source.name))
        for row, source in enumerate(by_number):
            sums.store(row, 0, sums.load(row) + transpose.taken(source.name))
    if (text := code.text()).count("\n") > _MOST_LINES:
        raise Uncompilable(f"the kernel would be over {_MOST_LINES:,} lines long")
    numbers, cells, memory = np.array(tables.numbers), np.concatenate(tables.cells), 2 * formulas.scratch.size
    kernel = KernelSource(text, numbers, cells, tuple(arrays.names), memory, integrates)
    return GradientSource(
        kernel, tuple(tables.input_numbers), tables.input_tables, tuple(fields), tuple(formulas.met)
    )


def _typed(value: Vector) -> str:
    return f"{REAL} {value.name}"
