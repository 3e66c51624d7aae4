"""From a path, an SOA number or a frame to its sheets, and from those to the one that is meant."""

import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike, fspath
from pathlib import Path
from typing import Any, TypeVar

from ... import limits
from ...errors import ThieleError, ThieleWarning, shorten, show, suggest
from ...language.formats import Row, Sheet, TableFormat
from ...language.sources import FileOptions
from .encoding import near_file, os_errors
from .frames import frame_sheet
from .soa import how_to_get, looks_like_table_name, soa_path
from .spelling import tidy
from .wording import fold, meanings

T = TypeVar("T")


class ChoiceNeeded(ThieleError):
    """The file leaves something open, which the key `option` would settle if set to `example`."""

    option: str
    example: Any


class NothingFound(ThieleError):
    """No sheet holds what was looked for."""


@dataclass(frozen=True)
class OpenedFile:
    """An opened file or frame, with its sheets. `name` is for messages, and a frame has no `path`."""

    name: str
    sheets: list[Sheet]
    path: Path | None = None

    def error(self, message: str, line: int | None = None) -> ThieleError:
        """An error that names this file and, if given, the line."""
        return ThieleError(message, file=self.name, line=line)

    def warn(self, message: str) -> None:
        """Give a warning that names this file."""
        warnings.warn(f"{self.name}: {message}", ThieleWarning, stacklevel=2)

    def choice_error(
        self, message: str, option: str, example: object, line: int | None = None
    ) -> "ChoiceNeeded":
        """An error that setting the key `option` to `example` would mend."""
        error = ChoiceNeeded(message, file=self.name, line=line)
        error.option, error.example = option, example
        return error

    def rows(self, sheet: Sheet) -> Iterator[Row]:
        """The sheet's rows one at a time, with each cell as trimmed text, a float or a date."""
        with format_errors(self.name):
            for line, cells in sheet.rows():
                if len(cells) > limits.COLUMNS:
                    raise self.error(f"this row is over the limit of {limits.COLUMNS:,} cells.", line)
                yield line, [tidy(cell) for cell in cells]

    def table_rows(self, sheet: Sheet) -> list[Row]:
        """All the rows of a sheet small enough to be a table, without the empty cells at their ends."""
        if self.path is not None:
            check_table_size(self.path)
        rows: list[Row] = []
        width = 1
        for line, cells in self.rows(sheet):
            end = len(cells)
            while end and cells[end - 1] == "":
                end -= 1
            rows.append((line, cells[:end]))
            width = max(width, end)
            if width * len(rows) > limits.TABLE_CELLS:
                raise self.error(
                    f"the table is over the limit of {limits.TABLE_CELLS:,} cells. "
                    "Save the part that is needed by itself."
                )
        return rows

    def choose(self, wanted: str | int | None, read: Callable[[Sheet], T | None], what: str) -> T:
        """What `read` gives for the sheet `wanted`, or else for the only sheet where it is not None.

        `what` names the thing sought, for the error if no sheet has it.
        """
        sheets = self.sheets
        if wanted is not None:
            names = [sheet.catalogue.description if sheet.catalogue else sheet.name for sheet in sheets]
            sheets = [sheets[self.position(wanted, names)]]
        candidates = [(sheet, result) for sheet in sheets if (result := read(sheet)) is not None]
        if not candidates:
            raise NothingFound(f"found no {what}.", file=self.name)
        if len(candidates) > 1:
            raise self._choose_sheet_error([sheet for sheet, _ in candidates])
        sheet, result = candidates[0]
        self.warn_of(sheet)
        return result

    def warn_of(self, sheet: Sheet) -> None:
        """Give the warning, if any, that the format attaches to a sheet whose figures are being used."""
        if sheet.warning:
            self.warn(sheet.warning)

    def position(self, wanted: str | int, names: Sequence[str]) -> int:
        """The position, from 0, of the one entry of `names` that `wanted` means by name, number or words."""
        text = str(wanted)
        tests: list[Callable[[int, str], bool]] = [
            lambda _, name: name == text,
            lambda _, name: fold(name) == fold(text),
            lambda n, _: text == str(n + 1),
            lambda _, name: isinstance(wanted, str) and set() < meanings(text) <= meanings(name),
        ]
        for test in tests:
            if len(matches := [n for n, name in enumerate(names) if test(n, name)]) == 1:
                return matches[0]
        known = [name or str(number) for number, name in enumerate(names, 1)]
        raise self.error(f"no single sheet is {show(wanted)}. {suggest(text, known, 'Sheets')}")

    def _choose_sheet_error(self, sheets: Sequence[Sheet]) -> ThieleError:
        listed = "".join(
            f"\n  sheet = {sheet.name} for {sheet.catalogue.description}"
            if sheet.catalogue
            else f"\n  sheet = {show(sheet.name)}"
            for sheet in sheets[:40]
        )
        example = int(sheets[0].name) if sheets[0].catalogue else sheets[0].name
        return self.choice_error(f"it has {len(sheets)} tables. Choose one:{listed}", "sheet", example)


def repeat_warnings(messages: Sequence[Warning | str]) -> None:
    """Give again warnings that were caught, once for each distinct text."""
    for message in {str(message): message for message in messages}.values():
        warnings.warn(message, stacklevel=2)


def check_table_size(path: Path) -> None:
    """Refuse a file that is too large to be read whole as a table."""
    if (size := path.stat().st_size) > limits.TABLE_BYTES:
        raise ThieleError(
            f"{size:,} bytes is over the limit of {limits.TABLE_BYTES:,} for a table. "
            "Save the part that is needed by itself.",
            file=shorten(path),
        )


@contextmanager
def format_errors(name: str) -> Iterator[None]:
    """Turn whatever a library or a plugin raises on a damaged file into an error that names the file."""
    try:
        yield
    except ThieleError as error:
        error.file = error.file or name
        raise
    except BaseException as error:
        # A panic in a Rust library is no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:200].rstrip(".")
        raise ThieleError(f"cannot be read: {cause}. Check that the file is whole.", file=name) from error


def open_source(
    source: object, folder: Path, options: FileOptions, formats: Sequence[TableFormat]
) -> OpenedFile:
    """Open a path relative to `folder`, an "soa:" name or a frame, with the one format that reads it."""
    if not isinstance(source, str | PathLike):
        with format_errors("the frame"):
            return OpenedFile("the frame", [frame_sheet(source)])
    name = str(fspath(source))
    if name.lower().startswith("soa:"):
        path = soa_path(name)
    else:
        # Backslashes are how a spec written on Windows names a folder.
        path = folder / name
        with format_errors(name):
            if not path.exists():
                path = folder / Path(name.replace("\\", "/")).expanduser()
        if not os.path.exists(path) and not re.search(r"[./\\]", name) and looks_like_table_name(name):
            raise ThieleError(f"no such file. {near_file(path)}{how_to_get(name)}", file=shorten(path))
        name = shorten(path)
    with format_errors(name):
        with os_errors(Path(name)):
            if path.exists() and not path.is_file():
                raise ThieleError("this is not a file. Name a file.")
            with path.open("rb") as file:
                start = file.read(4096)
        return OpenedFile(name, _format(path, start, formats).sheets(path, options), path)


def _format(path: Path, start: bytes, formats: Sequence[TableFormat]) -> TableFormat:
    # What a file holds counts for more than its name: many an ".xls" is text.
    name = path.name.lower()
    by_suffix = [reader for reader in formats if name.endswith(tuple(s.lower() for s in reader.suffixes))]
    claimants = by_suffix or [reader for reader in formats if reader.recognises(start)]
    claimants = claimants or [reader for reader in formats if reader.name == "text"]
    if len(claimants) != 1:
        claims = " and ".join(reader.name for reader in claimants) or "none"
        raise ThieleError(f"one table format must read this file, but those that do are: {claims}.")
    return claimants[0]
