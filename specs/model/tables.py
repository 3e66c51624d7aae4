"""What a file was understood to hold: plain numbers, with their origin."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices
from ..language.sources import Compounding, CurveHolds


@dataclass(frozen=True, eq=False)
class Series:
    """Figures for consecutive whole numbers on each axis, counted from `first`. NaN is a blank.

    If the figures are probabilities that were worked out from `survivors`, those have one more age.
    """

    first: tuple[int, ...]
    values: Floats
    survivors: Floats | None = None


@dataclass(frozen=True, eq=False)
class RateTable:
    """Probabilities or forces, yearly except in `by_claim`. Survivors are held as probabilities.

    - `by_age` alone: an ultimate table.
    - `select` (age by completed years, from 0), then `by_age`; without it the last column is ultimate.
    - `by_year`: age by calendar year.
    - `by_birth_year`: age by year of birth.
    - `by_duration`: completed years from 0, whatever the age.
    - `by_claim`: age at the start of a claim by period, whose bounds are `periods`, in years since then.

    `unread` says where the file goes on past the last age that was read, and is empty if it does not.
    """

    name: str
    holds: Literal["q", "force"]
    source: str = ""
    by_age: Series | None = None
    select: Series | None = None
    select_rows: Literal["entry-age", "attained-age"] | None = None  # None: the file does not settle it
    by_year: Series | None = None
    by_duration: Series | None = None
    by_claim: Series | None = None
    periods: Floats | None = None
    by_birth_year: Series | None = None
    unread: str = ""


@dataclass(frozen=True, eq=False)
class ImprovementTable:
    """Yearly reductions by age, or by age and the calendar year that the reduction leads into.

    With `by_birth_year` the second axis is the year of birth. With `open_ended` the last age stands for all
    older ones too.
    """

    name: str
    rates: Series
    source: str = ""
    by_birth_year: bool = False
    open_ended: bool = False


@dataclass(frozen=True, eq=False)
class CurvePoints:
    """A curve's figures, as decimals, at increasing maturities in years.

    The figures are as the file quotes them, and a forward rate stands at the end of its period.
    `continuation` says where the file holds later maturities that were not read, or is empty.
    """

    name: str
    maturities: Floats
    values: Floats
    holds: CurveHolds = "spot"
    compounding: Compounding = 1
    continuation: str = ""


@dataclass(frozen=True, eq=False)
class LookupRows:
    """A look-up table in long form: an array (of floats, or of `str` objects) for each key."""

    name: str
    keys: tuple[NDArray[np.float64] | NDArray[np.object_], ...]
    values: Floats


@dataclass(frozen=True, eq=False)
class Column:
    """A column of a policy file: each cell is a number or a word.

    Where `codes` is -1, or is None, the cell is in `numbers`. Elsewhere it is `words[code]`, and `numbers`
    is NaN. An empty cell is the word "".
    """

    numbers: Floats
    codes: Indices | None = None
    words: tuple[str, ...] = ()

    def cell(self, row: int) -> float | str:
        """Return the number or the word in a row, counted from 0."""
        code = -1 if self.codes is None else self.codes[row]
        return float(self.numbers[row]) if code < 0 else self.words[code]


def probabilities_from_survivors(survivors: Floats) -> Floats:
    """Return q for every age but the last, from the survivors at each age. Where nobody is left it is 1."""
    alive = survivors[:-1]
    return np.divide(alive - survivors[1:], alive, out=np.ones_like(alive), where=alive != 0)
