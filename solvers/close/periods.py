"""The payments of one accounting period, with each payment in the period whose accounts show it.

A period runs from where the reserve is read on one date to where it is read on the next. So it holds the
payments in advance at its start, and the claims and payments in arrears at its end. A claim counts when it is
incurred, even if it is paid later. A maturity counts in the period that ends with it, although the reserve at
the term still holds it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model import operations as ops
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ONE, ZERO, Expr, T, field, substitute
from ...specs.model.resolved import Claim, Model
from ..analysis.derived import PaymentColumn, PaymentItem, derive, is_single
from ..analysis.periods import may_end_a_period
from ..common.evaluator import MeshEvaluator
from ..common.problem import Queries
from ..engine.solve import present_values

TODAY = field("<today>")
"""Each policy's valuation date, in years since its entry."""

CLOSE = field("<closing date>")
"""The last day of each policy's period, in years since its entry."""


def last_day(model: Model) -> Expr:
    """Give the time at which a policy ends, in years since its entry."""
    return ops.least(model.term, model.last_due)


def renumbered(queries: Queries, rows: Indices) -> Queries:
    """Give the queries of these policies, which have one each, once the policies have been selected too."""
    return queries.select_renumbered(rows)


def ends_its_period(model: Model, item: PaymentItem) -> Expr:
    """Give an expression that is 1 if a payment on a closing date belongs to the period that ends."""
    if may_end_a_period(item):
        return ONE
    if is_single(item) and model.signs[item.payment] > 0:
        return ops.equal(T, last_day(model))
    return ZERO


def clipped(model: Model, column: PaymentColumn, inside: bool) -> PaymentColumn:
    """Give the part of a column that falls `inside` the period, or else the part that falls after it."""

    def amount(item: PaymentItem) -> Expr:
        if (whole := column(item)) is ZERO:
            return ZERO
        within = ops.choose(ends_its_period(model, item), ops.at_most(T, CLOSE), ops.less(T, CLOSE))
        return ops.choose(within, whole) if inside else ops.choose(within, ZERO, whole)

    return amount


class FirstPeriod:
    """Policies that are followed from `today` to their `closing` times, in years since each one's entry.

    `errors` gathers the cause, by position, for each policy that cannot be followed.
    """

    def __init__(self, policies: Policies, today: Queries, closing: Floats) -> None:
        self.policies, self.today, self.closing = policies, today, closing
        self.errors: dict[int, ThieleError] = {}
        self._dated = policies.with_field(CLOSE.data, closing)

    def solve(self, model: Model) -> Floats:
        """Give today's values, by (payment, policy), of a model that may read `CLOSE`."""
        values = present_values(model, self._dated, self.today)
        self.errors = values.errors | self.errors
        return values.payments

    def flows(
        self, model: Model, cash: Sequence[PaymentColumn], present: Sequence[PaymentColumn]
    ) -> tuple[Floats, Floats]:
        """Give the period's undiscounted totals of the columns `cash`, and today's values of `present`.

        Each list has two columns or more, and each result is by (column, policy).
        """
        cash = [_in_cash(column, model.discount) for column in cash]
        if model.state_interest is not None:
            return self._within(model.in_cash, cash), self._within(model.at_one_rate, present)
        both = self._within(model, [*cash, *present])
        return both[: len(cash)], both[len(cash) :]

    def _within(self, model: Model, columns: Sequence[PaymentColumn]) -> Floats:
        derived = derive(model, [clipped(model, column, inside=True) for column in columns])
        if not derived.reads_reserve:  # a reserve that is read rests on the later years too
            derived = replace(derived, last_due=ops.least(model.last_due, ops.greatest(CLOSE, 0)))
        return self.solve(derived)

    def discount(self, model: Model, rows: Indices) -> Floats:
        """Give the discount factors over the period of the policies at `rows`, which are all in one state.

        They are at the interest of that state. A policy for which there is none gets an error, and 1.
        """
        discount = model.discount
        if model.state_interest is not None:
            discount /= model.state_interest.to_own_rate[int(self.today.state[0])]
        at_close = MeshEvaluator(self.policies, rows, self.closing[rows])
        factors = at_close.full(discount)
        for place in np.flatnonzero(~np.isfinite(factors)).tolist():
            unexplained = ThieleError("the interest does not reach the closing date. Extend it.")
            self.errors.setdefault(int(rows[place]), at_close.why_missing(discount, (place,)) or unexplained)
        return np.where(np.isfinite(factors), factors, 1)


def _in_cash(column: PaymentColumn, discount: Expr) -> PaymentColumn:
    """Give the column whose present value is the undiscounted total of another."""

    def amount(item: PaymentItem) -> Expr:
        paid = item.paid if isinstance(item, Claim) else T
        return ZERO if (cash := column(item)) is ZERO else cash / substitute(discount, {T: paid})

    return amount
