"""Derivatives where a state that reads the stay is entered again on dates."""

import random

import numpy as np
import polars as pl
import pytest
from dated_specs import dated_book, dated_spec
from without_renewal import without_renewal

import thiele

pytestmark = pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")


def check(spec, policies, **options):
    """Hold the gradient against the reference engine's, and give the number that renewal equations took."""
    book = thiele.value_portfolio(spec, policies)
    ours = book.gradient(**options)["derivative"].to_numpy()
    with without_renewal():
        theirs = (
            (reference := thiele.value_portfolio(spec, policies)).gradient(**options)["derivative"].to_numpy()
        )
    assert not reference.stats["gradient"]["values"]["renewal"]
    assert ours == pytest.approx(theirs, rel=1e-7, abs=1e-9 * np.nanmax(np.abs(theirs)), nan_ok=True)
    return book.stats["gradient"]["values"]["renewal"]


@pytest.mark.parametrize("seed", [1, 7, 13, 19])
def test_random_specs_agree_with_the_reference_engine(seed):
    spec = dated_spec(random.Random(seed))
    spec["formulas"] = {"benefit": 1.1}
    spec["payment"][1]["amount"] = f"benefit * ({spec['payment'][1]['amount']})"
    assert check(spec, dated_book(seed, 4))


def test_a_rate_by_the_age_at_onset_and_a_premium_that_is_solved_again():
    quarterly = {"frequency": 4}
    spec = {
        "product": "multi-state",
        "states": ["well", "sick"],
        "policy": {"term": 4, "premium": "solve"},
        "basis": {"interest": 0.04, "rise": 0.02},
        "tables": {"by_onset": {"values": {40: 1.5, 42: 1.2, 44: 0.9}, "between": "step"}},
        "transition": [
            {"move": "well -> sick", "rate": {"force": "0.004 * age"}} | quarterly,
            {"move": "sick -> well", "rate": {"force": "by_onset(floor(age - stay)) * exp(-0.7 * stay)"}}
            | quarterly,
        ],
        "payment": [
            {"name": "premium", "kind": "premium", "state": "well", "amount": "premium"} | quarterly,
            {"name": "income", "state": "sick", "amount": "(120 + premium) * (1 + rise) ** stay"} | quarterly,
        ],
    }
    policies = pl.DataFrame({"entry_age": [40.3, 41.6], "duration": [0.5, 1.2]})
    assert check(spec, policies, reprice=True) == 2 * len(policies)  # the reserve's sweep, and the premium's
