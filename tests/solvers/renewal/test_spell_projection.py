"""One policy's probabilities, moves and roll-forward by renewal equations, against the reference engine."""

from unittest.mock import patch

import numpy as np
import pytest
from two_states import spec
from without_renewal import without_renewal

import thiele
from thiele.solvers.engine import projection

pytestmark = pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")

MOVES = [
    {"move": "a -> s", "rate": {"force": "0.05 * floor(age - 48)"}, "factor": "1 + t / 10"},
    {"move": "a -> d", "probability": 0.1, "frequency": 1},
    {"move": "s -> c", "rate": {"force": "0.01 * age if stay < 1.5 else 0"}, "keep_stay": True},
    {"move": "s -> d", "rate": {"force": "0.1 + exp(-stay)"}},
    {"move": "c -> d", "probability": 1, "at": "entered + 1.5"},
]
PAYMENTS = [
    {"state": "a", "kind": "premium", "frequency": 2},
    {"state": ["s", "c"], "amount": "5 * 1.1 ** floor(stay)", "frequency": 2, "clock": "stay"},
    {"on": "s -> d", "amount": 7},
]
MODEL = spec(
    PAYMENTS,
    transitions=MOVES,
    states="ascd",
    interest=0.03,
    policy={"term": 3.6, "entry_age": 50.3, "duration": 0.2},
)


@pytest.mark.parametrize(
    "question",
    [
        lambda policy: policy.moves(2).to_numpy(),
        lambda policy: policy.probability([0.9, 1, 3.1], "c"),
        lambda policy: policy.explain().periods.drop("difference").to_numpy(),
    ],
)
def test_projections_of_one_policy_agree_with_the_reference_engine(question):
    with patch.object(projection, "project_forward", side_effect=AssertionError):
        ours = question(thiele.value(MODEL))
    with without_renewal():
        theirs = question(thiele.value(MODEL))
    assert ours == pytest.approx(theirs, abs=1e-8)


def test_the_chance_of_a_sickness_of_two_hidden_stages():
    """Each stage is left at a force of 3, and sickness begins at a force of 3, so the chain is a circle."""
    moves = [
        {"move": "a -> s", "rate": {"force": 3}},
        {"move": "s -> a", "rate": {"force": "9 * stay / (1 + 3 * stay)"}},
    ]
    policy = thiele.value(
        spec({"state": "s", "frequency": 4}, transitions=moves, states="as", policy={"term": 2})
    )
    t = np.arange(9) / 4
    healthy = (1 + 2 * np.exp(-4.5 * t) * np.cos(1.5 * np.sqrt(3) * t)) / 3
    with patch.object(projection, "project_forward", side_effect=AssertionError):
        assert policy.probability(t, "a") == pytest.approx(healthy, abs=1e-6)
