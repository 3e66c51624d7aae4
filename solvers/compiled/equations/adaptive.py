"""Steps of a differential equation whose formulas read its own unknowns, as an amount may read a reserve.

Whatever reads no unknown is followed as between any dates. A step that runs past the turn of a switch that
does read one is taken again, only as far as that.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

from ....specs.model.expression import (
    JUMPING,
    RESERVE,
    SAME_DATE,
    SOLVER_OPS,
    Expr,
    inner_expressions,
    reads,
    walk,
)
from ...common.tolerances import MISSED_BEND, STEP_SLACK
from ...lowering.actions import Uncompilable
from ...lowering.shapes import operands
from ..formulas.evaluation import Formulas, FormulaValues, ReadFormula
from ..formulas.intervals import LONGEST, Interval
from ..formulas.piecewise import driver, sides
from ..llvm.builder import INFINITY, MISSING, Mask, Variable, Vector
from . import dop853

UNKNOWNS = ("reserve", "balance")
_PAST_A_JUMP = 2e-11  # years by which a step may overshoot a jump
_SHORTEST = 1e-13  # years


class Attempt(NamedTuple):
    """A step of some `length`, which was `taken` in some lanes.

    `polynomials` has the terms of each entry's `dop853.interpolants`, or is empty if none was asked for.
    """

    taken: Mask
    length: Vector
    polynomials: list[list[Vector]]


class _Step(NamedTuple):
    """The entries after a step, its relative error, and the `excess` of its errors over what is allowed.

    `turn` is as `Equation._first_turn` gives it, and `polynomials` as in an `Attempt`.
    """

    after: list[Vector]
    error: Vector
    excess: Vector
    turn: Vector
    polynomials: list[list[Vector]]


class Equation(ABC):
    """A differential equation in `entries`, whose derivative reads `exprs`.

    Each step may have the relative error `allowed`, and `error_estimate` is the sum of those made. If
    `interpolates` is set, each step also gives a polynomial, and is short enough for that to be accurate.
    """

    interpolates = False

    def __init__(
        self, formulas: Formulas, exprs: Iterable[Expr], entries: list[Variable], allowed: Vector
    ) -> None:
        self.formulas, self.code, self.entries, self.allowed = formulas, formulas.code, entries, allowed
        parts = list(walk(exprs, lambda expr: operands(expr) if RESERVE in expr.reads else ()))
        for expr in filter(_hides_an_unknown, parts):
            raise Uncompilable("an integral or an account reads a reserve or a balance", expr)
        self.parts = [expr for expr in parts if RESERVE not in expr.reads]
        self.switches = [e for e in parts if RESERVE in e.reads and (e.operator.jumps or e.operator.bends)]
        self.step, self.error_estimate = Variable(self.code, 1.0), Variable(self.code, 0.0)
        self._turn = Variable(self.code, INFINITY)  # how far ahead a switch was last seen to turn

    @abstractmethod
    def unknown(self, expr: Expr, parts: ReadFormula, values: list[Vector]) -> Vector:
        """The value of a reserve or a balance, given the other formulas and the entries at a stage."""

    @abstractmethod
    def derivative(self, read: ReadFormula, values: list[Vector]) -> list[Vector]:
        """The derivative of each entry, for a year of distance."""

    @abstractmethod
    def scales(self, values: list[Vector]) -> list[Vector | None]:
        """What each entry's error is judged by; None if it is not judged."""

    def prepare(self, interval: Interval, first: ReadFormula, going: Mask) -> tuple[Vector, Vector]:
        """Before a step: a distance to pass over in place of it, or 0; and the longest that it may be."""
        return self.code.vector(0.0), self.code.vector(INFINITY)

    def finish(self, nodes: list[ReadFormula], taken: Mask) -> None:  # noqa: B027
        """After a step, once the entries have their new values in the lanes where it was `taken`."""

    def reading(self, parts: ReadFormula, values: list[Vector], first: "_Stage | None" = None) -> "_Stage":
        """All the formulas at a stage, from those that read no unknown and the values of the entries."""
        return _Stage(self, parts, values, first)

    def attempt(self, t: Variable, target: Vector, pace: Vector, going: Mask) -> Attempt:
        """Tries a step towards `target`, which lies ahead if `pace` is 1 and behind if it is -1."""
        code, start = self.code, t.value
        interval = Interval(self.formulas, start, self.parts, going, pace)
        first = dop853.read_all(interval.at(code.vector(0.0)), self.parts)
        room, arrives = interval.room(abs(target - start))
        leap, longest = self.prepare(interval, first, going)
        t.set_where(going, leap.fma(pace, start))
        going &= leap.equals(0.0)
        wanted = self.step.value.at_most(interval.longest).at_most(longest)
        whole = room <= wanted.fma(1 + STEP_SLACK, SAME_DATE).at_most(self._turn.value)
        length = code.held(whole.where(room, wanted.at_most(self._turn.value)))
        nodes = dop853.at_stages(interval, self.parts, first, length)
        after, error, excess, turn, polynomials = self._step(interval, nodes, length)
        accurate = going & (excess <= 1.0)
        taken = accurate & ~(turn < length)
        for entry, value in zip(self.entries, after, strict=True):
            entry.set_where(taken, value)
        self.error_estimate.value += taken.where(error)
        self.finish(nodes, taken)
        t.set_where(taken, (whole & arrives).where(target, length.fma(pace, start)))
        proposed = dop853.next_length(length, excess)
        # A step that was cut short says nothing against a longer one.
        proposed = (accurate & (length < wanted)).where(proposed.at_least(self.step.value), proposed)
        self.step.set_where(going, proposed.at_most(LONGEST))
        self._turn.set_where(going, taken.where(INFINITY, turn))
        t.set_where(going & (~(proposed >= _SHORTEST) | room.missing()), MISSING)
        return Attempt(taken, length, polynomials)

    def _step(self, interval: Interval, nodes: list[ReadFormula], length: Vector) -> _Step:
        before, stages = [entry.value for entry in self.entries], list[_Stage]()
        slopes: list[list[Vector]] = []

        def derivative(parts: ReadFormula, values: list[Vector]) -> list[Vector]:
            stages.append(self.reading(parts, values, stages[0] if stages else None))
            slopes.append(self.derivative(stages[-1], values))
            return slopes[-1]

        after, errors = dop853.step(nodes, derivative, before, len(before), length)
        error = self._relative(errors, after)
        turn = self._first_turn([*stages[:-1], self.reading(nodes[-1], after, stages[0])], length)
        excess, polynomials = error / self.allowed, []
        if self.interpolates:
            derivative(nodes[-1], after)
            further = interval.at_nodes(dop853.DENSE_NODES, self.parts, length)
            polynomials = dop853.interpolants(slopes, further, derivative, before, after, length)
            last_terms = self._relative([abs(terms[-1]) for terms in polynomials], after)
            excess = excess.at_least(last_terms * dop853.LAST_TERM_PEAK / self.formulas.tolerance)
        return _Step(after, error, excess, turn, polynomials)

    def _relative(self, errors: list[Vector], values: list[Vector]) -> Vector:
        """The sum of the entries' errors, each over its scale. An entry that is missing has none."""
        judged = zip(values, errors, self.scales(values), strict=True)
        return self.code.total(
            x.missing().where(0.0, e / (s + 1e-300)) for x, e, s in judged if s is not None
        )

    def _first_turn(self, stages: "list[_Stage]", length: Vector) -> Vector:
        """A shorter length for a step, if a switch turns well within it; and otherwise infinity."""
        code, turn = self.code, self.code.vector(INFINITY)
        for switch in self.switches:
            # Where a formula bends, its derivatives jump.
            allowance = _PAST_A_JUMP if switch.op in JUMPING or code.differentiates else MISSED_BEND
            starts, crossing = stages[0].margins(switch), code.vector(INFINITY)
            for stage, node in zip(stages[1:], dop853.NODES[1:], strict=True):
                for start, margin in zip(starts, stage.margins(switch), strict=True):
                    share = start.at_least(0.0) * float(node) / (start - margin)
                    crossing = crossing.at_most((margin < 0.0).where(share * length, INFINITY))
            turn = turn.at_most((crossing < length - allowance).where(crossing + allowance / 2, INFINITY))
        return turn


def _hides_an_unknown(expr: Expr) -> bool:
    inner = inner_expressions(expr.data) if expr.op in SOLVER_OPS and expr.op != "reserve" else []
    return RESERVE in reads(inner) or (bool(inner) and RESERVE in expr.reads)


class _Stage(FormulaValues):
    """Formulas at one stage of a step, with each jump held as it is at the `first`."""

    def __init__(
        self, equation: Equation, parts: ReadFormula, values: list[Vector], first: "_Stage | None"
    ) -> None:
        super().__init__(equation.formulas, {}, equation.code.always)
        self.equation, self.parts, self.values, self.first = equation, parts, values, first or self

    def __call__(self, expr: Expr) -> Vector:
        return super().__call__(expr) if RESERVE in expr.reads else self.parts(expr)

    def work_out(self, expr: Expr) -> Vector:
        if expr.op in UNKNOWNS:
            return self.equation.unknown(expr, self.parts, self.values)
        if expr.op in JUMPING:
            if self.first is not self:
                return self.first(expr)
            return self.formulas.jump(expr, self(expr.args[0]), self(expr.args[-1]))[0]
        if expr.operator.bends and self.formulas.code.differentiates:
            x, y = sides(expr, self)
            is_less = driver(expr, self.first) < 0.0
            return x.missing_or(y).where(MISSING, is_less.where(*(x, y)[:: 1 if expr.op == "min" else -1]))
        if expr.op == "tie" and (bend := expr.args[0]).operator.bends:  # a gradient asks whether it lasts
            args = [*map(self, expr.args), self.first(expr.args[-1]), driver(bend, self.first)]
            return self.formulas.compute(expr, args, self.needed)
        return super().work_out(expr)

    def margins(self, expr: Expr) -> list[Vector]:
        """How far the switch is from turning either way; below 0 if it has."""
        x = driver(expr, self)
        if expr.operator.bends:
            # Sides that stay level waver about each other by rounding.
            noise = self.formulas.code.largest(sides(expr, self)) * 1e-13
            return [(driver(expr, self.first) < 0.0).where(-x, x) + noise]
        value, slack = self.first(expr), self.formulas.slack(expr)
        if expr.op == "less":
            return [value.equals(1.0).where(-(x + slack), x + slack)]
        if expr.op == "floor":
            return [x + slack - value, value + 1.0 - (x + slack)]
        if expr.op == "equal" or expr.data.exact:
            raise Uncompilable("a reserve or a balance is tested for equality between dates", expr)
        _, low, high = self.formulas.search(expr, driver(expr, self.first) + slack)
        return [x + slack - low, high - (x + slack)]
