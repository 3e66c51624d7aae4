"""Renewal equations, against closed forms, a plain loop on a fine grid, and the reference engine."""

import random

import numpy as np
import polars as pl
import pytest
from renewal_checks import Q, by_reference, by_renewal, flow_gap, flows_by_policy, gap
from scipy.linalg import expm
from two_states import integral, spec
from without_renewal import without_renewal

import thiele
from thiele.solvers.renewal import grids

pytestmark = pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")

SICKEN = {"move": "a -> s", "rate": {"force": "force"}}
FORCES = pl.DataFrame({"force": [0.02, 0.3, 1.5]})


def test_a_sickness_of_two_hidden_stages_is_a_markov_chain():
    """Two stages that are each left at a force of 3 give a force of recovery of 9 u / (1 + 3 u)."""
    moves = [SICKEN, {"move": "s -> a", "rate": {"force": "9 * stay / (1 + 3 * stay)"}}]
    payments = [{"state": "a", "frequency": 12}, {"state": "s", "frequency": 4, "timing": "arrears"}]
    model = spec(payments, transitions=moves, states="as", interest={"force": 0.03})

    def expected(force):
        generator = np.array([[-force, force, 0], [0, -3, 3], [3, 0, -3]]) - 0.03 * np.eye(3)
        healthy = sum(expm(generator * k / 12)[0, 0] for k in range(120)) / 12
        return healthy, sum(expm(generator * k / 4)[0, 1:].sum() for k in range(1, 41)) / 4

    assert gap(by_renewal(model, FORCES), np.array([expected(force) for force in FORCES["force"]])) < 1e-6


def test_instalments_from_the_end_of_a_waiting_period_without_recovery():
    moves = [SICKEN, {"move": "s -> d", "rate": {"force": "0.2 + exp(-stay)"}}]
    income = {"state": "s", "clock": "stay", "start": 0.3, "frequency": 4, "amount": "1.05 ** floor(stay)"}
    model = spec(income, transitions=moves, states="asd", interest={"force": 0.03}, policy={"term": 6.1})
    stays = 0.3 + np.arange(24) / 4
    worth = np.exp(-0.23 * stays + np.expm1(-stays)) * 1.05 ** np.floor(stays) / 4
    expected = [
        (worth * force * -np.expm1(-(force + 0.03) * (6.1 - stays)) / (force + 0.03)).sum()
        for force in FORCES["force"]
    ]
    assert by_renewal(model, FORCES)[:, 0] == pytest.approx(expected, rel=1e-9)


def test_a_lifelong_annuity_on_a_table_that_ends_in_certain_death():
    """Deaths are uniform over the ten years of the table, and the annuity waits for a year and a half."""
    mortality = {"q": [1 / (10 - k) for k in range(10)], "from_age": 60}
    moves = [SICKEN, {"move": "a -> d", "rate": mortality}, {"move": "s -> d", "rate": mortality}]
    annuity = {"state": "s", "clock": "stay", "start": 1.5, "frequency": "continuous"}
    model = spec(annuity, transitions=moves, states="asd", policy={"term": "life", "entry_age": 60.25})
    expected = [
        integral(lambda t, force=force: -np.expm1(-force * (t - 1.5)) * (1 - t / 9.75), 1.5, 9.75)
        for force in FORCES["force"]
    ]
    assert by_renewal(model, FORCES)[:, 0] == pytest.approx(expected, rel=1e-9)


def on_a_fine_grid(age, steps):
    """Premiums and income over four years, by cohorts that fall sick in the middle of each step."""
    length, healthy, sick, values = 1 / steps, 1.0, np.zeros(4 * steps), np.zeros(2)
    for step in range(4 * steps):
        t = step * length
        stays = t - (np.arange(step) + 0.5) * length
        if step % (steps // 12) == 0:
            values += np.array([healthy, sick[:step][stays >= 0.25].sum()]) / 12 * 1.04**-t
        whole_age = np.floor(age + t + length / 2)
        sickness, ageing = 0.1 * 1.2 ** (whole_age - 50), 0.95 ** (whole_age - 50)
        # Each cohort spends half the step on either side of a whole number of steps in the state.
        hazard = sum(np.where(stays + part * length < 0.5, 3, 0.4) for part in (0.25, 0.75)) * length / 2
        recovered = (sick[:step] * -np.expm1(-hazard * ageing)).sum()
        sick[:step] *= np.exp(-hazard * ageing)
        falling = (healthy + recovered / 2) * -np.expm1(-sickness * length)
        sick[step] = falling * np.exp(-3 * ageing * length / 2)
        healthy += recovered - sick[step]
    return values


def test_recovery_that_jumps_with_both_the_age_and_the_stay():
    recovery = "(3 if stay < 0.5 else 0.4) * 0.95 ** (floor(age) - 50)"
    moves = [
        {"move": "a -> s", "rate": {"force": "0.1 * 1.2 ** (floor(age) - 50)"}},
        {"move": "s -> a", "rate": {"force": recovery}},
    ]
    income = {"state": "s", "frequency": 12, "amount": "1 if stay >= 0.25 else 0"}
    payments = [{"state": "a", "frequency": 12}, income]
    model = spec(payments, transitions=moves, states="as", interest=0.04, policy={"term": 4})
    ages = [50.125, 53.75]
    # The loop's error goes with the square of its step, and is extrapolated away.
    expected = [(4 * on_a_fine_grid(age, 480) - on_a_fine_grid(age, 240)) / 3 for age in ages]
    assert gap(by_renewal(model, pl.DataFrame({"entry_age": ages})), np.array(expected)) < 1e-6


def test_quick_recovery_in_step_with_monthly_premiums(monkeypatch):
    """The ripple of the premiums escapes polynomials of every low order, so their gap understates it."""
    moves = [SICKEN, {"move": "s -> a", "rate": {"force": "12 / (1 + floor(12 * stay))"}}]
    model = spec({"state": "a", "frequency": 12}, transitions=moves, states="as", policy={"term": 2})
    policies = pl.DataFrame({"force": [0.01, 0.02, 0.05, 0.1], "duration": [1.0, 1.1, 0.52, 1.3]})
    assert gap(by_renewal(model, policies), by_reference(model, policies, monkeypatch)) < 5e-7


def random_spec(pick):
    """A model with a spell that is entered at any moment, and whether it can be entered again."""
    by_age = [{"q": Q, "from_age": 15, "scale": "level"}, {"force": "level * 3e-4 * 1.1 ** age"}]
    by_stay = [
        {"force": "0.1 + level * exp(-stay)"},
        {"force": "1.5 if stay < 0.3 * level else 0.2"},
        {"q": [0.5, 0.3, 0.1], "clock": "stay", "beyond": "repeat"},
        {"force": "0.02 * floor(age - stay) / (1 + floor(2 * stay))"},
        {"force": "0.01 * age * exp(-stay / 2) + 0.001 * floor(age)"},
    ]
    returns = pick.random() < 0.6
    factor = pick.choice([{}, {}, {"factor": "1 + 0.1 * t"}])
    lapse = pick.choice([{"rate": {"q": 0.1}, "frequency": 4}, {"probability": 0.2, "at": 2.5}])
    moves = [
        {"move": "a -> s", "rate": pick.choice(by_age)} | factor | pick.choice([{}, {"start": 2.2}]),
        {"move": "a -> d"} | lapse,
        {"move": "s -> a" if returns else "s -> d", "rate": pick.choice(by_stay)},
        {"move": "s -> c", "rate": pick.choice(by_age + by_stay), "keep_stay": pick.random() < 0.5},
        {"move": "c -> d", "rate": pick.choice(by_age + by_stay)},
    ]
    amounts = ["100 * 1.03 ** floor(stay)", "100 * 1.02 ** entered", "50 * t if stay > level / 2 else 9"]
    timings = [
        {"frequency": 4},
        {"frequency": 2, "timing": "arrears", "clock": "stay", "start": 0.25},
        {"frequency": "continuous", "clock": "stay", "start": 0.1, "end": "2 * level"},
        {"at": 1, "clock": "stay"},
    ]
    payments = [
        {"state": "a", "amount": 10, "frequency": pick.choice([1, 4, "continuous"])},
        {"state": pick.choice(["s", ["s", "c"]]), "amount": pick.choice(amounts)} | pick.choice(timings),
        {"on": "* -> d", "amount": "20 + t", "paid": pick.choice(["immediately", "end-of-quarter"])},
    ]
    interest = pick.choice([0.03, "0.01 + 0.005 * policy_year"])
    return spec(payments, transitions=moves, states="ascd", interest=interest), returns


def random_book(seed):
    """A random model, whether it has returns, and three policies."""
    (model, returns), draw = random_spec(random.Random(seed)), np.random.default_rng(seed)
    policies = pl.DataFrame(
        {
            "entry_age": [50.0, *draw.uniform(40, 60, 2)],
            "term": [4.0, *draw.uniform(3, 5, 2)],
            "duration": [0.0, *draw.uniform(1, 2, 2)],
            "level": [1.0, *draw.uniform(0.6, 2, 2)],
            "state": ["a", "a", "s" if returns else "a"],
            "state_duration": [0.0, 0.0, draw.random() * returns],
            "factor": np.ones(3),
        }
    )
    return model, returns, policies


@pytest.mark.parametrize("seed", range(9))
def test_random_specs_agree_with_the_reference_engine(seed, monkeypatch):
    model, returns, policies = random_book(seed)
    ours = by_renewal(model, policies)
    assert gap(ours, by_reference(model, policies, monkeypatch)) < (1e-6 if returns else 1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_cash_flows_of_random_specs_agree_with_the_reference_engine(seed, monkeypatch):
    (model, returns, policies), frequency = random_book(seed), [1, 4, 2][seed % 3]
    ours = flows_by_policy(model, policies, frequency, "renewal")
    monkeypatch.setenv("THIELE_COMPILE", "never")
    with without_renewal():
        assert flow_gap(ours, flows_by_policy(model, policies, frequency, "numpy")) < (
            1e-6 if returns else 1e-9
        )


def test_monthly_cash_flows_of_a_sickness_of_two_hidden_stages():
    moves = [SICKEN, {"move": "s -> a", "rate": {"force": "9 * stay / (1 + 3 * stay)"}}]
    payments = [{"state": "a", "frequency": 12}, {"state": "s", "frequency": 12}]
    model = spec(payments, transitions=moves, states="as", interest={"force": 0.03})

    def expected(force):
        generator = np.array([[-force, force, 0], [0, -3, 3], [3, 0, -3]])
        healthy = np.array([expm(generator * k / 12)[0, 0] for k in range(120)])
        reserves = [np.exp(-0.03 * np.arange(120 - k) / 12).sum() for k in range(120)]
        return np.column_stack([healthy, 1 - healthy, reserves]) / 12

    assert flow_gap(flows_by_policy(model, FORCES, 12, "renewal"), map(expected, FORCES["force"])) < 1e-7


def test_a_book_is_worked_in_pieces_that_fit_in_memory(monkeypatch):
    model, _ = random_spec(random.Random(1))
    policies = pl.DataFrame({"entry_age": np.linspace(40, 60, 5), "level": np.linspace(1, 2, 5), "term": 3})
    whole = by_renewal(model, policies)
    monkeypatch.setattr(grids, "_BATCH_NUMBERS", 1000)
    assert gap(by_renewal(model, policies), whole) < 1e-6


def test_a_missing_rate_is_left_to_the_reference_engine_to_explain():
    moves = [SICKEN, {"move": "s -> a", "rate": {"q": [0.5, 0.3, 0.1], "clock": "stay"}}]
    model = spec({"state": "s", "frequency": 4}, transitions=moves, states="as")
    book = thiele.value_portfolio(model, pl.DataFrame({"force": [0.1, 0.2], "term": [2.5, 5]}))
    assert book.stats["values"]["renewal"] == 1
    assert (len(book.policies), len(book.rejected)) == (1, 1)


def test_a_threshold_of_the_stay_that_moves_with_time_is_left_to_the_reference_engine():
    moves = [SICKEN, {"move": "s -> d", "rate": {"force": 0}}]
    income = {"state": "s", "frequency": "continuous", "amount": "1 if stay > t / 2 else 0"}
    book = thiele.value_portfolio(spec(income, transitions=moves, states="asd"), FORCES)
    expected = [10 + 2 * np.expm1(-5 * force) / force for force in FORCES["force"]]
    assert book.stats["values"]["renewal"] == 0
    assert book.policies["pv_p0"].to_list() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("years", "waiting"), [(2, 0.25), (1, 0)])
def test_recovery_that_jumps_at_a_date_keeps_its_accuracy(years, waiting):
    recovery = {"force": "0.2 + 1.5 * exp(-stay)", "scale": f"0.8 if elapsed >= {years} else 1"}
    spec = {
        "product": "disability",
        "policy": {"term": 3.5, "duration": 0.7, "income": 1000, "premium": 0, "waiting_period": waiting},
        "basis": {
            "interest": 0.03,
            "mortality": {"force": 0.01},
            "sickness": {"force": 0.1},
            "recovery": recovery,
        },
    }
    with without_renewal():
        expected = thiele.value(spec).reserve()
    assert thiele.value(spec).reserve() == pytest.approx(expected, rel=5e-7)
