"""Comparisons, rounding, choices and look-ups on expressions.

A condition is an expression that is 1 or 0, and missing if an operand is. Comparisons of what may be dates
treat two within `SAME_DATE` as equal.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from hashlib import sha256
from typing import TypeVar, cast
from weakref import WeakValueDictionary

import numpy as np

from ..arrays import Floats
from .expression import (
    ONE,
    SAME_DATE,
    ZERO,
    Expr,
    MissingReason,
    T,
    TimeDependence,
    apply,
    const,
    slope,
    walk,
)
from .operators import Axis, Table

Operand = Expr | float
_GUARD = "guard"
_Data = TypeVar("_Data", Axis, Table)
_tables: WeakValueDictionary[object, Axis | Table] = WeakValueDictionary()


def _slack(*exprs: Expr) -> float:
    """Return `SAME_DATE` in the units of the expressions, if they run faster than time does."""
    rises = (slope(expr, T) for expr in exprs)
    return SAME_DATE * max(1.0, *(abs(rise.constant or 0) if rise else 0 for rise in rises))


def _compare(op: str, x: Operand, y: Operand) -> Expr:
    sides = const(x), const(y)
    tiny = any(0 < abs(side.constant or 0) < 1e-7 for side in sides)
    # A comparison of anything that cannot be a date, such as a force, is exact.
    parts = walk(sides, lambda expr: expr.operands)
    may_be_dates = not tiny and all(part.operator.in_dates or part.constant is not None for part in parts)
    return apply(op, *sides, data=_slack(*sides) if may_be_dates else 0.0)


def less(x: Operand, y: Operand) -> Expr:
    """Return the condition x < y, which is false for the same date."""
    return _compare("less", x, y)


def at_most(x: Operand, y: Operand) -> Expr:
    """Return the condition x <= y, which is true for the same date."""
    return 1 - less(y, x)


def equal(x: Operand, y: Operand) -> Expr:
    """Return the condition x == y, which is true for the same date."""
    return _compare("equal", x, y)


def exceeds(x: Operand, y: Operand) -> Expr:
    """Return the condition x > y with no allowance for rounding, for what is not a date."""
    return apply("less", y, x, data=0.0)


def truth(x: Expr) -> Expr:
    """Return the condition that x is not 0."""
    is_flag = x.op in ("less", "equal") or (x.op == "sub" and x.args[0] is ONE and x.args[1].op == "less")
    return x if is_flag else 1 - apply("equal", x, 0.0, data=0.0)


def choose(condition: Expr, then: Operand, otherwise: Operand = ZERO) -> Expr:
    """Return `then` where the condition holds, and else `otherwise`. The one not chosen may be missing."""
    return apply("if", condition, then, otherwise)


def choose_at_edge(condition: Expr, then: Operand, otherwise: Operand) -> Expr:
    """Return what `choose` does, for a condition that only tests whether a probability is 0 or 1."""
    return apply("if", condition, then, otherwise, data=_GUARD)


def at_most_certain(probability: Expr) -> Expr:
    """Return the probability, but no more than 1."""
    return apply("min", probability, 1, data=_GUARD)


def is_guard(expr: Expr) -> bool:
    """Whether the expression is one of the two above, and so no threshold or cap of the spec's own."""
    return expr.op in ("if", "min") and expr.data == _GUARD


def least(*operands: Operand) -> Expr:
    """Return the minimum of one or more operands."""
    return reduce(lambda x, y: apply("min", x, y), map(const, operands))


def greatest(*operands: Operand) -> Expr:
    """Return the maximum of one or more operands."""
    return reduce(lambda x, y: apply("max", x, y), map(const, operands))


def total(operands: Sequence[Expr]) -> Expr:
    """Return the sum of the operands, which is 0 if there are none."""
    half = len(operands) // 2  # in halves, so that a long sum does not nest deeply
    return total(operands[:half]) + total(operands[half:]) if half else operands[0] if operands else ZERO


def floor(x: Expr) -> Expr:
    """Round down to a whole number. A value that rounding left just below one counts as that number."""
    return x if x.op == "floor" else apply("floor", x, data=min(_slack(x), 1e-6))


def ceil(x: Expr) -> Expr:
    """Round up to a whole number. A value that rounding left just above one counts as that number."""
    return -floor(-x)


def rounded(x: Expr, digits: Expr = ZERO) -> Expr:
    """Round to `digits` decimals, with halves going away from zero.

    A value a few units in the last place below a half counts as a half, since 2.675 is stored just under it.
    """
    unit = apply("pow", 10.0, digits)
    size = apply("floor", apply("abs", x) * unit * (1 + 2.0**-51) + 0.5, data=0.0) / unit
    return choose(exceeds(0, x), -size, size)


def require(value: Expr, condition: Expr, key: str, *message: str | Expr) -> Expr:
    """Return `value` where `condition` holds, and a missing value elsewhere.

    If the missing value is ever needed, the error names the spec's `key` and gives `message`, in which each
    expression is shown by its value.
    """
    parts, shown = [""], []
    for word in message:
        if isinstance(word, Expr):
            shown.append(word)
            parts.append("")
        else:
            parts[-1] += word
    return apply("require", value, condition, *shown, data=MissingReason(key, tuple(parts)))


def needed(value: Expr, key: str, *message: str | Expr) -> Expr:
    """Return `value`, with the `key` and `message` of the error to give where it is missing."""
    return require(
        value, ONE if value.op == "const" else apply("equal", value, value, data=0.0), key, *message
    )


def _shared(data: _Data, numbers: Floats, *options: object) -> _Data:
    """Give tables with the same numbers one identity, so that a rate that is read twice is one expression."""
    key = (type(data), numbers.shape, numbers.dtype.str, sha256(numbers.tobytes()).digest(), *options)
    return cast(_Data, _tables.setdefault(key, data))


def position(keys: Floats, x: Expr, exact: bool = False) -> Expr:
    """Return the index of the last of the sorted `keys` that x has reached, or that it equals if `exact`.

    The index is missing if there is no such key.
    """
    return apply("index", x, data=_shared(Axis(keys, exact), keys, exact))


def take(values: Floats, *indices: Operand) -> Expr:
    """Return the cell of `values` at whole indices from 0, one for each axis; missing outside the array."""
    return apply("take", *indices, data=_shared(Table(values), values))


def pick(entries: Sequence[Expr | None], index: Expr, read: Callable[[Floats, Expr], Expr] = take) -> Expr:
    """Return the entry at a whole index from 0; missing outside the list, and where the entry is None.

    The entries that are constants make a table, in which `read` looks up.
    """
    numbers = np.array([np.nan if entry is None else entry.constant or 0.0 for entry in entries])
    formulas = [choose(equal(index, at), e) for at, e in enumerate(entries) if e and e.constant is None]
    return read(numbers, index) + total(formulas)


def since(time: Expr, start: Expr) -> Expr:
    """Return `time - start`, without rounding if `time` was made as `start + something`."""
    return time.args[1] if time.op == "add" and time.args[0] is start else time - start


def integral(rate: Expr, start: Expr, end: Expr) -> Expr:
    """Return the integral of `rate` from `start` to `end`. Within `rate`, `T` is the time integrated over."""
    return (
        rate * (end - start)
        if rate.time_dependence == TimeDependence.FIXED
        else apply("integral", start, end, data=(rate,))
    )
