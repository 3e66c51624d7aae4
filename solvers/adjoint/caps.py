"""Probabilities that are worked out from the inputs, and are capped at 1.

Examples are a scaled rate, a blend of tables and a sum of dependent rates. One that is exactly 1 must stay
so when its inputs are moved into their range, since the solvers treat certainty apart.
"""

from collections.abc import Callable

from ...specs.model import operations as ops
from ...specs.model.expression import ONE, Expr, apply, walk

ROUNDING = 1e-11
"""More than a probability falls when its inputs are moved into their range."""


def with_exact_certainty(expr: Expr, varies: Callable[[Expr], bool]) -> Expr:
    """Make a cap give exactly 1 for a probability within `ROUNDING` of it. Other expressions are kept.

    `varies` tells whether an expression depends on the inputs.
    """
    if ops.is_guard(expr) and expr.op == "min":
        return ops.at_most_certain(_rounded_up(expr.args[0], varies))
    is_sum_of_dependent_rates = ops.is_guard(expr) and expr.args[1] is ONE
    return ops.at_most_certain(_rounded_up(expr.args[2], varies)) if is_sum_of_dependent_rates else expr


def worked_out_values(cap: Expr) -> list[Expr]:
    """List the values that `with_exact_certainty` rounds up within a cap, as they are before that."""
    return [part.args[0] for part in walk([cap]) if part.op == "less" and part.data == ROUNDING]


def _rounded_up(probability: Expr, varies: Callable[[Expr], bool]) -> Expr:
    """Round up each worked-out value to which the probability may simply be equal."""
    op, args = probability.op, probability.args
    if op in ("input", "take") or not varies(probability):
        return probability
    if op == "if" and ops.is_guard(probability):  # a scale, which does not apply to a probability of 1
        unscaled = _rounded_up(args[0].args[0], varies)
        return ops.choose_at_edge(ops.exceeds(1, unscaled), _rounded_up(args[1], varies), 1)
    if op == "min":  # a formula's own cap of 1 would only repeat this one
        return ops.least(*(_rounded_up(arg, varies) for arg in args if arg is not ONE))
    if op == "if":
        return ops.choose(args[0], _rounded_up(args[1], varies), _rounded_up(args[2], varies))
    if op == "require":
        return apply(op, _rounded_up(args[0], varies), *args[1:], data=probability.data)
    return ops.choose_at_edge(apply("less", probability, 1, data=ROUNDING), probability, 1)
