"""Tables by age at the start of a claim and its duration: in weeks, then months, then years."""

import numpy as np

from ...arrays import Floats
from ...errors import show
from ...language.formats import Sheet
from ...language.sources import ColumnOptions, Holds
from ...model.tables import RateTable, Series
from ..sheets.find_grids import find_grids, only_grid
from ..sheets.sources import OpenedFile
from ..sheets.spelling import text_of

# Such tables go on with month 4 after week 13, so their year has 52 weeks.
PERIODS_A_YEAR = {"week": 52, "month": 12, "quarter": 4, "year": 1}
_OLDEST = 200
_AS_LOOKUP = "Read each table as a look-up in [tables]; thiele table gives the line."


def by_claim_duration(sheet: Sheet) -> bool:
    """Whether a sheet's format declares it to be by age and by weeks, months or years of a claim."""
    about = sheet.catalogue
    if about is None or about.axes not in [("age", unit) for unit in PERIODS_A_YEAR]:
        return False
    _, header = next(iter(sheet.rows()))
    return about.axes[1] != "year" or int(text_of(header[1])) <= 1600


def claim_periods(sheet: Sheet) -> list[str]:
    """The names of the periods that head such a sheet's columns, as in "week 2"."""
    assert sheet.catalogue is not None
    _, header = next(iter(sheet.rows()))
    return [f"{sheet.catalogue.axes[1]} {text_of(label)}" for label in header[1:]]


def read_claims(source: OpenedFile, options: ColumnOptions, holds: Holds | None) -> RateTable:
    """Join a file's tables into one by age and claim duration.

    Each figure is the probability for its own week, month or year.
    """
    catalogues = [sheet.catalogue for sheet in source.sheets if sheet.catalogue]
    for about in catalogues:
        if about.refusal or about.content != "rates":
            raise source.error(about.refusal or f"it holds no rates. {_AS_LOOKUP}")
    chosen = {"sheet": len(source.sheets) > 1 and options.sheet, "holds": holds not in (None, "q")}
    for key, given in (chosen | {"column": options.column, "where": options.where}).items():
        if given:
            raise source.error(f"a table by claim duration is read whole, as probabilities. Remove {key}.")
    parts = [_read_sheet(source, options, number) for number in range(1, len(source.sheets) + 1)]
    ages, periods, _ = parts[0]
    for number, (part_ages, later, _) in enumerate(parts[1:], 2):
        if part_ages != ages or later[0] != periods[-1]:
            raise source.error(
                f"its table {number} does not go on from table {number - 1}, at the same ages. {_AS_LOOKUP}"
            )
        periods = np.concatenate([periods, later[1:]])

    rates = Series((ages[0], 0), np.hstack([values for _, _, values in parts]))
    return RateTable(catalogues[0].title, "q", catalogues[0].source, by_claim=rates, periods=periods)


def _read_sheet(source: OpenedFile, options: ColumnOptions, number: int) -> tuple[list[int], Floats, Floats]:
    """The ages, the bounds of the periods in years, and the probabilities."""
    grid = only_grid(find_grids(source, options.model_copy(update={"sheet": number})))
    assert grid.sheet.catalogue is not None
    unit = grid.sheet.catalogue.axes[1]
    ages, labels = [int(text_of(cell)) for cell in grid.column(0)], [int(name) for name in grid.names[1:]]
    if (
        labels[0] < 1
        or labels[-1] > _OLDEST * PERIODS_A_YEAR[unit]
        or not 0 <= ages[0] <= ages[-1] <= _OLDEST
    ):
        raise grid.error(
            f"its {unit}s run from {labels[0]} to {labels[-1]} and its ages from {ages[0]} to {ages[-1]}. "
            f"Count the {unit}s from 1, and keep both within {_OLDEST} years."
        )
    values = grid.figures(range(1, len(grid.names)), options.unit)
    for row, column in np.argwhere((values < 0) | (values > 1))[:1]:
        raise grid.error(
            f"{show(float(values[row, column]))} is no probability. Correct it, or give unit.",
            grid.lines[row],
        )
    return ages, np.array([labels[0] - 1, *labels]) / PERIODS_A_YEAR[unit], values
