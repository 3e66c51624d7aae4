"""The adjoints of the operators "exits" and "integral", each of which is a small model of its own."""

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.expression import ZERO, Expr
from ..common.mesh import TimeSpans, sort_keys
from ..common.problem import Problem, Queries
from ..common.state_graph import StateGraph
from ..reference.span_integrals import exits_graph, integral_graph
from ..renewal.dated.exits import ExitQuadrature, quadratures
from .formulas import Reversal
from .models import ModelAdjoint


def reverse_exits(
    reversal: Reversal, expr: Expr, points: Queries, arguments: list[Floats], weights: Floats
) -> None:
    """Take back the weights of the shares that a force takes over spans of time."""
    _reverse_spans(reversal, exits_graph(*expr.data), points, arguments[1], weights)


def reverse_short_exits(
    reversal: Reversal, expr: Expr, points: Queries, arguments: list[Floats], weights: Floats
) -> None:
    """Do as `reverse_exits` does, but by Gauss's rule for the spans on which that is accurate."""
    spans, left = TimeSpans(points.rows, points.t, arguments[1], points.entered), weights.copy()
    for chosen, quadrature in quadratures(expr, reversal.policies, spans):
        accurate = quadrature.shares >= 0
        _reverse_quadrature(reversal, expr, quadrature, weights[chosen] * accurate)
        left[chosen[accurate]] = 0
    reverse_exits(reversal, expr, points, arguments, left)


def _reverse_quadrature(reversal: Reversal, exits: Expr, quadrature: ExitQuadrature, weights: Floats) -> None:
    """A force takes its share of those who are left, and with its rivals lessens all that it takes later."""
    (force, rivals), read, rule, span = exits.data, quadrature.read, quadrature.fine, quadrature.span
    nodes = slice(-len(rule), None)
    of_own, of_rivals = np.zeros((2, *read.full(force).shape))
    at_nodes = np.outer(rule.weights, weights[span] * quadrature.length)
    if rivals is ZERO:
        of_own[nodes] = at_nodes * (1 - quadrature.shares[span])
    else:
        own, others = (np.nan_to_num(read.full(each)[nodes] * quadrature.length) for each in exits.data)
        hazard = rule.weights @ (own + others)
        before = _sums_from_the_end(hazard[::-1], span[::-1])[::-1] - hazard
        surviving = np.exp(rule.integration @ (own + others) - hazard - before)
        taken = rule.weights @ (own * surviving)
        later = rule.integration @ (own * surviving) + _sums_from_the_end(taken, span) - taken
        of_own[nodes], of_rivals[nodes] = at_nodes * (surviving - later), -at_nodes * later
    unused = weights[span] == 0
    of_own[:, unused] = of_rivals[:, unused] = 0
    reversal.back(read, [(force, of_own), (rivals, of_rivals)])


def reverse_integral(
    reversal: Reversal, expr: Expr, points: Queries, arguments: list[Floats], weights: Floats
) -> None:
    """Take back the weights of integrals. Each gap between a policy's times has those of all that span it."""
    times, place = np.unique(
        sort_keys(np.tile(points.rows, 2), np.concatenate(arguments)), return_inverse=True
    )
    rows, t = times.real.astype(np.intp), times.imag
    ending = np.bincount(place, np.concatenate([-weights, weights])).astype(float)
    spanning = _sums_from_the_end(ending, rows)[1:]
    gaps = np.flatnonzero(rows[1:] == rows[:-1])
    starts = Queries.of(rows[gaps], t[gaps], 0, t[gaps])
    _reverse_spans(reversal, integral_graph(*expr.data), starts, t[gaps + 1], spanning[gaps])


def _sums_from_the_end(terms: Floats, rows: Indices) -> Floats:
    """For each term, its sum with the later terms of the same row. The rows are in order."""
    sums, reach = terms.copy(), 1
    while (same := rows[reach:] == rows[:-reach]).any():  # doubling keeps each row's rounding to itself
        sums[:-reach] += np.where(same, sums[reach:], 0)
        reach *= 2
    return sums


def _reverse_spans(
    reversal: Reversal, graph: StateGraph, starts: Queries, end: Floats, weights: Floats
) -> None:
    if not len(spans := np.flatnonzero((end > starts.t) & (weights != 0))):
        return
    own = reversal.of_rows(starts.rows[spans])
    problem = Problem(graph.models[0], graph, own.policies, end[spans], for_derivatives=True)
    queries = Queries.of(np.arange(len(spans)), starts.t[spans], 0, starts.entered[spans])
    ModelAdjoint(problem, queries).reverse(own, np.ones(1), weights[spans])
