"""The adjoints of accounts: the weight of each balance is carried back from the last time that it is read."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.accounts import AccountRule, ContinuousRule
from ...specs.model.expression import Expr, T, apply, field, node, substitute
from ..common.cuts import evaluator_at_starts, jump_cuts, switches
from ..common.evaluator import MeshEvaluator
from ..common.mesh import Cuts, Mesh, TimeSpans
from ..common.problem import Queries
from ..common.quadrature import gauss
from ..reference.accounts import history_of
from .formulas import Reversal, times_or_zero

_CARRIED = "<carried>"
_NODES, _LONGEST_STEP = 8, 0.25  # years, for a balance that changes continuously


def _carried(name: str) -> Expr:
    """What stands for a carried number, whose value at each point is put into the evaluator."""
    return node("carried", (T,), name, reads=[_CARRIED])


def _slopes(
    reversal: Reversal,
    read: MeshEvaluator,
    formula: Expr,
    leaves: Iterable[Expr],
    ends: MeshEvaluator | None = None,
) -> list[Floats]:
    """The derivatives of a formula by each of the carried numbers, at the evaluator's points."""
    own = Reversal(replace(reversal.task, varies=lambda expr: _CARRIED in expr.reads), reversal.policies)
    own.back(read, [(formula, np.ones(read.full(T).shape))], ends)
    return [own.carried.get((leaf, read), np.zeros(read.full(T).shape)) for leaf in leaves]


def reverse_account(
    reversal: Reversal, expr: Expr, points: Queries, arguments: list[Floats], weights: Floats
) -> None:
    """Take back the weights of a carried number, which is read after the counts of steps in `arguments`."""
    rule: AccountRule = expr.data
    system, policies, made = rule.system, reversal.policies, arguments[0].astype(np.intp)
    length, leaves = int(made.max()), [_carried(carried.name) for carried in system.carried]
    history, unknowns = history_of(system, policies, length), {field(leaf.data): leaf for leaf in leaves}
    # The weights by (steps made, carried number, policy), and each step's derivatives by (after, before).
    total = np.zeros((length + 1, len(leaves), policies.size))
    np.add.at(total[:, rule.place], (made, points.rows), weights)
    slopes, steps = np.zeros((length, policies.size, len(leaves), len(leaves))), []
    for number, step in enumerate(system.steps):
        turns, rows = np.nonzero(history.steps[:length] == number)
        if len(rows):
            read = MeshEvaluator(policies, rows, history.dates[turns, rows])
            read.known.update({leaf: history.numbers[turns, n, rows] for n, leaf in enumerate(leaves)})
            values = [substitute(value, unknowns) for value in step.values]
            for place, value in enumerate(values):
                slopes[turns, rows, place] = np.transpose(_slopes(reversal, read, value, leaves))
            steps.append((read, values, turns, rows))
    for turn in reversed(range(length)):
        total[turn] += times_or_zero(total[turn + 1].T[:, :, None], slopes[turn]).sum(axis=1).T
    for read, values, turns, rows in steps:
        reversal.back(read, [(value, total[turns + 1, n, rows]) for n, value in enumerate(values)])
    openings = [carried.opening for carried in system.carried]
    reversal.back(MeshEvaluator(policies), zip(openings, total[0], strict=True))


def reverse_continuous_account(
    reversal: Reversal, expr: Expr, points: Queries, arguments: list[Floats], weights: Floats
) -> None:
    """Take back the weights of units that follow a differential equation, and are read at some times.

    A change in the units at one time has grown, by a later one, by the exponential of the integral of the
    derivative of their rate of change by themselves.
    """
    rule: ContinuousRule = expr.data
    policies, units, leaf = reversal.policies, apply(expr.op, T, data=rule), _carried(rule.balance)
    rows, span = np.unique(points.rows, return_inverse=True)
    first = MeshEvaluator(policies).full(rule.first)[rows]
    last, read_at = first.copy(), np.maximum(points.t, first[span])
    np.maximum.at(last, span, read_at)
    spans = TimeSpans(rows, first, last, np.zeros(len(rows)))
    bends = jump_cuts(switches([units]), evaluator_at_starts(policies, spans), spans)
    mesh, quadrature = Mesh.through(spans, {None: bends, "read": Cuts(span, read_at)}), gauss(_NODES)
    mesh = mesh.at_most(_LONGEST_STEP)
    read, ends = (
        MeshEvaluator.along(policies, spans, mesh.span, mesh.t + nodes[:, None] * mesh.length, mesh.inside)
        for nodes in (quadrature.nodes, np.array([0.0, 1.0]))
    )
    assert read.step is not None
    ends.step, change = read.step, substitute(rule.change, {field(rule.balance): leaf})
    for each in (read, read.step, ends):
        each.known[leaf] = each.full(units)
    growth = _slopes(reversal, read, change, [leaf], ends)[0] * mesh.length
    across = np.exp(quadrature.weights @ growth)
    at_points = np.bincount(mesh.marks["read"], weights, len(mesh) + 1)
    following = np.flatnonzero(mesh.last)
    while len(following := following[~mesh.last[following - 1]] - 1):
        at_points[following] += across[following] * at_points[following + 1]
    at_nodes = at_points[1:] * np.exp(quadrature.integration @ growth) * quadrature.weights[:, None]
    reversal.back(read, [(change, at_nodes * mesh.length)], ends)
    at_first = at_points[np.flatnonzero(np.roll(mesh.last, 1))]
    reversal.back(
        MeshEvaluator(policies), [(rule.opening, np.bincount(rows, at_first, policies.size).astype(float))]
    )
