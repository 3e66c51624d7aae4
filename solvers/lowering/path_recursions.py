"""Accounts, integrals and forces that read a path, as numbers that are carried from step to step.

A force is integrated over one piece of time on which nothing in it jumps. The formula for that is read at the
middle of the piece, which is `LENGTH` years long.
"""

from dataclasses import dataclass

from ...specs.model import operations as ops
from ...specs.model.accounts import AccountSystem
from ...specs.model.expression import (
    JUMPING,
    ONE,
    SAME_DATE,
    SOLVER_OPS,
    TIME,
    ZERO,
    Expr,
    T,
    apply,
    field,
    substitute,
    walk,
)
from ..common.quadrature import gauss
from ..common.tolerances import FORCE_ROUNDING, INFINITE_FORCE, NEGLIGIBLE_HAZARD
from .actions import Uncompilable
from .path_formulas import carried, given, path_free_parts, reads_path
from .shapes import is_level, only_explains, operands

LENGTH = given("length")
_NODES = 7
_LAST_TERM = 1e-6  # relative to the first. The error of the integral is of the order of its square


@dataclass(frozen=True, eq=False)
class Recursion:
    """Numbers that begin as `openings`. Each of `steps` gives their next values, from the `carried` ones.

    The steps of an account `system` come on its dates. Any other recursion has one step, which is made for
    each piece of a span, and a piece ends wherever one of the formulas in `cut_by` jumps or bends. If it
    `runs_on`, all its spans have one start, so each can go on from the end of the last.
    """

    openings: tuple[Expr, ...]
    steps: tuple[tuple[Expr, ...], ...]
    system: AccountSystem | None = None
    cut_by: tuple[Expr, ...] = ()
    is_integral: bool = False
    runs_on: bool = False


def account_recursion(system: AccountSystem) -> Recursion:
    """The recursion of a system of accounts."""
    leaves = {field(number.name): carried(place) for place, number in enumerate(system.carried)}
    steps = tuple(tuple(substitute(value, leaves) for value in step.values) for step in system.steps)
    for value in (value for values in steps for value in values if value.reads & system.names):
        raise Uncompilable("an integral or another account reads an account's balance", value)
    openings = tuple(number.opening for number in system.carried)
    for part in (part for part in walk(openings) if part.op in SOLVER_OPS and reads_path(part)):
        raise Uncompilable("an account's opening balance needs a solve of its own in each scenario", part)
    return Recursion(openings, steps, system)


def span_recursion(expr: Expr) -> tuple[Recursion, Expr]:
    """The recursion of an "integral" or "exits" expression, and its value from the `carried` numbers."""
    cut_by = tuple(cutting_parts(list(expr.data)))
    if expr.op == "integral":
        total = carried(0) + _over_piece(expr.data[0])
        return Recursion(
            (ZERO,), ((total,),), cut_by=cut_by, is_integral=True, runs_on=TIME not in expr.args[0].reads
        ), carried(0)
    force, rivals = expr.data
    if rivals is ZERO:
        hazard = carried(0) + piece_hazard(force)
        return Recursion((ZERO,), ((hazard,),), cut_by=cut_by), -apply("expm1", -carried(0))
    if not (is_level(force) and is_level(rivals)):
        raise Uncompilable("dependent rates that read a path vary within a period", expr)
    own, left, share = piece_hazard(force), carried(0), carried(1)
    total = own + piece_hazard(rivals)
    gone = -apply("expm1", -total) * left
    taken = ops.choose(apply("equal", total, 0.0, data=0.0), ZERO, gone * own / total)
    return Recursion((ONE, ZERO), ((left - gone, share + taken),), cut_by=cut_by), share


def cutting_parts(formulas: list[Expr]) -> list[Expr]:
    """The parts of formulas at whose jumps a piece must end. No jump may fall at a time that reads a path."""
    for part in walk(formulas, lambda expr: operands(expr) if reads_path(expr) else ()):
        if part.op in JUMPING and reads_path(part) and not all(map(is_level, operands(part))):
            raise Uncompilable("a formula jumps between dates, at a time that depends on the path", part)
    return path_free_parts(formulas)


def piece_hazard(force: Expr) -> Expr:
    """The integral of a force over a piece. It is finite, and missing if the force is negative."""
    hazard = _over_piece(force)
    return apply("require", ops.least(hazard, INFINITE_FORCE), ops.exceeds(hazard, -FORCE_ROUNDING))


def _over_piece(rate: Expr) -> Expr:
    """The integral of a rate over a piece: in closed form if it has one, and otherwise by quadrature."""
    if is_level(rate):
        return rate * LENGTH
    if only_explains(rate):
        return _over_piece(rate.args[0])
    smooth = [not is_level(arg) for arg in rate.operands]
    if (linear := rate.operator.linear_operands(smooth)) is not None:
        changes = {place: _over_piece(rate.args[place]) for place in linear}
        return rate.with_operands(changes)
    if rate.op in ("div", "ratio") and not smooth[0] and (rise := _slope(rate.args[1])) is not None:
        return _reciprocal_over_piece(rate.args[0], rate.args[1], rise)
    return _by_quadrature(rate)


def _by_quadrature(rate: Expr) -> Expr:
    """Gauss's rule, which is missing unless the rate's Legendre series has all but ended by its last term."""
    moving = list(walk([rate], lambda expr: () if is_level(expr) else operands(expr)))
    for part in (part for part in moving if part.operator.bends and reads_path(part) and not is_level(part)):
        raise Uncompilable("a rate bends between dates, at a time that depends on the path", part)
    rule, held = gauss(_NODES), {part: part for part in moving if is_level(part)}
    values = [substitute(rate, held | {T: T + (node - 0.5) * LENGTH}) for node in rule.nodes.tolist()]
    mean, *_, before_last, last = (
        ops.total([weight * value for weight, value in zip(weights, values, strict=True)])
        for weights in rule.to_legendre.tolist()
    )
    rest = apply("abs", last) + 0.01 * apply("abs", before_last) - _LAST_TERM * apply("abs", mean)
    return apply("require", mean, ops.exceeds(NEGLIGIBLE_HAZARD, rest)) * LENGTH


def _reciprocal_over_piece(numerator: Expr, middle: Expr, rise: Expr) -> Expr:
    """The integral of a constant over a straight line, which may reach 0 at the end of the piece."""
    share = rise / (middle - 0.5 * LENGTH * rise)  # by which the line changes in a year, from the start
    curved = numerator / rise * apply("log1p", share * LENGTH)
    at_pole = ops.exceeds(-1, share * (LENGTH + 2 * SAME_DATE))
    flat = apply("equal", rise, 0.0, data=0.0)
    return ops.choose(flat, numerator * LENGTH / middle, ops.choose(at_pole, INFINITE_FORCE, curved))


def _slope(line: Expr) -> Expr | None:
    """The slope in time between its jumps; None if the formula is not evidently a straight line there."""
    if line is T or is_level(line):
        return ONE if line is T else ZERO
    if only_explains(line):
        return _slope(line.args[0])
    linear = line.operator.linear_operands([not is_level(arg) for arg in line.operands])
    slopes = {place: slope for place in linear or () if (slope := _slope(line.args[place])) is not None}
    return line.with_operands(slopes) if linear and len(slopes) == len(linear) else None
