"""One record of a tape, undone: its code is worked out again from the restored rows, and then run backward.

A row is a number for each scenario of a block, such as a mass or a balance. Its weights are in a row of an
array like its own. The weights of the tape's numbers are in "<record weights>", which is like the tape.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ....specs.model.expression import Expr
from ...adjoint.inputs import Dependence
from ...lowering.path_recursions import Recursion
from ..formulas.survivors import StepSurvival
from ..llvm.builder import CELLS, REAL, WIDTH, Builder, Lines, Variable, Vector
from ..llvm.uniform import ArrayVariable, moved
from ..reverse.program import Program, ReversibleBuilder
from ..reverse.source import BY_CELLS, TAPE
from ..reverse.tape import Tape
from ..reverse.thresholds import ProbedFormulas
from ..reverse.transpose import Transpose
from ..scenarios.path_values import BLOCK, BlockArrays, PathValues, Record
from ..scenarios.records import Column, RecordKind

RECORDS, RECORD_WEIGHTS = "<records>", "<record weights>"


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
        self, code: ReversibleBuilder, formulas: ProbedFormulas, block: BlockArrays, varies: Dependence
    ) -> None:
        self.code, self.formulas, self.block, self.varies = code, formulas, block, varies
        self.workings, self.blocks = Tape(code, block.arrays.address(TAPE)), 0

    def weights_at(self, address: str, array: str, weights: str) -> str:
        """The address in the array `weights` that matches an address in `array`, which has the same shape."""
        code, arrays = self.code, self.block.arrays
        place, start = (code.let(f"ptrtoint ptr {x} to i64") for x in (address, arrays.address(array)))
        distance = code.let(f"sub i64 {place}, {start}")
        return code.let(f"getelementptr i8, ptr {arrays.address(weights)}, i64 {distance}")


class UndoneRecord(Record):
    """A record that is being undone. `weight_rows` has the row of weights of each row that inputs change.

    `common` has the rows of the cache among those, by their formulas.
    """

    def __init__(
        self, undoing: Undoing, kind: RecordKind, start: str, ring: str, rows: dict[str, str]
    ) -> None:
        super().__init__(undoing.block, kind, start, ring)
        self.undoing, self.weight_rows, self.common = undoing, dict(rows), dict[Expr, str]()
        self.weights = undoing.weights_at(start, RECORDS, RECORD_WEIGHTS)
        self._sources: dict[int, Vector] = {}
        self._gathered: list[Transpose] = []

    def number(self, column: Column) -> Vector:
        """A column's number, in every lane."""
        number = super().number(column)
        if is_varied(column, self.undoing.varies):
            self._sources[self.kind.place(column)] = number
        return number

    def history(self, recursion: Recursion, made: str) -> list[str]:
        """The address of each carried number after so many steps."""
        rows, formulas = super().history(recursion, made), (recursion.openings, *recursion.steps)
        if any(self.undoing.varies(formula) for each in formulas for formula in each):
            with self.code.writing(self.ahead):
                for row in rows:
                    self.weight_rows[row] = self.undoing.weights_at(row, "<history>", "<history weights>")
        return rows

    def cached(self, expr: Expr) -> str:
        """The address of the row that holds a formula which is common to all policies."""
        row = super().cached(expr)
        if expr not in self.common and self.undoing.varies(expr):
            self.common[expr] = row
            with self.code.writing(self.ahead):
                self.weight_rows[row] = self.undoing.weights_at(row, "<cache>", "<cache weights>")
        return row

    def undo(self, values: PathValues, write: Callable[[PathValues], None]) -> None:
        """For one vector, take the weights of the rows that `write` sets back to all that it reads."""
        undoing, code, lines = self.undoing, self.undoing.code, Lines()
        rows = _LocalRows(self, values, code.gap())
        with code.writing(lines), rows.in_use():
            write(values)
            results = {row: local.value for row, local in rows.locals.items() if local.is_set}
            results = {row: value for row, value in results.items() if row in self.weight_rows}
            outcome = code.linearized(code.vector(0.0), lambda: [(x, 1.0) for x in results.values()])
        read = {row: value for row, value in rows.before.items() if row in self.weight_rows}
        cells = undoing.formulas.tables.input_cells  # which are read here if a path chooses among them
        sources = [*read.values(), *self._sources.values(), *cells, undoing.formulas.tied]
        program = Program(code, lines, [source.name for source in sources], outcome.name)
        shadows, looked_up = {CELLS: self.block.arrays.address(BY_CELLS)}, {cell.name for cell in cells}
        transpose = Transpose(code, program, undoing.workings, shadows, looked_up, undoing.blocks)
        undoing.blocks += len(program.retraced)
        recording = code.gap()
        for row, result in results.items():
            weights = values.at(self.weight_rows[row])
            if result.name in program.active:
                transpose.weight_of(result.name).value = weights.value
        transpose.write_backward()
        transpose.write_forward(recording)
        for row in results:
            values.at(self.weight_rows[row]).value = transpose.taken(read[row].name)
        for row, value in read.items():
            if row not in results and value.name in program.active:
                values.at(self.weight_rows[row]).value += transpose.taken(value.name)
        self._gathered.append(transpose)

    def add_weights(self) -> None:
        """After the loop over vectors: add up over its scenarios the weights of the numbers and of ties."""
        transpose = self._gathered.pop()
        sums = [(self.code.offset(self.weights, place), number) for place, number in self._sources.items()]
        for address, source in (*sums, (self.block.arrays.address("<tied>"), self.undoing.formulas.tied)):
            if source.name in transpose.program.active:
                _add_lanes(self.code, address, transpose.taken(source.name))

    def undo_common(self) -> None:
        """Take the weights that the cache has gathered for this time back to the record's numbers."""

        def write(values: PathValues) -> None:
            for expr, row in self.common.items():
                values.at(row).value = values(expr)

        with self.code.counting(BLOCK // WIDTH) as vector:
            self.undo(_UncachedValues(self, vector), write)
        self.add_weights()


def _add_lanes(code: Builder, address: str, terms: Vector) -> None:
    arguments = [f"double {code.let(f'load double, ptr {address}')}", f"{REAL} {terms.name}"]
    call = code.call("double", f"llvm.vector.reduce.fadd.v{WIDTH}f64", arguments)
    code.do(f"store double {code.let(call.replace('call', 'call reassoc', 1))}, ptr {address}")


class _UncachedValues(PathValues):
    """Formulas that are worked out from the paths and the record, even if they are common to all policies."""

    def is_cached(self, expr: Expr) -> bool:
        return False


class _LocalRow(Variable):
    """A copy of one vector of a row, which notes whether the code sets it."""

    is_set = False

    @property
    def value(self) -> Vector:
        return self.code.real(f"load {REAL}, ptr {self.place}")

    @value.setter
    def value(self, value: Vector) -> None:
        self.is_set = True
        self.code.do(f"store {REAL} {value.name}, ptr {self.place}")


class _LocalRows:
    """Copies of the rows that a record uses, so that working it out again changes none of them.

    `before` has the value that each had, which is read in the `loads`.
    """

    def __init__(self, record: Record, values: PathValues, loads: Lines) -> None:
        self.record, self.code, self._vector, self._loads = record, record.code, values.vector, loads
        self.before, self.locals = dict[str, Vector](), dict[str, _LocalRow]()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """A block in which the kernel's formulas read and set the copies."""
        block, self._copies = self.record.block, self.code.gap()
        block.stand_in = self._at
        yield
        block.stand_in = None

    def _at(self, row: str) -> Variable:
        if row not in self.locals:
            with self.code.writing(self._loads):
                self.before[row] = ArrayVariable(self.code, moved(self.code, row, self._vector, WIDTH)).value
            with self.code.writing(self._copies):
                self.locals[row] = _LocalRow(self.code, self.before[row])
            self.locals[row].is_set = False
        return self.locals[row]
