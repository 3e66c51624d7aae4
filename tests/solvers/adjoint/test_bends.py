"""A kink that is met for an instant between dates costs no derivative, unlike one that lasts."""

import numpy as np
import polars as pl
import pytest
from differences import by_name, totals

import thiele

ROUTES = ["always", "never"]
GUARANTEE = "max(base - fund, 0)"
RATCHET = {"frequency": 1, "timing": "arrears", "set": "base = max(base, fund)"}
BOOK = pl.DataFrame({"entry_age": [60.0, 60.5, 61.0], "duration": [0.0, 0.25, 1.0]})


def contract(payment, growth=0.071, roll_up=0.021, lapse=0.07, **keys):
    """A fund and a base with a yearly ratchet, whose rates of growth are forces."""
    accounts = {
        "fund": {"opening": 100_000, "growth": f"exp({growth}) - 1"},
        "base": {"opening": 100_000, "growth": f"exp({roll_up}) - 1"},
    }
    spec = {
        "product": "multi-state",
        "states": ["a", "lapsed", "dead"],
        "policy": {"term": 4},
        "basis": {"interest": {"force": 0.037}},
        "transition": [
            {"move": "a -> dead", "rate": {"force": 0.013}},
            {"move": "a -> lapsed", "rate": {"force": lapse}},
        ],
        "payment": [
            {"name": "maturity", "state": "a", "at": "term", "amount": 1000.1},
            {"name": "guarantee"} | payment,
        ],
        "accounts": accounts | keys.pop("accounts", {}),
        "update": [RATCHET],
    }
    (total,) = totals(thiele.load(spec | keys), BOOK)
    return total


def on_death(amount=GUARANTEE, **keys):
    return contract({"on": "a -> dead", "amount": amount}, **keys)


def one_sided(total, name):
    """The derivatives by an input from below and from above, by differences of the second order."""
    step = 1e-5 * total.inputs()[name]
    at = {steps: total.terms({name: steps * step}).sum() for steps in range(-2, 3)}
    return [side * (4 * at[side] - at[2 * side] - 3 * at[0]) / (2 * step) for side in (-1, 1)]


def without_derivatives(total):
    """The inputs whose one-sided derivatives differ, once both routes have agreed with the differences."""
    derivatives = [by_name(total.gradient(route)[0]) for route in ROUTES]
    without, size = set(), np.abs(total.terms({})).sum()
    for name, value in total.inputs().items():
        below, above = one_sided(total, name)
        given = [each.get(name, 0.0) for each in derivatives]
        if above == pytest.approx(below, rel=1e-5, abs=1e-6 * size / value):
            assert given == pytest.approx([(below + above) / 2] * 2, rel=1e-7, abs=1e-8 * size / value), name
        else:
            assert np.isnan(given).all(), name
            without.add(value)
    return without


def pot(change):
    """A balance that changes continuously, and is paid at the end of the term."""
    accounts = {"pot": {"opening": 100.1, "change": change}}
    return contract({"state": "a", "at": "term", "amount": "pot"}, accounts=accounts)


INSTANTS = {
    "the base leaves the fund behind": lambda: on_death(growth=0.011),
    "the two part slowly": lambda: on_death(growth=0.020_99),
    "a sum assured as well": lambda: on_death("max(max(105_000.1, base) - fund, 0)"),
    "a force": lambda: on_death(1000.1, lapse="0.07 * min(fund / base, 1)"),
    "a reserve": lambda: on_death("max(base + 0.3 * reserve, fund)", growth=0.011),
    "a continuous balance": lambda: pot("3.1 + 0.011 * max(pot - 107.3, 0)"),
}


@pytest.mark.parametrize("case", INSTANTS)
def test_a_kink_at_the_end_of_a_step_costs_no_derivative_and_needs_no_fallback(case):
    total = INSTANTS[case]()
    assert not without_derivatives(total)
    _, stats = total.gradient("always")
    assert not stats.fallbacks
    assert stats.policies["values", "compiled"] == len(BOOK)


LEVEL_WITH_BASE = "max(base - 0.975_309_912_028_332_6 * fund, 0)"  # half a year after a ratchet
KINKS = {
    "a fund that keeps pace with the base": (lambda: on_death(growth=0.021 + 1e-16), [0.021, 0.021]),
    "lines that differ by rounding": (lambda: on_death("max(0.1 * 3 * t + 7.1, 0.3 * t + 7.1)"), [0.3, 0.3]),
    "a reserve": (lambda: on_death("max(0.3 * reserve, 0.6 * reserve / 2)"), [0.3, 0.6]),
    "a continuous balance": (lambda: pot("0.011 * max(pot + 3.25 - 103.35, 0)"), [100.1, 103.35]),
    "a date of payment": (
        lambda: contract({"state": "a", "at": 1.5, "amount": LEVEL_WITH_BASE}),
        [0.021, 0.071, np.exp(-0.025)],
    ),
}


@pytest.mark.parametrize("case", KINKS)
def test_inputs_that_move_a_kink_which_lasts_or_is_paid_on_have_no_derivative(case):
    total, moving = KINKS[case]
    assert sorted(without_derivatives(total())) == pytest.approx(moving)


@pytest.mark.parametrize("route", ROUTES)
def test_a_difference_of_large_amounts_that_is_0_but_for_rounding_stands_on_its_threshold(route):
    bonus = "1000 if 1e4 * base - 9753.099_120_283_34 * fund > 0 else 0"  # half a year after a ratchet
    total = contract({"state": "a", "at": 1.5, "amount": bonus})
    derivatives = by_name(total.gradient(route)[0])
    without = {
        round(value, 9) for name, value in total.inputs().items() if np.isnan(derivatives.get(name, 0.0))
    }
    assert without >= {0.021, 0.071}


@pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")
def test_a_ratchet_that_is_paid_at_the_moment_of_death_has_derivatives_over_scenarios(monkeypatch):
    monkeypatch.setenv("THIELE_COMPILE", "always")
    policy = {"term": 4, "premium": 0, "fund_today": 100_000, "base_today": 100_000, "sum_assured": 105_000}
    policy |= {"fund_growth": "equity", "death_guarantee": 1, "ratchet_frequency": 1, "roll_up": 0.02}

    def book(volatility=0.16, charge=0.01):
        equity = {"model": "lognormal", "volatility": volatility}
        spec = {
            "product": "unit-linked",
            "policy": policy | {"fund_charge": "charge", "death_frequency": "continuous"},
            "basis": {"interest": 0.03, "mortality": {"force": 0.02}, "equity": equity, "charge": charge},
            "scenarios": {"frequency": 4, "count": 8, "years": 4},
        }
        return thiele.value_portfolio(spec, BOOK)

    valued = book()
    derivatives = {(place, key): derivative for place, key, _, derivative in valued.gradient().rows()}
    assert valued.stats["gradient"]["values"]["numpy"] == 0
    for row, name, value in (
        (("basis.equity", "volatility"), "volatility", 0.16),
        (("basis.charge", ""), "charge", 0.01),
    ):
        below, above = (book(**{name: value + step}).totals["reserve"] for step in (-1e-5, 1e-5))
        assert derivatives[row] == pytest.approx((above - below) / 2e-5, rel=1e-6)
