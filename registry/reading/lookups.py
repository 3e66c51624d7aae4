"""Look-up tables: a row for each combination of keys."""

import re
from collections.abc import Sequence
from math import isnan
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...specs.errors import show, suggest
from ...specs.formats import Row, Sheet
from ...specs.sources import FileOptions
from ...specs.tables import Floats, LookupRows
from . import names
from .blocks import Block, is_units_row, plain_block
from .grid import Grid
from .sources import NothingFound, Source
from .spelling import is_failed, is_number, text_of


def without_footer(rows: list[Row]) -> list[Row]:
    """Without the notes under a table: rows of one cell of prose, or that start with a label and a colon."""
    end = len(rows)
    while end:
        filled = [text_of(cell) for cell in rows[end - 1][1] if cell != ""]
        note = not any(map(is_number, filled)) and re.search(r"\s|^\W", filled[0])
        if any(map(is_failed, filled)) or not (note or filled[0].endswith(":")):
            break
        end -= 1
    return rows[:end]


def long_rows(source: Source, sheet: Sheet) -> list[Row]:
    """The sheet's rows; a table with two declared axes gets a row for each figure."""
    rows = source.table_rows(sheet)
    if sheet.catalogue is None or len(sheet.catalogue.axes) < 2:
        return rows
    across = rows[0][1][1:]
    return [(0, [*sheet.catalogue.axes, "value"])] + [
        (line, [cells[0], label, cell])
        for line, cells in rows[1:]
        for label, cell in zip(across, cells[1:], strict=False)
        if cell != ""
    ]


def read_lookup(source: Source, options: FileOptions, keys: Sequence[str], value: str) -> LookupRows:
    wanted = {names.fold(name): name for name in (*keys, value)}
    nearest: list[tuple[int, list[str]]] = []

    def read(sheet: Sheet) -> tuple[Sheet, Block] | None:
        rows = long_rows(source, sheet)
        for n, (_, cells) in enumerate(rows[:200]):
            header = [text_of(cell) for cell in cells]
            shared = len(wanted.keys() & map(names.fold, header))
            if shared == len(wanted):
                return sheet, plain_block(rows[n:])
            nearest.append((2 * shared + (len(header) > 1), header))
        return None

    try:
        sheet, block = source.choose(options.sheet, read, "header")
    except NothingFound:
        if not nearest:
            raise
        header = max(nearest, key=lambda each: each[0])[1]
        missing = next(name for folded, name in wanted.items() if folded not in map(names.fold, header))
        hint = suggest(missing, filter(None, header), "Columns")
        raise source.error(f"no column {show(missing)}. {hint}") from None
    block.rows = without_footer(block.rows)
    if block.rows and is_units_row(block.rows[0][1]):
        del block.rows[0]
    if not block.rows:
        raise source.error("there are no rows under the header. Add them.", block.line)
    grid = Grid(source, sheet, block, options)
    columns = [grid.only(grid.matching(key), "keys") for key in keys]
    column = grid.only(grid.matching(value), "value")
    # Only an outer key can be merged over the rows of an inner one.
    for key in sorted(columns)[:-1]:
        grid.fill_down(key)
    grid.keep_wanted()
    values = grid.figures([column])[:, 0]
    for row in np.flatnonzero(np.isnan(values))[:1]:
        raise grid.blank(row, column)
    labels = tuple(_key(grid, key) for key in columns)
    seen: dict[tuple[object, ...], int] = {}
    for row, label in enumerate(zip(*(each.tolist() for each in labels), strict=True)):
        folded = tuple(part.casefold() if isinstance(part, str) else part for part in label)
        if seen.setdefault(folded, row) != row:
            what = ", ".join(f"{key} {show(part)}" for key, part in zip(keys, label, strict=True))
            raise grid.repeated(what, seen[folded], row, [*columns, column])
    return LookupRows(Path(source.name).name, labels, values)


def _key(grid: Grid, column: int) -> Floats | NDArray[np.object_]:
    cells = grid.column(column)
    if "" in cells:
        raise grid.blank(cells.index(""), column)
    for cell, line in zip(cells, grid.lines, strict=True):
        if is_failed(cell):
            raise grid.error(f"column {grid.label(column)} holds {show(cell)}. Correct it.", line)
    numbers = [grid.number(cell, column, line) for cell, line in zip(cells, grid.lines, strict=True)]
    if not any(map(isnan, numbers)):
        return np.array(numbers)
    # Among numbers, "life" may be a key, but "3O" is a slip.
    mostly_numbers = 2 * sum(map(isnan, numbers)) < len(cells)
    for cell, number, line in zip(cells, numbers, grid.lines, strict=True):
        if mostly_numbers and isnan(number) and re.match(r"\d", text_of(cell)):
            raise grid.error(f"column {grid.label(column)}: {show(cell)} is not a number. Correct it.", line)
    return np.array([text_of(cell) for cell in cells], dtype=object)
