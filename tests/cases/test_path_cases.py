"""The cases that are worked along given paths."""

import tomllib
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from path_specs import DEATHS, INTEREST, RETURNS, by_path, certain, rates, series

import thiele

INFLATION = [
    [0.02, 0.03, 0.025, 0.02, 0.02],
    [0.02, 0.03, 0.09, 0.07, 0.01],
    [-0.01, -0.02, 0.01, 0.06, 0.0],
    [0.08, -0.015, 0.0, -0.01, 0.04],
]


@cache
def expected(case):
    cases = tomllib.loads((Path(__file__).parent / "data" / "scenarios.toml").read_text(encoding="utf-8"))
    return {
        row["what"]: row["value"] for each in cases["case"] if each["id"] == case for row in each["expect"]
    }


def near(case, what):
    return pytest.approx(expected(case)[what], rel=1e-9, abs=1e-8)


def test_between_dates():
    spec = certain(0, 4, states=["alive", "dead", "lapsed"], policy={"term": 4, "duration": 0.3})
    spec["accounts"]["fund"] |= {"change": 200, "frequency": 4}
    spec["transition"] = [
        {"move": "alive -> dead", "rate": {"force": 0.02}},
        {"move": "alive -> lapsed", "rate": {"force": "0.08 * fund / 1300"}},
    ]
    spec["payment"] = [
        {"name": "premiums", "kind": "premium", "state": "alive", "amount": 200, "frequency": 4},
        {"name": "death", "on": "alive -> dead", "amount": "max(1300, fund)"},
        {"name": "surrender", "on": "alive -> lapsed", "amount": "fund"},
        {"name": "maturity", "state": "alive", "at": 4, "amount": "max(1300, fund)"},
    ]
    values = [thiele.value(spec, scenario=k).present_values for k in (1, 2, 3, 4)]
    for name in values[0]:
        assert [each[name] for each in values] == near("between-dates", f"{name}, by path")


def test_lpi_pensions():
    basis = {"interest": rates(INTEREST), "inflation": rates(INFLATION)}
    spec = certain(0, states=["alive", "dead"], accounts={}, basis=basis, transition=[DEATHS])
    rises = "compounded(index_linked(inflation, 0, 0.05), {0}, t - {0})"
    deferred = "1000 * revalued(index_linked(inflation, 0, 0.025), 0, 3) * " + rises.format(3)
    for name, amount, start in [
        ("pensioner", "1000 * " + rises.format(0), 0),
        ("deferred member", deferred, 3),
    ]:
        spec["payment"] = [
            {"name": "yearly", "state": "alive", "amount": amount, "start": start},
            {"name": "last", "state": "alive", "amount": amount, "at": 5},
        ]
        assert [thiele.value(spec, scenario=k).reserve() for k in (1, 2, 3, 4)] == near(
            "lpi-pensions", f"{name}, by path"
        )


@pytest.mark.parametrize(
    ("design", "interest", "amount"),
    [
        ("A", 0.02, "reserve('quote')"),
        ("B", "current", "reserve('quote')"),
        ("B", "current", "pv('quote', 'maturity')"),
    ],
)
def test_no_foresight(design, interest, amount):
    spec = certain(0, states=["alive", "dead", "gone"], accounts={})
    spec["basis"] = {"interest": rates(INTEREST, yields="flat"), "lapse": 0.1}
    spec["bases"] = {"quote": {"interest": interest, "lapse": 0}}
    lapses = {"move": "alive -> gone", "probability": "lapse", "frequency": 1, "end": 4}
    spec["transition"] = [DEATHS, {**lapses, "probability": "lapse * (1 - q)"}]
    spec["formulas"] = {"q": DEATHS["probability"]}
    spec["payment"] = [
        {"name": "maturity", "state": "alive", "at": 5, "amount": 1000},
        {"name": "surrender", "on": "alive -> gone", "amount": amount},
    ]
    assert by_path(spec, "maturity") == near("no-foresight", "maturity, by path")
    assert by_path(spec, "surrender") == near("no-foresight", f"surrender {design}, by path")


def test_the_martingale_test_and_its_errors():
    tests = thiele.scenarios(certain("fund")).martingale.filter(series="equity")
    assert tests["mean"].to_list() == near("statistics", "martingale test at times 1 to 5")
    assert tests["standard_error"].to_list() == near("statistics", "its standard errors")
    assert tests["expected"].to_list() == [1] * 5
    assert by_path(certain("max(1400 - fund, 0)")) == near("statistics", "result, by path")


def test_statistics_over_scenarios():
    def over(**settings):
        return thiele.value(certain("max(1400 - fund, 0)", scenarios={"frequency": 1, **settings})).scenarios

    plain, weighted = over(), over(weights=[0.4, 0.3, 0.1, 0.2])
    paired = "standard error, were paths 1 and 2 an antithetic pair, and 3 and 4 another"
    figures = {
        "result, by path": plain.results["reserve"].to_list(),
        "result, mean": plain.means["reserve"],
        "standard error": plain.standard_errors["reserve"],
        **{f"{p} quantile": plain.distribution("reserve").quantile(p) for p in (0.5, 0.6)},
        **{f"CTE {p}": plain.distribution("pv_paid").tail_mean(p) for p in (0.5, 0.7)},
        paired: over(antithetic=True).standard_errors["reserve"],
        "mean, with the paths weighted [0.4, 0.3, 0.1, 0.2]": weighted.means["reserve"],
        "CTE 0.7 with those weights": weighted.distribution().tail_mean(0.7),
    }
    for what, figure in figures.items():
        assert figure == near("statistics", what), what


def test_pairs_and_weights_in_the_martingale_test():
    growth = np.prod((1 + np.array(RETURNS)) / (1 + np.array(INTEREST)), axis=1)

    def last(**settings):
        return thiele.scenarios(certain("fund", scenarios={"frequency": 1, **settings})).martingale.row(-1)

    pairs = growth.reshape(2, 2).mean(axis=1)
    assert last(antithetic=True)[4] == pytest.approx(pairs.std(ddof=1) / np.sqrt(2))
    assert last(weights=[4, 3, 1, 2])[2] == pytest.approx(growth @ [0.4, 0.3, 0.1, 0.2])


def test_academy_files(folder):
    (folder / "US.csv").write_text(
        "1.0,1.092469,1.083986,1.006021\n1.0,0.919721,0.974064,1.004553\n1.0,0.971779,0.978151,1.006528\n"
    )
    (folder / "UST_10y.csv").write_text(
        "0.0423,0.042787,0.043649,0.043802\n0.0423,0.043597,0.043754,0.045324\n0.0423,0.043018,0.043928,0.045164\n"
    )
    basis = {
        "interest": {"paths": "UST_10y.csv", "holds": "bond-yield"},
        "equity": {"paths": "US.csv", "holds": "factor"},
    }
    spec = certain("max(1050 - fund, 0)", 0.25, basis=basis, scenarios={"frequency": 12})
    assert series(spec, "equity")[:, 3] == near("academy-files", "growth to 0.25, by path")
    forces = 4 * np.log(series(spec, "interest")[:, 3])
    assert forces == near("academy-files", "mean force of interest to 0.25, by path")
    assert by_path(spec, count=3) == near("academy-files", "payment, by path")
