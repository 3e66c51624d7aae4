"""Derivatives by the renewal equations, where a state that reads the stay is entered at any moment.

The backward march gives the values, and the forward march the masses that meet them. `dated_renewal` serves
states that are entered on dates.
"""

from dataclasses import replace

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.expression import Expr, TimeDependence, reads
from ...specs.model.resolved import Model
from ..common.evaluator import MeshEvaluator
from ..common.horizons import horizons
from ..common.problem import Queries
from ..common.quadrature import gauss
from ..common.state_graph import StateGraph
from ..common.tolerances import NEAR_UNDERFLOW
from ..renewal.batches import Batches
from ..renewal.formulas import Unsupported
from ..renewal.grids import TooLarge
from ..renewal.march import march, starting
from ..renewal.masses import Flows, StateMasses, add_to
from ..renewal.plan import RenewalPlan
from ..renewal.solver import RenewalSolver
from ..renewal.states import DatedEvents, FineSteps, Nodes, StateValues
from ..renewal.values import dated_plan, enters_spells, require_few_sharers
from .dated_renewal import DatedGradientBatches
from .formulas import Differentiation, Reversal, of_formulas
from .inputs import Survey
from .results import Gradient
from .spells import NodeSeeds, SpellAdjoint
from .weighted_total import WeightedTotal

_FEW, _TOLERANCE_OF_FEW = 16, 1e-8  # so few policies can afford the finer grids, even with returns


def renewal_gradient(total: WeightedTotal, graph: StateGraph, sharers: float) -> tuple[Gradient, Flags]:
    """Differentiate one query for each policy, with no overdue move, and flag the policies that are done.

    Raises `Unsupported`, with the reason, if the model does not fit the method. `sharers` is as for
    `renewal_values`.
    """
    task, model, policies, queries = total.task, total.model, total.policies, total.queries
    payments, starts = total.payments, replace(queries, t=np.maximum(queries.t, 0))
    try:
        end, horizon = horizons(model, policies, starts.t)
    except ThieleError as error:
        raise Unsupported("a time or an amount is missing") from error
    _require_fixed_crossings(model, task)
    with np.errstate(all="ignore"):  # what overflows or is missing is not done
        asked = MeshEvaluator(policies, queries.rows, np.array(queries.t))
        discount = asked.full(model.discount)
        batches: _GradientBatches | DatedGradientBatches
        if enters_spells(graph, starts.state):
            plan = RenewalPlan(model, graph, np.unique(starts.state).tolist(), bool(np.isinf(end).any()))
            require_few_sharers(plan, sharers)
            _check(plan, task)
            batches = _GradientBatches(plan, policies, starts, horizon, np.isinf(end), discount)
            batches.tolerance = min(batches.tolerance, _TOLERANCE_OF_FEW if policies.size <= _FEW else 1)
        else:
            dated = dated_plan(graph, starts.state, sharers)
            batches = DatedGradientBatches(dated, policies, starts, horizon, np.isinf(end))
        masses = np.where(discount > NEAR_UNDERFLOW, total.weights / discount, 0)
        gradient, values = batches.gradient(task, payments, masses)
        of_discount = np.nan_to_num(-masses * (payments @ values) / discount)
    done = np.isfinite(values).all(axis=0) & (discount > NEAR_UNDERFLOW)
    return gradient + of_formulas(task, asked, [(model.discount, of_discount)]), done


def _check(plan: RenewalPlan, task: Differentiation) -> None:
    if plan.dated_moves or any(force.keeps_stay for force in plan.forces):
        raise Unsupported("a move is made on dates, or keeps the stay")
    in_kernels = [force.rate for spell in plan.spells.values() for force in spell.forces]
    if task.fields & reads(in_kernels):
        raise Unsupported("policies share their chances of staying, but not their derivatives")


def _require_fixed_crossings(model: Model, task: Differentiation) -> None:
    """Raise `Unsupported` if an input may move a threshold that is crossed between dates."""
    for part in filter(task.varies, Survey(model, task.fields).thresholds):
        if any(arg.time_dependence == TimeDependence.SMOOTH for arg in part.args):
            raise Unsupported("an input may move the time at which a threshold is crossed")


class _GradientBatches(Batches):
    """Batches that are differentiated as soon as their values have proved accurate."""

    def gradient(
        self, task: Differentiation, coefficients: Floats, masses: Floats
    ) -> tuple[Gradient, Floats]:
        """The gradient of the policies that could be valued, and then what `values` gives."""
        self._task, self._masses, self._total = task, masses, Gradient()
        self._size //= 2  # the masses and the weights take as much memory again as the values
        self._coefficients = np.append(coefficients, 0.0)[: self.plan.columns]
        values = self.values()
        return self._total, values

    def _accept(self, chosen: Indices, accurate: Flags) -> None:
        if not accurate.any():
            return
        solver, rows = self._last_solver, np.unique(self.starts.rows[chosen])
        masses = np.zeros(len(rows))
        masses[solver.starts.rows] = self._masses[chosen] * accurate
        try:
            adjoint = _RenewalAdjoint(solver, self._coefficients, masses, self.tolerance / 20)
            gradient = self._task.checked(lambda: adjoint.gradient(self._task))
        except TooLarge as error:
            raise Unsupported("the masses would take too much memory") from error
        self._total += gradient.for_owners(rows, self.policies.size)


class _RenewalAdjoint:
    """The masses of a solver's starts, each of which has its policy's entry in `masses`, and their values."""

    def __init__(self, solver: RenewalSolver, coefficients: Floats, masses: Floats, tolerance: float) -> None:
        self.solver, self.plan, self.coefficients = solver, solver.plan, coefficients
        plan, timeline = solver.plan, solver.timeline
        starts = solver.starts.select(np.argsort(solver.starts.rows))
        self.nodes = Nodes(FineSteps(timeline, solver.grid, starts.t), gauss(solver.finer_order))
        self._values = {
            state: self._total([solver.on_entry[year][state] for year in range(timeline.years)])
            for state in solver.on_entry[0]
        }
        known = plan.graph.reads_stay[starts.state]
        inflows = starting(solver.events, starts.select(~known), starts.rows[~known], masses[~known])
        self._stayless = [StateMasses(state, solver.events, self.nodes) for state in plan.stayless]
        self._cohorts = [
            self._cohort(starts.select(chosen), masses[chosen], inflows)
            for chosen in (starts.state == state for state in np.unique(starts.state[known]))
        ]
        self._spells = [SpellAdjoint(state, grids, self.nodes) for state, grids in solver.spells.items()]
        states: list[StateMasses | SpellAdjoint] = [*self._stayless, *self._spells]
        states.sort(key=lambda each: -int(plan.graph.reach[each.state].sum()))
        unsettled = march(states, inflows, timeline, tolerance if plan.has_cycle else None)[1]
        lost = [~np.isfinite(each.held).all(axis=(0, 1, 2)) for each in self._stayless]
        if masses[np.any([unsettled, *lost], axis=0)].any():
            raise Unsupported("the masses cannot be followed")

    def _total(self, by_year: list[Floats]) -> Floats:
        """From each year's values by (column, node, step, span) to their total, by year too."""
        return np.nan_to_num(np.stack([np.tensordot(self.coefficients, each, 1) for each in by_year], axis=1))

    def _cohort(self, starts: Queries, masses: Floats, inflows: Flows) -> tuple[StateMasses, Nodes, Floats]:
        """The masses, nodes and values of lives whose stay has begun. Those who leave join `inflows`."""
        solver, state = self.solver, int(starts.state[0])
        timeline, grid = solver.timeline.select(starts.rows, starts.entered), solver.grid.select(starts.rows)
        events = DatedEvents(self.plan, [state], timeline, grid)
        nodes = Nodes(FineSteps(timeline, grid, starts.t), self.nodes.rule)
        solved, by_year = StateValues(events, nodes, {}), []
        for year in reversed(range(timeline.years)):
            solved.solve(state, year, lambda target: solver.on_entry[year][target][..., starts.rows])  # noqa: B023
            by_year.append(solved.at_nodes[state])
            solved.close_year(year)
        lives = StateMasses(state, events, nodes)
        outflows = march([lives], starting(events, starts, np.arange(len(starts)), masses), timeline, None)[0]
        for way in outflows[0]:
            leaving = np.zeros(self.nodes.shape)
            leaving[..., starts.rows] = np.stack([flows[way] for flows in outflows], axis=1)
            add_to(inflows, way, leaving)
        return lives, nodes, self._total(by_year[::-1])

    def gradient(self, task: Differentiation) -> Gradient:
        """Take the weights of all the formulas back to the inputs."""
        reversal, seeds = Reversal(task, self.solver.timeline.policies), list[tuple[Expr, Floats]]()
        for lives in self._stayless:
            seeds += self._of_state(reversal, lives, self.nodes, self._values[lives.state])
        for spell in self._spells:
            seeds += spell.reverse(reversal, self.coefficients, self._values.__getitem__)
        _at_nodes(reversal, self.nodes, seeds)
        for lives, nodes, own in self._cohorts:
            _at_nodes(reversal, nodes, list(self._of_state(reversal, lives, nodes, own)))
        return reversal.gradient

    def _of_state(self, reversal: Reversal, lives: StateMasses, nodes: Nodes, own: Floats) -> NodeSeeds:
        """Take back the weights of a state's payments on dates, and yield those of its other formulas."""
        timeline = nodes.steps.timeline
        spent = lives.held * nodes.steps.lengths if len(lives.held) else np.zeros(nodes.shape)
        for force in self.plan.forces_from([lives.state]):
            beyond = 0.0 if force.target is None else self._values[force.target][..., timeline.rows]
            yield force.rate, spent * (nodes(force.factor) * beyond - own)
            if force.target is not None and reversal.task.varies(force.factor):
                yield force.factor, spent * nodes(force.rate) * beyond
        for due in self.plan.payments:
            if due.state == lives.state and (share := self.coefficients[due.column]):
                if due.dates is None:
                    yield due.amount, share * spent
                    continue
                cuts = timeline.dates(due.dates)
                there = np.nan_to_num(lives.before[due.stage][timeline.place(nodes.steps.grid, cuts)])
                reversal.back(timeline.on(cuts), [(due.amount, share * there)])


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
