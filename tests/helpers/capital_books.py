"""Small books and regimes for the tests of capital."""

import polars as pl

import thiele

STANDARD = "solvency2-2016"
MAKEHAM = {"law": "makeham", "a": 0.0005, "b": 3e-05, "c": 1.1}
TERM = {
    "product": "term",
    "policy": {"renewal_expense": 60, "expense_inflation": 0.02, "lapse_frequency": 1},
    "basis": {"interest": 0.03, "mortality": MAKEHAM, "lapse": {"q": 0.06}},
}
TERMS = pl.DataFrame(
    {
        "id": ["T1", "T2", "T3", "T4"],
        "entry_age": [30, 45, 52, 38],
        "term": [8, 20, 5, 22],
        "duration": [3, 14, 1, 21],
        "sum_assured": [200_000, 150_000, 100_000, 300_000],
        "premium": [750, 950, 1150, 1400],
        "count": [10, 4, 6, 1],
    }
)


def changed(spec, **sections):
    """The spec with some entries of its sections replaced."""
    return spec | {name: spec.get(name, {}) | x if isinstance(x, dict) else x for name, x in sections.items()}


def row(**fields):
    return pl.DataFrame({name: [value] for name, value in {"id": "P", **fields}.items()})


def reserve(spec, policies, **options):
    return thiele.value_portfolio(spec, policies, **options).totals["reserve"]


def one_stress(**stress):
    """A regime of one stress, which is called "it" and which the margin holds."""
    return {"stress": {"it": stress}, "margin": {"of": "it", "cost": "6%"}}


def loss(spec, policies, **stress):
    return thiele.capital(spec, policies, {"stress": {"it": stress}}).charges["it"]


def projected(spec, policies, **stress):
    return thiele.capital(spec, policies, one_stress(**stress)).run_off["scr"].to_list()
