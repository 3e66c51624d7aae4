"""lifelib 0.17.2's CashValue_ME_EX1 and EX2, on their own 10,000 scenarios."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import thiele


@cache
def market():
    normals = np.random.default_rng(1234).standard_normal((10_000, 242))[:, :121]
    factors = np.exp((0.02 - 0.03**2 / 2) / 12 + 0.03 * normals / 12**0.5)
    return {"interest": {"force": 0.02}, "equity": {"paths": factors, "holds": "factor"}}


def test_the_maturity_guarantee_of_ex1_by_moneyness():
    policy = {"entry_age": 20, "term": 10, "count": 100, "premium_frequency": "single"}
    policy |= {"fund_growth": "equity", "maturity_benefit": 500_000, "initial_expense_per_premium": 0.05}
    policy |= {"initial_expense": 5000, "renewal_expense": "500 * 1.01 ** t"}
    policy |= {"renewal_frequency": 12, "renewal_start": 0}
    basis = market() | {"mortality": {"force": 0}}
    spec = {"product": "unit-linked", "policy": policy, "basis": basis, "scenarios": {"frequency": 12}}
    book = thiele.value_portfolio(spec, pl.DataFrame({"premium": [450_000, 500_000, 300_000]})).policies
    costs = book["pv_maturity_guarantee"].to_list()
    assert costs == pytest.approx([333_808.385608, 26_588.45, 10_925_386.73], abs=0.006)
    first = book.row(0, named=True)
    assert first["pv_maturity"] + first["pv_maturity_guarantee"] == pytest.approx(
        45_351_564.258757, rel=1e-11
    )
    assert first["pv_initial_expense"] + first["pv_renewal_expense"] == pytest.approx(
        975_895.951147, rel=1e-11
    )
    assert first["pv_premium_expense"] == pytest.approx(2_250_000)
    cost = thiele.value(spec, premium=450_000).scenarios
    assert 100 * cost.standard_errors["pv_maturity_guarantee"] == pytest.approx(9930.01, abs=0.006)
    tails = [100 * cost.distribution("pv_maturity_guarantee").tail_mean(level) for level in (0.7, 0.95)]
    assert tails == pytest.approx([1_112_694.62, 4_028_907.55], abs=0.006)


@pytest.mark.parametrize(
    ("switches", "expected"),
    [
        ((0, 0, 0), (0, 1_648_013.384988, 4_286_265.599826)),
        ((1, 0, 0), (833_826.665976, 1_159_486.292300, 3_728_446.792186)),
        ((1, 1, 0), (600_183.568334, 648_883.713640, 2_668_424.440465)),
        ((1, 1, 1), (620_590.818109, 690_709.245393, 2_737_673.803915)),
    ],
    ids=["fee", "deaths", "lapses", "dynamic lapses"],
)
def test_ex2(switches, expected):
    """Its exits read the mean of the fund at the month's two ends, and are discounted from its start."""
    model = Path(find_spec("lifelib").origin).parent / "libraries" / "savings" / "CashValue_ME_EX2"
    table = pl.read_excel(model / "mort_table.xlsx")
    by_age = {row[0]: row[1:] for row in table.rows()}
    q = [float(by_age[70 + year][min(year, 5)]) for year in range(10)]
    lapses = "lapses * max(0.11 - 0.01 * policy_year, 0.02) * (half_way / 500000 if dynamic else 1)"
    top_up = "max(500000 - {}, 0)"
    spec = {
        "product": "multi-state",
        "states": ["alive", "dead", "lapsed"],
        "policy": {"term": 10},
        "basis": market(),
        "scenarios": {"frequency": 12},
        "accounts": {"fund": {"opening": 450_000, "growth": "equity"}, "invested": {}},
        "update": [{"frequency": 12, "set": ["fund = fund * (1 - 0.01 / 12)", "invested = fund"]}],
        "formulas": {
            "q": q,
            "half_way": "(invested + fund) / 2",
            "dying": "1 - (1 - deaths * q) ** (1 / 12)",
            "lapsing": f"(1 - dying) * (1 - (1 - {lapses}) ** (1 / 12))",
        },
        "transition": [
            {"move": "alive -> dead", "probability": "dying", "frequency": 12},
            {"move": "alive -> lapsed", "probability": "lapsing", "frequency": 12},
        ],
        "payment": [
            {
                "name": "death",
                "on": "alive -> dead",
                "amount": top_up.format("half_way"),
                "paid": "start-of-month",
            },
            {"name": "maturity", "state": "alive", "at": 10, "amount": top_up.format("fund")},
            {"name": "fees", "kind": "premium", "state": "alive", "amount": "0.01 * fund", "frequency": 12},
        ],
    }
    row = pl.DataFrame([(*switches, 100)], schema=["deaths", "lapses", "dynamic", "count"], orient="row")
    values = thiele.value_portfolio(spec, row).policies.select("pv_death", "pv_maturity", "pv_fees").row(0)
    assert values == pytest.approx(expected, rel=1e-10)
