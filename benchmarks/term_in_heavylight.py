"""BasicTerm_ME as a heavylight model: one array over the policies for each quantity and month."""

import numpy as np
import polars as pl
from books import MONTHS
from heavylight import LightModel

FLOWS = ("premium", "death", "expenses", "commission")


class BasicTerm(LightModel):
    def __init__(self, policies, basis):
        super().__init__(agg_function=None)
        self.basis = basis
        self.Load(policies)

    def Load(self, policies):
        names = ("age_at_entry", "policy_term", "policy_count", "sum_assured", "duration_mth")
        self.age, term, self.count, self.assured, self.duration = (policies[n].to_numpy() for n in names)
        self.months = 12 * term
        rate = self.basis.premium_rate[self.age, term]
        self.monthly_premium = np.floor(self.assured * rate * 100 * (1 + 2.0**-51) + 0.5) / 100
        # Monthly rates are tabulated once, so that no month takes a power for each policy.
        self.death_rates = np.nan_to_num(1 - (1 - self.basis.mortality) ** (1 / 12))
        self.staying = (1 - np.maximum(0.10 - 0.02 * np.arange(6), 0.02)) ** (1 / 12)

    def month(self, t):
        return self.duration + t

    def year(self, t):
        return np.maximum(self.month(t), 0) // 12

    def select_year(self, t):
        return np.minimum(self.year(t), 5)

    def joining(self, t):
        return np.where(self.month(t) == 0, self.count, 0.0)

    def in_force(self, t):
        if t == 0:
            carried = np.where(self.duration > 0, self.count, 0.0)
        else:
            carried = (self.in_force(t - 1) - self.deaths(t - 1)) * self.staying[self.select_year(t - 1)]
        return np.where(self.month(t) < self.months, carried + self.joining(t), 0.0)

    def deaths(self, t):
        return self.in_force(t) * self.death_rates[self.age + self.year(t), self.select_year(t)]

    def premiums(self, t):
        return self.in_force(t) * self.monthly_premium

    def discount(self, t):
        return (1 + self.basis.spot[t // 12]) ** (-t / 12)

    def pv_premium(self, t):
        return (self.pv_premium(t - 1) if t else 0) + self.discount(t) * self.premiums(t)

    def pv_death(self, t):
        return (self.pv_death(t - 1) if t else 0) + self.discount(t) * self.deaths(t) * self.assured

    def pv_expenses(self, t):
        spent = 5 * 1.01 ** (t / 12) * self.in_force(t) + 300 * self.joining(t)
        return (self.pv_expenses(t - 1) if t else 0) + self.discount(t) * spent

    def pv_commission(self, t):
        paid = np.where(self.year(t) == 0, self.premiums(t), 0.0)
        return (self.pv_commission(t - 1) if t else 0) + self.discount(t) * paid

    def results(self, t):
        if t == MONTHS - 1:
            self.found = {name: getattr(self, f"pv_{name}")(t) for name in FLOWS}


def value(policies, basis):
    """A small run learns when each array can be dropped; the whole book then runs memory-optimised."""
    model = BasicTerm(policies.head(10), basis)
    model.RunModel(MONTHS - 1)
    model.Load(policies)
    model.RunOptimized()
    return pl.DataFrame(model.found)
