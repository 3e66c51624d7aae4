"""The reserves that amounts read, differentiated through the kernel that tabulates them.

The tape kernel gives a weight to each cell of the tables that it has read. The kernel here differentiates the
cells times those weights. It makes the tables too, so that both follow the same steps.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ....specs.arrays import Flags, Floats, Indices
from ....specs.model.evaluation import Policies
from ....specs.model.expression import Expr, apply
from ....specs.model.operators import PathTable, Table
from ....specs.model.resolved import Model
from ...adjoint.inputs import Dependence
from ...adjoint.results import Gradient
from ...adjoint.rewriting import rewritten
from ...common.state_graph import StateGraph
from ...common.tolerances import TOLERANCE
from ...lowering.step_plan import StepPlan
from ..formulas.evaluation import Formulas
from ..kernels import Kernels
from ..llvm.builder import Mask, Number, Variable, Vector
from ..llvm.columns import KernelArrays
from ..reserve_records import RECORDS, RecordingPass, RecordLayout, write_records
from ..reserve_tables import ReserveTables
from ..reverse.runner import GradientRunner
from ..reverse.source import differentiated, require_controlled_errors
from ..reverse.thresholds import with_ties
from ..runner import lane_order

_CELL_WEIGHTS = "<cell weights>"


class _WeighingPass(RecordingPass):
    """Its `total` is always 0, and has the derivatives of the weighted cells.

    A cell of the record in hand may be set more than once, so its term is pending until the next record's.
    """

    def __init__(
        self,
        total: Variable,
        formulas: Formulas,
        plans: Sequence[StepPlan],
        arrays: KernelArrays,
        layout: RecordLayout,
    ) -> None:
        code, self.total = formulas.code, total
        total.value = code.vector(0.0)  # only the last pass counts
        self._pending = {place: (Variable(code, -1.0), Variable(code, 0.0)) for place in layout.of_values()}
        super().__init__(formulas, plans, arrays, layout)

    def _put(self, place: int, value: Number, lanes: Mask) -> None:
        super()._put(place, value, lanes)
        if place not in self._pending:
            return
        code, cell, (last_cell, term) = self.code, self.address.value + float(place), self._pending[place]
        self.total.value += (lanes & cell.differs(last_cell.value)).where(term.value)
        fits = lanes & (self.address.value >= self.arrays.read("<first>"))
        weight = fits.where(self.arrays.at(_CELL_WEIGHTS, fits.where(cell)))
        term.set_where(lanes, code.linearized(code.vector(0.0), lambda: [(code.vector(value), weight)]))
        last_cell.set_where(lanes, cell)


class _Table(NamedTuple):
    """The `records` of the policies at `rows`, the `weights` of their cells, and their kernel's `runner`."""

    rows: Indices
    records: Floats
    weights: Floats
    runner: GradientRunner
    order: Callable[[slice], Indices]


class ReversibleReserves(ReserveTables):
    """The `ReserveTables` of a model, which can be differentiated by its inputs and by `fields`.

    One that is made `for_task` remembers the tables that it makes, so as to take their weights back.
    """

    def __init__(self, model: Model, fields: frozenset[str]) -> None:
        first_only = _in_first_scenario(model)
        super().__init__(Kernels(StateGraph(first_only.family, split_blocks=False), TOLERANCE))
        marked = StateGraph(with_ties(first_only, Dependence(fields)).family, split_blocks=False)
        require_controlled_errors(plans := Kernels(marked, TOLERANCE).plans(self.block, None))

        def total(formulas: Formulas, arrays: KernelArrays) -> Vector:
            weighted = Variable(formulas.code, 0.0)
            write_records(formulas, plans, arrays, partial(_WeighingPass, weighted))
            return weighted.value

        self.source = differentiated(total, sorted(fields), -1, any(plan.integrate for plan in plans))
        self._tables: list[_Table] = []

    def texts(self) -> set[str]:
        """The text of the kernel that makes the tables."""
        return {self.source.kernel.text}

    def for_task(self) -> "ReversibleReserves":
        """A copy for one call of `tabulate`."""
        own = copy(self)
        own._tables = []
        return own

    def _fill(self, policies: Policies, rows: Indices, arrays: dict[str | int, Any]) -> None:
        lanes, records = np.arange(len(rows)), arrays[RECORDS]
        weights = np.zeros_like(records)
        order = lane_order(self.kernels, self.source.kernel, policies, lanes, arrays["<t>"])
        runner = GradientRunner(self.source, lanes, arrays | {_CELL_WEIGHTS: weights}, np.zeros(1))
        runner.run(np.zeros(len(rows)), order)
        self._tables.append(_Table(rows, records, weights, runner, order))

    def pulled_back(self, by_cells: Floats, size: int) -> tuple[Gradient, Flags]:
        """Turn derivatives by the cells that `tabulate` gave into those by the inputs; and flag who is done.

        A cell without a derivative leaves none by the inputs that move it.
        """
        missing = ~np.isfinite(by_cells)
        gradient, done = self._differentiate(np.where(missing, 0, by_cells), size)
        if missing.any():  # their weights are irregular, so that no terms cancel
            moved, also_done = self._differentiate(missing * np.sqrt(np.arange(2.0, len(missing) + 2)), size)
            gradient, done = gradient + Gradient().unless_changed_in(moved), done & also_done
        return gradient, done

    def _differentiate(self, by_cells: Floats, size: int) -> tuple[Gradient, Flags]:
        gradient, done, end = Gradient(), np.ones(size, dtype=bool), len(by_cells)
        for rows, records, weights, runner, order in reversed(self._tables):
            weights[:], before = by_cells[end - len(weights) : end], records.copy()
            end -= len(weights)
            outcome = runner.run(np.ones(len(rows)), order)
            gradient += outcome.gradient.for_owners(rows, size)
            same_steps = np.allclose(records, before, rtol=1e-9, equal_nan=True)
            done[rows] &= outcome.done & ~outcome.unsure & same_steps
        return gradient, done


def _in_first_scenario(model: Model) -> Model:
    """The model with its paths cut down to one scenario, since a kernel has weights for all of its tables."""
    tables: dict[PathTable, Table] = {}

    def cut(expr: Expr) -> Expr:
        if not isinstance(paths := expr.data, PathTable):
            return expr
        return apply("take", *expr.args, data=tables.setdefault(paths, Table(paths.values[:, :1])))

    return rewritten(model, cut)
