"""All the blocks that some starts lead to, solved together and refined until they are accurate.

Every step is taken by two rules of different order. Their difference, weighted by the chance of being there,
estimates the error of the coarser one; the figures come from the finer.
"""

from collections.abc import Iterator

import numpy as np

from ...specs import limits
from ...specs.arrays import Flags, Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.expression import RESERVE, reads
from ..common.mesh import Mesh
from ..common.mesh_transitions import BETWEEN
from ..common.problem import Problem, Queries
from ..common.state_graph import Block, StateGraph
from ..common.tolerances import (
    ENTRY_VALUES_CONVERGED,
    ERROR_WEIGHT_TOLERANCE,
    LEAST_ERROR_SCALE,
    LEAST_SPREAD,
    NEAR_UNDERFLOW,
    NEGLIGIBLE,
    NEGLIGIBLE_AT_A_POINT,
    ROUNDING,
    ROUNDING_WITH_RESERVES,
    SHORTEST_STEP,
)
from ..stay.entry_grids import EntryGrids
from ..stay.entry_values import EntryGrid
from .backward import BackwardSolution, fault_terms
from .block_solver import COARSE, FINE, BlockSolver, occupancy, require_memory
from .recursion import matrix_products

MOST_ROUNDS = 70
_MOST_RETURNS = 2000


def accuracy_error(near: float | None = None) -> ThieleError:
    """Return the error for a solve that cannot reach its tolerance, with the time `near` which it fails."""
    where = "" if near is None else f" near t = {near:.6g}"
    return ThieleError(
        f"the promised accuracy cannot be reached{where}. "
        "Look for a force or an amount that grows without bound, "
        "or that swings too fast."
    )


class ModelSolver(EntryGrids):
    """Solves a problem from some starts, with a `BlockSolver` for each block that they lead to.

    `queried` pairs the indices of the starts in each block with their solver. `entered` has the solver of
    the values on entering each later state, and `block_solvers` lists both kinds.
    """

    def __init__(self, problem: Problem, starts: Queries) -> None:
        super().__init__(problem, starts)
        self.assemble()

    def assemble(self) -> None:
        """Build the block solvers anew, as is needed whenever a grid of entry times has changed."""
        exits = self.entries.__getitem__
        self.entered = {
            e: BlockSolver(self.problem, e.block, e.starts, exits)
            for e in self.entries.values()
            if len(e.starts)
        }
        self.queried = [
            (c, BlockSolver(self.problem, b, self.starts.select(c), exits)) for b, c in self.starts_in.items()
        ]
        self.block_solvers = [*self.entered.values(), *(solver for _, solver in self.queried)]
        self._check_memory()

    def _check_memory(self) -> None:
        """Refuse, before they are worked out, meshes that follow more times of entry than memory allows."""
        require_memory(sum(solver.bytes_needed for solver in self.entered.values()))

    def solve(self) -> Floats:
        """Solve on the meshes as they are, and return the discounted values by (column, start)."""
        self._check_memory()
        problem = self.problem
        self.solutions: dict[BlockSolver, dict[str, BackwardSolution]] = {}
        for _ in range(_MOST_RETURNS):
            settled = True
            for entry, solver in self.entered.items():
                self.solutions[solver] = solver.solve()
                values = {
                    basis: solver.at_starts(solution) for basis, solution in self.solutions[solver].items()
                }
                for basis, now in values.items():
                    change = np.abs(now - entry.values.get(basis, 0)).max(axis=1)
                    settled &= bool(
                        (change <= ENTRY_VALUES_CONVERGED * np.abs(now).max(axis=1) + NEAR_UNDERFLOW).all()
                    )
                entry.values = values
            if settled or not self.returns:
                break
        else:
            raise accuracy_error()
        start_values = np.zeros((problem.moment(problem.order) + 1, len(self.starts)))
        for chosen, solver in self.queried:
            self.solutions[solver] = solver.solve()
            start_values[:, chosen] = solver.at_starts(self.solutions[solver][problem.model.basis])
        if not np.isfinite(start_values).all():
            raise ThieleError(
                "the values are too large to hold. Check the amounts, the interest and the term."
            )
        return start_values

    def refine_to_tolerance(self, patient: bool = True) -> tuple[Floats, Flags]:
        """Refine the meshes and grids until the values are accurate.

        Return the discounted values by (column, start), and flags for the policies that still miss the
        tolerance. There are none if `patient`; otherwise a few may be left for the caller to solve apart.
        """
        inaccurate_rows = np.zeros(self.problem.policies.size, dtype=bool)
        for _ in range(MOST_ROUNDS):
            values = self.solve()
            if not self.problem.payments:
                return values, inaccurate_rows
            steps, grids = self._errors(values)
            finer = {
                entry: split_counts(entry.grid, errors, 3 * self.tolerance) for entry, errors in grids.items()
            }
            if any([entry.add_nodes(plan > 1) for entry, plan in finer.items()]):  # noqa: C419
                self.assemble()
                continue
            plans = {
                solver: split_counts(solver.mesh, errors, self.tolerance) for solver, errors in steps.items()
            }
            inaccurate_rows[:] = False
            for solver, plan in plans.items():
                inaccurate_rows[solver.mesh.rows[plan > 1]] = True
            if inaccurate_rows.any() and (
                patient or self.entries or self.problem.model.reads_reserve or inaccurate_rows.mean() > 0.3
            ):
                for solver, plan in plans.items():
                    solver.split(plan)
                continue
            reading_reserves = [solver for solver in self.block_solvers if solver.reads_reserve]
            if any([solver.cut_at_reserve_switches() for solver in reading_reserves]):  # noqa: C419
                continue
            if any([self._raise_error_weights(solver) for solver in self.block_solvers]):  # noqa: C419
                continue
            if all((plan == 1).all() for plan in finer.values()):
                return values, inaccurate_rows
            for entry, plan in finer.items():
                entry.split(np.minimum(plan, 4))
            self.assemble()
        raise accuracy_error()

    def _errors(self, values: Floats) -> tuple[dict[BlockSolver, Floats], dict[EntryGrid, Floats]]:
        """Return each step's share, in meshes and in grids, of the relative error at the starts."""
        problem = self.problem
        checked = {
            solver: self._local_errors(solver) for solver in self.block_solvers if len(solver.rules) > 1
        }
        steps = {solver: np.zeros(len(solver.mesh)) for solver in checked}
        grids = {entry: np.zeros(len(entry.grid)) for entry in self.entered}
        # A policy that meets a missing value has no figure to be accurate about.
        size = np.abs(values[: problem.payments]).max(axis=0) * (
            np.abs(values[problem.fault_column]) <= NEGLIGIBLE
        )
        for order in range(1, problem.order + 1) if steps or grids else ():
            columns = problem.of_order(order)
            scale = size
            if order > 1:  # an odd moment may be near 0, and so may the variance
                spread = np.maximum(np.sqrt(np.abs(values[problem.moment(2)])), LEAST_SPREAD * size)
                scale = np.maximum(np.abs(values[columns][0]), spread**order) * (size > 0)
            weights = np.divide(1, scale, out=np.zeros_like(scale), where=scale > LEAST_ERROR_SCALE)
            masses, arrived = self.carry(weights, order, ERROR_WEIGHT_TOLERANCE)
            for solver, errors in checked.items():
                mass = np.abs(masses[solver][BETWEEN])
                if solver.reads_reserve:  # any state's reserve may be read, however unlikely the state
                    own, mesh = mass, solver.mesh
                    mass = mass[_leading_to_reserves(problem.graph, solver.block)].sum(axis=0)
                    most = np.maximum.reduceat(mass, np.flatnonzero(np.roll(mesh.last, 1)))
                    mass = np.maximum(mass, (most * solver.error_weight_floor)[mesh.span])
                    mass = np.maximum(mass, own)
                steps[solver] += (errors[order - 1] * mass).sum(axis=0)
            for entry in grids:
                for entry_values in entry.values.values():
                    grids[entry] += entry.errors(entry_values[columns], arrived[entry])
        return steps, grids

    def _local_errors(self, solver: BlockSolver) -> Floats:
        """Return the gap between the two rules by (order - 1, state, step), summed over the bases."""
        fine, orders = self.solutions[solver], range(1, self.problem.order + 1)
        coarse = solver.check(fine)
        return np.array([sum(_local_error(fine[b], coarse[b], order) for b in fine) for order in orders])

    def _raise_error_weights(self, solver: BlockSolver) -> bool:
        """Compare the fine and coarse solutions at the starts, and say whether to refine again.

        If they differ by over 5 tolerances, the errors of unlikely steps are given more weight: a reserve
        that is paid on leaving matters even where few are left.
        """
        if not solver.reads_reserve or len(solver.rules) < 2:
            return False
        basis, payments = self.problem.model.basis, self.problem.payments
        fine = solver.at_starts(self.solutions[solver][basis])
        gap = np.abs(fine - solver.at_starts(solver.solve(COARSE)[basis]))[:payments].max(axis=0)
        size = np.abs(fine[:payments]).max(axis=0)
        if self.entries:  # late entries are worth little, and need only be right beside the early ones
            size = np.full_like(size, size.max())
        differing = (gap > 5 * self.tolerance * size + LEAST_ERROR_SCALE) & (
            np.abs(fine[self.problem.fault_column]) <= NEGLIGIBLE
        )
        spans = np.unique(solver.mesh.span[solver.mesh.marks["starts"][differing]])
        solver.error_weight_floor[spans] = np.maximum(30 * solver.error_weight_floor[spans], 1)
        if solver.error_weight_floor.max() > 1e6:
            raise accuracy_error()
        return bool(len(spans))

    def carry(
        self, masses: Floats, power: int, within: float
    ) -> tuple[dict[BlockSolver, list[Floats]], dict[EntryGrid, Floats]]:
        """Carry a mass from each start forward through every block, with factors raised to `power`.

        Return each block solver's masses, as `BlockSolver.carry` gives them, and the mass that arrives at
        each start of each entry grid. Returns to a state are followed to the relative accuracy `within`.
        """
        carried: dict[BlockSolver, list[Floats]] = {}
        sent: dict[BlockSolver, dict[EntryGrid, Floats]] = {}
        for chosen, solver in self.queried:
            carried[solver] = solver.carry(masses[chosen], power)
            sent[solver] = self._send(solver, carried[solver], power)
        arrived = {entry: np.zeros(len(entry.starts)) for entry in self.entered}
        for _ in range(_MOST_RETURNS):
            settled = True
            for entry, solver in reversed(self.entered.items()):
                now = sum((to[entry] for to in sent.values() if entry in to), np.zeros(len(entry.starts)))
                settled &= bool(np.abs(now - arrived[entry]).sum() <= within * np.abs(now).sum())
                arrived[entry] = now
                carried[solver] = solver.carry(now, power)
                sent[solver] = self._send(solver, carried[solver], power)
            if settled or not self.returns:
                return carried, arrived
        raise accuracy_error()

    def _send(self, solver: BlockSolver, masses: list[Floats], power: int) -> dict[EntryGrid, Floats]:
        """Return the masses that leave a block, at the starts of each entry grid that they reach."""
        steps = solver.steps()[self.problem.model.basis]
        sent: dict[EntryGrid, Floats] = {}
        for transition in steps.transitions:
            if transition.entering >= 0 and (entry := self.entries[transition.entering]) in self.entered:
                for state, weight in transition.by_source():
                    there = occupancy(steps, masses, transition.stage, state, power)[..., transition.site.at]
                    passing = there * weight * transition.rate * transition.factor**power
                    sent[entry] = sent.get(entry, 0) + entry.arrivals(transition, solver.mesh, passing, power)
        return sent

    def causes(self, chosen: Indices) -> Iterator[ThieleError]:
        """Yield, for each of the chosen starts, the error for the earliest missing value that it meets."""
        if not len(chosen):
            return
        # Spans of different policies are apart unless they share entries, so one pass serves them all.
        together = not self.entries and len(np.unique(self.starts.rows[chosen])) == len(chosen)
        for group in [chosen] if together else chosen[:, None]:
            masses = np.zeros(len(self.starts))
            masses[group] = 1
            earliest: dict[int, tuple[float, ThieleError]] = {}
            for solver, carried in self.carry(masses, 0, ERROR_WEIGHT_TOLERANCE)[0].items():
                steps, mesh = solver.steps(FINE)[self.problem.model.basis], solver.mesh
                for fault, term in zip(steps.faults, fault_terms(steps, 0), strict=True):
                    met = occupancy(steps, carried, fault.stage, fault.state, 0)[..., fault.at] * term.values
                    hits = np.flatnonzero(np.abs(np.atleast_2d(met)).sum(axis=0) > NEGLIGIBLE_AT_A_POINT)
                    points = np.arange(len(mesh))[fault.at][hits]
                    rows = mesh.rows[points] if together else np.full(len(hits), self.starts.rows[group[0]])
                    order = np.lexsort((mesh.t[points], rows))
                    for first in order[np.flatnonzero(np.diff(rows[order], prepend=-1))]:
                        row, time, hit = int(rows[first]), float(mesh.t[points[first]]), int(hits[first])
                        if row not in earliest or time < earliest[row][0]:
                            node = (int(fault.mask[:, hit].argmax()),) if fault.mask.ndim > 1 else ()
                            earliest[row] = time, fault.cause((*node, hit))
            for row in self.starts.rows[group].tolist():
                yield earliest[row][1] if row in earliest else accuracy_error()


def _leading_to_reserves(graph: StateGraph, block: Block) -> Flags:
    """Flag the block's states from which a life can come to meet a formula that reads a reserve."""
    reading = [state for state in block.states if RESERVE in reads(graph.expressions([state]))]
    return np.asarray(graph.reach[np.ix_(block.states, reading)].any(axis=1))


def _local_error(fine: BackwardSolution, coarse: BackwardSolution, order: int) -> Floats:
    """Return, by (state, step), how far the two rules differ within that step, beyond rounding."""
    columns, across = fine.problem.of_order(order), np.abs(fine.steps.collocation(order).across)
    slack = ROUNDING_WITH_RESERVES if fine.steps.model.reads_reserve else ROUNDING
    error = np.zeros(across.shape[1:])
    for column in range(columns.start, columns.stop):
        start, end = (fine.values[stage][:, column] for stage in (BETWEEN, -1))
        rounding = slack * (np.abs(start) + matrix_products(across, np.abs(end[:, None]))[:, 0])
        np.maximum(error, np.abs(start - coarse.values[BETWEEN][:, column]) - rounding, out=error)
    return error


def split_counts(mesh: Mesh, errors: Floats, tolerance: float) -> Indices:
    """Return into how many parts to split each step, so that each policy's errors sum to under the
    tolerance.
    """
    rows = mesh.rows
    over_tolerance = np.bincount(rows, errors) > tolerance
    if not np.isfinite(errors).all():
        raise accuracy_error()
    if not over_tolerance.any():
        return np.ones(len(mesh), dtype=np.intp)
    counting = errors > tolerance / (2 * np.bincount(rows))[rows]
    allowed = tolerance / (4 * np.maximum(np.bincount(rows, counting), 1))[rows]
    chosen = over_tolerance[rows] & counting & (errors > allowed) & ~mesh.last
    divisible = chosen & (mesh.length > SHORTEST_STEP * np.abs(mesh.t) + NEAR_UNDERFLOW)
    # Halving cannot mend the error of a step that is as short as time can be told apart.
    if (
        (np.bincount(rows, errors * (chosen & ~divisible)) > tolerance).any()
        or (over_tolerance & (np.bincount(rows, divisible) == 0)).any()
        or divisible.sum() > limits.STEPS
    ):
        raise accuracy_error(float(mesh.t[errors.argmax()]))
    return np.where(divisible, np.clip(np.ceil((errors / allowed) ** (1 / 7)), 2, 8), 1).astype(np.intp)
