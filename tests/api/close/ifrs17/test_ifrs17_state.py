"""The saved close: that it reads back whole, and what is said when it does not fit."""

import json
import os
from pathlib import Path

import polars as pl
import pytest
from ifrs17_books import group, policies, term_spec
from polars.testing import assert_frame_equal

import thiele

# Saved by the first release that had this format. It is never written again.
STORED = Path(__file__).with_name("close-version-1.json")
QUOTA = {"name": "quota", "kind": "quota-share", "share": 0.3}


@pytest.fixture(scope="module")
def first():
    return thiele.ifrs17(term_spec("2025-12-31", treaty=[QUOTA]), policies())


def next_close(previous, book=None, day="2026-12-31", **options):
    book = policies(1, 93.0) if book is None else book
    return thiele.ifrs17(term_spec(day, 0.04, treaty=[QUOTA]), book, previous=previous, **options)


def test_a_saved_close_gives_the_same_figures(first, folder):
    first.save("close.json")
    assert_frame_equal(next_close("close.json").groups, next_close(first).groups, rel_tol=1e-12)


def test_a_saved_close_may_be_laid_out_again_but_not_changed(first, folder):
    first.save("close.json")
    data = json.loads(Path("close.json").read_text())
    Path("close.json").write_text(json.dumps(data | {"elapsed": 0}, indent=2, sort_keys=True))
    assert next_close("close.json").period == 1
    data["groups"]["profitable"]["csm"] += 1
    Path("close.json").write_text(json.dumps(data))
    with pytest.raises(thiele.ThieleError, match="has been changed since it was saved"):
        next_close("close.json")


def test_a_close_of_version_1_opens(first):
    assert_frame_equal(next_close(STORED).groups, next_close(first).groups, abs_tol=0.01)


def test_a_save_that_fails_leaves_the_earlier_file(first, folder, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    Path("close.json").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(thiele.ThieleError, match="No space left"):
        first.save("close.json")
    assert [(path.name, path.read_text()) for path in folder.iterdir()] == [("close.json", "earlier")]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.update(version=2), "version 2, and this release reads 1"),
        (lambda data: data.pop("format"), "not a saved close"),
        (lambda data: data["groups"]["onerous"].pop("csm"), r"damaged \(groups.onerous.csm"),
        (lambda data: data["groups"].pop("onerous"), "has members, but no balances"),
        (lambda data: data["members"]["id"].pop(), "differ in length"),
        (lambda data: data["groups"]["onerous"]["locked_in"].update(maturities=[]), "curve is damaged"),
    ],
)
def test_a_damaged_file_is_refused(change, message, folder):
    change(data := json.loads(STORED.read_text()))
    Path("close.json").write_text(json.dumps(data))
    with pytest.raises(thiele.ThieleError, match=f"close.json: .*{message}"):
        next_close("close.json")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"day": "2025-12-31"}, "is not after the opening one"),
        ({"day": "2027-12-31"}, "a book is closed at least yearly"),
        ({"book": policies(0)}, "the period is 1 years, but the durations have risen by 0"),
        ({"book": policies(1, id=["x", "y"])}, "none of its contracts, such as good, bad, is in this book"),
        ({"book": policies([1, 2], id=["good", "old"])}, "it does not have old, issued before this period"),
        ({"book": policies(1).drop("id")}, "has no column of ids"),
        ({"by": "term"}, "its groups are by profitability"),
    ],
)
def test_a_book_that_does_not_fit_is_refused(first, options, message):
    with pytest.raises(thiele.ThieleError, match=message):
        next_close(first, **options)


def test_a_close_of_a_book_does_not_fit_a_table(first):
    with pytest.raises(thiele.ThieleError, match="was of term, and this one is of a table of cash flows"):
        thiele.ifrs17(pl.DataFrame({"t": [1]}), previous=first, interest=0)


def test_a_late_contract_is_recognised_as_it_stands_if_admitted(first):
    book = pl.concat([policies(1), policies(2, id=["old", "-"]).head(1)])
    close = next_close(first, book, admit_late=True)
    old = close.policies.row(by_predicate=pl.col("id") == "old", named=True)
    assert group(close, old["group"])["new_csm"] == pytest.approx(-old["pv"] - old["ra"])
