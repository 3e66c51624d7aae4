"""Rates and payments that depend on the time spent in a state."""

from math import exp, floor

import numpy as np
import polars as pl
import pytest
from scipy.linalg import expm
from two_states import integral, spec, value
from without_renewal import without_renewal

import thiele
from thiele.solvers.reference import block_solver

SICKEN = {"move": "a -> s", "rate": {"force": 0.2}}
INTEREST = {"force": 0.03}


@pytest.fixture(autouse=True)
def by_tables_of_values_on_entry():
    with without_renewal():
        yield


def leaving(force, **keys):
    return {"move": "s -> d", "rate": {"force": force}} | keys


def test_a_waiting_period_and_a_longest_benefit():
    income = {"state": "s", "frequency": "continuous", "clock": "stay", "start": 0.25, "end": 2}
    found = value(income, transitions=[SICKEN, leaving(0.5)], states="asd", interest=INTEREST)

    def claim(u, stay=0):
        return max(exp(-0.53 * (max(0.25, stay) - stay)) - exp(-0.53 * min(2 - stay, 10 - u)), 0) / 0.53

    expected = integral(lambda u: 0.2 * exp(-0.23 * u) * claim(u), 0, 8, 9.75)
    assert found.reserve() == pytest.approx(expected, rel=1e-10)
    assert found.reserve([3, 9], "s", stay=[0.1, 0.5]) == pytest.approx(
        [claim(3, 0.1), claim(9, 0.5)], rel=1e-10
    )


def test_instalments_from_the_day_of_arrival():
    pension = {"state": "s", "frequency": 4, "clock": "stay", "amount": "4 * 1.1 ** floor(t)"}
    found = value(
        pension, transitions=[SICKEN, leaving(0.1)], states="asd", interest=INTEREST, policy={"term": 3}
    )

    def paid(u, discount):
        dates = np.arange(u, 3, 0.25)
        return sum(1.1 ** floor(t) * exp(-0.1 * (t - u) - discount * t) for t in dates)

    def mean(discount):
        return integral(lambda u: 0.2 * exp(-0.2 * u) * paid(u, discount), *np.arange(0, 3.1, 0.25))

    assert found.reserve() == pytest.approx(mean(0.03), rel=1e-10)
    assert found.cashflows()["p0"].sum() == pytest.approx(mean(0), rel=1e-9)


def test_probabilities_and_moments_with_a_force_of_the_stay():
    payment = {"on": "s -> d", "amount": "stay + entered / 2"}
    found = value(payment, transitions=[SICKEN, leaving("0.3 * stay")], states="asd", policy={"term": 5})
    sick = integral(lambda u: 0.2 * exp(-0.2 * u - 0.15 * (3.3 - u) ** 2), 0, 3.3)
    assert found.probability(3.3, "s") == pytest.approx(sick, rel=1e-10)
    for order in (1, 2, 3):

        def given(u, order=order):
            return integral(lambda s: 0.3 * s * exp(-0.15 * s * s) * (s + u / 2) ** order, 0, 5 - u)

        assert found.moment(order) == pytest.approx(
            integral(lambda u: 0.2 * exp(-0.2 * u) * given(u), 0, 5), rel=1e-9
        )


def test_a_state_that_is_entered_again():
    """Two stages at the force 2 last as long as one whose force is 4 stay / (1 + 2 stay)."""
    moves = [SICKEN, {"move": "s -> a", "rate": {"force": "4 * stay / (1 + 2 * stay)"}}]
    found = value(
        {"state": "s", "frequency": "continuous"}, transitions=moves, states="as", interest=INTEREST
    )
    forces = np.array([[-0.2, 0.2, 0], [0, -2, 2], [2, 0, -2]])
    assert found.probability(4, "s") == pytest.approx(expm(4 * forces)[0, 1:].sum(), rel=1e-7)
    discounted = forces - 0.03 * np.eye(3)
    annuity = np.linalg.solve(discounted, expm(10 * discounted) - np.eye(3))
    assert found.reserve() == pytest.approx(annuity[0, 1:].sum(), rel=1e-7)


def test_a_guarantee_outlives_the_pensioner():
    moves = [SICKEN, leaving(0.4, keep_stay=True)]
    pension = {"state": ["s", "d"], "clock": "stay", "end": 5}
    found = value(pension, transitions=moves, states="asd", interest=INTEREST, policy={"term": "life"})
    certain = sum(exp(-0.03 * k) for k in range(5))
    assert found.reserve() == pytest.approx(certain * 0.2 / 0.23, rel=1e-9)
    assert found.variance() == pytest.approx(certain**2 * (0.2 / 0.26 - (0.2 / 0.23) ** 2), rel=1e-9)


def test_dated_moves_and_rates_by_year_of_stay():
    moves = [
        {"move": "a -> s", "probability": 0.5, "frequency": 2, "end": 1},
        {"move": "s -> d", "rate": {"q": [0.5, 0.2], "clock": "stay", "beyond": "repeat"}},
    ]
    found = value({"state": "s", "at": 1.5, "clock": "stay"}, transitions=moves, states="asd")
    assert found.reserve() == pytest.approx(0.75 * 0.5 * 0.9)
    assert found.probability(2, "s") == pytest.approx(0.5 * 0.45 + 0.25 * 0.5)


def test_the_stay_runs_on_in_the_valuation_state():
    written = spec({"state": "s", "at": 8, "amount": "stay"}, transitions=[SICKEN], states="as")
    found = thiele.value(written, state="s", duration=3, state_duration=1)
    assert found.reserve([3, 5]) == pytest.approx([6, 6])
    with pytest.raises(thiele.ThieleError, match=r"policy\.state_duration: this field is needed"):
        thiele.value(written, state="s", duration=3)
    with pytest.raises(thiele.ThieleError, match="stay=0"):
        thiele.value(written).reserve(3, "s")


def test_the_stay_counts_where_nothing_is_paid():
    written = spec([], transitions=[SICKEN, leaving("0.3 * stay")], states="asd")
    found = thiele.value(written, state="s", duration=5, state_duration=1)
    assert found.probability(6) == pytest.approx(exp(-0.45), rel=1e-10)


@pytest.mark.parametrize(
    "mortality", [{"law": "sult"}, {"q": [0.1, 0.2, 0.3, 0.6, 1], "from_age": 60, "beyond": "certain"}]
)
@pytest.mark.parametrize("amount", ["1.02 ** floor(stay)", "1.02 ** t"])
def test_policies_of_different_ages_are_worth_the_same_alone_as_together(mortality, amount):
    """Where the amount reads only the stay, they share their values on entry."""
    moves = [
        SICKEN | {"end": {"age": 63}, "factor": "pay * (1 + t)"},
        {"move": "a -> s", "probability": 0.2, "frequency": 1, "end": {"age": 62.9}},
        {"move": "a -> s", "probability": 1, "at": {"age": 63}, "factor": "pay"},
        {"move": "s -> d", "rate": mortality},
    ]
    pension = {"state": "s", "clock": "stay", "frequency": 2, "amount": amount}
    policy = {"term": "life", "entry_age": 60, "pay": 1}
    written = spec(pension, transitions=moves, states="asd", interest=0.04, policy=policy)
    rows = {"entry_age": [60.3, 60.05, 61.71, 60.3], "duration": [0, 2.2, 0.4, -1], "pay": [1.0, 5, 2, 3]}
    together = thiele.value_portfolio(written, pl.DataFrame(rows, strict=False)).policies["reserve"]
    alone = [
        thiele.value(written, **dict(zip(rows, row, strict=True))).reserve()
        for row in zip(*rows.values(), strict=True)
    ]
    assert together.to_list() == pytest.approx(alone, rel=1e-9)


@pytest.mark.parametrize(
    "payment",
    [
        {"frequency": 4, "start": 0.25, "amount": "1.05 ** t"},
        {"frequency": 2, "timing": "arrears", "amount": "3 if floor(stay) < 1 else 1"},
        {"frequency": "continuous", "start": 0.3, "amount": "min(stay, 1.2)"},
        {"frequency": "continuous", "amount": "max(stay, 1.2)"},
        {"frequency": 4, "end": 1.5, "amount": "min(2 - stay, 1)"},
        {"at": 0.7, "amount": "entered < 2"},
        {"frequency": 2, "amount": "2 + 1.3 ** (ceil(stay) - 1)"},
        {"frequency": "continuous", "amount": "exp(-0.2 * stay) * (1 + t)"},
        {"frequency": 1, "amount": "entered + floor(2 * stay)"},
        {"frequency": 2, "amount": "stay * 1.3 ** stay"},
    ],
)
def test_following_settled_stays_together_changes_nothing(monkeypatch, payment):
    moves = [
        SICKEN,
        {"move": "a -> s", "probability": 0.1, "frequency": 2},
        {"move": "s -> n", "rate": {"force": "0.5 if stay < 0.6 else 0.2"}, "keep_stay": True},
        {"move": "n -> d", "rate": {"q": [0.1, 0.2, 0.3, 0.4, 0.2, 0.1], "from_age": 60}},
    ]
    payments = [payment | {"state": ["s", "n"], "clock": "stay"}, {"state": "n"}]
    written = spec(
        payments, transitions=moves, states="asnd", interest=0.03, policy={"entry_age": 60.4, "term": 5}
    )

    def figures():
        found = thiele.value(written)
        later = found.reserve([1, 2.25, 4], "s", stay=[0.1, 0.35, 3.1])
        return [found.reserve(), found.moment(3), found.probability(3, "n"), *later, *found.cashflows()["p0"]]

    merge, merges = block_solver.merged, []
    monkeypatch.setattr(block_solver, "merged", lambda *given: merges.append(merge(*given)) or merges[-1])
    together = figures()
    assert any(outcome is not None for outcome in merges)
    monkeypatch.setattr(block_solver, "merged", lambda *_: None)
    assert together == pytest.approx(figures(), rel=1e-9)


@pytest.mark.parametrize("rise", [0.04, 0, -0.1])
def test_a_lifelong_pension_that_rises_on_its_own_anniversaries(rise):
    """Rates by year of age and monthly instalments cut the times of entry at every month."""
    mortality = {
        "q": [1 - exp(-0.3)] * 80,
        "from_age": 40,
        "fractional": "constant-force",
        "beyond": "repeat",
    }
    pension = {"state": "s", "clock": "stay", "frequency": 12, "amount": "12 * (1 + rise) ** floor(stay)"}
    moves = [SICKEN | {"end": 30}, {"move": "s -> d", "rate": mortality}]
    policy = {"term": "life", "entry_age": 40.3, "rise": rise}
    found = value(pension, transitions=moves, states="asd", interest=INTEREST, policy=policy)
    month = np.arange(3000)
    paid = np.cumsum((1 + rise) ** (month // 12) * np.exp(-0.03 * month / 12))
    dying = np.exp(-0.3 * month / 12) * (1 - exp(-0.3 / 12))
    for order in (1, 2):
        force = 0.2 + 0.03 * order
        expected = 0.2 / force * (1 - exp(-30 * force)) * (dying @ paid**order)
        assert found.moment(order) == pytest.approx(expected, rel=1e-9)


def test_lives_of_many_ages_may_enter_on_dates_at_some_ages_only():
    share = "0.3 if age >= opens and age < 62 else 0"
    moves = [{"move": "a -> s", "probability": share, "frequency": 1, "end": 12}, leaving(0.2)]
    pension = {"state": "s", "clock": "stay", "amount": "1 + floor(stay)"}
    written = spec(pension, transitions=moves, states="asd", policy={"term": "life", "entry_age": 55})
    ages, opens = np.linspace(54, 62, 41), np.resize([59, 57.5, 60], 41)
    book = thiele.value_portfolio(written, pl.DataFrame({"entry_age": ages, "opens": opens}))
    reached = ages[:, None] + np.arange(1, 13) + 1e-9
    chances = ((reached >= opens[:, None]) & (reached < 62)).sum(axis=1)
    expected = (1 - 0.7**chances) / (1 - exp(-0.2)) ** 2
    assert book.policies["reserve"].to_list() == pytest.approx(expected, rel=1e-9)


def test_tables_that_would_take_too_much_memory_are_refused_at_once(monkeypatch):
    monkeypatch.setenv("THIELE_COMPILE", "never")
    recovery = {"move": "s -> a", "rate": {"force": "0.1 + exp(-stay)"}}
    income = {"state": "s", "frequency": 12}
    with pytest.raises(thiele.ThieleError, match="GB, which is over the limit of 3 GB"):
        value(income, transitions=[SICKEN, recovery], states="as", policy={"term": 85})
