"""Probabilities of exactly 1, which have no derivative: they cannot rise, and no scale applies to them."""

from collections.abc import Sequence

import numpy as np

from ...specs.model.evaluation import Policies
from ...specs.model.expression import ENTRY, TIME, Expr, walk
from ...specs.model.resolved import Model
from ..common.evaluator import MeshEvaluator
from ..common.horizons import horizons
from ..common.problem import Queries
from .inputs import parts_read
from .results import Gradient

_YEAR_ROUND = 1.0  # a rate may be read as at the start or the end of its own year


def certain_cells(lookups: Sequence[Expr], model: Model, policies: Policies, queries: Queries) -> Gradient:
    """Return NaN for each cell of 1 that these look-ups may read before the policies end."""
    if not lookups or not len(queries):
        return Gradient()
    end = horizons(model, policies, np.zeros(policies.size))[0][queries.rows] + _YEAR_ROUND
    bounded = np.isfinite(end).all() and all(
        part.op != "pv" for part in walk(model.expressions(), parts_read)
    )
    # Ages, years and stays only rise with the time, and only fall or only rise with the time of entry.
    start = queries.t - _YEAR_ROUND
    corners = [
        (start, np.minimum(queries.entered, start)),
        (start, start),
        (end, queries.entered),
        (end, end),
    ]
    reads = [MeshEvaluator(policies, queries.rows, np.array(t), entered) for t, entered in corners]
    total = Gradient()
    for lookup in lookups:
        certain = lookup.data.values == 1
        for index, places in zip(lookup.args, np.indices(certain.shape, sparse=True), strict=True):
            if bounded and _rises_and_falls_plainly(index, policies):
                seen = [read(index) for read in reads]
                # Where an index is missing, so is the comparison, and no cell is ruled out.
                certain &= ~(
                    (places < np.min([*map(np.min, seen)])) | (places > np.max([*map(np.max, seen)]))
                )
        total += Gradient(cells={lookup.data.name: np.where(certain, np.nan, 0.0)})
    return total


def _rises_and_falls_plainly(index: Expr, policies: Policies) -> bool:
    known = index.reads <= policies.fields.keys() | {TIME, ENTRY}
    return known and all(part.operator.in_dates or part.op == "index" for part in walk([index]))
