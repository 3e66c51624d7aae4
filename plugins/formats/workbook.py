"""Excel and OpenDocument workbooks."""

import zipfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

from ...specs.formats import Cell, Row, Sheet, TableFormat
from ...specs.sources import FileOptions
from .xlsx import Failures, survey

_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class Workbook(TableFormat):
    """xlsx, xlsm, xlsb, xls and ods. A formula gives the value that was saved with it."""

    name = "workbook"

    def recognises(self, start: bytes) -> bool:
        return start.startswith((_ZIP, _COMPOUND))

    def sheets(self, path: Path, options: FileOptions) -> list[Sheet]:
        import fastexcel

        failures = survey(path) if zipfile.is_zipfile(path) else {}
        # From bytes, so that the content decides the kind of workbook and the suffix does not.
        book = fastexcel.read_excel(path.read_bytes())
        return [
            Sheet(partial(_rows, cache(partial(_load, book, name)), failures.get(name, {})), name)
            for name in book.sheet_names
        ]


def _load(book: Any, name: str) -> tuple[int, list[Any]]:
    """How many empty columns come first, and the cells three ways.

    As text, numbers lose decimals. As numbers, the text "007" is 7. Only true numbers convert to booleans.
    """
    sheets = [
        book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind)
        for kind in ("string", "float", "boolean")
    ]
    if not sheets[0].width:
        return 0, []
    return sheets[0].selected_columns[0].absolute_index, [sheet.to_polars() for sheet in sheets]


def _rows(load: Callable[[], tuple[int, list[Any]]], failures: Failures) -> Iterator[Row]:
    margin, frames = load()
    for line, ways in enumerate(zip(*(frame.iter_rows() for frame in frames), strict=True), start=1):
        cells = list(map(_cell, *ways))
        for column, failure in failures.get(line, {}).items():
            if 0 <= column - margin < len(cells):
                cells[column - margin] = failure
        yield line, cells


def _cell(text: str | None, number: float | None, truth: bool | None) -> Cell:
    if truth is None or text in ("true", "false"):
        return text.removesuffix(" 00:00:00") if text else text
    return number
