"""Stresses on contracts of every shape, against closed forms and specs that are stressed by hand."""

from datetime import date
from math import exp, log

import pytest
from capital_books import MAKEHAM, STANDARD, TERM, TERMS, changed, loss, one_stress, reserve, row

import thiele

DEATHS_UP = {"death": {"scale": 1.15}}
CATASTROPHE = {"death": {"add": 0.0015, "years": 1}}
MASS = {"lapse": {"at_once": 0.4}}
TABLE = {"q": [0.002 * 1.1**n for n in range(65)] + [1], "from_age": 40}
ENDOWMENT = {
    "product": "endowment",
    "policy": {"premium": "solve", "premium_frequency": 12, "surrender_value": "0.9 * reserve('pricing')"},
    "basis": {"interest": 0.04, "mortality": TABLE, "lapse": {"q": 0.05}},
    "bases": {"pricing": {"interest": 0.01, "lapse": {"force": 0}}},
}
SAVER = row(entry_age=45.3, term=10, duration=4.6, sum_assured=50_000)
SICKNESS = {
    "product": "disability",
    "policy": {"entry_age": 40, "term": 5, "income": 1000, "premium": 0},
    "basis": {"interest": 0.03, "mortality": {"force": 0.01}, "sickness": {"force": 0.05}},
}


def by_hand(spec, policies, **entries):
    """The rise in the reserve on a basis with these entries. Premiums and `reserve('pricing')` are held."""
    return reserve(changed(spec, bases={"x": entries}), policies, basis="x") - reserve(spec, policies)


def multi_state(transitions, payments, **sections):
    states = list(dict.fromkeys(end for each in transitions for end in each["move"].split(" -> ")))
    spec = {"product": "multi-state", "states": states, "transition": transitions, "payment": payments}
    return changed(spec | {"policy": {"term": 1}, "basis": {"interest": 0}}, **sections)


@pytest.mark.parametrize("bases", [ENDOWMENT["bases"], {}])
def test_solved_premiums_and_pricing_reserves_are_held(bases):
    spec = ENDOWMENT | {"bases": bases}
    assert loss(spec, SAVER, moves=DEATHS_UP) == pytest.approx(
        by_hand(spec, SAVER, mortality={"scale": 1.15})
    )
    assert loss(spec, SAVER, spot="r - 0.01") == pytest.approx(by_hand(spec, SAVER, interest=0.03))


def test_a_mass_lapse_pays_the_surrender_value_of_the_day():
    promised = 0.9 * reserve(ENDOWMENT, SAVER, basis="pricing")
    assert loss(ENDOWMENT, SAVER, moves=MASS) == pytest.approx(0.4 * (promised - reserve(ENDOWMENT, SAVER)))


def test_each_policy_discontinues_in_its_worst_way():
    spec = changed(
        ENDOWMENT, policy={"surrender_value": 0, "paid_up_factor": 0.7}, basis={"paid_up": {"q": 0.02}}
    )
    paid_up = reserve(spec, SAVER, state="paid-up", factor=0.7)
    both = MASS | {"paid_up": {"at_once": 0.4}}
    assert loss(spec, SAVER, moves=both) == pytest.approx(0.4 * (paid_up - reserve(spec, SAVER)))
    generous = changed(spec, policy={"surrender_value": 45_000})
    assert loss(generous, SAVER, moves=both) == pytest.approx(0.4 * (45_000 - reserve(generous, SAVER)))


def test_a_policy_in_its_last_year_may_lapse_but_an_annuity_in_payment_may_not():
    last = row(entry_age=30, term=5, duration=4, sum_assured=1000, premium=500)
    assert loss(TERM, last, moves=MASS) == pytest.approx(-0.4 * reserve(TERM, last))
    annuity = TERM | {"product": "annuity"}
    assert loss(annuity, row(entry_age=65, annuity=100, premium=5000), moves=MASS) == 0


def test_real_dates_and_monthly_lapses():
    spec = changed(
        TERM, policy={"valuation_date": date(2026, 6, 30), "lapse_frequency": 12, "premium_frequency": 12}
    )
    spec["basis"] = {
        "interest": 0.03,
        "mortality": TABLE,
        "lapse": {"q": [0.3, 0.2, 0.1], "beyond": "repeat"},
    }
    book = row(
        birth_date=date(1975, 3, 9), entry_date=date(2025, 2, 17), term=6, sum_assured=1e5, premium=900
    )
    assert loss(spec, book, moves={"lapse": {"scale": 1.5}}) == pytest.approx(
        by_hand(spec, book, lapse={"scale": 1.5})
    )
    stepped = "1.35 if elapsed < 1 else 1.25"
    assert loss(spec, book, moves={"death": {"scale": stepped}}) == pytest.approx(
        by_hand(spec, book, mortality={"scale": stepped})
    )


@pytest.mark.parametrize(
    "causes",
    [
        [{"rate": TABLE}],
        [{"rate": {"force": 0.02}}, {"rate": MAKEHAM}],
        [{"rate": {"force": 0.02}, "end": 3.5}, {"rate": {"force": 0.02}, "start": 3.5}],
        [{"rate": {"force": 0.02}, "frequency": 4}],
    ],
)
def test_a_catastrophe_adds_once_to_a_lifes_probability_of_death(causes):
    deaths = [{"move": "alive -> dead", "kind": "death", **cause} for cause in causes]
    spec = multi_state(deaths, [{"name": "death", "on": "alive -> dead", "amount": 1, "end": 4.25}])
    assert loss(spec, row(entry_age=60.4, duration=3.25, term=9), moves=CATASTROPHE) == pytest.approx(0.0015)


def test_stresses_reach_yearly_probabilities_and_dependent_rates():
    claim = [{"name": "death", "on": "alive -> dead", "amount": 1}]
    dated = multi_state(
        [{"move": "alive -> dead", "kind": "death", "probability": 0.1, "frequency": 1}], claim
    )
    assert loss(
        dated, row(count=1), moves={"death": {"scale": "1.35 if elapsed < 1 else 9"}}
    ) == pytest.approx(0.035)
    assert loss(dated, row(count=1), moves=CATASTROPHE) == pytest.approx(0.0015)

    def exits(others):
        rates = {"dead": ("death", 0.1), "gone": ("retirement", others)}
        moves = [
            {"move": f"alive -> {to}", "kind": k, "rate": {"q": q, "dependent": True}}
            for to, (k, q) in rates.items()
        ]
        return multi_state(moves, claim)

    assert loss(exits(0.5), row(count=1), moves=CATASTROPHE) == pytest.approx(0.0015)
    assert loss(exits(0.9), row(count=1), moves=DEATHS_UP) == pytest.approx(0.115 / 1.015 - 0.1)


def test_a_catastrophe_strikes_each_of_two_lives_and_leaves_a_common_shock():
    spec = {
        "product": "joint-life",
        "policy": {"entry_age": 60, "spouse_entry_age": 55, "term": 1, "sum_assured": 1, "premium": 0},
        "basis": {"interest": 0, "mortality": {"force": 0.02}, "common_shock": {"force": 0.001}},
    }
    expected = (exp(-0.02) ** 2 - (exp(-0.02) - 0.0015) ** 2) * exp(-0.001)
    assert loss(spec, row(count=1), moves=CATASTROPHE) == pytest.approx(expected)


def test_expenses_grow_faster_term_by_term():
    amount = "10 * 1.02 ** t + 5 + 7 * index(inflation)"
    upkeep = {"name": "upkeep", "kind": "expense", "state": "alive", "amount": amount}
    commission = {
        "name": "commission",
        "kind": "expense",
        "tags": "commission",
        "state": "alive",
        "amount": 99,
    }
    still = [{"move": "alive -> dead", "kind": "death", "rate": {"force": 0}}]
    spec = multi_state(still, [upkeep, commission], basis={"inflation": 0.04})
    terms = [(10 * 1.02**2, 1.02), (5, 1), (7, 1.04)]
    expected = sum(now * (1.1 * (growth + 0.01) ** k - growth**k) for now, growth in terms for k in range(6))
    changes = {"expense": {"scale": 1.1, "inflation": "1%"}, "commission": {"scale": 1}}
    assert loss(spec, row(duration=2, term=8), payments=changes) == pytest.approx(expected)


def test_a_fund_that_earns_the_interest_follows_its_stress():
    exits = [{"move": "alive -> gone", "kind": "lapse", "rate": {"force": 0.1}}]
    payments = [
        {"name": "surrender", "on": "alive -> gone", "amount": "0.95 * fund"},
        {"name": "maturity", "state": "alive", "at": "term", "amount": "fund"},
    ]
    fund = {"fund": {"opening": 1000, "growth": "interest"}}
    spec, book = (
        multi_state(exits, payments, accounts=fund, basis={"interest": 0.03}),
        row(duration=2.5, term=7),
    )
    assert loss(spec, book, spot="r + 0.01 * sqrt(m)") == pytest.approx(0, abs=1e-6)
    assert loss(spec, book, moves=MASS) == pytest.approx(0.4 * -50 * exp(-0.45))


def test_a_scheme_is_stressed_on_its_tables_and_on_both_its_rates_of_interest():
    spec = {
        "product": "db-pension",
        "policy": {"guarantee": 5, "spouse_share": 0.5, "spouse_entry_age": "entry_age - 3"},
        "basis": {"interest": 0.05, "pensioner_interest": 0.03, "mortality": TABLE},
    }
    book = row(entry_age=58, service=20, salary=40_000, accrual=1 / 60, revisable="yes")
    result = thiele.capital(spec, book, STANDARD, "none")
    plain = book.drop("revisable")
    assert result.charges["longevity"] == pytest.approx(by_hand(spec, plain, mortality={"scale": 0.8}))
    assert result.charges["revision"] == pytest.approx(0.03 * result.best_estimate)
    assert loss(spec, plain, spot="r + 0.01") == pytest.approx(
        by_hand(spec, plain, interest=0.06, pensioner_interest=0.04)
    )


def test_losses_are_net_of_reinsurance():
    spec = {"product": "term", "policy": {"lapse_frequency": 1}, "basis": TERM["basis"]}
    ceded = spec | {"treaty": [{"name": "quota", "kind": "quota-share", "share": 0.3}]}
    gross, net = (thiele.capital(each, TERMS, STANDARD) for each in (spec, ceded))
    assert net.best_estimate == pytest.approx(gross.best_estimate)
    assert net.recoverable == pytest.approx(0.3 * gross.best_estimate)
    for name in ("mortality", "catastrophe", "lapse_up", "lapse_down", "lapse_mass", "interest_up"):
        assert net.charges[name] == pytest.approx(0.7 * gross.charges[name])
    assert net.risk_margin == pytest.approx(0.7 * gross.risk_margin)


def test_a_reinsurers_rates_do_not_follow_the_stress():
    treaty = {"name": "risk", "kind": "yrt", "share": 1, "reserve": 0, "rate": "1.2 * mortality"}
    spec = {"product": "term", "basis": {"interest": 0, "mortality": {"force": 0.01}}, "treaty": [treaty]}
    assert loss(
        spec, row(entry_age=40, term=1, sum_assured=1e5, premium=0), moves=DEATHS_UP
    ) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("recovery", "stressed"), [(0.3, 0.24), (2, 2 - log(1.2))])
def test_income_protection_goes_to_the_health_module(recovery, stressed):
    spec = changed(
        SICKNESS, basis={"recovery": {"force": recovery}}, policy={"health_module": True, "revisable": 1}
    )
    result = thiele.capital(spec, row(duration=0.5), STANDARD, "none")
    sickness = {"scale": "1.35 if elapsed < 1 else 1.25"}
    disability = by_hand(spec, row(duration=0.5), sickness=sickness, recovery={"force": stressed})
    longevity = by_hand(spec, row(duration=0.5), mortality={"scale": 0.8})
    revision = 0.04 * result.best_estimate
    health = (disability**2 + longevity**2 + revision**2 + 0.5 * longevity * revision) ** 0.5
    assert result.charges["health"] == pytest.approx(health)
    assert result.charges["life"] == 0


def test_an_untagged_transition_draws_a_warning_and_a_tagged_matrix_is_refused():
    claim = [{"name": "death", "on": "alive -> dead", "amount": 1}]
    spec = multi_state([{"move": "alive -> dead", "rate": {"force": 0.1}}], claim)
    with pytest.warns(thiele.ThieleWarning, match=r'transition\[1\]: "alive -> dead" has no kind'):
        result = thiele.capital(spec, row(count=1), one_stress(moves=DEATHS_UP))
    assert "These stresses find nothing to change, and so are 0: it." in result.notes
    chain = spec | {"transition": [{"matrix": [[0.9, 0.1], [0, 1]], "frequency": 1, "kind": "death"}]}
    with pytest.raises(thiele.ThieleError, match="a matrix holds many moves"):
        loss(chain, row(count=1), moves=DEATHS_UP)


@pytest.mark.parametrize(("end", "share"), [("term - 1", 0.4), (3, 0)])
def test_a_mass_lapse_in_the_last_year_reaches_a_specs_own_yearly_lapses(end, share):
    """Lapses that end a year early only to spare the day of maturity leave the right to lapse open."""
    spec = {
        "product": "multi-state",
        "states": ["alive", "lapsed"],
        "policy": {"term": 5},
        "basis": {"interest": 0, "lapse": {"q": 0.1}},
        "transition": [
            {"move": "alive -> lapsed", "rate": "lapse", "kind": "lapse", "frequency": 1, "end": end}
        ],
        "payment": [{"name": "premium", "kind": "premium", "state": "alive", "amount": 100, "frequency": 1}],
    }
    assert loss(spec, row(duration=4), moves={"lapse": {"at_once": 0.4}}) == pytest.approx(share * 100)
