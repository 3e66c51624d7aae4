"""Schedules of dates as formulas of the time."""

from ...specs.model import operations as ops
from ...specs.model.expression import NEVER, ONE, Expr, T
from ...specs.model.resolved import Dates


def on_dates_only(expr: Expr, dates: Dates) -> Expr:
    """The formula that is `expr` on the dates, and 0 at any other time."""
    if dates.frequency is None:
        return ops.choose(ops.equal(T, dates.start), expr)
    falls = ops.equal(T - dates.start, _after_start(dates, dates.frequency, T))
    if not dates.broken or dates.end is NEVER:
        return ops.choose(falls, ops.choose(before_end(dates, T), expr))
    begins = dates.start + ops.floor((dates.end - dates.start) * dates.frequency) / dates.frequency
    in_whole_period = ops.at_most(T + (1 - dates.offset) / dates.frequency, dates.end)
    is_last = ops.less(begins, dates.end) * ops.equal(T, begins + dates.offset * (dates.end - begins))
    return ops.choose(ops.choose(in_whole_period, falls, is_last), expr)


def _after_start(dates: Dates, frequency: float, t: Expr) -> Expr:
    """The years from the start of a periodic schedule to its date nearest to `t`, as if it had no end."""
    number = ops.floor((t - dates.start) * frequency - dates.offset + 0.5)
    return (ops.greatest(number, 0) + dates.offset) / frequency


def nearest_date(dates: Dates, t: Expr) -> Expr:
    """The date nearest to `t`, as if the schedule had no end."""
    return dates.start if dates.frequency is None else dates.start + _after_start(dates, dates.frequency, t)


def before_end(dates: Dates, t: Expr) -> Expr:
    """1 if the schedule has not ended by the time `t`, and otherwise 0."""
    if dates.frequency is None or dates.end is NEVER:
        return ONE
    return (ops.at_most if dates.on_end else ops.less)(t, dates.end)
