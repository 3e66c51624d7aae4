"""A small term assurance with monthly premiums, and the checks that every close under IFRS 17 must pass."""

import polars as pl
import pytest

import thiele

DEATH, LAPSE, MARGIN = 0.01, 0.05, 1.2  # forces, and the scale of mortality on the risk basis


def term_spec(day=None, interest=0.03, death=DEATH, treaty=(), **terms):
    policy = {"entry_age": 40, "premium_frequency": 12, "initial_expense": 100}
    return thiele.load(
        {
            "product": "term",
            "policy": policy | ({"valuation_date": day} if day else {}),
            "basis": {"interest": interest, "mortality": {"force": death}, "lapse": {"force": LAPSE}},
            "bases": {"risk": {"mortality": {"scale": MARGIN}}},
            "treaty": list(treaty),
            "ifrs17": {"risk_adjustment": {"basis": "risk"}} | terms,
        }
    )


def policies(duration=0.0, count=100.0, **columns):
    """A profitable policy and an onerous one, each for three years."""
    usual = {"id": ["good", "bad"], "term": 3, "sum_assured": 1e5, "premium": [1500.0, 900.0], "count": count}
    return pl.DataFrame(usual | ({} if duration is None else {"duration": duration}) | columns)


def group(accounts, name):
    return accounts.groups.row(by_predicate=pl.col("group") == name, named=True)


def assert_reconciled(accounts, previous=None):
    """Each column of each reconciliation leads from the last close's balance to this one's."""
    for table in (accounts.by_coverage, accounts.by_component):
        for (name,), lines in table.partition_by("group", as_dict=True).items():
            amounts = lines.drop("group", "line").to_numpy()
            within = 1e-9 * max(abs(amounts).max(), 1)
            assert amounts[:-1].sum(axis=0) == pytest.approx(amounts[-1], abs=within)
            assert amounts[-1, -1] == pytest.approx(group(accounts, name)["liability"], abs=within)
            if previous is not None and name in previous.groups["group"]:
                assert amounts[0, -1] == pytest.approx(group(previous, name)["liability"], abs=within)


def assert_profit_is_net_cash(closes):
    """Over the life of each group, which has ended, with nothing left in any balance."""
    sums = pl.concat([each.groups for each in closes]).group_by("group").agg(pl.col(pl.Float64).sum())
    for row in sums.iter_rows(named=True):
        cash = row["premium"] - sum(
            row[n] for n in ("acquisition", "expense", "claim", "investment_component")
        )
        within = 1e-9 * max(abs(row["premium"]), abs(row["claim"]), 1000)
        assert row["profit"] == pytest.approx(cash, abs=within)
        assert row["finance_oci"] == pytest.approx(0, abs=within)
        assert row["acquisition_recovered"] == pytest.approx(row["acquisition"], abs=within)
        last = group(closes[-1], row["group"])
        left = [last[name] for name in ("liability", "csm", "loss_component", "loss_recovery")]
        assert left == pytest.approx([0] * 4, abs=within)
