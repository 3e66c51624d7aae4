"""IAS 19 on plans that the cases do not cover, against plain loops."""

import math
from datetime import date

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import thiele
from thiele.solvers.close.pension_accounts import (
    CashFlow,
    ClosingObligations,
    Funding,
    OpeningPosition,
    account_lines,
)

MU = 0.02
MEMBERS = pl.DataFrame(
    {
        "id": ["A", "D", "R"],
        "state": ["active", "deferred", "retired"],
        "entry_age": [50.3, 55.0, 70.0],
        "service": [10.0, None, None],
        "salary": [40_000.0, None, None],
        "pension": [None, 5_000.0, 12_000.0],
        "count": [10.0, 5.0, 8.0],
    }
)
POLICY = {"accrual": 0.02, "average_years": 0, "salary_growth": 0.03, "revaluation": 0.02, "frequency": 1}
MONTHLY = {"frequency": 12}
GILTS = pl.DataFrame({"maturity": [1, 2, 5, 20], "rate": [0.02, 0.025, 0.035, 0.04]})


def plan(policy=None, basis=None, **rest):
    basis = {"interest": 0.04, "mortality": {"force": MU}, **(basis or {})}
    return {
        "product": "db-pension",
        "policy": {**POLICY, "term": 60, **(policy or {})},
        "basis": basis,
        **rest,
    }


def accounts(opening, closing, members=MEMBERS, **keywords):
    keywords = {"assets": (1e6, 1.1e6), "contributions": 5e4} | keywords
    return thiele.ias19((opening, MEMBERS), (closing, members), **keywords)


def as_expected(years):
    """The members after so many years in which every assumption came true."""
    return MEMBERS.with_columns(
        pl.col("entry_age", "service") + years,
        pl.col("salary") * 1.03**years,
        pl.col("pension") * pl.Series([1.0, 1.02**years, 1.0]),
        pl.col("count") * math.exp(-MU * years),
        term=60 - years,
    )


@pytest.mark.parametrize(("day", "years"), [(date(2026, 3, 31), 0.25), (date(2027, 6, 30), 1.5)])
def test_monthly_pensions_on_two_curves_leave_no_experience_when_all_goes_as_expected(day, years):
    curves = {"interest": 0.01, "pensioner_interest": 0}
    basis = {name: {"curve": GILTS, "spread": spread, "beyond": "repeat"} for name, spread in curves.items()}
    opening, closing = (
        plan(MONTHLY | {"valuation_date": each, "member_contribution": 0.05}, basis)
        for each in (date(2025, 12, 31), day)
    )
    result = accounts(opening, closing, as_expected(years))
    lines, months = result.lines, np.arange(round(12 * years)) / 12
    assert result.period == pytest.approx(years)
    assert lines["experience"] == pytest.approx(0, abs=1e-3)
    assert lines["benefits_paid"] == pytest.approx(-8_000 * np.exp(-MU * months).sum())
    ends = months + 1 / 12
    assert lines["member_contributions"] == pytest.approx(
        20_000 / 12 * (1.03**ends * np.exp(-MU * ends)).sum()
    )
    assert lines["demographic"] == lines["past_service_cost"] == 0
    assert lines["financial"] > 10_000  # the curve rises, and has not moved to its forward rates
    assert lines["closing_obligation"] == pytest.approx(
        thiele.value_portfolio(closing, as_expected(years)).totals["projected_liability"]
    )


def test_interest_allows_for_the_days_on_which_cash_moves():
    result = accounts(
        plan(MONTHLY), plan(MONTHLY), as_expected(0.5), period=0.5, contributions_at=0.2, benefits_paid=50_000
    )
    lines, months = result.lines, np.arange(6) / 12
    lost = 50_000 * np.average(1.04 ** (0.5 - months) - 1, weights=np.exp(-MU * months))
    assert result.discount_rate == pytest.approx(0.04)
    assert lines["interest_cost"] == pytest.approx(lines["opening_obligation"] * (1.04**0.5 - 1) - lost)
    assert lines["interest_income"] == pytest.approx(1e6 * (1.04**0.5 - 1) + 5e4 * (1.04**0.4 - 1) - lost)
    assert lines["benefits_paid"] == -50_000


def test_a_rate_that_reads_elapsed_is_rolled_forward():
    spec = plan(basis={"interest": "0.01 if elapsed < 1 else 0.04"})
    lines = accounts(spec, plan(), as_expected(1)).lines
    assert [lines["experience"], lines["financial"]] == pytest.approx([0, 0], abs=1e-3)


def test_an_unfunded_plan_has_no_return_on_assets():
    lines = accounts(plan(), plan(), as_expected(1), assets=(0, 0), contributions=None).lines
    assert lines["contributions"] == -lines["benefits_paid"] > 0
    assert lines["interest_income"] == lines["return_above_interest"] == 0


def test_each_change_is_classified_by_the_product_or_by_what_reads_it():
    def spec(n):
        linked = {"index": "prices", "cap": 0.03 + n / 100}
        policy = {"salary_growth": "prices + merit", "escalation": linked, "lump_sum": 2 + n, "assets": n}
        policy["spouse_entry_age"] = f"entry_age - {n}"
        basis = {
            "prices": 0.02 + n / 100,
            "mortality": {"force": "0.02 * load(1)"},
            "interest": "4%" if n else 0.04,
        }
        basis |= {"withdrawal": {"force": 0.01}} if n else {}
        return plan(policy, basis, formulas={"merit": n / 100, "load(x)": 1 + n / 10})

    result = accounts(spec(0), spec(1))
    assert dict(result.changes.select("key", "kind").iter_rows()) == {
        "policy.assets": "experience",
        "basis.withdrawal": "demographic",
        "policy.spouse_entry_age": "demographic",
        "formulas.load(x)": "demographic",
        "basis.prices": "financial",
        "formulas.merit": "financial",
        "policy.escalation.cap": "amendment",
        "policy.lump_sum": "amendment",
    }
    demographic = spec(0) | {"formulas": {"merit": 0, "load(x)": 1.1}}
    demographic["basis"]["withdrawal"] = {"force": 0.01}
    after = thiele.value_portfolio(demographic, MEMBERS).totals["projected_liability"]
    assert result.lines["demographic"] == pytest.approx(after - result.lines["opening_obligation"])


def test_a_change_of_unknown_kind_is_left_to_the_user():
    later = plan({"retirement_age": 67})
    with pytest.raises(thiele.ThieleError, match=r"differ in policy\.retirement_age, and Thiele cannot tell"):
        accounts(plan(), later)
    for kind, line in (("amendment", "past_service_cost"), ("demographic", "demographic")):
        lines = accounts(plan(), later, classify={"retirement_age": kind}).lines
        assert lines[line] == pytest.approx(lines["closing_obligation"] - lines["opening_obligation"])


def test_files_are_compared_by_content_and_read_from_their_own_folders(folder):
    for name, q in (("old", 0.02), ("same", 0.02), ("new", 0.03)):
        (folder / name).mkdir()
        pl.DataFrame({"age": range(40, 140), "q": q}).write_csv(folder / name / "q.csv")
        (folder / name / "plan.toml").write_text(
            'product = "db-pension"\npolicy = { accrual = 0.02, term = 60, frequency = 1 }\n'
            'basis = { interest = 0.04, mortality = { table = "q.csv" } }'
        )
    assert accounts("old/plan.toml", "same/plan.toml").changes.is_empty()
    lines = accounts("old/plan.toml", "new/plan.toml").lines
    assert lines["demographic"] == pytest.approx(lines["closing_obligation"] - lines["opening_obligation"])
    assert lines["demographic"] < 0


def test_a_named_basis_is_valued_and_the_others_are_ignored():
    def spec(funding, accounting):
        return plan(bases={"funding": {"interest": funding}, "accounts": {"interest": accounting}})

    result = accounts(spec(0.01, 0.05), spec(0.02, 0.06), basis="accounts")
    assert result.changes["key"].to_list() == ["bases.accounts.interest"]
    assert result.lines == pytest.approx(
        accounts(plan(basis={"interest": 0.05}), plan(basis={"interest": 0.06})).lines
    )


def test_any_product_serves_through_its_figures():
    """An award of 1,000 for each year of service, paid after five years to those who stay."""
    award = {"name": "award", "state": "staff", "at": "5 - served", "amount": "1000 * (served + further)"}
    spec = {
        "product": "multi-state",
        "states": ["staff", "gone"],
        "policy": {"further": 0, "term": 5},
        "basis": {"interest": 0.04, "leaving": {"force": 0.1}},
        "transition": [{"move": "staff -> gone", "rate": "leaving"}],
        "payment": [award],
        "figures": {
            "earned": {"kind": "benefit"},
            "next": {"kind": "benefit", "set": {"further": 1}},
            "cost": {"formula": "next - earned", "total": "sum"},
        },
    }
    staff = [pl.DataFrame({"served": [served], "count": [count]}) for served, count in ((2, 10), (3, 9))]
    lines = thiele.ias19(
        (spec, staff[0]), (spec, staff[1]), (0, 0), obligation="earned", service_cost="cost"
    ).lines
    assert lines["current_service_cost"] == pytest.approx(10_000 * math.exp(-0.3) / 1.04**2)
    assert lines["experience"] == pytest.approx((9 - 10 * math.exp(-0.1)) * 3_000 * math.exp(-0.2) / 1.04**2)


@pytest.mark.parametrize("when", ["opening", "closing"])
def test_a_member_who_cannot_be_valued_is_left_out_of_every_step_and_listed(when):
    specs = {"opening": plan(), "closing": plan(basis={"interest": 0.05})}
    members = MEMBERS[1:]
    bad = members.with_columns(pension=pl.Series([-1.0, 12_000.0]))
    books = [(spec, bad if name == when else members) for name, spec in specs.items()]
    with pytest.warns(thiele.ThieleWarning, match=f"1 of the {when} rows could not be valued. Both"):
        result = thiele.ias19(*books, (0, 0))
    assert result.rejected.select("valuation", "id").rows() == [("opening", "D"), ("closing", "D")]
    rest = thiele.ias19(*((spec, members[1:]) for spec in specs.values()), (0, 0))
    assert result.lines == pytest.approx(rest.lines)
    with pytest.raises(thiele.ThieleError, match="no member can be valued on both dates"):
        thiele.ias19(*((spec, rows[:1]) for spec, rows in books), (0, 0))


def test_sections_of_a_plan_add_up():
    opening, closing = ({"a": plan({"lump_sum": n}), "b": plan(basis={"interest": n / 100})} for n in (2, 3))
    members = MEMBERS.with_columns(section=pl.Series(["a", "a", "b"]))
    whole = thiele.ias19((opening, members), (closing, members), (0, 0), spec_column="section").lines
    parts = [
        thiele.ias19((opening[label], rows), (closing[label], rows), (0, 0)).lines
        for label, rows in (("a", MEMBERS[:2]), ("b", MEMBERS[2:]))
    ]
    assert whole == pytest.approx({name: parts[0][name] + parts[1][name] for name in whole})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"assets": 1e6}, "assets: .* is not a pair"),
        ({"contributions": None}, "needs the employer's contributions"),
        ({"benefits_paid": -5}, "benefits_paid: -5 should be an amount of 0 or more"),
        ({"classify": {"acrual": "amendment"}}, 'Did you mean "accrual"'),
        ({"classify": {"accrual": "rule"}}, "is no kind of change"),
        ({"funding_method": "traditional"}, 'need the figure "projected_liability"'),
    ],
)
def test_bad_arguments_are_refused(keywords, message):
    with pytest.raises(thiele.ThieleError, match=message):
        accounts(plan(), plan(), **keywords)


money, rate = st.floats(0, 1e6), st.floats(-0.02, 0.1)
flows = st.builds(lambda cash, share: CashFlow(cash, cash * share), money, rate)
ceilings = st.tuples(st.none() | money, st.none() | money)


@given(
    st.builds(OpeningPosition, money, money, money, flows, flows, rate),
    st.builds(ClosingObligations, money, money, money, money),
    st.builds(
        Funding,
        st.tuples(money, money),
        money,
        st.floats(0, 1),
        ceilings,
        st.none() | money,
        st.none() | money,
        money,
    ),
)
def test_every_reconciliation_adds_up(opening, closing, funding):
    lines = account_lines(opening, closing, funding)

    def total(names):
        return sum(-lines[name[1:]] if name[0] == "-" else lines[name] for name in names.split())

    remeasured = "experience demographic financial"
    paid = "member_contributions benefits_paid"
    sums = [
        (
            f"opening_obligation current_service_cost interest_cost {paid} {remeasured} past_service_cost",
            closing[-1],
        ),
        (
            f"opening_assets interest_income contributions {paid} -administration return_above_interest",
            funding.assets[1],
        ),
        ("opening_net_liability profit_or_loss oci -contributions", lines["closing_net_liability"]),
    ]
    for names, end in sums:
        assert total(names) == pytest.approx(end, abs=1e-6)
    limit = math.inf if funding.ceiling[1] is None else funding.ceiling[1]
    assert lines["closing_net_liability"] == pytest.approx(
        max(closing[-1] - funding.assets[1], -limit), abs=1e-6
    )


def test_an_index_that_goes_with_the_benefit_that_read_it_is_part_of_the_amendment():
    opening = plan(
        {"death_benefit_per_year": "1000 * index(prices)"}, {"prices": {"curve": GILTS, "beyond": "repeat"}}
    )
    lines = accounts(opening, plan()).lines
    assert lines["financial"] == 0
    assert lines["past_service_cost"] < 0
