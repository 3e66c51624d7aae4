"""Moves at any moment, as causes that can be applied one after another.

The edges that share a force form a cause, such as the death of one life. Over a step, the states and payments
change by the exponential of the sum of each cause's matrix times its integrated force. If the matrices
commute and no cause can strike twice, as with independent lives, that is exactly the same as applying each
cause in turn to the share of lives that it strikes.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np

from ...specs.arrays import Floats
from ...specs.model import operations as ops
from ...specs.model.expression import JUMPING, ONE, TIME, ZERO, Expr, T, const, slope, substitute, walk
from ...specs.model.resolved import Dates
from .actions import OUTSIDE, Edge, Integrate
from .hazards import Hazard, hazard_of
from .shapes import is_level, operands

_MOST_TESTS = 6  # comparisons that open and close edges: every combination of their outcomes is checked


@dataclass(frozen=True)
class Cause:
    """A force, and the edges that it drives. The `rate` of each is 1 while it is open and 0 otherwise.

    Two edges out of one state must not be open at once.
    """

    hazard: Hazard
    edges: tuple[Edge, ...]


def independent_causes(between: Integrate, states: int) -> tuple[list[Cause], list[Dates]] | None:
    """The causes, and the dates at which a step must end so that their edges stay the same within it.

    None if what happens between dates has no such closed form.
    """
    by_force: dict[Expr, list[Edge]] = {}
    for edge in between.edges:
        is_open, force = _window_and_force(edge.rate)
        by_force.setdefault(force, []).append(replace(edge, rate=is_open))
    causes = [Cause(hazard, tuple(edges)) for f, edges in by_force.items() if (hazard := hazard_of(f))]
    held = [expr for cause in causes for edge in cause.edges for expr in edge.expressions()]
    cuts = jump_dates(held + [amount.paid for amount in between.amounts() if is_level(amount.paid)])
    if between.payments or len(causes) < len(by_force) or cuts is None or not _commute(causes, states):
        return None
    return causes, cuts


def _window_and_force(rate: Expr) -> tuple[Expr, Expr]:
    """A rate as a formula that is 1 or 0, times a force."""
    if rate.op == "if" and ZERO in rate.args[1:] and jump_dates(rate.args[:1]) is not None:
        condition, then, otherwise = rate.args
        is_open, force = _window_and_force(then if otherwise is ZERO else otherwise)
        return is_open * (condition if otherwise is ZERO else 1 - condition), force
    return ONE, rate


def _switches(exprs: Iterable[Expr]) -> list[Expr]:
    """The operations at which time turns into something that is constant between jumps."""
    parts = walk(exprs, lambda expr: operands(expr) if is_level(expr) else ())
    return [part for part in parts if part.op in JUMPING and not all(map(is_level, operands(part)))]


def _uncapped(line: Expr) -> Expr:
    """A line in time without the fixed floors and caps on it. They only spare it some of its crossings."""
    moving = [place for place, arg in enumerate(line.args) if TIME in arg.reads]
    if len(moving) != 1:
        return line
    inner = _uncapped(line.args[moving[0]])
    if line.op in ("min", "max"):
        return inner
    return line.with_operands({moving[0]: inner}) if line.op in ("add", "sub", "mul") else line


def jump_dates(exprs: Sequence[Expr]) -> list[Dates] | None:
    """The dates between which the formulas are constant; None if they vary, or if the dates are not known."""
    if not all(map(is_level, exprs)):
        return None
    dates = []
    for switch in _switches(exprs):
        driver = switch.args[0] - switch.args[1] if switch.op in ("less", "equal") else switch.args[0]
        rise = slope(driver := _uncapped(driver), T)
        if switch.op == "index" or rise is None or not rise.constant:
            return None
        crossing = substitute(driver, {T: ZERO}) / -rise
        if switch.op == "floor":
            frequency = abs(rise.constant)
            dates.append(Dates(crossing - ops.ceil(crossing * frequency) / frequency, frequency))
        else:
            dates.append(Dates(crossing))
    return list(dict.fromkeys(dates))


def _commute(causes: Sequence[Cause], states: int) -> bool:
    """Whether the causes may be applied in turn, whichever of their edges are open."""
    edges = [edge for cause in causes for edge in cause.edges]
    tests = [part for part in walk(edge.rate for edge in edges) if part.op in ("less", "equal")]
    if len(tests) > _MOST_TESTS:
        return False
    # An identity that holds for unrelated numbers in place of the formulas holds for the formulas.
    draw = np.random.default_rng(0)
    numbers = {expr: draw.uniform(2, 3) for edge in edges for expr in edge.expressions()[1:]} | {ONE: 1.0}
    size = states + 1 + max((claim.column for edge in edges for claim in edge.claims), default=0)
    ever_open: set[Edge] = set()
    for outcomes in product((0, 1), repeat=len(tests)):
        given = dict(zip(tests, map(const, outcomes), strict=True))
        windows = {edge: substitute(edge.rate, given).constant for edge in edges}
        if not set(windows.values()) <= {0, 1}:
            return False
        open_edges = [[edge for edge in cause.edges if windows[edge]] for cause in causes]
        # Windows that follow one another overlap in some outcomes, which cannot occur. Kernels check that.
        if any(len({edge.source for edge in group}) < len(group) for group in open_edges):
            continue
        ever_open.update(*open_edges)
        matrices = [_generator(group, numbers, states, size) for group in open_edges]
        if not all(np.allclose(g @ g, -g) for g in matrices):
            return False
        if not all(np.allclose(g @ h, h @ g, rtol=1e-12) for g, h in combinations(matrices, 2)):
            return False
    return ever_open == set(edges)


def _generator(edges: Iterable[Edge], numbers: dict[Expr, float], states: int, size: int) -> Floats:
    """How a unit of force changes the states, and after them the payments, from each state."""
    matrix = np.zeros((size, size))
    for edge in edges:
        matrix[edge.source, edge.source] -= 1
        if edge.target != OUTSIDE:
            matrix[edge.source, edge.target] += numbers[edge.factor]
        for claim in edge.claims:
            matrix[edge.source, states + claim.column] += numbers[claim.discounted]
    return matrix
