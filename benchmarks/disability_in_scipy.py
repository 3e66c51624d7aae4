"""The disability example by SciPy's DOP853, one policy at a time."""

from math import exp

import polars as pl
from scipy.integrate import solve_ivp

# Ten times either misses 1e-9 on these policies.
RELATIVE, ABSOLUTE = 1e-10, 1e-12


def _slopes(t, y, entry_age):
    """Of the discounted chances of being healthy and sick, their integrals, and discounted deaths."""
    healthy, sick = y[0], y[1]
    sickness = 4e-4 + 3.4674e-6 * exp(0.138155 * (entry_age + t))
    mortality = 5e-4 + 7.5858e-5 * exp(0.087498 * (entry_age + t))
    falling_ill, fading = sickness * (healthy - 0.1 * sick), mortality + 0.04
    return [
        -falling_ill - fading * healthy,
        falling_ill - fading * sick,
        healthy,
        sick,
        mortality * (healthy + sick),
    ]


def value(policies):
    rows = []
    for age, income, assured, premium in policies.select(
        "entry_age", "income", "sum_assured", "premium"
    ).rows():
        found = solve_ivp(
            _slopes, (0, 20), [1, 0, 0, 0, 0], "DOP853", args=(age,), rtol=RELATIVE, atol=ABSOLUTE
        )
        healthy, sick, deaths = found.y[2:, -1]
        rows.append((premium * healthy, income * sick, assured * deaths))
    return pl.DataFrame(rows, ["premium", "income", "death"], orient="row")
