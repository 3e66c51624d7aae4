"""The shares that forces take in many short periods, by Gauss's rule."""

from collections.abc import Iterator

import numpy as np

from ....specs.arrays import Floats, Indices
from ....specs.model.evaluation import Policies
from ....specs.model.expression import SAME_DATE, ZERO, Expr
from ...common.cuts import evaluator_at_starts, jump_cuts, switches
from ...common.evaluator import MeshEvaluator
from ...common.mesh import Mesh, TimeSpans
from ...common.quadrature import QuadratureRule, gauss

_NODES = ((3, 5), (8, 11))  # of the pairs of rules that are tried in turn
_MISSING = -1.0  # stands for a share that is known to be missing, and so need not be solved for
_AGREEMENT = 1e-10  # relative, between the rules of a pair. The finer one is closer by several digits


class PeriodEvaluator(MeshEvaluator):
    """An evaluator that finds "exits" by quadrature, and solves for them only where that is in doubt."""

    def solved(self, expr: Expr) -> Floats:
        """Return a share that exits, an integral or a balance at each point; NaN where it is missing."""
        if expr.op != "exits" or self.rows is None or self.entered is None:
            return super().solved(expr)
        start, end = (self.full(time) for time in expr.args)
        rows = np.broadcast_to(self.rows, start.shape).ravel()
        entered = np.broadcast_to(self.entered, start.shape).ravel()
        spans = TimeSpans(rows, start.ravel(), end.ravel(), entered)
        shares = np.where(spans.end <= spans.start, 0.0, np.nan)
        for chosen, quadrature in quadratures(expr, self.policies, spans):
            shares[chosen] = quadrature.shares
        if len(chosen := np.flatnonzero(np.isnan(shares))):
            rest = _select(spans, chosen)
            solve = self.operator_solvers["exits"]
            shares[chosen] = solve(expr, self.policies, rest.rows, rest.entered, rest.start, rest.end)[0]
        return np.where(shares == _MISSING, np.nan, shares).reshape(start.shape)


def _select(spans: TimeSpans, chosen: Indices) -> TimeSpans:
    if len(chosen) == len(spans):
        return spans
    return TimeSpans(spans.rows[chosen], spans.start[chosen], spans.end[chosen], spans.entered[chosen])


def quadratures(
    exits: Expr, policies: Policies, spans: TimeSpans
) -> Iterator[tuple[Indices, "ExitQuadrature"]]:
    """Yield the places of some spans and their quadrature, and then finer ones for those still in doubt."""
    chosen = np.flatnonzero(np.isfinite(spans.end - spans.start) & (spans.end > spans.start + 2 * SAME_DATE))
    for nodes in _NODES:
        if len(chosen):
            yield chosen, (quadrature := ExitQuadrature(exits, policies, _select(spans, chosen), nodes))
            chosen = chosen[np.isnan(quadrature.shares)]


class ExitQuadrature:
    """The `shares` that a force takes in each span beside its rivals; NaN where two rules disagree.

    The spans are cut into steps, each with its `span` and `length`. `read` is at the nodes of the rough rule
    and then at those of the `fine` one, by (node, step).
    """

    def __init__(self, exits: Expr, policies: Policies, spans: TimeSpans, nodes: tuple[int, int]) -> None:
        force, rivals = exits.data
        cuts = jump_cuts(switches([force, rivals]), evaluator_at_starts(policies, spans), spans)
        mesh = Mesh.through(spans, {None: cuts})
        steps = np.flatnonzero(~mesh.last)
        span, begins, length = mesh.span[steps], mesh.t[steps], mesh.length[steps]
        rough, fine = rules = [gauss(size) for size in nodes]
        times = begins + np.concatenate([rule.nodes for rule in rules])[:, None] * length
        read = PeriodEvaluator.along(policies, spans, span, times, mesh.inside[steps])
        own, others = read.full(force), None if rivals is ZERO else read.full(rivals)
        valid = (own.min(axis=0) >= 0) & (True if others is None else others.min(axis=0) >= 0)
        length = np.where(valid, length, np.nan)
        rough_share, share = (
            _shares(rule, own[part], None if others is None else others[part], length, span)
            for rule, part in ((rough, slice(len(rough))), (fine, slice(len(rough), None)))
        )
        self.shares = np.where(np.abs(rough_share - share) <= _AGREEMENT * share, share, np.nan)
        self.shares[span[np.isnan(own[0]) & (begins == spans.start[span])]] = _MISSING
        self.read, self.fine, self.span, self.length = read, fine, span, length


def _shares(
    rule: QuadratureRule, own: Floats, rivals: Floats | None, length: Floats, span: Indices
) -> Floats:
    """By span, from forces by (node, step). The steps of a span are side by side and in order."""
    if rivals is None:
        return -np.expm1(-np.bincount(span, rule.weights @ own * length))
    total = (own + rivals) * length
    hazard, before = rule.weights @ total, np.zeros(len(span))
    later = np.flatnonzero(np.diff(span) == 0) + 1
    for back in range(1, len(span)):
        if not len(later := later[(later >= back) & (span[later - back] == span[later])]):
            break
        before[later] += hazard[later - back]
    surviving = np.exp(rule.integration @ total - hazard - before)
    taken = np.bincount(span, rule.weights @ (own * surviving) * length)
    # Under a huge force both rules may find nobody left at their nodes, and so agree on nothing.
    return np.where(np.bincount(span, hazard) < 5, taken, np.nan)
