"""Gauss collocation for one state's equation, on many steps at once.

A force that grows without bound at the end of a step, as under q = 1, leaves a polynomial solution, which
collocation finds exactly.
"""

from collections.abc import Iterable

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.expression import SHARE_SLACK
from ..common.quadrature import QuadratureRule
from ..common.tolerances import FORCE_ROUNDING, NOBODY_LEFT, SUDDEN_EXIT_FORCE


def checked_force(force: Floats) -> Floats:
    """The force, but missing where it is negative or as good as infinite."""
    if force.min() >= 0 and force.max() < SUDDEN_EXIT_FORCE:
        return force
    return np.where((force >= -FORCE_ROUNDING) & (force < SUDDEN_EXIT_FORCE), force, np.nan)


def remaining(taken: Iterable[Floats]) -> Floats:
    """What is left of 1 when these shares have been taken; missing where they are not sound."""
    left = 1 - sum((np.where(share >= 0, share, np.nan) for share in taken), np.zeros(()))
    return np.where(left < -SHARE_SLACK, np.nan, np.where(left < NOBODY_LEFT, 0, left))


def collocate(rule: QuadratureRule, hazard: Floats, known: Floats, forward: bool) -> Floats:
    """Solve y = known - the integral of hazard times y, from the step's start if `forward`, else to its end.

    `hazard` is the force times the step's length, by (node, ...). `known` is by (node, column, ...), and so
    is the result.
    """
    size = len(rule)
    matrix = integration(rule, forward).reshape(size, size, *[1] * (hazard.ndim - 1)) * hazard
    matrix[range(size), range(size)] += 1
    y = np.array(np.broadcast_to(known, np.broadcast_shapes(known.shape, hazard[:, None].shape)))
    # Gauss's integration matrix is diagonally stable, so elimination needs no pivoting.
    for node in range(size - 1):
        ratios = matrix[node + 1 :, node, None] / matrix[node, node]
        matrix[node + 1 :, node + 1 :] -= ratios * matrix[node, node + 1 :]
        y[node + 1 :] -= ratios * y[node]
    for node in reversed(range(size)):
        y[node] /= matrix[node, node]
        y[:node] -= matrix[:node, node, None] * y[node]
    return y


def integration(rule: QuadratureRule, forward: bool) -> Floats:
    """From values at the nodes to their integrals up to each node if `forward`, else from it on."""
    return rule.weights - rule.integration if forward else rule.integration


def over_step(rule: QuadratureRule, values: Floats) -> Floats:
    """The mean over the step of values at the nodes, which are on the first axis."""
    mean: Floats = np.einsum("n,n...->...", rule.weights, values)
    return mean


def accumulate(carried: Floats, added: Floats) -> Floats:
    """Solve x[j] = carried[j] * x[j - 1] + added[j] along the first axis, from x[-1] = 0, by doubling."""
    carried, x, reach = carried.copy(), added.copy(), 1
    while reach < len(x):
        x[reach:] += carried[reach:] * x[:-reach]
        carried[reach:] = carried[reach:] * carried[:-reach]
        reach *= 2
    return x
