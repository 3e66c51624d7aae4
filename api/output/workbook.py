"""Frames as a workbook that is ready to read and to print: real numbers with formats, and text as text."""

import math
from collections.abc import Mapping
from io import BytesIO
from typing import TYPE_CHECKING, Any, BinaryIO

from ...specs.errors import ThieleError
from ..display.precision import decimals_for
from .provenance import Recorded, file_hashes, software

if TYPE_CHECKING:
    import polars as pl

SHEET_ROWS = 1_048_575  # below the header
_COLUMNS = 16_384
_CHARACTERS = 32_767
_WIDEST = 90  # longer text is wrapped
_FILTERED_FROM = 30  # rows
_TIMES = ("t", "t (years)")


def record_sheets(result: Recorded) -> "dict[str, pl.DataFrame]":
    """Make the sheet "Record", which lists the software, inputs, sources and notes behind a result."""
    import polars as pl

    rows = [
        *(("software", name.lower(), text) for name, text in software(result.plugin).items()),
        *(("sha256", name, digest) for name, digest in file_hashes(result.inputs).items()),
        *(("source", key, source) for key, source in result.sources.items()),
        *(("note", None, note) for note in result.notes),
    ]
    schema = dict.fromkeys(("kind", "name", "text"), pl.String)
    return {"Record": pl.DataFrame(rows, schema=schema, orient="row")}


def write_workbook(sheets: "Mapping[str, pl.DataFrame]", file: BinaryIO) -> None:
    """Write each frame as the sheet of its name. A frame that is too large for a sheet is refused."""
    import xlsxwriter  # type: ignore[import-untyped]

    for rows in sheets.values():
        check_fits(rows)
    buffer = BytesIO()
    workbook = xlsxwriter.Workbook(buffer, {"in_memory": True})
    styles = _Styles(workbook)
    for name, rows in sheets.items():
        _Sheet(workbook.add_worksheet(name), styles).fill(rows)
    workbook.close()
    file.write(buffer.getvalue())


class _Styles:
    def __init__(self, workbook: Any) -> None:
        heading = {"bold": True, "bottom": 1, "bg_color": "#E8EEF4"}
        self.left, self.right = (workbook.add_format({**heading, "align": to}) for to in ("left", "right"))
        self.text = workbook.add_format({"num_format": "@", "valign": "top"})
        self.wrapped = workbook.add_format({"text_wrap": True, "valign": "top"})
        self.plain = workbook.add_format({"valign": "top"})
        self.by_decimals = [
            workbook.add_format({"num_format": f"#,##0.{'0' * n}".rstrip("."), "valign": "top"})
            for n in range(9)
        ]


class _Sheet:
    def __init__(self, sheet: Any, styles: _Styles) -> None:
        self.sheet, self.styles = sheet, styles

    def fill(self, rows: "pl.DataFrame") -> None:
        sheet = self.sheet
        for position, column in enumerate(rows.iter_columns()):
            numeric = column.dtype.is_numeric()
            write_text(
                self.sheet, 0, position, column.name, self.styles.right if numeric else self.styles.left
            )
            width = (self._numbers if numeric else self._texts)(position, column)
            # With room for a filter's button.
            sheet.set_column(position, position, min(_WIDEST, max(width, len(column.name) + 2, 6) + 2))
        sheet.freeze_panes(1, 1 if rows.width > 6 else 0)
        if rows.height >= _FILTERED_FROM and rows.columns[0] not in _TIMES:
            sheet.autofilter(0, 0, rows.height, rows.width - 1)
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})  # ids such as 007
        sheet.repeat_rows(0)
        sheet.set_landscape()
        sheet.fit_to_pages(math.ceil(rows.width / 12), 0)
        sheet.set_footer("&L&A&RPage &P of &N")

    def _numbers(self, position: int, column: "pl.Series") -> int:
        """Writes a column, and returns the width that it needs."""
        cells, styles = column.to_list(), self.styles
        known = [(row, x) for row, x in enumerate(cells, 1) if x is not None and math.isfinite(x)]
        largest = max((abs(x) for _, x in known), default=0.0)
        places = decimals_for([largest]) if column.dtype.is_float() else 0
        style = styles.plain if column.name in (*_TIMES, "row") else styles.by_decimals[places]
        mixed = column.name == "value"  # a list of figures of all sizes: counts, rates and amounts
        for row, x in known:
            cell_style = styles.by_decimals[decimals_for([x])] if mixed and x != round(x) else style
            self.sheet.write_number(row, position, x, cell_style)
        return max(len(f"-{largest:,.{places}f}"), 11 if mixed else 0)

    def _texts(self, position: int, column: "pl.Series") -> int:
        known = [(row, str(cell)) for row, cell in enumerate(column, 1) if cell is not None]
        for row, text in known:
            write_text(
                self.sheet,
                row,
                position,
                text,
                self.styles.wrapped if len(text) > _WIDEST else self.styles.text,
            )
        return max((len(text) for _, text in known), default=0)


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
