"""Extrapolation and interest stresses, against EIOPA's figures and the cases of data/curves.toml."""

import io
import re
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import thiele
from thiele.api.close.curves import curve_of

DATA = tomllib.loads((Path(__file__).parent / "data" / "curves.toml").read_text(encoding="utf-8"))
CASES = {case["id"]: case for case in DATA["case"]}
EURO = pl.read_csv(io.StringIO(DATA["files"]["eur-2025.csv"]))
SMITH_WILSON = {"method": "smith-wilson", "ufr": "3.3%"}
WEIGHTS = {20: 0.33, 25: 0.12, 30: 0.48, 40: 0.04, 50: 0.03}
SMOOTHED = {"method": "smoothed", "ufr": "3.3%", "alpha": 0.11, "weights": WEIGHTS}


def spec(interest):
    return thiele.load({"product": "term", "basis": {"interest": interest}})


def quotes(case):
    text = CASES[case]["given"].split("Credit")[0]
    pairs = [(int(m), float(rate)) for m, rate in re.findall(r"(\d+):\s(-?0\.\d+)", text)]
    return pl.DataFrame(pairs, schema=["maturity", "rate"], orient="row")


def swaps(case, beyond):
    return spec({"curve": quotes(case), "holds": "par", "spread": "-0.1%", "beyond": beyond})


def check(case, curves):
    """`curves` are by the words that stand before "spot[m]", "alpha" or "llfr" in the case."""
    for expected in CASES[case]["expect"]:
        name, _, what = expected["what"].rpartition(".")
        figure = curves[name].spot(int(what[5:-1])) if "[" in what else getattr(curves[name], what)
        assert figure == pytest.approx(expected["value"], abs=CASES[case]["within"]), expected["what"]


def factor(table, name, years):
    return np.interp(years, DATA["tables"][table]["maturity"], DATA["tables"][table][name])


def test_smith_wilson_gives_all_of_eiopas_euro_curve():
    curve = thiele.curve(swaps("smith-wilson-eiopa", SMITH_WILSON))
    check("smith-wilson-eiopa", {"": curve})
    assert curve.table["maturity"].to_list() == list(range(1, 151))
    assert [round(rate, 5) for rate in curve.table["spot"]] == EURO["rate"].to_list()


def test_quotes_past_the_last_liquid_point_are_not_used():
    curve = thiele.curve(swaps("extrapolation-2027", SMITH_WILSON | {"last_liquid_point": 20}))
    check("smith-wilson-eiopa", {"": curve})


def test_smith_wilson_on_zero_rates():
    beyond = {"method": "smith-wilson", "ufr": 0.023, "alpha": 0.15}
    check(
        "smith-wilson-zeros",
        {"": thiele.curve(spec({"curve": quotes("smith-wilson-zeros"), "beyond": beyond}))},
    )


def test_the_smoothed_method():
    rules = {"": SMOOTHED, "phased": SMOOTHED | {"alpha": "20%"}}
    curves = {name: thiele.curve(swaps("extrapolation-2027", rule)) for name, rule in rules.items()}
    check("extrapolation-2027", curves)


def test_the_interest_stresses_of_2016():
    def up(r, m):
        return r + np.maximum(0.01, factor("shock_2016", "up", m) * abs(r))

    def down(r, m):
        return np.where(r > 0, r * (1 - factor("shock_2016", "down", m)), r)

    bases = {"": curve_of(spec({"curve": EURO})), "low.": curve_of(spec(-0.008))}
    curves = {name + way.__name__: base.stressed(way) for name, base in bases.items() for way in (up, down)}
    check("interest-shocks-2016", curves)


def test_the_interest_stresses_of_2027():
    def floor(r, m):
        return np.maximum(r, np.interp(m, [7, 20], [-0.0125, -0.00893]))

    def up(r, m):
        return r * (1 + factor("shock_2027", "up", m)) + factor("shock_2027", "up_shift", m)

    def down(r, m):
        return floor(r * (1 - factor("shock_2027", "down", m)) - factor("shock_2027", "down_shift", m), m)

    base = curve_of(swaps("interest-shocks-2027", SMOOTHED))
    low = curve_of(spec({"curve": pl.DataFrame({"maturity": [1, 50], "rate": -0.008}), "beyond": SMOOTHED}))
    curves = {
        "up": base.stressed(up, 0.0015),
        "down": base.stressed(down, -0.0015, floor),
        "low.down": low.stressed(down, -0.0015, floor),
    }
    check("interest-shocks-2027", curves)
