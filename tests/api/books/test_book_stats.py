"""What a book says of how it was solved, and what a long run says while it lasts."""

import json
import logging
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from small_books import MU, TERM, annuity

import thiele
from thiele.solvers.common import run_stats
from thiele.solvers.compiled.llvm import jit
from thiele.solvers.engine import costs


def terms(size):
    """Policies of which no two can share a solve."""
    return pl.DataFrame({"term": np.linspace(1, 5, size), "sum_assured": np.full(size, 1000.0)})


def counts(book, task="values"):
    return tuple(book.stats[task][method] for method in ("shared", "compiled", "numpy"))


def causes(book):
    return [(each["task"], each["policies"], each["reason"], each["key"]) for each in book.stats["fallbacks"]]


def assert_right(book, policies):
    expected = (MU * 1000 - 10) * annuity(policies["term"].to_numpy())
    assert book.policies["reserve"].to_numpy() == pytest.approx(expected, rel=1e-9)


def graph(move, amount=1):
    return {
        "product": "multi-state",
        "states": ["well", "ill"],
        "policy": {"term": 4},
        "basis": {"interest": 0.03},
        "transition": [{"move": "well -> ill", **move}],
        "payment": [{"name": "paid", "state": "ill", "amount": amount}],
    }


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setenv("THIELE_COMPILE", "always")


def test_a_small_book_is_shared_and_left_to_numpy():
    policies = pl.DataFrame({"term": [2, 3] * 50, "sum_assured": range(1000, 1100)})
    book = thiele.value_portfolio(thiele.loads(TERM), policies)
    assert counts(book) == (98, 0, 2)
    assert causes(book) == [("values", 2, "there are too few policies to repay compiling", None)]
    assert 0 < book.stats["values"]["seconds"] < book.stats["seconds"]


def test_each_task_is_counted_apart(always):
    book = thiele.value_portfolio(thiele.loads(TERM), terms(30), premium="solve")
    assert (counts(book), counts(book, "cashflows"), causes(book)) == ((0, 30, 0), (0, 0, 0), [])
    assert counts(book, "solved")[1] >= 30
    book.cashflows()
    book.cashflows()
    assert (counts(book), counts(book, "cashflows")) == ((0, 30, 0), (0, 30, 0))
    assert book.stats["compile_seconds"] > 0


def test_an_overdue_move_to_several_states_is_named(always):
    policies = pl.DataFrame({"duration": [0.1, 0.2, 0.3, 2.0]})
    spec = graph({"probability": 0.5, "at": 1}) | {"states": ["well", "ill", "gone"]}
    spec["transition"].append({"move": "well -> gone", "probability": 0.5, "at": 1})
    book = thiele.value_portfolio(spec, policies)
    assert counts(book) == (0, 3, 1)
    [(_, size, reason, key)] = causes(book)
    assert (size, reason) == (1, "a move is overdue, and leads to several states or is made at a later entry")
    assert key.startswith("transition[")


def test_a_formula_that_cannot_be_compiled_is_named(always):
    spec = graph({"rate": {"force": 0.1}}, "1 if reserve > 2 else 2")
    book = thiele.value_portfolio(spec, pl.DataFrame({"duration": [0.1, 0.2]}))
    [(_, size, reason, key)] = causes(book)
    assert (size, "reserve" in reason, key.startswith("payment[")) == (2, True, True)


def test_a_compiler_that_fails_leaves_the_work_to_numpy(always, monkeypatch, caplog):
    def broken(text):
        raise RuntimeError("no such processor")

    monkeypatch.setattr(jit, "_compile", broken)
    monkeypatch.setattr(jit, "_failures", {})
    book = thiele.value_portfolio(thiele.loads(TERM), policies := terms(5), cashflows=1)
    assert_right(book, policies)
    assert counts(book) == counts(book, "cashflows") == (0, 0, 5)
    [told] = caplog.messages
    assert "compiling failed on this machine: no such processor" in told


def test_a_missing_compiler_is_named(always, monkeypatch):
    monkeypatch.setattr(jit, "compiler", lambda: None)
    assert "there is no compiler" in causes(thiele.value_portfolio(thiele.loads(TERM), terms(5)))[0][2]


def test_numpy_s_own_pace_overrules_a_poor_estimate(monkeypatch):
    monkeypatch.setattr(costs, "_STEP", 0)
    monkeypatch.setattr(costs, "_PART", 0)
    monkeypatch.setattr(costs, "QUICK", -1)
    monkeypatch.setattr(run_stats.NumpyRun, "seconds_left", property(lambda run: 5.0 * run._left))
    regions = pl.Series("region", ["north", "south"] * 50)
    book = thiele.value_portfolio(
        thiele.loads(TERM), policies := terms(100).with_columns(regions), by="region", cashflows=1
    )
    assert_right(book, policies)
    assert (counts(book), counts(book, "cashflows")) == ((0, 68, 32), (0, 50, 50))
    expected = MU * 1000 * annuity(policies["term"].to_numpy(), MU).sum()
    assert book.cashflows()["death"].sum() == pytest.approx(expected, rel=1e-9)


def test_a_few_accounts_that_read_their_balance_are_compiled():
    spec = graph({"rate": {"force": 0.1}}, "fund") | {
        "accounts": {"fund": {"opening": 100, "change": "10 - 0.01 * max(fund, 150)", "frequency": 12}}
    }
    spec["payment"][0] |= {"frequency": 12}
    book = thiele.value_portfolio(spec, pl.DataFrame({"term": range(50, 58)}))
    assert counts(book) == (0, 8, 0)


def test_a_long_run_in_numpy_says_why_and_shows_progress(monkeypatch, caplog):
    monkeypatch.setenv("THIELE_COMPILE", "never")
    monkeypatch.setattr(run_stats, "LONG_RUN", -1)
    with caplog.at_level(logging.DEBUG, "thiele"):
        thiele.value_portfolio(thiele.loads(TERM), terms(100))
    assert caplog.messages == [
        'Some policies take the slow path, in NumPy: THIELE_COMPILE is "never".',
        "present values, in NumPy: 32%",
        "present values, in NumPy: 100%",
        "100 of 100 rows",
    ]


@pytest.mark.usefixtures("folder")
def test_the_command(command, monkeypatch):
    terms(40).write_csv("book.csv")
    Path("term.toml").write_text(TERM)
    book = ("term.toml", "--policies", "book.csv")
    assert "stats" not in json.loads(command("value", *book, "--format", "json").out)
    assert (
        json.loads(command("value", *book, "--format", "json", "--stats").out)["stats"]["values"]["numpy"]
        == 40
    )
    assert "values, 40: there are too few policies" in command("value", *book, "--stats").out
    rows = command("value", *book, "--stats", "--format", "csv")
    assert (len(rows.out.splitlines()), "What ran" in rows.err) == (41, True)
    assert "--stats goes with --policies" in command("value", "term.toml", "--stats").err
    monkeypatch.setattr(run_stats, "LONG_RUN", -1)
    monkeypatch.setattr(run_stats, "PROGRESS_INTERVAL", 0)
    for arguments in (("value", *book), ("sensitivity", *book, "--shock", "interest + 1%")):
        told = command(*arguments).err
        assert told.count("note: Some policies take the slow path") == 1
        assert "progress: " in told
