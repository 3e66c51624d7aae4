"""Stresses, their totals and the risk margin, against the cases of data/capital.toml."""

import io
import re
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import thiele
from thiele.api.close.capital.call import find_regime
from thiele.api.close.curves import curve_of
from thiele.registry.plugins import default_registry
from thiele.solvers.close.run_off import cost_of_capital
from thiele.specs.resolve.regime_formulas import RegimeFormulas

DATA = tomllib.loads((Path(__file__).parent / "data" / "capital.toml").read_text(encoding="utf-8"))
CASES = {case["id"]: case for case in DATA["case"]}
EURO = {"curve": pl.read_csv(io.StringIO(DATA["files"]["eur-2025.csv"]))}
_QUOTES = re.findall(r"(\d+):\s(0\.\d+)", CASES["interest-shocks-2027"]["given"].split("Credit")[0])
_WEIGHTS = {20: 0.33, 25: 0.12, 30: 0.48, 40: 0.04, 50: 0.03}
SMOOTHED = {"method": "smoothed", "ufr": "3.3%", "alpha": 0.11, "weights": _WEIGHTS}
SWAPS = {
    "curve": pl.DataFrame(
        [(int(m), float(r)) for m, r in _QUOTES], schema=["maturity", "rate"], orient="row"
    ),
    "holds": "par",
    "spread": "-0.1%",
    "beyond": SMOOTHED,
}
OWN_REGIME = """
[stress.mortality]
moves.death = { scale = 1.125 }
select = true

[stress.longevity]
moves.death = { scale = 0.825 }

[stress.lapse_up]
moves.lapse = { scale = 1.35 }
select = true

[stress.lapse_down]
moves.lapse = { scale = 0.65 }
select = true

[stress.lapse_mass]
moves.lapse = { at_once = 0.3 }
select = true

[total.lapse]
largest = ["lapse_up", "lapse_down", "lapse_mass"]

[total.life]
of = ["mortality", "longevity", "lapse"]
correlation = [[1, -0.25, 0], [-0.25, 1, 0.25], [0, 0.25, 1]]
"""


def run(name, regime, run_off="exact", interest=EURO, **options):
    def spec(text):
        data = tomllib.loads(text)
        if data["basis"]["interest"]:
            data["basis"]["interest"] = interest
        return data

    written, policies = CASES[name]["spec"], pl.read_csv(io.StringIO(CASES[name]["policies"]))
    if isinstance(written, str):
        return thiele.capital(spec(written), policies, regime, run_off, **options)
    specs = {label: spec(text) for label, text in written.items()}
    return thiele.capital(specs, policies, regime, run_off, spec_column="plan", **options)


def figures_of(result):
    figures, rows = {"best_estimate": result.best_estimate, **result.charges}, result.policies
    figures |= {f"best_estimate.{name}": value for name, value in rows.select("id", "best_estimate").rows()}
    figures |= {f"{name}.selected": ",".join(rows["id"].filter(rows[name] != 0)) for name in rows.columns[2:]}
    if result.run_off is not None:
        figures |= {f"scr[{t:g}]": scr for t, scr in result.run_off.rows()}
    return figures


def check(name, figures):
    expected = {each["what"]: each["value"] for each in CASES[name]["expect"]}
    assert {what: figures[what] for what in expected} == pytest.approx(expected, abs=CASES[name]["within"])


def curve(interest):
    return curve_of(thiele.load({"product": "term", "basis": {"interest": interest}}))


def formulas(regime):
    return RegimeFormulas(find_regime(regime), default_registry())


@pytest.mark.parametrize(
    "name", ["scr-by-hand", "scr-lapse-caps", "scr-lapse-down", "scr-between-anniversaries"]
)
def test_stresses(name):
    check(name, figures_of(run(name, "solvency2-2016", "none")))


@pytest.mark.parametrize("name", ["scr-term", "scr-annuity", "scr-endowment", "scr-income", "scr-mixed"])
def test_stresses_and_risk_margins(name):
    old = run(name, "solvency2-2016")
    # The life stresses of 2027 are those of 2016, as the next test shows, so one run-off serves both margins.
    held, new = old.run_off["scr"].to_numpy(), formulas("solvency2-2027")
    weights = new.weights(old.run_off["t"].to_numpy())
    costs = cost_of_capital(held, new.regime.margin.cost, weights, curve(EURO).basic)
    margins = {"risk_margin.2016": old.risk_margin, "risk_margin.2027": costs.sum()}
    if name == "scr-annuity":
        margins["risk_margin.2016.proportional"] = run(name, "solvency2-2016", "proportional").risk_margin
    check(name, figures_of(old) | margins)


def test_the_rules_of_2027_change_only_interest_and_the_margin():
    old, new = (find_regime(name) for name in ("solvency2-2016", "solvency2-2027"))
    assert [name for name in new.stress if new.stress[name] != old.stress[name]] == [
        "interest_up",
        "interest_down",
    ]
    assert (new.total, new.margin.of) == (old.total, old.margin.of)
    with pytest.warns(thiele.ThieleWarning, match="it extrapolates again"):
        result = run("scr-term", "solvency2-2027")
    assert "interest" not in result.charges
    [expected] = [each["value"] for each in CASES["scr-term"]["expect"] if each["what"] == "risk_margin.2027"]
    assert result.risk_margin == pytest.approx(expected, abs=CASES["scr-term"]["within"])


def test_a_negative_best_estimate_refuses_the_proportional_margin():
    with pytest.raises(thiele.ThieleError, match=r"the best estimate is -23148\.53 in year 0"):
        run("scr-term", "solvency2-2016", "proportional")


def test_a_regime_of_ones_own(folder):
    Path("own.toml").write_text(OWN_REGIME)
    check("scr-own-regime", figures_of(run("scr-own-regime", "own.toml")))


def test_assets_are_set_against_the_stresses_of_2027():
    assets = {2: 60_000, 5: 80_000, 30: 90_000}
    result = run("scr-interest-2027", "solvency2-2027", "none", SWAPS, assets=assets)
    figures = figures_of(result) | {"assets": result.assets}
    for way in ("up", "down"):
        figures[f"loss_{way}"] = result.charges[f"interest_{way}"]
        figures[f"interest_{way}"] = result.policies[f"interest_{way}"].sum()
    check("scr-interest-2027", figures)


@pytest.mark.parametrize("year", [2016, 2027])
def test_the_regimes_stress_the_curve(year):
    low = {"curve": pl.DataFrame({"maturity": range(1, 51), "rate": -0.008}), "beyond": SMOOTHED}
    curves = (
        {"": curve(EURO), "low.": curve(-0.008)} if year == 2016 else {"": curve(SWAPS), "low.": curve(low)}
    )
    regime, figures = formulas(f"solvency2-{year}"), {}
    for prefix, each in curves.items():
        for way in ("up", "down"):
            spots = regime.stressed_curve(f"interest_{way}", each).spot(np.arange(1, 151))
            figures |= {f"{prefix}{way}.spot[{m}]": spot for m, spot in enumerate(spots, 1)}
    check(f"interest-shocks-{year}", figures)


def test_the_regimes_hold_every_figure_of_the_tables():
    tables = DATA["tables"]
    for year in (2016, 2027):
        regime, shocks = find_regime(f"solvency2-{year}"), dict(tables[f"shock_{year}"])
        maturities = list(map(str, shocks.pop("maturity")))
        for name, figures in shocks.items():
            assert regime.tables[name].values == dict(zip(maturities, figures, strict=True))
        life = regime.total["life"]
        assert [list(life.of), [list(row) for row in life.correlation]] == list(
            tables["life_correlation"].values()
        )


def test_the_margin_of_a_given_run_off():
    years, margins = np.arange(25.0), {}
    for name, regime in {"2016": "solvency2-2016", "2027": "solvency2-2027", "uk": "solvency-uk"}.items():
        rules = formulas(regime)
        costs = cost_of_capital(
            1000 - 40 * years, rules.regime.margin.cost, rules.weights(years), curve(EURO).basic
        )
        margins[f"risk_margin.{name}"] = costs.sum()
    check("risk-margin-given-scr", margins)
