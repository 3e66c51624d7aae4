"""The failed formulas of an xlsx file, which would otherwise pass for empty cells or for 0."""

import re
from collections.abc import Iterator
from html import unescape
from zipfile import ZipFile

from ...registry.reading.spelling import UNSAVED
from ...specs.errors import ThieleError
from .survey import Failures, check_span

# Cells that are only formatted close their own tag, and take no room.
_CELL = re.compile(rb' r="([A-Z]{1,3})([0-9]+)"[^<>]*(?<!/)>')
_PLACE = re.compile(rb' r="([A-Z]{1,3})([0-9]+)"')
_SUSPECT = re.compile(rb't="e"|[<:]f[ >/]')
_CONTENT = re.compile(
    rb"<(?:\w+:)?c(?P<attributes>(?: [^<>]*)?)(?<!/)>\s*(?P<formula><(?:\w+:)?f\b[^<]*(?:</(?:\w+:)?f>)?)?\s*"
    rb"(?:<(?:\w+:)?v\b[^<>]*>(?P<value>[^<]*)(?:</(?:\w+:)?v>)?)?\s*</(?:\w+:)?c>"
)


def xlsx_failures(archive: ZipFile) -> dict[str, Failures]:
    files = {
        tag.get("id"): tag.get("target", "").rpartition("/")[2]
        for tag in _tags(archive, "xl/_rels/workbook.xml.rels", "Relationship")
    }
    names = {
        files.get(tag.get("id")): tag.get("name", "") for tag in _tags(archive, "xl/workbook.xml", "sheet")
    }
    # A library that cannot calculate saves 0 for each formula, and asks Excel to work them out on opening.
    pending = any(
        tag.get("fullcalconload") in ("1", "true") for tag in _tags(archive, "xl/workbook.xml", "calcPr")
    )
    return {
        names.get(entry.rpartition("/")[2], ""): _sheet_failures(archive, entry, pending)
        for entry in archive.namelist()
        if re.search(r"worksheets/[^/]+\.xml$", entry)
    }


def _tags(archive: ZipFile, entry: str, tag: str) -> Iterator[dict[str, str]]:
    text = archive.read(entry).decode(errors="replace") if entry in archive.namelist() else ""
    for attributes in re.findall(rf'<(?:\w+:)?{tag}((?:\s+[\w:]+="[^"]*")+)', text):
        yield {key.lower(): unescape(value) for key, value in re.findall(r'(\w+)="([^"]*)"', attributes)}


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**n for n, letter in enumerate(reversed(letters)))


def _failure(attributes: bytes, formula: bytes, value: bytes, pending: bool) -> str:
    if b' t="e"' in attributes:
        return value.decode(errors="replace") or UNSAVED
    unsaved = value in (b"", b"0") if pending else not value
    return UNSAVED if formula and unsaved and b' t="str"' not in attributes else ""


def _sheet_failures(archive: ZipFile, entry: str, pending: bool) -> Failures:
    failures: Failures = {}
    height = width = 0
    with archive.open(entry) as sheet:
        text = b""
        while block := sheet.read(1 << 22):
            text = text[-20_000:] + block
            cells = _CELL.findall(text)
            width = max(width, *map(_column, {letters for letters, _ in cells}), 0)
            height = max(height, *(int(row) for _, row in cells), 0)
            for attributes, formula, value in _CONTENT.findall(text) if _SUSPECT.search(text) else ():
                if failure := _failure(attributes, formula, value, pending):
                    if not (place := _PLACE.search(attributes)):
                        raise ThieleError(
                            f"a cell holds {failure}. Open the workbook, correct it and save it."
                        )
                    failures.setdefault(int(place[2]), {})[_column(place[1]) - 1] = failure
    check_span(height, width)
    return failures
