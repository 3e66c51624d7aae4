"""Look-up tables: a row for each combination of keys, or a two-way table."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from math import inf, isnan
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..errors import ThieleError, show
from ..language.basis import Lookup
from ..language.formats import Cell, Row, Sheet
from ..language.sources import Axis
from ..model.tables import LookupRows
from .sheets.blocks import FigureBlock, find_blocks, is_units_row, plain_block, stacked_headers
from .sheets.find_grids import find_grids
from .sheets.grid import Grid, first_repeat
from .sheets.sources import NothingFound, OpenedFile
from .sheets.spelling import is_failed, is_number, text_of
from .sheets.wording import fold, parse_label

KeyColumn = Floats | NDArray[np.object_]


def without_footer(rows: list[Row]) -> list[Row]:
    """The rows without the notes at their end, which are prose or start with a label and a colon."""
    end = len(rows)
    while end:
        filled = [text_of(cell) for cell in rows[end - 1][1] if cell != ""]
        note = not any(map(is_number, filled)) and re.search(r"\s|^\W", filled[0])
        if any(map(is_failed, filled)) or not (note or filled[0].endswith(":")):
            break
        end -= 1
    return rows[:end]


def long_rows(source: OpenedFile, sheet: Sheet) -> list[Row]:
    """The sheet's rows. A table whose format declares two axes is turned into a row for each figure."""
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


def read_lookup(source: OpenedFile, lookup: Lookup) -> LookupRows:
    """The look-up's rows in long form, with its keys in the order of the call."""
    grid = _find_grid(source, lookup)
    read = _read_long if lookup.across is None else _read_two_way
    return read(grid, lookup, list(lookup.call_keys))


def _find_grid(source: OpenedFile, lookup: Lookup) -> Grid:
    """The table in `cells`, or under a header row that has every column's name, or under a stacked header."""
    if lookup.cells:
        return find_grids(source, lookup)[0]
    named = [name for name in (*lookup.call_keys, lookup.value) if isinstance(name, str)]
    by_name_alone = lookup.across is None and len(named) > len(lookup.call_keys)
    misses: list[ThieleError] = []

    def under_named_row(sheet: Sheet) -> Grid | None:
        rows = long_rows(source, sheet)
        wanted = set(map(fold, named))
        for n, (_, cells) in enumerate(rows[:200]):
            header = [fold(text_of(cell)) for cell in cells]
            if wanted.issubset(header):
                grid = _grid(source, sheet, plain_block(rows[n:]), lookup)
                return grid if all(len(grid.matching(name)) == 1 for name in named) else None
        return None

    def under_any_header(sheet: Sheet) -> Grid | None:
        grids = []
        for block in _blocks(long_rows(source, sheet), sheet):
            try:
                _check_columns(grid := _grid(source, sheet, block, lookup), lookup)
                grids.append(grid)
            except ThieleError as miss:
                misses.append(miss)
        if len(grids) > 1:
            lines = " and ".join(str(grid.lines[0]) for grid in grids[:10])
            raise grids[0].error(f"it has tables that start at lines {lines}. Choose among them with cells.")
        return grids[0] if grids else None

    if by_name_alone:
        with suppress(NothingFound):
            return source.choose(lookup.sheet, under_named_row, "header")
    try:
        return source.choose(lookup.sheet, under_any_header, "table. Give its place with cells")
    except NothingFound as nothing:
        raise next(
            (miss for miss in misses if "Did you mean" in miss.message), (*misses, nothing)[0]
        ) from None


def _blocks(rows: list[Row], sheet: Sheet) -> list[FigureBlock]:
    """Each table's header with every row up to the next table, since a look-up's keys may be words."""
    if not rows:
        return []
    if sheet.header_first or sheet.catalogue:
        return [plain_block(rows)]
    blocks = find_blocks(rows)
    blocks = [block for block in blocks if block.headers] or blocks[:1]
    # A table whose rows each have one figure, beside keys in words, starts at the first such row.
    first = next((n for n, (_, cells) in enumerate(rows) if _is_keyed_figure(cells)), None)
    if first is not None and not (blocks and blocks[0].headers):
        stack = list(takewhile(lambda row: any(cell != "" for cell in row[1][1:]), reversed(rows[:first])))
        headers = stacked_headers([cells for _, cells in reversed(stack)])
        blocks = [FigureBlock([], headers, rows[first - 1][0] if headers else rows[first][0])]
    ends = [block.line for block in blocks[1:]] + [inf]
    tables = []
    for block, end in zip(blocks, ends, strict=False):
        header = next((cells for line, cells in rows if line == block.line and block.headers), None)
        table_rows = [row for row in rows if block.line <= row[0] < end and row[1] and row[1] != header]
        if end < inf:  # the next table's titles and upper header rows lie before its line
            table_rows = [
                row for row in table_rows if row[0] <= block.rows[-1][0] or _is_keyed_figure(row[1])
            ]
        tables.append(replace(block, rows=table_rows))
    return tables


def _is_keyed_figure(cells: Sequence[Cell]) -> bool:
    return any(map(is_number, cells[1:]))


def _grid(source: OpenedFile, sheet: Sheet, block: FigureBlock, lookup: Lookup) -> Grid:
    block.rows = without_footer(block.rows)
    if block.rows and is_units_row(block.rows[0][1]):
        del block.rows[0]
    if not block.rows:
        raise source.error("there are no rows under the header. Add them.", block.line)
    return Grid(source, sheet, block, lookup)


def _check_columns(grid: Grid, lookup: Lookup) -> None:
    """Raise an error unless the table has the columns that the look-up names."""
    if lookup.across is None:
        _key_columns(grid, lookup, lookup.call_keys)
        if lookup.value is not None and not _columns_named(grid, lookup.value):
            grid.matching(lookup.value)


def _columns_named(grid: Grid, name: str | int) -> list[int]:
    """The columns that a name or a number could mean; the list is empty if there are none."""
    try:
        return grid.matching(name)
    except ThieleError:
        if isinstance(name, int) and 0 < name <= len(grid.names):
            return [name - 1]  # a number counts columns even where numbers head them
        return []


def _key_columns(grid: Grid, lookup: Lookup, keys: Sequence[str | int]) -> list[int]:
    """The column of each key. The one that `down` names needs no header, and is then the first."""
    columns = []
    for key in keys:
        if isinstance(key, int) and 0 < key <= len(grid.names):
            columns.append(key - 1)
        elif not _columns_named(grid, key) and (key == lookup.down or (lookup.across and len(keys) == 1)):
            filters = [column for name in lookup.where for column in grid.matching(name)]
            filled = (n for n in range(len(grid.names)) if any(cell != "" for cell in grid.column(n)))
            columns.append(next((n for n in filled if n not in filters), 0))
        else:
            columns.append(_one_column(grid, key, "keys"))
    return columns


def _one_column(grid: Grid, name: str | int, key: str) -> int:
    columns = _columns_named(grid, name) or grid.matching(name)
    if len(columns) > 1:
        listed = ", ".join(f"{show(grid.names[n])} ({n + 1})" for n in columns[:40])
        message = f"{key} could mean any of the columns {listed}. Give its whole header, or its number."
        raise grid.error(message, grid.line)
    return columns[0]


def _keep_wanted(grid: Grid, columns: list[int]) -> None:
    """Fill in the merged cells of the key `columns`, and then apply `where`."""
    # Only an outer key can be merged over the rows of an inner one.
    for column in sorted(columns)[:-1]:
        grid.fill_down(column)
    grid.apply_where()


def _row_keys(
    grid: Grid, lookup: Lookup, keys: Sequence[str | int], columns: list[int], figures: list[int]
) -> list[KeyColumn]:
    """The keys of each row, of which no two rows may have the same."""
    declared = lookup.down is not None and len(keys) == 1
    labels = [
        _key(grid, column, lookup.down if declared or key == lookup.down else None)
        for key, column in zip(keys, columns, strict=True)
    ]
    rows = list(zip(*(column.tolist() for column in labels), strict=True))
    folded = (tuple(key.casefold() if isinstance(key, str) else key for key in row) for row in rows)
    if repeat := first_repeat(folded):
        heads = [key if isinstance(key, str) else f"column {key}:" for key in keys]
        what = ", ".join(f"{head} {show(key)}" for head, key in zip(heads, rows[repeat[1]], strict=True))
        raise grid.repeat_error(what, *repeat, [*columns, *figures])
    if lookup.down is not None and not declared and lookup.down not in keys:
        grid.warn(f'down = "{lookup.down}" has no effect, as it is none of the keys. Remove it.')
    return labels


def _read_long(grid: Grid, lookup: Lookup, keys: list[str | int]) -> LookupRows:
    columns = _key_columns(grid, lookup, keys)
    if lookup.value is not None:
        value = _one_column(grid, lookup.value, "value")
    _keep_wanted(grid, columns)
    if lookup.value is None:
        others = [n for n in grid.numeric if n not in columns and n not in grid.filters]
        if len(others) != 1:
            listed = ", ".join(map(grid.label, others[:40])) or "none"
            raise grid.error(
                f"give value, or across for a two-way table. Columns of figures: {listed}.", grid.line
            )
        value = others[0]
    if value in columns:
        raise grid.error(f"column {grid.label(value)} is both a key and the value. Correct one.", grid.line)
    values = grid.figures([value])
    grid.refuse_blanks(np.isnan(values), [value])
    labels = _row_keys(grid, lookup, keys, columns, [value])
    return LookupRows(Path(grid.source.name).name, tuple(labels), values[:, 0])


def _read_two_way(grid: Grid, lookup: Lookup, keys: list[str | int]) -> LookupRows:
    """A row for each figure of a table whose columns are labelled by one of the keys."""
    if len(keys) < 2:
        raise grid.error("a two-way table has a key for its rows and one for its columns. Give both in keys.")
    unmatched = [
        n
        for n, key in enumerate(keys)
        if isinstance(key, str) and key != lookup.down and not _columns_named(grid, key)
    ]
    place = keys.index(lookup.across) if lookup.across in keys else (unmatched or [len(keys) - 1])[-1]
    del keys[place]
    columns = _key_columns(grid, lookup, keys)
    _keep_wanted(grid, columns)
    heads = _column_labels(grid, lookup, [*columns, *grid.filters])
    values = grid.figures(list(heads))
    rows, across = np.nonzero(~np.isnan(values))
    labels = [column[rows] for column in _row_keys(grid, lookup, keys, columns, list(heads))]
    dtype = object if lookup.across == "date" else float
    labels.insert(place, np.array(list(heads.values()), dtype=dtype)[across])
    return LookupRows(Path(grid.source.name).name, tuple(labels), values[rows, across])


def _column_labels(grid: Grid, lookup: Lookup, used: list[int]) -> dict[int, float | str]:
    """The label of each column of figures. `value` picks the columns under one heading."""
    columns = [
        n
        for n in range(len(grid.names))
        if n not in used and (n in grid.numeric or any(map(is_failed, grid.column(n))))
    ]
    if lookup.value is not None:
        if len(under := [n for n in _columns_named(grid, lookup.value) if n in columns]) > 1:
            columns = under
        else:
            grid.warn(
                f"value = {show(lookup.value)} heads no group of columns, and has no effect. Remove it."
            )
    heads = {n: _label(grid.head(n), lookup.across) for n in columns}
    labels = {n: head for n, head in heads.items() if head is not None}
    if not labels:
        message = (
            f"no column is headed by a {lookup.across}. Let cells begin at that header, or remove across."
        )
        raise grid.error(message, grid.line)
    for column in sorted(heads.keys() - labels.keys()):
        grid.warn(
            f"column {grid.label(column)} has figures but no {lookup.across}, and is not read. Leave it out "
            "with cells.",
            grid.line,
        )
    if len(set(labels.values())) < len(labels):
        message = f"two columns have the same {lookup.across}. Name the heading of one group with value."
        raise grid.error(message, grid.line)
    return labels


def _label(cell: Cell, axis: Axis | None) -> float | str | None:
    """The number in a label such as `Year 2` or `110+`, a maturity in years, or a date's text; else None."""
    if axis == "date":
        return text_of(cell) or None
    number, per_year = parse_label(cell)
    if isnan(number) and (worded := re.fullmatch(r"[^\W\d][^\d+<>≤≥]*?[ _.]?(\d+)\+?", text_of(cell))):
        number = float(worded[1])
    return None if isnan(number) else number / (per_year or 1)


def _key(grid: Grid, column: int, axis: Axis | None) -> KeyColumn:
    """A column of keys: numbers if all are, or are labels on the declared `axis`, and otherwise text."""
    cells = grid.column(column)
    if "" in cells:
        raise grid.blank_error(cells.index(""), column)
    grid.check_formulas(column)
    numbers = [grid.number(cell, column, line) for cell, line in zip(cells, grid.lines, strict=True)]
    if axis not in (None, "date"):
        labels = [_label(cell, axis) if isnan(x) else x for cell, x in zip(cells, numbers, strict=True)]
        if None in labels:
            row = labels.index(None)
            message = f"{show(cells[row])} is no {axis}. Correct it, or leave its row out with cells."
            raise grid.error(message, grid.lines[row])
        return np.array(labels)
    if not any(map(isnan, numbers)):
        return np.array(numbers)
    # Among numbers, "life" may be a key, but "3O" is a slip.
    mostly_numbers = 2 * sum(map(isnan, numbers)) < len(cells)
    for cell, number, line in zip(cells, numbers, grid.lines, strict=True):
        if mostly_numbers and isnan(number) and re.match(r"\d", text_of(cell)):
            raise grid.error(f"column {grid.label(column)}: {show(cell)} is not a number. Correct it.", line)
    return np.array([text_of(cell) for cell in cells], dtype=object)
