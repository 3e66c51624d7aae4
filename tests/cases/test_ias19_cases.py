"""The cases of data/ias19.toml, from Python and from the command."""

import json
import tomllib
from pathlib import Path

import pytest

import thiele

DATA = tomllib.loads((Path(__file__).parent / "data" / "ias19.toml").read_text(encoding="utf-8"))
FUNDING = {
    "ias19-deficit": {"assets": (7_000_000, 7_250_000), "contributions": 400_000},
    "ias19-asset-ceiling": {
        "assets": (10_500_000, 10_700_000),
        "contributions": 150_000,
        "ceiling": (600_000, 900_000),
    },
}


@pytest.fixture(params=DATA["case"], ids=lambda case: case["id"])
def case(request, folder):
    for key, file in (
        ("spec", "0.toml"),
        ("policies", "0.csv"),
        ("spec_1", "1.toml"),
        ("policies_1", "1.csv"),
    ):
        (folder / file).write_text(request.param[key])
    return request.param


def check(case, lines):
    expected = {line["what"]: line["value"] for line in case["expect"]}
    assert {name: lines[name] for name in expected} == pytest.approx(expected, abs=case["within"])


def test_the_call(case):
    check(case, thiele.ias19(("0.toml", "0.csv"), ("1.toml", "1.csv"), **FUNDING[case["id"]]).lines)


def test_the_command(case, command, folder):
    words = ["--opening", "0.toml", "--opening-policies", "0.csv"]
    words += ["--closing", "1.toml", "--closing-policies", "1.csv"]
    for name, given in FUNDING[case["id"]].items():
        words += [f"--{name}", *map(str, given if isinstance(given, tuple) else [given])]
    done = command("ias19", *words, "--format", "json", "--out", "a.html", "--out", "a.xlsx")
    assert done.status == 0
    check(case, json.loads(done.out)["lines"])
    page = (folder / "a.html").read_text(encoding="utf-8")
    assert "8,932,681" in page
    assert "Past service cost" in page
    assert (folder / "a.xlsx").read_bytes().startswith(b"PK")
