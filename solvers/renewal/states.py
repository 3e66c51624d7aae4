"""Thiele's equation for some states along the spans of a timeline, solved backward a year at a time.

Each state has an equation of its own, in which the values of other states are known terms. Arrays have the
spans on their last axis.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.expression import SAME_DATE, SHARE_SLACK, Expr
from ...specs.model.resolved import Dates, Stage
from ..common.mesh import Cuts
from ..common.mesh_transitions import ROUNDS
from ..common.move_order import turns
from ..common.quadrature import QuadratureRule
from ..common.tolerances import NOBODY_LEFT
from .collocation import accumulate, checked_force, collocate, over_step
from .grids import Polynomials, YearGrid, check_size
from .plan import RenewalPlan
from .policy_years import BroadcastEvaluator, PolicyYears
from .spell_plan import DatedMove, DiscountedPayment

ON_DATES = tuple(Stage)[: Stage.BETWEEN_DATES]


class FineSteps:
    """The steps of a grid in every year of some spans. Arrays are by (year, step, span)."""

    def __init__(self, timeline: PolicyYears, grid: YearGrid, begins: Floats | float = -np.inf) -> None:
        """Steps count only from the time at which each span `begins` until its horizon."""
        check_size(len(timeline), 9 * timeline.years * grid.steps)
        self.timeline, self.grid = timeline, grid
        self.starts = (
            timeline.origin + np.arange(timeline.years)[:, None, None] + np.ascontiguousarray(grid.starts.T)
        )
        self.whole_lengths = np.ascontiguousarray(grid.lengths.T)
        middles = self.starts + self.whole_lengths / 2
        self.counted = (middles > begins) & (middles < timeline.horizon) & (self.whole_lengths > 0)
        self.lengths = self.whole_lengths * self.counted  # 0 where they do not count
        self.evaluator = BroadcastEvaluator(timeline.policies, timeline.rows, middles, timeline.entered)


class Nodes:
    """The nodes of a rule in all the steps. Arrays are by (node, year, step, span)."""

    def __init__(self, steps: FineSteps, rule: QuadratureRule) -> None:
        self.steps, self.rule, self.polynomials = steps, rule, Polynomials(steps.grid, rule)
        timeline, t = steps.timeline, steps.starts + rule.nodes[:, None, None, None] * steps.whole_lengths
        self.shape = t.shape
        self._evaluator = BroadcastEvaluator(
            timeline.policies, timeline.rows, t, timeline.entered, steps.evaluator
        )

    def __call__(self, expr: Expr) -> Floats:
        """The formula's values, but 0 in the steps that do not count."""
        return np.where(self.steps.counted, self._evaluator.full(expr), 0)

    def hazard(self, force: Expr) -> Floats:
        """The force times the step's length, which is missing where the force is not a sound one."""
        values = checked_force(self._evaluator.full(force))
        hazard: Floats = values * self.steps.lengths
        return np.where(self.steps.counted, hazard, 0) if np.isnan(hazard.max()) else hazard


class Amounts(NamedTuple):
    """A payment's discounted `values` on the dates or at the nodes, with its column and date of payment."""

    column: int
    values: Floats
    paid: Expr


class Arrivals(NamedTuple):
    """The lives that a dated move takes into a state that reads the stay, to begin a new one."""

    source: int
    target: int
    stage: Stage
    cuts: Cuts
    shares: Floats  # times the move's factor


class DatedEvents:
    """What happens on dates in some states. Keys are (state, stage), and arrays are by (year, step, span)."""

    def __init__(
        self, plan: RenewalPlan, states: Sequence[int], timeline: PolicyYears, grid: YearGrid
    ) -> None:
        self.plan, self.states, self.timeline, self.grid = plan, states, timeline, grid
        self._shape = (timeline.years, grid.steps, len(timeline))
        self.paid: dict[tuple[int, Stage], list[Amounts]] = defaultdict(list)
        self.moving: dict[tuple[int, Stage], list[tuple[int, Floats]]] = defaultdict(list)  # with the target
        self.staying: dict[tuple[int, Stage], Floats] = {}
        self.arrivals: list[Arrivals] = []
        by_dates: dict[Dates, list[DiscountedPayment]] = defaultdict(list)
        for due in plan.payments:
            if due.state in states and due.dates is not None:
                by_dates[due.dates].append(due)
        for dates, payments in by_dates.items():
            points = timeline.on(cuts := timeline.dates(dates))
            amounts = {
                amount: self.spread(cuts, points.full(amount)) for amount in {due.amount for due in payments}
            }
            for due in payments:
                self.paid[due.state, due.stage].append(Amounts(due.column, amounts[due.amount], due.paid))
        rounds: dict[tuple[int, Stage], list[DatedMove]] = defaultdict(list)
        for dated in plan.dated_moves:
            if dated.source in states:
                rounds[dated.source, dated.move.stage].append(dated)
        for key, moves in rounds.items():
            self.staying[key] = self._add_round(moves)

    def spread(self, cuts: Cuts, values: Floats) -> Floats:
        """The values on their dates, and 0 at the start of every other step."""
        spread = np.zeros(self._shape)
        spread[self.timeline.place(self.grid, cuts)] = values
        return spread

    def _add_round(self, moves: list[DatedMove]) -> Floats:
        """Add the moves of one stage out of one state, and give the share of its lives that they leave."""
        left, by_move = np.ones(self._shape), {dated.move: dated for dated in moves}
        for turn in turns(list(by_move)):
            exposed, claimed = left.copy(), np.zeros(self._shape)
            for move in turn:
                cuts = self.timeline.dates(by_move[move].dates)
                place = self.timeline.place(self.grid, cuts)
                share = self.timeline.on(cuts).full(move.rate)
                claimed[place] += np.where(share >= 0, share, np.nan)
                moved = share * exposed[place]
                acts = moved != 0
                self._add_move(by_move[move], Cuts(cuts.span[acts], cuts.t[acts]), moved[acts])
            left = np.where(claimed <= 1 + SHARE_SLACK, exposed * (1 - claimed), np.nan)
        return np.where(left < NOBODY_LEFT, 0, left)

    def _add_move(self, dated: DatedMove, cuts: Cuts, moved: Floats) -> None:
        points, key = self.timeline.on(cuts), (dated.source, dated.move.stage)
        for column, amount, paid in dated.claims:
            self.paid[key].append(Amounts(column, self.spread(cuts, moved * points.full(amount)), paid))
        shares = moved * points.full(dated.move.factor)
        if dated.target is None:
            return
        if self.plan.graph.reads_stay[dated.target] and not dated.keeps_stay:
            self.arrivals.append(Arrivals(dated.source, dated.target, dated.move.stage, cuts, shares))
        else:
            self.moving[key].append((dated.target, self.spread(cuts, shares)))


class StateEquation:
    """One state's steps, as linear maps to its values at the nodes and, last, at the step's start.

    Unless `every_node` is asked for, `from_nodes` is empty for a state in which nothing arises between dates.
    """

    def __init__(self, plan: RenewalPlan, state: int, nodes: Nodes, every_node: bool = False) -> None:
        rule, size = nodes.rule, len(nodes.rule)
        hazard = np.zeros(nodes.shape)
        self.ending = np.zeros(
            nodes.shape[1::2]
        )  # by (year, span), the hazard of moves after which nothing is paid
        # Each has the target, whether the stay is kept, and the force times the factor and the step's length.
        self.links: list[tuple[int, bool, Floats]] = []
        for force in plan.forces_from([state]):
            leaving = nodes.hazard(force.rate)
            hazard += leaving
            if force.target is None:
                self.ending += over_step(rule, leaving).sum(axis=1)
            else:
                arriving = (
                    leaving
                    if force.factor.constant == 1
                    else np.where(leaving == 0, 0, leaving * nodes(force.factor))
                )
                self.links.append((force.target, force.keeps_stay, arriving))
        self.paid = [
            Amounts(due.column, nodes(due.amount) * nodes.steps.lengths, due.paid)
            for due in plan.payments
            if due.state == state and due.dates is None
        ]
        known = (
            np.hstack([np.ones((size, 1)), rule.integration])
            if self.links or self.paid or every_node
            else np.ones((size, 1))
        )
        at_nodes = collocate(rule, hazard, known[..., None, None, None], forward=False)
        at_start = -over_step(rule, hazard[:, None] * at_nodes)
        at_start += np.append(1, rule.weights)[: known.shape[1], None, None, None]
        maps = np.concatenate([at_nodes, at_start[None]])
        self.from_end, self.from_nodes = maps[:, 0], maps[:, 1:]


class StateValues:
    """The discounted values of the states that `events` is for, in the year that was solved last.

    `at_nodes` has them for each state by (column, node, step, span).
    """

    def __init__(
        self, events: DatedEvents, nodes: Nodes, arrived: Mapping[tuple[int, Stage], Floats]
    ) -> None:
        """`arrived` has what dated moves to any other states are worth, by (column, year, step, span)."""
        self.events, self._arrived, self._lengths = events, arrived, nodes.steps.whole_lengths
        self._equations = {state: StateEquation(events.plan, state, nodes) for state in events.states}
        shape = (events.plan.columns, len(nodes.rule), *nodes.shape[2:])
        self.at_nodes = {state: np.zeros(shape) for state in events.states}
        self.at_starts = {
            state: np.zeros(shape[:1] + shape[2:]) for state in events.states
        }  # after the dates
        self._year_end = {state: np.zeros((shape[0], shape[3])) for state in events.states}

    def solve(self, state: int, year: int, on_entry: Callable[[int], Floats]) -> None:
        """Update a state from the others. `on_entry` gives the values at the nodes on entering a state."""
        equation = self._equations[state]
        source = np.zeros(self.at_nodes[state].shape)
        for target, keeps_stay, arriving in equation.links:
            source += arriving[:, year] * (self.at_nodes[target] if keeps_stay else on_entry(target))
        for column, amounts, _ in equation.paid:
            source[column] += amounts[:, year]
        from_end, from_nodes = equation.from_end[:, year], equation.from_nodes[:, :, year]
        values = np.einsum("ijsl,cjsl->cisl", from_nodes, source[:, : from_nodes.shape[1]])
        # The value before the dates at a step's start is linear in that before the dates at the next step's.
        self.at_starts[state] = values[:, -1]
        added = self.before(state, Stage.BEFORE_MOVES, year).swapaxes(0, 1)
        carried = from_end[-1]
        for stage in ROUNDS:
            if (state, stage) in self.events.staying:
                carried = carried * self.events.staying[state, stage][year]
        year_end = self._year_end[state][None]
        ends = accumulate(
            np.concatenate([carried[:1], carried[:0:-1]])[:, None], np.concatenate([year_end, added[:0:-1]])
        )
        values += from_end * ends[::-1].swapaxes(0, 1)[:, None]
        self.at_nodes[state], self.at_starts[state] = values[:, :-1], values[:, -1]

    def before(self, state: int, stage: int, year: int) -> Floats:
        """The value at the start of each step just before a stage of the date, by (column, step, span)."""
        events, values = self.events, self.at_starts[state].copy()
        for each in reversed(ON_DATES[stage:]):
            key = (state, each)
            if key in events.staying:
                values *= events.staying[key][year]
            for target, shares in events.moving.get(key, ()):
                if target in self.at_starts:
                    values += shares[year] * self.before(target, each + 1, year)
            for column, amounts, _ in events.paid.get(key, ()):
                values[column] += amounts[year]
            if key in self._arrived:
                values += self._arrived[key][:, year]
        return values

    def entry_rate(self, target: int, year: int) -> Floats:
        """The highest force in the year, by span, of the moves from these states into the target."""
        links = (link for equation in self._equations.values() for link in equation.links)
        arriving = sum(
            (each[-1, year] for state, _, each in links if state == target), np.zeros_like(self._lengths)
        )
        highest: Floats = (arriving / np.maximum(self._lengths, SAME_DATE)).max(axis=0)
        return highest

    def survival(self, year: int) -> Floats:
        """The highest chance among these states, by span, of escaping the moves that end all payments."""
        least: Floats = np.min([equation.ending[year] for equation in self._equations.values()], axis=0)
        return np.exp(-least)

    def close_year(self, year: int) -> None:
        """Take the values at the start of this year as those at the end of the year before."""
        self._year_end = {s: self.before(s, Stage.BEFORE_MOVES, year)[:, 0] for s in self.events.states}


class Readings:
    """Values that are wanted in some states, at some times and stages, and are read off as the years pass."""

    def __init__(self, events: DatedEvents, cuts: Cuts, states: Indices, stages: Indices) -> None:
        self._year, self._step, self._span = events.timeline.place(events.grid, cuts)
        self._kind = states * len(Stage) + stages
        self.first_year = self._year.min(initial=events.timeline.years)
        self.values = np.zeros((events.plan.columns, len(states)))  # by (column, reading)

    def read(self, solved: StateValues, year: int) -> None:
        """Take the values that fall in the year that has just been solved."""
        due = np.flatnonzero(self._year == year)
        for kind in np.unique(self._kind[due]).tolist():
            chosen, (state, stage) = due[self._kind[due] == kind], divmod(kind, len(Stage))
            self.values[:, chosen] = solved.before(state, stage, year)[
                :, self._step[chosen], self._span[chosen]
            ]
