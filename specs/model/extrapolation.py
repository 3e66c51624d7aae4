"""Extrapolation of a curve to an ultimate forward rate, by the two methods of Solvency II.

The formulas are those of EIOPA's technical documentation of the risk-free rates. All are plain functions of
arrays. The quotes and a rule's rates may be complex, so that a complex step gives their derivatives.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import ThieleError, show
from ..language.extrapolation import Extrapolation, SmithWilson, Smoothed
from .curves import bond_cash_flows, log_discounts
from .expression import SAME_DATE
from .tables import CurvePoints

YEARS = 150
"""How far a curve is worked out, as far as EIOPA publishes. Its last forward rate holds from there."""

_ALPHA_STEPS = 1_000_000  # a solved alpha has six decimals
_COARSE_STEP = 10_000
_MOST_ALPHA = 2


@dataclass(frozen=True, eq=False)
class Extrapolated:
    """Minus the logarithm of the discount factor, `logs`, at `knots` that start at 0 years.

    `llfr` is the last liquid forward rate, as a force. It is None for Smith-Wilson.
    """

    knots: Floats
    logs: Floats
    alpha: float
    llfr: float | None = None


def extrapolate(points: CurvePoints, rule: Extrapolation) -> Extrapolated:
    """Build the whole curve from a file's quotes, with any volatility adjustment."""
    if isinstance(rule, Smoothed):
        return _smoothed(points, rule)
    points = liquid_points(points, rule)
    basic = _smith_wilson(points, rule)
    if not rule.volatility_adjustment:
        return basic
    last = points.maturities[-1]
    years = with_dates(np.arange(1, last), points.maturities[-1:])
    spots = np.expm1(np.interp(years, basic.knots, basic.logs) / years) + rule.volatility_adjustment
    return _smith_wilson(CurvePoints(points.name, years, spots), rule)


def extrapolation_wording(rule: Extrapolation, alpha: float) -> str:
    """Say in words how a curve is extrapolated, given the alpha that was used."""
    method = "the smoothed method" if isinstance(rule, Smoothed) else "Smith-Wilson"
    words = f"extrapolated by {method} to an ultimate forward rate of {100 * rule.ufr:g}%, with alpha "
    words += f"{'solved as ' * (rule.alpha is None)}{alpha:g}"
    adjustment = rule.volatility_adjustment
    return words + (f" and a volatility adjustment of {100 * adjustment:g}%" if adjustment else "")


def liquid_points(points: CurvePoints, rule: Extrapolation) -> CurvePoints:
    """Keep the quotes that a rule reads: those up to its last liquid point, or its last weight."""
    last = max(rule.weights) if isinstance(rule, Smoothed) else rule.last_liquid_point
    if last is None:
        return points
    key = "weights" if isinstance(rule, Smoothed) else "last_liquid_point"
    if last > points.maturities[-1] + SAME_DATE:
        raise ThieleError(
            f"beyond.{key} has the maturity {show(last)}, but {points.name} ends at "
            f"{show(float(points.maturities[-1]))}. Add that maturity to the file, or change the key."
        )
    if isinstance(rule, Smoothed):
        return points
    if np.abs(points.maturities - last).min() > SAME_DATE:
        raise ThieleError(
            f"beyond.{key} is {show(last)}, but {points.name} has no figure at that maturity. Give one of "
            "the file's maturities."
        )
    kept = points.maturities <= last + SAME_DATE
    return CurvePoints(
        points.name, points.maturities[kept], points.values[kept], points.holds, points.compounding
    )


def with_dates(dates: Floats, others: Floats) -> Floats:
    """Merge two sets of times in order. Those that differ only by rounding count once."""
    merged = np.sort(np.concatenate([dates, others]))
    return merged[np.diff(merged, prepend=-np.inf) > SAME_DATE]


def _knots(rule: Extrapolation, maturities: Floats) -> Floats:
    years = max(YEARS, int(maturities[-1]) + 2)
    return with_dates(np.arange(years * rule.per_year + 1) / rule.per_year, maturities)


def _smoothed(points: CurvePoints, rule: Smoothed) -> Extrapolated:
    quoted, logs = log_discounts(liquid_points(points, rule))
    maturities, weights = np.array(list(rule.weights)), np.array(list(rule.weights.values()))
    first = maturities[0]
    # The adjustment raises the forward rates up to the first smoothing point, and none after it.
    adjustment = np.log1p(rule.volatility_adjustment)

    def liquid(years: Floats) -> Floats:
        return np.asarray(np.interp(years, quoted, logs) + adjustment * np.minimum(years, first))

    starts = np.concatenate([[first - 1], np.full(len(maturities) - 1, first)])
    llfr = weights @ ((liquid(maturities) - liquid(starts)) / (maturities - starts))
    knots = _knots(rule, with_dates(quoted[quoted < first], maturities[:1]))
    past, ultimate = np.maximum(knots - first, 0), np.log1p(rule.ufr)
    beyond = past * ultimate - (llfr - ultimate) * np.expm1(-rule.alpha * past) / rule.alpha
    return Extrapolated(knots, liquid(np.minimum(knots, first)) + beyond, rule.alpha, llfr.item())


def _wilson(times: Floats, dates: Floats, alpha: float) -> Floats:
    """The heart of the Wilson function, in the shape (times, dates), written so that nothing overflows."""
    earlier, later = np.minimum.outer(times, dates), np.maximum.outer(times, dates)
    return np.asarray(
        alpha * earlier + np.exp(alpha * (earlier - later)) * np.expm1(-2 * alpha * earlier) / 2
    )


def _instruments(points: CurvePoints) -> tuple[Floats, Floats, Floats]:
    """The dates of payment, the cash flows in the shape (instruments, dates), and the prices."""
    knots = np.append(0, points.maturities[points.maturities > 0])
    are_bonds = points.holds == "par" and points.compounding != "continuous"
    # For bonds the bootstrap only checks the yields, which each complex step need not do again.
    logs = knots if are_bonds and np.iscomplexobj(points.values) else log_discounts(points)[1]
    if points.holds != "par" or points.compounding == "continuous":
        return knots[1:], np.eye(len(knots) - 1), np.exp(-logs[1:])
    yields = points.values[points.maturities > 0]
    bonds = [bond_cash_flows(m, rate, points.compounding) for m, rate in zip(knots[1:], yields, strict=True)]
    dates = with_dates(np.concatenate([days for days, _ in bonds]), knots[1:])
    flows = np.zeros((len(bonds), len(dates)), dtype=yields.dtype)
    for row, (days, amounts) in enumerate(bonds):
        flows[row, np.searchsorted(dates, days - SAME_DATE)] = amounts
    return dates, flows, np.ones(len(bonds))


def _smith_wilson(points: CurvePoints, rule: SmithWilson) -> Extrapolated:
    dates, flows, prices = _instruments(points)
    ultimate, last = np.log1p(rule.ufr), float(dates[-1])
    discounted = flows * np.exp(-ultimate * dates)
    convergence = rule.convergence_point or max(60, last + 40)
    if rule.alpha is None and convergence <= last:
        raise ThieleError(
            f"beyond.convergence_point is {show(convergence)}, which is not after the last liquid point, "
            f"{show(last)}. It is a maturity: add the period of convergence to the last liquid point."
        )

    def loadings(alpha: float) -> Floats:
        matrix = discounted @ _wilson(dates, dates, alpha) @ discounted.T
        return np.asarray(np.linalg.solve(matrix, prices - discounted.sum(axis=1)) @ discounted)

    def gap(alpha: float) -> complex:
        """The ultimate force less the forward force at the point of convergence."""
        by_date = loadings(alpha)
        decaying = np.exp(alpha * (dates - convergence)) * np.expm1(-2 * alpha * dates) / 2 @ by_date
        price = 1 + alpha * dates @ by_date + decaying
        return complex(-alpha * decaying / price if price.real > 0 else np.inf)

    alpha = _solved_alpha(gap, rule, points.name) if rule.alpha is None else rule.alpha
    knots = _knots(rule, dates)
    ratios = 1 + _wilson(knots, dates, alpha) @ loadings(alpha)
    if (negative := ratios.real <= 0).any():
        raise ThieleError(
            f"Smith-Wilson gives {points.name} a negative discount factor at "
            f"{show(float(knots[negative.argmax()]))} years. Check the rates and the ufr, or raise alpha."
        )
    return Extrapolated(knots, ultimate * knots - np.log(ratios), alpha)


def _solved_alpha(gap: Callable[[float], complex], rule: SmithWilson, name: str) -> float:
    """The least alpha, to six decimals, at which the `gap` is within the rule's tolerance."""

    def converges(steps: int) -> bool:
        return abs(gap(steps / _ALPHA_STEPS).real) <= rule.tolerance

    least = max(1, round(rule.least_alpha * _ALPHA_STEPS))
    high = next(filter(converges, range(least, _MOST_ALPHA * _ALPHA_STEPS, _COARSE_STEP)), None)
    if high is None:
        raise ThieleError(
            f"no alpha up to {_MOST_ALPHA} brings the forward rate of {name} to the ufr in time. Give a "
            "later beyond.convergence_point, or give alpha."
        )
    if high == least:
        return least / _ALPHA_STEPS
    low = high - _COARSE_STEP
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if converges(middle) else (middle, high)
    alpha = high / _ALPHA_STEPS
    if step := gap(alpha).imag:
        # Under a complex step, alpha moves so as to keep the gap as it is.
        slope = (gap(alpha + 1e-5).real - gap(alpha - 1e-5).real) / 2e-5
        return alpha - 1j * step / slope  # type: ignore[return-value]
    return alpha
