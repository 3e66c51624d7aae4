"""An index whose growth over any year is that of a curve, held between a floor and a cap."""

import numpy as np

from ..arrays import Floats
from .curves import CurveTable, log_discounts
from .expression import SAME_DATE
from .tables import CurvePoints

_LEVEL = 1e-12  # two forces that differ by less are the same


class LimitedIndex:
    """The index of a curve's `points`, with each year's growth held between two yearly forces.

    It runs for `years`, past the end of `points` at their last forward rate. Its growth over whole years is
    exact from any start, since a limited year's growth is a straight line between the `maturities`.
    """

    def __init__(self, points: CurvePoints, floor: float, cap: float, years: float) -> None:
        knots, logs = log_discounts(points)
        forwards = np.diff(logs) / np.diff(knots)
        self._name, self._floor, self._cap, self.limits = points.name, floor, cap, (floor, cap)
        self._knots = np.concatenate([[-1], knots, [knots[-1] + years + 1]])
        self._logs = np.concatenate([[-forwards[0]], logs, [logs[-1] + forwards[-1] * (years + 1)]])
        days = self._days_of_year()
        # By (year, day of the year): when each year of growth begins, and when the next such year does.
        self._starts = np.arange(-1, np.ceil(years))[:, None] + days
        self._ends = self._starts + np.diff(days, append=1)
        self.maturities = self._starts.ravel() + 1

    def _growth(self, starts: Floats) -> Floats:
        later, earlier = (np.interp(times, self._knots, self._logs) for times in (starts + 1, starts))
        return np.asarray(later - earlier)

    def _days_of_year(self) -> Floats:
        """The times of the year from which a year's limited growth may bend."""
        bends = np.unique(np.concatenate([self._knots[:-1], self._knots[1:-1] - 1]))
        days, unlimited = [bends], self._growth(bends)
        for limit in (self._floor, self._cap):
            at = np.flatnonzero(np.sign(unlimited[:-1] - limit) * np.sign(unlimited[1:] - limit) < 0)
            days.append(bends[at] + np.diff(bends)[at] * (limit - unlimited[at]) / np.diff(unlimited)[at])
        days_of_year = np.unique(np.concatenate(days) % 1)
        return days_of_year[np.diff(days_of_year, append=1) > SAME_DATE]

    def points(self, everywhere: bool = False) -> CurvePoints:
        """Give it as a curve, with a point where it bends or, for its derivatives, `everywhere` it may."""
        limited = np.clip(self._growth(self._starts), self._floor, self._cap)
        # Before the valuation date the index runs back in a straight line, as any curve does.
        sums = (limited[0, 0] * self._starts[0] + np.cumsum(limited, axis=0)).ravel()
        bends = np.abs(np.diff(np.diff(sums) / np.diff(self.maturities))) > _LEVEL
        kept = np.concatenate([[False], bends | everywhere, [True]])
        return CurvePoints(self._name, self.maturities[kept], np.exp(-sums[kept]), "discount")

    @property
    def rests_on_limit(self) -> bool:
        """Whether the curve's growth equals a limit for some time, so that there may be no derivatives."""
        growth = self._growth(np.append(-1, (self._starts + self._ends) / 2))
        return bool((np.minimum(np.abs(growth - self._floor), np.abs(growth - self._cap)) < _LEVEL).any())

    def by_curve(self, table: CurveTable, derivatives: Floats) -> Floats:
        """Turn derivatives by a table of `points(everywhere=True)` into those by the curve's "logs".

        Where a limit is met moves with the curve, so each span's two ends are followed from inside it.
        """
        by_left, by_right = np.zeros(len(self.maturities)), np.zeros(len(self.maturities))
        if table == "logs":
            by_left += derivatives
        else:
            by_right[:-1] = derivatives / np.diff(self.maturities)
            by_left -= by_right
        follows = self._follows((self._starts + self._ends) / 2)
        by_logs = np.zeros(len(self._logs))
        for times, by_sum in ((self._starts, by_left), (self._ends, by_right)):
            by_year = np.cumsum(by_sum.reshape(times.shape)[::-1], axis=0)[::-1]
            by_growth, first = by_year * follows, np.array([-1.0])
            by_logs += self._spread(times + 1, by_growth) - self._spread(times, by_growth)
            by_logs -= self._spread(first, self._follows(first) * (by_year[0] @ times[0]))
        before, by_points, after = by_logs[0], by_logs[1:-1], by_logs[-1]
        knots = self._knots
        run_on = after * (knots[-1] - knots[-2]) / (knots[-2] - knots[-3])
        by_points[1] -= before / knots[2]
        by_points[-1] += after + run_on
        by_points[-2] -= run_on
        return by_points

    def _follows(self, starts: Floats) -> Floats:
        """Give 1 where the growth of the year from a start is within the limits, and else 0."""
        growth = self._growth(starts)
        return ((self._floor < growth) & (growth < self._cap)).astype(float)

    def _spread(self, times: Floats, weights: Floats) -> Floats:
        """Share each time's weight between the knots on either side, as interpolation reads them."""
        knots, times, weights = self._knots, times.ravel(), weights.ravel()
        span = np.clip(np.searchsorted(knots, times, side="right") - 1, 0, len(knots) - 2)
        later = weights * (times - knots[span]) / np.diff(knots)[span]
        shares = np.bincount(span, weights - later, len(knots)) + np.bincount(span + 1, later, len(knots))
        return shares.astype(float)
