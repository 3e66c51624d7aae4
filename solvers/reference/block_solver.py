"""One block of states, solved along spans of time from its starts."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from ...specs import limits
from ...specs.arrays import Flags, Floats, Indices
from ...specs.errors import ThieleError, show
from ...specs.model.expression import JUMPING, RESERVE, SAME_DATE, Expr, T, TimeDependence, substitute
from ...specs.model.operations import greatest
from ...specs.model.resolved import Dates, Model, Stage, claim_states
from ..common.cuts import (
    ReserveLookup,
    block_dates,
    date_cuts,
    evaluator_at_starts,
    jump_cuts,
    mark_cuts,
    search_crossings,
    switches,
)
from ..common.evaluator import MeshEvaluator
from ..common.mesh import Cuts, Mesh, TimeSpans, join_cuts, sort_keys
from ..common.mesh_transitions import BETWEEN, MeshTransition
from ..common.problem import Problem, Queries
from ..common.quadrature import MIDPOINT, QuadratureRule, radau
from ..common.state_graph import WITHIN, Block, StateGraph
from ..common.tolerances import DIVERGED_RESERVE, MISSED_BEND, NEGLIGIBLE_AMOUNT, RESERVES_CONVERGED
from ..stay.merge_cohorts import merged
from ..stay.ultimate_stay import UltimateStay
from .backward import BackwardSolution
from .steps import BlockSteps

FINE, COARSE = 0, 1  # the rule that gives the figures, and the one that they are checked against
_MANY_SPANS = 1000  # which only a table of values on entry has
_MOST_SWEEPS = 1500
_MOST_KEPT = 100_000  # points, past which the coarse rule's steps are worked out again if needed


class EnteredState(Protocol):
    """A state in another block, as seen by those who enter it."""

    def cuts(self, spans: TimeSpans) -> Cuts:
        """Return the times within the spans at which the value on entering the state jumps or bends."""

    def values_at(self, transition: MeshTransition, mesh: Mesh, basis: str, columns: list[int]) -> Floats:
        """Return the discounted values on entering the state, by column and then as the transition's rate."""


def _between_dates(model: Model, block: Block) -> list[tuple[Expr, Expr]]:
    """Return the expressions that are read between dates in the block, each with the time when that ends."""
    moves = [move for move in model.moves if move.dates is None and move.sources[0] in block.states]
    exprs = [(expr, move.until) for move in moves for expr in (move.rate, move.factor)]
    exprs += [
        (d.amount * model.discount, d.until)
        for d in model.state_payments
        if d.dates is None and d.state in block.states
    ]
    for claim in model.claims:
        if claim.move is not None and claim.move in moves:
            read = (
                [claim.amount * substitute(model.discount, {T: claim.paid}), claim.paid]
                if claim.periods
                else [claim.amount * model.discount]
            )
            exprs += [(expr, claim.move.until) for expr in read]
    return exprs


def ultimate_stay_of(graph: StateGraph, block: Block) -> UltimateStay | None:
    """Return how the block depends on the stay once its waiting periods are over; None if in no simple way.

    A factor counts as an amount on the way out, but within the block it compounds as a rate does.
    """
    rates, amounts, states = [], [], set(block.states)
    for model in graph.models:
        for move in (move for move in model.moves if states & set(move.sources.tolist())):
            within = (graph.routes(block, move) == WITHIN).any()
            rates += [move.rate, *[move.factor] * bool(within)]
            amounts += [move.factor]
        claims = [claim for claim in model.claims if states & set(claim_states(claim))]
        rates += [claim.paid for claim in claims]
        amounts += [claim.amount for claim in claims]
        amounts += [payment.amount for payment in model.state_payments if payment.state in states]
    return UltimateStay.of(rates, amounts, block_dates(graph.models, block))


def require_memory(needed: int) -> None:
    """Refuse to follow the times of entry to a state if that takes more than the limit of bytes."""
    if needed > limits.STAY_BYTES:
        raise ThieleError(
            f"following each time of entry to a state that reads the stay needs {needed / 1e9:.3g} GB, "
            f"which is over the limit of {limits.STAY_BYTES / 1e9:g} GB. Shorten the term, lower a "
            "frequency, or let the rates change at fewer lengths of stay."
        )


def _most_dates(schedules: list[Dates], evaluator: MeshEvaluator, spans: TimeSpans) -> int:
    """Return about how many dates the busiest of the schedules has within all the spans."""
    counts = [0.0]
    for dates in schedules:
        first, last = (
            np.fmax(evaluator.full(dates.start), spans.start),
            np.fmin(evaluator.full(dates.end), spans.end),
        )
        counts.append(np.maximum(last - first, 0).sum() * (dates.frequency or 0))
    return int(max(counts))


class BlockSolver:
    """Solves one block of states on a mesh of its own, on every basis whose reserves are read.

    It has a span for each policy among the `starts`, and for each time of entry if the block reads the stay.
    `exits` gives the values on entering a state outside it. `rules` are the fine and the coarse quadrature
    rule, or a single one where the steps are exact.
    """

    def __init__(
        self, problem: Problem, block: Block, starts: Queries, exits: "Callable[[int], EnteredState]"
    ) -> None:
        self.problem, self.block, self.starts, self.exits = problem.within(block), block, starts, exits
        self._width = len(problem.columns)
        self.models = problem.model.family
        self.states = np.searchsorted(block.states, starts.state)
        self.reads_reserve = problem.graph.reads_reserve(block)
        self._read_until = [pair for model in self.models for pair in _between_dates(model, block)]
        self._running = list(dict.fromkeys(expr for expr, _ in self._read_until))
        self._switches = switches(self._running)
        self._reserves: ReserveLookup = lambda expr, evaluator: evaluator.full(expr.args[0]) * 0.0
        self._cut()
        self._use(Mesh.through(self.spans, self._cuts))

    def _cut(self) -> None:
        """Lay out the spans, and the cuts that their mesh must pass through."""
        problem, starts = self.problem, self.starts
        label = sort_keys(starts.rows, starts.entered) if self.block.reads_stay else starts.rows
        if self.block.reads_stay or (np.diff(label) <= 0).any():
            _, first, span = np.unique(label, return_index=True, return_inverse=True)
        else:
            first = span = np.arange(len(starts))
        begin = np.full(len(first), np.inf)
        np.minimum.at(begin, span, starts.t)
        # A claim may read the reserve on its own date of payment, which can be before the move.
        claims = [c for m in self.models for c in m.claims if c.periods and RESERVE in c.amount.reads]
        periods = {claim.periods for claim in claims if set(claim_states(claim)) & set(self.block.states)}
        if periods:
            begin = np.floor(begin * min(periods) + SAME_DATE) / min(periods)
        rows = starts.rows[first]
        spans = TimeSpans(rows, begin, np.maximum(problem.horizon[rows], begin), starts.entered[first])
        evaluator = evaluator_at_starts(problem.policies, spans)
        if self.block.reads_stay and not problem.graph.every_state and not problem.graph.exits(self.block):
            end = np.minimum(spans.end, evaluator.full(self._last_due()))
            np.maximum.at(end, span, starts.t)
            spans = replace(spans, end=np.where(np.isnan(end), spans.end, end))
        self._cuts: dict[Hashable, Cuts] = {}
        if self.block.reads_stay and len(spans) > 1 and not problem.model.reads_reserve:
            spans = self._merge(spans, evaluator, span)
            evaluator = evaluator_at_starts(problem.policies, spans)
        self.spans = spans
        self.error_weight_floor = np.zeros(
            len(spans)
        )  # the least weight of a step's error, against the likeliest step's
        dates = block_dates(self.models, self.block) + [Dates(T * 0, 2.0 * count) for count in periods]
        if (
            self.block.reads_stay and len(spans) > _MANY_SPANS
        ):  # laying out the dates would itself take much memory
            require_memory(self._bytes(_most_dates(dates, evaluator, spans), nodes=bool(self._running)))
        self._cuts |= {schedule: date_cuts(schedule, evaluator, spans) for schedule in dates}
        self._cuts["starts"] = Cuts(span, starts.t)
        entered = {state for move, state in problem.graph.exits(self.block) if move.dates is None}
        self._cuts[None] = join_cuts(
            [jump_cuts(self._switches, evaluator, spans), *(self.exits(s).cuts(spans) for s in entered)]
        )
        if problem.marks is not None:
            self._cuts["marks"], self.mark_places = mark_cuts(problem.marks, spans)

    def _merge(self, spans: TimeSpans, evaluator: MeshEvaluator, span: Indices) -> TimeSpans:
        """Shorten each span whose lives can join other spans, to end where they do."""
        latest = spans.start.copy()
        np.maximum.at(latest, span, self.starts.t)
        ultimate = ultimate_stay_of(self.problem.graph, self.block)
        if (
            ultimate is None
            or (merger := merged(ultimate, spans, evaluator, latest, self.problem.order)) is None
        ):
            return spans
        spans, self._cuts["joining"], self._cuts["joined"] = merger
        return spans

    def _last_due(self) -> Expr:
        """Return the time of the block's last payment.

        A guarantee, say, need not be followed past its end.
        """
        states = set(self.block.states)
        ends = [
            payment.until
            for model in self.models
            for payment in model.state_payments
            if payment.state in states
        ]
        claims = [c.until for model in self.models for c in model.claims if states & set(claim_states(c))]
        return greatest(0, *ends, *claims)

    def _use(self, mesh: Mesh) -> None:
        self.rules = self._rules(mesh)
        self.mesh = mesh.at_most(1) if len(self.rules) > 1 else mesh
        self._steps: dict[int, dict[str, BlockSteps]] = {}

    def _rules(self, mesh: Mesh) -> tuple[QuadratureRule | None, ...]:
        if not self._running:
            return (None,)
        graph = self.problem.graph
        moves = [move for move in graph.moves if move.dates is None and move.sources[0] in self.block.states]
        constant = all(expr.time_dependence <= TimeDependence.STEPPED for expr in self._running)
        only_out = all(graph.routes(self.block, move)[0] < WITHIN for move in moves)
        needs_nodes = self.problem.order > 1 or self.reads_reserve or (moves and self.problem.for_derivatives)
        if constant and only_out and not needs_nodes:
            return (MIDPOINT,)
        return (
            (radau(4), radau(3))
            if mesh.length.sum() < 0.1 * (len(mesh) - len(self.spans))
            else (radau(7), radau(5))
        )

    @property
    def bytes_needed(self) -> int:
        """Roughly the memory that a solve on the present mesh takes, by figures that were measured."""
        return self._bytes(len(self.mesh), len(self.rules[FINE] or ()))

    def _bytes(self, points: int, nodes: int) -> int:
        each = 240 * nodes + 120 * len(self.problem.columns)
        return points * len(self.block.states) * len(self.models) * each

    def split(self, parts: Indices) -> None:
        """Divide each step of the mesh into its number of equal `parts`."""
        if (parts > 1).any():
            self.mesh, self._steps = self.mesh.split(parts), {}

    def steps(self, which: int = FINE) -> dict[str, BlockSteps]:
        """Return the block's steps under the `FINE` or the `COARSE` rule, by basis."""
        if which not in self._steps:
            problem, fine = self.problem, self.steps() if which != FINE else {}
            self._steps[which] = {
                m.basis: BlockSteps(
                    m,
                    problem.graph,
                    self.block,
                    problem.policies,
                    self.mesh,
                    self.rules[which],
                    fine.get(m.basis),
                )
                for m in self.models
            }
        return self._steps[which]

    def solve(self, which: int = FINE) -> dict[str, BackwardSolution]:
        """Return the backward solution under the `FINE` or the `COARSE` rule, with its moments, by basis."""
        solutions = self._iterate_reserves(which) if self.reads_reserve else self._sweep(which, None)
        for solution in solutions.values():
            solution.add_moments()
        return solutions

    def coarse_steps(self) -> dict[str, BlockSteps]:
        """Return the coarse rule's steps by basis, with amounts that read the fine rule's reserves."""
        for steps in self.steps(COARSE).values() if self.reads_reserve else ():
            steps.evaluate_amounts(self._reserves)
        return self.steps(COARSE)

    def check(self, fine: dict[str, BackwardSolution]) -> dict[str, BackwardSolution]:
        """Take each of the fine solution's steps again by the coarse rule, and return the solutions by
        basis.
        """
        solutions = {
            basis: BackwardSolution(self.problem, steps, partial(self._on_entry, basis), fine[basis])
            for basis, steps in self.coarse_steps().items()
        }
        if len(self.mesh) > _MOST_KEPT:
            del self._steps[COARSE]
        for solution in solutions.values():
            solution.add_moments()
        return solutions

    def _sweep(self, which: int, reserves: ReserveLookup | None) -> dict[str, BackwardSolution]:
        solutions = {}
        for basis, steps in self.steps(which).items():
            if reserves is not None:
                steps.evaluate_amounts(reserves)
            solutions[basis] = BackwardSolution(self.problem, steps, partial(self._on_entry, basis))
        return solutions

    def _on_entry(self, basis: str, transition: MeshTransition) -> Floats:
        return self.exits(transition.entering).values_at(transition, self.mesh, basis, self.problem.columns)

    def _iterate_reserves(self, which: int) -> dict[str, BackwardSolution]:
        """Iterate: work out the amounts from the last sweep's reserves, until these stop changing."""
        reserves, previous = self._reserves, None
        for _ in range(_MOST_SWEEPS):
            solutions = self._sweep(which, reserves)
            reserves = partial(self._read_reserve, solutions, False)
            now = np.array([s.values[Stage.ADVANCE][:, : self.problem.payments] for s in solutions.values()])
            if not np.abs(now).max(initial=0) < DIVERGED_RESERVE:
                break
            size = np.abs(now).max(axis=(1, 2), keepdims=True)
            if (
                previous is not None
                and (
                    np.abs(now - previous) <= RESERVES_CONVERGED * size + NEGLIGIBLE_AMOUNT * size.max()
                ).all()
            ):
                self._reserves = reserves if which == FINE else self._reserves
                faulty = any(
                    solution.values[0][:, self.problem.fault_column].any() for solution in solutions.values()
                )
                return (
                    self._sweep(which, partial(self._read_reserve, solutions, True)) if faulty else solutions
                )
            previous = now
        raise ThieleError(
            "the amounts that read reserve do not settle on one reserve. Pay a smaller share of it, "
            "or set a term."
        )

    def _read_reserve(
        self, solutions: dict[str, BackwardSolution], strict: bool, expr: Expr, evaluator: MeshEvaluator
    ) -> Floats:
        basis, state = expr.data
        if not self.problem.graph.can_pay[state]:
            return evaluator.full(expr.args[0]) * 0.0
        if state not in self.block.states:
            raise ThieleError(
                f"an amount reads the reserve of {show(self.problem.model.states[state])}, "
                "which is solved apart "
                "because of the stay. Read only the reserve of the state being left."
            )
        return solutions[basis].reserve(self.block.states.index(state), expr.args[0], evaluator, strict)

    def cut_at_reserve_switches(self) -> bool:
        """Cut the mesh where a formula of the reserve changes branch, and say whether any cut was new."""
        mesh = self.mesh
        # A switch is not sought once its formula is no longer read. At ages that nobody reaches, a reserve
        # near 0 wavers about it, and would be cut ever more finely.
        searched: dict[tuple[Expr, Expr], Flags] = {}
        at_starts = evaluator_at_starts(self.problem.policies, mesh.spans)
        for expr, until in self._read_until:
            for pair in switches([expr]):
                if RESERVE in pair[1].reads:
                    ended = mesh.t > at_starts.full(until)[mesh.span]
                    searched[pair] = searched.get(pair, False) | ~ended
        new = []
        for (switch, driver), steps in searched.items():
            span, t = search_crossings(switch, driver, self.problem.policies, mesh, self._reserves, steps)
            point = mesh.find(span, t)
            gap = np.minimum(t - mesh.t[point], mesh.t[point] + mesh.length[point] - t)
            # A bend that is missed by a little costs the square of that, but in a derivative it is a jump.
            jumps = switch.op in JUMPING or self.problem.for_derivatives
            missed = gap > (1.1 * SAME_DATE if jumps else MISSED_BEND)
            new += [Cuts(span[missed], t[missed])] if missed.any() else []
        if new:
            self._cuts[None] = join_cuts([Cuts(mesh.span, mesh.t), *new])
            self._use(Mesh.through(self.spans, self._cuts))
        return bool(new)

    def at_starts(self, solution: BackwardSolution) -> Floats:
        """Return a solution's discounted values by (column of the whole problem, start)."""
        points = self.mesh.marks["starts"]
        start_values = np.zeros((self._width, len(self.starts)))
        for stage in np.flatnonzero(np.bincount(self.starts.stage)):
            chosen = self.starts.stage == stage
            values = solution.values[stage][self.states[chosen], :, points[chosen]]
            start_values[np.ix_(self.problem.columns, chosen)] = values.T
        return start_values

    def carry(self, masses: Floats, power: int) -> list[Floats]:
        """Carry a mass from each start forward, with the moves' factors raised to `power`.

        Return the masses by (state, point) at the start of each stage, and after the last.
        """
        steps, points = self.steps()[self.problem.model.basis], self.mesh.marks["starts"]
        arrivals: list[Floats | None] = [None] * len(Stage)
        for stage in np.flatnonzero(np.bincount(self.starts.stage)):
            chosen = self.starts.stage == stage
            places = self.states[chosen] * len(self.mesh) + points[chosen]
            joining = np.bincount(places, masses[chosen], steps.size * len(self.mesh))
            arrivals[stage] = joining.reshape(steps.size, 1, -1).astype(float, copy=False)
        return [mass[:, 0] for mass in steps.recursion(power).forward(arrivals, 1)]


def occupancy(steps: BlockSteps, masses: list[Floats], stage: Stage, state: int, power: int) -> Floats:
    """Return the weights of a state's payments: its mass on each date, or the years spent by (node, step)."""
    if stage != BETWEEN:
        on_dates: Floats = masses[stage][state]
        return on_dates
    return steps.collocation(power).time_spent(state, masses[BETWEEN])
