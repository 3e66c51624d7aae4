"""The kinds of moves, the tags of payments, and the parts of payments that accounts show apart."""

from math import exp

import pytest

import thiele
from thiele.api.policy.cohort import Cohort
from thiele.api.policy.request import ValuationRequest
from thiele.solvers.engine import present_values
from thiele.specs.model.evaluation import Policies
from thiele.specs.resolve.parts import resolve_part

ENDOWMENT = """
product = "endowment"
[policy]
entry_age = 40
term = 3
sum_assured = 1000
premium = 300
initial_expense = 50
initial_expense_per_premium = 0.4
renewal_expense_per_premium = 0.05
claim_expense = 10
lapse_frequency = 1
surrender_value = "200 * t"
[basis]
interest = 0
mortality = { force = 0.1 }
lapse = { q = 0.2 }
"""


def plan_of(text):
    request = ValuationRequest(thiele.loads(text), None, {})
    return request.plan(request.fields(request.written), request.written)


def part_values(text, part):
    plan = plan_of(text)
    cohort, model = Cohort(plan, Policies(1, {})), resolve_part(plan.resolution, plan.model, part)
    values = present_values(model, cohort.policies, cohort.today()).payments[:, 0]
    return {name: value for name, value in zip(model.payments, values, strict=True) if value}


def test_a_claim_repays_the_surrender_value_of_the_day_on_which_it_is_paid():
    p = exp(-0.1)
    in_force = [1, 0.8 * p, (0.8 * p) ** 2]
    assert part_values(ENDOWMENT, "investment") == pytest.approx(
        {
            "death": sum(lives * (1 - p) * 200 * (year + 1) for year, lives in enumerate(in_force)),
            "surrender": sum(lives * p * 0.2 * 200 * (year + 1) for year, lives in enumerate(in_force[:2])),
            "maturity": in_force[2] * p * 1000,
        }
    )


def test_an_investment_part_never_exceeds_its_claim():
    large = ENDOWMENT.replace('"200 * t"', "5000")
    assert part_values(large, "investment")["death"] == pytest.approx(
        thiele.value(thiele.loads(large)).present_values["death"]
    )


def test_only_the_first_years_commission_is_an_acquisition_cost():
    assert part_values(ENDOWMENT, "acquisition") == pytest.approx(
        {"initial_expense": 50, "premium_expense": 120}
    )


@pytest.mark.parametrize(
    "name",
    ["annuity", "critical-illness", "db-pension", "dc-pension", "disability", "joint-life", "reversionary"],
)
def test_products_give_every_move_a_kind(checkout, name):
    kinds = {
        move.kind for move in plan_of((checkout / f"specs/examples/{name}.toml").read_text()).model.moves
    }
    assert "death" in kinds
    assert "" not in kinds


def test_a_premium_has_no_investment_part():
    rider = '[[payment]]\nname = "fee"\nkind = "premium"\nstate = "alive"\namount = 1\ninvestment = true'
    with pytest.raises(thiele.ThieleError, match='this key goes with kind = "benefit"'):
        thiele.loads(ENDOWMENT + rider)
