"""A book's gradient and durations: by group, with several specs, in a report and from the command."""

import json

import numpy as np
import polars as pl
import pytest
from moved_inputs import compare_together
from polars.testing import assert_frame_equal

import thiele
from thiele.api.books import run
from thiele.api.output.report.book_page import BookRequest, ValuedBook

CURVE = pl.DataFrame({"maturity": [1, 3, 10], "rate": [0.02, 0.025, 0.03]})
TERM = {
    "product": "term",
    "policy": {"renewal_expense": 50, "expense_inflation": "inflation", "premium": "solve", "term": 3},
    "basis": {
        "interest": {"curve": CURVE},
        "inflation": 0.02,
        "mortality": {"q": [0.01, 0.02, 0.025, 0.03], "from_age": 60},
    },
    "figures": {
        "cover": {"payments": "death"},
        "costs": {"kind": "expense"},
        "ratio": {"formula": "costs / cover + inflation", "total": "formula"},
        "each": "cover * 2",
    },
}
ANNUITY = {
    "product": "annuity",
    "policy": {"annuity": "sum_assured / 100", "term": 5, "premium": 0},
    "basis": {"interest": "0.01 + margin", "margin": 0.02, "mortality": {"force": 0.03}},
}
ROWS = pl.DataFrame(
    {
        "office": ["10", "9", "10", "9", "9"],
        "entry_age": [60.0, 60.5, 61, -4, 60],
        "sum_assured": [100_000, 50_000, 80_000, 1, 20_000],
        "count": [2.0, 1, 3, 1, 0.5],
    }
)
pytestmark = pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")


def total(spec, of, rows=ROWS):
    book = thiele.value_portfolio(spec, rows)
    if of == "premium":
        return float(book.policies["premium"] @ rows.filter(pl.col("entry_age") > 0)["count"])
    return book.totals[of]


@pytest.mark.parametrize(("of", "reprice"), [("pv_premium", True), ("premium", False), ("ratio", False)])
def test_a_total_against_differences(of, reprice):
    gradient = thiele.value_portfolio(TERM, ROWS).gradient(of, reprice)
    assert compare_together(TERM, gradient, lambda spec: total(spec, of)) == set()


@pytest.mark.parametrize("of", ["reserve", "ratio"])
def test_each_group_is_a_book_of_its_own_whatever_the_pieces(of, monkeypatch):
    book = thiele.value_portfolio(TERM, ROWS)
    monkeypatch.setattr(run, "CHUNK", 2)
    grouped = book.gradient(of, by="office")
    assert book.stats["gradient"]["values"]["numpy"] >= 4
    assert grouped["office"].unique(maintain_order=True).to_list() == ["9", "10"]
    for (office,), rows in grouped.group_by("office"):
        assert_frame_equal(
            rows.drop("office"), thiele.value_portfolio(TERM, ROWS.filter(office=office)).gradient(of)
        )


def test_several_specs_and_their_durations():
    specs, rows = {"T": TERM, "A": ANNUITY}, ROWS.with_columns(plan=pl.Series(list("TATAA")))
    book = thiele.value_portfolio(specs, rows, spec_column="plan")
    for (label,), part in book.gradient().group_by("spec"):
        assert_frame_equal(
            part.drop("spec"), thiele.value_portfolio(specs[label], rows.filter(plan=label)).gradient()
        )
    sold = rows.filter(pl.col("entry_age") > 0).with_columns(premium=book.policies["premium"].fill_null(0))

    def reserve(interest, inflation):
        curve = {"curve": CURVE.with_columns(pl.col("rate") + interest)}
        term = TERM | {"basis": TERM["basis"] | {"interest": curve, "inflation": 0.02 + inflation}}
        annuity = ANNUITY | {"basis": ANNUITY["basis"] | {"margin": 0.02 + interest}}
        return thiele.value_portfolio({"T": term, "A": annuity}, sold, spec_column="plan").totals["reserve"]

    falls = [(reserve(*-step) - reserve(*step)) / 2 for step in 1e-4 * np.eye(2)]
    durations = book.durations()
    assert durations["rate"].to_list() == ["interest", "inflation"]
    assert durations["pv01"].to_list() == pytest.approx(falls, rel=1e-6)
    assert durations["duration"].to_list() == pytest.approx(1e4 * np.array(falls) / reserve(0, 0), rel=1e-6)
    key_rates = book.key_rate_durations(rates="interest")
    assert key_rates.select("spec", "key").rows() == [("T", "1"), ("T", "3"), ("T", "10"), ("A", "")]
    assert key_rates["pv01"].sum() == pytest.approx(falls[0], rel=1e-6)


def bond(interest):
    payment = {"name": "face", "state": "live", "at": 3, "amount": 100}
    spec = {"product": "multi-state", "states": ["live"], "policy": {"term": 3}, "payment": [payment]}
    return thiele.value(spec | {"basis": {"interest": interest}, "scenarios": {"frequency": 1, "count": 2}})


@pytest.mark.parametrize(
    ("interest", "duration"),
    [
        (0.04, 3 / 1.04),
        ({"force": 0.04}, 3),
        ([0.04, 0.04, 0.04], 3 / 1.04),
        (
            {"curve": pl.DataFrame({"maturity": [1, 3], "price": [0.97, 1.04**-3]}), "holds": "discount"},
            3 / 1.04,
        ),
        ({"model": "hull-white", "curve": 0.04, "reversion": 0.1, "volatility": 0.01}, 3 / 1.04),
        ({"paths": [[0.04] * 3, [0.03] * 3], "holds": "rate"}, None),
    ],
)
def test_the_duration_of_one_payment(interest, duration):
    assert bond(interest).durations()["duration"].to_list() == [duration and pytest.approx(duration)]


def test_a_value_of_zero_has_no_duration():
    durations = thiele.value(TERM, entry_age=60, sum_assured=100_000).durations()
    assert durations["duration"].to_list() == [None, None]
    assert durations["pv01"][1] < 0


def test_bad_questions():
    book = thiele.value_portfolio(TERM, ROWS)
    with pytest.raises(thiele.ThieleError, match=r'"deth" is not the reserve.*Did you mean "death"'):
        book.gradient("deth")
    with pytest.raises(thiele.ThieleError, match="a book has no total of each"):
        book.gradient("each")
    with pytest.raises(thiele.ThieleError, match='no entry "rpi"'):
        book.durations(rates="rpi")


def test_a_file_that_has_changed_is_refused(folder):
    ROWS.write_csv("book.csv")
    book = thiele.value_portfolio(TERM, "book.csv")
    ROWS.head(2).write_csv("book.csv")
    with pytest.raises(thiele.ThieleError, match="have changed since"):
        book.gradient()


def test_the_report_charts_exposure_without_tables_or_curves():
    spec = ANNUITY | {"basis": {"interest": {"force": 0.03}, "mortality": {"force": 0.02}}}
    rows = pl.DataFrame({"entry_age": [60], "sum_assured": [100]})
    by_age, by_maturity = ValuedBook(
        {"": BookRequest(thiele.load(spec), None, {})}, rows, None, ()
    ).exposure.charts()
    paid = np.exp(-0.05 * np.arange(5))
    assert by_age.edges.tolist() == [60, 61, 62, 63, 64]
    assert by_age.series[0][1] == pytest.approx([-0.1 * 0.02 * paid[age + 1 :].sum() for age in range(4)])
    assert by_maturity.edges.tolist() == [0.5, 1.5, 2.5, 3.5, 4.5]
    assert by_maturity.series[0][1] == pytest.approx(-1e-4 * np.arange(1, 5) * paid[1:])


@pytest.mark.parametrize(
    "changes",
    [
        {"payment": [{"name": "income", "state": "ill", "amount": "100 if stay >= 0.5 else 0"}]},
        {
            "scenarios": {"count": 4, "frequency": 1},
            "basis": {"equity": {"model": "lognormal", "volatility": 0.2}},
        },
    ],
    ids=["the stay", "scenarios"],
)
def test_the_report_s_exposure_has_every_policy(changes):
    def spec(scale):
        basis = {"interest": 0.03, "equity": 0.05, "sickness": {"force": 0.1, "scale": scale}}
        return {
            "product": "multi-state",
            "states": ["well", "ill"],
            "policy": {"term": 3},
            "transition": [
                {"move": "well -> ill", "rate": "sickness"},
                {"move": "ill -> well", "rate": {"force": "exp(-stay)" if "payment" in changes else 1}},
            ],
            "payment": [{"name": "income", "state": "ill", "amount": "100 * index(equity)"}],
            **changes,
            "basis": basis | changes.get("basis", {}),
        }

    rows = pl.DataFrame({"entry_age": [60.5]})
    by_age, _ = ValuedBook(
        {"": BookRequest(thiele.load(spec(1)), None, {})}, rows, None, ()
    ).exposure.charts()
    up, down = (thiele.value_portfolio(spec(scale), rows).totals["reserve"] for scale in (1.001, 0.999))
    assert dict(by_age.series)["sickness"].sum() == pytest.approx(0.1 * (up - down) / 0.002, rel=1e-6)


def test_the_command(folder, command):
    CURVE.write_csv("curve.csv")
    ROWS.write_csv("book.csv")
    (folder / "term.toml").write_text(
        'product = "term"\npolicy = { term = 3, premium = 900 }\n'
        '[basis]\ninterest = { curve = "curve.csv" }\n'
        "mortality = { q = [0.01, 0.02, 0.025, 0.03], from_age = 60 }"
    )
    book = thiele.value_portfolio("term.toml", "book.csv")
    outputs = [word for ending in ("parquet", "html", "xlsx") for word in ("--out", f"out.{ending}")]
    done = command(
        "gradient", "term.toml", "--policies", "book.csv", "--by", "office", "--format", "json", *outputs
    )
    assert done.status == 1
    assert "leaves out 1 of the policies" in done.err
    assert_frame_equal(pl.read_parquet("out.parquet"), book.gradient(by="office"))
    assert_frame_equal(pl.DataFrame(json.loads(done.out)["durations"]), book.durations(by="office"))
    assert all(f"Exposure by {axis}" in (folder / "out.html").read_text() for axis in ("age", "maturity"))
    command("report", "term.toml", "--policies", "book.csv", "--out", "report.html")
    assert "Exposure by age" in (folder / "report.html").read_text()
    assert "--of: " in command("gradient", "term.toml", "--policies", "book.csv", "--of", "bonus").err
