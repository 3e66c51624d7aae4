"""The cases on guarantees, bonuses and universal life, as multi-state specs with updates."""

import math
import tomllib
from functools import cache
from pathlib import Path

import pytest
from path_specs import INTEREST, RETURNS, rates

import thiele

DATA = Path(__file__).parent / "data"


@cache
def rows(case):
    cases = tomllib.loads((DATA / "scenarios.toml").read_text(encoding="utf-8"))["case"]
    return {row["what"]: row for each in cases if each["id"] == case for row in each["expect"]}


def expected(case):
    return {what: row["value"] for what, row in rows(case).items()}


def within_sampling(case, what, count):
    row = rows(case)[what]
    error = math.sqrt(row["se"] ** 2 * 10_000 / count + row.get("value_se", 0) ** 2)
    return pytest.approx(row["value"], abs=4 * error)


def near(case, what):
    return pytest.approx(expected(case)[what], rel=1e-9, abs=1e-8)


def written(name):
    return tomllib.loads((DATA / "accounts" / f"{name}.toml").read_text(encoding="utf-8"))


def value(name, **policy):
    return thiele.value(thiele.load(written(name)), **policy)


def on_paths(name, with_fund=True):
    spec = written(name) | {"scenarios": {"frequency": 1}}
    basis = {"interest": rates(INTEREST)} | ({"equity": rates(RETURNS)} if with_fund else {})
    return thiele.load(spec | {"basis": spec.get("basis", {}) | basis})


def along_paths(name, with_fund=True):
    return [thiele.value(on_paths(name, with_fund), scenario=number) for number in range(1, 5)]


def paid(valuations, payment):
    return [valuation.present_values[payment] for valuation in valuations]


def test_ratchet():
    paths = along_paths("ratchet")
    assert paid(paths, "fees") == near("ratchet", "fees, by path")
    assert paid(paths, "death") == near("ratchet", "death top-up, by path")
    assert paid(paths, "maturity") == near("ratchet", "maturity top-up, by path")
    assert thiele.value(on_paths("ratchet")).reserve() == near("ratchet", "reserve, mean")


def test_withdrawal_benefit():
    case = "withdrawal-benefit"
    paths = along_paths(case)
    assert paid(paths, "fees") == near(case, "fees, by path")
    assert paid(paths, "claims") == near(case, "claims, by path")
    last = [path.figures["last_fund"] for path in paths]
    assert last == near(case, "fund after the last withdrawal, not discounted, by path")


def test_dynamic_lapse():
    case = "dynamic-lapse"
    paths = along_paths(case)
    assert [path.probability(5, "alive") for path in paths] == near(case, "in force at 5, by path")
    for payment in ("death", "surrender", "maturity"):
        assert paid(paths, payment) == near(case, f"{payment}, by path")


def test_bonus_smoothing():
    case, paths = "bonus-smoothing", along_paths("smoothing")
    assert paid(paths, "account") == near(case, "P, by path")
    assert paid(paths, "terminal bonus") == near(case, "terminal bonus, by path")
    assert paid(paths, "shortfall") == near(case, "shortfall, by path")


@pytest.mark.parametrize(("kind", "rate"), [("simple", 0), ("compound", 0.02), ("super-compound", 0.04)])
def test_reversionary_bonus(kind, rate):
    case = "reversionary-bonus"
    assert value(case, on_bonuses=rate).solved["premium"] == near(case, f"yearly premium, {kind}")


def test_profit_account():
    case, spec = "profit-account", written("profit-account")
    spec["figures"] = {f"year_{year}": f"profit({year})" for year in range(1, 11)}
    valuation = thiele.value(thiele.load(spec))
    assert valuation.solved["premium"] == near(case, "premium")
    balances = list(valuation.figures.values())
    assert balances == near(case, "the account at times 1 to the term, not discounted")
    for payment in ("extra on death", "extra at maturity"):
        assert valuation.present_values[payment] == near(case, payment)


def test_paid_up_additions():
    case = "paid-up-additions"
    paths = along_paths(case, with_fund=False)
    assert paths[0].solved["premium"] == near(case, "premium")
    last = [path.figures["last_additions"] for path in paths]
    assert last == near(case, "additions at 5, not discounted, by path")
    assert [path.reserve() for path in paths] == near(case, "reserve, by path")


@pytest.mark.parametrize(
    ("name", "policy"), [("level", {}), ("increasing", {"increasing": 1}), ("thin", {"premium": 55})]
)
def test_universal_life(name, policy):
    case = "universal-life"
    valuation = value(case, **policy)
    values = list(valuation.present_values.values())
    assert values == near(case, f"{name}: premiums, death, surrender, maturity")
    if name == "thin":
        months = expected(case)["thin: ends after this many months"]
        assert valuation.probability((months - 1) / 12, "alive") > 0.1
        assert valuation.probability(months / 12, "alive") == pytest.approx(0, abs=1e-12)
    else:
        assert valuation.figures["last_account"] == near(case, f"{name}: account at the term, not discounted")


@pytest.mark.parametrize("choice", ["never", "always"])
def test_smoothing_fair_value(choice, monkeypatch):
    monkeypatch.setenv("THIELE_COMPILE", choice)
    case, count = "smoothing-fair-value", 2000
    spec = written("smoothing") | {
        "policy": {"term": 20, "opening_assets": 100, "minimum": 0.045, "share": 0.25, "buffer": 0.15},
        "basis": {"interest": {"force": 0.08}, "equity": {"model": "lognormal", "volatility": 0.15}},
        "scenarios": {"frequency": 1, "count": count, "seed": 1},
    }
    values = thiele.value(spec).present_values
    assert values["account"] == within_sampling(case, "P", count)
    assert values["shortfall"] == within_sampling(case, "max(P - A, 0) at 20", count)
    guaranteed = thiele.value(spec, share=0, scenario=1).present_values["account"]
    assert guaranteed == near(case, "P with the guaranteed rate alone")
