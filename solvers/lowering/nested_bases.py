"""A `pv` that is read again and again, as the reserve of a further basis.

A kernel finds a `pv` by a forward pass from each time at which it is read, so the work grows with the square
of the number of dates. The backward kernel finds a basis's reserve for all times in one pass.
"""

from dataclasses import replace
from typing import TypeVar
from weakref import WeakKeyDictionary

from ...specs.model.expression import ENTRY, Expr, T, apply, reads, substitute, walk
from ...specs.model.nested import READ_AT, NestedValue
from ...specs.model.resolved import Claim, Model, Stage, StatePayment
from .shapes import operands

Paid = TypeVar("Paid", StatePayment, Claim)

_MOST_BASES = 3  # that are added, since each lengthens the kernel
_restated: "WeakKeyDictionary[Model, Model | None]" = WeakKeyDictionary()


def with_nested_bases(model: Model) -> Model:
    """Return a model with the same values whose amounts read reserves in place of every `pv`.

    It is the model itself if that cannot be done, or would not be quicker.
    """
    if model not in _restated:
        _restated[model] = _restate(model) if _is_quicker_backward(model) else None
    return _restated[model] or model


def _values_read(exprs: list[Expr]) -> list[Expr]:
    return [part for part in walk(exprs) if part.op == "pv"]


def _is_quicker_backward(model: Model) -> bool:
    """Whether a `pv` is read on a move that recurs, in a model that suits the backward kernel."""
    moves = [move for move in model.moves if move.dates is None or move.dates.frequency]
    amounts = [claim.amount for claim in model.claims if claim.move in moves]
    if not _values_read(amounts + [move.factor for move in moves]) or model.reads_reserve:
        return False
    exprs = list(model.expressions())
    has_account = any(part.op in ("account", "continuous_account") for part in walk(exprs))
    return not has_account and ENTRY not in reads(exprs)


def _is_plain(nested: NestedValue) -> bool:
    """Whether the value is the reserve that a backward pass would find. Only `pv` makes overdue moves."""
    model = nested.model
    overdue = any(move.stage == Stage.SINGLE_MOVES and nested.state in move.sources for move in model.moves)
    exprs = list(nested.expressions())
    plain = not model.reads_reserve and model.state_interest is None and not _values_read(exprs)
    return plain and not overdue and reads(exprs).isdisjoint({ENTRY, READ_AT})


def _is_read_plainly(formula: Expr, paid: Expr) -> bool:
    """Whether a formula reads each `pv` now or when it is `paid`, and only to do arithmetic on it."""
    readers = set(values := _values_read([formula]))
    for part in walk([formula], operands):
        if not readers.isdisjoint(operands(part)):
            if part.operator.by_solver or part.op in ("equal", "index"):
                return False
            readers.add(part)
    return all(value.args[0] in (T, paid) and _is_plain(value.data) for value in values)


def _restate(model: Model) -> Model | None:
    formulas = [(claim.amount, claim.paid) for claim in model.claims]
    formulas += [(move.factor, T) for move in model.moves]
    values = _values_read([formula for formula, _ in formulas])
    nested = list(dict.fromkeys(value.data.model for value in values))
    if len(nested) > _MOST_BASES or not all(_is_read_plainly(*each) for each in formulas):
        return None
    bases = {each: _as_basis(each, f"<pv {number}>", model) for number, each in enumerate(nested)}
    reserves = {}
    for value in values:
        basis, time = bases[value.data.model], value.args[0]
        reserve = apply("reserve", time, data=(basis.basis, value.data.state))
        reserves[value] = reserve / substitute(basis.discount, {T: time})
    restated = replace(model.with_amounts_changed(reserves), bases={b.basis: b for b in bases.values()})
    return None if _values_read(list(restated.expressions())) else restated


def _as_basis(nested: Model, name: str, outer: Model) -> Model:
    """The nested model with the payments of the `outer` one. Only its net reserve keeps its meaning."""
    columns = [outer.signs.index(sign) if sign in outer.signs else 0 for sign in nested.signs]
    flips = [sign * outer.signs[column] for sign, column in zip(nested.signs, columns, strict=True)]

    def moved(paid: Paid) -> Paid:
        return replace(paid, payment=columns[paid.payment], amount=paid.amount * flips[paid.payment])

    return replace(
        nested,
        payments=outer.payments,
        signs=outer.signs,
        state_payments=tuple(map(moved, nested.state_payments)),
        claims=tuple(map(moved, nested.claims)),
        basis=name,
    )
