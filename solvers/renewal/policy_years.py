"""The years that a batch of policies is followed over, and the model's formulas and cuts in them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ENTRY, SAME_DATE, TIME, Expr, T, TimeDependence, reads
from ...specs.model.resolved import Dates
from ..common.cuts import date_cuts, evaluator_at_starts, jump_cuts
from ..common.evaluator import MeshEvaluator
from ..common.mesh import Cuts, TimeSpans
from .formulas import Switches, by_stay_alone
from .grids import YearGrid


class BroadcastEvaluator(MeshEvaluator):
    """An evaluator whose rows and times broadcast. What is the same for all policies is worked out once."""

    def _evaluate(self, expr: Expr) -> Any:
        if expr.time_dependence != TimeDependence.FIXED or expr.op == "const":
            return super()._evaluate(expr)
        value = np.asarray(MeshEvaluator(self.policies)(expr))
        return value.flat[0] if (value == value.flat[0]).all() else value[self.rows]


class SpellEvaluator(BroadcastEvaluator):
    """At times of entry and stays. What reads only the stay is worked out once for all times of entry."""

    def __init__(
        self, policies: Policies, rows: Indices, entered: Floats, stay: Floats, inside: Floats | None = None
    ) -> None:
        """With `inside`, the stays have a first axis of nodes, and what only jumps is read at these stays."""
        step = None if inside is None else SpellEvaluator(policies, rows, entered, inside)
        super().__init__(policies, rows, None, entered, step)
        self._stay = stay
        self._by_stay: BroadcastEvaluator = BroadcastEvaluator(
            policies, rows, stay, np.zeros(()), step and step._by_stay
        )

    def _evaluate(self, expr: Expr) -> Any:
        if by_stay_alone(expr):
            return self._by_stay._value(expr)
        if self.t is None and TIME in expr.reads and (expr is T or ENTRY not in expr.reads):
            self.t = self._stay + np.asarray(self.entered)
        return super()._evaluate(expr)


@dataclass(frozen=True)
class PolicyYears:
    """Spans, each of which follows the policy in `rows` from the anniversary `origin` to its `horizon`.

    `entered` is when each span's stay began, which matters only in states that read the stay.
    """

    policies: Policies
    rows: Indices
    origin: Floats
    horizon: Floats
    entered: Floats
    years: int  # in every span; the last holds the latest horizon

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def origins(self) -> Floats:
        """`origin`, with a single entry if it is the same for all spans."""
        return self.origin[:1] if (self.origin == self.origin[0]).all() else self.origin

    @cached_property
    def _stay_cuts(self) -> dict[tuple[tuple[Expr, Expr], ...], Cuts]:
        """The cuts that have been found, by their switches. A table by week takes long to search."""
        return {}

    def select(self, spans: Indices, entered: Floats) -> "PolicyYears":
        """Some of the spans, for lives whose stays began at these times."""
        chosen = {name: getattr(self, name)[spans] for name in ("rows", "origin", "horizon")}
        return replace(self, entered=entered, **chosen)

    def later(self, years: int) -> "PolicyYears":
        """The same spans without their first years."""
        return replace(self, origin=self.origin + years, years=self.years - years)

    def time_cuts(self, switches: Switches) -> YearGrid:
        """The grid that is cut where these switches change branch as time runs."""
        # A spell's last step may run on past the horizon, and must be smooth there too.
        spans = TimeSpans(self.rows, self.origin, self.horizon + 1, self.entered)
        return YearGrid.at_cuts(
            len(spans), jump_cuts(switches, evaluator_at_starts(self.policies, spans), spans)
        )

    def stay_cuts(self, switches: Switches, years: range | None = None) -> YearGrid:
        """The grid of stays cut where these switches change branch, in the given years of stay or all."""
        spans = self._stays(driver for _, driver in switches)
        if (cuts := self._stay_cuts.get(key := tuple(switches))) is None:
            cuts = self._stay_cuts[key] = jump_cuts(
                switches, evaluator_at_starts(self.policies, spans), spans
            )
        if years is not None:
            within = (cuts.t > years.start) & (cuts.t < years.stop)
            cuts = Cuts(cuts.span[within], cuts.t[within])
        return YearGrid.at_cuts(len(spans), cuts)

    def dates(self, dates: Dates) -> Cuts:
        """The dates up to the horizon, each with its span."""
        spans = TimeSpans(self.rows, self.origin, self.horizon, self.entered)
        return date_cuts(dates, evaluator_at_starts(self.policies, spans), spans)

    def stay_dates(self, dates: Dates) -> tuple[YearGrid, Floats]:
        """For dates that count from entry: their grid, and 1 by (row, step, year) where one falls."""
        spans = self._stays([dates.start, dates.end])
        cuts = date_cuts(dates, evaluator_at_starts(self.policies, spans), spans)
        grid = YearGrid.at_cuts(len(spans), cuts)
        year, step = year_and_step(grid, cuts.span, cuts.t)
        falls = np.zeros((len(spans), grid.steps, self.years + 1))
        falls[cuts.span, step, year] = 1
        return grid, falls[..., :-1]

    def agrees_on(self, exprs: Iterable[Expr]) -> bool:
        """Whether all the spans have the same values of the fields that these formulas read."""
        columns = [self.policies.fields[name][self.rows] for name in reads(exprs) - {TIME, ENTRY}]
        return all((column == column[0]).all() for column in columns)

    def _stays(self, exprs: Iterable[Expr]) -> TimeSpans:
        """A span of stays for each span, or one for all if they agree on what the formulas read."""
        rows = self.rows[:1] if self.agrees_on(exprs) else self.rows
        zeros = np.zeros(len(rows))
        return TimeSpans(rows, zeros, zeros + self.years, zeros)

    def on(self, cuts: Cuts) -> MeshEvaluator:
        """An evaluator at these times in these spans."""
        return BroadcastEvaluator(self.policies, self.rows[cuts.span], cuts.t, self.entered[cuts.span])

    def place(self, grid: YearGrid, cuts: Cuts) -> tuple[Indices, Indices, Indices]:
        """The year, step and span of each of the times, which are starts of the grid's steps."""
        return (*year_and_step(grid, cuts.span, cuts.t - self.origin[cuts.span]), cuts.span)


def year_and_step(grid: YearGrid, rows: Indices, t: Floats) -> tuple[Indices, Indices]:
    """The whole years in each time, and the step of its row that starts there."""
    year = np.floor(t + SAME_DATE)
    return year.astype(np.intp), grid.locate(t - year + SAME_DATE / 100, rows)
