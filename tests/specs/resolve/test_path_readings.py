"""What reads a path at a time other than its own: a yearly scale, and a price on the curve of a later day."""

import numpy as np
import polars as pl
import pytest

import thiele

RETURNS = np.random.default_rng(0).normal(0.005, 0.05, (3, 48))


@pytest.mark.parametrize("duration", [0, 0.5])
@pytest.mark.parametrize(
    ("lapse", "top_up"),
    [({"scale": "fund / 100"}, 3), ({"scale": "index(equity)"}, 0), ({"q": "fund / 1000"}, 3)],
)
@pytest.mark.parametrize("compiling", ["never", "always"])
def test_a_yearly_rate_reads_the_whole_balance_at_the_start_of_the_year(
    duration, lapse, top_up, compiling, monkeypatch
):
    monkeypatch.setenv("THIELE_COMPILE", compiling)
    spec = {
        "product": "multi-state",
        "states": ["in force", "lapsed"],
        "policy": {"term": 3, "duration": duration},
        "scenarios": {"frequency": 12},
        "basis": {
            "interest": 0,
            "equity": {"paths": RETURNS, "holds": "return"},
            "lapse": {"q": 0.1, "fractional": "constant-force"} | lapse,
        },
        "accounts": {"fund": {"opening": 100, "growth": "equity"}},
        "update": [{"frequency": 12, "set": f"fund = fund + {top_up}"}],
        "transition": [{"move": "in force -> lapsed", "rate": "lapse", "frequency": 12}],
        "payment": [{"name": "maturity", "state": "in force", "at": "term", "amount": 1}],
    }
    fund, staying = np.full(3, 100.0), np.ones(3)
    for step, month in enumerate(range(round(12 * duration), 36)):
        if step == 0 or month % 12 == 0:
            q = 0.1 * fund / 100
        fund, staying = (fund + top_up) * (1 + RETURNS[:, step]), staying * (1 - q) ** (1 / 12)
    assert thiele.value(spec).scenarios.results["reserve"].to_list() == pytest.approx(staying, rel=1e-9)


def test_a_dc_pension_is_bought_on_the_curve_of_its_own_scenario():
    rates = np.random.default_rng(1).uniform(0.01, 0.06, (3, 80))
    spec = {
        "product": "dc-pension",
        "policy": {"entry_age": 60, "retirement_age": 65, "salary": 1000, "fund": 100_000, "frequency": 1}
        | {"fund_growth": 0.04, "annuity_basis": "quote"},
        "scenarios": {"frequency": 1},
        "basis": {
            "interest": {"paths": rates, "holds": "rate", "yields": "flat"},
            "mortality": {"q": [0.1] * 30 + [1], "from_age": 60},
        },
        "bases": {"quote": {"interest": "current"}},
    }
    years = np.arange(26)
    prices = (0.9**years / (1 + rates[:, 5:6]) ** years).sum(axis=1)
    pensions = 100_000 * 1.04**5 / prices
    discount = np.cumprod(1 / (1 + rates), axis=1)[:, 4:30]
    results = thiele.value(spec).scenarios.results
    assert results["annuity_price"].to_list() == pytest.approx(prices)
    assert results["pension"].to_list() == pytest.approx(pensions)
    assert results["pv_pension"].to_list() == pytest.approx(pensions * (discount @ 0.9 ** (5 + years)))
    book = thiele.value_portfolio(spec, pl.DataFrame({"fund": [100_000, 50_000]}))
    assert book.scenarios.results["pension"].to_list() == pytest.approx(1.5 * pensions)


def test_times_that_are_twelve_apart_are_not_taken_for_years():
    frame = pl.DataFrame({"scenario": 1, "t": [12, 24, 36], "rate": 0.03})
    with pytest.raises(thiele.ThieleError, match="12 apart, and so seem to count months"):
        thiele.scenarios({"basis": {"interest": {"paths": frame, "holds": "rate"}}})
