"""Where a book's reserve is exposed: to each rate of transition by age, and to interest by maturity."""

import numpy as np

from ...solvers.engine import working_on
from ...specs.arrays import Flags, Floats
from ...specs.errors import ThieleError
from ...specs.resolve.traced_resolution import exposure_inputs
from ...specs.resolve.tracing import BY_AGE, Derivatives, add_derivatives
from ..display.charts import MOST_SERIES, BarChart
from ..policy.cohort import Cohort, ValuationPlan
from ..policy.derivatives import Measure, PlanDerivatives
from .chunks import Chunk, SpecsByLabel

_RISE_IN_RATE, _RISE_IN_INTEREST = 0.1, 1e-4
_SLIGHT = 1e-3  # of the tallest bar: those at either end that are smaller are not drawn


class Exposure:
    """A `ChunkAnalysis` that adds up the derivatives of the reserve, for a run in this process.

    The rates need not be tables or curves: each is given a factor by age, and discounting a term by maturity.
    `failure` says why there are no charts, and is empty if nothing has failed.
    """

    def __init__(self) -> None:
        self.failure = ""
        self._by_age, self._by_maturity = Derivatives(), Derivatives()
        self._plans: dict[ValuationPlan, PlanDerivatives] = {}

    def __call__(self, specs: SpecsByLabel, chunk: Chunk) -> None:
        """Add the policies of a chunk that were valued."""
        valid = chunk.valid
        for label, (places, cohort) in zip(chunk.labels, chunk.cohorts, strict=True):
            if not self.failure and valid[places].any():
                try:
                    with working_on("figures", label):
                        self._add(cohort, valid[places])
                except ThieleError as error:  # the valuation stands without its charts
                    self.failure = error.message

    def _add(self, cohort: Cohort, valid: Flags) -> None:
        plan = cohort.plan
        inputs = exposure_inputs(plan.resolution, plan.basis)
        if plan not in self._plans:
            self._plans[plan] = PlanDerivatives(plan, False, inputs)
        policies = cohort.policies.select(np.flatnonzero(valid))
        derivatives, _ = self._plans[plan].of(Measure("reserve"), policies, counted=True)
        for each in (each for each in inputs if each.name in derivatives):
            total = self._by_age if each.name.endswith(BY_AGE) else self._by_maturity
            add_derivatives(total, {each.label or "interest": derivatives[each.name]})

    def charts(self) -> list[BarChart]:
        """Chart the effect on the reserve by age and by maturity, where there is any."""
        by_age = {name: _RISE_IN_RATE * slopes for name, slopes in self._by_age.items()}
        by_maturity = {name: _RISE_IN_INTEREST * slopes for name, slopes in self._by_maturity.items()}
        rise = "The change in the reserve, to first order, if"
        of_age = f"{rise} a rate at that age alone were {_RISE_IN_RATE:.0%} higher."
        of_maturity = f"{rise} the spot force at which that maturity alone is discounted rose by 0.01%."
        charts = [
            *_bars("Exposure by age", "Age", by_age, 0, of_age),
            *_bars("Exposure by maturity", "Maturity in years", by_maturity, -0.5, of_maturity),
        ]
        return [] if self.failure else charts


def _bars(title: str, axis: str, effects: dict[str, Floats], offset: float, note: str) -> list[BarChart]:
    """Make a chart of series by whole year, whose bars start at `offset` from it; none if all are 0."""
    if any(np.isnan(row).any() for row in effects.values()):
        note += " Years without a derivative are left blank."
    series = [(name, np.nan_to_num(row)) for name, row in effects.items() if np.nan_to_num(row).any()]
    if not series:
        return []
    series = sorted(series, key=lambda named: -np.abs(named[1]).sum())[:MOST_SERIES]
    years = max(len(row) for _, row in series)
    series = [(name, np.pad(row, (0, years - len(row)))) for name, row in series]
    heights = np.sum([np.abs(row) for _, row in series], axis=0)
    first, last = np.flatnonzero(heights > _SLIGHT * heights.max())[[0, -1]]
    shown = [(name, row[first : last + 1]) for name, row in series]
    return [BarChart(title, axis, np.arange(first, last + 2) + offset, shown, note)]
