"""The periods in which cash flows and moves are counted."""

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.expression import SAME_DATE
from .mesh import sort_keys


class MarkedPeriods:
    """The periods from each mark to the next, for marks by (policy, mark).

    A period holds its start, or with `holding_end` its end.
    """

    def __init__(self, marks: Floats, holding_end: bool) -> None:
        self.marks, self.count = marks, marks.shape[1]
        self._keys = sort_keys(np.arange(len(marks))[:, None], marks).ravel()
        self._nudge = -SAME_DATE if holding_end else SAME_DATE

    def of(self, rows: Indices, t: Floats) -> Indices:
        """Return the period in which each policy's time falls. Times outside go to the first or the last."""
        place = np.searchsorted(self._keys, sort_keys(rows, t + self._nudge)) - 1 - rows * self.count
        period: Indices = np.clip(place, 0, self.count - 1)
        return period
