"""Each call of the close gives on a cluster what it gives in this process."""

import polars as pl
import pytest
from capital_books import STANDARD, TERM, TERMS, changed
from ifrs17_books import policies, term_spec
from polars.testing import assert_frame_equal

import thiele


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=50,
        local_directory=tmp_path_factory.mktemp("cluster"),
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as local:
        yield local


def test_capital(cluster):
    book = TERMS.with_columns(group_pension=pl.Series([True, False, False, True]))
    with pytest.importorskip("distributed").Client(cluster, set_as_default=False) as client:
        here, there = (thiele.capital(TERM, book, STANDARD, scheduler=each) for each in (None, client))
    assert there.charges == pytest.approx(here.charges)
    assert_frame_equal(there.policies, here.policies)
    assert_frame_equal(there.run_off, here.run_off)


def test_movement(cluster):
    annuity = {"product": "annuity", "policy": {"annuity": 50, "term": 10}}
    annuity["basis"] = {"interest": 0.04, "mortality": {"q": 0.01}}
    term = changed(TERM, policy={"term": 10, "sum_assured": 10_000, "premium": 150})
    book = pl.DataFrame({"id": ["a", "b"], "plan": ["T", "A"], "entry_age": 40, "duration": 1})
    later = {
        "T": changed(term, basis={"interest": 0.02}),
        "A": changed(annuity, basis={"mortality": {"q": 0.02}}),
    }
    books = ({"T": term, "A": annuity}, book), (later, book.with_columns(duration=2))
    here, there = (thiele.movement(*books, spec_column="plan", scheduler=each) for each in (None, cluster))
    assert there.steps == pytest.approx(here.steps, abs=1e-6)


def test_ifrs17(cluster):
    spec = term_spec(coverage_units="sum_assured * weight")
    first, book = thiele.ifrs17(spec, policies(weight=[1, 2])), policies(1, 90.0, weight=[1, 2])
    here, there = (thiele.ifrs17(spec, book, previous=first, scheduler=each) for each in (None, cluster))
    assert_frame_equal(there.groups, here.groups, abs_tol=1e-4)


def test_ias19(cluster):
    spec = {"product": "db-pension", "policy": {"state": "retired", "term": 20, "frequency": 1}}
    spec["basis"] = {"interest": 0.04, "mortality": {"force": 0.02}}
    members = pl.DataFrame({"id": ["a", "b"], "entry_age": 70, "pension": [1000, 2000]})
    books = (spec, members), (spec, members.with_columns(pension=pl.Series([1000, -1])))
    with pytest.warns(thiele.ThieleWarning, match="could not be valued"):
        here, there = (thiele.ias19(*books, (0, 0), scheduler=each) for each in (None, cluster))
    assert there.lines == pytest.approx(here.lines)
    assert there.lines["benefits_paid"] == pytest.approx(-1000)
