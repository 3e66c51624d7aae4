"""The charts of one policy: which states, times and bands are shown, so that a picture can be read."""

from contextlib import suppress

import numpy as np

from ...specs.arrays import Flags, Floats
from ...specs.errors import ThieleError
from ...specs.model.expression import SAME_DATE
from ...specs.model.resolved import Stage
from ..display.charts import (
    MOST_SERIES,
    SINCE_ENTRY,
    AreaChart,
    BarChart,
    Chart,
    HeatMap,
    LineChart,
    QuantileBand,
    cashflow_bars,
    with_dates_on_axis,
)
from ..display.markup import shortened
from ..display.run_context import RunContext
from .cohort import locate_errors
from .priced_policy import PricedPolicy
from .projections import cashflows, caveats, period_marks, project_moves, reserve_table, yearly_times
from .risk import bands

_MOST_STATES = 6
_MOST_POINTS = 240
_UNBOUNDED = 100  # years
_MANY_STATES = 50  # past this, bands are dear and fewer are drawn
_MOST_BANDS = 41
_SIMULATIONS = 10_000
_FEWER = 2_000  # where a life costs far more: with many states, or where the stay is read


class PolicyCharts:
    """The charts of one policy, and the reserves that they show.

    `reserves` are by state at `times`, with NaN where no life can be in the state. `states` are those drawn,
    and `left_out` counts the others that hold a reserve.
    """

    def __init__(self, policy: PricedPolicy) -> None:
        self.policy = policy
        self._large = len(policy.states) > _MANY_STATES
        self.times, reserves = reserve_table(policy)
        self._marks, self._shares = self._shares_until(
            (yearly_times(policy) if policy.is_on_paths else self.times)[-1]
        )
        # A reserve where no life can be, such as in service at 100, would dwarf those that matter.
        rows = zip(reserves.items(), self._shares, strict=True)
        self.reserves = {state: np.where(self._possible(p), row, np.nan) for (state, row), p in rows}
        largest = max(map(abs, policy.present_values.values()), default=0.0)
        holding = [s for s, row in self.reserves.items() if (np.abs(row) > 1e-9 * largest).any()]
        holding = list(dict.fromkeys([policy.state, *holding])) if largest or holding else []
        holding = [] if policy.is_on_paths else holding  # there are no later reserves to draw
        likelihood = dict(zip(policy.states, self._shares.sum(axis=1), strict=True))
        likelihood[policy.state] = np.inf
        chosen = sorted(holding, key=lambda state: -likelihood[state])[: 2 if self._large else _MOST_STATES]
        self.states = [state for state in holding if state in chosen]
        self.left_out = len(holding) - len(chosen)

    def _shares_until(self, end: float) -> tuple[Floats, Floats]:
        """Times close enough for a smooth picture, and each state's probability at them."""
        policy = self.policy
        frequency = next((f for f in (360, 48, 12, 4, 2) if (end - policy.duration) * f <= _MOST_POINTS), 1)
        with locate_errors(policy.spec):
            marks = period_marks(policy, frequency, end)
            marks = np.append(marks, end) if end > marks[-1] + SAME_DATE else marks
            return marks, np.clip(project_moves(policy, marks, []).states, 0, 1)

    def _possible(self, shares: Floats) -> Flags:
        """For each of `times`, whether a life can be in the state within a year of it."""
        seen = np.concatenate([[0], np.cumsum(shares > 0)])
        first, last = (np.searchsorted(self._marks, self.times + side * (1 + SAME_DATE)) for side in (-1, 1))
        possible: Flags = seen[last] > seen[first]
        return possible

    def overview(self, context: RunContext) -> list[Chart]:
        """Every chart of the policy: reserves, cash flows and state probabilities."""
        charts: list[Chart] = [*self.reserve_lines(), *self.cashflows(), *self.probabilities()]
        return [with_dates_on_axis(chart, context.valuation_date, context.calendar) for chart in charts]

    def reserve_lines(self) -> list[LineChart]:
        """Chart the reserve of each of `states`, with a 95% band where one can be found."""
        if not (lines := [self._reserve_line(state) for state in self.states]):
            return []
        current = lines[place := self.states.index(self.policy.state)]
        # A wide band flattens the line, which is then drawn on its own too.
        reach = np.abs(current.band[1:]).max() if current.band else 0.0
        if 1e-6 * reach < np.nanmax(np.abs(current.values), initial=0) < reach / 4:
            lines.insert(
                place,
                LineChart(f"{current.title}, with no band", current.axis, current.times, current.values),
            )
        return lines

    def _reserve_line(self, state: str) -> LineChart:
        known = ~np.isnan(self.reserves[state])
        # Each band is a distribution of its own, so a long term has one every few years.
        most = 11 if self._large else _MOST_BANDS if state == self.policy.state else _MOST_BANDS // 2 + 1
        every = max(1, -(-int(known.sum()) // most))
        times = self.times[known]
        asked = np.unique([*times[::every], *times[:2], *times[-2:]])  # reserves often jump at either end
        stay = 0 if state != self.policy.state else None
        band, notes = None, caveats(self.policy, state)
        lives = _FEWER if self._large or self.policy.plan.graph.reads_stay.any() else _SIMULATIONS
        try:
            quantiles = bands(self.policy, asked, state, stay, level=0.95, simulations=lives, seed=0)
        except ThieleError as error:
            notes.append(f"There is no band: {error.message}")
        else:
            band = QuantileBand(asked, quantiles["lower"].to_numpy(), quantiles["upper"].to_numpy())
            how = "exact" if (quantiles["method"] == "exact").all() else f"from {lives:,} simulated lives"
            notes.append(f"The band is {how}, {'each year' if every == 1 else f'every {every} years'}.")
        title = f"Reserve: {shortened(state, 36)}"
        return LineChart(title, SINCE_ENTRY, self.times, self.reserves[state], band, " ".join(notes))

    def cashflows(self) -> list[BarChart]:
        """Chart the expected cash flows by year. The list is empty if nothing is paid."""
        policy = self.policy
        signs = dict(zip(policy.present_values, policy.model.signs, strict=True))
        return cashflow_bars(cashflows(policy, 1), signs, SINCE_ENTRY) if signs else []

    def probabilities(self) -> list[AreaChart | HeatMap]:
        """Chart the probability of each state over time. The list is empty if no time is left."""
        policy, marks, shares, title = self.policy, self._marks, self._shares, "State probabilities"
        if len(marks) < 2 and np.isinf(policy.term):  # with nothing to pay, the reserves set no end
            with suppress(ThieleError):  # nor need the rates go so far
                marks, shares = self._shares_until(policy.duration + _UNBOUNDED)
        if len(marks) < 2:
            return []
        series = [(state, row) for state, row in zip(policy.states, shares, strict=True) if row.any()]
        if len(series) > MOST_SERIES:
            used = np.flatnonzero(shares.max(axis=1) > 1e-4)
            kept = slice(used[0], used[-1] + 1)
            note = "Darker is more likely. States at either end that stay below 0.01% are left out."
            return [HeatMap(title, SINCE_ENTRY, marks, policy.states[kept], shares[kept], note)]
        stepped = all(move.stage != Stage.BETWEEN_DATES for move in policy.model.moves)
        return [AreaChart(title, SINCE_ENTRY, marks, series, stepped)]
