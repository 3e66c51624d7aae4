"""A result as an HTML page that stands alone."""

from importlib.util import find_spec
from xml.etree.ElementTree import Element

from ...display.description import ResultDocument, Waterfall
from ...display.markup import aside, element
from ...display.precision import amount
from ...display.tables import MOST_ROWS
from .layout import Page, listing, pair

_LEAST_BAR = 0.25  # a bar of totals keeps this share of the changes' range when the axis is cut


def as_page(document: ResultDocument) -> str:
    """Write one HTML page, which runs no script and fetches nothing."""
    page = Page(document)
    for waterfall in document.waterfalls:
        page.section(waterfall.title, *_waterfall(waterfall, page.money_places))
    drawn = [(each.title, [(step.label, step.amount) for step in each.steps]) for each in document.waterfalls]
    for shown in document.shown_tables:
        if (shown.title, shown.rows.head(MOST_ROWS).rows()) not in drawn:  # a waterfall shows its amounts too
            page.section(shown.title, *page.table(shown))
    if document.charts and find_spec("matplotlib") is not None:
        page.section("Charts", pair(*map(page.chart, document.charts)))
    elif document.charts:
        page.section("Charts", aside("The charts need matplotlib. Run: pip install matplotlib"))
    page.notes()
    basis = document.basis_table()
    assumptions = [
        *listing("Basis", ("Assumption", "Value"), basis.rows.rows() if basis else [], "lt"),
        *listing("Sources", ("Key", "Source"), list(document.sources.items()), "lt"),
    ]
    if assumptions:
        page.section("Assumptions", *assumptions)
    return page.finish()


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
