"""The IASB's illustrative examples and two books, from data/ifrs17.toml."""

import tomllib
from pathlib import Path

import polars as pl
import pytest

import thiele

DATA = tomllib.loads((Path(__file__).parent / "data" / "ifrs17.toml").read_text(encoding="utf-8"))
CASES = {case["id"]: case for case in DATA["case"]}


def check(case_id, rows):
    """Hold against a case the `rows` of `groups`, each under the start of the names of its values."""
    case = CASES[case_id]
    for expected in case["expect"]:
        where, _, column = expected["what"].rpartition(".")
        value = expected["value"]
        wanted = value if isinstance(value, str) else pytest.approx(value, abs=case["within"])
        assert rows[where][column] == wanted, expected["what"]


def row(accounts, group="all"):
    return accounts.groups.row(by_predicate=pl.col("group") == group, named=True)


def years(count, **columns):
    """A table of so many years, in which a premium and an acquisition cost come only in the first."""
    if not count:
        return pl.DataFrame({"t": [0.0]})
    once = {
        name: [columns[name], *[0] * (count - 1)] for name in ("premium", "acquisition") if name in columns
    }
    return pl.DataFrame({"t": list(range(1, count + 1)), **columns, **once}, strict=False)


# The premium, the yearly payment, its investment component, the ra, what year 2 pays, and the re-estimates.
THREE_YEARS = {
    "ifrs17-favourable": (900, 200, 100, 120, 150, 140, 30),
    "ifrs17-turns-onerous": (900, 200, 100, 120, 400, 450, 88),
    "ifrs17-onerous": (900, 400, 0, 120, 400, 400, 40),
    "ifrs17-acquisition": (900, 200, 0, 15, 200, 200, 5),
    "ifrs17-loss-reversed": (800, 400, 0, 240, 400, 100, 80),
}


@pytest.mark.parametrize("case_id", THREE_YEARS)
def test_a_group_with_three_years_of_cover(case_id):
    premium, payment, repaid, ra, paid, last_payment, last_ra = THREE_YEARS[case_id]
    interest, acquisition = (0, 90) if case_id == "ifrs17-acquisition" else (0.05, 0)
    usual = {"claim": payment - repaid, "investment_component": repaid}
    first = years(3, premium=premium, acquisition=acquisition, ra=[ra, ra * 2 / 3, ra / 3], **usual)
    closes = [thiele.ifrs17(first, interest=interest)]
    for table, actuals in [
        (years(2, ra=[ra * 2 / 3, ra / 3], **usual), None),
        (
            years(1, claim=last_payment - repaid, investment_component=repaid, ra=last_ra),
            pl.DataFrame({"claim": [paid - repaid]}),
        ),
        (years(0), None),
    ]:
        closes.append(thiele.ifrs17(table, previous=closes[-1], actuals=actuals, interest=interest))
    rows = dict(zip(["recognition", "1", "2", "3"], map(row, closes), strict=True))
    check(case_id, rows)
    listed = {expected["what"] for expected in CASES[case_id]["expect"]}
    for year in "123":
        for name in (
            "csm_accretion",
            "csm_adjustment",
            "csm_release",
            "experience",
            "loss",
            "loss_allocated",
        ):
            assert f"{year}.{name}" in listed or rows[year][name] == pytest.approx(0, abs=1e-9)


def with_treaty(issued, treaty):
    """One table for the groups `issued`, by name, and a treaty that covers them all."""
    tables = [table.with_columns(group=pl.lit(name)) for name, table in issued.items()]
    held = treaty.with_columns(group=pl.lit("treaty"), covers=pl.lit(" + ".join(issued)))
    return pl.concat([*tables, held], how="diagonal_relaxed")


def test_reinsurance_held():
    rows = {}
    for name, premium in (("cheap", 260), ("dear", 300)):
        table = with_treaty(
            {"all": years(1, premium=1000, claim=900, ra=60)}, years(1, premium=premium, claim=270, ra=18)
        )
        rows[name] = row(thiele.ifrs17(table, interest=0), "treaty")
        assert rows[name]["profit"] == 0
    # The first year has no cover, so that its close comes before any release.
    issued, held = (
        years(2, premium=p, claim=[0, c], coverage_units=[0, 1]) for p, c in ((400, 300), (115, 90))
    )
    first = thiele.ifrs17(with_treaty({"all": issued}, held), interest=0)
    for name, rise in (("small", 50), ("large", 160)):
        table = with_treaty({"all": years(1, claim=300 + rise)}, years(1, claim=0.3 * (300 + rise)))
        close = thiele.ifrs17(table, previous=first, interest=0)
        underlying = {"underlying_csm": row(close)["csm"], "underlying_loss": row(close)["loss"]}
        rows[name] = row(close, "treaty") | underlying
    check("ifrs17-reinsurance", rows)


def test_loss_recovery():
    issued = {"profitable": years(3, premium=900, claim=200), "onerous": years(3, premium=210, claim=100)}
    first = thiele.ifrs17(with_treaty(issued, years(3, premium=315, claim=90)), interest=0)
    later = with_treaty(
        {"profitable": years(2, claim=200), "onerous": years(2, claim=100)}, years(2, claim=90)
    )
    second = thiele.ifrs17(later, previous=first, interest=0)
    check("ifrs17-loss-recovery", {"recognition": row(first, "treaty"), "1": row(second, "treaty")})
    assert row(first, "treaty")["income"] == row(first, "treaty")["profit"] == pytest.approx(27)


def test_premium_allocation():
    table = pl.DataFrame(
        {
            "t": [6 / 12, 10 / 12],
            "premium": [1220, 0],
            "acquisition": [20, 0],
            "claim": [600, 400],
            "ra": [60, 24],
        }
    )

    def close(previous, left, fulfilment, unpaid):
        rest = pl.DataFrame({"t": [left], "claim": [fulfilment / 1.06], "ra": [fulfilment * 0.06 / 1.06]})
        actuals = pl.DataFrame({"claim": [0], "outstanding": [unpaid], "outstanding_ra": [0.06 * unpaid]})
        return thiele.ifrs17(rest, previous=previous, actuals=actuals)

    expensed = thiele.ifrs17(table, approach="premium-allocation", expense_acquisition=True)
    first = close(expensed, 4 / 12, 424, 600)
    closes = {"1": first, "2": close(first, 0, 0, 1000), "onerous.1": close(expensed, 4 / 12, 560, 600)}
    closes["deferred.1"] = close(thiele.ifrs17(table, approach="premium-allocation"), 4 / 12, 424, 600)
    check("ifrs17-paa", {name: row(accounts) for name, accounts in closes.items()})


def test_variable_fee():
    def table(fund, holders, count, **first):
        in_force = [holders * 0.95**year for year in range(count)]
        funds = [fund * (1.03 * 0.985) ** (year + 1) * share for year, share in enumerate(in_force)]
        leaving = [*(0.05 * each for each in funds[:-1]), funds[-1]]
        # A table's claims are paid at the end of the year, as these expenses are.
        return years(
            count,
            claim=[6000 * n for n in in_force],
            investment_component=leaving,
            coverage_units=in_force,
            **first,
        )

    first = thiele.ifrs17(table(1e6, 1, 5, premium=1e6), interest=0.03, approach="variable-fee")
    fund = 1e6 * 1.1 * 0.985
    actuals = pl.DataFrame({"investment_component": [0.05 * fund], "underlying_return": [1e5]})
    second = thiele.ifrs17(table(fund, 0.95, 4), previous=first, actuals=actuals, interest=0.03)
    check("ifrs17-vfa", {"recognition": row(first), "1": row(second)})


@pytest.mark.parametrize(
    ("case_id", "discounted"), [("ifrs17-term-book", "false"), ("ifrs17-endowment-book", "true")]
)
def test_a_book_closed_twice(case_id, discounted, folder):
    case, rows, previous = CASES[case_id], {}, None
    terms = (
        '[ifrs17]\ncoverage_units = "sum_assured"\nrisk_adjustment = { basis = "risk" }\ndiscount_units = '
    )
    for name, text in {**DATA["files"], "actuals.csv": case["actuals"]}.items():
        Path(name).write_text(text)
    for year, suffix in (("recognition", ""), ("1", "_1"), ("2", "_2")):
        Path("spec.toml").write_text(f"{case['spec' + suffix]}\n{terms}{discounted}\n")
        Path("policies.csv").write_text(case["policies" + suffix])
        accounts = thiele.ifrs17(
            "spec.toml", "policies.csv", previous=previous, actuals=previous and "actuals.csv"
        )
        accounts.save(previous := f"close{suffix}.json")
        for group in accounts.groups.iter_rows(named=True):
            rows[group["group"]] = rows[f"{group['group']}.{year}"] = group
    check(case_id, rows)
