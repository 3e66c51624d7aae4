"""A model's expressions, read for simulated lives."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ENTRY, RESERVE, Enclosure, Expr, reads
from ...specs.model.resolved import Dates, Model
from ..common.cuts import date_cuts, jump_cuts, switches
from ..common.evaluator import MeshEvaluator
from ..common.mesh import Cuts, Mesh, TimeSpans, join_cuts, sort_keys
from ..common.polynomial_fits import FittedCurves, fit, primitive, running_sums
from ..common.problem import Queries
from ..common.state_graph import StateGraph
from ..common.tolerances import FORCE_ROUNDING, INFINITE_FORCE, NEGLIGIBLE

# The relative error of a fitted curve and the most halvings: as a rule, and where sampling noise hides more.
_TIGHT_FIT, _LOOSE_FIT = (1e-11, 60), (1e-5, 22)

CERTAIN_HAZARD = 100.0  # a hazard that nobody outlasts; the cap keeps later sums precise
_POINTS_AT_ONCE = 25_000
_FEW_SPANS = 100

ReserveSource = Callable[[Expr, Indices, Floats, Floats], Floats]
"""From a "reserve" expression, policies, times of entry and dates, to discounted reserves."""


class LifeEvaluator:
    """Evaluates a model's expressions for simulated lives, and fits curves to them.

    `earliest` and `horizon` bound the time of each policy, in years since entry. The owner sets `reserves`.
    """

    reserves: ReserveSource
    # While lives are drawn, each one's own curves may be fitted loosely: their noise dwarfs what that leaves.
    sampling = False

    def __init__(self, model: Model, policies: Policies, earliest: Floats, horizon: Floats) -> None:
        self.model, self.graph = model, StateGraph(model.family)
        # A copy, so that nothing which the solver has worked out is remembered.
        self.policies = Policies(policies.size, policies.fields)
        self.horizon = horizon
        self.full_spans = TimeSpans(
            np.arange(policies.size), earliest, np.maximum(horizon, earliest), earliest
        )
        self._integrals: dict[Expr, FittedCurves] = {}
        evaluator = self

        class OwnPoints(MeshEvaluator):
            def solved(self, expr: Expr) -> Floats:
                return (
                    super().solved(expr)
                    if isinstance(expr.data, Enclosure)
                    else evaluator._solved(expr, self)
                )

        self._points = OwnPoints

    def at(self, rows: Indices, t: Floats, entered: Floats) -> MeshEvaluator:
        """An evaluator for these policies, times and times of entry into the state."""
        return self._points(self.policies, rows, t, entered)

    def reads_stay(self, exprs: Iterable[Expr], state: int) -> bool:
        """Whether these differ between lives of one policy, by when they entered the state."""
        names = reads(exprs)
        return ENTRY in names or (RESERVE in names and bool(self.graph.reads_stay[state]))

    def dates(self, dates: Dates, spans: TimeSpans) -> Cuts:
        """The dates that fall in each span, as the index of the span and the time."""
        return date_cuts(dates, self.at(spans.rows, spans.start, spans.entered), spans)

    def mesh(self, spans: TimeSpans, exprs: Iterable[Expr], dates: Iterable[Dates] = ()) -> Mesh:
        """A mesh of the spans, cut on the dates and where the expressions or a reserve in them may jump."""
        exprs, dates = list(exprs), list(dates)
        if RESERVE in reads(exprs):
            more, more_dates = self.read_in(range(len(self.model.states)))
            exprs, dates = exprs + more, dates + more_dates
        cuts: dict[Hashable, Cuts] = {
            schedule: self.dates(schedule, spans) for schedule in dict.fromkeys(dates)
        }
        start = self.at(spans.rows, spans.start, spans.entered)
        cuts[None] = join_cuts([jump_cuts(switches(exprs), start, spans)])
        return Mesh.through(spans, cuts)

    def in_steps(self, mesh: Mesh) -> Mesh:
        """The mesh with steps so short that no bump in a formula slips between the nodes."""
        return mesh.at_most(1 if self._loose(mesh) else 0.25)

    def _loose(self, mesh: Mesh) -> bool:
        return self.sampling and len(mesh.spans) > _FEW_SPANS

    def read_in(self, states: Iterable[int]) -> tuple[list[Expr], list[Dates]]:
        """The expressions that are read in these states on any basis, and the dates of their payments and
        moves.
        """
        states, models = list(states), self.model.family
        dates = [due.dates for m in models for due in m.state_payments if due.state in states]
        dates += [move.dates for m in models for move in m.moves if np.isin(move.sources, states).any()]
        exprs = [*self.graph.expressions(states), *(m.discount for m in models)]
        return exprs, [schedule for schedule in dates if schedule is not None]

    def curves(self, mesh: Mesh, exprs: Sequence[Expr], forces: bool = False) -> FittedCurves:
        """Polynomial fits of the expressions on the mesh.

        If they are `forces`, they are capped, and a negative value is marked as missing.
        """

        def sample(step: Indices, t: Floats) -> Floats:
            points = self._points.along(self.policies, mesh.spans, mesh.span[step], t, mesh.inside[step])
            values = np.array([points.full(expr) for expr in exprs]).reshape(len(exprs), *t.shape)
            return (
                np.where(values >= -FORCE_ROUNDING, np.clip(values, 0, INFINITE_FORCE), np.nan)
                if forces
                else values
            )

        tolerance, halvings = _LOOSE_FIT if self._loose(mesh) else _TIGHT_FIT
        unit = 0.1 if forces else None
        return FittedCurves(mesh, fit(sample, mesh.t, mesh.length, tolerance, unit, halvings=halvings))

    def entry_spans(
        self, lives: Queries, end: Floats, dates: Iterable[Dates]
    ) -> Iterator[tuple[Indices, TimeSpans, Indices]]:
        """Yield batches with one span of time for each policy and time of entry, which lasts until `end`.

        A batch is the indices of its lives, its spans, and the index of each life's span.
        """
        label = lives.entered if self.policies.size == 1 else sort_keys(lives.rows, lives.entered)
        order = np.argsort(label)
        new = np.append(True, label[order][1:] != label[order][:-1])
        first, span_of = np.append(np.flatnonzero(new), len(order)), np.cumsum(new) - 1
        begin = np.minimum.reduceat(lives.t[order], first[:-1])
        finish = np.maximum(np.maximum.reduceat(end[order], first[:-1]), begin)
        work = np.cumsum(2 + (finish - begin) * (2 + sum(schedule.frequency or 0 for schedule in dates)))
        bounds = np.append(np.flatnonzero(np.diff(work // _POINTS_AT_ONCE, prepend=-1)), len(work))
        for low, high in pairwise(bounds):
            representatives, members = order[first[low:high]], slice(first[low], first[high])
            spans = TimeSpans(
                lives.rows[representatives], begin[low:high], finish[low:high], lives.entered[representatives]
            )
            yield order[members], spans, span_of[members] - low

    def _solved(self, expr: Expr, points: MeshEvaluator) -> Floats:
        shape = points.full(expr.args[0]).shape
        rows = np.arange(self.policies.size) if points.rows is None else points.rows
        given: Any = (rows, 0.0 if points.entered is None else points.entered, *map(points, expr.args))
        rows, entered, *times = (np.broadcast_to(array, shape).ravel() for array in given)
        known = np.flatnonzero(np.isfinite(sum(times)))
        rows, entered, *times = (array[known] for array in (rows, entered, *times))
        values = np.full(shape, np.nan)
        if not len(known):
            return values
        if expr.op == "reserve":
            values.flat[known] = self.reserves(expr, rows, entered, *times)
        elif expr.op == "integral":
            values.flat[known] = self._integral(expr.data[0], rows, *times)
        else:
            values.flat[known] = self._exits(expr.data, rows, entered * (ENTRY in expr.reads), *times)
        return values

    def _integral(self, integrand: Expr, rows: Indices, start: Floats, end: Floats) -> Floats:
        known = self._integrals.get(integrand)
        spans = self.full_spans if known is None else known.mesh.spans
        low, high = np.minimum(start, end), np.maximum(start, end)
        if known is None or (low < spans.start[rows]).any() or (high > spans.end[rows]).any():
            spans = TimeSpans(spans.rows, spans.start.copy(), spans.end.copy(), spans.entered)
            np.minimum.at(spans.start, rows, low)
            np.maximum.at(spans.end, rows, high)
            known = self.curves(self.in_steps(self.mesh(spans, [integrand])), [integrand])
            self._integrals[integrand] = known
        return known.integrals(rows, start, end)[0]

    def _exits(
        self, forces: Sequence[Expr], rows: Indices, entered: Floats, start: Floats, end: Floats
    ) -> Floats:
        """The share that one force takes beside another, to which it keeps its proportion in a step."""
        columns = np.array([rows, entered, start, np.maximum(start, end)])
        order = np.lexsort(columns)
        new = np.append(True, np.diff(columns[:, order]).any(axis=0))
        _, entered, start, end = columns[:, order[new]]
        mesh = self.in_steps(self.mesh(TimeSpans(rows[order[new]], start, end, entered), forces))
        pieces = self.curves(mesh, forces, forces=True).pieces
        hazard, rivals = (primitive(powers, pieces.length).sum(axis=0) for powers in pieces.powers)
        span_of, total = mesh.span[pieces.span], hazard + rivals
        before = running_sums(np.minimum(total, CERTAIN_HAZARD))[:-1]
        present = np.exp(before[np.searchsorted(span_of, span_of)] - before)
        taken = present * -np.expm1(-total) * hazard / np.where(total > 0, total, 1)
        taken[pieces.missing.any(axis=0) & (present > NEGLIGIBLE)] = np.nan
        shares = np.empty(len(rows))
        shares[order] = np.bincount(span_of, taken)[np.cumsum(new) - 1]
        return shares
