"""The cells of a workbook: real numbers with formats, dates as dates, and text that stays text."""

import math
import re
import textwrap
from collections.abc import Collection
from datetime import date
from typing import TYPE_CHECKING, Any

from ....specs.errors import ThieleError
from ...display.description import NumberStyle, ResultTable, written
from ...display.markup import visible

if TYPE_CHECKING:
    import polars as pl

SHEET_ROWS = 1_048_575  # below the header
WIDEST = 90  # characters; longer text is wrapped
_TALLEST = 409  # points, for a row
_COLUMNS = 16_384
_CHARACTERS = 32_767


class CellWriter:
    """Writes into an XlsxWriter workbook, in which all money has `money_places` decimals."""

    def __init__(self, workbook: Any, money_places: int) -> None:
        self.workbook, self.money_places = workbook, money_places
        self._formats: dict[tuple[Any, ...], Any] = {}

    def format(self, **properties: object) -> Any:
        """Give the workbook's format with these properties."""
        if (key := tuple(properties.items())) not in self._formats:
            self._formats[key] = self.workbook.add_format({"valign": "top", **properties})
        return self._formats[key]

    def sheet(self, title: str) -> Any:
        """Add a sheet that is ready to print, and give it."""
        taken = [sheet.name.lower() for sheet in self.workbook.worksheets()]
        sheet = self.workbook.add_worksheet(_sheet_name(title, taken))
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})  # ids such as 007
        sheet.set_landscape()
        sheet.fit_to_pages(1, 0)
        sheet.set_footer("&L&A&RPage &P of &N")
        return sheet

    def cell(
        self,
        sheet: Any,
        at: tuple[int, int],
        value: object,
        style: NumberStyle | None,
        places: int,
        **look: object,
    ) -> None:
        """Write a value at a row and column. A number that is not finite leaves the cell empty."""
        if isinstance(value, date):
            sheet.write_datetime(*at, value, self.format(num_format="d mmm yyyy", **look))
        elif style is None or not isinstance(value, int | float):
            text = written(value, None, 0)
            kind = {"text_wrap": True} if len(text) > WIDEST else {"num_format": "@"}
            write_text(sheet, *at, text, self.format(**kind, **look))
        elif math.isfinite(value):
            sheet.write_number(*at, value, self.format(num_format=_number_format(style, places), **look))

    def rows(self, sheet: Any, top: int, table: ResultTable, headings: list[str]) -> list[int]:
        """Write a table under its `headings` in the row `top`, and give the width that each column needs."""
        widths, totals = [], table.total_rows
        for place, (heading, column) in enumerate(zip(headings, table.rows, strict=True)):
            is_text = table.is_text(column.name) and not column.dtype.is_temporal()
            look = {"bold": True, "bottom": 1, "bg_color": "#E8EEF4", "align": "left" if is_text else "right"}
            write_text(sheet, top, place, heading, self.format(**look))
            cells, formats = column.to_list(), table.formats(column, self.money_places)
            aligned = {"align": "right"} if column.name in table.written_figures else {}
            for position, (cell, (style, places)) in enumerate(zip(cells, formats, strict=True)):
                if position in totals:
                    self.cell(sheet, (top + 1 + position, place), cell, style, places, bold=True, top=1)
                elif cell is not None:
                    self.cell(sheet, (top + 1 + position, place), cell, style, places, **aligned)
                if isinstance(cell, str) and len(cell) > WIDEST:  # not every program fits a row to its text
                    lines = len(textwrap.wrap(cell, WIDEST))
                    sheet.set_row(top + 1 + position, min(15 * lines, _TALLEST))
            longest = cells if is_text or aligned or table.row_styles else [column.min(), column.max()]
            texts = (written(cell, *each) for cell, each in zip(longest, formats, strict=False))
            widths.append(max(len(heading) + 2, 6, *map(len, texts)))  # with room for a filter's button
        return widths


def _number_format(style: NumberStyle, places: int) -> str:
    if style == "years":
        return "General"
    return f"#,##0.{'0' * places}".rstrip(".") + "%" * (style == "rate")


def _sheet_name(title: str, taken: Collection[str]) -> str:
    """Turn a title into a name that a sheet may have, and that differs from the lower-case names `taken`."""
    name = " ".join(re.sub(r"[\[\]:*?/\\']", " ", visible(title)).split())[:31].strip() or "Table"
    numbered = (name if number == 1 else f"{name[:26]} ({number})" for number in range(1, len(taken) + 3))
    return next(each for each in numbered if each.lower() not in (*taken, "history"))


def write_text(sheet: Any, row: int, column: int, text: str, style: Any) -> None:
    """Write a cell of an XlsxWriter sheet that stays text, whatever it looks like."""
    if len(text) > _CHARACTERS:
        raise ThieleError(
            f"a cell holds {_CHARACTERS:,} characters, not {len(text):,}. Write .csv or .parquet."
        )
    # Never plain write(), which takes "=1+1" for a formula. And write_string takes "<r>...</r>" for XML.
    if text.startswith("<r>"):
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], style)
    else:
        sheet.write_string(row, column, text, style)


def check_fits(rows: "pl.DataFrame") -> None:
    """Refuse a frame that is too large for a sheet."""
    for most, count, what in ((SHEET_ROWS, rows.height, "rows"), (_COLUMNS, rows.width, "columns")):
        if count > most:
            raise ThieleError(f"a sheet holds {most:,} {what}, not {count:,}. Write .csv or .parquet.")
