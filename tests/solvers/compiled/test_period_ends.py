"""The discount on claims that are paid at either end of their period, against a plain loop."""

import numpy as np
import polars as pl
import pytest
from both_ways import compiled_way

from thiele.solvers.compiled.formulas.period_ends import PeriodEndDiscounts

pytest.importorskip("llvmlite")

Q = np.append(0.01 * 1.2 ** np.arange(12), [1, 1])  # from age 40
POLICIES = pl.DataFrame(
    {
        "entry_age": [40.0, 40.37, 41.5, 45.25, 47.81, 43.02],
        "duration": [0.0, 0.52, 1.25, 2.0, 0.999, 3.3],
        "term": [8.0, 7.0, 6.43, 9.0, 8.0, 3.32],
    }
)


def survivors(age):
    year = min(int(age - 40), len(Q) - 1)
    return np.prod(1 - Q[:year]) * (1 - (age - 40 - year) * Q[year])


def discount(t):
    """The force of interest steps up between two monthly dates."""
    return np.exp(-0.02 * t - 0.05 * max(t - 2.37, 0))


def by_hand(age, today, term, periods, place):
    total = 0.0
    for period in range(int(today * periods), int(np.ceil(term * periods))):
        begins, ends = max(period / periods, today), min((period + 1) / periods, term)
        total += (survivors(age + begins) - survivors(age + ends)) * discount((period + place) / periods)
    return total / survivors(age + today) / discount(today)


@pytest.mark.parametrize(("period", "periods"), [("month", 12), ("quarter", 4)])
def test_claims_are_discounted_from_the_day_on_which_they_are_paid(monkeypatch, period, periods):
    served, serve = [], PeriodEndDiscounts.serve_step
    monkeypatch.setattr(
        PeriodEndDiscounts, "serve_step", lambda ends, *step: served.append(ends.paid) or serve(ends, *step)
    )
    claims = [
        {"name": place, "on": "a -> dead", "amount": 1, "paid": f"{place}-of-{period}"}
        for place in ("start", "end")
    ]
    spec = {
        "product": "multi-state",
        "states": ["a", "dead"],
        "basis": {"interest": {"force": "0.02 if t < 2.37 else 0.07"}},
        "transition": [{"move": "a -> dead", "rate": {"q": Q.tolist(), "from_age": 40}}],
        "payment": [*claims, {"name": "annuity", "state": "a", "amount": 1, "frequency": periods}],
    }
    book, done = compiled_way(spec, POLICIES)
    assert done == 1
    assert any(served)
    expected = [[by_hand(*policy, periods, place) for place in (0, 1)] for policy in POLICIES.rows()]
    assert book.policies.select("pv_start", "pv_end").to_numpy() == pytest.approx(
        np.array(expected), rel=2e-10
    )


def test_a_claim_on_a_dated_move_takes_the_discount_of_the_date_before(monkeypatch):
    served, in_run = [], PeriodEndDiscounts._in_run
    monkeypatch.setattr(PeriodEndDiscounts, "_in_run", lambda *step: served.append(step) or in_run(*step))
    spec = {
        "product": "multi-state",
        "states": ["a", "dead"],
        "basis": {"interest": {"force": "0.02 if t < 2.37 else 0.07"}},
        "transition": [{"move": "a -> dead", "rate": {"q": Q.tolist(), "from_age": 40}, "frequency": 12}],
        "payment": [{"name": "claim", "on": "a -> dead", "amount": 1, "paid": "start-of-month"}],
    }
    policies = POLICIES.with_columns(
        duration=(pl.col("duration") * 12).floor() / 12, term=pl.col("term").ceil()
    )
    book, done = compiled_way(spec, policies)
    assert done == 1
    assert served
    expected = [by_hand(age, today + 1e-14, term, 12, 0) for age, today, term in policies.rows()]
    assert book.policies["pv_claim"].to_list() == pytest.approx(expected, rel=2e-10)
