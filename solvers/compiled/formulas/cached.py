"""Formulas in a loop over dates, each part worked out again only when it jumps.

Most of a formula, such as a look-up in a table or a yearly rise, is constant or a straight line for many
dates on end, so a kernel keeps that piece of it. Where the jumps recur it keeps the next piece too. The lanes
reach their birthdays and anniversaries on different turns, but with a piece in hand they can be refilled
together.
"""

from typing import NamedTuple

from ....specs.model.expression import JUMPING, RESERVE, TIME, ZERO, Expr, T, apply, substitute, walk
from ...lowering.hazards import hazard_of
from ...lowering.shapes import Shape, integrand_at_end, operands, periods_a_year, shape_on_dates
from ..llvm.builder import INFINITY, MISSING, Lines, Mask, Variable, Vector
from ..llvm.elementary import SMALL_EXPONENT, exp, small_expm1
from .evaluation import Formulas, FormulaValues
from .piecewise import Piece, driver
from .survivors import KeptHazard

_PAST_THE_JUMP = 1e-11  # of the clock's unit: above rounding, and below the slack of equal dates
_LARGEST_EXPONENT = 600.0  # past which an exponential is too near underflow or overflow to go on from
_PLAIN_ARITHMETIC = frozenset({"t", "add", "sub", "mul"})
_RECURRING = frozenset({"floor", "index", "integral"})
# These jump, count, or have a pole, so a change in the last bit of an operand can change them altogether.
NEED_EXACT_OPERANDS = JUMPING | {"take", "account", "continuous_account", "pv", "div", "sqrt", "log", "pow"}


class _DatePiece(Piece):
    """A formula from one time until it next jumps or bends, with each jump shifted by its slack."""

    def jump(self, expr: Expr, given: Shape) -> Shape:
        reached = driver(expr, self.start) + self.formulas.slack(expr)
        self.limit(self.distance(reached, driver(expr, self.slopes), *self.bounds(expr, reached)[1:]))
        return Shape.LEVEL

    def bend(self, expr: Expr, given: Shape) -> Shape:
        # A date that falls on the bend begins the next piece, which a run from that date needs.
        self.limit(self.bend_line(expr, _PAST_THE_JUMP)[1] - _PAST_THE_JUMP / 2)
        return Shape.LINE

    def other(self, expr: Expr, given: Shape) -> Shape:
        # Of all other operations, `shape_on_dates` lets only the integral of a stepped rate be kept.
        self.shape(rate := integrand_at_end(expr))
        self.slopes[expr] = self.start(rate) * self.slopes(expr.args[1])
        return Shape.LINE


class KeptFormula(NamedTuple):
    """One or two `pieces` of a formula, between these `bounds` on the clock.

    A piece is its value at a clock of 0, and for a line its slope.
    """

    pieces: list[list[Variable]]
    bounds: list[Variable]

    def at(self, clock: Vector) -> Vector:
        """Its value at a reading of the clock that the pieces cover."""
        values = [p[1].value.fma(clock, p[0].value) if len(p) > 1 else p[0].value for p in self.pieces]
        return (clock <= self.bounds[1].value).where(*values) if len(values) > 1 else values[0]


class _Refills:
    """The code that refills the formulas kept at one place, behind one test of whether any has run out.

    The `clock` is the time, with the sign of the loop's `direction`.
    """

    def __init__(self, formulas: Formulas, t: Vector, needed: Mask, direction: int) -> None:
        self.formulas, self.code, self.needed, self.direction = formulas, formulas.code, needed, direction
        self.horizon = formulas.horizon  # on the clock
        self.clock = t if direction > 0 else -t
        self._test, self._refills = self.code.gap(), Lines()

    def _variables(self, count: int, first: float) -> list[Variable]:
        with self.code.writing(self.code.prologue):
            return [Variable(self.code, first) for _ in range(count)]

    def _outside(self, low: Variable, high: Variable) -> Mask:
        return self.needed & ~((self.clock >= low.value) & (self.clock <= high.value))

    def _due(self, low: Variable, high: Variable, in_hand: Vector) -> Mask:
        """The lanes that are not covered; and before a run, those that no longer have a piece `in_hand`."""
        return self._outside(low, high) | (
            self.formulas.before_run.value & self.needed & (self.clock > in_hand)
        )

    def keep(self, expr: Expr, recurring: bool) -> KeptFormula:
        """Keep a formula whose shape is `LEVEL` or `LINE`, with two pieces if its jumps are `recurring`."""
        code, size = self.code, 1 + (shape_on_dates(expr) == Shape.LINE)
        if not self._test:
            self._low, self._high, self._in_hand = self._variables(3, INFINITY)
            with (
                code.writing(self._test),
                code.when(self._due(self._low, self._high, self._in_hand.value), False),
            ):
                self._low.value = code.vector(-INFINITY)
                self._high.value = self._in_hand.value = code.vector(INFINITY)
                code.lines.append(self._refills)
        pieces = [self._variables(size, MISSING) for _ in range(1 + recurring)]
        low, *_, high = bounds = self._variables(2 + recurring, INFINITY)

        def in_hand() -> Vector:
            if not recurring:
                return code.vector(INFINITY)
            last = (bounds[1].value < high.value).where(bounds[1].value, -INFINITY)
            return (high.value < self.horizon).where(last, INFINITY)

        with code.writing(self._refills):
            with code.when(self._due(low, high, in_hand())):
                (self._refill_two if recurring else self._refill_one)(expr, pieces, bounds)
            self._low.value = self._low.value.at_least(low.value)
            self._high.value = self._high.value.at_most(high.value)
            self._in_hand.value = self._in_hand.value.at_most(in_hand())
        return KeptFormula(pieces, bounds)

    def _piece(self, expr: Expr, start: Vector, needed: Mask) -> tuple[list[Vector], Vector]:
        """The piece that begins at a reading of the clock, and the reading at which it ends."""
        time, pace = start if self.direction > 0 else -start, self.code.vector(float(self.direction))
        piece = _DatePiece(self.formulas, time, pace, [expr], needed)
        value, slope = piece.start(expr), piece.slopes(expr)
        return [value - slope * start, slope] if piece.shape(expr) == Shape.LINE else [
            value
        ], start + piece.reach

    def _refill_one(self, expr: Expr, pieces: list[list[Variable]], bounds: list[Variable]) -> None:
        fresh, end = self._piece(expr, self.clock, self.needed)
        for kept, part in zip([*pieces[0], *bounds], [*fresh, self.clock, end], strict=True):
            kept.set_where(self.needed, part)

    def _refill_two(self, expr: Expr, pieces: list[list[Variable]], bounds: list[Variable]) -> None:
        """Move every lane on by a piece. Then start afresh in any lane that is still not covered."""
        (low, split, high), clock, turn = bounds, self.clock, Variable(self.code, 0.0)
        with self.code.loop() as go_on:
            first, single = turn.value.equals(0.0), split.value >= high.value
            restart = self._outside(low, high) & ~(first & (clock >= low.value))
            spent = ((clock > split.value) | single) & (high.value < INFINITY)
            advance = self.needed & ~restart & spent
            start = advance.where(high.value + _PAST_THE_JUMP, clock)
            fresh, end = self._piece(expr, start, restart | advance)
            for current, following, part in zip(
                [*pieces[0], split], [*pieces[1], high], [*fresh, end], strict=True
            ):
                if current is split:
                    low.value = restart.where(clock, (advance & ~single).where(split.value, low.value))
                current.value = restart.where(part, advance.where(following.value, current.value))
                following.set_where(restart | advance, part)
            turn.value += 1.0
            # Lanes that jump together can take a run twice as long if they all move on once more.
            spent = ((clock > split.value) | (split.value >= high.value)) & (high.value < self.horizon)
            again = self.code.unanimous(spent & self.formulas.before_run.value, self.needed)
            go_on(first & (self._outside(low, high) | again))


def _moving_operands(expr: Expr) -> list[Expr]:
    return [arg for arg in operands(expr) if TIME in arg.reads]


def _only_count(expr: Expr) -> Expr | None:
    """The count of periods through which alone the formula reads time, as a month's end does; or None."""
    parts = walk([expr], lambda part: () if periods_a_year(part) else _moving_operands(part))
    clocks = [part for part in parts if part is T or periods_a_year(part)]
    alone = len(clocks) == 1 and clocks[0] not in (T, expr) and RESERVE not in expr.reads
    return clocks[0] if alone else None


class CachedValues(FormulaValues):
    """Formulas at the time `t` of a loop. They are quickest if time moves steadily in `direction`, 1 or -1.

    The values are right in the lanes that are `needed`, whatever the order of the times.
    """

    def __init__(self, formulas: Formulas, t: Vector, needed: Mask, direction: int | None = None) -> None:
        super().__init__(formulas, {T: t}, needed)
        self.direction = direction or formulas.direction
        self.pieces: dict[Expr, KeptFormula] = {}
        self.hazards: dict[Expr, KeptHazard] = {}  # by their "exits" expression
        self.counted: dict[
            Expr, tuple[Expr, CachedValues, Expr]
        ] = {}  # each with its clock, and on that clock
        self._refills = _Refills(formulas, t, needed, self.direction)
        self._by_count: dict[Expr, CachedValues] = {}
        self._exact: dict[Expr, Vector] = {T: t}

    def work_out(self, expr: Expr) -> Vector:
        """Write the code for an expression that is not yet known."""
        if shape_on_dates(expr) != Shape.CURVE:
            operations = [part.op for part in walk([expr], _moving_operands)]
            if len(operations) > 3 or not _PLAIN_ARITHMETIC.issuperset(operations):
                self.pieces[expr] = self._refills.keep(expr, not _RECURRING.isdisjoint(operations))
                return self.pieces[expr].at(self._refills.clock)
        # A count with its sign changed is the clock itself.
        if (count := _only_count(expr)) is not None and expr is not -count and not self._has_shortcut(expr):
            return self._on_clock_of(count, expr)
        if expr.op == "exits" and expr.data[1] is ZERO and (hazard := hazard_of(expr.data[0])):
            self.hazards[expr] = KeptHazard(self.formulas, hazard)
            return self.hazards[expr].over(self(expr.args[0]), self(expr.args[1]), self.needed).leaving
        if expr.op == "exp":
            return self._exponential(self(expr.args[0]))
        if expr.op == "pow" and shape_on_dates(expr.args[0]) == Shape.LEVEL:
            base, power = expr.args
            return self._exponential(self(power).times_or_zero(self(apply("log", base))))
        read = self.exactly if expr.op in NEED_EXACT_OPERANDS else self
        return self.formulas.compute(expr, [read(arg) for arg in operands(expr)], self.needed)

    def _has_shortcut(self, expr: Expr) -> bool:
        return any(part in self.shortcuts for part in walk([expr], _moving_operands))

    def _exponential(self, exponent: Vector) -> Vector:
        """Interest and indexation change little from date to date, so the last value needs only a short
        series.
        """
        code = self.formulas.code
        with code.writing(code.prologue):
            last_exponent, value = Variable(code, MISSING), Variable(code, MISSING)
        change = exponent - last_exponent.value
        with code.either_way(self.needed & ~(abs(change) <= SMALL_EXPONENT), likely=False) as otherwise:
            value.value = exp(exponent)
            last_exponent.value = (abs(exponent) < _LARGEST_EXPONENT).where(exponent, MISSING)
            otherwise()
            value.set_where(self.needed, value.value.fma(small_expm1(change), value.value))
            last_exponent.set_where(self.needed, exponent)
        result = value.value
        return code.linearized(result, lambda: [(exponent, result)])

    def _on_clock_of(self, count: Expr, expr: Expr) -> Vector:
        """A formula of a count of months jumps every month, but seldom if the count is taken for
        its clock.
        """
        rising = periods_a_year(count) > 0
        clock, formula = count if rising else -count, substitute(expr, {count: T if rising else -T})
        if count not in self._by_count:
            reading = self(count) if rising else -self(count)
            self._by_count[count] = CachedValues(self.formulas, reading, self.needed, self.direction)
            self._by_count[count]._refills.horizon = self.formulas.code.vector(INFINITY)
        self.counted[expr] = clock, self._by_count[count], formula
        return self._by_count[count](formula)

    def exactly(self, expr: Expr) -> Vector:
        """The value with the reference engine's very bits, which a kept line lacks."""
        if expr not in self._exact:
            same = shape_on_dates(expr) == Shape.LEVEL or expr.op in JUMPING or expr.op == "take"
            self._exact[expr] = (
                self(expr)
                if same or self.formulas.inexact(expr)
                else self.formulas.compute(expr, [self.exactly(arg) for arg in operands(expr)], self.needed)
            )
        return self._exact[expr]


def values_within(values: FormulaValues, needed: Mask) -> CachedValues:
    """The same formulas, for a block of code that may be skipped and so must keep its workings to itself."""
    inner = CachedValues(values.formulas, values(T), needed)
    inner.known.update(values.known)
    return inner
