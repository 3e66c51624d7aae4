"""Resolved formulas: a graph of numeric operations on time and policy fields.

Equal expressions are one object, so they are compared by identity and evaluated once.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Protocol, runtime_checkable
from weakref import WeakValueDictionary

import numpy as np

from .. import limits
from ..errors import ThieleError
from .operators import OPERATORS, InputTable, Operator, PathTable
from .operators import SAME_DATE as SAME_DATE

SHARE_SLACK = 1e-12
"""How far probabilities that are meant to sum to 1 may miss it by rounding."""


class TimeDependence(IntEnum):
    """How an expression can change with time. Each member allows more than the one before."""

    FIXED = 0  # it has one value for each policy
    STEPPED = 1  # it is constant between its jumps
    SMOOTH = 2  # it may vary between its jumps too


@dataclass(frozen=True)
class MissingReason:
    """The error to give where a "require" fails, at the spec's `key`.

    The message is `parts`, with the value of one of the expression's further arguments between each two.
    """

    key: str
    parts: tuple[str, ...]


@dataclass(frozen=True)
class NamedNumber:
    """What a "parameter" or an "input" holds: the `name` of an assumption, and its `value` in this model."""

    name: str
    value: float


# Names in `Expr.reads` that no policy field can have.
TIME, ENTRY, RESERVE = "<t>", "<entered>", "<reserve>"
SCENARIO = "<scenario>"
"""The field by which a model reads the place of its scenario, from 0. No policy has it of its own."""


JUMPING = frozenset(op for op, operator in OPERATORS.items() if operator.jumps)
SOLVER_OPS = frozenset(op for op, operator in OPERATORS.items() if operator.by_solver)


class Expr:
    """An operator, named by `op`, applied to `args`. Make one with `apply`, `const`, `field` or arithmetic.

    `data` is what the operator needs beside its arguments, such as a constant's value or a table. `reads`
    holds the names of the policy fields on which the value depends, and `TIME`, `ENTRY` or `RESERVE` if it
    depends on those. `depth` counts the levels of nesting. `constant` is the value of an expression that is
    made of constants and parameters alone, and None for any other.
    """

    __slots__ = ("__weakref__", "args", "constant", "data", "depth", "op", "reads", "time_dependence")
    op: str
    args: "tuple[Expr, ...]"
    data: Any
    reads: frozenset[str]
    time_dependence: TimeDependence
    depth: int
    constant: float | None

    def __add__(self, other: "Expr | float") -> "Expr":
        return apply("add", self, other)

    def __radd__(self, other: float) -> "Expr":
        return apply("add", other, self)

    def __sub__(self, other: "Expr | float") -> "Expr":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Expr":
        return apply("sub", other, self)

    def __mul__(self, other: "Expr | float") -> "Expr":
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> "Expr":
        return apply("mul", other, self)

    def __truediv__(self, other: "Expr | float") -> "Expr":
        return apply("ratio", self, other)

    def __neg__(self) -> "Expr":
        return apply("mul", -1.0, self)

    def __repr__(self) -> str:
        return f"{self.op}({', '.join(map(repr, self.args))})" if self.args else str(self.data or self.op)

    @property
    def operator(self) -> Operator:
        """The rules of its operator. Nothing is known of one that a solver has made for its own use."""
        return OPERATORS.get(self.op) or Operator()

    def with_operands(self, changes: "Mapping[int, Expr]") -> "Expr":
        """Return the same operation with the operands at some places replaced."""
        return apply(
            self.op, *(changes.get(place, arg) for place, arg in enumerate(self.args)), data=self.data
        )

    @property
    def operands(self) -> "tuple[Expr, ...]":
        """The arguments that decide the value. A "require" has others, which only its message shows."""
        return self.args[:2] if self.op == "require" else self.args


@runtime_checkable
class Enclosure(Protocol):
    """The data of an operator that holds expressions with names of their own, as an account's rule does."""

    def expressions(self) -> Iterator[Expr]:
        """Yield the expressions that it holds."""

    def local_names(self) -> frozenset[str]:
        """Return the names in their `reads` that mean nothing outside it."""


_interned: WeakValueDictionary[Hashable, Expr] = WeakValueDictionary()


def node(op: str, args: tuple[Expr, ...] = (), data: Hashable = None, reads: Iterable[str] = ()) -> Expr:
    """Return the one expression of this form, unsimplified. `reads` adds to what its operands read."""
    if (existing := _interned.get(key := (op, args, data))) is not None:
        return existing
    expr = Expr()
    expr.op, expr.args, expr.data = op, args, data
    expr.constant = expr.data if op == "const" else expr.data.value if op == "parameter" else None
    expr.reads = frozenset(reads).union(*(arg.reads for arg in expr.operands))
    expr.depth = 1 + max((arg.depth for arg in args), default=0)
    if expr.depth > limits.FORMULA_DEPTH:
        raise ThieleError(
            f"the formula is too long or nests too deeply: the limit is {limits.FORMULA_DEPTH} operations "
            "in a row. Use a look-up table."
        )
    dependence = (
        TimeDependence.SMOOTH
        if op == "t"
        else max((a.time_dependence for a in expr.operands), default=TimeDependence.FIXED)
    )
    if op in JUMPING:
        dependence = min(dependence, TimeDependence.STEPPED)
    expr.time_dependence = (
        max(dependence, TimeDependence.STEPPED) if expr.reads & {ENTRY, RESERVE} else dependence
    )
    _interned[key] = expr
    return expr


def const(value: "Expr | float") -> Expr:
    """Return a number as an expression, and an expression as it is."""
    return value if isinstance(value, Expr) else node("const", data=float(value) + 0.0)


def parameter(name: str, value: float) -> Expr:
    """Return a number that arithmetic does not fold, and that is not one with another name's equal number.

    Models that differ only in the values of their parameters have the same form. What is decided by a
    parameter, such as a comparison or a product with 0, is folded as for a constant.
    """
    return node("parameter", data=NamedNumber(name, float(value) + 0.0))


def field(name: str) -> Expr:
    """Return the expression that reads a policy's numeric field."""
    return node("field", data=name, reads=[name])


T = node("t", reads=[TIME])
ENTERED = node("entered", reads=[ENTRY])
ZERO, ONE, NEVER = const(0), const(1), const(np.inf)


def apply(op: str, *operands: Expr | float, data: Hashable = None) -> Expr:
    """Return `op` applied to the operands, with constants folded and neutral operands dropped."""
    args = tuple(const(operand) for operand in operands)
    if op in SOLVER_OPS:
        return node(op, args, data, {RESERVE} if op == "reserve" else _read_within(data))
    value = np.nan  # a missing value keeps its form, which tells why it is missing
    if (
        op != "require"
        and not isinstance(data, InputTable | PathTable)
        and all(arg.constant is not None for arg in args)
    ):
        with np.errstate(all="ignore"):
            value = float(OPERATORS[op].compute(data, [np.float64(arg.constant) for arg in args]))
    if np.isnan(value):
        return _simplified(op, args) or node(op, args, data)
    if op in JUMPING or np.isinf(value) or all(arg.op == "const" for arg in args):
        return const(value)
    expr = _simplified(op, args) or node(op, args, data)
    expr.constant = value + 0.0
    return expr


def inner_expressions(data: Any) -> list[Expr]:
    """Return the expressions in the data of one of the `SOLVER_OPS`."""
    return [
        part
        for part in (data.expressions() if isinstance(data, Enclosure) else data)
        if isinstance(part, Expr)
    ]


def _read_within(data: Any) -> frozenset[str]:
    """Return what those expressions read from outside them. They have a time of their own."""
    return reads(inner_expressions(data)) - {
        TIME,
        *(data.local_names() if isinstance(data, Enclosure) else ()),
    }


def _simplified(op: str, args: tuple[Expr, ...]) -> Expr | None:
    first, second = args[0], args[1] if len(args) > 1 else None
    if op == "if" and (first.op == "const" or second is args[2]):
        return args[1] if first is ONE else args[2]
    if op == "mul" and any(arg.constant == 0 for arg in args):
        return ZERO
    left, right = OPERATORS.get(op, Operator()).neutral  # kernels have operations of their own
    if left is not None and first.op == "const" and first.data == left:
        return second
    if right is not None and args[1].op == "const" and args[1].data == right:
        return first
    return first if op in ("min", "max") and first is second else None


def reads(exprs: Iterable[Expr]) -> frozenset[str]:
    """Return all that any of the expressions reads, as in `Expr.reads`."""
    return frozenset().union(*(expr.reads for expr in exprs))


def walk(exprs: Iterable[Expr], into: Callable[[Expr], Iterable[Expr]] = lambda e: e.args) -> Iterator[Expr]:
    """Yield every subexpression once, each after those below it. `into` gives the ones to descend into."""
    seen: set[Expr] = set()
    # Nested generators would hand each part up through every level, so the path is kept in a list.
    path: list[tuple[Expr | None, Iterator[Expr]]] = [(None, iter(exprs))]
    while path:
        for part in path[-1][1]:
            if part not in seen:
                seen.add(part)
                path.append((part, iter(into(part))))
                break
        else:
            if (done := path.pop()[0]) is not None:
                yield done


def substitute(expr: Expr, changes: Mapping[Expr, Expr]) -> Expr:
    """Return `expr` with each subexpression that is a key of `changes` replaced, and simplified again."""
    replaced = dict(changes)
    for part in walk([expr]):
        if part not in replaced:
            args = tuple(replaced[arg] for arg in part.args)
            replaced[part] = part if args == part.args else apply(part.op, *args, data=part.data)
    return replaced[expr]


def slope(expr: Expr, variable: Expr) -> Expr | None:
    """Return the derivative of `expr` by `variable`, which is `T`, `ENTERED` or a field.

    None means that `expr` is not provably a straight line in it.
    """
    slopes = {variable: ONE}
    for part in walk([expr]):
        if not part.reads & variable.reads:
            slopes.setdefault(part, ZERO)
        elif part not in slopes and all(arg in slopes for arg in part.operands):
            linear = part.operator.linear_operands([arg.reads & variable.reads for arg in part.operands])
            if linear is not None:
                slopes[part] = part.with_operands({place: slopes[part.args[place]] for place in linear})
    return slopes.get(expr)
