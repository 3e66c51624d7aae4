"""The choice of kernels where a state that reads the stay is entered at any moment."""

from unittest.mock import patch

import numpy as np
import polars as pl
import pytest
from two_states import integral, spec

import thiele
from thiele.solvers.engine import costs, solve

pytestmark = pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")

LEAVE = {"move": "a -> s", "rate": {"force": "force"}}


def test_one_long_policy_that_renewal_equations_do_not_cover_is_compiled(monkeypatch):
    """Income is paid at t to those who entered before t / 2, which is a threshold on both clocks."""
    monkeypatch.setattr(costs, "_PAIR_OF_STEPS", 1.0)
    income = {"state": "s", "frequency": "continuous", "amount": "1 if stay > t / 2 else 0"}
    model = spec(income, transitions=[LEAVE], states="as", policy={"force": 0.3})
    with patch.object(solve, "_in_batches", side_effect=AssertionError):
        reserves = thiele.value(model).reserve([0, 4])
    expected = [10 + 2 * np.expm1(-1.5) / 0.3, integral(lambda t: -np.expm1(-0.3 * (t / 2 - 4)), 8, 10)]
    assert reserves == pytest.approx(expected, rel=1e-8)


def test_a_book_whose_spells_have_several_states_and_no_returns_is_compiled():
    """The two states that share the stay pay alike, and are never left, so only the time of entry matters."""
    moves = [LEAVE, {"move": "s -> c", "rate": {"force": "force + t / 10"}, "keep_stay": True}]
    income = {"state": ["s", "c"], "frequency": "continuous", "clock": "stay", "start": 2}
    forces = np.linspace(0.1, 0.5, 40)
    book = thiele.value_portfolio(
        spec(income, transitions=moves, states="asc"), pl.DataFrame({"force": forces})
    )
    assert book.stats["values"]["compiled"] == len(forces)
    assert book.policies["pv_p0"].to_numpy() == pytest.approx(8 + np.expm1(-8 * forces) / forces, rel=1e-9)
