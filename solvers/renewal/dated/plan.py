"""A model as a list of what happens on each date of one even grid."""

from fractions import Fraction
from math import lcm
from typing import NamedTuple

import numpy as np

from ....specs.arrays import Indices
from ....specs.model import operations as ops
from ....specs.model.expression import (
    ENTERED,
    ENTRY,
    ONE,
    SOLVER_OPS,
    ZERO,
    Expr,
    T,
    apply,
    field,
    reads,
    substitute,
    walk,
)
from ....specs.model.resolved import Dates, Move, Stage, StatePayment
from ...common.move_order import turns
from ...common.state_graph import StateGraph
from ..formulas import Unsupported, clocks_cancelled, drift
from ..schedules import before_end, nearest_date, on_dates_only

START, START_STAGE = field("<start>"), field("<start stage>")
"""The time from which a life is followed, and the first stage of that date that is still to come."""

_MOST_A_YEAR = 60


class Formula(NamedTuple):
    """A formula that is read on `dates`, and is 0 on the grid's other dates. None stands for every date."""

    expr: Expr
    dates: Dates | None


class GridPayment(NamedTuple):
    """An amount in a `column` of the values. It falls due at a `stage` of a date, and is `paid` at a time.

    One that is `off_grid` is due only in a life's first stay, on the day that it is paid. That lies between
    the date on which it is read and the date before.
    """

    column: int
    amount: Formula
    stage: Stage
    paid: Expr = T
    off_grid: bool = False


class GridMove(NamedTuple):
    """A `share` of the lives that leaves a state. `target` is None if nothing can be paid after it."""

    share: Formula
    target: int | None = None
    keeps_stay: bool = False
    factor: Formula | None = None
    claims: tuple[GridPayment, ...] = ()


class Round(NamedTuple):
    """What happens in one state at one stage: payments, or turns of moves that are made together."""

    state: int
    payments: list[GridPayment]
    turns: list[list[GridMove]]


def returns_on_dates(graph: StateGraph, states: Indices) -> bool:
    """Whether lives in these states can return, on periodic dates, to a state that reads the stay."""
    reached = np.asarray(graph.reach[np.unique(states)].any(axis=0)) & graph.can_pay
    for move in graph.moves:
        if move.dates and move.dates.frequency and not move.keep_stay:
            source, target = move.sources, move.targets
            returning = (source != target) & graph.reads_stay[target] & graph.reach[target, source]
            if (reached[source] & returning).any():
                return True
    return False


class DatedPlan:
    """The part of a model that can follow some starting states. Raises `Unsupported` if it does not fit.

    The grid has `frequency` dates a year from entry. `rounds` has what happens at each stage of a date, in
    order. The first stage is `BETWEEN_DATES`, for those who have left since the date before. `on_stay_clock`
    has the schedules that are counted from the start of a stay, each with whether it is a move's.
    """

    def __init__(self, graph: StateGraph, starts: Indices) -> None:
        self.graph, self.model = graph, graph.models[0]
        reached = graph.reach[np.unique(starts)].any(axis=0) & graph.can_pay
        self.states: list[int] = np.flatnonzero(reached).tolist()
        self._moves = [move for move in self.model.moves if reached[move.sources].any()]
        self._payments = [due for due in self.model.state_payments if reached[due.state]]
        self._check()
        schedules = [move.dates for move in self._moves] + [due.dates for due in self._payments]
        self.frequency = _common_frequency([dates for dates in schedules if dates])
        self.on_stay_clock = {
            dates: any(move.dates == dates for move in self._moves)
            for dates in schedules
            if dates and _reads_entry(dates)
        }
        self.rounds = {
            stage: [each for state in self.states if any((each := self._round(state, stage))[1:])]
            for stage in (Stage.BETWEEN_DATES, *list(Stage)[: Stage.BETWEEN_DATES])
        }

    def _check(self) -> None:
        model, graph = self.model, self.graph
        if model.reads_reserve:
            raise Unsupported("an amount reads a reserve")
        if any(due.dates is None for due in self._payments):
            raise Unsupported("a payment is continuous")
        if any(claim.move is None and claim.state in self.states for claim in model.claims):
            raise Unsupported("a payment is made on staying in a state")
        if any(ENTRY in claim.paid.reads for claim in model.claims):
            raise Unsupported("a claim's date of payment depends on the stay")
        for move in self._moves:
            if len(move.sources) > 1 or move.sources[0] == move.targets[0]:
                raise Unsupported("a transition is a matrix, or leads from a state to itself")
            pays = graph.can_pay[move.targets[0]] or any(claim.move is move for claim in model.claims)
            if move.dates is None and pays:
                raise Unsupported("a move at any moment leads to a payment")
        for part in walk(graph.expressions(self.states)):
            if part.op in SOLVER_OPS - {"exits"} and ENTRY in part.reads:
                raise Unsupported("a sum or a balance depends on the stay")

    def _round(self, state: int, stage: Stage) -> Round:
        moves = [move for move in self._moves if move.sources[0] == state and move.stage == stage]
        if stage == Stage.BETWEEN_DATES:
            force = ops.total([move.rate * float(move.weights[0]) for move in moves])
            off_grid = [
                self._off_grid(due, due.dates, force)
                for due in self._payments
                if due.state == state and due.dates and ENTRY in due.dates.start.reads
            ]
            return Round(state, off_grid, [[GridMove(Formula(self._exits(force, T), None))]] if moves else [])
        payments = [
            GridPayment(due.payment, _on_dates(due.amount, due.dates), stage)
            for due in self._payments
            if due.state == state and due.stage == stage and due.amount is not ZERO
        ]
        return Round(state, payments, [[self._transition(move) for move in turn] for turn in turns(moves)])

    @property
    def _date_before(self) -> Expr:
        return (ops.ceil(T * self.frequency) - 1) / self.frequency

    def _exits(self, force: Expr, until: Expr) -> Expr:
        """The share that moves at any moment take between the date before and the time `until`."""
        begins = ops.greatest(self._date_before, START)
        if ENTRY in force.reads:
            begins = ops.greatest(begins, ops.greatest(ENTERED, 0))
        return ZERO if force is ZERO else apply("exits", begins, until, data=(force, ZERO))

    def _off_grid(self, due: StatePayment, dates: Dates, force: Expr) -> GridPayment:
        """The instalment on the stay's clock, if any, that falls strictly between two dates of the grid."""
        day = nearest_date(dates, (self._date_before + T) / 2)
        to_come = ops.choose(
            ops.less(START_STAGE, float(due.stage) + 0.5), ops.at_most(START, day), ops.less(START, day)
        )
        falls = ops.less(self._date_before, day) * ops.less(day, T) * to_come * before_end(dates, day)
        surviving = 1 - self._exits(force, ops.choose(falls, day, START))
        amount = ops.choose(falls, substitute(due.amount, {T: day}) * surviving)
        return GridPayment(due.payment, Formula(amount, None), due.stage, day, off_grid=True)

    def _transition(self, move: Move) -> GridMove:
        target = int(move.targets[0])
        claims = tuple(
            GridPayment(claim.payment, _on_dates(claim.amount, move.dates), move.stage, claim.paid)
            for claim in self.model.claims
            if claim.move is move and (claim.edges is None or claim.edges[0])
        )
        return GridMove(
            _on_dates(move.rate * float(move.weights[0]), move.dates),
            target if self.graph.can_pay[target] else None,
            move.keep_stay and bool(self.graph.reads_stay[target]),
            None if move.factor is ONE else _on_dates(move.factor, move.dates),
            claims,
        )


def _reads_entry(dates: Dates) -> bool:
    return ENTRY in reads([dates.start, dates.end])


def _on_dates(expr: Expr, dates: Dates | None) -> Formula:
    """Dates that depend on the start of the stay differ by cohort, so they become part of the formula."""
    expr = clocks_cancelled(expr)
    if dates is None or not _reads_entry(dates):
        return Formula(expr, dates)
    if dates.broken or (ENTRY in dates.start.reads and drift(dates.start) != 1):
        raise Unsupported("dates that depend on the stay are uneven")
    return Formula(on_dates_only(expr, dates), None)


def _common_frequency(schedules: list[Dates]) -> int:
    """The fewest dates a year that can hold these schedules. Their starts are checked for each policy."""
    lengths = [part / d.frequency for d in schedules if d.frequency for part in (1.0, d.offset)]
    frequency = lcm(*(Fraction(length).limit_denominator(1000).denominator for length in lengths))
    if frequency > _MOST_A_YEAR:
        raise Unsupported(f"the dates do not fit on a grid of up to {_MOST_A_YEAR} a year")
    return frequency
