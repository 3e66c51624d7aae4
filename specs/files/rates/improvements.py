"""Tables of the yearly improvement of a rate."""

import re

import numpy as np

from ...arrays import Floats
from ...errors import show
from ...language.sources import ColumnOptions, ImprovementHolds, Unit
from ...model.tables import ImprovementTable, Series
from ..sheets.find_grids import only_grid
from ..sheets.grid import Grid
from ..sheets.sources import OpenedFile
from .checks import refuse, warn_of_idle_keys
from .decrements import MEASURE_NAMES, check_catalogue, name_and_source
from .guess_layout import find_layout
from .layout import RateLayout
from .pages import check_unread, find_tables

# How German and Austrian tables head a trend that acts through an exponent.
_EXPONENT = r"\bF_?\d?\([xy]\)|(?i:\bexp ?\(|lambda|λ|trend|\blog\b)"


def improvement_layout(source: OpenedFile, options: ColumnOptions) -> RateLayout:
    """The layout of the table of improvements that `options` point to."""
    grid = only_grid(find_tables(source, options))
    check_catalogue(grid)
    return find_layout(grid, options, ["improvements"])


def read_improvement(
    layout: RateLayout, options: ColumnOptions, stated: ImprovementHolds | None
) -> ImprovementTable:
    """The table as yearly reductions. `stated` is what the spec says that its figures are, or None."""
    grid, about = layout.grid, layout.grid.sheet.catalogue
    said = about.content_name if about and about.content != "improvement" else None
    if layout.measure() in MEASURE_NAMES and options.column is None and stated is None:
        said = MEASURE_NAMES[layout.measure() or ""]
    if said is not None:
        raise grid.error(f"it holds {said}, not yearly improvements. Choose another table or column.")
    if layout.measure() in MEASURE_NAMES and stated is None:
        grid.warn(
            f"column {grid.label(layout.columns[0])} seems to hold {MEASURE_NAMES[layout.measure() or '']}, "
            'not yearly improvements. Choose another column, or give holds = "reduction".',
            grid.line,
        )
    if "duration" in layout.axes:
        raise grid.error("improvements are by age, or by age and year, but this is by duration.")
    holds = stated or "reduction"
    warn_of_idle_keys(layout, options, holds)
    unit = grid.unit(layout.columns, options.unit)
    series, lines = layout.read(unit)
    _check_sign(grid, series.values, stated, unit)
    _check_size(grid, series.values, lines, unit)
    _check_yearly(layout, series.values)
    if stated is None and re.search(_EXPONENT, header := grid.names[layout.columns[0]]):
        grid.warn(
            f'{show(header)} may be the F of q exp(-F t). Give holds = "log-reduction" or "reduction".',
            grid.line,
        )
    falls = -series.values if holds.endswith("change") else series.values
    reductions = Series(series.first, -np.expm1(-falls) if holds.startswith("log") else falls)
    check_unread(layout, options, last_year_repeats=True)
    name, citation = name_and_source(layout)
    return ImprovementTable(
        name,
        layout.with_younger_ages(reductions),
        citation,
        by_birth_year="birth-year" in layout.axes,
        open_ended=layout.covers_older_ages(),
    )


def _check_sign(grid: Grid, values: Floats, stated: ImprovementHolds | None, unit: Unit | None) -> None:
    """Doubt a table that makes the rate rise at most ages, which is more often a slip of sign than meant."""
    holds = stated or "reduction"
    changes = holds.endswith("change")
    rising, falling = np.sum(values > 0), np.sum(values < 0)
    rising, falling = (rising, falling) if changes else (falling, rising)
    if rising <= falling:
        return
    other = holds.replace("change", "reduction") if changes else holds.replace("reduction", "change")
    message = (
        f"{'most' if falling else 'its'} figures have {'positive' if changes else 'negative'} signs, so as "
        f'{holds}s they make the rate rise. If it should fall, give holds = "{other}".'
    )
    if not falling and stated is None and unit is None:
        raise grid.error(f'{message} If it does rise, give holds = "reduction".')
    grid.warn(message)


def _check_yearly(layout: RateLayout, values: Floats) -> None:
    """Warn of a table by year whose figures seem to be totals since a base year."""
    if values.ndim < 2 or layout.grid.sheet.catalogue:
        return
    grid, sizes = layout.grid, np.abs(values)
    said = any(re.search(r"(?i)[ck]umul", text) for text in (*grid.remarks(), *grid.names))
    growing = values.shape[1] > 5 and (np.diff(sizes) >= 0).all() and (sizes[:, -1] > 5 * sizes[:, 0]).any()
    if said or (growing and sizes.max() > 0.1):
        grid.warn(
            "its figures seem to be cumulative, but each is read as the improvement of one year. Read "
            "cumulative factors as a look-up in [tables], and use that as the rate's scale."
        )


def _check_size(grid: Grid, values: Floats, lines: Floats, unit: Unit | None) -> None:
    sizes = np.abs(values)
    high = "is very high for a yearly improvement."
    if unit is None:
        way_out = 'Give unit = "percent"; a factor such as 0.99 must be written as the reduction, 0.01.'
        refuse(grid, sizes > 0.25, values, lines, f"{high} {way_out}")
    refuse(grid, sizes >= 1, values, lines, "is no yearly improvement: it is 100% or more. Correct it.")
    largest = float(np.nanmax(sizes))
    if largest > 0.25:
        grid.warn(f"{show(largest)} {high} Check unit.", int(lines[sizes > 0.25][0]))
    elif unit is None and (usual := float(np.nanmedian(sizes))) > 0.1:
        grid.warn(f'{show(usual)} {high} Give unit = "percent", or "decimal" if it is right.')
    elif unit not in (None, "decimal") and 0 < largest < 0.0005:
        grid.warn(f'no yearly improvement is above {show(largest)}. Check that the unit is "{unit}".')
