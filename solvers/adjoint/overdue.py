"""The derivatives of values that begin with an overdue move."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.expression import Expr, T, substitute
from ...specs.model.resolved import Model, Move, Stage
from ..common.evaluator import MeshEvaluator
from ..common.overdue_moves import MadeMove, OverdueMoves
from ..common.problem import Queries
from .formulas import Reversal
from .results import Gradient
from .weighted_total import Route, WeightedTotal


def with_overdue_moves(total: WeightedTotal, route: Route) -> Gradient:
    """Differentiate present values, where `route` serves the queries that have no overdue move."""
    made: list[MadeMove] = []
    if any(move.stage == Stage.SINGLE_MOVES for move in total.model.moves):
        made = OverdueMoves(total.model, total.policies, total.queries, total.task.solve).first_moves
    if not made:
        return route(total)
    onward = partial(with_overdue_moves, route=route)
    rest = np.setdiff1d(np.arange(len(total.queries)), np.concatenate([each.query for each in made]))
    gradient = total.gradient_of_part(rest, onward) if len(rest) else Gradient()
    for each in made:
        gradient += _OverdueMove(total, each, onward).gradient(total.payments, total.weights[each.query])
    return gradient


class _OverdueMove:
    """The lives of a total that make one overdue move. `onward` differentiates their values after it."""

    def __init__(self, total: WeightedTotal, made: MadeMove, onward: Route) -> None:
        self.task, self.model, self.policies, self.made = total.task, total.model, total.policies, made
        self.asked, self.onward = total.queries.t[made.query], onward

    def _later(self, model: Model, starts: Queries, payments: Floats, weights: Floats) -> Gradient:
        total = WeightedTotal(self.task, model, self.policies, starts, payments, weights)
        return total.gradient_of_part(np.arange(len(starts)), self.onward)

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

        onward = self._later(model, made.arrived, payments, moving * read.full(terms[0][0]))
        return self.task.checked(formulas) + onward

    def _reverse_reserve(self, reversal: Reversal, expr: Expr, weights: Floats) -> None:
        (basis, state), read = expr.data, self.made.evaluator
        model, t = replace(self.model.bases[basis], bases=self.model.bases), read.full(expr.args[0])
        rows: Indices = self.made.arrived.rows
        starts, signs = Queries.of(rows, t, state, t), np.array(model.signs)
        discount = substitute(model.discount, {T: expr.args[0]})
        reversal.back(read, [(discount, weights * self._value(model, starts, signs))])
        reversal.add(self._later(model, starts, signs, weights * read.full(discount)))
