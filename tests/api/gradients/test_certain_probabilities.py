"""A probability that is worked out, and comes to exactly 1, leaves no derivative by what moves it."""

import polars as pl
import pytest
from moved_inputs import compare, result

import thiele

BY_SEX = {
    "male": {"values": {60: 0.1, 61: 0.2, 62: 1}, "between": "step"},
    "female": {"values": {60: 0.05, 61: 0.15, 62: 1}, "between": "step"},
}


def from_60(*q, **options):
    return {"q": list(q), "from_age": 60, **options}


CASES = {
    "scaled to 1": (
        {"mortality": from_60(0.1, 0.2, 0.5, scale=2)},
        {("basis.mortality", "62"), ("basis.mortality", "scale")},
    ),
    "scaled past 1": ({"mortality": from_60(0.1, 0.2, 0.6, scale=2)}, set()),
    "a blend that ends in 1, which no scale lowers": (
        {"share": 0.25, "mortality": {"q": "share * male(age) + (1 - share) * female(age)", "scale": 0.9}},
        {("tables.male", "62"), ("tables.female", "62")},
    ),
    "under the formula's own cap": (
        {"loading": 5, "mortality": {"q": "min(1, loading * male(age))", "scale": 0.9}},
        {("basis.loading", ""), ("tables.male", "61")},
    ),
    "dependent rates": (
        {
            "mortality": from_60(0.1, 0.2, 0.25, dependent=True),
            "lapse": from_60(0.1, 0.3, 0.75, dependent=True),
        },
        {("basis.mortality", "62"), ("basis.lapse", "62")},
    ),
}


def spec_of(basis, fractional):
    rates = {
        name: basis[name] | {"fractional": fractional} for name in ("mortality", "lapse") if name in basis
    }
    return {
        "product": "multi-state",
        "states": ["alive", *rates],
        "policy": {"entry_age": 60.3, "term": 5},
        "basis": {"interest": 0.03} | basis | rates,
        "tables": BY_SEX if isinstance(basis["mortality"]["q"], str) else {},
        "transition": [{"move": f"alive -> {name}", "rate": name} for name in rates],
        "payment": [
            {"name": "annuity", "state": "alive", "amount": 1000, "frequency": 12},
            {"name": "death", "on": "alive -> mortality", "amount": 5000, "paid": "end-of-month"},
        ],
    }


def without_derivative(spec, compiling, monkeypatch):
    """The inputs that have no derivative, once the others have agreed with central differences."""
    monkeypatch.setenv("THIELE_COMPILE", compiling)
    book = thiele.value_portfolio(spec, pl.DataFrame({"id": [1]}))
    gradient = book.gradient()
    assert book.stats["gradient"]["values"]["compiled"] == (compiling == "always")
    monkeypatch.setenv("THIELE_COMPILE", "never")
    return compare(spec, gradient, result)


@pytest.mark.parametrize("fractional", ["uniform", "constant-force", "balducci"])
@pytest.mark.parametrize("case", CASES)
def test_in_numpy(case, fractional, monkeypatch):
    basis, missing = CASES[case]
    assert without_derivative(spec_of(basis, fractional), "never", monkeypatch) == missing


@pytest.mark.parametrize(
    ("case", "fractional"), [("scaled to 1", "uniform"), ("dependent rates", "constant-force")]
)
def test_in_kernels(case, fractional, monkeypatch):
    basis, missing = CASES[case]
    assert without_derivative(spec_of(basis, fractional), "always", monkeypatch) == missing


@pytest.mark.parametrize(
    "mortality", [{"q": "1 - exp(-0.00002 * 1.13 ** age)"}, from_60(*[0.45] * 20, 0.5, 1, scale=2)]
)
def test_a_cap_that_nobody_reaches_costs_no_derivative(mortality):
    spec = spec_of({"mortality": mortality}, "uniform")
    spec["policy"]["term"] = "life"
    gradient = (
        thiele.value(spec).gradient().filter(~pl.col("key").is_in(["80", "81"]), input="basis.mortality")
    )
    assert compare(spec, gradient, result) == set()
