"""What a result says of how it was made, the dates of its periods, and the sheet that it opens on."""

import calendar
import hashlib
import json
import shutil
from datetime import date, datetime
from pathlib import Path

import openpyxl
import pandas as pd
import polars as pl
import pytest
from pages import DEATHS, Page, write_term

import thiele
from thiele.api.provenance import checksums

BOOK = "id,plan,branch,sum_assured,premium\na,T,North,1000,100\nb,G,South,,\nc,T,South,2000,0\n"
GIFT = {
    "product": "multi-state",
    "states": ["held"],
    "policy": {"term": 2},
    "basis": {"interest": 0},
    "payment": [{"name": "fee", "kind": "expense", "state": "held", "amount": 12, "frequency": 12}],
}
FRAME = pl.DataFrame({"id": ["a", "b"], "sum_assured": [1000, 2000], "premium": [100, 100]})


@pytest.fixture(autouse=True)
def term(folder):
    write_term()
    Path("book.csv").write_text(BOOK)
    FRAME.write_csv("terms.csv")


def sha256(name):
    return hashlib.sha256(Path(name).read_bytes()).hexdigest()


RESULTS = {
    "policy": lambda: thiele.value("term.toml"),
    "explanation": lambda: thiele.value("term.toml").explain(),
    "profit": lambda: thiele.value("term.toml").profit_test(0.1),
    "book": lambda: thiele.value_portfolio("term.toml", "terms.csv"),
    "book's profit": lambda: thiele.portfolio_profit("term.toml", FRAME, 0.1),
    "risk": lambda: thiele.portfolio_risk("term.toml", FRAME, method="normal"),
    "shocks": lambda: thiele.sensitivities("term.toml", shocks="interest + 1%"),
    "book's shocks": lambda: thiele.sensitivities("term.toml", FRAME, shocks="mortality * 1.1"),
    "capital": lambda: thiele.capital("term.toml", FRAME, regime="solvency2-2016"),
    "ifrs17": lambda: thiele.ifrs17("term.toml", FRAME),
    "movement": lambda: thiele.movement(("term.toml", FRAME), ("term.toml", FRAME.with_columns(duration=1))),
}


@pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")
@pytest.mark.parametrize("kind", RESULTS)
def test_every_result_tells_whether_a_rerun_had_the_same_inputs(kind):
    first, again = RESULTS[kind](), RESULTS[kind]()
    Path("deaths.csv").write_text(DEATHS.replace("0.1", "0.11"))
    changed = RESULTS[kind]()
    assert first.record.inputs["deaths.csv"] == hashlib.sha256(DEATHS.encode()).hexdigest()
    assert first.record.inputs["term.toml"] == sha256("term.toml")
    assert (again.record.fingerprint, again.record.differences(first.record)) == (
        first.record.fingerprint,
        [],
    )
    assert changed.record.fingerprint != first.record.fingerprint
    assert changed.record.differences(first.record) == ["The input deaths.csv differs."]
    assert "<table>" in first._repr_html_()


def test_the_resolved_spec_has_includes_and_settings_and_values_the_same():
    valuation = thiele.value({"include": ["term.toml"]}, sum_assured=5, **{"basis.interest": 0.25})
    again = thiele.value(thiele.loads(valuation.record.specs["spec"]))
    assert again.present_values["death"] == pytest.approx(5 * (0.1 * 0.8 + 0.9 * 0.2 * 0.64))
    differences = valuation.record.differences(thiele.value("term.toml").record)
    assert "Only this run has in its spec: interest = 0.25" in differences
    assert "The setting policy.sum_assured is 5 here, and not given in the other run." in differences
    assert repr(thiele.load("term.toml")) == "<Spec of term from term.toml, bases: light>"


def test_the_fingerprint_does_not_depend_on_the_folder():
    Path("copy").mkdir()
    for name in ("term.toml", "deaths.csv", "terms.csv"):
        shutil.copy(name, "copy")
    here, there = (thiele.value_portfolio(f"{at}term.toml", f"{at}terms.csv").record for at in ("", "copy/"))
    assert (here.fingerprint, here.differences(there)) == (there.fingerprint, [])


def test_a_record_is_of_the_inputs_as_they_were_read(monkeypatch):
    frame = pd.DataFrame({"sum_assured": [1000]})
    book, spec, before = (
        thiele.value_portfolio("term.toml", frame),
        thiele.load("term.toml"),
        sha256("term.toml"),
    )
    frame.loc[0, "sum_assured"] = 5
    assert list(book.record.inputs.values())[-1] == hashlib.sha256(b",sum_assured\n0,1000\n").hexdigest()
    Path("term.toml").write_text("# changed")
    assert thiele.value(spec).record.inputs["term.toml"] == before
    monkeypatch.setattr(checksums, "_HASHED_AT_ONCE", 0)
    book = thiele.value_portfolio(spec, "terms.csv")
    Path("terms.csv").write_text("id\n")
    assert (book.record.inputs["terms.csv"], book.record.fingerprint) == (None, None)


def test_a_previous_close_has_one_checksum_in_memory_and_saved():
    first, later = thiele.ifrs17("term.toml", FRAME), FRAME.with_columns(duration=1)
    first.save("state.json")
    closes = [thiele.ifrs17("term.toml", later, previous=each) for each in (first, "state.json")]
    assert all(sha256("state.json") in close.record.inputs.values() for close in closes)


@pytest.mark.parametrize("run", [["value"], ["risk"], ["profit", "--risk-discount", "5%"], ["sensitivity"]])
@pytest.mark.parametrize("book", [[], ["--policies", "terms.csv"]])
def test_json_workbook_and_page_have_the_same_record_and_the_date(command, run, book):
    for out in ("r.json", "r.xlsx", "r.html"):
        assert (
            command(*run, "term.toml", *book, "--set", "valuation_date=2025-12-31", "--out", out).status == 0
        )
    record = json.loads(Path("r.json").read_text())["record"]
    assert record["inputs"]["deaths.csv"] == sha256("deaths.csv")
    workbook = openpyxl.load_workbook("r.xlsx")
    assert ("fingerprint", None, record["fingerprint"]) in workbook["Record"].values
    assert "Summary" in workbook.sheetnames
    assert workbook.active["A1"].value == Page("r.html").texts(".//h1")[0]
    assert workbook.active["A1"].value.endswith(" at 31 December 2025")
    assert record["fingerprint"] in Page("r.html").text


def months_after(day, months):
    year, month = divmod(day.year * 12 + day.month - 1 + months, 12)
    return date(year, month + 1, min(day.day, calendar.monthrange(year, month + 1)[1]))


@pytest.mark.parametrize(
    "today", [date(2023, 12, 31), date(2024, 2, 29), date(2025, 6, 30), date(2025, 1, 1)]
)
@pytest.mark.parametrize("frequency", [12, 4, 1])
def test_periods_start_whole_calendar_months_after_the_valuation_date(today, frequency):
    policy = thiele.value(GIFT, valuation_date=today)
    book = thiele.value_portfolio(GIFT, pl.DataFrame({"valuation_date": [today] * 2, "duration": [0.0, 0.3]}))
    for result in (policy, book):
        flows = result.cashflows(frequency, dates=True)
        assert flows["date"].to_list() == [
            months_after(today, n * 12 // frequency) for n in range(len(flows))
        ]
        assert flows.drop("date").equals(result.cashflows(frequency))
        assert len(flows.to_pandas()) == len(flows) >= 2


def test_dates_between_whole_months_and_on_anniversaries():
    halves = thiele.value(GIFT, valuation_date="2025-04-01").cashflows(24, dates=True)
    assert halves["date"][:3].to_list() == [date(2025, 4, 1), date(2025, 4, 16), date(2025, 5, 1)]
    flows = thiele.value(GIFT, valuation_date="2025-02-10", entry_date="2024-01-31").cashflows(12, dates=True)
    assert flows["date"][:3].to_list() == [date(2025, 2, 10), date(2025, 2, 28), date(2025, 3, 31)]


def test_dates_need_one_valuation_date():
    mixed = pl.DataFrame({"valuation_date": ["2025-01-01", "2025-02-01"]})
    for result in (thiele.value(GIFT), thiele.value_portfolio(GIFT, mixed)):
        with pytest.raises(thiele.ThieleError, match="dates need one valuation date"):
            result.cashflows(dates=True)


@pytest.mark.parametrize(
    "run", [["value"], ["explain"], ["reserves"], ["risk"], ["profit", "--risk-discount", "5%"]]
)
def test_the_terminal_shows_periods_as_dates(command, run):
    assert " 2026-12-31 " in command(*run, "term.toml", "--set", "valuation_date=2025-12-31").out


def test_a_book_opens_on_its_totals_by_product():
    specs = {"T": "term.toml", "G": GIFT | {"basis": {"interest": 5}}}
    with pytest.warns(thiele.ThieleWarning, match="500% a year"):
        book = thiele.value_portfolio(
            specs, "book.csv", spec_column="plan", by="branch", valuation_date="2025-12-31"
        )
    thiele.write(book, "r.xlsx", "r.json")
    workbook = openpyxl.load_workbook("r.xlsx")
    rows = {row[0]: row[1:] for row in reversed(list(workbook.active.values))}
    fees, deaths = sum(6 ** (-n / 12) for n in range(24)), 3000 * (0.1 + 0.9 * 0.2)
    assert rows["Valuation date"][0] == datetime(2025, 12, 31)
    assert rows["Product"] == ("Policies", "Reserve", "Benefits", "Expenses", "Premiums")
    assert rows["T (term)"] == pytest.approx((2, deaths - 190, deaths, 0, 190))
    assert rows["Total"] == pytest.approx((3, deaths - 190 + fees, deaths, fees, 190))
    assert rows["Interest"][0] == "T: 0%"
    assert any("500% a year" in str(text) for text in rows)
    assert [(row[0], *row[-3:]) for row in workbook["Policies"].values][:3] == [
        ("id", "product", "plan", "branch"),
        ("a", "term", "T", "North"),
        ("b", "multi-state", "G", "South"),
    ]
    cells = [cell for sheet in workbook for row in sheet.iter_rows() for cell in row]
    assert {cell.number_format for cell in cells if isinstance(cell.value, float)} == {"#,##0.00"}
    assert workbook["Groups"]["B2"].number_format == "#,##0"
    assert book.record.differences("r.json") == []


def test_a_page_has_the_scenarios_after_its_results():
    basis = {"interest": 0.02, "equity": {"model": "lognormal", "volatility": 0.2}}
    payment = {"name": "fund", "state": "held", "at": 1, "amount": "index(equity)"}
    spec = GIFT | {"basis": basis, "payment": [payment], "scenarios": {"count": 20, "frequency": 1}}
    thiele.report(spec, out="r.html")
    assert Page("r.html").texts(".//h2")[:2] == ["Results", "Economic scenarios"]


@pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")
@pytest.mark.parametrize(
    ("close", "options"), [(thiele.ifrs17, {}), (thiele.capital, {"regime": "solvency2-2016"})]
)
def test_a_close_warns_on_its_page_of_the_policies_that_it_leaves_out(close, options):
    close("term.toml", FRAME.with_columns(premium=pl.Series([100, -1])), **options).write("r.html")
    assert "leave out 1 of 2 policies" in Page("r.html").texts(".//header/div[@class='warning']")[0]
