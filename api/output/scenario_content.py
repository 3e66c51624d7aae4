"""What economic scenarios add to the files and the summary of a valuation."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from ..policy.scenario_valuation import ScenarioValuation
from .content import ResultContent

if TYPE_CHECKING:
    import polars as pl

_LEVELS = (0.005, 0.05, 0.25, 0.5, 0.7, 0.9, 0.95, 0.995)


def with_scenarios(
    content: ResultContent,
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
    summary = {**content.summary, "scenarios": scenarios.summary()}

    def sheets() -> "dict[str, pl.DataFrame]":
        own, flows = dict(content.sheets()), percentiles()
        last = {name: own.pop(name) for name in ("Rejected", "Record") if name in own}
        own["Scenario means"] = means_table(scenarios)
        own["Distribution"] = quantile_table(scenarios)
        own["By scenario"] = scenarios.results
        return own | ({} if flows is None else {"Cash flow percentiles": flows}) | last

    def rows() -> "pl.DataFrame":
        import polars as pl

        own, long = content.rows(), means_table(scenarios).drop("mean").unpivot(index="result").drop_nulls()
        added = long.select(kind="variable", name="result", t=pl.lit(duration, pl.Float64), value="value")
        return pl.concat([own, added])

    content_rows = content.rows if duration is None else rows
    return replace(content, summary=summary, document=lambda: summary, sheets=sheets, rows=content_rows)


def means_table(scenarios: ScenarioValuation) -> "pl.DataFrame":
    """Give each `result` with its `mean` and `standard_error`, and any `central` and `time_value`."""
    import polars as pl

    columns = {"mean": scenarios.means, "standard_error": scenarios.standard_errors}
    if scenarios.central is not None:
        columns |= {"central": scenarios.central_values, "time_value": scenarios.time_values}
    names = list(scenarios.means)
    figures = (
        pl.Series(title, [of.get(name) for name in names], pl.Float64) for title, of in columns.items()
    )
    return pl.DataFrame([pl.Series("result", names), *figures])


def quantile_table(scenarios: ScenarioValuation) -> "pl.DataFrame":
    """Give the reserve's `quantile` and `tail_mean` over the scenarios at the usual levels `p`."""
    import polars as pl

    spread = scenarios.distribution("reserve")
    names = ("quantile", "quantile_error", "tail_mean", "tail_mean_error")
    return pl.DataFrame({"p": _LEVELS, **{name: getattr(spread, name)(_LEVELS) for name in names}})
