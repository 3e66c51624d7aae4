"""A name that the language or a product gains keeps the meaning that a user had given it."""

import math
import pickle
from importlib.resources import files

import polars as pl
import pytest

import thiele

DEATH_COVER = {
    "product": "term",
    "policy": {"entry_age": 40, "term": 1, "sum_assured": 1, "premium": 0},
    "basis": {"interest": 0, "mortality": {"q": 0.1}},
}
SCHEME = {"include": str(files("thiele.specs") / "examples" / "db-pension.toml")}


@pytest.mark.parametrize("name", ["risk_adjustment", "approach", "tags", "model", "paths"])
def test_a_laws_parameter_reads_a_field(own_registry, name):
    members = {"name": "flat", "source": "A test", "formula": lambda self: name}
    thiele.register(type("Flat", (thiele.Law,), {"__annotations__": {name: float}, **members}))
    spec = DEATH_COVER | {"basis": {"interest": 0, "mortality": {"law": "flat", name: "load"}}}
    assert thiele.value(spec, load=0.2).reserve() == pytest.approx(1 - math.exp(-0.2))


def test_an_entry_of_a_named_basis_is_not_a_published_table():
    spec = {
        "product": "multi-state",
        "states": ["alive", "dead"],
        "policy": {"term": 1},
        "bases": {"own": {"interest": 0, "AM92": 0.5, "mortality": "AM92"}},
        "transition": [{"move": "alive -> dead", "rate": {"q": "mortality"}}],
    }
    assert thiele.value(spec, basis="own").probability(1, "dead") == pytest.approx(0.5)


def test_only_a_run_sets_the_years_of_the_normal_cost():
    cost = "projected_normal_cost"
    yearly = thiele.value(SCHEME).figures[cost]
    assert thiele.value(SCHEME, normal_cost_years=2).figures[cost] > 1.5 * yearly
    reading = SCHEME | {"figures": {"mine": "normal_cost_years"}}
    own = thiele.value(reading, normal_cost_years=-2).figures
    assert (own["mine"], own[cost]) == pytest.approx((-2, yearly))
    for spec, cell in ((reading, 2), (SCHEME, 2), (SCHEME, "none")):
        book = thiele.value_portfolio(spec, pl.DataFrame({"normal_cost_years": [cell]}))
        assert book.policies[cost].to_list() == pytest.approx([yearly])


def test_a_column_that_may_set_an_option_by_chance_is_noted():
    rows = pl.DataFrame({"amounts_at": ["entry"]})

    def notes(**portfolio):
        spec = DEATH_COVER | {"portfolio": portfolio}
        book = thiele.value_portfolio(spec, rows, escalation=0.02)
        return [note for note in book.notes if "options: amounts_at" in note]

    assert notes()
    assert not notes(unused=["amounts_at"])
    assert not notes(columns={"amounts_at": "amounts_at"})


def test_a_spec_that_was_pickled_without_later_keys():
    spec = thiele.load(DEATH_COVER)
    for key in ("updates", "scenarios", "ifrs17"):
        del spec.__dict__[key]
    assert thiele.value(pickle.loads(pickle.dumps(spec))).reserve() == pytest.approx(0.1)
