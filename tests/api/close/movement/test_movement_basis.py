"""The steps of the basis, against separate valuations of specs that are written out by hand."""

from pathlib import Path

import polars as pl
import pytest

import thiele

pytestmark = pytest.mark.filterwarnings("error::thiele.ThieleWarning")

OPENING = pl.DataFrame({"id": ["A", "B"], "entry_age": [40, 50], "duration": [1, 3]})
CLOSING = OPENING.with_columns(pl.col("duration") + 1)


def term(policy=(), rest=(), **basis):
    return {
        "product": "term",
        "policy": {"term": 10, "sum_assured": 10_000, "premium": 150, **dict(policy)},
        "basis": {"interest": 0.04, "mortality": {"q": 0.01}, **basis},
        **dict(rest),
    }


def reserve(spec, policies=CLOSING):
    return thiele.value_portfolio(spec, policies).totals["reserve"]


def basis_steps(result):
    names = list(result.steps)
    return {
        step: x for step in names[names.index("new_business") + 1 : -1] if abs(x := result.steps[step]) > 1e-6
    }


def test_a_file_of_the_same_name_is_compared_by_its_contents(folder):
    for year, rate in (("old", 0.01), ("new", 0.012), ("same", 0.01)):
        Path(year).mkdir()
        Path(year, "q.csv").write_text("age,q\n" + "".join(f"{age},{rate}\n" for age in range(30, 70)))
        Path(year, "spec.toml").write_text(
            'product = "term"\npolicy = { term = 10, sum_assured = 10000, premium = 150 }\n'
            f'basis = {{ interest = {0.03 if year == "new" else 0.04}, mortality = {{ table = "q.csv" }} }}'
        )
    result = thiele.movement(("old/spec.toml", OPENING), ("new/spec.toml", CLOSING))
    heavier = reserve(term(mortality={"q": 0.012}))
    expected = {"mortality_basis": heavier - reserve(term()), "economic": reserve("new/spec.toml") - heavier}
    assert basis_steps(result) == pytest.approx(expected)
    assert result.changes["key"].to_list() == ["basis.mortality", "basis.interest"]
    assert thiele.movement(("old/spec.toml", OPENING), ("same/spec.toml", CLOSING)).changes.is_empty()


def test_a_formula_of_elapsed_is_rolled_forward():
    opening = term(interest="0.02 if elapsed < 3 else 0.05")
    rolled = term(interest="0.02 if elapsed < 2 else 0.05")
    assert not basis_steps(thiele.movement((opening, OPENING), (rolled, CLOSING)))
    unchanged = thiele.movement((opening, OPENING), (opening, CLOSING))
    assert basis_steps(unchanged) == pytest.approx({"economic": reserve(opening) - reserve(rolled)})


def test_new_business_may_run_to_the_end_of_the_opening_curve(folder):
    Path("curve.csv").write_text("maturity,rate\n1,0.04\n11,0.04\n")
    spec = term(interest={"curve": "curve.csv"})
    closing = pl.concat([CLOSING, pl.DataFrame({"id": ["C"], "entry_age": [30], "duration": [0]})])
    steps = thiele.movement((spec, OPENING), (spec, closing)).steps
    assert steps["new_business"] == pytest.approx(reserve(term(), closing[2:]))


def test_a_new_name_goes_with_the_assumption_that_reads_it():
    heavier = {"policy": {"loading": 1.2}, "mortality": {"q": 0.01, "scale": "loading"}}
    lapsing = {**heavier, "lapse": {"q": 0.05}}
    rider = {"payment": [{"name": "bonus", "state": "alive", "amount": 100, "at": 9}]}
    costly = {**lapsing, "policy": {"loading": 1.2, "renewal_expense": 20}}
    values = [reserve(spec) for spec in (term(), term(**heavier), term(**lapsing), term(**costly))]
    values.append(reserve(closing := term(**costly, rest=rider)))
    steps = basis_steps(thiele.movement((term(), OPENING), (closing, CLOSING)))
    assert list(steps) == ["mortality_basis", "lapse_basis", "expense_basis", "contract"]
    assert list(steps.values()) == pytest.approx(pl.Series(values).diff().drop_nulls().to_list())


def test_the_closing_file_may_have_a_new_rating_factor():
    layout = {"portfolio": {"columns": {"smoker": "SMK"}, "codes": {"smoker": {"Y": 1, "N": 0}}}}
    closing = term(rest=layout, mortality={"q": 0.01, "scale": "1 + smoker"})
    policies = CLOSING.with_columns(SMK=pl.Series(["Y", "N"]))
    steps = basis_steps(thiele.movement((term(), OPENING), (closing, policies)))
    assert steps == pytest.approx({"mortality_basis": reserve(closing, policies) - reserve(term())})


def test_a_solved_premium_is_held_until_a_step_of_its_own():
    opening, closing = term({"premium": "solve"}), term({"premium": "solve"}, mortality={"q": 0.02})
    held = reserve(term({"premium": 100 / 1.04}, mortality={"q": 0.02}))
    # At a level rate, each year's premium pays for its claims, and so no reserve is held.
    steps = basis_steps(thiele.movement((opening, OPENING), (closing, CLOSING)))
    assert steps == pytest.approx({"mortality_basis": held, "solved_fields": -held})


def test_several_products_add_up():
    def annuity(rate):
        return {**term(mortality={"q": rate}), "product": "annuity", "policy": {"annuity": 50, "term": 10}}

    opening = {"T": term(), "A": annuity(0.01)}, OPENING.with_columns(plan=pl.Series(["T", "A"]))
    closing = {"T": term(interest=0.03), "A": annuity(0.02)}, CLOSING.with_columns(plan=pl.Series(["T", "A"]))
    result = thiele.movement(opening, closing, spec_column="plan")
    for row, label in enumerate("TA"):
        alone = thiele.movement((opening[0][label], OPENING[row]), (closing[0][label], CLOSING[row]))
        assert result.policies.row(row, named=True) == pytest.approx(
            {"id": "AB"[row], "product": label, **alone.steps}, abs=1e-6
        )
    assert "Steps by product" in str(result)


@pytest.mark.parametrize("growth", ["1.03 ** elapsed", "index(inflation)", "index(inflation, t)"])
def test_an_expense_in_todays_money_is_expected_to_grow(growth):
    def spec(expense):
        inflation = {"inflation": 0.03} if "index" in growth else {}
        return term({"renewal_expense": f"{expense} * {growth}"}, **inflation)

    result = thiele.movement((spec(100), OPENING), (spec(110), CLOSING))
    assert result.steps.get("policy_data", 0) == pytest.approx(0, abs=1e-6)
    assert basis_steps(result) == pytest.approx({"expense_basis": reserve(spec(110)) - reserve(spec(103))})


def test_a_column_in_todays_money_is_not_grown_twice():
    spec = term({"renewal_expense": "upkeep * 1.03 ** elapsed"})
    books = OPENING.with_columns(upkeep=100.0), CLOSING.with_columns(upkeep=103.0)
    result = thiele.movement((spec, books[0]), (spec, books[1]))
    assert result.steps.get("policy_data", 0) == pytest.approx(0, abs=1e-6)
    assert not basis_steps(result)


def test_products_head_their_columns_and_share_a_row_for_the_same_change():
    books = [book.with_columns(plan=pl.Series(["level", "group"])) for book in (OPENING, CLOSING)]
    specs = [dict.fromkeys(("level", "group"), term(interest=rate)) for rate in (0.04, 0.03)]
    result = thiele.movement(*zip(specs, books, strict=True), spec_column="plan")
    lines = [" ".join(line.split()) for line in str(result).splitlines()]
    assert "Step level group" in lines
    assert "Economic basis level, group basis.interest 0.04 0.03" in lines
