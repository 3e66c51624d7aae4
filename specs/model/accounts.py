"""What the expressions for accounts hold: numbers that are carried from date to date, and the steps on them.

An account's balance is an ordinary expression of the time and of carried numbers. Mostly it is a price, which
is the growth since the valuation date, times a carried number of units.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .expression import SAME_DATE, Expr
from .resolved import Dates

STEP_ORDER = 2 * SAME_DATE
"""Years. Times its place in the system, this is added to a step's date to put steps of one date in order."""


class Carried(NamedTuple):
    """A number that is `opening` on the valuation date, and that steps read as the policy field `name`."""

    name: str
    opening: Expr


@dataclass(frozen=True)
class AccountStep:
    """Assignments to the carried numbers of a system, made on each of `dates`.

    `values` has the next value of every carried number, as an expression of the date `T` and of the carried
    numbers just before the step, so all are assigned at once. One that the step leaves alone has its own
    field. A step `in_arrears` is made before all else on its date, and any other step after all else.

    Of the dates, `count` are still to come on the valuation date; it may be infinite. They are
    `first + k / frequency` for k = 0, 1, ...
    """

    dates: Dates
    in_arrears: bool
    first: Expr
    count: Expr
    values: tuple[Expr, ...]

    @property
    def frequency(self) -> float:
        """The dates a year, which is 1 for a step that is made only once."""
        return self.dates.frequency or 1.0


class AccountSystem(NamedTuple):
    """Carried numbers that change together. Steps that fall on one date are made in the order listed."""

    carried: tuple[Carried, ...]
    steps: tuple[AccountStep, ...]

    @property
    def names(self) -> frozenset[str]:
        """The fields by which the steps read the carried numbers."""
        return frozenset(carried.name for carried in self.carried)


class AccountRule(NamedTuple):
    """What an "account" expression holds: it gives the number at `place` among those that `system` carries.

    The expression's argument is the count of steps, of all calendars, made since the valuation date.
    """

    system: AccountSystem
    place: int

    def expressions(self) -> Iterator[Expr]:
        """Yield every expression that the system holds."""
        yield from (carried.opening for carried in self.system.carried)
        for step in self.system.steps:
            yield from (step.first, step.count, *step.values)

    def local_names(self) -> frozenset[str]:
        """Return the fields that those expressions read, but that no policy has."""
        return self.system.names


class ContinuousRule(NamedTuple):
    """What a "continuous_account" expression holds: units that are `opening` at the time `first`.

    From then on they grow by `change` a year. The expression's argument is the time.
    """

    opening: Expr
    change: Expr
    balance: str  # the field by which `change` reads the units
    first: Expr

    def expressions(self) -> Iterator[Expr]:
        """Yield every expression that the rule holds."""
        yield from (self.opening, self.change, self.first)

    def local_names(self) -> frozenset[str]:
        """Return the fields that those expressions read, but that no policy has."""
        return frozenset({self.balance})


NOT_OPEN = ", before it opens on the valuation date. Read it later."
"""Ends the error of the check that encloses each balance which a payment or a rate reads."""


def is_balance(expr: Expr) -> bool:
    """Whether an expression is the whole of a balance, as a payment or a rate reads it."""
    return expr.op == "require" and expr.data is not None and expr.data.parts[-1] == NOT_OPEN
