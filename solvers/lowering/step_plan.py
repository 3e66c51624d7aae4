"""The plan of one block of states on one basis, from which both the forward and backward kernels
are written.
"""

from collections.abc import Iterator

import numpy as np

from ...specs.model.expression import ZERO, Expr, T, substitute
from ...specs.model.resolved import Claim, Model, Move, Stage, claim_states
from ..common.state_graph import Block, StateGraph
from .actions import OUTSIDE, Amount, Edge, Integrate, Pay, StagedDates, Transfer, Uncompilable
from .causes import Cause, independent_causes, jump_dates
from .entry_formulas import on_entry

_MOST_EDGES = 200  # the time to compile grows with them, while the reference engine multiplies matrices


class StepPlan:
    """What happens from one date to the next.

    On a date, `pays` and `transfers` act in the order of their stages, and `staying` is paid to those whom a
    transfer leaves in their state. Between dates either the `causes` act in turn, or `integrate` is solved.

    Values have a column for each of `payments`, which are the numbers of the model's payments that can
    follow. If the block leads to other blocks, a last column holds the error of the values on entering them.
    A plan for `cash_flows` has no such values: its lives are followed on into those blocks.
    """

    def __init__(
        self,
        model: Model,
        graph: StateGraph,
        block: Block,
        closed_forms: bool = True,
        cash_flows: bool = False,
    ) -> None:
        self.model, self.graph, self.block, self._cash_flows = model, graph, block, cash_flows
        self.states = block.states
        self.payments = graph.payments_after(block.states)
        self.has_exits = bool(graph.exits(block)) and not cash_flows
        self._numbers = {state: number for number, state in enumerate(self.states)}
        self._ends = [([payment.state], payment.until) for payment in model.state_payments]
        self._ends += [(claim_states(claim), claim.until) for claim in model.claims]
        self.staying = [
            (self._numbers[claim.state], self._claim(claim))
            for claim in model.claims
            if claim.move is None and claim.state in self._numbers
        ]
        self.pays, continuous = self._state_payments()
        self.transfers, forces = self._moves()
        between = Integrate(tuple(forces), tuple(continuous))
        self.causes: list[Cause] = []
        cuts = jump_dates([a.paid for a in between.amounts() if a.paid is not T]) if cash_flows else []
        self.integrate = between if between.expressions() else None
        if closed_forms and (closed := independent_causes(between, len(self.states))):
            (self.causes, cuts), self.integrate = closed, None
        if cuts is None or (cash_flows and any(edge.enters is not None for edge in forces)):
            raise Uncompilable(
                "cash flows are asked for where a state that reads the stay is entered at any moment"
            )
        self.cuts = [StagedDates(dates, Stage.BETWEEN_DATES) for dates in cuts]
        # Dates a year of the most frequent action; 0 if none recurs.
        self.frequency = max((each.dates.frequency or 0 for each in self.acting_calendars()), default=0)

    @property
    def width(self) -> int:
        """The number of columns of the values."""
        return len(self.payments) + self.has_exits

    @property
    def pays_between_dates(self) -> bool:
        """Whether anything may fall due between the dates."""
        return self.integrate is not None or any(edge.claims for cause in self.causes for edge in cause.edges)

    def acting_calendars(self) -> list[StagedDates]:
        """The sets of dates on which something is paid or moves."""
        calendars = [pay.calendar for pay in self.pays] + [transfer.calendar for transfer in self.transfers]
        return list(dict.fromkeys(calendars))

    def calendars(self) -> list[StagedDates]:
        """Every set of dates at which a step ends."""
        return self.acting_calendars() + self.cuts

    def move_formulas(self, calendar: StagedDates, cash: bool) -> list[Expr]:
        """The formulas of the moves on a calendar's dates; with `cash`, those for cash flows too."""
        transfers = [transfer for transfer in self.transfers if transfer.calendar == calendar]
        edges = [edge for transfer in transfers for _, edge in transfer.edges]
        amounts = [claim for edge in edges for claim in edge.claims]
        exprs = [transfer.move.rate for transfer in transfers] + [edge.factor for edge in edges]
        exprs += [amount.discounted for amount in amounts]
        exprs += [expr for amount in amounts if cash for expr in (amount.cash, amount.paid) if expr]
        return list(dict.fromkeys(exprs))

    def ways_out(self) -> list[tuple[int, Stage]]:
        """The states of other blocks that dated moves lead to, each with the stage of the move."""
        edges = ((edge, transfer.calendar.stage) for transfer in self.transfers for _, edge in transfer.edges)
        return list(dict.fromkeys((edge.enters, stage) for edge, stage in edges if edge.enters is not None))

    def expressions(self) -> list[Expr]:
        """Every formula that the present values read as time runs, but for the forces of the causes."""
        edges = [edge for transfer in self.transfers for _, edge in transfer.edges]
        edges += [edge for cause in self.causes for edge in cause.edges]
        amounts = [pay.amount for pay in self.pays] + [amount for _, amount in self.staying]
        return [
            *(amount.discounted for amount in amounts),
            *(transfer.move.rate for transfer in self.transfers),
            *(expr for edge in edges for expr in edge.expressions()),
            *(self.integrate.expressions() if self.integrate else ()),
        ]

    def discounts_at_period_ends(self) -> dict[Expr, Expr]:
        """The discount factors of claims that are settled as often as the dates recur, each with its date."""
        dates = (c.paid for c in self.model.claims if c.periods == self.frequency and c.paid is not T)
        factors = {substitute(self.model.discount, {T: paid}): paid for paid in dates}
        return {factor: paid for factor, paid in factors.items() if factor is not self.model.discount}

    def until(self, state: int) -> list[Expr]:
        """The last times of the payments, and of the ways out of the block, that a state can lead to."""
        ahead = self.graph.reach[self.states[state]] & np.isin(range(len(self.model.states)), self.states)
        return list(dict.fromkeys(end for states, end in self._ends if ahead[states].any()))

    def _state_payments(self) -> tuple[list[Pay], list[tuple[int, Amount]]]:
        dated, continuous = [], []
        for payment in self.model.state_payments:
            if (state := self._numbers.get(payment.state)) is None:
                continue
            column = self.payments.index(payment.payment)
            amount = Amount(column, payment.amount * self.model.discount, payment.amount)
            if payment.dates is None:
                continuous.append((state, amount))
            else:
                dated.append(Pay(StagedDates(payment.dates, payment.stage), state, amount))
        return dated, continuous

    def _moves(self) -> tuple[list[Transfer], list[Edge]]:
        moves = [move for move in self.model.moves if np.isin(move.sources, self.states).any()]
        # Even a move that nobody makes gives a date on which those who stay put are paid.
        moves = [move for move in moves if move.rate is not ZERO or (move.dates and self.staying)]
        if sum(len(move.sources) for move in moves) > _MOST_EDGES:
            raise Uncompilable(f"more than {_MOST_EDGES} moves lead out of one group of states")
        transfers, forces = [], []
        for move in moves:
            if move.dates is None and (move.weights != 1).any():
                raise Uncompilable("a matrix holds forces", move.rate)
            for source in sorted(self._numbers.keys() & set(move.sources.tolist())):
                edges = tuple(self._edges(move, source))
                if move.dates is not None:
                    listed = float(move.weights[move.sources == source].sum())
                    calendar = StagedDates(move.dates, move.stage)
                    transfers.append(Transfer(move, calendar, self._numbers[source], edges, listed))
                else:
                    forces += [edge for _, edge in edges]
        return transfers, forces

    def _claim(self, claim: Claim) -> Amount:
        discount = substitute(self.model.discount, {T: claim.paid})
        return Amount(self.payments.index(claim.payment), claim.amount * discount, claim.amount, claim.paid)

    def _edges(self, move: Move, source: int) -> Iterator[tuple[float, Edge]]:
        routes = self.graph.routes(self.block, move)
        for place in np.flatnonzero((move.sources == source) & (move.targets != source)):
            paid = (c for c in self.model.claims if c.move is move and (c.edges is None or c.edges[place]))
            claims = list(map(self._claim, paid))
            target, enters = self._numbers.get(int(move.targets[place]), OUTSIDE), None
            if routes[place] >= 0:
                target, enters = OUTSIDE, int(routes[place])
                claims += [] if self._cash_flows else self._on_entry(move, enters)
                self._ends.append(([source], move.until))
            edge = Edge(self._numbers[source], target, move.rate, move.factor, tuple(claims), enters)
            yield float(move.weights[place]), edge

    def _on_entry(self, move: Move, state: int) -> list[Amount]:
        """All that follows in another block counts as a claim on the way there."""
        later = self.graph.payments_after(self.graph.block(state).states)
        values = on_entry(self.model.basis, state, move.stage, len(later))
        columns = [
            (self.payments.index(p), values[later.index(p)]) for p in self.graph.payments_after([state])
        ]
        columns.append((len(self.payments), values[-1]))
        return [Amount(column, move.factor * value) for column, value in columns]
