"""Cash flows by accounting period, against plain loops over the months."""

from math import exp

import numpy as np
import polars as pl
import pytest

from thiele.api.books.portfolio import chunks_of
from thiele.solvers.close.periods import flows_by_period

MU, INTEREST = 0.03, 0.04


def projected(spec, rows, length):
    [chunk] = chunks_of(spec, pl.DataFrame(rows))
    [(_, cohort)] = chunk.cohorts
    size, model = cohort.policies.size, cohort.plan.model
    flows, errors = flows_by_period(
        model, cohort.policies, cohort.today(), np.full(size, 2.0), np.arange(size), length
    )
    assert not errors
    return model.payments, flows


@pytest.mark.parametrize("engine", ["never", "always"])
@pytest.mark.parametrize("length", [1, 0.25])
def test_claims_and_the_maturity_fall_in_the_period_that_ends(monkeypatch, engine, length):
    monkeypatch.setenv("THIELE_COMPILE", engine)
    spec = {
        "product": "endowment",
        "policy": {"entry_age": 40, "term": 5, "sum_assured": 1000, "premium": 120, "premium_frequency": 12},
        "basis": {"interest": INTEREST, "mortality": {"force": MU}},
    }
    starts = [24, 29]  # months since entry
    names, flows = projected(spec, {"duration": [start / 12 for start in starts]}, length)
    for group, start in enumerate(starts):
        expected = np.zeros((2, len(names), 40))

        def pay(name, month_of_period, paid, amount, expected=expected, start=start):
            period = (month_of_period - start) // round(12 * length)
            discount = (1 + INTEREST) ** ((start - paid) / 12)
            expected[:, names.index(name), period] += 2 * amount * np.array([1, discount])

        for month in range(start, 60):
            alive = exp(-MU * (month - start) / 12)
            pay("premium", month, month, 10 * alive)
            pay("death", month, 12 * (month // 12 + 1), 1000 * alive * (1 - exp(-MU / 12)))
        pay("maturity", 59, 60, 1000 * exp(-MU * (60 - start) / 12))
        periods = flows[group].cash.shape[1]
        assert not expected[:, :, periods:].any()
        assert np.array(flows[group])[:, :, :40] == pytest.approx(expected[:, :, :periods], abs=1e-6)
