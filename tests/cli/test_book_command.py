"""`thiele value --policies`: chunks, groups, cash flows, and runs that are cut short."""

import io
import json
import os
import signal
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import polars as pl
import pytest
from small_books import ANNUITY, MU, TERM, annuity, drawn, reserves

from thiele.api.books import run as book_run
from thiele.api.books import spool

POLICIES = drawn(30)
BOOK = ("value", "term.toml", "--policies", "book.parquet")
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals, limits and terminals")


@pytest.fixture(autouse=True)
def _inputs(folder, monkeypatch):
    monkeypatch.setattr(book_run, "CHUNK", 8)
    monkeypatch.setattr(spool, "_HELD_BYTES", 100)
    Path("term.toml").write_text(TERM)
    Path("annuity.toml").write_text(ANNUITY)
    POLICIES.write_parquet("book.parquet")


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def in_a_process(preamble, *arguments, **options):
    code = f"import thiele.cli, thiele.api.books.run as run\nrun.CHUNK = 8\n{preamble}\nthiele.cli.main()"
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    return subprocess.run([sys.executable, "-B", "-c", code, *arguments], text=True, **options)


def read_json(file):
    document = json.loads(Path(file).read_text())
    return pl.DataFrame(document["rows"] if isinstance(document, dict) else document)


READERS = {
    "csv": pl.read_csv,
    "parquet": pl.read_parquet,
    "xlsx": pl.read_excel,
    "json": read_json,
}


@pytest.mark.parametrize("ending", READERS)
def test_chunks_join_in_every_format(command, ending):
    premiums = ["10"] * 3 + ["-1"] + ["10"] * 24 + ["-2", "solve"]
    POLICIES.with_columns(premium=pl.Series(premiums)).write_parquet("book.parquet")
    assert command(*BOOK, "--out", f"a.{ending}", "--rejected", f"r.{ending}").status == 1
    rows, sound = READERS[ending](f"a.{ending}"), POLICIES.filter([p == "10" for p in premiums])
    assert rows["id"].to_list() == [*sound["id"], POLICIES["id"][-1]]
    assert rows["reserve"].to_numpy()[:-1] == pytest.approx(reserves(sound), rel=1e-9)
    assert rows["premium"].to_list() == [None] * 27 + [pytest.approx(MU * POLICIES["sum_assured"][-1])]
    assert READERS[ending](f"r.{ending}")["row"].to_list() == [4, 29]


def test_csv_is_printed_under_one_header(command):
    rows = pl.read_csv(io.StringIO(command(*BOOK, "--format", "csv").out))
    assert rows["reserve"].to_numpy() == pytest.approx(reserves(POLICIES), rel=1e-9)


def test_groups_are_shown_in_each_format(command):
    north = reserves(POLICIES.filter(region="north")).sum()
    [line] = (line for line in command(*BOOK, "--by", "region").out.splitlines() if "north" in line)
    assert float(line.split()[2].replace(",", "")) == pytest.approx(north, rel=1e-8)
    groups = json.loads(command(*BOOK, "--by", "region", "--format", "json", "--out", "a.xlsx").out)["groups"]
    assert (groups[0]["region"], groups[0]["reserve"]) == ("north", pytest.approx(north, rel=1e-9))
    assert (
        pl.read_csv(io.StringIO(command(*BOOK, "--by", "region", "--format", "csv").out)).to_dicts() == groups
    )
    assert pl.read_excel("a.xlsx", sheet_name="Groups")["reserve"][0] == pytest.approx(north)


def test_cash_flows_are_written(command):
    assert command(*BOOK, "--cashflows", "flows.csv", "--frequency", "2").status == 0
    flows = pl.read_csv("flows.csv")
    exposure = POLICIES["count"].to_numpy() @ annuity(POLICIES["term"] - POLICIES["duration"], MU)
    assert (flows["t"][1], flows["premium"].sum()) == (0.5, pytest.approx(10 * exposure, rel=1e-9))
    assert flows["reserve"][0] == pytest.approx(reserves(POLICIES).sum(), rel=1e-9)


def test_specs_are_labelled_by_hand_or_by_their_files(command):
    Path("book.csv").write_text("id,kind\n1,Term\n2,A\n")
    mixed = ("term.toml", "A=annuity.toml", "--policies", "book.csv", "--spec-column", "kind")
    result = json.loads(command("value", *mixed, "--format", "json").out)
    assert result["reserve"] == pytest.approx((1000 * MU - 10 + 100) * annuity(10))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*BOOK, "annuity.toml"], "with --spec-column"),
        ([*BOOK, "term=annuity.toml", "--spec-column", "region"], 'two specs are labelled "term"'),
        ([*BOOK, "--spec-column", "kind"], '--spec-column: book.parquet has no column "kind"'),
        ([*BOOK, "--by", "regoin"], '--by: book.parquet has no column "regoin". Did you mean "region"?'),
        ([*BOOK, "--frequency", "12"], "--frequency goes with --cashflows"),
        ([*BOOK, "--cashflows", "f.csv", "--frequency", "0"], "frequency = 0 should be"),
        ([*BOOK, "--cashflows", "book.parquet"], "this is an input"),
        ([*BOOK[:2], "--by", "region"], "--by goes with --policies"),
        ([*BOOK[:2], "--scheduler", "x"], "--scheduler goes with --policies"),
    ],
)
def test_bad_options_exit_2(command, arguments, message):
    before, done = contents(), command(*arguments)
    assert (done.status, done.out, contents()) == (2, "", before)
    assert message in done.err


STRIKE = """
import os
from thiele.api.books import spool
spool._HELD_BYTES, calls, real = 100, [], spool.Spool.{method}
def strike(*arguments):
    calls.append(1)
    if len(calls) == {call}:
        os.kill(os.getpid(), {signal})
    return real(*arguments)
spool.Spool.{method} = strike
"""


@posix
@pytest.mark.parametrize(
    ("name", "method", "call", "status"),
    [("SIGINT", "add", 5, 130), ("SIGKILL", "add", 5, -9), ("SIGTERM", "__iter__", 2, 130)],
    ids=["valuing", "killed", "writing the second file"],
)
def test_an_interrupt_harms_no_earlier_result_and_leaves_nothing(name, method, call, status):
    Path("a.parquet").write_text("last quarter")
    before = contents()
    strike = STRIKE.format(method=method, call=call, signal=int(getattr(signal, name)))
    done = in_a_process(strike, *BOOK, "--out", "a.parquet", "--rejected", "r.csv")
    assert (done.returncode, done.stdout, contents()) == (status, "", before)
    assert "Traceback" not in done.stderr


@posix
@pytest.mark.parametrize(("held", "out"), [(100, "a.csv"), (10**6, "a.csv"), (10**6, "a.parquet")])
def test_a_full_disk_harms_no_earlier_result_and_leaves_nothing(held, out):
    Path(out).write_text("last quarter")
    before = contents()
    # The system refuses to let any file grow past this size, as it does when the disk is full.
    limit = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    done = in_a_process(
        f"from thiele.api.books import spool\nspool._HELD_BYTES = {held}\n{limit}", *BOOK, "--out", out
    )
    assert (done.returncode, done.stdout, contents()) == (2, "", before)
    assert "Check that the disk has room" in done.stderr


@posix
def test_progress_is_shown_on_a_terminal_only(command):
    screen, terminal = os.openpty()
    in_a_process("", *BOOK, stderr=terminal, env={**os.environ, "TERM": "xterm"})
    shown = os.read(screen, 65536).decode()
    for each in (screen, terminal):
        os.close(each)
    assert "16 of 30" in shown
    assert "of 30" not in command(*BOOK).err


def test_the_table_of_one_policy_shows_its_own_state_among_a_few(command):
    names = [f"s{n}" for n in range(40)]
    moves = [f"{a} -> {b}" for a, b in pairwise(names)]
    Path("many.toml").write_text(
        f"product = 'multi-state'\nstates = {names}\npolicy = {{ term = 1, state = 's30' }}\n"
        "basis.interest = 0\n"
        f"transition = [{{ move = {moves}, rate = {{ force = 1 }} }}]\n"
        "payment = [{ name = 'x', state = 's39', amount = 1 }]"
    )
    words = command("value", "many.toml").out.partition("Reserves by")[2].split()
    assert [word for word in words if word in names] == [*names[:11], "s30"]
    assert " ".join(words).endswith("These are 12 of 40 states. --format csv gives them all.")
