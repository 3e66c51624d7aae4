"""A model as the renewal equations need it: forces, payments and dated moves by state, and spells.

A spell is the time from entering a state that reads the stay until the stay ends. It may pass through
several states, if moves keep the stay. All amounts here are discounted to the valuation date.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...specs.model import operations as ops
from ...specs.model.expression import (
    ENTRY,
    NEVER,
    ONE,
    SOLVER_OPS,
    TIME,
    ZERO,
    Expr,
    T,
    field,
    substitute,
    walk,
)
from ...specs.model.resolved import Dates, Model, Move, Stage
from ..common.state_graph import StateGraph
from .formulas import Breaks, Term, Unsupported, by_stay_alone, drift, separated, time_cancelled

HORIZON = field("<horizon>")


class Force(NamedTuple):
    """A move at any moment. `target` is None if nothing can be paid after it."""

    source: int
    target: int | None
    rate: Expr
    factor: Expr
    keeps_stay: bool  # whether the spell goes on in the target


class DiscountedPayment(NamedTuple):
    """An amount in a column of the values, due to those in a state on dates or, without dates, a year."""

    state: int
    column: int
    amount: Expr
    stage: Stage = Stage.BETWEEN_DATES
    dates: Dates | None = None
    paid: Expr = T  # the date of payment


class DatedMove(NamedTuple):
    """A move on dates, with each claim's column, amount and date of payment. `target` is as for a `Force`."""

    source: int
    target: int | None
    move: Move
    dates: Dates
    claims: tuple[tuple[int, Expr, Expr], ...]


@dataclass(frozen=True)
class Outgo:
    """One term of what a spell is worth: a payment in `column`, or the value on leaving for `target`."""

    states: tuple[int, ...]  # in which it arises
    term: Term
    column: int | None = None
    target: int | None = None
    stage: Stage = Stage.BETWEEN_DATES
    dates: Dates | None = None
    paid: Expr = T


@dataclass(frozen=True)
class Spell:
    """What follows entry into `states[0]`. Moves within the spell lead only to later `states`."""

    states: tuple[int, ...]
    # Forces out of a lone state that do not read the stay. Their survival is a ratio of one function of time.
    exits_by_time: tuple[Expr, ...]
    forces: tuple[Force, ...]  # all the others
    endings: tuple[DatedMove, ...]  # moves at a given stay, after which nothing is paid
    outgo: tuple[Outgo, ...]
    entering: tuple[Force, ...]  # the moves at any moment that begin it

    @property
    def chance_formulas(self) -> list[Expr]:
        """The rates and factors that decide the masses in the states, apart from those `by_time`."""
        factors = [force.factor for force in self.forces if force.keeps_stay]
        return [force.rate for force in self.forces] + factors

    @property
    def is_convolution(self) -> bool:
        """Whether, apart from factors of the time and the time of entry, it all depends on the stay alone."""
        formulas = [force.rate for force in self.forces] + [outgo.term.shape for outgo in self.outgo]
        return all(map(by_stay_alone, formulas))


class RenewalPlan:
    """The part of a model that can follow some starting states. Raises `Unsupported` if it does not fit.

    With `endless`, the values have a last column for the discounted chance of reaching the horizon.
    """

    def __init__(self, model: Model, graph: StateGraph, starts: Iterable[int], endless: bool) -> None:
        self.model, self.graph, self.endless = model, graph, endless
        self.columns = len(model.payments) + endless
        reached = np.flatnonzero(graph.reach[list(starts)].any(axis=0) & graph.can_pay).tolist()
        # Each state comes after those that it leads to, unless they lead back to it.
        self.states: list[int] = sorted(reached, key=lambda state: graph.reach[state].sum())
        self.forces: list[Force] = []
        self.dated_moves: list[DatedMove] = []
        self.payments = [
            DiscountedPayment(
                due.state, due.payment, time_cancelled(due.amount) * model.discount, due.stage, due.dates
            )
            for due in model.state_payments
            if due.state in reached and due.amount is not ZERO
        ]
        if endless:
            last_day = Dates(HORIZON)
            self.payments += [
                DiscountedPayment(state, self.columns - 1, model.discount, Stage.ADVANCE, last_day)
                for state in reached
            ]
        for move in model.moves:
            for edge in np.flatnonzero(np.isin(move.sources, reached)).tolist():
                self._add_edge(move, edge)
        self._check()
        entered = {force.target for force in self.forces if not force.keeps_stay}
        self.spells = {s: self._spell(s) for s in self.states if s in entered and graph.reads_stay[s]}
        self.stayless = [state for state in self.states if not graph.reads_stay[state]]
        mutual = (graph.reach & graph.reach.T).sum(axis=1) > 1
        self.has_cycle = bool(mutual[reached].any())
        self.has_returns = any(
            force.target is not None and not force.keeps_stay and graph.reach[force.target, force.source]
            for force in self.forces
            if graph.reads_stay[force.source]
        )
        factors = [force.factor for force in self.forces] + [dated.move.factor for dated in self.dated_moves]
        between_spells = (
            f.target in self.spells and not f.keeps_stay and graph.reads_stay[f.source] for f in self.forces
        )
        # Whether the rate of entering a spell is at most the force of doing so, which then bounds an error.
        self.has_plain_entries = (
            bool(self.stayless) and all(factor is ONE for factor in factors) and not any(between_spells)
        )
        self.has_exits = any(
            outgo.target is not None for spell in self.spells.values() for outgo in spell.outgo
        )
        self.main_breaks = Breaks.of(self._on_coarse_steps())
        self.continuous_breaks = Breaks.of(due.amount for due in self.payments if due.dates is None)

    def _on_coarse_steps(self) -> list[Expr]:
        """The formulas that must be smooth on the coarse steps: forces, and what spells pay between dates."""
        formulas = [expr for force in self.forces for expr in (force.rate, force.factor)]
        for due in self.model.state_payments:
            if due.state in self.states and self.graph.reads_stay[due.state] and due.dates is None:
                formulas.append(time_cancelled(due.amount) * self.model.discount)
        for outgo in (outgo for spell in self.spells.values() for outgo in spell.outgo):
            formulas += outgo.term if on_stay_clock(outgo.dates) else outgo.term[1:]
        return formulas

    def _add_edge(self, move: Move, edge: int) -> None:
        graph, source, target = self.graph, int(move.sources[edge]), int(move.targets[edge])
        if source == target or (move.dates is not None and len(move.sources) > 1):
            raise Unsupported("a transition is a matrix on dates, or leads from a state to itself")
        claims = tuple(
            (c.payment, time_cancelled(c.amount) * substitute(self.model.discount, {T: c.paid}), c.paid)
            for c in self.model.claims
            if c.move is move and (c.edges is None or c.edges[edge])
        )
        paying = target if graph.can_pay[target] else None
        rate = time_cancelled(move.rate) * float(move.weights[edge])
        if move.dates is not None:
            self.dated_moves.append(DatedMove(source, paying, replace(move, rate=rate), move.dates, claims))
            return
        keeps_stay = move.keep_stay and paying is not None and bool(graph.reads_stay[target])
        self.forces.append(Force(source, paying, rate, time_cancelled(move.factor), keeps_stay))
        self.payments += [
            DiscountedPayment(source, column, rate * amount, paid=paid) for column, amount, paid in claims
        ]

    def _check(self) -> None:
        graph = self.graph
        if any(claim.move is None and claim.state in self.states for claim in self.model.claims):
            raise Unsupported("a payment is made on staying in a state")
        parts = walk(graph.expressions(self.states))
        if any(part.op in SOLVER_OPS and (ENTRY in part.reads or part.op == "reserve") for part in parts):
            raise Unsupported("a formula reads a reserve, or sums a rate that reads the stay over a period")
        for source, target, move, dates, claims in self.dated_moves:
            if graph.reads_stay[source]:
                single = dates.frequency is None and ENTRY in dates.start.reads and drift(dates.start) == 1
                alone = sum(other.source == source for other in self.dated_moves) == 1
                if claims or target is not None or not (single and alone and by_stay_alone(move.rate)):
                    raise Unsupported("a state that reads the stay is left on dates")
            elif target is not None and graph.reads_stay[target]:
                leaving = (force for force in self.forces_from(self.kept(target)) if not force.keeps_stay)
                if any(force.target is not None for force in leaving):
                    raise Unsupported("a state that reads the stay is entered on dates and leads to payments")

    def forces_from(self, states: Iterable[int]) -> list[Force]:
        """The moves at any moment out of these states."""
        sources = set(states)
        return [force for force in self.forces if force.source in sources]

    def kept(self, *starts: int) -> tuple[int, ...]:
        """These states and those that they hand the stay on to, each before those that it leads to."""
        order: list[int] = []

        def visit(state: int, path: tuple[int, ...]) -> None:
            if state in path:
                raise Unsupported("moves that keep the stay lead round in a circle")
            if state not in order:
                for force in self.forces_from([state]):
                    if force.keeps_stay and force.target is not None:
                        visit(force.target, (*path, state))
                order.append(state)

        for start in starts:
            visit(start, ())
        return tuple(reversed(order))

    def _spell(self, first: int) -> Spell:
        states = self.kept(first)
        forces = self.forces_from(states)
        sources: dict[Outgo, list[int]] = {}
        for state, column, amount, stage, dates, paid in self.payments:
            if state in states:
                dates, window = _on_one_clock(dates)
                for term in separated(amount * window):
                    sources.setdefault(Outgo((), term, column, None, stage, dates, paid), []).append(state)
        for force in forces:
            if force.target is not None and not force.keeps_stay:
                for term in separated(force.rate * force.factor):
                    sources.setdefault(Outgo((), term, None, force.target), []).append(force.source)
        by_time: list[Expr] = []
        for place, force in enumerate(forces) if len(states) == 1 else ():
            terms = separated(force.rate)
            ageing = [term for term in terms if term.product.reads & {TIME, ENTRY} == {TIME}]
            if ageing:
                by_time.append(ops.total([term.product for term in ageing]))
                rest = ops.total([term.product for term in terms if term not in ageing])
                forces[place] = force._replace(rate=rest)
        entering = [force for force in self.forces if force.target == first and not force.keeps_stay]
        return Spell(
            states,
            tuple(by_time),
            tuple(force for force in forces if force.rate is not ZERO),
            tuple(move for move in self.dated_moves if move.source in states),
            tuple(replace(outgo, states=tuple(paid_in)) for outgo, paid_in in sources.items()),
            tuple(entering),
        )


def on_stay_clock(dates: Dates | None) -> bool:
    """Whether the dates are counted from the start of the stay."""
    return dates is not None and ENTRY in dates.start.reads


def _on_one_clock(dates: Dates | None) -> tuple[Dates | None, Expr]:
    """The dates without an end that is on the other clock, and a factor that is 0 after that end."""
    if dates is None:
        return None, ONE
    if any(ENTRY in time.reads and drift(time) != 1 for time in (dates.start, dates.end)):
        raise Unsupported("a date is neither a time nor a length of stay")
    if dates.frequency is None:
        return Dates(dates.start), ONE
    if dates.end is NEVER or on_stay_clock(dates) == (ENTRY in dates.end.reads):
        return dates, ONE
    if dates.broken:
        raise Unsupported("dates with a last, shorter period start and end on different clocks")
    return replace(dates, end=NEVER), (ops.at_most if dates.on_end else ops.less)(T, dates.end)
