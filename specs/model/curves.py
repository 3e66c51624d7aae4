"""Indices and forward rates, as expressions, from the points of a curve."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from ..arrays import Floats
from ..errors import ThieleError, show
from ..language.basis import Curve
from ..language.sources import Compounding
from .expression import SAME_DATE, Expr, parameter
from .operations import at_most, choose, greatest, less, position, require, take
from .tables import CurvePoints

_HOW_OFTEN = {1: "annually", 2: "twice a year", 4: "quarterly", 12: "monthly", "continuous": "continuously"}


CurveTable = Literal["logs", "forwards", "steps"]
"""The tables that are made of a curve: its `log_discounts`, the forces between them, and `step_forces`."""

TableLookUp = Callable[[CurveTable, Floats, Expr | float], Expr]


def _plain_look_up(_: CurveTable, values: Floats, index: Expr | float) -> Expr:
    return take(values, index)


def curve_log_index(
    curve: Curve, points: CurvePoints, elapsed: Expr, key: str, name: str, read: TableLookUp = _plain_look_up
) -> Expr:
    """Return the logarithm of what 1 grows to in `elapsed` years from the valuation date.

    Beyond the last maturity it is missing, unless the curve has a `beyond`, when the last forward rate of
    `points` holds. The error names the basis entry `name` and its `key`. `read` looks up in the curve's
    tables.
    """
    knots, logs = log_discounts(points)
    forwards = np.diff(logs) / np.diff(knots)
    last = float(knots[-1])
    # A claim counted from the start of its period may fall before the first knot, which then runs back.
    reached = greatest(elapsed, 0)
    if curve.between == "step":
        within = read("steps", step_forces(points), position(knots, reached)) * elapsed
    else:
        span = position(knots[:-1], reached)
        within = read("logs", logs, span) + read("forwards", forwards, span) * (elapsed - take(knots, span))
    if not curve.beyond:
        return until_its_end(within, points, elapsed, key, name)
    if curve.between != "step":
        return within  # the last span runs on

    def final(table: CurveTable, values: Floats) -> Expr:
        # As a constant it would give each shock to the curve a model of another form.
        cell = read(table, values, len(values) - 1)
        return parameter(f"the last of the {table} of {name}", cell.data) if cell.op == "const" else cell

    beyond = final("logs", logs) + final("forwards", forwards) * (elapsed - last)
    return choose(less(elapsed, last), within, beyond)


def curve_force(
    curve: Curve, points: CurvePoints, elapsed: Expr, key: str, name: str, read: TableLookUp = _plain_look_up
) -> Expr:
    """Return the forward force from the maturity before `elapsed` to the one after it.

    The first force also stands before the valuation date. Past the end it is as for `curve_log_index`.
    """
    knots, logs = log_discounts(points)
    force = read("forwards", np.diff(logs) / np.diff(knots), position(knots[:-1], greatest(elapsed, 0)))
    if curve.beyond:
        return force
    return until_its_end(force, points, elapsed, key, name)


def until_its_end(value: Expr, points: CurvePoints, elapsed: Expr, key: str, name: str) -> Expr:
    """Return `value`, which is missing once `elapsed` passes the last maturity of the basis entry `name`."""
    last = float(points.maturities[-1])
    advice = points.continuation or 'extend it, or add beyond = "repeat".'
    way_out = f"{points.name} ends at {show(last)}. {advice[0].upper()}{advice[1:]}"
    return require(
        value, at_most(elapsed, last), key, f"{name} is needed at ", elapsed, f" years, but {way_out}"
    )


def with_spread(points: CurvePoints, spread: float) -> CurvePoints:
    """Add a spread to a curve's rates as they are quoted. Discount factors become annual spot rates first."""
    if not spread:
        return points
    if points.holds == "discount":
        knots, logs = log_discounts(points)
        spots = np.expm1(logs[1:] / knots[1:])
        points = replace(points, maturities=knots[1:], values=spots, holds="spot", compounding=1)
    return replace(points, values=points.values + spread)


def curve_wording(points: CurvePoints) -> str:
    """Say what a curve's figures are, in words such as "spot rates, compounded annually"."""
    if points.holds == "discount":
        return "discount factors"
    quoted = "instantaneous forward" if points.holds == "instantaneous" else points.holds
    return f"{quoted} rates, compounded {_HOW_OFTEN[points.compounding]}"


def step_forces(points: CurvePoints) -> Floats:
    """Return the spot force that holds from each knot of `log_discounts`, where a curve goes in steps."""
    knots, logs = log_discounts(points)
    spots = logs[1:] / knots[1:]
    quoted_at_0 = points.holds == "spot" and points.maturities[0] == 0
    return np.concatenate([(_forces(points.values, points.compounding) if quoted_at_0 else spots)[:1], spots])


def bond_cash_flows(maturity: float, par_yield: float, coupons_a_year: int) -> tuple[Floats, Floats]:
    """Return the dates and amounts that a bond of 1 pays, counted back from maturity, the latest first."""
    dates = np.arange(maturity, SAME_DATE, -1 / coupons_a_year)
    coupons = (1 + par_yield / coupons_a_year) ** np.minimum(dates * coupons_a_year, 1) - 1
    return dates, coupons + (dates == maturity)


def _forces(rates: Floats, compounding: Compounding) -> Floats:
    """The force of interest that each nominal rate is equivalent to."""
    return rates if compounding == "continuous" else compounding * np.log1p(rates / compounding)


def log_discounts(points: CurvePoints) -> tuple[Floats, Floats]:
    """Return knots from 0, and minus the logarithm of the discount factor at each.

    The figures may be complex, so that a complex step gives the derivatives by them.
    """
    holds, later = points.holds, points.maturities > 0
    maturities, values = points.maturities[later], points.values[later]
    if not len(maturities):
        raise ThieleError(f"{points.name} has no maturity above 0. Add one.")
    if (wrong := values.real <= (0 if holds == "discount" else -1)).any():
        at = wrong.argmax()
        raise ThieleError(
            f"{points.name} has {show(values[at])} at maturity {show(maturities[at])}, which cannot be "
            f"a {holds} figure. Correct it, or set holds."
        )
    knots = np.concatenate([[0.0], maturities])
    if holds == "spot":
        logs = _forces(values, points.compounding) * maturities
    elif holds == "forward":
        logs = np.cumsum(_forces(values, points.compounding) * np.diff(knots))
    elif holds == "instantaneous":
        # The force runs straight from one maturity to the next, and is level before the first.
        forces = np.interp(knots, points.maturities, _forces(points.values, points.compounding))
        logs = np.cumsum((forces[:-1] + forces[1:]) / 2 * np.diff(knots))
    elif holds == "discount":
        logs = -np.log(values)
    else:
        logs = _bootstrap(knots, values, points.compounding, points.name)
    return knots, np.concatenate([[0.0], logs])


def _bootstrap(knots: Floats, yields: Floats, compounding: Compounding, name: str) -> Floats:
    """Return minus the logarithm of the discount factor at each knot after 0, from par yields.

    Each bond pays a coupon as often as its yield compounds, counted back from maturity. Forward rates are
    flat between the knots.
    """
    from scipy.optimize import brentq

    logs = np.zeros(len(knots), dtype=np.result_type(yields, float))

    def excess(log: float, at: int) -> complex:
        logs[at] = log
        if compounding == "continuous":
            rises = np.diff(logs[: at + 1])
            means = np.divide(-np.expm1(-rises), rises, out=np.ones_like(rises), where=rises != 0)
            annuity = np.diff(knots[: at + 1]) * np.exp(-logs[:at]) @ means
            return complex(yields[at - 1] * annuity + np.exp(-log) - 1)
        dates, amounts = bond_cash_flows(knots[at], yields[at - 1], compounding)
        return complex(amounts @ np.exp(-np.interp(dates, knots[: at + 1], logs[: at + 1])) - 1)

    for at in range(1, len(knots)):
        low, high = logs[at - 1].real - 20, logs[at - 1].real + 50
        if excess(low, at).real * excess(high, at).real > 0:
            raise ThieleError(
                f"no discount factor gives the par yield {show(yields[at - 1])} at maturity "
                f"{show(knots[at])} in {name}. Check it and those before it."
            )
        root = brentq(lambda log, at: excess(log, at).real, low, high, args=(at,), xtol=1e-15)
        if step := excess(root, at).imag:
            # Under a complex step, the root moves so as to keep the price at par.
            slope = (excess(root + 1e-5, at) - excess(root - 1e-5, at)).real / 2e-5
            logs[at] = root - 1j * step / slope
    return logs[1:]
