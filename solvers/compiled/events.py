"""A model's moves and payments, between states numbered among those that can lead to a payment."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...specs.expression import Expr, T, substitute
from ...specs.model import Claim, Dates, Model, Move, Stage, claim_states
from ..blocks import Graph
from .code import Uncompilable
from .flow import Forces
from .ledger import OUTSIDE, Edge, Payment

_MOST_EDGES = 200
ROUNDS = (Stage.PERIODIC_MOVES, Stage.SINGLE_MOVES)


@dataclass(frozen=True)
class DatedDue:
    stage: Stage
    dates: Dates
    state: int
    payment: Payment


@dataclass(frozen=True)
class DatedMove:
    """A move out of one state. The weights of edges that stay in it count only in `listed`."""

    move: Move
    dates: Dates
    source: int
    edges: list[tuple[float, Edge]]
    listed: float


class Events:
    def __init__(self, model: Model) -> None:
        if model.reads_reserve or sum(len(move.sources) for move in model.moves) > _MOST_EDGES:
            raise Uncompilable
        graph = Graph([model])
        if graph.timed.any() or not graph.live.any():
            raise Uncompilable
        self.model = model
        self.states: list[int] = np.flatnonzero(graph.live).tolist()
        self._numbers = {state: number for number, state in enumerate(self.states)}
        ends = [([due.state], due.until) for due in model.dues]
        ends += [(claim_states(claim), claim.until) for claim in model.claims]
        # By state, the times until which the payments that it can lead to are due.
        self.until = [[end for paid, end in ends if graph.reach[state, paid].any()] for state in self.states]
        self.forces = Forces([], [])
        self.dues: list[DatedDue] = []
        self.moves: list[DatedMove] = []
        self.staying = [(self._numbers[c.state], self._claim(c)) for c in model.claims if c.move is None]
        for due in model.dues:
            state, payment = self._numbers[due.state], Payment(due.payment, due.amount * model.discount)
            if due.dates is None:
                self.forces.dues.append((state, payment))
            else:
                self.dues.append(DatedDue(due.stage, due.dates, state, payment))
        for move in model.moves:
            if len(move.sources) > 1 and any(other.turn != "probability" for other in model.moves):
                raise Uncompilable
            if move.dates is None and (move.weights != 1).any():
                raise Uncompilable
            for source in sorted(self._numbers.keys() & set(move.sources.tolist())):
                edges = list(self._edges(move, source))
                if move.dates is None:
                    self.forces.edges.extend(edge for _, edge in edges)
                else:
                    listed = float(move.weights[move.sources == source].sum())
                    self.moves.append(DatedMove(move, move.dates, self._numbers[source], edges, listed))

    def _claim(self, claim: Claim) -> Payment:
        return Payment(claim.payment, claim.amount * substitute(self.model.discount, {T: claim.paid}))

    def _edges(self, move: Move, source: int) -> Iterator[tuple[float, Edge]]:
        for place in np.flatnonzero((move.sources == source) & (move.targets != source)):
            paid = (c for c in self.model.claims if c.move is move and (c.edges is None or c.edges[place]))
            target = self._numbers.get(int(move.targets[place]), OUTSIDE)
            edge = Edge(self._numbers[source], target, move.rate, move.factor, tuple(map(self._claim, paid)))
            yield float(move.weights[place]), edge

    def calendars(self) -> list[tuple[Dates, bool]]:
        """Each set of dates, with whether it is for payments in advance."""
        found = [(due.dates, due.stage == Stage.ADVANCE) for due in self.dues]
        return list(dict.fromkeys(found + [(move.dates, False) for move in self.moves]))

    def on_dates(self, in_advance: bool) -> list[Expr]:
        found = [due.payment.amount for due in self.dues if (due.stage == Stage.ADVANCE) == in_advance]
        if not in_advance:
            found += [move.move.rate for move in self.moves]
            found += [expr for move in self.moves for _, edge in move.edges for expr in edge.expressions()]
            found += [payment.amount for _, payment in self.staying]
        return found
