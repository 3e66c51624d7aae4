"""The derivatives of values that begin with an overdue move."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.evaluation import Policies
from ...specs.model.expression import Expr, T, substitute
from ...specs.model.resolved import Model, Move, Stage
from ..common.evaluator import MeshEvaluator
from ..common.overdue_moves import MadeMove, OverdueMoves
from ..common.problem import Queries
from .formulas import Differentiation, Reversal
from .results import Gradient

Differentiator = Callable[[Model, Policies, Queries, Floats, Floats], Gradient]
"""Differentiates present values, from a model, policies with a query each, and the weights by payment and by
query.
"""


def with_overdue_moves(
    task: Differentiation,
    differentiate: Differentiator,
    model: Model,
    policies: Policies,
    queries: Queries,
    payments: Floats,
    weights: Floats,
) -> Gradient:
    """Differentiate present values, where `differentiate` serves the queries that have no overdue move."""
    made: list[MadeMove] = []
    if any(move.stage == Stage.SINGLE_MOVES for move in model.moves):
        made = OverdueMoves(model, policies, queries, task.solve).first_moves
    if not made:
        return differentiate(model, policies, queries, payments, weights)

    def later(model: Model, starts: Queries, payments: Floats, weights: Floats) -> Gradient:
        own = replace(starts, rows=np.arange(len(starts)))
        chosen = policies.select(starts.rows)
        gradient = with_overdue_moves(task, differentiate, model, chosen, own, payments, weights)
        return gradient.for_owners(starts.rows, policies.size)

    rest = np.setdiff1d(np.arange(len(queries)), np.concatenate([each.query for each in made]))
    total = later(model, queries.select(rest), payments, weights[rest]) if len(rest) else Gradient()
    for each in made:
        move = _OverdueMove(task, model, policies, each, queries.t[each.query], later)
        total += move.gradient(payments, weights[each.query])
    return total


class _OverdueMove:
    """The lives that make one overdue move, whose values are asked for at the times `asked`."""

    def __init__(
        self,
        task: Differentiation,
        model: Model,
        policies: Policies,
        made: MadeMove,
        asked: Floats,
        later: Callable[[Model, Queries, Floats, Floats], Gradient],
    ) -> None:
        self.task, self.model, self.policies, self.made = task, model, policies, made
        self.asked, self.later = asked, later

    def _value(self, model: Model, starts: Queries, payments: Floats) -> Floats:
        own = replace(starts, rows=np.arange(len(starts)))
        value: Floats = payments @ self.task.solve(model, self.policies.select(starts.rows), own).payments
        return value

    def _at(self, t: Floats) -> MeshEvaluator:
        return MeshEvaluator(self.policies, self.made.arrived.rows, t, self.made.evaluator.entered)

    def gradient(self, payments: Floats, weights: Floats) -> Gradient:
        """Differentiate the share that moves, times its claims and its value in the state that it enters."""
        model, made, read = self.model, self.made, self.made.evaluator
        move: Move = made.move
        after = self._value(model, made.arrived, payments)
        terms: list[tuple[Expr, Floats | float]] = [(move.factor * model.discount, after)]
        for claim in model.claims:
            if claim.move is move:
                terms += [
                    (claim.amount * substitute(model.discount, {T: claim.paid}), payments[claim.payment])
                ]
        asked, on_date = self._at(self.asked), self._at(np.array(read.full(move.until)))
        scale, worth = weights / asked.full(model.discount), sum(read.full(e) * x for e, x in terms)
        moving = scale * made.share

        def formulas() -> Gradient:
            reversal = Reversal(self.task, self.policies)
            reversal.back(read, [(expr, moving * coefficient) for expr, coefficient in terms])
            reversal.back(on_date, [(move.rate, scale * worth)])
            reversal.back(asked, [(model.discount, -moving * worth / asked.full(model.discount))])
            for reserve in list(reversal.reserves):
                self._reverse_reserve(reversal, reserve.expr, reserve.weights)
            return reversal.gradient

        onward = self.later(model, made.arrived, payments, moving * read.full(terms[0][0]))
        return self.task.checked(formulas) + onward

    def _reverse_reserve(self, reversal: Reversal, expr: Expr, weights: Floats) -> None:
        (basis, state), read = expr.data, self.made.evaluator
        model, t = replace(self.model.bases[basis], bases=self.model.bases), read.full(expr.args[0])
        rows: Indices = self.made.arrived.rows
        starts, signs = Queries.of(rows, t, state, t), np.array(model.signs)
        discount = substitute(model.discount, {T: expr.args[0]})
        reversal.back(read, [(discount, weights * self._value(model, starts, signs))])
        reversal.add(self.later(model, starts, signs, weights * read.full(discount)))
