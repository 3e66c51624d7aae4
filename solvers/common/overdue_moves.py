"""Moves that are overdue: a life in a state that a certain move has emptied for good makes it at once."""

from dataclasses import dataclass, replace
from functools import partial
from math import comb
from typing import Any

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError, show
from ...specs.model.evaluation import Policies
from ...specs.model.expression import SAME_DATE, SHARE_SLACK, Expr, T, substitute
from ...specs.model.resolved import Model, Move, Stage
from .evaluator import MeshEvaluator
from .mesh import TimeSpans
from .problem import Queries
from .results import PresentValueSolver


@dataclass(frozen=True)
class OverdueClaim:
    """A claim on an overdue move: for each query concerned, when it is paid and its expected amount."""

    query: Indices
    payment: int
    paid: Floats
    expected: Floats  # undiscounted


@dataclass(frozen=True)
class MadeMove:
    """An overdue move that a `share` of the lives of each `query` makes, to become the queries `arrived`.

    `evaluator` reads the move's amounts and factor for them.
    """

    move: Move
    query: Indices
    share: Floats
    arrived: Queries
    evaluator: MeshEvaluator


class OverdueMoves:
    """The states that queries lead to at once, when their overdue moves have been made.

    A query leads to one or more `starts`. For each start, `query` is the index of its query, `chance` its
    probability, `factor` the scale of its later payments, and `claims`, by (payment, start), what was paid
    on the way. `moved` says whether any move was made, and `first_moves` has those made from the queries' own
    states. `solve` finds the reserves that those moves read.
    """

    def __init__(self, model: Model, policies: Policies, queries: Queries, solve: PresentValueSolver) -> None:
        self.model, self.policies, self._solve = model, policies, solve
        # Nothing happens before entry.
        self.starts = replace(queries, t=np.maximum(queries.t, 0))
        self.queries, self.count = queries, len(queries)
        self.query = np.arange(self.count)
        self.chance, self.factor = np.ones(self.count), np.ones(self.count)
        self.claims = np.zeros((len(model.payments), self.count))  # discounted
        self.overdue_claims: list[OverdueClaim] = []
        self.moved = False
        self.first_moves: list[MadeMove] = []
        single: dict[int, list[Move]] = {}
        for move in model.moves:
            if (
                move.stage == Stage.SINGLE_MOVES
                and len(move.sources) == 1
                and move.sources[0] != move.targets[0]
            ):
                single.setdefault(int(move.sources[0]), []).append(move)
        for _ in single:  # one overdue move may lead to another
            if not any([self._leave(state, moves) for state, moves in single.items()]):  # noqa: C419
                break

    def _points(self, chosen: Indices, t: Floats) -> MeshEvaluator:
        starts = self.starts.select(chosen)
        return MeshEvaluator.along(
            self.policies, TimeSpans(starts.rows, t, t, starts.entered), np.arange(len(t)), t
        )

    def _leave(self, state: int, moves: list[Move]) -> bool:
        """Make the overdue moves among `moves`, which lead out of `state`, and say whether there were any."""
        chosen = np.flatnonzero(self.starts.state == state)
        now = self._points(chosen, t := self.starts.t[chosen])
        dates = np.array([now.full(move.until) for move in moves])
        past = (dates <= t + SAME_DATE) & (t <= now.full(self.model.term) + SAME_DATE)
        if not past.any():
            return False
        shares = np.array(
            [
                self._points(chosen, np.where(np.isfinite(date), date, t)).full(m.rate)
                for m, date in zip(moves, dates, strict=True)
            ]
        )
        with np.errstate(invalid="ignore"):
            same_day = np.abs(dates[:, None] - dates) <= SAME_DATE
        emptying = past & (np.abs(np.where(same_day, shares, 0).sum(axis=1) - 1) <= SHARE_SLACK)
        for move in self.model.moves:
            if ((move.targets == state) & (move.sources != state)).any():
                margin = -SAME_DATE if move.stage == Stage.SINGLE_MOVES else SAME_DATE
                emptying &= now.full(move.until) <= dates + margin
        first = np.where(emptying, dates, np.inf).min(axis=0)
        making = emptying & (dates <= first + SAME_DATE) & (shares > 0)
        if not making.any():
            return False
        stay = np.setdiff1d(np.arange(len(self.starts)), chosen[making.any(axis=0)])
        pieces: list[Any] = [(stay, self.starts.select(stay), 1.0, 1.0, 0.0)]
        pieces += [
            self._make(move, chosen[on], share[on])
            for move, on, share in zip(moves, making, shares, strict=True)
        ]
        self.starts = Queries.join([starts for _, starts, *_ in pieces])
        self.claims = np.concatenate([self.claims[:, old] + claims for old, *_, claims in pieces], axis=1)
        self.chance = np.concatenate([self.chance[old] * share for old, _, share, _, _ in pieces])
        self.factor = np.concatenate([self.factor[old] * factor for old, _, _, factor, _ in pieces])
        self.query = np.concatenate([self.query[old] for old, *_ in pieces])
        self.moved = True
        return True

    def _make(
        self, move: Move, chosen: Indices, share: Floats
    ) -> tuple[Indices, Queries, Floats | float, Floats | float, Floats | float]:
        """Make one move from the chosen starts. Return them, their new starts, shares, factors and claims."""
        starts = self.starts.select(chosen)
        evaluator = self._points(chosen, starts.t).reading(partial(self._reserve, starts))

        def read(expr: Expr, key: str) -> Floats:
            if (wrong := ~np.isfinite(values := evaluator.full(expr))).any():
                cause = evaluator.why_missing(expr, (int(wrong.argmax()),))
                raise cause or ThieleError("this has no value on a move that is overdue. Check it.", key=key)
            return values

        claims = np.zeros((len(self.model.payments), len(chosen)))
        for claim in self.model.claims:
            if claim.move is move:
                amount = read(claim.amount, claim.key) * self.factor[chosen]
                claims[claim.payment] += amount * read(
                    substitute(self.model.discount, {T: claim.paid}), claim.key
                )
                expected = amount * self.chance[chosen] * share
                self.overdue_claims.append(
                    OverdueClaim(self.query[chosen], claim.payment, evaluator.full(claim.paid), expected)
                )
        arrived = Queries.of(
            starts.rows, starts.t, int(move.targets[0]), starts.entered if move.keep_stay else starts.t
        )
        if (first := starts.state == self.queries.state[self.query[chosen]]).any():
            own = self._points(chosen[first], starts.t[first])
            own.reading(partial(self._reserve, starts.select(first)))
            query = self.query[chosen[first]]
            self.first_moves.append(MadeMove(move, query, share[first], arrived.select(first), own))
        return chosen, arrived, share, read(move.factor, move.key), claims

    def _reserve(self, starts: Queries, expr: Expr, evaluator: MeshEvaluator) -> Floats:
        """Return the discounted reserve of another state, for an amount or factor of an overdue move."""

        basis, state = expr.data
        if (starts.state == state).any():
            raise ThieleError(
                f"{show(self.model.states[state])} is left at once, "
                "so it has no reserve for the move to read. "
                "Value the policy in the state that it moves to."
            )
        model, t = replace(self.model.bases[basis], bases=self.model.bases), evaluator.full(expr.args[0])
        rows, row = np.unique(starts.rows, return_inverse=True)
        values = self._solve(model, self.policies.select(rows), Queries.of(row, t, state, t))
        for error in values.errors.values():
            raise error
        discount = evaluator.full(substitute(model.discount, {T: expr.args[0]}))
        reserves: Floats = np.array(model.signs) @ values.payments * discount
        return reserves

    def expected(self, values: Floats) -> Floats:
        """Turn values by (column, start) into their means by (column, query)."""
        if not self.moved:
            return values
        return np.array(
            [np.bincount(self.query, self.chance * row, self.count) for row in values], float
        ).reshape(-1, self.count)

    def mix(self, payments: Floats, central: Floats) -> tuple[Floats, Floats]:
        """Turn the starts' present values and central moments into those of the queries.

        `payments` is by (payment, start) and `central` by (order - 2, start). All are discounted to the
        valuation date.
        """
        if not self.moved:
            return payments, central
        signs = np.array(self.model.signs)
        given = self.claims + self.factor * payments
        means = self.expected(given)
        jump = signs @ given - (signs @ means)[self.query]
        moments = [
            jump**order
            + sum(
                comb(order, r) * jump ** (order - r) * self.factor**r * central[r - 2]
                for r in range(2, order + 1)
            )
            for order in range(2, len(central) + 2)
        ]
        return means, self.expected(np.array(moments).reshape(-1, len(jump)))
