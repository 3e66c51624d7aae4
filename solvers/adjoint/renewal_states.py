"""The adjoint of the states that the renewal solver follows along a span, each by an equation of its own.

These are the states that read no stay, and those of cohorts whose stays began at known times. A formula's
weight is the mass that meets it, times what a unit more of it would gain.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.expression import Expr
from ...specs.model.resolved import Stage
from ..common.evaluator import MeshEvaluator
from ..common.mesh import Cuts
from ..common.mesh_transitions import ROUNDS
from ..common.move_order import turns
from ..common.problem import Queries
from ..renewal.cohorts import Cohorts, History
from ..renewal.march import march, starting
from ..renewal.masses import Flows, StateMasses, add_to
from ..renewal.spell_plan import DatedMove
from ..renewal.states import DatedEvents, FineSteps, Nodes, Readings
from .formulas import Reversal, times_or_zero

NodeSeeds = Iterator[tuple[Expr, Floats]]
"""Formulas of the time, with their weights by (node, year, step, span)."""


class TotalValues(NamedTuple):
    """The values of a `History`, summed over their columns with the coefficients of the total."""

    on_entry: dict[int, Floats]  # by state, and then (node, year, step, span)
    on_dates: dict[tuple[int, Stage], Floats]  # just after the moves of a stage, by (year, step, span)

    @classmethod
    def of(cls, history: History, coefficients: Floats) -> "TotalValues":
        """Sum a history that has every year from 0 on. A missing value counts as 0."""
        years = range(len(history.on_entry))

        def total(by_year: list[Floats]) -> Floats:
            totals = [np.tensordot(coefficients, values, 1) for values in by_year]
            return np.nan_to_num(np.stack(totals, axis=-3), copy=False)

        return cls(
            {key: total([history.on_entry[year][key] for year in years]) for key in history.on_entry[0]},
            {key: total([history.on_dates[year][key] for year in years]) for key in history.on_dates[0]},
        )


@dataclass(frozen=True)
class SolvedBatch:
    """What all the adjoints of one batch share: the solver's cohorts and history, and the total's values."""

    cohorts: Cohorts
    history: History
    coefficients: Floats  # by column
    values: TotalValues

    def reverse_arrivals(self, reversal: Reversal, arriving: Queries, masses: Floats) -> Floats:
        """Take back the weights of lives who begin a stay on a date, and give the value of each start."""
        values = np.zeros(len(arriving))
        for some, skipped in self.cohorts.pieces(arriving, np.arange(len(arriving))) if len(masses) else ():
            cohorts = CohortAdjoint(self, arriving.select(some), masses[some], skipped)
            cohorts.reverse(reversal)
            values[some] = cohorts.start_values
        return values


class StatesAdjoint:
    """The states of `events`, whose values are `own`. `states` has their masses, once marched."""

    def __init__(self, batch: SolvedBatch, events: DatedEvents, nodes: Nodes, own: TotalValues) -> None:
        self._batch, self._events, self._nodes, self._own = batch, events, nodes, own
        self._plan, self._timeline = events.plan, events.timeline
        self.states = [StateMasses(state, events, nodes, every_node=True) for state in events.states]

    def reverse(self, reversal: Reversal, further: Sequence[tuple[Expr, Floats]] = ()) -> None:
        """Take the weights of the states' formulas back to the inputs, with any `further` at the nodes."""
        seeds = list(further)
        for lives in self.states:
            seeds += self._between_dates(reversal, lives)
            self._reverse_payments(reversal, lives)
            for stage in ROUNDS:
                if (lives.state, stage) in self._events.staying:
                    self._reverse_round(reversal, lives, stage)
        _at_nodes(reversal, self._nodes, seeds)

    def _between_dates(self, reversal: Reversal, lives: StateMasses) -> NodeSeeds:
        """Yield the weights of a state's forces and of what it pays continuously."""
        nodes, coefficients = self._nodes, self._batch.coefficients
        spent = lives.held * nodes.steps.lengths
        for force in self._plan.forces_from([lives.state]):
            if force.target is None:
                yield force.rate, -spent * self._own.on_entry[lives.state]
                continue
            if force.keeps_stay:
                beyond = self._own.on_entry[force.target]
            else:
                beyond = self._batch.values.on_entry[force.target][..., self._timeline.rows]
            yield force.rate, spent * (nodes(force.factor) * beyond - self._own.on_entry[lives.state])
            if reversal.task.varies(force.factor):
                yield force.factor, spent * nodes(force.rate) * beyond
        for due in self._plan.payments:
            if due.state == lives.state and due.dates is None and coefficients[due.column]:
                yield due.amount, coefficients[due.column] * spent

    def _reverse_payments(self, reversal: Reversal, lives: StateMasses) -> None:
        """Take back the weights of what a state pays on dates."""
        timeline, coefficients = self._timeline, self._batch.coefficients
        for due in self._plan.payments:
            if due.state == lives.state and due.dates is not None and coefficients[due.column]:
                cuts = timeline.dates(due.dates)
                there = np.nan_to_num(lives.before[due.stage][timeline.place(self._events.grid, cuts)])
                reversal.back(timeline.on(cuts), [(due.amount, coefficients[due.column] * there)])

    def _reverse_round(self, reversal: Reversal, lives: StateMasses, stage: Stage) -> None:
        """Take back the weights of the moves of one stage out of a state, from the last turn to the first."""
        timeline, grid = self._timeline, self._events.grid
        moves = {
            dated.move: dated
            for dated in self._plan.dated_moves
            if dated.source == lives.state and dated.move.stage == stage
        }
        dates = {move: timeline.dates(dated.dates) for move, dated in moves.items()}
        places = {move: timeline.place(grid, cuts) for move, cuts in dates.items()}
        reads = {move: timeline.on(cuts) for move, cuts in dates.items()}
        in_turns, exposed = turns(list(moves)), [np.nan_to_num(lives.before[stage])]
        for turn in in_turns[:-1]:
            exposed.append(exposed[-1].copy())
            for move in turn:
                share = reads[move].full(move.rate)
                exposed[-1][places[move]] -= times_or_zero(exposed[-2][places[move]], share)
        value = self._own.on_dates[lives.state, stage].copy()
        for turn in reversed(in_turns):
            masses, of_staying = exposed.pop(), value.copy()
            for move in turn:
                place, share = places[move], np.nan_to_num(reads[move].full(move.rate))
                of_moving = self._reverse_move(reversal, moves[move], dates[move], masses[place], share)
                gain = of_moving - of_staying[place]
                value[place] += share * gain
                reversal.back(reads[move], [(move.rate, masses[place] * gain)])

    def _reverse_move(
        self, reversal: Reversal, dated: DatedMove, cuts: Cuts, exposed: Floats, share: Floats
    ) -> Floats:
        """Take back the weights of a move's claims and of all that follows it, on each of its dates.

        The result is what it is worth to make the move on each date, where any lives are `exposed` to it.
        """
        timeline, batch, stage, moved = self._timeline, self._batch, dated.move.stage, exposed * share
        read, (year, step, span) = timeline.on(cuts), timeline.place(self._events.grid, cuts)
        factor, beyond = read.full(dated.move.factor), np.zeros(len(moved))
        if dated.target is None:
            pass
        elif dated.keeps_stay:
            beyond = self._own.on_dates[dated.target, stage][year, step, span]
        elif dated.target in self._plan.stayless:
            beyond = batch.values.on_dates[dated.target, stage][year, step, timeline.rows[span]]
        else:
            used = (exposed if reversal.task.varies(dated.move.rate) else moved) != 0
            rows, t = timeline.rows[span[used]], cuts.t[used]
            arriving = Queries.of(rows, t, dated.target, t, stage + 1)
            beyond[used] = batch.reverse_arrivals(reversal, arriving, times_or_zero(moved, factor)[used])
        claims = [(amount, batch.coefficients[column]) for column, amount, _ in dated.claims]
        seeds = [(amount, coefficient * moved) for amount, coefficient in claims]
        reversal.back(read, [*seeds, (dated.move.factor, moved * beyond)])
        paid = (coefficient * np.nan_to_num(read.full(amount)) for amount, coefficient in claims)
        return sum(paid, np.nan_to_num(factor * beyond))


class CohortAdjoint(StatesAdjoint):
    """Lives with these `masses` whose stays began at known times, all of whom start in one state.

    `start_values` has the total's value at each start. The first `skipped` years are left out, which suits
    only lives that go on to no other payments once the stay ends.
    """

    def __init__(self, batch: SolvedBatch, starts: Queries, masses: Floats, skipped: int = 0) -> None:
        events = batch.cohorts.events(starts, skipped, starts.state)
        timeline, spans = events.timeline, np.arange(len(starts))
        nodes = Nodes(FineSteps(timeline, events.grid, starts.t), batch.cohorts.rule)
        readings, own = Readings(events, Cuts(spans, starts.t), starts.state, starts.stage), History({}, {})
        rounds = [key for key in events.plan.after_moves if key[0] in events.states]
        for year, solved in batch.cohorts.solve_years(events, nodes, batch.history):
            readings.read(solved, year)
            own.on_entry[year] = dict(solved.at_nodes)
            own.on_dates[year] = {
                (state, stage): solved.before(state, stage + 1, year) for state, stage in rounds
            }
        super().__init__(batch, events, nodes, TotalValues.of(own, batch.coefficients))
        self.start_values: Floats = np.nan_to_num(batch.coefficients @ readings.values)
        self._outflows = march(self.states[::-1], starting(events, starts, spans, masses), timeline, None)[0]

    def add_leavers(self, inflows: Flows) -> None:
        """Add those whose stay ends to the batch's `inflows`. Each policy must have at most one start."""
        for way in self._outflows[0]:
            if not way.stays_among(self._events.states):
                by_start = np.stack([flows[way] for flows in self._outflows], axis=-3)
                leaving = np.zeros((*by_start.shape[:-1], len(self._batch.cohorts.timeline)))
                leaving[..., self._timeline.rows] = by_start
                add_to(inflows, way, leaving)


def _at_nodes(reversal: Reversal, nodes: Nodes, seeds: list[tuple[Expr, Floats]]) -> None:
    """Take back weights that are by (node, year, step, span), in the steps that count."""
    steps, timeline = nodes.steps, nodes.steps.timeline
    counted = steps.counted
    span, starts, lengths = np.nonzero(counted)[2], steps.starts[counted], steps.lengths[counted]
    rows, entered = timeline.rows[span], timeline.entered[span]
    middles = MeshEvaluator(reversal.policies, rows, starts + lengths / 2, entered)
    read = MeshEvaluator(
        reversal.policies, rows, starts + nodes.rule.nodes[:, None] * lengths, entered, middles
    )
    varying = [(expr, weights) for expr, weights in seeds if reversal.task.varies(expr)]
    reversal.back(read, [(expr, np.nan_to_num(weights[:, counted])) for expr, weights in varying])
