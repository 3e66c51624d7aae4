"""Formulas on a run of evenly spaced dates. Distances are counted in dates."""

from collections.abc import Iterable

from ...specs.expression import Expr, Motion, T, slope
from .code import INFINITY, Mask, Variable, Vector
from .elementary import exp, ln
from .formulas import Formulas, Reading, operands
from .spans import exits
from .stretches import Form, Stretch, driver

_BLUR = 1e-11  # of a period: above rounding, and below the slack of equal dates


class Run(Stretch):
    def __init__(
        self, formulas: Formulas, t: Vector, frequency: float, exprs: Iterable[Expr], needed: Mask
    ) -> None:
        self.frequency = frequency
        self.period = formulas.tables.number(1 / frequency, "period")
        self._growing: dict[Expr, tuple[Variable, Vector]] = {}
        super().__init__(formulas, t, self.period, exprs, needed)

    def jump(self, expr: Expr, given: Form) -> Form:
        if given == Form.CURVE:
            return given
        if (rise := self._whole_rise(expr)) is not None:
            self.slopes[expr] = self.formulas.tables.number(rise, (expr, "rise"))
            return Form.LINE
        x, speed, slack = driver(expr, self.start), driver(expr, self.slopes), self.formulas.slack(expr)
        if expr.op == "equal":
            leaving = (x * speed < 0.0).pick((abs(x) - slack) / abs(speed), INFINITY)
            distance = speed.equals(0.0).pick(INFINITY, (abs(x) <= slack).pick(0.0, leaving))
        elif expr.op == "index" and expr.data.exact:
            distance = speed.equals(0.0).pick(INFINITY)
        else:
            distance = self.distance(x + slack, speed, *self.bounds(expr, x + slack)[1:])
        # Without slack, a date that falls on the jump must be worked out afresh, however it is rounded.
        self.limit(distance - (_BLUR if expr.data else 1e-6))
        return Form.LEVEL

    def _whole_rise(self, expr: Expr) -> float | None:
        """What a count of periods gains from each date to the next."""
        rise = slope(expr.args[0], T) if expr.op == "floor" and expr.data else None
        if rise is None or not rise.constant or not (rise.constant / self.frequency).is_integer():
            return None
        return rise.constant / self.frequency

    def bend(self, expr: Expr, given: Form) -> Form:
        if given == Form.LINE:
            self.limit(self.bend_line(expr, _BLUR)[1] + _BLUR)
        return given

    def other(self, expr: Expr, given: Form) -> Form:
        if given == Form.CURVE:
            return given
        if expr.op == "exits" and all(force.motion < Motion.SMOOTH for force in expr.data):
            begins, ends = map(self.start, expr.args)
            self.start.known[expr], steady_until = exits(self.formulas, expr, begins, ends, self.needed)
            apart = self.code.largest(self.slopes(arg) - self.period for arg in expr.args)
            self.limit((apart < 1e-14).pick((steady_until - ends) * (1.0 / self.period) + _BLUR))
            return Form.LEVEL
        if expr.op == "exp" or (expr.op == "pow" and self.form(expr.args[0]) == Form.LEVEL):
            rise = self.slopes(expr.args[-1])
            ratio = exp(rise if expr.op == "exp" else rise * ln(self.start(expr.args[0])))
            self._growing[expr] = Variable(self.code, self.start(expr)), ratio
        return Form.CURVE

    def curve(self, expr: Expr, read: Reading) -> Vector:
        if expr in self._growing:
            return self._growing[expr][0].value
        return self.formulas.compute(expr, [read(arg) for arg in operands(expr)], read.needed, inexact=True)

    def next_date(self) -> None:
        for value, ratio in self._growing.values():
            value.value *= ratio
