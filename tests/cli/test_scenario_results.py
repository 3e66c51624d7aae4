"""The commands on a basis with economic scenarios."""

import json
import re

import numpy as np
import polars as pl
import pytest
from path_specs import INTEREST, RETURNS
from pytest import approx  # noqa: PT013

SPEC = f"""
product = "multi-state"
states = ["alive"]
policy = {{ term = 5, strike = 1400 }}
scenarios = {{ frequency = 1, central = "flat" }}
accounts = {{ fund = {{ opening = 1000, growth = "equity" }} }}
payment = [{{ name = "paid", state = "alive", at = 5, amount = "max(strike - fund, 0)" }}]
figures = {{ final = {{ formula = "fund", at = 5 }} }}
bases = {{ flat = {{ interest = 0.03, equity = 0.04 }} }}
[basis]
interest = {{ paths = {INTEREST}, holds = "rate" }}
equity = {{ paths = {RETURNS}, holds = "rate" }}
"""
FUND, DISCOUNT = 1000 * np.prod(1 + np.array(RETURNS), axis=1), 1 / np.prod(1 + np.array(INTEREST), axis=1)
PUT = np.maximum(1400 - FUND, 0) * DISCOUNT
BOOK = PUT + np.maximum(1000 - FUND, 0) * DISCOUNT
CENTRAL = (1400 - 1000 * 1.04**5) / 1.03**5
EITHER = pytest.mark.parametrize(("book", "expected"), [((), PUT), (("--policies", "book.csv"), BOOK)])


@pytest.fixture
def run(command, folder):
    (folder / "put.toml").write_text(SPEC)
    (folder / "book.csv").write_text("id,strike\na,1400\nb,1000\n")
    return lambda name, *options: command(name, "put.toml", *options)


@EITHER
def test_value_gives_errors_the_time_value_and_each_scenario(run, book, expected):
    files = ("--by-scenario", "each.csv", "--percentiles", "flows.csv")
    summary = json.loads(run("value", *book, *files, "--format", "json").out)
    scenarios = summary["scenarios"]
    assert (summary["reserve"], scenarios["count"], scenarios["seed"]) == (approx(expected.mean()), 4, None)
    assert scenarios["standard_errors"]["reserve"] == approx(expected.std(ddof=1) / 2)
    assert (scenarios["central"], scenarios["time_value"]) == approx((CENTRAL, expected.mean() - CENTRAL))
    each = pl.read_csv("each.csv")
    assert (each["scenario"].to_list(), each["pv_paid"].to_numpy()) == ([1, 2, 3, 4], approx(expected))
    flows = pl.read_csv("flows.csv").filter(payment="paid", t=5)
    assert flows["95%"][0] == approx((expected / DISCOUNT).max())
    assert f"{expected.mean() - CENTRAL:.4f}"[:-1] in run("value", *book).out


@EITHER
def test_the_workbook_has_the_scenarios(run, book, expected):
    openpyxl = pytest.importorskip("openpyxl")
    run("value", *book, "--out", "results.xlsx")
    sheets = openpyxl.load_workbook("results.xlsx")
    assert {"Scenario means", "Distribution"} < set(sheets.sheetnames)
    reserves = [row[1] for row in sheets["By scenario"].values if isinstance(row[0], int)]
    assert reserves == approx(expected)


@EITHER
@pytest.mark.parametrize("of", [(), ("--of", "paid"), ("--of", "pv_paid")])
def test_risk_is_over_the_scenarios(run, book, expected, of):
    summary = json.loads(run("risk", *book, *of, "--quantile", 0.7, "--format", "json").out)
    (row,), (*_, second, worst) = summary["quantiles"], np.sort(expected)
    assert (row["quantile"], row["tail_mean"]) == approx((second, (0.05 * second + 0.25 * worst) / 0.3))
    assert (summary["mean"], summary["standard_deviation"]) == approx((expected.mean(), expected.std()))


def test_risk_of_a_figure(run):
    assert f"{np.sort(FUND)[1]:,.2f}"[:-1] in run("risk", "--of", "final", "--quantile", 0.5).out


@pytest.mark.parametrize("book", [(), ("--policies", "book.csv")])
def test_one_scenario_is_an_ordinary_basis(run, book):
    summary = json.loads(run("value", *book, "--scenario", 3, "--format", "json").out)
    assert summary["reserve"] == approx((BOOK if book else PUT)[2])
    assert "scenarios" not in summary


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("value", "--basis", "flat", "--by-scenario", "each.csv"), "--by-scenario needs many scenarios"),
        (("value", "--scenario", 1, "--percentiles", "flows.csv"), "--percentiles needs many scenarios"),
        (("risk", "--basis", "flat", "--of", "reserve"), "--of needs many scenarios"),
        (("risk", "--of", "reserve", "--seed", 2), "--set scenarios.seed=N"),
        (("risk", "--count", 100), "with scenarios all lives share one path"),
        (("risk", "--policies", "book.csv", "--method", "normal"), "with scenarios all lives share one path"),
        (("risk", "--level", 0.9), "--scenario 1"),
        (("check",), "--scenario 1"),
        (("explain",), "--scenario"),
        (("profit", "--risk-discount", 0.1), "--scenario"),
        (("profit", "--risk-discount", 0.1, "--policies", "book.csv"), "--scenario"),
    ],
)
def test_what_has_no_meaning_over_scenarios_is_refused(run, arguments, message):
    done = run(*arguments)
    assert done.status != 0
    assert message in done.err


@EITHER
def test_the_report_has_the_mean_the_time_value_and_the_fans(run, folder, book, expected):
    run("report", *book, "--out", "put.html")
    section = (folder / "put.html").read_text(encoding="utf-8").rpartition("Economic scenarios")[2]
    assert "mean over 4 scenarios" in section
    assert "Net cash flow" in section
    row = re.sub("<[^>]*>", " ", section).partition("Time value")[2].split()[1:5]
    error = expected.std(ddof=1) / 2
    assert list(map(float, row)) == approx([expected.mean(), error, CENTRAL, expected.mean() - CENTRAL], 1e-3)
