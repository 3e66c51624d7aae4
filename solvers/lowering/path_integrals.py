"""Integrals of paths that are the same for all policies, tabulated beforehand by step and scenario.

The price of an account's units is the exponential of such an integral if its growth reads only the paths and
numbers, as "equity - 0.015" does.
"""

import numpy as np

from ...specs.model import operations as ops
from ...specs.model.evaluation import Evaluator, Policies
from ...specs.model.expression import (
    SAME_DATE,
    SCENARIO,
    SOLVER_OPS,
    ZERO,
    Expr,
    T,
    apply,
    field,
    substitute,
    walk,
)
from ...specs.model.paths import GrowthSeries, ScenarioSet
from .causes import jump_dates


class PathIntegrals:
    """Replaces integrals by look-ups, where they can be tabulated for these `scenarios`."""

    def __init__(self, scenarios: ScenarioSet) -> None:
        self._scenarios = scenarios
        self._series: dict[Expr, GrowthSeries | None] = {}

    def tabulated(self, expr: Expr) -> Expr:
        """An "integral" expression as a sum, in which only what cannot be tabulated is still integrated."""
        (start, end), known, others = expr.args, [], []
        if start is not self._scenarios.now:
            return expr
        for term in terms_of(expr.data[0]):
            if SCENARIO not in term.reads:
                known.append(ops.integral(term, start, end))
            elif (series := self._series_of(term)) is not None:
                log_index = series.log_index(end - start, field(SCENARIO))
                known.append(apply("require", log_index, ops.at_most(0, end - start)))
            else:
                others.append(term)
        return ops.total([*known, ops.integral(ops.total(others), start, end) if others else ZERO])

    def _series_of(self, rate: Expr) -> GrowthSeries | None:
        if rate not in self._series:
            on_clock = self._on_clock(rate)
            self._series[rate] = None if on_clock is None else self._tabulate(on_clock)
        return self._series[rate]

    def _on_clock(self, rate: Expr) -> Expr | None:
        """The rate with `T` as the time since the valuation date.

        It is None unless the rate changes only on the scenarios' dates and reads no policy's field.
        """
        scenarios, clock = self._scenarios, field("<elapsed>")
        on_clock = substitute(rate, {T - scenarios.now: clock})
        if not on_clock.reads <= {SCENARIO, clock.data} or any(p.op in SOLVER_OPS for p in walk([on_clock])):
            return None
        rate = substitute(on_clock, {clock: T})
        if (calendars := jump_dates([rate])) is None:
            return None
        for dates in calendars:
            times = np.array([dates.start.constant, 1 / (dates.frequency or 1)], dtype=float)
            if not np.allclose(steps := times * scenarios.frequency, np.round(steps), rtol=0, atol=SAME_DATE):
                return None
        return rate

    def _tabulate(self, rate: Expr) -> GrowthSeries:
        """The integral of a rate that `_on_clock` has given."""
        scenarios = self._scenarios
        middles = (np.arange(round(scenarios.years * scenarios.frequency)) + 0.5) / scenarios.frequency
        rows = np.arange(scenarios.count)
        read = Evaluator(Policies(len(rows), {SCENARIO: rows.astype(float)}), rows, middles[:, None])
        logs = np.zeros((len(middles) + 1, len(rows)))
        np.cumsum(np.broadcast_to(read(rate), logs[1:].shape) / scenarios.frequency, axis=0, out=logs[1:])
        return GrowthSeries("", "", scenarios.frequency, logs, "")


def terms_of(rate: Expr) -> list[Expr]:
    """The terms of a sum that reads a path; or the formula alone, if it is no such sum."""
    if rate.op == "add" and SCENARIO in rate.reads:
        return [*terms_of(rate.args[0]), *terms_of(rate.args[1])]
    return [rate]
