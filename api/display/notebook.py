"""Results in a notebook, and the tables that a notebook and a page both show."""

from abc import ABC, abstractmethod
from xml.etree.ElementTree import Element

from ..provenance.record import ResultRecord
from . import notes
from .description import ResultDocument, ResultTable
from .markup import aside, element, html, table

_NOTEBOOK_ROWS = 60


class DescribedResult(ABC):
    """A result that describes itself, and so shows in a notebook and has a record of how it was made."""

    @abstractmethod
    def _document(self) -> ResultDocument:
        """Describe the result."""

    @property
    def record(self) -> ResultRecord:
        """How the result was made: versions, resolved specs, settings, and a checksum of each input."""
        return self._document().record

    def _repr_html_(self) -> str:
        return for_notebook(self._document())


def for_notebook(document: ResultDocument) -> str:
    """Write the HTML that a notebook shows. It has no styles but alignment, so that it suits any theme."""
    parts = [element("h4", document.heading), aside(document.subject)]
    parts += [element("p", element("strong", "Warning: "), text) for text in document.warnings]
    if headlines := document.headline_texts():
        parts.append(table(("Figure", "Value"), headlines, "ln"))
    money_places = document.money_places()
    for shown in document.shown_tables:
        parts += [element("h5", shown.title), *table_elements(shown, money_places, _NOTEBOOK_ROWS)]
    parts += map(aside, notes.shortened(document.notes, "The result's notes say more."))
    # These classes stop Jupyter from reading text between dollar signs as mathematics.
    whole = element("div", *parts, class_="tex2jax_ignore mathjax_ignore")
    for row in whole.iter("tr"):
        for cell in row:
            weight = ";font-weight:bold" if row.get("class") == "total" else ""
            cell.set("style", f"text-align:{'right' if cell.get('class') == 'n' else 'left'}{weight}")
    return html(whole)


def table_elements(shown: ResultTable, money_places: int, most_rows: int) -> list[Element]:
    """Make the element of a table's first `most_rows` rows, followed by its remarks."""
    shown = shown.for_reading().with_words()
    is_text = [shown.is_text(name) for name in shown.rows.columns]
    cells = shown.cells(money_places, most_rows)
    is_prose = [place > 0 and any(len(row[place]) > 60 for row in cells) for place in range(len(is_text))]
    # A date is laid out as a number is, so that it is not broken over lines.
    is_text = [text and not kind.is_temporal() for text, kind in zip(is_text, shown.rows.dtypes, strict=True)]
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
