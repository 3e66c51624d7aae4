"""The page of one policy."""

from dataclasses import replace
from xml.etree.ElementTree import Element

from ...display.charts import SINCE_ENTRY
from ...display.description import name_in_words, written
from ...display.markup import aside, table, years
from ...display.precision import amount
from ...policy.charts import PolicyCharts
from ...policy.valuation import Valuation
from ..content import caveat_lines
from ..documents.layout import pair, titled
from .assumptions import Assumptions
from .graph import StateDiagram
from .page import ValuationPage
from .reinsurance import add_reinsurance
from .scenarios import add_scenarios

_MOST_YEARS = 130
_BANDS = (
    "The line is the reserve of a policy that is in the state at that time, before that day's premium. "
    "The band runs from the 2.5% to the 97.5% quantile of the present value whose mean is the reserve; "
    "a rare large claim can lift the reserve above it."
)


def policy_page(valuation: Valuation, warnings: list[str]) -> ValuationPage:
    """Lay out the page of one policy."""
    page = ValuationPage(replace(valuation._document(), warnings=warnings), valuation._context.calendar)
    assumed = Assumptions(valuation._request, [valuation._plan], valuation.sources)
    graph = page.graph(StateDiagram.of([valuation._model], valuation.state))
    page.section("Results", pair(page.tables("Present values", "Figures"), graph))
    if valuation.scenarios:
        add_scenarios(page, valuation.scenarios, valuation.scenarios.cashflows())
    if valuation.reinsurance:
        add_reinsurance(page, valuation.reinsurance, valuation.cashflows(), valuation._context, SINCE_ENTRY)

    charts = PolicyCharts(valuation._policy)
    left_out = f" {charts.left_out:,} less likely states that hold a reserve are not shown."
    about = aside(_BANDS + left_out * bool(charts.left_out))
    if charts.states:
        page.section("Reserves by state", about, pair(*map(page.chart, charts.reserve_lines())))
    flows = [*map(page.chart, charts.cashflows())] or [titled("Cash flows", aside("Nothing is left to pay."))]
    page.section("Projection", pair(*flows, *map(page.chart, charts.probabilities())))
    if charts.states:
        page.section("Reserves by year", *_by_year(valuation, charts, page.money_places))
    page.notes()
    page.assumptions(assumed, {})
    return page


def _by_year(valuation: Valuation, charts: PolicyCharts, places: int) -> list[Element]:
    times, columns = charts.times, [charts.reserves[state] for state in charts.states]
    every = -(-len(times) // _MOST_YEARS)
    calendar = valuation._context.calendar
    labels = [written(day, None, 0) for day in calendar.dates(times)] if calendar else list(map(years, times))
    rows = [
        (labels[n], *(amount(column[n], places) for column in columns))
        for n in sorted({*range(0, len(times), every), len(times) - 1})
    ]
    notes = caveat_lines(valuation, charts.states)
    shown = table(("Date" if calendar else "Year", *map(name_in_words, charts.states)), rows, "ln")
    shown.set("style", f"max-width:{10 + 14 * len(columns)}em")
    if any("" in row for row in rows):
        notes.append("A blank is a time at which the policy cannot be in the state.")
    return [*map(aside, notes), shown]
