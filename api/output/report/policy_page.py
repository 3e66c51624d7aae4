"""The page of one policy."""

from xml.etree.ElementTree import Element

from ...display.charts import SINCE_ENTRY
from ...display.markup import aside, element, table, years
from ...display.precision import amount, decimals_for
from ...display.tables import lone_figure, named_figures, present_values, valued_on
from ...policy.charts import PolicyCharts
from ...policy.valuation import Valuation
from ..content import caveat_lines
from .assumptions import Assumptions
from .graph import StateDiagram
from .page import Page, pair, titled
from .reinsurance import add_reinsurance, reinsurance_tiles

_MOST_YEARS = 130
_BANDS = (
    "The line is the reserve of a policy that is in the state at that time, before that day's premium. "
    "The band runs from the 2.5% to the 97.5% quantile of the present value whose mean is the reserve; "
    "a rare large claim can lift the reserve above it."
)


def policy_page(valuation: Valuation, subject: str, warnings: list[str]) -> Page:
    """Lay out the page of one policy. `subject` is the sentence that names its spec and basis."""
    page = Page(
        f"Valuation: {valuation.product}",
        f"One policy, {valued_on(valuation.duration, valuation.state)}. {subject}",
    )
    assumed = Assumptions(valuation._request, [valuation._plan], valuation.sources)
    values, reserve, figures = valuation.present_values, valuation.reserve(), valuation.figures
    tiles = [(f"{name} (solved)", lone_figure(x)) for name, x in valuation.solved.items()]
    places, reinsurance = decimals_for([reserve, *values.values()]), valuation.reinsurance
    tiles.append(("Gross reserve" if reinsurance else "Reserve", amount(reserve, places)))
    tiles += reinsurance_tiles(reinsurance, places)
    page.headline(tiles, warnings, valuation.notes)

    tables = element(
        "div",
        titled("Present values", present_values(values, assumed.premiums(), reserve)),
        titled("Figures", named_figures(figures)) if figures else None,
        class_="stack",
    )
    page.section("Results", pair(tables, page.graph(StateDiagram.of([valuation._model], valuation.state))))
    if reinsurance:
        add_reinsurance(page, reinsurance, valuation.cashflows(), SINCE_ENTRY)

    charts = PolicyCharts(valuation._policy)
    left_out = f" {charts.left_out:,} less likely states that hold a reserve are not shown."
    about = aside(_BANDS + left_out * bool(charts.left_out))
    if charts.states:
        page.section("Reserves by state", about, pair(*map(page.chart, charts.reserve_lines())))
    flows = [*map(page.chart, charts.cashflows())] or [titled("Cash flows", aside("Nothing is left to pay."))]
    page.section("Projection", pair(*flows, *map(page.chart, charts.probabilities())))
    page.assumptions(assumed, {})
    if charts.states:
        page.section("Reserves by year", *_by_year(valuation, charts))
    return page


def _by_year(valuation: Valuation, charts: PolicyCharts) -> list[Element]:
    times, columns = charts.times, [charts.reserves[state] for state in charts.states]
    every = -(-len(times) // _MOST_YEARS)
    places = [decimals_for(column) for column in columns]
    rows = [
        (years(times[n]), *(amount(column[n], p) for column, p in zip(columns, places, strict=True)))
        for n in sorted({*range(0, len(times), every), len(times) - 1})
    ]
    notes = caveat_lines(valuation, charts.states)
    shown = table(("t", *charts.states), rows, "ln")
    shown.set("style", f"max-width:{8 + 10 * len(columns)}em")
    if any("" in row for row in rows):
        notes.append("A blank is a time at which the policy cannot be in the state.")
    return [*map(aside, notes), shown]
