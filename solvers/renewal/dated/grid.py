"""The dates of a batch of lives, side by side."""

import numpy as np

from ....specs.arrays import Flags, Floats, Indices
from ....specs.model.evaluation import Policies
from ....specs.model.expression import SAME_DATE, Expr
from ....specs.model.resolved import Dates
from ...common.cuts import date_cuts, evaluator_at_starts
from ...common.mesh import TimeSpans
from ...common.problem import Queries
from .exits import PeriodEvaluator
from .plan import START, START_STAGE, DatedPlan


def dates_before(frequency: int, t: Floats) -> Indices:
    """The number of the grid's dates, from entry, that come before each time."""
    return np.ceil((t - SAME_DATE) * frequency).astype(np.intp)


class DateGrid:
    """The dates from each start to its horizon. There is one policy for each start, with the longest first.

    `t` is by (life, date). A life has `count` evenly spaced dates, and then its horizon, which is always in
    the `last` column. `exists` flags these. By date, `active` is the number of lives that have it, and they
    are the first ones. `fits` flags the lives whose schedules, of those read so far, lie on their dates.
    """

    def __init__(self, plan: DatedPlan, policies: Policies, starts: Queries, horizon: Floats) -> None:
        self.frequency, self.starts, self.horizon = plan.frequency, starts, horizon
        self.policies = policies.with_field(START.data, starts.t).with_field(
            START_STAGE.data, starts.stage.astype(float)
        )
        self._first = dates_before(self.frequency, starts.t)
        self.count = np.maximum(dates_before(self.frequency, horizon) - self._first, 0)
        self.last = int(self.count[0])
        self.t = (self._first[:, None] + np.arange(self.last + 1)) / self.frequency
        self.exists: Flags = np.arange(self.last + 1) < self.count[:, None]
        self.t[:, -1], self.exists[:, -1] = horizon, True
        self.active: list[int] = self.exists.sum(axis=0).tolist()
        self.fits = np.ones(len(starts), dtype=bool)
        self._due: dict[Dates | None, Flags] = {None: self.exists}
        self._spans = TimeSpans(np.arange(len(starts)), starts.t, horizon, starts.entered)
        for dates, moves_lives in plan.on_stay_clock.items():
            # The first stay may have begun at any time, and every later one begins on the grid.
            # Only payments can be made between dates.
            first_stay = np.where(plan.graph.reads_stay[starts.state] & moves_lives, starts.entered, 0.0)
            for entered in (first_stay, np.zeros(len(starts))):
                begins = self.read(dates.start, self._spans.rows, starts.t, entered)
                self.fits &= (
                    np.abs(begins - np.rint(begins * self.frequency) / self.frequency) <= SAME_DATE / 2
                )

    def due(self, dates: Dates | None) -> Flags:
        """Flag a schedule's dates by (life, date). None stands for every date."""
        if dates is not None and dates not in self._due:
            life, t = date_cuts(dates, evaluator_at_starts(self.policies, self._spans), self._spans)
            column = np.rint(t * self.frequency).astype(np.intp) - self._first[life]
            column = np.where(t >= self.horizon[life] - SAME_DATE, self.last, column.clip(0, self.last))
            self.fits[life[(np.abs(self.t[life, column] - t) > SAME_DATE) | ~self.exists[life, column]]] = (
                False
            )
            self._due[dates] = np.zeros(self.t.shape, dtype=bool)
            self._due[dates][life, column] = True
        return self._due[dates]

    def read(self, expr: Expr, life: Indices, t: Floats, entered: Floats) -> Floats:
        """A formula for some lives, each at a time and with a start of its stay."""
        if not len(life):
            return np.zeros(0)
        return PeriodEvaluator(self.policies, life, t, entered).full(expr)

    def tabulate(self, expr: Expr, where: Flags, entered: Floats | None = None) -> Floats:
        """A formula by (life, date), and 0 except `where` it is wanted.

        `entered` is by life. If it is None, each stay begins on the date itself.
        """
        life, t, table = np.nonzero(where)[0], self.t[where], np.zeros(where.shape)
        table[where] = self.read(expr, life, t, t if entered is None else entered[life])
        return table
