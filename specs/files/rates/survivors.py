"""Probabilities from tables of survivors."""

import numpy as np

from ...arrays import Floats
from ...model.tables import Series, probabilities_from_survivors
from ..sheets.grid import Grid
from .checks import refuse
from .labels import SelectRows
from .layout import RateLayout

_RISING = "is more survivors than a year before. Correct it, or holds."


def survivors_by_age(grid: Grid, series: Series, lines: Floats) -> Series:
    """Yearly probabilities from survivors by age, or by age and year with a life table in each column.

    Zeros before a column's first survivors stand for ages that it does not cover.
    """
    if len(series.values) < 2:
        raise grid.error("survivors are read from two ages or more. Give q instead.")
    begun = np.logical_or.accumulate(series.values > 0)
    all_zero = ~begun.any(keepdims=True) & (series.values == 0)
    refuse(grid, all_zero, series.values, lines, "survivors cannot start a table. Correct it.")
    start = min(int(np.argmax(begun.reshape(len(begun), -1).any(axis=1))), len(begun) - 2)
    lives, lines = np.where(begun, series.values, np.nan)[start:], lines[start:]
    refuse(grid, np.diff(lives, axis=0, prepend=lives[:1]) > 0, lives, lines, _RISING)
    return Series((series.first[0] + start, *series.first[1:]), probabilities_from_survivors(lives), lives)


def select_survivors(layout: RateLayout, rows: SelectRows | None) -> list[Series]:
    """Select and then ultimate probabilities, from a table of select survivors whose last column is ultimate.

    A row by entry age holds l[x], l[x]+1, ..., l(x+n), and one by attained age l[x], l[x-1]+1, ..., l(x).
    """
    grid = layout.grid
    series, lines = layout.read(None)
    lives, age = series.values, series.first[0]
    if rows is None or len(lives) < 2:
        raise grid.error(
            'select survivors need two ages or more, and select_rows = "entry-age" or "attained-age".',
            grid.line,
        )
    wrong = lives <= 0
    wrong[1:, -1] = lives[1:, -1] < 0  # the ultimate survivors may die out
    refuse(grid, wrong, lives, lines, "is no survivors. Correct it.")
    # A year later, a life is one column to the right and, by attained age, one row down.
    step = int(rows == "attained-age")
    now, later = lives[: len(lives) - step, :-1], lives[step:, 1:]
    refuse(grid, later > now, later, lines[step:, 1:], _RISING)
    refuse(grid, np.diff(lives[:, -1]) > 0, lives[1:, -1], lines[1:, -1], _RISING)
    first_ultimate = age if step else age + now.shape[1]
    return [
        Series((age, 0), (now - later) / now),
        Series((first_ultimate,), probabilities_from_survivors(lives[:, -1])),
    ]
