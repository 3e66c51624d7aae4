"""Which rows of a book are valued, which are rejected and why, and what is the spec's fault."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from small_books import ANNUITY, MU, TERM, annuity, drawn, reserves

import thiele
from thiele.api.books import repeats
from thiele.api.books import run as book_run

SPEC = thiele.loads(TERM)


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch, folder):
    monkeypatch.setattr("thiele.api.books.run.CHUNK", 7)
    monkeypatch.setattr(book_run, "CHUNK", 7)
    monkeypatch.setattr(book_run, "_KEPT_BYTES", 0)
    monkeypatch.setattr(repeats, "HELD", 5)


def value(text, spec=TERM, **options):
    Path("book.csv").write_text(text)
    return thiele.value_portfolio(thiele.loads(spec), "book.csv", **options)


def saved(policies, ending):
    if ending:
        getattr(policies, f"write_{ending}")(f"book.{ending}")
    return f"book.{ending}" if ending else policies


@pytest.mark.parametrize(("ending", "header"), [("csv", 1), ("parquet", 0), (None, 0)])
def test_every_row_is_valued_or_rejected_in_the_files_order(ending, header):
    policies = drawn(40)
    policies[12, "sum_assured"] = -5
    policies[33, "id"] = policies["id"][2]
    book = thiele.value_portfolio(SPEC, saved(policies, ending))
    sound = policies[np.delete(np.arange(40), [12, 33])]
    assert book.policies.columns == ["id", "reserve", "pv_premium", "pv_death"]
    assert book.policies["id"].equals(sound["id"])
    assert book.policies["reserve"].to_numpy() == pytest.approx(reserves(sound), rel=1e-9)
    assert book.totals["reserve"] == pytest.approx(reserves(sound).sum(), rel=1e-9)
    assert book.rejected["row"].to_list() == [13 + header, 34 + header]
    assert book.rejected["cause"][0].startswith("sum_assured: -5 should be greater than or equal to 0")
    assert book.rejected["cause"][1].startswith(
        f'id: "{policies["id"][2]}" is the id of row {3 + header} too'
    )


def repeats_in(ids):
    book = thiele.value_portfolio(SPEC, pl.DataFrame({"id": ids, "term": 10}))
    assert len(book.policies) + len(book.rejected) == len(ids)
    firsts = book.rejected["cause"].str.extract(r"row (\d+)").cast(int)
    return dict(zip(book.rejected["row"], firsts, strict=True))


def repeats_by_hand(ids):
    return {n + 1: ids.index(x) + 1 for n, x in enumerate(ids) if x is not None and ids.index(x) < n}


@settings(max_examples=25, suppress_health_check=list(HealthCheck))
@given(st.lists(st.none() | st.integers(0, 40), min_size=1, max_size=30), st.booleans(), st.booleans())
def test_each_repeated_id_is_rejected_with_the_row_of_the_first(ids, as_text, in_order):
    ids = sorted(x or 0 for x in ids) if in_order else ids
    ids = [x if x is None or not as_text else str(x) for x in ids]
    assert repeats_in(ids) == repeats_by_hand(ids)


def test_an_id_that_is_repeated_just_across_two_chunks():
    assert repeats_in([1, 2, 3, 4, 5, 6, 7, 7, 8]) == {8: 7}


def test_ids_with_the_same_digest_are_told_apart(monkeypatch):
    digests = repeats._digests
    monkeypatch.setattr(repeats, "_digests", lambda keys, seed: digests(keys, seed) % (2**63 if seed else 2))
    ids = [5, 3, 9, 4, 3, 8, 7, 6, 9, 2, 5, 2]
    assert repeats_in(ids) == repeats_by_hand(ids)


def test_ids_are_text_and_empty_ones_are_not_repeats():
    book = value("id,term\n007,5\n7,5\n,5\n,5\n")
    assert book.policies["id"].to_list() == ["007", "7", "", ""]
    assert "id is empty for 2 of the policies valued." in book.notes


def test_without_ids_the_rows_are_counted():
    book = value("term,count\n" + "5,1\n" * 8 + "5,-1\n5,1\n")
    assert book.policies["id"].to_list() == [*map(str, range(1, 9)), "10"]
    assert book.rejected.row(0)[:2] == (10, "9")


def test_a_column_that_only_a_later_chunk_has_is_filled_in():
    book = value("premium,term\n" + "10,5\n" * 8 + "solve,5\n")
    assert book.policies["premium"].to_list() == [None] * 8 + [pytest.approx(1000 * MU)]
    assert "premium" not in book.totals


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("b,x,1,1", 'sum_assured (from face): "x" should be a number. Correct the cell.'),
        ("b,,1,1", "sum_assured (from face): the cell is empty, and its value is needed. Fill it in."),
        ("b,5,1", "the row has 3 cells, but the header has 4. Correct or remove it."),
        ("b,5,3,1", "basis.mortality.cases: no case for band 3. Cases: 1, 2."),
        ("b,1e30,1,1e290", "too large to hold"),
    ],
)
def test_a_cause_names_the_column_the_value_and_the_way_out(row, cause):
    spec = """
        product = "multi-state"
        states = ["alive", "dead"]
        policy = { term = 1, sum_assured = 1, band = 1 }
        portfolio.columns.sum_assured = "face"
        basis.interest = 0
        basis.mortality = { by = "band", cases = { 1 = { q = 0.1 }, 2 = { q = 0.2 } } }
        transition = [{ move = "alive -> dead", rate = "mortality" }]
        payment = [{ name = "death", on = "alive -> dead", amount = "sum_assured" }]
    """
    book = value(f"id,face,band,count\na,10,1,1\n{row}\nc,10,2,1\n", spec)
    assert book.policies["reserve"].to_list() == pytest.approx([1, 2])
    assert cause in book.rejected["cause"].item()


BY_SEX = 'mortality = {{ by = "sex", cases = {{ male = {{ force = 0.02 }}, female = {} }} }}'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mortality = { force = 0.02 }", BY_SEX.format('{ table = "gone.csv" }'), "gone.csv: no such file"),
        ("mortality = { force = 0.02 }", BY_SEX.format('{ force = "0.01 * aeg" }'), 'no name "aeg"'),
        ("mortality = { force = 0.02 }", BY_SEX.format('{ law = "gompetz" }'), 'no law "gompetz"'),
        ("mortality = { force = 0.02 }", "mortality = { q = [0.1], from_age = 40 }", "basis.mortality"),
        ("premium = 10", 'premium = "2 * salry"', 'no name "salry"'),
        ("premium = 10", 'premium = "0 - 3"', "policy.premium: -3 should be"),
        ("entry_age = 40", "", None),
    ],
)
def test_a_fault_of_the_spec_is_no_rejection(command, old, new, message):
    spec = TERM.replace(old, new)
    if message is None:
        spec = spec.replace("mortality = { force = 0.02 }", BY_SEX.format('{ law = "sult" }'))
        spec, message = spec.replace("{ force = 0.02 }", '{ law = "sult" }'), "Add entry_age to [policy]"
    Path("spec.toml").write_text(spec)
    Path("book.csv").write_text("id,sex,sum_assured\na,M,1\nb,M,2\nc,F,3\nd,M,x\n")
    done = command("value", "spec.toml", "--policies", "book.csv", "--out", "a.csv")
    assert (done.status, done.out, Path("a.csv").exists()) == (2, "", False)
    assert done.err.startswith("spec.toml")
    assert message in done.err


def test_rows_that_are_all_at_fault_are_all_rejected():
    book = value("id,sum_assured\na,-1\nb,-1\n", by="id")
    assert (len(book.policies), len(book.rejected), book.totals, len(book.groups)) == (
        0,
        2,
        {"reserve": 0},
        0,
    )
    assert book.cashflows().to_dicts() == [{"t": 0, "reserve": 0}]


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_file_of_no_policies_is_an_error(ending):
    with pytest.raises(thiele.ThieleError, match="there are no policies"):
        thiele.value_portfolio(SPEC, saved(drawn(3).clear(), ending))


@pytest.mark.parametrize(
    ("column", "field"),
    [("Sum Assurd", "sum_assured"), ("term_of_cover", "term"), ("date_of_birth", "birth_date")],
)
def test_a_column_that_is_nearly_a_field_is_warned_of(column, field):
    with pytest.warns(thiele.ThieleWarning, match=f'"{column}" is not used. Did you mean "{field}"'):
        value(f"id,{column}\na,5\n")


def test_a_near_miss_is_also_shown_when_the_field_is_needed():
    with pytest.warns(thiele.ThieleWarning, match='mean "premium"'), pytest.raises(thiele.ThieleError):
        value("id,premum\na,5\n", TERM.replace("premium = 10", ""))


def test_other_unused_columns_are_only_noted():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        book = value("id,entry_age,duration,premium,sum_assured,sum_insured,sex,agent\na,40,0,1,5,6,F,x\n")
    assert "Columns not used: sum_insured, sex, agent." in book.notes


def test_groups_have_their_rows_totals():
    policies = drawn(30)
    policies[4, "count"] = -1
    book = thiele.value_portfolio(SPEC, policies, by=["Region", "term"])
    sound = policies.with_columns(reserve=reserves(policies)).filter(pl.col("count") > 0)
    expected = sound.group_by("region", "term").agg(pl.len(), pl.col("reserve").sum()).sort("region", "term")
    assert book.groups.columns == ["region", "term", "policies", "reserve", "pv_premium", "pv_death"]
    assert [row[:3] for row in book.groups.rows()] == [(r, str(t), n) for r, t, n, _ in expected.rows()]
    assert book.groups["reserve"].to_list() == pytest.approx(expected["reserve"].to_list(), rel=1e-9)
    with pytest.raises(thiele.ThieleError, match='Did you mean "region"'):
        thiele.value_portfolio(SPEC, policies, by="regoin")


def test_named_figures_are_columns_and_totals_of_the_book_and_its_groups():
    spec = f"""{TERM}
        [figures]
        cover = {{ formula = "sum_assured", total = "sum" }}
        _paid = {{ formula = "premium", total = "sum" }}
        per_mille = {{ formula = "1000 * _paid / cover", total = "formula" }}
    """
    book = value("g,sum_assured,count\n" + "a,1000,2\n" * 8 + "b,4000,1\n", spec, by="g")
    assert book.policies.columns[4:] == ["cover", "per_mille"]
    assert book.policies["cover"].to_list() == [2000] * 8 + [4000]
    assert book.totals["cover"] == 20_000
    assert book.totals["per_mille"] == pytest.approx(1000 * 17 * 10 / 20_000)
    assert book.groups["per_mille"].to_list() == pytest.approx([10, 2.5])


MIXED = "id,kind,sum_assured,annuity\n" + "".join(
    f"{n},{kind}\n" for n, kind in enumerate(["T,2000,"] * 7 + ["a,,50", "X,1,1", "t,3000,", "A,,x"])
)


def test_a_column_chooses_each_rows_spec():
    Path("book.csv").write_text(MIXED)
    specs = {"T": SPEC, "A": thiele.loads(ANNUITY)}
    book = thiele.value_portfolio(specs, "book.csv", spec_column="kind")
    assert book.product == "term, annuity"
    assert book.policies["reserve"].to_numpy() == pytest.approx(annuity(10) * np.array([30] * 7 + [50, 50]))
    assert book.policies["pv_annuity"].to_numpy() == pytest.approx(annuity(10) * np.array([0] * 7 + [50, 0]))
    assert book.rejected["id"].to_list() == ["8", "10"]
    assert book.rejected["cause"][0].startswith('kind: no spec is given for "X"')
    assert book.cashflows()["annuity"].sum() == pytest.approx(50 * annuity(10, MU))


def test_specs_that_share_a_file_agree_on_how_to_read_it():
    specs = {k: thiele.loads(f'{TERM}[portfolio]\ndecimal = "{mark}"') for k, mark in ("T.", "A,")}
    with pytest.raises(thiele.ThieleError, match=r'portfolio.decimal: the spec for "T" has "\."'):
        thiele.value_portfolio(specs, drawn(2), spec_column="region")


def test_a_book_can_be_pickled():
    book = value("id,term\na,5\n")
    assert pickle.loads(pickle.dumps(book)).cashflows().equals(book.cashflows())


@pytest.mark.parametrize("ending", ["parquet", None])
def test_an_empty_row_of_a_frame_is_rejected(ending):
    policies = pl.DataFrame({"id": ["a", None, "c", None], "term": [5, None, 5, None]})
    book = thiele.value_portfolio(SPEC, saved(policies, ending))
    assert book.rejected.rows() == [(row, "", "the row is empty. Correct or remove it.") for row in (2, 4)]


def test_an_empty_date_or_a_formula_without_a_number_is_named():
    spec = (
        TERM.replace("{ force = 0.02 }", '{ law = "sult" }') + '[portfolio.columns]\npremium = "paid / years"'
    )
    rows = "id,birth_date,entry_date,paid,years\na,,2020-01-01,1,1\nb,1980-01-01,,1,1\n"
    book = value(rows + "c,1980-01-01,2020-01-01,1,0\n", spec, valuation_date="2025-01-01")
    birth, entry, formula = book.rejected["cause"]
    assert birth == "birth_date: the cell is empty, and entry_age needs it. Fill it in."
    assert entry.startswith("entry_date: the cell is empty")
    assert formula.startswith("premium (from paid / years): the formula gives no number.")


def test_each_row_may_have_its_own_age_basis():
    bases = ["exact", "Last birthday", "nearest-birthday", "next", "3"]
    policies = pl.DataFrame({"age_basis": bases, "birth_date": "1980-04-01", "entry_date": "2020-01-01"})
    spec = thiele.loads(TERM.replace("sum_assured = 1000", 'sum_assured = "entry_age"'))
    book = thiele.value_portfolio(spec, policies, valuation_date="2020-01-01")
    assert (book.policies["pv_death"] / (MU * annuity(10))).to_list() == pytest.approx([39.75, 39, 40])
    assert [cause.split()[1] for cause in book.rejected["cause"]] == ['"next"', "3"]


@pytest.mark.parametrize("layout", [{}, {"columns": {"child_birth_date": "born"}}])
def test_any_listed_life_may_have_its_date_of_birth_in_a_column(layout):
    policy = {"entry_age": 40, "other_lives": ["child"], "entry_date": "2020-01-01", "term": 10}
    spec = {
        "product": "joint-life",
        "policy": policy | {"maturity_benefit": 1, "premium": 0},
        "basis": {"interest": 0, "mortality": {"law": "de-moivre", "omega": 100}},
        "portfolio": layout,
    }
    rows = pl.DataFrame({"born" if layout else "child_birth_date": ["2010-01-01", "2000-01-01"]})
    found = thiele.value_portfolio(spec, rows).policies["reserve"].to_list()
    assert found == pytest.approx([50 / 60 * 80 / 90, 50 / 60 * 70 / 80], rel=1e-9)
