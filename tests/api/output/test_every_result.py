"""Every kind of result has a record, shows in a notebook and can be written, and charts show dates."""

import hashlib
import json
import os
from pathlib import Path

import openpyxl
import polars as pl
import pytest

import thiele
from thiele.api.provenance import checksums

SPEC = """
product = "term"
policy = { entry_age = 60, term = 4, sum_assured = 1000, premium = 30 }
basis = { interest = "3%", mortality = { force = 0.02 } }
"""
FUND = """
product = "unit-linked"
policy = { term = 2, premium = 0, fund_today = 100, maturity_benefit = 110, fund_growth = "equity" }
basis = { interest = "3%", mortality = { force = 0.02 }, equity = { model = "lognormal", volatility = 0.2 } }
scenarios.count = 8
"""
LIVES = "id,entry,exit,next_state\n" + "".join(f"{n},50,{age},dead\n" for n, age in enumerate(range(75, 96)))
RESULTS = {
    "profit": lambda: thiele.value("term.toml").profit_test(0.1),
    "book profit": lambda: thiele.portfolio_profit("term.toml", "book.csv", 0.1),
    "risk": lambda: thiele.portfolio_risk("term.toml", "book.csv", method="normal"),
    "sensitivities": lambda: thiele.sensitivities("term.toml", shocks=["interest - 1%"]),
    "explanation": lambda: thiele.value("term.toml").explain(),
    "distribution": lambda: thiele.value("term.toml").distribution(t=1),
    "scenarios": lambda: thiele.value("fund.toml").scenarios,
    "book scenarios": lambda: thiele.value_portfolio("fund.toml", "book.csv").scenarios.distribution(),
    "experience": lambda: thiele.estimate("lives.csv"),
    "fit": lambda: thiele.estimate("lives.csv").fit("gompertz"),
}


@pytest.fixture(autouse=True)
def files(folder):
    Path("term.toml").write_text(SPEC)
    Path("fund.toml").write_text(FUND)
    Path("lives.csv").write_text(LIVES)
    Path("book.csv").write_text("id,entry_age\na,50\nb,55\n")


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_has_a_record_shows_itself_and_is_written(kind):
    result = RESULTS[kind]()
    read = result.record.inputs
    assert read
    assert read == {name: hashlib.sha256(Path(name).read_bytes()).hexdigest() for name in read}
    assert "<table" in result._repr_html_()
    assert len(repr(result)) < 200
    assert "\n" not in repr(result)
    thiele.write(result, "r.json", "r.xlsx", "r.html", "r.csv")
    assert result.record.differences("r.json") == []
    assert openpyxl.load_workbook("r.xlsx").active.title == "Overview"
    assert len(pl.read_csv("r.csv"))
    for name in {"book.csv", "lives.csv"} & set(read):
        with pytest.raises(thiele.ThieleError, match="an input of the run"):
            thiele.write(result, name)


def test_a_profit_test_is_written_as_its_command_writes_it(command):
    command("profit", "term.toml", "--risk-discount", "10%", "--out", "command.json")
    thiele.write(RESULTS["profit"](), "python.json")
    assert json.loads(Path("python.json").read_text()) == json.loads(Path("command.json").read_text())


def test_a_frame_is_not_written():
    with pytest.raises(thiele.ThieleError, match="write_csv"):
        thiele.write(thiele.value("term.toml").cashflows(), "flows.csv")


def test_a_large_file_that_keeps_its_size_and_time_is_still_seen_to_change(monkeypatch):
    monkeypatch.setattr(checksums, "_HASHED_AT_ONCE", 0)
    book, before = thiele.value_portfolio("term.toml", "book.csv"), os.stat("book.csv")
    Path("book.csv").write_text("id,entry_age\na,51\nb,55\n")
    os.utime("book.csv", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert book.record.inputs["book.csv"] is None
    assert "book.csv: not known" in str(book.record)


def test_charts_show_dates_where_there_is_a_valuation_date():
    def labels(result, t):
        return {axes.xaxis.get_major_formatter()(t) for axes in result.plot().axes}

    dated = {"valuation_date": "2025-12-31", "duration": 1.5}
    assert labels(thiele.value("term.toml", **dated), 3) == {"30 Jun\n2027"}
    assert labels(thiele.value_portfolio("term.toml", "book.csv", **dated), 2) == {"31 Dec\n2027"}
    assert labels(thiele.value("term.toml"), 3) == {"3"}
