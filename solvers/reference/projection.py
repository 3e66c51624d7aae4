"""Forward by Kolmogorov's equations: probabilities, expected moves and expected cash flows."""

from dataclasses import astuple, dataclass, replace

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.expression import NEVER, ONE, SAME_DATE, T, substitute
from ...specs.model.resolved import Claim, Model, Stage
from ..common.evaluator import MeshEvaluator
from ..common.mesh import TimeSpans
from ..common.mesh_transitions import BETWEEN, MeshPayment
from ..common.overdue_moves import OverdueMoves
from ..common.periods import MarkedPeriods
from ..common.problem import Problem
from ..common.state_graph import StateGraph
from ..common.tolerances import (
    ERROR_WEIGHT_TOLERANCE,
    LEAST_DIVISOR,
    NEGLIGIBLE,
    NEGLIGIBLE_MASS,
    ROUNDING_OF_CASH_FLOWS,
    ROUNDING_OF_SUMS,
)
from .block_solver import BlockSolver, occupancy
from .model_solver import MOST_ROUNDS, ModelSolver, accuracy_error, split_counts
from .recursion import matrix_products
from .steps import BlockSteps


@dataclass(frozen=True)
class Projection:
    """Probabilities, expected cash flows and expected reserves at some marks, summed over the policies."""

    states: Floats  # the mass in each state at each mark, by (state, mark)
    payments: Floats  # expected and undiscounted, by (payment, period from each mark to the next)
    reserves: Floats  # expected at each mark, if asked for


def project_forward(
    overdue: OverdueMoves,
    masses: Floats,
    marks: Floats,
    horizon: Floats,
    counting: bool,
    reserves: bool | str,
) -> Projection:
    """Project from the starts that the overdue moves lead to, and add the claims on those moves.

    The other arguments are those of `engine.projection.project`.
    """
    model, policies, queries = overdue.model, overdue.policies, overdue.queries
    graph, pooled = StateGraph(model.family, counting), len(model.payments) > 2
    problem = Problem(model, graph, policies, horizon, marks=np.maximum(marks, 0), pooled=pooled)
    solver = ModelSolver(problem, overdue.starts)
    values, _ = solver.refine_to_tolerance()
    if len(faulty := np.flatnonzero(np.abs(values[problem.fault_column]) > NEGLIGIBLE)):
        raise next(solver.causes(faulty[:1]))
    periods = MarkedPeriods(marks, counting)
    starting = masses[overdue.query] * overdue.chance * overdue.factor
    projection = _forward(solver, starting, periods, reserves)
    # The grids were refined for present values. Halving them shows whether they also suit these sums.
    halvings = 0
    while not _grids_suffice(solver, starting):
        if (halvings := halvings + 1) > 6:
            raise accuracy_error()
        for entry in solver.entered:
            entry.split(2)
        solver.assemble()
        before, projection = projection, _forward(solver, starting, periods, reserves)
        pairs = zip(astuple(before), astuple(projection), strict=True)
        if all(
            np.abs(x - y).max(initial=0) <= 10 * solver.tolerance * np.abs(y).max(initial=0) for x, y in pairs
        ):
            break
    for claim in overdue.overdue_claims:
        period = periods.of(queries.rows[claim.query], claim.paid)
        np.add.at(projection.payments[claim.payment], period, claim.expected * masses[claim.query])
    if reserves and overdue.moved:
        # Claims on overdue moves are owed until the policy's first day.
        rows = overdue.starts.rows
        start, mark = np.nonzero(marks[rows] <= overdue.starts.t[:, None] + SAME_DATE)
        owed = np.array(model.signs) @ overdue.claims * overdue.chance * masses[overdue.query]
        np.add.at(
            projection.reserves,
            mark,
            _undiscounted(problem, owed[start], rows[start], marks[rows[start], mark]),
        )
    return projection


def _grids_suffice(solver: ModelSolver, starting: Floats) -> bool:
    """Say whether the grids' steps are short, and short beside the time for which anyone stays in a state."""
    longest = max((entry.grid.length.max() for entry in solver.entered), default=0)
    if longest == 0 or longest > 0.26:
        return bool(longest == 0)
    carried, _ = solver.carry(starting, 0, ERROR_WEIGHT_TOLERANCE)
    for block_solver in solver.entered.values():
        steps, mass = block_solver.steps()[solver.problem.model.basis], np.abs(carried[block_solver][BETWEEN])
        if steps.rule is not None:
            force = steps.leaving()[:, : len(steps.rule)].max(axis=1)
            if (force[mass > NEGLIGIBLE_MASS * mass.max()] * longest > 0.5).any():
                return False
    return True


def _undiscounted(
    problem: Problem, values: Floats, rows: Indices, t: Floats, basis: str | None = None
) -> Floats:
    spans = TimeSpans(rows, t, t, np.zeros(len(t)))
    model = problem.model if basis in (None, problem.model.basis) else problem.model.bases[basis or ""]
    discount = MeshEvaluator.along(problem.policies, spans, np.arange(len(t)), t).full(model.discount)
    undiscounted: Floats = np.divide(values, discount, out=np.zeros(len(t)), where=values != 0)
    return undiscounted


def _reserves(
    solver: ModelSolver, carried: dict[BlockSolver, list[Floats]], periods: MarkedPeriods, basis: str
) -> Floats:
    """Return, at each mark, the sum of the mass in each state times its reserve."""
    problem, total = solver.problem, np.zeros(periods.count)
    for block_solver, masses in carried.items():
        points = block_solver.mesh.marks["marks"]
        net = block_solver.problem.net(
            solver.solutions[block_solver][basis].values[Stage.ADVANCE][..., points], axis=1
        )
        held, rows = (masses[Stage.ADVANCE][:, points] * net).sum(axis=0), block_solver.mesh.rows[points]
        held = _undiscounted(problem, held, rows, periods.marks[rows, block_solver.mark_places], basis)
        total += np.bincount(block_solver.mark_places, held, periods.count)
    return total


def moves_only(model: Model, counted: list[tuple[int, int]]) -> Model:
    """Return the model without its payments or factors, paying 1 on each `counted` (source, target)."""
    moves = tuple(replace(move, factor=ONE) for move in model.moves)
    column = np.full((len(model.states),) * 2, -1)
    for place, pair in enumerate(counted):
        column[pair] = place
    claims = [
        Claim(move.key, int(place), ONE, move, column[move.sources, move.targets] == place)
        for move in moves
        for place in np.unique(column[move.sources, move.targets])
        if place >= 0
    ]
    names = tuple(f"{model.states[source]} -> {model.states[target]}" for source, target in counted)
    plain = Model(model.states, names, (1.0,) * len(names), moves, (), tuple(claims), model.term)
    return replace(
        plain, last_due=NEVER, last_named=model.last_named, youngest=model.youngest, scenarios=model.scenarios
    )


def _expected(steps: BlockSteps, masses: list[Floats], term: MeshPayment) -> Floats:
    """Return a payment's expected, undiscounted cash flow on each of its dates or steps."""
    assert term.evaluator is not None
    discount = term.evaluator(substitute(steps.model.discount, {T: term.paid}))
    amounts = np.divide(term.values, discount, out=np.zeros(term.values.shape), where=term.values != 0)
    flows: Floats = occupancy(steps, masses, term.stage, term.state, 1)[..., term.at] * amounts
    return np.asarray(flows.sum(axis=0)) if term.stage == BETWEEN else flows


def _forward(
    solver: ModelSolver, starting: Floats, periods: MarkedPeriods, reserves: bool | str
) -> Projection:
    """Carry the starting masses forward, refining the meshes until the projection is accurate."""
    model, solved = (
        solver.problem.model,
        all(block_solver in solver.solutions for block_solver in solver.block_solvers),
    )
    for _ in range(MOST_ROUNDS):
        if model.reads_reserve:
            solver.solve()
        carried, _ = solver.carry(starting, 1, solver.tolerance / 100)
        states, payments = (np.zeros((len(names), periods.count)) for names in (model.states, model.payments))
        projection = Projection(states, payments, np.zeros(periods.count))
        for block_solver, masses in carried.items():
            steps = block_solver.steps()[model.basis]
            for place, state in enumerate(block_solver.block.states):
                there = masses[Stage.ADVANCE][place, block_solver.mesh.marks["marks"]]
                projection.states[state] += np.bincount(block_solver.mark_places, there, periods.count)
            for term in steps.payments:
                assert term.evaluator is not None
                period = periods.of(
                    block_solver.mesh.rows[term.at], (term.evaluator.step or term.evaluator).full(term.paid)
                )
                projection.payments[term.column] += np.bincount(
                    period, _expected(steps, masses, term), periods.count
                )
        checked = [block_solver for block_solver in carried if len(block_solver.rules) > 1]
        errors = {
            block_solver: _errors(block_solver, carried[block_solver], projection) for block_solver in checked
        }
        plans = {
            block_solver: split_counts(block_solver.mesh, errors[block_solver], solver.tolerance / 4)
            for block_solver in checked
        }
        if all((plan == 1).all() for plan in plans.values()):
            if not reserves:
                return projection
            if not solved:
                solver.solve()
            basis = model.basis if reserves is True else reserves
            return replace(projection, reserves=_reserves(solver, carried, periods, basis))
        for block_solver, plan in plans.items():
            block_solver.split(plan)
        solved = False
    raise accuracy_error()


def _errors(block_solver: BlockSolver, masses: list[Floats], projection: Projection) -> Floats:
    """Return, for each step, how far the two rules differ, relative to the whole projection."""
    basis = block_solver.problem.model.basis
    fine, coarse = block_solver.steps()[basis], block_solver.coarse_steps()[basis]
    gap = (fine.collocation().across - coarse.collocation().across).swapaxes(0, 1)
    errors: Floats = np.abs(matrix_products(gap, masses[BETWEEN][:, None])).sum(axis=(0, 1))
    errors = np.maximum(errors - ROUNDING_OF_SUMS * np.abs(masses[BETWEEN]).sum(axis=0), 0)
    errors /= max(np.abs(projection.states).sum(axis=0).max(), np.abs(masses[BETWEEN]).max(), LEAST_DIVISOR)
    size = np.abs(projection.payments).sum(axis=1).max(initial=0)
    for one, other in zip(fine.payments, coarse.payments, strict=True):
        if one.stage == BETWEEN and size > 0:
            flows = _expected(fine, masses, one)
            errors += (
                np.maximum(
                    np.abs(flows - _expected(coarse, masses, other)) - ROUNDING_OF_CASH_FLOWS * np.abs(flows),
                    0,
                )
                / size
            )
    return np.asarray(errors)
