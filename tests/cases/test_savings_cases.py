"""The cases on guarantees, universal life and bonuses, written with the built-in products."""

import math

import numpy as np
import pytest
from path_specs import DEATHS, INTEREST, RETURNS, rates
from scenario_cases import expected, near

import thiele

SULT = {"law": "sult"}
BY_YEAR = {"q": DEATHS["probability"]}
LINKED = {"premium": 0, "fund_growth": "equity"}
YEARLY = {"charge_frequency": 1, "charge_timing": "arrears"}


def spec_of(product, policy, basis, **rest):
    return thiele.load({"product": product, "policy": policy, "basis": basis, **rest})


def along_paths(product, policy, basis, **rest):
    basis = {"interest": rates(INTEREST), "mortality": BY_YEAR} | basis
    spec = spec_of(product, {"term": 5} | policy, basis, scenarios={"frequency": 1}, **rest)
    paths = [thiele.value(spec, scenario=number) for number in range(1, 5)]
    for name, mean in thiele.value(spec).present_values.items():
        assert mean == pytest.approx(np.mean(paid(paths, name)), rel=1e-9, abs=1e-8)
    return paths


def linked_paths(policy, basis=(), **rest):
    policy = LINKED | {"fund_today": 1000} | policy
    return along_paths("unit-linked", policy, {"equity": rates(RETURNS), **dict(basis)}, **rest)


def paid(valuations, *payments):
    return [sum(valuation.present_values[name] for name in payments) for valuation in valuations]


def lognormal(policy, basis, force, volatility, frequency, count):
    market = {"interest": {"force": force}, "equity": {"model": "lognormal", "volatility": volatility}}
    scenarios = {"frequency": frequency, "count": count}
    spec = spec_of("unit-linked", LINKED | policy, market | {"mortality": SULT} | basis, scenarios=scenarios)
    return thiele.value(spec, cash_flows="non-unit").present_values


def test_maturity_guarantee():
    policy = {"entry_age": 50, "term": 10, "fund_today": 100_000, "maturity_benefit": 120_000}
    policy |= YEARLY | {"fund_charge": 1 - math.exp(-0.015)}
    values = lognormal(policy, {"lapse": {"force": 0.03}}, 0.03, 0.2, 1, 4000)
    # The product has no lapses on the day of maturity, and the case has them throughout.
    assert values["maturity_guarantee"] * math.exp(-0.03) == near("maturity-guarantee", "top-up", 4000)


def test_textbook_maturity_guarantee():
    policy = {"entry_age": 60, "term": 10, "premium": 1, "premium_frequency": "single", "allocation": 0.97}
    policy |= {"charge_frequency": 1, "fund_charge": [0] + 9 * [0.005], "maturity_guarantee": 1}
    values = lognormal(policy, {}, 0.05, 0.25, 1, 4000)
    assert values["maturity_guarantee"] == near("textbook-maturity-guarantee", "top-up", 4000)


def test_death_guarantee():
    policy = {"entry_age": 65, "term": 10, "fund_today": 100_000, "base_today": 100_000, "roll_up": 0.02}
    policy |= {"death_guarantee": 1, "fund_charge": 0.015, "charge_timing": "arrears"}
    values = lognormal(policy, {"lapse": {"force": -math.log(0.96)}}, 0.03, 0.2, 12, 1000)
    assert values["death_guarantee"] == near("death-guarantee", "top-up", 1000)
    assert values["charges"] == near("death-guarantee", "fees", 1000)


def test_ratchet():
    guarantees = {"death_guarantee": 1, "maturity_guarantee": 1, "guarantee_charge": 0.01}
    base = {"base_today": 1000, "ratchet_frequency": 1}
    paths = linked_paths(YEARLY | guarantees | base | {"cash_flows": "non-unit"})
    assert paid(paths, "charges") == near("ratchet", "fees, by path")
    assert paid(paths, "death_guarantee") == near("ratchet", "death top-up, by path")
    assert paid(paths, "maturity_guarantee") == near("ratchet", "maturity top-up, by path")
    assert [path.reserve() for path in paths] == near("ratchet", "reserve, by path")


def test_withdrawal_benefit():
    case = "withdrawal-benefit"
    policy = {"withdrawal_rate": 0.2, "withdrawal_base_today": 1000, "withdrawal_guarantee_charge": 0.012}
    policy |= YEARLY | {"ratchet_frequency": 1, "cash_flows": "non-unit"}
    paths = linked_paths(policy, figures={"left": "fund(term)"})
    assert paid(paths, "charges") == near(case, "fees, by path")
    assert paid(paths, "withdrawal_guarantee") == near(case, "claims, by path")
    left = [path.figures["left"] for path in paths]
    assert left == near(case, "fund after the last withdrawal, not discounted, by path")


def test_dynamic_lapse():
    case = "dynamic-lapse"
    policy = {"fund_charge": 0.015, "sum_assured": 1050, "maturity_benefit": 1050, "surrender_charge": 0.03}
    policy |= YEARLY | {"lapse_multiplier": "min(1, max(0.5, 1 - 1.25 * (1050 / fund - 1.1)))"}
    paths = linked_paths(policy, {"lapse": {"q": 0.1}})
    assert [path.probability(5, "alive") for path in paths] == near(case, "in force at 5, by path")
    assert paid(paths, "surrender") == near(case, "surrender, by path")
    for name in ("death", "maturity"):
        assert paid(paths, name, f"{name}_guarantee") == near(case, f"{name}, by path")


@pytest.mark.filterwarnings("ignore:.*between scenario dates")
def test_between_dates():
    case = "between-dates"
    policy = {"term": 4, "duration": 0.3, "premium": 200, "premium_frequency": "quarterly"}
    policy |= {"sum_assured": 1300, "maturity_benefit": 1300, "lapse_multiplier": "fund / 1300"}
    policy |= {"death_frequency": "continuous", "lapse_frequency": "continuous"}
    paths = linked_paths(policy, {"mortality": {"force": 0.02}, "lapse": {"force": 0.08}})
    assert paid(paths, "premium") == near(case, "premiums, by path")
    assert paid(paths, "surrender") == near(case, "surrender, by path")
    for name in ("death", "maturity"):
        assert paid(paths, name, f"{name}_guarantee") == near(case, f"{name}, by path")


@pytest.mark.parametrize(
    ("name", "own"),
    [("level", {}), ("increasing", {"death_benefit_option": "increasing"}), ("thin", {"premium": 12 * 55})],
)
def test_universal_life(name, own):
    case = "universal-life"
    policy = {"entry_age": 50, "term": 30, "sum_assured": 100_000, "corridor": 1.5}
    policy |= {"premium": 12 * 250, "premium_frequency": 12, "premium_load": 0.06, "policy_fee": 96}
    policy |= {"credited_rate": 0.04, "guaranteed_rate": 0.02, "cost_of_insurance_scale": 1.2}
    policy |= {"surrender_fee": "200 * max(11 - policy_year, 0)", "lapse_at_term": True}
    basis = {"interest": 0.045, "mortality": SULT, "cost_of_insurance": SULT}
    basis["lapse"] = {"force": -math.log(0.96)}
    valuation = thiele.value(spec_of(case, policy | own, basis, figures={"left": "fund(term)"}))
    values = [valuation.present_values[name] for name in ("premium", "death", "surrender", "maturity")]
    assert values == near(case, f"{name}: premiums, death, surrender, maturity")
    if name == "thin":
        months = expected(case, "thin: ends after this many months")
        assert valuation.probability((months - 1) / 12, "exhausted") == 0
        assert valuation.probability(months / 12, "alive") == pytest.approx(0, abs=1e-12)
    else:
        assert valuation.figures["left"] == near(case, f"{name}: account at the term, not discounted")


@pytest.mark.parametrize(
    ("kind", "bonus"),
    [
        ("simple", {"simple_bonus": 0.02}),
        ("compound", {"compound_bonus": 0.02}),
        ("super-compound", {"simple_bonus": 0.02, "bonus_on_bonuses": 0.04}),
    ],
)
def test_reversionary_bonus(kind, bonus):
    policy = {"entry_age": 40, "term": 20, "sum_assured": 100_000, "terminal_bonus": 0.25} | bonus
    valuation = thiele.value(spec_of("with-profits", policy, {"interest": 0.05, "mortality": SULT}))
    assert valuation.solved["premium"] == near("reversionary-bonus", f"yearly premium, {kind}")


def test_profit_account():
    case = "profit-account"
    policy = {"entry_age": 45, "term": 10, "sum_assured": 100_000, "terminal_bonus_per_year": 0.002}
    policy |= {"interest_profit": 0.02, "risk_profit": 0.2, "sum_profit": 0.0005, "profit_start": 1}
    policy |= {"profit_interest": 0.03, "profits_on_death": 1.01}
    q = -np.expm1(-0.00022 - 2.7e-6 * 1.124 ** np.arange(45, 55) * 0.124 / math.log(1.124))
    spec = spec_of(
        "with-profits",
        policy,
        {"interest": 0.025, "mortality": {"q": (0.8 * q).tolist()}},
        bases={"pricing": {"interest": 0.01, "mortality": SULT}},
        figures={f"year_{year}": f"profits({year})" for year in range(1, 11)},
    )
    valuation = thiele.value(spec)
    assert valuation.solved["premium"] == near(case, "premium")
    assert list(valuation.figures.values()) == near(
        case, "the account at times 1 to the term, not discounted"
    )
    assert paid([valuation], "death_bonus")[0] == near(case, "extra on death")
    assert paid([valuation], "maturity_bonus", "terminal_bonus")[0] == near(case, "extra at maturity")


def test_paid_up_additions():
    case = "paid-up-additions"
    policy = {
        "sum_assured": 1000,
        "interest_share": 0.9,
        "asset_growth": "interest",
        "profit_use": "additions",
    }
    rest = {"bases": {"pricing": {"interest": 0.02}}, "figures": {"added": "additions(term)"}}
    paths = along_paths("with-profits", policy, {}, **rest)
    assert paths[0].solved["premium"] == near(case, "premium")
    assert [path.figures["added"] for path in paths] == near(case, "additions at 5, not discounted, by path")
    assert [path.reserve() for path in paths] == near(case, "reserve, by path")


def test_bonus_smoothing():
    case = "bonus-smoothing"
    policy = {"sum_assured": 100, "premium": 0, "asset_share_today": 115, "asset_growth": "equity"}
    policy |= {"compound_bonus": "max(0.02, 0.5 * (asset_share / (sum_assured + bonuses) - 1.1))"}
    policy |= {"bonus_timing": "advance", "surplus_share": 0.6}
    paths = along_paths("with-profits", policy, {"equity": rates(RETURNS), "mortality": {"force": 0}})
    assert paid(paths, "maturity", "maturity_bonus") == near(case, "P, by path")
    assert paid(paths, "terminal_bonus") == near(case, "terminal bonus, by path")


def test_dc_pension_percentiles():
    case, count = "dc-pension-percentiles", 1500
    policy = {"entry_age": 35, "retirement_age": 65, "salary": 50_000, "salary_growth": 0.03, "fund": 40_000}
    policy |= {"member_contribution": 0.1, "fund_growth": "equity", "fund_charge": 0.005}
    policy["frequency"] = 1
    equity = {"model": "lognormal", "volatility": 0.15, "drift": 0.06}
    basis = {"interest": 0.04, "mortality": SULT, "equity": equity}
    valuation = thiele.value(spec_of("dc-pension", policy, basis, scenarios={"frequency": 1, "count": count}))
    assert valuation.figures["projected_fund"] == near(case, "mean fund at 65", count)
    assert valuation.figures["annuity_price"] == near(case, "price of 1 a year")
    pension = valuation.scenarios.distribution("pension")
    for level in (0.05, 0.5, 0.95):
        assert pension.quantile(level) == near(case, f"{level} quantile of the pension", count)
