"""Evaluating a model's expressions along spans of time, including those that need a solve of their own."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Evaluator, Policies
from ...specs.model.expression import ONE, RESERVE, SAME_DATE, Expr
from ...specs.model.resolved import Model
from .mesh import TimeSpans
from .problem import Queries


class MissingReserve(ThieleError):
    """An amount reads a reserve that has no value: that of `state` on `basis`, `t` years from entry."""

    t: float
    basis: str
    state: int

    @classmethod
    def at(cls, t: float, basis: str, state: int) -> "MissingReserve":
        """Return the error for this reserve, while its cause is not known."""
        error = cls(
            f"a reserve that is read at t = {t:.6g} cannot be found. "
            "Value that basis and state by themselves to see why."
        )
        error.t, error.basis, error.state = t, basis, state
        return error

    def because(self, cause: ThieleError) -> ThieleError:
        """Return the same error, with the cause that valuing the reserve by itself gave."""
        return ThieleError(
            f"this reads the reserve at t = {self.t:.6g}, which cannot be found: {cause}", key=self.key
        )


class MeshEvaluator(Evaluator):
    """An evaluator that can also read integrals, accounts and reserves.

    A reserve is NaN until `reading` has supplied it. One that is made by `along` knows the span of each
    point.
    """

    # By operator: from (expression, policies, rows, times of entry, *arguments) to values and the cause of
    # the first NaN. These solvers evaluate expressions in turn, so `solvers/__init__.py` supplies them.
    operator_solvers: ClassVar[Mapping[str, Callable[..., tuple[Floats, ThieleError | None]]]]
    span: Indices
    # Gives a discounted reserve at these points, once there is one to give.
    reserves: "Callable[[Expr, MeshEvaluator], Floats] | None" = None

    @classmethod
    def along(
        cls, policies: Policies, spans: TimeSpans, span: Indices, t: Floats, inside: Floats | None = None
    ) -> "MeshEvaluator":
        """Return an evaluator at times `t`, each in the span whose index is in `span`.

        With `inside`, `t` is by (node, step), and whatever is constant between jumps is read at the time
        `inside` each step.
        """
        step = None if inside is None else cls.along(policies, spans, span, inside)
        rows, entered = (spans.rows[span], spans.entered[span]) if step is None else (step.rows, step.entered)
        evaluator = cls(policies, rows, t, entered, step)
        evaluator.span = span
        return evaluator

    def reading(self, reserves: "Callable[[Expr, MeshEvaluator], Floats] | None") -> "MeshEvaluator":
        """Read discounted reserves from this function, forget the values that rest on earlier ones, and
        return self.
        """
        self.reserves = reserves
        self.known = {expr: value for expr, value in self.known.items() if RESERVE not in expr.reads}
        if self.step is not None:
            self.step.reading(reserves)
        return self

    def solved(self, expr: Expr) -> Floats:
        """Return a reserve, an integral or an account's balance at each point; NaN where it is missing."""
        if expr.op == "reserve":
            return self.reserves(expr, self) if self.reserves else self.full(expr.args[0]) * np.nan
        return self._solve(expr, ...)[0]

    def _solve(self, expr: Expr, where: Any) -> tuple[Floats, ThieleError | None]:
        shape = self.full(expr.args[0]).shape
        rows = np.arange(self.policies.size) if self.rows is None else self.rows
        given = (rows, 0.0 if self.entered is None else self.entered, *map(self, expr.args))
        if expr.op == "pv" and self.step is not None:  # it may jump on a step's ends, so read it just inside
            inside = np.clip(self.step(expr.args[0]) - given[2], -2 * SAME_DATE, 2 * SAME_DATE)
            given = (*given[:2], given[2] + inside, *given[3:])
        rows, entered, *arguments = (np.broadcast_to(x, shape)[where].ravel() for x in given)
        values, cause = self.operator_solvers[expr.op](expr, self.policies, rows, entered, *arguments)
        return values.reshape(shape if where is ... else -1), cause

    def why_solved_is_missing(self, expr: Expr, point: tuple[int, ...]) -> ThieleError | None:
        """Return the reason why `solved` gives NaN at this point, or None if none is known."""
        if expr.op == "reserve":
            return MissingReserve.at(self.at(expr.args[0], point), *expr.data)
        return self._solve(expr, point)[1]


def own_rate_scale(model: Model, policies: Policies, queries: Queries) -> Floats:
    """Return what multiplies each query's value, because its state is discounted at a rate of its own."""
    scale, read = np.ones(len(queries)), MeshEvaluator(policies, queries.rows, queries.t)
    for state, ratio in enumerate(model.state_interest.to_own_rate if model.state_interest else ()):
        if ratio is not ONE and (inside := queries.state == state).any():
            # A ratio is missing only where nothing is due any more.
            scale[inside] = np.nan_to_num(read.full(ratio), nan=1.0)[inside]
    return scale
