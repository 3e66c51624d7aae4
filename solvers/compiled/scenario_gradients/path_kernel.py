"""The path kernel that differentiates: it plays each policy's tape for a block of scenarios, and undoes it.

On the way forward it gives the "<means>" as the ordinary kernel does. It notes in "<played>" where each
record is and whether it has met a tie, and keeps in "<overwritten>" the rows that the record replaces. On the
way back it restores them, so that nothing else need be recorded. It sets "<probed>" if it meets any tie.

The weights of a formula that is common to all policies gather beside the cache. Only the last record to read
it for some time on its clocks takes them further back, and a first pass over the tapes flags those records.
"""

from functools import partial
from typing import NamedTuple

from ....specs.model.expression import Expr, field, walk
from ....specs.model.operators import InputTable
from ...lowering.actions import Amount
from ...lowering.path_formulas import reads_path
from ...lowering.path_plan import PathPlan
from ..llvm.builder import EVERY_LANE, FLAG, WIDTH, Lines, Mask, MaskVariable
from ..llvm.columns import KernelArrays
from ..llvm.uniform import choice, moved, store_first, whole_at
from ..reverse.program import ReversibleBuilder
from ..reverse.totals import COEFFICIENTS
from ..scenarios.cursor import Cursor
from ..scenarios.path_kernel import PathKernel, Player
from ..scenarios.path_values import BLOCK, BlockArrays, PathValues, Record, size
from ..scenarios.records import MADE, RECORDS, SLOT, Clock, RecordKind
from ..source import finished_source
from .formulas import InputPathFormulas
from .records import RecordWriter, UncachedValues, Undoing, UndoneRecord, WeightSet
from .ties import PathTies, TieWatch

PLAYED = 2
"""The numbers that "<played>" has for each record."""
_MANY_SCENARIOS = 500
_MOST_LINES = 300_000  # since the text is about ten times as long as the valuation's


def coefficient_field(payment: int) -> str:
    """The name of the field from which the tape kernel reads a payment's coefficient in the total."""
    return f"<coefficient {payment}>"


class _CachePlaces(NamedTuple):
    """The first of the rows and of the tags that a kind of record has in each slot of the cache."""

    row: int
    tag: int


def write_reversed_path_kernel(
    plan: PathPlan, paths: InputPathFormulas, guarded: bool
) -> tuple[PathKernel, dict[InputTable, int]]:
    """Generate the kernel that gives the weights of a plan's tapes.

    Unless it is `guarded`, a missing value that no life meets may leave weights missing. The input tables
    that it reads itself come back too, each with the place of its first cell.
    """
    code, flagging, body = ReversibleBuilder(), Lines(), Lines()
    arrays = KernelArrays(code, "0")
    formulas = PathTies(arrays)
    # Undoing a record takes more setting up than playing it, which a wider block repays. Accruals have too
    # many rows for that.
    width = BLOCK * (2 if plan.scenarios.count >= _MANY_SCENARIOS and not plan.accruals else 1)
    with code.writing(body), code.counting(size(arrays, "blocks")) as number:
        block = BlockArrays(formulas, arrays, paths, number, width)
        with code.counting(size(arrays, "policies")) as policy:
            player = _ReversingPlayer(plan, Undoing(code, formulas, block, paths.varies), policy, guarded)
            player.play()
    with code.writing(flagging):
        player.flag_last_readers()
    code.lines += [code.prologue, flagging, body]
    source = finished_source(formulas, arrays, integrates=False, most_lines=_MOST_LINES)
    kernel = PathKernel(source, block.layout, list(block.tables), block.cached, block.tags, width)
    return kernel, formulas.tables.input_tables


class _ReversingPlayer(Player):
    """Writes the loops over one policy's records, forward and then backward."""

    def __init__(self, plan: PathPlan, undoing: Undoing, policy: str, guarded: bool) -> None:
        super().__init__(plan, undoing.block, policy)
        self.undoing, self.guarded = undoing, guarded
        (self._regular_total,) = self._rows(1)
        rows = [*self.entries, self._regular_total]
        self.weight_rows = dict(zip(rows, self._rows(len(rows)), strict=True))
        for (accrual, expr), rows in self.at_nodes.items():
            # A driver has no weights: the rate is 0 where it changes sign, so that time may be held.
            if expr is accrual.rate:
                self.weight_rows |= zip(rows, self._rows(len(rows)), strict=True)
        self._played, self._overwritten = (
            Cursor(self.code, self.arrays.address(name)) for name in ("<played>", "<overwritten>")
        )
        self._probing = MaskVariable(self.code, self.code.never)  # whether a later record has met a tie
        self._places: dict[RecordKind, _CachePlaces] = {}
        self._with_ties: set[RecordKind] = set()
        self._clocks: dict[RecordKind, list[Expr]] = {}  # of the common formulas that inputs change

    def play(self) -> None:
        """Write both loops."""
        code, block = self.code, self.block
        self._each_record(self.tape.first, self._forward)
        filled = block.cached, block.tags
        with code.loop() as go_on:
            go_on(code.let(f"icmp ne ptr {self._played.address()}, {self.arrays.address('<played>')}"))
            start = code.let(f"load ptr, ptr {(note := self._played.pop(PLAYED))}")
            with choice(code, whole_at(code, start, 0)) as case:
                for kind in self._places:
                    # The record reads the same formulas in the same order, and so finds them in the cache.
                    block.cached, block.tags = self._places[kind]
                    with case(kind.number):
                        self._backward(start, kind, note)
        block.cached, block.tags = filled
        self._write_moves()

    def _begin(self, values: PathValues) -> None:
        super()._begin(values)
        values.at(self._regular_total).value = self.code.vector(0.0)

    def _regular_gains(self, paid: list[tuple[Amount, Expr]]) -> list[tuple[str, Expr]]:
        """All the payments as one, unless the errors of accruals must be measured against each."""
        if self.plan.accruals or not paid:
            return super()._regular_gains(paid)
        coefficients = [field(coefficient_field(self.steps.payments[amount.column])) for amount, _ in paid]
        terms = [
            factor * x * amount.discounted for factor, (amount, x) in zip(coefficients, paid, strict=True)
        ]
        return [(self._regular_total, self.block.paths.factored(terms))]

    def _close(self, values: PathValues) -> None:
        # A missing total makes the error missing too.
        values.at(self.entries[-1]).value += values.at(self._regular_total).value * 0.0
        super()._close(values)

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
        if kind is layout.nodes:
            # An accrual is linear in its rates, so their values are not needed again.
            drivers = (rows for (accrual, expr), rows in self.at_nodes.items() if expr is not accrual.rate)
            return [record.node_row(rows[0]) for rows in drivers]
        moves_lives = kind in (layout.between, layout.dates, layout.regular_dates)
        return self.entries[: self.states] if moves_lives else []

    def _forward(self, start: str, kind: RecordKind) -> None:
        code, formulas = self.code, self.undoing.formulas
        self._places[kind] = _CachePlaces(self.block.cached, self.block.tags)
        code.do(f"store ptr {start}, ptr {(note := self._played.push(PLAYED))}")
        rows = self._replaced(record := Record(self.block, kind, start, self.tape))
        kept, watch = self._overwritten.push(len(rows) * self.block.width), TieWatch(code)
        with record.vectors() as values, code.fusing(), formulas.watching(watch):
            for place, row in enumerate(rows):
                values.at(code.offset(kept, place * self.block.width)).value = values.at(row).value
            self._write(kind, values)
        if (met := watch.met()) is not None:
            self._with_ties.add(kind)
            code.do(f"store i1 {met.anywhere()}, ptr {code.offset(note, 1)}")

    def _backward(self, start: str, kind: RecordKind, note: str) -> None:
        code, layout = self.code, self.block.layout
        record = UndoneRecord(self.undoing, kind, start, self.tape, self.weight_rows)
        rows = self._replaced(record)
        kept = self._overwritten.pop(len(rows) * self.block.width)

        def restore(values: PathValues) -> None:
            for place, row in enumerate(rows):
                values.at(row).value = values.at(code.offset(kept, place * self.block.width)).value
            if kind is layout.closes:
                self._seed(values)

        write, probing = self._total if kind is layout.closes else partial(self._write, kind), code.gap()
        with record.vectors() as values, code.fusing():
            restore(values)
            transpose = record.undo(values, write, self._is_guarded(kind))
        record.add_weights(transpose, WeightSet.TOTAL)
        hands_on = bool(self._with_ties and record.weight_rows[WeightSet.PROBE].keys() & rows)
        if hands_on or kind in self._with_ties:
            with code.writing(probing), code.when(self._needs_probe(record, hands_on, note), likely=False):
                self._probing.value = code.always
                self._probe(record.apart(), PathValues, write, restore)
        if record.common:
            clocks = (clock for expr in record.common for clock in self.block.paths.clocks(expr) or ())
            self._clocks[kind] = list(dict.fromkeys(clocks))
            with code.when(code.spread(self._flag_of(start), 0).differs(0.0), likely=False):
                self._undo_common(record.apart())

    def _is_guarded(self, kind: RecordKind) -> bool:
        """Whether a kind is undone with guards, as those always are that often pass over missing values."""
        layout = self.block.layout
        return self.guarded or kind in (layout.dates, layout.accrues, layout.closes)

    def _needs_probe(self, record: UndoneRecord, hands_on: bool, note: str) -> Mask:
        """Some lanes if a record has met a tie, or if it `hands_on` balances that a later one has probed."""
        code, needed = self.code, MaskVariable(self.code, self.code.never)
        if hands_on:
            with code.when(self._probing.value):
                needed.value = (own := record.apart()).is_probed(self._replaced(own))
        if record.kind not in self._with_ties:
            return needed.value
        met = code.let(f"load i1, ptr {code.offset(note, 1)}")
        return Mask(code, code.let(f"select i1 {met}, {EVERY_LANE}, {FLAG} {needed.value.name}"))

    def _probe(
        self,
        record: UndoneRecord,
        values_of: type[PathValues],
        write: RecordWriter,
        restore: RecordWriter = lambda _: None,
    ) -> None:
        store_first(self.code.vector(1.0), self.arrays.address("<probed>"), 0)
        with self.code.counting(self.block.width // WIDTH) as vector, self.code.fusing():
            restore(values := values_of(record, vector))
            transpose = record.probe(values, write, self._is_guarded(record.kind))
        record.add_weights(transpose, WeightSet.PROBE)

    def _undo_common(self, record: UndoneRecord) -> None:
        """Take the weights that the cache has gathered for this time back to what its formulas read."""
        code = self.code
        if any(part.op == "tie" and reads_path(part) for part in walk(record.common)):
            self._probe(record, UncachedValues, record.write_common)
        elif self._with_ties:
            with code.when(record.is_probed(record.common.values()), likely=False):
                self._probe(record.apart(), UncachedValues, record.write_common)
        with code.counting(self.block.width // WIDTH) as vector, code.fusing():
            transpose = record.undo(UncachedValues(record, vector), record.write_common, self.guarded)
        record.add_weights(transpose, WeightSet.TOTAL)

    def _total(self, values: PathValues) -> None:
        """Put the total that is differentiated into the last of the entries, in place of the error."""
        coefficients, terms = self.arrays.address(COEFFICIENTS), [values.at(self._regular_total).value]
        for payment, row in zip(self.steps.payments, self.entries[self.states : -1], strict=True):
            with self.code.writing(values.ahead):
                coefficient = self.code.spread(coefficients, payment)
            terms.append(coefficient * values.at(row).value)
        values.at(self.entries[-1]).value = self.code.total(terms) / values(self.steps.model.discount)

    def _seed(self, values: PathValues) -> None:
        for row in self.weight_rows.values():
            values.at(row).value = self.code.vector(0.0)
        shares = values.at(self.block.by_scenario("<scenario weights>")).value
        values.at(self.weight_rows[self.entries[-1]]).value = self.weight * shares

    def _flag_of(self, start: str) -> str:
        """The address of a record's flag, which takes the place of the weight of its kind's number."""
        return self.undoing.weights_at(start, RECORDS, WeightSet.TOTAL)

    def flag_last_readers(self) -> None:
        """Write the first pass, which meets the records in the opposite order to that of their undoing."""
        code, count = self.code, size(self.arrays, "policies")

        def flag(start: str, kind: RecordKind) -> None:
            if kind not in self._clocks:
                return
            slot = whole_at(code, start, kind.place(SLOT))
            tags = moved(code, self.arrays.address("<later tags>"), slot, size(self.arrays, "tags"))
            clocks = [code.spread(start, kind.place(Clock(clock))) for clock in self._clocks[kind]]
            own = dict(enumerate([code.vector(1.0), *clocks], self._places[kind].tag))
            is_last = code.either(code.spread(tags, place).differs(tag) for place, tag in own.items())
            store_first(is_last.where(1.0), self._flag_of(start), 0)
            for place, tag in own.items():
                store_first(tag, tags, place)

        if self._clocks:
            with code.counting(count) as turn:
                policy = code.let(f"sub i64 {code.plus(count, -1)}, {turn}")
                self._each_record(self._first_record(policy), flag)
            self._write_moves()
