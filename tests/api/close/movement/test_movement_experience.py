"""The steps of experience, against closed forms and plain loops at constant forces."""

from datetime import date
from math import exp

import numpy as np
import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import thiele

pytestmark = pytest.mark.filterwarnings("error::thiele.ThieleWarning")

MU, NU, INTEREST = 0.02, 0.05, 0.04
BASIS = {"interest": INTEREST, "mortality": {"force": MU}, "lapse": {"force": NU}}
TOTALS = ("opening", "expected", "closing")


def endowment(basis=BASIS, **policy):
    fields = {"entry_age": 40, "term": 5, "sum_assured": 1000, "premium": 180, "premium_frequency": 12}
    return {"product": "endowment", "policy": {**fields, "renewal_expense": 10, **policy}, "basis": basis}


def book(**columns):
    return pl.DataFrame({"id": [f"P{n}" for n in range(len(next(iter(columns.values()))))], **columns})


def reserve(spec, policies):
    return thiele.value_portfolio(spec, policies).totals["reserve"] if len(policies) else 0


def surprises(steps):
    """The steps after the expected reserve that are not nil."""
    later = list(steps)[list(steps).index("expected") + 1 : -1]
    scale = max(abs(steps[step]) for step in (*TOTALS, "premiums", "benefits"))
    return {step: steps[step] for step in later if abs(steps[step]) > 1e-7 * scale}


@settings(max_examples=10, phases=[Phase.generate])
@given(
    months=st.lists(st.integers(0, 59), min_size=1, max_size=3),
    period=st.sampled_from([1, 3, 12, 18]),
    missing=st.floats(0, 0.5),
)
def test_a_book_that_behaves_as_expected_has_no_surprise_and_any_other_adds_up(months, period, missing):
    spec, starts = endowment(), np.array(months)
    gone = 100 * (1 - np.exp(-(MU + NU) * np.minimum(period, 60 - starts) / 12))
    opening = book(duration=starts / 12, count=np.full(len(starts), 100.0))
    closing = book(duration=(starts + period) / 12, count=100 - gone).filter(starts + period < 60)
    exits = book(deaths=gone * MU / (MU + NU), lapses=gone * NU / (MU + NU))
    steps = thiele.movement((spec, opening), (spec, closing), exits, period / 12).steps
    assert not surprises(steps)
    premiums = sum(
        1500 * exp(-(MU + NU) * k / 12) for start in months for k in range(min(period, 60 - start))
    )
    matured = (100 - gone)[starts + period >= 60].sum()
    assert steps["premiums"] == pytest.approx(premiums)
    assert steps["benefits"] == pytest.approx(-1000 * (exits["deaths"].sum() + matured))

    other, fewer = (
        endowment({**BASIS, "interest": 0.03}),
        closing.with_columns(pl.col("count") * (1 - missing)),
    )
    steps = thiele.movement((spec, opening), (other, fewer), period=period / 12).steps
    changes = [amount for step, amount in steps.items() if step not in TOTALS]
    assert steps["opening"] == pytest.approx(reserve(spec, opening))
    assert steps["opening"] + sum(changes) == pytest.approx(reserve(other, fewer), abs=1e-6)
    assert "unexplained" not in surprises(steps)


@pytest.mark.parametrize("compiling", ["never", "always"])
def test_dates_set_each_policys_own_period(monkeypatch, compiling):
    monkeypatch.setenv("THIELE_COMPILE", compiling)
    # The first policy's premium falls due on 30 June, less than six whole months after 31 December.
    entries = [date(2023, 8, 30), date(2024, 2, 15)]
    years = np.array([(6 - 1 / 31) / 12, (6 - 16 / 31 + 15 / 30) / 12])
    policies = book(entry_date=entries, birth_date=[date(1980, 3, 9)] * 2, count=[100.0, 100.0])
    specs = [endowment(valuation_date=day) for day in (date(2025, 12, 31), date(2026, 6, 30))]
    for spec in specs:
        del spec["policy"]["entry_age"]
    gone = 100 * (1 - np.exp(-(MU + NU) * years))
    exits = book(deaths=gone * MU / (MU + NU), lapses=gone * NU / (MU + NU))
    result = thiele.movement((specs[0], policies), (specs[1], policies.with_columns(count=100 - gone)), exits)
    assert result.period == 0.5
    assert not surprises(result.steps)
    assert result.exits["expected"].to_list() == pytest.approx([exits["deaths"].sum(), exits["lapses"].sum()])


def test_a_maturity_belongs_to_its_year_even_if_the_closing_file_still_has_it():
    spec, alive = endowment(), 100 * exp(-MU - NU)
    steps = thiele.movement(
        (spec, book(duration=[4], count=[100])), (spec, book(duration=[5], count=[alive]))
    ).steps
    assert steps["expected"] == 0
    assert surprises(steps) == pytest.approx({"maturities": 1000 * alive})


def test_numbers_that_do_not_reconcile_are_unexplained():
    spec, closing = endowment(), book(duration=[2], count=[90])
    with pytest.warns(thiele.ThieleWarning, match='is not the closing number for "P0"'):
        result = thiele.movement(
            (spec, book(duration=[1], count=[100])), (spec, closing), book(deaths=[2], lapses=[5])
        )
    assert result.steps["unexplained"] == pytest.approx(-3 * reserve(spec, closing) / 90)


def test_causes_can_be_listed_row_by_row_or_shown_by_the_closing_state():
    spec, opening = endowment(), book(duration=[1, 1, 1])
    wide = thiele.movement(
        (spec, opening), (spec, book(duration=[2])), book(deaths=[0, 1, 0], lapses=[0, 0, 1])
    )
    listed = pl.DataFrame({"id": ["P1", "P2"], "cause": ["Death", "surrender"]})
    assert thiele.movement((spec, opening), (spec, book(duration=[2])), listed).steps == wide.steps
    by_state = book(duration=[2, 2, 2], state=["alive", "dead", "lapsed"])
    assert thiele.movement((spec, opening), (spec, by_state)).steps == pytest.approx(wide.steps, abs=1e-6)


def test_changes_of_state_and_of_data_have_their_own_steps():
    delta, sickness, recovery = 0.05, 0.1, 0.6
    moves = {
        "healthy -> sick": sickness,
        "sick -> healthy": recovery,
        "healthy -> dead": MU,
        "sick -> dead": MU,
    }
    spec = {
        "product": "multi-state",
        "states": ["healthy", "sick", "dead"],
        "transition": [{"move": move, "rate": {"force": force}} for move, force in moves.items()],
        "payment": [{"name": "paid", "state": "sick", "amount": "income", "frequency": "continuous"}],
        "policy": {"entry_age": 40, "income": 1, "term": "life"},
        "basis": {"interest": {"force": delta}},
    }
    forces = np.array([[-sickness - MU, sickness], [recovery, -recovery - MU]])
    healthy, sick = np.linalg.solve(delta * np.eye(2) - forces, [0, 1])
    stay, fall_sick = expm(forces)[0]
    opening = book(duration=[0] * 4, state=["healthy"] * 4, income=[1] * 4)
    closing = book(duration=[1] * 3, state=["healthy", "sick", "healthy"], income=[1, 1, 3])
    assert surprises(thiele.movement((spec, opening), (spec, closing)).steps) == pytest.approx(
        {
            "deaths": (4 * (1 - stay - fall_sick) - 1) * healthy,
            "state_changes": (1 - 4 * fall_sick) * (sick - healthy),
            "policy_data": 2 * healthy,
        }
    )


@pytest.mark.parametrize("exits", [None, book(deaths=[0, 1])])
def test_a_death_that_leaves_a_widow_is_a_death(exits):
    delta = 0.05
    moves = {"married -> widow": "death", "widow -> dead": "death"}
    paid = {"married": 10, "widow": 5}
    spec = {
        "product": "multi-state",
        "states": ["married", "widow", "dead"],
        "transition": [{"move": move, "rate": {"force": MU}, "kind": kind} for move, kind in moves.items()],
        "payment": [{"name": s, "state": s, "amount": x, "frequency": "continuous"} for s, x in paid.items()],
        "policy": {"entry_age": 70, "term": "life"},
        "basis": {"interest": {"force": delta}},
    }
    widow = 5 / (delta + MU)
    married = (10 + MU * widow) / (delta + MU)
    opening, closing = book(duration=[0, 0]), book(duration=[1, 1], state=["married", "widow"])
    result = thiele.movement((spec, opening), (spec, closing), exits)
    expected = 2 * exp(-MU) * (married + MU * widow)
    assert surprises(result.steps) == pytest.approx({"deaths": married + widow - expected})
    assert result.exits.rows() == [("deaths", pytest.approx(2 * (1 - exp(-MU))), 1)]


def test_a_quota_share_cedes_its_share_of_every_step():
    def reinsured(basis):
        treaty = {"name": "quota", "kind": "quota-share", "share": 0.25}
        return {**endowment(basis, renewal_expense=0), "treaty": [treaty]}

    closing = reinsured({**BASIS, "mortality": {"force": 0.03}}), book(duration=[2, 0], count=[80, 5])
    result = thiele.movement((reinsured(BASIS), book(duration=[1], count=[100])), closing)
    assert surprises(result.steps).keys() == {"exits", "new_business", "mortality_basis"}
    for side, share in ((result.ceded, 0.25), (result.net, 0.75)):
        assert side == pytest.approx({step: share * x for step, x in result.steps.items()}, abs=1e-4)


def test_a_policy_that_fails_at_one_step_is_left_out_of_all():
    spec, opening = endowment(), book(duration=[1, 1], premium=[180, 180])
    closing = book(duration=[2, 2], premium=["180", "lost"])
    with pytest.warns(thiele.ThieleWarning, match="leaves out 1 of the policies"):
        result = thiele.movement((spec, opening), (spec, closing))
    assert result.rejected.select("id", "step").rows() == [("P1", "closing")]
    assert result.steps == pytest.approx(
        thiele.movement((spec, opening[:1]), (spec, closing[:1])).steps, abs=1e-6
    )


@pytest.mark.parametrize(
    ("exits", "message"),
    [
        (book(deaths=[-1]), "-1 is not a number of exits"),
        (book(deaths=["two"]), '"two" is not a number of exits'),
        (book(dths=[1]), "no column is a cause of exit"),
        (book(cause=["lapsse"]), 'Did you mean "lapses"'),
        (pl.DataFrame({"deaths": [1]}), "no column of policies' ids"),
    ],
)
def test_a_bad_record_of_exits_is_refused(exits, message):
    with pytest.raises(thiele.ThieleError, match=message):
        thiele.movement((endowment(), book(duration=[1])), (endowment(), book(duration=[2])), exits)


def test_durations_that_do_not_fit_the_period_draw_a_warning():
    with pytest.warns(thiele.ThieleWarning, match="has not grown by the period"):
        thiele.movement((endowment(), book(duration=[1])), (endowment(), book(duration=[1.25])))


def test_the_first_and_the_last_book_may_be_empty():
    spec, policies = endowment(), book(duration=[4.5])
    first = thiele.movement((spec, policies.clear()), (spec, policies), book(deaths=[0]).clear())
    assert surprises(first.steps) == pytest.approx({"new_business": reserve(spec, policies)})
    last = thiele.movement((spec, policies), (endowment(premium=1), policies.clear()))
    assert (last.steps["benefits"] < -900, last.steps["closing"], surprises(last.steps)) == (True, 0, {})
    assert "Closing reserve" in str(first) + str(last)


def test_a_row_that_splits_between_states_keeps_its_number():
    sickness = {"sickness": {"force": 0.1}, "recovery": {"force": 0.6}, "mortality": {"force": MU}}
    spec = {
        "product": "disability",
        "policy": {"entry_age": 40, "term": 10, "income": 100, "premium": 9},
        "basis": {"interest": INTEREST, "sick_mortality": {"force": MU}, **sickness},
    }
    counts = 500 * expm(np.array([[-0.1 - MU, 0.1], [0.6, -0.6 - MU]]))[0]
    opening = pl.DataFrame({"policy_no": ["M1"], "duration": 2, "state": "healthy", "count": 500})
    rows = {"policy_no": ["M1", "M1", "M2"], "duration": 3, "state": ["healthy", "sick", "dead"]}
    with pytest.warns(thiele.ThieleWarning, match="policy_no"):
        result = thiele.movement((spec, opening), (spec, pl.DataFrame({**rows, "count": [*counts, 1]})))
    assert not surprises(result.steps)
    assert result.notes[0].startswith("New business includes 1 of the closing rows")


def test_the_last_row_of_the_exits_counts_though_it_is_the_sum_of_the_others(folder):
    spec = {"product": "annuity", "policy": {"entry_age": 70, "annuity": 1, "term": 5}}
    spec["basis"] = {"interest": 0, "mortality": {"q": 0.1}}
    ids, deaths = ["1001", "1002", "1003", "the rest"], pl.Series([100, 200, 300, 600])
    opening = pl.DataFrame({"id": ids, "duration": 0, "count": 1000})
    pl.DataFrame({"id": ids, "deaths": deaths}).write_csv("exits.csv")
    closing = opening.with_columns(duration=1, count=1000 - deaths)
    with pytest.warns(thiele.ThieleWarning, match="the frame: the last row is valued"):
        result = thiele.movement((spec, opening), (spec, closing), "exits.csv")
    assert result.exits["actual"].item() == 1200
