"""Capital in later years, operational risk, and the risk margin."""

from math import exp

import numpy as np
import pytest
from capital_books import STANDARD, TERM, TERMS, changed, loss, one_stress, projected, reserve, row

import thiele

LEVEL = {
    "product": "endowment",
    "policy": {"entry_age": 40, "term": 4, "sum_assured": 1000, "premium": 200, "renewal_expense": 10},
    "basis": {"interest": 0.03, "mortality": {"force": 0.02}},
}
DEATHS_UP = {"moves": {"death": {"scale": 1.15}}}


def later_start(spec, policies, year, **scales):
    """The loss expected in a later year, from the value today of scales that begin only then."""
    entries = {name: {"scale": f"{scale} if elapsed >= {year} else 1"} for name, scale in scales.items()}
    rise = reserve(changed(spec, bases={"x": entries}), policies, basis="x") - reserve(spec, policies)
    return rise * (1 + spec["basis"]["interest"]) ** year


@pytest.mark.parametrize("duration", [0.4, -1.5])
def test_each_year_is_the_capital_of_the_book_grown_older(duration):
    spec = changed(
        LEVEL,
        policy={"premium_frequency": 12, "surrender_value": "200 * t"},
        basis={"lapse": {"force": 0.05}},
    )
    held = thiele.capital(spec, row(duration=duration), STANDARD).run_off["scr"]
    times = np.arange(duration, 4)
    in_force = np.exp(-0.07 * (np.maximum(times, 0) - max(duration, 0)))
    older = thiele.capital(spec, row(duration=times[2], count=in_force[2]), STANDARD, "none")
    assert held[2] == pytest.approx(older.charges["life"])
    assert list(held > 0) == [True] * len(times) + [False]


@pytest.mark.parametrize("today", [{}, {"state": "sick", "state_duration": 0.3}])
def test_future_claimants_are_valued_by_their_stay(today):
    spec = {
        "product": "disability",
        "policy": {"entry_age": 40, "term": 4.5, "income": 1000, "premium": 0, "waiting_period": 0.25},
        "basis": {
            "interest": 0.03,
            "mortality": {"force": 0.01},
            "sickness": {"force": 0.1},
            "recovery": {"force": "0.2 + 1.5 * exp(-stay)"},
        },
    }
    book = row(duration=0.7, **today)
    held = projected(spec, book, moves={"recovery": {"scale": 0.8}})
    assert held[:4] == pytest.approx([later_start(spec, book, k, recovery=0.8) for k in range(4)], rel=1e-3)


def test_paid_up_policies_keep_their_smaller_benefits():
    spec = changed(LEVEL, basis={"paid_up": {"q": 0.2}}, bases={"pricing": {"interest": 0.01}})
    held = projected(spec, row(duration=1.2), **DEATHS_UP)
    assert held[:3] == pytest.approx(
        [later_start(spec, row(duration=1.2), k, mortality=1.15) for k in range(3)]
    )


def test_each_survivor_of_two_lives_is_selected_apart():
    spec = {
        "product": "reversionary",
        "policy": {"entry_age": 60, "spouse_entry_age": 60, "annuity": 100, "term": 4},
        "basis": {"interest": 0.03, "mortality": {"force": 0.1}},
    }
    assert loss(spec, row(duration=1, state="spouse-only"), **DEATHS_UP) < 0
    both = exp(-0.2) * loss(spec, row(duration=1), **DEATHS_UP)
    assert projected(spec, row(duration=0), select=True, **DEATHS_UP)[1] == pytest.approx(both)


def test_in_proportion_a_maturity_is_paid_as_its_year_ends():
    result = thiele.capital(LEVEL, row(duration=1), one_stress(**DEATHS_UP), "proportional")
    expected = [exp(-0.02 * k) * reserve(LEVEL, row(duration=1 + k)) for k in range(3)]
    held = result.charges["it"] * np.array(expected) / expected[0]
    assert result.run_off["scr"].to_list() == pytest.approx([*held, 0])
    assert result.risk_margin == pytest.approx(0.06 * held @ 1.03 ** -np.arange(1, 4))


def test_operational_risk_follows_premiums_provisions_and_linked_expenses():
    book = row(duration=1, count=100)
    estimated = thiele.capital(LEVEL, book, STANDARD, "none")
    assert estimated.volumes["premiums"] == pytest.approx(20_000)
    assert estimated.charges["operational"] == pytest.approx(min(800, 0.3 * estimated.charges["basic_scr"]))
    given = thiele.capital(
        LEVEL, book, STANDARD, "none", volumes={"premiums": 5000, "earlier_premiums": 1000}
    )
    assert given.charges["basic_operational"] == pytest.approx(200 + 0.04 * 3800)
    paid_up = thiele.capital(LEVEL, book, STANDARD, "none", premium=0)
    assert paid_up.charges["operational"] == pytest.approx(0.0045 * paid_up.best_estimate)
    linked = thiele.capital(LEVEL, book, STANDARD, "none", unit_linked=True)
    assert linked.charges["operational"] == pytest.approx(0.25 * 1000)


def test_a_margin_may_hold_operational_risk_and_says_if_it_does_not():
    book = row(duration=1, unit_linked=1)
    plain = thiele.capital(LEVEL, book, STANDARD)
    whole = thiele.capital(LEVEL, book, {"include": STANDARD, "margin": {"of": "reference_scr"}})
    last_years_expenses = 10 * np.array([1, 1, exp(-0.02), 0])
    assert (whole.run_off["scr"] - plain.run_off["scr"]).to_list() == pytest.approx(
        0.25 * last_years_expenses
    )
    assert ["without operational risk" in " ".join(each.notes) for each in (plain, whole)] == [True, False]


def test_interest_that_is_no_curve_leaves_out_what_needs_one():
    with pytest.warns(thiele.ThieleWarning, match="is left out: .*not one curve"):
        result = thiele.capital(changed(TERM, basis={"interest": "0.01 + 0.001 * t"}), TERMS, STANDARD)
    assert result.left_out[:3] == ["the stress interest_up", "the stress interest_down", "the risk margin"]
    assert result.risk_margin is None
    assert result.charges["life"] > 0


def test_scenarios_are_stressed_on_their_means_and_have_no_margin():
    interest = {"model": "hull-white", "curve": 0.03, "reversion": 0.1, "volatility": 0.01}
    spec, book = changed(LEVEL, basis={"interest": interest}, scenarios={"count": 16}), row(duration=1)
    result = thiele.capital(spec, book, STANDARD, "none")
    dearer = changed(spec, basis={"mortality": {"force": 0.023}})
    assert result.charges["mortality"] == pytest.approx(reserve(dearer, book) - reserve(spec, book))
    higher = changed(spec, basis={"interest": interest | {"curve": 0.04}})
    raised = thiele.capital(spec, book, {"stress": {"it": {"spot": "r + 0.01", "select": False}}}, "none")
    assert raised.charges["it"] == pytest.approx(reserve(higher, book) - reserve(spec, book))
    given = changed(
        spec, basis={"interest": {"paths": [[0.03] * 60] * 16, "holds": "rate"}}, scenarios={"frequency": 12}
    )
    with pytest.warns(thiele.ThieleWarning, match="is left out: .*starts from no curve"):
        thiele.capital(given, book, STANDARD, "none")
    for run_off in ("exact", "proportional"):
        with pytest.warns(thiele.ThieleWarning, match="the risk margin is left out: .*scenarios within"):
            plain = thiele.capital(spec, book, STANDARD, run_off)
        assert (plain.charges, plain.risk_margin, plain.run_off) == (result.charges, None, None)
        assert "the risk margin" in plain.left_out
