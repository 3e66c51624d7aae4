"""Expected cash flows and coverage units with their dates, which can be cut at any reporting date."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ....specs.arrays import Flags, Floats, Indices
from ....specs.model.expression import SAME_DATE
from ....specs.model.term_structure import TermStructure


class Item(IntEnum):
    """What an amount is. A claim and an expense leave out the investment component and acquisition cost."""

    PREMIUM = 0
    ACQUISITION = 1
    EXPENSE = 2
    CLAIM = 3
    INVESTMENT_COMPONENT = 4
    COVERAGE_UNITS = 5


SERVICE = (Item.EXPENSE, Item.CLAIM)
OUTGO = (Item.ACQUISITION, *SERVICE, Item.INVESTMENT_COMPONENT)
CASH = (Item.PREMIUM, *OUTGO)


@dataclass(frozen=True, eq=False)
class Flows:
    """Expected amounts, with one entry of each array for each. Times are in years from a reporting date.

    An amount arises evenly from `start` to `end`, and is discounted from `paid`. Where `start` and `end` are
    one date, it belongs to the period that ends on that date if `in_arrears`, and otherwise to the next.
    """

    item: Indices
    amount: Floats
    start: Floats
    end: Floats
    paid: Floats
    in_arrears: Flags

    @classmethod
    def of(
        cls,
        item: Item,
        amount: ArrayLike,
        start: ArrayLike,
        end: ArrayLike,
        paid: ArrayLike,
        in_arrears: bool = False,
    ) -> Self:
        """Make the flows of one item from arrays that broadcast together. Amounts of 0 are dropped."""
        amounts, *times = np.broadcast_arrays(
            *(np.array(x, float, ndmin=1) for x in (amount, start, end, paid))
        )
        kept = amounts != 0
        size = int(kept.sum())
        starts, ends, dates = (time[kept] for time in times)
        return cls(np.full(size, int(item)), amounts[kept], starts, ends, dates, np.full(size, in_arrears))

    @classmethod
    def joined(cls, parts: "Iterable[Flows]") -> Self:
        """Put together flows whose times count from the same date."""
        every = [cls.of(Item.PREMIUM, 0, 0, 0, 0), *parts]
        return cls(*(np.concatenate([getattr(part, f.name) for part in every]) for f in fields(cls)))

    def _where(self, kept: Flags) -> Self:
        return type(self)(*(getattr(self, f.name)[kept] for f in fields(self)))

    def delayed(self, years: float) -> Self:
        """Give the same flows as seen from a date that is so many years earlier."""
        return replace(self, start=self.start + years, end=self.end + years, paid=self.paid + years)

    def negated(self) -> Self:
        """Give the flows as the other party sees them. The coverage units stay as they are."""
        return replace(self, amount=np.where(self.item == Item.COVERAGE_UNITS, self.amount, -self.amount))

    def split(self, date: float) -> tuple[Self, Self]:
        """Give the flows of the period that ends at `date`, and those that come after it."""
        span = self.end - self.start
        on_one_date = span < SAME_DATE
        share = np.where(
            on_one_date,
            self.start < date + np.where(self.in_arrears, SAME_DATE, -SAME_DATE),
            (date - self.start) / np.where(on_one_date, 1, span),
        )
        share = np.where(share < SAME_DATE, 0, np.where(share > 1 - SAME_DATE, 1, share))
        before = replace(self, amount=self.amount * share, end=np.minimum(self.end, date))
        after = replace(
            self,
            amount=self.amount * (1 - share),
            start=np.maximum(self.start, date),
            paid=np.maximum(self.paid, date),
        )
        return before._where(share > 0), after._where(share < 1)

    def total(self, *items: Item) -> float:
        """Add up the amounts of these items, undiscounted."""
        return float(self.amount[np.isin(self.item, items)].sum())

    def value(self, curve: TermStructure, date: float, *items: Item) -> float:
        """Give the value at `date` of these items, on a curve that starts at time 0."""
        chosen = np.isin(self.item, items)
        return float(self.amount[chosen] @ curve.discount(self.paid[chosen]) / curve.discount(date))

    def net_value(self, curve: TermStructure, date: float) -> float:
        """Give the value at `date` of all outgo less premiums."""
        return self.value(curve, date, *OUTGO) - self.value(curve, date, Item.PREMIUM)
