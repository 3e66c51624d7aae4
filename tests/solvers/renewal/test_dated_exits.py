"""Spells that are entered at any moment and left on dates, and amounts that follow an index."""

import random

import numpy as np
import polars as pl
import pytest
from renewal_checks import Q, by_reference, by_renewal, flow_gap, flows_by_policy, gap
from two_states import integral, spec
from without_renewal import without_renewal

import thiele

pytestmark = pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")


def random_book(seed):
    """A random model in which "s" is left on dates, whether it has returns, and three policies."""
    pick, draw = random.Random(seed), np.random.default_rng(seed)
    by_age = [{"q": Q, "from_age": 15, "scale": "9 * level"}, {"force": "level * 3e-4 * 1.1 ** age"}]
    by_stay = [{"force": "0.1 + level * exp(-stay)"}, {"force": "0.5 if stay < 1.5 else 0.002 * age"}]
    returns, periodic = pick.random() < 0.5, seed % 2 == 0
    growth = pick.choice([{}, {"factor": "1 + 0.1 * t"}, {"factor": "1.1 ** stay"}])
    if periodic:
        dated = [
            {"move": "s -> d", "rate": pick.choice(by_age), "frequency": pick.choice([1, 4])},
            {"move": "s -> " + pick.choice("ceda"[: 3 + returns]), "probability": 0.1, "frequency": 2}
            | growth,
            {"move": "s -> " + pick.choice("de"), "probability": 0.3, "at": pick.choice([2, 2.7])},
        ]
    else:
        keeping = {"keep_stay": pick.random() < 0.7}
        dated = [
            {"move": "s -> c", "probability": pick.choice([0.4, "0.3 + 0.1 * min(stay, 1)"]), "at": 2}
            | keeping
            | growth,
            {
                "move": "s -> " + pick.choice("eda"[: 2 + returns]),
                "probability": 0.5,
                "at": pick.choice([2, "2 + level / 2"]),
            },
            {"move": "s -> c", "probability": 1, "at": 3.25} | keeping,
        ]
    moves = [
        {"move": "a -> s", "rate": pick.choice(by_age)},
        {"move": "s -> " + ("a" if returns else pick.choice("de")), "rate": pick.choice(by_stay + by_age)},
        *dated[: pick.choice([1, 2, 3, 3])],
        {"move": "c -> d", "rate": pick.choice(by_age + by_stay)},
        {"move": "e -> d", "rate": pick.choice(by_age)},
    ]
    timings = [
        {"frequency": 4, "before_moves": True, "timing": "arrears"},
        {"frequency": 2},
        {"frequency": 2, "timing": "arrears", "clock": "stay", "start": 0.25},
        {"frequency": "continuous"},
    ]
    amounts = ["100 * 1.03 ** floor(stay)", "100 * 1.02 ** entered", "50 * t if stay > level / 2 else 9"]
    payments = [
        {"state": "a", "amount": 10, "frequency": 4},
        {"state": "s", "amount": pick.choice(amounts)} | pick.choice(timings),
        {"state": "c", "amount": pick.choice(amounts)} | pick.choice(timings),
        {"state": "e", "amount": 30, "frequency": pick.choice([2, "continuous"])},
        {"on": "* -> d", "amount": pick.choice(["20 + t", "20 + stay"])},
    ]
    policies = pl.DataFrame(
        {
            "entry_age": [50.0, *draw.uniform(40, 60, 2)],
            "term": [4.0, *draw.uniform(3.5, 5, 2)],
            "duration": [0.0, *draw.uniform(1, 2, 2)],
            "level": [1.0, *draw.uniform(0.6, 2, 2)],
            "state": ["a", "a", "s" if returns else "a"],
            "state_duration": [0.0, 0.0, draw.random() * returns],
            "factor": np.ones(3),
        }
    )
    return spec(payments, transitions=moves, states="asced", interest=0.03), returns, policies


@pytest.mark.parametrize("seed", [0, 2, 4, 7, 11, 12])
def test_random_specs_with_dated_exits_agree_with_the_reference_engine(seed, monkeypatch):
    model, returns, policies = random_book(seed)
    ours, flows = by_renewal(model, policies), flows_by_policy(model, policies, 1, "renewal")
    tolerance = 1e-6 if returns else 1e-9
    assert gap(ours, by_reference(model, policies, monkeypatch)) < tolerance
    with without_renewal():
        assert flow_gap(flows, flows_by_policy(model, policies, 1, "numpy")) < tolerance


LEAVE = {"move": "a -> s", "rate": {"force": "force"}}
FORCES = pl.DataFrame({"force": [0.05, 0.4]})


def test_rises_on_each_anniversary_of_entry_by_the_rate_of_that_calendar_year():
    """One who enters at e is paid 1 at once and, a year later, the year e + 1 rounded down."""
    amount = "floor(entered + floor(stay)) if stay >= 1 else 1"
    income = {"state": "s", "clock": "stay", "frequency": 1, "end": 2, "amount": amount}
    model = spec(income, transitions=[LEAVE], states="as", policy={"term": 3})
    expected = [
        -np.expm1(-3 * force) + sum((k + 1) * np.exp(-k * force) * -np.expm1(-force) for k in (0, 1))
        for force in FORCES["force"]
    ]
    assert by_renewal(model, FORCES)[:, 0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("cap", "by_equations"), [(0.5, True), (0.001, True), (0.05, False)])
def test_a_cap_on_the_rise_since_entry_is_dropped_only_if_it_keeps_to_one_side(cap, by_equations):
    """The index's force rises from 0.02 to 0.08, so a cap of 0.05 holds for some stays and not for others."""
    rise = f"min(0.02 * stay + 0.01 * (t**2 - entered**2), {cap} * stay)"
    moves = [LEAVE, {"move": "s -> d", "rate": {"force": 0.1}}]
    model = spec({"on": "s -> d", "amount": rise}, transitions=moves, states="asd", policy={"term": 3})

    def on_entry(e):
        bend = np.clip(100 * cap - 2 - e, e, 3)
        return integral(
            lambda t: 0.1 * np.exp(0.1 * (e - t)) * (t - e) * min(0.02 + 0.01 * (t + e), cap), e, bend, 3
        )

    book = thiele.value_portfolio(model, FORCES)
    expected = [
        integral(lambda e, force=force: force * np.exp(-force * e) * on_entry(e), 0, 1.5, 3)
        for force in FORCES["force"]
    ]
    assert (book.stats["values"]["renewal"] == 2) == by_equations
    assert book.policies["pv_p0"].to_list() == pytest.approx(expected, rel=1e-8)
