"""The kernels that have scenarios in their lanes: what they serve, and that they agree with the reference."""

import random

import numpy as np
import polars as pl
import pytest
from both_ways import compiling
from scenario_reference import gaps_to_the_reference
from scenario_specs import random_scenario_book, random_scenario_spec

import thiele

pytestmark = pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")


@pytest.mark.parametrize(("seed", "smooth"), [(11, False), (12, False), (37, False), (1, True), (8, True)])
def test_random_products_agree_with_the_reference(seed, smooth):
    spec = random_scenario_spec(random.Random(seed), count=3, smooth=smooth)
    gaps, stats = gaps_to_the_reference(spec, random_scenario_book(seed))
    assert stats["fallbacks"] == []
    assert stats["values"]["compiled"] == stats["cashflows"]["compiled"] == 6
    assert max(gaps) < 1e-9


@pytest.fixture
def guarantees(checkout, monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.syspath_prepend(checkout / "benchmarks")
    import guarantees

    return guarantees


def test_guarantees_agree_with_a_loop_written_for_them(guarantees):
    paths, policies = guarantees.paths(128), guarantees.holders(np.random.default_rng(1), 300)
    book = thiele.value_portfolio(guarantees.spec(*paths), policies)
    assert book.stats["fallbacks"] == []
    assert book.stats["values"]["compiled"] == 300
    ours = book.policies.select("pv_charges", "pv_death", "pv_maturity").to_numpy()
    assert ours == pytest.approx(guarantees.value(policies, *paths).to_numpy(), rel=1e-10)


def test_stats_say_why_scenarios_are_valued_one_by_one():
    spec = {
        "product": "multi-state",
        "states": ["sick", "well"],
        "basis": {"interest": {"paths": [[0.01, 0.02], [0.03, 0.04]], "holds": "rate"}},
        "scenarios": {"frequency": 1},
        "transition": [{"move": "sick -> well", "rate": {"force": "exp(-stay)"}}],
        "payment": [{"name": "benefit", "state": "sick", "amount": 1}],
    }
    with compiling("always"):
        book = thiele.value_portfolio(spec, pl.DataFrame({"term": [1, 2]}))
    reason = "the scenarios are valued one by one, as a state reads the stay"
    assert {"task": "values", "policies": 2, "reason": reason, "key": None} in book.stats["fallbacks"]


@pytest.mark.parametrize("force", [0.9, 0.3])
def test_life_is_followed_until_nobody_is_left_in_any_scenario(force):
    """At the lower force, some are left at the first horizon that is tried."""
    forces = force * np.array([1, 1.5])
    spec = {
        "product": "annuity",
        "policy": {"annuity": 1, "entry_age": 90},
        "scenarios": {"frequency": 1},
        "basis": {
            "interest": 0,
            "mortality": {"force": "level"},
            "level": {"paths": np.tile(forces[:, None], 150), "holds": "level", "count_from": 0},
        },
    }
    with compiling("always"):
        book = thiele.value_portfolio(spec, pl.DataFrame({"duration": [0, 1]}))
    assert book.stats["fallbacks"] == []
    assert book.policies["reserve"].to_list() == pytest.approx([np.mean(-1 / np.expm1(-forces))] * 2, 1e-11)


def test_a_guarantee_paid_at_the_moment_of_death_is_integrated_past_its_bend():
    returns = np.array([[0.3, -0.4, 0.5], [-0.2, 0.1, 0.25]])
    spec = {
        "product": "multi-state",
        "states": ["alive", "dead"],
        "policy": {"term": 3},
        "scenarios": {"frequency": 1},
        "basis": {"interest": {"force": 0.03}, "equity": {"paths": returns, "holds": "force"}},
        "accounts": {"fund": {"opening": "paid_in", "growth": "equity"}},
        "transition": [{"move": "alive -> dead", "rate": {"force": 0.05}}],
        "payment": [{"name": "death", "on": "alive -> dead", "amount": "max(1000 - fund, 0)"}],
    }
    with compiling("always"):
        book = thiele.value_portfolio(spec, pl.DataFrame({"paid_in": [950.0, 1070.0]}))
    assert book.stats["fallbacks"] == []
    t = (np.arange(600_000) + 0.5) / 200_000
    growth = np.exp([np.interp(t, range(4), np.cumsum([0, *path])) for path in returns])
    for paid_in, reserve in zip([950, 1070], book.policies["reserve"], strict=True):
        top_ups = np.maximum(1000 - paid_in * growth, 0)
        assert reserve == pytest.approx(3 * np.mean(0.05 * np.exp(-0.08 * t) * top_ups), 1e-9)


@pytest.mark.parametrize(("share", "one_by_one"), [("0.3 * min(1, max(fund, 0.5))", 0), (1, 2)])
def test_only_a_past_move_that_may_empty_its_state_leaves_the_kernel(share, one_by_one):
    spec = {
        "product": "multi-state",
        "states": ["saving", "paid up"],
        "policy": {"term": 4},
        "scenarios": {"frequency": 1},
        "basis": {"interest": 0, "equity": {"paths": [[0.1, 0.1], [0.3, 0.3]], "holds": "rate"}},
        "accounts": {"fund": {"opening": 1, "growth": "equity"}},
        "transition": [{"move": "saving -> paid up", "probability": share, "at": 1}],
        "payment": [{"name": "maturity", "state": ["saving", "paid up"], "at": "term", "amount": "fund"}],
    }
    with compiling("always"):
        book = thiele.value_portfolio(spec, pl.DataFrame({"duration": [2, 3]}))
    assert (
        sum(each["policies"] for each in book.stats["fallbacks"] if "one by one" in each["reason"])
        == one_by_one
    )
    assert book.policies["reserve"].to_list() == pytest.approx([(1.1**2 + 1.3**2) / 2, 1.2])


def test_surrender_values_may_read_a_pricing_reserve():
    draw = np.random.default_rng(5)
    spec = {
        "product": "multi-state",
        "states": ["alive", "dead", "lapsed"],
        "scenarios": {"frequency": 4},
        "basis": {"interest": {"paths": draw.normal(0.03, 0.02, (2, 44)), "holds": "rate"}, "lapses": 0.01},
        "bases": {"pricing": {"interest": 0.015, "lapses": 0}},
        "transition": [
            {"move": "alive -> dead", "rate": {"force": "level * 2e-5 * 1.1 ** age"}},
            {"move": "alive -> lapsed", "probability": "lapses", "frequency": 4},
        ],
        "payment": [
            {"name": "maturity", "state": "alive", "at": "term", "amount": "size"},
            {"name": "surrender", "on": "alive -> lapsed", "amount": "0.9 * reserve('pricing')"},
        ],
    }
    gaps, stats = gaps_to_the_reference(spec, random_scenario_book(5, size=3))
    assert stats["fallbacks"] == []
    assert max(gaps) < 1e-9
