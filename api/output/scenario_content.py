"""What economic scenarios add to the files and the summary of a valuation."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from ..display.description import ResultTable
from ..display.run_context import RunContext
from ..policy.scenario_valuation import ScenarioValuation
from .content import ResultContent

if TYPE_CHECKING:
    import polars as pl


def with_scenarios(
    content: ResultContent,
    context: RunContext,
    scenarios: ScenarioValuation | None,
    percentiles: "Callable[[], pl.DataFrame | None]",
    duration: float | None = None,
) -> ResultContent:
    """Add the key "scenarios" to a valuation's summary, and sheets to its workbook.

    `percentiles` gives those of the cash flows, or None if they were not projected. `duration` is given for
    one policy, whose flat file then gains rows for the standard errors and the time value.
    """
    if scenarios is None:
        return content
    summary = {**content.summary, "scenarios": scenarios._summary()}

    def tables() -> list[ResultTable]:
        described, flows = scenarios._tables(), percentiles()
        if flows is not None:
            described.append(context.from_today().table("cash_flow_percentiles", flows, workbook_only=True))
        return described

    def rows() -> "pl.DataFrame":
        import polars as pl

        own, long = content.rows(), scenarios._mean_rows().drop("mean").unpivot(index="result").drop_nulls()
        added = long.select(kind="variable", name="result", t=pl.lit(duration, pl.Float64), value="value")
        return pl.concat([own, added])

    content_rows = content.rows if duration is None else rows
    return replace(content.with_tables(tables), summary=summary, document=lambda: summary, rows=content_rows)
