"""The example of a year-end close, on a small office."""

import importlib
import sys

import polars as pl
import pytest

import thiele

pytestmark = pytest.mark.filterwarnings("error::thiele.ThieleWarning")


@pytest.fixture
def script(checkout, monkeypatch):
    monkeypatch.syspath_prepend(checkout / "examples" / "year-end")
    yield importlib.import_module("close")
    del sys.modules["close"], sys.modules["extracts"]


def test_the_close_ties_up_with_itself_and_with_the_ledger(script, folder, monkeypatch):
    results, write = {}, thiele.write

    def keep_and_write(result, workbook, page):
        results[workbook.stem] = result
        write(result, workbook, page)

    monkeypatch.setattr(thiele, "write", keep_and_write)
    script.write_extracts(folder / "data", sold=13)
    assert script.close(folder / "data", folder)
    assert len(list(folder.glob("*.xlsx"))) == len(list(folder.glob("*.html"))) == 6
    assert results["2-valuation"].groups.height == 4
    assert results["2-valuation"].reinsurance.recoveries > 0

    steps = results["4-movement"].steps
    assert [steps["unexplained"], steps.get("policy_data", 0)] == pytest.approx([0, 0], abs=1)

    ledger, groups = pl.read_csv("data/ledger.csv"), results["6-ifrs17-2026"].groups
    paid = (
        ledger.filter(pl.col("treaty").is_null()).select("premium", "acquisition", "expense", "claim").sum()
    )
    assert groups.filter(held=False).select(paid.columns).sum().row(0) == pytest.approx(paid.row(0))
