"""Tables of decrement rates."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...arrays import Floats
from ...errors import ThieleError, show
from ...language.sources import ColumnOptions, Holds
from ...model.tables import RateTable, Series
from ..sheets.find_grids import only_grid
from ..sheets.grid import Grid
from ..sheets.sources import OpenedFile
from .checks import check_rates, refuse, warn_of_idle_keys
from .claims import by_claim_duration, read_claims
from .guess_layout import find_layout
from .labels import names_birth_year, says_calendar_years, whole_labels
from .layout import RateLayout
from .pages import check_unread, find_tables
from .survivors import select_survivors, survivors_by_age

_NOT_YEARLY = (
    r"(?i)(month|quarter|week)ly ((lapse|mortality|death|surrender|recovery|termination) )?(q|rate|prob)"
    r"|per month|\b(qx?|rates?) \(?monthly(?! (pay|prem))"
)
# To demographers, "death rates" are central rates.
_NOT_Q = (
    r"(?i)\b((?<!\bin[ -])forces? of|intensit(y|ies)|hazard rates?|central (death |mortality )?rates?"
    r"|death rates|m(?-i:x))\b"
)
MEASURE_NAMES = {"q": "probabilities", "l": "survivors", "force": "forces"}


def read_rate_table(source: OpenedFile, options: ColumnOptions, holds: Holds | None) -> RateTable:
    """The rates in a file. `holds` is what the spec says that its figures are, or None."""
    if all(map(by_claim_duration, source.sheets)):
        return read_claims(source, options, holds)
    return read_rates(rate_layouts(source, options, holds), options, holds)


def rate_layouts(source: OpenedFile, options: ColumnOptions, holds: Holds | None) -> list[RateLayout]:
    """The layout of the table that is meant, or those of a select table and of its ultimate rates."""
    prefer = [holds] if holds else ["q", "l", "force"]
    axes = [sheet.catalogue.axes if sheet.catalogue else () for sheet in source.sheets]
    if options.sheet is None and axes == [("age", "duration"), ("age",)]:
        parts = [options.model_copy(update=keys) for keys in ({"sheet": 1}, {"sheet": 2, "across": None})]
        return [rate_layouts(source, part, holds)[0] for part in parts]
    refusals = [sheet.catalogue.refusal if sheet.catalogue else "" for sheet in source.sheets]
    if options.sheet is None and all(refusals):
        raise source.error(refusals[0])
    grids = find_tables(source, options)
    check_catalogue(grids[0])
    if len(grids) == 2 and options.column is None and not options.where:
        try:
            by_age = options.model_copy(update={"across": None})
            grids[1].options = by_age
            pair = [find_layout(grids[0], options, prefer), find_layout(grids[1], by_age, prefer)]
        except ThieleError:
            pair = []
        if [layout.axes for layout in pair] == [("age", "duration"), ("age",)]:
            return pair
    return [find_layout(only_grid(grids), options, prefer)]


def read_rates(layouts: list[RateLayout], options: ColumnOptions, stated: Holds | None) -> RateTable:
    """The table that `rate_layouts` found. `stated` is what the spec says that its figures are."""
    main = layouts[0]
    holds = held_by(main, stated)
    warn_of_idle_keys(main, options, holds)
    select_rows = main.select_rows() if main.axes == ("age", "duration") else None
    if holds == "l" and main.axes == ("age", "duration") and len(layouts) == 1:
        select_rows = getattr(options, "select_rows", None) or select_rows
        parts = select_survivors(main, select_rows)
    else:
        parts = [_figures(layout, options, holds, stated is not None) for layout in layouts]
    name, citation = name_and_source(main, whole=len(layouts) > 1)
    unread = check_unread(layouts[-1], options)
    table = RateTable(name, "force" if holds == "force" else "q", citation, unread=unread)
    match main.axes:
        case ("age", "duration"):
            ultimate = parts[1] if len(parts) > 1 else None
            table = replace(table, select=parts[0], by_age=ultimate, select_rows=select_rows)
            return _with_last_duration(table, main, options)
        case ("age", "year"):
            return replace(table, by_year=parts[0])
        case ("age", "birth-year"):
            return replace(table, by_birth_year=parts[0])
        case ("age",):
            return replace(table, by_age=parts[0])
    return replace(table, by_duration=parts[0])


def _with_last_duration(table: RateTable, layout: RateLayout, options: ColumnOptions) -> RateTable:
    """Decide whether a select table's last column is ultimate, or one more select year."""
    assert table.select is not None
    grid, ultimate = layout.grid, getattr(options, "ultimate", None)
    first, values = table.select.first, table.select.values
    if table.by_age is not None:
        if ultimate == "last-column":
            grid.warn('the file has ultimate rates of its own, so ultimate = "last-column" changes nothing.')
    elif ultimate not in (None, "last-column"):
        values = values[:, :-1] if layout.ends_in_ultimate() and values.shape[1] > 1 else values
    elif ultimate is None and grid.sheet.catalogue:
        # Its last column is one more select year, not ultimate: what follows it is not known.
        values = np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan)
    elif ultimate is None and not layout.ends_in_ultimate():
        last = max(filter(None, whole_labels(layout.labels_of("duration"))), default=values.shape[1] - 1)
        grid.warn(
            f'its last duration, "{last}", is taken for the '
            'ultimate rates, though the file does not say so. Give ultimate = "last-column", or say where '
            'they are, as with ultimate = { sheet = "Ultimate" } or { table = "ultimate.csv" }.',
            grid.line,
        )
    return replace(table, select=Series(first, values))


def name_and_source(layout: RateLayout, whole: bool = False) -> tuple[str, str]:
    """A table's name and source, for results to cite. `whole` says that all the file's tables are used."""
    grid = layout.grid
    several = len(grid.source.sheets) > 1
    if about := grid.sheet.catalogue:
        return about.description if several and not whole else about.title, about.source
    parts = [Path(grid.source.name).name, *[grid.sheet.name] * several]
    parts += [f"{name} {show(value)}" for name, value in grid.options.where.items()]
    parts += [grid.names[layout.columns[0]]] * (len(layout.columns) == 1)
    return ", ".join(filter(None, parts)), " ".join(" ".join(grid.titles).split())[:300]


def check_catalogue(grid: Grid) -> None:
    """Refuse a table whose format says that it holds no yearly figures by age."""
    if (about := grid.sheet.catalogue) and about.refusal:
        raise grid.error(about.refusal)
    if by_claim_duration(grid.sheet):
        raise grid.error("it is by claim duration. Use it only as a rate, from a file of nothing else.")


def held_by(layout: RateLayout, stated: Holds | None) -> Holds:
    """What a table's figures are, by the spec's `holds` and by the file's own words, which must agree."""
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
                    f'{column} holds {MEASURE_NAMES[holds]}, but holds = "{stated}". Remove holds, or choose '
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
    return stated or ("l" if _are_generations_of_survivors(layout) else "q")


def _figures(layout: RateLayout, options: ColumnOptions, holds: Holds, stated: bool) -> Series:
    """The probabilities or forces, along the layout's axes."""
    grid = layout.grid
    unit = None if holds == "l" else grid.unit(layout.columns, options.unit)
    series, lines = layout.read(unit)
    values = series.values
    refuse(grid, values < 0, values, lines, "is negative, which no rate or number of lives is. Correct it.")
    late = _late_starts(values)
    key = "down" if layout.down == "year" else "across"
    declared = "year" in (options.down, options.across)
    guessed = "year" in layout.axes and not declared and not grid.sheet.catalogue
    if guessed and (sign := _sign_of_birth_years(layout, options, series, holds)):
        grid.warn(
            f'its years are read as calendar years, but {sign}. Give {key} = "birth-year" or "year".',
            grid.line,
        )
    if holds == "l":
        return survivors_by_age(grid, series, lines)
    if late and layout.axes[-1] == "birth-year":  # a zero there stands for an age before the table begins
        series = Series(series.first, np.where(np.logical_or.accumulate(values > 0), values, np.nan))
    check_rates(layout, series, lines, unit, holds, stated)
    return layout.with_younger_ages(series)


def _sign_of_birth_years(layout: RateLayout, options: ColumnOptions, series: Series, holds: Holds) -> str:
    """Why the years of a table could be years of birth; the text is empty if nothing suggests it."""
    if _late_starts(series.values):
        return "each starts at a younger age than the one before, as years of birth do"
    if says_calendar_years(layout.grid):
        return ""
    if holds == "l":
        return "survivors are as often printed by year of birth"
    # A life that entered after the last year is refused without `beyond`, and so needs no warning.
    first, last = series.first[1], series.first[1] + series.values.shape[1] - 1
    if getattr(options, "beyond", None) == "repeat" and first < 2000 and last < 2025:
        return f'they end in {last}, which beyond = "repeat" takes for every later year'
    return ""


def _late_starts(values: Floats) -> bool:
    """Whether columns start at ever younger ages, as generations do in a table that begins in one year."""
    starts = np.argmax(values > 0, axis=0) if values.ndim > 1 else np.zeros(0)
    return len(starts) > 2 and bool(np.isin(np.diff(starts), (0, -1)).all() and starts[0] - starts[-1] > 1)


def _are_generations_of_survivors(layout: RateLayout) -> bool:
    """Whether a table by year or by year of birth, whose header names no measure, plainly holds survivors."""
    grid = layout.grid
    by_year = layout.axes[-1] in ("year", "birth-year") or names_birth_year(grid.names[layout.columns[0]])
    if not by_year or getattr(grid.options, "unit", None):
        return False
    values = layout.read(None)[0].values
    values = np.where(np.logical_or.accumulate(values > 0), values, np.nan)
    falls = np.diff(values, axis=0)
    return bool((values >= 1000).any() and (falls < 0).any() and not (falls > 0).any())
