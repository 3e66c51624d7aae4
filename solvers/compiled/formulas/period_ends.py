"""The discount on claims that are paid at the start or the end of a period, from the dates' own discount.

Such a claim's date of payment is nearly always one end of the step in which it arises. The forward kernel has
the discount factor there already, so it need not follow the curve a second time.
"""

from collections.abc import Callable, Mapping
from functools import partial

from ....specs.model.expression import Expr
from ..llvm.builder import Mask, Variable, Vector
from .cached import CachedValues, values_within
from .evaluation import Formulas
from .runs import Progression, RunValues

_ROUNDING = 1e-12  # years


class PeriodEndDiscounts:
    """The last date that the lanes have passed, with its discount factor.

    `paid` has the date of payment of each claim's discount factor, as in `StepPlan.discounts_at_period_ends`.
    """

    def __init__(self, formulas: Formulas, paid: Mapping[Expr, Expr], t: Vector, factor: Vector) -> None:
        self.code, self.paid = formulas.code, paid
        self._time, self._factor = Variable(self.code, t), Variable(self.code, factor)

    def serve_step(self, values: CachedValues, end: Vector, at_end: Vector) -> None:
        """Let `values` read these factors from a step that has the factor `at_end` at its `end`."""
        self._serve(values, partial(self._in_step, values, end, at_end))

    def serve_run(self, values: RunValues, begins: Progression, ends: Progression, at_end: Vector) -> None:
        """As `serve_step`, for each step of a run. The run is not taken unless every factor can be served."""
        self._serve(values, partial(self._in_run, values, begins, ends, at_end))

    def pass_date(self, t: Vector, factor: Vector, needed: Mask) -> None:
        """Note the discount factor at the end of a step, for the lanes that have taken it."""
        self._time.set_where(needed, t)
        self._factor.set_where(needed, factor)

    def pass_date_of_run(self, factor: Vector, active: Mask) -> None:
        """As `pass_date`, for a step of a run. The time is noted once, by `end_run`."""
        self._factor.set_where(active, factor)

    def end_run(self, t: Vector, moved: Mask) -> None:
        """Note the time that a run has reached, for the lanes that it has `moved`."""
        self._time.set_where(moved, t)

    def _serve(self, values: CachedValues | RunValues, factor: Callable[[Expr], Vector]) -> None:
        values.shortcuts |= dict.fromkeys(self.paid, factor)

    def _in_step(self, values: CachedValues, end: Vector, at_end: Vector, expr: Expr) -> Vector:
        paid = values(self.paid[expr])
        on_end, on_start = (abs(paid - time) <= _ROUNDING for time in (end, self._time.value))
        factor = Variable(self.code, on_end.where(at_end, self._factor.value))
        with self.code.when(elsewhere := values.needed & ~on_end & ~on_start, likely=False):
            factor.set_where(elsewhere, values_within(values, elsewhere)(expr))
        return factor.value

    def _in_run(
        self, values: RunValues, begins: Progression, ends: Progression, at_end: Vector, expr: Expr
    ) -> Vector:
        paid = values.needed_progression(self.paid[expr])
        with values.run.beforehand():
            on_end = _same(paid, ends)
            known = abs(self._time.value - begins.first) <= _ROUNDING
            values.run.require(on_end | (_same(paid, begins) & known))
        return on_end.where(at_end, self._factor.value)


def _same(x: Progression, y: Progression) -> Mask:
    zero = x.first.code.vector(0.0)
    return (abs(x.first - y.first) <= _ROUNDING) & (
        abs((x.step or zero) - (y.step or zero)) <= _ROUNDING / 32
    )
