"""What formulas may read of a scenario's path, and when."""

import numpy as np
import polars as pl
import pytest
from path_specs import DEATHS, INTEREST, RETURNS, by_path, certain, rates

import thiele
from thiele import ThieleError

FUND = 1000 * np.cumprod(1 + np.array(RETURNS), axis=1)
DISCOUNT = 1 / np.cumprod(1 + np.array(INTEREST), axis=1)


def with_lives(amount, **parts):
    spec = certain(1000, states=["alive", "dead"], transition=[DEATHS], **parts)
    spec["payment"].append({"name": "death", "on": "alive -> dead", "amount": amount})
    return spec


@pytest.mark.parametrize(
    ("amount", "expected"),
    [
        ("fund(t - 1)", FUND[:, 3]),
        ("fund(2)", FUND[:, 1]),
        ("fund(2.5)", np.sqrt(FUND[:, 1] * FUND[:, 2])),
        ("1000 * index(equity)", FUND[:, 4]),
        ("1000 * compounded(index_linked(equity), 0, t)", FUND[:, 4]),
    ],
)
def test_the_past_may_be_read(amount, expected):
    assert by_path(certain(amount)) == pytest.approx(expected * DISCOUNT[:, 4])


@pytest.mark.parametrize(
    ("growth", "factors"),
    [
        ("(1 + equity) * (1 - 0.015) - 1", (1 + np.array(RETURNS)) * 0.985),
        ("(1 + equity) / (1 + interest) - 1", (1 + np.array(RETURNS)) / (1 + np.array(INTEREST))),
        ("max(equity, 0)", 1 + np.maximum(RETURNS, 0)),
        ("0.6 * equity + 0.4 * interest", 1 + 0.6 * np.array(RETURNS) + 0.4 * np.array(INTEREST)),
    ],
)
def test_growth_reads_the_steps_rate(growth, factors):
    spec = certain("fund", accounts={"fund": {"opening": 1, "growth": growth}})
    assert by_path(spec) == pytest.approx(factors.prod(axis=1) * DISCOUNT[:, 4], rel=1e-10)


def test_interest_may_be_a_formula_of_paths():
    spec = certain(1, accounts={}, basis={"cash": rates(INTEREST), "interest": "cash + 0.01"})
    assert by_path(spec) == pytest.approx(1 / np.prod(1.01 + np.array(INTEREST), axis=1))


def test_a_claim_may_read_as_far_as_its_date_of_payment():
    spec = with_lives("fund(ceil(t))")
    spec["transition"] = [{"move": "alive -> dead", "rate": {"force": 0.1}}]
    with pytest.raises(ThieleError, match="sees the future"):
        by_path(spec)
    spec["payment"][1]["paid"] = "end-of-year"
    assert by_path(spec, "death") == pytest.approx((FUND * DISCOUNT) @ -np.diff(np.exp(-0.1 * np.arange(6))))


def test_a_figure_may_read_a_later_balance():
    assert thiele.value(certain(1, figures={"pot": "fund(4)"}), scenario=2).figures["pot"] == pytest.approx(
        FUND[1, 3]
    )


LAPSES = {"move": "alive -> dead", "rate": {"force": "0.1 - 0.1 * equity"}}
SPREAD = {"move": "alive -> dead", "rate": {"force": "fund / 1e5", "fractional": "uniform"}}
CREDITED = {"fund": {"opening": 1, "change": "fund * equity"}}


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (certain("1000 * equity"), r"payment\[1\].amount: this reads equity, whose rate for a step"),
        (
            certain("fund * bonus", formulas={"bonus": "max(interest, 0)"}),
            "formulas.bonus: this reads interest",
        ),
        ({**with_lives("fund"), "transition": [LAPSES]}, "rate.force: this reads equity"),
        (certain("fund", accounts=CREDITED), "this reads equity"),
        (certain("fund", update=[{"set": "fund = fund * (1 + interest)"}]), "this reads interest"),
        (with_lives("fund(t + 1)"), "this reads fund at t = 2 when t is only 1"),
        (with_lives("fund(3)"), "this reads fund at t = 3 when t is only 1"),
        (with_lives("index(equity, 5)"), "this reads the index of equity at t = 5"),
        (with_lives("index_linked(equity)"), "sees the future"),
        (with_lives("compounded(index_linked(equity, 0, 0.05), 0, t + 0.5)"), "sees the future"),
        (certain("compounded(equity, 0, t)"), r"Write index_linked\(equity\)"),
        ({**with_lives(1), "transition": [SPREAD]}, "fractional: this spreads a whole year"),
        (with_lives("reserve"), r"payment\[2\].amount: reserve would follow the future path of interest"),
        (with_lives("pv('basis', 'paid')"), "would follow the future path of interest"),
        (with_lives("fund + reserve('flat')", bases={"flat": {"interest": 0.02}}), "future path of equity"),
        (
            with_lives("pv('now', 'paid')", bases={"now": {"interest": "current"}}),
            "paths of interest have none",
        ),
        (
            with_lives(1, treaty=[{"name": "re", "kind": "yrt", "retention": 0, "rate": "0.01"}]),
            "future path",
        ),
        (certain("fund", 6), "is needed 6 years after the valuation date, but its paths end at 5"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_refusals(spec, message):
    with pytest.raises(ThieleError, match=message):
        thiele.value(spec, scenario=1).reinsurance  # noqa: B018


def test_a_current_basis_cannot_be_valued_by_itself():
    with pytest.raises(ThieleError, match="nothing can be valued on this basis by itself"):
        thiele.value(certain(1, bases={"now": {"interest": "current"}}), basis="now")


def test_a_specs_own_names_keep_their_meanings():
    spec = certain("scenario", accounts={}, basis={"interest": "current", "current": 0.25})
    assert thiele.value(spec, scenario=1.25**5).reserve() == pytest.approx(1)


def bond_spec(interest, on, due):
    """Pays, at `on`, that day's price of 1 at `due`."""
    spec = certain("face", due, accounts={}, basis={"interest": interest, "face": 0})
    spec["bases"] = {"now": {"interest": "current", "face": 1}}
    spec["payment"].append({"name": "price", "state": "alive", "at": on, "amount": "pv('now', 'paid')"})
    return spec


@pytest.mark.parametrize(
    ("on", "due", "price"),
    [
        (1, 1.5, 1.02**-0.5),
        (1, 3, 1.02**-0.5 * 1.04**-1.5),
        (1.5, 3.5, 1.02**-0.5 * 1.04**-1.5),
        (1, 5, 1.04**-4),
        (2, 3, 1 / 1.05),
    ],
)
def test_a_files_yields_hold_from_their_date(on, due, price):
    yields = {"y1": [0.01, 0.02, 0.05, 0, 0, 0], "y3": [0.01, 0.04, 0.06, 0, 0, 0]}
    frame = pl.DataFrame({"scenario": 1, "t": range(6), "cash": [None, *[0.0] * 5], **yields}, strict=False)
    interest = rates(frame, value="cash", yields={"1": "y1", "3": "y3"})
    assert by_path(bond_spec(interest, on, due), "price", 1) == pytest.approx([price])


def test_each_basis_has_its_own_current_curve():
    spec = bond_spec(rates(INTEREST, yields="flat"), 2, 5)
    spec["bases"]["flat"] = {"interest": 0.1}
    spec["figures"] = {"flat_price": {"payments": "price", "basis": "flat"}}
    valued = thiele.value(spec, scenario=4)
    assert valued.present_values["price"] == pytest.approx(DISCOUNT[3, 1] / 1.07**3)
    assert valued.figures["flat_price"] == pytest.approx(1.1**-5)


def test_a_level_holds_from_its_date_and_any_formula_may_read_it():
    spec = certain(
        "market", 2.5, accounts={}, basis={"interest": 0, "market": {"paths": INTEREST, "holds": "level"}}
    )
    assert by_path(spec) == pytest.approx([path[2] for path in INTEREST])


def test_a_premium_is_not_solved_on_paths_that_start_after_entry():
    spec = certain("fund", policy={"term": 5, "duration": 1, "premium": "solve"})
    spec["payment"].append({"name": "premium", "kind": "premium", "state": "alive", "amount": "premium"})
    with pytest.raises(ThieleError, match='"solve" is at entry'):
        thiele.value(spec, scenario=1)


def test_one_premium_is_solved_for_all_scenarios():
    spec = certain("max(1400 - fund, 0)", policy={"term": 5, "premium": "solve"})
    spec["payment"].append({"name": "premium", "kind": "premium", "state": "alive", "amount": "premium"})
    cost = np.maximum(1400 - FUND[:, 4], 0) * DISCOUNT[:, 4]
    assert thiele.value(spec).solved["premium"] == pytest.approx(cost.sum() / (4 + DISCOUNT[:, :4].sum()))


def test_a_later_reserve_needs_one_scenario():
    with pytest.raises(ThieleError, match="would need scenarios within each scenario"):
        thiele.value(certain(1)).reserve(2)
    with pytest.raises(ThieleError, match=r"figures\.later\.at: a present value at a later time"):
        thiele.value(certain(1, figures={"later": {"payments": "paid", "at": 2}}))
    assert thiele.value(certain(1), scenario=1).reserve(4) == pytest.approx(1 / 1.06)


@pytest.mark.parametrize(
    ("amount", "duration", "warns"),
    [("max(1000 - fund, 0)", 0.5, True), ("max(1000 - fund, 0)", 1, False), ("fund", 0.5, False)],
)
def test_only_a_guarantee_between_dates_draws_a_warning(recwarn, amount, duration, warns):
    thiele.value_portfolio(with_lives(amount), pl.DataFrame({"id": [1, 2], "duration": [0.0, duration]}))
    assert any("between scenario dates" in str(each.message) for each in recwarn) == warns


def test_a_books_paths_start_on_the_valuation_date_and_a_policy_that_outlasts_them_is_named():
    policies = pl.DataFrame({"id": ["a", "b", "c"], "duration": [0.3, 7.5, 0.0], "term": [4, 10, 6]})
    spec = certain("fund", "term", policy={})
    book = thiele.value_portfolio(spec, policies)
    logs = np.log(np.column_stack([np.full(4, 1000), FUND * DISCOUNT]))
    means = [np.mean([np.exp(np.interp(left, range(6), path)) for path in logs]) for left in (3.7, 2.5)]
    assert book.policies["reserve"].to_list() == pytest.approx(means)
    assert book.rejected["id"].to_list() == ["c"]
    assert "its paths end at 5" in book.rejected["cause"][0]
