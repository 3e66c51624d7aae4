"""Integrals over spans of time, each solved as a small model of its own."""

from functools import lru_cache

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ...specs.model.expression import NEVER, ONE, SAME_DATE, ZERO, Expr, TimeDependence
from ...specs.model.resolved import Claim, Model, StatePayment, edge
from ..common.cuts import evaluator_at_starts, jump_cuts, switches
from ..common.evaluator import MeshEvaluator
from ..common.mesh import Mesh, TimeSpans, sort_keys
from ..common.problem import Problem, Queries
from ..common.state_graph import StateGraph
from ..common.tolerances import NEGLIGIBLE
from .model_solver import ModelSolver


def over_spans(
    expr: Expr, policies: Policies, rows: Indices, entered: Floats, start: Floats, end: Floats
) -> tuple[Floats, ThieleError | None]:
    """Return an "exits" or "integral" expression from `start` to `end`, and the cause of the first NaN."""
    if expr.op == "exits":
        shares = _constant_exits(expr.data[0], expr.data[1], policies, TimeSpans(rows, start, end, entered))
        rest = np.flatnonzero(np.isnan(shares))
        shares[rest], cause = _solve(
            exits_graph(*expr.data), policies, rows[rest], entered[rest], start[rest], end[rest]
        )
        return shares, cause
    # Only the gaps between a policy's times are integrated, each once.
    times, place = np.unique(
        sort_keys(np.tile(rows, 2), np.nan_to_num(np.concatenate([start, end]))), return_inverse=True
    )
    row, t = times.real.astype(np.intp), times.imag
    following = np.where(row == np.roll(row, -1), np.maximum(np.roll(t, -1), t), t)
    gaps = _stepwise_integrals(expr.data[0], policies, TimeSpans(row, t, following, t))
    rest = np.flatnonzero(~np.isfinite(gaps))
    gaps[rest], cause = _solve(
        integral_graph(*expr.data), policies, row[rest], t[rest], t[rest], following[rest]
    )
    sums = np.cumsum(np.nan_to_num(np.append(0, gaps)), dtype=np.longdouble)
    missing = np.cumsum(np.isnan(np.append(0, gaps)))
    low, high = place[: len(rows)], place[len(rows) :]
    complete = (missing[low] == missing[high]) & ~np.isnan(start + end)
    return np.where(complete, (sums[high] - sums[low]).astype(float), np.nan), cause


def _stepwise_integrals(integrand: Expr, policies: Policies, spans: TimeSpans) -> Floats:
    """Return each span's integral if the integrand is constant between its jumps; otherwise NaN."""
    bounded = len(spans) and np.isfinite(spans.end - spans.start).all()
    if integrand.time_dependence == TimeDependence.SMOOTH or not bounded:
        return np.full(len(spans), np.nan)
    cuts = jump_cuts(switches([integrand]), evaluator_at_starts(policies, spans), spans)
    mesh = Mesh.through(spans, {None: cuts})
    steps = np.flatnonzero(~mesh.last)
    values = MeshEvaluator.along(policies, spans, mesh.span[steps], mesh.inside[steps]).full(integrand)
    return np.bincount(mesh.span[steps], values * mesh.length[steps], len(spans)).astype(float)


def _constant_exits(force: Expr, rivals: Expr, policies: Policies, spans: TimeSpans) -> Floats:
    """Return the share that exits in each span on which the forces are valid and constant; NaN in the
    others.
    """
    shares = np.full(len(spans), np.nan)
    if max(force.time_dependence, rivals.time_dependence) == TimeDependence.SMOOTH:
        return shares
    length = spans.end - spans.start
    middle = MeshEvaluator(policies, spans.rows, spans.start + length / 2, spans.entered)
    exit_force, rival_force = middle.full(force), middle.full(rivals)
    total = exit_force + rival_force
    np.divide(
        -np.expm1(-total * length) * exit_force,
        total,
        out=shares,
        where=(exit_force >= 0) & (rival_force >= 0) & (length > 0),
    )
    span, t = jump_cuts(switches([force, rivals]), evaluator_at_starts(policies, spans), spans)
    shares[span[(t > spans.start[span] + SAME_DATE) & (t < spans.end[span] - SAME_DATE)]] = np.nan
    return shares


@lru_cache(maxsize=64)
def exits_graph(force: Expr, rivals: Expr) -> StateGraph:
    """Return a model whose value is the share of lives that a force takes, in competition with its rivals."""
    moves = (edge("", 0, 1, force), *([] if rivals is ZERO else [edge("", 0, 1, rivals)]))
    claim = Claim("", 0, ONE, moves[0], np.ones(1, dtype=bool))
    return StateGraph([Model(("in", "out"), ("exits",), (1.0,), moves, (), (claim,), NEVER)])


@lru_cache(maxsize=64)
def integral_graph(integrand: Expr) -> StateGraph:
    """Return a model whose value is the integral of a formula over the time that it runs."""
    return StateGraph(
        [Model(("in",), ("integral",), (1.0,), (), (StatePayment("", 0, 0, integrand),), (), NEVER)]
    )


def _solve(
    graph: StateGraph, policies: Policies, rows: Indices, entered: Floats, start: Floats, end: Floats
) -> tuple[Floats, ThieleError | None]:
    integrals = np.where(np.isnan(start + end), np.nan, 0.0)
    spans = np.flatnonzero(end > start)
    if not len(spans):
        return integrals, None
    problem = Problem(graph.models[0], graph, policies.select(rows[spans]), end[spans])
    solver = ModelSolver(problem, Queries.of(np.arange(len(spans)), start[spans], 0, entered[spans]))
    values, _ = solver.refine_to_tolerance()
    faulty = values[problem.fault_column] > NEGLIGIBLE
    integrals[spans] = np.where(faulty, np.nan, values[0])
    return integrals, next(solver.causes(np.flatnonzero(faulty)[:1])) if faulty.any() else None
