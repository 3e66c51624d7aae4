"""Finding reserves beforehand, where a factor reads them on one date only, as it does an annuity's price."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.evaluation import Policies
from ...specs.model.expression import SAME_DATE, Expr, T, TimeDependence, field, substitute, walk
from ...specs.model.resolved import Model, Stage, claim_states
from ..common.evaluator import MeshEvaluator
from ..common.problem import Queries
from ..common.results import PresentValueSolver
from ..common.state_graph import StateGraph


class Price(NamedTuple):
    """The `reserves` of a `model` at one query for each policy. The field `name` has them, discounted."""

    name: str
    model: Model
    queries: Queries
    reserves: Floats


def presolve_reserves(
    model: Model, policies: Policies, queries: Queries, solve: PresentValueSolver
) -> tuple[Model, Policies]:
    """Return a model that reads fields in place of its reserves, and the policies with those fields.

    That spares the solver from iterating. If any reserve cannot be found beforehand, the model and the
    policies come back unchanged.
    """
    plain, prices = find_prices(model, policies, queries, solve) or (model, [])
    return plain, with_prices(policies, prices)


def with_prices(policies: Policies, prices: Iterable[Price]) -> Policies:
    """Return the policies with a field for each of these prices."""
    for price in prices:
        discount = MeshEvaluator(policies, price.queries.rows, price.queries.t).full(price.model.discount)
        policies = policies.with_field(price.name, price.reserves * discount)
    return policies


def find_prices(
    model: Model, policies: Policies, queries: Queries, solve: PresentValueSolver
) -> tuple[Model, list[Price]] | None:
    """Return a model that reads prices in place of its reserves, and those; None if some cannot be found."""
    moves, wanted = [], dict[tuple[Expr, Expr], Expr]()
    for move in model.moves:
        if (
            move.stage == Stage.SINGLE_MOVES
            and move.dates
            and move.dates.start.time_dependence == TimeDependence.FIXED
        ):
            read = [expr for expr in walk([move.factor]) if expr.op == "reserve" and expr.args[0] is T]
            names = {
                expr: wanted.setdefault((expr, move.dates.start), field(f"<price {len(wanted)}>"))
                for expr in read
            }
            move = replace(move, factor=substitute(move.factor, names)) if names else move
        moves.append(move)
    renamed = dict(zip(model.moves, moves, strict=True))
    claims = tuple(replace(claim, move=claim.move and renamed[claim.move]) for claim in model.claims)
    plain = replace(model, moves=tuple(moves), claims=claims, bases={})
    if plain.reads_reserve or (graph := StateGraph(model.family)).reads_stay.any():
        return None
    prices, rows = list[Price](), np.arange(policies.size)
    for (reserve, date), name in wanted.items():
        basis, state = reserve.data
        t, later = (
            MeshEvaluator(policies).full(date),
            _model_from_state(model.bases.get(basis, model), graph, state),
        )
        # A move that is overdue reads its reserve on another day.
        overdue = not (queries.t <= t[queries.rows] + SAME_DATE).all()
        if later.reads_reserve or overdue or not (np.isfinite(t) & (t >= 0)).all():
            return None
        values = solve(later, policies, asked := Queries.of(rows, t, state))
        if values.errors or values.moved.any():
            return None
        prices.append(Price(name.data, later, asked, np.array(later.signs) @ values.payments))
    return plain, prices


def _model_from_state(model: Model, graph: StateGraph, state: int) -> Model:
    """Return the model with only the moves and payments that can follow from this state."""
    ahead = graph.reach[state]
    return replace(
        model,
        moves=tuple(move for move in model.moves if ahead[move.sources].any()),
        state_payments=tuple(payment for payment in model.state_payments if ahead[payment.state]),
        claims=tuple(claim for claim in model.claims if ahead[claim_states(claim)].any()),
        bases={},
    )
