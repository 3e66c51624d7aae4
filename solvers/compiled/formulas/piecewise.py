"""How formulas go on from one time until the first of them jumps or bends.

What is constant until then is worked out once. A straight line is kept as its value and its slope, which tell
when whatever it drives will jump.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from ....specs.model.expression import JUMPING, TIME, Expr, T
from ...lowering.shapes import Shape, keeps_lines, operands
from ..llvm.builder import INFINITY, Mask, Vector
from .evaluation import Formulas, ReadFormula


def sides(expr: Expr, read: ReadFormula) -> tuple[Vector, Vector]:
    """The two values between which a comparison, a minimum, a maximum or an absolute value chooses."""
    x = read(expr.args[0])
    return x, -x if expr.op == "abs" else read(expr.args[1])


def driver(expr: Expr, read: ReadFormula) -> Vector:
    """The value whose crossing of a threshold makes an operation jump or bend."""
    if expr.op in ("floor", "index"):
        return read(expr.args[0])
    x, y = sides(expr, read)
    return x - y


class Slopes(dict[Expr, Vector]):
    """The slope of each expression that is a straight line. Any other reads as 0."""

    def __init__(self, zero: Vector) -> None:
        self.zero = zero

    def __call__(self, expr: Expr) -> Vector:
        """The slope of an expression."""
        return self.get(expr, self.zero)


class Piece(ABC):
    """Formulas from the time `t` on, at a `pace` of 1 forward or -1 backward.

    `start` has their values at `t` and `slopes` their slopes by distance. `reach` is the distance, in years,
    for which their shapes hold.
    """

    def __init__(
        self, formulas: Formulas, t: Vector, pace: Vector, exprs: Iterable[Expr], needed: Mask
    ) -> None:
        self.formulas, self.code, self.needed = formulas, formulas.code, needed
        self.start = formulas.at(t, needed)
        self.reach = self.code.vector(INFINITY)
        self.slopes = Slopes(self.code.vector(0.0))
        self.slopes[T] = pace
        self._shapes = {T: Shape.LINE}
        for expr in exprs:
            self.shape(expr)

    def shape(self, expr: Expr) -> Shape:
        """The shape of an expression on this piece. Asking for it may shorten the piece."""
        if TIME not in expr.reads:
            return Shape.LEVEL
        if expr not in self._shapes:
            shapes = [self.shape(arg) for arg in operands(expr)]
            shape = self._shapes[expr] = self._follow(expr, max(shapes)) if any(shapes) else Shape.LEVEL
            if shape != Shape.CURVE:
                self.start(expr)
        return self._shapes[expr]

    def _follow(self, expr: Expr, given: Shape) -> Shape:
        if expr.op in JUMPING:
            return self.jump(expr, given)
        if expr.operator.bends:
            return self.bend(expr, given)
        level = [self.shape(arg) == Shape.LEVEL for arg in operands(expr)]
        if given == Shape.LINE and keeps_lines(expr, level):
            self.slopes[expr] = self._slope(expr, level)
            return Shape.LINE
        return self.other(expr, given)

    def _slope(self, expr: Expr, level: list[bool]) -> Vector:
        """A linear operation gives its slope when it is applied to the slopes of the operands that move."""
        if expr.op == "require":
            return self.slopes(expr.args[0])
        linear = expr.operator.linear_operands([not held for held in level]) or ()
        args = [(self.slopes if place in linear else self.start)(arg) for place, arg in enumerate(expr.args)]
        return self.formulas.compute(expr, args, self.needed)

    def limit(self, reach: Vector) -> None:
        """End the piece at this distance, unless it ends sooner."""
        self.reach = self.reach.at_most(self.code.held(reach))

    def bounds(self, expr: Expr, x: Vector) -> tuple[Vector, Vector, Vector]:
        """A jumping operation's value when its driver is x, and the driver's range for that value."""
        if expr.op == "floor":
            return x.floor(), x.floor(), x.floor() + 1.0
        if expr.op == "index":
            return self.formulas.search(expr, x)
        below = x < 0.0
        return below.where(1.0), below.where(-INFINITY), below.where(0.0, INFINITY)

    def distance(self, x: Vector, slope: Vector, low: Vector, high: Vector) -> Vector:
        """How far a line goes from x before it leaves the range from `low` to `high`."""
        return abs((slope > 0.0).where(high, low) - x) * (1.0 / abs(slope))

    def first_side(self, expr: Expr, ahead: Vector) -> Mask:
        """Whether a minimum, maximum or absolute value takes its first side when its driver is `ahead`."""
        return ahead < 0.0 if expr.op == "min" else ahead >= 0.0

    def bend_line(self, expr: Expr, blur: float) -> tuple[Mask, Vector]:
        """For a bend between lines: whether the first side is taken just past the start, and how far until
        the other is.
        """
        gap, closing = driver(expr, self.start), driver(expr, self.slopes)
        ahead = closing.fma(blur, gap)
        first = self.first_side(expr, ahead)
        self.slopes[expr] = first.where(*sides(expr, self.slopes))
        meeting = ((ahead < 0.0) & (closing > 0.0)) | ((ahead >= 0.0) & (closing < 0.0))
        return first, meeting.where(abs(gap) * (1.0 / abs(closing)), INFINITY)

    @abstractmethod
    def jump(self, expr: Expr, given: Shape) -> Shape:
        """Follow a jumping operation whose operands have at most the `given` shape, and give its own."""

    @abstractmethod
    def bend(self, expr: Expr, given: Shape) -> Shape:
        """Follow a minimum, maximum or absolute value, as `jump` does."""

    @abstractmethod
    def other(self, expr: Expr, given: Shape) -> Shape:
        """Follow any other operation that does not keep straight lines, as `jump` does."""
