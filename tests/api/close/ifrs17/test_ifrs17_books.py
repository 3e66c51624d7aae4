"""IFRS 17 on books of policies, against plain sums and against laws."""

import tomllib
from importlib.resources import files
from math import exp

import numpy as np
import polars as pl
import pytest
from ifrs17_books import (
    DEATH,
    LAPSE,
    MARGIN,
    assert_profit_is_net_cash,
    assert_reconciled,
    group,
    policies,
    term_spec,
)
from polars.testing import assert_frame_equal

import thiele

EXITS = DEATH + LAPSE
QUOTA = {"name": "quota", "kind": "quota-share", "share": 0.3}


def example(name, **changes):
    return tomllib.loads((files("thiele.specs") / "examples" / f"{name}.toml").read_text()) | changes


def value_by_hand(premium, duration, discount, death=DEATH):
    """The reserve of one policy of `term_spec`, whose claims are paid at the end of the policy year."""
    ends = np.array([year - duration for year in (1, 2, 3) if year > duration])
    leaving = -np.diff(np.exp(-(death + LAPSE) * ends), prepend=1)
    claims = 1e5 * death / (death + LAPSE) * np.sum(leaving * discount(ends))
    due = np.array([month / 12 - duration for month in range(36) if month / 12 >= duration - 1e-9])
    premiums = premium / 12 * np.sum(np.exp(-(death + LAPSE) * due) * discount(due))
    return claims - premiums + 100 * (duration == 0)


def test_a_quarter_between_anniversaries_on_a_curve(folder):
    (folder / "curve.csv").write_text("maturity,rate\n1,0.02\n2,0.03\n3,0.035\n4,0.04\n")

    def locked(times):
        return np.exp(-np.interp(times, [0, 1, 2, 3], np.log([1, 1.02, 1.03**2, 1.035**3])))

    def rolled(times):
        return locked(times + 0.25) / locked(0.25)

    def current(times):
        return 1.05**-times

    def risk(duration, discount, death=DEATH):
        return value_by_hand(1500, duration, discount, death * MARGIN) - value_by_hand(
            1500, duration, discount, death
        )

    dated = {"entry_date": "2025-11-15", "duration": None}
    start = (1 + 16 / 31) / 12
    with pytest.warns(thiele.ThieleWarning, match="recognised today"):
        first = thiele.ifrs17(term_spec("2025-12-31", {"curve": "curve.csv"}), policies(**dated))
    second = thiele.ifrs17(
        term_spec("2026-03-31", 0.05, 0.011), policies(count=97.0, **dated), previous=first
    )
    end, expected = start + 0.25, 100 * exp(-EXITS / 4)
    csm = -100 * (value_by_hand(1500, start, locked) + risk(start, locked))
    change = 97 * value_by_hand(1500, end, rolled, 0.011) - expected * value_by_hand(1500, end, rolled)
    ra_change = 97 * risk(end, current, 0.011) - expected * risk(end, rolled)
    units_later = 97 * (1 - end + sum(exp(-(0.011 + LAPSE) * (year - end)) for year in (1, 2)))
    release = (csm / locked(0.25) - change - ra_change) * 25 / (25 + units_later)
    claims = 1e7 * DEATH * (1 - exp(-EXITS / 4)) / EXITS
    wanted = {
        "pv": 97 * value_by_hand(1500, end, current, 0.011),
        "future_service_pv": change,
        "future_service_ra": ra_change,
        "csm_release": release,
        "claim": claims,
        "revenue": claims + release + 100 * risk(start, locked) - expected * risk(end, rolled),
        "finance_oci": 97
        * (value_by_hand(1500, end, current, 0.011) - value_by_hand(1500, end, rolled, 0.011)),
    }
    assert {name: group(second, "profitable")[name] for name in wanted} == pytest.approx(wanted, abs=0.05)
    assert_reconciled(second, first)


@pytest.mark.parametrize("approach", ["general", "premium-allocation"])
def test_a_reinsured_book_earns_its_net_cash(approach):
    closes = []
    for duration, interest, death, count in [
        (0, 0.03, 0.01, 100),
        (0.5, 0.04, 0.012, 96),
        (1.5, 0.01, 0.006, 91),
        (2.5, 0.02, 0.02, 80),
        (3, 0.03, 0.01, 78),
    ]:
        spec = term_spec(None, interest, death, [QUOTA], approach=approach)
        previous = closes[-1] if closes else None
        actuals = previous and pl.DataFrame({"group": ["onerous"], "claim": [1e5], "premium": [8e4]})
        closes.append(thiele.ifrs17(spec, policies(duration, count), previous=previous, actuals=actuals))
        assert_reconciled(closes[-1], previous)
    assert [each.period for each in closes] == [0, 0.5, 1, 1, 0.5]
    assert_profit_is_net_cash(closes)
    issued, held = group(closes[0], "onerous"), group(closes[0], "onerous/quota")
    assert held["loss_recovery"] == pytest.approx(0.3 * issued["loss_component"])
    assert held["ra"] == pytest.approx(-0.3 * issued["ra"])


def test_a_quota_share_takes_its_share_of_the_investment_component():
    spec = example("endowment", treaty=[QUOTA], bases={"risk": {"mortality": {"scale": 1.1}}})
    spec["basis"] = {"interest": 0.03, "mortality": {"q": 0.01}, "lapse": {"q": 0.05}}
    spec["policy"] = {
        "entry_age": 50,
        "term": 3,
        "sum_assured": 1000,
        "premium": 400,
        "surrender_value": "200 * t",
    }
    first = thiele.ifrs17(spec, pl.DataFrame({"id": ["a"], "duration": [0]}))
    issued, held = thiele.ifrs17(
        spec, pl.DataFrame({"id": ["a"], "duration": [1]}), previous=first
    ).groups.to_dicts()
    assert issued["investment_component"] > 0
    for name in ("claim", "investment_component", "premium"):
        assert held[name] == pytest.approx(-0.3 * issued[name])


def test_a_contract_that_joins_is_recognised_on_its_entry():
    first = thiele.ifrs17(term_spec("2025-12-31"), policies(None, entry_date="2025-12-31"))
    new = {"id": ["good", "new"], "premium": 1500.0, "entry_date": ["2025-12-31", "2026-08-31"]}
    second = thiele.ifrs17(
        term_spec("2026-12-31"), policies(None, [100 * exp(-EXITS), 50.0], **new), previous=first
    )
    at_entry, joined = group(first, "profitable")["csm"], group(second, "profitable")
    assert joined["members"] == "good,new"
    assert joined["new_csm"] == pytest.approx(at_entry / 2)
    assert joined["csm_accretion"] == pytest.approx(at_entry * (0.03 + (1.03 ** (1 / 3) - 1) / 2))
    assert joined["acquisition"] == pytest.approx(150 * 100)
    unexpected = 50 * (1 - exp(-EXITS / 3)) * value_by_hand(1500, 1 / 3, lambda times: 1.03**-times)
    assert joined["future_service_pv"] == pytest.approx(unexpected, abs=0.05)
    assert_reconciled(second, first)

    new |= {"id": ["good", "next"], "entry_date": ["2025-12-31", "2027-01-01"]}
    third = thiele.ifrs17(term_spec("2027-06-30"), policies(None, **new), previous=second)
    assert dict(third.policies.select("id", "group").rows()) == {
        "good": "profitable",
        "next": "profitable/2027",
    }


@pytest.mark.parametrize("discounted", [False, True])
def test_the_retrospective_estimate_is_what_closing_each_year_would_give(discounted):
    spec, close = term_spec(discount_units=discounted), None
    for year in range(3):
        book = policies(year, 100 * exp(-EXITS * year))
        close = thiele.ifrs17(spec, book, previous=close)
    estimated = thiele.ifrs17(spec, book, transition="retrospective")
    assert group(estimated, "profitable")["csm"] == pytest.approx(group(close, "profitable")["csm"], rel=1e-6)
    assert group(estimated, "onerous")["loss_component"] == pytest.approx(
        group(close, "onerous")["loss_component"], rel=0.1
    )
    assert estimated.groups["profit"].to_list() == [0, 0]


def test_a_cost_of_capital_is_the_risk_margin_at_that_cost():
    spec = term_spec(risk_adjustment={"regime": "solvency2-2016", "cost": "3%"})
    first = thiele.ifrs17(spec, policies())
    margin = thiele.capital(spec, policies(), "solvency2-2016")
    assert first.groups["ra"].sum() == pytest.approx(margin.risk_margin / 2)
    second = thiele.ifrs17(spec, policies(1, 100 * exp(-EXITS)), previous=first)
    released = 0.03 * margin.run_off["scr"][0] - 0.03 * margin.risk_margin / 2
    assert second.groups["ra_release"].sum() == pytest.approx(released)
    assert_reconciled(second, first)


@pytest.mark.filterwarnings("error::thiele.ThieleWarning")
def test_a_tapered_cost_of_capital_has_no_change_of_estimate_if_all_goes_as_expected():
    spec = term_spec(risk_adjustment={"regime": "solvency2-2027"})
    first = thiele.ifrs17(spec, policies().head(1))
    second = thiele.ifrs17(spec, policies(1, 100 * exp(-EXITS)).head(1), previous=first)
    assert second.groups["future_service_ra"].item() == pytest.approx(0, abs=1e-3)
    assert second.groups["ra_release"].item() > 0


def test_the_expected_risk_adjustment_is_the_same_if_a_state_reads_the_stay():
    def released(recovery):
        policy = {"entry_age": 45, "term": 2, "income": 1000, "premium": 150}
        basis = {
            "interest": 0.03,
            "sickness": {"force": 0.1},
            "recovery": {"force": recovery},
            "mortality": {"force": 0.01},
        }
        spec = {
            "product": "disability",
            "policy": policy,
            "basis": basis,
            "ifrs17": {"coverage_units": "income"},
        }
        spec["bases"] = {"risk": {"sickness": {"scale": 1.2}, "recovery": {"scale": 0.8}}}
        first = thiele.ifrs17(spec, pl.DataFrame({"id": ["a"], "duration": [0]}))
        return thiele.ifrs17(spec, pl.DataFrame({"id": ["a"], "duration": [0.5]}), previous=first).groups[
            "ra_release"
        ][0]

    assert released("0.5 + 1e-9 * exp(-stay)") == pytest.approx(released(0.5), rel=1e-4)


def test_a_new_unit_linked_policy_enters_with_an_empty_fund():
    spec = example(
        "unit-linked", ifrs17={"approach": "variable-fee"}, bases={"risk": {"mortality": {"scale": 1.1}}}
    )
    spec["policy"]["term"] = 3
    first = thiele.ifrs17(spec, pl.DataFrame({"id": ["a"], "duration": [0], "fund_today": [0]}), by="cohort")
    book = pl.DataFrame({"id": ["a", "b"], "duration": [1.0, 0.5], "fund_today": [2450, 1200]})
    second = thiele.ifrs17(spec, book, previous=first, actuals=pl.DataFrame({"underlying_return": [170]}))
    assert group(second, "year 1")["new_pv"] == pytest.approx(group(first, "year 1")["pv"])
    assert group(second, "year 1")["finance_expense"] == 170
    assert_reconciled(second, first)


def test_products_that_differ_in_approach_need_their_own_groups():
    specs = {"A": term_spec(), "B": term_spec(approach="premium-allocation")}
    book = policies(premium=1500.0, line=["A", "B"])
    with pytest.raises(thiele.ThieleError, match="Group by line and profitability"):
        thiele.ifrs17(specs, book, spec_column="line")
    accounts = thiele.ifrs17(specs, book, by=["line", "profitability"], spec_column="line")
    assert accounts.groups.select("group", "approach").rows() == [
        ("A/profitable", "general"),
        ("B/profitable", "premium-allocation"),
    ]


def test_a_policy_that_fails_is_in_no_figure():
    spec = term_spec(coverage_units="sum_assured * weight")
    accounts = thiele.ifrs17(spec, policies(premium=1500.0, weight=[1, -1]))
    assert accounts.rejected["id"].to_list() == ["bad"]
    assert_frame_equal(accounts.groups, thiele.ifrs17(spec, policies(weight=1).head(1)).groups)


def test_rows_that_share_an_id_are_one_contract(folder):
    spec = term_spec(risk_adjustment={"regime": "solvency2-2016"})
    apart = policies(premium=[1500.0, 2500.0])
    shared = apart.drop("id").with_columns(policy_no=pl.lit("both"))
    closes = []
    with pytest.warns(thiele.ThieleWarning, match="an earlier row has the policy_no"):  # noqa: PT031
        for book in (apart, shared):
            thiele.ifrs17(spec, book).save("close.json")
            closes.append(thiele.ifrs17(spec, book.with_columns(duration=1), previous="close.json").groups)
        with pytest.raises(thiele.ThieleError, match='"both" fall into the groups profitable and onerous'):
            thiele.ifrs17(term_spec(), shared.with_columns(premium=pl.Series([1500.0, 900.0])))
    assert closes[1]["members"].to_list() == ["both"]
    assert_frame_equal(closes[0].drop("members"), closes[1].drop("members"))


def test_a_row_without_an_id_is_listed_and_a_group_without_members_may_have_no_cash():
    first = thiele.ifrs17(term_spec(), policies(id=["good", ""]))
    assert "the id is empty" in first.rejected["cause"].item()
    assert any("confidence level (paragraph 119) is not worked out" in note for note in first.notes)
    actuals = pl.DataFrame({"group": ["profitable", "onerous"], "claim": [7, 0]})
    second = thiele.ifrs17(term_spec(), policies(1).head(1), previous=first, actuals=actuals)
    assert second.groups.select("group", "claim").rows() == [("profitable", 7)]
    with pytest.raises(thiele.ThieleError, match='no group "onerous"'):
        thiele.ifrs17(term_spec(), policies(1).head(1), previous=first, actuals=actuals.with_columns(claim=7))


def test_a_fund_gives_cover_from_the_premium_that_opens_it():
    policy = {"entry_age": 50, "term": 2, "premium": 1000, "premium_frequency": "single", "fund_growth": 0}
    spec = {
        "product": "unit-linked",
        "policy": policy | {"fund_charge": 0.1, "charge_frequency": 1, "charge_timing": "arrears"},
        "basis": {"interest": 0, "mortality": {"force": 0}},
        "ifrs17": {"coverage_units": "fund", "risk_adjustment": {"basis": "basis"}},
    }
    first = thiele.ifrs17(spec, pl.DataFrame({"id": "a", "duration": 0, "fund_today": 0}))
    second = thiele.ifrs17(spec, pl.DataFrame({"id": "a", "duration": 1, "fund_today": 900}), previous=first)
    assert second.groups["csm_release"].item() == pytest.approx((100 + 90) * 1000 / (1000 + 900))


def test_a_file_may_be_empty_only_once_the_cover_has_ended():
    first = thiele.ifrs17(term_spec(), policies(term=1))
    assert_profit_is_net_cash([first, thiele.ifrs17(term_spec(), policies().clear(), previous=first)])
    with pytest.raises(thiele.ThieleError, match="no policies"):
        thiele.ifrs17(term_spec(), policies().clear(), previous=thiele.ifrs17(term_spec(), policies()))


def test_a_book_in_force_starts_with_its_unearned_premiums_and_no_loss():
    spec, book = term_spec(approach="premium-allocation"), policies(0.25, term=1, premium_frequency=1)
    accounts = thiele.ifrs17(spec, book, transition="retrospective")
    assert group(accounts, "profitable")["remaining_coverage"] == pytest.approx(0.75 * 100 * (1500 - 100))
    assert group(accounts, "onerous")["loss_component"] > 0
    assert accounts.groups["profit"].to_list() == pytest.approx([0, 0], abs=1e-6)
