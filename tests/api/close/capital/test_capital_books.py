"""Capital over a policy file: in parts, on a cluster, with rows that fail, and from the command."""

import json
import zipfile
from pathlib import Path

import polars as pl
import pytest
from capital_books import STANDARD, TERM, TERMS, one_stress
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import thiele
from thiele.api.close.capital import run
from thiele.specs.language.writing import spec_text

POLICY = st.fixed_dictionaries(
    {
        "entry_age": st.floats(20, 60),
        "term": st.integers(5, 12),
        "duration": st.floats(0, 4.9),
        "sum_assured": st.integers(10_000, 300_000),
        "premium": st.integers(100, 2000),
    }
)


@settings(max_examples=3)
@given(st.lists(POLICY, min_size=1, max_size=3), st.lists(POLICY, min_size=1, max_size=3))
def test_a_book_split_in_two_gives_the_same_losses(first, second):
    one, other, both = (
        thiele.capital(TERM, pl.DataFrame(rows), STANDARD, "none") for rows in (first, second, first + second)
    )
    for name in both.policies.columns[2:]:
        assert both.charges[name] == pytest.approx(one.charges[name] + other.charges[name], abs=1e-4)
        assert both.charges[name] == pytest.approx(both.policies[name].sum())
    assert both.charges["life"] <= one.charges["life"] + other.charges["life"] + 1e-4


def test_chunks_give_what_one_pass_does(monkeypatch):
    book = TERMS.with_columns(group_pension=pl.Series([True, False, False, True]))
    whole = thiele.capital(TERM, book, STANDARD)
    lapsing = whole.policies.select(pl.col("lapse_mass") / -pl.col("best_estimate"))["lapse_mass"]
    assert lapsing.to_list() == pytest.approx([0.7, 0, 0.4, 0])
    monkeypatch.setitem(run._ROWS, "exact", 3)
    result = thiele.capital(TERM, book, STANDARD)
    assert result.charges == pytest.approx(whole.charges)
    assert_frame_equal(result.policies, whole.policies)
    assert_frame_equal(result.run_off, whole.run_off)


@pytest.mark.parametrize(
    ("scale", "where"),
    [
        ("1.1 if term != 20 else -1", "under the stress it"),
        (
            "1.1 if term != 20 or t < 16 or elapsed > 1 else -1",
            "in year 2 of the run-off, under the stress it",
        ),
    ],
)
def test_a_policy_that_fails_in_one_stress_is_left_out_of_every_figure(scale, where):
    regime = one_stress(moves={"death": {"scale": scale}})
    regime["stress"] = {"first": {"payments": {"expense": {"scale": 2}}}, **regime["stress"]}
    result, rest = (
        thiele.capital(TERM, rows, regime) for rows in (TERMS, TERMS.filter(pl.col("id") != "T2"))
    )
    assert result.rejected["id"].to_list() == ["T2"]
    assert where in result.rejected["cause"][0]
    assert (result.best_estimate, result.risk_margin) == pytest.approx((rest.best_estimate, rest.risk_margin))
    assert result.charges == pytest.approx(rest.charges)
    assert_frame_equal(result.policies, rest.policies)


def test_the_command_writes_every_format_and_lists_bad_rows(folder, command):
    Path("term.toml").write_text(spec_text(thiele.load(TERM)))
    book = TERMS.with_columns(duration=pl.col("term") - 2)
    book.with_columns(revisable=pl.Series(["no", "", "0", "maybe"])).write_csv("book.csv")
    Path("assets.csv").write_text("t,amount\n2,1000\n3,500\n5,1500\n")
    arguments = [
        "capital",
        "term.toml",
        "--policies",
        "book.csv",
        "--regime",
        "solvency-uk",
        "--assets",
        "assets.csv",
    ]
    done = command(
        *arguments, "--volume", "premiums=9", "--format", "json", "--out", "a.csv", "--out", "a.html"
    )
    expected = thiele.capital(
        TERM, book[:3], "solvency-uk", assets={2: 1000, 3: 500, 5: 1500}, volumes={"premiums": 9}
    )
    assert done.status == 1
    assert 'book.csv:5: id T4: revisable: "maybe" should be a number, true or false' in done.err
    printed = json.loads(done.out)
    assert printed["charges"] == pytest.approx(expected.charges)
    assert printed["assets"] == pytest.approx(1000 / 1.03**2 + 500 / 1.03**3 + 1500 / 1.03**5)
    assert "market risk of assets" in printed["left_out"][0]
    assert "taper" in printed["unconfirmed"]["risk_margin"]
    assert_frame_equal(pl.read_csv("a.csv"), expected.policies)
    assert "Diversification" in Path("a.html").read_text()
    command(*arguments, "--run-off", "none", "--out", "a.xlsx")
    with zipfile.ZipFile("a.xlsx") as workbook:
        assert 'name="Policies"' in workbook.read("xl/workbook.xml").decode()
