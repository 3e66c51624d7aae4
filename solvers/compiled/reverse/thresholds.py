"""Ties in a kernel: the places where a formula stands on a threshold or a kink that the inputs move.

They are probed as in `solvers.adjoint.formulas`. Each such operation is wrapped in a "tie", whose value is
its first operand's and whose other operands are the two sides. A "choice" hands a value's weight on to the
conditions that chose it.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ....specs.model import operations as ops
from ....specs.model.expression import SAME_DATE, ZERO, Expr, T, TimeDependence, node, walk
from ....specs.model.resolved import Model
from ...adjoint.inputs import Dependence, Survey, parts_read
from ...adjoint.rewriting import rewritten_from
from ...lowering.actions import Uncompilable
from ..formulas.evaluation import Formulas
from ..llvm.builder import INFINITY, Mask, Number, Vector
from ..llvm.elementary import ln

_ROUNDING, _LEAST_GAP = 1e-11, 1e-12  # of a gap between two sides: relative, and absolute


class _Tie(NamedTuple):
    """How near its two sides must be, which is exactly if `slack` is None, and its share of the probe."""

    slack: float | None
    share: float


def with_ties(model: Model, varies: Dependence) -> Model:
    """Return the model with its ties marked. Raises `Uncompilable` if a kernel could not see them all."""
    survey = Survey(model, varies.fields)
    running, dated = (_read_at_one_time(_formulas(survey, between)) for between in (True, False))
    for part in survey.thresholds:
        smooth = any(arg.time_dependence == TimeDependence.SMOOTH for arg in part.args)
        if smooth and part in running and varies(part):
            raise Uncompilable("an input moves the time at which a threshold is crossed between dates", part)
    marked = {part for part in survey.parts if part.operator.bends or part.op in ("if", "take")}
    marked = {part for part in marked.union(survey.thresholds) if varies(part) and not ops.is_guard(part)}
    shares = (1 + count * 0.6180339887 % 1 for count in range(len(marked)))

    def mark(expr: Expr, original: Expr) -> Expr:
        if original not in marked:
            return expr
        if expr.op in ("if", "take"):
            conditions = list(filter(varies, expr.args[:1] if expr.op == "if" else expr.args))
            return node("choice", (expr, *conditions)) if conditions else expr
        if expr.op == "index":
            keys, x = expr.data.keys, expr.args[0]
            nearest = ops.take(keys, ops.position(np.append(-INFINITY, (keys[1:] + keys[:-1]) / 2), x))
            return node("tie", (expr, x, nearest), _Tie(2 * SAME_DATE, next(shares)))
        sides = expr.args if len(expr.args) == 2 else (expr.args[0], ZERO)
        if original in running - dated and original.time_dependence == TimeDependence.SMOOTH:
            # Steps begin and end on bends, which count only if they last.
            return node("tie", (expr, *sides, T), _Tie(None, next(shares)))
        return node("tie", (expr, *sides), _Tie(2 * (expr.data or 0.0), next(shares)))

    return rewritten_from(model, mark)


def _formulas(survey: Survey, between: bool) -> Iterator[Expr]:
    """Yield the formulas that are read between dates, or else those that are read on dates."""
    for model in survey.models:
        moves = [move for move in model.moves if (move.dates is None) == between]
        yield from (expr for move in moves for expr in (move.rate, move.factor))
        yield from (
            claim.amount for claim in model.claims if (claim.move in moves if claim.move else not between)
        )
        yield from (due.amount for due in model.state_payments if (due.dates is None) == between)
        yield model.discount
    for part in survey.parts:
        if part.op in (("exits", "integral", "continuous_account") if between else ("account",)):
            yield from parts_read(part)


def _read_at_one_time(exprs: Iterable[Expr]) -> set[Expr]:
    return set(walk(exprs, lambda expr: expr.args if expr.operator.by_solver else parts_read(expr)))


class ProbedFormulas(Formulas):
    """Formulas with ties. The weight of `tied` shows the lanes in which one counts, and that of `unsure`
    the lanes in which it may be only the end of a step.

    Each tie adds the derivative of its gap times `probe`, which is 0 in an ordinary run. `begin` is the time
    from which each lane is valued.
    """

    probe: Vector
    tied: Vector
    unsure: Vector
    begin: Vector

    def compute(self, expr: Expr, args: list[Vector], needed: Mask) -> Vector:
        """Write one operation, given the values of its operands."""
        code = self.code
        if expr.op == "choice":
            return code.linearized(args[0], lambda: [(arg, 1.0) for arg in args])
        if expr.op == "tie":
            return code.linearized(args[0], lambda: self._tie(expr.data, *args))
        value = super().compute(expr, args, needed)
        if expr.op == "pow" and expr.args[1].constant is None:
            x, y = args
            return code.linearized(value, lambda: [(x, y * value / x), (y, value * ln(x))])
        return value

    def _tie(self, tie: _Tie, value: Vector, x: Vector, y: Vector, *t: Vector) -> list[tuple[Vector, Number]]:
        if tie.slack is None:
            met = x.equals(y) & (t[0] > self.begin + SAME_DATE)
        else:
            met = (abs(y) < INFINITY) & (abs(x - y) <= abs(y).fma(_ROUNDING, _LEAST_GAP + tie.slack))
        counted = met.where(tie.share)
        marks = (self.tied, self.unsure) if tie.slack is None else (self.tied,)
        return [(value, 1.0), *((each, counted) for each in (*marks, (x - y) * self.probe))]
