"""What is paid between dates, as rates a year that the kernel for scenarios integrates by Gauss's rule.

A guarantee that is paid at the moment of death bends when the fund crosses it, which is at another time in
each scenario. So such a rate is written as two smooth ones, of which the second counts only while a smooth
driver is positive.
"""

from typing import NamedTuple

from ...specs.model.expression import ZERO, Expr, apply, substitute, walk
from .actions import Amount, Integrate, Uncompilable
from .path_formulas import reads_path
from .shapes import is_level, operands


class Accrual(NamedTuple):
    """The `rate` a year at which a life in `state` is paid an `amount`: discounted, or else `in_cash`.

    With a `driver`, it is paid only while that is positive.
    """

    state: int
    amount: Amount
    in_cash: bool
    rate: Expr
    driver: Expr | None = None


def accruals(between: Integrate, cash_flows: bool) -> list[Accrual]:
    """The claims and continuous payments as smooth rates: discounted, and with `cash_flows` in cash too."""
    paid = [(edge.source, claim, edge.rate) for edge in between.edges for claim in edge.claims]
    rates = [Accrual(state, claim, False, force * claim.discounted) for state, claim, force in paid]
    rates += [Accrual(state, amount, False, amount.discounted) for state, amount in between.payments]
    if cash_flows:
        rates += [
            Accrual(state, claim, True, force * claim.cash) for state, claim, force in paid if claim.cash
        ]
        rates += [
            Accrual(state, amount, True, amount.cash) for state, amount in between.payments if amount.cash
        ]
    return [part for accrual in rates for part in _smooth_parts(accrual) if part.rate is not ZERO]


def _moving_bends(rate: Expr) -> list[Expr]:
    """The minima, maxima and absolute values that bend at a time which depends on the path."""
    parts = walk([rate], lambda part: () if is_level(part) else operands(part))
    return [part for part in parts if part.operator.bends and reads_path(part) and not is_level(part)]


def _smooth_parts(accrual: Accrual) -> list[Accrual]:
    rate = accrual.rate
    while bend := next((each for each in _moving_bends(rate) if merged_bend(each) is not each), None):
        rate = substitute(rate, {bend: merged_bend(bend)})
    if not (bends := _moving_bends(rate)):
        return [accrual]
    if len(bends) > 1:
        raise Uncompilable("an amount bends more than once between dates, as the path decides", accrual.rate)
    (bend,) = bends
    first, second = (bend.args[0], -bend.args[0]) if bend.op == "abs" else bend.args
    on_first, on_second = (substitute(rate, {bend: side}) for side in (first, second))
    driver = second - first if bend.op == "min" else first - second
    return [accrual._replace(rate=on_second), accrual._replace(rate=on_first - on_second, driver=driver)]


def merged_bend(bend: Expr) -> Expr:
    """Turn max(max(fund, a), b) into max(fund, max(a, b)), which bends only once as the path decides.

    Any other expression stays as it is.
    """
    for inner, outer_limit in (bend.args, bend.args[::-1]) if bend.op in ("min", "max") else ():
        if inner.op == bend.op and _is_plain(outer_limit):
            for value, limit in (inner.args, inner.args[::-1]):
                if _is_plain(limit) and not _is_plain(value):
                    limits = apply(bend.op, limit, outer_limit)
                    return apply(bend.op, value, limits) if _is_plain(limits) else bend
    return bend


def _is_plain(expr: Expr) -> bool:
    return is_level(expr) or not reads_path(expr)
