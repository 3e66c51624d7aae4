"""A book on a Dask cluster of two processes, on loopback."""

import json
import os
import socket
from importlib.resources import files
from pathlib import Path

import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from path_specs import certain
from polars.testing import assert_frame_equal
from small_books import TERM, drawn, reserves

import thiele
from thiele.api.books import cluster
from thiele.specs.files import PolicyFile

distributed = pytest.importorskip("distributed")

SPEC = thiele.loads(TERM)
POLICIES = drawn(48)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options["local_directory"] = tmp_path_factory.mktemp("dask")
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        distributed.Client(local, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(autouse=True)
def _book(folder):
    POLICIES.write_parquet("book.parquet")


def assert_same(book, other):
    size = max(map(abs, other.totals.values()))
    assert book.totals == pytest.approx(other.totals, abs=1e-9 * size)
    assert_frame_equal(book.rejected, other.rejected)
    assert book.policies["id"].equals(other.policies["id"])
    ours, theirs = (each.policies.select(other.policies.columns[1:]).fill_null(0) for each in (book, other))
    assert (1e-9 * abs(theirs.to_numpy()).max(axis=1) >= abs(ours.to_numpy() - theirs.to_numpy()).T).all()
    assert book.sources == other.sources


def test_workers_read_their_own_parts_of_a_parquet_file(client, monkeypatch):
    read, part = [], PolicyFile.part
    monkeypatch.setattr(PolicyFile, "part", lambda file, *span: read.append(span) or part(file, *span))
    book = thiele.value_portfolio(SPEC, "book.parquet", scheduler=client, by="region")
    assert read == [(0, 6)]  # the caller tries the spec on the first of eight
    assert book.policies["reserve"].to_numpy() == pytest.approx(reserves(POLICIES), rel=1e-9)
    local = thiele.value_portfolio(SPEC, "book.parquet", by="region")
    assert book.notes == local.notes
    assert_frame_equal(book.groups, local.groups)
    assert_frame_equal(book.cashflows(by="region"), local.cashflows(by="region"))
    for task in ("values", "cashflows"):
        assert sum(book.stats[task][method] for method in ("shared", "compiled", "numpy")) == len(POLICIES)
    assert {each["task"] for each in book.stats["fallbacks"]} == {"values", "cashflows"}


def test_the_command_takes_an_address(client, command):
    Path("spec.toml").write_text(TERM)
    pl.concat([POLICIES, POLICIES[:1]]).write_parquet("book.parquet")
    options = ("--policies", "book.parquet", "--scheduler", client.scheduler.address, "--format", "json")
    done = command("value", "spec.toml", *options)
    assert json.loads(done.out)["reserve"] == pytest.approx(reserves(POLICIES).sum(), rel=1e-9)
    assert done.status == 1
    assert "book.parquet:49: " in done.err


def test_tables_and_text_files_reach_workers_that_cannot_see_them(client, monkeypatch):
    # The paths are relative, and the workers have another working folder.
    assert str(Path.cwd()) not in client.run(os.getcwd).values()
    monkeypatch.setattr(cluster, "_SAMPLE", 2)
    for name, q in (("men", 0.5), ("women", 0.25)):
        Path(f"{name}.csv").write_text(f"age,q\n40,{q}\n41,1\n")
    cases = {"male": {"table": "men.csv"}, "female": {"table": "women.csv"}}
    spec = {
        "product": "term",
        "policy": {"entry_age": 40, "term": 1, "premium": 0},
        "basis": {"interest": 0, "mortality": {"by": "sex", "cases": cases}},
    }
    # Only late rows need the second table, and only the last shows that the comma is a decimal mark.
    Path("book.csv").write_text(
        "sex;sum_assured\n" + "M;4\n" * 20 + "M;2,000\n" * 5 + "F;8\n" * 9 + "F;0,4\n"
    )
    book = thiele.value_portfolio(spec, "book.csv", scheduler=client)
    assert book.policies["reserve"].to_list() == pytest.approx([2] * 20 + [1] * 5 + [2] * 9 + [0.1])
    assert book.policies["id"].to_list() == [str(n) for n in range(1, 36)]
    assert {path.name for path in book.inputs} == {"book.csv", "men.csv", "women.csv"}


def test_rows_are_sent_to_a_worker_that_has_another_copy_of_the_file(client, monkeypatch):
    monkeypatch.setattr("thiele.api.books.worker._stamp", lambda path: "newer than the workers'")
    book = thiele.value_portfolio(SPEC, "book.parquet", scheduler=client)
    assert book.policies["reserve"].to_numpy() == pytest.approx(reserves(POLICIES), rel=1e-9)
    assert "Not every worker has book.parquet at the same path, so its rows were sent." in book.notes


def test_a_worker_that_lacks_a_plugin_says_which(client, own_registry):
    class Grant(thiele.Product):
        name = "grant"

        def contract(self):
            return thiele.Contract(states=["a"], payments=[thiele.Payment(name="x", state="a", amount=1)])

    class Level(thiele.Law):
        name = "level"

        def intensity(self, age):
            return 0 * age + 0.02

    thiele.register(Grant, Level)
    grant = {"product": "grant", "basis": {"interest": 0}}
    level = thiele.loads(TERM.replace("{ force = 0.02 }", '{ law = "level" }'))
    for spec, lacked in ((grant, 'product "grant"'), (level, 'law "level"')):
        message = f"worker at tcp://127.0.0.1.* lacks the {lacked} of the plugin test_book_cluster"
        with pytest.raises(thiele.ThieleError, match=message):
            thiele.value_portfolio(spec, "book.parquet", scheduler=client)


EXAMPLES = sorted(
    path for path in (files("thiele.specs") / "examples").iterdir() if path.stem != "basic-term"
)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_every_example_has_its_local_figures(client, example):
    spec, policies = thiele.load(example), pl.DataFrame({"id": ["a", "b"], "count": [1, 3]})
    solved = dict.fromkeys(thiele.value(spec).solved, "solve")
    local = thiele.value_portfolio(spec, policies, **solved)
    assert_same(thiele.value_portfolio(spec, policies, scheduler=client, **solved), local)


def test_a_scheduler_that_is_not_there(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_TIMEOUT", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(thiele.ThieleError, match="no scheduler answers at"):
            thiele.value_portfolio(SPEC, POLICIES, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    with pytest.raises(thiele.ThieleError, match="3 is no Dask client or address"):
        thiele.value_portfolio(SPEC, POLICIES, scheduler=3)


RATES = st.one_of(
    st.floats(0.001, 0.2).map(lambda force: {"force": force}),
    st.floats(0.001, 0.2).map(lambda q: {"q": f"{q} * (1 + policy_year / 10)"}),
    st.just({"law": "sult"}),
)


@st.composite
def random_specs(draw):
    moves = [{"move": move, "rate": draw(RATES)} for move in ("a -> b", "a -> c", "b -> c")]
    moves += draw(st.sampled_from([[], [{"move": "b -> a", "rate": {"q": 0.3}, "frequency": 2}]]))
    frequencies = st.sampled_from([1, 4, "continuous"])
    amounts = st.sampled_from(["sum_assured", "sum_assured * 1.02 ** t", "max(sum_assured / 10, 500 * t)"])
    payments = [
        {"name": "p", "kind": "premium", "state": "a", "amount": "price", "frequency": draw(frequencies)},
        {"name": "income", "state": "b", "amount": draw(amounts), "frequency": draw(frequencies)},
        {"name": "lump", "on": "* -> c", "amount": draw(amounts)},
    ]
    return {
        "product": "multi-state",
        "states": ["a", "b", "c"],
        "policy": {"entry_age": draw(st.floats(20, 70)), "price": draw(st.sampled_from([100, "solve"]))},
        "basis": {"interest": draw(st.floats(-0.01, 0.08))},
        "transition": moves,
        "payment": payments,
    }


@settings(max_examples=6, suppress_health_check=list(HealthCheck))
@given(spec=random_specs(), seed=st.integers(0, 99), as_file=st.booleans())
def test_a_cluster_agrees_with_a_local_run(client, spec, seed, as_file):
    policies = drawn(24, seed)
    policies[seed % 24, "count"] = -1
    policies.write_parquet(name := f"book-{seed}.parquet")
    book = thiele.value_portfolio(spec, name if as_file else policies, scheduler=client)
    assert len(book.policies) == 23
    assert_same(book, thiele.value_portfolio(spec, policies))


def test_a_worker_that_dies_mid_run_changes_no_figure(client):
    def doom(mark):
        from thiele.api.books import worker

        def die(*_):
            Path(mark).touch()
            os._exit(1)

        worker.value_chunk = die

    client.run(doom, str(Path("died").absolute()), workers=list(client.nthreads())[:1])
    book = thiele.value_portfolio(SPEC, "book.parquet", scheduler=client)
    assert Path("died").exists()
    assert_same(book, thiele.value_portfolio(SPEC, "book.parquet"))
    client.wait_for_workers(2)


def test_a_total_is_left_out_once_on_a_cluster(client):
    policies = drawn(40).drop("region")
    total = policies.select(pl.col("sum_assured", "count").sum())
    pl.concat([policies, total], how="diagonal").write_parquet("book.parquet")
    with pytest.warns(thiele.ThieleWarning, match="taken for a total") as heard:
        book = thiele.value_portfolio(thiele.loads(TERM), "book.parquet", scheduler=client)
    assert (len(heard), len(book.policies), len(book.rejected)) == (1, 40, 0)
    assert book.totals["reserve"] == pytest.approx(reserves(policies).sum())


def test_a_warning_about_rows_is_given_once_for_all_the_workers(client):
    rows = pl.int_range(pl.len())
    slips = pl.when(rows.is_in([20, 33, 47])).then(240).otherwise("term")
    POLICIES.drop("region").with_columns(term=slips).write_parquet("book.parquet")
    with pytest.warns(thiele.ThieleWarning, match="row 21 of the policy file, the first of 3 such") as heard:
        thiele.value_portfolio(SPEC, "book.parquet", scheduler=client)
    assert len(heard) == 1


def test_workers_have_the_keys_of_the_basis_that_were_set(client, command):
    Path("spec.toml").write_text(TERM)
    arguments = ["value", "spec.toml", "--policies", "book.parquet", "--format", "json"]
    setting = ["--set", "basis.mortality.scale=0", "--scheduler", client.scheduler.address]
    assert json.loads(command(*arguments).out)["present_values"]["death"] > 0
    assert json.loads(command(*arguments, *setting).out)["present_values"]["death"] == 0


def test_workers_floor_the_reserves(client):
    book = thiele.value_portfolio(SPEC, POLICIES, scheduler=client, reserve_floor="0.1 * sum_assured")
    plain = thiele.value_portfolio(SPEC, POLICIES).policies["reserve"]
    floors = 0.1 * POLICIES["sum_assured"] * POLICIES.get_column("count", default=1)
    expected = [max(pair) for pair in zip(plain, floors, strict=True)]
    assert book.policies["floored_reserve"].to_list() == pytest.approx(expected)
    assert book.totals["floored_reserve"] == pytest.approx(sum(expected))
    assert sum(expected) > plain.sum()


def test_a_cluster_has_the_same_totals_in_each_scenario(client):
    fund = {"model": "lognormal", "volatility": 0.2}
    spec = {
        "product": "unit-linked",
        "policy": {"term": 10, "premium": 0, "sum_assured": 1000, "fund_growth": "equity"},
        "scenarios": {"count": 100, "years": 11},
        "basis": {"interest": 0.03, "equity": fund, "mortality": {"law": "sult"}},
    }
    policies = pl.DataFrame({"entry_age": range(30, 78), "fund_today": range(760, 1240, 10)})
    ours, theirs = (thiele.value_portfolio(spec, policies, scheduler=each) for each in (client, None))
    assert_same(ours, theirs)
    assert_frame_equal(ours.scenarios.results, theirs.scenarios.results, rel_tol=1e-10)


@pytest.mark.parametrize("source", ["generated", "file"])
def test_totals_by_scenario_are_the_same_on_a_cluster(client, monkeypatch, source):
    spec = certain(
        "max(strike - fund, 0)",
        policy={"term": 5, "strike": 1000},
        scenarios={"frequency": 1, "count": 8, "central": "flat"},
        basis={"interest": 0.03, "equity": {"model": "lognormal", "volatility": 0.2}},
        bases={"flat": {"equity": 0.03}},
        figures={"final": {"formula": "fund", "at": 5, "total": "sum"}},
    )
    if source == "file":
        thiele.scenarios(spec).write("paths.csv")
        spec["basis"]["equity"] = {"paths": "paths.csv", "value": "equity", "holds": "index"}
    policies = pl.DataFrame({"strike": range(1000, 1480, 10)})
    here = thiele.value_portfolio(spec, policies)
    monkeypatch.delattr(cluster.BookRun, "value")  # so that no piece can be valued in this process
    there = thiele.value_portfolio(spec, policies, scheduler=client)
    assert_frame_equal(there.scenarios.results, here.scenarios.results, rel_tol=1e-12)
    assert_frame_equal(there.scenarios.cashflows(), here.scenarios.cashflows(), rel_tol=1e-12)
    assert there.scenarios.time_value == pytest.approx(here.scenarios.time_value, rel=1e-12)


def test_a_gradient_by_group(client):
    POLICIES.with_columns(half=pl.int_range(pl.len()) % 2).write_parquet("halves.parquet")
    here, there = (
        thiele.value_portfolio(SPEC, "halves.parquet", by="half", scheduler=each) for each in (None, client)
    )
    assert_frame_equal(there.gradient(by="half"), here.gradient(by="half"), rel_tol=1e-7)
    assert_frame_equal(there.durations(), here.durations(), rel_tol=1e-7)
