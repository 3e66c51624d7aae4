"""Where a book's reserve is exposed: to each rate of transition by age, and to interest by maturity."""

from dataclasses import replace

import numpy as np

from ...solvers.engine import RunStats, recording
from ...specs.arrays import Flags, Floats
from ...specs.errors import ThieleError
from ...specs.resolve.traced_resolution import exposure_inputs
from ...specs.resolve.tracing import BY_AGE, Derivatives, add_derivatives
from ..display.charts import MOST_SERIES, BarChart
from ..policy.cohort import Cohort, ValuationPlan
from ..policy.derivatives import Measure, PlanDerivatives
from ..policy.gradient_tables import GradientTables
from .chunks import Chunk, SpecsByLabel
from .run import BookRun

_RISE_IN_RATE, _RISE_IN_INTEREST = 0.1, 1e-4
_SLIGHT = 1e-3  # of the tallest bar: those at either end that are smaller are not drawn


class Exposure:
    """Adds up the derivatives of the reserve, beside any other analysis of a `run` that is to start here.

    The rates need not be tables or curves: each is given a factor by age, and discounting a term by maturity.
    A rate that reads the stay is left out.
    `failure` says why there are no charts, and is empty if nothing has failed.
    """

    def __init__(self, run: BookRun) -> None:
        self._other, run.outputs = run.outputs.analysis, replace(run.outputs, analysis=self)
        self.failure = ""
        self._by_age, self._by_maturity = Derivatives(), Derivatives()
        self._plans: dict[ValuationPlan, PlanDerivatives] = {}

    def __call__(self, specs: SpecsByLabel, chunk: Chunk) -> object:
        """Add the policies of a chunk that were valued, and give the answer of the other analysis."""
        answer = self._other(specs, chunk) if self._other else None
        valid = chunk.valid
        for places, cohort in chunk.cohorts:
            if not self.failure and valid[places].any():
                try:
                    with recording(RunStats()):  # the page tells how the valuation ran, and not this
                        self._add(cohort, valid[places])
                except ThieleError as error:  # the valuation stands without its charts
                    self.failure = error.message
        return answer

    def _add(self, cohort: Cohort, valid: Flags) -> None:
        plan = cohort.plan
        inputs = exposure_inputs(plan.resolution, plan.model)
        if plan not in self._plans:
            self._plans[plan] = PlanDerivatives(plan, False, inputs)
        policies = cohort.policies.select(np.flatnonzero(valid))
        derivatives, _ = self._plans[plan].of(Measure("reserve"), policies, counted=True)
        for each in (each for each in inputs if each.name in derivatives):
            total = self._by_age if each.name.endswith(BY_AGE) else self._by_maturity
            add_derivatives(total, {each.label or "interest": derivatives[each.name]})

    def charts(self) -> list[BarChart]:
        """Chart the effect on the reserve by age and by maturity, where there is any."""
        discounting = "the spot force that discounts that maturity"
        return [] if self.failure else _charts("the reserve", self._by_age, self._by_maturity, discounting)


def input_charts(tables: GradientTables) -> list[BarChart]:
    """Chart the derivatives by the inputs that are tables of rates or curves, for all the groups together."""
    return _charts(tables.of, *tables.by_age_and_maturity(), "the curve at that maturity")


def _charts(of: str, by_age: Derivatives, by_maturity: Derivatives, rate: str) -> list[BarChart]:
    """Chart derivatives by a factor of each rate of transition, and by the rates of interest or inflation."""
    change = f"The change in {of}, to first order, if"
    of_age = f"{change} a rate at that age alone were {_RISE_IN_RATE:.0%} higher."
    of_maturity = f"{change} {rate} alone rose by {_RISE_IN_INTEREST:.2%}."
    by_age = {name: _RISE_IN_RATE * slopes for name, slopes in by_age.items()}
    by_maturity = {name: _RISE_IN_INTEREST * slopes for name, slopes in by_maturity.items()}
    return [
        *_bars("Exposure by age", "Age", by_age, 0, of_age),
        *_bars("Exposure by maturity", "Maturity in years", by_maturity, -0.5, of_maturity),
    ]


def _bars(title: str, axis: str, effects: dict[str, Floats], offset: float, note: str) -> list[BarChart]:
    """Make a chart of series by whole year, whose bars start at `offset` from it; none if all are 0."""
    series = [(name, np.nan_to_num(row)) for name, row in effects.items() if np.nan_to_num(row).any()]
    if not series:
        return []
    series = sorted(series, key=lambda named: -np.abs(named[1]).sum())[:MOST_SERIES]
    years = max(len(row) for _, row in series)
    series = [(name, np.pad(row, (0, years - len(row)))) for name, row in series]
    heights = np.sum([np.abs(row) for _, row in series], axis=0)
    first, last = np.flatnonzero(heights > _SLIGHT * heights.max())[[0, -1]]
    if any(np.isnan(row[first : last + 1]).any() for row in effects.values()):
        note += " Years without a derivative are left blank."
    shown = [(name, row[first : last + 1]) for name, row in series]
    return [BarChart(title, axis, np.arange(first, last + 2) + offset, shown, note)]
