"""Yield curves: maturities down a column, or across the header with a curve a row."""

import re
from math import isnan
from pathlib import Path

import numpy as np

from ...specs.errors import show
from ...specs.formats import Cell
from ...specs.sources import ColumnOptions, CurveHolds
from ...specs.tables import CurvePoints, Floats
from . import names
from .grid import Grid
from .spelling import is_number, text_of

_KINDS: dict[CurveHolds, str] = {
    "discount": r"\b(discount ?factors?|dfs?|prices?(?! (index|inflation))|zcb)\b|^discount$",
    "forward": r"(?<!ultimate )(?<!going )\b(forwards?|fwd)\b",
    "par": r"\bpar\b(?! (funds?|business|polic|maturite|echeance))",
    "spot": r"\b(spot|zero)\b",
}
_ORIGIN = r"(?i)\b(derived|bootstrapped|converted|implied) from\b.*"  # what the figures no longer are
_NOT_ANNUAL = r"(?i)(continuous|semi-? ?annual)(ly)?[- ]compound|compounded (continuous|semi)"
_NOT_ANNUAL_HEADER = r"(?i)continuous|semi-? ?annual"
_LONGEST = 1_000


def curve_kind(header: str) -> CurveHolds | None:
    """What a header says that its figures are."""
    text = " ".join(names.words(header))
    return next((kind for kind, pattern in _KINDS.items() if re.search(pattern, text)), None)


def _maturity(grid: Grid, cell: Cell, column: int, line: int, per_year: float) -> float:
    number, unit = (grid.number(cell, column, line), None) if is_number(cell) else names.span(cell)
    years = number / (unit or per_year)
    if not 0 <= years <= _LONGEST:
        raise grid.error(
            f'{show(cell)} is not a maturity. Write the time from the valuation date, as 10 or "3 Mo", or '
            "name the right column with row_labels.",
            line,
        )
    return years


def _titled_periods(grid: Grid) -> float:
    """12 under a title that says `Maturities in months`."""
    said = re.search(
        r"(?i)\b(maturit(y|ies)|terms?|tenors?) \(?(in )?(months|quarters|weeks|days)", " ".join(grid.titles)
    )
    return names.periods_a_year(said[4]) if said else 1


def _check_remarks(grid: Grid, stated: CurveHolds | None, header: str, values: Floats) -> None:
    remarks = {re.sub(_ORIGIN, "", remark): remark for remark in grid.remarks()}
    # Where the columns are quoted in several ways, the chosen one's header has been heeded.
    several = any(re.search(_NOT_ANNUAL_HEADER, name) for name in grid.names) and "annual" in header.lower()
    if not several and "discount" not in (curve_kind(header), stated):
        for said, remark in remarks.items():
            if re.search(_NOT_ANNUAL, said):
                raise grid.error(
                    f"{show(remark)} does not compound annually. Convert it, or give discount factors."
                )
    if stated is None and curve_kind(header) is None:
        kinds = {curve_kind(said): remark for said, remark in remarks.items()}
        for kind, remark in kinds.items() if "spot" not in kinds else ():
            # Figures as small as rates are no discount factors, whatever they are used to make.
            if kind is not None and (kind != "discount" or (values > 0.25).any()):
                message = f'{show(remark)} suggests other than spot rates. Give holds = "{kind}", or "spot".'
                raise grid.choice(message, "holds", kind, grid.line)


def maturities_across(grid: Grid) -> list[int]:
    """The columns headed by maturities, if the file has a curve a row."""
    heads = [names.span(header[-1] if header else "")[0] for header in grid.headers]
    columns = [n for n, head in enumerate(heads) if 0 <= head <= _LONGEST]
    down = grid.first(names.names_maturity)
    if down is not None and not names.span(grid.cells[0][down])[0] <= _LONGEST:
        down = None
    return columns if len(columns) > 1 and down is None else []


def _across(grid: Grid, columns: list[int], options: ColumnOptions) -> tuple[Floats, list[int]]:
    if options.column is not None:
        raise grid.error("this file has a curve a row. Remove column, and choose the row with where.")
    if len(grid.cells) > 1:
        key = next((n for n in range(len(grid.names)) if n not in columns and n not in grid.filters), 0)
        name = grid.names[key] if grid.names[key].isidentifier() else show(grid.names[key])
        raise grid.choice(
            f"it has {len(grid.cells)} curves, one a row. Choose one, as with "
            f"where = {{ {name} = {show(text_of(grid.cells[0][key]))} }}.",
            "where",
            {grid.names[key]: text_of(grid.cells[0][key])},
        )
    per_year = _titled_periods(grid)
    # Beside "Month", "2020-03" is the curve's date; but "rate" shows that the header counts months.
    if columns[0] and re.fullmatch(r"(?i).*(rate|spot|yield|forward|discount).*", text_of(grid.cells[0][0])):
        per_year = max(per_year, names.periods_a_year(grid.names[0]))
    years = [_maturity(grid, grid.headers[n][-1], n, grid.line, per_year) for n in columns]
    if len(set(years)) < len(years):
        raise grid.error("two columns have the same maturity. Remove one.", grid.line)
    return np.array(years), columns


def _down(grid: Grid, options: ColumnOptions, holds: CurveHolds) -> tuple[Floats, list[int]]:
    if options.row_labels is not None:
        labels = grid.only(grid.matching(options.row_labels), "row_labels")
    elif (named := grid.first(names.names_maturity)) is not None:
        labels = named
    else:
        free = [n for n in range(len(grid.names)) if n not in grid.filters]
        labels = next((n for n in free if not isnan(names.span(grid.cells[0][n])[0])), 0)
    columns = grid.numeric if options.column is None else grid.matching(options.column)
    columns = [n for n in columns if n != labels and n not in grid.filters]
    if options.column is None:
        columns = [n for n in columns if n > labels or grid.names[n]]
    column = grid.only([n for n in columns if curve_kind(grid.names[n]) == holds] or columns)
    if options.row_labels is None:
        if not any(map(names.names_maturity, grid.headers[labels])):
            grid.sole_labels(labels, [column])
        labels = grid.beside(labels, column, names.names_maturity)
    said = curve_kind(grid.names[column])
    if said not in (None, holds):
        raise grid.choice(
            f'column {grid.label(column)} is read as holds = "{holds}", against its header. '
            f'Give holds = "{said}".',
            "holds",
            said,
            grid.line,
        )
    if holds != "discount" and re.search(_NOT_ANNUAL_HEADER, grid.names[column]):
        raise grid.error(
            f"column {grid.label(column)} does not compound annually. Convert it, or give discount factors.",
            grid.line,
        )
    per_year = names.periods_a_year(grid.names[labels])
    if per_year == 1 and "year" not in grid.names[labels].lower():
        per_year = _titled_periods(grid)
    seen: dict[float, int] = {}
    for row, (line, cell) in enumerate(zip(grid.lines, grid.column(labels), strict=True)):
        years = _maturity(grid, cell, labels, line, per_year)
        if seen.setdefault(years, row) != row:
            raise grid.repeated(f"maturity {text_of(cell)}", seen[years], row, [labels, column])
    return np.array(list(seen)), [column]


def read_curve(grid: Grid, options: ColumnOptions, stated: CurveHolds | None) -> CurvePoints:
    holds = stated or "spot"
    across = maturities_across(grid) if options.row_labels is None else []
    years, columns = _across(grid, across, options) if across else _down(grid, options, holds)
    unit = grid.unit(columns, options.unit)
    order = np.argsort(years)
    years, values = years[order], grid.figures(columns, unit).ravel()[order]
    _check_remarks(grid, stated, grid.names[columns[0]], values)
    lines = np.broadcast_to(grid.lines, years.shape)[order]
    blank = np.isnan(values)
    # Publishers leave a tenor blank on days without a quote, and one curve may end before its neighbours.
    if not across or blank.all():
        needed = len(blank) if len(grid.numeric) <= 2 else len(np.trim_zeros(~blank, "b")) or 1
        for row in order[:needed][blank[:needed]][:1]:
            raise grid.blank(0 if across else row, columns[0])
    years, values, lines = years[~blank], values[~blank], lines[~blank]

    def refuse(wrong: np.ndarray, complaint: str, percent: bool = False) -> None:
        for row in np.flatnonzero(wrong)[:1]:
            place = f"{show(float(values[row]))} at maturity {show(float(years[row]))}"
            if percent and values.max() > 1.5:
                raise grid.choice(f"{place} {complaint}", "unit", "percent", int(lines[row]))
            raise grid.error(f"{place} {complaint}", int(lines[row]))

    if holds == "discount":
        refuse(values <= 0, "is no discount factor: it must be above 0. Correct it, or holds.")
        refuse(
            (years == 0) & (np.abs(values - 1) > 1e-12),
            "is no discount factor: it must be 1. Correct it, or holds.",
        )
        if unit is None:
            refuse(
                np.abs(np.log(values)) > 0.4 * np.maximum(years, 1),
                'is unlikely as a discount factor. Correct holds, or give unit = "percent", '
                'or "decimal" if it is right.',
            )
    else:
        if unit is None:
            refuse(
                np.abs(values) > 0.25,
                'is very high for a rate of interest. Give unit = "percent", or "decimal" if it is right, '
                'or holds = "discount".',
                percent=True,
            )
        refuse(values <= -1, "is no rate of interest: it must be above -100%. Correct it, or unit.")
    parts = [Path(grid.source.name).name, *(text_of(value) for value in options.where.values())]
    return CurvePoints(
        ", ".join(filter(None, parts + [grid.names[columns[0]]] * (not across))), years, values
    )
