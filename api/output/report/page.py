"""The parts that the page of a policy and the page of a book share."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element

from ...display.charts import Chart
from ...display.markup import Child, aside, element, html, table
from ...display.notes import RoutineNote, shortened
from .assumptions import Assumptions, ListingRow
from .graph import StateDiagram
from .style import STYLE
from .wording import listed

# The page runs no script and fetches nothing, and tells the browser so.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


@dataclass(frozen=True)
class Provenance:
    """What the figures were made from."""

    software: Mapping[str, str]
    hashes: Mapping[str, str]


class Page:
    """A report that is being put together, section by section."""

    def __init__(self, title: str, subject: str) -> None:
        self.title = title
        self.parts = [element("header", element("h1", self.title), element("p", subject))]
        self._charts = 0

    def headline(
        self, tiles: Iterable[tuple[str, str]], warnings: Iterable[str], notes: Iterable[str]
    ) -> None:
        """Put the main figures, as (name, text), at the head of the page, and then the warnings and notes."""
        boxes = (element("div", element("dt", name), element("dd", figure)) for name, figure in tiles)
        self.parts[0].append(element("dl", *boxes, class_="tiles"))
        self.parts[0].extend([element("div", text, class_="warning") for text in warnings])
        lines = shortened(notes := list(notes), "")
        if routine := [element("div", note) for note in notes if isinstance(note, RoutineNote)]:
            self.parts[0].append(
                element("details", element("summary", lines.pop(0)), *routine, class_="note")
            )
        self.parts[0].extend([element("div", text, class_="note") for text in lines])

    def section(self, heading: str, *children: Child) -> None:
        """Add a section. A child that is None is left out."""
        self.parts.append(element("section", element("h2", heading), *children))

    def chart(self, chart: Chart) -> Element:
        """Draw a chart with its title, legend and note, to be placed in a section."""
        from ...display import drawing  # it loads matplotlib, which a page without charts does not need

        self._charts += 1
        picture = drawing.svg(chart, f"chart{self._charts}")
        picture.set("class", "chart")
        keys = [
            element("li", element("i", style=f"background:{colour}"), name)
            for name, colour in drawing.legend(chart)
        ]
        return _figure(
            chart.title, picture, element("ul", *keys, class_="legend") if keys else None, chart.note
        )

    def graph(self, graph: StateDiagram) -> Element:
        """Draw the graph of states and moves, to be placed in a section."""
        graph, apart = graph.split_blocks()
        notes = [f"No move leads to or from {listed(apart)}."] * bool(apart)
        if not isinstance(picture := graph.picture(), Element):
            return self.chart(replace(picture, note=" ".join([picture.note, *notes])))
        notes += ["The dark state is the policy's on the valuation date."] * (graph.current is not None)
        notes += ["A dashed move is made only on dates."] * any(graph.edges.values())
        return _figure("State graph", picture, None, " ".join(notes))

    def assumptions(
        self, assumed: Assumptions, from_file: Mapping[str, str], whose: str = "", *first: Child
    ) -> None:
        """Add the section of a spec's assumptions.

        `from_file` has the column or formula of each field that a policy file gave, `whose` ends the heading,
        and `first` goes before the tables.
        """
        self.section(
            f"Assumptions{whose}",
            *first,
            aside("Where the policies differ, each variant has a row.") if len(assumed.plans) > 1 else None,
            *listing("Policy", ("Field", "Value", "From", "Meaning"), assumed.fields(from_file), "lclt"),
            *listing("Basis", ("Name", "Value", "Conventions", "Source"), assumed.basis(), "lctt"),
            *listing("Moves", ("Move", "Rate", "When"), assumed.moves(), "tct"),
            *listing("Payments", ("Name", "Kind", "Amount", "When"), assumed.payments(), "llct"),
            *listing("Treaties, in order", ("Name", "Kind", "Terms"), assumed.treaties(), "llc"),
            *listing("Definitions", ("Name", "Kind", "Definition"), assumed.definitions(), "llc"),
            *listing("Conventions", ("Topic", "Rule"), assumed.conventions(), "lt"),
        )

    def finish(self, record: Provenance) -> str:
        """Add the record of software and inputs, and give the HTML of the whole page."""
        version, plugin = record.software.values()
        self.section(
            "Record",
            element("p", f"Made with {version}. The product is supplied by {plugin}."),
            *listing("Inputs", ("Input", "SHA-256"), list(record.hashes.items()), "tc"),
        )
        return self.html()

    def html(self) -> str:
        """Give the HTML of the whole page as it stands."""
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


def _figure(title: str, picture: Element, legend: Element | None, note: str) -> Element:
    named = element("svg", *picture, role="img", aria_label=title)
    named.attrib |= picture.attrib
    return element("figure", element("figcaption", title), named, legend, aside(note) if note else None)


def listing(heading: str, header: Sequence[str], rows: Sequence[ListingRow], layout: str) -> list[Element]:
    """Make a table under a subheading, without its empty columns. With no rows there is neither."""
    if not rows:
        return []
    kept = [n for n in range(len(header)) if any(row[n] for row in rows)]
    shown = table(
        [header[n] for n in kept], ([r[n] for n in kept] for r in rows), "".join(layout[n] for n in kept)
    )
    return [element("h3", heading), shown]
