"""`thiele value`: what it prints, what it writes and how it exits."""

import csv
import errno
import io
import json
import os
import subprocess
import sys
import zipfile
from importlib.metadata import version
from pathlib import Path

import polars as pl
import pytest

import thiele

# By hand, at no interest: deaths cost 1000 * (0.1 + 0.9 * 0.2) = 280, premiums of 1 are worth 1.9.
SPEC = """\
product = "term"

[policy]
entry_age = 40
term = 2
sum_assured = 1000
premium = "solve"

[basis]
interest = 0
mortality = { table = "q.csv" }

[bases.heavy]
mortality = { scale = 2 }
"""
PREMIUM = 280 / 1.9
BOOK = ("value", "spec.toml", "--policies", "book.csv", "--set", "premium=100")


@pytest.fixture(autouse=True)
def _inputs(folder):
    Path("spec.toml").write_text(SPEC)
    Path("q.csv").write_text("age,q\n40,0.1\n41,0.2\n42,0.3\n")
    Path("book.csv").write_text("id,sum_assured\n007,1000\n=1+1,2000\n{=A1},3000\n")


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def test_the_table_shows_what_was_solved_the_present_values_and_the_reserves(command):
    done = command("value", "spec.toml")
    assert (done.status, done.err) == (0, "")
    lines = [line.split() for line in done.out.splitlines()]
    assert ["premium", f"{PREMIUM:.7f}"] in lines
    assert ["death", "280.0000000"] in lines
    assert ["Reserve", "0.0000000"] in lines
    assert lines[-4] == ["t", "alive", "dead"]
    assert lines[-2][:2] == ["1", f"{200 - PREMIUM:.7f}"]


def test_json_and_csv_hold_the_same_figures(command):
    result = json.loads(command("value", "spec.toml", "--format", "json").out)
    assert result["product"] == "term"
    assert result["plugin"] == {"name": "thiele", "version": version("thiele")}
    assert result["solved"] == pytest.approx({"premium": PREMIUM})
    assert result["present_values"] == pytest.approx({"premium": 280, "death": 280})
    assert result["reserve"] == pytest.approx(0, abs=1e-9)
    assert result["reserves"]["states"]["alive"] == pytest.approx([0, 200 - PREMIUM, 0], abs=1e-9)
    rows = csv.DictReader(io.StringIO(command("value", "spec.toml", "--format", "csv").out))
    figures = {(row["kind"], row["name"], float(row["t"])): float(row["value"]) for row in rows}
    assert figures["solved", "premium", 0] == result["solved"]["premium"]
    assert figures["reserve", "alive", 1] == result["reserves"]["states"]["alive"][1]


@pytest.mark.parametrize(
    ("options", "death"),
    [
        (["--set", "sum_assured=2_000"], 560),
        (["--set", "sum_assured = 500 * term"], 280),
        (["--set", "sum_assured=[1000, 0]"], 100),
        (["--set", "entry_age=41", "--set", "term=1", "--set", "claims_paid=immediately"], 200),
        (["--basis", "heavy"], 520),
    ],
)
def test_fields_and_the_basis_can_be_chosen(command, options, death):
    result = json.loads(command("value", "spec.toml", "--format", "json", *options).out)
    assert result["present_values"]["death"] == pytest.approx(death)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["gone.toml"], "gone.toml: no such file"),
        (["spec.toml", "--set", "term"], "is not FIELD=VALUE"),
        (["spec.toml", "--set", "trem=3"], "--set trem: "),
        (["spec.toml", "--set", "spec=3"], "--set spec: "),
        (["spec.toml", "--set", "term=-1"], "--set term: "),
        (["spec.toml", "--set", "sum_assured=1,500"], "--set sum_assured: "),
        (["spec.toml", "--set", "basis=heavy"], "Write --basis heavy"),
        (["spec.toml", "--basis", "haevy"], 'Did you mean "heavy"'),
        (["spec.toml", "--policies", "gone.csv"], "gone.csv: no such file"),
        (["spec.toml", "--rejected", "r.csv"], "--rejected goes with --policies"),
        (["spec.toml", "--format", "xml"], "xml"),
        (["spec.toml", "--out", "a.pdf"], "Use one of .csv, .json, .parquet, .xlsx"),
        (["spec.toml", "--out", "gone/a.csv"], 'no folder "gone"'),
        (["spec.toml", "--out", "q.csv"], "q.csv: this is an input"),
        ([*BOOK[1:], "--out", "./book.csv"], "book.csv: this is an input"),
        ([*BOOK[1:], "--out", "a.csv", "--rejected", "q.csv"], "q.csv: this is an input"),
        ([*BOOK[1:], "--out", "a.csv", "--rejected", "a.csv"], "two results would go to this file"),
    ],
)
def test_bad_input_exits_2_and_touches_no_file(command, arguments, message):
    before = contents()
    done = command("value", *arguments)
    assert (done.status, done.out) == (2, "")
    assert message in done.err
    assert "Traceback" not in done.err
    assert contents() == before


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_known_under_another_name(command, link):
    link("book.csv", "other.csv")
    assert "this is an input" in command(*BOOK, "--out", "other.csv").err


def test_named_figures_are_shown(command):
    Path("spec.toml").write_text(SPEC + '[figures]\ndouble = "2 * sum_assured"\n')
    assert json.loads(command("value", "spec.toml", "--format", "json").out)["figures"] == {"double": 2000}
    assert "Figures\n  double  2,000.000000" in command("value", "spec.toml").out
    assert "figure,double,0.0,2000.0" in command("value", "spec.toml", "--format", "csv").out


def test_a_book_gives_totals(command):
    done = command(*BOOK, "--format", "json")
    result = json.loads(done.out)
    assert (done.status, result["policies"], result["rejected"]) == (0, 3, 0)
    assert result["present_values"] == pytest.approx({"premium": 570, "death": 1680})
    assert result["reserve"] == pytest.approx(1110)
    assert "1,110.000000" in command(*BOOK).out


@pytest.mark.parametrize(
    ("file", "read", "formula"),
    [
        ("a.csv", lambda file: pl.read_csv(file, schema_overrides={"id": pl.String}), "'=1+1"),
        ("a.json", lambda file: pl.DataFrame(json.loads(Path(file).read_text())["rows"]), "=1+1"),
        ("a.parquet", pl.read_parquet, "=1+1"),
        ("a.XLSX", pl.read_excel, "=1+1"),
    ],
)
def test_each_kind_of_file_holds_the_policies_with_ids_as_text(command, file, read, formula):
    assert command(*BOOK, "--out", file).status == 0
    rows = read(file)
    assert rows["id"].to_list() == ["007", formula, "{=A1}"]
    assert rows["reserve"].to_list() == pytest.approx([90, 370, 650])


def test_a_workbook_has_numbers_and_no_formula(command):
    command(*BOOK, "--out", "book.xlsx")
    with zipfile.ZipFile("book.xlsx") as workbook:
        assert b"<f" not in workbook.read("xl/worksheets/sheet1.xml")
    command("value", "spec.toml", "--out", "one.xlsx")
    sheets = pl.read_excel("one.xlsx", sheet_id=0)
    assert sheets["Summary"].filter(kind="solved")["value"].item() == pytest.approx(PREMIUM)
    assert sheets["Reserves"]["alive"][1] == pytest.approx(200 - PREMIUM)
    assert sheets["Cash flows"]["death"].sum() == pytest.approx(280)


def test_rejected_rows_are_reported_and_the_rest_valued(command):
    Path("book.csv").write_text("id,sum_assured\na,1000\n=b,-5\nc,2000\n")
    done = command(*BOOK, "--format", "json", "--rejected", "rejected.csv")
    result = json.loads(done.out)
    assert (done.status, result["policies"], result["rejected"]) == (1, 2, 1)
    assert result["reserve"] == pytest.approx(460)
    assert "book.csv:3: id =b: " in done.err
    assert "leave out 1 of 3 policies" in done.err
    [row] = pl.read_csv("rejected.csv").to_dicts()
    assert (row["row"], row["id"]) == (3, "'=b")
    assert "sum_assured" in row["cause"]


@pytest.mark.parametrize(
    ("failure", "status"), [(OSError(errno.ENOSPC, "No space"), 2), (KeyboardInterrupt, 130)]
)
def test_a_write_that_fails_leaves_earlier_results_and_no_scraps(command, monkeypatch, failure, status):
    def fail(descriptor):
        raise failure

    Path("a.csv").write_text("last quarter")
    before = contents()
    monkeypatch.setattr(os, "fsync", fail)
    assert command(*BOOK, "--out", "a.csv", "--rejected", "r.csv").status == status
    assert contents() == before


def test_users_text_is_printed_as_text(command):
    rider = '[[payment]]\nname = "[/bold] :smile: \\u001b[2J"\nstate = "alive"\namount = 1\n'
    Path("spec.toml").write_text(SPEC + rider)
    assert "[/bold] :smile: \\x1b[2J" in command("value", "spec.toml").out
    assert '"[red]x"' in command("new", "[red]x").err


def test_a_fault_of_ours_is_not_taken_for_rejected_policies(command, own_registry):
    @thiele.register
    class Unfinished(thiele.Product):
        name = "unfinished"

    Path("spec.toml").write_text('product = "unfinished"\npolicy.term = 1')
    done = command("value", "spec.toml")
    assert done.status == 3
    assert "Unfinished defines no contract()" in done.err


def test_a_closed_pipe_is_no_error():
    reading, writing = os.pipe()
    os.close(reading)
    run = [sys.executable, "-m", "thiele", "value", "spec.toml"]
    done = subprocess.run(run, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")


def test_version_and_help(command):
    assert command("--version").out == f"thiele {version('thiele')}\n"
    assert "--policies FILE" in command("value", "--help").out
