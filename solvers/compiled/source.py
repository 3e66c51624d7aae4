"""A plan's kernel as text, which names only operations and numbered slots, and the arrays that it reads."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...specs.arrays import Floats
from ..lowering.actions import Uncompilable
from ..lowering.step_plan import StepPlan
from .backward import write_backward
from .equations.accounts import CarriedNumbers, continuous_units
from .equations.span_integrals import exits, integral
from .formulas.evaluation import Formulas, OperatorWriter
from .forward import write_forward
from .llvm.builder import BATCHES, Builder, Lines
from .llvm.columns import KernelArrays
from .nested_values import nested_value
from .reserve_records import write_records

_MOST_LINES = 40_000  # the time to compile grows faster than the text


@dataclass(frozen=True)
class KernelSource:
    """The `text` to compile, and what a call needs.

    `numbers` and `cells` are the model's constants and tables, `columns` the names of the other arrays in
    order, and `memory` the count of numbers in the working memory. `integrates` says whether a differential
    equation is stepped between dates. By the name of each input, `input_numbers` has its place among the
    numbers, and `input_cells` that of a table's first cell.
    """

    text: str
    numbers: Floats
    cells: Floats
    columns: tuple[str | int, ...]
    memory: int
    integrates: bool
    input_numbers: Mapping[str, int] = field(default_factory=dict)
    input_cells: Mapping[str, int] = field(default_factory=dict)


def write_kernel(plans: Sequence[StepPlan], backward: bool, frequency: float | None = None) -> KernelSource:
    """Generate a block's kernel.

    A forward kernel takes the plan of one basis, and with a `frequency` it gives cash flows too. A backward
    one takes the plan of every basis whose reserves are read.
    """
    if backward:
        return _source(plans, -1, lambda formulas, arrays: write_backward(formulas, plans, arrays))
    return _source(plans, 1, lambda formulas, arrays: write_forward(formulas, plans[0], arrays, frequency))


def write_recording_kernel(plans: Sequence[StepPlan]) -> KernelSource:
    """Generate the backward kernel that records the reserves which amounts read, from each basis's plan."""
    return _source(plans, -1, lambda formulas, arrays: write_records(formulas, plans, arrays))


def _source(
    plans: Sequence[StepPlan], direction: int, write: Callable[[Formulas, KernelArrays], None]
) -> KernelSource:
    code, body = Builder(), Lines()
    with code.counting(BATCHES) as batch:
        arrays = KernelArrays(code, batch)
        formulas = Formulas(code, arrays.read, operator_writers(), direction)
        with code.writing(body):
            write(formulas, arrays)
        arrays.prefetch_next()
        code.lines += [code.prologue, body]
    return finished_source(formulas, arrays, any(plan.integrate for plan in plans))


def operator_writers() -> dict[str, OperatorWriter]:
    """The writers of the operators that need a loop of their own, for one kernel."""
    return {
        "account": CarriedNumbers(),
        "continuous_account": continuous_units,
        "pv": nested_value,
        "exits": exits,
        "integral": integral,
    }


def finished_source(
    formulas: Formulas, arrays: KernelArrays, integrates: bool, most_lines: int = _MOST_LINES
) -> KernelSource:
    """The source of a kernel whose code is complete. Raises `Uncompilable` if it is too long."""
    if (text := formulas.code.text()).count("\n") > most_lines:
        raise Uncompilable(f"the kernel would be over {most_lines:,} lines long")
    tables = formulas.tables
    return KernelSource(
        text,
        np.array(tables.numbers),
        np.concatenate(tables.cells),
        tuple(arrays.names),
        formulas.scratch.size,
        integrates,
        {named.name: place for named, place in tables.input_numbers.items()},
        {table.name: place for table, place in tables.input_tables.items()},
    )
