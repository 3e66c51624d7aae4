"""A spell as the renewal equations need it: what decides who is in it, and the terms of its worth.

A spell is the time from entering a state that reads the stay until the stay ends. It may pass through
several states, if moves keep the stay. All amounts here are discounted to the valuation date.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ...specs.model import operations as ops
from ...specs.model.expression import ENTRY, NEVER, ONE, SOLVER_OPS, TIME, ZERO, Expr, T, substitute, walk
from ...specs.model.resolved import Dates, Move, Stage
from ..common.move_order import exposed_shares
from .formulas import Breaks, Term, Unsupported, by_stay_alone, drift, separated
from .schedules import on_dates_only

LEFT_ON_DATES = "a state that reads the stay is left on dates"


class Force(NamedTuple):
    """A move at any moment. `target` is None if nothing can be paid after it."""

    source: int
    target: int | None
    rate: Expr
    factor: Expr
    keeps_stay: bool  # whether the spell goes on in the target


class DiscountedPayment(NamedTuple):
    """An amount in a column of the values, due to those in a state on dates or, without dates, a year."""

    state: int
    column: int
    amount: Expr
    stage: Stage = Stage.BETWEEN_DATES
    dates: Dates | None = None
    paid: Expr = T  # the date of payment


class DatedMove(NamedTuple):
    """A move on dates, with each claim's column, amount and date of payment. The rest is as for a `Force`."""

    source: int
    target: int | None
    move: Move
    dates: Dates
    claims: tuple[tuple[int, Expr, Expr], ...]
    keeps_stay: bool

    def on_its_date(self, expr: Expr) -> Expr:
        """The formula as the move reads it. On a single date it then no longer reads the time."""
        return expr if self.dates.frequency else substitute(expr, {T: self.dates.start})


class DatedShare(NamedTuple):
    """A move out of a spell's state on the policy's dates. `taken` is of all who reach its stage."""

    dated: DatedMove
    taken: Expr
    factor: Expr


@dataclass(frozen=True)
class Outgo:
    """One term of what a spell is worth: a payment in `column`, or the value on leaving for `target`."""

    states: tuple[int, ...]  # in which it arises
    term: Term
    column: int | None = None
    target: int | None = None
    stage: Stage = Stage.BETWEEN_DATES
    dates: Dates | None = None
    paid: Expr = T

    @property
    def before_moves(self) -> bool:
        """Whether it is for those who are in its states before the single moves of its date."""
        return self.stage <= Stage.SINGLE_MOVES


@dataclass(frozen=True)
class Spell:
    """What follows entry into `states[0]`. Moves within the spell lead only to later `states`."""

    states: tuple[int, ...]
    # Forces and periodic moves out of a lone state that do not read the stay. Their survival is a ratio of
    # one function of time.
    exits_by_time: tuple[Expr, ...]
    periodic_moves: tuple[DatedShare, ...]
    forces: tuple[Force, ...]  # all the other forces
    single_moves: tuple[DatedShare, ...]
    endings: tuple[DatedMove, ...]  # moves at a given stay, after which nothing is paid
    outgo: tuple[Outgo, ...]
    entering: tuple[Force, ...]  # the moves at any moment that begin it

    @property
    def chance_formulas(self) -> list[Expr]:
        """The rates and factors that decide the masses in the states, apart from a ratio of survival."""
        rates = [force.rate for force in self.forces] + [share.taken for share in self.single_moves]
        factors = [force.factor for force in self.forces if force.keeps_stay]
        return rates + factors + [share.factor for share in self.single_moves if share.dated.keeps_stay]

    @property
    def moves_by_stay_alone(self) -> bool:
        """Whether the masses, apart from a ratio of survival, are the same for every time of entry."""
        return not self.single_moves and all(map(by_stay_alone, self.chance_formulas))

    @property
    def tabulated_shapes(self) -> list[Expr]:
        """The shapes of the outgo that are tabulated with the chances, as they are if those read the time."""
        return [] if self.moves_by_stay_alone else [outgo.term.shape for outgo in self.outgo]

    @property
    def jumps_in_time(self) -> bool:
        """Whether those tables jump at given times, as at birthdays, and not only at given stays."""
        return bool(Breaks.of(self.chance_formulas + self.tabulated_shapes).by_time or self.single_moves)

    @property
    def has_exits(self) -> bool:
        """Whether it can end at any moment in a move to a state that leads to payments."""
        return any(outgo.target is not None and outgo.dates is None for outgo in self.outgo)

    @property
    def is_convolution(self) -> bool:
        """Whether, apart from factors of the time and the time of entry, it all depends on the stay alone."""
        return self.moves_by_stay_alone and all(by_stay_alone(outgo.term.shape) for outgo in self.outgo)


def plan_spell(
    states: tuple[int, ...],
    forces: Sequence[Force],
    dated_moves: Sequence[DatedMove],
    payments: Sequence[DiscountedPayment],
) -> Spell:
    """The spell that passes through these states, from the moves and payments of the whole model."""
    own_forces = [force for force in forces if force.source in states]
    shares = [share for state in states for share in _shares(state, dated_moves)]
    periodic = tuple(share for share in shares if share.dated.dates.frequency)
    if any(len(states) > 1 or ENTRY in share.taken.reads for share in periodic):
        raise Unsupported(LEFT_ON_DATES)
    endings = tuple(dated for dated in dated_moves if dated.source in states and on_stay_clock(dated.dates))
    own_payments = [due for due in payments if due.state in states] + [
        DiscountedPayment(source, column, move.rate * amount, move.stage, dates, paid)
        for source, _, move, dates, claims, _ in endings
        for column, amount, paid in claims
    ]
    sources: dict[Outgo, list[int]] = {}
    for state, outgo in _outgo(own_forces, shares, own_payments):
        sources.setdefault(outgo, []).append(state)
    by_time, own_forces = _by_time(own_forces) if len(states) == 1 else ((), own_forces)
    spell = Spell(
        states,
        by_time,
        periodic,
        tuple(force for force in own_forces if force.rate is not ZERO),
        tuple(share for share in shares if not share.dated.dates.frequency),
        endings,
        tuple(replace(outgo, states=tuple(paid_in)) for outgo, paid_in in sources.items()),
        tuple(force for force in forces if force.target == states[0] and not force.keeps_stay),
    )
    read_at_stays = walk(spell.chance_formulas + [outgo.term.shape for outgo in spell.outgo])
    if any(part.op in SOLVER_OPS and ENTRY in part.reads for part in read_at_stays):
        raise Unsupported("a formula sums a rate up to the start of the stay, and reads the stay too")
    return spell


def _shares(state: int, dated_moves: Sequence[DatedMove]) -> Iterator[DatedShare]:
    """Yield the moves that leave a state on the policy's dates, unless they take nobody."""
    own = {each.move: each for each in dated_moves if each.source == state and not on_stay_clock(each.dates)}
    for move, dated in own.items():
        rivals = [other for other in own if other.stage == move.stage]
        taking = {
            other: other.rate if other.dates == move.dates else on_dates_only(other.rate, own[other].dates)
            for other in rivals
        }
        taken = move.rate * dict(exposed_shares(rivals, taking.__getitem__, ONE))[move]
        if (taken := dated.on_its_date(taken)) is not ZERO:
            yield DatedShare(dated, taken, dated.on_its_date(move.factor))


def _outgo(
    forces: Sequence[Force], shares: Sequence[DatedShare], payments: Sequence[DiscountedPayment]
) -> Iterator[tuple[int, Outgo]]:
    """Yield the terms of a spell's worth, each after the state in which it arises."""
    for state, column, amount, stage, dates, paid in payments:
        dates, window = _on_one_clock(dates)
        for term in separated(amount * window):
            yield state, Outgo((), term, column, None, stage, dates, paid)
    for force in forces:
        if force.target is not None and not force.keeps_stay:
            for term in separated(force.rate * force.factor):
                yield force.source, Outgo((), term, None, force.target)
    for dated, taken, factor in shares:
        for column, amount, paid in dated.claims:
            for term in separated(taken * dated.on_its_date(amount)):
                yield dated.source, Outgo((), term, column, None, dated.move.stage, dated.dates, paid)
        if dated.target is not None and not dated.keeps_stay:
            for term in separated(taken * factor):
                yield dated.source, Outgo((), term, None, dated.target, dated.move.stage, dated.dates)


def _by_time(forces: Sequence[Force]) -> tuple[tuple[Expr, ...], list[Force]]:
    """The parts of the forces that read the time but not the stay, and the forces without those parts."""
    by_time, others = [], []
    for force in forces:
        terms = separated(force.rate)
        if ageing := [term for term in terms if term.product.reads & {TIME, ENTRY} == {TIME}]:
            by_time.append(ops.total([term.product for term in ageing]))
            force = force._replace(rate=ops.total([term.product for term in terms if term not in ageing]))
        others.append(force)
    return tuple(by_time), others


def on_stay_clock(dates: Dates | None) -> bool:
    """Whether the dates are counted from the start of the stay."""
    return dates is not None and ENTRY in dates.start.reads


def _on_one_clock(dates: Dates | None) -> tuple[Dates | None, Expr]:
    """The dates without an end that is on the other clock, and a factor that is 0 after that end."""
    if dates is None:
        return None, ONE
    if any(ENTRY in time.reads and drift(time) != 1 for time in (dates.start, dates.end)):
        raise Unsupported("a date is neither a time nor a length of stay")
    if dates.frequency is None:
        return Dates(dates.start), ONE
    if dates.end is NEVER or on_stay_clock(dates) == (ENTRY in dates.end.reads):
        return dates, ONE
    if dates.broken:
        raise Unsupported("dates with a last, shorter period start and end on different clocks")
    return replace(dates, end=NEVER), (ops.at_most if dates.on_end else ops.less)(T, dates.end)
