"""The section on reinsurance, which the page of a policy and the page of a book share."""

from dataclasses import replace
from typing import TYPE_CHECKING

from ...display.charts import cashflow_bars
from ...display.markup import aside, table
from ...display.precision import amount
from ...display.run_context import RunContext
from ...policy.ceded import Reinsurance
from ..documents.layout import pair, titled
from .page import ValuationPage

if TYPE_CHECKING:
    import polars as pl

_CEDED = (
    "What is ceded is the reinsurers' recoveries and commission less their premiums. Net is gross less ceded."
)
_BY_YEAR = {
    "gross_cashflow": "Gross",
    "ceded_recoveries": "Recoveries",
    "ceded_commission": "Commission",
    "ceded_premiums": "Ceded premiums",
    "ceded_cashflow": "Ceded",
    "net_cashflow": "Net",
}


def add_reinsurance(
    page: ValuationPage, reinsurance: Reinsurance, flows: "pl.DataFrame", context: RunContext, axis: str
) -> None:
    """Add the values of the treaties and the yearly `flows`. `axis` says what their `t` counts from."""
    reserves = [("Gross", reinsurance.gross), ("Less ceded", reinsurance.ceded), ("Net", reinsurance.net)]
    rows = [(name, amount(figure, page.money_places)) for name, figure in reserves]
    signs = {"ceded_recoveries": 1.0, "ceded_commission": 1.0, "ceded_premiums": -1.0}
    charts = [
        page.chart(replace(chart, title="Ceded cash flows")) for chart in cashflow_bars(flows, signs, axis)
    ]
    by_year = context.table("by_year", flows.select("t", *_BY_YEAR), labels={"t": axis, **_BY_YEAR})
    page.section(
        "Reinsurance",
        aside(_CEDED),
        pair(titled("Gross, ceded and net", table(("Reserve", "Value"), rows, "ln", total=True)), *charts),
        page.tables("Present values by treaty"),
        titled(
            "Cash flows by year",
            aside("Expected and undiscounted. Gross is benefits and expenses less premiums."),
            *page.table(by_year),
        ),
    )
