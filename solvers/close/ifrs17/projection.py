"""The estimate of a group of policies, from the engine's cash flows by month.

A month's amounts are kept in three parts: those on its first day, those within it, and those that end it.
Each part has its mean date of payment, so that it can be discounted later on any curve. That is exact for
payments on whole months from the valuation date, and otherwise within about one part in a million.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ....specs.arrays import Floats, Indices
from ....specs.errors import ThieleError
from ....specs.model import operations as ops
from ....specs.model.evaluation import Policies
from ....specs.model.expression import SAME_DATE, ZERO, Expr, T
from ....specs.model.resolved import Claim, StatePayment
from ...analysis.derived import PaymentItem
from ...common.evaluator import MeshEvaluator
from ...common.problem import Queries
from ...common.results import added
from ...engine.cash_flows import project_book
from ..periods import TODAY, ends_its_period
from .contracts import AccountedContract, Posting
from .expected_risk import MONTHS_AHEAD, expected_risk
from .flows import Flows, Item
from .groups import Estimate

_NO_VARIANCE = 1e-6  # years squared, below which the dates of some payments differ only by rounding

_Part = Literal["start", "within", "paid late", "end"]
_PARTS: tuple[_Part, ...] = ("start", "within", "paid late", "end")


@dataclass
class GroupSums:
    """Sums over some policies of a group, which add up from chunk to chunk and then give an `Estimate`.

    `monthly` has arrays by month, and `totals` plain sums, each under a name. `cover_end` is the latest end
    of a contract that has a term, and `first` the earliest entry, in years from the valuation date.
    """

    monthly: dict[Hashable, Floats] = field(default_factory=dict)
    totals: dict[str, float] = field(default_factory=dict)
    postings: dict[Posting, None] = field(default_factory=dict)
    cover_end: float = -np.inf
    first: float = np.inf

    def add(self, other: "GroupSums") -> None:
        """Add the sums of other policies to these."""
        for key, amounts in other.monthly.items():
            self.monthly[key] = added(self.monthly[key], amounts) if key in self.monthly else amounts
        for name, total in other.totals.items():
            self.totals[name] = self.totals.get(name, 0.0) + total
        self.postings |= other.postings
        self.cover_end, self.first = max(self.cover_end, other.cover_end), min(self.first, other.first)

    def _row(self, key: Hashable, months: int) -> Floats:
        return added(np.zeros(months), self.monthly.get(key, np.zeros(0)))[:months]

    def _mean(self, key: tuple[Hashable, ...], of: str, lowest: Floats, highest: Floats) -> Floats:
        """The mean of a time by month. The bounds hold it where amounts of both signs nearly cancel."""
        amounts = self._row(key, len(lowest))
        mean = self._row((*key, of), len(lowest)) / np.where(amounts == 0, 1, amounts)
        return np.asarray(np.clip(mean, lowest, highest))

    def _payments(self, key: tuple[Hashable, ...], months: Floats) -> list[tuple[Floats, Floats]]:
        """Amounts and dates by month, which have the same moments of time as the payments themselves."""
        amounts = self._row(key, len(months))
        if (*key, "time") not in self.monthly:
            return [(amounts, months)]
        mean = self._mean(key, "time", months, months + 2)
        if (*key, "time squared") not in self.monthly:
            return [(amounts, mean)]
        # The claims of one month can be paid up to a year apart. Radau's rule puts them on two dates, of
        # which one is the month's start, with the same mean and variance.
        variance = self._mean(key, "time squared", mean**2, mean**2 + 1) - mean**2
        wait = mean - months
        stretch = 1 + np.where(variance > _NO_VARIANCE, variance / np.maximum(wait**2, _NO_VARIANCE), 0)
        return [(amounts / stretch, months + wait * stretch), (amounts - amounts / stretch, months)]

    def _flows(self) -> Iterator[Flows]:
        size = max(map(len, self.monthly.values()), default=0)
        months = np.arange(size) / 12
        for posting in self.postings:
            for part in _PARTS:
                end = months + (part in ("within", "paid late")) / 12
                for amounts, paid in self._payments((posting, part), months):
                    for item, sign in posting:
                        yield Flows.of(item, sign * amounts, months, end, paid, in_arrears=part == "end")
        for key in (("units", "this year"), ("units", "later")):
            start = self._mean(key, "time", 0 * months, months + 1 / 12)
            length = self._mean(key, "length", 0 * months, 0 * months + 1)
            yield Flows.of(Item.COVERAGE_UNITS, self._row(key, size), start, start + length, start)

    def estimate(self, months_before: int = 0) -> Estimate:
        """Give the estimate, for sums that were projected from so many months before the valuation date."""
        flows = Flows.joined(self._flows()).delayed(-months_before / 12)
        marks = np.arange(months_before, months_before + MONTHS_AHEAD + 1)
        later_ra = self._row("ra", marks[-1] + 1)[marks]
        cover_end = self.cover_end
        if self.totals.get("for life"):
            cover_end = flows.end[flows.item == Item.COVERAGE_UNITS].max(initial=cover_end)
        weight = self.totals.get("margin", 0.0)
        return Estimate(
            flows,
            self.totals.get("pv", 0.0),
            self.totals.get("ra", 0.0),
            (marks - months_before) / 12,
            later_ra,
            float(cover_end),
            self.totals.get("margin x entry", 0.0) / weight if weight else 0.0,
            min(self.first, 0.0),
        )


@dataclass(frozen=True)
class ValuedPolicies:
    """Policies with one query each, from which they are projected, and a weight and a group's number.

    `pv` and `ra` are their weighted values at the time `valued`, which like `today`, their valuation date, is
    in years since entry. `ra_shape` has the share of `ra` that is left each month, if no basis gives it.
    """

    policies: Policies
    queries: Queries
    weights: Floats
    groups: Indices
    pv: Floats
    ra: Floats
    valued: Floats
    today: Floats
    ra_shape: Floats | None = None


def project_groups(
    contract: AccountedContract, book: ValuedPolicies
) -> tuple[dict[int, GroupSums], dict[int, ThieleError]]:
    """Give the sums of each group, and the errors by position. If there are any, the sums are of no use."""
    policies = book.policies.with_field(TODAY.data, np.array(book.queries.t, dtype=float))
    sums, errors = _known_today(contract, book, policies)
    columns = _cash_columns(contract)
    model = contract.paying(list(columns.values()))
    values, flows = project_book(model, policies, book.queries, book.weights, book.groups, 12)
    for group in flows.keys() & sums.keys():
        sums[group].add(GroupSums(dict(zip(columns, flows[group], strict=False))))
    errors = values.errors | errors
    if contract.risk is not None:
        later, failed = expected_risk(contract, policies, book.queries, book.weights, book.groups)
        for group in later.keys() & sums.keys():
            sums[group].add(GroupSums({"ra": later[group]}))
        errors = failed | errors
    return sums, errors


def _known_today(
    contract: AccountedContract, book: ValuedPolicies, policies: Policies
) -> tuple[dict[int, GroupSums], dict[int, ThieleError]]:
    """Start each group's sums with what needs no projection."""
    units, length = contract.cover.this_year(policies, book.queries)
    message = "the coverage units must be a number of 0 or more. Check their formula."
    errors = {
        row: ThieleError(message, key="ifrs17.coverage_units")
        for row in np.flatnonzero(~(units >= 0)).tolist()
    }
    units, month = units * book.weights, np.ceil(length * 12).astype(np.intp)
    left = MeshEvaluator(policies).full(contract.end) - book.today
    margin, entry = np.abs(book.pv + book.ra), book.valued - book.today
    # Until a policy starts, nothing is in force to hold its risk adjustment, so that stays as it is.
    waiting = np.clip(np.floor(12 * (SAME_DATE - book.queries.t)), 0, MONTHS_AHEAD).astype(np.intp)
    sums = {}
    order = np.argsort(book.groups, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(book.groups[order])) + 1):
        by_start = np.bincount(waiting[rows], book.ra[rows]).astype(float)
        monthly: dict[Hashable, Floats] = {
            ("units", "this year"): np.bincount(month[rows], units[rows]).astype(float),
            ("units", "this year", "time"): np.zeros(1),
            ("units", "this year", "length"): np.bincount(month[rows], (units * length)[rows]).astype(float),
            "ra": np.cumsum(by_start[::-1])[::-1]
            if book.ra_shape is None
            else book.ra_shape * by_start.sum(),
        }
        totals = {"pv": book.pv, "ra": book.ra, "margin": margin, "margin x entry": margin * entry}
        totals |= {"for life": np.isinf(left).astype(float), "size": book.weights}
        sums[int(book.groups[rows[0]])] = GroupSums(
            monthly,
            {name: float(values[rows].sum()) for name, values in totals.items()},
            dict.fromkeys(contract.postings),
            float(left[rows].max(initial=-np.inf, where=np.isfinite(left[rows]))),
            float(entry[rows].min()),
        )
    return sums, errors


def _cash_columns(contract: AccountedContract) -> dict[Hashable, list[PaymentItem]]:
    """The payments of each column: the amounts, and beside some the amounts times their dates."""
    columns: dict[Hashable, list[PaymentItem]] = {}
    for posting, payments in contract.postings.items():
        delayed = any(isinstance(each, Claim) and each.paid is not T for each in payments)
        for payment in payments:
            paid = payment.paid if isinstance(payment, Claim) else T
            for part, amount in _parts(contract, payment):
                columns.setdefault((posting, part), []).append(replace(payment, amount=amount))
                if delayed or part == "within":
                    timed = replace(payment, amount=amount * (paid - TODAY))
                    columns.setdefault((posting, part, "time"), []).append(timed)
                if delayed:
                    squared = replace(payment, amount=amount * (paid - TODAY) * (paid - TODAY))
                    columns.setdefault((posting, part, "time squared"), []).append(squared)
    for units, length in contract.cover.later_years():
        columns.setdefault(("units", "later"), []).append(units)
        for name, factor in (("time", T - TODAY), ("length", length)):
            columns.setdefault(("units", "later", name), []).append(
                replace(units, amount=units.amount * factor)
            )
    return columns


def _parts(contract: AccountedContract, payment: PaymentItem) -> Iterator[tuple[_Part, Expr]]:
    """Share a payment between the parts of a month."""
    dates = payment.dates if isinstance(payment, StatePayment) else payment.move is None or payment.move.dates
    months = (T - TODAY) * 12
    if not dates:
        # The claims on either side of an anniversary can be paid a year apart, so they are kept apart.
        late = ZERO
        if isinstance(payment, Claim) and payment.paid is not T and payment.periods == 1:
            late = ops.less(ops.floor(months) + 6, (payment.paid - TODAY) * 12)
            yield "paid late", ops.choose(late, payment.amount)
        yield "within", ops.choose(late, ZERO, payment.amount)
        return
    on_whole_month = ops.equal(ops.floor(months), ops.ceil(months))
    ending = ends_its_period(contract.model, payment) * ops.less(TODAY, T)
    yield "within", ops.choose(on_whole_month, ZERO, payment.amount)
    yield "start", ops.choose(on_whole_month * (1 - ending), payment.amount)
    if ending is not ZERO:
        yield "end", ops.choose(on_whole_month * ending, payment.amount)
