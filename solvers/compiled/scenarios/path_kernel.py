"""The path kernel: it plays each policy's tape, with the scenarios of a block in its lanes.

It adds each policy's weighted present values to "<means>", by (policy, column, lane), with their error in a
last column; and its present values times its "<weights>" to "<totals>", by (block, column, rounded or
remainder, scenario). Cash flows go to "<flows>", by (block, period, column, scenario), each scenario times
its "<flow weights>".
"""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import NamedTuple

from ....specs.model.expression import ONE, Expr
from ....specs.model.operators import Table
from ....specs.model.resolved import Stage
from ...common.mesh_transitions import ROUNDS
from ...common.tolerances import KERNEL_OVERFLOW, NEAR_UNDERFLOW
from ...lowering.actions import Amount, StagedDates
from ...lowering.path_formulas import PathFormulas, carried, given, reads_path
from ...lowering.path_plan import PathPlan
from ...lowering.path_recursions import LENGTH, Recursion, piece_hazard
from ...lowering.regular_dates import regular_stages
from ..dated_moves import Date, Round, cause_round
from ..equations.running_totals import edge_gains
from ..formulas.evaluation import ReadFormula
from ..formulas.survivors import StepSurvival
from ..llvm.builder import MISSING, REAL, WIDTH, Builder, Lines, Mask, Vector
from ..llvm.columns import KernelArrays
from ..llvm.elementary import exp_and_expm1
from ..llvm.uniform import ArrayVariable, choice, moved, whole_at
from ..source import KernelSource, finished_source
from .cursor import Cursor
from .path_values import BLOCK, BlockArrays, PathValues, PolicyTape, Record, bare_formulas, size
from .quadrature import integral, integral_while_positive
from .records import LEAST_STAYING, MADE, MOST_LEFT, RECORDS, CashFlowPeriod, RecordKind, TapeLayout


class PathKernel(NamedTuple):
    """The kernel's `source`, and the `layout` of the tape that it plays.

    `tables` lists the tables of paths that it reads, each with its axis of scenarios. For each slot, the
    cache needs `cached` rows of scenarios, and `tags` numbers. A block has `width` scenarios.
    """

    source: KernelSource
    layout: TapeLayout
    tables: list[tuple[Table, int]]
    cached: int
    tags: int
    width: int


def write_path_kernel(plan: PathPlan) -> PathKernel:
    """Generate the path kernel of a plan."""
    code, body = Builder(), Lines()
    arrays, formulas = KernelArrays(code, "0"), bare_formulas(code)
    with code.writing(body), code.counting(size(arrays, "blocks")) as number:
        block = BlockArrays(formulas, arrays, PathFormulas(plan.scenarios), number, BLOCK)
        with code.counting(size(arrays, "policies")) as policy:
            Player(plan, block, policy).play()
    code.lines += [code.prologue, body]
    source = finished_source(formulas, arrays, integrates=False)
    return PathKernel(source, block.layout, list(block.tables), block.cached, block.tags, BLOCK)


class _PathDate(Date):
    values: PathValues

    def _within(self, needed: Mask) -> PathValues:
        return self.values.apart()


class Player:
    """Writes the loop over one policy's records. `entries` has a row for each mass, then for each value,
    and a last for the values' error. `at_nodes` has a row for each node, for each formula of an accrual.
    """

    def __init__(self, plan: PathPlan, block: BlockArrays, policy: str) -> None:
        self.plan, self.steps, self.block, self.policy = plan, plan.steps, block, policy
        self.code, self.arrays = code, arrays = block.code, block.arrays
        self.states, self.columns = len(plan.steps.states), len(plan.steps.payments)
        self.entries = self._rows(self.states + self.columns + 1)
        formulas = ((each, expr) for each in plan.accruals for expr in (each.rate, each.driver) if expr)
        self.at_nodes = {key: self._rows(plan.nodes) for key in formulas}
        self.weight = code.spread(arrays.address("<weights>"), policy)
        self.tape = PolicyTape(self._first_record(policy), whole_at(code, arrays.address("<rings>"), policy))
        self._moves: list[tuple[Lines, Cursor, RecordKind]] = []

    def _first_record(self, policy: str) -> str:
        first = whole_at(self.code, self.arrays.address("<tape starts>"), policy)
        return moved(self.code, self.arrays.address(RECORDS), first)

    def _rows(self, count: int) -> list[str]:
        room = self.code.allocate(REAL, count * self.block.width // WIDTH)
        return [self.code.offset(room, row * self.block.width) for row in range(count)]

    def play(self) -> None:
        """Write the loop, with a block for each kind of record."""
        self._each_record(self.tape.first, self._play_record)
        self._write_moves()

    def _each_record(self, first: str, write: Callable[[str, RecordKind], None]) -> None:
        """Write a loop over the records from the address `first`. `write` is given the address of each."""
        code, cursor = self.code, Cursor(self.code, first)
        with code.loop() as go_on:
            start = cursor.address()
            go_on(code.let(f"icmp ne i64 {(number := whole_at(code, start, 0))}, 0"))
            with choice(code, number) as case:
                for kind in self.block.layout.kinds:  # which grow as recursions are met
                    with case(kind.number):
                        write(start, kind)
                        self._moves.append((code.gap(), cursor, kind))

    def _write_moves(self) -> None:
        """Write the moves from each record to the next, once all the columns are known."""
        while self._moves:
            lines, cursor, kind = self._moves.pop()
            with self.code.writing(lines):
                cursor.push(kind.size)

    def _play_record(self, start: str, kind: RecordKind) -> None:
        # The closing record adds exactly, which it could not if products were fused.
        rounding = nullcontext() if kind is self.block.layout.closes else self.code.fusing()
        with Record(self.block, kind, start, self.tape).vectors() as values, rounding:
            self._write(kind, values)

    def _write(self, kind: RecordKind, values: PathValues) -> None:
        layout = self.block.layout
        own = {layout.begins: self._begin, layout.between: self._between, layout.closes: self._close}
        own |= {layout.dates: self._date, layout.regular_dates: self._regular_date}
        if write := (own | {layout.nodes: self._node, layout.accrues: self._accrue}).get(kind):
            write(values)
        for recursion, records in list(layout.recursions.items()):
            if kind is records.opening:
                self._set(values, values.record.history(recursion, "0"), recursion.openings)
            elif kind in records.steps:
                self._step(values, recursion, recursion.steps[records.steps.index(kind)])

    def _step(self, values: PathValues, recursion: Recursion, formulas: tuple[Expr, ...]) -> None:
        record, made = values.record, values.record.whole(MADE)
        with self.code.writing(record.ahead):
            following = self.code.plus(made, 1)
        for place, row in enumerate(record.history(recursion, made)):
            values.known[carried(place)] = values.at(row).value
        self._set(values, record.history(recursion, following), formulas)

    def _set(self, values: PathValues, rows: list[str], formulas: tuple[Expr, ...]) -> None:
        for row, value in zip(rows, list(map(values, formulas)), strict=True):
            values.at(row).value = value

    def _begin(self, values: PathValues) -> None:
        for entry, row in enumerate(self.entries):
            first = values(given(("mass", entry))) if entry < self.states else self.code.vector(0.0)
            values.at(row).value = first

    def _between(self, values: PathValues) -> None:
        for place, cause in enumerate(self.plan.causes):
            if (force := self.plan.path_forces.get(place)) is None:
                survival = StepSurvival(*(values(given((name, place))) for name in StepSurvival._fields))
            else:
                staying, change = exp_and_expm1(-values(piece_hazard(force)))
                survival = StepSurvival(-change, staying)
            if self.plan.accruals:
                trusted = survival.staying >= values(LEAST_STAYING)
                survival = survival._replace(staying=trusted.where(survival.staying, MISSING))
            self._apply(cause_round(cause, survival, values, self.code.always), values)

    def _node(self, values: PathValues) -> None:
        for (accrual, expr), rows in self.at_nodes.items():
            row, value = values.record.node_row(rows[0]), values(expr)
            mass = values.at(self.entries[accrual.state]).value
            values.at(row).value = mass.times_or_zero(value) if expr is accrual.rate else value

    def _accrue(self, values: PathValues) -> None:
        for accrual in self.plan.accruals:
            rates, drivers = (
                [values.at(row).value for row in self.at_nodes[accrual, expr]] if expr else []
                for expr in (accrual.rate, accrual.driver)
            )
            mean, error = integral_while_positive(rates, drivers) if drivers else integral(rates)
            if accrual.in_cash:
                self._add_flow(accrual.amount, mean * values(LENGTH), values)
            else:
                values.at(self.entries[self.states + accrual.amount.column]).value += mean * values(LENGTH)
                values.at(self.entries[-1]).value += self.code.held(error * values(LENGTH))

    def _date(self, values: PathValues) -> None:
        calendars = self.steps.acting_calendars()
        falls: Mapping[StagedDates, Mask] = {each: values.record.flag(given(each)) for each in calendars}
        date = _PathDate(self.steps, values, falls, cash=self.plan.frequency is not None)
        self._pay(date, Stage.BEFORE_MOVES)
        for stage in ROUNDS:
            if stage == Stage.SINGLE_MOVES and not self.steps.staying:
                with self.code.when(date.any_falls(stage), likely=False):
                    self._apply(_PathDate(self.steps, values.apart(), falls, date.cash).round(stage), values)
            else:
                self._apply(date.round(stage), values)
        self._pay(date, Stage.ARREARS)
        self._pay(date, Stage.ADVANCE)

    def _regular_date(self, values: PathValues) -> None:
        for stage in regular_stages(self.steps):
            masses = [values.at(self.entries[shares.source]).value for shares in stage]
            for shares, mass in zip(stage, masses, strict=True):
                left = values(shares.left) * mass
                for condition in shares.conditions:
                    if reads_path(condition):
                        left = values(condition).equals(1.0).where(left, MISSING)
                    else:
                        values.record.kind.conditions[condition] = None
                if shares.left is not ONE or shares.conditions:
                    values.at(self.entries[shares.source]).value = left
            for shares, mass in zip(stage, masses, strict=True):
                arrivals = [(self.entries[state], share) for state, share in shares.arrivals]
                for row, gain in (*self._regular_gains(shares.paid), *arrivals):
                    total = values.at(row)
                    total.value = mass.fma(values(gain), total.value)
                for amount, share in shares.paid:
                    self._add_cash(amount, mass * values(share), values, values)

    def _regular_gains(self, paid: list[tuple[Amount, Expr]]) -> list[tuple[str, Expr]]:
        """The rows of values to which one life adds on a regular date, each with what it adds."""
        return [(self.entries[self.states + amount.column], x * amount.discounted) for amount, x in paid]

    def _pay(self, date: _PathDate, stage: Stage) -> None:
        for pay, falls, read in date.pays(stage):
            mass = falls.where(date.values.at(self.entries[pay.state]).value)
            paid = date.values.at(self.entries[self.states + pay.amount.column])
            paid.set_where(mass.differs(0.0), mass.fma(read(pay.amount.discounted), paid.value))
            self._add_cash(pay.amount, mass, read, date.values)

    def _apply(self, outflows: Round, values: PathValues) -> None:
        gains: list[tuple[int, Vector]] = []
        for state, (departures, left, claims) in outflows.items():
            mass = values.at(self.entries[state])
            for share, edge, read in departures:
                gains += edge_gains(edge, moving := mass.value.times_or_zero(share), read, self.states)
                for claim in edge.claims:
                    self._add_cash(claim, moving, read, values)
            mass.value = staying = mass.value.times_or_zero(left)
            for due, claim, read in claims:
                paid_to = due.where(staying)
                gains.append((self.states + claim.column, paid_to.times_or_zero(read(claim.discounted))))
                self._add_cash(claim, paid_to, read, values)
        for entry, gain in gains:
            values.at(self.entries[entry]).value += gain

    def _add_cash(self, amount: Amount, mass: Vector, read: ReadFormula, values: PathValues) -> None:
        if self.plan.frequency is not None and amount.cash is not None:
            self._add_flow(amount, mass.times_or_zero(read(amount.cash)), values)

    def _add_flow(self, amount: Amount, cash: Vector, values: PathValues) -> None:
        code, period = self.code, values.record.whole(CashFlowPeriod(amount.paid))
        with code.writing(values.ahead):
            flows = moved(
                code, self.arrays.address("<flows>"), self.block.block, size(self.arrays, "flow stride")
            )
            row = code.offset(
                moved(code, flows, period, self.columns * self.block.width), amount.column * self.block.width
            )
            weights = self.block.by_scenario("<flow weights>")
        weight = self.weight * values.at(weights).value
        values.at(row).value += weight * cash

    def _close(self, values: PathValues) -> None:
        code, entries = self.code, [values.at(row).value for row in self.entries]
        discount, left = values(self.steps.model.discount), code.total(map(abs, entries[: self.states]))
        done = (code.total(map(abs, entries)) < KERNEL_OVERFLOW) & (left <= values(MOST_LEFT))
        done &= (discount > NEAR_UNDERFLOW) & (discount < 1 / NEAR_UNDERFLOW)
        scale = done.where(1.0 / discount, MISSING)
        shares = values.at(self.block.by_scenario("<scenario weights>")).value
        means = moved(code, self.arrays.address("<means>"), self.policy, (self.columns + 1) * WIDTH)
        ArrayVariable(code, code.offset(means, self.columns * WIDTH)).value += shares * entries[-1] * scale
        totals = self.block.by_scenario("<totals>", 2 * self.columns)
        for column, paid in enumerate(entries[self.states : -1]):
            ArrayVariable(code, code.offset(means, column * WIDTH)).value += shares * (value := paid * scale)
            rounded, remainder = (
                values.at(code.offset(totals, (2 * column + k) * self.block.width)) for k in (0, 1)
            )
            # Knuth's two-sum, as `ScenarioTotals` adds.
            before, term = rounded.value, value * self.weight
            rounded.value = total = before + term
            part = total - before
            remainder.value += (before - (total - part)) + (term - part)
