"""One step of Thiele's differential equation, for every step of a mesh at once.

In discounted terms the equation is linear: -U' = Q U + g, with Q the forces and g the payments. A step gives
U(start) = P U(end) + sum of weights * g at its nodes. Read forward, P holds the transition probabilities and
the weights the time spent in each state, which is Kolmogorov's equation.

Arrays have states first and steps last.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...specs import limits
from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError
from ..common.quadrature import MIDPOINT, QuadratureRule
from ..common.tolerances import INSTANT_LENGTH, SERIES_CUTOFF
from .acyclic import back_substitute, solving_order
from .recursion import matrix_products

_SERIES = (0.002, 0.02, 0.2, 1.0)  # bands of length * force within which iteration converges alike
_SLAB = 100_000  # numbers to work on at a time, so that they stay in the processor's cache
_MANY_STEPS = 100  # from which solving state by state repays its overhead
_BATCH = 4_000_000  # matrix entries to solve at a time


class MeshForce(NamedTuple):
    """The force a year from one state of a block to another, times the move's factor."""

    source: int
    target: int
    force: Floats  # by node and step


class _Slab(NamedTuple):
    """Some steps, with their forces times their lengths."""

    steps: Indices
    leaving: Floats
    edges: list[MeshForce]
    stiff: bool


class CollocationStep:
    """The transition matrix and the payment weights of every step of a mesh, under one rule.

    `length` is in years. `leaving` is the total force out of each state, by (state, node, step), and `edges`
    are the forces within the block. If some steps are `abrupt`, forces have one more node, for the instant
    at the end of a step.
    """

    def __init__(
        self,
        rule: QuadratureRule,
        length: Floats,
        leaving: Floats,
        edges: Sequence[MeshForce],
        abrupt: Indices,
    ) -> None:
        self.rule = rule
        self.length = length
        self.leaving = leaving
        self.edges = edges
        self.abrupt = abrupt
        self.states = len(leaving)

    @cached_property
    def _stiffness(self) -> Floats:
        forces = self.leaving[:, : len(self.rule)].max(axis=(0, 1))
        for edge in self.edges:
            forces = np.maximum(forces, np.abs(edge.force[: len(self.rule)]).max(axis=0))
        stiffness: Floats = self.length * forces
        return stiffness

    @cached_property
    def _last_instant(self) -> Floats:
        """The probabilities across the last instant of each abrupt step."""
        matrix = np.zeros((len(self.abrupt), self.states, self.states))
        scale = 1 + INSTANT_LENGTH * self.leaving[:, -1, self.abrupt]
        matrix[:, range(self.states), range(self.states)] = 1
        for source, target, force in self.edges:
            matrix[:, source, target] -= INSTANT_LENGTH * force[-1, self.abrupt] / scale[source]
        across: Floats = np.linalg.inv(matrix).transpose(1, 2, 0) / scale
        return across

    @property
    def across(self) -> Floats:
        """The transition matrix P, by (from, to, step)."""
        return self._step[0]

    def accrued(self, state: int, payments: Floats) -> Floats:
        """Return what payments a year in `state`, by (node, step), are worth by (starting state, step)."""
        weights = self._step[1]
        if self.edges:
            return np.asarray(np.einsum("ikn,kn->in", weights[:, state], payments))
        worth = np.zeros((self.states, len(self.length)))
        worth[state] = np.einsum("kn,kn->n", weights[0, state], payments)
        return worth

    def time_spent(self, state: int, masses: Floats) -> Floats:
        """Return the years spent in `state` by (node, step), for masses by (state at the start, step)."""
        weights = self._step[1][:, state]
        return np.asarray(
            np.einsum("in,ikn->kn", masses, weights) if self.edges else masses[state] * weights[0]
        )

    @cached_property
    def _step(self) -> tuple[Floats, Floats]:
        """P, and the weights by (from, state, node, step). Without edges one `from` serves each state."""
        size, count = len(self.rule), len(self.length)
        identity = np.eye(self.states)[:, :, None] if self.edges else np.ones((self.states, 1, 1))
        if max(identity.size * size, self.states**2) * count > limits.JOINED_WEIGHTS:
            raise ThieleError(
                f"{self.states:,} states over {count:,} steps are too many to hold between dates: "
                f"the limit is {limits.JOINED_WEIGHTS:,} for the states squared, times steps and nodes. "
                "Merge some states, shorten the term, or put the moves and payments on dates."
            )
        across = np.empty((*identity.shape[:2], count))
        weights = np.zeros((*identity.shape[:2], self.leaving.shape[1], count))
        if self.rule is MIDPOINT:
            total = self.length * self.leaving[:, 0]
            spent = np.divide(-np.expm1(-total), total, out=np.ones_like(total), where=total > 0)
            across[:, 0], weights[:, 0, 0] = np.exp(-total), spent * self.length
        load = np.zeros((*identity.shape[:2], size, 1))
        load[:, :, 0] = identity
        for slab in () if self.rule is MIDPOINT else self._slabs(identity.shape[1], transposed=True):
            shares = self._solve(slab, load, transposed=True)
            weights[:, :, :size, slab.steps] = shares * self.length[slab.steps]
            # Of two equal forms, one is free of cancellation in a stiff step and the other in a mild one.
            if slab.stiff:
                across[..., slab.steps] = self.rule.differentiation.sum(axis=1) @ shares
            else:
                across[..., slab.steps] = identity + _generate(slab.leaving, slab.edges, shares).sum(axis=2)
        weights = weights.swapaxes(0, 1)
        across = across.swapaxes(0, 1) if self.edges else np.eye(self.states)[:, :, None] * across
        if len(self.abrupt):
            before, instant = across[..., self.abrupt], self._last_instant
            last = matrix_products(before, instant)
            # An emptied state keeps no one: a remnant would be a value that no refinement settles.
            across[..., self.abrupt] = matrix_products(
                before, np.where(np.abs(instant) < INSTANT_LENGTH, 0, instant)
            )
            weights[:, :, -1][..., self.abrupt] = INSTANT_LENGTH * (last if self.edges else last.sum(axis=0))
        return across, weights

    def at_nodes(self, end: Floats, payments: Floats) -> Floats:
        """Return U by (state, node, step), from U by (state, step) at the end and g at the nodes."""
        size = len(self.rule)
        if len(self.abrupt):
            end = end.copy()
            last = end[:, self.abrupt] + INSTANT_LENGTH * payments[:, -1, self.abrupt]
            end[:, self.abrupt] = matrix_products(self._last_instant, last[:, None])[:, 0]
        values = np.repeat(end[:, None], self.leaving.shape[1], axis=1)
        for slab in self._slabs(1, transposed=False):
            # Solved for the change from the end, which keeps a constant exactly so.
            level = values[:, None, :size, slab.steps]
            load = payments[:, None, :size, slab.steps] * self.length[slab.steps]
            load = load + _generate(slab.leaving, slab.edges, level)
            values[:, :size, slab.steps] += self._solve(slab, load, transposed=False)[:, 0]
        return values

    def from_nodes(self, masses: Floats) -> tuple[Floats, Floats]:
        """Follow masses that join at the nodes, by (state, node, step). This is the transpose of `at_nodes`.

        Return the years that they spend by (state, node, step), and the masses by (state, step) at the end.
        """
        size, spent, at_end = len(self.rule), np.zeros(self.leaving.shape), np.empty(masses.shape[::2])
        for slab in self._slabs(1, transposed=True):
            shares = self._solve(slab, masses[:, None][..., slab.steps], transposed=True)[:, 0]
            spent[:, :size, slab.steps] = shares * self.length[slab.steps]
            at_end[:, slab.steps] = self.rule.differentiation.sum(axis=1) @ shares
        if len(self.abrupt):
            at_end[:, self.abrupt] = np.einsum("in,ijn->jn", at_end[:, self.abrupt], self._last_instant)
            spent[:, -1, self.abrupt] = INSTANT_LENGTH * at_end[:, self.abrupt]
        return spent, at_end

    def _slabs(self, columns: int, transposed: bool) -> Iterator[_Slab]:
        """Yield the steps in groups that converge alike and fit the processor's cache."""
        size, bands = len(self.rule), np.searchsorted(_SERIES, self._stiffness)
        most = max(16, _SLAB // (self.states * columns * size))
        for band in np.flatnonzero(np.bincount(bands)):
            alike = np.flatnonzero(bands == band)
            for steps in np.split(alike, range(most, len(alike), most)):
                length = self.length[steps]
                edges = [
                    MeshForce(
                        *((k, j) if transposed else (j, k)),
                        np.ascontiguousarray(force[:size, steps]) * length,
                    )
                    for j, k, force in self.edges
                ]
                leaving = np.ascontiguousarray(self.leaving[:, :size, steps]) * length
                yield _Slab(steps, leaving, edges, band == len(_SERIES))

    def _solve(self, slab: _Slab, load: Floats, transposed: bool) -> Floats:
        """Solve (D - length Q) x = load, or its transpose, where D differentiates across the nodes."""
        load = np.broadcast_to(load, (*load.shape[:-1], len(slab.steps)))
        if len(slab.steps) >= _MANY_STEPS and (order := solving_order(self.states, slab.edges)) is not None:
            matrix = self.rule.differentiation.T if transposed else self.rule.differentiation
            return back_substitute(order, matrix, slab.leaving, slab.edges, load)
        return (self._eliminate if slab.stiff else self._iterate)(slab.leaving, slab.edges, load, transposed)

    def _iterate(self, leaving: Floats, edges: list[MeshForce], load: Floats, transposed: bool) -> Floats:
        """Solve by summing a Neumann series, which is quick on steps that are not stiff."""
        integration = self.rule.integration.T if transposed else self.rule.integration
        term = integration @ np.ascontiguousarray(load)
        total: Floats = term.copy()
        reach = max(leaving.max(), *(np.abs(edge.force).max() for edge in edges), 0) * (2 if edges else 1)
        size, order = 1.0, 0
        # The terms fall as reach ** k / k! at first, then by the largest eigenvalue of the integration.
        while (size := size * reach / min(order := order + 1, len(self.rule) + 0.5)) > SERIES_CUTOFF:
            term = integration @ _generate(leaving, edges, term)
            total += term
        return total

    def _eliminate(self, leaving: Floats, edges: list[MeshForce], load: Floats, transposed: bool) -> Floats:
        """Solve by dense elimination over all states and nodes, which stiff steps need."""
        states, columns, size, count = load.shape
        if states > 1 and not edges:
            apart = zip(leaving[:, None], load[:, None], strict=True)
            return np.concatenate(
                [self._eliminate(force, [], state_load, transposed) for force, state_load in apart]
            )
        differentiation = self.rule.differentiation.T if transposed else self.rule.differentiation
        solution = np.empty_like(load)
        nodes, width = np.arange(size), states * size
        for first in range(0, count, batch := max(1, _BATCH // width**2)):
            steps = slice(first, first + batch)
            forces = leaving[..., steps].reshape(width, -1).T
            matrix = np.tile(np.kron(np.eye(states), differentiation), (len(forces), 1, 1))
            matrix[:, range(width), range(width)] += forces
            for j, k, force in edges:
                matrix[:, j * size + nodes, k * size + nodes] -= force[:, steps].T
            right = load[..., steps].transpose(3, 0, 2, 1).reshape(-1, width, columns)
            if not transposed:  # rows of very different sizes would mislead the pivoting
                matrix, right = matrix / (1 + forces[:, :, None]), right / (1 + forces[:, :, None])
            solved = np.linalg.solve(matrix, right)
            solution[..., steps] = solved.reshape(-1, states, size, columns).transpose(1, 3, 2, 0)
        return solution


def _generate(leaving: Floats, edges: Sequence[MeshForce], x: Floats) -> Floats:
    """Return Q x, for x by (state, column, node, step)."""
    result: Floats = x * -leaving[:, None]
    for source, target, force in edges:
        result[source] += force * x[target]
    return result
