"""Formulas on a run of evenly spaced dates, with no test of whether a piece has ended.

After an ordinary step has refilled the pieces of the formulas and forces, it is known how many further steps
they cover. Those are taken in a short loop, in which a straight line costs one operation and an exponential
one product.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol, runtime_checkable

from ....specs.model.expression import TIME, Expr, T, apply
from ...lowering.shapes import Shape, only_explains, operands, periods_a_year, shape_on_dates
from ..llvm.builder import INFINITY, Mask, Variable, Vector
from ..llvm.elementary import SMALL_EXPONENT, exp, exp_and_expm1, small_expm1
from ..llvm.uniform import least_whole
from .cached import NEED_EXACT_OPERANDS, CachedValues, KeptFormula
from .evaluation import Formulas, FormulaValues
from .survivors import KeptHazard, StepSurvival

_ROUNDING = 1e-11  # of a clock over a run, in its own unit


class NoRun(Exception):
    """A formula, such as an account, must be worked out afresh on every date."""


class Progression(NamedTuple):
    """A value on the first step of a run, and what each step adds. A `step` of None adds nothing."""

    first: Vector
    step: Vector | None = None


class Run:
    """A loop of at most `most` steps for the lanes that are `active`, all of which take as many.

    Its body is written once. What that needs beforehand is written into the set-up, which may shorten the
    run.
    """

    def __init__(self, formulas: Formulas, active: Mask, most: Vector, frequency: float) -> None:
        self.frequency = frequency  # steps a year
        self.formulas, self.code, self.active = formulas, formulas.code, active
        self.taken, self._last = Variable(self.code, 0.0), Variable(self.code, most - 1.0)
        self._set_up = self.code.gap()
        self._series: list[tuple[Variable, Vector]] = []

    @contextmanager
    def loop(self) -> Iterator[None]:
        """The body of the loop. Afterwards, `taken` has the number of steps."""
        steps = (self._last.value >= 0.0).where(self._last.value + 1.0)
        with self.code.counting(least_whole(steps, self.active)):
            yield
            for value, growth in self._series:
                value.value = value.value.fma(growth, value.value)
            self.taken.value += 1.0

    @contextmanager
    def beforehand(self) -> Iterator[None]:
        """Code that runs once, before the loop."""
        with self.code.writing(self._set_up):
            yield

    def require(self, condition: Mask) -> None:
        """Take no step unless the condition holds. For use `beforehand`."""
        self._last.set_where(~condition, -1.0)

    def keep_within(self, clock: Progression, low: Vector, high: Vector) -> None:
        """End the run before a clock leaves a range. For use `beforehand`."""
        step = self.code.vector(0.0) if clock.step is None else clock.step
        self.require((clock.first >= low) & (clock.first <= high) & (step >= 0.0))
        self.end_by((high - _ROUNDING - clock.first) * (1.0 / step))

    def end_by(self, last: Vector) -> None:
        """Take no step whose number, counted from 0, is above `last`. For use `beforehand`."""
        self._last.value = self._last.value.at_most(last)

    def up_to(self, clock: Progression, bound: Variable) -> Mask:
        """The lanes in which a clock has not passed a bound on the current step."""
        if clock.step is None:
            return clock.first <= bound.value
        with self.beforehand():
            last = (bound.value - clock.first) * (1.0 / clock.step)
        return ~(self.taken.value > last)

    def value(self, progression: Progression) -> Vector:
        """Its value on the current step."""
        first, step = progression
        return first if step is None else step.fma(self.taken.value, first)

    def exponential(self, exponent: Progression) -> Vector:
        """Its exponential on the current step."""
        with self.beforehand():
            value = Variable(self.code, exp(exponent.first))
            if exponent.step is not None:
                self.require(~(abs(exponent.step) > SMALL_EXPONENT) & ~(abs(exponent.first) > 600.0))
                self._series.append((value, small_expm1(exponent.step)))
        return value.value

    def survival(
        self, kept: KeptHazard, begins: Progression, ends: Progression, whole: bool = True
    ) -> StepSurvival:
        """What a force does to the lives over the current step's span.

        Unless the spans are `whole`, there may be gaps between them.
        """
        with self.beforehand():
            for end in (begins, ends):
                self.keep_within(end, kept.quick_from.value, kept.quick_until.value)
        if kept.lines and begins.step is not None and ends.step is not None:
            with self.beforehand():
                self.require((abs(ends.step - begins.step) <= _ROUNDING / 100) & (begins.step > 0.0))
                span = ends.first - begins.first
                self.require((abs(span - begins.step) if whole else span - begins.step) <= _ROUNDING)
            on_lines = self._spread_evenly if kept.hazard.is_uniform else self._under_level_forces
            leaving = on_lines(kept, begins.first, begins.step if whole else span, begins.step)
            return StepSurvival(leaving, 1.0 - leaving)
        gain = kept.quick(self.value(begins), self.value(ends))
        if kept.hazard.is_uniform:
            leaving = self.active.where(gain.at_least(0.0))
            return StepSurvival(leaving, 1.0 - leaving)
        staying, change = exp_and_expm1(self.active.where(-gain).at_most(0.0))
        return StepSurvival(-change, staying)

    def _under_level_forces(self, kept: KeptHazard, begins: Vector, span: Vector, step: Vector) -> Vector:
        """The share that leaves in the current step, where the force is constant on each piece."""
        with self.beforehand():
            crossing, gains = kept.gains_by_step(begins, span, step)
            self.require(self.code.largest(gains) <= SMALL_EXPONENT)
            shares = [self.active.where(-small_expm1(-gain).at_most(0.0)) for gain in gains]
        return self._around(crossing, *shares)

    def _spread_evenly(self, kept: KeptHazard, begins: Vector, span: Vector, step: Vector) -> Vector:
        """The share that leaves in the current step, where the survivors fall in a line on each piece."""

        def gains_over(length: Vector) -> tuple[Vector, list[Vector]]:
            crossing, gains = kept.gains_by_step(begins, length, step)
            return crossing, [self.active.where(gain.at_least(0.0)) for gain in gains]

        with self.beforehand():
            crossing, gains = gains_over(span)
            whole_gains = gains if span is step else gains_over(step)[1]
            survivors = Variable(self.code, self.active.where(1.0 - kept.so_far(begins), 1.0))
        gain, before = self._around(crossing, *gains), survivors.value
        survivors.value = before - (gain if span is step else self._around(crossing, *whole_gains))
        return gain / before

    def _around(self, crossing: Vector, before: Vector, across: Vector, after: Vector) -> Vector:
        taken = self.taken.value
        return (taken < crossing).where(before, (taken > crossing).where(after, across))


@runtime_checkable
class RepeatedInRuns(Protocol):
    """The writer of an operator with a loop of its own, which can take one turn of it in each step."""

    def in_run(self, values: "RunValues", expr: Expr) -> Vector:
        """Write the expression's value on the current step. Raises `NoRun` if there can be none."""


class RunValues(FormulaValues):
    """The formulas of `kept` on the current step of a run, in which their time follows `clock`."""

    def __init__(self, run: Run, kept: CachedValues, clock: Progression) -> None:
        super().__init__(run.formulas, {T: run.value(clock)}, run.active)
        self.run, self.kept, self.clock = run, kept, clock
        self._progressions: dict[Expr, Progression | None] = {T: clock}
        self._by_count: dict[Expr, RunValues] = {}

    def give(self, expr: Expr, value: Vector) -> None:
        """State the value on the current step of an expression that follows no rule from step to step."""
        self.known[expr], self._progressions[expr] = value, None

    def work_out(self, expr: Expr) -> Vector:
        """Write the code for an expression that is not yet known. Raises `NoRun` if there can be none."""
        if (progression := self._progression(expr)) is not None:
            return self.run.value(progression)
        if (formula := self.kept.pieces.get(expr)) is not None:
            with self.run.beforehand():
                self.run.keep_within(self.clock, formula.bounds[0].value, formula.bounds[-1].value)
            return formula.at(self.known[T])
        if expr in self.kept.counted:
            values, formula_of_count = self._on_clock_of_count(expr)
            return values(formula_of_count)
        if (hazard := self.kept.hazards.get(expr)) is not None:
            begins, ends = map(self.needed_progression, expr.args)
            return self.run.survival(hazard, begins, ends).leaving
        if isinstance(writer := self.formulas.writers.get(expr.op), RepeatedInRuns):
            return writer.in_run(self, expr)
        if expr.op == "exp":
            return self._exponential(expr.args[0])
        if expr.op == "pow" and shape_on_dates(expr.args[0]) == Shape.LEVEL:
            return self._exponential(expr.args[1] * apply("log", expr.args[0]))
        divides_by_level = expr.op == "div" and shape_on_dates(expr.args[1]) == Shape.LEVEL
        if expr.operator.by_solver or (expr.op in NEED_EXACT_OPERANDS and not divides_by_level):
            raise NoRun
        return super().work_out(expr)

    def _exponential(self, exponent: Expr) -> Vector:
        if (progression := self._progression(exponent)) is not None:
            return self.run.exponential(progression)
        if (formula := self.kept.pieces.get(exponent)) is None:
            return exp(self(exponent))
        with self.run.beforehand():
            self.run.keep_within(self.clock, formula.bounds[0].value, formula.bounds[-1].value)
            exponents = [self._along(formula, piece) for piece in (0, 1)]
        in_first = self.run.up_to(self.clock, formula.bounds[1])
        return in_first.where(*map(self.run.exponential, exponents))

    def _along(self, formula: KeptFormula, piece: int) -> Progression:
        """One piece of a kept formula, as the clock runs."""
        at_zero, *slope = (part.value for part in formula.pieces[piece])
        if not slope:
            return Progression(at_zero)
        return Progression(
            slope[0].fma(self.clock.first, at_zero), self.clock.step and slope[0] * self.clock.step
        )

    def _on_clock_of_count(self, expr: Expr) -> "tuple[RunValues, Expr]":
        clock, kept, formula = self.kept.counted[expr]
        if clock not in self._by_count:
            self._by_count[clock] = RunValues(self.run, kept, self.needed_progression(clock))
        return self._by_count[clock], formula

    def needed_progression(self, expr: Expr) -> Progression:
        """The formula as an arithmetic progression. Raises `NoRun` if it is none."""
        if (progression := self._progression(expr)) is None:
            raise NoRun
        return progression

    def _progression(self, expr: Expr) -> Progression | None:
        """The formula as an arithmetic progression, if it is one for as long as the run lasts."""
        if TIME not in expr.reads:
            return Progression(self.formulas.fixed(expr))
        if expr not in self._progressions:
            self._progressions[expr] = self._find_progression(expr)
        return self._progressions[expr]

    def _find_progression(self, expr: Expr) -> Progression | None:
        run, code = self.run, self.formulas.code
        if (formula := self.kept.pieces.get(expr)) is not None:
            if len(formula.pieces) > 1:
                return None
            with run.beforehand():
                run.keep_within(self.clock, formula.bounds[0].value, formula.bounds[-1].value)
                return self._along(formula, 0)
        if expr in self.kept.counted:
            values, formula_of_count = self._on_clock_of_count(expr)
            return values._progression(formula_of_count)
        parts = [part for part in map(self._progression, operands(expr)) if part is not None]
        if len(parts) < len(operands(expr)) or only_explains(expr):
            return parts[0] if parts and only_explains(expr) else None
        steps = [part.step for part in parts]
        with run.beforehand():
            if periods_a_year(expr) and expr.data and steps[0] is not None:
                whole = (steps[0] + 0.5).floor()
                run.require(abs(steps[0] - whole) < _ROUNDING)
                return Progression(self.formulas.compute(expr, [parts[0].first], run.active), whole)
            if expr.op in ("min", "max"):
                return self._one_side(expr.op, *parts)
            if (linear := expr.operator.linear_operands(steps)) is None:
                return None
            first = self.formulas.compute(expr, [part.first for part in parts], run.active)
            if not any(steps):
                return Progression(first)
            changes = [(step or code.vector(0.0)) if n in linear else x for n, (x, step) in enumerate(parts)]
            return Progression(first, self.formulas.compute(expr, changes, run.active))

    def _one_side(self, op: str, x: Progression, y: Progression) -> Progression:
        """The "min" or "max" of two progressions. The run ends where they cross."""
        zero = self.formulas.code.vector(0.0)
        gap, closing = x.first - y.first, (x.step or zero) - (y.step or zero)
        lower = (gap < 0.0) | (gap.equals(0.0) & (closing < 0.0))
        approach = lower.where(closing, -closing)
        self.run.require(~gap.missing_or(closing))
        self.run.end_by((approach > 0.0).where(abs(gap) / approach + _ROUNDING, INFINITY))
        first = lower if op == "min" else ~lower
        return Progression(first.where(x.first, y.first), first.where(x.step or zero, y.step or zero))
