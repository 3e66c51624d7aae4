"""The tape kernel: it takes a policy in each lane through its dates, and writes what reads no path.

A policy's records go into "<records>" from its "<tape start>", for as long as its "<tape room>" lasts. If
"<guarded>" is 1, none of its dates counts as regular. The outputs are the length that the tape needs, which
is missing if the policy cannot be vouched for, and the most steps by which a recursion is read in arrears.
"""

from collections.abc import Mapping

from ....specs.model.accounts import AccountSystem
from ....specs.model.expression import SAME_DATE, Expr, T
from ...common.quadrature import gauss
from ...lowering.actions import StagedDates
from ...lowering.path_formulas import given
from ...lowering.path_plan import PathPlan
from ...lowering.path_recursions import LENGTH, Recursion
from ...lowering.regular_dates import regular_calendars
from ..equations.accounts import next_step
from ..formulas.evaluation import Formulas, FormulaValues
from ..formulas.intervals import LONGEST, Interval
from ..formulas.survivors import KeptHazard, StepSurvival
from ..forward import MOST_STEPS
from ..llvm.builder import BATCHES, MISSING, NUMBERS, Builder, Lines, Mask, MaskVariable, Variable, Vector
from ..llvm.columns import KernelArrays
from ..schedule import DateCursor
from ..source import KernelSource, finished_source, operator_writers
from .path_values import row_number
from .records import (
    LEAST_STAYING,
    MADE,
    MOST_LEFT,
    NODE,
    RECORDS,
    SLOT,
    CashFlowPeriod,
    Clock,
    Column,
    PathRow,
    Reading,
    RecordKind,
    TapeLayout,
)

# A clock is rounded to a whole number of these parts of a year, which is coarser than the rounding of dates
# but changes no value by more than about 1e-12. Months, quarters and years are not changed at all.
_TICKS = 12 * 2.0**37
_SLACK = 1e-6  # of the time between two dates of the cache
_SLOT_OF_DATE = given("slot of date")


def write_tape_kernel(plan: PathPlan, layout: TapeLayout) -> KernelSource:
    """Generate the kernel that writes the tapes of a plan, in the layout that its path kernel plays."""
    code, body = Builder(), Lines()
    with code.counting(BATCHES) as batch:
        arrays = KernelArrays(code, batch)
        formulas = Formulas(code, arrays.read, operator_writers(), 1)
        with code.writing(body):
            Recorder(plan, layout, formulas, arrays).record()
        code.lines += [code.prologue, body]
    return finished_source(formulas, arrays, integrates=False)


class Recorder:
    """Writes the code that takes a batch of policies through their dates, and writes their records."""

    def __init__(self, plan: PathPlan, layout: TapeLayout, formulas: Formulas, arrays: KernelArrays) -> None:
        self.plan, self.layout, self.formulas, self.arrays = plan, layout, formulas, arrays
        code = self.code = formulas.code
        self.asked, self.horizon = arrays.read("<t>"), arrays.read("<horizon>")
        self.length, self.arrears = Variable(code, 0.0), Variable(code, 0.0)
        self.made = {
            recursion: [Variable(code, 0.0) for _ in recursion.steps] for recursion in layout.recursions
        }
        self.reached = {recursion: Variable(code, MISSING) for recursion in layout.recursions}

    def record(self) -> None:
        """Write the records of the policies of a batch, and their outputs."""
        code, layout, steps = self.code, self.layout, self.plan.steps
        begin = self.asked.at_least(0.0)  # nothing happens before entry
        schedule = DateCursor(
            self.formulas, self.plan.calendars, begin, self.horizon, self.arrays.read("<stage>")
        )
        t, turns = Variable(code, schedule.missing.where(MISSING, begin)), Variable(code, 0.0)
        in_force, state = begin <= self.horizon + SAME_DATE, self.arrays.read("<state>")
        masses = [(in_force & state.equals(float(number))).where(1.0) for number in steps.states]
        self._emit(layout.begins, begin, code.always, {given(("mass", k)): x for k, x in enumerate(masses)})
        for recursion, records in layout.recursions.items():
            if recursion.system is not None:
                self._emit(records.opening, self.asked, code.always, {})
        has_steps = self.plan.causes or self.plan.accruals
        with code.loop() as go_on:
            start = t.value
            going = (start < self.horizon - SAME_DATE) | (schedule.upcoming() <= start + 2 * SAME_DATE)
            go_on(in_time := going & (turns.value < MOST_STEPS))
            turns.value += 1.0
            target = self.horizon.at_most(schedule.upcoming())
            moving = in_time & (target > start + SAME_DATE)
            t.set_where(moving, self._between(start, target, moving) if has_steps else target)
            self._date(t.value, schedule.pass_dates(t.value, in_time), t.value <= begin)
        self._emit(layout.closes, self.asked, code.always, {MOST_LEFT: self.arrays.read("<most left>")})
        self._write([code.vector(0.0)], code.always)
        self.arrays.put(0, (going | t.value.missing()).where(MISSING, self.length.value))
        self.arrays.put(1, self.arrears.value)

    def _date(self, t: Vector, falls: Mapping[StagedDates, Mask], is_first: Mask) -> None:
        """Record a date. On the first, balances often tie or are 0, which a regular record cannot ignore."""
        code, acting = self.code, self.plan.steps.acting_calendars()
        flags = {given(calendar): falls[calendar].where(1.0) for calendar in acting}
        waiting = MaskVariable(code, code.either(falls[calendar] for calendar in acting))
        if regular := regular_calendars(self.plan.steps):
            others = code.either(falls[calendar] for calendar in acting if calendar not in regular)
            others |= is_first | self.arrays.read("<guarded>").equals(1.0)
            with code.when(needed := waiting.value & ~others):
                waiting.value &= ~self._emit(self.layout.regular_dates, t, needed, flags)
        with code.when(needed := waiting.value):
            self._emit(self.layout.dates, t, needed, flags)

    def _between(self, start: Vector, target: Vector, moving: Mask) -> Vector:
        """Record a step towards `target`, and give the time at which it ends."""
        end = self._piece_end(self.plan.cut_by, start, target, moving) if self.plan.cut_by else target
        if self.plan.accruals:
            self._accrue(start, end, moving)
        elif self.plan.causes:
            self._causes(start, end, moving, {})
        return end

    def _accrue(self, start: Vector, end: Vector, moving: Mask) -> None:
        """Record the causes from each node of a step to the next, with the nodes, and then the accruals."""
        code, nodes, tables = self.code, self.plan.nodes, self.formulas.tables
        first, dates = tables.sequence([0.0, *gauss(nodes).nodes, 1.0]), self._dates_since_today(start)
        node, slot = Variable(code, 0.0), (dates - (dates + _SLACK).floor() > _SLACK).where(nodes + 1.0)
        with code.counting(nodes + 1) as turn:
            begins, ends = (
                (end - start).fma(code.spread(NUMBERS, code.plus(turn, first + more)), start)
                for more in (0, 1)
            )
            # Lives that left before the first node would be paid nothing, and no error would show it.
            least = node.value.equals(0.0).where(0.5)
            known = {NODE: node.value, _SLOT_OF_DATE: slot + node.value, LEAST_STAYING: least}
            if self.plan.causes:
                self._causes(begins, ends, moving, known)
            with code.when(inside := moving & (node.value < float(nodes))):
                self._emit(self.layout.nodes, ends, inside, known)
            node.value += 1.0
        self._emit(self.layout.accrues, (start + end) * 0.5, moving, {LENGTH: end - start})

    def _causes(self, start: Vector, end: Vector, moving: Mask, known: Mapping[Expr, Vector]) -> None:
        known = {LENGTH: end - start, **known}
        for place, cause in enumerate(self.plan.causes):
            if place not in self.plan.path_forces:
                survival = KeptHazard(self.formulas, cause.hazard).over(start, end, moving)
                known |= {
                    given((name, place)): x for name, x in zip(StepSurvival._fields, survival, strict=True)
                }
        self._emit(self.layout.between, (start + end) * 0.5, moving, known)

    def _dates_since_today(self, t: Vector) -> Vector:
        return (t - self.asked) * self.formulas.tables.number(self.plan.dates_a_year, "dates")

    def _piece_end(self, exprs: list[Expr], start: Vector, target: Vector, needed: Mask) -> Vector:
        interval = Interval(self.formulas, start, exprs, needed)
        if interval.longest < LONGEST:  # a formula may have a narrow peak
            target = target.at_most(start + interval.longest)
        length, arrives = interval.room(target - start)
        return arrives.where(target, start + length)

    def _emit(self, kind: RecordKind, t: Vector, needed: Mask, known: Mapping[Expr, Vector]) -> Mask:
        """Write a record for the time `t`, after those of the steps of the recursions that it reads.

        Gives the lanes in which it is written: those that are `needed`, unless its kind must be complete.
        """
        columns = [column for _, column in kind.columns]
        date = (self._dates_since_today(t) + _SLACK).floor()
        slot = self._within(date.fma(float(self.plan.slots_a_date), known.get(_SLOT_OF_DATE, 0.0)), "<slots>")
        values = FormulaValues(self.formulas, {T: t, SLOT: slot, **known}, needed)
        if kind.complete:
            exprs = [each for each in (*columns, *kind.fixed) if isinstance(each, Expr)]
            needed &= ~self.code.either(values(expr).missing() for expr in exprs)
            needed &= ~self.code.either(values(condition).differs(1.0) for condition in kind.conditions)
        steps = self._read([column for column in columns if isinstance(column, Reading)], values, needed)
        numbers = [steps[x] if isinstance(x, Reading) else self._column(x, values) for x in columns]
        self._write([self.code.vector(float(kind.number)), *numbers], needed)
        return needed

    def _read(self, readings: list[Reading], values: FormulaValues, needed: Mask) -> dict[Reading, Vector]:
        """Record the steps that lead up to some readings, and give the number of each one's last step."""
        steps: dict[Reading, Vector] = {}
        for recursion in dict.fromkeys(reading.recursion for reading in readings):
            own = {
                reading: list(map(values, reading.args))
                for reading in readings
                if reading.recursion is recursion
            }
            if recursion.system is None:
                steps |= {reading: self._span(recursion, x, y, needed) for reading, (x, y) in own.items()}
                continue
            counts = {r: ((n >= 0.0) & (n < MOST_STEPS)).where(n, -1.0) for r, (n,) in own.items()}
            most = self.code.largest(count.at_least(0.0) for count in counts.values())
            self._advance(recursion, recursion.system, most, needed)
            steps |= counts
        for reading, count in steps.items():  # only now, since one recursion may have advanced another
            behind = (needed & (count >= 0.0)).where(self._made(reading.recursion) - count)
            self.arrears.value = self.arrears.value.at_least(behind)
        return steps

    def _column(self, column: Column, values: FormulaValues) -> Vector:
        if isinstance(column, Clock):
            return (values(column.elapsed) * _TICKS + 0.5).floor() / _TICKS
        if isinstance(column, PathRow):
            return row_number(self.formulas, column.shape, list(map(values, column.indices)), column)
        if isinstance(column, CashFlowPeriod):
            frequency = self.formulas.tables.number(self.plan.frequency or 0, "periods")
            return self._within(
                ((values(column.date) + SAME_DATE - self.asked) * frequency).floor(), "<periods>"
            )
        assert isinstance(column, Expr)
        return values(column)

    def _within(self, place: Vector, count: str) -> Vector:
        """A place among as many as the input `count` says. One that is missing becomes the first."""
        return self.code.vector(0.0).at_least(place).at_most(self.arrays.read(count) - 1.0)

    def _write(self, numbers: list[Vector], needed: Mask) -> None:
        first, length = (
            self.arrays.read("<tape start>") + self.length.value,
            self.length.value + float(len(numbers)),
        )
        fits = needed & (length <= self.arrays.read("<tape room>"))
        self._put(numbers, fits.where(first).whole(), fits)
        self.length.set_where(needed, length)

    def _put(self, numbers: list[Vector], places: str, fits: Mask) -> None:
        for place, number in enumerate(numbers):
            self.code.scatter(self.code.offset(self.arrays.address(RECORDS), place), places, number, fits)

    def _made(self, recursion: Recursion) -> Vector:
        return self.code.total(each.value for each in self.made[recursion])

    def _advance(self, recursion: Recursion, system: AccountSystem, count: Vector, needed: Mask) -> None:
        """Record the steps of a system of accounts, until `count` have been made."""
        code, made = self.code, self.made[recursion]
        with code.loop() as go_on:
            go_on(going := needed & ((so_far := self._made(recursion)) < count))
            for kind, own, (date, due) in zip(
                self.layout.recursions[recursion].steps,
                made,
                next_step(self.formulas, system, made, going),
                strict=True,
            ):
                with code.when(due):
                    self._emit(kind, date, due, {MADE: so_far})
                    own.value += due.where(1.0)

    def _span(self, recursion: Recursion, begins: Vector, ends: Vector, needed: Mask) -> Vector:
        """Record the pieces of a span. Gives the steps made at its end, or -1 if it has no value."""
        code, records = self.code, self.layout.recursions[recursion]
        (made,), reached = self.made[recursion], self.reached[recursion]
        afresh = needed & ~(reached.value <= ends + SAME_DATE) if recursion.runs_on else needed
        with code.when(afresh):
            self._emit(records.opening, begins, afresh, {})
            made.set_where(afresh, 0.0)
            reached.set_where(afresh, begins)
        with code.loop() as go_on:
            start = reached.value
            go_on(going := needed & (start < ends - SAME_DATE) & (made.value < MOST_STEPS))
            end = self._piece_end(list(recursion.cut_by), start, ends, going)
            self._emit(records.steps[0], (start + end) * 0.5, going, {LENGTH: end - start, MADE: made.value})
            made.value += going.where(1.0)
            reached.set_where(going, end)
        is_sound = reached.value >= ends - SAME_DATE
        if recursion.is_integral:  # which cannot run backward; whereas nobody exits in such a span
            is_sound &= ends >= begins - SAME_DATE
        return is_sound.where(made.value, -1.0)
