"""The cases that give derivatives, for one policy and for a book."""

import tomllib
from math import sqrt
from pathlib import Path

import polars as pl
import pytest

import thiele

DATA = Path(__file__).parent / "data"
CASES = {
    case["id"]: {row["what"]: row for row in case["expect"]}
    for case in tomllib.loads((DATA / "scenarios.toml").read_text(encoding="utf-8"))["case"]
}
MATURITIES = [1, 2, 3, 5, 10, 20, 30, 60]
SPOTS = [0.02, 0.023, 0.025, 0.028, 0.032, 0.035, 0.034, 0.033]
Q = [0.006, 0.0066, 0.0073, 0.0081, 0.009, 0.01, 0.0112, 0.0125]
TERM = {
    "product": "term",
    "policy": {
        **{"entry_age": 60, "term": 7, "sum_assured": 100_000, "claims_paid": "end-of-year"},
        **{"premium": 900, "premium_frequency": 12},
    },
    "basis": {
        "interest": {"curve": pl.DataFrame({"maturity": MATURITIES, "rate": SPOTS})},
        "mortality": {"q": Q, "from_age": 60},
    },
}
DISABILITY = {
    "product": "multi-state",
    "states": ["healthy", "sick", "dead"],
    "policy": {"entry_age": 40, "term": 20, "premium": 5500},
    "basis": {
        "interest": {"force": 0.04},
        **{"a1": 0.0004, "b1": 3.4674e-06, "c1": 0.138155, "k": 0.1},
        **{"a2": 0.0005, "b2": 7.5858e-05, "c2": 0.087498},
        "sickness": {"force": "a1 + b1 * exp(c1 * age)"},
        "mortality": {"force": "a2 + b2 * exp(c2 * age)"},
    },
    "transition": [
        {"move": "healthy -> sick", "rate": "sickness"},
        {"move": "sick -> healthy", "rate": {"of": "sickness", "scale": "k"}},
        {"move": ["healthy -> dead", "sick -> dead"], "rate": "mortality"},
    ],
    "payment": [
        {
            "name": "premium",
            "kind": "premium",
            "state": "healthy",
            "amount": "premium",
            "frequency": "continuous",
        },
        {"name": "income", "state": "sick", "amount": 100_000, "frequency": "continuous"},
        {"name": "death", "on": "* -> dead", "amount": 500_000},
    ],
}


def near(case, what):
    return pytest.approx(CASES[case][what]["value"], rel=1e-7, abs=1e-12)


def by(gradient, place, column="derivative"):
    return gradient.filter(pl.col("input").str.starts_with(place))[column].to_list()


@pytest.fixture(params=["one policy", "a book"])
def value(request):
    """Values a spec alone, or as a book of two halves of its policy."""
    if request.param == "one policy":
        return thiele.value
    return lambda spec, **fields: thiele.value_portfolio(spec, pl.DataFrame({"count": [0.5, 0.5]}), **fields)


def test_term_gradient(value):
    case, valued = "term-gradient", value(TERM)
    gradient = valued.gradient()
    assert gradient.columns == ["input", "key", "value", "derivative"]
    assert by(gradient, "basis", "key") == [str(key) for key in (*MATURITIES, *range(60, 68))]
    assert by(gradient, "basis", "value") == SPOTS + Q
    assert by(gradient, "basis.mortality") == near(case, "its derivatives by q")
    assert by(gradient, "basis.interest") == near(case, "its derivatives by the spot rates")
    what = "key-rate durations of the death benefit: minus its derivatives by the spot rates, over its value"
    assert valued.key_rate_durations("death")["duration"].to_list() == near(case, what)
    assert valued.durations("death")["duration"].to_list() == pytest.approx([sum(CASES[case][what]["value"])])

    of_premium = value(TERM, premium="solve").gradient("premium", reprice=True)
    assert by(of_premium, "basis.mortality") == near(case, "its derivatives by q, solving again")
    assert by(of_premium, "basis.interest") == near(case, "its derivatives by the spot rates, solving again")


def test_disability_gradient(value):
    case = "disability-gradient"
    assert by(value(DISABILITY).gradient(), "basis") == near(case, "its derivatives")
    solved = value(DISABILITY, premium="solve")
    assert by(solved.gradient("premium"), "basis") == near(case, "its derivatives, solving again")


def test_universal_life_by_the_credited_rate():
    gradient = thiele.value(DATA / "accounts" / "universal-life.toml").gradient()
    what = "level: derivative of the reserve by the credited rate"
    assert by(gradient, "basis.credited")[0] == near("universal-life", what)


def test_maturity_guarantee():
    count = 4000
    spec = {
        "product": "multi-state",
        "states": ["alive", "dead", "lapsed"],
        "policy": {"entry_age": 50, "term": 10, "opening": 100_000},
        "basis": {"interest": {"force": 0.03}, "equity": {"model": "lognormal", "volatility": 0.2}},
        "scenarios": {"count": count, "frequency": 1},
        "accounts": {"fund": {"opening": "opening", "growth": "(1 + equity) * exp(-0.015) - 1"}},
        "transition": [
            {"move": "alive -> dead", "rate": {"law": "sult"}},
            {"move": "alive -> lapsed", "rate": {"force": 0.03}},
        ],
        "payment": [{"name": "top_up", "state": "alive", "at": 10, "amount": "max(120000 - fund, 0)"}],
    }
    gradient = thiele.value(spec).gradient("top_up")
    for place, what in {
        "policy.opening": "derivative of the top-up by the opening fund",
        "basis.interest": "the same by the force of interest, which moves the drift too",
        "basis.equity": "the same by the volatility",
    }.items():
        row = CASES["maturity-guarantee"][what]
        assert by(gradient, place) == pytest.approx([row["value"]], abs=4 * row["se"] * sqrt(10_000 / count))
