"""What a "pv" expression holds: a model of its own, whose reserve the expression reads."""

from collections.abc import Iterator
from typing import NamedTuple

from . import operations as ops
from .expression import ENTERED, ENTRY, RESERVE, Expr, T, field, substitute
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
            yield from (due.until for due in member.state_payments)
            yield from (claim.until for claim in member.claims)
            yield from () if member.youngest is None else (member.youngest,)
            if member.state_interest is not None:
                yield from (*member.state_interest.to_own_rate, *member.state_interest.waited.values())

    def local_names(self) -> frozenset[str]:
        """Return what those expressions read that the model around it need not supply."""
        return frozenset({READ_AT, ENTRY, RESERVE})

    def breaks(self, time: Expr, entered: Expr) -> Iterator[Expr]:
        """Yield expressions of `time` that jump or bend wherever the value does, as `time` runs."""
        formulas: list[Expr] = []
        for model in self.model.family:
            formulas += [model.discount, ops.less(T, model.term)]
            formulas += [part for claim in model.claims for part in (claim.amount, claim.paid)]
            timed = [(move.dates, move.rate) for move in model.moves]
            for dates, formula in (*timed, *((due.dates, due.amount) for due in model.state_payments)):
                if dates is None:
                    formulas.append(formula)
                    continue
                formulas += [ops.less(T, dates.start), ops.less(T, dates.end)]
                if dates.frequency is not None:
                    formulas.append(ops.floor((T - dates.start) * dates.frequency - dates.offset))
        for formula in dict.fromkeys(formulas):
            if RESERVE not in formula.reads:
                read = substitute(formula, {T: time, ENTERED: entered, field(READ_AT): time})
                yield from () if READ_AT in read.reads else (read,)
