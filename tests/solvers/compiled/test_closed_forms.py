"""Moves at any moment that kernels apply without a differential equation."""

import random

import numpy as np
import polars as pl
import pytest
from both_ways import both_ways, compiled_share, compiled_way
from closed_form_specs import FILES, closed_form_book, closed_form_spec
from product_specs import random_contract_for_life, random_scheme
from small_specs import AGES, dying, general

from thiele.solvers.compiled import backward, forward_actions

pytest.importorskip("llvmlite")
pytestmark = pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")

AGE = AGES["entry_age"].to_numpy()
Q = 0.001 * 1.06 ** np.arange(100)
TABLE = {"q": Q.tolist(), "from_age": 0}
MONTHS = np.arange(121)[:, None] / 12
MONTHLY = {"state": "a", "amount": 12, "frequency": 12}


@pytest.fixture
def no_equation(monkeypatch):
    """A kernel that needs a differential equation between dates cannot be written."""
    monkeypatch.delattr(forward_actions, "KolmogorovEquation")
    monkeypatch.delattr(backward, "ThieleEquation")


@pytest.fixture
def files(folder):
    for name, text in FILES.items():
        (folder / name).write_text(text)


def survivors(age, fractional="uniform"):
    """From `TABLE`, at exact ages."""
    whole = age.astype(int)
    q, part = Q[whole], age - whole
    within = {
        "uniform": 1 - part * q,
        "constant-force": (1 - q) ** part,
        "balducci": (1 - q) / (1 - (1 - part) * q),
    }
    return np.append(1, np.cumprod(1 - Q))[whole] * within[fractional]


def values(spec, policies=AGES):
    book, done = compiled_way(spec, policies)
    assert done == 1
    return book.policies.select("^pv_.*$").to_numpy().T


@pytest.mark.parametrize("fractional", ["uniform", "constant-force", "balducci"])
def test_a_table_gives_its_ratios_of_survivors(no_equation, fractional):
    cover = {"on": "a -> dead", "amount": 1, "paid": "end-of-month"}
    annuity, claims = values(general(dying(TABLE | {"fractional": fractional}), [MONTHLY, cover], term=10))
    alive, v = survivors(AGE + MONTHS, fractional) / survivors(AGE, fractional), 1.04**-MONTHS
    assert annuity == pytest.approx((alive * v)[:-1].sum(axis=0), rel=1e-12)
    assert claims == pytest.approx((-np.diff(alive, axis=0) * v[1:]).sum(axis=0), rel=1e-12)


def test_a_multiple_of_a_table_with_a_law_added(no_equation):
    spec = general(dying({"force": "2.5 * table + 1e-5 * 1.1 ** age"}), [MONTHLY], 0, term=10)
    spec["basis"]["table"] = TABLE
    gompertz = np.exp(-1e-5 * 1.1**AGE * (1.1**MONTHS - 1) / np.log(1.1))
    alive = (survivors(AGE + MONTHS) / survivors(AGE)) ** 2.5 * gompertz
    assert values(spec)[0] == pytest.approx(alive[:-1].sum(axis=0), rel=1e-11)


def test_a_force_acts_only_in_its_window(no_equation):
    spec = general(dying(TABLE, start=1.3, end="entry_age / 10"), [MONTHLY], 0, term=10)
    alive = survivors(AGE + MONTHS.clip(1.3, AGE / 10)) / survivors(AGE + 1.3)
    assert values(spec)[0] == pytest.approx(alive[:-1].sum(axis=0), rel=1e-12)


def test_independent_lives_multiply(no_equation):
    policy = {"form": "reversionary", "annuity": 12, "frequency": 12, "term": 10}
    spec = {"product": "reversionary", "policy": policy, "basis": {"interest": 0, "mortality": TABLE}}
    first, spouse = (survivors(age + MONTHS) / survivors(age) for age in (AGE, AGE[::-1]))
    (annuity,) = values(spec, AGES.with_columns(spouse_entry_age=AGE[::-1]))
    assert annuity == pytest.approx(((1 - first) * spouse)[:-1].sum(axis=0), rel=1e-11)


def test_going_backward_a_surrender_of_the_reserve_changes_no_reserve(no_equation):
    lapses = [{"move": "a -> b", "rate": {"q": 0.1}, "frequency": 12}]
    spec = general(dying(TABLE) + lapses, [MONTHLY, {"on": "a -> b", "amount": "reserve"}], term=10)
    alive = survivors(AGE + MONTHS) / survivors(AGE)
    assert values(spec).sum(axis=0) == pytest.approx((alive * 1.04**-MONTHS)[:-1].sum(axis=0), rel=1e-12)


def test_competing_forces_are_not_applied_in_turn():
    moves = [*dying({"force": "force"}), {"move": "a -> b", "rate": {"force": 0.5}}]
    spec = general(moves, [{"on": "a -> dead", "amount": 1, "paid": "end-of-year"}], 0, term=3)
    force = np.linspace(0.1, 0.9, 8)
    expected = force / (force + 0.5) * -np.expm1(-3 * (force + 0.5))
    assert values(spec, pl.DataFrame({"force": force}))[0] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_random_specs(files, seed):
    spec = closed_form_spec(random.Random(seed))
    book = closed_form_book(seed, 20, spec).with_columns(state=pl.lit(spec["states"][0]))
    both = both_ways(spec, book)
    assert both.gap() < 2e-10
    assert both.cash_flow_gap([1, 4, 12][seed % 3]) < 2e-10
    assert both.done == compiled_share(both.compiled, "cashflows") == 1


@pytest.mark.parametrize(
    ("draw", "seed"),
    [(random_scheme, 1020), (random_contract_for_life, 1000), (random_contract_for_life, 1003)],
)
def test_random_products(files, draw, seed):
    both = both_ways(*draw(random.Random(seed)))
    assert both.gap() < 1e-9
    assert both.cash_flow_gap(1) < 1e-9
    assert both.done == compiled_share(both.compiled, "cashflows") == 1


def test_a_claim_that_counts_periods_up_to_a_cap_needs_no_equation(no_equation):
    cover = {"on": "a -> dead", "amount": "ceil(12 * min(t, 3.3))", "paid": "end-of-month"}
    (claims,) = values(general(dying(TABLE), [cover], term=10))
    deaths, months = -np.diff(survivors(AGE + MONTHS), axis=0) / survivors(AGE), np.arange(1, 121)[:, None]
    assert claims == pytest.approx(
        (deaths * np.minimum(months, 40) * 1.04 ** -MONTHS[1:]).sum(axis=0), rel=1e-12
    )
