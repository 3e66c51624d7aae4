"""Payments to the state payments and claims of a model."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..arrays import Flags
from ..errors import ThieleError, show
from ..language.contract import ANY_STATE, Payment, ends
from ..model import operations as ops
from ..model.expression import RESERVE, Expr, T
from ..model.resolved import Claim, Dates, Move, Stage, StatePayment
from .reserves import ReserveReader
from .scope import Context, Scope
from .timing import Schedule


class ResolvedPayment:
    """One payment on one basis. `number` is its index among the model's payments."""

    def __init__(
        self, scope: Scope, key: str, number: int, payment: Payment, reserves: ReserveReader
    ) -> None:
        self.scope = scope
        self.key = key
        self.number = number
        self.payment = payment
        self.reserves = reserves
        self.timing = Schedule(scope, payment, key, on_stay=payment.clock == "stay")

    def named_times(self) -> tuple[Expr, Expr]:
        """The times at which the payment begins and ends, in years since entry."""
        if self.payment.at is not None:
            return (self.timing.time(self.payment.at, "at"),) * 2
        return self.timing.start, self.timing.end

    def _amount(self, state: int, date: Expr, ending: bool) -> Expr:
        context = Context(
            ending=ending, reserve=self.reserves.of(state, date), known_until=None if date is T else date
        )
        return self.scope.quantity(self.payment.amount, f"{self.key}.amount", context)

    def try_out(self) -> None:
        """Raise whatever is wrong with the payment itself, without needing the moves."""
        self.named_times()
        self._amount(0, self.timing.paid(self.payment.paid)[0], ending=False)
        list(self.state_payments())

    def state_payments(self) -> Iterator[StatePayment]:
        """Yield the payment for each state in which it is due. An instalment's amount is for one date."""
        if not self.payment.state:
            return
        stage, dates, share = self._schedule()
        ending = self.payment.year_ending or (stage < Stage.ADVANCE and self.payment.at is None)
        for state in dict.fromkeys(self.reserves.numbers[name] for name in self.payment.state):
            amount = self._amount(state, T, ending)
            if dates is None or dates.frequency is None:
                amount = ops.choose(self.timing.within(from_start=dates is not None), amount)
            yield StatePayment(
                f"{self.key}.amount", self.number, state, amount * share, stage, dates, self.named_times()[1]
            )

    def _schedule(self) -> tuple[Stage, Dates | None, float]:
        payment, timing = self.payment, self.timing
        early = f"{self.key}.before_moves"
        if payment.at is not None:
            date = timing.time(payment.at, "at")
            if not payment.before_moves:
                return Stage.ADVANCE, Dates(date), 1
            way_out = "at entry, a payment before the moves would drop out of the reserve. Remove this key."
            if timing.on_stay and self.scope.time(payment.at, early).constant == 0:
                raise ThieleError(way_out, key=early)
            return Stage.BEFORE_MOVES, Dates(ops.require(date, 1 - ops.equal(date, 0), early, way_out)), 1
        frequency = timing.frequency()
        if frequency is None:
            if payment.before_moves:
                raise ThieleError("a continuous payment has no dates. Remove this key.", key=early)
            return Stage.BETWEEN_DATES, None, 1
        dates, word = timing.instalments(frequency)
        if payment.before_moves and word == "advance":
            way_out = 'in advance, this would drop out of the reserve. Use timing = "arrears".'
            raise ThieleError(way_out, key=early)
        stage = Stage.ARREARS if word == "arrears" else Stage.ADVANCE
        return Stage.BEFORE_MOVES if payment.before_moves else stage, dates, 1 / frequency

    def claims(self, moves: Sequence[Move], strict: bool) -> Iterator[Claim]:
        """Yield the claims that the payment makes on `moves`.

        If `strict`, a move that is absent is refused.
        """
        if not self.payment.on:
            return
        paid, periods = self.timing.paid(self.payment.paid)
        key, numbers = f"{self.key}.amount", self.reserves.numbers
        patterns = {text: tuple(numbers.get(end, -1) for end in ends(text)) for text in self.payment.on}
        unmatched = set(patterns)
        claim = partial(Claim, key, self.number, paid=paid, periods=periods, until=self.timing.end)

        def amount(state: int) -> Expr:
            return ops.choose(self.timing.within(), self._amount(state, paid, ending=True))

        for text, (source, target) in patterns.items():
            if source == target >= 0 and any(move.dates and source in move.sources for move in moves):
                unmatched.discard(text)
                why = ", when lives both arrive there and then meet a move with at."
                reason = (
                    show(text),
                    " is paid at t = ",
                    T,
                    why,
                    " Give that move a frequency, or another date.",
                )
                clear = 1 - _arriving_before_a_move(moves, source)
                yield claim(ops.require(amount(source), clear, f"{self.key}.on", *reason), state=source)
        for move in moves:
            edges = np.zeros(len(move.sources), dtype=bool)
            for text, (source, target) in patterns.items():
                if (matching := _matching(move, source, target)).any():
                    unmatched.discard(text)
                    edges |= matching
            sources = np.unique(move.sources[edges]).tolist()
            apart = len(sources) > 1 and RESERVE in amount(sources[0]).reads
            for source in sources if apart else sources[:1]:
                chosen = edges & (move.sources == source) if apart else edges
                yield claim(amount(source), move, chosen)
        # A matrix may well have a 0 for the move. A gradient splits it into its cells, and has been checked.
        may_lack = any(len(m.sources) > 1 for m in moves) or self.scope.resources.tracer.written
        for text in sorted(unmatched) if strict and not may_lack else ():
            source_name, target_name = ends(text)
            lacking = "dated move out of it" if source_name == target_name != ANY_STATE else "such transition"
            raise ThieleError(
                f"{show(text)} would never be paid: there is no {lacking}. Add one, or correct the states.",
                key=f"{self.key}.on",
            )


def _matching(move: Move, source: int, target: int) -> Flags:
    """Flag the edges of a move that go from `source` to `target`, where -1 is any other state."""
    matching: Flags = move.sources != move.targets
    if source >= 0:
        matching &= move.sources == source
    if target >= 0:
        matching &= move.targets == target
    return matching


def _arriving_before_a_move(moves: Sequence[Move], state: int) -> Expr:
    """1 on a date when lives both arrive in `state` by a periodic move and meet a single move out of it."""
    leaving = [m.dates for m in moves if m.stage == Stage.SINGLE_MOVES and state in m.sources]
    arriving = [
        m.dates for m in moves if m.stage == Stage.PERIODIC_MOVES and state in m.targets[m.sources != state]
    ]
    return ops.greatest(0, *(_falls(d) for d in leaving if d)) * ops.greatest(
        0, *(_falls(d) for d in arriving if d)
    )


def _falls(dates: Dates) -> Expr:
    """1 if `t` is one of the dates, and otherwise 0."""
    if dates.frequency is None:
        return ops.equal(T, dates.start)
    begins = dates.start + (ops.ceil((T - dates.start) * dates.frequency) - 1) / dates.frequency
    finishes = begins + 1 / dates.frequency
    length = (ops.least(finishes, dates.end) if dates.broken else finishes) - begins
    return ops.less(dates.start, T) * ops.at_most(T, dates.end) * ops.equal(T, begins + dates.offset * length)
