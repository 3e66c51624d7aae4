"""Derivatives by a curve's figures as they are quoted, given those by the tables that a model reads."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..arrays import Floats
from ..language.extrapolation import Extrapolation, SmithWilson, Smoothed
from .curves import CurveTable, bond_cash_flows, log_discounts
from .extrapolation import extrapolate, liquid_points
from .tables import CurvePoints

_STEP = 1e-30  # imaginary, so that nothing is lost to rounding


def by_log_discounts(knots: Floats, table: CurveTable, derivatives: Floats) -> Floats:
    """Turn the derivatives by one of a curve's tables into those by its `log_discounts` after 0 years."""
    if table == "logs":
        return derivatives[1:]
    if table == "forwards":
        return -np.diff(derivatives / np.diff(knots), append=0)
    by_spot = derivatives[1:].copy()
    by_spot[0] += derivatives[0]
    return by_spot / knots[1:]


def by_quotes(points: CurvePoints, table: CurveTable, derivatives: Floats) -> Floats:
    """Turn the derivatives by one of a curve's tables into those by each of `points.values`."""
    knots, logs = log_discounts(points)
    later, by_values = points.maturities > 0, np.zeros(len(points.values))
    if table == "steps" and points.holds == "spot" and not later[0]:
        by_values[0], derivatives = derivatives[0], np.append(0, derivatives[1:])
    by_logs = by_log_discounts(knots, table, derivatives)
    by_forwards = np.cumsum(by_logs[::-1])[::-1] * np.diff(knots)
    if points.holds == "discount":
        by_values[later] = -by_logs / points.values[later]
    elif points.holds == "par":
        by_values[later] = _by_par_yields(points, knots, logs, by_logs)
    elif points.holds == "instantaneous":
        by_values[later] = (by_forwards + np.append(by_forwards[1:], 0)) / 2
        by_values[0] += by_forwards[0] / 2
    else:
        by_values[later] = by_logs * knots[1:] if points.holds == "spot" else by_forwards
    if points.holds in ("discount", "par") or points.compounding == "continuous":
        return by_values
    return by_values / (1 + points.values / points.compounding)


def _by_par_yields(points: CurvePoints, knots: Floats, logs: Floats, by_logs: Floats) -> Floats:
    """Undo the bootstrap from the longest bond down. Each discount factor moves to keep its bond at par."""
    yields, by_logs = points.values[points.maturities > 0], np.append(0, by_logs)
    by_yields = np.zeros(len(yields))
    for at in range(len(yields), 0, -1):
        known = knots[: at + 1], logs[: at + 1], yields[at - 1]
        if points.compounding == "continuous":
            price_by_logs, price_by_yield = _continuous_bond_slopes(*known)
        else:
            price_by_logs, price_by_yield = _bond_slopes(*known, points.compounding)
        by_price = -by_logs[at] / price_by_logs[at]
        by_logs[:at] += by_price * price_by_logs[:at]
        by_yields[at - 1] = by_price * price_by_yield
    return by_yields


def _bond_slopes(knots: Floats, logs: Floats, par_yield: float, coupons_a_year: int) -> tuple[Floats, float]:
    """The derivatives of the price of the bond that matures at the last knot, by `logs` and by its yield."""
    dates, amounts = bond_cash_flows(knots[-1], par_yield + 1j * _STEP, coupons_a_year)  # type: ignore[arg-type]
    discounts = np.exp(-np.interp(dates, knots, logs))
    after = np.searchsorted(knots, dates)
    share, values = (dates - knots[after - 1]) / np.diff(knots)[after - 1], amounts.real * discounts
    by_logs = np.bincount(after, values * share, len(knots))
    by_logs += np.bincount(after - 1, values * (1 - share), len(knots))
    return -by_logs.astype(float), float(amounts.imag @ discounts / _STEP)


def _continuous_bond_slopes(knots: Floats, logs: Floats, par_yield: float) -> tuple[Floats, float]:
    """As `_bond_slopes`, for a bond whose coupon is paid continuously."""
    rises, at_starts = np.diff(logs) + 1j * _STEP, np.diff(knots) * np.exp(-logs[:-1])
    means = np.where(np.abs(rises) < 1e-5, 1 - rises / 2 + rises**2 / 6, -np.expm1(-rises) / rises)
    by_rises = at_starts * means.imag / _STEP
    by_logs = par_yield * (np.append(0, by_rises) - np.append(by_rises + at_starts * means.real, 0))
    by_logs[-1] -= np.exp(-logs[-1])
    return by_logs, float(at_starts @ means.real)


@lru_cache(maxsize=8)
def _extrapolation_slopes(
    points: CurvePoints, rule_type: type[Extrapolation], rule_text: str, parameters: tuple[str, ...]
) -> Floats:
    rule = rule_type.model_validate_json(rule_text)
    liquid = liquid_points(points, rule)
    # The smoothed method reads no figure beyond the first that follows its last weight.
    last = liquid.maturities[-1] if isinstance(rule, SmithWilson) else max(rule.weights)
    size, slopes = len(points.values), list[Floats]()
    for place in range(min(int(np.searchsorted(points.maturities, last)) + 1, size)):
        stepped = replace(points, values=points.values + 1j * _STEP * (np.arange(size) == place))
        slopes.append(extrapolate(stepped, rule).logs.imag / _STEP)
    slopes += [np.zeros_like(slopes[0])] * (size - len(slopes))
    for name in parameters:
        stepped_rule = rule.model_copy(update={name: getattr(rule, name) + 1j * _STEP})
        slopes.append(extrapolate(points, stepped_rule).logs.imag / _STEP)
    if isinstance(rule, Smoothed):
        for maturity, weight in rule.weights.items():
            stepped_rule = rule.model_copy(update={"weights": rule.weights | {maturity: weight + 1j * _STEP}})
            slopes.append(extrapolate(points, stepped_rule).logs.imag / _STEP)
    return np.array(slopes)[:, 1:]


def extrapolation_slopes(points: CurvePoints, rule: Extrapolation, parameters: tuple[str, ...]) -> Floats:
    """Give the derivatives of an extrapolated curve's `logs` after 0 years, by (figure, knot).

    The figures are the `points.values`, then these `parameters` of the rule, and then its weights if any.
    A solved alpha moves too.
    """
    return _extrapolation_slopes(points, type(rule), rule.model_dump_json(), parameters)
