"""What rolls a book forward either is right over economic scenarios, or refuses them."""

import polars as pl
import pytest
from path_specs import RETURNS, certain, rates

import thiele

OPENING = pl.DataFrame({"id": ["a"], "duration": [0]})
CLOSING = OPENING.with_columns(duration=1)
PREMIUM = {"name": "single", "kind": "premium", "state": "alive", "at": 0, "amount": 500}


def put(**parts):
    spec = certain("max(1400 - fund, 0)", ifrs17={"coverage_units": 1}, **parts)
    return spec | {"payment": [*spec["payment"], PREMIUM]}


def test_movement_and_pension_accounts_refuse_scenarios():
    books = (put(), OPENING), (put(), CLOSING)
    with pytest.raises(thiele.ThieleError, match=r"an analysis of movement needs .* no paths"):
        thiele.movement(*books)
    with pytest.raises(thiele.ThieleError, match=r"under IAS 19 needs .* no paths"):
        thiele.ias19(*books, (0, 0), 0)


def test_a_books_profit_test_refuses_scenarios_in_either_role():
    spec = put(bases={"flat": {"interest": 0.03, "equity": 0.03}})
    for roles in ({"basis": "flat", "experience": "basis"}, {"experience": "flat"}, {}):
        with pytest.raises(thiele.ThieleError, match="a profit test holds reserves at later dates"):
            thiele.portfolio_profit(spec, OPENING, 0.1, **roles)


def test_ifrs17_takes_mean_cash_flows_on_one_curve_and_refuses_paths_of_interest():
    spec = put(basis={"interest": 0.03, "equity": rates(RETURNS)})
    finals = [1000 * pl.Series([1 + rate for rate in path]).product() for path in RETURNS]
    cost = sum(max(1400 - final, 0) for final in finals) / 4 / 1.03**5
    assert thiele.ifrs17(spec, OPENING).groups["csm"].sum() == pytest.approx(500 - cost)
    with pytest.raises(thiele.ThieleError, match="interest has many paths"):
        thiele.ifrs17(put(), OPENING)
