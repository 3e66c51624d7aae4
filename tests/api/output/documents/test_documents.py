"""A result that describes itself is written in every format, and users' text stays text in each."""

import json
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path

import openpyxl
import polars as pl
import pytest
from pages import Page

from thiele import ThieleError
from thiele.api.display.description import (
    Headline,
    ResultDocument,
    ResultTable,
    Waterfall,
    WaterfallStep,
)
from thiele.api.output.documents.page import axis_range
from thiele.api.output.writable import WritableResult

AWKWARD = ["=1+1", "<script>alert(1)</script>", "<r>x</r>", "a\x1b[2Jb"]
ROWS = pl.DataFrame(
    {
        "group_name": ["A", "Total"],
        "lives": [3, 1200],
        "pv": [1234567.891, None],
        "yield": [0.0325, float("nan")],
    }
)
STEPS = [("Opening", 100.0, True), ("Up", 20.0), ("Down", -150.0), ("Closing", -30.0, True)]
DOCUMENT = ResultDocument(
    "Capital",
    date(2025, 12, 31),
    "On the main basis.",
    [Headline("Best estimate", 1234567.891), Headline("Ratio", 1.5, "rate")],
    [
        ResultTable("By group", ROWS, {"pv": "Present value"}, {"yield": "rate"}, totals=[-1]),
        ResultTable("Policies", pl.DataFrame({"id": ["007"]}), workbook_only=True),
    ],
    [Waterfall("Steps", [WaterfallStep(*step) for step in STEPS])],
    warnings=["Look at this."],
    notes=["A note."],
    data={"groups": ROWS},
)


class Described(WritableResult):
    def __init__(self, **changes):
        self.document = replace(DOCUMENT, **changes)

    def _document(self):
        return self.document


def test_text_has_the_date_and_labels_in_words():
    assert str(Described()).splitlines() == [
        "Capital at 31 December 2025",
        "On the main basis.",
        "",
        "  Best estimate  1,234,568",
        "  Ratio             150.0%",
        "",
        "By group",
        "  Group name  Lives  Present value   Yield",
        "  A               3      1,234,568  3.250%",
        "  Total       1,200",
    ]


def test_every_format_holds_the_figures(folder):
    Described().write("r.json", "r.csv", "r.parquet", "r.xlsx", "r.html")
    data = json.loads(Path("r.json").read_text())
    assert (data["valuation_date"], data["warnings"]) == ("2025-12-31", ["Look at this."])
    assert data["groups"][1] == {"group_name": "Total", "lives": 1200, "pv": None, "yield": None}
    assert pl.read_csv("r.csv")["pv"][0] == pl.read_parquet("r.parquet")["pv"][0] == 1234567.891
    workbook = openpyxl.load_workbook("r.xlsx")
    assert workbook.sheetnames == ["Overview", "By group", "Policies", "Waterfall", "Record"]
    summary = {row[0]: row[1] for row in workbook["Overview"].values}
    assert (summary["Valuation date"], summary["Best estimate"]) == (datetime(2025, 12, 31), 1234567.891)
    assert "Warning: Look at this." in summary
    assert workbook["Policies"]["A2"].value == "007"
    # The fall from 120 to -30 is drawn on both sides of zero.
    assert list(workbook["Waterfall"].values)[3] == ("Down", -150, 0, 120, -30)
    page = Page("r.html")
    assert page.texts(".//h1") == ["Capital at 31 December 2025"]
    assert page.texts(".//h2") == ["Steps", "By group", "Notes", "Record"]


@pytest.mark.parametrize("text", AWKWARD)
def test_users_text_stays_text(folder, text):
    table = ResultTable(text, pl.DataFrame({text: [text]}), {text: text})
    waterfall = Waterfall(text, [WaterfallStep(text, 1.0)])
    result = Described(
        title=text, tables=[table, table], waterfalls=[waterfall], warnings=[text], notes=[text]
    )
    result.write("r.html", "r.xlsx", "r.csv")
    for shown in (Path("r.html").read_text(), result._repr_html_()):
        assert "<script" not in shown
        assert "\x1b" not in shown
    assert "\x1b" not in str(result)
    cells = [cell for sheet in openpyxl.load_workbook("r.xlsx") for row in sheet.iter_rows() for cell in row]
    assert not [cell for cell in cells if cell.data_type == "f"]
    assert not Path("r.csv").read_text().startswith("=")


def test_nothing_is_written_if_one_path_is_refused(folder):
    Path("in.csv").write_text("id\n")
    with pytest.raises(ThieleError, match="an input of the run"):
        Described(inputs=[Path("in.csv")]).write("r.html", "in.csv")
    with pytest.raises(ThieleError, match=r"Use one of .*\.html"):
        Described().write("r.html", "r.pdf")
    assert not Path("r.html").exists()


def test_the_axis_leaves_out_zero_only_where_changes_would_be_lost():
    def axis(opening, change):
        steps = [WaterfallStep("", opening, True), WaterfallStep("", change)]
        return axis_range(Waterfall("", steps))

    assert [axis(1000, 8), axis(-1000, 8), axis(10, 40), axis(0, 0)] == [
        (998, 1008),
        (-1000, -990),
        (0, 50),
        (0, 1),
    ]
