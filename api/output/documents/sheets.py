"""A result as a workbook, which opens on a summary and has a sheet for each table."""

import math
import re
from collections.abc import Collection
from datetime import date
from io import BytesIO
from typing import Any, BinaryIO

from ...display.markup import visible
from ...display.notes import RoutineNote
from ..provenance import engine_version, file_hashes
from ..workbook import check_fits, write_text
from .description import NumberStyle, ResultDocument, ResultTable, Waterfall, decimals_of, written
from .page import axis_range

_WIDEST = 70  # characters; longer text is wrapped
_SUMMARY_WIDTHS = (44, 18, 18, 18, 18)
_SUMMARY_ROWS = 40  # a first table with more has only its own sheet
_FILTERED_FROM = 30  # rows
_COLOURS = {"level": "#57626D", "rise": "#0072B2", "fall": "#E69F00"}


def write_document_workbook(document: ResultDocument, file: BinaryIO) -> None:
    """Write the summary, each table, each waterfall and the record of the inputs."""
    import xlsxwriter  # type: ignore[import-untyped]

    for table in document.tables:
        check_fits(table.rows)
    buffer = BytesIO()
    workbook = xlsxwriter.Workbook(buffer, {"in_memory": True})
    writer = _WorkbookWriter(workbook, document.money_places())
    writer.summary(document)
    for table in document.tables:
        writer.table_sheet(table)
    for waterfall in document.waterfalls:
        writer.waterfall_sheet(waterfall)
    writer.table_sheet(_record(document))
    workbook.close()
    file.write(buffer.getvalue())


def sheet_name(title: str, taken: Collection[str]) -> str:
    """Turn a title into a name that a sheet may have, and that differs from the lower-case names `taken`."""
    name = " ".join(re.sub(r"[\[\]:*?/\\']", " ", visible(title)).split())[:31].strip() or "Table"
    numbered = (name if number == 1 else f"{name[:26]} ({number})" for number in range(1, len(taken) + 3))
    return next(each for each in numbered if each.lower() not in (*taken, "history"))


def _record(document: ResultDocument) -> ResultTable:
    import polars as pl

    rows = [
        ("software", "version", engine_version()),
        *(("sha256", name, digest) for name, digest in file_hashes(document.inputs).items()),
        *(("source", key, source) for key, source in document.sources.items()),
        *(("note", None, note) for note in document.notes),
    ]
    schema = dict.fromkeys(("kind", "name", "text"), pl.String)
    return ResultTable("Record", pl.DataFrame(rows, schema=schema, orient="row"))


class _WorkbookWriter:
    """Adds sheets to an XlsxWriter workbook, in which all money has `money_places` decimals."""

    def __init__(self, workbook: Any, money_places: int) -> None:
        self.workbook, self.money_places = workbook, money_places
        self._formats: dict[str, Any] = {}

    def _format(self, **properties: object) -> Any:
        key = repr(sorted(properties.items()))
        if key not in self._formats:
            self._formats[key] = self.workbook.add_format({"valign": "top", **properties})
        return self._formats[key]

    def _sheet(self, title: str) -> Any:
        taken = [sheet.name.lower() for sheet in self.workbook.worksheets()]
        sheet = self.workbook.add_worksheet(sheet_name(title, taken))
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})  # ids such as 007
        sheet.set_landscape()
        sheet.fit_to_pages(1, 0)
        sheet.set_footer("&L&A&RPage &P of &N")
        return sheet

    def _cell(
        self,
        sheet: Any,
        at: tuple[int, int],
        value: object,
        style: NumberStyle | None,
        places: int,
        **look: object,
    ) -> None:
        if isinstance(value, date):
            sheet.write_datetime(*at, value, self._format(num_format="d mmmm yyyy", **look))
        elif style is None or not isinstance(value, int | float):
            text = written(value, None, 0)
            kind = {"text_wrap": True} if len(text) > _WIDEST else {"num_format": "@"}
            write_text(sheet, *at, text, self._format(**kind, **look))
        elif math.isfinite(value):
            pattern = f"#,##0.{'0' * places}".rstrip(".") + "%" * (style == "rate")
            sheet.write_number(
                *at, value, self._format(num_format="General" if style == "years" else pattern, **look)
            )

    def _paragraph(self, sheet: Any, row: int, text: str, **look: object) -> int:
        """Write text across the summary's columns, and give the next row."""
        style = self._format(text_wrap=True, **look)
        sheet.merge_range(row, 0, row, len(_SUMMARY_WIDTHS) - 1, "", style)
        write_text(sheet, row, 0, text, style)
        sheet.set_row(row, 15 * math.ceil(len(text) / sum(_SUMMARY_WIDTHS)))  # merged cells do not grow
        return row + 1

    def summary(self, document: ResultDocument) -> None:
        """Add the first sheet: the date, warnings, headline figures, a small first table and notes."""
        sheet = self._sheet("Summary")
        sheet.hide_gridlines(2)
        for column, width in enumerate(_SUMMARY_WIDTHS):
            sheet.set_column(column, column, width)
        write_text(sheet, 0, 0, document.heading, self._format(bold=True, font_size=15))
        sheet.set_row(0, 22)
        row = self._paragraph(sheet, 1, document.subject, font_color="#57626D") if document.subject else 1
        for warning in document.warnings:
            row = self._paragraph(sheet, row, f"Warning: {warning}", bg_color="#FDF3EC")
        dated = [("Valuation date", document.valuation_date, None)] if document.valuation_date else []
        for label, value, style in (*dated, *document.headlines):
            row += 1
            places = (
                decimals_of(style, [value], self.money_places)
                if style and isinstance(value, int | float)
                else 0
            )
            self._cell(sheet, (row, 0), label, None, 0)
            self._cell(sheet, (row, 1), value, style, places, bold=True, align="right")
        row += 2
        for table in document.shown_tables[:1]:
            if table.rows.height <= _SUMMARY_ROWS and table.rows.width <= len(_SUMMARY_WIDTHS):
                write_text(sheet, row, 0, table.title, self._format(bold=True, font_size=12))
                self._rows(sheet, row + 1, table)
                row += table.rows.height + 3
        remarks = [f"{table.title}: {table.note}" for table in document.tables if table.note]
        for note in (*remarks, *(note for note in document.notes if not isinstance(note, RoutineNote))):
            row = self._paragraph(sheet, row, note, font_color="#57626D")

    def _rows(self, sheet: Any, top: int, table: ResultTable) -> list[int]:
        """Write a table with its headings in the row `top`, and give the width that each column needs."""
        widths, totals = [], table.total_rows
        for place, (heading, column) in enumerate(zip(table.headings, table.rows, strict=True)):
            style, cells = table.style(column.name), column.to_list()
            places = decimals_of(style, column.drop_nulls(), self.money_places) if style else 0
            look = {"bold": True, "bottom": 1, "bg_color": "#E8EEF4", "align": "right" if style else "left"}
            write_text(sheet, top, place, heading, self._format(**look))
            for position, cell in enumerate(cells):
                if position in totals:
                    self._cell(sheet, (top + 1 + position, place), cell, style, places, bold=True, top=1)
                elif cell is not None:
                    self._cell(sheet, (top + 1 + position, place), cell, style, places)
            longest = (column.min(), column.max()) if style else cells
            widths.append(max(len(heading) + 2, *(len(written(cell, style, places)) for cell in longest), 6))
        return widths

    def table_sheet(self, table: ResultTable) -> Any:
        """Add a sheet that holds one table, with its headings in the first row, and give the sheet."""
        sheet = self._sheet(table.title)
        for place, width in enumerate(self._rows(sheet, 0, table)):
            sheet.set_column(place, place, min(width + 2, _WIDEST))
        sheet.freeze_panes(1, 1 if table.rows.width > 6 else 0)
        sheet.repeat_rows(0)
        sheet.fit_to_pages(math.ceil(table.rows.width / 12), 0)
        if table.rows.height >= _FILTERED_FROM and not table.totals:
            sheet.autofilter(0, 0, table.rows.height, table.rows.width - 1)
        return sheet

    def waterfall_sheet(self, waterfall: Waterfall) -> None:
        """Add a waterfall as stacked bars, whose parts stand in hidden columns beside its steps."""
        import polars as pl

        steps, parts = waterfall.steps, []
        for step, span in zip(steps, waterfall.spans(), strict=True):
            low, high = sorted(span)
            unseen = max(low, 0) + min(high, 0)
            parts.append((*step[:2], unseen, max(high, 0) - max(low, 0), min(low, 0) - min(high, 0)))
        schema = {
            "step": pl.String,
            **dict.fromkeys(("amount", "start", "above_zero", "below_zero"), pl.Float64),
        }
        totals = [row for row, step in enumerate(steps) if step.is_total]
        rows = pl.DataFrame(parts, schema=schema, orient="row")
        sheet = self.table_sheet(ResultTable("Waterfall", rows, totals=totals))
        sheet.set_column(2, 4, None, None, {"hidden": True})
        kinds = ["level" if step.is_total else "rise" if step.amount > 0 else "fall" for step in steps]
        chart = self.workbook.add_chart({"type": "bar", "subtype": "stacked"})
        for column in (2, 3, 4):
            coloured = {"points": [{"fill": {"color": _COLOURS[kind]}} for kind in kinds]}
            cells = {
                key: [sheet.name, 1, place, len(steps), place]
                for key, place in (("categories", 0), ("values", column))
            }
            chart.add_series({**cells, "gap": 40, **({"fill": {"none": True}} if column == 2 else coloured)})
        low, high = axis_range(waterfall)
        unit = 10 ** math.floor(math.log10(high - low))
        limits: dict[str, object] = {
            "min": math.floor(low / unit) * unit,
            "max": math.ceil(high / unit) * unit,
        }
        limits["num_format"] = "#,##0" if unit >= 10 else "General"
        chart.set_x_axis({**limits, "major_gridlines": {"visible": True, "line": {"color": "#E3E7EB"}}})
        chart.set_y_axis({"reverse": True, "label_position": "low"})
        # XlsxWriter takes a title that looks like a reference to a cell for one.
        chart.set_title({"name": waterfall.title.replace("!", ""), "name_font": {"size": 12}})
        chart.set_legend({"none": True})
        chart.set_size({"width": 820, "height": 110 + 26 * len(steps)})
        chart.show_hidden_data()
        sheet.insert_chart(0, 6, chart)
