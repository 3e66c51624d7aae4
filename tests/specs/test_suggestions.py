"""A suggestion names what was meant, or nothing."""

import re
import sys

import pytest

import thiele
from thiele.specs.errors import did_you_mean

BASIS = {"interest": 0.04, "mortality": {"force": 0.01}}
# By product, what an actuary might type for a field, and the first field that is offered. "-" is none.
TYPED = {
    "term": """
        face_amount:sum_assured FaceAmount:sum_assured sum_insured:sum_assured death_benefit:sum_assured
        Versicherungssumme:sum_assured capital_assuré:sum_assured sum_asured:sum_assured issue_age:entry_age
        age:entry_age Eintrittsalter:entry_age gender:sex dob:birth_date start_date:entry_date
        policy_term:term Laufzeit:term durée:term office_premium:premium Prämie:premium mode:premium_frequency
        prem_freq:premium_frequency ppt:premium_term cash_value:surrender_value indexation:escalation
        acquisition_cost:initial_expense maintenance_expense:renewal_expense deferred_period:deferral
        age_entry:entry_age premuim:premium amount:- account:- rate:- benefit:- expense:- smoker:-
        commission:- monthly_premium:- single_premium:- net_premium:- attained_age:- maturity_date:-
        exit_age:- lapse_rate:- reserve:- loading:- country:- interest:- status:- end_date:-
        """,
    "disability": """
        deferred_period:waiting_period elimination_period:waiting_period Karenzzeit:waiting_period
        benefit_term:benefit_period benefit_duration:benefit_period benefit:income
        waiver_of_premium:waiver off_period:-
        """,
    "annuity": "guarantee_period:guarantee period_certain:guarantee cola:escalation Rente:annuity",
    "db-pension": "nra:retirement_age accrual_rate:accrual employee_contribution:member_contribution",
    "unit-linked": "amc:fund_charge account_value:fund_today",
}


@pytest.mark.parametrize(
    ("product", "word", "field"),
    [(product, *pair.split(":")) for product, pairs in TYPED.items() for pair in pairs.split()],
)
def test_a_usual_word_leads_to_its_field_or_to_none(product, word, field):
    with pytest.raises(thiele.ThieleError, match="no such field") as refusal:
        thiele.value({"product": product, "policy": {word: 1}, "basis": BASIS})
    offered = re.search(r'Did you mean "(\w+)"', str(refusal.value))
    assert (offered[1] if offered else "-") == field


def test_a_period_is_offered_with_its_units():
    fields = ["benefit_period", "waiting_period", "deferred_weeks", "deferred_months"]
    offer = 'Did you mean "waiting_period" (in years), "deferred_weeks" or "deferred_months"? '
    assert did_you_mean("deferred_period", fields) == offer


@pytest.mark.parametrize(
    ("word", "name"),
    [
        ("morbidity", "mortality"),
        ("female", "male"),
        ("employee_share", "employer_share"),
        ("q2024", "q2025"),
    ],
)
def test_a_word_of_another_meaning_is_no_slip(word, name):
    assert did_you_mean(word, [name]) == ""


def reserve(mortality, **fields):
    policy = {"entry_age": 40, "term": 1, "sum_assured": 1e6, "premium": 0}
    spec = {"product": "term", "policy": policy, "basis": {"interest": 0, "mortality": mortality}}
    return thiele.value(spec, **fields).reserve()


@pytest.mark.parametrize("given", ["AM92", "am92", {"of": "AM92"}, {"table": "soa:AM92"}])
def test_a_published_table_is_found_by_its_name(given):
    # Formulae and Tables for Examinations (2002), AM92: q[40] is 0.000788.
    assert reserve(given) == pytest.approx(788)


def test_a_table_can_be_set_by_its_name():
    assert reserve({"force": 1}, **{"basis.mortality": "AM92"}) == pytest.approx(788)


@pytest.mark.parametrize(
    ("given", "way_out"),
    [
        ("2017 CSO", r'as \{ table = "soa:\d+" \}: soa:\d+ is 2017 .* lists all'),
        ("A1967-70", r"soa:258 is A1967-70 \(2\); soa:259 is A1967-70 \(5\)"),
        ("ZZ92", "has no such table.*FILE.csv"),
        ({"table": "AM92"}, r'no such file.*write \{ table = "soa:2360" \}'),
    ],
)
def test_any_other_name_of_a_table_is_told_how_to_get_it(given, way_out):
    with pytest.raises(thiele.ThieleError, match=way_out):
        reserve(given)


def test_without_the_tables_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymort", None)
    with pytest.raises(thiele.ThieleError, match=r"thiele\[soa\]"):
        reserve("AM92")


def test_a_field_named_like_a_table_keeps_its_meaning():
    spec = {
        "product": "multi-state",
        "states": ["alive", "dead"],
        "policy": {"term": 1, "AM92": 0.5},
        "basis": {"interest": 0, "mortality": "AM92"},
        "transition": [{"move": "alive -> dead", "rate": {"q": "mortality"}}],
    }
    assert thiele.value(spec).probability(1, "dead") == pytest.approx(0.5)
