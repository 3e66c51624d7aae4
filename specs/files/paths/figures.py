"""One series of scenario paths as it is written, before its figures are given a meaning."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Indices
from ...errors import ThieleError, show
from ...language.base import is_number


@dataclass(frozen=True)
class PathFigures:
    """Figures by (time, scenario), in which NaN is a blank, and the `source` that errors name.

    `times` are in years, and `numbers` are the scenarios' own. Either is None where the source gives none.
    """

    source: str
    values: Floats
    times: Floats | None = None
    numbers: Indices | None = None

    def place(self, row: int, column: int) -> str:
        """Say where a figure is, in words such as "scenario 3 at t = 2"."""
        scenario = column + 1 if self.numbers is None else self.numbers[column]
        when = f"in column {row + 1}" if self.times is None else f"at t = {show(float(self.times[row]))}"
        return f"scenario {scenario} {when}"

    def error(self, message: str) -> ThieleError:
        """Give an error that names the source."""
        return ThieleError(message, file=self.source)


def from_lists(rows: object) -> PathFigures:
    """Take a list with a list of figures for each scenario, or an array by (scenario, time)."""
    listed = rows.tolist() if isinstance(rows, np.ndarray) and rows.dtype.kind not in "fiu" else rows
    assert isinstance(listed, list | tuple | np.ndarray)
    if not len(listed):
        raise ThieleError("there are no paths. Give a list of figures for each scenario.")
    for number, row in enumerate(listed, 1):
        if not isinstance(row, list | tuple | np.ndarray) or not len(row):
            way_out = "Give a list of figures for each scenario, as in [[0.02, 0.03], [0.02, 0.01]]."
            raise ThieleError(f"scenario {number} is {show(row)}. {way_out}")
        if len(row) != len(listed[0]):
            raise ThieleError(
                f"scenario {number} has {len(row)} figures, but scenario 1 has {len(listed[0])}. "
                "Make all the paths equally long."
            )
        if isinstance(row, np.ndarray):
            is_numeric = row.ndim == 1 and row.dtype.kind in "fiu"
        else:
            is_numeric = set(map(type, row)) <= {float, int}
        for cell in () if is_numeric else row:
            if not is_number(cell):
                raise ThieleError(f"scenario {number} has {show(cell)}, which is not a number. Correct it.")
    return PathFigures("the list", np.array(listed, dtype=float).T.copy())
