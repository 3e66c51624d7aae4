"""The compiled path gives NumPy's figures, and leaves to NumPy what it cannot vouch for."""

import random
from math import erf, pi, sin, sqrt

import numpy as np
import polars as pl
import pytest
from both_ways import both_ways, compiled_way
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from random_specs import CURVE, random_book, random_spec
from small_specs import AGES, ANNUITY, COVER, dying, general

import thiele

pytest.importorskip("llvmlite")
pytestmark = pytest.mark.filterwarnings("ignore:.*no transition leads to")


@settings(max_examples=5, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
@given(seed=st.integers(0, 10**6))
def test_random_specs(folder, seed):
    (folder / "curve.csv").write_text(CURVE)
    both = both_ways(random_spec(random.Random(seed)), random_book(seed, 24))
    assert both.gap() < 2e-10
    assert both.done > 0.8


def test_de_moivre_to_its_limit_has_the_closed_form():
    both = both_ways(
        general(dying({"law": "de-moivre", "omega": 100}), [COVER], {"force": 0.05}, term="life"), AGES
    )
    years = 100 - AGES["entry_age"].to_numpy()
    assert both.done == 1
    expected = 10 * -np.expm1(-0.05 * years) / (0.05 * years)
    assert both.compiled.policies["pv_p0"].to_numpy() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("fractional", ["uniform", "constant-force", "balducci"])
def test_a_table_that_ends_in_certain_death(fractional):
    table = {"q": [0.01] * 70 + [1], "from_age": 30, "fractional": fractional}
    both = both_ways(general(dying(table), [ANNUITY, COVER], term="life"), AGES)
    assert both.gap() < 2e-10
    assert both.done == 1


@pytest.mark.parametrize("dates", [{}, {"frequency": 12}], ids=["at any moment", "at month ends"])
def test_life_under_a_law_has_the_textbook_annuity(dates):
    ages = pl.DataFrame({"entry_age": [50, 65, 80]})
    both = both_ways(
        general(dying({"law": "sult"}, **dates), [{"state": "a", "amount": 1}], "5%", term="life"), ages
    )
    assert both.done == 1
    assert both.gap() < 2e-10
    # Dickson, Hardy and Waters, table D.3
    assert both.compiled.policies["pv_p0"].to_list() == pytest.approx([17.0245, 13.5498, 8.5484], abs=5e-5)


def test_life_ends_though_a_state_that_was_paid_is_never_left():
    family_income = {"state": "dead", "amount": 1, "frequency": 12, "timing": "arrears", "end": 10}
    both = both_ways(general(dying({"law": "sult"}), [COVER, family_income], term="life"), AGES.head(8))
    assert both.gap() < 2e-10
    assert both.done == 1


def test_dependent_rates_and_a_matrix():
    rates = [
        {"move": move, "rate": {"q": q, "dependent": True}, "frequency": 4}
        for move, q in (("a -> b", "0.002 * age"), ("a -> dead", 0.02))
    ]
    matrix = [{"matrix": [[0.8, 0.15, 0.05], [0.3, 0.6, 0.1], [0, 0, 1]], "frequency": 2}]
    payments = [{"state": "b", "amount": "age"}, COVER, {"on": "a -> a", "amount": 1}]
    for transitions in (rates, matrix):
        both = both_ways(general(transitions, payments, term=7.1), AGES)
        assert both.gap() < 2e-10
        assert both.done == 1


@pytest.mark.parametrize(
    ("transitions", "amount"),
    [
        (dying({"q": [0.01] * 30, "from_age": 30}), 1),
        (dying({"force": "0.001 * (60 - age)"}), "sqrt(65 - age)"),
        ([{"move": "a -> dead", "probability": "0.01 if age < 60 else 1.5", "frequency": 12}], 1),
    ],
    ids=["the table ends", "negative force", "probability above 1"],
)
def test_faults_are_explained_as_without_compiling(transitions, amount):
    both = both_ways(general(transitions, [ANNUITY | {"amount": amount, "frequency": 12}], term=10), AGES)
    assert len(both.compiled.rejected) == (AGES["entry_age"] > 50).sum()
    assert both.gap() < 2e-10
    assert both.done == (AGES["entry_age"] <= 50).mean()


def test_overdue_moves_are_made_before_the_kernel_runs():
    retiring = [{"move": "a -> b", "probability": 1, "at": {"age": 60}}]
    both = both_ways(general(retiring, [{"state": "b", "amount": 1}], term=40), AGES)
    assert both.gap() < 2e-10
    assert both.done == 1


def test_a_half_that_rounding_could_tip_is_left_to_numpy():
    payment = {"state": "a", "amount": "round(size * 1.05 ** t)", "frequency": 2}
    sizes = pl.DataFrame({"size": [1000.0, 200.0, 1003.0, 207.0]})  # 1102.5 and 220.5 after two years
    both = both_ways(general(dying({"force": 0.01}, frequency=2), [payment], term=3), sizes)
    assert both.gap() < 2e-10
    assert both.done == 0.5


@pytest.mark.parametrize(
    ("surge", "hazard", "handed_back"),
    [
        ("5 if abs(age - 70.3) < 0.01 else 0", 0.1, False),
        ("1 / (1 + ((age - 70.3) * 24) ** 8)", pi / 96 / sin(pi / 8), False),
        ("5 if (age - 70.3) ** 2 < 1e-4 else 0", 0.1, True),
        ("exp(-((age - 70.3) / 0.002) ** 2)", 0.002 * sqrt(pi), True),
    ],
)
def test_a_brief_surge_is_not_stepped_over(surge, hazard, handed_back):
    """A kernel either follows the surge, or hands back the lives that meet it and no others."""
    age = np.array([30.1, 41.7, 50.2, 63.4, 64.05, 66.9])
    spec = general(dying({"force": f"0.01 + ({surge})"}), [ANNUITY, COVER], 0, term=10)
    book, done = compiled_way(spec, pl.DataFrame({"entry_age": age}))
    assert done == (0.5 if handed_back else 1)
    deaths = -np.expm1(-0.1 - hazard * (age > 60.3))
    assert book.policies["pv_p1"].to_numpy() == pytest.approx(10 * deaths, rel=1e-9)


def test_a_value_that_does_not_settle_is_never_done():
    growing = ANNUITY | {"amount": "exp(growth * t)"}
    both = both_ways(
        general(dying({"force": 0.5}), [growing], 0, term="life"), pl.DataFrame({"growth": [0.1, 0.5]})
    )
    assert both.done == 0.5
    assert both.compiled.policies["pv_p0"][0] == pytest.approx(1 / 0.4, rel=1e-10)


def test_a_remote_chance_of_a_huge_amount_counts():
    payments = [ANNUITY | {"amount": "exp(0.5 * t)"}, {"state": "b", "amount": 1, "at": "term"}]
    spec = general([{"move": "a -> b", "rate": {"force": 0.5}}], payments, 0)
    both = both_ways(spec, pl.DataFrame({"term": [20, 200]}))
    assert both.done == 0.5
    assert both.compiled.policies["pv_p0"][0] == pytest.approx(20, rel=1e-10)


def test_basic_term_agrees_with_a_loop_written_for_it(checkout, tmp_path, monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.syspath_prepend(checkout / "benchmarks")
    import books
    import term_by_hand

    policies = books.term_policies(seed=1, size=2000, rated=True)
    book, done = compiled_way(books.term_spec(tmp_path, rated=True), policies)
    assert done == 1
    theirs = term_by_hand.value(policies, books.assumptions())
    for name in ("premium", "death", "commission"):
        assert book.policies[f"pv_{name}"].to_numpy() == pytest.approx(theirs[name].to_numpy(), rel=1e-10)


def test_a_hump_in_mortality_has_the_closed_form():
    hump = dying({"force": "0.05 * exp(-((age - 50) / 3) ** 2)"})
    both = both_ways(general(hump, [{"state": "a", "amount": 1, "at": "term"}], 0, term=20), AGES)
    hazard = [0.075 * sqrt(pi) * (erf((x - 30) / 3) - erf((x - 50) / 3)) for x in AGES["entry_age"]]
    assert both.done > 0.9
    assert both.compiled.policies["pv_p0"].to_numpy() == pytest.approx(np.exp(-np.array(hazard)), rel=1e-10)


def test_a_law_in_python_is_compiled_where_it_is_smooth(own_registry):
    class Kinked(thiele.Law):
        name = "kinked"

        def intensity(self, age):
            return 1e-4 * np.exp(0.08 * age) + 0.01 * np.maximum(age - 70.5, 0)

    thiele.register(Kinked)
    both = both_ways(
        general(dying({"law": "kinked"}), [{"state": "a", "amount": 1, "at": 10}], 0, term=10), AGES
    )
    age = AGES["entry_age"].to_numpy()
    hazard = 1e-4 / 0.08 * np.exp(0.08 * age) * np.expm1(0.8) + 0.005 * np.maximum(age - 60.5, 0) ** 2
    assert both.done == (age < 60).mean()
    assert both.compiled.policies["pv_p0"].to_numpy() == pytest.approx(np.exp(-hazard), rel=1e-9)


def test_a_matrix_beside_rates_on_other_dates():
    matrix = {"matrix": [[0.8, 0.15, 0.05], [0.3, 0.6, 0.1], [0, 0, 1]], "frequency": 1}
    transitions = [matrix, *dying({"q": "0.002 * age"}, frequency=1, timing="middle")]
    both = both_ways(general(transitions, [{"state": "b", "amount": 1}, COVER], term=7), AGES)
    assert both.gap() < 2e-10
    assert both.done == 1


@pytest.mark.parametrize("years", [10, 120])
def test_what_a_kernel_keeps_from_one_batch_does_not_leak_into_the_next(years):
    # Each field is level over whole batches, then changes at a batch's edge or inside one.
    row = np.arange(400)
    force, growth, rate = 0.01 + 0.002 * (row // 48), 1 + 0.001 * (row // 70), 0.02 + 0.001 * (row // 112)
    own = 0.01 + 1e-5 * row
    moves = dying({"force": "force * (1 + floor(t) / 100)"}, frequency=12)
    moves.append({"move": "a -> b", "rate": {"force": "own"}, "frequency": 12})
    pension = {"state": "a", "amount": "12 * growth ** t", "frequency": 12}
    fields = {"force": force, "growth": growth, "rate": rate, "own": own}
    spec = general(moves, [pension], "rate", term=years, **dict.fromkeys(fields, 0.01))
    both = both_ways(spec, pl.DataFrame(fields))
    month = np.arange(12 * years)[:, None]
    leaving = (force * (1 + month // 12 / 100) + own) / 12
    expected = (np.exp(leaving - leaving.cumsum(axis=0)) * (growth / (1 + rate)) ** (month / 12)).sum(axis=0)
    assert both.done == 1
    assert both.compiled.policies["pv_p0"].to_numpy() == pytest.approx(expected, rel=1e-10)


def test_a_spec_valued_again_is_written_out_again_only_if_more_than_its_tables_has_changed(monkeypatch):
    from thiele.solvers.compiled import kernels

    written, write = [], kernels.write_kernel
    monkeypatch.setattr(kernels, "_templates", {})
    monkeypatch.setattr(kernels, "write_kernel", lambda *given: written.append(given) or write(*given))
    counts = []
    for q, interest in [(0.0123, 0.04), (0.0123, 0.04), (0.0124, 0.04), (0.0124, 0.05)]:
        table = {"q": [q] * 90, "from_age": 20, "fractional": "constant-force"}
        spec = general(dying(table), [{"state": "a", "amount": 1}], interest, term=10)
        expected = sum(((1 - q) / (1 + interest)) ** year for year in range(10))
        book, done = compiled_way(spec, AGES)
        assert done == 1
        assert book.policies["pv_p0"].to_numpy() == pytest.approx(expected)
        counts.append(len(written))
    assert counts == [1, 1, 1, 2]
