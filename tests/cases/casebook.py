"""Holds answers against the cases in data/."""

import tomllib
from functools import cache
from pathlib import Path

import pytest

import thiele


class Casebook:
    """The cases of one file. An answer is a function that gives a case's values in the file's order."""

    def __init__(self, name):
        text = (Path(__file__).parent / "data" / f"{name}.toml").read_text(encoding="utf-8")
        self.expected = {case["id"]: case["expect"] for case in tomllib.loads(text)["case"]}
        self.answers = {}
        self.each_value = pytest.mark.parametrize(
            ("case_id", "row"),
            [
                pytest.param(case, row, id=f"{case}: {value['what']}")
                for case, values in self.expected.items()
                for row, value in enumerate(values)
            ],
        )

    def __call__(self, case):
        assert case in self.expected
        assert case not in self.answers

        def register(answer):
            self.answers[case] = cache(lambda: list(answer()))
            return answer

        return register

    def check(self, case, row):
        answers, expected = self.answers[case](), self.expected[case]
        assert len(answers) == len(expected)
        found, wanted = answers[row], expected[row]
        assert found == pytest.approx(wanted["value"], rel=1e-8, abs=0 if wanted["value"] else 1e-9)


def value(product, basis, rest=None, **policy):
    """Value a spec; `rest` has its keys other than product, policy and basis."""
    return thiele.value(thiele.load({"product": product, "policy": policy, "basis": basis, **(rest or {})}))


def price(product, basis, rest=None, **policy):
    """The present value of the benefits."""
    return value(product, basis, rest, premium=0, **policy).reserve()


def force(mu):
    return {"force": mu}


def slope(function, t, step=0.004):
    """The derivative by the five-point rule, whose error is of order step ** 4."""
    near = function(t + step) - function(t - step)
    far = function(t + 2 * step) - function(t - 2 * step)
    return (8 * near - far) / (12 * step)


def covariance(variance_of_sum, first, second):
    return (variance_of_sum - first - second) / 2
