"""A row of totals at the end of a policy file is never valued, and a policy is not taken for one."""

import io
import warnings

import numpy as np
import polars as pl
import pytest

import thiele
from thiele import ThieleWarning
from thiele.plugins.formats import delimited

pytestmark = pytest.mark.filterwarnings("error::thiele.ThieleWarning")

# Its reserve is the sum assured.
SPEC = {
    "product": "multi-state",
    "states": ["alive"],
    "policy": {"term": 1},
    "basis": {"interest": 0},
    "payment": [{"name": "grant", "state": "alive", "at": 1, "amount": "sum_assured"}],
    "portfolio": {"unused": "*"},
}


@pytest.fixture(params=["csv", "parquet", "xlsx"])
def value(request, tmp_path):
    def value(text):
        path = tmp_path / f"book.{request.param}"
        frame = pl.read_csv(io.StringIO(text.replace("/", "\n")), infer_schema_length=None)
        {"csv": frame.write_csv, "parquet": frame.write_parquet, "xlsx": frame.write_excel}[request.param](
            path
        )
        book = thiele.value_portfolio(SPEC, path)
        assert book.rejected.is_empty()
        return book.totals["reserve"]

    return value


@pytest.mark.parametrize(
    "text",
    [
        "years,sum_assured,fee/10,2500,60/15,1000,40/25,3500,100",
        "PolicyNo,sum_assured,fee/A1,2500,60/A2,1000,40/,3500,100",
        "years,sum_assured,fee/10,2500,60/20,1000,40/15,3500,100",  # with a mean beside the sums
        "Ref,sum_assured/A1,2500/A2,1000/All,3500",
        "id,sum_assured/1,2500/2,1000/3,0/,3500",
        "id,sum_assured/1,900/2,800/3,700/4,600/5,500/6,3500",  # numbered like the policies
        "id,code,sum_assured/A1,20251231,2500/A2,20251231,1000/,20251231,3500",
        "id,sum_assured/A1,2499.6/A2,1000.4/A3,0/,3500.02",  # added up before the rows were rounded
        "id,plan,sum_assured/A1,T,2500/A2,T,1000/Total of 2 policies,T,9",
        "id,plan,sum_assured/A1,T,2500/A2,T,1000/TOTAL_ALL,T,9",
        "id,plan,sum_assured/1,T,2500/2,T,1000/3,Total,9",
        "name,plan,sum_assured/Ann,T,2500/Bob,T,1000/Gesamtbestand,T,9",
    ],
)
def test_a_total_is_left_out(value, text):
    with pytest.warns(ThieleWarning, match="not a policy"):
        assert value(text) == pytest.approx(3500)


@pytest.mark.parametrize(
    "text",
    [
        "id,sum_assured,fee/1,1000,10/2,2000,20/3,3000,30",
        "Ref,sum_assured/A1,1500/A2,1500/A3,3000",
        "years,sum_assured/10,1000/15,4000/25,1000",
        "id,plan,sum_assured/A1,Term,1000/A2,Term,4000/A3,Total disability,1000",
        "name,sum_assured/Ann,1000/Bob,4000/Summers,1000",
        "id,sum_assured/TRM1,1000/TRM2,4000/SUM3,1000",
    ],
)
def test_a_last_policy_is_valued(value, text):
    assert value(text) == 6000


@pytest.mark.parametrize(
    "text", ["sum_assured/1000/2000/3000", "id,sum_assured,fee/A1,2500,7/A2,500,2/A3,3000,9"]
)
def test_a_row_that_may_be_either_is_valued_with_a_warning(value, text):
    with pytest.warns(ThieleWarning, match="it is like a policy and is valued"):
        assert value(text) == 6000


@pytest.mark.parametrize("ending", ["csv", "parquet"])
@pytest.mark.parametrize("chunk", [100, 150, 301])
def test_a_total_is_found_wherever_the_chunks_end(tmp_path, monkeypatch, ending, chunk):
    monkeypatch.setattr("thiele.api.books.run.CHUNK", chunk)
    monkeypatch.setattr(delimited, "BLOCK", chunk)
    amounts = np.random.default_rng(1).integers(1, 900, 300).tolist()
    ids = [*(f"P{n}" for n in range(300)), None, "Printed by the system"]
    frame = pl.DataFrame({"Policy No": ids, "sum_assured": [*amounts, sum(amounts), None]})
    getattr(frame, f"write_{ending}")(tmp_path / f"book.{ending}")
    with warnings.catch_warnings(record=True, action="always") as heard:
        book = thiele.value_portfolio(SPEC, tmp_path / f"book.{ending}")
    assert (book.totals["reserve"], len(book.policies), len(book.rejected)) == (sum(amounts), 300, 0)
    assert len(heard) == 2


def test_a_total_with_decimal_commas_under_subtotals(tmp_path):
    text = "id;sum_assured\nA1;1.000,50\nA2;2.000,25\nSubtotal;3.000,75\nB1;500,00\n;3.500,75\n"
    (tmp_path / "book.csv").write_text(text)
    with pytest.warns(ThieleWarning, match="taken for a total"):
        assert thiele.value_portfolio(SPEC, tmp_path / "book.csv").totals["reserve"] == 3500.75


def test_a_damaged_amount_does_not_hide_a_total(tmp_path):
    (tmp_path / "book.csv").write_text("id,sum_assured,fee\nA1,2500,70\nA2,1O00,45\n,3500,115\n")
    with pytest.warns(ThieleWarning, match="taken for a total"):
        book = thiele.value_portfolio(SPEC, tmp_path / "book.csv")
    assert (book.totals["reserve"], book.rejected["id"].to_list()) == (2500, ["A2"])
