"""The weights of a block's formulas: the masses that meet them, times the values that follow.

With p the masses, M a step's moves, c its payments and V the values after it, a value at the start changes by
the sum over the steps of p (dc + dM V).
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.expression import SAME_DATE, Expr, T, substitute
from ...specs.model.resolved import Move, Stage
from ..common.evaluator import MeshEvaluator
from ..common.mesh_transitions import BETWEEN, ROUNDS, EvaluationPoints, MeshTransition
from ..common.move_order import turns
from ..reference.backward import BackwardSolution
from ..reference.block_solver import BlockSolver, ultimate_stay_of
from .formulas import ReserveWeights, Reversal

_Seeds = dict[MeshEvaluator, list[tuple[Expr, Floats]]]


@dataclass
class Masses:
    """The lives in a block: by (state, point) before each stage and after the last, and the years that they
    spend between dates, by (state, node, step). `spent` is None if nothing happens between dates.
    """

    on_dates: list[Floats]
    spent: Floats | None

    def __add__(self, other: "Masses") -> "Masses":
        spent = None if self.spent is None or other.spent is None else self.spent + other.spent
        return Masses([x + y for x, y in zip(self.on_dates, other.on_dates, strict=True)], spent)

    def at(self, stage: Stage) -> Floats:
        """Return the weights, by state, of what is paid at a stage."""
        return self.spent if stage == BETWEEN and self.spent is not None else self.on_dates[stage]


class JoiningMasses:
    """Masses that join a block, on dates or at the nodes within steps."""

    def __init__(self, solver: BlockSolver, basis: str) -> None:
        self.solver, self.steps = solver, solver.steps()[basis]
        self._on_dates: dict[int, Floats] = {}
        self._at_nodes: Floats | None = None

    def _before(self, stage: int) -> Floats:
        return self._on_dates.setdefault(stage, np.zeros((self.steps.size, len(self.steps.mesh))))

    def add_starts(self, masses: Floats) -> None:
        """Let a mass join at each of the solver's starts."""
        stages, points = self.solver.starts.stage, self.solver.mesh.marks["starts"]
        for stage in np.unique(stages).tolist():
            chosen = stages == stage
            np.add.at(self._before(stage), (self.solver.states[chosen], points[chosen]), masses[chosen])

    def add_reserve(self, read: ReserveWeights) -> None:
        """Let the weights of a reserve join as masses where it is read: the transpose of reading it."""
        mesh, rule, date = self.steps.mesh, self.steps.rule, read.expr.args[0]
        state, t = self.solver.block.states.index(read.expr.data[1]), read.evaluator.full(date)
        span = np.broadcast_to(read.evaluator.span, t.shape[-1:])
        between = date is T and read.evaluator.step is not None
        point = mesh.find(span, t.mean(axis=0) if t.ndim > 1 else t + (0 if between else SAME_DATE))
        used = (read.weights != 0) & (t <= mesh.spans.end[span] + SAME_DATE) & (mesh.span[point] == span)
        t, point, weights = t[used], np.broadcast_to(point, t.shape)[used], read.weights[used]
        on_date = (np.abs(t - mesh.t[point]) <= SAME_DATE) & (not between)
        np.add.at(self._before(Stage.ADVANCE)[state], point[on_date], weights[on_date])
        t, point, weights = t[~on_date], point[~on_date], weights[~on_date]
        if rule is None:
            np.add.at(self._before(BETWEEN)[state], point, weights)
            return
        if self._at_nodes is None:
            self._at_nodes = np.zeros((self.steps.size, len(rule), len(mesh)))
        x = np.clip((t - mesh.t[point]) / np.where(mesh.last, 1, mesh.length)[point], 0, 1)
        np.add.at(self._at_nodes[state].T, point, rule.interpolation(x) * weights[:, None])

    def carried(self) -> Masses:
        """Carry the masses forward to the end of their spans."""
        steps, spent_first = self.steps, None
        if self._at_nodes is not None:
            spent_first, at_end = steps.collocation().from_nodes(self._at_nodes)
            self._before(Stage.BEFORE_MOVES)[:, 1:] += (at_end * ~steps.mesh.last)[:, :-1]
        joining = [self._on_dates[stage][:, None] if stage in self._on_dates else None for stage in Stage]
        on_dates = [masses[:, 0] for masses in steps.recursion().forward(joining, 1)]
        if steps.rule is None:
            return Masses(on_dates, None)
        spent = np.array([steps.collocation().time_spent(s, on_dates[BETWEEN]) for s in range(steps.size)])
        return Masses(on_dates, spent if spent_first is None else spent + spent_first)


class BlockAdjoint:
    """The adjoint of one block on one basis, for a total of the solver's columns with these
    `coefficients`.
    """

    def __init__(self, solver: BlockSolver, solution: BackwardSolution, coefficients: Floats) -> None:
        self.solver, self.solution, self.steps = solver, solution, solution.steps
        self._of_payments, self._of_columns = coefficients, coefficients[solver.problem.columns]

    @cached_property
    def _values(self) -> list[Floats]:
        return [np.einsum("scn,c->sn", values, self._of_columns) for values in self.solution.values]

    @cached_property
    def _at_nodes(self) -> Floats:
        return self.solution.total_at_nodes(self._of_columns)

    def reverse(self, reversal: Reversal, masses: Masses) -> None:
        """Take the weights of all the block's formulas, under these masses, back to the inputs."""
        seeds: _Seeds = defaultdict(list)
        for site, expr, weights in self._weights(reversal, masses):
            seeds[site.evaluator].append((expr, weights))
        for read, weighted in seeds.items():
            reversal.back(read, weighted, self._ends(read))
        self._reverse_merging(reversal, masses)

    def _ends(self, nodes: MeshEvaluator) -> MeshEvaluator | None:
        if nodes.step is None:
            return None
        mesh = self.steps.mesh
        t = np.array([mesh.t, mesh.t + mesh.length])
        ends = MeshEvaluator.along(self.steps.policies, mesh.spans, mesh.span, t, mesh.inside)
        ends.step, ends.reserves = nodes.step, nodes.reserves
        return ends

    def _weights(self, reversal: Reversal, masses: Masses) -> Iterator[tuple[EvaluationPoints, Expr, Floats]]:
        steps, model, varies = self.steps, self.steps.model, reversal.task.varies
        for due in model.state_payments:
            if (state := steps.local_index[due.state]) >= 0 and (share := self._of_payments[due.payment]):
                site = steps.site(due.dates) if due.dates else steps.sites[None]
                yield site, due.amount * model.discount, share * masses.at(due.stage)[state][..., site.at]
        for transition in steps.transitions:
            site, move, there = transition.site, transition.move, masses.at(transition.stage)
            for claim, edges, _ in transition.claims:
                if share := self._of_payments[claim.payment]:
                    paid = sum(there[s][..., site.at] * weight for s, weight in transition.by_source(edges))
                    amount = claim.amount * substitute(model.discount, {T: claim.paid})
                    yield site, amount, share * transition.rate * paid
            if move is not None and varies(move.factor):
                moving = self._along_edges(transition, there) * self._beyond(transition)
                yield site, move.factor, transition.rate * moving.sum(axis=0)
            if move is not None and move.dates is None and varies(move.rate):
                staying = self._at_nodes[transition.sources]
                gain = (self._along_edges(transition, there) * (self._on_moving(transition) - staying)).sum(0)
                gain[len(steps.rule or ()) :] = 0  # the instant at a pole empties the state at any force
                yield site, move.rate, gain
        for stage in ROUNDS:
            moves = [each.move for each in steps.transitions if each.stage == stage and each.move]
            if any(varies(move.rate) for move in moves):
                yield from self._share_weights(stage, masses.at(stage))

    @staticmethod
    def _along_edges(transition: MeshTransition, by_state: Floats) -> Floats:
        weights = transition.weights.reshape(-1, *[1] * transition.rate.ndim)
        return np.asarray(by_state[transition.sources][..., transition.site.at] * weights)

    def _beyond(self, transition: MeshTransition) -> Floats | float:
        """The value in the state that each edge leads to."""
        if transition.entering >= 0:
            return np.tensordot(self._of_columns, self.solution.on_entry(transition), 1)
        if transition.targets[0] < 0:
            return 0.0
        after = self._at_nodes if transition.stage == BETWEEN else self._values[transition.stage + 1]
        return np.asarray(after[transition.targets][..., transition.site.at])

    def _on_moving(self, transition: MeshTransition) -> Floats:
        """What a life that takes each edge is paid, then and afterwards."""
        value = np.zeros((len(transition.sources), *transition.rate.shape))
        value += transition.factor * self._beyond(transition) if transition.move else 0
        for claim, edges, amount in transition.claims:
            value += np.multiply.outer(self._of_payments[claim.payment] * edges, amount)
        return value

    def _share_weights(self, stage: Stage, masses: Floats) -> Iterator[tuple[EvaluationPoints, Expr, Floats]]:
        """The weights of a round's shares. Each turn applies to those left by the turns before it."""
        steps = self.steps
        # By (state, point): what the lives would be worth if all who are still left at a turn stayed.
        worth = masses * self._values[stage + 1]
        by_move: dict[Move, list[MeshTransition]] = defaultdict(list)
        for transition in (each for each in steps.transitions if each.stage == stage):
            if transition.move is None:
                stayers = self._along_edges(transition, masses) * self._on_moving(transition)
                worth[transition.sources[0], transition.site.at] += stayers[0]
            else:
                by_move[transition.move].append(transition)
        order, shares, exposed = turns(list(by_move)), {}, [np.ones(masses.shape)]
        for turn in order:
            exposed.append(left := exposed[-1].copy())
            for move in turn:
                site = steps.site(move.dates)
                shares[move] = np.nan_to_num(site.evaluator.full(move.rate)).clip(0, 1)
                for transition in by_move[move]:
                    for state, weight in transition.by_source():
                        left[state, site.at] -= weight * transition.rate
        for turn, left in zip(reversed(order), reversed(exposed[:-1]), strict=True):
            later = worth.copy()
            for move in turn:
                site, gains = steps.site(move.dates), np.zeros((steps.size, len(shares[move])))
                for transition in by_move[move]:
                    moved = self._along_edges(transition, masses) * self._on_moving(transition)
                    np.add.at(gains, transition.sources, moved - self._along_edges(transition, later))
                worth[:, site.at] += gains * shares[move]
                yield site, move.rate, (gains * left[:, site.at]).sum(axis=0)

    def _reverse_merging(self, reversal: Reversal, masses: Masses) -> None:
        """Merged cohorts are valued between two others, at a place that depends on the amounts' growth."""
        mesh, spans = self.steps.mesh, self.steps.mesh.spans
        if spans.shares is None or len(spans.shares) < 2:
            return
        ultimate = ultimate_stay_of(self.solver.problem.graph, self.solver.block)
        assert ultimate is not None
        assert ultimate.growth is not None
        ends, (first, made_up) = mesh.marks["joining"], mesh.marks["joined"].reshape(spans.shares.shape)
        read = MeshEvaluator.along(self.steps.policies, spans, mesh.span[ends], mesh.t[ends])
        growth, entered = read.full(ultimate.growth), spans.entered[mesh.span]
        own, other = (_mean_stay(entered[first] - entered[points], growth) for points in (ends, made_up))
        gap = self._values[BETWEEN][:, made_up] - self._values[BETWEEN][:, first]
        gain = (masses.on_dates[-1][:, ends] * gap).sum(axis=0) * spans.shares[1] * (own - other)
        reversal.back(read, [(ultimate.growth, gain)])


def _mean_stay(years: Floats, growth: Floats) -> Floats:
    """The derivative by the growth of the logarithm of (exp(growth years) - 1) / growth."""
    x = growth * years
    large = np.where(np.abs(x) < 1e-3, 1.0, x)
    return np.asarray(years * np.where(np.abs(x) < 1e-3, 0.5 + x / 12, -1 / np.expm1(-large) - 1 / large))
