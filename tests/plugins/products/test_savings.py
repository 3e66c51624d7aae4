"""Unit-linked, universal life and with-profits policies, against month-by-month loops and in books."""

import runpy
import tomllib
import warnings
from collections import Counter
from importlib.resources import files

import numpy as np
import polars as pl
import pytest
from closed_forms import near

import thiele
from thiele.testing import check_product

PRODUCTS = ["unit-linked", "universal-life", "with-profits"]
MORTALITY = {"q": "0.002 * 1.1 ** (age - 50)", "fractional": "constant-force"}
BASIS = {"interest": 0.03, "mortality": MORTALITY, "lapse": {"q": 0.06, "fractional": "constant-force"}}
LAPSING = 1 - 0.94 ** (1 / 12)


def dying(month):
    """The chance of death in a month, counted from 0, of a life that entered at 50."""
    return 1 - (1 - 0.002 * 1.1 ** (month // 12)) ** (1 / 12)


def spec_of(product, policy, basis=(), **rest):
    policy = {"entry_age": 50, "term": 8} | policy
    return thiele.load({"product": product, "policy": policy, "basis": BASIS | dict(basis), **rest})


def example(product):
    return tomllib.loads((files("thiele.specs") / "examples" / f"{product}.toml").read_text(encoding="utf-8"))


ANNUITY = {
    "duration": 2.3,
    "premium": 1200,
    "premium_frequency": 4,
    "premium_term": 4,
    "premium_escalation": 0.05,
    "amounts_at": "entry",
    "allocation": [0.5, 0.9, 0.95, 1.02],
    "bid_offer_spread": 0.05,
    "fund_today": 9000,
    "fund_growth": -0.02,
    "fund_charge": 0.012,
    "policy_fee": 24,
    "death_guarantee": 1.1,
    "maturity_guarantee": 0.9,
    "base_today": 11_000,
    "guarantee_charge": 0.006,
    "roll_up": 0.04,
    "roll_up_end": {"age": 56},
    "withdrawal_rate": 0.25,
    "withdrawal_base_today": 10_000,
    "withdrawal_start": 4,
    "withdrawal_frequency": 2,
    "surrender_charge": "0.01 * (8 - policy_year)",
    "surrender_fee": 50,
    "lapse_multiplier": "1.5 if fund > base else 0.7",
}


def variable_annuity(by_amount):
    values, alive = Counter(), 1.0
    fund, base, withdrawal_base, now = 9000.0, 11_000.0, 10_000.0, 2.3
    for month in range(28, 97):
        t, years = month / 12, month / 12 - now
        now, discount = t, 1.03 ** (2.3 - t)
        fund *= 0.98**years
        base *= 1.04**years if t <= 6 else 1
        withdrawal_base *= 1.04**years if t <= 4 else 1
        from_insurer = 0
        if month > 48 and month % 6 == 0:
            wanted = 0.125 * withdrawal_base
            taken = min(wanted, fund)
            from_insurer = wanted - taken
            base = max(base - wanted, 0) if by_amount else base * (1 - taken / fund) if fund else 0
            fund -= taken
            values["withdrawal"] += alive * discount * taken
        # A life that is in force on the valuation date faces the whole of that month's dated exits.
        died = alive * dying(month - 1)
        values["death"] += died * discount * fund
        values["death_guarantee"] += died * discount * max(1.1 * base - fund, 0)
        lapsed = (alive - died) * LAPSING * (1.5 if fund > base else 0.7) * (fund > 0) * (month < 96)
        charge = 0.01 * (7 - (month - 1) // 12)
        values["surrender"] += lapsed * discount * max(fund * (1 - charge) - 50, 0)
        alive -= died + lapsed
        values["withdrawal_guarantee"] += alive * discount * from_insurer
        if month == 96:
            values["maturity"] = alive * discount * fund
            values["maturity_guarantee"] = alive * discount * max(0.9 * base - fund, 0)
            return values
        if month % 3 == 0 and month < 48:
            premium = 300 * 1.05 ** (month // 12)
            values["premium"] += alive * discount * premium
            fund += premium * ANNUITY["allocation"][month // 12] * 0.95
            base, withdrawal_base = base + premium, withdrawal_base + premium
        cover = dying(month) * max(1.1 * base - fund, 0)
        fund = max(fund - 0.001 * fund - 2 - 0.0005 * base - cover, 0)
    raise AssertionError


@pytest.mark.parametrize("reduction", ["proportional", "amount"])
def test_a_variable_annuity_in_force_between_its_dates(reduction):
    spec = spec_of("unit-linked", ANNUITY | {"base_reduction": reduction}, {"cost_of_insurance": MORTALITY})
    expected = variable_annuity(reduction == "amount")
    assert expected["withdrawal_guarantee"] > 100
    assert thiele.value(spec).present_values == pytest.approx(dict(expected), rel=1e-9, abs=1e-8)


@pytest.mark.parametrize(
    "dates",
    [
        {},
        {"charge_timing": "arrears"},
        {"premium_frequency": 12, "charge_frequency": 1},
        {"premium_frequency": 3, "charge_frequency": 2},
        {"premium_frequency": "single", "premium_escalation": None, "premium_term": "term", "duration": 0},
    ],
    ids=str,
)
def test_the_unit_and_non_unit_reserves_add_up_if_units_earn_the_interest(dates):
    policy = ANNUITY | {"fund_growth": 0.03, "renewal_expense_per_premium": 0.02, "claim_expense": 70} | dates
    spec = spec_of("unit-linked", {name: value for name, value in policy.items() if value is not None})
    non_unit = thiele.value(spec, cash_flows="non-unit")
    assert "premium" not in non_unit.present_values
    assert thiele.value(spec).reserve() == near(9000 + non_unit.reserve())


UNIVERSAL = {
    "term": 25,
    "duration": 3.04,
    "sum_assured": 100_000,
    "premium": 900,
    "premium_term": 10,
    "premium_load": [0.3] + 9 * [0.05],
    "policy_fee": "60 + 12 * policy_year",
    "sum_assured_charge": 0.0012,
    "corridor": "us-7702",
    "credited_rate": "0.05 - 0.003 * policy_year",
    "guaranteed_rate": 0.02,
    "surrender_charge": 0.02,
    "lapse_multiplier": "2 if fund < 1000 else 1",
}


def universal_life(fund, no_lapse_term):
    def benefit(fund, month):
        ages, multiples = [50, 55, 60, 65, 70, 75], [1.85, 1.5, 1.3, 1.2, 1.15, 1.05]
        return max(100_000, np.interp(50 + month // 12, ages, multiples) * fund)

    values, alive, now, cover = Counter(maturity=0), 1.0, 3.04, benefit(fund, 36)
    for month in range(37, 301):
        t, discount = month / 12, 1.03 ** (3.04 - month / 12)
        fund *= (1 + max(0.05 - 0.003 * (1 + (month - 1) // 12), 0.02)) ** (t - now)
        died, now = alive * dying(month - 1), t
        lapsed = (alive - died) * LAPSING * (2 if fund < 1000 else 1) * (month < 300)
        values["death"] += died * discount * cover
        values["surrender"] += lapsed * discount * 0.98 * fund
        alive -= died + lapsed
        if month == 300:
            values["maturity"] = alive * discount * fund
            break
        premium = 900 * (month % 12 == 0 and month < 120)
        fund += 0.95 * premium - (6 + month // 12) - 10
        cover = benefit(fund, month)
        fund -= dying(month) * (cover / 1.02 ** (1 / 12) - max(fund, 0))
        if fund < 0 and t >= no_lapse_term:
            break
        values["premium"] += alive * discount * premium
        fund = max(fund, 0)
    return dict(values)


@pytest.mark.parametrize(("fund", "no_lapse_term"), [(70_000, 0), (1500, 0), (1500, 20), (1500, 25)])
def test_universal_life_in_force_with_yearly_premiums(fund, no_lapse_term):
    policy = UNIVERSAL | {"fund_today": fund, "no_lapse_term": no_lapse_term}
    valuation = thiele.value(spec_of("universal-life", policy, {"cost_of_insurance": MORTALITY}))
    assert valuation.present_values == pytest.approx(universal_life(fund, no_lapse_term), rel=1e-9, abs=1e-8)


def test_capital_stresses_dynamic_lapses_as_it_does_plain_ones():
    policy = {name: value for name, value in UNIVERSAL.items() if name != "lapse_multiplier"}
    spec = spec_of("universal-life", policy, {"cost_of_insurance": MORTALITY})
    book = pl.DataFrame({"fund_today": [1500.0]})
    plain, dynamic = (
        thiele.capital(spec, book, "solvency2-2016", "none", **own).charges
        for own in ({}, {"lapse_multiplier": 1})
    )
    assert plain["lapse"] > 10
    assert dynamic == pytest.approx(plain, rel=0.05)  # the stress scales a month's rate and not a year's


PROFITS = {"sum_assured": 10_000, "premium": 1250, "duration": 3.5, "lapse_frequency": 1}
PRICING = {"pricing": {"interest": 0.01, "lapse": {"force": 0}}}


@pytest.mark.parametrize("use", ["account", "additions", "cash"])
def test_profits_in_force_between_anniversaries(use):
    q = 0.002 * 1.1 ** np.arange(8)
    reserve, price = np.full(9, 10_000.0), np.ones(9)
    for year in range(7, -1, -1):
        reserve[year] = (q[year] * 10_000 + (1 - q[year]) * reserve[year + 1]) / 1.01 - 1250
        price[year] = (q[year] + (1 - q[year]) * price[year + 1]) / 1.01
    values, alive, account, additions = Counter(), 1.0, 300.0, 200.0
    for year in range(3, 8):
        discount, died = 1.03 ** (2.5 - year), alive * (1 - (1 - q[year]) ** (0.5 if year == 3 else 1))
        values["death_bonus"] += died * discount * (account + additions)
        earned = 1.04 * 1.05**0.5 - 1 if year == 3 else 0.05
        profit = 0.9 * (earned - 0.01) * (reserve[year] + 1250 + additions * price[year])
        account = 1.02 * account + profit * (use == "account")
        additions += profit / price[year + 1] * (use == "additions")
        lapsed = (alive - died) * 0.06 * (year < 7)
        values["surrender"] += (
            lapsed * discount * 0.95 * (reserve[year + 1] + additions * price[year + 1] + account)
        )
        if use == "cash":
            values["dividend"] += (alive - died) * discount * profit
        alive -= died + lapsed
    values["maturity_bonus"] = alive * discount * (account + additions)
    policy = PROFITS | {
        "interest_share": 0.9,
        "asset_growth": 0.05,
        "return_to_date": 0.04,
        "profit_use": use,
    }
    policy |= {"profits_today": 300, "additions_today": 200, "profit_interest": 0.02, "surrender_share": 0.95}
    valued = thiele.value(spec_of("with-profits", policy, bases=PRICING)).present_values
    assert {name: valued[name] for name in values} == near(dict(values))


@pytest.mark.parametrize("on_death", [False, True])
def test_paying_out_the_whole_asset_share_leaves_the_insurer_nothing(on_death):
    policy = {"sum_assured": 5000, "premium": 1250, "compound_bonus": 0.01, "asset_growth": "interest"}
    policy |= {"surplus_share": 1, "terminal_bonus_on_death": on_death, "claims_paid": "immediately"}
    spec = spec_of("with-profits", policy, {"lapse": {"force": 0}})
    # A bonus on death is paid during the year, but charged to the survivors at its end, so it is not exact.
    valuation = thiele.value(spec, claims_paid="immediately" if on_death else "end-of-year")
    assert valuation.present_values["terminal_bonus"] > 1000
    assert valuation.reserve() == pytest.approx(0, abs=2 if on_death else 1e-7)


@pytest.mark.parametrize("product", PRODUCTS)
def test_the_examples_hold_together(product):
    with warnings.catch_warnings():
        warnings.simplefilter("error", thiele.ThieleWarning)
        check_product(product, term=4)


BOOKS = {
    "unit-linked": (ANNUITY | {"fund_growth": "equity", "ratchet_frequency": 1}, "fund_today", {}),
    "universal-life": (
        UNIVERSAL | {"term": 8, "premium_term": 8, "credited_rate": "equity"},
        "fund_today",
        {},
    ),
    "with-profits": (
        PROFITS
        | {"interest_share": 0.9, "asset_growth": "equity", "return_to_date": 0.01, "surrender_share": 0.9}
        | {"compound_bonus": 0.01, "bonuses_today": 100, "surplus_share": 0.5, "asset_share_today": 5000},
        "profits_today",
        PRICING,
    ),
}


@pytest.mark.filterwarnings("ignore:.*between scenario dates")
@pytest.mark.parametrize("product", PRODUCTS)
def test_a_compiled_book_is_worth_the_mean_of_its_policies_paths(product, monkeypatch):
    policy, balance, bases = BOOKS[product]
    paths = np.random.default_rng(1).normal(0.003, 0.03, (2, 96))
    basis = {"equity": {"paths": paths, "holds": "return"}}
    basis |= {} if bases else {"cost_of_insurance": MORTALITY}
    spec = spec_of(product, policy, basis, bases=bases, scenarios={"frequency": 12})
    rows = [{"duration": 6.0, balance: 300.0}, {"duration": 3.8, balance: 9000.0}]
    alone = [np.mean([thiele.value(spec, scenario=k, **row).reserve() for k in (1, 2)]) for row in rows]
    monkeypatch.setenv("THIELE_COMPILE", "always")
    book = thiele.value_portfolio(spec, pl.DataFrame(rows))
    assert book.policies["reserve"].to_list() == near(alone, 1e-8)
    assert (book.stats["values"]["compiled"], book.stats["fallbacks"]) == (2, [])


@pytest.mark.parametrize("product", PRODUCTS)
def test_a_policy_for_life_pays_nothing_at_maturity(product):
    own = {"terminal_bonus_on_death": True} if product == "with-profits" else {}
    spec = thiele.load(example(product) | {"figures": {}})
    for_life = thiele.value(spec, entry_age=85, term="life", premium=60_000, **own)
    assert "maturity" not in for_life.present_values
    assert for_life.reserve() == near(
        thiele.value(spec, entry_age=85, term=45, premium=60_000, **own).reserve(), 1e-7
    )


def test_guarantees_with_dynamic_lapses_agree_with_the_benchmark_in_the_kernel(checkout, monkeypatch):
    loop = runpy.run_path(checkout / "benchmarks" / "guarantees.py")
    monkeypatch.setitem(
        loop["value"].__globals__, "_project", loop["_project"].py_func
    )  # not worth compiling
    interest, returns = loop["paths"](128)
    book = loop["holders"](np.random.default_rng(2), 6)
    policy = {"premium_frequency": 12, "fund_growth": "equity", "fund_charge": 0.012, "policy_fee": 36}
    policy |= {"maturity_benefit": "sum_assured", "lapse_at_term": True, "cash_flows": "non-unit"}
    policy["lapse_multiplier"] = "min(1, max(0.5, 1 - 1.25 * (sum_assured / max(fund, 1) - 1.1)))"
    basis = loop["spec"](interest, returns)["basis"]
    basis["lapse"] = {"q": loop["LAPSE"].tolist(), "fractional": "constant-force"}
    spec = spec_of("unit-linked", policy, basis, scenarios={"frequency": 12})
    monkeypatch.setenv("THIELE_COMPILE", "always")
    yearly = book.rename({"guarantee": "sum_assured"}).with_columns(pl.col("premium") * 12)
    valued = thiele.value_portfolio(spec, yearly)
    values = valued.policies.select("pv_charges", "pv_death_guarantee", "pv_maturity_guarantee")
    assert values.to_numpy() == near(loop["value"](book, interest, returns).to_numpy())
    assert (valued.stats["values"]["compiled"], valued.stats["fallbacks"]) == (6, [])


@pytest.mark.parametrize("product", PRODUCTS)
def test_a_users_own_product_of_the_same_name_prevails(product, own_registry, tmp_path):
    grant = '[{ name = "grant", state = "alive", at = 0, amount = 7 }]'
    path = tmp_path / f"{product}.toml"
    path.write_text(f'product = "multi-state"\nstates = ["alive"]\npayment = {grant}\n')
    thiele.register(path)
    assert thiele.value({"product": product, "policy": {"term": 1}, "basis": {"interest": 0}}).reserve() == 7


LINKED = {"premium": 100, "fund_growth": 0.04}
BONUS = {"sum_assured": 1000, "premium": 100}


@pytest.mark.parametrize(
    ("product", "policy", "basis", "message"),
    [
        ("unit-linked", LINKED | {"duration": 2}, {}, "Give fund_today"),
        (
            "unit-linked",
            LINKED | {"duration": 2, "fund_today": 1, "death_guarantee": 1},
            {},
            "Give base_today",
        ),
        ("unit-linked", LINKED | {"maturity_guarantee": 120_000}, {}, "maturity_guarantee"),
        ("unit-linked", LINKED | {"maturity_guarantee": 1, "term": "life"}, {}, "no maturity to guarantee"),
        ("unit-linked", LINKED | {"surrender_share": 0.9}, {}, "surrender_charge"),
        ("unit-linked", LINKED, {"paid_up": {"q": 0.01}}, "no conversions to paid-up"),
        ("universal-life", BONUS | {"credited_rate": 0.03}, {}, "cost_of_insurance = "),
        ("with-profits", BONUS | {"duration": 2, "simple_bonus": 0.02}, {}, "Give bonuses_today"),
        ("with-profits", BONUS | {"escalation": 0.02}, {}, "rises by its bonuses"),
        ("with-profits", BONUS | {"interest_profit": 0.02}, {}, r"lapse = \{ force = 0 \}"),
        (
            "with-profits",
            BONUS | {"interest_share": 1, "asset_growth": 0.04, "duration": 0.5, "profits_today": 0},
            {"lapse": {"force": 0}},
            "Give return_to_date",
        ),
    ],
)
def test_what_cannot_be_valued_is_refused(product, policy, basis, message):
    with pytest.raises(thiele.ThieleError, match=message):
        thiele.value(spec_of(product, policy, basis))
