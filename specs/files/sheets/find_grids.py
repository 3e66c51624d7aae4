"""Finding the tables of a file, and choosing the one that is meant."""

import json
from collections.abc import Callable

from ...errors import show
from ...language.formats import Sheet
from ...language.sources import FileOptions, LayoutOptions
from .blocks import FigureBlock, block_ranges, find_blocks, plain_block
from .declared_cells import declared_block
from .grid import Grid
from .sources import OpenedFile
from .wording import fold

_MOST_LISTED = 30  # of the tables on a sheet


def find_grids(
    source: OpenedFile, options: FileOptions, join: Callable[[list[FigureBlock]], list[FigureBlock]] = list
) -> list[Grid]:
    """The tables on the sheet that is meant; where a file has one sheet, `sheet` picks among its tables.

    `join` gives, for each of the sheet's blocks, the whole table that it is a part of.
    """
    if isinstance(options, LayoutOptions) and options.cells:
        return [_declared_grid(source, options)]

    def read(sheet: Sheet) -> tuple[Sheet, list[FigureBlock]] | None:
        rows = source.table_rows(sheet)
        blocks = [plain_block(rows)] if sheet.header_first and rows else find_blocks(rows)
        blocks = [block for block in blocks if block.rows]
        # Beside a real table, a stray row or two of figures is part of a title or a note.
        if any(block.headers for block in blocks):
            blocks = [block for block in blocks if block.headers or len(block.rows) > 2]
        for number, block in enumerate(blocks, 1):
            block.number = number
            block.ranges = (
                [] if sheet.catalogue or number > _MOST_LISTED else block_ranges(block, rows, sheet.margin())
            )
        return (sheet, blocks) if blocks else None

    first = source.sheets[0]
    names_sheet = options.sheet is not None and fold(str(options.sheet)) == fold(first.name)
    alone = len(source.sheets) == 1 and not first.catalogue and not names_sheet
    what = "table. It needs rows with an age or a maturity, and a figure beside it"
    sheet, blocks = source.choose(None if alone else options.sheet, read, what)
    tables = join(blocks)
    if alone and options.sheet is not None:
        tables = [tables[source.position(options.sheet, [(b.titles or [""])[-1] for b in blocks])]]
    return [Grid(source, sheet, table, options) for table in {id(table): table for table in tables}.values()]


def _declared_grid(source: OpenedFile, options: LayoutOptions) -> Grid:
    if any(sheet.catalogue for sheet in source.sheets):
        raise source.error("this file declares its own layout, and has no cells to name. Remove cells.")

    def read(sheet: Sheet) -> Grid | None:
        block = declared_block(source, sheet, options)
        return Grid(source, sheet, block, options) if block else None

    what = f"figures in the cells {', '.join(options.cells or ())}. Correct cells"
    return source.choose(options.sheet, read, what)


def only_grid(grids: list[Grid]) -> Grid:
    """The one table that was found, with only the rows that `where` keeps."""
    if len(grids) > 1:
        # In a workbook of several sheets, `sheet` is taken up with naming the sheet.
        key = "sheet" if len(grids[0].source.sheets) == 1 else "cells"
        values = [grid.block_number if key == "sheet" else grid.ranges for grid in grids[:_MOST_LISTED]]
        listed = "; ".join(
            f"{key} = {json.dumps(value)} for {show(grid.titles[-1]) if grid.titles else 'that'} "
            f"at line {grid.lines[0]}"
            for value, grid in zip(values, grids, strict=False)
        )
        message = f"it has {len(grids)} tables, one under another. Choose one: {listed}."
        raise grids[0].choice_error(
            f"{message} A list of ranges in cells joins the parts of one table.", key, values[0]
        )
    grids[0].apply_where()
    return grids[0]
