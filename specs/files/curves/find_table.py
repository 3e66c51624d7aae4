"""Finding a curve's table on its sheet, among the rows that publishers put around it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from math import isnan

from ...errors import ThieleError, show
from ...language.basis import Curve
from ...language.cell_ranges import CellRange
from ...language.formats import Cell, Row, Sheet
from ..sheets.blocks import FigureBlock, Header, is_figure
from ..sheets.find_grids import find_grids, only_grid
from ..sheets.grid import Grid
from ..sheets.sources import NothingFound, OpenedFile
from ..sheets.spelling import is_date, is_failed, number_of, text_of
from ..sheets.wording import fold, label_number
from .publishers import SUPERVISORS_CODE, coded_maturity

# What EIOPA and the PRA print between the names of their curves and the first maturity.
_PARAMETERS = frozenset(
    ("couponfreq", "couponfrequency", "llp", "convergence", "convergencepoint", "ufr", "alpha", "cra", "va")
)
_UNITS = ("years", "months", "quarters", "weeks", "days")
_MATURITY_CORNER = rf"(?i)({'|'.join(_UNITS)}):?|(maturit(y|ies)|terms?|tenors?):"
_DATE_NAMES = ("date", "years", "months", "maturity")
_TOP = 40  # how many rows may come before a table's figures


def curve_grid(source: OpenedFile, curve: Curve) -> Grid:
    """The table that holds the curve, with the rows that `where` keeps."""
    sheets = [
        sheet
        if sheet.header_first or sheet.catalogue
        else replace(sheet, rows=cache(partial(_curve_rows, source, sheet, bool(curve.cells))))
        for sheet in source.sheets
    ]
    source = replace(source, sheets=sheets)
    try:
        grids = [_with_header(grid, curve) for grid in find_grids(source, curve)]
    except NothingFound as nothing:
        if curve.sheet is None and len(sheets) > 1:
            raise
        sheet = sheets[0] if len(sheets) == 1 else source.choose(curve.sheet, lambda sheet: sheet, "sheet")
        raise failed_formula(source, source.table_rows(sheet)) or nothing from None
    _name_the_dates(grids[0])
    _shorten_names(grids[0])
    return only_grid(grids)


def failed_formula(source: OpenedFile, rows: Iterable[Row]) -> ThieleError | None:
    """The error for the first formula in these rows that has no value, or None if there is none."""
    for line, cells in rows:
        for cell in filter(is_failed, cells):
            way_out = "Open the workbook in a spreadsheet, recalculate it and save it."
            return source.error(f"where a figure should be, a cell holds {show(cell)}. {way_out}", line)
    return None


def date_column(grid: Grid) -> int | None:
    """The first column that starts with a date, or None."""
    return next((n for n, cell in enumerate(grid.cells[0]) if is_date(cell)), None)


def _curve_rows(source: OpenedFile, sheet: Sheet, declared: bool) -> list[Row]:
    """The sheet's rows, in their places, with those that are no part of a curve emptied."""
    rows = _without_series_notes(_without_parameters(source.table_rows(sheet)))
    return _with_maturity_header(rows, declared)


def _first_filled(cells: Sequence[Cell]) -> int:
    return next((n for n, cell in enumerate(cells) if cell != ""), 0)


def _without_parameters(rows: list[Row]) -> list[Row]:
    labels = {line: fold(text_of(cells[_first_filled(cells)])) for line, cells in rows[:_TOP] if cells}
    if len(_PARAMETERS.intersection(labels.values())) < 3:
        return rows
    return [(line, [] if labels.get(line) in _PARAMETERS else cells) for line, cells in rows]


def _without_series_notes(rows: list[Row]) -> list[Row]:
    """Empty the rows of titles, units and times of update between the Bundesbank's codes and its figures."""
    header = rows[0][1] if rows else []
    if not any(text_of(cell).startswith("BBSIS.") and coded_maturity(text_of(cell)) for cell in header):
        return rows
    dated = (n for n, (_, cells) in enumerate(rows) if cells and re.match(r"\d{4}-\d", text_of(cells[0])))
    first = next((n for n in dated if any(map(is_figure, rows[n][1][1:]))), 1)
    notes: list[Row] = [(line, []) for line, _ in rows[1:first]]
    return [(rows[0][0], [header[0] or "date", *header[1:]]), *notes, *rows[first:]]


def _is_maturity_row(cells: Sequence[Cell]) -> bool:
    """Whether it is like `months:, 1, 2, 3`."""
    corner = _first_filled(cells)
    numbers = [number_of(cell) for cell in cells[corner + 1 :]]
    return (
        len(numbers) > 1
        and re.fullmatch(_MATURITY_CORNER, text_of(cells[corner])) is not None
        and all(a < b for a, b in pairwise(numbers))
    )


def _with_maturity_header(rows: list[Row], declared: bool) -> list[Row]:
    """Rows such as `months:` and `years:` above a curve for each date become one header, with units.

    If the cells are `declared`, they may begin at either row, so each becomes that header.
    """
    places = [n for n, (_, cells) in enumerate(rows[:_TOP]) if _is_maturity_row(cells)]
    if not places or places[-1] - places[0] >= len(places):
        return rows
    # Of two such rows the first has the shorter unit, in which the maturities are exact.
    _, cells = rows[places[0]]
    corner = _first_filled(cells)
    unit = word.lower() if fold(word := text_of(cells[corner]).rstrip(":")) in _UNITS else ""
    labels = [f"{text_of(cell)} {unit}".strip() for cell in cells[corner + 1 :]]
    rows = list(rows)
    for n in places:
        rows[n] = rows[n][0], [*cells[:corner], word, *labels] if declared or n == places[0] else []
    # Under them the Bank of England leaves a failed formula, or "Refresh" in every cell. Beside the failed
    # formula there may be figures of no date.
    for n, (line, below) in enumerate(rows[places[-1] + 1 : places[-1] + 2], places[-1] + 1):
        if not any(map(is_figure, below)) or is_failed(below[_first_filled(below)]):
            rows[n] = line, []
    return rows


def _with_header(grid: Grid, curve: Curve) -> Grid:
    """The grid, with its first row as the header if that holds the dates or maturities of the columns."""
    corner, *labels = grid.cells[0]
    labels = [label for label in labels if label != ""]
    if len(grid.cells) < 2 or not labels:
        return grid
    dates = all(map(is_date, labels)) and isnan(label_number(corner)) and not is_date(corner)
    dates = dates and not any(map(is_date, grid.cells[1]))
    declared = curve.across is not None or curve.down == "date"
    if not dates and not (declared and not any(grid.names[1:])):
        return grid
    headers: list[Header] = [
        (*above, text_of(cell)) if cell != "" else above
        for above, cell in zip(grid.headers, grid.cells[0], strict=True)
    ]
    rows: list[Row] = list(zip(grid.lines[1:], grid.cells[1:], strict=True))
    block = FigureBlock(grid.titles, headers, grid.lines[0], rows, grid.notes, grid.above)
    block.number, block.ranges = grid.block_number, list(map(CellRange.parse, grid.ranges))
    return Grid(grid.source, grid.sheet, block, curve)


def _shorten_names(grid: Grid) -> None:
    """Call a supervisor's curve by its country alone, since the code under that changes every month."""
    for column, header in enumerate(grid.headers):
        if len(header) > 1 and re.fullmatch(SUPERVISORS_CODE, header[-1]):
            grid.headers[column] = (grid.names[column], *header)
            grid.names[column] = " ".join(header[:-1])


def _name_the_dates(grid: Grid) -> None:
    """Let `where = { date = ... }` find the column of dates, whatever stands above it."""
    column = date_column(grid)
    if column is None and fold(grid.names[0]) in _UNITS:
        column = 0  # its dates are bare serial numbers
    taken = {fold(part) for header in grid.headers for part in header}
    for name in grid.options.where:
        if column is not None and fold(name) in _DATE_NAMES and fold(name) not in taken:
            grid.headers[column] = (name, *grid.headers[column])
