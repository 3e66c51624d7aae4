"""Formulas in the path kernel, for one record of the tape and one vector of scenarios.

What reads no path comes from the record. What is common to all policies comes from a cache, which is refilled
only when the record's clocks differ from those for which it was last filled. So on a book whose dates agree,
no exponential is taken after the first policy.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import NamedTuple

from ....specs.model.expression import SCENARIO, SOLVER_OPS, TIME, Expr, field, walk
from ....specs.model.operators import Table
from ...lowering.actions import Uncompilable
from ...lowering.path_formulas import PathFormulas, carried, reads_path
from ...lowering.path_recursions import Recursion
from ...lowering.shapes import operands
from ..formulas.evaluation import Formulas, FormulaValues
from ..llvm.builder import WIDTH, Builder, Lines, Mask, Variable, Vector
from ..llvm.columns import KernelArrays
from ..llvm.uniform import ArrayVariable, first_whole, moved, store_first, whole_at
from .records import NODE, SLOT, Clock, Column, PathRow, Reading, RecordKind, TapeLayout

BLOCK = 64
"""The scenarios for which a valuation plays a tape at a time, so that their paths stay in cache."""
SIZES = ("policies", "blocks", "cached", "tags", "carried", "flow stride", "row length")
"""What the array "<sizes>" holds, in order."""
_SCENARIO = field(SCENARIO)


class BlockArrays:
    """The arrays as one block of `width` scenarios sees them, with counts of what the formulas keep there.

    `tables` has the number of the array for each table of paths and its axis of scenarios. Such an array is
    by (row, scenario), and a block reads it from the scenario that "<block starts>" gives. While there is a
    `stand_in`, it gives the variable that formulas read and set in place of a row.
    """

    def __init__(
        self, formulas: Formulas, arrays: KernelArrays, paths: PathFormulas, block: str, width: int
    ) -> None:
        self.formulas, self.code, self.arrays, self.paths = formulas, formulas.code, arrays, paths
        self.block, self.width, self.layout = block, width, TapeLayout()
        # A tag of 0 must belong to no block.
        self.number = self.code.spread(arrays.address("<block starts>"), block) + 1.0
        self._start = whole_at(self.code, arrays.address("<block starts>"), block)
        self.tables: dict[tuple[Table, int], int] = {}
        self.cached = self.tags = 0
        self.stand_in: Callable[[str], Variable] | None = None

    def by_scenario(self, name: str, rows: int = 1) -> str:
        """The address of this block's part of an array that is by (block, row, scenario)."""
        return moved(self.code, self.arrays.address(name), self.block, rows * self.width)

    def path_row(self, take: Expr, row: str, named: Callable[[str], str] = str) -> str:
        """The address of a row of the table that a look-up of a path reads. The row -1 is missing.

        `named` may turn the name of each array into that of another of the same shape.
        """
        number = self.tables.setdefault((take.data, take.args.index(_SCENARIO)), len(self.tables))
        code, arrays = self.code, self.arrays
        first = moved(code, arrays.address(named(f"<paths {number}>")), self._start)
        inside, outside = (
            moved(code, first, row, size(arrays, "row length")),
            arrays.address(named("<history>")),
        )
        return code.let(f"select i1 {code.let(f'icmp slt i64 {row}, 0')}, ptr {outside}, ptr {inside}")


def size(arrays: KernelArrays, name: str) -> str:
    """The name of one of the `SIZES`, as an integer."""
    address = arrays.address("<sizes>")
    with arrays.code.writing(arrays.code.entry):
        return whole_at(arrays.code, address, SIZES.index(name))


def row_number(formulas: Formulas, shape: tuple[int, ...], indices: list[Vector], owner: object) -> Vector:
    """The row of a table of paths at these indices; -1 if they lie outside it."""
    inside, row = formulas.code.always, formulas.code.vector(0.0)
    for axis, (index, length) in enumerate(zip(indices, shape, strict=True)):
        count = formulas.tables.number(length, (owner, axis))
        inside &= (index >= 0.0) & (index < count)
        row = row.fma(count, index.floor())
    return inside.where(row, -1.0)


def _path_row(expr: Expr) -> PathRow | None:
    """The row that a look-up reads, if the scenario is one of its indices and no other reads a path."""
    if expr.op != "take" or [arg for arg in expr.args if reads_path(arg)] != [_SCENARIO]:
        return None
    axis, shape = expr.args.index(_SCENARIO), expr.data.values.shape
    return PathRow(shape[:axis] + shape[axis + 1 :], expr.args[:axis] + expr.args[axis + 1 :])


def _is_missing_with(expr: Expr, part: Expr) -> bool:
    """Whether a formula is sure to be missing wherever `part` is."""
    return part in walk([expr], lambda each: each.args if each.op in ("add", "sub", "mul") else ())


class _VectorValues(FormulaValues):
    """Formulas in a loop over the vectors of a block. What is the same for them all is written `ahead`."""

    def __init__(self, block: BlockArrays, ahead: Lines, vector: str) -> None:
        super().__init__(block.formulas, {}, block.code.always)
        self.block, self.code, self.ahead, self.vector = block, block.code, ahead, vector

    def at(self, row: str) -> Variable:
        """This vector's part of a row of the block."""
        if self.block.stand_in is not None:
            return self.block.stand_in(row)
        return ArrayVariable(self.code, moved(self.code, row, self.vector, WIDTH))

    def __call__(self, expr: Expr) -> Vector:
        if expr.constant is not None:
            return self.formulas.fixed(expr)
        if expr not in self.known:
            self.known[expr] = self.work_out(expr)
        return self.known[expr]

    def work_out(self, expr: Expr) -> Vector:
        if expr is _SCENARIO:
            with self.code.writing(self.ahead):
                numbers = self.block.by_scenario("<scenario numbers>")
            return self.at(numbers).value
        for value, limit in (expr.args, expr.args[::-1]) if expr.op in ("min", "max") else ():
            if self.is_present(limit) or _is_missing_with(value, limit):  # which spares a test of the limit
                return (Vector.at_most if expr.op == "min" else Vector.at_least)(self(value), self(limit))
        return super().work_out(expr)

    def is_present(self, expr: Expr) -> bool:
        """Whether a value is known not to be missing."""
        return expr.constant is not None


class _CommonValues(_VectorValues):
    """Formulas that are common to all policies, worked out from their `clocks` to refill the cache."""

    def __init__(self, block: BlockArrays, ahead: Lines, vector: str, clocks: dict[Expr, Vector]) -> None:
        super().__init__(block, ahead, vector)
        self.known.update(clocks)

    def work_out(self, expr: Expr) -> Vector:
        if not reads_path(expr):
            args = [self(arg) for arg in operands(expr)]
            with self.code.writing(self.ahead):
                return self.formulas.compute(expr, args, self.needed)
        if (row := _path_row(expr)) is None:
            return super().work_out(expr)
        indices = [self(index) for index in row.indices]
        with self.code.writing(self.ahead):
            number = first_whole(row_number(self.formulas, row.shape, indices, row))
            address = self.block.path_row(expr, number)
        return self.at(address).value


class PolicyTape(NamedTuple):
    """The address of a policy's `first` record, and its `ring`.

    That is one less than the rows of the history that the policy uses in turn, which are a power of 2.
    """

    first: str
    ring: str


class Record:
    """The record at the address `start` on a `tape`, and what is read for it before the loop over vectors."""

    def __init__(self, block: BlockArrays, kind: RecordKind, start: str, tape: PolicyTape) -> None:
        self.block, self.code, self.kind, self._start, self._tape = block, block.code, kind, start, tape
        self.ahead, self._refills = self.code.gap(), self.code.gap()
        self._numbers: dict[tuple[str, int], Vector] = {}
        self._cached: dict[tuple[Expr, ...], dict[Expr, str]] = {}  # the address of each, by their clocks

    def place(self, column: Column) -> tuple[str, int]:
        """The address of the record that holds a column, and the column's place there."""
        if isinstance(column, Expr) and TIME not in column.reads:
            self.kind.fixed[column] = None
            return self._tape.first, self.block.layout.begins.place(column)
        return self._start, self.kind.place(column)

    def number(self, column: Column) -> Vector:
        """A column's number, in every lane."""
        if (place := self.place(column)) not in self._numbers:
            with self.code.writing(self.ahead):
                self._numbers[place] = self.code.spread(*place)
        return self._numbers[place]

    def flag(self, column: Column) -> Mask:
        """All the lanes or none, as a column is 1 or 0."""
        number = self.number(column)
        with self.code.writing(self.ahead):
            return number.differs(0.0)

    def whole(self, column: Column) -> str:
        """The name of a column's number, as an integer."""
        with self.code.writing(self.ahead):
            return whole_at(self.code, *self.place(column))

    def path_row(self, take: Expr, row: PathRow) -> str:
        """The address of the row of scenarios that a look-up of a path reads."""
        number = self.whole(row)
        with self.code.writing(self.ahead):
            return self.block.path_row(take, number)

    def node_row(self, first: str) -> str:
        """The address of this record's row, among those for the nodes of a step that begin at `first`."""
        node = self.whole(NODE)
        with self.code.writing(self.ahead):
            return moved(self.code, first, node, self.block.width)

    def history(self, recursion: Recursion, made: str) -> list[str]:
        """The address of each carried number after so many steps. Row 0 of the history is missing."""
        code, arrays = self.code, self.block.arrays
        with code.writing(self.ahead):
            turn = code.plus(code.let(f"and i64 {made}, {self._tape.ring}"), 1)
            row = code.let(f"select i1 {code.let(f'icmp slt i64 {made}, 0')}, i64 0, i64 {turn}")
            first = code.let(f"mul i64 {row}, {size(arrays, 'carried')}")
            start = moved(code, arrays.address("<history>"), first, self.block.width)
            place = self.block.layout.recursions[recursion].first
            return [
                code.offset(start, (place + more) * self.block.width)
                for more in range(len(recursion.openings))
            ]

    def cached(self, expr: Expr) -> str:
        """The address of the row that holds a formula which is common to all policies."""
        block, code = self.block, self.code
        addresses = self._cached.setdefault(block.paths.clocks(expr) or (), {})
        if expr not in addresses:
            slot = self.whole(SLOT)
            with code.writing(self.ahead):
                first = code.let(f"mul i64 {slot}, {size(block.arrays, 'cached')}")
                addresses[expr] = moved(
                    code, block.arrays.address("<cache>"), code.plus(first, block.cached), self.block.width
                )
            block.cached += 1
        return addresses[expr]

    @contextmanager
    def vectors(self) -> Iterator["PathValues"]:
        """The loop over the vectors of the block. It gives the formulas for the vector of the turn."""
        with self.code.counting(self.block.width // WIDTH) as vector:
            yield PathValues(self, vector)
        for clocks, addresses in self._cached.items():
            readings = {clock: self.number(Clock(clock)) for clock in clocks}
            slot = self.whole(SLOT)
            with self.code.writing(self._refills):
                self._refill(slot, readings, addresses)

    def _refill(self, slot: str, clocks: dict[Expr, Vector], addresses: dict[Expr, str]) -> None:
        block, code = self.block, self.code
        tags = moved(code, block.arrays.address("<tags>"), slot, size(block.arrays, "tags"))
        wanted = dict(enumerate([block.number, *clocks.values()], block.tags))
        block.tags += len(wanted)
        with code.when(code.either(code.spread(tags, at).differs(tag) for at, tag in wanted.items()), False):
            for place, tag in wanted.items():
                store_first(tag, tags, place)
            ahead = code.gap()
            with code.counting(self.block.width // WIDTH) as vector:
                values = _CommonValues(block, ahead, vector, clocks)
                for expr, address in addresses.items():
                    values.at(address).value = values(block.paths.for_cache(expr))


class PathValues(_VectorValues):
    """Any formula, at the time of a record."""

    def __init__(self, record: Record, vector: str) -> None:
        super().__init__(record.block, record.ahead, vector)
        self.record = record

    def __call__(self, expr: Expr) -> Vector:
        """The value of an expression, for this vector of scenarios."""
        return super().__call__(self.block.paths.arranged(expr))

    def is_present(self, expr: Expr) -> bool:
        """Whether a value is known not to be missing."""
        return super().is_present(expr) or (self.record.kind.complete and not reads_path(expr))

    def is_cached(self, expr: Expr) -> bool:
        """Whether a formula is read from the cache."""
        return self.block.paths.is_common(expr)

    def apart(self) -> "PathValues":
        """The same formulas, for a block of code that must keep its workings to itself."""
        values = copy(self)
        values.known = dict(self.known)
        return values

    def work_out(self, expr: Expr) -> Vector:
        """Write the code for an expression that is not yet known."""
        if not reads_path(expr):
            return self.record.number(expr)
        if self.is_cached(expr):
            return self.at(self.record.cached(expr)).value
        if expr.op in SOLVER_OPS:
            return self._recursion(expr)
        if expr.op == "require" and self.is_present(expr.args[1]) and self.record.kind.complete:
            self.record.kind.conditions[expr.args[1]] = None
            return self(expr.args[0])
        if (row := _path_row(expr)) is None:
            return super().work_out(expr)
        return self.at(self.record.path_row(expr, row)).value

    def _recursion(self, expr: Expr) -> Vector:
        if expr.op not in ("account", "integral", "exits"):
            raise Uncompilable("a value or a balance needs a solve of its own in each scenario", expr)
        if any(map(reads_path, expr.args)):
            raise Uncompilable("an account or an integral is read at a time that depends on the path", expr)
        layout = self.block.layout
        if expr.op == "account":
            recursion, result = layout.system(expr.data.system), carried(expr.data.place)
        else:
            recursion, result = layout.span(expr, self.record.kind)
        rows = self.record.history(recursion, self.record.whole(Reading(recursion, expr.args)))
        values = _VectorValues(self.block, self.ahead, self.vector)
        values.known.update({carried(place): self.at(row).value for place, row in enumerate(rows)})
        return values(result)


def bare_formulas(code: Builder) -> Formulas:
    """The `Formulas` of the path kernel, which reads no field and solves for nothing itself."""

    def no_field(name: str) -> Vector:
        raise Uncompilable("a field is read where only the paths are known", field(name))

    return Formulas(code, no_field, {}, 1)
