"""How a table of rates is laid out: what labels its rows, and which columns hold its figures."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import isnan
from typing import Literal

import numpy as np

from ...specs.errors import show
from ...specs.sources import ColumnOptions, Unit
from ...specs.tables import Floats, Series
from . import names
from .grid import Grid
from .spelling import text_of

Axis = Literal["age", "duration", "year"]
_RANGES: dict[Axis, tuple[int, int]] = {"age": (0, 200), "duration": (0, 200), "year": (1600, 2500)}
_POLICY_YEAR = re.compile(r"(?:[ql]|dur(?:ation)?|(?:policy)?year|yr|sel(?:ect)?|[dty])?([0-9]{1,3})")
_SELECT_SYMBOL = re.compile(r"[ql]_?\(?\[x(-[0-9]+)?\](?:\+([0-9]{1,3}))?\)?")
_ULTIMATE = re.compile(r"ult(imate)?|[ql]x[0-9]*")


@dataclass(frozen=True)
class Layout:
    """Rows labelled by `labels`. A second axis runs across `columns`, or down the column `second`."""

    grid: Grid
    axes: tuple[Axis, ...]
    labels: int
    columns: list[int]
    across: list[int] | None = None
    second: int | None = None

    def measure(self) -> str | None:
        return column_measure(self.grid, self.columns[0])

    def select_rows(self) -> Literal["entry-age", "attained-age"] | None:
        if self.grid.sheet.catalogue:
            return self.grid.sheet.catalogue.select_rows
        symbols = [_SELECT_SYMBOL.fullmatch(_symbol(self.grid, column)) for column in self.columns]
        if later := [symbol for symbol in symbols if symbol and symbol[2]]:
            return "attained-age" if later[0][1] else "entry-age"
        said = names.fold(self.grid.names[self.labels])
        if "attained" in said:
            return "attained-age"
        return "entry-age" if re.search("entry|issue|select", said) else None

    def read(self, unit: Unit | None) -> tuple[Series, Floats]:
        """The figures, with durations counted from 0, and the line that each came from."""
        grid = self.grid
        figures = grid.figures(self.columns, unit)
        self._check_blanks(figures)
        keys = [_whole_numbers(grid, self.labels, self.axes[0])]
        if self.second is not None:
            keys.append(_whole_numbers(grid, self.second, self.axes[1]))
        seen: dict[tuple[int, ...], int] = {}
        for row, key in enumerate(zip(*keys, strict=True)):
            if seen.setdefault(key, row) != row:
                what = ", ".join(f"{axis} {label}" for axis, label in zip(self.axes, key, strict=False))
                raise grid.repeated(what, seen[key], row, [self.labels, *self.columns])
        for axis, labels in zip(self.axes, keys, strict=False):
            _check_gaps(
                grid, axis, labels, [grid.lines[labels.index(label)] for label in sorted(set(labels))]
            )
        index = [np.array(labels)[:, None] for labels in keys]
        if self.across is not None:
            _check_gaps(grid, self.axes[1], self.across, [grid.line] * len(self.across))
            index.append(np.array(self.across)[None, :])
        first = [int(labels.min()) for labels in index]
        shape = [int(labels.max()) - start + 1 for labels, start in zip(index, first, strict=True)]
        values, lines = np.full(shape, np.nan), np.zeros(shape)
        places = tuple(labels - start for labels, start in zip(index, first, strict=True))
        values[places], lines[places] = figures, np.array(grid.lines)[:, None]
        if "duration" in self.axes:
            if (start := first[self.axes.index("duration")]) > 1:
                raise grid.error(f"its durations start at {start}. They must start at 0 or 1.", grid.lines[0])
            first[self.axes.index("duration")] = 0
        filled = np.flatnonzero(~np.isnan(values).reshape(shape[0], -1).all(axis=1))
        top = 0 if self.axes[0] == "duration" else int(filled[0])
        first[0] += top
        return Series(tuple(first), values[top : filled[-1] + 1]), lines[top : filled[-1] + 1]

    def _check_blanks(self, figures: Floats) -> None:
        """A column may start late or end early beside others, but has no holes."""
        grid, blank = self.grid, np.isnan(figures)
        if blank.all():
            raise grid.blank(0, self.columns[0])
        if grid.sheet.catalogue and figures.shape[1] > 1:
            return
        holes = np.zeros_like(blank)
        for axis in (0, 1):
            before = np.logical_or.accumulate(~blank, axis)
            after = np.flip(np.logical_or.accumulate(np.flip(~blank, axis), axis), axis)
            holes |= blank & before & after
        if not grid.sheet.catalogue and not set(grid.numeric) - {self.labels, *grid.filters, self.columns[0]}:
            holes = blank
        for row, column in np.argwhere(holes)[:1]:
            raise grid.blank(row, self.columns[column])


def _whole_numbers(grid: Grid, column: int, axis: Axis) -> list[int]:
    low, high = _RANGES[axis]
    labels = []
    for line, cell in zip(grid.lines, grid.column(column), strict=True):
        number, unit = names.span(cell)
        if isnan(number) or unit not in (None, 1) or not number.is_integer() or not low <= number <= high:
            raise grid.error(
                f"column {grid.label(column)}: {show(cell)} is no {axis} in whole years from {low} to "
                f"{high}. Correct it, or name the right column with row_labels.",
                line,
            )
        labels.append(int(number))
    return labels


def _check_gaps(grid: Grid, axis: Axis, labels: Sequence[int], lines: Sequence[int]) -> None:
    for (before, after), line in zip(pairwise(sorted(set(labels))), lines[1:], strict=False):
        if after != before + 1:
            raise grid.error(
                f"{axis} {after} follows {before}, so {axis} {before + 1} is missing. A table needs every "
                f"{axis}; for bands or pivotal {axis}s use a look-up in [tables].",
                line,
            )


def column_measure(grid: Grid, column: int) -> str | None:
    """What the header says that a column holds."""
    found = next(filter(None, map(names.measure, reversed(grid.headers[column]))), None)
    capital, small = (re.compile(rf"\b{letter}[(_]?x") for letter in "Ll")
    if capital.search(grid.names[column]) and any(map(small.search, grid.names)):
        return "years lived"
    return found


def _symbol(grid: Grid, column: int) -> str:
    return re.sub(r"\s|(?<=\d)[.,]0+$", "", (grid.headers[column] or ("",))[-1].lower())


def _across(grid: Grid, columns: list[int]) -> tuple[Axis, list[int]] | None:
    """The calendar years or policy years that head `columns`, if they do."""
    heads = [names.fold(_symbol(grid, column)) for column in columns]
    if len(columns) < 2 or len({_symbol(grid, column) for column in columns}) < len(columns):
        return None
    if all(re.fullmatch("(1[6-9]|2[0-4])[0-9]{2}", head) for head in heads):
        return "year", [int(head) for head in heads]
    durations: list[int] = []
    for column, head in zip(columns, heads, strict=True):
        if symbol := _SELECT_SYMBOL.fullmatch(_symbol(grid, column)):
            durations.append(int(symbol[2] or 0))
        elif head == "select" and not durations:
            durations.append(0)
        elif numbered := _POLICY_YEAR.fullmatch(head):
            durations.append(int(numbered[1]))
        elif durations and column == columns[-1] and _ULTIMATE.fullmatch(head):
            durations.append(max(durations) + 1)
        else:
            return None
    return ("duration", durations) if len(set(durations)) == len(durations) else None


def _row_labels(grid: Grid, options: ColumnOptions) -> tuple[Axis, int]:
    if options.row_labels is not None:
        column = grid.only(grid.matching(options.row_labels), "row_labels")
    elif (age := grid.first(names.names_age)) is not None:
        if not re.search(r"(?i)[(\[ _](months|weeks|days)\W*$", grid.names[age]):
            return "age", age
        column = age
    else:
        free = [n for n in range(len(grid.names)) if n not in grid.filters]
        labelled = (n for n in free if any(not isnan(names.span(cell)[0]) for cell in grid.column(n)))
        column = grid.only([next(labelled, 0)], "row_labels")
    name = grid.names[column]
    if names.periods_a_year(name) != 1:
        raise grid.error(
            f"its rows are by {show(name)}, but a table holds yearly rates by whole years.", grid.line
        )
    if names.names_duration(name) and not names.names_age(name):
        return "duration", column
    numbers = [names.span(cell)[0] for cell in grid.column(column)]
    if options.row_labels is None and name and min(numbers) <= 1 and max(numbers) < 60:
        raise grid.error(
            f"column {grid.label(column)} could hold ages or policy years. If ages, give row_labels = "
            f'{grid.label(column)}; if policy years, head it "duration".',
            grid.line,
        )
    return "age", column


def _own_labels(grid: Grid, options: ColumnOptions, labels: int, columns: list[int]) -> int:
    if options.row_labels is None and not any(map(names.names_age, grid.headers[labels])):
        grid.sole_labels(labels, columns)
    own = grid.beside(labels, columns[0], names.names_age) if options.row_labels is None else labels
    if options.row_labels is None and own == labels and labels + 1 < columns[0]:
        # "Male age, female age, q": one column of rates, read at different ages.
        ages = [n for n in (labels, labels + 1) if names.names_age(grid.names[n])]
        if len(ages) > 1 and all(names.meanings(grid.names[n]) & {"male", "female"} for n in ages):
            grid.only(ages, "row_labels")
    return own


def find_layout(
    grid: Grid, options: ColumnOptions, prefer: Sequence[str], long_years: bool = False
) -> Layout:
    """`prefer` lists the measures to look for; with `long_years`, a column of years is a second axis."""
    about = grid.sheet.catalogue
    if about and about.axes == ("age", "duration"):
        if options.column is not None:
            raise grid.error(
                "a select table is read whole. Remove column; sheet = 2 reads its ultimate rates alone."
            )
        columns = list(range(1, len(grid.names)))
        return Layout(grid, ("age", "duration"), 0, columns, across=[int(grid.names[n]) for n in columns])
    axis, labels = _row_labels(grid, options)
    year, duration = grid.first(names.names_year), grid.first(names.names_duration)
    keys = {
        n
        for n, header in enumerate(grid.headers)
        if any(map(names.names_age, header[-1:]))
        and not any(0 < names.span(cell)[0] < 1 for cell in grid.column(n))
    }
    # A frame saved with its index has row numbers before the ages.
    keys |= {n for n in range(labels) if not grid.names[n] or names.fold(grid.names[n]) in ("index", "id")}
    columns = [n for n in grid.numeric if n not in {labels, *grid.filters, *keys}]
    if options.column is not None:
        columns = [n for n in grid.matching(options.column) if n in grid.numeric or n in columns]
        columns = [n for n in columns if n != labels]
        columns = [n for n in columns if n not in keys] or columns
    else:
        columns = [n for n in columns if n not in (year, duration) or _across(grid, columns)]
    if axis == "age" and (across := _across(grid, columns)):
        labels = _own_labels(grid, options, labels, columns)
        return Layout(grid, (axis, across[0]), labels, columns, across=across[1])
    # Beside a column of unknown meaning, a named one is taken only if it is what was asked for and the
    # other could not be a rate too.
    for measure in prefer:
        if named := [n for n in columns if column_measure(grid, n) == measure]:
            unnamed = [n for n in columns if column_measure(grid, n) is None and grid.names[n]]
            rivals = [n for n in unnamed if not any(abs(names.span(cell)[0]) > 1 for cell in grid.column(n))]
            columns = sorted(named + rivals) if measure == prefer[0] or not unnamed else columns
            break
    column = grid.only(columns)
    labels = _own_labels(grid, options, labels, [column]) if axis == "age" else labels
    ages = [text_of(cell) for cell in grid.column(labels)]
    if axis == "age" and (len(set(ages)) < len(ages) or "" in ages):
        calendar = year is not None and names.span(grid.cells[0][year])[0] > 1600
        second: Axis = "year" if calendar else "duration"
        other = year if calendar else duration
        if other not in (None, labels, column) and (long_years or not calendar):
            grid.fill_down(labels)
            return Layout(grid, (axis, second), labels, [column], second=other)
    return Layout(grid, (axis,), labels, [column])
