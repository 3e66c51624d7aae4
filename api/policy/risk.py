"""How far a policy's present value may stray from its mean."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...solvers.engine import Queries, present_values
from ...solvers.simulation.distribution import DistributionMethod
from ...specs.arrays import Floats
from ...specs.model.expression import SAME_DATE
from ..display.run_context import RunContext
from .cohort import locate_errors
from .distribution import Distribution, generator, probability, simulation_count
from .priced_policy import PricedPolicy, StateKey, TimeArray
from .projections import period_marks, project_moves

if TYPE_CHECKING:
    import polars as pl

    from ...solvers.simulation.paths import Simulator

SIMULATIONS = 100_000
BAND_SIMULATIONS = 20_000  # for each year
_OVER_SCENARIOS = (
    "For the spread between scenarios, use scenarios.distribution(), or thiele risk --of reserve."
)


def simulate(
    policy: PricedPolicy,
    n: int,
    t: float | None,
    state: StateKey | None,
    stay: float | None,
    seed: int | None,
) -> Floats:
    """Carry out `Valuation.simulate`."""
    count, random = simulation_count(n, "n"), generator(seed)
    with locate_errors(policy.spec):
        policy.require_one_path("simulating lives", _OVER_SCENARIOS)
        query = policy.one_query(t, state, stay, "simulate")
        simulator = _simulator(policy, query, _horizon(policy, query))
        return simulator.values(count, random) * policy.factor + 0.0


def distribution(
    policy: PricedPolicy,
    context: RunContext,
    t: float | None,
    state: StateKey | None,
    stay: float | None,
    simulations: int,
    seed: int | None,
) -> Distribution:
    """Carry out `Valuation.distribution`."""
    count, random = simulation_count(simulations), generator(seed)
    with locate_errors(policy.spec):
        policy.require_one_path("the distribution over lives", _OVER_SCENARIOS)
        query = policy.one_query(t, state, stay, "distribution")
        simulator = _simulator(policy, query, _horizon(policy, query))
        figures = _distribution(policy, simulator, 0, count, random)
    subject = f"The present value of one policy, {context.on_basis}. A positive value is a loss."
    context = context.with_settings(t=t, state=state, stay=stay, simulations=count, seed=seed)
    return Distribution(figures, context, subject)


def bands(
    policy: PricedPolicy,
    t: TimeArray | None,
    state: StateKey | None,
    stay: Any,
    level: float,
    simulations: int,
    seed: int | None,
) -> "pl.DataFrame":
    """Carry out `Valuation.bands`."""
    import polars as pl

    tail = (1 - probability(level, "level")) / 2
    count, random = simulation_count(simulations), generator(seed)
    with locate_errors(policy.spec):
        policy.require_one_path("a band around later reserves", _OVER_SCENARIOS)
        queries, _ = policy.queries(_band_times(policy) if t is None else t, state, stay)
        values = present_values(policy.model, policy.policies, queries, 2)
        # Unless a time was asked for, one at which the state has no value is left out.
        if values.errors and (t is not None or len(values.errors) == len(queries)):
            raise next(iter(values.errors.values()))
        kept = np.delete(np.arange(len(queries)), list(values.errors))
        reserves = np.array(policy.model.signs) @ values.payments[:, kept] * policy.factor
        deviations = np.sqrt(np.maximum(values.central[0, kept], 0)) * abs(policy.factor)
        rows, ends = [], [tail, 1 - tail]
        simulator = _simulator(policy, queries.select(kept), values.horizon) if len(kept) else None
        for place, figures in enumerate(zip(queries.t[kept], reserves, deviations, strict=True)):
            assert simulator is not None
            spread = Distribution(_distribution(policy, simulator, place, count, random), RunContext())
            rows.append((*figures, *spread.quantile(ends), spread.quantile_error(ends).max(), spread.method))
    names = ("t", "reserve", "standard_deviation", "lower", "upper", "error")
    return pl.DataFrame(rows, schema={**dict.fromkeys(names, pl.Float64), "method": pl.String}, orient="row")


def variance_by_year(policy: PricedPolicy) -> "pl.DataFrame":
    """Carry out `Valuation.variance_by_year`."""
    import polars as pl

    from ...solvers.analysis.hattendorff import yearly_variances

    today = policy.cohort.today()
    with locate_errors(policy.spec):
        policy.require_one_path("the variance by year")
        values = policy.values(today, 2)
        end = policy.term if np.isfinite(policy.term) else float(values.horizon[0])
        marks = period_marks(policy, 1, max(end, policy.duration))
        marks = marks[(marks < end - SAME_DATE) | (marks == marks[0])]
        marks, variances, shares = yearly_variances(
            policy.model, policy.policies, today, marks, values, policy.factor
        )
    return pl.DataFrame({"t": marks, "variance": variances, "discounted": shares})


def _horizon(policy: PricedPolicy, query: Queries) -> Floats:
    """The horizon of a query. Valuing it first also reports a missing rate or amount, with its place."""
    today = policy.cohort.today()
    same = all(getattr(query, name) == getattr(today, name) for name in ("t", "state", "entered"))
    return (policy.values_today if same else policy.values(query)).horizon


def _simulator(policy: PricedPolicy, queries: Queries, horizon: Floats) -> "Simulator":
    from ...solvers.simulation.paths import Simulator

    return Simulator(policy.model, policy.policies, queries, horizon)


def _distribution(
    policy: PricedPolicy, simulator: "Simulator", query: int, count: int, random: "np.random.Generator"
) -> DistributionMethod:
    from ...solvers.simulation.approximate_distributions import SampleDistribution
    from ...solvers.simulation.one_exit import exact_distribution

    exact = exact_distribution(simulator, query, policy.factor)
    return exact or SampleDistribution(simulator.values(count, random, query) * policy.factor)


def _band_times(policy: PricedPolicy) -> Floats:
    """The valuation date and each anniversary: to the term, or while one life in a million is left."""
    if np.isfinite(policy.term):
        times = period_marks(policy, 1, policy.term)
        return np.append(times, policy.term) if times[-1] + SAME_DATE < policy.term else times
    times = period_marks(policy, 1, min(float(policy.values_today.horizon[0]), max(policy.duration, 0) + 120))
    left = project_moves(policy, times, []).states[policy.plan.graph.can_pay].sum(axis=0)
    return times[: max(1, np.count_nonzero(left > 1e-6))]
