"""The worked analysis of movement, from Python and from the command."""

import json
import tomllib
from pathlib import Path

import openpyxl
import pytest
from pages import Page

import thiele

BOOK = tomllib.loads((Path(__file__).parent / "data" / "movement.toml").read_text(encoding="utf-8"))
[CASE] = BOOK["case"]
EXPECTED = {figure["what"]: figure["value"] for figure in CASE["expect"]}
OPENING, CLOSING = ("spec.toml", "policies.csv"), ("spec_1.toml", "policies_1.csv")


@pytest.fixture(autouse=True)
def files(folder):
    for name in (*OPENING, *CLOSING, "exits.csv"):
        Path(name).write_text(CASE[Path(name).stem])
    for name, text in BOOK["files"].items():
        Path(name).write_text(text)


def test_every_step_is_the_cases():
    steps = thiele.movement(OPENING, CLOSING, "exits.csv").steps
    assert steps.pop("unexplained") == pytest.approx(0, abs=CASE["within"])
    assert list(steps) == list(EXPECTED)
    assert steps == pytest.approx(EXPECTED, abs=CASE["within"])


def test_without_a_record_the_exits_are_shown_together():
    steps = thiele.movement(OPENING, CLOSING).steps
    together = {**EXPECTED, "unexplained": 0}
    together["exits"] = together.pop("deaths") + together.pop("lapses")
    assert steps == pytest.approx(together, abs=CASE["within"])


def test_the_command_prints_and_writes_the_steps(command):
    books = ["--opening", OPENING[0], "--opening-policies", OPENING[1]]
    books += ["--closing", CLOSING[0], "--closing-policies", CLOSING[1], "--exits", "exits.csv"]
    done = command("movement", *books, "--format", "json", "--out", "m.xlsx", "--out", "m.html")
    assert done.status == 0
    assert json.loads(done.out)["steps"] == pytest.approx({**EXPECTED, "unexplained": 0}, abs=CASE["within"])
    assert Page("m.html").named("Step", "Amount")["New business"] == ["-742,333"]
    sheet = dict(openpyxl.load_workbook("m.xlsx")["Steps"].values)
    assert sheet["Economic basis"] == pytest.approx(EXPECTED["economic"], abs=CASE["within"])
    done = command("movement", *books, "--out", "exits.csv")
    assert (done.status, "an input of the run" in done.err) == (2, True)
