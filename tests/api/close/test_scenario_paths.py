"""`thiele scenarios`, `--scenario`, and shocks to a basis with paths."""

import json

import numpy as np
import polars as pl
import pytest
from path_specs import INTEREST, RETURNS, SPOTS, by_path, certain, rates, spot_file

import thiele

SPEC = """
product = "multi-state"
states = ["alive"]
policy = { term = 10, duration = 0.4 }
scenarios = { frequency = 4, count = 6, correlations = { interest.equity = 0.3 } }
accounts.fund = { opening = 100, growth = "equity" }
payment = [
  { name = "bond", state = "alive", at = 7.4, amount = "face" },
  { name = "paid", state = "alive", at = 2.4, amount = "fund + pv('now', 'bond')" },
]
bases.now = { interest = "current", face = 100 }

[basis]
face = 0
interest = { model = "hull-white", curve = "spot.csv", reversion = 0.1, volatility = 0.01 }
equity = { model = "lognormal", volatility = 0.2 }
"""


@pytest.fixture
def spec(folder):
    spot_file(folder)
    (folder / "s.toml").write_text(SPEC)
    return "s.toml"


@pytest.mark.parametrize("name", ["paths.csv", "paths.parquet"])
def test_saved_paths_give_the_same_values(command, spec, name):
    assert command("scenarios", spec, "--out", name).status == 0
    saved = {
        "basis.interest": {
            "paths": name,
            "value": "interest",
            "holds": "index",
            "yields": {5: "interest_5y"},
        },
        "basis.equity": {"paths": name, "value": "equity", "holds": "index"},
    }
    assert by_path(spec, count=3, **saved) == pytest.approx(by_path(spec, count=3), rel=1e-12)


def test_the_command_prints_and_writes(command, spec, folder):
    done = command("scenarios", spec, "--set", "scenarios.count=50", "--out", "a.html", "--out", "a.xlsx")
    assert (done.status, done.err) == (0, "")
    assert "Martingale tests" in done.out
    page = (folder / "a.html").read_text(encoding="utf-8")
    assert "equity: growth of 1" in page
    assert f"NumPy {np.__version__}" in page
    data = json.loads(command("scenarios", spec, "--format", "json").out)
    assert (data["count"], data["seed"]) == (6, 1)
    assert list(data["martingale"][0]) == ["series", "t", "mean", "expected", "standard_error"]


def test_a_real_world_set_is_said_to_miss(spec):
    settings = {"scenarios.count": 400, "basis.equity.drift": 0.1}
    assert "the mean of equity is over 3 standard errors" in str(thiele.scenarios(spec, **settings))


def test_one_scenario_from_the_command_and_in_a_book(command, spec):
    expected = thiele.value(spec, scenario=5).reserve()
    printed = json.loads(command("value", spec, "--scenario", "5", "--format", "json").out)
    assert printed["reserve"] == pytest.approx(expected)
    book = thiele.value_portfolio(spec, pl.DataFrame({"id": [1, 2], "term": [10, 20]}), scenario=5)
    assert book.totals["reserve"] == pytest.approx(2 * expected)
    assert "--scenario: there is no scenario 7" in command("value", spec, "--scenario", "7").err


def shocked(spec, shock, scenario=2):
    return thiele.sensitivities(spec, shocks=[shock], scenario=scenario).table["reserve"].to_list()


def test_a_shock_refits_the_curve_on_the_same_draws(spec):
    raised = {"basis.interest.spread": 0.01}
    assert shocked(spec, "interest + 1%")[1] == pytest.approx(
        thiele.value(spec, scenario=2, **raised).reserve()
    )


def test_a_shock_moves_a_funds_drift(folder):
    basis = {"interest": {"curve": spot_file(folder)}, "equity": {"model": "lognormal", "volatility": 0.2}}
    before, after = shocked(certain("fund", basis=basis), "equity + 1%")
    assert after / before == pytest.approx(((1.01 + SPOTS[5]) / (1 + SPOTS[5])) ** 5)


def test_a_shock_moves_each_step_of_given_paths():
    spec = certain("fund", basis={"interest": rates(INTEREST), "equity": rates(RETURNS)})
    expected = 1000 * np.prod((1 + 0.5 * np.array(RETURNS[1])) / (1.01 + np.array(INTEREST[1])))
    assert shocked(spec, "interest + 1%, equity * 0.5")[1] == pytest.approx(expected)


def test_the_expanded_spec_finds_its_curve_from_another_folder(command, spec, folder):
    (folder / "other").mkdir()
    (folder / "other" / "s.toml").write_text(command("expand", spec).out)
    assert by_path("other/s.toml", count=1) == by_path(spec, count=1)


def test_a_pension_on_paths_of_inflation_is_worth_its_mean_on_the_same_rates_as_curves():
    """The valuation date is no anniversary, the payments are monthly, and the fund buys the pension."""
    inflation = np.random.default_rng(1).normal(0.025, 0.02, (2, 100))
    linked = {"index": "inflation", "floor": 0, "cap": 0.03}
    policies = {
        "annuity": {"entry_age": 65, "term": 20, "annuity": 1, "frequency": 12, "escalation": linked},
        "dc-pension": {"entry_age": 55, "salary": 1, "employer_contribution": 0.1, "salary_growth": linked},
    }
    policies["annuity"] |= {"duration": 2.3, "amounts_at": "valuation", "premium": 0}

    def reserve(product, entry):
        basis = {"interest": 0.04, "mortality": {"law": "sult"}, "inflation": entry}
        spec = {
            "product": product,
            "policy": policies[product],
            "basis": basis,
            "scenarios": {"frequency": 1},
        }
        if product == "dc-pension":
            spec["policy"] = spec["policy"] | {"fund_growth": 0.05, "annuity_basis": "insurer"}
            spec["bases"] = {"insurer": {"interest": 0.02}}
        return thiele.value(spec).reserve()

    curves = [pl.DataFrame({"maturity": range(1, 101), "forward": path}) for path in inflation]
    for product in policies:
        on_curves = [reserve(product, {"curve": curve, "holds": "forward"}) for curve in curves]
        assert reserve(product, rates(inflation)) == pytest.approx(np.mean(on_curves), rel=1e-9)
