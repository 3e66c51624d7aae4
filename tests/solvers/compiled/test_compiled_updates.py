"""Kernels for contracts with updates and `pv`, against NumPy."""

import tomllib

import numpy as np
import polars as pl
import pytest
from both_ways import both_ways, compiled_share, compiling

import thiele
from thiele.solvers.reference import accounts

pytest.importorskip("llvmlite")
pytestmark = pytest.mark.filterwarnings("ignore:.*nothing reads")

BOOK = pl.DataFrame(
    {
        "entry_age": [30, 41.5, 52, 60, 45, 38],
        "duration": [0, 0.3, 1, 2.5, 3.26, -0.5],
        "term": [5, 6, 4, 7.5, 5, 4],
        "balance": [0.0, 800, 1000, 1500, 20, 500],
    },
    strict=False,
)
PRICED = "pv('pricing', 'premium', 'maturity')"


def contract(updates, surrender="fund", lapse=None, **accounts):
    return {
        "product": "multi-state",
        "states": ["alive", "dead", "lapsed"],
        "basis": {"interest": 0.03, "mortality": {"law": "sult"}, "lapse": {"force": 0.05}},
        "bases": {"pricing": {"interest": 0.01, "lapse": {"force": 0}}, "quote": {"interest": "current"}},
        "accounts": {"fund": {"opening": "balance", "growth": 0.06}, "base": {"opening": 900}} | accounts,
        "update": updates,
        "transition": [
            {"move": "alive -> dead", "rate": "mortality"},
            {"move": "alive -> lapsed"} | (lapse or {"rate": "lapse"}),
        ],
        "payment": [
            {"name": "premium", "kind": "premium", "state": "alive", "amount": 150, "frequency": 2},
            {"name": "maturity", "state": "alive", "at": "term", "amount": 1000},
            {"name": "death", "on": "alive -> dead", "amount": "max(base, fund)"},
            {"name": "surrender", "on": "alive -> lapsed", "amount": surrender},
        ],
    }


RATCHET = {"timing": "arrears", "set": "base = max(base, fund)"}
CHARGE = {"frequency": 12, "set": "fund = fund + 20 - 0.001 * base"}
CONTRACTS = {
    "several calendars and a dynamic lapse": contract(
        [RATCHET, CHARGE, {"at": 3.26, "set": "fund = 0.5 * fund"}],
        lapse={"probability": "0.01 if fund < base else 0.04", "frequency": 4},
    ),
    "a declared rate, and the reserve on surrender": contract(
        [{"set": "rate = min(0.1, base / 20000)"}, RATCHET],
        surrender="0.9 * reserve",
        fund={"opening": "balance", "growth": "rate"},
        rate={"opening": 0.02},
    ),
    "pv in an update": contract([RATCHET | {"set": f"fund = fund + 0.02 * {PRICED}"}]),
    "pv at any moment": contract([RATCHET], surrender=f"max({PRICED}, 200)"),
    "pv on the day's curve": contract(
        [RATCHET], surrender="pv('quote', 'maturity')", lapse={"probability": 0.1, "frequency": 1}
    ),
}


@pytest.mark.parametrize("name", CONTRACTS)
def test_kernels_agree_with_numpy(name):
    both = both_ways(thiele.load(CONTRACTS[name]), BOOK)
    assert both.done == 1
    assert both.gap() < 1e-9


def test_cash_flows_are_compiled():
    both = both_ways(thiele.load(CONTRACTS["several calendars and a dynamic lapse"]), BOOK)
    assert both.cash_flow_gap(4) < 1e-9
    assert compiled_share(both.compiled, "cashflows") == 1


def test_a_book_in_force_has_the_values_of_its_policies_one_by_one(checkout):
    spec = tomllib.loads((checkout / "tests/cases/data/accounts/profit-account.toml").read_text())
    spec["accounts"]["profit"] = {"opening": "balance"}
    book = BOOK.with_columns(term=8, sum_assured=1000 * pl.col("entry_age"))
    alone = [
        thiele.value(thiele.load(spec | {"policy": spec["policy"] | row})).reserve()
        for row in book.iter_rows(named=True)
    ]
    both = both_ways(thiele.load(spec), book)
    assert both.done == 1
    assert both.compiled.policies["reserve"].to_numpy() == pytest.approx(np.array(alone), rel=1e-9)


def test_a_large_book_is_carried_in_blocks(monkeypatch):
    spec = thiele.load(
        CONTRACTS["several calendars and a dynamic lapse"] | {"figures": {"last": "base(term)"}}
    )
    with compiling("never"):
        whole = thiele.value_portfolio(spec, BOOK).policies
        monkeypatch.setattr(accounts, "_MOST_KEPT", 200)
        monkeypatch.setattr(accounts, "_BLOCK", 200)
        in_blocks = thiele.value_portfolio(spec, BOOK).policies
    for column in ("reserve", "last"):
        assert in_blocks[column].to_numpy() == pytest.approx(whole[column].to_numpy(), rel=1e-12)
