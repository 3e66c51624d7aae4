"""The kernels that have scenarios in their lanes: what they serve, and that they agree with the reference."""

import random

import numpy as np
import polars as pl
import pytest
from both_ways import compiling
from scenario_specs import gaps_to_the_reference, random_scenario_book, random_scenario_spec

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
