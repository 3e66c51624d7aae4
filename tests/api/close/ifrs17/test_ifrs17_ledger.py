"""Actuals by contract, against the same cash added up by group."""

import polars as pl
import pytest
from ifrs17_books import group, policies, term_spec
from polars.testing import assert_frame_equal

import thiele

SPEC = term_spec(treaty=[{"name": "quota", "kind": "quota-share", "share": 0.3}])


@pytest.fixture(scope="module")
def close():
    first = thiele.ifrs17(SPEC, policies())
    sold = policies(0.5, id=["new", "other"])[:1]
    book = pl.concat([policies(1.0, 94.0), sold])
    return lambda actuals: thiele.ifrs17(SPEC, book, previous=first, actuals=actuals, period=1)


def test_a_ledger_is_added_up_by_the_groups_of_old_and_new_contracts(close, folder):
    (folder / "ledger.csv").write_text(
        "id,treaty,premium,claim\ngood,,100000,\ngood,,45000,200000\nnew,,75000,\ngood,quota,43500,60000\n"
    )
    (folder / "groups.csv").write_text(
        "group,premium,claim\nprofitable,220000,200000\nonerous,0,0\n"
        "profitable/quota,43500,60000\nonerous/quota,0,0\n"
    )
    assert_frame_equal(close("ledger.csv").groups, close("groups.csv").groups)


def test_a_treaty_or_a_column_that_a_ledger_lacks_is_as_expected(close):
    given, expected = close(pl.DataFrame({"id": ["bad"], "claim": [5.0]})), close(None)
    assert group(given, "onerous")["claim"] == 5
    assert group(given, "onerous")["premium"] == group(expected, "onerous")["premium"]
    assert group(given, "onerous/quota")["claim"] == group(expected, "onerous/quota")["claim"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,claim\ngood,1\ngod,2\n", 'ledger.csv:3: no group has the contract "god"'),
        ("id,treaty,claim\nbad,qs,1\n", 'ledger.csv:2: no treaty "qs" covers the group "onerous"'),
        ("id,group,claim\nbad,onerous,1\n", "both a column group and a column id"),
        ("group,treaty,claim\nonerous,quota,1\n", "the column treaty needs a column id"),
    ],
)
def test_a_faulty_ledger_is_refused(close, folder, text, message):
    (folder / "ledger.csv").write_text(text)
    with pytest.raises(thiele.ThieleError, match=message):
        close("ledger.csv")
