"""The sheet on which a workbook opens: the date, warnings, main figures, totals and basis."""

import math

from ...display.description import ResultDocument, ResultTable, decimals_of
from ...display.notes import RoutineNote
from .cells import CellWriter, write_text

_LABEL_WIDTHS = (30, 60)  # the least and the most, in characters
_FIGURE_WIDTH = 16
_COLUMNS = (5, 9)  # the fewest that a sheet spans, and the most that a table on it may have
_MOST_ROWS = 40  # a first table with more has only its own sheet
_LONGEST = 2000  # characters of a paragraph, which is about as much as the tallest row shows
_SOFT = "#57626D"


class Overview:
    """Writes the sheet on which a document's workbook opens, from the top down."""

    def __init__(self, writer: CellWriter, document: ResultDocument) -> None:
        self._writer, self._document, self._sheet = writer, document, writer.sheet("Overview")
        self._tables = [table for table in document.tables if table.overview_only] or [
            table.for_reading()
            for table in document.shown_tables[:1]
            if table.rows.height <= _MOST_ROWS and table.for_reading().rows.width <= _COLUMNS[1]
        ]
        columns = max([_COLUMNS[0], *(table.rows.width for table in self._tables)])
        self._widths, self._row = [_LABEL_WIDTHS[0], *[_FIGURE_WIDTH] * (columns - 1)], 1

    def write(self) -> None:
        """Write the whole sheet."""
        document, sheet = self._document, self._sheet
        sheet.activate()
        sheet.hide_gridlines(2)
        write_text(sheet, 0, 0, document.heading, self._writer.format(bold=True, font_size=15))
        sheet.set_row(0, 22)
        if document.subject:
            self._paragraph(document.subject, font_color=_SOFT)
        for warning in document.warnings:
            self._paragraph(f"Warning: {warning}", bg_color="#FDF3EC")
        self._headlines()
        for table in self._tables[:1]:
            self._table(table)
        if basis := document.basis_table():
            self._title(basis.title)
            for name, text in basis.rows.iter_rows():
                self._writer.cell(sheet, (self._row, 0), name, None, 0)
                self._paragraph(text, 1)
        for table in self._tables[1:]:
            self._table(table)
        notes = [f"{table.title}: {table.note}" for table in document.tables if table.note]
        notes += [note for note in document.notes if not isinstance(note, RoutineNote)]
        if notes:
            self._title("Notes")
        for note in notes:
            self._paragraph(note, font_color=_SOFT)
        for column, width in enumerate(self._widths):
            sheet.set_column(column, column, min(width + 2, _LABEL_WIDTHS[1]))

    def _headlines(self) -> None:
        writer, document = self._writer, self._document
        dated = [("Valuation date", document.valuation_date, None)] if document.valuation_date else []
        self._row += 1
        for label, value, style in (*dated, *document.headlines):
            is_number = isinstance(value, int | float)
            places = decimals_of(style, [value], writer.money_places) if style and is_number else 0  # type: ignore[list-item]
            writer.cell(self._sheet, (self._row, 0), label, None, 0)
            writer.cell(self._sheet, (self._row, 1), value, style, places, bold=True, align="right")
            self._row += 1
        for texts in document.headline_texts():
            self._widen([len(text) for text in texts])

    def _widen(self, needed: list[int]) -> None:
        self._widths[: len(needed)] = map(max, self._widths, needed)

    def _title(self, title: str) -> None:
        write_text(self._sheet, self._row + 1, 0, title, self._writer.format(bold=True, font_size=12))
        self._row += 2

    def _table(self, table: ResultTable) -> None:
        self._title(table.title)
        self._widen(self._writer.rows(self._sheet, self._row, table.with_words(), table.headings))
        self._row += table.rows.height + 1

    def _paragraph(self, text: str, first: int = 0, **look: object) -> None:
        """Write text across the columns from `first` to the last."""
        text, row = text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…", self._row
        style = self._writer.format(text_wrap=True, **look)
        self._sheet.merge_range(row, first, row, len(self._widths) - 1, "", style)
        write_text(self._sheet, row, first, text, style)
        lines = sum(math.ceil(len(line) / sum(self._widths[first:])) for line in text.splitlines())
        self._sheet.set_row(row, 15 * max(lines, 1))  # merged cells do not grow by themselves
        self._row += 1
