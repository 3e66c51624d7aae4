"""Lanes that need not be followed to the end, because another lane has the same future.

Once a waiting period or a guarantee is over, the stay may matter only through the day of the period on which
instalments fall. From then on, all who entered on that day of some period are alike.
"""

from collections.abc import Iterable, Sequence
from math import gcd

import numpy as np

from ..specs.base import SAME_DATE
from ..specs.expression import ENTERED, ENTRY, ONE, SOLVED, ZERO, Expr, Motion, T, slope, substitute, walk
from ..specs.model import Dates
from ..specs.tables import Floats, Indices
from .mesh import Lanes, keys
from .points import Points

_SAME_DAY = 2e-11  # years


def merges(
    exprs: Iterable[Expr], dates: Sequence[Dates], lanes: Lanes, points: Points, latest: Floats
) -> tuple[Indices, Indices, Floats] | None:
    """The lanes that can hand over, the lane that each joins, and when; no earlier than `latest`.

    `exprs` are all the rates, amounts and factors of the block, and `points` are at the lanes' starts.
    """
    stays, frequencies = _last_stays(exprs), []
    for each in dates:
        starting, ending = (_as_stay(time) for time in (each.start, each.end))
        if stays is None or starting is None or ending is None:
            return None
        stays += [starting, ending]
        if each.frequency and ENTRY in each.start.reads and ENTRY not in each.end.reads:
            frequencies.append(each.frequency)
    if stays is None or any(frequency != int(frequency) for frequency in frequencies):
        return None
    settled = np.max([np.zeros(len(lanes)), *(points.full(stay) for stay in stays)], axis=0)
    period = 1 / gcd(*map(int, frequencies)) if frequencies else 0
    day = np.round(lanes.entered % period / _SAME_DAY) if period else np.zeros(len(lanes))
    order = np.argsort(lanes.entered, kind="stable")
    _, first, kind = np.unique(keys(lanes.rows, day)[order], return_index=True, return_inverse=True)
    leader = np.empty(len(lanes), dtype=np.intp)
    leader[order] = order[first[kind]]
    when = np.maximum(lanes.entered + settled, latest)
    running = (when >= lanes.start[leader]) & (
        when < np.minimum(lanes.end, lanes.end[leader]) - 2 * SAME_DATE
    )
    joining = np.flatnonzero(running & (leader != np.arange(len(lanes))))
    return (joining, leader[joining], when[joining]) if len(joining) else None


def _as_stay(time: Expr) -> Expr | None:
    """The stay at a time on the stay's clock, 0 for one on the policy's, and None for any other."""
    if ENTRY not in time.reads:
        return ZERO
    return substitute(time, {ENTERED: ZERO}) if slope(time, ENTERED) is ONE else None


def _last_stays(exprs: Iterable[Expr]) -> list[Expr] | None:
    """Lengths of stay past which the expressions no longer depend on it; None if they may for ever."""
    crossings: dict[Expr, Expr | None] = {}

    def into(expr: Expr) -> Sequence[Expr]:
        crossings[expr] = _crossing(expr) if ENTRY in expr.reads else ZERO
        return expr.operands if crossings[expr] is None else ()

    for part in walk(exprs, into):
        if crossings[part] is None and (part is ENTERED or part.op in SOLVED):
            return None
    return [stay for stay in dict.fromkeys(crossings.values()) if stay is not None]


def _crossing(expr: Expr) -> Expr | None:
    """For a comparison of the stay with something fixed, or a cap on it: the stay at which they meet."""
    if expr.op not in ("less", "equal", "min"):
        return None
    # Whole years of stay meet a level within a year of when the stay itself does.
    sides = [arg.args[0] if arg.op == "floor" else arg for arg in expr.args]
    gap = sides[0] - sides[1]
    rise, fall = (found.constant if (found := slope(gap, time)) else None for time in (T, ENTERED))
    if not rise or fall != -rise:
        return None
    if expr.op == "min" and expr.args[rise > 0].motion != Motion.FIXED:
        return None
    at_arrival = substitute(gap, {T: ZERO, ENTERED: ZERO})
    floors = [arg for arg in expr.args if arg.op == "floor"]
    if at_arrival.motion != Motion.FIXED or (floors and all(arg.motion != Motion.FIXED for arg in expr.args)):
        return None
    return (2 * len(floors)) / abs(rise) - at_arrival / rise
