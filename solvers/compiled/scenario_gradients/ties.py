"""Ties in the path kernel: where a formula that reads a path stands on a kink or a threshold.

Most records meet none, and most ties that are met are harmless: after a ratchet, a guarantee equals the fund
whatever the inputs. So the forward pass only watches for them, and the weights are taken back without regard
to them. From a record that has met one, a second set of weights takes back the gap between the two sides.
Those are the probe of `reverse.thresholds`, and they mostly cancel within a step or two.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ....specs.model.expression import ZERO, Expr, node
from ....specs.model.resolved import Model
from ...adjoint.inputs import Dependence
from ...adjoint.rewriting import rewritten
from ...lowering.accruals import merged_bend
from ...lowering.path_formulas import reads_path
from ..llvm.builder import INFINITY, Builder, Mask, Variable, Vector
from ..llvm.columns import KernelArrays
from ..reverse.thresholds import ProbedFormulas, sides_meet, with_ties

_MARKS = ("tie", "choice")
_NEAR, _MODEST = 1e-8, 100.0  # a gap that is well above the rounding of numbers up to the second
_MarkWriter = Callable[[Expr, list[Vector]], Vector]


def with_path_ties(model: Model, varies: Dependence) -> Model:
    """Return the model with its ties marked."""

    def within_step(expr: Expr) -> Expr:
        # The path kernel reads such a formula only inside a step, where a tie that is met is one that lasts.
        if expr.op == "tie" and expr.data.slack is None and reads_path(expr):
            return node("tie", expr.args[:3], expr.data._replace(slack=0.0))
        return expr

    marked = with_ties(rewritten(model, lambda expr: merged_bend(expr) if reads_path(expr) else expr), varies)
    return rewritten(marked, within_step)


def without_ties(expr: Expr) -> Expr:
    """Return a formula as it was before its ties were marked."""
    return rewritten(expr, lambda part: part.args[0] if part.op in _MARKS else part)


class TieWatch:
    """Keeps the least gap between the sides of any tie, in as few operations as may be.

    It sees every tie that `sides_meet` does, and now and then one that is only near.
    """

    def __init__(self, code: Builder) -> None:
        self._least, self._slacks = Variable(code, INFINITY), list[float]()

    def add(self, tie: Expr, x: Vector, y: Vector) -> None:
        """Watch a tie whose sides are x and y."""
        constants = [abs(side.constant) for side in tie.args[1:] if side.constant is not None]
        gap = abs(x if tie.args[2] is ZERO else x - y)
        if min(constants, default=INFINITY) > _MODEST:
            gap = abs(y).fma(-_NEAR / _MODEST, gap)
        self._least.value = self._least.value.at_most(gap)
        self._slacks.append(tie.data.slack)

    def met(self) -> Mask | None:
        """The lanes that may have stood on a tie; None if there was none to watch."""
        return self._least.value < _NEAR + max(self._slacks) if self._slacks else None


class PathTies(ProbedFormulas):
    """The formulas of the path kernel. They ignore their ties, except in the blocks that the methods open."""

    def __init__(self, arrays: KernelArrays) -> None:
        super().__init__(arrays, 1)
        self._write_mark: _MarkWriter | None = None

    def compute(self, expr: Expr, args: list[Vector], needed: Mask) -> Vector:
        """Write one operation, given the values of its operands."""
        if expr.op in _MARKS:
            return self._write_mark(expr, args) if self._write_mark and reads_path(expr) else args[0]
        if expr.op in ("div", "ratio") and self.inexact(expr):
            return args[0] * (1.0 / args[1])  # the derivatives need the reciprocal, and dividing is slow
        return super().compute(expr, args, needed)

    @contextmanager
    def _marks_by(self, write: _MarkWriter) -> Iterator[None]:
        self._write_mark = write
        yield
        self._write_mark = None

    @contextmanager
    def watching(self, watch: TieWatch) -> Iterator[None]:
        """A block whose formulas show their ties to a watch."""

        def write(expr: Expr, args: list[Vector]) -> Vector:
            if expr.op == "tie":
                watch.add(expr, args[1], args[2])
            return args[0]

        with self._marks_by(write):
            yield

    @contextmanager
    def noting_gaps(self, gaps: list[Vector]) -> Iterator[None]:
        """A block whose formulas add to `gaps` the difference between the sides of each tie."""

        def write(expr: Expr, args: list[Vector]) -> Vector:
            if expr.op == "tie":
                gaps.append(args[1] - args[2])
            return args[0]

        with self._marks_by(write):
            yield

    @contextmanager
    def probing(self, gaps: list[Vector]) -> Iterator[None]:
        """A block with the same formulas again. A tie that is met hands a share of its weight to its gap."""
        remaining = iter(gaps)

        def write(expr: Expr, args: list[Vector]) -> Vector:
            if expr.op == "choice":
                return self.code.linearized(args[0], lambda: [(arg, 1.0) for arg in args])
            share = sides_meet(args[1], args[2], expr.data.slack).where(expr.data.share)
            return self.code.linearized(args[0], lambda: [(args[0], 1.0), (next(remaining), share)])

        with self._marks_by(write):
            yield
