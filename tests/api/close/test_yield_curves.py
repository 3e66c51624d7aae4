"""`thiele.curve`, extrapolation in a valuation, and the plain curves that the close works with."""

import json
import os
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import thiele
from thiele.api.close.curves import curve_of
from thiele.specs.language.extrapolation import SmithWilson, Smoothed
from thiele.specs.model.extrapolation import extrapolate
from thiele.specs.model.tables import CurvePoints
from thiele.specs.model.term_structure import TermStructure
from thiele.specs.resolve.basis_curves import with_curve

MATURITIES, RATES = [0.5, 1, 2, 5, 10, 20], [0.02, 0.021, 0.023, 0.027, 0.03, 0.031]
QUOTES = pl.DataFrame({"maturity": MATURITIES, "rate": RATES}, strict=False)
WILSON = {"method": "smith-wilson", "ufr": 0.035}
SMOOTHED = {"method": "smoothed", "ufr": 0.035, "alpha": 0.11, "weights": {10: 0.7, 20: 0.3}}
ENTRIES = [
    0.03,
    {"force": 0.03},
    "0.02 if elapsed < 3 else 0.04",
    {"curve": QUOTES, "beyond": "repeat"},
    {"curve": QUOTES, "beyond": "repeat", "between": "step"},
    {"curve": QUOTES, "holds": "par", "beyond": WILSON},
    {"curve": QUOTES, "beyond": SMOOTHED | {"volatility_adjustment": 0.002, "per_year": 4}},
]


def annuity(interest, **policy):
    """1 a month for certain, in arrears, for 30 years."""
    payment = {"name": "rent", "state": "alive", "amount": 12, "frequency": 12, "timing": "arrears"}
    terms = {"states": ["alive"], "payment": [payment], "policy": {"term": 30, **policy}}
    return thiele.load({"product": "multi-state", "basis": {"interest": interest}, **terms})


def curve(**entry):
    return thiele.curve({"basis": {"interest": {"curve": QUOTES, **entry}}})


@pytest.mark.parametrize("interest", ENTRIES)
def test_a_valuation_discounts_by_the_curve_that_is_shown(interest):
    spec = annuity(interest, duration=2.3)
    expected = thiele.curve(spec).discount(np.arange(28, 361) / 12 - 2.3).sum()
    assert thiele.value(spec).reserve() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("interest", ENTRIES)
def test_a_saved_curve_and_a_stress_of_nothing_change_no_value(interest):
    spec = annuity(interest)
    base = curve_of(spec)
    saved = TermStructure.from_data(json.loads(json.dumps(base.whole.to_data())))
    for same in (saved, base.stressed(lambda rates, _: rates)):
        copy = pickle.loads(pickle.dumps(with_curve(spec, same)))
        assert thiele.value(copy).reserve() == pytest.approx(thiele.value(spec).reserve(), rel=1e-12)


@pytest.mark.parametrize("interest", ENTRIES)
@pytest.mark.parametrize("years", [0.25, 1, 24])
def test_a_rolled_curve_has_the_forward_discount_factors(interest, years):
    spec = annuity(interest)
    whole = curve_of(spec).whole
    expected = whole.discount(years + np.arange(1, 361) / 12).sum() / whole.discount(years)
    assert thiele.value(with_curve(spec, whole.rolled(years))).reserve() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("coupons", [1, 2, 4, 12])
def test_smith_wilson_prices_each_swap_at_par(coupons):
    built = curve(curve=QUOTES[1:], holds="par", compounding=coupons, beyond=WILSON)
    for maturity, rate in zip(MATURITIES[1:], RATES[1:], strict=True):
        factors = built.discount(np.arange(1, maturity * coupons + 1) / coupons)
        assert rate / coupons * factors.sum() + factors[-1] == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("point", [30, 60, 90])
def test_alpha_is_the_least_that_converges(point):
    def gap(alpha):
        monthly = curve(beyond=WILSON | {"alpha": alpha, "per_year": 12})
        force = 6 * np.log(monthly.discount(point - 1 / 12) / monthly.discount(point + 1 / 12))
        return abs(force - np.log(1.035))

    alpha = curve(beyond=WILSON | {"convergence_point": point, "least_alpha": 0.01}).alpha
    assert gap(alpha + 1e-4) < 1e-4 < gap(alpha - 1e-4)


@settings(max_examples=15)
@given(st.floats(-0.01, 0.09), st.sampled_from([WILSON, SMOOTHED]))
def test_a_curve_that_is_flat_at_the_ultimate_rate_stays_flat(rate, rule):
    flat = QUOTES.with_columns(rate=rate)
    spots = curve(curve=flat, beyond=rule | {"ufr": rate}).table["spot"].to_numpy()
    assert spots == pytest.approx(rate, abs=1e-11)


def test_a_volatility_adjustment_moves_the_liquid_rates_and_fades():
    table = curve(beyond=WILSON | {"volatility_adjustment": "0.2%"}).table
    effect = (table["spot"] - table["basic_spot"]).to_numpy()
    assert effect[:20] == pytest.approx(0.002, abs=1e-12)
    assert table["forward"][-1] == pytest.approx(0.035, abs=1e-6)
    basic, adjusted = (curve(beyond=SMOOTHED | {"volatility_adjustment": va}) for va in (0, 0.002))
    assert adjusted.discount(7) == pytest.approx(basic.discount(7) / 1.002**7)
    assert adjusted.llfr == pytest.approx(basic.llfr + 0.7 * np.log(1.002))


def test_a_shock_moves_the_quotes_and_extrapolates_again():
    entry = {"curve": QUOTES, "holds": "par", "beyond": WILSON}
    shocked = thiele.sensitivities(annuity(entry), shocks=["interest + 1%"])
    assert shocked.table["reserve"][-1] == pytest.approx(
        thiele.value(annuity(entry | {"spread": 0.01})).reserve()
    )


@pytest.mark.parametrize("rule", [SmithWilson(**WILSON), Smoothed(**SMOOTHED)])
def test_a_complex_step_gives_the_derivative_by_a_quote(rule):
    def logs(step):
        values = np.array(RATES) + step * np.eye(6)[5]
        return extrapolate(CurvePoints("swaps", np.array(MATURITIES, float), values, "par"), rule).logs

    assert logs(1e-20j).imag / 1e-20 == pytest.approx((logs(1e-5) - logs(-1e-5)) / 2e-5, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"beyond": "smith-wilson"}, 'should be "repeat", or { method'),
        ({"beyond": WILSON | {"method": "smith wilson"}}, 'Did you mean "smith-wilson"'),
        ({"beyond": WILSON | {"ufr": 3.3}}, "beyond.ufr: 3.3 is not a rate"),
        ({"beyond": WILSON | {"weights": {20: 1}}}, "beyond.weights: unknown key"),
        ({"beyond": WILSON | {"last_liquid_point": 30}}, "ends at 20"),
        ({"beyond": WILSON | {"last_liquid_point": 15}}, "has no figure at that maturity"),
        ({"beyond": WILSON | {"convergence_point": 10}}, "not after the last liquid point"),
        ({"beyond": WILSON | {"convergence_point": 20.1}}, "no alpha up to 2"),
        ({"beyond": WILSON | {"alpha": 0.01}, "spread": 0.14}, "negative discount factor"),
        ({"beyond": WILSON, "between": "step"}, "gives no curve in steps"),
        ({"beyond": SMOOTHED | {"weights": {10: 0.7}}}, "add up to 0.7"),
        ({"beyond": SMOOTHED | {"weights": {10: 0.5, 30: 0.5}}}, "has the maturity 30"),
    ],
)
def test_a_bad_rule_is_refused(entry, message):
    with pytest.raises(thiele.ThieleError) as refusal:
        curve(**entry)
    assert message in str(refusal.value)


def test_what_is_no_curve_is_refused():
    with pytest.raises(thiele.ThieleError, match="counts from each policy's entry"):
        thiele.curve(annuity([0.02] * 5 + [0.03] * 200))
    with pytest.raises(thiele.ThieleError, match="one curve for all policies"):
        thiele.curve(annuity("0.001 * age"))
    with pytest.raises(thiele.ThieleError, match="ends at 20"):
        curve().spot(21)
    with pytest.raises(thiele.ThieleError, match="is not a maturity"):
        curve().spot(-1)
    with pytest.raises(thiele.ThieleError, match="damaged"):
        TermStructure.from_data(replace(TermStructure.flat(0.03), logs=np.zeros(3)).to_data())


@pytest.mark.skipif("THIELE_SAMPLE_FILES" not in os.environ, reason="needs EIOPA's workbook")
@pytest.mark.parametrize(
    ("country", "last", "point", "ufr", "adjustment", "alpha"),
    [
        ("Hungary", 15, 60, 0.042, 0.0008, 0.137946),
        ("United Kingdom", 50, 90, 0.033, 0.0037, 0.074166),
    ],
)
def test_eiopas_curves_with_the_adjustment_follow_from_those_without(
    country, last, point, ufr, adjustment, alpha
):
    """The published rates have five decimals, so the fit is good to a fraction of a basis point."""
    file = {"curve": Path(os.environ["THIELE_SAMPLE_FILES"], "eiopa-workbook.xlsx"), "column": country}
    keys = {
        "ufr": ufr,
        "last_liquid_point": last,
        "convergence_point": point,
        "volatility_adjustment": adjustment,
    }
    built, published = (
        curve(**file, sheet="RFR_spot_no_VA", beyond=WILSON | keys),
        curve(**file, sheet="RFR_spot_with_VA"),
    )
    assert built.alpha == pytest.approx(alpha, abs=2e-4)
    assert built.table["spot"].to_numpy() == pytest.approx(published.table["spot"].to_numpy(), abs=2e-5)


def test_the_command_writes_each_format(command, folder):
    QUOTES.write_csv(folder / "rates.csv")
    (folder / "basis.toml").write_text(
        '[basis]\ninflation = { curve = "rates.csv", beyond = { method = "smith-wilson", ufr = "2%" } }'
    )
    words = ["curve", "basis.toml", "--name", "inflation", "--set", "basis.inflation.beyond.alpha=0.2"]
    done = command(*words, "--format", "json", "--out", "c.csv", "--out", "c.html", "--out", "c.xlsx")
    assert json.loads(done.out)["alpha"] == 0.2
    assert pl.read_csv("c.csv")["spot"][9] == pytest.approx(0.03)
    assert "3.000%" in (folder / "c.html").read_text(encoding="utf-8")
    assert "an input of the run" in command(*words, "--out", "rates.csv").err


@pytest.mark.parametrize("start", [0.03, "3%", {"curve": QUOTES, "beyond": WILSON}])
def test_a_generator_gives_the_curve_that_it_starts_from_and_takes_another(start):
    spec = annuity({"model": "hull-white", "curve": start, "reversion": 0.1, "volatility": 0.01})
    assert thiele.curve(spec).spot(10) == pytest.approx(0.03)
    rolled = curve_of(spec).whole.rolled(5)
    later = with_curve(spec, rolled)
    assert later.basis["interest"].model == "hull-white"
    assert thiele.curve(later).discount(5) == pytest.approx(1.03**-10 / thiele.curve(spec).discount(5))
