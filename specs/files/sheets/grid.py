"""One table on a sheet: choosing its rows and columns, and reading its figures."""

import re
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from math import isnan, nan

import numpy as np

from ...arrays import Flags, Floats
from ...errors import ThieleError, ThieleWarning, show, suggest
from ...language.dates import date_readings, day_number, parse_date
from ...language.formats import Cell, Sheet
from ...language.sources import FileOptions, Unit
from .blocks import FigureBlock, lowest_cell
from .sources import OpenedFile
from .spelling import (
    ambiguous_date,
    ambiguous_number,
    choose_reading,
    either,
    is_ambiguous,
    is_blank,
    is_date,
    is_failed,
    is_number,
    number_of,
    proven_readings,
    readings,
    text_of,
)
from .wording import POWERS, fold, holds_text, label_number, meanings, stated_unit


class Grid:
    """One table as a rectangle of cells, from which rows can be dropped and figures read.

    `cells` is a list of rows, and `lines` has each row's line in the file. For each column, `headers` has the
    stacked header and `names` has it as one text. `filters` are the columns that `where` reads. Rows and
    columns count from 0.
    """

    def __init__(self, source: OpenedFile, sheet: Sheet, block: FigureBlock, options: FileOptions) -> None:
        self.source, self.sheet, self.options = source, sheet, options
        self.titles, self.notes, self.line = block.titles, block.notes, block.line
        self.above, self.block_number, self._panels = block.above, block.number, block.panels
        self.omitted_headers = block.omitted_headers
        self.ranges = list(map(str, block.ranges))
        rows = block.rows
        width = max(len(block.headers), *(len(cells) for _, cells in rows), 0)
        self.headers = block.headers + [()] * (width - len(block.headers))
        self.names = [" ".join(header) for header in self.headers]
        self.lines = [line for line, _ in rows]
        self.cells = [[*cells, *[""] * (width - len(cells))] for _, cells in rows]
        self._all_cells = self.cells
        self.filters: list[int] = []
        # In delimited text a figure past the header means that a row's cells have slipped.
        for line, cells in rows if block.headers and sheet.separator else ():
            if any(map(is_number, cells[len(block.headers) :])):
                raise self.error(
                    f"the row has {len(cells)} cells, but the header has {len(block.headers)}. "
                    "Name every column, and quote numbers that hold the separator.",
                    line,
                )

    def error(self, message: str, line: int | None = None) -> ThieleError:
        """An error that names the file, the sheet if there are several, and the line."""
        if len(self.source.sheets) > 1 and self.sheet.name:
            message = f"sheet {show(self.sheet.name)}: {message}"
        return self.source.error(message, line)

    def warn(self, message: str, line: int | None = None) -> None:
        """Warn of something in this table, naming its file, sheet and line as an error would."""
        warnings.warn(str(self.error(message, line)), ThieleWarning, stacklevel=2)

    def choice_error(
        self, message: str, option: str, example: object, line: int | None = None
    ) -> ThieleError:
        """An error that setting the key `option` to `example` would mend."""
        return self.source.choice_error(self.error(message).message, option, example, line)

    def key(self, column: int) -> str | int:
        """The column as a spec would name it: by its header if that is unique, or by its number from 1."""
        name = self.names[column]
        alone = all(self.names[n] != name for n in self.numeric if n != column)
        return name if name and alone else column + 1

    def label(self, column: int) -> str:
        """The column's `key` as it is written in a message."""
        return show(self.key(column))

    def head(self, column: int) -> str:
        """The lowest cell of a column's header, or "" if it has no header."""
        return lowest_cell(self.headers[column])

    def cells_key(self) -> str | list[str]:
        """The value of the key `cells` that would declare this table."""
        return self.ranges[0] if len(self.ranges) == 1 else self.ranges

    def free_columns(self) -> list[int]:
        """The columns that `where` does not read."""
        return [n for n in range(len(self.names)) if n not in self.filters]

    def column(self, column: int) -> list[Cell]:
        """The cells of one column, from the top down."""
        return [cells[column] for cells in self.cells]

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that hold numbers."""
        return [n for n in range(len(self.names)) if any(map(is_number, self.column(n)))]

    def first_column(self, named: Callable[[str], bool]) -> int | None:
        """The first free column with a header cell that passes the test `named`, or None."""
        return next((n for n in self.free_columns() if any(map(named, self.headers[n]))), None)

    def labels_beside(self, labels: int, column: int, named: Callable[[str], bool]) -> int:
        """The column of labels that belongs to the figures in `column`, if tables stand side by side.

        `labels` is the first table's column of labels, and `named` recognises the header of such a column.
        Rows that only another table fills are dropped.
        """
        heads = [lowest_cell(header) for header in self.headers]
        alike = [
            n
            for n, head in enumerate(heads)
            if named(head) and (head == heads[labels] or self.holds_labels(n))
        ]
        # Figures stand between the labels of one table and those of the next.
        starts = [
            b for a, b in pairwise(alike) if any(a < n < b and not self.holds_labels(n) for n in self.numeric)
        ]
        labels = max((n for n in starts if labels < n < column), default=labels)
        if starts:
            self.keep_rows([n for n, row in enumerate(self.cells) if row[labels] != "" or row[column] != ""])
        return labels

    def holds_labels(self, column: int) -> bool:
        """Whether a column has mostly whole numbers, as ages and maturities do but rates do not."""
        numbers = [label_number(cell) for cell in self.column(column) if cell != ""]
        # The first and last labels may be in words.
        return not any(map(isnan, numbers[1:-1])) and 2 * sum(map(float.is_integer, numbers)) > len(numbers)

    def check_sole_labels(self, labels: int, figures: Sequence[int]) -> None:
        """Refuse an unnamed column of `labels` that may only number the rows, if another could be meant."""
        cells = {n: [label_number(cell) for cell in self.column(n)] for n in self.numeric}
        rising = [
            n for n, numbers in cells.items() if len(numbers) > 1 and all(a < b for a, b in pairwise(numbers))
        ]
        rivals = [n for n in rising if n != labels and n not in figures and self.holds_labels(n)]
        if labels in rising and cells[labels][0] <= 1 and any(cells[n] != cells[labels] for n in rivals):
            self.only_column([*rivals, labels], "row_labels")

    def remarks(self) -> list[str]:
        """What is said of the whole table: its titles, its sheet's name, and words that every row repeats."""
        repeated = (set(self.column(n)) for n in range(len(self.names)) if n not in self.numeric)
        return [
            *self.titles,
            self.sheet.name,
            *(text_of(values.pop()) for values in repeated if len(values) == 1),
        ]

    def matching(self, wanted: str | int) -> list[int]:
        """The columns that `wanted` could mean: by name, ever more loosely, and then by number."""
        text = str(wanted).strip()
        tests: list[Callable[[int], bool]] = [
            lambda n: self.names[n] == text,
            lambda n: text in self.headers[n],
            lambda n: fold(text) in map(fold, (self.names[n], *self.headers[n])),
            lambda n: isinstance(wanted, str) and set() < meanings(text) <= meanings(self.names[n]),
            lambda n: (
                wanted in [start + n + 1 for start in self._panels]
                and not any(name.isdecimal() for name in self.names)
            ),
        ]
        for test in tests:
            if columns := [n for n in range(len(self.names)) if test(n)]:
                return columns
        known = filter(None, self.names)
        raise self.error(f"no column {show(wanted)}. {suggest(text, known, 'Columns')}", self.line)

    def only_column(self, columns: Sequence[int], key: str = "column") -> int:
        """The one column in `columns`. If there are several, the error asks for a choice by `key`."""
        if not columns:
            raise self.error("found no column of figures beside the rows' labels.", self.line)
        if len(columns) > 1:
            listed = ", ".join(map(self.label, columns[:60])) + ", ..." * (len(columns) > 60)
            if key not in ("column", "row_labels"):
                raise self.error(f"{key} could mean any of the columns {listed}. Rename one.", self.line)
            message = f"several columns could be meant. Give {key} = one of {listed}."
            raise self.choice_error(message, key, self.key(columns[0]), self.line)
        return columns[0]

    def fill_down(self, column: int) -> None:
        """Fill a column's empty cells from above, since a merged cell has its value in its first row."""
        for previous, cells in pairwise(self.cells):
            if cells[column] == "":
                cells[column] = previous[column]

    def check_formulas(self, column: int) -> None:
        """Refuse a column in which a formula has failed."""
        for line, cell in zip(self.lines, self.column(column), strict=True):
            if is_failed(cell):
                raise self.error(f"column {self.label(column)} holds {show(cell)}. Correct it.", line)

    def apply_where(self) -> None:
        """Keep only the rows that the key `where` selects, and note its columns in `filters`."""
        self.filters = [self.only_column(self.matching(name), "where") for name in self.options.where]
        for column in self.filters:
            self.check_formulas(column)
            cells = self.column(column)
            # Merged cells never repeat the one above; among repeats, an empty cell is only empty.
            if not any(a == b != "" for a, b in pairwise(cells)):
                self.fill_down(column)
        for column, wanted in zip(self.filters, self.options.where.values(), strict=True):
            keep = self._rows_holding(column, wanted)
            if not keep:
                known = dict.fromkeys(map(text_of, self.column(column)))
                # A date that is spelt nearly alike is no better than any other.
                hint = suggest("" if is_date(wanted) else text_of(wanted), known, "Values")
                raise self.error(f"no row has {self.names[column]} = {show(wanted)}. {hint}")
            self.keep_rows(keep)

    def keep_rows(self, rows: Sequence[int]) -> None:
        """Keep only these rows."""
        self.lines, self.cells = [self.lines[n] for n in rows], [self.cells[n] for n in rows]

    def _rows_holding(self, column: int, wanted: Cell) -> list[int]:
        """The rows whose cell in `column` is the value `wanted`."""
        cells = self.column(column)
        text = wanted if isinstance(wanted, bool) else text_of(wanted)
        same = [n for n, cell in enumerate(cells) if holds_text(text_of(cell), text)]
        if is_date(wanted) and not (same and isinstance(wanted, str)):
            day = parse_date(wanted, self.options.date_order)
            return [n for n, row_day in enumerate(self._days(column)) if row_day == day]
        if isinstance(wanted, float):
            return [n for n, cell in enumerate(cells) if self.number(cell, column, self.lines[n]) == wanted]
        return same

    def _days(self, column: int) -> list[float]:
        """Each cell of a column as days since 1970-01-01, or NaN where it is no date."""
        pairs = [
            date_readings(text_of(cell)) if isinstance(cell, str | float | None) else (day_number(cell),) * 2
            for cell in self.column(column)
        ]
        offset = self.sheet.serial_offset
        for row, cell in enumerate(self.column(column)):
            if number_of(cell) < 1e6:  # a bare serial, which counts from the workbook's own first day
                pairs[row] = (pairs[row][0] + offset, pairs[row][1] + offset)
        order = self.options.date_order
        if order is not None:
            return [pair[order == "month-first"] for pair in pairs]
        seen = proven_readings(date_readings(text_of(cells[column])) for cells in self._all_cells)
        for row, pair in enumerate(pairs):
            if is_ambiguous(pair) and len(seen) != 1:
                raise self.error(ambiguous_date(text_of(self.cells[row][column])), self.lines[row])
        return [pair[min(seen)] if is_ambiguous(pair) else either(pair) for pair in pairs]

    @cached_property
    def _proven_marks(self) -> list[set[int]]:
        """For each column, the decimal marks that its cells prove: 0 for a point and 1 for a comma."""
        return [proven_readings(map(readings, column)) for column in zip(*self._all_cells, strict=True)]

    def number(self, cell: Cell, column: int, line: int) -> float:
        """A cell's number, or NaN if it has none. An unclear decimal mark is settled by the other cells."""
        pair = readings(cell)
        if self.options.decimal is not None:
            return pair[self.options.decimal == ","]
        if not is_ambiguous(pair):
            return either(pair)
        seen = self._proven_marks[column] or set().union(*self._proven_marks)
        choice = choose_reading(seen, text_of(cell), self.sheet.separator)
        if choice is None:
            raise self.error(ambiguous_number(text_of(cell)), line)
        return pair[choice]

    def figures(self, columns: Sequence[int], unit: Unit | None = None) -> Floats:
        """The figures as decimals, shaped (rows, columns), with NaN for a blank.

        They are converted from `unit`, unless a cell has its own % or ‰.
        """
        power = POWERS[unit or "decimal"]
        values = np.full((len(self.cells), len(columns)), nan)
        for row, (line, cells) in enumerate(zip(self.lines, self.cells, strict=True)):
            for n, column in enumerate(columns):
                if is_blank(cell := cells[column]):
                    continue
                if isnan(number := self.number(cell, column, line)):
                    raise self.error(
                        f"column {self.label(column)}: {show(cell)} is not a number. Correct it.", line
                    )
                if power and not _has_sign(cell):
                    # Moving the point gives the very float that a clean copy would; dividing may not.
                    digits, _, exponent = repr(number).partition("e")
                    number = float(f"{digits}e{int(exponent or 0) - power}")
                values[row, n] = number
        return values

    def unit(self, columns: Sequence[int], stated: Unit | None) -> Unit | None:
        """The spec's unit, or else the one that the header or title gives; None if nothing does."""
        cells = [cells[n] for cells in self.cells for n in columns if not is_blank(cells[n])]
        if stated is not None or self.sheet.catalogue:
            return stated
        if any(map(_has_sign, cells)):
            for line, row in zip(self.lines, self.cells, strict=True):
                for cell in (row[n] for n in columns):
                    if not _has_sign(cell) and abs(number_of(cell)) > 0:
                        raise self.error(
                            f"{show(cell)} has no % or ‰, though others do. Add it, or give unit.", line
                        )
            return "decimal"
        in_header = {stated_unit(self.names[n]) for n in columns}
        in_notes = set(map(stated_unit, self.notes)) - {"percent"}  # as often of something else
        elsewhere = set(map(stated_unit, self.remarks())) - {None} or in_notes
        units = (in_header if in_header != {None} else elsewhere) - {None}
        if not units:
            return None
        unit = min(filter(None, units))
        # A title may speak of something else, and a workbook shows 0.03 as 3%.
        doubtful = in_header == {None} or (unit == "percent" and isinstance(cells[0] if cells else "", float))
        if len(units) > 1 or (doubtful and not (np.abs(self.figures(columns)) > 1).any()):
            raise self.error(
                f'the file says {unit}, but the figures may be decimals. Give unit = "{unit}" or "decimal".',
                self.line,
            )
        return unit

    def refuse_blanks(self, blank: Flags, columns: Sequence[int]) -> None:
        """Raise an error at the first cell that `blank` flags; its shape is (rows, columns)."""
        for row, position in np.argwhere(blank)[:1]:
            raise self.blank_error(row, columns[position])

    def blank_error(self, row: int, column: int) -> ThieleError:
        """The error for an empty cell that needs a figure."""
        return self.error(f"column {self.label(column)} is empty here. Fill it in.", self.lines[row])

    def repeat_error(self, what: str, first: int, again: int, used: Sequence[int]) -> ThieleError:
        """The error for two rows with one label, naming a column that tells them apart."""
        message, line = f"{what} is also on line {self.lines[first]}.", self.lines[again]
        for n, name in enumerate(self.names):
            distinct = dict.fromkeys(self.column(n))
            differs = self.cells[first][n] != self.cells[again][n]
            if n not in used and name and differs and 2 * len(distinct) <= len(self.cells):
                key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else show(name)
                value = text_of(self.cells[first][n])
                example = int(value) if re.fullmatch("0|[1-9][0-9]{0,9}", value) else value
                way_out = (
                    f"Choose rows with where = {{ {key} = {show(example)} }}. "
                    f"Values: {', '.join(map(text_of, list(distinct)[:40]))}."
                )
                return self.choice_error(f"{message} {way_out}", "where", {name: example}, line)
        return self.error(f"{message} Remove one.", line)


def first_repeat(keys: Iterable[Hashable]) -> tuple[int, int] | None:
    """The positions of the first key that occurs again and of its repeat, or None if all differ."""
    seen: dict[Hashable, int] = {}
    return next(((seen[key], row) for row, key in enumerate(keys) if seen.setdefault(key, row) != row), None)


def _has_sign(cell: Cell) -> bool:
    return isinstance(cell, str) and ("%" in cell or "‰" in cell)
