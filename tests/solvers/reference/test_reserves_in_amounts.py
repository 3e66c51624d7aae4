"""Amounts and factors that read reserves, accounts, and "solve"."""

from math import exp, log

import pytest
from scipy.integrate import solve_ivp
from two_states import DEATH, FLOW, integral, spec, value

import thiele
from thiele.solvers.reference import block_solver

MATURITY = {"state": "a", "at": "term", "amount": 100}
FORCE = {"force": 0.05}


def thiele_equation(benefit):
    def slope(t, v):
        return 0.05 * v - 0.1 * (benefit(v[0]) - v)

    return solve_ivp(slope, (10, 0), [100.0], "DOP853", rtol=1e-13, atol=1e-13).y[0, -1]


@pytest.mark.parametrize(
    ("formula", "benefit"),
    [
        ("0.9 * reserve + 5", lambda v: 0.9 * v + 5),
        ("max(80, reserve)", lambda v: max(80, v)),
        ("reserve if reserve > 75 else 20", lambda v: v if v > 75 else 20),
        ("sqrt(reserve)", lambda v: v**0.5),
    ],
)
def test_a_benefit_that_reads_the_reserve(formula, benefit):
    found = value([DEATH | {"amount": formula}, MATURITY], {"force": 0.1}, interest=FORCE)
    assert found.reserve() == pytest.approx(thiele_equation(benefit), rel=1e-9)


def test_the_reserve_is_read_on_the_date_of_payment():
    def reserve(paid):
        payments = [DEATH | {"amount": "0.5 * reserve", "paid": paid}, MATURITY]
        return value(payments, {"q": 0.2}, interest=0.1, policy={"term": 2}).reserve()

    assert reserve("end-of-year") == pytest.approx(100 * (0.9 / 1.1) ** 2, rel=1e-11)
    assert reserve("start-of-year") == pytest.approx(100 * (0.8 / 1.1 / 0.9) ** 2, rel=1e-11)


def test_the_reserve_of_another_basis():
    written = spec(
        [DEATH | {"amount": "reserve('pricing')"}, MATURITY],
        {"force": 0.1},
        interest=FORCE,
        bases={"pricing": {"interest": {"force": 0.02}}},
    )
    surrenders = integral(lambda t: 0.1 * exp(-0.15 * t) * 100 * exp(-0.02 * (10 - t)), 0, 10)
    found = thiele.value(written)
    assert found.present_values["p0"] == pytest.approx(surrenders, rel=1e-10)
    expected_paid = integral(lambda t: 0.1 * exp(-0.1 * t) * 100 * exp(-0.02 * (10 - t)), 0, 10)
    assert found.cashflows()["p0"].sum() == pytest.approx(expected_paid, rel=1e-10)


def test_a_factor_multiplies_all_later_payments():
    moves = [{"move": "a -> r", "rate": {"force": 0.1}, "factor": "t"}]
    written = spec({"state": "r", "at": 10}, transitions=moves, states="ar")
    found = thiele.value(written)
    first, second = (integral(lambda t, k=k: 0.1 * exp(-0.1 * t) * t**k, 0, 10) for k in (1, 2))
    assert (found.reserve(), found.moment(2)) == pytest.approx((first, second), rel=1e-10)
    assert found.probability(10, "r") == pytest.approx(1 - exp(-1))
    assert thiele.value(written, state="r", factor=7).reserve() == pytest.approx(7)
    with pytest.raises(thiele.ThieleError, match="has a factor"):
        thiele.value(written, state="r")


@pytest.mark.parametrize("timing", ["advance", "arrears"])
@pytest.mark.parametrize("charge", ["0", "0.01 * fund", "min(1.5, 0.01 * fund)"])
def test_an_account_with_instalments(timing, charge):
    def month(fund):
        return (12 - {"0": 0, "0.01 * fund": 0.01 * fund}.get(charge, min(1.5, 0.01 * fund))) / 12

    fund, growth, claims = 100, 1.05 ** (1 / 12), 0
    for k in range(24, 120):
        fund += month(fund) if timing == "advance" else 0
        claims += integral(lambda s, f=fund, k=k: 0.1 * exp(-0.1 * (s + k / 12 - 2)) * f * 1.05**s, 0, 1 / 12)
        fund *= growth
        fund += month(fund) if timing == "arrears" else 0
    account = {"opening": 100, "growth": 0.05, "change": f"12 - {charge}", "frequency": 12, "timing": timing}
    payments = [
        MATURITY | {"amount": "fund"},
        DEATH | {"amount": "fund"},
        {"state": "a", "at": 2, "amount": "fund(10)"},
    ]
    found = value(payments, {"force": 0.1}, accounts={"fund": account}, policy={"duration": 2})
    assert list(found.present_values.values()) == pytest.approx([fund * exp(-0.8), claims, fund], rel=1e-10)


@pytest.mark.parametrize("cap", [1.5, None])
def test_an_account_that_changes_continuously(cap):
    def slope(t, y):
        return [log(1.05) * y[0] + 12 - min(cap or 99, 0.01 * y[0]), y[0]]

    expected = solve_ivp(slope, (0, 10), [100, 0], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    change = f"12 - min({cap}, 0.01 * fund)" if cap else "12 - 0.01 * fund"
    account = {"opening": 100, "growth": 0.05, "change": change, "frequency": "continuous"}
    found = value([MATURITY | {"amount": "fund"}, FLOW | {"amount": "fund"}], accounts={"fund": account})
    assert list(found.present_values.values()) == pytest.approx(expected, rel=1e-9)


SINGLE = {"state": "a", "at": 0, "kind": "premium", "amount": 50}


@pytest.mark.parametrize(
    ("policy", "rest", "expected"),
    [
        ({"x": "solve"}, {"interest": "x"}, 2**0.1 - 1),
        ({"x": "solve"}, {"interest": "0.2 + x"}, 2**0.1 - 1.2),
        ({"term": "solve"}, {"interest": 0.05}, log(2) / log(1.05)),
        ({"x": "solve"}, {"rate": {"force": "x"}}, log(2) / 10),
        ({"entry_age": "solve"}, {"rate": {"force": "0.001 * age"}}, 100 * log(2) - 5),
        ({"x": "solve", "y": "x ** 2"}, {"rate": {"force": "y"}}, (log(2) / 10) ** 0.5),
    ],
)
def test_any_numeric_field_may_be_solved(policy, rest, expected):
    (found,) = value([SINGLE, MATURITY], policy=policy, **rest).solved.values()
    assert found == pytest.approx(expected, rel=1e-10)


def test_solving_is_at_entry_on_the_pricing_basis():
    written = spec(
        [SINGLE | {"amount": "premium"}, MATURITY | {"amount": "100 * 1.01 ** valuation_time"}],
        policy={"premium": "solve", "duration": 4},
        bases={"pricing": {"interest": 0.02}, "best": {"interest": 0.05}},
    )
    found = thiele.value(written, basis="best")
    assert found.solved == pytest.approx({"premium": 100 / 1.02**10})
    assert found.reserve() == pytest.approx(100 * 1.01**4 / 1.05**6)


def test_a_reserve_that_is_paid_on_leaving_counts_where_few_are_left():
    """The exits cancel out, so a late bump in the payments counts in full although nobody lives to see it."""
    payments = [DEATH | {"amount": "reserve"}, FLOW | {"amount": "exp(-9 * (t - 8) ** 2)"}]
    expected = integral(lambda t: exp(-9 * (t - 8) ** 2), 0, 8, 10)
    assert value(payments, {"force": 3}).reserve() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("amount", "limit"),
    [
        ("round(0.9 * reserve, 2)", "25,000"),
        ("round(reserve)", "25,000"),
        ("round(5e4 * 1.03 ** t, 2)", "500,000"),
    ],
)
def test_rounding_that_jumps_too_often_is_refused_with_the_limit(amount, limit):
    policy = {"sum_assured": 200_000, "entry_age": 40, "term": 20, "surrender_value": amount}
    basis = {"interest": 0.03, "mortality": {"law": "sult"}, "lapse": {"q": 0.05}}
    with pytest.raises(
        thiele.ThieleError, match=f"surrender.*round, floor or ceil .* limit of {limit} times"
    ):
        thiele.value({"product": "endowment", "policy": policy, "basis": basis}).reserve()


@pytest.mark.parametrize("amount", ["max(0.9 * fund, reserve)", "max(reserve, 0.9 * fund)"])
def test_a_missing_reserve_is_reported_with_its_cause(amount):
    payments = [
        DEATH | {"amount": amount, "paid": "start-of-year"},
        {"state": "a", "at": 3, "amount": "fund"},
    ]
    accounts = {"fund": {"opening": 5000, "growth": 0.05}}
    cause = "reads the reserve at t = 0, which cannot be found: accounts.fund: .* before it opens"
    with pytest.raises(thiele.ThieleError, match=cause):
        value(payments, {"q": 0.06}, policy={"term": 3, "duration": 0.5}, accounts=accounts).reserve()


def test_a_factor_is_not_followed_after_its_move_has_ended(monkeypatch):
    """With no premium, the reserve buys the whole benefit, so that becoming paid up changes nothing."""
    crossings, search = [], block_solver.search_crossings
    monkeypatch.setattr(
        block_solver, "search_crossings", lambda *given: crossings.append(search(*given)) or crossings[-1]
    )
    policy = {"entry_age": 67, "annuity": 1, "deferral": 10, "premium": 0, "timing": "arrears"}
    basis = {"interest": 0.04, "mortality": {"law": "sult"}}
    plain, converting = (
        thiele.value({"product": "annuity", "policy": policy, "basis": basis | more}).reserve(0)
        for more in ({}, {"paid_up": {"q": 0.03}})
    )
    assert converting == pytest.approx(plain, rel=1e-9)
    assert crossings
    assert not any((cuts.t > 11).any() for cuts in crossings)
