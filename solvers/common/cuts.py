"""Where time must be cut: on dates, and wherever a formula jumps or bends."""

from collections.abc import Callable, Iterable

import numpy as np

from ...specs import limits
from ...specs.arrays import Flags, Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ...specs.model.expression import (
    RESERVE,
    SAME_DATE,
    TIME,
    Expr,
    T,
    TimeDependence,
    field,
    slope,
    substitute,
    walk,
)
from ...specs.model.operations import position
from ...specs.model.resolved import Dates, Model
from .evaluator import MeshEvaluator
from .mesh import NO_CUTS, Cuts, Mesh, TimeSpans, integer_ranges, join_cuts
from .state_graph import Block
from .tolerances import RESERVE_NOISE, ROUNDING_OF_SUMS, TIME_RESOLUTION

# Within a step of a year or less. Those beside the ends show whether the formula turns just inside them.
_SAMPLES = np.array([0, 1e-5, *np.arange(1, 8) / 8, 1 - 1e-5, 1])[:, None]
# The exponents at which a bell-shaped exp(-x^2) is cut, so that nodes fall on its flanks.
BELL = np.array([-40.0, -9, -1])
# For one policy. Each jump moves the reserve and so the other jumps, which are then searched for again.
_MOST_RESERVE_JUMPS = 25_000

ReserveLookup = Callable[[Expr, MeshEvaluator], Floats]


class TooManyJumps(ThieleError):
    """A formula rounds a changing amount so finely that time cannot be cut at each of its jumps."""

    switch: Expr

    @classmethod
    def of(cls, switch: Expr, limit: int) -> "TooManyJumps":
        """Return the error for the operation `switch`, which jumps more than `limit` times for one policy."""
        error = cls(
            f"round, floor or ceil makes this jump more than the limit of {limit:,} times between dates. "
            "Leave the amount unrounded, round it to fewer digits, or give the move or payment a frequency."
        )
        error.switch = switch
        return error


def evaluator_at_starts(policies: Policies, spans: TimeSpans) -> MeshEvaluator:
    """Return an evaluator with one point for each span, at its start."""
    return MeshEvaluator.along(policies, spans, np.arange(len(spans)), spans.start)


def date_cuts(dates: Dates, evaluator: MeshEvaluator, spans: TimeSpans) -> Cuts:
    """Return the `dates` that fall within each span, but none before entry.

    `evaluator` is at the spans' starts.
    """
    start, end = evaluator.full(dates.start), evaluator.full(dates.end)
    for expr, values in ((dates.start, start), (dates.end, end)):
        if np.isnan(values).any():
            cause = evaluator.why_missing(expr, (int(np.isnan(values).argmax()),))
            raise cause or ThieleError("a time is not a number. Check the formulas of at, start and end.")
    low, high = np.maximum(spans.start, 0) - SAME_DATE, spans.end + SAME_DATE
    if dates.frequency is None:
        span = np.flatnonzero((start >= low) & (start <= high))
        return Cuts(span, start[span])
    frequency, offset = dates.frequency, dates.offset
    with np.errstate(invalid="ignore"):
        limit = end + (SAME_DATE if dates.on_end else -SAME_DATE)
        whole = np.floor((end + SAME_DATE - start) * frequency)
        first = np.maximum(np.ceil((low - start) * frequency - offset), 0)
        final = np.floor((np.minimum(limit, high) - start) * frequency - offset)
        span, k = integer_ranges(first, (np.minimum(final, whole - 1) if dates.broken else final) - first + 1)
        cuts = Cuts(span, start[span] + (k + offset) / frequency)
        if not dates.broken:
            return cuts
        begins = start + whole / frequency
        date = begins + offset * (end - begins)
        span = np.flatnonzero((whole >= 0) & (end - begins > SAME_DATE) & (date >= low) & (date <= high))
    return join_cuts([cuts, Cuts(span, date[span])])


def switches(exprs: Iterable[Expr]) -> list[tuple[Expr, Expr]]:
    """Return the operations that change branch as time runs, inner ones first, each with its driver.

    A driver is the expression whose value decides the branch: for `min(a, b)` it is `a - b`.
    """
    pairs = []
    for expr in walk(exprs, _time_dependent_operands):
        driver = None
        if expr.op in ("less", "equal", "min", "max") and expr.args[0] is not expr.args[1]:
            driver = expr.args[0] - expr.args[1]
        elif expr.op in ("floor", "index", "abs", "sqrt", "log") or (
            expr.op == "pow" and not _whole_power(expr)
        ):
            driver = expr.args[0]
        elif expr.op == "div":
            driver = expr.args[1]
        elif expr.op == "exp" and any(
            _is_square(inner) for inner in walk(expr.args, _time_dependent_operands)
        ):
            # A bell may be narrow enough to lie between the nodes, so it is cut on its way up and down.
            pairs.append((position(BELL, expr.args[0]), expr.args[0]))
        if driver is not None and driver.time_dependence == TimeDependence.SMOOTH:
            pairs.append((expr, driver))
    return pairs


def _is_square(expr: Expr) -> bool:
    squared = (expr.op == "pow" and _whole_power(expr)) or (expr.op == "mul" and expr.args[0] is expr.args[1])
    return squared and expr.args[0].time_dependence == TimeDependence.SMOOTH


def _whole_power(expr: Expr) -> bool:
    power = expr.args[1].constant
    return power is not None and power >= 0 and power == round(power)


def _time_dependent_operands(expr: Expr) -> Iterable[Expr]:
    """Return the subexpressions whose jumps and bends show in `expr`."""
    if TIME not in expr.reads:
        return ()
    # An integral bends where what it integrates jumps.
    if expr.op == "integral":
        return (*expr.args, *(substitute(expr.data[0], {T: time}) for time in expr.args))
    if expr.op == "pv":
        return (*expr.args, *expr.data.breaks(*expr.args))
    if expr.op == "continuous_account":
        return (*expr.args, substitute(expr.data.change, {T: expr.args[0], field(expr.data.balance): expr}))
    return expr.operands


def jump_cuts(pairs: Iterable[tuple[Expr, Expr]], evaluator: MeshEvaluator, spans: TimeSpans) -> Cuts:
    """Return the times strictly within the spans at which the switches that read no reserve change branch.

    `pairs` come from `switches`, and `evaluator` is at the spans' starts. A driver that is linear in time is
    solved exactly, and any other is searched.
    """
    cuts, curved, done = [], [], set()
    for switch, driver in pairs:
        identity = (driver, switch.data if switch.op == "index" else switch.op == "floor")
        if RESERVE in driver.reads or identity in done:
            continue
        done.add(identity)
        if (rise := slope(driver, T)) is None:
            curved.append((switch, driver))
            continue
        first, speed = evaluator.full(driver), evaluator.full(rise)
        with np.errstate(invalid="ignore"):
            span, level = _levels(switch, first, first + speed * (spans.end - spans.start))
        cuts.append(Cuts(span, spans.start[span] + (level - first[span]) / speed[span]))
    for switch, driver in curved:
        mesh = Mesh.through(spans, {None: _within(join_cuts(cuts), spans)})
        cuts.append(search_crossings(switch, driver, evaluator.policies, mesh.at_most(1)))
    return _within(join_cuts(cuts), spans)


def _within(cuts: Cuts, spans: TimeSpans) -> Cuts:
    keep = (cuts.t > spans.start[cuts.span]) & (cuts.t < spans.end[cuts.span])
    return Cuts(cuts.span[keep], cuts.t[keep])


def _levels(switch: Expr, x: Floats, y: Floats) -> tuple[Indices, Floats]:
    """Return the driver's values between each x and y at which the switch changes branch.

    The first array has the index into x and y of each value, and the second has the values.
    """
    low, high = np.minimum(x, y), np.maximum(x, y)
    moving = np.isfinite(low) & np.isfinite(high) & (low < high)
    low, high = np.where(moving, low, 0.5), np.where(moving, high, 0.25)
    if switch.op == "floor":
        return integer_ranges(np.ceil(low), np.floor(high) - np.ceil(low) + 1)
    levels = switch.data.keys if switch.op == "index" else np.zeros(1)
    first = np.searchsorted(levels, low)
    owner, place = integer_ranges(first, np.searchsorted(levels, high, side="right") - first)
    return owner, levels[place.astype(np.intp)]


def search_crossings(
    switch: Expr,
    driver: Expr,
    policies: Policies,
    mesh: Mesh,
    reserves: ReserveLookup | None = None,
    among: Flags | bool = True,
) -> Cuts:
    """Return the times at which a driver crosses the switch's levels, by sampling and bisection.

    The driver must be smooth within each step of `mesh`. `reserves` gives any reserves that it reads, and
    `among` flags the steps to search.
    """

    def value(steps: Indices, t: Floats) -> Floats:
        evaluator = MeshEvaluator.along(policies, mesh.spans, mesh.span[steps], t, mesh.inside[steps])
        return evaluator.reading(reserves).full(driver)

    steps = np.flatnonzero(~mesh.last & among)
    if not len(steps):
        return NO_CUTS
    t = mesh.t[steps] + _SAMPLES * mesh.length[steps]
    values = np.clip(value(steps, t), -1e300, 1e300)
    _sharpen_turns(t, values, lambda owners, times: value(steps[owners], times))
    # A reserve that stays at a level only wavers about it by rounding.
    noise = RESERVE_NOISE * np.nanmax(np.abs(values), initial=0) if reserves else 0
    if switch.op == "floor":
        crossings = np.nansum(np.abs(np.diff(np.floor(values), axis=0)), axis=0)
        limit = _MOST_RESERVE_JUMPS if reserves else limits.STEPS
        if np.bincount(mesh.span[steps], crossings).max() > limit:
            raise TooManyJumps.of(switch, limit)
    owner, level = _levels(switch, values[:-1].ravel(), values[1:].ravel())
    before, after = values[:-1].ravel()[owner], values[1:].ravel()[owner]
    varying = (np.ptp(values, axis=0) > noise)[owner % len(steps)]
    owner, level, before, after = owner[varying], level[varying], before[varying], after[varying]
    steps, low, high = steps[owner % len(steps)], t[:-1].ravel()[owner], t[1:].ravel()[owner]
    # A level met on a sample, as at the end of a step, needs no search.
    high, low = np.where(before == level, low, high), np.where(after == level, high, low)
    while len(unresolved := np.flatnonzero(high - low > TIME_RESOLUTION * np.maximum(np.abs(high), 1))):
        middle = (low[unresolved] + high[unresolved]) / 2
        early = (value(steps[unresolved], middle) < level[unresolved]) == (
            before[unresolved] < level[unresolved]
        )
        low[unresolved[early]], high[unresolved[~early]] = middle[early], middle[~early]
    return Cuts(mesh.span[steps], high)


def _sharpen_turns(t: Floats, values: Floats, value: Callable[[Indices, Floats], Floats]) -> None:
    """Move each sample that is a peak or a trough onto the true one, so that no brief crossing is missed."""
    rise = np.diff(values, axis=0)
    rise = np.where(np.abs(rise) > ROUNDING_OF_SUMS * np.abs(values[1:]), np.sign(rise), 0)
    sample, step = np.nonzero((rise[:-1] != 0) & (rise[1:] != rise[:-1]))
    if not len(step):
        return
    low, high, sign = t[sample, step], t[sample + 2, step], rise[sample, step]
    for _ in range(14):
        grid = low + np.linspace(0, 1, 9)[:, None] * (high - low)
        best = np.nan_to_num(value(step, grid) * sign, nan=-np.inf).argmax(axis=0)
        width = (high - low) / 8
        low, high = np.maximum(low + (best - 1) * width, low), np.minimum(low + (best + 1) * width, high)
    t[sample + 1, step] = (low + high) / 2
    values[sample + 1, step] = value(step, (low + high) / 2)


def block_dates(models: Iterable[Model], block: Block) -> list[Dates]:
    """Return the distinct sets of dates on which a move or a payment falls in the block's states."""
    schedules: list[Dates | None] = []
    for model in models:
        schedules += [move.dates for move in model.moves if np.isin(move.sources, block.states).any()]
        schedules += [payment.dates for payment in model.state_payments if payment.state in block.states]
    return [dates for dates in dict.fromkeys(schedules) if dates is not None]


def mark_cuts(marks: Floats, spans: TimeSpans) -> tuple[Cuts, Indices]:
    """Return the `marks`, by (policy, mark), that fall within each span, and the column of each."""
    times = marks[spans.rows]
    span, place = np.nonzero(
        (times >= spans.start[:, None] - SAME_DATE) & (times <= spans.end[:, None] + SAME_DATE)
    )
    return Cuts(span, times[span, place]), place
