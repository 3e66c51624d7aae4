"""The frame of every page: its head, its sections and the record at its end."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element

from ...display.charts import Chart, with_dates_on_axis
from ...display.description import ResultDocument, ResultTable, name_in_words
from ...display.markup import Child, aside, element, html, table
from ...display.notebook import table_elements
from ...display.notes import RoutineNote, shortened
from ...display.periods import PeriodCalendar
from ...display.tables import MOST_ROWS
from ...provenance.record import NOT_KNOWN
from ...provenance.spec_values import cut_short
from .style import STYLE

# The page runs no script and fetches nothing, and tells the browser so.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_FINGERPRINT = "A run with the same specs, settings and inputs has the same fingerprint: "


class Page:
    """A page that is being put together. It opens on a document's heading, warnings and headline figures.

    `since_entry` gives the dates of one policy's times, for the axes of its charts.
    """

    def __init__(self, document: ResultDocument, since_entry: PeriodCalendar | None = None) -> None:
        self._since_entry = since_entry
        self.document, self.title, self.money_places = document, document.heading, document.money_places()
        tiles = (
            element("div", element("dt", name), element("dd", text))
            for name, text in document.headline_texts()
        )
        warnings = (element("div", text, class_="warning") for text in document.warnings)
        heading = element("h1", self.title), element("p", document.subject)
        self.parts = [element("header", *heading, *warnings, element("dl", *tiles, class_="tiles"))]
        self._charts = 0

    def section(self, heading: str, *children: Child) -> None:
        """Add a section. A child that is None is left out."""
        self.parts.append(element("section", element("h2", heading), *children))

    def chart(self, chart: Chart) -> Element:
        """Draw a chart with its title, legend and note, to be placed in a section."""
        from ...display import drawing  # it loads matplotlib, which a page without charts does not need

        self._charts += 1
        chart = with_dates_on_axis(chart, self.document.valuation_date, self._since_entry)
        picture = drawing.svg(chart, f"chart{self._charts}")
        picture.set("class", "chart")
        keys = [
            element(
                "li", element("i", style=f"background:{colour}"), name_in_words(name.removeprefix("basis."))
            )
            for name, colour in drawing.legend(chart)
        ]
        return captioned(
            chart.title, picture, element("ul", *keys, class_="legend") if keys else None, chart.note
        )

    def table(self, shown: ResultTable) -> list[Element]:
        """Lay out a table with its remarks, to be placed in a section."""
        return table_elements(shown, self.money_places, MOST_ROWS)

    def notes(self) -> None:
        """Add the section of the document's notes, if it has any. The routine ones come last, folded away."""
        notes = self.document.notes
        routine = [element("div", note) for note in notes if isinstance(note, RoutineNote)]
        parts = [element("div", note, class_="note") for note in notes if not isinstance(note, RoutineNote)]
        if routine:
            parts.append(
                element("details", element("summary", shortened(notes, "")[0]), *routine, class_="note")
            )
        if parts:
            self.section("Notes", *parts)

    def finish(self) -> str:
        """Add the record of how the result was made, and give the HTML of the whole page."""
        record = self.document.record
        versions = ", ".join(f"{name} {version}" for name, version in record.versions.items())
        inputs = [(name, digest or NOT_KNOWN) for name, digest in record.inputs.items()]
        settings = [(name, cut_short(text)) for name, text in record.settings.items()]
        specs = (
            element(
                "details",
                element("summary", f"The resolved {label}"),
                element("pre", "\n".join(map(cut_short, text.split("\n")))),
            )
            for label, text in record.specs.items()
        )
        self.section(
            "Record",
            element("p", f"Made with {versions}."),
            element(
                "p", _FINGERPRINT, element("code", record.fingerprint or NOT_KNOWN), class_="fingerprint"
            ),
            *listing("Settings", ("Setting", "Given"), settings, "lt"),
            *listing("Inputs", ("Input", "SHA-256"), inputs, "tc"),
            *specs,
        )
        return self._html()

    def _html(self) -> str:
        head = element(
            "head",
            element("meta", charset="utf-8"),
            element("meta", http_equiv="Content-Security-Policy", content=_POLICY),
            element("meta", name="viewport", content="width=device-width, initial-scale=1"),
            element("title", self.title),
            element("link", rel="icon", href="data:,"),
            element("style", STYLE),
        )
        return f"<!doctype html>\n{html(element('html', head, element('body', *self.parts), lang='en'))}\n"


def pair(*children: Child) -> Element:
    """Set elements two abreast, where there is room."""
    return element("div", *children, class_="pair")


def titled(heading: str, *children: Child) -> Element:
    """Put elements under a subheading."""
    return element("div", element("h3", heading), *children)


def captioned(title: str, picture: Element, legend: Element | None, note: str) -> Element:
    """Put a picture under its title, and over its legend and note if it has them."""
    named = element("svg", *picture, role="img", aria_label=title)
    named.attrib |= picture.attrib
    return element("figure", element("figcaption", title), named, legend, aside(note) if note else None)


def listing(heading: str, header: Sequence[str], rows: Sequence[Sequence[str]], layout: str) -> list[Element]:
    """Make a table under a subheading, without its empty columns. With no rows there is neither."""
    if not rows:
        return []
    kept = [n for n in range(len(header)) if any(row[n] for row in rows)]
    shown = table(
        [header[n] for n in kept], ([r[n] for n in kept] for r in rows), "".join(layout[n] for n in kept)
    )
    return [element("h3", heading), shown]
