"""Tables of rates that are printed in several parts: page after page, or in panels side by side."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ...errors import show
from ...language.cell_ranges import CellRange
from ...language.formats import Cell, Row
from ...language.sources import ColumnOptions
from ..sheets.blocks import FigureBlock, Header, block_ranges, find_blocks, is_figure, lowest_cell
from ..sheets.declared_cells import rows_in_range
from ..sheets.find_grids import find_grids
from ..sheets.grid import Grid
from ..sheets.sources import OpenedFile
from ..sheets.spelling import is_number, text_of
from ..sheets.wording import fold, label_number, meanings, names_age
from .labels import whole_labels
from .layout import RateLayout

_OLD_AGE = 110  # a table that reaches it is whole, and no further sheet need be loaded
_PAGE_MARK = re.compile(
    r"(?i)\W*\b(continu\w*|cont'?d|cont\.|conclu\w*|fortsetzung|suite|vervolg|segue"
    r"|(page|seite|p[aá]gina) ?\d+"
    r"( (of|von|de) \d+)?)\W*"
)


def find_tables(source: OpenedFile, options: ColumnOptions) -> list[Grid]:
    """The tables on the sheet that is meant, each with all the parts that continue it."""
    return find_grids(source, options, _joined)


def _joined(blocks: list[FigureBlock]) -> list[FigureBlock]:
    """For each block, the whole table that it is a part of."""
    tables: list[FigureBlock] = []
    for block in map(_unfolded, blocks):
        whole = _continued(tables[-1], block) if tables else None
        if whole is not None:
            tables = [whole if table is tables[-1] else table for table in tables]
        tables.append(whole or block)
    return tables


def _labels(rows: Sequence[Row], column: int) -> list[int | None]:
    return whole_labels([cells[column] if column < len(cells) else "" for _, cells in rows])


def _follows(earlier: Sequence[Cell], later: Sequence[Cell]) -> bool:
    """Whether the labels of `later` go on from those of `earlier`."""
    if not earlier or not later:
        return False
    last, first = whole_labels([*earlier[-2:], *later[:2]])[len(earlier[-2:]) - 1 :][:2]
    return last is not None and first == last + 1


def _unmarked(texts: Sequence[str]) -> Header:
    return tuple(filter(None, (fold(_PAGE_MARK.sub("", text)) for text in texts)))


def _continued(first: FigureBlock, later: FigureBlock) -> FigureBlock | None:
    """The two blocks as one, if the later goes on with the rows or the columns of the first."""
    titles, more = _unmarked(first.titles), _unmarked(later.titles)
    # The notes of one page stand above the titles of the next, so it is the last title that must recur.
    marked = any(map(_PAGE_MARK.search, later.titles))
    sexes = [meanings(" ".join(block.titles)) & {"male", "female"} for block in (first, later)]
    if (titles and more and titles[-1] not in more and not marked) or (all(sexes) and sexes[0] != sexes[1]):
        return None
    ranges = first.ranges + later.ranges
    headers = [[_unmarked(header) for header in block.headers] for block in (first, later)]
    for columns in headers:
        while columns and not columns[-1]:
            columns.pop()
    column = next((n for n, cell in enumerate(first.rows[-1][1]) if is_figure(cell)), 0)
    above, below = ([row[column] if row[column:] else "" for _, row in b.rows] for b in (first, later))
    if headers[0] == headers[1] and _follows(above, below):
        return replace(first, rows=first.rows + later.rows, ranges=ranges)
    left, right = ([header[-1] for header in b.headers[column + 1 :] if header] for b in (first, later))
    if above == below and _follows(left, right):
        width = len(first.headers)
        rows: list[Row] = [
            (line, [*[*cells, *[""] * width][:width], *further[column + 1 :]])
            for (line, cells), (_, further) in zip(first.rows, later.rows, strict=True)
        ]
        return replace(first, headers=first.headers + later.headers[column + 1 :], rows=rows, ranges=ranges)
    return None


def _unfolded(block: FigureBlock) -> FigureBlock:
    """A block headed `Age, q, Age, q`, whose ages go on from panel to panel, as one panel."""
    heads = [lowest_cell(header) for header in block.headers]
    starts = [n for n, head in enumerate(heads) if head == heads[0]]
    if len(starts) < 2 or not names_age(heads[0]):
        return block
    # A merged header may spread over the empty column between two panels.
    used = [n for n in range(starts[1]) if heads[n] and any(any(row[n : n + 1]) for _, row in block.rows)]
    width = max(used, default=0) + 1
    rows: list[Row] = []
    for start in starts:
        panel = [(line, cells[start : start + width]) for line, cells in block.rows]
        panel = [row for row in panel if any(cell != "" for cell in row[1])]
        alike = block.headers[start + 1 : start + width] == block.headers[1:width]
        if not alike or (start and not _follows([r[1][0] for r in rows], [r[1][0] for r in panel])):
            return block
        rows += panel
    if any(any(map(is_number, cells[starts[-1] + width :])) for _, cells in block.rows):
        return block
    ranges = [
        CellRange(whole.rows, whole.columns[start : start + width])
        for start in starts
        for whole in block.ranges
    ]
    return replace(block, headers=block.headers[:width], rows=rows, ranges=ranges, panels=starts)


def check_unread(layout: RateLayout, options: ColumnOptions, last_year_repeats: bool = False) -> str:
    """Say where the file goes on past the last age or year that is read, or give "" if it does not.

    This is also given as a warning. Where the spec has declared the cells, it is a warning only if the last
    figures would stand in for those left out: by `beyond = "repeat"`, or because the `last_year_repeats`.
    """
    grid, repeats = layout.grid, getattr(options, "beyond", None) == "repeat"
    ages = _unread_ages(layout)
    others = _cut_off(layout, options)
    if ages and not options.cells:
        grid.warn(f"{ages}. Name every part of the table with cells, as a list of ranges.")
    elif (ages and repeats) or (others and (repeats or last_year_repeats)):
        grid.warn(f"{others or ages}, and the last that is read stands in for it. Widen cells.")
    return ages or others


def _cut_off(layout: RateLayout, options: ColumnOptions) -> str:
    """Say so if the years, or the ages across, go on just outside the last of the declared cells."""
    if not options.cells:
        return ""
    grid, cells = layout.grid, CellRange.parse(options.cells[-1])
    if cells.sheet not in (None, "", grid.sheet.name):
        return ""
    below = replace(cells, rows=range(cells.rows.stop, cells.rows.stop + 1))
    beside = CellRange(cells.rows[:8], range(cells.columns.stop, cells.columns.stop + 1))
    sides = [(layout.across, beside, 0) if layout.second is None else (layout.across, below, layout.second)]
    sides += [(layout.down, below, layout.labels)] * (layout.down != "age")
    for axis, outside, column in sides:
        if axis is None or axis == "duration":
            continue
        labels = layout.heads if outside is beside else whole_labels(layout.labels_of(axis))
        following = max(filter(None, labels or ()), default=0) + 1
        for line, row in rows_in_range(grid.source, grid.sheet, outside):
            if any(re.fullmatch(rf"\D*{following}\D*", text_of(cell)) for cell in row[column : column + 1]):
                return f"the file has {axis} {following} on line {line}, which is not read"
    return ""


def _unread_ages(layout: RateLayout) -> str:
    """Say where the sheet goes on past the last age that is read; the text is empty if it does not."""
    grid = layout.grid
    if layout.down != "age" or grid.sheet.catalogue:
        return ""
    last = max(age for age in whole_labels(grid.column(layout.labels)) if age is not None)
    rows = [row for row in grid.source.table_rows(grid.sheet) if row[1]]
    declared = [CellRange.parse(text) for text in getattr(grid.options, "cells", None) or ()]
    label_columns = {cells.columns.start + layout.labels - grid.sheet.margin() for cells in declared}
    for n, (line, cells) in enumerate(rows):
        for column, cell in enumerate(cells[:-1]):
            if label_number(cell) != last + 1 or not any(map(is_number, cells[column + 1 :])):
                continue
            if line in grid.lines and not is_number(cell):
                continue  # "over 80", which has been read as 80
            before, after = _labels(rows[max(n - 1, 0) : n], column), _labels(rows[n + 1 : n + 2], column)
            # A longer table stands beside this one, unless the declared range cuts this one short.
            if before in ([last], [last + 1]):
                continues = column in label_columns and rows[n - 1][0] == grid.lines[-1]
            else:
                continues = after == [last + 2] or (after in ([], [None]) and column == layout.labels)
            if continues:
                return f"the file has age {last + 1} on line {line}, which is not read"
    return _on_the_next_sheet(layout, last)


def _on_the_next_sheet(layout: RateLayout, last: int) -> str:
    """Say so if the next sheet has the same headers, over ages that start just after `last`."""
    grid, sheets = layout.grid, layout.grid.source.sheets
    position = next(n for n, sheet in enumerate(sheets) if sheet is grid.sheet)
    for sheet in sheets[position + 1 : position + 2] if last < _OLD_AGE else ():
        for block in find_blocks(grid.source.table_rows(sheet))[:1]:
            alike = list(map(_unmarked, block.headers)) == list(map(_unmarked, grid.headers))
            if alike and _labels(block.rows[:1], layout.labels) == [last + 1]:
                cells = replace(
                    block_ranges(block, grid.source.table_rows(sheet), sheet.margin())[0], sheet=sheet.name
                )
                return f"the file has age {last + 1} in {show(str(cells))}, which is not read"
    return ""
