"""Probabilities of exactly 1, which have no derivative: they cannot rise, and no scale applies to them."""

from collections.abc import Sequence

import numpy as np

from ...specs.model.evaluation import BLOCK, Policies
from ...specs.model.expression import ENTRY, TIME, Expr, walk
from ...specs.model.resolved import Model
from ..common.evaluator import MeshEvaluator
from ..common.horizons import horizons
from ..common.problem import Queries
from .inputs import parts_read
from .results import Gradient

_MARGIN = 1.0  # years, since a rate may be read as at the start or the end of its own year


def certain_cells(lookups: Sequence[Expr], model: Model, policies: Policies, queries: Queries) -> Gradient:
    """Return NaN for each cell of 1 that these look-ups may read before the policies end."""
    if not lookups or not len(queries):
        return Gradient()
    total, ranges = (
        Gradient(),
        _ranges([index for each in lookups for index in each.args], model, policies, queries),
    )
    for lookup in lookups:
        certain = lookup.data.values == 1
        for index, places in zip(lookup.args, np.indices(certain.shape, sparse=True), strict=True):
            least, greatest = ranges.get(index, (np.nan, np.nan))
            certain &= ~((places < least) | (places > greatest))
        total += Gradient(cells={lookup.data.name: np.where(certain, np.nan, 0.0)})
    return total


def _ranges(
    indices: Sequence[Expr], model: Model, policies: Policies, queries: Queries
) -> dict[Expr, tuple[float, float]]:
    """The least and the greatest value of each index for which they are evident, which may be missing.

    Ages, years and stays only rise with the time, and only rise or only fall with the time of entry.
    """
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
