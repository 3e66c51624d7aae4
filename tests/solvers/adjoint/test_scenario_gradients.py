"""Derivatives by the kernels that have scenarios in their lanes, against those of each pair by NumPy."""

import random

import numpy as np
import polars as pl
import pytest
from differences import by_name, direction, gap_from_differences, totals
from scenario_specs import random_scenario_book, random_scenario_spec

import thiele

pytestmark = pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")

_DRAW = np.random.default_rng(3)
_COUNT = 70  # two blocks, which overlap
_BOOK = pl.DataFrame(
    {
        "entry_age": [40.0, 41.3, 42, 40, 43],
        "term": [3.0, 2, 3, 2.5, 2],
        "duration": [0.0, 0.25, 1.137, 0.5, -0.3],
        "size": [100.0, 120.0, 90.0, 105.0, 140.0],
    }
)
_GUARANTEE = {
    "product": "multi-state",
    "states": ["in force", "dead", "lapsed"],
    "scenarios": {"frequency": 4, "weights": list(_DRAW.dirichlet([3] * _COUNT))},
    "basis": {
        "interest": {"paths": _DRAW.normal(0.03, 0.02, (_COUNT, 16)), "holds": "rate"},
        "equity": {"paths": _DRAW.normal(0.04, 0.3, (_COUNT, 16)), "holds": "force"},
        "mortality": {"q": [0.011, 0.013, 0, 0.017, 0.021, 0.023], "from_age": 40},
    },
    "tables": {"lapses": {"values": {"0": 0.011, "0.9": 0.023, "1.2": 0.061}, "between": "step"}},
    "accounts": {"fund": {"opening": "size", "growth": "equity - 0.013"}},
    "update": [{"frequency": 4, "set": "fund = max(0.997 * fund - 1.3, 0)"}],
    "transition": [
        {"move": "in force -> dead", "rate": "mortality", "frequency": 4},
        {"move": "in force -> lapsed", "probability": "lapses(fund / 101)", "frequency": 4},
    ],
    "payment": [
        {"name": "fees", "kind": "premium", "state": "in force", "amount": "0.012 * fund", "frequency": 4},
        {"name": "death", "on": "in force -> dead", "amount": "max(110.1 - fund, 0)"},
        {"name": "maturity", "state": "in force", "at": "term", "amount": "max(1.07 * size - fund, 0)"},
    ],
}


def _agreeing(total, compiled):
    """The derivatives by the kernels, which must take so many policies and agree with NumPy's."""
    (ours, stats), (theirs, _) = total.gradient("always"), total.gradient("never")
    assert stats.policies["values", "compiled"] == compiled
    for name in by_name(ours) | by_name(theirs):
        assert np.all(np.isnan(by_name(ours).get(name, 0.0)) == np.isnan(by_name(theirs).get(name, 0.0)))
    assert ours.gap(theirs) < 1e-9
    return ours


def test_a_guarantee_has_the_derivatives_of_numpy_and_of_central_differences():
    (total,) = totals(_GUARANTEE, _BOOK, fields=("size",))
    derivatives = _agreeing(total, compiled=len(_BOOK))
    assert all(np.any(each != 0) for each in by_name(derivatives).values())
    ways, along = direction(total, derivatives)
    # The step is so short that no balance crosses a kink or a key of the table.
    assert along == pytest.approx(total.difference(ways, step=1e-7), rel=1e-6)


def test_inputs_that_move_a_kink_on_which_a_balance_stands_have_no_derivative():
    floor = {"name": "floor", "state": "in force", "amount": "0.31 * max(100.3 - fund, 0)", "frequency": 4}
    spec = _GUARANTEE | {"update": [], "payment": [floor]}
    (total,) = totals(spec, _BOOK.with_columns(size=pl.Series([100.3, 120, 90, 105, 140])))
    derivatives = _agreeing(total, compiled=len(_BOOK))
    assert np.isnan(derivatives.numbers["100.3"])
    assert derivatives.numbers["0.31"] > 0


def test_a_ratchet_ties_a_guarantee_to_the_fund_and_only_the_guaranteed_share_moves_the_tie():
    """The scenarios are enough for the wider blocks."""
    equity = {"paths": _DRAW.normal(0.04, 0.3, (500, 16)), "holds": "force"}
    death = {"name": "death", "on": "in force -> dead", "amount": "max(level * base - fund, 0)"}
    spec = _GUARANTEE | {
        "scenarios": {"frequency": 4},
        "basis": _GUARANTEE["basis"] | {"interest": 0.021, "equity": equity},
        "accounts": _GUARANTEE["accounts"] | {"base": {"opening": "size + 7"}},
        "update": [{"frequency": 2, "timing": "arrears", "set": "base = max(base, fund)"}],
        "transition": _GUARANTEE["transition"][:1],
        "payment": [death],
    }
    (total,) = totals(spec, _BOOK.head(2).with_columns(level=pl.Series([1.0, 1.1])), fields=("level", "size"))
    derivatives = _agreeing(total, compiled=2)
    assert np.isnan(derivatives.fields["level"]).tolist() == [True, False]
    assert np.isfinite([*derivatives.fields["size"], derivatives.numbers["0.013"]]).all()


def test_a_missing_value_in_a_branch_that_is_not_taken_does_no_harm():
    update = {"frequency": 4, "set": "fund = fund + 0.7 * log(fund - 95.1) if fund > 96.3 else fund - 0.11"}
    spec = _GUARANTEE | {"update": [update], "transition": [], "payment": _GUARANTEE["payment"][2:]}
    (total,) = totals(spec, _BOOK)
    assert _agreeing(total, compiled=len(_BOOK)).numbers["0.7"] < 0


@pytest.mark.parametrize(("seed", "smooth"), [(0, False), (3, True)])
def test_random_products_have_the_derivatives_of_numpy_and_of_central_differences(seed, smooth):
    """The first reads a reserve, and the second pays a guarantee at the moment of death."""
    spec = random_scenario_spec(random.Random(seed), count=3, smooth=smooth)
    (total,) = totals(spec, random_scenario_book(seed, 4), fields=("size",))
    assert (total.model.reads_reserve, "q0" in total.model.payments) == (not smooth, smooth)
    assert gap_from_differences(total, _agreeing(total, compiled=4)) < 1e-7


def test_a_surrender_at_any_moment_may_read_the_pricing_reserve_of_an_earlier_date():
    surrender = {"on": "in force -> lapsed", "amount": "0.93 * reserve('pricing')"}
    spec = _GUARANTEE | {"accounts": {}, "update": [], "bases": {"pricing": {"interest": 0.015, "equity": 0}}}
    spec["transition"] = [{"move": "in force -> lapsed", "rate": {"force": 0.11}}]
    spec["payment"] = [
        {"name": "maturity", "state": "in force", "at": "term", "amount": "size"},
        {"name": "at_once"} | surrender,
        {"name": "backdated", "paid": "start-of-year", **surrender, "amount": "0.03 * reserve('pricing')"},
    ]
    (total,) = totals(spec, _BOOK.head(2))
    assert gap_from_differences(total, _agreeing(total, compiled=2)) < 1e-7


def test_the_parameters_of_generators_have_the_derivatives_of_numpy(monkeypatch):
    generators = {
        "interest": {"model": "hull-white", "curve": 0.03, "reversion": 0.1, "volatility": 0.01},
        "equity": {"model": "lognormal", "volatility": 0.15},
    }
    scenarios = {"frequency": 4, "count": _COUNT, "years": 4, "seed": 1}
    spec = _GUARANTEE | {"basis": _GUARANTEE["basis"] | generators, "scenarios": scenarios}
    frames = {}
    for choice in ("never", "always"):
        monkeypatch.setenv("THIELE_COMPILE", choice)
        frames[choice] = thiele.value_portfolio(spec, _BOOK).gradient()
    of_generators = frames["never"].filter(pl.col("input").str.contains("interest|equity"))
    assert (of_generators["derivative"] != 0).sum() == 4
    ours, theirs = (frames[choice]["derivative"].to_numpy() for choice in ("always", "never"))
    assert ours == pytest.approx(theirs, rel=1e-9, abs=1e-10, nan_ok=True)
