"""A reserve taken apart: by payment, and period by period."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...solvers.analysis.periods import PeriodProjection, end_of, state_pairs
from ...solvers.analysis.roll_forward import period_rates, roll_forward
from ...solvers.engine import Queries
from ...specs import limits
from ...specs.errors import ThieleError, show
from ...specs.model.expression import SAME_DATE
from ..display.description import Headline, ResultDocument
from ..display.markup import years
from ..display.notebook import DescribedResult
from ..display.run_context import RunContext
from .cohort import locate_errors
from .description import policy_context
from .priced_policy import PricedPolicy, StateKey
from .projections import check_frequency

if TYPE_CHECKING:
    import polars as pl

YEARS_SHOWN = 120  # shown of a policy without an end
FEWEST_SHOWN = 1e-6  # the table stops when no more are in force


@dataclass(frozen=True)
class Explanation(DescribedResult):
    """The reserve at `t` in `state`. A row by period is for each policy in force at its start."""

    t: float
    state: str
    reserve: float
    payments: "pl.DataFrame" = field(repr=False)  # payment, kind, present_value, in_reserve
    # t, in_force, opening, premiums, expenses, benefits, interest, released, closing, difference
    periods: "pl.DataFrame" = field(repr=False)
    rates: "pl.DataFrame" = field(repr=False)  # t, rate, alone, expected
    _context: RunContext = field(default_factory=RunContext, repr=False, compare=False)

    def _document(self) -> ResultDocument:
        context = self._context
        return context.document(
            "Explanation of the reserve",
            f"At t = {years(self.t)}, in the state {self.state}, {context.on_basis}.",
            [Headline("Reserve", self.reserve)],
            [
                context.table(
                    "periods", self.periods, note="Amounts are for each policy in force at the start."
                ),
                context.table("payments", self.payments),
                context.table("rates", self.rates, workbook_only=True),
            ],
        )


def explain(
    policy: PricedPolicy, t: float | None, state: StateKey | None, stay: float | None, frequency: float
) -> Explanation:
    """Carry out `Valuation.explain`."""
    import polars as pl

    with locate_errors(policy.spec):
        start = policy.one_query(t, state, stay, "explain")
        values = policy.values(start).payments[:, 0] * policy.factor
        signed = values * np.array(policy.model.signs) + 0.0
        projection = period_projection(policy, start, frequency, max(float(start.t[0]), 0) + YEARS_SHOWN)
        projection = replace(projection.until_below(FEWEST_SHOWN), counted=state_pairs(policy.model))
        periods, rates = (
            pl.DataFrame(roll_forward(projection, policy.kinds, policy.factor)),
            _rate_table(projection),
        )
    payments = pl.DataFrame(
        {
            "payment": policy.model.payments,
            "kind": policy.kinds,
            "present_value": values,
            "in_reserve": signed,
        }
    )
    name = policy.states[int(start.state[0])]
    context = policy_context(policy).with_settings(t=t, state=state, stay=stay, frequency=frequency)
    return Explanation(float(start.t[0]), name, float(signed.sum()), payments, periods, rates, context)


def period_projection(
    policy: PricedPolicy, start: Queries, frequency: float, latest: float
) -> PeriodProjection:
    """The policy followed from `start` through whole periods since entry, `frequency` to a year.

    It runs to the policy's end or, if there is none, to the time `latest`.
    """
    check_frequency(frequency)
    begin, end = float(start.t[0]), end_of(policy.model, policy.policies)
    if begin > end + SAME_DATE:
        raise ThieleError(
            f"nothing is paid after t = {show(end)}, and t = {show(begin)} is later. "
            "Ask about an earlier time."
        )
    if not policy.plan.graph.can_pay[start.state[0]]:
        name = show(policy.states[int(start.state[0])])
        raise ThieleError(f"nothing more is paid in {name}. Ask about another state.")
    if np.isinf(end):
        end = float(np.ceil(latest * frequency) / frequency)
    first, last = (
        max(np.floor((begin + 2 * SAME_DATE) * frequency) + 1, 0),
        (end - 2 * SAME_DATE) * frequency,
    )
    if last - first > limits.STEPS:
        raise ThieleError(f"that is more than {limits.STEPS:,} periods. Give a lower frequency.")
    marks: list[Any] = [
        [begin],
        np.arange(first, np.ceil(last)) / frequency,
        [end] * (end > begin + 2 * SAME_DATE),
    ]
    return PeriodProjection(policy.model, policy.policies, start, np.concatenate(marks))


def _rate_table(projection: PeriodProjection) -> "pl.DataFrame":
    import polars as pl

    t, by_name = projection.marks[:-1], period_rates(projection)
    alone, expected = (np.concatenate(parts) for parts in zip(*by_name.values(), strict=True))
    names = pl.Series([name for name in by_name for _ in t], dtype=pl.String)
    rates = {"t": np.tile(t, len(by_name)), "rate": names, "alone": alone, "expected": expected}
    return pl.DataFrame(rates, nan_to_null=True)
