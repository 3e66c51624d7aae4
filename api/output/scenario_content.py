"""What economic scenarios add to the files and the summary of a valuation."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from ..display.description import NumberStyle, ResultTable, style_by_size
from ..display.run_context import RunContext, data_table
from ..policy.scenario_valuation import ScenarioValuation
from .content import ResultContent

if TYPE_CHECKING:
    import polars as pl

_LEVELS = (0.005, 0.05, 0.25, 0.5, 0.7, 0.9, 0.95, 0.995)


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
        means, results, flows = means_table(scenarios), scenarios.results, percentiles()
        styles = {name: result_style(scenarios, name) for name in scenarios.means}
        described = [
            data_table("Scenario means", means, row_styles=list(styles.values())),
            data_table("Distribution", quantile_table(scenarios)),
            data_table("By scenario", results, styles, workbook_only=True),
        ]
        if flows is not None:
            described.append(context.from_today().table("cash_flow_percentiles", flows, workbook_only=True))
        return described

    def rows() -> "pl.DataFrame":
        import polars as pl

        own, long = content.rows(), means_table(scenarios).drop("mean").unpivot(index="result").drop_nulls()
        added = long.select(kind="variable", name="result", t=pl.lit(duration, pl.Float64), value="value")
        return pl.concat([own, added])

    content_rows = content.rows if duration is None else rows
    return replace(content.with_tables(tables), summary=summary, document=lambda: summary, rows=content_rows)


def means_table(scenarios: ScenarioValuation) -> "pl.DataFrame":
    """Give each `result` with its `mean` and `standard_error`, and any `central` and `time_value`."""
    import polars as pl

    columns: dict[str, Mapping[str, float | None]] = {
        "mean": scenarios.means,
        "standard_error": scenarios.standard_errors,
    }
    if scenarios.central is not None:
        columns |= {"central": scenarios.central_values, "time_value": scenarios.time_values}
    names = list(scenarios.means)
    figures = (
        pl.Series(title, [of.get(name) for name in names], pl.Float64) for title, of in columns.items()
    )
    return pl.DataFrame([pl.Series("result", names), *figures])


def result_style(scenarios: ScenarioValuation, name: str) -> NumberStyle:
    """Give the style of a result: the reserve and present values are money, and a figure may not be."""
    return "money" if name == "reserve" or name.startswith("pv_") else style_by_size([scenarios.means[name]])


def quantile_table(scenarios: ScenarioValuation) -> "pl.DataFrame":
    """Give the reserve's `quantile` and `tail_mean` over the scenarios at the usual levels `p`."""
    return scenarios.distribution("reserve")._quantile_rows(_LEVELS)
