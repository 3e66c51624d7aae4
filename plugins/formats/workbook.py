"""Excel and OpenDocument workbooks."""

import re
import zipfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

from ...specs import limits
from ...specs.errors import ThieleError
from ...specs.formats import Cell, Row, Sheet, TableFormat
from ...specs.sources import FileOptions

_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class Workbook(TableFormat):
    """xlsx, xlsm, xlsb, xls and ods. A formula gives the value that was saved with it."""

    name = "workbook"

    def recognises(self, start: bytes) -> bool:
        return start.startswith((_ZIP, _COMPOUND))

    def sheets(self, path: Path, options: FileOptions) -> list[Sheet]:
        import fastexcel

        if zipfile.is_zipfile(path):
            _check_size(path)
        # From bytes, so that the content decides the kind of workbook and the suffix does not.
        book = fastexcel.read_excel(path.read_bytes())
        return [Sheet(partial(_rows, cache(partial(_load, book, name))), name) for name in book.sheet_names]


def _load(book: Any, name: str) -> tuple[Any, Any]:
    # As text, numbers are cut to nine decimals; as numbers, text is lost. So the sheet is read both ways.
    text, numbers = (
        book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind).to_polars()
        for kind in ("string", "float")
    )
    return text, numbers


def _rows(load: Any) -> Iterator[Row]:
    text, numbers = load()
    for line, pair in enumerate(zip(text.iter_rows(), numbers.iter_rows(), strict=True), start=1):
        yield line, list(map(_cell, *pair))


def _cell(text: str | None, number: float | None) -> Cell:
    if text is None or number is None:
        return text.removesuffix(" 00:00:00") if text else text
    # Text such as "007" converts to a number too, but is not how that number would be written.
    return number if text == f"{number:.9f}".rstrip("0").rstrip(".") else text


def _check_size(path: Path) -> None:
    """A sheet is held as a full rectangle, so one far-off cell in a small file could exhaust memory."""
    with zipfile.ZipFile(path) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > limits.WORKBOOK_BYTES:
            raise ThieleError(
                f"unzipped it has {size:,} bytes, over the limit of {limits.WORKBOOK_BYTES:,}. "
                "Save it as CSV."
            )
        for entry in archive.namelist():
            if not re.search(r"worksheets/[^/]+\.xml$", entry):
                continue
            height = width = 0
            with archive.open(entry) as sheet:
                tail = b""
                while block := sheet.read(1 << 22):
                    # Cells that are only formatted close their own tag, and take no room.
                    cells = re.findall(rb' r="([A-Z]{1,3})([0-9]+)"[^<>]*(?<!/)>', tail + block)
                    tail = block[-200:]
                    for letters in {letters for letters, _ in cells}:
                        width = max(width, sum((c - 64) * 26**n for n, c in enumerate(reversed(letters))))
                    height = max(height, *(int(row) for _, row in cells), 0)
            if height * width > limits.WORKBOOK_CELLS:
                raise ThieleError(
                    f"a sheet spans {height:,} rows by {width:,} columns, over the limit of "
                    f"{limits.WORKBOOK_CELLS:,} cells. Delete its stray cells, or save it as CSV."
                )
