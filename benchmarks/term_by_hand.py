"""BasicTerm_ME as a parallel Numba loop written for it alone.

Discounting, inflation and lapses are tabulated beforehand, and the monthly death rate is worked out once a
policy year.
"""

import numpy as np
import polars as pl
from books import MONTHS
from numba import njit, prange


@njit(parallel=True)
def _project(age, term, count, assured, duration, rating, mortality, premium_rate, discount, cost, staying):
    found = np.empty((4, len(age)))
    for i in prange(len(age)):
        premium = np.floor(assured[i] * premium_rate[age[i], term[i]] * 100 * (1 + 2.0**-51) + 0.5) / 100
        alive, annuity, deaths, costs, first_year = float(count[i]), 0.0, 0.0, 0.0, 0.0
        if duration[i] <= 0:
            costs = 300 * alive * discount[-duration[i]]
        month = max(duration[i], 0)
        for year in range(month // 12, term[i]):
            q = 1 - (1 - mortality[age[i] + year, min(year, 5)] * rating[i]) ** (1 / 12)
            surviving, exposure = (1 - q) * staying[year], 0.0
            for m in range(month - duration[i], 12 * (year + 1) - duration[i]):
                exposure += alive * discount[m]
                costs += alive * cost[m]
                alive *= surviving
            annuity += exposure
            deaths += exposure * q
            if year == 0:
                first_year = exposure
            month = 12 * (year + 1)
        found[0, i], found[1, i] = premium * annuity, assured[i] * deaths
        found[2, i], found[3, i] = costs, premium * first_year
    return found


def value(policies, basis):
    months = np.arange(MONTHS)
    discount = (1 + basis.spot[months // 12]) ** (-months / 12)
    cost = 5 * 1.01 ** (months / 12) * discount
    staying = (1 - np.maximum(0.10 - 0.02 * np.arange(20), 0.02)) ** (1 / 12)
    names = ("age_at_entry", "policy_term", "policy_count", "sum_assured", "duration_mth", "rating")
    columns = (policies[name].to_numpy() for name in names)
    found = _project(*columns, basis.mortality, basis.premium_rate, discount, cost, staying)
    return pl.DataFrame(dict(zip(("premium", "death", "expenses", "commission"), found, strict=True)))
