"""The losses and volumes of a whole book, added up chunk by chunk."""

import math
from collections.abc import Mapping

import numpy as np
import polars as pl

from ....specs.arrays import Floats
from ....specs.language.regime import Regime, Volume
from ...books.chunk_values import ChunkResults
from ...books.spool import Spool
from .chunk_losses import ChunkLosses, add_by_year
from .coverage import Coverage

_VALUES = {"id": "id", "reserve": "best_estimate", "ceded_reserve": "recoverable"}


class BookLosses:
    """The results so far of the stresses of these `names`. `later` has the sums of the run-off, by year.

    The policies' own figures are held if `keep` is true, dropped if it is false, or else added to that spool.
    """

    def __init__(self, names: list[str], keep: bool | Spool) -> None:
        self._names, self._keep = names, keep
        self.later: dict[str, Floats] = {}
        self.coverage = Coverage()
        self._today: dict[str, list[float]] = {}  # each chunk's sum, to be added exactly
        self._policies: list[pl.DataFrame] = []
        self._rejected: list[pl.DataFrame] = []

    def add(self, results: ChunkResults) -> None:
        """Take in the next chunk."""
        losses: ChunkLosses = results.analysed
        for name, column in losses.columns.items():
            self._today.setdefault(name, []).append(float(column.sum()))
        add_by_year(self.later, losses.run_off)
        self.coverage.add(losses.coverage)
        self._rejected.append(results.rejected)
        valued = results.policies
        zeros = pl.zeros(len(valued), eager=True)
        # A chunk in which no policy was valued lacks the column of reinsurance.
        columns = [valued[old].alias(new) for old, new in _VALUES.items() if old in valued]
        columns += [pl.Series(name, losses.columns.get(name, zeros)) for name in self._names]
        policies = pl.DataFrame(columns)
        if isinstance(self._keep, Spool) and len(policies):
            self._keep.add(policies)
        self._policies.append(policies if self._keep is True else policies.clear())

    def policies(self) -> pl.DataFrame:
        """Give a row for each policy that was held, with a column for every stress."""
        widest = max(self._policies, key=lambda frame: frame.width)
        return pl.concat([frame for frame in self._policies if frame.width == widest.width], rechunk=False)

    def rejected(self) -> pl.DataFrame:
        """List the rows left out, with the columns row, id and cause."""
        return pl.concat(self._rejected)

    def by_year(self, regime: Regime, given: Mapping[str, float]) -> dict[str, Floats]:
        """Give each stress's loss and each volume, today and in every year that has been projected.

        One more year follows, with nobody in force. `given` has the true figures of some volumes today.
        """
        years, figures = max(map(len, self.later.values()), default=1) + 1, {}
        for name in (*self._names, *regime.volume):
            known = np.append(math.fsum(self._today.get(name, ())), self.later.get(name, np.zeros(1))[1:])
            figures[name] = np.pad(known, (0, years - len(known)))
        for name, volume in regime.volume.items():
            if volume.payments is None or not volume.years_ago:
                figures[name][0] = given.get(name, figures[name][0])
            else:
                figures[name] = _looking_back(
                    figures[name], volume, {regime.volume[n]: x for n, x in given.items()}
                )
        return figures


def _looking_back(coming: Floats, volume: Volume, given: Mapping[Volume, float]) -> Floats:
    """Give a volume of an earlier year's payments, from those of the 12 months that follow each year.

    A year before the valuation date has the figure that was given for it, or else that of the next year.
    """
    past = {
        other.years_ago: amount
        for other, amount in given.items()
        if (other.payments, other.where) == (volume.payments, volume.where)
    }
    figures = coming
    for years_ago in range(1, volume.years_ago + 1):
        figures = np.append(past.get(years_ago, figures[0]), figures[:-1])
    return figures
