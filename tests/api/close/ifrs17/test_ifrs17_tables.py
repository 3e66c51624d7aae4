"""IFRS 17 on tables of cash flows: laws that hold of any figures, and what is refused."""

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ifrs17_books import assert_profit_is_net_cash, assert_reconciled, group

import thiele

ITEMS = ("premium", "acquisition", "expense", "claim", "investment_component")
amounts = st.integers(0, 40).map(lambda n: 25.0 * n)


def drawn_table(draw, years, length, names=("issued", "treaty")):
    rows = [
        {"group": name, "covers": "issued" if name == "treaty" else "", "t": length * (year + 1)}
        | {column: draw(amounts) for column in (*ITEMS, "ra")}
        | {"coverage_units": 1 + draw(amounts), "interest": draw(st.integers(-1, 8)) / 100}
        for name in names
        for year in range(years)
    ]
    return pl.DataFrame(rows or {"group": list(names), "t": 0.0})


@settings(max_examples=15)
@given(st.data(), st.sampled_from(["general", "variable-fee", "premium-allocation"]), st.booleans())
def test_any_history_reconciles_and_earns_its_net_cash(data, approach, choice):
    draw, length = data.draw, 0.25 if choice else 1
    choices = {"approach": approach, "discount_units": draw(st.booleans())}
    choices["premium_variance"] = draw(st.sampled_from(["current", "future"]))
    closes = [thiele.ifrs17(drawn_table(draw, 3, length), **choices)]
    assert_reconciled(closes[0])
    for left in (2, 1, 0):
        cash = {name: [draw(amounts), draw(amounts)] for name in (*ITEMS, "underlying_return")}
        unpaid = {name: draw(amounts) * bool(left) for name in ("outstanding", "outstanding_ra")}
        joining = None
        if left == 2:
            joining = drawn_table(draw, 2, length).with_columns(
                joined=length * draw(st.sampled_from([0, 0.4, 1]))
            )
        actuals = pl.DataFrame({"group": ["issued", "treaty"], **cash, **unpaid})
        closes.append(
            thiele.ifrs17(
                drawn_table(draw, left, length), previous=closes[-1], actuals=actuals, new_business=joining
            )
        )
        assert_reconciled(closes[-1], closes[-2])
        issued, held = group(closes[-1], "issued"), group(closes[-1], "treaty")
        assert min(issued["csm"], issued["loss_component"]) == pytest.approx(0, abs=1e-9)
        assert held["loss_recovery"] >= -1e-9
    assert_profit_is_net_cash(closes)


TWO_YEARS = pl.DataFrame({"t": [1, 2], "premium": [500, 0], "claim": [200, 200]})
LAST_YEAR = pl.DataFrame({"t": [1], "claim": [200]})


def test_contracts_that_join_earn_interest_and_are_released_from_their_entry():
    first = thiele.ifrs17(TWO_YEARS, interest=0.05)
    new = pl.DataFrame({"t": [1.5], "premium": [300], "claim": [100], "joined": [0.5]})
    close = group(
        thiele.ifrs17(
            LAST_YEAR.with_columns(claim=300, coverage_units=2),
            previous=first,
            new_business=new,
            interest=0.05,
        ),
        "all",
    )
    old_csm, new_csm = 500 - 200 / 1.05 - 200 / 1.05**2, 300 - 100 / 1.05**1.5
    assert close["new_csm"] == pytest.approx(new_csm)
    assert close["future_service_pv"] == pytest.approx(0, abs=1e-9)
    assert close["csm_release"] == pytest.approx((old_csm * 1.05 + new_csm * 1.05**0.5) * 1.5 / 3.5)


def test_the_option_of_oci_keeps_current_rates_out_of_profit_or_loss():
    first = thiele.ifrs17(TWO_YEARS, interest=0.05, oci=True)
    moved, level = (group(thiele.ifrs17(LAST_YEAR, previous=first, interest=i), "all") for i in (0.02, 0.05))
    assert moved["oci"] == pytest.approx(200 / 1.05 - 200 / 1.02)
    assert moved["profit_or_loss"] == pytest.approx(level["profit"])


def test_given_balances_open_the_accounts_without_a_profit_or_a_loss():
    first = thiele.ifrs17(LAST_YEAR, interest=0, transition=pl.DataFrame({"csm": [70]}))
    assert [group(first, "all")[name] for name in ("csm", "liability", "profit")] == [70, 270, 0]
    assert group(thiele.ifrs17(pl.DataFrame({"t": [0]}), previous=first), "all")["revenue"] == 270


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TWO_YEARS.rename({"claim": "claims"}), {}, 'the column "claims" is unknown. Did you mean "claim"'),
        (TWO_YEARS.with_columns(claim=pl.lit("n/k")), {}, 'claim is "n/k", which is not a number'),
        (TWO_YEARS.reverse(), {}, "t is the end of the row's period"),
        (TWO_YEARS.drop("t"), {}, "a column t is needed"),
        (TWO_YEARS.with_columns(covers=pl.lit("other")), {}, "which is no group of contracts issued"),
        (TWO_YEARS, {"interest": 5}, "5 is not a rate above -100% and below 100%"),
        (TWO_YEARS, {"approach": "vfa"}, '"variable-fee"'),
        (TWO_YEARS, {"actuals": LAST_YEAR}, "a first close has no period behind it"),
        (TWO_YEARS, {"transition": pl.DataFrame({"csm": [1], "loss_component": [1]})}, "has both a csm and"),
        ("term.toml", {}, "a spec needs its policies"),
    ],
)
def test_a_first_close_refuses(table, options, message):
    with pytest.raises(thiele.ThieleError, match=message):
        thiele.ifrs17(table, **{"interest": 0.05} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"actuals": pl.DataFrame({"group": ["al"], "claim": [1]})}, 'no group "al". Did you mean "all"'),
        ({"actuals": pl.DataFrame({"claim": [1, 2]})}, "has a second row"),
        ({"actuals": pl.DataFrame({"year": [2], "claim": [1]})}, "no row has the year 1"),
        ({"approach": "premium-allocation"}, "cannot change"),
        ({}, "needs the return on the underlying items"),
    ],
)
def test_a_later_close_refuses(options, message):
    first = thiele.ifrs17(TWO_YEARS, interest=0.05, approach="variable-fee")
    with pytest.raises(thiele.ThieleError, match=message):
        thiele.ifrs17(LAST_YEAR, previous=first, interest=0.05, **options)


def test_a_last_row_that_is_the_sum_of_the_others_is_no_total():
    table = pl.DataFrame({"t": [1, 2, 3], "claim": [150, 250, 400], "expense": [110, 120, 230]})
    assert group(thiele.ifrs17(table, interest=0), "all")["pv"] == 1260


def test_contracts_without_coverage_units_draw_a_warning():
    with pytest.warns(thiele.ThieleWarning, match="no coverage units"):
        thiele.ifrs17(TWO_YEARS.with_columns(coverage_units=0), interest=0)
