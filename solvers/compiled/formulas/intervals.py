"""Formulas between dates, held on the branch that they take just after the start. Distances are in years."""

from collections.abc import Iterable, Sequence

from ....specs.model.expression import ONE, SAME_DATE, Expr, T, TimeDependence, apply, slope, substitute, walk
from ....specs.model.operations import exceeds
from ....specs.model.resolved import Stage
from ...common.cuts import BELL
from ...lowering.actions import Uncompilable
from ...lowering.shapes import Shape, integrand_at_end, operands
from ..llvm.builder import MISSING, NUMBERS, Mask, Number, Variable, Vector
from .evaluation import Formulas, FormulaValues, ReadFormula, flag
from .piecewise import Piece, driver, sides

LONGEST = 4.0  # years in a step
_CAREFUL = 0.25  # where a formula could have a narrow peak: nodes are then less than a month apart
_WATCHED = 1.0  # years that are sampled at a time for a curved driver
_NUDGE = 1e-6  # years, over which a curve's slope is measured
_SAMPLES = 8
_HALVINGS = 44


def _is_square(expr: Expr) -> bool:
    moving = [arg.time_dependence == TimeDependence.SMOOTH for arg in expr.args]
    return (expr.op == "pow" and moving[0]) or (
        expr.op == "mul" and expr.args[0] is expr.args[1] and moving[0]
    )


class Interval(Piece):
    """A piece between dates. A curve that drives a jump is sampled to find where it crosses.

    `longest` is the longest step, in years, that could not pass over a narrow peak of the formulas.
    """

    def __init__(
        self, formulas: Formulas, t: Vector, exprs: Iterable[Expr], needed: Mask, pace: Number = 1.0
    ) -> None:
        """With a `pace` of -1, time runs backward."""
        self.longest = LONGEST
        self._first_side: dict[Expr, Mask] = {}
        self._early_gaps: dict[Expr, Vector] = {}  # between the sides of each bend, just past the start
        self._watched: list[tuple[Expr, Vector, Vector]] = []  # each with its driver's range
        super().__init__(formulas, t, formulas.code.vector(pace), exprs, needed)

    def at(self, distance: Vector) -> FormulaValues:
        """The formulas at a distance from the start, on the branches that they take at the start."""
        return _Further(self, distance)

    def at_nodes(self, nodes: Sequence[float], exprs: Sequence[Expr], length: Vector) -> list[ReadFormula]:
        """The formulas at each of these shares of a length, in one loop so that their code is
        written once.
        """
        code, moving = self.code, [expr for expr in exprs if self.shape(expr) != Shape.LEVEL]
        kept, first = code.rows(len(nodes), len(moving) or 1), self.formulas.tables.sequence(nodes)
        with code.counting(len(nodes)) as node:
            read = self.at(length * code.spread(NUMBERS, code.plus(node, first)))
            for place, expr in enumerate(moving):
                kept.store(node, place, read(expr))

        def at_node(node: int) -> ReadFormula:
            return lambda expr: kept.load(node, moving.index(expr)) if expr in moving else self.start(expr)

        return list(map(at_node, range(len(nodes))))

    def _driver(self, expr: Expr, given: Shape) -> tuple[Vector, Vector]:
        """Its value and slope at the start."""
        if given == Shape.LINE:
            return driver(expr, self.start), driver(expr, self.slopes)
        x, later = (driver(expr, self.at(self.code.vector(distance))) for distance in (0.0, _NUDGE))
        return x, x.equals(later).where(0.0, (later - x) * (1 / _NUDGE))

    def jump(self, expr: Expr, given: Shape) -> Shape:
        """Hold a jumping operation at its value just past the start, and find where that ends."""
        x, speed = self._driver(expr, given)
        still, slack = speed.equals(0.0), self.formulas.slack(expr)
        if expr.op == "equal" or (expr.op == "index" and expr.data.exact):
            if given == Shape.CURVE:
                raise Uncompilable(
                    "a curve is tested for equality, or looked up by exact key, between dates", expr
                )
            value = self.start.work_out(expr)
            self.start.known[expr] = still.where(value, value * 0.0 if expr.op == "equal" else MISSING)
            return Shape.LEVEL
        ahead = x + still.where(slack, speed * SAME_DATE)
        value, low, high = self.bounds(expr, ahead)
        self.start.known[expr] = flag(ahead < 0.0, ahead.missing()) if expr.op == "less" else value
        if given == Shape.LINE:
            self.limit(self.distance(x, speed, low, high))
        else:
            self._watched.append((expr, low - still.where(slack), high - still.where(slack)))
        return Shape.LEVEL

    def bend(self, expr: Expr, given: Shape) -> Shape:
        """Hold a minimum, maximum or absolute value on its side, and find where that ends."""
        x, speed = self._driver(expr, given)
        if self.code.differentiates:
            self._early_gaps[expr] = speed.fma(_NUDGE, x)
        if given == Shape.LINE:
            self._first_side[expr], distance = self.bend_line(expr, SAME_DATE)
            self.start.known[expr] = self.curve(expr, self.start)
            self.limit(distance)
        else:
            ahead = speed.fma(SAME_DATE, x)
            self._first_side[expr] = self.first_side(expr, ahead)
            self._watched.append((expr, *self.bounds(expr, ahead)[1:]))
        return given

    def other(self, expr: Expr, given: Shape) -> Shape:
        """Follow integrals and accounts into what they integrate, and shorten the steps where a peak is
        possible.
        """
        if expr.op == "integral":
            integrand = integrand_at_end(expr)
            if self.shape(integrand) == Shape.LEVEL and given == Shape.LINE:
                self.slopes[expr] = self.start(integrand) * self.slopes(expr.args[1])
                return Shape.LINE
        elif expr.op == "continuous_account":  # it bends where its change jumps
            change = substitute(expr.data.change, {T: expr.args[0]})
            for part in walk([change], operands):
                if expr.data.balance not in part.reads:
                    self.shape(part)
        elif expr.op == "pv":
            if slope(expr.args[0], T) is not ONE:
                raise Uncompilable("pv is read at a time that does not run with t", expr)
            for formula in expr.data.breaks(*expr.args):
                self.shape(formula)
        elif expr.op in ("exits", "take"):
            raise Uncompilable(
                "a table or a period's exits are read at a point that moves continuously", expr
            )
        if expr.op in ("exp", "pow") and any(map(_is_square, walk(expr.args[-1:]))):
            # A bell may be narrower than any step, so it is cut on its way up and down.
            exponent = expr.args[0] if expr.op == "exp" else expr.args[1] * apply("log", expr.args[0])
            for level in BELL:
                self.shape(exceeds(exponent, level))
        if not self._tame(expr, given):
            self.longest = _CAREFUL
        return Shape.CURVE

    def _tame(self, expr: Expr, given: Shape) -> bool:
        """Sums and products of lines, and of their exponentials and reciprocals, have no narrow peak."""
        if expr.op in ("exp", "pow"):
            return given == Shape.LINE and (expr.op == "exp" or self.shape(expr.args[0]) == Shape.LEVEL)
        if expr.op in ("div", "ratio"):
            return self.shape(expr.args[1]) != Shape.CURVE
        return expr.op in ("add", "sub", "mul", "if", "require", "call")

    def curve(self, expr: Expr, read: FormulaValues) -> Vector:
        """Write an operation that is a curve on this piece, given a reader of its operands."""
        if expr in self._first_side:
            x, y = sides(expr, read)
            return x.missing_or(y).where(MISSING, self._first_side[expr].where(x, y))
        args = [read(arg) for arg in operands(expr)]
        if expr.op == "pv":  # it may jump at either end of the piece, so it is read from the inside
            at_start, forward = abs(read(T) - self.start(T)) <= SAME_DATE, self.slopes(T) > 0.0
            is_past = (at_start & forward) | (~at_start & ~forward)
            args.append(is_past.where(float(Stage.BETWEEN_DATES), float(Stage.BEFORE_MOVES)))
        elif expr.op == "tie" and (bend := expr.args[0]).operator.bends:  # a gradient asks whether it lasts
            gap = self._early_gaps[bend] if bend in self._early_gaps else driver(bend, self.start)
            args += [self.start(T), gap]
        return self.formulas.compute(expr, args, read.needed)

    def smooth_for(self, most: Vector) -> Vector:
        """How long all stay on their branches, looking at least `most` ahead. Missing if in doubt."""
        reach = self.reach.at_least(SAME_DATE)
        return self._watch(reach.at_most(most + SAME_DATE).at_most(_WATCHED)) if self._watched else reach

    def room(self, gap: Vector) -> tuple[Vector, Mask]:
        """How much of a gap one step may cross, and whether that is all of it."""
        smooth = self.smooth_for(gap)
        arrives = smooth >= gap - SAME_DATE
        return arrives.where(gap, smooth), arrives

    def _margins(self, distance: Vector) -> list[Vector]:
        """How far within its range each curved driver lies, from either end."""
        read = self.at(distance)
        drivers = [(driver(expr, read), low, high) for expr, low, high in self._watched]
        return [margin for x, low, high in drivers for margin in (x - low, high - x)]

    def _watch(self, length: Vector) -> Vector:
        code = self.code
        first = self._margins(code.vector(0.0))

        def outside(margins: list[Vector]) -> Mask:
            return code.either(
                (m < 0.0) | (m.missing() & ~f.missing()) for m, f in zip(margins, first, strict=True)
            )

        good, bad, sample = Variable(code, 0.0), Variable(code, MISSING), Variable(code, 0.0)
        unsure = Variable(code, 0.0)
        history = [(Variable(code, MISSING), Variable(code, margin)) for margin in first]
        with code.counting(_SAMPLES):
            sample.value += length * (1 / _SAMPLES)
            margins, searching = self._margins(sample.value), bad.value.missing()
            for (earlier, previous), c in zip(history, margins, strict=True):
                # A curve that turns so near its bound may have crossed it and come back between samples.
                a, b = earlier.value, previous.value
                unsure.set_where(searching & (a.at_most(c).at_least(b) < (a + c - 2.0 * b) * 0.75), MISSING)
                earlier.value, previous.value = b, c
            crossed = outside(margins)
            bad.set_where(searching & crossed, sample.value)
            good.set_where(searching & ~crossed, sample.value)
        with code.when(self.needed & ~bad.value.missing()), code.counting(_HALVINGS):
            middle = (good.value + bad.value) * 0.5
            crossed = outside(self._margins(middle))
            bad.set_where(crossed, middle)
            good.set_where(~crossed, middle)
        return length.at_most(bad.value).at_least(SAME_DATE) + unsure.value


class _Further(FormulaValues):
    def __init__(self, interval: Interval, distance: Vector) -> None:
        super().__init__(interval.formulas, {}, interval.needed)
        self.interval, self.distance = interval, distance

    def work_out(self, expr: Expr) -> Vector:
        interval = self.interval
        if (shape := interval.shape(expr)) == Shape.CURVE:
            return interval.curve(expr, self)
        first = interval.start(expr)
        return first if shape == Shape.LEVEL else interval.slopes[expr].fma(self.distance, first)
