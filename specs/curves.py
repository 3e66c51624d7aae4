"""Discount factors from a curve's points."""

import numpy as np

from .base import SAME_DATE
from .basis import Curve
from .errors import ThieleError, show
from .expression import Expr, apply
from .operations import at_most, choose, greatest, less, position, require, take
from .sources import CurveHolds
from .tables import CurvePoints, Floats


def curve_discount(curve: Curve, points: CurvePoints, elapsed: Expr, key: str) -> Expr:
    """The discount factor `elapsed` years after the valuation date."""
    knots, logs = _log_discounts(points, curve.holds)
    forwards = np.diff(logs) / np.diff(knots)
    last = float(knots[-1])
    # A claim counted from the start of its period may fall before the first knot, which then runs back.
    reached = greatest(elapsed, 0)
    if curve.between == "step":
        spots = np.concatenate([forwards[:1], logs[1:] / knots[1:]])
        if curve.holds == "spot" and points.maturities[0] == 0:
            spots[0] = np.log1p(points.values[0])
        within = take(spots, position(knots, reached)) * elapsed
    else:
        span = position(knots[:-1], reached)
        within = take(logs, span) + take(forwards, span) * (elapsed - take(knots, span))
    if curve.beyond == "repeat":
        log = choose(less(elapsed, last), within, float(logs[-1]) + float(forwards[-1]) * (elapsed - last))
    else:
        way_out = f'{points.name} ends at {show(last)}. Extend it, or add beyond = "repeat".'
        log = require(
            within, at_most(elapsed, last), key, "interest is needed at ", elapsed, f" years, but {way_out}"
        )
    return apply("exp", -log)


def _log_discounts(points: CurvePoints, holds: CurveHolds) -> tuple[Floats, Floats]:
    """Knots from 0, and minus the logarithm of the discount factor at each."""
    later = points.maturities > 0
    maturities, values = points.maturities[later], points.values[later]
    if not len(maturities):
        raise ThieleError(f"{points.name} has no maturity above 0. Add one.")
    if holds == "forward" and not later.all():
        raise ThieleError(
            f"{points.name} has a forward rate at maturity 0. "
            "Label each by the end of the period that it covers."
        )
    if (wrong := values <= (0 if holds == "discount" else -1)).any():
        at = wrong.argmax()
        raise ThieleError(
            f"{points.name} has {show(values[at])} at maturity {show(maturities[at])}, which cannot be "
            f"a {holds} figure. Correct it, or set holds."
        )
    knots = np.concatenate([[0.0], maturities])
    if holds == "spot":
        logs = np.log1p(values) * maturities
    elif holds == "forward":
        logs = np.cumsum(np.log1p(values) * np.diff(knots))
    elif holds == "discount":
        logs = -np.log(values)
    else:
        logs = _bootstrap(knots, values, points.name)
    return knots, np.concatenate([[0.0], logs])


def _bootstrap(knots: Floats, yields: Floats, name: str) -> Floats:
    """Prices at par each bond with yearly coupons counted back from maturity, forwards being flat between."""
    from scipy.optimize import brentq

    logs = np.zeros(len(knots))

    def excess(log: float, at: int) -> float:
        logs[at] = log
        dates = np.arange(knots[at], SAME_DATE, -1.0)
        coupons = (1 + yields[at - 1]) ** np.minimum(dates, 1) - 1
        return float(coupons @ np.exp(-np.interp(dates, knots[: at + 1], logs[: at + 1])) + np.exp(-log) - 1)

    for at in range(1, len(knots)):
        low, high = logs[at - 1] - 20, logs[at - 1] + 50
        if excess(low, at) * excess(high, at) > 0:
            raise ThieleError(
                f"no discount factor gives the par yield {show(yields[at - 1])} at maturity "
                f"{show(knots[at])} in {name}. Check it and those before it."
            )
        logs[at] = brentq(excess, low, high, args=(at,), xtol=1e-15)
    return logs[1:]
