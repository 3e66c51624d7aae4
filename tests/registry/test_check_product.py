"""`thiele.testing.check_product` passes sound products and catches planted faults."""

from dataclasses import replace
from pathlib import Path

import pytest

import thiele
from thiele import testing
from thiele.api.policy import projections
from thiele.registry.plugins import default_registry
from thiele.testing import check_product

pytestmark = pytest.mark.usefixtures("own_registry")

BUILT_IN = [kind.name for kind in default_registry().products if kind.__module__.startswith("thiele.")]


class Grant(thiele.Product):
    name = "grant"
    term: float = 10
    grant: float = 1000

    def amount(self):
        return "grant"

    def contract(self):
        return thiele.Contract(
            states=["alive", "dead"],
            transitions=[thiele.Transition(move="alive -> dead", rate="mortality")],
            payments=[thiele.Payment(name="grant", on="alive -> dead", amount=self.amount())],
        )


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_built_in_passes(name):
    assert check_product(name) is None


def test_a_policy_in_force_with_amounts_that_read_the_reserve(checkout):
    assert (
        check_product(
            "term",
            checkout / "specs/examples/term.toml",
            term=5,
            duration=3.3,
            lapse_frequency=1,
            surrender_share=0.8,
        )
        is None
    )


def test_a_class_and_a_toml_file_are_registered_and_pass(folder, checkout):
    Path("income.toml").write_text((checkout / "specs/examples/multi-state.toml").read_text())
    check_product(Grant)
    check_product("income.toml")
    assert {"grant", "income"} <= {kind.name for kind in default_registry().products}


def test_a_spec_for_another_product_is_no_check():
    with pytest.raises(AssertionError, match='the spec is for "term", not "grant"'):
        check_product(Grant, {"product": "term"})


def test_a_contract_that_remembers_an_earlier_policy_is_caught():
    calls = []

    class Fickle(Grant):
        def amount(self):
            calls.append(self)
            return f"grant + {len(calls)}"

    with pytest.raises(AssertionError, match="from the expanded spec"):
        check_product(Fickle)


def test_a_contract_that_reads_a_field_unseen_is_caught():
    class Prying(Grant):
        def amount(self):
            return self.__dict__["_view"].fields.settings["grant"]

    with pytest.raises(AssertionError, match="from a portfolio"):
        check_product(
            Prying, {"product": "grant", "basis": {"interest": 0, "mortality": {"q": 0.1}}}, grant=5
        )


def test_lost_probability_is_caught(monkeypatch):
    project = projections.project_policy

    def leaky(*arguments, **options):
        found = project(*arguments, **options)
        return replace(found, states=found.states * (1 - 1e-7))

    monkeypatch.setattr(projections, "project_policy", leaky)
    with pytest.raises(AssertionError, match="probabilities sum to"):
        check_product(Grant)


def test_a_fault_in_the_forward_equations_is_caught(monkeypatch):
    forward = testing.forward_values
    monkeypatch.setattr(testing, "forward_values", lambda *arguments: forward(*arguments) * (1 - 1e-7))
    with pytest.raises(AssertionError, match="from discounted cash flows"):
        check_product(Grant)


def test_a_products_payment_that_never_falls_due_is_doubted():
    @thiele.register
    class Bond(thiele.Product):
        name = "bond"

        def contract(self):
            repayment = thiele.Payment(name="repayment", state="held", at="term", amount=1)
            return thiele.Contract(states=["held"], payments=[repayment])

    with pytest.warns(
        thiele.ThieleWarning, match='"repayment" never falls due: it is at a time that is "life"'
    ):
        thiele.value({"product": "bond", "basis": {"interest": 0.03}})


@pytest.mark.filterwarnings("error")
def test_made_up_policies_draw_no_warning():
    check_product("term", premium_frequency="single")
