"""Expressions as code. As in NumPy, NaN marks a missing value; here it also marks one that is in doubt."""

from collections.abc import Callable, Mapping
from functools import reduce
from operator import add, mul, sub, truediv

from ....specs.model.expression import ENTRY, JUMPING, RESERVE, SAME_DATE, SOLVER_OPS, TIME, Expr, T
from ...common.tolerances import ROUNDING_TIE
from ...lowering.actions import Uncompilable
from ...lowering.runtime_tables import RecordAxis
from ...lowering.shapes import only_explains, operands
from ..llvm.builder import INFINITY, MISSING, Builder, Mask, MaskVariable, Vector
from ..llvm.elementary import exp, expm1, ln, log1p, polynomial
from ..llvm.scratch import Scratch
from .tables import KeyRange, Tables

_ROUNDED_OTHERWISE = SOLVER_OPS | {"exp", "expm1", "log", "log1p", "pow", "call", "balance"}
_PLAIN: dict[str, Callable[..., Vector]] = {
    "add": add,
    "sub": sub,
    "mul": mul,
    "div": truediv,
    "ratio": truediv,
    "exp": exp,
    "expm1": expm1,
    "log": ln,
    "log1p": log1p,
    "sqrt": lambda x: x.builtin("sqrt"),
    "abs": abs,
    "min": lambda x, y: y.missing().where(y, x.at_most(y)),
    "max": lambda x, y: y.missing().where(y, x.at_least(y)),
    "if": lambda condition, x, y: condition.missing().where(MISSING, condition.equals(1.0).where(x, y)),
    "require": lambda value, condition: condition.equals(1.0).where(value, MISSING),
}


ReadFormula = Callable[[Expr], Vector]
"""Gives the value of an expression, at some time that it knows."""
OperatorWriter = Callable[["Formulas", Expr, list[Vector], Mask], Vector]
"""Writes an operator that needs a loop of its own, from its arguments and the lanes that need it."""


def flag(holds: Mask, missing: Mask) -> Vector:
    """1 where a condition holds and 0 where it does not, unless it is `missing`."""
    return missing.where(MISSING, holds.where(1.0))


class Formulas:
    """What the whole kernel shares: its tables, its working memory, and the values that are fixed for a
    policy.

    `column` reads an input by name, and `writers` has the operators that need a loop. `direction` is 1 if the
    kernel goes forward in time, and -1 if it goes backward.
    """

    def __init__(
        self,
        code: Builder,
        column: Callable[[str], Vector],
        writers: Mapping[str, OperatorWriter],
        direction: int,
    ) -> None:
        self.code, self.tables, self.scratch = code, Tables(code), Scratch(code)
        self._column, self.writers, self.direction = column, writers, direction
        self.tolerance = self.tables.number(0.0, "tolerance")  # the first number, which each run sets
        with code.writing(code.prologue):  # the lanes that are likely to take a run of steps after this one
            self.before_run = MaskVariable(code, code.never)
        self.horizon = code.vector(INFINITY)  # past which no piece of a formula is worth having in hand
        self._fixed: dict[Expr, Vector] = {}
        self._inexact: dict[Expr, bool] = {}

    def fixed(self, expr: Expr) -> Vector:
        """The value of an expression that does not change with time, worked out once for each batch."""
        if expr.reads & {TIME, RESERVE}:
            raise Uncompilable("a date or a term reads the time or a reserve", expr)
        if expr.constant is not None:  # what is made of parameters is worked out before the run, too
            return self.tables.number(expr.constant, expr)
        if expr not in self._fixed:
            with self.code.writing(self.code.prologue):
                self._fixed[expr] = (
                    self._column(expr.data or ENTRY)
                    if expr.op in ("field", "entered")
                    else self.compute(expr, [self.fixed(arg) for arg in operands(expr)], self.code.always)
                )
        return self._fixed[expr]

    def at(self, t: Vector, needed: Mask) -> "FormulaValues":
        """Formulas at the time `t`, worked out afresh. They need be right only in the lanes `needed`."""
        return FormulaValues(self, {T: t}, needed)

    def inexact(self, expr: Expr) -> bool:
        """Whether the last bits of a value may differ from the reference engine's."""
        if expr not in self._inexact:
            passed_on = expr.op not in JUMPING and any(map(self.inexact, operands(expr)))
            self._inexact[expr] = expr.op in _ROUNDED_OTHERWISE or passed_on
        return self._inexact[expr]

    def slack(self, expr: Expr) -> Vector:
        """How near its threshold the argument of a jumping operation counts as having reached it."""
        slack = SAME_DATE if expr.op == "index" else expr.data
        return self.tables.number(slack, ("slack", slack))

    def search(self, index: Expr, x: Vector) -> KeyRange:
        """Find the keys between which x lies, on the axis of an "index" expression."""
        if isinstance(index.data, RecordAxis):
            return self.tables.record(
                x, self.fixed(index.args[1]), self.fixed(index.args[2]), index.data.length
            )
        return self.tables.search(index.data, x)

    def compute(self, expr: Expr, args: list[Vector], needed: Mask) -> Vector:
        """Write one operation, given the values of its operands."""
        if only_explains(expr):
            return args[0]
        if expr.op in _PLAIN:
            return _PLAIN[expr.op](*args)
        if expr.op in JUMPING:
            value, tie = self.jump(expr, args[0], args[-1])
            return tie.where(MISSING, value) if any(map(self.inexact, expr.args)) else value
        if expr.op == "pow":
            return _power(args[0], args[1], expr.args[1].constant)
        if expr.op == "take":
            return self.tables.take(expr.data, args)
        if expr.op == "input":
            return self.tables.input_number(expr.data)
        if expr.op == "cell":
            return self.tables.cell(args[0], expr.data)
        if expr.op == "call":
            return polynomial((args[0] - args[1]).fma(2.0, -1.0), args[2:])
        if expr.op not in self.writers:
            raise Uncompilable("a table's rate reads a reserve", expr)
        return self.writers[expr.op](self, expr, args, needed)

    def jump(self, expr: Expr, x: Vector, y: Vector) -> tuple[Vector, Mask]:
        """The value of a comparison, floor or look-up of x (and y), and where rounding could change it."""
        slack, blur = self.slack(expr), abs(x) * ROUNDING_TIE
        if expr.op == "less":
            holds = x - y < -slack if expr.data else x < y
            return flag(holds, x.missing_or(y)), abs(x - y + slack) < blur
        if expr.op == "equal":
            holds = x.equals(y) | (abs(x - y) <= slack)
            return flag(holds, x.missing_or(y)), abs(abs(x - y) - slack) < blur
        reached = x + slack
        if expr.op == "floor":
            return reached.floor(), abs(reached - (reached + 0.5).floor()) < blur
        index, low, high = self.search(expr, reached)
        tie = (reached - low < blur) | (high - reached < blur)
        return (abs(low - x) <= slack).where(index, MISSING) if expr.data.exact else index, tie


def _power(x: Vector, y: Vector, constant: float | None) -> Vector:
    if constant is not None and constant in range(2, 9):
        return reduce(mul, [x] * int(constant))
    return y.equals(0.0).where(1.0, exp(y * ln(x)))


class FormulaValues:
    """Expressions at one time, each worked out once. They last only in the block of code that read them."""

    def __init__(self, formulas: Formulas, known: dict[Expr, Vector], needed: Mask) -> None:
        self.formulas, self.known, self.needed = formulas, known, needed
        self.shortcuts: dict[Expr, ReadFormula] = {}  # cheaper ways to some expressions than `work_out`

    def __call__(self, expr: Expr) -> Vector:
        """The value of an expression at this time."""
        if TIME not in expr.reads:
            return self.formulas.fixed(expr)
        if expr not in self.known:
            self.known[expr] = self.shortcuts.get(expr, self.work_out)(expr)
        return self.known[expr]

    def work_out(self, expr: Expr) -> Vector:
        """Write the code for an expression that is not yet known."""
        return self.formulas.compute(expr, [self(arg) for arg in operands(expr)], self.needed)
