"""A policy looked at forward: probabilities, cash flows and expectancies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...solvers.analysis.expectancy import time_in_states
from ...solvers.analysis.periods import state_pairs
from ...solvers.engine import (
    Projection,
    Queries,
    chances_of_paying_states,
    expected_payments,
    moves_only,
    present_values,
    project_policy,
)
from ...specs import limits
from ...specs.arrays import Floats
from ...specs.errors import ThieleError, show
from ...specs.language.base import is_number
from ...specs.model.expression import ONE, SAME_DATE
from .cohort import locate_errors
from .priced_policy import PricedPolicy, StateKey, shaped

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True)
class Expectancy:
    """The mean and the variance of a length of time, in years and years squared."""

    mean: float
    variance: float


def probability(policy: PricedPolicy, t: Any, state: StateKey | Sequence[StateKey] | None) -> Any:
    """Carry out `Valuation.probability`."""
    with locate_errors(policy.spec):
        states, times = policy.state_numbers(state), policy.times(t)
        outside = times[(times < policy.duration - SAME_DATE) | (times > policy.term + SAME_DATE)]
        if outside.size:
            span = f"from the valuation date, {show(policy.duration)}, to the term, {show(policy.term)}"
            raise ThieleError(f"t = {show(outside[0])} is out of range: probabilities run {span}.")
        marks, place = np.unique(np.maximum(times, policy.duration), return_inverse=True)
        chances = project_moves(policy, marks, []).states[states].sum(axis=0) if times.size else times
    return shaped(np.clip(chances[place.ravel()], 0, 1), times.shape)


def project_moves(policy: PricedPolicy, marks: Floats, moves: list[tuple[int, int]]) -> Projection:
    """The probability of each state at the marks, and the expected moves between each pair in `moves`."""
    cohort, model, horizon = policy.cohort, moves_only(policy.model, moves), max(float(marks[-1]), 0)
    return project_policy(model, cohort.policies, cohort.today(), np.ones(1), marks, horizon, counting=True)


def period_marks(policy: PricedPolicy, frequency: float, end: float) -> Floats:
    """The valuation date, then each end of a whole period since entry up to `end`, in years since entry."""
    check_frequency(frequency)
    first, last = (np.floor((time + SAME_DATE) * frequency) for time in (policy.duration, end))
    if last - first > limits.STEPS:
        raise ThieleError(f"that is more than {limits.STEPS:,} periods. Give a term, or a lower frequency.")
    return np.concatenate([[policy.duration], np.arange(first + 1, last + 1) / frequency])


def cashflows(policy: PricedPolicy, frequency: float) -> "pl.DataFrame":
    """Carry out `Valuation.cashflows`."""
    import polars as pl

    cohort, horizon = policy.cohort, policy.values_today.horizon
    with locate_errors(policy.spec):
        marks = period_marks(
            policy, frequency, max(horizon[0], policy.duration) + 1
        )  # a claim may wait for a year
        flows = expected_payments(
            policy.model.in_cash, cohort.policies, cohort.today(), policy.factor, marks, horizon
        )
    paid = (np.abs(flows) > 1e-16 * np.abs(flows).max(initial=0)).any(axis=0)
    rows = 1 + np.flatnonzero(paid | (marks <= policy.term + SAME_DATE) & np.isfinite(policy.term)).max(
        initial=0
    )
    return pl.DataFrame({"t": marks, **dict(zip(policy.model.payments, flows, strict=True))}).head(rows)


def moves(policy: PricedPolicy, frequency: float) -> "pl.DataFrame":
    """Carry out `Valuation.moves`."""
    import polars as pl

    model = policy.model
    pairs = state_pairs(model)
    with locate_errors(policy.spec):
        end = policy.term
        if np.isinf(end):
            end = policy.values(policy.cohort.today(), model=moves_only(model, pairs)).horizon[0]
        marks = period_marks(policy, frequency, end)
        marks = np.append(marks, end) if end > marks[-1] + SAME_DATE else marks
        counts = project_moves(policy, marks, pairs)
    columns = dict(zip(policy.states, np.clip(counts.states, 0, 1), strict=True))
    for (source, target), expected in zip(pairs, counts.payments, strict=True):
        columns[f"{policy.states[source]} -> {policy.states[target]}"] = np.maximum(expected, 0)
    return pl.DataFrame({"t": marks, **columns})


def expectancy(
    policy: PricedPolicy,
    states: StateKey | Sequence[StateKey] | None,
    t: float | None,
    state: StateKey | None,
    stay: float | None,
    curtate: bool,
) -> Expectancy:
    """Carry out `Valuation.expectancy`."""
    with locate_errors(policy.spec):
        queries = policy.one_query(t, state, stay, "expectancy")
        model = time_in_states(
            policy.model, policy.state_numbers(states), float(queries.t[0]) if curtate else None
        )
        values = policy.values(queries, 2, model)
    return Expectancy(float(values.payments[0, 0]), max(float(values.central[0, 0]), 0.0))


def yearly_times(policy: PricedPolicy) -> Floats:
    """The valuation date and each anniversary: to the term or, if there is none, while lives are left."""
    plan, horizon = policy.plan, float(policy.values_today.horizon[0])
    end = policy.term if np.isfinite(policy.term) else horizon
    times = period_marks(
        policy, 1, min(end, max(policy.duration, 0) + (1000 if np.isfinite(policy.term) else 120))
    )
    if times[-1] + SAME_DATE < policy.term < times[-1] + 1:
        times = np.append(times, policy.term)
    with locate_errors(policy.spec):
        if np.isinf(policy.term) and len(live := np.flatnonzero(plan.graph.can_pay)):
            today = policy.cohort.today()
            chances = chances_of_paying_states(policy.model, policy.policies, today, times)
            if chances is None:
                chances = project_moves(policy, times, []).states[live].sum(axis=0)
            times = times[: max(1, (chances > 1e-4).sum())]
    return times


def reserve_table(policy: PricedPolicy) -> tuple[Floats, dict[str, Floats]]:
    """Yearly times and, by state, the reserve at each, for display. NaN means that there is none.

    The valuation's own state keeps its time of entry. Any other is valued as just entered. Over scenarios,
    the only time is the valuation date.
    """
    plan, times = policy.plan, np.array([policy.duration]) if policy.is_on_paths else yearly_times(policy)
    with locate_errors(policy.spec):
        t, state = np.tile(times, len(policy.states)), np.repeat(np.arange(len(policy.states)), len(times))
        entered = np.where(state == plan.state, policy.cohort.fixed(plan.entered)[0], np.maximum(t, 0))
        queries = Queries.of(np.zeros_like(state), t, state, entered)
        values = present_values(policy.model, policy.policies, queries)
    reserves = np.array(policy.model.signs) @ values.payments * policy.factor
    reserves[list(values.errors)] = np.nan
    reserves[~np.isin(state, policy.factor_states)] = np.nan
    return times, dict(zip(policy.states, reserves.reshape(len(policy.states), -1), strict=True))


def caveats(policy: PricedPolicy, state: str) -> list[str]:
    """Notes on what a state's reserve takes for granted, if time and state alone do not settle it."""
    number, plan, notes = policy.states.index(state), policy.plan, []
    if plan.graph.reads_stay[number]:
        notes.append("The present stay runs on." if number == plan.state else "At a stay of 0.")
    if number != plan.state and any(
        plan.graph.reach[move.targets, number].any()
        for move in plan.model.in_cash.moves
        if move.factor is not ONE
    ):
        notes.append("The factor of a move still to come multiplies this.")
    return notes


def check_frequency(frequency: float) -> None:
    """Refuse a number of periods a year that is no number, or is out of range."""
    if not is_number(frequency) or not 0 < frequency <= limits.FREQUENCY:
        raise ThieleError(
            f"frequency = {show(frequency)} should be a number above 0 and up to {limits.FREQUENCY}."
        )
