"""What a "pv" expression holds: a model of its own, whose reserve the expression reads."""

from collections.abc import Iterator
from typing import NamedTuple

from .expression import ENTRY, RESERVE, Expr
from .resolved import Model

READ_AT = "<read at>"
"""The field by which a nested model reads the time at which it is valued, in years since entry."""


class NestedValue(NamedTuple):
    """The reserve of `model` for a life in `state`, discounted to the time at which it is read.

    The expression's arguments are that time and the time at which the state was entered. The model reads no
    account, and no reserve of the model around it, so its value is known before that one is solved.
    """

    model: Model
    state: int

    def expressions(self) -> Iterator[Expr]:
        """Yield the expressions of the model, and of those whose reserves it reads."""
        for member in self.model.family:
            yield from member.expressions()
            yield from (member.last_named, *(move.until for move in member.moves))
            yield from (due.until for due in (*member.state_payments, *member.claims))
            yield from () if member.youngest is None else (member.youngest,)
            if member.state_interest is not None:
                yield from (*member.state_interest.to_own_rate, *member.state_interest.waited.values())

    def local_names(self) -> frozenset[str]:
        """Return what those expressions read that the model around it need not supply."""
        return frozenset({READ_AT, ENTRY, RESERVE})
