"""Ties in a kernel: the places where a formula stands on a threshold or a kink that the inputs move.

They are probed as in `solvers.adjoint.formulas`. Each such operation is wrapped in a "tie", whose value is
its first operand's and whose other operands are the two sides. A "choice" hands a value's weight on to the
conditions that chose it.

Steps between dates begin and end on bends, but an instant has no weight in an integral. So a tie there
counts only if it lasts: the sides must meet both early in a step and at a later node of it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....specs.model import operations as ops
from ....specs.model.expression import SAME_DATE, Expr, T, TimeDependence, apply, node, slope, walk
from ....specs.model.resolved import Model
from ...adjoint.formulas import tie_sides
from ...adjoint.inputs import Dependence, Survey
from ...adjoint.rewriting import rewritten_from
from ...lowering.actions import Uncompilable
from ..formulas.evaluation import Formulas
from ..llvm.builder import INFINITY, Mask, Number, Vector
from ..llvm.columns import KernelArrays
from ..llvm.elementary import ln
from ..source import operator_writers

PROBE = "<probe>"
"""The input that is 0 in an ordinary run, and 1 in a run that probes the ties."""
_ROUNDING, _LEAST_GAP = 1e-11, 1e-12  # of a gap between two sides: relative, and absolute
_INSTANT = 1e-6  # years, within which sides that are parting may still seem to meet


class _Tie(NamedTuple):
    """How near its two sides must be, and its share of the probe.

    `slack` is None for a bend that is read between dates, whose tie has the time as a fourth operand.
    `numbers` names the inputs that its sides read, or is None if they read a table or a field too.
    """

    slack: float | None
    share: float
    numbers: frozenset[str] | None


def with_ties(model: Model, varies: Dependence) -> Model:
    """Return the model with its ties marked. Raises `Uncompilable` if a kernel could not see them all."""
    survey = Survey(model, varies.fields)
    marked = {part for part in survey.parts if part.operator.bends or part.op in ("if", "take")}
    marked = {part for part in marked.union(survey.thresholds) if varies(part) and not ops.is_guard(part)}
    shares = (1 + count * 0.6180339887 % 1 for count in range(len(marked)))

    def mark(expr: Expr, original: Expr) -> Expr:
        if expr.op in ("exits", "integral", "continuous_account", "pv"):
            return apply(expr.op, *expr.args, data=_within_solver(expr))
        if original not in marked:
            return expr
        if expr.op in ("if", "take"):
            conditions = list(filter(varies, expr.args[:1] if expr.op == "if" else expr.args))
            return node("choice", (expr, *conditions)) if conditions else expr
        leaves = survey.leaves(original.args)
        numbers = frozenset(
            leaf.data.name for leaf in leaves if isinstance(leaf, Expr) and leaf.op == "input"
        )
        tie = _Tie(2 * SAME_DATE, next(shares), numbers if len(numbers) == len(leaves) else None)
        if expr.op == "index":
            keys, x = expr.data.keys, expr.args[0]
            nearest = ops.take(keys, ops.position(np.append(-INFINITY, (keys[1:] + keys[:-1]) / 2), x))
            return node("tie", (expr, x, nearest), tie)
        return node("tie", (expr, *tie_sides(expr)), tie._replace(slack=2 * (expr.data or 0.0)))

    return _with_running_ties(rewritten_from(model, mark))


def _within_solver(expr: Expr) -> object:
    """The data of an operator that needs a solve, with the ties that it reads between dates marked so."""
    if expr.op == "pv":
        return expr.data._replace(model=_with_running_ties(expr.data.model))
    if expr.op == "continuous_account":
        return expr.data._replace(change=_running(expr.data.change))
    return tuple(map(_running, expr.data))


def _with_running_ties(model: Model) -> Model:
    moves = {
        move: move if move.dates else replace(move, rate=_running(move.rate), factor=_running(move.factor))
        for move in model.moves
    }
    claims = [replace(claim, move=claim.move and moves[claim.move]) for claim in model.claims]
    return replace(
        model,
        moves=tuple(moves.values()),
        state_payments=tuple(
            p if p.dates else replace(p, amount=_running(p.amount)) for p in model.state_payments
        ),
        claims=tuple(
            replace(c, amount=_running(c.amount)) if c.move and not c.move.dates else c for c in claims
        ),
        bases={name: _with_running_ties(other) for name, other in model.bases.items()},
    )


def _running(formula: Expr) -> Expr:
    """A formula that is read between dates. Steps begin and end on its bends, which count only if
    they last.
    """
    changed: dict[Expr, Expr] = {}
    for part in walk([formula]):
        args = tuple(changed[arg] for arg in part.args)
        changed[part] = part if args == part.args else apply(part.op, *args, data=part.data)
        if part.op == "tie" and part.time_dependence == TimeDependence.SMOOTH:
            if not part.args[0].operator.bends:
                raise Uncompilable("an input moves the time at which a threshold is crossed between dates")
            closing = slope(args[1] - args[2], T)
            time = T if closing is None else ops.choose(ops.equal(closing, 0), T, -INFINITY)
            changed[part] = node("tie", (*args[:3], time), part.data._replace(slack=None))
    return changed[formula]


def sides_meet(x: Vector, y: Vector, slack: float) -> Mask:
    """The lanes in which two finite sides of a tie differ by no more than rounding and the `slack`."""
    return abs(x - y) < abs(y).fma(_ROUNDING, _LEAST_GAP + slack)


class ProbedFormulas(Formulas):
    """Formulas with ties, each of which adds the derivative of its gap times the input `PROBE`.

    The weight of `tied` shows the lanes in which a tie counts, and that of `unsure` the lanes in which it may
    be only the end of a step. The weights of `met` show which ties count, by the numbers that they read.
    `records_read` has the values read from tables that are made for one run.
    """

    def __init__(self, arrays: KernelArrays, direction: int) -> None:
        super().__init__(code := arrays.code, arrays.read, operator_writers(), direction)
        self._begin, self._probes = arrays.read("<t>"), arrays.address(PROBE)
        with code.writing(code.entry):
            self._probe, self.tied, self.unsure = (code.spread(self._probes, 0) for _ in range(3))
        self.met: dict[frozenset[str] | None, Vector] = {}
        self.records_read: list[Vector] = []

    def compute(self, expr: Expr, args: list[Vector], needed: Mask) -> Vector:
        """Write one operation, given the values of its operands."""
        code = self.code
        if expr.op == "choice":
            return code.linearized(args[0], lambda: [(arg, 1.0) for arg in args])
        if expr.op == "tie":
            return code.linearized(args[0], lambda: self._tie(expr.data, *args))
        value = super().compute(expr, args, needed)
        if expr.op == "cell" and expr.data:  # the first cell of a record is its key
            self.records_read.append(value)
        if expr.op == "pow" and expr.args[1].constant is None:
            x, y = args
            return code.linearized(value, lambda: [(x, y * value / x), (y, value * ln(x))])
        return value

    def _may_last(self, y: Vector, t: Vector, start: Vector | None = None, gap: Vector | None = None) -> Mask:
        """The lanes in which a tie at the level y and the time t may be more than an instant.

        A reader that takes steps gives the `start` of this one, and the `gap` between the sides early in it.
        """
        if start is None or gap is None:
            return t > self._begin + SAME_DATE
        return (abs(t - start) > _INSTANT) & sides_meet(y + gap, y, 0.0)

    def _tie(
        self, tie: _Tie, value: Vector, x: Vector, y: Vector, *when: Vector
    ) -> list[tuple[Vector, Number]]:
        met = sides_meet(x, y, tie.slack or 0.0)
        if tie.slack is None:
            met &= self._may_last(y, *when)
        counted = met.where(tie.share)
        if tie.numbers not in self.met:
            with self.code.writing(self.code.entry):
                self.met[tie.numbers] = self.code.spread(self._probes, 0)
        marks = [self.tied, self.met[tie.numbers], *[self.unsure] * (tie.slack is None)]
        return [(value, 1.0), *((each, counted) for each in (*marks, (x - y) * self._probe))]
