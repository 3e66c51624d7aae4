"""A policy file: its header, then its rows in chunks of bounded size."""

from collections.abc import Iterator
from copy import copy
from itertools import islice
from typing import TYPE_CHECKING, Literal

import numpy as np

from ...arrays import Flags, Floats, Indices
from ...errors import ThieleError, show, suggest
from ...language.dates import parse_date
from ...language.formats import Cell, Row, Sheet
from ...language.sources import FileOptions
from ...model.tables import Column
from ..sheets.blocks import is_units_row
from ..sheets.frames import TypedSheet, batches_of, typed_batch
from ..sheets.sources import OpenedFile, format_errors
from ..sheets.spelling import (
    FAILED,
    ambiguous_date,
    ambiguous_number,
    choose_reading,
    is_date,
    is_number,
    proven_readings,
    readings,
    text_of,
)
from ..sheets.wording import fold, holds_text
from .footers import END_ROWS, Footers
from .other_rows import SAYS_TOTAL, find_header, is_other_header, is_total, texts, usually_filled

if TYPE_CHECKING:
    import polars as pl

CellType = Literal["numbers", "dates"]


class OutOfReach(Exception):
    """A file is needed that only another machine can read."""


class PolicyFile:
    """An opened policy file, which has a row for each policy under one header.

    `columns` are its headers, and `filters` the names that `where` reads. `height` is the number of rows of a
    frame or a Parquet file, before `where` is applied; it is None for a file that must be read in order.
    """

    def __init__(self, source: OpenedFile, options: FileOptions) -> None:
        self.name, self.path, self.filters = source.name, source.path, tuple(options.where)
        self._source, self._options = source, options
        self._headless: list[str] = []
        self._sheet, (self._header_line, header) = source.choose(
            options.sheet, self._find_header, "header row. Name each column in a row above the policies"
        )
        for name in self._headless:
            message = f"the sheet {show(name)} has rows but no header, and is not read."
            source.warn(f"{message} If that is right, give sheet = {show(self._sheet.name)}.")
        # Known only where any part can be read by itself; it counts unwanted rows too.
        self.height = self._sheet.height if isinstance(self._sheet, TypedSheet) else None
        names = [text_of(cell) for cell in header]
        first = list(islice((row for row in source.rows(self._sheet) if row[0] > self._header_line), 99))
        self.units: dict[str, str] = {}  # by column, from a row under the header
        if first and not self._sheet.header_first and is_units_row(first[0][1]):
            self._header_line, self.units = first[0][0], dict(zip(names, texts(first[0][1]), strict=False))
        self._padded = max(len(names), min((len(cells) for _, cells in first[:9] if any(cells)), default=0))
        while names and not names[-1]:
            names.pop()
        self._names = names
        self.columns = tuple(name for name in names if name)
        sample = [cells for line, cells in first if line > self._header_line]
        self._sample = [texts(cells) for cells in sample]
        self._usual = usually_filled(self._sample, len(names))
        # Commas between the cells speak for a decimal point, unless some column has decimal commas.
        marks = proven_readings(readings(cell) for cells in sample for cell in cells)
        self._point_hint = None if 1 in marks else self._sheet.separator
        self._has_decimal_points = marks == {0} and self._sheet.separator == ","
        self._unwanted = 0
        self._proven: dict[tuple[str, CellType], set[int]] = {}
        self._kept: list[pl.DataFrame] | None = None
        self._footers, self._has_footers = Footers(self.name, names, self._usual), True
        for name in options.where:
            self._position(name)

    def find(self, name: str) -> str | None:
        """The header that matches `name`, whatever its case or spacing, or None if none does."""
        matches = [column for column in self.columns if fold(column) == fold(name)]
        if len(matches) > 1:
            raise self._source.error(
                f"the columns {' and '.join(map(show, matches))} both match {show(name)}. Rename one.",
                self._header_line,
            )
        return matches[0] if matches else None

    def first_cells(self, column: str) -> list[str]:
        """The text of a column in the file's first rows, of which there are fewer than 100."""
        position = int(self._position(column))
        return [cells[position] for cells in self._sample if position < len(cells)]

    def chunks(self, rows: int) -> Iterator["PolicyRows"]:
        """The policies in the file's order, `rows` at a time."""
        import polars as pl

        waiting = None
        for batch in self._batches():
            waiting = batch if waiting is None else pl.concat([waiting, batch])
            while waiting.height >= rows:
                yield PolicyRows(self, waiting.head(rows))
                waiting = waiting.slice(rows)
        if waiting is not None and waiting.height:
            yield PolicyRows(self, waiting)

    def keep_last_rows(self) -> None:
        """Take no row for a footer, as in a short table whose last amount may be the sum of the others."""
        self._has_footers = False

    def drop_footers(self) -> None:
        """Take the footers off a known `height`, so that no `part` holds one, wherever it is read."""
        if isinstance(self._sheet, TypedSheet) and self._sheet.height:
            start = max(0, self._sheet.height - END_ROWS)
            with format_errors(self.name):
                end = typed_batch(self._sheet.frame, start, END_ROWS)
            self.height = start + sum(map(len, self._footers.removed([end], self._raw_batches)))

    def part(self, start: int, rows: int) -> "PolicyRows":
        """The policies that `where` keeps among `rows` rows from `start`. The `height` must be known."""
        return PolicyRows(self, self._wanted(self._typed_batch(start, rows)))

    def column_part(self, name: str, start: int, rows: int) -> "pl.Series":
        """The raw cells of one column of these rows, without reading the others."""
        return self._typed_batch(start, rows, int(self._position(name)))["0"]

    def _typed_batch(self, start: int, rows: int, column: int | None = None) -> "pl.DataFrame":
        """Up to `rows` rows from `start`, within `height`; only one column of them if `column` is given."""
        import polars as pl

        assert isinstance(self._sheet, TypedSheet)
        assert self.height is not None
        frame = self._sheet.frame if column is None else self._sheet.frame.select(pl.nth(column))
        with format_errors(self.name):
            return typed_batch(frame, start, min(rows, self.height - start))

    def detached(self) -> "PolicyFile":
        """What is known of the file so far, to be pickled. `PolicyRows` can read batches by it."""
        known = copy(self)
        known._source = OpenedFile(self.name, [])
        # `tuple` and `int` give no rows and no margin, and unlike a lambda they can be pickled.
        known._sheet = Sheet(
            tuple, separator=self._sheet.separator, serial_offset=self._sheet.serial_offset, margin=int
        )
        known._kept, known._proven = None, dict(self._proven)
        return known

    def left_out(self, taken: int) -> int:
        """How many rows `where` has left out, once all the others have been `taken`."""
        return self._unwanted if self.height is None else self.height - taken

    def nothing_found(self) -> ThieleError:
        """The error for a file that has no policies, or none that `where` keeps."""
        if not self._options.where:
            return self._source.error("there are no policies. Add a row for each under the header.")
        wanted = " and ".join(f"{name} = {show(value)}" for name, value in self._options.where.items())
        return self._source.error(f"no row has {wanted}. Correct where.")

    def _find_header(self, sheet: Sheet) -> tuple[Sheet, Row] | None:
        rows = (row for row in self._source.rows(sheet) if any(cell != "" for cell in row[1]))
        if sheet.header_first:
            header = next(rows, None)
        else:
            top = list(islice(rows, 200))
            header = find_header(top, alone=len(self._source.sheets) == 1)
            # Policies that overflow a sheet go on in the next, often without their header.
            if header is None and len(top) > 1 and all(any(map(is_number, cells[1:])) for _, cells in top):
                self._headless.append(sheet.name)
        if header and self._options.sheet is None and len(self._source.sheets) > 1:
            header = header if sum(cell != "" for cell in header[1]) > 1 else None
        return None if header is None else (sheet, header)

    def _position(self, name: str) -> str:
        """The name, such as "3", that the column `name` has in a batch."""
        if (header := self.find(name)) is None:
            raise self._source.error(f"no column {show(name)}. {suggest(name, self.columns, 'Columns')}")
        return str(self._names.index(header))

    def _raw_batches(self) -> "Iterator[pl.DataFrame]":
        if self._sheet.batches is not None:
            with format_errors(self.name):
                yield from self._sheet.batches(self._header_line, len(self._names), self._padded)
            return
        if self._kept is None:
            rows = (row for row in self._source.rows(self._sheet) if row[0] > self._header_line)
            self._kept = list(batches_of(rows, len(self._names), self._padded))
        yield from self._kept

    def _filled(self, batch: "pl.DataFrame") -> "pl.DataFrame":
        """The batch without blank lines. An empty row of a frame is a damaged record, and stays."""
        return batch.filter(~empty) if self.height is None and (empty := self._empty(batch)).any() else batch

    def _empty(self, batch: "pl.DataFrame") -> "pl.Series":
        from . import columns

        empty = (batch["cells"] <= len(self._names)) | (self._sheet.separator is None)
        cells = batch.get_columns()[: len(self._names)]
        for column in sorted(cells, key=lambda column: not column.dtype.is_integer()):  # the quickest first
            if empty.any():
                empty &= columns.is_empty(column)
        return empty

    def _without_footers(self) -> "Iterator[pl.DataFrame]":
        """Every row but the empty ones, and the notes and totals at the end."""
        batches = map(self._filled, self._raw_batches())
        return self._footers.removed(batches, self._raw_batches) if self._has_footers else batches

    def _batches(self) -> "Iterator[pl.DataFrame]":
        any_kept, unwanted = False, 0
        for whole in self._without_footers():
            batch = self._wanted(whole)
            any_kept, unwanted = any_kept or batch.height > 0, unwanted + whole.height - batch.height
            yield batch
        self._unwanted = unwanted
        if self._options.where and not any_kept:
            raise self.nothing_found()

    def _wanted(self, batch: "pl.DataFrame") -> "pl.DataFrame":
        for name, wanted in self._options.where.items():
            rows = PolicyRows(self, batch)
            # A malformed row cannot be trusted to say that it is not wanted.
            keep = rows.matches(name, wanted).copy()
            keep[list(rows.faults)] = True
            batch = batch.filter(keep)
        return batch

    def _proven_readings(self, position: str, spelt: CellType) -> set[int]:
        """The readings, 0 or 1, that some cell of the column proves. The first call reads the whole file."""
        from . import columns

        if (position, spelt) not in self._proven:
            if not self._source.sheets:
                raise OutOfReach
            seen: set[int] = set()
            for batch in self._without_footers():
                cells = batch[position].filter(~self._miscounted(batch))
                first, second = map(np.isnan, getattr(columns, spelt)(cells))
                seen |= {n for n, alone in enumerate((second & ~first, first & ~second)) if alone.any()}
            self._proven[position, spelt] = seen
        return self._proven[position, spelt]

    def _miscounted(self, batch: "pl.DataFrame") -> Flags:
        """Flag the rows whose cells may have slipped into the wrong columns, which happens only in text."""
        if self._sheet.separator is None:
            return np.zeros(batch.height, dtype=bool)
        wrong: Flags = batch["cells"].to_numpy() != len(self._names)
        return wrong


class PolicyRows:
    """Some rows of a policy file, whose columns can be read as text, numbers or dates.

    `size` is the number of rows, and `lines` has each one's line in the file. `faults` says, by position, why
    a row cannot be valued.
    """

    def __init__(self, file: PolicyFile, batch: "pl.DataFrame") -> None:
        import polars as pl

        from . import columns

        self._file, self.batch = file, batch
        self.size = batch.height
        self.lines: Indices = batch["line"].to_numpy().astype(np.intp, copy=False)
        self.faults: dict[int, str] = {}
        self._first: pl.Series | None = None  # the text of the first column, which often holds the ids
        width = len(file._names)
        for row in np.flatnonzero(file._miscounted(batch)).tolist():
            count = batch["cells"][row]
            self.faults[row] = f"the row has {count} cell{'s' * (count != 1)}, but the header has {width}."
        if file.height is not None:
            self.faults |= dict.fromkeys(file._empty(batch).arg_true(), "the row is empty.")
        if not (batch["0"].dtype.is_numeric() or columns.is_dated(batch["0"])):
            self._first = columns.text(batch["0"])
        for name in file.filters:
            if not self.raw(name).dtype.is_numeric():
                for row in (cells := self.text(name)).str.contains(FAILED).arg_true():
                    self.faults[row] = f"{name}, which where reads, holds {show(cells[row])}."
        names = "|".join(map(pl.escape_regex, file.columns))
        for row in self._starting(f"{SAYS_TOTAL}|^\ufeff?(?:{names})$"):
            written, line = texts(batch.row(row)[:-2]), int(self.lines[row])
            if is_total(written, file._usual):
                self.faults[row] = "the row is a total, not a policy."
            elif row not in self.faults and is_other_header(
                written, file._names, line == file._header_line + 1
            ):
                message = (
                    "this header differs from the first. Make them agree, or give its rows their own file."
                )
                raise file._source.error(message, line)

    def _starting(self, pattern: str) -> Iterator[int]:
        """The rows whose first cell that is not empty matches."""
        from . import columns

        rows = None
        for n, cells in enumerate(self.batch.get_columns()[:-2]):
            cells = cells if rows is None else cells.gather(rows)
            wordless = cells.dtype.is_numeric() or columns.is_dated(cells)
            if not wordless:
                cells = columns.text(cells) if n or self._first is None else self._first
                matching = cells.str.contains(pattern).arg_true()
                yield from matching if rows is None else rows.gather(matching)
            empty = (cells.is_null() if wordless else cells == "").arg_true()
            rows = empty if rows is None else rows.gather(empty)
            if rows.is_empty():
                return

    def take(self, rows: Indices) -> "PolicyRows":
        """The rows at these positions, which count from 0."""
        return PolicyRows(self._file, self.batch[rows])

    def split(self, rows: int) -> Iterator["PolicyRows"]:
        """These rows in order, in parts of at most `rows`."""
        if self.size <= rows:
            return iter([self])
        return (PolicyRows(self._file, part) for part in self.batch.iter_slices(rows))

    def raw(self, column: str) -> "pl.Series":
        """The cells as the file holds them."""
        return self.batch[self._file._position(column)]

    def text(self, column: str) -> "pl.Series":
        """The cells as written, trimmed."""
        from . import columns

        if self._first is not None and self._file._position(column) == "0":
            return self._first.alias(column)
        return columns.text(self.raw(column)).alias(column)

    def cells(self, column: str) -> Column:
        """A column as numbers, keeping the text of each cell that is no number."""
        stated = self._file._options.decimal
        return self._read(column, "numbers", None if stated is None else int(stated == ","))

    def dates(self, column: str) -> Column:
        """Days since 1970-01-01 where a cell is a date, and otherwise its words."""
        stated = self._file._options.date_order
        return self._read(column, "dates", None if stated is None else int(stated == "month-first"))

    def matches(self, column: str, wanted: Cell) -> Flags:
        """For each row, whether its cell in `column` is the value `wanted`."""
        if is_date(wanted):
            same: Flags = self.dates(column).numbers == parse_date(wanted, self._file._options.date_order)
        elif isinstance(wanted, bool | str):
            text = self.text(column)
            same = text.is_in([cell for cell in text.unique() if holds_text(cell, wanted)]).to_numpy()
        else:
            same = self.cells(column).numbers == wanted
        return same

    def _read(self, column: str, spelt: CellType, stated: int | None) -> Column:
        """A column as numbers or dates, by the `stated` reading or else by the one that its cells prove."""
        from . import columns

        file, position = self._file, self._file._position(column)
        cells, places = columns.repeated_cells(self.batch[position]) or (self.batch[position], None)

        def column_of(values: Floats) -> Column:
            read = columns.with_words(values, cells)
            return read if places is None else columns.spread(read, places)

        first, second = both = getattr(columns, spelt)(cells)
        if spelt == "dates" and file._sheet.serial_offset:
            # Only a bare serial number counts from the workbook's first day; 20200403 does not.
            shift = file._sheet.serial_offset * (columns.numbers(cells)[0] < 1e6)
            first, second = both = first + shift, second + shift
        if first is second or stated is not None:
            return column_of(both[stated or 0])
        values = np.where(np.isnan(first), second, first)
        ambiguous = (first < second) | (first > second)
        rows = np.flatnonzero(ambiguous if places is None or not ambiguous.any() else ambiguous.take(places))
        rows = rows[~np.isin(rows, list(self.faults))] if self.faults else rows
        if len(rows):
            seen = file._proven_readings(position, spelt)
            if not seen and spelt == "numbers" and file._has_decimal_points:
                seen = {0}  # "100,000" is a hundred thousand where another column has 250.00
            text = columns.text(cells).gather(rows if places is None else places[rows])
            worst = int(text.str.contains(",", literal=True).arg_max() or 0)
            choice = choose_reading(seen, text[worst], file._point_hint if spelt == "numbers" else None)
            if choice is None:
                message = (ambiguous_number if spelt == "numbers" else ambiguous_date)(text[worst])
                raise file._source.error(f"column {show(column)}: {message}", int(self.lines[rows[worst]]))
            values[ambiguous] = both[choice][ambiguous]
        return column_of(values)
