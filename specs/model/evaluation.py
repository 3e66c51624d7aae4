"""Evaluation of expressions with NumPy, for many policies and times at once."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np

from ..arrays import Floats, Indices
from ..errors import ThieleError, show
from .expression import RESERVE, SCENARIO, SOLVER_OPS, Expr, TimeDependence

BLOCK = 32_768  # policies


class Policies:
    """The numeric fields of `size` policies that share a model, with an array by policy for each field."""

    def __init__(self, size: int, fields: Mapping[str, Floats]) -> None:
        self.size = size
        self.fields = fields
        self.known: dict[Any, Any] = {}  # a cache of results that depend on these policies alone

    def select(self, rows: Indices) -> "Policies":
        """Return the policies at `rows`, in that order. A row may be repeated."""
        if len(rows) == self.size > BLOCK and rows[0] >= 0 and (rows[1:] > rows[:-1]).all():
            return Policies(self.size, self.fields)  # all of them, which need no copy
        return Policies(len(rows), {name: values[rows] for name, values in self.fields.items()})

    def blocks(self) -> Iterator["Policies"]:
        """Yield the policies in order, in blocks so small that work on them needs no fresh memory."""
        for start in range(0, self.size, BLOCK):
            fields = {name: values[start : start + BLOCK] for name, values in self.fields.items()}
            yield Policies(min(BLOCK, self.size - start), fields)

    def with_field(self, name: str, values: Floats) -> "Policies":
        """Return the same policies with one field added or replaced."""
        return Policies(self.size, {**self.fields, name: values})


class Evaluator:
    """Evaluates expressions at points, and keeps the results. NaN marks a missing value.

    Each point has a policy in `rows`, a time in `t` and the time at which its stay began in `entered`, both
    in years from entry. Without `rows` there is one point for each policy, and no time.

    `t` may have a first axis of nodes within steps. Then `step`, an evaluator at a time inside each step,
    gives whatever is constant between jumps, so that both ends of a step are read from its inside.
    """

    def __init__(
        self,
        policies: Policies,
        rows: Indices | None = None,
        t: Floats | None = None,
        entered: Floats | None = None,
        step: "Self | None" = None,
    ) -> None:
        self.policies = policies
        self.rows = rows
        self.t = t
        self.entered = entered
        self.step = step
        self.known: dict[Any, Any] = policies.known if rows is None else {}

    def __call__(self, expr: Expr) -> Any:
        """Return the value, as a number or an array that broadcasts to the points."""
        with np.errstate(all="ignore"):
            return self._value(expr)

    def full(self, expr: Expr) -> Floats:
        """Return the value at each point, as a read-only array in the shape of the points."""
        size = self.policies.size if self.rows is None else len(self.rows)
        return np.broadcast_to(self(expr), size if self.t is None else self.t.shape)

    def _value(self, expr: Expr) -> Any:
        if (value := self.known.get(expr)) is None:
            value = self.known[expr] = self._evaluate(expr)
        return value

    def _evaluate(self, expr: Expr) -> Any:
        if expr.op == "const":
            return np.float64(expr.data)
        if self.step is not None and expr.time_dependence < TimeDependence.SMOOTH:
            return self.step._value(expr)
        if self.rows is not None and expr.time_dependence == TimeDependence.FIXED:
            value = type(self)(self.policies)._value(expr)
            return value[self.rows] if np.ndim(value) else value
        if expr.op == "field":
            if expr.data == SCENARIO and SCENARIO not in self.policies.fields:
                raise ThieleError(
                    "this can be worked out for only one scenario at a time. Choose one, as with "
                    "--scenario 1 or scenario=1, or use a basis with no paths."
                )
            return self.policies.fields[expr.data]
        if expr.op in ("t", "entered"):
            return self.t if expr.op == "t" else self.entered
        if expr.op in SOLVER_OPS:
            return self.solved(expr)
        return expr.operator.compute(expr.data, [self._value(arg) for arg in expr.operands])

    def solved(self, expr: Expr) -> Floats:
        """Return the value of one of the `SOLVER_OPS`. Only a solver's subclass can give it."""
        raise ThieleError("reserves and accounts cannot be read here, before the policy is valued.")

    def why_solved_is_missing(self, expr: Expr, point: tuple[int, ...]) -> ThieleError | None:
        """Return the reason why one of the `SOLVER_OPS` is NaN at a point; None if none is known."""
        return None

    def at(self, expr: Expr, point: tuple[int, ...]) -> float:
        """Return the value at one point, which is an index into the array that `full` gives."""
        return float(self.full(expr)[point])

    def why_missing(self, expr: Expr, point: tuple[int, ...]) -> ThieleError | None:
        """Return the error for the first cause of `expr` being NaN at a point; None if none is known."""
        args = expr.operands
        if expr.op == "if" and not np.isnan(condition := self.at(args[0], point)):
            args = (args[1] if condition else args[2],)
        # A missing reserve is only the effect of some other missing value, so it is blamed last.
        for arg in sorted(args, key=lambda arg: RESERVE in arg.reads):
            if np.isnan(self.at(arg, point)) and (cause := self.why_missing(arg, point)):
                return cause
        if expr.op == "require" and self.at(args[1], point) != 1:
            shown = [*(show(self.at(arg, point)) for arg in expr.args[2:]), ""]
            message = "".join(part + value for part, value in zip(expr.data.parts, shown, strict=True))
            return ThieleError(message, key=expr.data.key)
        return self.why_solved_is_missing(expr, point) if expr.op in SOLVER_OPS else None
