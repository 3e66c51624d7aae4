"""Derivatives where a state that reads the stay is entered at any moment, and moves are made on dates."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from two_states import spec
from without_renewal import without_renewal

import thiele

pytestmark = pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")

NUMBERS = {"ill": 0.11, "heal": 0.9, "quit": 0.07, "share": 0.31, "rise": 0.03, "lump": 21.0}
DEATHS = [round(0.02 * 1.1**k, 5) for k in range(20)]
POLICIES = pl.DataFrame(
    {
        "birth_date": [date(1975, 3, 9), date(1972, 11, 30), date(1978, 7, 1)],
        "entry_date": [date(2025, 5, 17), date(2024, 8, 1), date(2025, 1, 1)],
        "state": ["a", "s", "a"],
        "state_duration": [0.0, 0.37, 0.0],
    }
)
RECOVERY = {"move": "s -> a", "rate": {"force": "0.1 + heal * exp(-stay)"}}
DEATH = {"rate": "deaths"}
PREMIUM = {"state": "a", "kind": "premium", "amount": "lump", "frequency": 4}
INCOME = {"state": "s", "amount": "100 * (1 + rise) ** floor(stay)", "frequency": 4}
PENSION = {"state": "c", "amount": "lump * (1 + rise) ** floor(stay)", "frequency": 2}
ANNUITY = {"state": "e", "amount": 30, "frequency": 2}
CLAIM = {"on": "* -> d", "amount": "lump + t"}
BEFORE_MOVES = {"before_moves": True, "timing": "arrears"}
CONTRACTS = {
    "moves out of states without a stay": (
        [
            RECOVERY,
            {"move": "a -> d", "frequency": 4} | DEATH,
            {"move": "a -> e", "rate": {"q": "quit"}, "frequency": 2, "factor": "1 + rise * t"},
            {"move": "a -> c", "probability": "share", "at": 2.7},
            {"move": "c -> d"} | DEATH,
            {"move": "e -> d", "frequency": 1} | DEATH,
        ],
        [PREMIUM, INCOME, PENSION, ANNUITY, CLAIM],
    ),
    "periodic moves out of a spell": (
        [
            RECOVERY,
            {"move": "s -> d", "frequency": 4} | DEATH,
            {"move": "s -> c", "probability": "quit", "frequency": 2, "factor": "1 + rise * t"},
        ],
        [PREMIUM, INCOME, INCOME | BEFORE_MOVES, PENSION, CLAIM],
    ),
    "a single move and an ending": (
        [
            RECOVERY | {"move": "s -> e"},
            {"move": "s -> e", "probability": "share * exp(-stay)", "at": 2},
            {"move": "s -> d", "probability": "quit", "at": "entered + 1"},
        ],
        [INCOME | BEFORE_MOVES, ANNUITY, CLAIM],
    ),
    "a stay that begins on a date and is kept": (
        [
            {"move": "a -> c", "probability": 1, "at": 2},
            {"move": "c -> e", "rate": {"force": "quit"}, "keep_stay": True},
            {"move": "c -> e", "probability": "share", "at": 2.5, "keep_stay": True},
        ],
        [INCOME, PENSION, PENSION | {"state": "e", "amount": "9 * stay"}],
    ),
    "states in which nothing arises between dates": (
        [{"move": "s -> e", "rate": {"force": "heal"}}, {"move": "e -> d", "rate": {"force": "quit"}}],
        [INCOME, ANNUITY],
    ),
}


def contract(moves, payments):
    """A spec in which lives fall from "a" into "s" at any moment, and whose `NUMBERS` are inputs."""
    moves = [{"move": "a -> s", "rate": {"force": "ill * age / 50"}}, *moves]
    basis = {"deaths": {"q": DEATHS, "from_age": 42}}
    keys = {"policy": {"term": 3, "valuation_date": date(2025, 12, 31)}, "formulas": NUMBERS}
    return spec(payments, transitions=moves, states="asced", interest=0.03, basis=basis, **keys)


def along_numbers(model, gradient):
    """The derivative as all the numbers change at once: from the gradient, and by central differences."""
    ways = {name: value * (1 + place / 3) for place, (name, value) in enumerate(NUMBERS.items())}

    def reserve(step):
        numbers = {name: value + step * ways[name] for name, value in NUMBERS.items()}
        return thiele.value_portfolio(model | {"formulas": numbers}, POLICIES).totals["reserve"]

    derivatives = dict(gradient.select("input", "derivative").rows())
    along = sum(way * derivatives.get(f"formulas.{name}", 0) for name, way in ways.items())
    return along, (reserve(1e-5) - reserve(-1e-5)) / 2e-5


@pytest.mark.parametrize("name", CONTRACTS)
def test_derivatives_agree_with_central_differences(name):
    book = thiele.value_portfolio(model := contract(*CONTRACTS[name]), POLICIES)
    ours, differences = along_numbers(model, book.gradient())
    assert book.stats["gradient"]["values"]["renewal"] == book.stats["values"]["renewal"] >= 2
    assert ours == pytest.approx(differences, rel=1e-7)


@pytest.mark.parametrize("move", [{"frequency": 2} | DEATH, {"probability": 1, "at": 2.5}])
def test_each_derivative_agrees_with_the_reference_engine(move):
    moves = [{"move": f"{state} -> d"} | move for state in "as"]
    model = contract([RECOVERY, *moves], [PREMIUM, INCOME, CLAIM])
    book = thiele.value_portfolio(model, POLICIES)
    ours = book.gradient()["derivative"].to_numpy()
    with without_renewal():
        theirs = thiele.value_portfolio(model, POLICIES).gradient()["derivative"].to_numpy()
    assert book.stats["gradient"]["values"]["renewal"] == len(POLICIES)
    assert ours == pytest.approx(theirs, rel=1e-7, abs=1e-9 * np.nanmax(np.abs(theirs)), nan_ok=True)


@pytest.mark.parametrize(
    ("moves", "reason"),
    [
        ([{"move": "s -> c", "rate": {"force": "quit"}, "keep_stay": True}], "keeps a stay"),
        ([{"move": "s -> d", "probability": p, "at": 2} for p in ("share", "1 - share")], "empty a state"),
        (
            [{"move": "s -> d", "probability": p, "frequency": 1} for p in ("share", "1 - share")],
            "empty a state",
        ),
    ],
)
def test_what_is_declined_says_why(moves, reason):
    book = thiele.value_portfolio(contract(moves, [INCOME, PENSION]), POLICIES[2:])
    book.gradient()
    assert not book.stats["gradient"]["values"]["renewal"]
    assert any(reason in each["reason"] for each in book.stats["gradient"]["fallbacks"])
