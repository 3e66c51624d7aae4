"""Funds, and what they buy, against month-by-month sums written here."""

from math import exp, log

import numpy as np
import polars as pl
import pytest
from scipy.integrate import quad

import thiele

GROWTH = 1.06 * 0.99
MEMBER = {"entry_age": 60, "salary": 36_000, "salary_growth": "3%", "fund": 50_000, "fund_growth": "6%"}
MEMBER |= {"fund_charge": "1%", "contribution_charge": "2%", "employer_contribution": "6%"}
FINAL = quad(lambda t: 36_000 * 1.03**t, 4, 5)[0]


def spec(**policy):
    rates = {"mortality": 0.01, "withdrawal": 0.05, "pensioner_mortality": 0.3}
    return {
        "product": "dc-pension",
        "policy": {**MEMBER, "member_contribution": "4%", **policy},
        "basis": {"interest": "5%", **{name: {"force": force} for name, force in rates.items()}},
        "bases": {"insurer": {"interest": "3%", "pensioner_mortality": {"force": 0.25}}},
    }


def near(expected):
    return pytest.approx(expected, rel=1e-8)


def fund(t, share=0.1):
    months = np.arange(1, int(t * 12 + 1e-9) + 1) / 12
    return 50_000 * GROWTH**t + (share * 0.98 * 3000 * 1.03**months * GROWTH ** (t - months)).sum()


def annuity(interest, mu):
    """Monthly, rising 2% a year, and guaranteed for 5 years."""
    t = np.arange(6000) / 12
    return (1.02 ** np.floor(t) * (1 + interest) ** -t * np.where(t < 5, 1, np.exp(-mu * t))).sum() / 12


BOUGHT = {"annuity_basis": "insurer", "escalation": "2%", "guarantee": 5}
RETIRING = exp(-0.06 * 5) / 1.05**5


def test_the_fund_is_paid_on_leaving_or_buys_an_annuity_on_its_own_basis():
    v = thiele.value(spec(**BOUGHT))
    price, paid = annuity(0.03, 0.25), v.present_values
    pension = fund(5) / price
    expected = {"projected_fund": fund(5), "annuity_price": price, "pension": pension}
    assert v.figures == near({**expected, "replacement_ratio": pension / FINAL})
    held = sum(quad(lambda t: fund(t) * exp(-0.06 * t) / 1.05**t, k / 12, (k + 1) / 12)[0] for k in range(60))
    assert (paid["death"], paid["withdrawal"]) == near((0.01 * held, 0.05 * held))
    assert paid["pension"] + paid["guarantee"] == near(RETIRING * pension * annuity(0.05, 0.3))


def test_without_charges_and_at_the_rate_of_interest_the_reserve_is_the_fund():
    plain = {"fund_growth": "5%", "fund_charge": 0, "contribution_charge": 0, "frequency": 1}
    for income in (
        {"spouse_share": 0.5, "spouse_entry_age": 58},
        {"income": "drawdown", "drawdown_rate": 0.2},
    ):
        basis = {"basis": spec()["basis"] | {"mortality": {"force": 0.3}}}
        assert thiele.value(spec(**plain, **income) | basis).reserve() == near(50_000)


def test_drawdown_stops_when_the_fund_runs_out():
    v = thiele.value(spec(income="drawdown", drawdown_rate="15%", escalation="2%", frequency=4))
    left, income, bequest = fund(5), 0, 0
    force = 0.3 + log(1.05)
    for quarter in range(60):
        drawn = min(0.15 * fund(5) * 1.02 ** (quarter // 4) / 4, left)
        left, weight = left - drawn, RETIRING * exp(-force * quarter / 4)
        income += weight * drawn
        bequest += weight * left * quad(lambda s: 0.3 * GROWTH**s * exp(-force * s), 0, 0.25)[0]
        left *= GROWTH**0.25
    assert left == 0
    assert (v.present_values["pension"], v.present_values["bequest"]) == near((income, bequest))
    assert v.figures["replacement_ratio"] == near(0.15 * fund(5) / FINAL)


def test_each_member_s_contribution_is_solved_for_their_own_target():
    targets = [0.5, 0.6, 0.01]
    aiming = spec(member_contribution="solve", **BOUGHT)
    book = thiele.value_portfolio(aiming, pl.DataFrame({"target_ratio": targets}))
    for target, share in zip(targets[:2], book.policies["member_contribution"], strict=True):
        assert fund(5, 0.06 + share) / annuity(0.03, 0.25) / FINAL == near(target)
    assert book.totals["replacement_ratio"] == near(0.55)
    assert "makes replacement_ratio meet its target" in book.rejected["cause"].item()


def test_a_member_past_the_retirement_age_buys_today():
    v = thiele.value(spec(entry_age=66.5, **BOUGHT))
    assert v.figures["pension"] == near(50_000 / annuity(0.03, 0.25))
    assert v.reserve() == near(v.figures["pension"] * annuity(0.05, 0.3))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"member_contribution": "solve"}, "target_ratio: this field is needed"),
        ({"income": "drawdown"}, "drawdown_rate: this field is needed"),
        ({"drawdown_rate": 0.05}, 'goes with income = "drawdown"'),
        ({"income": "drawdown", "drawdown_rate": 0.05, "guarantee": 5}, "guarantee has no use"),
        ({"income": "drawdown", "drawdown_rate": 0.05, "timing": "arrears"}, "in advance"),
        ({"annuity_basis": "insurers"}, 'Did you mean "insurer"'),
        ({"state": "retired"}, "is for members in service"),
    ],
)
def test_what_cannot_be_valued_is_refused(changes, message):
    with pytest.raises(thiele.ThieleError, match=message):
        thiele.value(spec(**changes))


def test_the_reserve_after_the_day_of_retirement_has_passed_buys_on_that_later_day():
    v = thiele.value(spec(**BOUGHT | {"guarantee": None, "escalation": None, "frequency": "continuous"}))
    bought = (0.25 + log(1.03)) / (0.3 + log(1.05))
    assert v.reserve([5, 6]) == near([fund(5) * bought, fund(5) * GROWTH * bought])
