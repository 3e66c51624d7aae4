"""One step of Thiele's differential equation, for every step of a mesh at once.

In discounted terms the equation is linear: -U' = Q U + g, with Q the forces and g the payments. A step gives
U(start) = P U(end) + sum of weights * g at its nodes. Read forward, P holds the transition probabilities and
the weights the time spent in each state, which is Kolmogorov's equation.

Arrays have states first and steps last.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..specs.tables import Floats, Indices
from .recursion import times
from .rules import MIDPOINT, Rule

INSTANT = 1e-20
"""The length of the moment at a step's end in which a force that has grown without bound empties a state."""

_SERIES = (0.02, 0.2, 1.0)  # bands of length * force within which iteration converges alike
_BATCH = 4_000_000  # matrix entries to solve at a time


class Edge(NamedTuple):
    source: int
    target: int
    force: Floats  # by node and step


class Flow:
    """`leaving` is the total force out of each state, and `edges` the forces that stay within the system.

    If some steps are `abrupt`, forces have one more node, for the instant at the end of a step.
    """

    def __init__(
        self, rule: Rule, length: Floats, leaving: Floats, edges: Sequence[Edge], abrupt: Indices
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
        scale = 1 + INSTANT * self.leaving[:, -1, self.abrupt]
        matrix[:, range(self.states), range(self.states)] = 1
        for source, target, force in self.edges:
            matrix[:, source, target] -= INSTANT * force[-1, self.abrupt] / scale[source]
        across: Floats = np.linalg.inv(matrix).transpose(1, 2, 0) / scale
        return across

    @cached_property
    def step(self) -> tuple[Floats, Floats]:
        """P by (from, to, step), and the weights by (from, state, node, step)."""
        size, count = len(self.rule), len(self.length)
        identity = np.eye(self.states)[:, :, None]
        if self.rule is MIDPOINT:
            total = self.length * self.leaving[:, 0]
            spent = np.divide(-np.expm1(-total), total, out=np.ones_like(total), where=total > 0)
            return identity * np.exp(-total), (identity * (spent * self.length))[:, :, None]
        load = np.zeros((self.states, self.states, size, count))
        load[:, :, 0] = identity
        shares = self._collocate(load, transposed=True)
        weights = (shares * self.length).swapaxes(0, 1)
        # Of the two equal forms, one is free of cancellation in a mild step and the other in a stiff one.
        mild = _generate(self.leaving[:, :size], self._edges(slice(None), True), weights.swapaxes(0, 1))
        across = identity + mild.sum(axis=2).swapaxes(0, 1)
        stiff = np.flatnonzero(self._stiffness > _SERIES[-1])
        across[..., stiff] = (self.rule.differentiation.sum(axis=1) @ shares[..., stiff]).swapaxes(0, 1)
        if len(self.abrupt):
            across[..., self.abrupt] = times(across[..., self.abrupt], self._last_instant)
            weights = np.concatenate([weights, np.zeros_like(weights[:, :, :1])], axis=2)
            weights[:, :, -1][..., self.abrupt] = INSTANT * across[..., self.abrupt]
        return across, weights

    def at_nodes(self, end: Floats, payments: Floats) -> Floats:
        """U by (state, node, step), from U at the end of each step and g at the nodes."""
        size = len(self.rule)
        if len(self.abrupt):
            end = end.copy()
            last = end[:, self.abrupt] + INSTANT * payments[:, -1, self.abrupt]
            end[:, self.abrupt] = times(self._last_instant, last[:, None])[:, 0]
        # Solved for the change from the end, which keeps a constant exactly so.
        level = np.broadcast_to(end[:, None, None], (self.states, 1, size, len(self.length)))
        drift = _generate(self.leaving[:, :size], self._edges(slice(None), False), level)
        load = self.length * (payments[:, None, :size] + drift)
        values: Floats = end[:, None] + self._collocate(load, transposed=False)[:, 0]
        return np.concatenate([values, end[:, None]], axis=1) if len(self.abrupt) else values

    def _edges(self, steps: Indices | slice, transposed: bool) -> list[Edge]:
        size = len(self.rule)
        return [Edge(*((k, j) if transposed else (j, k)), force[:size, steps]) for j, k, force in self.edges]

    def _collocate(self, load: Floats, transposed: bool) -> Floats:
        """Solves (D - length Q) x = load, or its transpose, where D differentiates across the nodes."""
        bands = np.searchsorted(_SERIES, self._stiffness)
        counts = np.bincount(bands, minlength=len(_SERIES) + 1)
        solution = np.empty_like(load)
        for band in np.flatnonzero(counts):
            steps = slice(None) if counts[band] == len(bands) else np.flatnonzero(bands == band)
            length = self.length[steps]
            leaving = self.leaving[:, : len(self.rule), steps] * length
            edges = [Edge(j, k, force * length) for j, k, force in self._edges(steps, transposed)]
            solve = self._iterate if band < len(_SERIES) else self._eliminate
            solution[..., steps] = solve(leaving, edges, load[..., steps], transposed)
        return solution

    def _iterate(self, leaving: Floats, edges: list[Edge], load: Floats, transposed: bool) -> Floats:
        integration = self.rule.integration.T if transposed else self.rule.integration
        term = integration @ load
        total: Floats = term.copy()
        reach = max(leaving.max(), *(np.abs(edge.force).max() for edge in edges), 0) * (2 if edges else 1)
        size, order = 1.0, 0
        # The terms fall as reach ** k / k! at first, then by the largest eigenvalue of the integration.
        while size > 2e-17:
            order += 1
            size *= reach / min(order, len(self.rule) + 0.5)
            term = integration @ _generate(leaving, edges, term)
            total += term
        return total

    def _eliminate(self, leaving: Floats, edges: list[Edge], load: Floats, transposed: bool) -> Floats:
        states, columns, size, count = load.shape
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
            found = np.linalg.solve(matrix, right)
            solution[..., steps] = found.reshape(-1, states, size, columns).transpose(1, 3, 2, 0)
        return solution


def _generate(leaving: Floats, edges: Sequence[Edge], x: Floats) -> Floats:
    """Q x, for x by (state, column, node, step)."""
    result: Floats = x * -leaving[:, None]
    for source, target, force in edges:
        result[source] += force * x[target]
    return result
