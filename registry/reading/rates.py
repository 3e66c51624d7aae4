"""Tables of decrement rates and of their improvement."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...specs.errors import ThieleError, ThieleWarning, show
from ...specs.sources import ColumnOptions, Holds, Unit
from ...specs.tables import Flags, Floats, ImprovementTable, RateTable, Series, probabilities_from_survivors
from .claims import by_claim_duration, read_claims
from .grid import Grid, find_grids, only_grid
from .layout import Layout, find_layout
from .sources import Source

_UNIT = 'give unit = "percent" or "per-mille"'
_NOT_YEARLY = (
    r"(?i)(month|quarter|week)ly ((lapse|mortality|death|surrender|recovery|termination) )?(q|rate|prob)"
    r"|per month|\b(qx?|rates?) \(?monthly(?! (pay|prem))"
)
# To demographers, "death rates" are central rates.
_NOT_Q = (
    r"(?i)\b((?<!\bin[ -])forces? of|intensit(y|ies)|hazard rates?|central (death |mortality )?rates?"
    r"|death rates|m(?-i:x))\b"
)
_IN_WORDS = {"q": "probabilities", "l": "survivors", "force": "forces"}


def read_rate_table(source: Source, options: ColumnOptions, holds: Holds | None) -> RateTable:
    if all(map(by_claim_duration, source.sheets)):
        return read_claims(source, options, holds)
    return read_rates(rate_layouts(source, options, holds), options, holds)


def rate_layouts(source: Source, options: ColumnOptions, holds: Holds | None) -> list[Layout]:
    """One table, or a select table and then its ultimate rates."""
    prefer = [holds] if holds else ["q", "l", "force"]
    axes = [sheet.catalogue.axes if sheet.catalogue else () for sheet in source.sheets]
    if options.sheet is None and axes == [("age", "duration"), ("age",)]:
        parts = [options.model_copy(update={"sheet": number}) for number in (1, 2)]
        return [rate_layouts(source, part, holds)[0] for part in parts]
    refusals = [sheet.catalogue.refusal if sheet.catalogue else "" for sheet in source.sheets]
    if options.sheet is None and all(refusals):
        raise source.error(refusals[0])
    grids = find_grids(source, options)
    _check_catalogue(grids[0])
    if len(grids) == 2 and options.column is None and not options.where:
        try:
            pair = [find_layout(grid, options, prefer) for grid in grids]
        except ThieleError:
            pair = []
        if [layout.axes for layout in pair] == [("age", "duration"), ("age",)]:
            return pair
    return [find_layout(only_grid(grids), options, prefer)]


def read_rates(layouts: list[Layout], options: ColumnOptions, stated: Holds | None) -> RateTable:
    main = layouts[0]
    holds = _holds(main, stated)
    if holds == "l" and main.axes == ("age", "duration") and len(layouts) == 1:
        parts = _select_survivors(main)
    else:
        parts = [_rates(layout, options.unit, holds, stated is not None) for layout in layouts]
    name, citation = origin(main, whole=len(layouts) > 1)
    table = RateTable(name, "force" if holds == "force" else "q", citation)
    if main.axes == ("age", "duration"):
        ultimate = parts[1] if len(parts) > 1 else None
        if ultimate is None and main.grid.sheet.catalogue:
            # Its last column is one more select year, not ultimate: what follows it is not known.
            blank = np.pad(parts[0].values, ((0, 0), (0, 1)), constant_values=np.nan)
            parts[0] = Series(parts[0].first, blank)
        return replace(table, select=parts[0], by_age=ultimate, select_rows=main.select_rows())
    if main.axes == ("age", "year"):
        return replace(table, by_year=parts[0])
    return replace(table, by_age=parts[0]) if main.axes == ("age",) else replace(table, by_duration=parts[0])


def origin(layout: Layout, whole: bool = False) -> tuple[str, str]:
    """A table's name and source, for results to cite."""
    grid = layout.grid
    several = len(grid.source.sheets) > 1
    if about := grid.sheet.catalogue:
        return about.description if several and not whole else about.title, about.source
    parts = [Path(grid.source.name).name, *[grid.sheet.name] * several]
    parts += [f"{name} {show(value)}" for name, value in grid.options.where.items()]
    parts += [grid.names[layout.columns[0]]] * (len(layout.columns) == 1)
    return ", ".join(filter(None, parts)), " ".join(" ".join(grid.titles).split())[:300]


def _check_catalogue(grid: Grid) -> None:
    if (about := grid.sheet.catalogue) and about.refusal:
        raise grid.error(about.refusal)
    if by_claim_duration(grid.sheet):
        raise grid.error("it is by claim duration. Use it only as a rate, from a file of nothing else.")


def _holds(layout: Layout, stated: Holds | None) -> Holds:
    grid, said = layout.grid, layout.measure()
    if about := grid.sheet.catalogue:
        if about.content == "improvement":
            raise grid.error("it holds yearly improvements, not rates. Use it in a rate's improvement.")
        return stated or ("l" if about.content == "survivors" else "q")
    column = f"column {grid.label(layout.columns[0])}"
    if re.search(_NOT_YEARLY, grid.names[layout.columns[0]].replace("_", " ")):
        raise grid.error(
            f"{column} does not hold yearly rates. Convert it, or read it as a look-up.", grid.line
        )
    for holds in ("q", "l", "force"):
        if said == holds:
            if stated not in (None, holds):
                raise grid.error(
                    f'{column} holds {_IN_WORDS[holds]}, but holds = "{stated}". Remove holds, or choose '
                    "another column.",
                    grid.line,
                )
            return holds
    if said is not None and stated is None:
        raise grid.error(
            f'{column} seems to hold {said}. Choose another column, or say what it holds with holds = "q", '
            '"l" or "force".',
            grid.line,
        )
    for remark in (*grid.remarks(), *grid.headers[layout.columns[0]][:-1]) if stated is None else ():
        if re.search(_NOT_Q, remark) or re.search(_NOT_YEARLY, remark):
            raise grid.error(
                f"{show(remark)} suggests that {column} holds no yearly probabilities. Say what it holds "
                'with holds = "q" or "force"; a central rate is near the force.',
                grid.line,
            )
    return stated or "q"


def _refuse(grid: Grid, wrong: Flags, values: Floats, lines: Floats, complaint: str) -> None:
    if wrong.any():
        raise grid.error(f"{show(float(values[wrong][0]))} {complaint}", int(lines[wrong][0]))


def _rates(layout: Layout, stated_unit: Unit | None, holds: Holds, stated: bool) -> Series:
    grid = layout.grid
    unit = None if holds == "l" else grid.unit(layout.columns, stated_unit)
    series, lines = layout.read(unit)
    values = series.values
    _refuse(grid, values < 0, values, lines, "is negative, which no rate or number of lives is. Correct it.")
    if holds == "l":
        if values.ndim > 1 or len(values) < 2:
            raise grid.error("survivors are read from one column of two ages or more. Give q instead.")
        rising = np.diff(values, prepend=values[0]) > 0
        _refuse(grid, rising, values, lines, "is more survivors than a year before. Correct it, or holds.")
        _refuse(grid, values[:1] == 0, values[:1], lines[:1], "survivors cannot start a table. Correct it.")
        return Series(series.first, probabilities_from_survivors(values))
    falling = values.ndim == 1 and len(values) > 2 and bool((np.diff(values) <= 0).all())
    if falling and not stated and values[0] > values[-1] and values[0] >= 0.9 and layout.measure() is None:
        raise grid.error(
            f"the figures fall from {show(float(values[0]))}, as survivors do. Say what they are with "
            'holds = "l" or "q".',
            int(lines[0]),
        )
    if holds == "q":
        way_out = (
            "Correct it, or unit." if unit else f'If it is not a decimal, {_UNIT}; or give holds = "force".'
        )
        _refuse(grid, values > 1, values, lines, f"is above 1, so it is no probability. {way_out}")
    elif unit is None:
        _refuse(
            grid,
            values > 20,
            values,
            lines,
            f'is very high for a force: {_UNIT}, or "decimal" if it is right.',
        )
    if unit is None and layout.axes == ("age",) and not grid.sheet.catalogue:
        young, working = (
            values[max(0, start - series.first[0]) : max(0, end - series.first[0])]
            for start, end in ((0, 50), (35, 61))
        )
        doubt = ""
        if layout.measure() == "q" and len(young) > 4 and np.median(young) > 0.2:
            doubt = "q is above 0.2 at most ages under 50"
        elif len(working) > 14 and working[-1] > max(0.1, 2 * working[0]) and (np.diff(working) > 0).all():
            doubt = "the rates rise as mortality does, but pass 0.1 by age 60"
        if doubt:
            warnings.warn(f'{grid.source.name}: {doubt}: {_UNIT}, or "decimal".', ThieleWarning, stacklevel=2)
    return series


def _select_survivors(layout: Layout) -> list[Series]:
    """Select and ultimate probabilities from rows of l[x], l[x]+1, ..., l(x+n)."""
    grid = layout.grid
    series, lines = layout.read(None)
    lives, age = series.values, series.first[0]
    if layout.select_rows() != "entry-age" or len(lives) < 2:
        raise grid.error(
            'select survivors need rows by entry age. Head their first column "entry age".', grid.line
        )
    wrong = (lives <= 0) | (np.diff(lives, prepend=lives[:, :1]) > 0)
    wrong[1:, -1] |= np.diff(lives[:, -1]) > 0
    _refuse(grid, wrong, lives, lines, "is no survivors, or more than a year before. Correct it.")
    probabilities = -np.diff(lives) / lives[:, :-1]
    ultimate = -np.diff(lives[:, -1]) / lives[:-1, -1]
    return [Series((age, 0), probabilities), Series((age + probabilities.shape[1],), ultimate)]


def improvement_layout(source: Source, options: ColumnOptions) -> Layout:
    grid = only_grid(find_grids(source, options))
    _check_catalogue(grid)
    return find_layout(grid, options, ["improvements"], long_years=True)


def read_improvement(layout: Layout, options: ColumnOptions) -> ImprovementTable:
    grid, about = layout.grid, layout.grid.sheet.catalogue
    said = about.content_name if about and about.content != "improvement" else None
    if layout.measure() in _IN_WORDS and options.column is None:
        said = _IN_WORDS[layout.measure() or ""]
    if said is not None:
        raise grid.error(f"it holds {said}, not yearly improvements. Choose another table or column.")
    if "duration" in layout.axes:
        raise grid.error("improvements are by age, or by age and calendar year, but this is by duration.")
    unit = grid.unit(layout.columns, options.unit)
    series, lines = layout.read(unit)
    values = series.values
    if unit is None and (values < 0).any() and not (values > 0).any():
        raise grid.error(
            "no figure is positive, so it seems to give changes, where an improvement is a reduction. "
            'Reverse the signs, or give unit = "decimal" if the rate does rise.'
        )
    if unit is None:
        complaint = (
            'is very high for a yearly improvement. Give unit = "percent", or "decimal" if it is right; '
            "a factor such as 0.99 must be written as the reduction, 0.01."
        )
        _refuse(grid, np.abs(values) > 0.25, values, lines, complaint)
    _refuse(
        grid, np.abs(values) >= 1, values, lines, "is no yearly improvement: it is 100% or more. Correct it."
    )
    name, citation = origin(layout)
    return ImprovementTable(name, series, citation)
