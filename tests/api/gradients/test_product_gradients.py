"""Every example spec, and seeded random ones, against central differences."""

import random
import tomllib
from importlib.resources import files
from io import StringIO

import polars as pl
import pytest
from moved_inputs import check_policy, compare_together
from random_specs import CURVE, random_book, spec_that_reads

import thiele

EXAMPLES = files("thiele.specs") / "examples"
NAMES = sorted(file.name.removesuffix(".toml") for file in EXAMPLES.iterdir() if file.name.endswith(".toml"))
TIMES = ("term", "duration", "age", "frequency", "guarantee", "service", "weeks", "years", "start")


def example(name):
    return tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))


def only_times(missing):
    return all(place.startswith("policy.") and place.endswith(TIMES) for place, _ in missing)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "basic-term"])  # that needs its workbooks
def test_the_reserve_of_each_example(name):
    spec = example(name)
    if name == "income-protection":
        spec["policy"]["term"] = 3
    assert only_times(check_policy(spec, together=True))


@pytest.mark.parametrize(
    ("name", "of", "changes"),
    [
        ("term", "premium", {}),
        ("whole-life", "reserve", {}),
        ("endowment", "pv_premium", {"duration": 4.5}),
        ("term", "sum_assured", {"premium": 900, "sum_assured": "solve"}),
    ],
)
def test_solving_again(name, of, changes):
    spec = example(name)
    spec["policy"] |= changes
    spec["bases"] = {"pricing": {"interest": 0.02, "mortality": {"scale": 1.2}}}
    assert only_times(check_policy(spec, of, reprice=True, together=True))


def test_a_held_premium_leaves_the_pricing_basis_without_effect():
    valuation = thiele.value(
        example("endowment") | {"bases": {"pricing": {"interest": 0.02}, "other": {"interest": 0}}}
    )
    held, solved = (
        valuation.gradient(reprice=each).filter(pl.col("input").str.starts_with("bases"))
        for each in (False, True)
    )
    assert held.rows() == [("bases.pricing.interest", "", 0.02, 0)]
    assert solved["derivative"][0] > 0


def test_a_solved_date_has_no_derivatives():
    spec = example("pure-endowment")
    spec["policy"] |= {"term": "solve", "premium": 1000, "premium_frequency": "continuous"}
    gradient = thiele.value(spec).gradient("term")
    assert gradient.filter(input="basis.interest")["derivative"].to_list() == [None]


FIGURES = {
    "cover": {"payments": "death"},
    "doubled": {"payments": ["death", "maturity"], "set": {"sum_assured": "sum_assured * loading"}},
    "later": {"payments": "maturity", "at": 3, "basis": "prudent"},
    "income": {"kind": "premium"},
    "mixed": "(doubled + later) / cover + sqrt(income) * loading",
}


@pytest.mark.parametrize("reprice", [False, True])
def test_a_figure_of_figures(reprice):
    spec = example("endowment") | {"figures": FIGURES, "bases": {"prudent": {"interest": 0.01}}}
    spec["basis"]["loading"] = 2
    assert only_times(check_policy(spec, "mixed", reprice, together=True))


def test_a_field_that_is_solved_for_a_target():
    spec = example("endowment")
    spec["basis"]["margin"] = 0.1
    spec["figures"] = {
        "outgo": {"kind": "benefit"},
        "income": {"kind": "premium", "target": "outgo * (1 + margin)"},
    }
    assert only_times(check_policy(spec, "premium"))


@pytest.mark.parametrize("name", ["db-pension", "dc-pension"])
def test_the_figures_of_a_pension(name):
    spec = example(name)
    check_policy(spec, list(thiele.value(spec).figures)[-1], together=True)


def test_increases_that_follow_a_curve_of_inflation(checkout):
    folder = checkout / "examples" / "linked-annuity"
    spec = tomllib.loads((folder / "annuity.toml").read_text(encoding="utf-8"))
    spec["basis"]["inflation"]["curve"] = pl.read_csv(folder / "inflation.csv")
    assert only_times(check_policy(spec, together=True))


def test_a_member_of_the_example_scheme(checkout):
    folder = checkout / "examples" / "pension-scheme"
    spec = tomllib.loads((folder / "scheme.toml").read_text(encoding="utf-8"))
    for curve in (spec["basis"][name] for name in ("interest", "pensioner_interest", "inflation")):
        curve["curve"] = pl.read_csv(folder / curve["curve"])
    member = {"state": "deferred", "sex": "male", "birth_date": "1963-12-03", "salary": 0, "service": 0}
    members = pl.DataFrame([member | {"pre97": 1900, "pre97_age": 65, "post97": 5900}])
    gradient = thiele.value_portfolio(spec, members).gradient("post97_liability")

    def liability(each):
        return thiele.value_portfolio(each, members).totals["post97_liability"]

    assert compare_together(spec, gradient, liability) == set()


@pytest.mark.parametrize("beyond", [None, "repeat"])
def test_limited_increases_that_start_on_any_day(beyond):
    forwards = pl.DataFrame({"maturity": [0.5, 2, 3.25, 4, 7], "rate": [0.06, 0.02, -0.01, 0.035, 0.025]})
    inflation = {"curve": forwards.head(3 if beyond else 5), "holds": "forward", "beyond": beyond}
    amount = "1000 * compounded(index_linked(inflation, 0, 0.03), t - 0.7, 2)"
    spec = {
        "product": "multi-state",
        "states": ["active", "retired"],
        "policy": {"term": 3.5, "duration": 0.3},
        "basis": {"interest": 0.02, "inflation": inflation},
        "transition": [{"move": "active -> retired", "rate": {"force": 0.4}}],
        "payment": [{"name": "grant", "on": "active -> retired", "amount": amount}],
    }
    assert only_times(check_policy(spec, together=True))


def random_policy(seed):
    pick = random.Random(seed)
    spec = spec_that_reads(pick, pick.choice([[], [], ["reserve"], ["account"], ["stay"]]))
    spec["policy"] |= random_book(seed, 1).drop("factor", "state", "state_duration").row(0, named=True)
    spec["policy"]["term"] = max(spec["policy"]["duration"], 0) + 2.25
    if isinstance(interest := spec["basis"]["interest"], dict) and "curve" in interest:
        spec["basis"]["interest"] = interest | {"curve": pl.read_csv(StringIO(CURVE))}
    return spec


@pytest.mark.parametrize("seed", range(6))
def test_random_specs(seed):
    missing = check_policy(random_policy(seed), together=True)
    assert not any(place == "basis.interest" for place, _ in missing)
