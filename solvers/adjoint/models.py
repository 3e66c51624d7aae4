"""The adjoint of a whole solve: through its blocks, the values on entering them, and the reserves
it reads.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Floats
from ..common.mesh_transitions import MeshTransition
from ..common.problem import Problem, Queries
from ..common.tolerances import NEGLIGIBLE
from ..reference.block_solver import BlockSolver
from ..reference.model_solver import ModelSolver, accuracy_error
from ..stay.entry_values import EntryGrid
from .blocks import BlockAdjoint, JoiningMasses, Masses
from .formulas import Reversal

_MOST_ROUNDS = 2000
_SETTLED = 1e-11  # the share of the mass so far at which further returns and reads of reserves are left out
_HARDLY_MADE = 1e-9  # a rate at which the solver gives no thought to what follows the move


class _Total(NamedTuple):
    """A total of the payments on one basis, with a coefficient for each."""

    basis: str
    payments: tuple[float, ...]


_Waiting = dict[tuple[BlockSolver, _Total], JoiningMasses]


class ModelAdjoint:
    """Solves a problem from some starts, and differentiates totals of its discounted `values`.

    Those are by (column, start). The problem must be `for_derivatives`, and have no window.
    """

    def __init__(self, problem: Problem, starts: Queries) -> None:
        self.problem, self.solver = problem, ModelSolver(problem, starts)
        self._halvings = 0
        self.values = self.solver.refine_to_tolerance()[0]
        if problem.model.reads_reserve:  # checking the accuracy has left the coarse rule's reserves behind
            self.values = self.solver.solve()

    @property
    def points(self) -> int:
        """The states times the points of the meshes, which measures the work and the memory."""
        return sum(len(solver.mesh) * len(solver.block.states) for solver in self.solver.block_solvers)

    def _transitions(self) -> Iterator[MeshTransition]:
        for solver in self.solver.block_solvers:
            for steps in solver.steps().values():
                yield from steps.transitions

    def has_unchecked_values(self) -> bool:
        """Whether a derivative may rest on values that few lives reach, which were not made accurate."""
        if (np.abs(self.values[self.problem.fault_column]) > NEGLIGIBLE).any():
            return True
        leading_on = (each for each in self._transitions() if each.entering >= 0 or each.targets[0] >= 0)
        shares = (np.abs(each.rate * each.factor) for each in leading_on if each.move)
        return any(((share > 0) & (share < _HARDLY_MADE)).any() for share in shares)

    def halve_steps(self) -> None:
        """Solve again with every step, of the meshes and of the grids of entry times, half as long."""
        solver = self.solver
        self._halvings += 1
        if entries := [entry for entry in solver.entries.values() if not entry.only_on_dates]:
            for entry in entries:
                entry.split(2)
            solver.assemble()
            solver.refine_to_tolerance()
        for block in solver.block_solvers:
            if len(block.rules) > 1:
                block.split(np.where(block.mesh.last, 1, 2**self._halvings if entries else 2))
        self.values = solver.solve()

    def reverse(self, reversal: Reversal, payments: Floats, masses: Floats) -> None:
        """Add the derivatives of the sum over the starts of `masses` times `payments` @ `values`."""
        waiting: _Waiting = {}
        total = _Total(self.problem.model.basis, tuple(payments.tolist()))
        for chosen, solver in self.solver.queried:
            _arrivals(waiting, solver, total).add_starts(masses[chosen])
        blocks: dict[tuple[BlockSolver, _Total], BlockAdjoint] = {}
        so_far = 0.0
        # The weights of the reserves that are read go on as masses of their own, until few are left.
        for _ in range(_MOST_ROUNDS):
            carried, waiting, size = self._carried(waiting), {}, 0.0
            for (solver, total), in_block in carried.items():
                if (solver, total) not in blocks:
                    blocks[solver, total] = self._block(reversal, solver, total)
                blocks[solver, total].reverse(reversal, in_block)
                for read in reversal.reserves:
                    basis, state = read.expr.data
                    if self.problem.graph.can_pay[state]:
                        _arrivals(waiting, solver, _Total(basis, self.problem.signs)).add_reserve(read)
                        size += float(np.abs(read.weights).sum())
                reversal.reserves.clear()
            if not size > _SETTLED * (so_far := so_far + size):
                return
        raise accuracy_error()

    def _block(self, reversal: Reversal, solver: BlockSolver, total: _Total) -> BlockAdjoint:
        """An input that would lead lives to a missing value is treated as standing on a threshold."""
        solution, count = self.solver.solutions[solver][total.basis], solver.problem.payments
        of_faults = 0.0
        if solution.values[0][:, count].any():
            of_faults = reversal.task.probe("missing") * np.abs(solution.values[0][:, :count]).max(initial=1)
        return BlockAdjoint(solver, solution, np.array([*total.payments, of_faults]))

    def _carried(self, waiting: _Waiting) -> dict[tuple[BlockSolver, _Total], Masses]:
        """Carry the masses through their own blocks, and on through all those that they enter."""
        carried: dict[tuple[BlockSolver, _Total], Masses] = {}
        so_far: dict[tuple[EntryGrid, _Total], float] = {}
        for _ in range(_MOST_ROUNDS):
            entering: dict[tuple[EntryGrid, _Total], Floats] = {}
            for key, arrivals in waiting.items():
                masses = arrivals.carried()
                carried[key] = carried[key] + masses if key in carried else masses
                for entry, sent in self._sent(arrivals, masses):
                    entering[entry, key[1]] = entering.get((entry, key[1]), 0.0) + sent
            waiting = {}
            for (entry, total), sent in entering.items():
                size = float(np.abs(sent).sum())
                so_far[entry, total] = so_far.get((entry, total), 0.0) + size
                if size > _SETTLED * so_far[entry, total]:
                    _arrivals(waiting, self.solver.entered[entry], total).add_starts(sent)
            if not waiting:
                return carried
        raise accuracy_error()

    def _sent(self, arrivals: JoiningMasses, masses: Masses) -> Iterator[tuple[EntryGrid, Floats]]:
        """Yield the masses that leave a block, at the starts of each entry grid that they reach."""
        for transition in arrivals.steps.transitions:
            entry = self.solver.entries.get(transition.entering)
            if entry is not None and entry in self.solver.entered:
                there = masses.at(transition.stage)[..., transition.site.at]
                exposed = sum(there[state] * weight for state, weight in transition.by_source())
                moving = exposed * transition.rate * transition.factor
                yield entry, entry.arrivals(transition, arrivals.steps.mesh, moving, 1)


def _arrivals(waiting: _Waiting, solver: BlockSolver, total: _Total) -> JoiningMasses:
    if (solver, total) not in waiting:
        waiting[solver, total] = JoiningMasses(solver, total.basis)
    return waiting[solver, total]
