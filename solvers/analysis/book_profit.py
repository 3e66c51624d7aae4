"""The profits of many policies by period, from the cash flows of one derived model.

A policy's periods are those of its own profit test: they end on whole periods since entry, and at its end.
The reserve at the end of a period is a payment out of that period, and a receipt of the next. A period's
profit is then a sum of payments, each with interest to the period's end, which a book can project.

A book's cash flows are in intervals from the valuation date, and an interval holds parts of two of a policy's
periods. So each item of the account has two columns, for the earlier period and for the later.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model import operations as ops
from ...specs.model.evaluation import Policies
from ...specs.model.expression import SAME_DATE, ZERO, Expr, T, apply, field, substitute
from ...specs.model.resolved import Claim, Dates, Model, Stage, StatePayment
from ..common.evaluator import MeshEvaluator
from ..common.problem import Queries
from ..common.state_graph import StateGraph
from ..engine.cash_flows import project_book
from ..engine.solve import present_values
from .derived import PaymentItem, derive, of_kind, with_bases_read
from .periods import may_end_a_period
from .profit_signature import initial_expense

# The first five have two columns each. The others belong to one period, or are wanted only in total.
ITEMS = ("premiums", "expenses", "benefits", "profit", "discounted", "carried", "premiums_now", "brought")
_SPLIT = 5
_KINDS = ("premium", "expense", "benefit")
_PROFIT, _DISCOUNTED, _CARRIED, _PREMIUMS_NOW, _BROUGHT = range(3, 8)
_FAR = 1e6  # years, which stands for no end

# Fields of each policy. Periods are numbered from entry, where period 1 begins.
_TODAY, _START, _END = field("<today>"), field("<start>"), field("<end>")
_FIRST, _LAST, _BEFORE = field("<first period>"), field("<last period>"), field("<periods before>")


class BookProfits(NamedTuple):
    """The account of each group, by (item of `ITEMS`, row), and the errors of the policies left out.

    Row `k` holds the periods that end after `k - 1` and up to `k` periods from the valuation date.
    "discounted" and "premiums_now" are valued on that date at the risk discount rate. "brought" is the
    reserve that policies in force bring with them. `on_time` says whether every period ends at the very time
    of its row.
    """

    groups: dict[int, Floats]
    errors: dict[int, ThieleError]
    on_time: bool


@dataclass(frozen=True)
class BookProfitModel:
    """A contract on the `experience` basis that holds the reserves of `reserving`, or none if that is None.

    `kinds` has the kind of each payment, and `frequency` is the number of periods a year. `gross` says that
    `reserving` has the contract's own payments, of which the initial expenses are left out of the first
    reserve.
    """

    experience: Model
    reserving: Model | None
    gross: bool
    kinds: Sequence[str]
    risk_discount: float
    frequency: float

    def project(self, policies: Policies, today: Queries, weights: Floats, groups: Indices) -> BookProfits:
        """Give the profits by group, of policies with one query each on the valuation date."""
        model, frequency = self.experience, self.frequency
        start = np.maximum(today.t, 0)
        ends = MeshEvaluator(policies).full(ops.least(model.term, model.last_due))
        end = np.clip(ends, start, _FAR)
        slack = 2 * SAME_DATE * frequency
        before, first = np.floor(today.t * frequency + slack), np.floor(start * frequency + slack) + 1
        straddles = today.t * frequency - before > slack
        last = np.maximum(np.ceil(end * frequency - slack), first)
        known = {_TODAY: today.t, _START: start, _END: end, _FIRST: first, _LAST: last}
        for name, values in (known | {_BEFORE: before + straddles}).items():
            policies = policies.with_field(name.data, np.array(values, dtype=float))

        opening, errors = self._first_rows(policies, replace(today, t=start))
        rows = np.delete(np.arange(policies.size), list(errors))
        accounts: dict[int, Floats] = {}
        if not len(rows):
            return BookProfits(accounts, errors, True)
        queries = today.select_renumbered(rows)
        kinds = 2 * groups[rows] + straddles[rows]
        valued, flows = project_book(
            self._model(), policies.select(rows), queries, weights[rows], kinds, frequency
        )
        errors |= {int(rows[place]): error for place, error in valued.errors.items()}
        for kind, columns in flows.items():
            group, shift = divmod(int(kind), 2)
            _add(accounts, group, shift, columns[[*range(0, 2 * _SPLIT, 2), 2 * _SPLIT, 2 * _SPLIT + 1]])
            _add(accounts, group, shift + 1, columns[1 : 2 * _SPLIT : 2])

        rows = np.delete(np.arange(policies.size), list(errors))
        # A policy that has yet to start is set up in a later row.
        places, place = np.unique(
            np.stack([groups, first - 1 - before]).astype(np.intp)[:, rows], axis=1, return_inverse=True
        )
        sums = np.zeros((places.shape[1], len(ITEMS), 2))
        np.add.at(sums, place.ravel(), opening[rows] * weights[rows, None, None])
        for (group, row), amounts in zip(places.T.tolist(), sums, strict=True):
            _add(accounts, group, row, amounts)
        broken = (last - end * frequency > slack) & (end > start + SAME_DATE) & (end < _FAR)
        return BookProfits(accounts, errors, not (straddles | broken)[rows].any())

    def _first_rows(self, policies: Policies, start: Queries) -> tuple[Floats, dict[int, ThieleError]]:
        """Give what the first reserve adds, by (policy, item, row), and the errors by position.

        The two rows are those of setting the policy up and of its first period.
        """
        rows = np.zeros((policies.size, len(ITEMS), 2))
        if (reserving := self.reserving) is None:
            return rows, {}
        if self.gross and (start.t <= SAME_DATE).any():
            # Premiums keep a column of their own: a kernel cannot vouch for one whose amounts cancel.
            outgo, initial = of_kind(self.kinds, "benefit", "expense"), initial_expense(self.kinds)
            columns = [lambda item: outgo(item) - initial(item), of_kind(self.kinds, "premium")]
            reserving = derive(reserving, columns)
        values = present_values(reserving, policies, start)
        held, points = (
            np.array(reserving.signs) @ values.payments,
            MeshEvaluator(policies, start.rows, start.t),
        )
        mark = ops.least(_FIRST / self.frequency, _END)
        growth = self._growth(T, mark)
        in_force = start.t > SAME_DATE
        rows[:, _CARRIED, 0], rows[:, _BROUGHT, 0] = held, held * in_force
        rows[:, _PROFIT, 0], rows[:, _PROFIT, 1] = -held * ~in_force, held * points.full(growth)
        rows[:, _DISCOUNTED, 0] = rows[:, _PROFIT, 0] * points.full(self._to_today(T))
        rows[:, _DISCOUNTED, 1] = rows[:, _PROFIT, 1] * points.full(self._to_today(mark))
        errors = dict(values.errors)
        for row in np.flatnonzero(~np.isfinite(rows).all(axis=(1, 2))).tolist():
            too_large = ThieleError("the reserve is too large to hold. Check the amounts.")
            errors.setdefault(row, points.why_missing(growth, (row,)) or too_large)
        return rows, errors

    def _growth(self, paid: Expr, mark: Expr) -> Expr:
        """The factor by which interest carries an amount from the date `paid` to the date `mark`."""
        discount = self.experience.discount
        return substitute(discount, {T: paid}) / substitute(discount, {T: mark})

    def _to_today(self, date: Expr) -> Expr:
        return apply("exp", -float(np.log1p(self.risk_discount)) * (date - _TODAY))

    def _model(self) -> Model:
        """The model whose payments are the columns of the account, all counted on the day of their event."""
        model = self.experience
        model.require_one_interest()
        items: list[PaymentItem] = [*model.state_payments, *model.claims]
        columns = [(item, *column) for item in items for column in self._columns_of(item)]
        parts = [
            replace(item, payment=place, amount=amount)
            for item, place, amount in columns
            if amount is not ZERO
        ]
        width = 2 * _SPLIT + 2
        derived = replace(
            model,
            payments=tuple(map(str, range(width))),
            signs=tuple(-1.0 if place == 1 else 1.0 for place in range(width)),  # as the bases read have them
            state_payments=(*(part for part in parts if isinstance(part, StatePayment)), *self._reserves()),
            claims=tuple(replace(part, paid=T, periods=0) for part in parts if isinstance(part, Claim)),
            basis="<profits>",
            bases={},
        )
        return with_bases_read(derived, model, *([self.reserving] if self.reserving else []))

    def _columns_of(self, item: PaymentItem) -> Iterator[tuple[int, Expr]]:
        """Yield the place of each column to which a payment adds, with the amount that it adds."""
        kind, sign = _KINDS.index(self.kinds[item.payment]), self.experience.signs[item.payment]
        paid = item.paid if isinstance(item, Claim) else T
        count = T * self.frequency
        period = ops.ceil(count) if may_end_a_period(item) else ops.floor(count) + 1
        period = ops.greatest(ops.least(period, _LAST), _FIRST)
        amount = item.amount
        if (initial := initial_expense(self.kinds)(item)) is not ZERO:
            amount = ops.choose(ops.equal(T, 0), ZERO, amount)
            yield from (
                (2 * kind, initial),
                (2 * _PROFIT, -initial),
                (2 * _DISCOUNTED, -initial * self._to_today(T)),
            )
        yield from self._in_period(kind, amount, period)
        yield from self._profit(-sign * amount, paid, period)
        if self.kinds[item.payment] == "premium":
            yield 2 * _SPLIT + 1, amount * self._to_today(paid)

    def _in_period(self, item: int, amount: Expr, period: Expr) -> Iterator[tuple[int, Expr]]:
        """Share an amount at `t` between the two columns of an item, by the number of its period."""
        later = ops.less(ops.floor((T - _TODAY) * self.frequency) + _BEFORE + 0.5, period)
        yield 2 * item, ops.choose(later, ZERO, amount)
        yield 2 * item + 1, ops.choose(later, amount)

    def _profit(self, receipt: Expr, paid: Expr, period: Expr) -> Iterator[tuple[int, Expr]]:
        """Yield what a receipt on the date `paid` adds to a period's profit and discounted profit."""
        mark = ops.least(period / self.frequency, _END)
        profit = receipt * self._growth(paid, mark)
        yield from self._in_period(_PROFIT, profit, period)
        yield from self._in_period(_DISCOUNTED, profit * self._to_today(mark), period)

    def _reserves(self) -> Iterator[StatePayment]:
        """Yield the payments that set up the reserve at each period's end, and release it in the next."""
        if (reserving := self.reserving) is None:
            return
        end = ops.least(reserving.term, reserving.last_due)
        dates = Dates(ZERO, self.frequency, 1.0, end, on_end=False)
        for state in np.flatnonzero(StateGraph([reserving]).can_pay).tolist():
            reserve = apply("reserve", T, data=(reserving.basis, state)) / reserving.discount
            held = ops.choose(ops.less(_START, T), reserve)
            # The period that ends is the earlier of the interval's two, and the one that begins is the later.
            released = held * self._growth(T, next_mark := ops.least(T + 1 / self.frequency, _END))
            columns = {
                2 * _PROFIT: -held,
                2 * _PROFIT + 1: released,
                2 * _DISCOUNTED: -held * self._to_today(T),
                2 * _DISCOUNTED + 1: released * self._to_today(next_mark),
                2 * _SPLIT: held,
            }
            for place, amount in columns.items():
                yield StatePayment("reserves", place, state, amount, Stage.ARREARS, dates, end)


def _add(accounts: dict[int, Floats], group: int, row: int, amounts: Floats) -> None:
    """Add amounts by (item, row) to a group's account, from its first item and from the row `row` on."""
    account = accounts.get(group, np.zeros((len(ITEMS), 0)))
    if (short := row + amounts.shape[1] - account.shape[1]) > 0:
        account = np.pad(account, ((0, 0), (0, short)))
    account[: len(amounts), row : row + amounts.shape[1]] += amounts
    accounts[group] = account
