"""Shocks share a kernel and the base's values, and yet each gives the figures of the spec edited by hand."""

import numpy as np
import polars as pl
import pytest

import thiele
from thiele.solvers.compiled import kernels
from thiele.solvers.compiled.llvm import jit
from thiele.solvers.engine import solve

pytestmark = pytest.mark.skipif(jit.compiler() is None, reason="there is no compiler")

AGES, YEARS = np.arange(101), np.arange(1, 5)
Q = np.append(1 - np.exp(-0.003 - 2e-5 * 1.1 ** AGES[:-1]), 1)
EDITS = {
    "interest + 1%": {"shift": 0.01},
    "interest - 50bp": {"shift": -0.005},
    "mortality * 1.3": {"deaths": 1.3},
    "lapse * 0.5": {"lapses": 0.5},
    "upkeep * 1.2": {"upkeep": 72},
    "upkeep * 900": {"upkeep": 54_000},
    "upkeep + 7, rise + 1%": {"upkeep": 67, "rise": 0.03},
    "unread * 2": {},
}
MONTHLY = {"premium_frequency": 12, "renewal_expense": "upkeep", "expense_inflation": "rise"}
DATED = MONTHLY | {"lapse_frequency": 12, "claims_paid": "end-of-month"}
FUND = {"credited_rate": "rise", "policy_fee": "upkeep", "fund_today": 900}
PRODUCTS = {
    "on dates": ("endowment", DATED | {"claim_expense": "2 * upkeep + 0.001 * sum_assured"}),
    "at any moment": ("term", MONTHLY | {"claims_paid": "immediately"}),
    "own reserve": ("endowment", DATED | {"surrender_share": 0.9}),
    "pricing reserve": ("endowment", DATED | {"surrender_value": "max(reserve('pricing'), 0)"}),
    "two lives": ("joint-life", DATED | {"status": "last-survivor", "spouse_entry_age": 50}),
    "a fund": ("universal-life", MONTHLY | FUND),
}


def spec(product, policy, between, shift=0.0, deaths=1.0, lapses=1.0, upkeep=60, rise=0.02):
    def basis(shift, deaths, lapses):
        spots = pl.DataFrame({"maturity": YEARS, "spot": 0.02 + 0.004 * YEARS + shift})
        return {
            "interest": {"curve": spots, "beyond": "repeat", **between},
            "mortality": {"table": pl.DataFrame({"age": AGES, "qx": np.minimum(deaths * Q, 1)})},
            "lapse": {"q": [0.1 * lapses, 0.05 * lapses], "beyond": "repeat"},
        }

    main = basis(shift, deaths, lapses) | {"upkeep": upkeep, "rise": rise, "unread": 1}
    main |= {"cost_of_insurance": {"force": 0.01}} if product == "universal-life" else {}
    pricing = basis(0, 1, 1) | {"interest": 0.02, "upkeep": 60, "rise": 0.02}
    return {"product": product, "policy": policy, "basis": main, "bases": {"pricing": pricing}}


def book(size=5):
    draw = np.random.default_rng(3)
    lives = {"entry_age": draw.uniform(30, 60, size), "duration": draw.uniform(0, 2, size)}
    return pl.DataFrame(lives).with_columns(term=7, sum_assured=50_000, premium=draw.uniform(4e3, 6e3, size))


@pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")
@pytest.mark.parametrize("name", PRODUCTS)
def test_each_shock_gives_the_totals_of_the_edited_spec(monkeypatch, name):
    written, write = [], kernels.write_kernel
    monkeypatch.setattr(kernels, "write_kernel", lambda *given: written.append(given) or write(*given))
    monkeypatch.setenv("THIELE_COMPILE", "always")
    terms = (*PRODUCTS[name], {"between": "step"} if name == "two lives" else {})
    compared = thiele.sensitivities(spec(*terms), book(), shocks=list(EDITS))
    assert len(written) <= 2  # for the base, and for all the shocks
    monkeypatch.setenv("THIELE_COMPILE", "never")
    rows = compared.table.drop("scenario", "change").rows(named=True)
    for row, edit in zip(rows, [{}, *EDITS.values()], strict=True):
        assert row == pytest.approx(thiele.value_portfolio(spec(*terms, **edit), book()).totals, rel=1e-8)


@pytest.mark.filterwarnings("ignore::thiele.ThieleWarning")
@pytest.mark.parametrize(
    ("shock", "solved"),
    [("upkeep * 1.2", 0), ("upkeep + 5", 0), ("unread * 2", 0), ("upkeep * 900", 5), ("rise + 1%", 5)],
)
def test_a_shock_that_only_scales_a_payment_needs_no_solve(monkeypatch, shock, solved):
    sizes, share = [], solve.shared_values
    monkeypatch.setattr(
        solve, "shared_values", lambda *given, **how: sizes.append(given[1].size) or share(*given, **how)
    )
    thiele.sensitivities(spec("endowment", DATED, {}), book(), shocks=shock)
    assert sum(sizes) == 5 + solved
