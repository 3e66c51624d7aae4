"""How a formula depends on the time, the time of entry and the stay, which is their difference."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ...specs.model import operations as ops
from ...specs.model.compounding import is_whole
from ...specs.model.expression import (
    ENTERED,
    ENTRY,
    JUMPING,
    ONE,
    SOLVER_OPS,
    TIME,
    ZERO,
    Expr,
    T,
    TimeDependence,
    apply,
    reads,
    slope,
    substitute,
    walk,
)
from ..common.cuts import switches

Switches = list[tuple[Expr, Expr]]  # operations that change branch, each with the expression that drives it

_MOST_TERMS = 6
_MOST_SUMMANDS = 20
_MIXED = "a formula changes branch at a stay that depends on the age or the time"
_drifts: "WeakKeyDictionary[Expr, float | None]" = WeakKeyDictionary()


class Unsupported(Exception):
    """The model is of a kind that the renewal equations do not cover. The message says why."""


def drift(expr: Expr) -> float | None:
    """How much the value rises if the time and the time of entry are both a year later.

    It is 0 for a function of the stay alone, 1 for a time, and None if there is no such constant.
    """
    if not expr.reads & {TIME, ENTRY}:
        return 0.0
    if expr is T or expr is ENTERED:
        return 1.0
    if expr not in _drifts:
        _drifts[expr] = _drift_of_operation(expr)
    return _drifts[expr]


def _drift_of_operation(expr: Expr) -> float | None:
    rises = [rise for arg in expr.operands if (rise := drift(arg)) is not None]
    if len(rises) < len(expr.operands) or expr.op in SOLVER_OPS:
        return None
    if not any(rises):
        return 0.0
    if expr.op == "add":
        return rises[0] + rises[1]
    if expr.op == "sub":
        return rises[0] - rises[1]
    if expr.op in ("less", "equal"):
        return 0.0 if rises[0] == rises[1] else None
    if expr.op == "require":
        return None if rises[1] else rises[0]
    constants = [arg.constant for arg in expr.operands]
    if expr.op == "mul" and any(constants):
        return (constants[0] or rises[0]) * (constants[1] or rises[1])
    if expr.op in ("div", "ratio") and constants[1]:
        return rises[0] / constants[1]
    return None


@lru_cache(maxsize=1024)
def simplified(expr: Expr) -> Expr:
    """The same formula, in which as few parts as possible mix the time with the time of entry."""
    return clocks_cancelled(_stays_parted(expr)) if {TIME, ENTRY} <= expr.reads else expr


def clocks_cancelled(expr: Expr) -> Expr:
    """The same formula, in which `age - stay` does not read the time, nor `entered + stay` the entry."""
    sums = (part for part in walk([expr]) if part.op in ("add", "sub") and {TIME, ENTRY} <= part.reads)
    return substitute(expr, {part: plain for part in sums if (plain := _on_one_clock(part)) is not None})


def _stays_parted(expr: Expr) -> Expr:
    """The same formula, with two cases for a stay that stops at a fixed time: `min(t, end) - entered`."""
    for stay in walk([expr]):
        stopped = stay.args[0] if stay.op == "sub" and ENTRY in stay.args[1].reads else ZERO
        for end in stopped.args if stopped.op == "min" and T in stopped.args else ():
            if end.time_dependence == TimeDependence.FIXED:
                before, after = (_stays_parted(substitute(expr, {stopped: time})) for time in (T, end))
                return ops.choose(ops.less(T, end), before, after)
    return expr


def _on_one_clock(total: Expr) -> Expr | None:
    """A sum without the time, or without the time of entry, if that cancels out of it; otherwise None."""
    for clock in (T, ENTERED):
        if slope(total, clock) is ZERO:
            return substitute(total, {clock: ZERO})
    counts, waiting = Counter[Expr](), [(total, 1)]
    while waiting and len(waiting) + len(counts) < _MOST_SUMMANDS:
        part, sign = waiting.pop()
        if part.op in ("add", "sub"):
            waiting += [(part.args[0], sign), (part.args[1], sign if part.op == "add" else -sign)]
        else:
            counts[part] += sign
    rest = sum((part * float(count) for part, count in counts.items() if count), ZERO)
    return None if waiting or {TIME, ENTRY} <= rest.reads else rest


def by_stay_alone(expr: Expr) -> bool:
    """Whether the value at a given stay is the same whenever the stay began."""
    return drift(expr) == 0


def is_smooth_in_entry(expr: Expr) -> bool:
    """Whether, at a given stay, the value changes with the time of entry other than by jumps."""
    if by_stay_alone(expr):
        return False
    if TIME not in expr.reads or ENTRY not in expr.reads:
        return substitute(expr, {ENTERED: T}).time_dependence == TimeDependence.SMOOTH
    return any(map(is_smooth_in_entry, expr.operands))


def is_smooth_in_stay(expr: Expr) -> bool:
    """Whether, at a given time, the value changes with the stay other than by jumps."""
    return any(
        part is ENTERED for part in walk([expr], lambda each: () if each.op in JUMPING else each.operands)
    )


class Breaks(NamedTuple):
    """The switches of some formulas, by the clock that drives them. Those by entry read it as `t`."""

    by_time: Switches
    by_entry: Switches
    by_stay: Switches

    @classmethod
    def of(cls, exprs: Iterable[Expr]) -> "Breaks":
        """Raise `Unsupported` if a switch is driven by a mixture of the clocks."""
        exprs, breaks = list(exprs), cls([], [], [])
        for switch, driver in switches(exprs):
            if ENTRY not in driver.reads:
                breaks.by_time.append((switch, driver))
            elif by_stay_alone(driver):
                breaks.by_stay.append((switch, driver))
            else:
                raise Unsupported(_MIXED)
        for part in filter(_breaks_between_entries, walk(exprs, lambda expr: expr.operands)):
            breaks.by_entry.extend(switches([_by_anniversary(part)]))
        parts = walk(exprs, lambda expr: expr.operands if TIME in expr.reads else ())
        by_entry = [part for part in parts if ENTRY in part.reads and TIME not in part.reads]
        breaks.by_entry.extend(switches(substitute(part, {ENTERED: T}) for part in by_entry))
        return breaks


def _breaks_between_entries(expr: Expr) -> bool:
    """Whether this operation changes branch with the time of entry, at one that depends on the time."""
    if not (expr.op in JUMPING or expr.op in ("min", "max", "abs")) or not {TIME, ENTRY} <= expr.reads:
        return False
    itself = len(expr.args) == 2 and expr.args[0] is expr.args[1]
    return not itself and not by_stay_alone(expr) and any(map(is_smooth_in_entry, expr.args))


def _by_anniversary(expr: Expr) -> Expr:
    """For a formula of one anniversary of entry, as `entered + floor(stay)` is, that formula of `t`.

    It changes branch at the same phases of entry, whichever the anniversary. Any other formula is refused.
    """
    anniversaries: dict[Expr, Expr] = {}
    years: set[Expr] = set()

    def into(part: Expr) -> Sequence[Expr]:
        for time, whole in (part.args, part.args[::-1]) if part.op == "add" else ():
            if TIME not in time.reads and drift(time) == 1 and by_stay_alone(whole) and is_whole(whole):
                anniversaries[part] = substitute(time, {ENTERED: T})
                years.add(whole)
                return ()
        return part.operands

    if {T, ENTERED} & set(walk([expr], into)) or len(years) != 1:
        raise Unsupported(_MIXED)
    return substitute(expr, anniversaries)


class Term(NamedTuple):
    """A product of a function of the time, a function of the time of entry, and whatever is left."""

    by_time: Expr
    by_entry: Expr
    shape: Expr

    def times(self, other: "Term") -> "Term":
        """The product of two terms."""
        return Term(*(ours * theirs for ours, theirs in zip(self, other, strict=True)))

    @property
    def product(self) -> Expr:
        """The term as one formula."""
        return self.by_time * self.by_entry * self.shape


def separated(expr: Expr) -> list[Term]:
    """The formula as a sum of terms, with as little as possible left in their shapes.

    A shape that reads only the stay is tabulated once for all times of entry, and one that reads no field
    once for all policies.
    """
    terms: dict[Expr, list[Term]] = {}
    for part in walk([expr], lambda each: each.operands if {TIME, ENTRY} <= each.reads else ()):
        shapes: dict[tuple[Expr, Expr], Expr] = {}
        for term in _terms(part, terms):
            shapes[term[:2]] = shapes.get(term[:2], ZERO) + term.shape
        if not 0 < len(shapes) <= _MOST_TERMS or (part.reads == {TIME, ENTRY} and by_stay_alone(part)):
            shapes = {(ONE, ONE): part}
        terms[part] = [Term(*factors, shape) for factors, shape in shapes.items() if shape is not ZERO]
    return terms[expr]


def _terms(part: Expr, known: dict[Expr, list[Term]]) -> list[Term]:
    """The terms of an operation from those of its operands, or none if it does not separate."""
    if not part.reads:
        return []
    if ENTRY not in part.reads:
        return [Term(part, ONE, ONE)]
    if TIME not in part.reads:
        return [Term(ONE, part, ONE)]
    op, args = part.op, part.args
    terms = [known[arg] for arg in part.operands]
    if op in ("add", "sub"):
        # Parting the two times of a stay would leave terms that are large and cancel.
        if any(map(drift, args)) and not any(ENTRY in arg.reads and by_stay_alone(arg) for arg in args):
            return []
        return terms[0] + [term if op == "add" else term._replace(shape=-term.shape) for term in terms[1]]
    if op == "mul":
        return [one.times(other) for one in terms[0] for other in terms[1]]
    if op in ("div", "ratio"):
        return _applied(terms[0], args[1], lambda factor: apply(op, factor, args[1]))
    if op == "if":
        then = _applied(terms[1], args[0], lambda factor: apply("if", args[0], factor, ZERO))
        return then + _applied(terms[2], args[0], lambda factor: apply("if", args[0], ZERO, factor))
    if op in ("exp", "pow") and part.time_dependence < TimeDependence.SMOOTH:
        return _powers(part, terms[-1])
    if op == "require":
        return _applied(terms[0], args[1], lambda factor: apply(op, factor, *args[1:], data=part.data))
    return []


def _powers(power: Expr, exponents: list[Term]) -> list[Term]:
    """The one term of a fixed number to a sum of terms that each read one clock; none for any other power."""
    *base, _ = power.args
    by_entry = [term.product for term in exponents if ENTRY in term.product.reads]
    by_time = [term.product for term in exponents if ENTRY not in term.product.reads]
    if TIME in reads(base + by_entry) or ENTRY in reads(base):
        return []
    of_time, of_entry = (apply(power.op, *base, sum(parts, ZERO)) for parts in (by_time, by_entry))
    return [Term(of_time, of_entry, ONE)]


def _applied(terms: list[Term], other: Expr, change: Callable[[Expr], Expr]) -> list[Term]:
    """The terms, each with the change made to the factor that is on the same clock as `other`."""
    if other.reads and ENTRY not in other.reads:
        return [term._replace(by_time=change(term.by_time)) for term in terms]
    if other.reads and TIME not in other.reads:
        return [term._replace(by_entry=change(term.by_entry)) for term in terms]
    return [term._replace(shape=change(term.shape)) for term in terms]
