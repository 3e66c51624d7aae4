"""The inputs that go with scenarios, against central differences on the same draws."""

from copy import deepcopy

import numpy as np
import polars as pl
import pytest

import thiele

pytestmark = pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")

_BOOK = pl.DataFrame({"entry_age": [60.0, 64.5], "term": [3.0, 2.5], "duration": [0.0, 0.3]})
_GENERATED = {
    "product": "multi-state",
    "states": ["alive", "dead"],
    "scenarios": {
        "frequency": 2,
        "count": 6,
        "years": 3,
        "correlations": {"interest.equity": 0.4, "prices.equity": 0, "mortality.interest": -0.2},
    },
    "basis": {
        "interest": {"model": "hull-white", "curve": 0.03, "reversion": 0.1, "volatility": 0.02},
        "equity": {"model": "lognormal", "volatility": 0.2},
        "prices": {"model": "vasicek", "start": 0.04, "mean": 0.02, "reversion": 0.3, "volatility": 0.02},
        "mortality": {"model": "lee-carter", "a": -3, "b": 0.1, "drift": -1, "volatility": 2},
    },
    "accounts": {"fund": {"opening": 100, "growth": "equity - 0.01"}},
    "transition": [{"move": "alive -> dead", "rate": "mortality"}],
    "payment": [
        {"name": "top_up", "state": "alive", "at": "term", "amount": "max(130 * index(prices) - fund, 0)"}
    ],
    "figures": {"final_fund": {"formula": "fund", "at": "term", "total": "sum"}},
}


def _changed(spec, section, name, key, change):
    spec = deepcopy(spec)
    spec[section][name][key] += change
    return spec


def _difference(spec, *place, of="reserve"):
    up, down = (thiele.value_portfolio(_changed(spec, *place, x), _BOOK).totals[of] for x in (1e-5, -1e-5))
    return (up - down) / 2e-5


def _derivatives(book, of="reserve"):
    return {(place, key): derivative for place, key, _, derivative in book.gradient(of).rows()}


def test_correlations_and_the_parameters_that_act_through_them_have_derivatives():
    derivatives = _derivatives(thiele.value_portfolio(_GENERATED, _BOOK))
    for pair in _GENERATED["scenarios"]["correlations"]:
        expected = _difference(_GENERATED, "scenarios", "correlations", pair)
        assert abs(expected) > 1e-3
        assert derivatives["scenarios.correlations", pair] == pytest.approx(expected, rel=1e-6)
    for name, key in (("interest", "reversion"), ("prices", "mean"), ("mortality", "volatility")):
        expected = _difference(_GENERATED, "basis", name, key)
        assert derivatives[f"basis.{name}", key] == pytest.approx(expected, rel=1e-6)


def test_a_correlation_that_cannot_move_both_ways_has_no_derivative():
    spec = deepcopy(_GENERATED)
    spec["scenarios"]["correlations"] = {"interest.equity": 1, "prices.mortality": 0.5}
    derivatives = _derivatives(thiele.value_portfolio(spec, _BOOK))
    assert derivatives["scenarios.correlations", "interest.equity"] is None
    expected = _difference(spec, "scenarios", "correlations", "prices.mortality")
    assert derivatives["scenarios.correlations", "prices.mortality"] == pytest.approx(expected, rel=1e-6)


def test_a_figure_that_reads_the_fund_is_differentiated_by_the_kernels(monkeypatch):
    expected = _difference(_GENERATED, "basis", "equity", "volatility", of="final_fund")
    book = thiele.value_portfolio(_GENERATED, _BOOK)
    monkeypatch.setenv("THIELE_COMPILE", "always")
    assert _derivatives(book, "final_fund")["basis.equity", "volatility"] == pytest.approx(expected, rel=1e-7)
    assert book.stats["gradient"]["values"]["compiled"] == len(_BOOK)


def _bond(rates):
    return {
        "product": "multi-state",
        "states": ["held"],
        "scenarios": {"frequency": 1},
        "basis": {"market": {"paths": rates, "holds": "rate"}, "shift": 0, "interest": "market + shift"},
        "payment": [{"name": "redemption", "state": "held", "at": "term", "amount": 100}],
    }


def test_given_paths_have_no_rows_but_a_shift_that_is_written_beside_them_has():
    rates = np.array([[0.02, 0.05], [0.03, 0.01]])
    book = thiele.value_portfolio(_bond(rates), pl.DataFrame({"term": [2]}))
    prices = 100 / (1 + rates).prod(axis=1)
    by_shift = -np.mean(prices * (1 / (1 + rates)).sum(axis=1))
    assert _derivatives(book) == {
        ("basis.shift", ""): pytest.approx(by_shift),
        ("payment[1]", "amount"): pytest.approx(prices.mean() / 100),
    }
    assert book.durations()["duration"].item() == pytest.approx(-by_shift / prices.mean())


def test_a_book_is_valued_over_its_scenarios_again_only_if_they_have_changed(tmp_path, monkeypatch):
    path = tmp_path / "paths.csv"
    path.write_text("scenario,t,rate\n1,1,0.02\n1,2,0.05\n2,1,0.03\n2,2,0.01\n")
    book = thiele.value_portfolio(_bond(str(path)), pl.DataFrame({"term": [2]}))
    with monkeypatch.context() as patched:
        patched.delattr("thiele.solvers.engine.by_scenario.scenario_results")
        assert len(book.gradient()) == 2
    path.write_text(path.read_text().replace("0.05", "0.06"))
    with pytest.raises(thiele.ThieleError, match="have changed since the book was valued"):
        book.gradient()


def test_stats_say_why_scenarios_are_differentiated_one_by_one(monkeypatch):
    monkeypatch.setenv("THIELE_COMPILE", "never")
    book = thiele.value_portfolio(_GENERATED, _BOOK)
    book.gradient()
    reason = 'the scenarios are differentiated one by one, as THIELE_COMPILE is "never"'
    assert {"task": "values", "policies": 2, "reason": reason, "key": None} in book.stats["gradient"][
        "fallbacks"
    ]
