"""How a probability for a year is scaled, and spread over that year as a force."""

from dataclasses import dataclass, replace

from ..model import operations as ops
from ..model.accounts import is_balance
from ..model.expression import ENTERED, ENTRY, ONE, ZERO, Expr, T, TimeDependence, apply, substitute, walk
from ..model.paths import is_log_index

_SUDDEN = 1e25  # a force that empties a state at once, yet keeps its proportion to its rivals


@dataclass(frozen=True)
class ResolvedRate:
    """A rate as a force per year, with what is needed to combine it with other dependent rates."""

    key: str
    force: Expr  # acting alone
    dependent: bool = False
    q: Expr = ZERO  # the year's probability, unless the rate is a plain force
    fraction: Expr = ZERO  # of that year, gone by
    fractional: str = "uniform"
    start: Expr = ZERO  # of that year
    length: Expr = ONE  # of that year, which a table by claim duration may make a week or a month
    unscaled: Expr | None = None  # `q` before any scale or improvement; None for a force
    from_force: bool = False  # whether `q` was worked out from a force

    def with_probability(self, q: Expr) -> "ResolvedRate":
        """Give the rate that is spread over its year as this one is, with another probability."""
        return replace(self, q=q, force=q * force_per_unit(q, self.fraction, self.fractional) / self.length)


def force_per_unit(q: Expr, fraction: Expr, fractional: str) -> Expr:
    """The force of a yearly probability q, divided by q, when `fraction` of the year has gone by."""
    if fractional == "uniform":
        return ONE / (1 - fraction * q)
    if fractional == "balducci":
        return ops.choose_at_edge(ops.exceeds(1, q), ONE / (1 - (1 - fraction) * q), _SUDDEN)
    return ops.choose_at_edge(ops.exceeds(q, 0), ops.least(-apply("log1p", -q), _SUDDEN) / q, 1)


def yearly_scale(scale: Expr, start: Expr, now: Expr) -> Expr:
    """Give a scale for a yearly figure: its jumps act when they come, and its smooth parts at `start`.

    A balance that grows, or the index of a path, is read whole, and no earlier than the valuation date `now`.
    Its steps and its growth belong together, so it would mean nothing to read them at different times.
    """
    changes = {T: start}
    for part in walk([scale]):
        if part.time_dependence < TimeDependence.SMOOTH:
            changes[part] = part
        elif is_balance(part) or is_log_index(part):
            changes[part] = substitute(part, {T: ops.greatest(start, now)})
    return in_stay(substitute(scale, changes), start)


def from_today(q: Expr, start: Expr, now: Expr) -> Expr:
    """Have a year's probability read its balances on the valuation date, if the year began before that."""
    balances = filter(is_balance, walk([q]))
    return substitute(q, {part: substitute(part, {start: ops.greatest(start, now)}) for part in balances})


def in_stay(expr: Expr, time: Expr) -> Expr:
    """Read the stay at `time` as no less than 0, since a year may begin before the stay does."""
    stay = time - ENTERED
    return substitute(expr, {stay: ops.greatest(stay, 0)}) if ENTRY in expr.reads else expr
