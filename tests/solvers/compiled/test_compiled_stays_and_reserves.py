"""Kernels for contracts that read the stay, a reserve or an account."""

import random

import numpy as np
import polars as pl
import pytest
from both_ways import both_ways, compiled_share, compiled_way
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from random_specs import CURVE, random_book, spec_that_reads
from small_specs import AGES, ANNUITY, COVER, dying, general

import thiele
from thiele.solvers.compiled import semi_markov
from thiele.solvers.compiled.equations.accounts import CarriedNumbers
from thiele.solvers.engine import compiled_values

pytest.importorskip("llvmlite")
pytestmark = pytest.mark.filterwarnings("ignore:.*no transition leads to")

FORCES = pl.DataFrame({"force": np.linspace(0.05, 0.4, 20)})
FORCE = FORCES["force"].to_numpy()
MATURITY = {"state": "a", "amount": 100, "at": "term"}


def all_compiled(spec, policies):
    book, done = compiled_way(spec, policies)
    assert done == 1
    return book.policies


def flow(force, years):
    return -np.expm1(-force * years) / force


@pytest.mark.parametrize("what", ["stay", "reserve", "account", "stay reserve"])
@settings(max_examples=2, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
@given(seed=st.integers(0, 10**6))
def test_random_specs(folder, what, seed):
    (folder / "curve.csv").write_text(CURVE)
    book = random_book(seed, 6).with_columns(pl.col("term").clip(upper_bound=8))
    both = both_ways(spec_that_reads(random.Random(seed), what.split()), book)
    assert both.gap() < (1e-7 if "stay" in what else 1e-9)
    assert both.done > 0.5


def test_an_income_after_a_waiting_period():
    moves = [{"move": "a -> b", "rate": {"force": "force"}}, {"move": "b -> dead", "rate": {"force": 0.3}}]
    income = ANNUITY | {"state": "b", "clock": "stay", "start": 0.5, "end": 2}
    values = all_compiled(
        general([moves[0] | {"end": 5}, moves[1]], [income], {"force": 0.04}, term=9), FORCES
    )
    expected = FORCE * flow(FORCE + 0.04, 5) * np.exp(-0.34 * 0.5) * flow(0.34, 1.5)
    assert values["pv_p0"].to_numpy() == pytest.approx(expected, rel=1e-10)


def test_cash_flows_run_on_after_the_first_state_is_empty(monkeypatch):
    monkeypatch.setenv("THIELE_COMPILE", "always")
    moves = [{"move": "a -> b", "probability": 1, "at": 2}, {"move": "b -> dead", "rate": {"force": "force"}}]
    spec = general(moves, [{"state": "b", "amount": 1, "clock": "stay"}], 0, term="life")
    book, done = compiled_way(spec, FORCES.tail(3))
    assert done == 1
    assert book.cashflows()["p0"].sum() == pytest.approx((-1 / np.expm1(-FORCE[-3:])).sum(), rel=1e-9)
    assert compiled_share(book, "cashflows") == 1


def test_a_state_that_is_entered_again_and_again():
    """Each sickness lasts a year at most and pays 1 as it begins, so their number is a renewal process."""
    moves = [
        {"move": "a -> b", "rate": {"force": "force"}},
        {"move": "b -> a", "probability": 1, "at": "entered + 1"},
    ]
    grant = {"state": "b", "amount": 1, "clock": "stay", "at": 0}
    values = all_compiled(general(moves, [grant], 0, term=2.5), FORCES)
    first, second, third = FORCE * 2.5, FORCE * 1.5, FORCE * 0.5
    expected = (
        3 - np.exp(-first) - np.exp(-second) * (1 + second) - np.exp(-third) * (1 + third + third**2 / 2)
    )
    assert values["pv_p0"].to_numpy() == pytest.approx(expected, rel=1e-7)


def test_a_value_that_is_unknown_on_returning_is_not_taken_for_nothing():
    """Going backward, `a` has no value, as its amount is missing at ages that nobody reaches."""
    moves = [
        {"move": "a -> b", "rate": {"force": 0.1}, "end": 3},
        {"move": ["b -> c", "c -> a"], "rate": {"force": "0.5 * exp(-stay)"}, "end": 5},
        {"move": ["a -> dead", "b -> dead", "c -> dead"], "rate": {"law": "sult"}},
    ]
    spec = general(moves, [ANNUITY | {"amount": "sqrt(124.5 - age)"}], term="life")
    spec["states"].append("c")
    spec["payment"].append({"name": "grant", "state": "b", "amount": 1, "clock": "stay", "at": 0})
    both = both_ways(spec, AGES.head(2))
    assert both.gap() < 1e-7
    (fallback,) = both.compiled.stats["fallbacks"]
    assert fallback["reason"].startswith("the kernel met a missing value")


@pytest.mark.parametrize("share", [0.3, 1])
def test_paying_a_share_of_the_reserve_takes_that_share_off_the_force(share):
    surrender = {"on": "a -> dead", "amount": f"{share} * reserve"}
    spec = general(dying({"force": "force"}), [MATURITY, surrender], {"force": 0.04}, term=10)
    expected = 100 * np.exp(-(0.04 + (1 - share) * FORCE) * 10)
    assert all_compiled(spec, FORCES)["reserve"].to_numpy() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("paid", ["end-of-year", "start-of-year"])
def test_a_reserve_that_is_read_on_the_day_of_payment(paid):
    surrender = {"on": "a -> dead", "amount": "0.5 * reserve", "paid": paid}
    spec = general(dying({"force": "force"}), [MATURITY, surrender], "4%", term=10)
    p = np.exp(-FORCE)
    yearly = (p + (1 - p) / 2 if paid == "end-of-year" else p / (1 - (1 - p) / 2)) / 1.04
    assert all_compiled(spec, FORCES)["reserve"].to_numpy() == pytest.approx(100 * yearly**10, rel=1e-10)


def test_a_benefit_that_bends_where_the_reserve_passes_it():
    """The reserve grows by interest alone until, going back, it falls to the 80 that is paid at least."""
    death = {"on": "a -> dead", "amount": "max(reserve, 80)"}
    spec = general(dying({"force": "force"}), [MATURITY, death], {"force": 0.04}, term=10)
    early = 10 - np.log(100 / 80) / 0.04
    expected = 80 * (FORCE * flow(FORCE + 0.04, early) + np.exp(-(FORCE + 0.04) * early))
    assert all_compiled(spec, FORCES)["reserve"].to_numpy() == pytest.approx(expected, rel=1e-10)


def test_a_benefit_that_jumps_where_the_reserve_passes_a_level():
    death = {"on": "a -> dead", "amount": "reserve if reserve > 80 else 0"}
    spec = general(dying({"force": "force"}), [MATURITY, death], {"force": 0.04}, term=10)
    expected = 80 * np.exp(-(FORCE + 0.04) * (10 - np.log(100 / 80) / 0.04))
    assert all_compiled(spec, FORCES)["reserve"].to_numpy() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "mortality",
    [
        {"law": "sult"},
        {"law": "de-moivre", "omega": 100},
        {"q": [0.01] * 70 + [1], "from_age": 30},
        {"q": [0.01] * 70 + [1], "from_age": 30, "fractional": "constant-force"},
    ],
    ids=["a law", "a limiting age", "certain death in the last year", "certain death at once"],
)
def test_lapses_that_are_paid_the_reserve_change_no_reserve_for_life(mortality):
    lapses = [{"move": "a -> b", "rate": {"force": 0.03}, "end": 20}]
    surrender = {"on": "a -> b", "amount": "reserve"}
    values = all_compiled(general(dying(mortality) + lapses, [COVER, surrender], term="life"), AGES.head(3))
    without = thiele.value_portfolio(general(dying(mortality), [COVER], term="life"), AGES.head(3)).policies
    assert values["reserve"].to_numpy() == pytest.approx(without["reserve"].to_numpy(), rel=1e-9)


@pytest.mark.parametrize(
    ("change", "frequency", "expected"),
    [
        ("force", 12, FORCE / 12 * sum(1.05 ** (month / 12) for month in range(1, 121))),
        ("(1 + force) / (1 + fund) - log(1.05) * fund", "continuous", np.sqrt(1 + 20 * (1 + FORCE)) - 1),
    ],
    ids=["instalments", "a change that reads the balance"],
)
def test_an_account(change, frequency, expected):
    spec = general([], [MATURITY | {"amount": "fund"}], 0, term=10)
    spec["accounts"] = {"fund": {"opening": 0, "growth": "5%", "change": change, "frequency": frequency}}
    assert all_compiled(spec, FORCES)["reserve"].to_numpy() == pytest.approx(expected, rel=1e-10)


def test_an_account_takes_one_step_for_each_date_of_a_run(monkeypatch):
    written, in_run = [], CarriedNumbers.in_run
    monkeypatch.setattr(
        CarriedNumbers, "in_run", lambda *given: written.append(in_run(*given)) or written[-1]
    )
    spec = general([], [{"state": "a", "amount": "12 * fund", "frequency": 12}], 0, term=7)
    change = "12 * (1 + floor(t)) - force * max(100 - fund, 0)"
    spec["accounts"] = {"fund": {"opening": 80, "growth": "5%", "change": change, "frequency": 12}}
    fund, total = np.full(len(FORCE), 80.0), 0
    for month in range(84):
        total += fund
        fund = (fund + 1 + month // 12 - FORCE * np.maximum(100 - fund, 0) / 12) * 1.05 ** (1 / 12)
    assert all_compiled(spec, FORCES)["reserve"].to_numpy() == pytest.approx(total, rel=1e-12)
    assert written


@pytest.mark.parametrize("sharers", [0, 100], ids=["later states apart", "together"])
def test_a_scheme(monkeypatch, sharers):
    monkeypatch.setattr(compiled_values, "_SHARERS", sharers)
    monkeypatch.setattr(semi_markov, "_BATCH_POLICIES", 3)
    policy = {"accrual": "1 / 80", "average_years": 3, "salary_growth": 0.035, "lump_sum": 3, "vesting": 2}
    policy |= {"revaluation": 0.025, "escalation": 0.025, "guarantee": 5, "frequency": 2}
    policy |= {"spouse_share": 0.5, "early_spouse_share": 0.5, "spouse_entry_age": "entry_age - 3"}
    policy |= {"retirements": [{"age": 60, "share": 0.3}], "early_reduction": 0.04, "exit_timing": "middle"}
    policy |= {"death_benefit": "3 * earnings(t)", "member_contribution": 0.06}
    basis = {"interest": 0.05, "mortality": {"law": "sult"}, "ill_health": {"force": 0.001}}
    basis |= {"withdrawal": {"force": "0.05 if age < 45 else 0.02 if age < 60 else 0"}}
    members = pl.DataFrame(
        {
            "state": ["active"] * 5 + ["deferred"] * 2 + ["retired"] * 2,
            "entry_age": [31, 44, 44, 58, 63, 40, 61, 66, 80],
            "service": [1, 20, 7.5, 30, 12] + [None] * 4,
            "salary": [25e3, 40e3, 33e3, 61e3, 28e3] + [None] * 4,
            "pension": [None] * 5 + [3e3, 5e3, 9e3, 12e3],
            "state_duration": [None] * 7 + [1.25, 17.5],
        },
        strict=False,
    )
    both = both_ways({"product": "db-pension", "policy": policy, "basis": basis}, members)
    assert both.done == 1
    assert both.gap() < 1e-9
    assert both.compiled.totals == pytest.approx(both.plain.totals, rel=1e-9)


def test_two_lives_may_reach_the_end_of_their_table_together():
    """The last survivor's claim is certain, so with no interest and no lapse profit it is worth its sum."""
    policy = {"status": "last-survivor", "sum_assured": 1, "premium": 0, "surrender_value": "reserve"}
    basis = {"interest": 0, "mortality": {"q": [0.1, 0.2, 0.3, 1], "from_age": 60}, "lapse": {"force": 0.1}}
    spec = {"product": "joint-life", "policy": policy, "basis": basis}
    couples = pl.DataFrame({"entry_age": 60.3, "spouse_entry_age": 60.3 + np.array([0, 0.003, -0.07, 0.5])})
    both = both_ways(spec, couples)
    assert both.done == 1
    assert both.gap() < 1e-9
    assert both.compiled.policies["reserve"].to_numpy() == pytest.approx(1, rel=1e-9)
