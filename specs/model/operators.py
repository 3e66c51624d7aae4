"""The operators of which expressions are made, each with one record of its rules.

Whatever follows how an expression changes (its slope, its terms, its growth with the stay) asks
`Operator.linear_operands`, so that all agree on what is linear.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np

from ..arrays import Floats

SAME_DATE = 1e-9
"""Years. Two times that are closer than this are one date, however each was rounded."""


@dataclass(frozen=True, eq=False)
class Axis:
    """The sorted keys that "index" searches: for an equal key if `exact`, or else for the last reached."""

    keys: Floats
    exact: bool = False


@dataclass(frozen=True, eq=False)
class Table:
    """The array that "take" reads, with an axis for each operand."""

    values: Floats


@dataclass(frozen=True, eq=False)
class InputTable(Table):
    """A table by whose cells derivatives are taken. A look-up in it is never folded to a constant."""

    name: str


@dataclass(frozen=True, eq=False)
class PathTable(Table):
    """The figures of the basis entry `name` by (step, scenario), so that a step's scenarios are contiguous.

    A table is made once for a run, and all cohorts share it. If it is `ahead`, a figure is not known until
    the end of its step, and only discounting and the growth of accounts may read it. A look-up is never
    folded to a constant, so that it is known for a path's even where one scenario is chosen.
    """

    name: str = ""
    ahead: bool = False

    @cached_property
    def digest(self) -> bytes:
        """A hash of the figures and their shape, which is worked out only once."""
        return sha256(np.ascontiguousarray(self.values).data).digest() + repr(self.values.shape).encode()


@dataclass(frozen=True)
class Operator:
    """The rules of one operator.

    `function` computes it on NumPy arrays, in which NaN is a missing value. It is None for a leaf and for
    what the solver evaluates. Each tuple in `linear_in` lists the places of operands in which the operator is
    jointly linear while all its other operands are held.
    """

    function: Callable[..., Any] | None = None
    takes_data: bool = False  # the expression's data is the function's first argument
    linear_in: tuple[tuple[int, ...], ...] = ()
    selects: bool = False  # the held operands only choose which linear one is the result
    neutral: tuple[float | None, float | None] = (None, None)  # a first or second operand with no effect
    jumps: bool = False  # it is constant between jumps
    bends: bool = False  # it is continuous, and follows one of two sides
    by_solver: bool = False  # it needs a solve, and so the solver evaluates it
    in_dates: bool = False  # dates are made with it, so comparisons of its results allow for `SAME_DATE`

    def compute(self, data: Any, values: Sequence[Any]) -> Any:
        """Return the result for the operands' `values`, which are numbers or arrays that broadcast."""
        assert self.function is not None
        return self.function(data, *values) if self.takes_data else self.function(*values)

    def linear_operands(self, varying: Sequence[object]) -> tuple[int, ...] | None:
        """Return the places of operands in which the result is linear, among them all those that vary.

        `varying` is true for each operand that is not held. None means that there are no such places.
        The result's rate of change is the operator itself, applied to the rates of the operands at these
        places and to the values of the others. That holds in any arithmetic: numbers, expressions or vectors.
        """
        moving = {place for place, varies in enumerate(varying) if varies}
        return next((places for places in self.linear_in if moving.issubset(places)), None)


def _unless_nan(result: Any, witness: Any) -> Any:
    missing = np.isnan(witness)
    if missing.any() or np.shape(result) != missing.shape:
        return np.where(missing, np.nan, result)
    return np.asarray(result, dtype=float)


def _gap(x: Any, y: Any) -> Any:
    gap = x - y
    return np.where(x == y, 0.0, gap) if np.isnan(gap).any() else gap  # infinity equals itself


def _less(slack: float, x: Any, y: Any) -> Any:
    return _unless_nan((gap := _gap(x, y)) < -slack, gap)


def _equal(slack: float, x: Any, y: Any) -> Any:
    return _unless_nan(np.abs(gap := _gap(x, y)) <= slack, gap)


def _choose(condition: Any, then: Any, otherwise: Any) -> Any:
    return _unless_nan(np.where(condition == 1, then, otherwise), condition)


def _require(value: Any, condition: Any) -> Any:
    return np.where(condition == 1, value, np.nan)


def _index(axis: Axis, x: Any) -> Any:
    index = np.searchsorted(axis.keys, x + SAME_DATE, side="right") - 1
    valid = (index >= 0) & ~np.isnan(x)
    if axis.exact:
        valid &= np.abs(axis.keys[index] - x) <= SAME_DATE
    return np.where(valid, index, np.nan)


def _take(table: Table, *indices: Any) -> Any:
    inside: Any = True
    for index, size in zip(indices, table.values.shape, strict=True):
        inside = inside & (index >= 0) & (index < size)
    places = tuple(np.where(inside, index, 0).astype(np.intp) for index in indices)
    return np.where(inside, table.values[places], np.nan)


def _call(function: Callable[[Floats], Floats], age: Any, whole_age: Any) -> Any:
    # Stay inside the year of age, so that both ends of a step see the same side of a jump.
    return np.asarray(function(np.clip(age, whole_age + 1e-13, whole_age + 1 - 1e-13)), dtype=float)


_QUOTIENT = Operator(np.divide, linear_in=((0,),), neutral=(None, 1), in_dates=True)

OPERATORS: dict[str, Operator] = {
    **dict.fromkeys(("const", "field", "t", "entered"), Operator(in_dates=True)),
    "parameter": Operator(lambda named: np.float64(named.value), takes_data=True, in_dates=True),
    "input": Operator(lambda named: np.float64(named.value), takes_data=True, in_dates=True),
    "add": Operator(np.add, linear_in=((0, 1),), neutral=(0, 0), in_dates=True),
    "sub": Operator(np.subtract, linear_in=((0, 1),), neutral=(None, 0), in_dates=True),
    "mul": Operator(np.multiply, linear_in=((0,), (1,)), neutral=(1, 1), in_dates=True),
    "div": _QUOTIENT,  # written in a spec, so the solver looks for zeros of the divisor
    "ratio": _QUOTIENT,  # made by the resolver, and known to be safe
    "pow": Operator(np.power, neutral=(None, 1)),
    **{name: Operator(getattr(np, name)) for name in ("exp", "log", "log1p", "expm1", "sqrt")},
    "abs": Operator(np.abs, bends=True, in_dates=True),
    "min": Operator(np.minimum, neutral=(np.inf, np.inf), bends=True, in_dates=True),
    "max": Operator(np.maximum, bends=True, in_dates=True),
    "if": Operator(_choose, linear_in=((1, 2),), selects=True, in_dates=True),
    "require": Operator(_require, linear_in=((0,),), selects=True, neutral=(None, 1), in_dates=True),
    "less": Operator(_less, takes_data=True, jumps=True, in_dates=True),
    "equal": Operator(_equal, takes_data=True, jumps=True, in_dates=True),
    "floor": Operator(lambda slack, x: np.floor(x + slack), takes_data=True, jumps=True, in_dates=True),
    "index": Operator(_index, takes_data=True, jumps=True),
    "take": Operator(_take, takes_data=True),
    "call": Operator(_call, takes_data=True),
    # All of these but "reserve" hold, as their data, expressions in a time of their own.
    **dict.fromkeys(
        ("reserve", "integral", "exits", "account", "continuous_account", "pv"), Operator(by_solver=True)
    ),
}
