"""The path kernel that differentiates: it plays each policy's tape for a block of scenarios, and undoes it.

On the way forward it gives the "<means>" as the ordinary kernel does. It notes where each record is in
"<played>", and keeps in "<overwritten>" the masses and balances that the record replaces. On the way back it
restores them, so that nothing else need be recorded.

The weights of a formula that is common to all policies gather beside the cache. Only the last record to read
it for some time on its clocks takes them further back, and a first pass over the tapes flags those records.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ....specs.model.expression import Expr
from ....specs.model.operators import InputTable
from ...adjoint.inputs import Dependence
from ...lowering.actions import Uncompilable
from ...lowering.path_plan import PathPlan
from ..llvm.builder import Builder, Lines, Mask, Vector
from ..llvm.columns import KernelArrays
from ..llvm.uniform import choice, moved, store_first, whole_at
from ..reverse.program import ReversibleBuilder
from ..reverse.thresholds import ProbedFormulas
from ..reverse.totals import COEFFICIENTS
from ..scenarios.path_kernel import PathKernel, Player
from ..scenarios.path_values import BLOCK, BlockArrays, PathValues, Record, size
from ..scenarios.records import MADE, SLOT, Clock, RecordKind
from ..source import finished_source
from .formulas import InputPathFormulas
from .records import RECORD_WEIGHTS, RECORDS, Undoing, UndoneRecord


class _CachePlaces(NamedTuple):
    """The first of the rows and of the tags that a kind of record has in each slot of the cache."""

    row: int
    tag: int


def write_reversed_path_kernel(
    plan: PathPlan, varies: Dependence
) -> tuple[PathKernel, dict[InputTable, int]]:
    """Generate the kernel that gives the weights of a plan's tapes. The plan may have no accruals.

    The input tables that it reads itself come back too, each with the place of its first cell.
    """
    code, flagging, body = ReversibleBuilder(), Lines(), Lines()
    arrays = KernelArrays(code, "0")
    formulas = _PathTies(arrays, 1)
    with code.writing(body), code.counting(size(arrays, "blocks")) as number:
        block = BlockArrays(formulas, arrays, InputPathFormulas(plan.scenarios, varies), number)
        with code.counting(size(arrays, "policies")) as policy:
            player = _ReversingPlayer(plan, Undoing(code, formulas, block, varies), policy)
            player.play()
    if any(isinstance(table, InputTable) for table, _ in block.tables):
        raise Uncompilable("the paths themselves are inputs")
    with code.writing(flagging):
        player.flag_last_readers()
    code.lines += [code.prologue, flagging, body]
    source = finished_source(formulas, arrays, integrates=False)
    kernel = PathKernel(source, block.layout, list(block.tables), block.cached, block.tags)
    return kernel, formulas.tables.input_tables


class _PathTies(ProbedFormulas):
    def compute(self, expr: Expr, args: list[Vector], needed: Mask) -> Vector:
        if expr.op == "tie" and expr.data.slack is None:
            raise Uncompilable("an input moves a bend between dates, in a formula that reads a path", expr)
        return super().compute(expr, args, needed)


class _Cursor:
    """An address that the code moves along an array."""

    def __init__(self, code: Builder, start: str) -> None:
        self.code, self._place = code, code.allocate("ptr")
        self.move_to(start)

    def address(self) -> str:
        return self.code.let(f"load ptr, ptr {self._place}")

    def move_to(self, address: str) -> None:
        self.code.do(f"store ptr {address}, ptr {self._place}")

    def push(self, numbers: int) -> str:
        self.move_to(self.code.offset(start := self.address(), numbers))
        return start

    def pop(self, numbers: int) -> str:
        self.move_to(start := self.code.offset(self.address(), -numbers))
        return start


class _ReversingPlayer(Player):
    """Writes the loops over one policy's records, forward and then backward."""

    def __init__(self, plan: PathPlan, undoing: Undoing, policy: str) -> None:
        super().__init__(plan, undoing.block, policy)
        self.undoing = undoing
        self.weight_rows = dict(zip(self.entries, self._rows(len(self.entries)), strict=True))
        self._played, self._overwritten = (
            _Cursor(self.code, self.arrays.address(name)) for name in ("<played>", "<overwritten>")
        )
        self._places: dict[RecordKind, _CachePlaces] = {}
        self._clocks: dict[RecordKind, list[Expr]] = {}  # of the common formulas that inputs change
        self._moves: list[tuple[Lines, _Cursor, RecordKind]] = []

    def play(self) -> None:
        """Write both loops."""
        code, block = self.code, self.block
        self._each_record(self.policy, self._forward)
        filled = block.cached, block.tags
        with code.loop() as go_on:
            go_on(code.let(f"icmp ne ptr {self._played.address()}, {self.arrays.address('<played>')}"))
            start = code.let(f"load ptr, ptr {self._played.pop(1)}")
            with choice(code, whole_at(code, start, 0)) as case:
                for kind in self._places:
                    # The record reads the same formulas in the same order, and so finds them in the cache.
                    block.cached, block.tags = self._places[kind]
                    with case(kind.number):
                        self._backward(start, kind)
        block.cached, block.tags = filled
        self._write_moves()

    def _each_record(self, policy: str, write: Callable[[str, RecordKind], None]) -> None:
        """Write a loop over a policy's records, from its first. `write` is given the address of each kind."""
        code, first = self.code, whole_at(self.code, self.arrays.address("<tape starts>"), policy)
        cursor = _Cursor(code, moved(code, self.arrays.address(RECORDS), first))
        with code.loop() as go_on:
            start = cursor.address()
            go_on(code.let(f"icmp ne i64 {(number := whole_at(code, start, 0))}, 0"))
            with choice(code, number) as case:
                for kind in self.block.layout.kinds:  # which grow as recursions are met
                    with case(kind.number):
                        write(start, kind)
                        self._moves.append((code.gap(), cursor, kind))

    def _write_moves(self) -> None:
        """Write the moves from each record to the next, whose lengths are known only once it is undone."""
        while self._moves:
            lines, cursor, kind = self._moves.pop()
            with self.code.writing(lines):
                cursor.push(kind.size)

    def _replaced(self, record: Record) -> list[str]:
        """The rows that a record overwrites, and that an earlier one may have read."""
        layout, kind = self.block.layout, record.kind
        for recursion, records in layout.recursions.items():
            if kind is records.opening:
                return record.history(recursion, "0")
            if kind in records.steps:
                made = record.whole(MADE)
                with self.code.writing(record.ahead):
                    following = self.code.plus(made, 1)
                return record.history(recursion, following)
        return (
            self.entries[: self.states]
            if kind in (layout.between, layout.dates, layout.regular_dates)
            else []
        )

    def _forward(self, start: str, kind: RecordKind) -> None:
        code = self.code
        self._places[kind] = _CachePlaces(self.block.cached, self.block.tags)
        code.do(f"store ptr {start}, ptr {self._played.push(1)}")
        rows = self._replaced(record := Record(self.block, kind, start, self.ring))
        kept = self._overwritten.push(len(rows) * BLOCK)
        with record.vectors() as values, code.fusing():
            for place, row in enumerate(rows):
                values.at(code.offset(kept, place * BLOCK)).value = values.at(row).value
            self._write(kind, values)

    def _backward(self, start: str, kind: RecordKind) -> None:
        code, closes = self.code, kind is self.block.layout.closes
        rows = self._replaced(record := UndoneRecord(self.undoing, kind, start, self.ring, self.weight_rows))
        kept = self._overwritten.pop(len(rows) * BLOCK)
        with record.vectors() as values, code.fusing():
            for place, row in enumerate(rows):
                values.at(row).value = values.at(code.offset(kept, place * BLOCK)).value
            if closes:
                self._seed(values)
            record.undo(values, self._total if closes else partial(self._write, kind))
        record.add_weights()
        if record.common:
            clocks = (clock for expr in record.common for clock in self.block.paths.clocks(expr) or ())
            self._clocks[kind] = list(dict.fromkeys(clocks))
            with code.when(code.spread(record.weights, 0).differs(0.0), likely=False):
                record.undo_common()

    def _total(self, values: PathValues) -> None:
        """Put the total that is differentiated into the last of the entries, in place of the error."""
        coefficients, terms = self.arrays.address(COEFFICIENTS), []
        for payment, row in zip(self.steps.payments, self.entries[self.states : -1], strict=True):
            with self.code.writing(values.ahead):
                coefficient = self.code.spread(coefficients, payment)
            terms.append(coefficient * values.at(row).value)
        values.at(self.entries[-1]).value = self.code.total(terms) / values(self.steps.model.discount)

    def _seed(self, values: PathValues) -> None:
        *others, total = self.weight_rows.values()
        for row in others:
            values.at(row).value = self.code.vector(0.0)
        values.at(total).value = self.weight * values.at(self.block.by_scenario("<scenario weights>")).value

    def flag_last_readers(self) -> None:
        """Write the first pass, which meets the records in the opposite order to that of their undoing.

        A record's flag takes the place of the weight of its kind's number.
        """
        code, count = self.code, size(self.arrays, "policies")

        def flag(start: str, kind: RecordKind) -> None:
            if kind not in self._clocks:
                return
            slot = whole_at(code, start, kind.place(SLOT))
            tags = moved(code, self.arrays.address("<later tags>"), slot, size(self.arrays, "tags"))
            clocks = [code.spread(start, kind.place(Clock(clock))) for clock in self._clocks[kind]]
            own = dict(enumerate([code.vector(1.0), *clocks], self._places[kind].tag))
            is_last = code.either(code.spread(tags, place).differs(tag) for place, tag in own.items())
            store_first(is_last.where(1.0), self.undoing.weights_at(start, RECORDS, RECORD_WEIGHTS), 0)
            for place, tag in own.items():
                store_first(tag, tags, place)

        if self._clocks:
            with code.counting(count) as turn:
                self._each_record(code.let(f"sub i64 {code.plus(count, -1)}, {turn}"), flag)
            self._write_moves()
