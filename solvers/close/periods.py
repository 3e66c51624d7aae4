"""Expected cash flows by accounting period, with each payment in the period whose accounts show it.

A period runs from where the reserve is read on one date to where it is read on the next. So it holds the
payments in advance at its start, and the claims and payments in arrears at its end. A claim counts when it is
incurred, even if it is paid later. A maturity counts in the period that ends with it, although the reserve at
the term still holds it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model import operations as ops
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ONE, ZERO, Expr, T, field
from ...specs.model.resolved import Model
from ..analysis.derived import PaymentColumn, PaymentItem, derive, is_single
from ..analysis.periods import discounted, may_end_a_period
from ..common.problem import Queries
from ..common.results import added
from ..engine.cash_flows import project_book

TODAY = field("<today>")
"""Each policy's valuation date, in years since entry. A column given to `sums_by_period` may read it."""


class PeriodSums(NamedTuple):
    """Each group's expected sums by (column, period), and by position the errors of policies left out."""

    groups: dict[int, Floats]
    errors: dict[int, ThieleError]


class PeriodFlows(NamedTuple):
    """One group's expected payments by (payment, period). Premiums are positive, like the other payments.

    `cash` is undiscounted. `present_values` are on the valuation date, each discounted from the very day on
    which it is paid, so that over all the periods they add up to the payment's present value.
    """

    cash: Floats
    present_values: Floats


def ends_its_period(model: Model, item: PaymentItem) -> Expr:
    """Give an expression that is 1 if a payment on a closing date belongs to the period that ends."""
    if may_end_a_period(item):
        return ONE
    if is_single(item) and model.signs[item.payment] > 0:
        return ops.equal(T, ops.least(model.term, model.last_due))
    return ZERO


def payment_column(payment: int) -> PaymentColumn:
    """Give the column that holds the payment with this position in `Model.payments`."""
    return lambda item: item.amount if item.payment == payment else ZERO


def sums_by_period(
    model: Model,
    columns: Sequence[PaymentColumn],
    policies: Policies,
    today: Queries,
    weights: Floats,
    groups: Indices,
    length: float = 1,
) -> PeriodSums:
    """Add up any columns of a model's payments by group and by period of `length` years, in one projection.

    There is a query, a weight and a whole number of a group for each policy. The sums are undiscounted unless
    a column discounts its own amounts, as `discounted` makes it do. Where states have their own interest,
    give `model.in_cash` for cash or `model.at_one_rate` for present values. A group that pays nothing may be
    absent.
    """
    elapsed = (T - TODAY) / length
    on_closing_date = ops.equal(ops.floor(elapsed), ops.ceil(elapsed))

    # A projection puts a whole date into the period that it starts, so what ends a period is kept apart.
    def part(column: PaymentColumn, ending: bool) -> PaymentColumn:
        def amount(item: PaymentItem) -> Expr:
            if (whole := column(item)) is ZERO or (ends := ends_its_period(model, item)) is ZERO:
                return ZERO if ending else whole
            ends *= on_closing_date
            return ops.choose(ends, whole) if ending else ops.choose(ends, ZERO, whole)

        return amount

    derived = derive(model, [part(column, ending) for ending in (False, True) for column in columns])
    derived = replace(derived, claims=tuple(replace(claim, paid=T, periods=0) for claim in derived.claims))
    dated = policies.with_field(TODAY.data, np.array(today.t, dtype=float))
    values, flows = project_book(derived, dated, today, weights, groups, 1 / length)
    sums = {}
    for group, rows in flows.items():
        within, ending = np.split(rows[:-1], 2)
        sums[group] = added(within, ending[:, 1:])
        sums[group][:, 0] += ending[:, 0]  # what is overdue, or matures, on the valuation date
    return PeriodSums(sums, values.errors)


def flows_by_period(
    model: Model, policies: Policies, today: Queries, weights: Floats, groups: Indices, length: float = 1
) -> tuple[dict[int, PeriodFlows], dict[int, ThieleError]]:
    """Give each group's cash and present values by payment and period, and the errors by position.

    The arguments are those of `sums_by_period`. A policy that has an error is in neither.
    """
    cash = [payment_column(payment) for payment in range(len(model.payments))]
    present = [discounted(column, model.discount) for column in cash]
    if model.state_interest is None:
        both, errors = sums_by_period(model, [*cash, *present], policies, today, weights, groups, length)
        return {group: PeriodFlows(*np.split(rows, 2)) for group, rows in both.items()}, errors
    values, errors = sums_by_period(model.at_one_rate, present, policies, today, weights, groups, length)
    valued = np.where(np.isin(np.arange(len(weights)), list(errors)), 0, weights)
    amounts, more = sums_by_period(model.in_cash, cash, policies, today, valued, groups, length)
    if more.keys() - errors.keys():
        valued[list(more)] = 0
        values, _ = sums_by_period(model.at_one_rate, present, policies, today, valued, groups, length)
    flows = {}
    for group in amounts.keys() & values.keys():
        pair = amounts[group], values[group]
        flows[group] = PeriodFlows(*(added(one, 0 * other) for one, other in (pair, pair[::-1])))
    return flows, more | errors
