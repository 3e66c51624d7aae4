"""Results as a workbook."""

import hashlib
import zipfile
from io import BytesIO
from pathlib import Path
from xml.etree import ElementTree

import openpyxl
import polars as pl
import pytest
from pages import DEATHS, PREMIUM, write_term

import thiele
from thiele import ThieleError
from thiele.api.display.run_context import data_table
from thiele.api.output.documents.sheets import write_lone_sheet


@pytest.fixture(autouse=True)
def term(folder):
    write_term()


def formats(file, sheet):
    """The number format of each cell that holds a number."""
    with zipfile.ZipFile(file) as parts:
        styles = ElementTree.fromstring(parts.read("xl/styles.xml"))
        cells = ElementTree.fromstring(parts.read(f"xl/worksheets/sheet{sheet}.xml"))
    codes = {"0": "General", "3": "#,##0", "4": "#,##0.00"}
    codes |= {each.get("numFmtId"): each.get("formatCode") for each in styles.iterfind(".//{*}numFmt")}
    used = [codes.get(each.get("numFmtId")) for each in styles.iterfind("{*}cellXfs/{*}xf")]
    return {c.get("r"): used[int(c.get("s", 0))] for c in cells.iterfind(".//{*}c") if c.get("t") is None}


def test_a_policy_has_real_numbers_with_formats_and_a_record(command):
    assert command("value", "term.toml", "--set", "sum_assured=1e6", "--out", "r.xlsx").status == 0
    sheets = pl.read_excel("r.xlsx", sheet_id=0)
    assert list(sheets) == ["Summary", "Reserves", "Cash flows", "Record", "Overview"]
    assert sheets["Reserves"]["alive"][1] == pytest.approx(1000 * (200 - PREMIUM), rel=1e-9)
    assert formats("r.xlsx", 2).items() >= {"A3": "General", "B3": "#,##0.00"}.items()
    assert sheets["Record"].row(1) == ("software", "plugin", f"thiele {thiele.__version__}")
    record = sheets["Record"].filter(kind="sha256", name="deaths.csv")
    assert record["text"].item() == hashlib.sha256(DEATHS.encode()).hexdigest()


def test_a_book_has_its_groups_and_rejected_rows(command):
    Path("book.csv").write_text("id,sum_assured,branch\n007,1000,x\n8,2000,x\n9,-1,y\n")
    command(
        "value",
        "term.toml",
        "--policies",
        "book.csv",
        "--set",
        "premium=0",
        "--by",
        "branch",
        "--out",
        "r.xlsx",
    )
    sheets = pl.read_excel("r.xlsx", sheet_id=0)
    assert list(sheets) == ["Policies", "Summary", "Groups", "Rejected", "Record", "Overview"]
    assert sheets["Policies"]["id"].to_list() == ["007", "8"]
    assert sheets["Groups"].row(0)[:3] == ("x", 2, pytest.approx(840))
    assert sheets["Rejected"]["id"].to_list() == ["9"]


def test_dates_and_products_move_no_figure_and_the_overview_is_open(command):
    Path("book.csv").write_text("id,branch\n1,x\n")
    dated = ["term.toml", "--set", "valuation_date=2025-12-31", "--out", "r.xlsx"]
    command("value", *dated)
    assert pl.read_excel("r.xlsx", sheet_name="Reserves").columns == ["t", "alive", "dead", "date"]
    command("value", *dated, "--policies", "book.csv", "--set", "premium=0", "--by", "branch")
    columns = pl.read_excel("r.xlsx").columns
    assert (columns[:2], columns[-2:]) == (["id", "reserve"], ["product", "branch"])
    workbook = openpyxl.load_workbook("r.xlsx")
    assert [sheet.title for sheet in workbook if sheet.sheet_view.tabSelected] == ["Overview"]
    assert workbook.active.title == "Overview"


def test_small_figures_keep_their_digits_and_counts_have_none():
    file = BytesIO()
    rows = pl.DataFrame({"rate": [0.0123456], "policies": [1200], "gap": [float("nan")]})
    write_lone_sheet(data_table("A", rows, {"rate": "number"}), file)
    assert formats(file, 1) == {"A2": "#,##0.0000000", "B2": "#,##0"}


def test_text_stays_text():
    texts = ["=1+1", "{=A1}", "mailto:a", "<r><t>x</t></r>", "<r></si></r>", "1e5"]
    file = BytesIO()
    write_lone_sheet(data_table("A", pl.DataFrame({"=B1": texts})), file)
    assert pl.read_excel(file.getvalue()).to_dict(as_series=False) == {"=B1": texts}
    with zipfile.ZipFile(file) as parts:
        assert b"<f>" not in parts.read("xl/worksheets/sheet1.xml")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (pl.DataFrame({"a": ["x" * 32_768]}), "a cell holds 32,767 characters"),
        (pl.DataFrame({"a": pl.zeros(1_048_576, eager=True)}), "a sheet holds 1,048,575 rows"),
    ],
)
def test_what_would_be_cut_short_is_refused(rows, message):
    with pytest.raises(ThieleError, match=message):
        write_lone_sheet(data_table("A", rows), BytesIO())
