"""Asset shares and retrospective reserves of a policy whose bonuses are declared by an update."""

import pytest

import thiele

SPEC = {
    "product": "multi-state",
    "states": ["alive", "dead"],
    "policy": {"term": 6, "bonuses_today": 0},
    "basis": {"interest": 0.04, "bonus": 0.02},
    "bases": {"experience": {"interest": 0.06, "bonus": 0.03}},
    "accounts": {"bonuses": {"opening": "bonuses_today"}},
    "update": [{"timing": "arrears", "set": "bonuses = bonuses + bonus * (1000 + bonuses)"}],
    "transition": [{"move": "alive -> dead", "probability": 0.05, "frequency": 1}],
    "payment": [
        {"name": "premium", "kind": "premium", "state": "alive", "amount": 200},
        {"name": "death", "on": "alive -> dead", "amount": "1000 + bonuses"},
    ],
}


def rolled_up(fund, benefit, years, interest, bonus):
    for _ in range(years):
        benefit *= 1 + bonus
        fund = ((fund + 200) * (1 + interest) - 0.05 * benefit) / 0.95
    return fund


def test_funds_from_entry_pay_the_bonuses_of_their_own_basis():
    valuation = thiele.value(SPEC)
    assert valuation.retrospective_reserve(4) == pytest.approx(rolled_up(0, 1000, 4, 0.04, 0.02))
    assert valuation.asset_share(4) == pytest.approx(rolled_up(0, 1000, 4, 0.06, 0.03))


def test_a_policy_in_force_goes_on_from_todays_fund_and_its_past_is_not_replayed():
    valuation = thiele.value(SPEC, duration=2, bonuses_today=70)
    assert valuation.asset_share(5, opening=350) == pytest.approx(rolled_up(350, 1070, 3, 0.06, 0.03))
    for looks_back in (valuation.asset_share, valuation.retrospective_reserve):
        with pytest.raises(thiele.ThieleError, match="before it opens on the valuation date"):
            looks_back(4)
