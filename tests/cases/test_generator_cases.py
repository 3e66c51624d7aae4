"""The cases whose scenarios are generated. Each mean must lie within four standard errors of its figure."""

import tomllib
from functools import cache
from math import exp, hypot, log, sqrt
from pathlib import Path

import pytest
from path_specs import certain, spot_file

import thiele

COUNT = 4000
MAKEHAM = {"force": "0.00022 + 0.0000027 * 1.124 ** age"}
DEATH = {"move": "alive -> dead", "rate": "mortality"}


@cache
def expected(case):
    cases = tomllib.loads((Path(__file__).parent / "data" / "scenarios.toml").read_text(encoding="utf-8"))
    return {row["what"]: row for each in cases["case"] if each["id"] == case for row in each["expect"]}


def near(case, what, count=COUNT):
    row = expected(case)[what]
    error = hypot(row.get("se", 0) * sqrt(10_000 / count), row.get("value_se", 0))
    return pytest.approx(row["value"], abs=4 * error, rel=1e-9)


def error_of(case, what, within=0.1):
    """The case's standard error for `COUNT` scenarios. An estimate of it has a sampling error of its own."""
    return pytest.approx(expected(case)[what]["se"] * sqrt(10_000 / COUNT), rel=within)


def spec_of(term, basis, payments, frequency=1, count=COUNT, age=50, **parts):
    scenarios = {"frequency": frequency, "count": count, **parts.pop("scenarios", {})}
    whole = {"states": ["alive", "dead", "lapsed"][: 1 + len(parts.get("transition", ()))], "accounts": {}}
    return certain(0, basis=basis, payment=payments, scenarios=scenarios, **whole | parts) | {
        "policy": {"term": term, "entry_age": age}
    }


def paid(name, at, amount):
    return {"name": name, "state": "alive", "at": at, "amount": amount}


def market(force, volatility):
    return {"interest": {"force": force}, "equity": {"model": "lognormal", "volatility": volatility}}


def test_maturity_guarantee():
    spec = spec_of(
        10,
        market(0.03, 0.2) | {"mortality": MAKEHAM},
        [paid("top_up", 10, "max(120000 - fund, 0)")],
        transition=[DEATH, {"move": "alive -> lapsed", "rate": {"force": 0.03}}],
        accounts={"fund": {"opening": 100_000, "growth": "(1 + equity) * exp(-0.015) - 1"}},
        bases={"central": {"equity": "exp(0.03) - 1"}},
        scenarios={"central": "central"},
    )
    v = thiele.value(spec)
    assert v.reserve() == near("maturity-guarantee", "top-up")
    central = "top-up on the one path that earns the force of interest"
    assert thiele.value(spec, basis="central").reserve() == near("maturity-guarantee", central)
    assert v.scenarios.central == near("maturity-guarantee", central)
    assert v.scenarios.time_value == near("maturity-guarantee", "time value: the first less the second")
    assert v.scenarios.standard_errors["reserve"] == error_of("maturity-guarantee", "top-up")
    for level in (0.7, 0.95):
        what, spread = f"CTE {level} of the top-up", v.scenarios.distribution("top_up")
        assert spread.tail_mean(level) == near("maturity-guarantee", what)
        assert spread.tail_mean_error(level) / 1.96 == error_of("maturity-guarantee", what, 0.2)


def test_textbook_maturity_guarantee():
    spec = spec_of(
        10,
        market(0.05, 0.25) | {"mortality": MAKEHAM},
        [paid("top_up", 10, "max(1 - fund, 0)")],
        age=60,
        transition=[DEATH],
        accounts={"fund": {"opening": 0.97, "growth": "equity", "change": "-0.005 * fund", "start": 1}},
    )
    assert thiele.value(spec).reserve() == near("textbook-maturity-guarantee", "top-up")


@pytest.mark.parametrize(("frequency", "dates"), [(1, "yearly"), (12, "monthly")])
def test_death_guarantee_between_dates(frequency, dates):
    spec = spec_of(
        3,
        market(0.03, 0.3) | {"mortality": {"force": 0.05}},
        [{"name": "top_up", "on": "alive -> dead", "amount": "max(1000 - fund, 0)"}],
        frequency,
        count := 4000 // sqrt(frequency),
        transition=[DEATH],
        accounts={"fund": {"opening": 1000, "growth": "equity"}},
    )
    with pytest.warns(thiele.ThieleWarning, match='"top_up" is paid between scenario dates'):
        reserve = thiele.value(spec).reserve()
    assert reserve == near("death-guarantee-between-dates", f"top-up with {dates} dates", count)


def test_vasicek_bonds():
    interest = {"model": "vasicek", "start": 0.02, "mean": 0.045, "reversion": 0.15, "volatility": 0.015}
    payments = [paid(f"1 paid at {years}", years, 1) for years in (1, 10, 30)]
    payments += [paid("bond", 15, 1), paid("price", 5, "pv('now', 'bond')")]
    spec = spec_of(30, {"interest": interest}, payments, bases={"now": {"interest": "current"}})
    values = thiele.value(spec).present_values
    for years in (1, 10, 30):
        assert values[f"1 paid at {years}"] == near("vasicek-bonds", f"1 paid at {years}")
    assert values["price"] == near("vasicek-bonds", "the price at 5 of 1 due at 15, paid at 5")


def test_guaranteed_annuity_option(folder):
    case, curve = "guaranteed-annuity-option", spot_file(folder)
    payments = [
        {"name": "annuity", "state": "alive", "start": 15, "amount": "income"},
        paid("option", 15, "max(pv('quote', 'annuity') - 100000, 0)"),
        paid("alive at 15", 15, 1),
        paid("always", 15, "pv('quote', 'annuity')"),
    ]
    bases = {
        "market": {"interest": {"model": "hull-white", "curve": curve, "reversion": 0.1, "volatility": 0.01}},
        "quote": {"interest": "current", "income": 6500},
    }
    basis = {"interest": {"curve": curve}, "mortality": {"law": "sult"}, "income": 0}
    spec = spec_of(50, basis, payments, transition=[DEATH], bases=bases, scenarios={"central": "basis"})
    v = thiele.value(spec, basis="market")
    values = v.present_values
    assert values["option"] == near(case, "option")
    survival = exp(-0.00022 * 15 - 2.7e-6 * 1.124**50 * (1.124**15 - 1) / log(1.124))
    assert values["alive at 15"] / survival == near(case, "1 paid for certain at 15", 4000)
    assert values["always"] == near(case, "the guaranteed annuity, always taken")
    central = "option on the one path that follows today's forward rates"
    assert thiele.value(spec).present_values["option"] == near(case, central)
    assert v.scenarios.central_values["pv_option"] == near(case, central)
    assert v.scenarios.standard_errors["pv_option"] == error_of(case, "option")


def test_guarantee_with_correlated_interest(folder):
    interest = {"model": "hull-white", "curve": spot_file(folder), "reversion": 0.05, "volatility": 0.012}
    names = {"the fund, paid at 20": "fund", "max(150 - fund, 0), paid at 20": "max(150 - fund, 0)"}
    spec = spec_of(
        20,
        market(0, 0.15) | {"interest": interest},
        [paid(name, 20, amount) for name, amount in names.items()],
        accounts={"fund": {"opening": 100, "growth": "equity"}},
        scenarios={"correlations": {"interest": {"equity": 0.4}}},
    )
    for name, value in thiele.value(spec).present_values.items():
        assert value == near("guarantee-with-correlated-interest", name)


def test_inflation_generator():
    inflation = {"model": "vasicek", "start": 0.05, "mean": 0.02, "reversion": 0.3, "volatility": 0.015}
    spec = spec_of(
        20, {"interest": 0.04, "inflation": inflation}, [paid("paid", 20, "1000 * index(inflation)")]
    )
    assert thiele.value(spec).reserve() == near(
        "inflation-generator", "1000 times prices, paid for certain at 20"
    )
    prices = thiele.scenarios(spec).paths.filter(t=20)["inflation"]
    assert 1000 * prices.quantile(0.95) / 1.04**20 == near("inflation-generator", "its 0.95 quantile")
    spread = thiele.value(spec).scenarios.distribution()
    assert spread.quantile(0.95) == near("inflation-generator", "its 0.95 quantile")
    assert spread.quantile_error(0.95) / 1.96 == error_of("inflation-generator", "its 0.95 quantile", 0.6)


MORTALITY = {
    "lee-carter": {
        "a": "-10.5 + 0.095 * age",
        "b": "0.02 - 0.0004 * (age - 60)",
        "drift": -1.2,
        "volatility": 1.8,
    },
    "cbd": {
        "start": [-3.3, 0.1],
        "drift": [-0.02, 0.0004],
        "volatility": [0.03, 0.0015],
        "correlation": 0.5,
        "centre": 75,
    },
}


@pytest.mark.parametrize("model", MORTALITY)
def test_annuities_on_generated_mortality(model):
    basis = {"interest": 0.03, "mortality": {"model": model, **MORTALITY[model]}}
    spec = spec_of(
        30,
        basis,
        [{"name": "annuity", "state": "alive", "amount": 1}],
        age=65,
        transition=[DEATH],
    )
    v, case = thiele.value(spec), f"{model}-annuity"
    assert v.reserve() == near(case, "annuity")
    assert v.scenarios.standard_errors["reserve"] == error_of(case, "annuity")
    assert v.scenarios.distribution().quantile(0.995) == near(case, "its 0.995 quantile over scenarios")


def test_death_guarantee():
    monthly = {"frequency": 12, "timing": "arrears"}
    lapses = {"move": "alive -> lapsed", "rate": {"q": 0.04, "fractional": "constant-force"}, "frequency": 12}
    spec = spec_of(
        10,
        market(0.03, 0.2) | {"mortality": MAKEHAM},
        [
            {"name": "top-up", "on": "alive -> dead", "amount": "max(100000 * 1.02 ** t - fund, 0)"},
            {"name": "fees", "state": "alive", "amount": "12 * fee", "before_moves": True, **monthly},
        ],
        12,
        1000,
        age=65,
        transition=[DEATH | {"frequency": 12}, lapses],
        accounts={"fund": {"opening": 100_000, "growth": "equity"}, "fee": {}},
        update=[{"set": ["fee = 0.015 / 12 * fund", "fund = fund - fee"], **monthly}],
    )
    for name, value in thiele.value(spec).present_values.items():
        assert value == near("death-guarantee", name, 1000)


def test_the_mean_fund_and_the_percentiles_of_a_dc_pension():
    fund = {"opening": 40_000, "growth": "(1 + equity) * 0.995 - 1", "change": "5000 * 1.03 ** t"}
    basis = {"interest": 0, "equity": {"model": "lognormal", "volatility": 0.15, "drift": 0.06}}
    case = "dc-pension-percentiles"
    pension = {"formula": f"fund / {expected(case)['price of 1 a year']['value']}", "at": 30}
    v = thiele.value(
        spec_of(30, basis, [paid("fund", 30, "fund")], accounts={"fund": fund}, figures={"pension": pension})
    )
    assert v.reserve() == near(case, "mean fund at 65")
    for p in (0.05, 0.5, 0.95):
        assert v.scenarios.distribution("pension").quantile(p) == near(case, f"{p} quantile of the pension")
