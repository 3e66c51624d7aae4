"""Charts as plain data, and the charts that are made from a frame of cash flows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.expression import SAME_DATE
from .periods import PeriodCalendar

if TYPE_CHECKING:
    import polars as pl

SINCE_ENTRY = "Years since entry"
FROM_TODAY = "Years from the valuation date"
MOST_SERIES = 10
_SLIGHT = 1e-3  # of all the cash flows: a tail below this is not drawn


class QuantileBand(NamedTuple):
    """The lower and upper quantiles of a present value at some times."""

    times: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class LineChart:
    """A line of `values` against `times`, perhaps within a band. `axis` is the label of the times.

    `labels` name the line and the band in a legend.
    """

    title: str
    axis: str
    times: Floats
    values: Floats
    band: QuantileBand | None = None
    note: str = ""
    labels: tuple[str, str] = ("reserve", "95% band")
    calendar: PeriodCalendar | None = None


@dataclass(frozen=True)
class BarChart:
    """Bars of named series, stacked above and below zero. There is one more of the `edges` than bars."""

    title: str
    axis: str
    edges: Floats
    series: Sequence[tuple[str, Floats]]
    note: str = ""
    calendar: PeriodCalendar | None = None


@dataclass(frozen=True)
class AreaChart:
    """Named probabilities stacked against `times`. If `stepped`, they change only at those times."""

    title: str
    axis: str
    times: Floats
    series: Sequence[tuple[str, Floats]]
    stepped: bool
    note: str = ""
    calendar: PeriodCalendar | None = None


@dataclass(frozen=True)
class HeatMap:
    """A grid with a row for each state. The columns are `times`, or the states again if that is None."""

    title: str
    axis: str
    times: Floats | None
    states: Sequence[str]
    values: Floats
    note: str = ""
    calendar: PeriodCalendar | None = None


Chart = LineChart | BarChart | AreaChart | HeatMap
"""Any chart. One that has a `calendar` shows its times as dates."""


def with_dates_on_axis(
    chart: Chart, valuation_date: date | None, since_entry: PeriodCalendar | None = None
) -> Chart:
    """Give a chart over time the calendar that suits its axis. Any other chart stays as it is."""
    from_today = PeriodCalendar(valuation_date) if valuation_date else None
    calendars = {FROM_TODAY: from_today, SINCE_ENTRY: since_entry}
    return replace(chart, calendar=calendars.get(chart.axis))


def cashflow_bars(flows: "pl.DataFrame", signs: Mapping[str, float], axis: str) -> list[BarChart]:
    """Chart yearly `flows`, of which `signs` names the columns to draw.

    The list is empty if nothing is paid.
    """
    times = flows["t"].to_numpy()
    series = [
        (name, sign * flows[name].to_numpy()) for name, sign in signs.items() if flows[name].abs().sum()
    ]
    if not series:
        return []
    series.sort(key=lambda named_row: signs[named_row[0]] < 0)
    note = "Expected and undiscounted, by year." + " Premiums are below the line." * (
        signs[series[-1][0]] < 0
    )
    edges = np.append(times, np.floor(times[-1] + SAME_DATE) + 1)
    to_come = np.cumsum(sum(np.abs(row) for _, row in series)[::-1])[::-1]  # type: ignore[index]
    if len(times) > 60 and (rows := max(int((to_come > _SLIGHT * to_come[0]).sum()), 10)) < len(times):
        series, edges = [(name, row[:rows]) for name, row in series], edges[: rows + 1]
        note += f" Under {_SLIGHT:.1%} is paid after the last year shown."
    if len(series) > MOST_SERIES:
        series.sort(key=lambda named_row: -np.abs(named_row[1]).sum())
        rest = series[MOST_SERIES - 1 :]
        series[MOST_SERIES - 1 :] = [(f"{len(rest)} others, net", np.sum([row for _, row in rest], axis=0))]
    return [BarChart("Cash flows", axis, edges, series, note)]


def book_charts(flows: "pl.DataFrame", premiums: set[str]) -> list[Chart]:
    """Chart a book's reserve and cash flows, from its yearly `flows`. `premiums` are drawn below zero."""
    names = [name for name in flows.columns if name not in ("t", "reserve")]
    signs = {name: -1.0 if name.removesuffix(" (paid)") in premiums else 1.0 for name in names}
    bars = cashflow_bars(flows, signs, FROM_TODAY)
    if flows[
        "reserve"
    ].null_count():  # it is not projected over scenarios, or where states have their own interest
        return [*bars]
    shown = flows.head(len(bars[0].edges)) if bars else flows
    note = "The expected reserve of the whole book, as it runs off."
    return [
        LineChart("Reserve", FROM_TODAY, shown["t"].to_numpy(), shown["reserve"].to_numpy(), None, note),
        *bars,
    ]
