"""What commands have in common: files written, rows rejected, and signs of life."""

import json
import sys
import time
from pathlib import Path

import polars as pl
import pytest

from thiele.cli import progress, text

# One year, in which a tenth die: the claim of 1000 is worth 100, with a variance of 300 squared.
SPEC = """\
product = "term"
policy = { entry_age = 40, term = 1, sum_assured = 1000, premium = 0 }
basis = { interest = 0, mortality = { q = 0.1 } }
bases.heavy.mortality.scale = 2
"""
BOOK_COMMANDS = ["value", "risk", "sensitivity"]


@pytest.fixture(autouse=True)
def _inputs(folder):
    Path("spec.toml").write_text(SPEC)
    Path("book.csv").write_text("id,sum_assured\nsound,1000\n" + "".join(f"bad{n},-1\n" for n in range(25)))


def on_a_terminal(monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)


def test_check_writes_its_comparisons(command):
    run = command("check", "spec.toml", "--simulations", 2000, "--out", "check.csv", "--format", "csv")
    assert run.out == Path("check.csv").read_text()
    assert pl.read_csv("check.csv")["backward"].to_list() == pytest.approx([0, 100, 100, 300**2])
    assert command("check", "spec.toml", "--simulations", 2000, "--out", "check.xlsx").status == 0


def test_service_writes_its_table(command):
    run = command("service", "spec.toml", "--radix", 50, "--out", "table.json", "--format", "json")
    assert run.out == Path("table.json").read_text()
    row = {"age": 40, "exact": False, "in_service": 50, "to_dead": pytest.approx(5)}
    assert json.loads(run.out)["service_table"] == [row]


@pytest.mark.parametrize("name", BOOK_COMMANDS)
def test_every_rejected_row_reaches_a_log_or_a_file(command, name):
    logged = command(name, "spec.toml", "--policies", "book.csv")
    assert (logged.status, logged.err.count("id bad")) == (1, 25)
    filed = command(name, "spec.toml", "--policies", "book.csv", "--rejected", "left.csv")
    assert (filed.status, filed.err.count("id bad")) == (1, 20)
    left = pl.read_csv("left.csv")
    assert (left.columns[:3], left["row"].to_list()) == (["row", "id", "cause"], list(range(3, 28)))


@pytest.mark.parametrize("name", BOOK_COMMANDS)
def test_rejected_needs_a_policy_file_and_spares_it(command, name):
    assert "--rejected goes with --policies" in command(name, "spec.toml", "--rejected", "left.csv").err
    run = command(name, "spec.toml", "--policies", "book.csv", "--rejected", "book.csv")
    assert (run.status, run.out) == (2, "")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["value", "--set", "interest=4%"], "--set: interest belongs to the basis"),
        (["risk", "--quantile", "95"], "--quantile: 95 should lie"),
        (["risk", "--count", "-4"], "--count: -4 should be"),
        (["risk", "--set", "count=5"], "--set count is for the rows of a file. Write --count N."),
        (["service", "--radix", "0"], "--radix: 0 is not"),
    ],
)
def test_a_flag_is_blamed_for_its_value(command, arguments, message):
    run = command(arguments[0], "spec.toml", *arguments[1:])
    assert run.status == 2
    assert run.err.startswith(message)


def test_a_long_wait_shows_a_clock_that_gives_way_to_other_text(capsys, monkeypatch):
    on_a_terminal(monkeypatch)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    shown, deadline = "", time.monotonic() + 20
    with progress.clock.running():
        while not shown and time.monotonic() < deadline:
            time.sleep(0.01)
            shown = capsys.readouterr().err
        text.tell("done")
    assert shown.startswith("\rWorking: ")
    assert " " * len("Working: 0 s") + "\rdone\n" in capsys.readouterr().err


def test_a_log_gets_no_clock(command, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    assert command("value", "spec.toml").err == ""


def test_a_long_note_is_folded_for_a_screen(capsys, monkeypatch):
    on_a_terminal(monkeypatch)
    text.tell_notes(["a_long_field, " * 20])
    lines = capsys.readouterr().err.splitlines()
    assert max(map(len, lines)) <= 80
    assert " ".join(lines).split() == ["note:", *["a_long_field,"] * 20]


def test_the_table_says_which_reserves_await_a_factor(command):
    Path("pension.toml").write_text(
        'product = "multi-state"\nstates = ["working", "retired"]\npolicy.term = 3\nbasis.interest = 0\n'
        'transition = [{ move = "working -> retired", probability = 1, at = 1, factor = 500 }]\n'
        'payment = [{ name = "pension", state = "retired", amount = 1 }]'
    )
    out = command("value", "pension.toml").out
    assert out.endswith("\n\nretired: The factor of a move still to come multiplies this.\n")
    assert "note: retired: The factor" in command("risk", "pension.toml", "--state", "retired").err


def test_a_key_that_a_policy_file_needs_is_given_its_place(command):
    Path("book.csv").write_text("id;sum_assured\n1;1,500\n")
    assert "[portfolio]" in command("value", "spec.toml", "--policies", "book.csv").err
    Path("spec.toml").write_text(SPEC + 'portfolio.decimal = ","')
    run = command("value", "spec.toml", "--policies", "book.csv", "--format", "json")
    assert json.loads(run.out)["reserve"] == pytest.approx(0.15)
