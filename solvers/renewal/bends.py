"""Limits that would bend a formula along a curve in the plane of entry and stay, but that never take over.

A cap on the compound rise of an index since leaving is one. No grid can be cut along such a curve, but for
most policies the limit either always holds or never does, and then it can be taken out of the formula.
"""

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ENTRY, NEVER, SOLVER_OPS, TIME, Expr, substitute, walk
from ...specs.model.resolved import Model
from ..common.evaluator import MeshEvaluator
from ..common.problem import Queries
from ..common.tolerances import ROUNDING_OF_SUMS
from .formulas import by_stay_alone, simplified
from .grids import PIECE

_SAMPLES = 8  # a year, as for any switch that is not a straight line
_MOST_POLICIES = 16  # more are valued sooner by the kernels


def settled_bends(model: Model, policies: Policies, starts: Queries, horizon: Floats) -> dict[Expr, Expr]:
    """The `min` and `max` operations of both clocks that keep to one branch, each with that branch."""
    until: dict[Expr, list[Expr]] = {}
    formulas = [(expr, move.until) for move in model.moves for expr in (move.rate, move.factor)]
    formulas += [(claim.amount, claim.move.until) for claim in model.claims if claim.move]
    formulas += [(due.amount, due.until) for due in model.state_payments]
    for expr, end in formulas if policies.size <= _MOST_POLICIES else ():
        for part in filter(_is_mixed_bend, walk([simplified(expr)])):
            until.setdefault(part, []).append(NEVER if ENTRY in end.reads else end)
    branches: dict[Expr, Expr] = {}
    for bend in (part for part in walk(until) if part in until):  # inner ones first
        last = np.minimum(np.max([MeshEvaluator(policies).full(end) for end in until[bend]], axis=0), horizon)
        signs = set().union(*(_signs(bend, policies, starts, row, last[row]) for row in set(starts.rows)))
        if len(signs) < 2:
            branches[bend] = substitute(bend.args[(signs == {1}) == (bend.op == "min")], branches)
    return branches


def _is_mixed_bend(part: Expr) -> bool:
    if part.op not in ("min", "max") or not {TIME, ENTRY} <= part.reads:
        return False
    solved = any(each.op in SOLVER_OPS for each in walk([part]))
    return not solved and not by_stay_alone(part.args[0] - part.args[1])


def _signs(bend: Expr, policies: Policies, starts: Queries, row: int, last: float) -> set[int]:
    """The signs that the first operand less the second takes for a policy, up to the time `last`."""
    own = starts.select(starts.rows == row)
    first = min(own.t.min(), last)
    times = np.linspace(first, last, int((last - first) * _SAMPLES) + 2)
    entries, signs = np.union1d(times, own.entered), set[int]()
    for some in np.array_split(entries, len(entries) * len(times) // PIECE + 1):
        read = MeshEvaluator(policies, np.full(1, row), np.maximum(times, some[:, None]), some[:, None])
        left, right = (read.full(arg) for arg in bend.args)
        apart = (np.abs(left - right) > ROUNDING_OF_SUMS * (1 + np.abs(left))) & (some[:, None] <= last)
        signs |= {sign for sign in (-1, 1) if (apart & (sign * (left - right) > 0)).any()}
    return signs
