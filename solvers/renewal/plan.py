"""A model as the renewal equations need it: forces, payments and dated moves by state, and spells.

All amounts here are discounted to the valuation date.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ...specs.model.expression import ENTRY, ONE, SOLVER_OPS, TIME, ZERO, Expr, T, field, substitute, walk
from ...specs.model.resolved import Dates, Model, Move, Stage
from ..common.state_graph import StateGraph
from .formulas import Breaks, Unsupported, by_stay_alone, drift, simplified
from .spell_plan import LEFT_ON_DATES, DatedMove, DiscountedPayment, Force, on_stay_clock, plan_spell

HORIZON = field("<horizon>")


class RenewalPlan:
    """The part of a model that can follow some starting states. Raises `Unsupported` if it does not fit.

    With `endless`, the values have a last column for the discounted chance of reaching the horizon.
    `branches` has what to read in place of some operations, as `settled_bends` gives them.
    """

    def __init__(
        self,
        model: Model,
        graph: StateGraph,
        starts: Iterable[int],
        endless: bool,
        branches: Mapping[Expr, Expr] | None = None,
    ) -> None:
        self.model, self.graph, self.endless, self._branches = model, graph, endless, branches or {}
        self.columns = len(model.payments) + endless
        reached = np.flatnonzero(graph.reach[list(starts)].any(axis=0) & graph.can_pay).tolist()
        # Each state comes after those that it leads to, unless they lead back to it.
        self.states: list[int] = sorted(reached, key=lambda state: graph.reach[state].sum())
        self.forces: list[Force] = []
        self.dated_moves: list[DatedMove] = []
        self.payments = [
            DiscountedPayment(
                due.state, due.payment, self._simplified(due.amount) * model.discount, due.stage, due.dates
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
        self.spells = {
            state: plan_spell(self.kept(state), self.forces, self.dated_moves, self.payments)
            for state in self.states
            if state in entered and graph.reads_stay[state]
        }
        self.stayless = [state for state in self.states if not graph.reads_stay[state]]
        # The states without a stay to which dated moves lead from those with one, each with the move's stage.
        self.dated_exits = {
            (dated.target, dated.move.stage)
            for dated in self.dated_moves
            if graph.reads_stay[dated.source] and dated.target is not None and dated.target in self.stayless
        }
        # Each state that a dated move leaves or leads to, with the move's stage.
        self.after_moves = {
            (state, dated.move.stage)
            for dated in self.dated_moves
            for state in (dated.source, dated.target)
            if state is not None
        }
        mutual = (graph.reach & graph.reach.T).sum(axis=1) > 1
        self.has_cycle = bool(mutual[reached].any())
        returns = [
            move
            for move in self._moves
            if graph.reads_stay[move.source]
            and move.target is not None
            and not move.keeps_stay
            and graph.reach[move.target, move.source]
        ]
        self.has_returns = bool(returns)
        self.has_dated_returns = any(isinstance(move, DatedMove) for move in returns)
        factors = [force.factor for force in self.forces] + [dated.move.factor for dated in self.dated_moves]
        between_spells = (
            f.target in self.spells and not f.keeps_stay and graph.reads_stay[f.source] for f in self.forces
        )
        # Whether the rate of entering a spell is at most the force of doing so, which then bounds an error.
        self.has_plain_entries = (
            bool(self.stayless) and all(factor is ONE for factor in factors) and not any(between_spells)
        )
        self.main_breaks = Breaks.of(self._on_coarse_steps())
        self.continuous_breaks = Breaks.of(due.amount for due in self.payments if due.dates is None)

    def _simplified(self, expr: Expr) -> Expr:
        expr = simplified(expr)
        return substitute(expr, self._branches) if self._branches and ENTRY in expr.reads else expr

    def _on_coarse_steps(self) -> list[Expr]:
        """The formulas that must be smooth on the coarse steps: forces, and what spells pay between dates."""
        formulas = [expr for force in self.forces for expr in (force.rate, force.factor)]
        for due in self.model.state_payments:
            if due.state in self.states and self.graph.reads_stay[due.state] and due.dates is None:
                formulas.append(self._simplified(due.amount) * self.model.discount)
        for outgo in (outgo for spell in self.spells.values() for outgo in spell.outgo):
            formulas += outgo.term if on_stay_clock(outgo.dates) else outgo.term[1:]
        return formulas

    def _add_edge(self, move: Move, edge: int) -> None:
        graph, source, target = self.graph, int(move.sources[edge]), int(move.targets[edge])
        if source == target or (move.dates is not None and len(move.sources) > 1):
            raise Unsupported("a transition is a matrix on dates, or leads from a state to itself")
        claims = tuple(
            (c.payment, self._simplified(c.amount) * substitute(self.model.discount, {T: c.paid}), c.paid)
            for c in self.model.claims
            if c.move is move and (c.edges is None or c.edges[edge])
        )
        paying = target if graph.can_pay[target] else None
        rate = self._simplified(move.rate) * float(move.weights[edge])
        factor = ONE if paying is None else self._simplified(move.factor)
        keeps_stay = move.keep_stay and paying is not None and bool(graph.reads_stay[target])
        if move.dates is not None:
            own = replace(move, rate=rate, factor=factor)
            self.dated_moves.append(DatedMove(source, paying, own, move.dates, claims, keeps_stay))
            return
        self.forces.append(Force(source, paying, rate, factor, keeps_stay))
        self.payments += [
            DiscountedPayment(source, column, rate * amount, paid=paid) for column, amount, paid in claims
        ]

    def _check(self) -> None:
        graph = self.graph
        if any(claim.move is None and claim.state in self.states for claim in self.model.claims):
            raise Unsupported("a payment is made on staying in a state")
        if not all(map(_can_be_read, walk(map(self._simplified, graph.expressions(self.states))))):
            raise Unsupported("a formula reads a reserve, or sums a rate that reads the stay over a period")
        for dated in self.dated_moves:
            if graph.reads_stay[dated.source] and not self._can_leave_spell(dated):
                raise Unsupported(LEFT_ON_DATES)
            if dated.target is not None and graph.reads_stay[dated.target] and not dated.keeps_stay:
                kept = self.kept(dated.target)
                if any(
                    move.source in kept and move.target is not None and not move.keeps_stay
                    for move in self._moves
                ):
                    raise Unsupported("a state that reads the stay is entered on dates and leads to payments")

    def _can_leave_spell(self, dated: DatedMove) -> bool:
        """Whether a move out of a state that reads the stay is on the policy's dates, or is an ending."""
        dates = dated.dates
        if any(ENTRY in paid.reads for *_, paid in dated.claims):
            return False
        if ENTRY not in dates.start.reads | dates.end.reads:
            return True
        endings = (other for other in self.dated_moves if on_stay_clock(other.dates))
        alone = sum(other.source == dated.source for other in endings) == 1
        single = dates.frequency is None and drift(dates.start) == 1 and on_stay_clock(dates)
        return single and alone and by_stay_alone(dated.move.rate) and dated.target is None

    @property
    def _moves(self) -> list[Force | DatedMove]:
        return [*self.forces, *self.dated_moves]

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
                for move in self._moves:
                    if move.source == state and move.keeps_stay and move.target is not None:
                        visit(move.target, (*path, state))
                order.append(state)

        for start in starts:
            visit(start, ())
        return tuple(reversed(order))


def _can_be_read(part: Expr) -> bool:
    """Whether an operation needs no solve that differs with both the time and the time of entry."""
    if part.op not in SOLVER_OPS or (part.op != "reserve" and ENTRY not in part.reads):
        return True
    return part.op == "integral" and TIME not in part.reads and ENTRY not in part.data[0].reads
