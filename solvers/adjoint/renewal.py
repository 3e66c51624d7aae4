"""Derivatives by the renewal equations, where a state that reads the stay is entered at any moment.

The backward march gives the values, and the forward march the masses that meet them. `dated_renewal` serves
states that are entered on dates.
"""

from dataclasses import replace

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.expression import TimeDependence, reads
from ...specs.model.resolved import Model, Stage
from ..common.evaluator import MeshEvaluator
from ..common.horizons import horizons
from ..common.problem import Queries
from ..common.state_graph import StateGraph
from ..common.tolerances import NEAR_UNDERFLOW
from ..renewal.batches import Batches
from ..renewal.formulas import Unsupported
from ..renewal.grids import TooLarge
from ..renewal.march import march, starting
from ..renewal.masses import StateMasses
from ..renewal.plan import RenewalPlan
from ..renewal.solver import RenewalSolver
from ..renewal.states import FineSteps, Nodes
from ..renewal.values import dated_plan, enters_spells, require_few_sharers
from .dated_renewal import DatedGradientBatches
from .formulas import Differentiation, Reversal, of_formulas
from .inputs import Survey
from .renewal_states import CohortAdjoint, SolvedBatch, StatesAdjoint, TotalValues
from .results import Gradient
from .spells import SpellAdjoint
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
    spells = plan.spells.values()
    if any(len(spell.states) > 1 for spell in spells):
        raise Unsupported("a move keeps a stay that may begin at any moment")
    in_kernels = [formula for spell in spells for formula in spell.chance_formulas]
    in_kernels += [ending.move.rate for spell in spells for ending in spell.endings]
    if task.fields & reads(in_kernels):
        raise Unsupported("policies share their chances of staying, but not their derivatives")


def _require_fixed_crossings(model: Model, task: Differentiation) -> None:
    """Raise `Unsupported` if an input may move a threshold that is crossed between dates."""
    for part in filter(task.varies, Survey(model, task.fields).thresholds):
        if any(arg.time_dependence == TimeDependence.SMOOTH for arg in part.args):
            raise Unsupported("an input may move the time at which a threshold is crossed")


class _GradientBatches(Batches):
    """Batches that are differentiated as soon as their values have proved accurate."""

    _keeps_values_on_dates = True

    def gradient(
        self, task: Differentiation, coefficients: Floats, masses: Floats
    ) -> tuple[Gradient, Floats]:
        """The gradient of the policies that could be valued, and then what `values` gives."""
        self._task, self._masses, self._total = task, masses, Gradient()
        # The masses and the weights take as much memory again as the values. Where the chance of staying
        # differs with the time of entry, its weights take several times as much.
        self._size //= 2 if all(spell.is_convolution for spell in self.plan.spells.values()) else 8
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
        self._solver, plan, timeline = solver, solver.plan, solver.timeline
        values = TotalValues.of(solver.history, coefficients)
        self._batch = batch = SolvedBatch(solver.cohorts, solver.history, coefficients, values)
        starts = solver.starts.select(np.argsort(solver.starts.rows))
        nodes = Nodes(FineSteps(timeline, solver.grid, starts.t), solver.cohorts.rule)
        known = plan.graph.reads_stay[starts.state]
        inflows = starting(solver.events, starts.select(~known), starts.rows[~known], masses[~known])
        self._cohorts = [
            CohortAdjoint(batch, starts.select(chosen), masses[chosen])
            for chosen in (starts.state == state for state in np.unique(starts.state[known]))
        ]
        for cohorts in self._cohorts:
            cohorts.add_leavers(inflows)
        self._stayless = StatesAdjoint(batch, solver.events, nodes, values)
        self._spells = [SpellAdjoint(state, grids, nodes) for state, grids in solver.spells.items()]
        states: list[StateMasses | SpellAdjoint] = [*self._stayless.states, *self._spells]
        states.sort(key=lambda each: -int(plan.graph.reach[each.state].sum()))
        by_year, unsettled = march(states, inflows, timeline, tolerance if plan.has_cycle else None)
        lost = [~np.isfinite(each.held).all(axis=(0, 1, 2)) for each in self._stayless.states]
        if masses[np.any([unsettled, *lost], axis=0)].any():
            raise Unsupported("the masses cannot be followed")
        self._arriving = {
            way: np.nan_to_num(np.stack([flows[way] for flows in by_year]))
            for way in by_year[0]
            if way.stage != Stage.BETWEEN_DATES and plan.graph.reads_stay[way.target]
        }

    def gradient(self, task: Differentiation) -> Gradient:
        """Take the weights of all the formulas back to the inputs."""
        reversal, batch = Reversal(task, self._solver.timeline.policies), self._batch
        values = batch.values._replace(on_dates=batch.values.on_dates | self._after_spells(reversal))
        seeds = [
            seed for spell in self._spells for seed in spell.reverse(reversal, batch.coefficients, values)
        ]
        self._stayless.reverse(reversal, seeds)
        for cohorts in self._cohorts:
            cohorts.reverse(reversal)
        return reversal.gradient

    def _after_spells(self, reversal: Reversal) -> dict[tuple[int, Stage], Floats]:
        """Take back the weights of the stays that begin on a date as a spell ends, and give their values."""
        solver, values = self._solver, dict[tuple[int, Stage], Floats]()
        terms = [outgo for spell in solver.plan.spells.values() for outgo in spell.outgo]
        for (target, next_stage, _), masses in self._arriving.items():
            stage, falls = Stage(next_stage - 1), np.zeros(masses.shape, dtype=bool)
            for outgo in terms:
                if outgo.dates is not None and (outgo.target, outgo.stage) == (target, stage):
                    falls[solver.timeline.place(solver.grid, solver.timeline.dates(outgo.dates))] = True
            t, values[target, stage] = solver.steps.starts[falls], np.zeros(masses.shape)
            arriving = Queries.of(np.nonzero(falls)[2], t, target, t, next_stage)
            values[target, stage][falls] = self._batch.reverse_arrivals(reversal, arriving, masses[falls])
        return values
