"""One record of a tape, undone: its code is worked out again from the restored rows, and then run backward.

A row is a number for each scenario of a block, such as a mass or a balance. The weights of the rows and of
the tape's numbers are in arrays like their own, of which there is a `WeightSet` for the total and another
for the probe of its ties.
"""

from collections.abc import Callable, Iterable, Mapping
from enum import Enum

from ....specs.model.expression import Expr
from ...adjoint.inputs import Dependence
from ...lowering.path_formulas import reads_path
from ...lowering.path_recursions import Recursion
from ..formulas.survivors import StepSurvival
from ..llvm.builder import CELLS, REAL, WIDTH, Builder, Lines, Mask, MaskVariable, Vector
from ..llvm.uniform import moved
from ..reverse.program import Program, ReversibleBuilder
from ..reverse.source import TAPE
from ..reverse.tape import Tape
from ..reverse.transpose import Transpose
from ..scenarios.path_values import BlockArrays, PathValues, PolicyTape, Record
from ..scenarios.records import NODE, RECORDS, Column, PathRow, RecordKind
from .formulas import InputPaths
from .local_rows import LocalRows
from .ties import PathTies

TABLE_CELLS = "<cells>"
"""Stands for the kernel's own tables among the arrays that have weights."""
_CANCELLED = 1e-14  # of the probe's weights after a record: what is left of them before it is only rounding

RecordWriter = Callable[[PathValues], None]
"""Writes the code of a record for one vector of scenarios."""


class WeightSet(Enum):
    """The derivatives of the `TOTAL`, or what the `PROBE` of its ties adds to them."""

    TOTAL, PROBE = "weights", "probe"

    def of(self, array: str) -> str:
        """The name of the array that holds these weights of another."""
        return f"<{self.value} of {array}>"


def is_varied(column: Column, varies: Dependence) -> bool:
    """Whether a column of the tape depends on the inputs. Times, flags and places do not."""
    if not isinstance(column, Expr):
        return False
    is_survival = (
        column.op == "given" and type(column.data) is tuple and column.data[0] in StepSurvival._fields
    )
    return is_survival or varies(column)


class Undoing:
    """What the records of one kernel share as they are undone."""

    def __init__(
        self, code: ReversibleBuilder, formulas: PathTies, block: BlockArrays, varies: Dependence
    ) -> None:
        self.code, self.formulas, self.block, self.varies = code, formulas, block, varies
        self._workings, self._blocks = Tape(code, block.arrays.address(TAPE)), 0

    def weights_at(self, address: str, array: str, weights: WeightSet) -> str:
        """The address of the weight of what is at an address in `array`."""
        code, arrays = self.code, self.block.arrays
        place, start = (code.let(f"ptrtoint ptr {x} to i64") for x in (address, arrays.address(array)))
        distance = code.let(f"sub i64 {place}, {start}")
        return code.let(f"getelementptr i8, ptr {arrays.address(weights.of(array))}, i64 {distance}")

    def transpose(
        self, program: Program, cells: list[Vector], weights: WeightSet, guarded: bool
    ) -> Transpose:
        """The transpose of a record's program, which adds to the weights of the `cells` that it looks up."""
        shadows = {CELLS: self.block.arrays.address(weights.of(TABLE_CELLS))}
        first, self._blocks = self._blocks, self._blocks + len(program.retraced)
        looked_up = {cell.name for cell in cells}
        return Transpose(self.code, program, self._workings, shadows, looked_up, first, guarded)


class UndoneRecord(Record):
    """A record that is being undone. `weight_rows` has, for each set, the weights of the rows that vary.

    It begins with those of the masses, values and nodes, which are given as `rows`. No tie reads these, so
    they have no weights in the probe. `common` has the rows of the cache that vary, by their formulas.
    """

    def __init__(
        self, undoing: Undoing, kind: RecordKind, start: str, tape: PolicyTape, rows: Mapping[str, str]
    ) -> None:
        super().__init__(undoing.block, kind, start, tape)
        self.undoing, self.common, self._given_rows = undoing, dict[Expr, str](), rows
        self.weight_rows = {WeightSet.TOTAL: dict(rows), WeightSet.PROBE: dict[str, str]()}
        self._sources: dict[tuple[str, int], Vector] = {}

    def apart(self) -> "UndoneRecord":
        """The same record, for a block of code that seldom runs and so must read all that it needs itself.

        It shares the rows of the cache that this one has read so far, and must ask for no others.
        """
        record = UndoneRecord(self.undoing, self.kind, self._start, self._tape, self._given_rows)
        record._cached = self._cached
        for expr in self.common:
            record.cached(expr)
        return record

    def number(self, column: Column) -> Vector:
        """A column's number, in every lane."""
        number = super().number(column)
        if is_varied(column, self.undoing.varies):
            self._sources[self.place(column)] = number
        return number

    def history(self, recursion: Recursion, made: str) -> list[str]:
        """The address of each carried number after so many steps."""
        rows, formulas = super().history(recursion, made), (recursion.openings, *recursion.steps)
        if any(self.undoing.varies(formula) for each in formulas for formula in each):
            self._note_weights(rows, "<history>")
        return rows

    def cached(self, expr: Expr) -> str:
        """The address of the row that holds a formula which is common to all policies."""
        row = super().cached(expr)
        if expr not in self.common and self.undoing.varies(expr):
            self.common[expr] = row
            self._note_weights([row], "<cache>")
        return row

    def path_row(self, take: Expr, row: PathRow) -> str:
        """The address of the row of scenarios that a look-up of a path reads."""
        address, number = super().path_row(take, row), self.whole(row)
        with self.code.writing(self.ahead):
            for weights in WeightSet if isinstance(take.data, InputPaths) else ():
                self.weight_rows[weights][address] = self.block.path_row(take, number, weights.of)
        return address

    def node_row(self, first: str) -> str:
        """The address of this record's row, among those for the nodes of a step that begin at `first`."""
        row, node, weight_rows = super().node_row(first), self.whole(NODE), self.weight_rows[WeightSet.TOTAL]
        if first in weight_rows:
            with self.code.writing(self.ahead):
                weight_rows[row] = moved(self.code, weight_rows[first], node, self.block.width)
        return row

    def _note_weights(self, rows: list[str], array: str) -> None:
        with self.code.writing(self.ahead):
            for weights, weight_rows in self.weight_rows.items():
                weight_rows |= {row: self.undoing.weights_at(row, array, weights) for row in rows}

    def is_probed(self, rows: Iterable[str]) -> Mask:
        """The lanes in which some of these rows has a weight in the probe, for any vector of the block."""
        probed, weight_rows = MaskVariable(self.code, self.code.never), self.weight_rows[WeightSet.PROBE]
        with self.code.counting(self.block.width // WIDTH) as vector:
            at = PathValues(self, vector).at
            weights = [at(weight_rows[row]).value for row in rows if row in weight_rows]
            probed.value |= self.code.either(each.differs(0.0) for each in weights)
        return probed.value

    def undo(self, values: PathValues, write: RecordWriter, guarded: bool) -> Transpose:
        """For one vector, take the weights of the rows that `write` sets back to all that it reads."""
        code, lines = self.code, Lines()
        rows = LocalRows(self.block, values.vector, code.gap())
        with code.writing(lines), rows.in_use():
            write(values)
            seeds = self._seeds(rows, WeightSet.TOTAL)
        transpose = self._run_backward(values, lines, rows, seeds, WeightSet.TOTAL, guarded)
        for row, weight in self._weights_before(values, transpose, rows, seeds, WeightSet.TOTAL):
            values.at(row).value = weight
        return transpose

    def probe(self, values: PathValues, write: RecordWriter, guarded: bool) -> Transpose:
        """Do as `undo` does for the probe, and add the gaps of the ties that are met. It must come first.

        The record is written twice. In the second, the total's weights go only as far as the ties, which hand
        them to their gaps in the first.
        """
        code, formulas, lines, gaps = self.code, self.undoing.formulas, Lines(), list[Vector]()
        rows, held_rows = (LocalRows(self.block, values.vector, code.gap()) for _ in range(2))
        held_values = _HeldValues(values)
        with code.writing(lines):
            with rows.in_use(), formulas.noting_gaps(gaps):
                write(values)
                seeds = self._seeds(rows, WeightSet.PROBE)
            with held_rows.in_use(), formulas.probing(gaps):
                write(held_values)
                of_total = self._seeds(held_rows, WeightSet.TOTAL)
        largest = code.largest(values.at(row).value for row in seeds)
        transpose = self._run_backward(values, lines, rows, seeds | of_total, WeightSet.PROBE, guarded)
        for row, weight in self._weights_before(values, transpose, rows, seeds, WeightSet.PROBE):
            values.at(row).value = (abs(weight) < largest * _CANCELLED).where(0.0, weight)
        return transpose

    def _seeds(self, rows: LocalRows, weights: WeightSet) -> dict[str, Vector]:
        """The new value of each row that has been set, by the row of its weights."""
        weight_rows = self.weight_rows[weights]
        return {weight_rows[row]: value for row, value in rows.after().items() if row in weight_rows}

    def _run_backward(
        self,
        values: PathValues,
        lines: Lines,
        rows: LocalRows,
        seeds: Mapping[str, Vector],
        weights: WeightSet,
        guarded: bool,
    ) -> Transpose:
        """Write the `lines` and their transpose, which leaves weights on all that they read."""
        code, cells = self.undoing.code, self.undoing.formulas.tables.input_cells
        with code.writing(lines):
            outcome = code.linearized(code.vector(0.0), lambda: [(x, 1.0) for x in seeds.values()])
        read = [value for row, value in rows.before.items() if row in self.weight_rows[weights]]
        program = Program(
            code, lines, [x.name for x in (*read, *self._sources.values(), *cells)], outcome.name
        )
        transpose, recording = self.undoing.transpose(program, cells, weights, guarded), code.gap()
        for row, result in seeds.items():
            if result.name in program.active:
                transpose.weight_of(result.name).value = values.at(row).value
        transpose.write_backward()
        transpose.write_forward(recording)
        return transpose

    def _weights_before(
        self,
        values: PathValues,
        transpose: Transpose,
        rows: LocalRows,
        seeds: Mapping[str, Vector],
        weights: WeightSet,
    ) -> Iterable[tuple[str, Vector]]:
        """Yield each row of weights that the record changes, with what it held before the record."""
        weight_rows = self.weight_rows[weights]
        read = [(weight_rows[row], value.name) for row, value in rows.before.items() if row in weight_rows]
        yield from ((row, transpose.taken(name)) for row, name in read if row in seeds)
        for row, name in read:
            if row not in seeds and name in transpose.program.active:
                yield row, values.at(row).value + transpose.taken(name)

    def add_weights(self, transpose: Transpose, weights: WeightSet) -> None:
        """After the loop over vectors: add up over its scenarios the weights of the tape's numbers."""
        for (start, place), number in self._sources.items():
            if number.name in transpose.program.active:
                address = self.code.offset(self.undoing.weights_at(start, RECORDS, weights), place)
                _add_lanes(self.code, address, transpose.taken(number.name))

    def write_common(self, values: PathValues) -> None:
        """Work out the rows of the cache that vary. `values` must be `UncachedValues`."""
        for expr, row in self.common.items():
            values.at(row).value = values(expr)


def _add_lanes(code: Builder, address: str, terms: Vector) -> None:
    arguments = [f"double {code.let(f'load double, ptr {address}')}", f"{REAL} {terms.name}"]
    call = code.call("double", f"llvm.vector.reduce.fadd.v{WIDTH}f64", arguments)
    code.do(f"store double {code.let(call.replace('call', 'call reassoc', 1))}, ptr {address}")


class UncachedValues(PathValues):
    """Formulas that are worked out from the paths and the record, even if they are common to all policies."""

    def is_cached(self, expr: Expr) -> bool:
        """Whether a formula is read from the cache, which none is."""
        return False


class _HeldValues(PathValues):
    """The same formulas as some `original` ones, but no weight goes from them to a number or a table."""

    def __init__(self, original: PathValues) -> None:
        super().__init__(original.record, original.vector)
        self._original = original

    def is_cached(self, expr: Expr) -> bool:
        return self._original.is_cached(expr)

    def work_out(self, expr: Expr) -> Vector:
        value = super().work_out(expr)
        return value if reads_path(expr) and expr.op != "take" else self.code.held(value)
