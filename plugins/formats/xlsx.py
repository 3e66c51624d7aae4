"""A look inside an xlsx file for what fastexcel does not tell: its size, and formulas that gave no value."""

import re
from collections.abc import Iterator
from html import unescape
from pathlib import Path
from zipfile import ZipFile

from ...specs import limits
from ...specs.errors import ThieleError

Failures = dict[int, dict[int, str]]
"""By line and by column from 0, what stands in a cell in place of a value."""

# Cells that are only formatted close their own tag, and take no room.
_CELL = re.compile(rb' r="([A-Z]{1,3})([0-9]+)"[^<>]*(?<!/)>')
_FORMULA = rb"<f[ >][^<]*(?:</f>)?"
_ERROR = re.compile(rb' r="([A-Z]{1,3})([0-9]+)"[^<>]* t="e"[^<>]*>(?:%b)?<v>([^<]*)' % _FORMULA)
_UNSAVED = re.compile(
    rb' r="([A-Z]{1,3})([0-9]+)"(?![^<>]* t="str")[^<>]*>%b(?:<v ?/>|<v></v>)?</c>()' % _FORMULA
)


def survey(path: Path) -> dict[str, Failures]:
    """The failed formulas on each sheet, which would otherwise pass for empty cells."""
    with ZipFile(path) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > limits.WORKBOOK_BYTES:
            raise ThieleError(
                f"unzipped it has {size:,} bytes, over the limit of {limits.WORKBOOK_BYTES:,}. "
                "Save it as CSV."
            )
        sheets = [entry for entry in archive.namelist() if re.search(r"worksheets/[^/]+\.xml$", entry)]
        names = _sheet_names(archive)
        return {names.get(entry.rpartition("/")[2], ""): _survey_sheet(archive, entry) for entry in sheets}


def _sheet_names(archive: ZipFile) -> dict[str, str]:
    def tags(entry: str, tag: str) -> Iterator[dict[str, str]]:
        text = archive.read(entry).decode(errors="replace") if entry in archive.namelist() else ""
        for attributes in re.findall(rf'<(?:\w+:)?{tag}((?:\s+[\w:]+="[^"]*")+)', text):
            yield {key.lower(): unescape(value) for key, value in re.findall(r'(\w+)="([^"]*)"', attributes)}

    files = {
        tag.get("id"): tag.get("target", "") for tag in tags("xl/_rels/workbook.xml.rels", "Relationship")
    }
    return {
        files.get(tag.get("id"), "").rpartition("/")[2]: tag.get("name", "")
        for tag in tags("xl/workbook.xml", "sheet")
    }


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**n for n, letter in enumerate(reversed(letters)))


def _survey_sheet(archive: ZipFile, entry: str) -> Failures:
    failures: Failures = {}
    height = width = 0
    with archive.open(entry) as sheet:
        text = b""
        while block := sheet.read(1 << 22):
            text = text[-20_000:] + block
            cells = _CELL.findall(text)
            width = max(width, *map(_column, {letters for letters, _ in cells}), 0)
            height = max(height, *(int(row) for _, row in cells), 0)
            for pattern, sign in ((_ERROR, b't="e"'), (_UNSAVED, b"<f")):
                for letters, row, error in pattern.findall(text) if sign in text else ():
                    failure = error.decode(errors="replace") or "a formula with no saved value"
                    failures.setdefault(int(row), {})[_column(letters) - 1] = failure
    # A sheet is held as a full rectangle, so one far-off cell in a small file could exhaust memory.
    if height * width > limits.WORKBOOK_CELLS:
        raise ThieleError(
            f"a sheet spans {height:,} rows by {width:,} columns, over the limit of "
            f"{limits.WORKBOOK_CELLS:,} cells. Delete its stray cells, or save it as CSV."
        )
    return failures
