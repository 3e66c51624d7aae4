"""Transitions to the moves of a model."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

from ..errors import ThieleError, show
from ..language.contract import Transition, ends
from ..model import operations as ops
from ..model.expression import ENTERED, ENTRY, NEVER, ONE, SHARE_SLACK, ZERO, Expr, T, apply, reads
from ..model.resolved import Dates, Move, Stage, edge
from .matrices import matrix_moves
from .names import PRODUCT_KEY
from .parameters import move_name
from .rates import resolve_rate, resolve_scaled_rate
from .reserves import ReserveReader
from .scope import Context, Scope
from .timing import Schedule
from .yearly_rates import ResolvedRate, force_per_unit


@dataclass(eq=False)
class PlannedMove:
    """A move whose share or force may yet depend on its rivals."""

    move: Move
    transition: Transition
    timing: Schedule
    rate: ResolvedRate | None


_Forces = dict[PlannedMove, tuple[Expr, Expr | None]]  # each move's force, and that of any rivals


def resolve_moves(
    scope: Scope,
    transitions: Sequence[tuple[str, Transition]],
    reserves: ReserveReader,
    change: Callable[[Sequence[PlannedMove]], None] | None = None,
) -> list[Move]:
    """Resolve transitions, each given with its key, to moves. Dependent rates out of a state act together.

    `change` may alter the planned moves, as a stress does, before their rates are combined.
    """
    planned = [plan for key, item in transitions for plan in _plan(scope, key, item, reserves)]
    if change is not None:
        change(planned)
    groups: dict[int, list[PlannedMove]] = defaultdict(list)
    forces: _Forces = {}
    for plan in planned:
        if plan.rate is not None and plan.rate.dependent:
            groups[int(plan.move.sources[0])].append(plan)
        elif plan.rate is not None:
            forces[plan] = plan.rate.force, None
    for group in groups.values():
        forces |= _dependent_forces(group)
    for plan, (force, rivals) in (forces | _competing_forces(forces)).items():
        _finish(plan, force, rivals)
    return [plan.move for plan in planned]


def _plan(scope: Scope, key: str, item: Transition, reserves: ReserveReader) -> list[PlannedMove]:
    timing = Schedule(scope, item, key)
    stage, dates = _dates(item, timing)
    until = dates.start if dates and item.at is not None else timing.end
    if item.matrix is not None:
        assert dates is not None
        moves = matrix_moves(item.matrix, timing, reserves.states, stage, dates)
        return [PlannedMove(replace(move, kind=item.kind or ""), item, timing, None) for move in moves]
    context = Context(ending=True, life=item.life)
    rate, share = None, ZERO
    if item.rate is not None:
        rate = resolve_rate(scope, item.rate, f"{key}.rate", context)
    else:
        share = scope.quantity(item.probability or 0, f"{key}.probability", context)
        if not 0 <= (share.constant or 0) <= 1 + SHARE_SLACK:
            message = f"{show(share.constant)} is not a probability. It must lie between 0 and 1."
            raise ThieleError(message, key=f"{key}.probability")
        share = ops.choose(timing.within(dates.start), share) if dates and item.at is not None else share
    planned = []
    for written in item.move or ():
        source, target = (reserves.numbers[state] for state in ends(written))
        if source == target and (rate is not None or item.factor is not None):
            message = f"{show(written)} goes nowhere, so it can only be a plain probability. Remove it."
            raise ThieleError(message, key=f"{key}.move")
        factor = ONE
        if item.factor is not None:
            factor = scope.quantity(
                item.factor, f"{key}.factor", Context(ending=True, reserve=reserves.of(source, T))
            )
        move = edge(rate.key if rate else f"{key}.probability", source, target, share)
        move = replace(
            move,
            stage=stage,
            dates=dates,
            factor=factor,
            factor_key=f"{key}.factor",
            keep_stay=item.keep_stay,
            until=until,
            kind=item.kind or "",
        )
        name, own_rate = move_name(*ends(written)), rate
        is_scaled = name in scope.meanings or scope.resources.varied.varies(scope.basis, name)
        if is_scaled and item.rate is not None and not key.startswith(PRODUCT_KEY):
            own_rate = resolve_scaled_rate(scope, item.rate, f"{key}.rate", context, name)
        planned.append(PlannedMove(move, item, timing, own_rate))
    return planned


def _dates(item: Transition, timing: Schedule) -> tuple[Stage, Dates | None]:
    if item.at is not None:
        return Stage.SINGLE_MOVES, Dates(timing.time(item.at, "at"))
    frequency = None if item.frequency is None else timing.frequency()
    if frequency is None:
        if item.rate is None:
            raise ThieleError(
                "a probability needs dates. Give a number, or use a rate.", key=f"{timing.key}.frequency"
            )
        return Stage.BETWEEN_DATES, None
    middle = timing.word(item.timing or "end", "timing", ("end", "arrears", "middle")) == "middle"
    dates = Dates(timing.start, frequency, 0.5 if middle else 1.0, timing.end, broken=item.rate is not None)
    return Stage.PERIODIC_MOVES, dates


def _finish(plan: PlannedMove, force: Expr, rivals: Expr | None = None) -> None:
    """Give a planned move its force or, if it is dated, its probability for the period.

    `rivals` is the force of the other dependent or competing rates, beside which the move takes its share.
    """
    dates = plan.move.dates
    if dates is None:
        plan.move = replace(plan.move, rate=ops.choose(plan.timing.within(), force))
        return
    frequency = dates.frequency or 1
    begins = dates.start + (ops.ceil((T - dates.start) * frequency) - 1) / frequency
    finishes = begins + 1 / frequency if dates.end is NEVER else ops.least(begins + 1 / frequency, dates.end)
    earliest = ops.greatest(ENTERED, 0) if ENTRY in reads([force, rivals or ZERO]) else ZERO
    share = apply("exits", ops.greatest(begins, earliest), finishes, data=(force, rivals or ZERO))
    plan.move = replace(
        plan.move, rate=ZERO if force is ZERO else share, priority="dependent" if rivals else "rate"
    )


def _competing_forces(forces: _Forces) -> _Forces:
    """The force and the rivals of each dated move that competes with others of its state and calendar.

    Dependent rates always compete with each other, so they join any such group.
    """
    groups: dict[Hashable, list[PlannedMove]] = defaultdict(list)
    for plan, (_, rivals) in forces.items():
        if (dates := plan.move.dates) is not None and (plan.transition.competing or rivals is not None):
            groups[int(plan.move.sources[0]), dates.frequency, dates.offset].append(plan)
    competing: _Forces = {}
    for group in groups.values():
        if len(group) > 1 and any(plan.transition.competing for plan in group):
            own = {plan: ops.choose(plan.timing.within(), forces[plan][0]) for plan in group}
            for plan in group:
                competing[plan] = own[plan], ops.total([own[other] for other in group if other is not plan])
    return competing


def _dependent_forces(group: list[PlannedMove]) -> _Forces:
    """Dependent rates out of one state: their total is spread over the year, each in its proportion."""
    rates = [plan.rate for plan in group if plan.rate is not None]
    first, key = rates[0], rates[-1].key
    calendars = {(p.move.dates.frequency, p.move.dates.offset) if p.move.dates else None for p in group}
    if len(calendars) > 1 or len({rate.fractional for rate in rates}) > 1:
        raise ThieleError(
            "dependent rates out of one state share their frequency, timing and fractional. Make them agree.",
            key=group[-1].timing.key,
        )
    shares = [ops.choose(plan.timing.within(), rate.q) for plan, rate in zip(group, rates, strict=True)]
    q = ops.total(shares)
    too_much = (" at t = ", T, ". They cannot exceed 1.")
    q = ops.require(q, 1 - ops.exceeds(q, 1 + SHARE_SLACK), key, "the dependent rates sum to ", q, *too_much)
    q = ops.choose_at_edge(ops.exceeds(q, 1 - SHARE_SLACK), 1, q)
    for rate in rates[1:]:
        if rate.fraction is not first.fraction:
            way_out = (
                "dependent rates must count the same years. Give them all by age, or all by policy year."
            )
            q = ops.require(q, ops.equal(rate.fraction, first.fraction), rate.key, way_out)
    unit = force_per_unit(q, first.fraction, first.fractional)
    return {
        plan: (shares[place] * unit, ops.total(shares[:place] + shares[place + 1 :]) * unit)
        for place, plan in enumerate(group)
    }
