"""The section on economic scenarios, which the page of a policy and the page of a book share."""

from typing import TYPE_CHECKING

import numpy as np

from ...display.charts import FROM_TODAY, LineChart, QuantileBand
from ...display.description import decimals_of
from ...display.markup import aside, table
from ...display.precision import amount
from ...display.run_context import column_label
from ...policy.scenario_valuation import NET_FLOW, ScenarioValuation
from ..documents.layout import Page, pair, titled

if TYPE_CHECKING:
    import polars as pl

_MOST_FANS = 6
_PERCENTILES = np.arange(1, 200) / 2  # at which the distribution is drawn
_HEADINGS = {
    "mean": "Mean",
    "standard_error": "Standard error",
    "central": "Central",
    "time_value": "Time value",
}
_TAIL = "The tail mean (CTE) is the mean of the scenarios above that level."


def add_scenarios(page: Page, scenarios: ScenarioValuation, percentiles: "pl.DataFrame") -> None:
    """Add the means with their errors, the reserve's distribution, and fans of the yearly `percentiles`."""
    means, tail, _ = (described.rows for described in scenarios._tables())
    tail = tail.select("p", "quantile", "tail_mean")
    rows = []
    for name, *figures in means.iter_rows():
        known = [figure for figure in figures if figure is not None]
        places = decimals_of(scenarios._style(name), known, page.money_places)
        rows.append((column_label(name), *(amount(x, places) for x in figures)))
    places = page.money_places
    levels = [(f"{100 * p:g}%", *(amount(x, places) for x in figures)) for p, *figures in tail.iter_rows()]
    rising = scenarios.distribution("reserve").quantile(_PERCENTILES / 100)
    chart = LineChart("Reserve by scenario", "Percentile of the scenarios", _PERCENTILES, rising)
    page.section(
        "Economic scenarios",
        aside(_about(scenarios)),
        table(("Result", *(_HEADINGS[name] for name in means.columns[1:])), rows, "ln"),
        pair(
            page.chart(chart),
            titled(
                "Distribution of the reserve",
                table(("Level", "Quantile", "Tail mean"), levels, "ln"),
                aside(_TAIL),
            ),
        ),
        pair(*map(page.chart, _fans(percentiles))),
    )


def _about(scenarios: ScenarioValuation) -> str:
    pairs = " in antithetic pairs" if scenarios.antithetic else ""
    seed = "" if scenarios.seed is None else f", drawn with seed {scenarios.seed}"
    about = f"Every value on this page is the mean over {scenarios.count:,} scenarios{pairs}{seed}."
    if scenarios.central is None:
        return about
    return (
        f"{about} The time value of options and guarantees is the mean less the value on the central basis."
    )


def _fans(percentiles: "pl.DataFrame") -> list[LineChart]:
    """Chart the net cash flow, and then the payments that differ most between scenarios."""
    by_payment = {
        str(name): rows for (name,), rows in percentiles.partition_by("payment", as_dict=True).items()
    }
    width = {name: float((rows["95%"] - rows["5%"]).sum()) for name, rows in by_payment.items()}
    payments = sorted((n for n in width if n != NET_FLOW and width[n] > 0), key=lambda name: -width[name])
    charts = []
    for name in [NET_FLOW, *payments][:_MOST_FANS]:
        times, mean, low, high = (
            by_payment[name][column].to_numpy() for column in ("t", "mean", "5%", "95%")
        )
        title = "Net cash flow" if name == NET_FLOW else f"Cash flow: {name.replace('_', ' ')}"
        note = "Undiscounted, by year." + " Benefits and expenses less premiums." * (name == NET_FLOW)
        labels = ("mean", "5th to 95th percentile")
        charts.append(LineChart(title, FROM_TODAY, times, mean, QuantileBand(times, low, high), note, labels))
    return charts
