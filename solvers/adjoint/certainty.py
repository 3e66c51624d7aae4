"""Probabilities of exactly 1, which have no derivative: they cannot rise, and no scale applies to them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.evaluation import BLOCK, Policies
from ...specs.model.expression import ENTRY, TIME, Expr, walk
from ..common.evaluator import MeshEvaluator
from ..common.grouping import group_rows
from ..common.horizons import horizons
from ..common.problem import Queries
from .caps import ROUNDING, worked_out_values
from .formulas import of_formulas
from .inputs import parts_read
from .results import Gradient
from .weighted_total import WeightedTotal

_MARGIN = 1.0  # years, since a rate may be read as at the start or the end of its own year
_STEP = 0.25  # years between the times at which a capped probability is looked at
_LONGEST = 130  # years for which it is looked at
_POINTS = 8192  # at which it is worked out at once
_KINDS, _SHARE_OF_POLICIES = 512, 0.02  # so many kinds of policy are looked at, or this share if it is more


def certain_cells(lookups: Sequence[Expr], total: WeightedTotal) -> Gradient:
    """Return NaN for each cell of 1 that these look-ups may read before the policies end."""
    if not lookups or not len(total.queries):
        return Gradient()
    missing, ranges = Gradient(), _ranges([index for each in lookups for index in each.args], total)
    for lookup in lookups:
        certain = lookup.data.values == 1
        for index, places in zip(lookup.args, np.indices(certain.shape, sparse=True), strict=True):
            least, greatest = ranges.get(index, (np.nan, np.nan))
            certain &= ~((places < least) | (places > greatest))
        missing += Gradient(cells={lookup.data.name: np.where(certain, np.nan, 0.0)})
    return missing


def _ranges(indices: Sequence[Expr], total: WeightedTotal) -> dict[Expr, tuple[float, float]]:
    """The least and the greatest value of each index for which they are evident, which may be missing.

    Ages, years and stays only rise with the time, and only rise or only fall with the time of entry.
    """
    model, policies, queries = total.model, total.policies, total.queries
    end = horizons(model, policies, np.zeros(policies.size))[0]
    if not np.isfinite(end).all() or any(part.op == "pv" for part in walk(model.expressions(), parts_read)):
        return {}
    known = policies.fields.keys() | {TIME, ENTRY}
    seen: dict[Expr, list[float]] = {
        index: []
        for index in indices
        if index.reads <= known
        and all(part.operator.in_dates or part.op == "index" for part in walk([index]))
    }
    for first in range(0, len(queries), BLOCK):
        some = queries.select(np.arange(first, min(first + BLOCK, len(queries))))
        start, last, chosen = some.t - _MARGIN, end[some.rows] + _MARGIN, policies.select(some.rows)
        corners = [(start, np.minimum(some.entered, start)), (last, last)]
        corners += [(start, start), (last, some.entered)] * any(ENTRY in index.reads for index in seen)
        for t, entered in corners:
            read = MeshEvaluator(chosen, np.arange(len(t)), t, entered)
            for index, extremes in seen.items():
                extremes += [np.min(read(index)), np.max(read(index))]
    return {index: (float(np.min(extremes)), float(np.max(extremes))) for index, extremes in seen.items()}


def inputs_on_caps(caps: Sequence[Expr], total: WeightedTotal) -> Gradient:
    """Return NaN for each input that moves one of these capped probabilities while it is exactly 1.

    A solve cannot be relied on to show them, since nobody stays long enough to feel a change in a force that
    empties a state at once. So each probability is looked at every quarter, for one policy of each kind.
    """
    policies, missing = total.policies, Gradient()
    known = policies.fields.keys() | {TIME, ENTRY}
    for cap in caps if len(total.queries) else ():
        if not cap.reads <= known or any(part.operator.by_solver for part in walk([cap])):
            continue
        starts, years = _one_of_each_kind(cap, total)
        points = (years.max() + 1) ** (2 if ENTRY in cap.reads else 1) / _STEP
        batch = max(int(_POINTS / points), 1)
        for places in np.split(np.arange(len(starts)), range(batch, len(starts), batch)):
            read, shape = _quarters(policies, starts.select(places), years[places], ENTRY in cap.reads)
            if any(np.any(np.abs(read(value) - 1) <= ROUNDING) for value in worked_out_values(cap)):
                # A tie counts by the chance of meeting it, so one at an age that nobody reaches is no loss.
                staying = np.nan_to_num(1 - read.full(cap).reshape(shape), nan=1.0).clip(0, 1) ** _STEP
                chances = np.ones(shape)
                chances[:, 1:] = np.cumprod(staying[:, :-1], axis=1)
                missing += of_formulas(total.task, read, [(cap, chances.ravel())]) * 0.0
    return missing


def _one_of_each_kind(cap: Expr, total: WeightedTotal) -> tuple[Queries, Floats]:
    """A query for each of the commonest kinds of policy, and the most years that any of its kind has to run.

    Policies are of one kind if the ages, years and fields from which `cap` is worked out agree today.
    """
    varies, policies, queries = total.task.varies, total.policies, total.queries
    parts = walk([cap], lambda part: parts_read(part) if varies(part) else ())
    given = [part for part in parts if part.reads and (part.op == "field" or not varies(part))]
    queries = replace(queries, t=np.maximum(queries.t, 0))
    read = MeshEvaluator(policies, queries.rows, queries.t, queries.entered)
    every: Indices = np.arange(len(queries))
    first, kind = group_rows([np.zeros(len(queries)), *map(read.full, given)]) or (every, every)
    years = np.zeros(len(first))
    np.maximum.at(
        years, kind, horizons(total.model, policies, np.zeros(policies.size))[0][queries.rows] - queries.t
    )
    most = max(_KINDS, int(_SHARE_OF_POLICIES * len(queries)))
    commonest = np.argsort(-np.bincount(kind), kind="stable")[:most]
    return queries.select(first[commonest]), np.minimum(years[commonest], _LONGEST)


def _quarters(
    policies: Policies, starts: Queries, years: Floats, reads_stay: bool
) -> tuple[MeshEvaluator, tuple[int, int]]:
    """An evaluator at each quarter of the `years` after each start, and its shape by (start, quarter).

    If a formula `reads_stay`, a stay that begins in each of those years is a start too.
    """
    rows, t, entered, end = starts.rows, starts.t, starts.entered, starts.t + years
    if reads_stay:
        place, later = np.nonzero(np.arange(_LONGEST) < years[:, None])
        rows, end = np.append(rows, rows[place]), np.append(end, end[place])
        t, entered = (np.append(times, starts.t[place] + later) for times in (t, entered))
    times = t[:, None] + _STEP * np.arange(years.max(initial=0) / _STEP + 1)
    times = np.maximum(np.minimum(times, end[:, None] - 1e-6), t[:, None])  # the term's end begins no year
    rows, entered = np.repeat(rows, times.shape[1]), np.repeat(entered, times.shape[1])
    return MeshEvaluator(policies, rows, times.ravel(), entered), times.shape
