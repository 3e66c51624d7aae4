"""States that read the stay and are entered again on dates."""

import random

import numpy as np
import polars as pl
import pytest
from dated_specs import dated_book, dated_spec
from without_renewal import without_renewal

import thiele
from thiele.solvers.renewal.dated import tables

pytestmark = pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")

LIVES = pl.DataFrame(
    {
        "entry_age": [30.3, 41.0, 52.77],
        "duration": [0.0, 1.5, 0.7],
        "state": ["well", "well", "sick"],
        "state_duration": [0.0, 1.5, 0.31],
    }
)
MONTHS = 48


def income_protection(dying=None, **keys):
    """`dying` has the keys of the deaths. Recovery is the sum of a force by age and one by the stay."""
    monthly = {"frequency": 12}
    return {
        "product": "multi-state",
        "states": ["well", "sick", "dead"],
        "policy": {"term": MONTHS / 12},
        "basis": {"interest": 0.04},
        "transition": [
            {"move": ["well -> dead", "sick -> dead"], "rate": {"force": 0.02}} | (dying or {}),
            {"move": "well -> sick", "rate": {"force": "0.004 * age"}} | monthly,
            {"move": "sick -> well", "rate": {"force": "0.002 * age + 2 * exp(-stay)"}} | monthly,
        ],
        "payment": [
            {"name": "premium", "kind": "premium", "state": "well", "amount": 12} | monthly,
            {"name": "income", "state": "sick", "amount": "120 if stay >= 0.25 else 0"} | monthly,
        ],
    } | keys


def by_hand(age, today, state, stay, dated_deaths):
    """The premiums and the incomes by month from `today`, and the value today of each month's net outgo."""
    well, sick = (1.0, {}) if state == "well" else (0.0, {today - stay: 1.0})
    first, flows = int(np.ceil(12 * today)), np.zeros((3, MONTHS))
    for month in range(first, MONTHS):
        t = month / 12
        if t > today:
            living = np.exp(-0.02 * (1 / 12 if dated_deaths else min(1 / 12, t - today)))
            falling, recovered = well * living * -np.expm1(-0.004 * (age + t - 1 / 24) / 12), 0.0
            for began, mass in sick.items():
                start = max(t - 1 / 12, began)
                hazard = 0.002 * (age + (start + t) / 2) * (t - start)
                hazard += 2 * (np.exp(began - start) - np.exp(began - t))
                sick[began] = mass * living * np.exp(-hazard)
                recovered += mass * living - sick[began]
            well, sick[t] = well * living - falling + recovered, falling
        income = 10 * sum(mass for began, mass in sick.items() if t - began > 0.25 - 1e-9)
        flows[:, month - first] = well, income, (income - well) * 1.04 ** (today - t)
    return flows


@pytest.mark.parametrize("dying", [None, {"frequency": 12}])
def test_values_and_cash_flows_agree_with_a_loop(dying, monkeypatch):
    pairs, on = [], tables.ByPair.on
    monkeypatch.setattr(tables.ByPair, "on", lambda table, *at: pairs.append(at) or on(table, *at))
    book = thiele.value_portfolio(income_protection(dying), LIVES, cashflows=12)
    expected = np.array([by_hand(*life, dying is not None) for life in LIVES.rows()])
    assert book.stats["values"]["renewal"] == book.stats["cashflows"]["renewal"] == len(LIVES)
    assert {date for date, _ in pairs} <= {MONTHS, MONTHS - 9}  # only the term is worked out pair by pair
    assert book.policies["reserve"].to_numpy() == pytest.approx(expected[:, 2].sum(axis=1), rel=1e-11)
    premiums, incomes, values = expected.sum(axis=0)
    reserves = np.cumsum(values[::-1])[::-1] * 1.04 ** (np.arange(MONTHS) / 12)
    flows = book.cashflows(12).select("premium", "income", "reserve").to_numpy()[:MONTHS].T
    assert flows == pytest.approx(np.array([premiums, incomes, reserves]), abs=1e-9)


def test_a_claim_in_payment_has_its_instalments_between_the_dates():
    """Nobody recovers, so the claim is an annuity from half a year after it began."""
    spec = income_protection()
    spec["transition"][2]["rate"] = {"force": "0.5 if stay > 10 else 0"}
    spec["payment"][1] |= {"amount": 12, "clock": "stay", "start": 0.5}
    book = thiele.value_portfolio(spec, LIVES[2:], cashflows=12)
    waits = np.arange(0.7 - 0.31 + 0.5, 4, 1 / 12) - 0.7
    assert book.stats["values"]["renewal"] == book.stats["cashflows"]["renewal"] == 1
    assert book.totals["reserve"] == pytest.approx((np.exp(-0.02 * waits) * 1.04**-waits).sum(), rel=1e-11)
    expected = np.bincount((12 * waits).astype(int), np.exp(-0.02 * waits))
    assert book.cashflows(12)["income"].to_numpy()[: len(expected)] == pytest.approx(expected, rel=1e-11)


def test_a_date_off_the_grid_is_left_to_another_method():
    spec = income_protection(policy={"term": 1})
    spec["payment"].append({"name": "bonus", "state": "well", "amount": 5, "at": {"age": 40.5}})
    lives = pl.DataFrame({"entry_age": [40.0, 40.1]})
    book = thiele.value_portfolio(spec, lives)
    with without_renewal():
        expected = thiele.value_portfolio(spec, lives).policies["pv_bonus"].to_numpy()
    assert book.stats["values"]["renewal"] == 1
    assert book.policies["pv_bonus"].to_numpy() == pytest.approx(expected, rel=1e-7)


def test_a_rate_that_is_missing_rejects_only_the_lives_that_can_need_it():
    spec = income_protection({"rate": {"q": [0.1] * 25, "from_age": 30}})
    book = thiele.value_portfolio(spec, LIVES)
    assert book.stats["values"]["renewal"] == 2
    assert len(book.rejected) == 1


def test_a_term_of_life_ends_with_the_table():
    dying = {"rate": {"q": [0.1, 0.2, 0.3, 1], "from_age": 30}}
    for_life, for_years = (
        thiele.value_portfolio(income_protection(dying, policy={"term": term}), LIVES[:1])
        for term in ("life", 4)
    )
    assert for_life.stats["values"]["renewal"] == 1
    assert for_life.totals["reserve"] == pytest.approx(for_years.totals["reserve"], rel=1e-12)


@pytest.mark.parametrize("seed", [4, 6, 7])
def test_random_specs_agree_with_the_tables_of_values_on_entry(seed):
    spec, policies = dated_spec(random.Random(seed)), dated_book(seed, 5)
    book = thiele.value_portfolio(spec, policies, cashflows=4)
    with without_renewal():
        plain = thiele.value_portfolio(spec, policies, cashflows=4)
    assert book.stats["values"]["renewal"] == book.stats["cashflows"]["renewal"] > 0
    for ours, theirs in ((book.policies, plain.policies), (book.cashflows(4), plain.cashflows(4))):
        ours, theirs = (each.select(pl.col(pl.Float64)).to_numpy() for each in (ours, theirs))
        assert ours == pytest.approx(theirs, abs=1e-9 * np.abs(theirs).max())
