"""`thiele ifrs17`."""

import json
import zipfile
from pathlib import Path

import pytest

SPEC = """
product = "term"
policy = { entry_age = 40, term = 2, sum_assured = 1000, premium = 30 }
basis = { interest = 0, mortality = { q = 0.01 } }
bases.risk.mortality = { scale = 1.5 }
"""


@pytest.fixture(autouse=True)
def _files(folder):
    Path("term.toml").write_text(SPEC)
    Path("0.csv").write_text("id,duration\na,0\n")
    Path("1.csv").write_text("id,duration\na,1\nb,x\n")
    Path("actuals.csv").write_text("group,claim\nprofitable,0\n")


def test_two_closes_with_every_kind_of_output(command):
    first = command("ifrs17", "term.toml", "--policies", "0.csv", "--save", "0.json", "--format", "json")
    assert json.loads(first.out)["groups"][0]["pv"] == pytest.approx((10 - 30) * 1.99)
    later = ["--policies", "1.csv", "--previous", "0.json", "--actuals", "actuals.csv"]
    outputs = [word for ending in ("json", "xlsx", "html", "csv") for word in ("--out", f"out.{ending}")]
    second = command("ifrs17", "term.toml", *later, *outputs)
    assert second.status == 1
    assert "1.csv:3: id b" in second.err
    assert "Insurance revenue" in second.out
    assert json.loads(Path("out.json").read_text())["groups"][0]["experience"] == pytest.approx(-10)
    assert "The CSM of contracts issued" in Path("out.html").read_text(encoding="utf-8")
    assert b"Coverage by group" in zipfile.ZipFile("out.xlsx").read("xl/workbook.xml")


def test_the_previous_close_is_not_written_over(command):
    command("ifrs17", "term.toml", "--policies", "0.csv", "--save", "0.json")
    saved = Path("0.json").read_bytes()
    again = command("ifrs17", "term.toml", "--policies", "1.csv", "--previous", "0.json", "--save", "0.json")
    assert (again.status, Path("0.json").read_bytes()) == (2, saved)
    assert "this is an input of the run" in again.err


def test_a_table_of_cash_flows(command):
    Path("flows.csv").write_text("t,premium,claim\n1,200,105\n")
    done = command("ifrs17", "flows.csv", "--interest", "5%", "--set", "oci=true", "--format", "json")
    assert json.loads(done.out)["groups"][0]["csm"] == pytest.approx(100)
