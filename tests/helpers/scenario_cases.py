"""The figures of tests/cases/data/scenarios.toml."""

import tomllib
from functools import cache
from math import hypot, sqrt
from pathlib import Path

import pytest


@cache
def _rows():
    path = Path(__file__).parents[1] / "cases" / "data" / "scenarios.toml"
    cases = tomllib.loads(path.read_text(encoding="utf-8"))["case"]
    return {(case["id"], row["what"]): row for case in cases for row in case["expect"]}


def expected(case, what):
    return _rows()[case, what]["value"]


def near(case, what, count=10_000):
    """An exact figure, or one within four standard errors of an estimate from `count` scenarios."""
    row = _rows()[case, what]
    error = hypot(row.get("se", 0) * sqrt(10_000 / count), row.get("value_se", 0))
    return pytest.approx(row["value"], rel=1e-9, abs=max(4 * error, 1e-8))
