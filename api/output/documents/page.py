"""A result as HTML: a page that stands alone, and the smaller form that a notebook shows."""

from importlib.util import find_spec
from xml.etree.ElementTree import Element

from ...display import notes
from ...display.markup import aside, element, html, table
from ...display.precision import amount
from ...display.tables import MOST_ROWS
from ..provenance import engine_version, file_hashes
from ..report.page import Page, listing, pair
from .description import ResultDocument, ResultTable, Waterfall

_NOTEBOOK_ROWS = 60
_LEAST_BAR = 0.25  # a bar of totals keeps this share of the changes' range when the axis is cut


def as_page(document: ResultDocument) -> str:
    """Write one HTML page, which runs no script and fetches nothing."""
    page, money_places = Page(document.heading, document.subject), document.money_places()
    page.headline(document.headline_texts(), document.warnings, ())
    for waterfall in document.waterfalls:
        page.section(waterfall.title, *_waterfall(waterfall, money_places))
    for shown in document.shown_tables:
        page.section(shown.title, *_table(shown, money_places, MOST_ROWS))
    if document.charts and find_spec("matplotlib") is not None:
        page.section("Charts", pair(*map(page.chart, document.charts)))
    elif document.charts:
        page.section("Charts", aside("The charts need matplotlib. Run: pip install matplotlib"))
    if document.notes:
        page.section("Notes", *(element("div", note, class_="note") for note in document.notes))
    page.section(
        "Record",
        element("p", f"Made with {engine_version()}."),
        *listing("Sources", ("Key", "Source"), list(document.sources.items()), "lt"),
        *listing("Inputs", ("Input", "SHA-256"), list(file_hashes(document.inputs).items()), "tc"),
    )
    return page.html()


def for_notebook(document: ResultDocument) -> str:
    """Write the HTML that a notebook shows. It has no styles but alignment, so that it suits any theme."""
    parts = [element("h4", document.heading), aside(document.subject)]
    parts += [element("p", element("strong", "Warning: "), text) for text in document.warnings]
    if headlines := document.headline_texts():
        parts.append(table(("Figure", "Value"), headlines, "ln"))
    for shown in document.shown_tables:
        parts += [element("h5", shown.title), *_table(shown, document.money_places(), _NOTEBOOK_ROWS)]
    parts += map(aside, notes.shortened(document.notes, "The result's notes say more."))
    # These classes stop Jupyter from reading text between dollar signs as mathematics.
    whole = element("div", *parts, class_="tex2jax_ignore mathjax_ignore")
    for row in whole.iter("tr"):
        for cell in row:
            weight = ";font-weight:bold" if row.get("class") == "total" else ""
            cell.set("style", f"text-align:{'right' if cell.get('class') == 'n' else 'left'}{weight}")
    return html(whole)


def _table(shown: ResultTable, money_places: int, most_rows: int) -> list[Element]:
    """Make a table's element, followed by its remarks."""
    is_text = [shown.style(name) is None for name in shown.rows.columns]
    cells = shown.cells(money_places, most_rows)
    is_prose = [any(len(row[place]) > 60 for row in cells) for place in range(len(is_text))]
    layout = "".join(
        "t" if prose else "l" if text else "n" for text, prose in zip(is_text, is_prose, strict=True)
    )
    made = table(shown.headings, cells, layout)
    made.set("class", f"{made.get('class')} result")
    totals = shown.total_rows
    for position, row in enumerate(made.findall(".//tbody/tr")):
        if position in totals:
            row.set("class", "total")
    remarks = [shown.note] if shown.note else []
    if shown.rows.height > most_rows:
        remarks.append(f"These are the first {most_rows:,} of {shown.rows.height:,} rows.")
    return [made, *map(aside, remarks)]


def _waterfall(waterfall: Waterfall, money_places: int) -> list[Element]:
    """Draw a waterfall as rows of horizontal bars, which stay legible on a narrow screen."""
    spans = waterfall.spans()
    low, high = axis_range(waterfall)

    def share(level: float) -> float:
        return 100 * (min(max(level, low), high) - low) / (high - low)

    rows = []
    for step, span in zip(waterfall.steps, spans, strict=True):
        left, right = sorted(map(share, span))
        kind = "level" if step.is_total else "rise" if step.amount > 0 else "fall"
        bar = element("i", class_=kind, style=f"left:{left:.2f}%;width:{right - left:.2f}%")
        figure = element("span", amount(step.amount, money_places), class_="n")
        track = element("span", bar if step.amount else None, class_="track")
        rows.append(element("li", element("span", step.label), figure, track, class_="total" * step.is_total))
    remarks = [waterfall.note] if waterfall.note else []
    if not low <= 0 <= high:
        remarks.append("The axis does not start at zero, so that the changes can be seen.")
    return [element("ol", *rows, class_="waterfall"), *map(aside, remarks)]


def axis_range(waterfall: Waterfall) -> tuple[float, float]:
    """Give the lowest and highest level to draw. Zero is left out where the changes are small beside it."""
    levels = [end for _, end in waterfall.spans()]
    levels += [0.0] if not waterfall.steps or not waterfall.steps[0].is_total else []
    low, high = min(levels), max(levels)
    if low > (changes := high - low) > 0:
        return low - _LEAST_BAR * changes, high
    if -high > changes > 0:
        return low, high + _LEAST_BAR * changes
    return (min(low, 0), max(high, 0)) if low or high else (0.0, 1.0)
