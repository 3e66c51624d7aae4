"""A resolved model: states by number, and forces, amounts and dates as expressions.

The solvers see only this. Times are in years from the policy's entry, and a `key` is the place in the spec
that an error should name.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Indices
from ..errors import ThieleError
from .expression import NEVER, ONE, RESERVE, ZERO, Expr, T, reads, substitute, walk
from .paths import ScenarioSet


class Stage(IntEnum):
    """What happens on a date, in order, and then the time until the next date."""

    BEFORE_MOVES = 0
    PERIODIC_MOVES = 1
    SINGLE_MOVES = 2
    ARREARS = 3
    ADVANCE = 4  # states, probabilities and reserves are read just before this
    BETWEEN_DATES = 5


@dataclass(frozen=True)
class Dates:
    """A schedule: `start` alone, or `start + (k + offset) / frequency` for k = 0, 1, ... up to `end`."""

    start: Expr
    frequency: float | None = None
    offset: float = 0.0
    end: Expr = NEVER
    on_end: bool = True  # whether a date may fall on `end` itself
    broken: bool = False  # whether a last, shorter period has a date too


@dataclass(frozen=True, eq=False)
class Move:
    """Transitions from `sources` to `targets`, at `weights` times `rate`. Only a matrix has several edges.

    Without `dates` it can happen at any moment. `priority` orders the moves of one date and stage. `factor`
    multiplies all later payments to those who move, and with `keep_stay` their stay runs on in the new state.
    `kind` is the word by which stresses and analyses know it, such as "death"; "" if the spec gives none.
    """

    key: str
    sources: Indices
    targets: Indices
    weights: Floats
    rate: Expr  # a force between dates; otherwise the share that moves
    stage: Stage = Stage.BETWEEN_DATES
    dates: Dates | None = None
    priority: Literal["dependent", "rate", "probability"] = "probability"
    factor: Expr = ONE
    factor_key: str = ""
    keep_stay: bool = False
    until: Expr = NEVER  # it never acts after this time
    kind: str = ""


@dataclass(frozen=True, eq=False)
class StatePayment:
    """A payment to those in `state`: `amount` on each of `dates` or, without dates, at that rate a year.

    `payment` indexes `Model.payments`.
    """

    key: str
    payment: int
    state: int
    amount: Expr
    stage: Stage = Stage.BETWEEN_DATES
    dates: Dates | None = None
    until: Expr = NEVER  # it is never due after this time


@dataclass(frozen=True, eq=False)
class Claim:
    """A payment of `amount` to those who make `move` along one of the flagged `edges`.

    Without a move, it is paid to those who stay put in `state`. `payment` indexes `Model.payments`.
    """

    key: str
    payment: int
    amount: Expr
    move: Move | None = None
    edges: Flags | None = None
    state: int = -1
    paid: Expr = T  # the date of payment
    periods: int = 0  # a year, from which `paid` is counted; 0 if it is paid at once
    until: Expr = NEVER  # it is never due after this time


class PaymentLabel(NamedTuple):
    """What a payment is: its `kind`, which is benefit, expense or premium, and its `tags`."""

    kind: str
    tags: tuple[str, ...] = ()

    def matches(self, word: str) -> bool:
        """Whether `word` is the payment's kind or one of its tags."""
        return word == self.kind or word in self.tags


class StateInterest(NamedTuple):
    """What is needed beside a model whose amounts and factors allow for states with their own interest.

    `in_cash` is the model with the amounts as they are paid. By state, `to_own_rate` multiplies a value at
    `t` that was discounted by the model's one factor. By payment, `waited` multiplies it too, for the part of
    a period of ordinary interest that is past at `t`.
    """

    in_cash: "Model"
    to_own_rate: tuple[Expr, ...]
    waited: Mapping[int, Expr]


@dataclass(frozen=True, eq=False)
class Model:
    """A contract on one basis, for all the policies that differ only in their numeric fields.

    `states` and `payments` hold names, which everything else refers to by index. `term` is the time at which
    the contract ends, or `NEVER` if it runs for life.
    """

    states: tuple[str, ...]
    payments: tuple[str, ...]
    signs: tuple[float, ...]  # -1 for a premium
    moves: tuple[Move, ...]
    state_payments: tuple[StatePayment, ...]
    claims: tuple[Claim, ...]
    term: Expr
    discount: Expr = ONE  # from `t` to the valuation date
    last_due: Expr = NEVER  # nothing falls due after this time
    last_named: Expr = ZERO  # the latest time that a payment or transition names
    youngest: Expr | None = None  # the lowest age at entry, as a hint for how long "life" is
    entered: Expr = ZERO  # when the stay in the first state began, as known at entry
    basis: str = ""
    # The same contract on the bases whose reserves its amounts read.
    bases: Mapping[str, "Model"] = field(default_factory=dict)
    state_interest: StateInterest | None = None
    # What the field `SCENARIO` runs over; None if the basis has no paths, or one scenario is chosen.
    scenarios: ScenarioSet | None = None
    labels: Mapping[str, PaymentLabel] = field(default_factory=dict)  # by the name of each payment

    @property
    def in_cash(self) -> "Model":
        """The model whose amounts are as they are paid, from which cash flows are projected."""
        return self if self.state_interest is None else self.state_interest.in_cash

    @cached_property
    def at_one_rate(self) -> "Model":
        """The model whose values, in every state, are discounted by `discount` alone."""
        return self if self.state_interest is None else replace(self, state_interest=None)

    def require_one_interest(self) -> None:
        """Refuse an analysis that earns interest on the reserve, if the states do not share one rate."""
        if self.state_interest is not None:
            raise ThieleError(
                "this analysis needs one rate of interest, but some states have their own, as under "
                "pensioner_interest or [state_interest]. Use a basis on which the rates are the same."
            )

    def expressions(self) -> Iterator[Expr]:
        """Yield the term, the discount factor, the last due time and all of `by_state`, with repeats."""
        yield from (self.term, self.discount, self.last_due)
        for state_expressions in self.by_state:
            yield from state_expressions

    @cached_property
    def by_state(self) -> list[set[Expr]]:
        """For each state, the rates, factors, amounts and dates that are read there."""
        read_in: list[set[Expr]] = [set() for _ in self.states]
        for move in self.moves:
            for state in set(move.sources.tolist()):
                read_in[state].update((move.rate, move.factor, *_times(move.dates)))
        for payment in self.state_payments:
            read_in[payment.state].update((payment.amount, *_times(payment.dates)))
        for claim in self.claims:
            for state in claim_states(claim):
                read_in[state].update((claim.amount, claim.paid))
        return read_in

    @cached_property
    def reads_reserve(self) -> bool:
        """Whether any expression reads a reserve."""
        return RESERVE in reads(self.expressions())

    def with_amounts_changed(self, changes: Mapping[Expr, Expr]) -> "Model":
        """Return the model with these subexpressions of its amounts and factors replaced, and no `bases`."""
        moves = {move: replace(move, factor=substitute(move.factor, changes)) for move in self.moves}
        due = (replace(paid, amount=substitute(paid.amount, changes)) for paid in self.state_payments)
        claims = (
            replace(claim, amount=substitute(claim.amount, changes), move=claim.move and moves[claim.move])
            for claim in self.claims
        )
        return replace(
            self, moves=tuple(moves.values()), state_payments=tuple(due), claims=tuple(claims), bases={}
        )

    def key_of(self, part: Expr) -> str | None:
        """Return the spec's key of the first amount, rate or factor that contains `part`, or None."""
        for model in self.family:
            written = [(paid.key, paid.amount) for paid in model.state_payments]
            written += [(paid.key, paid.amount) for paid in model.claims]
            written += [(move.key, move.rate) for move in model.moves]
            written += [(move.factor_key, move.factor) for move in model.moves]
            for key, expr in written:
                if part in walk([expr]):
                    return key
        return None

    @property
    def family(self) -> "list[Model]":
        """This model, and then those on the other bases whose reserves it reads."""
        return [self, *(model for name, model in self.bases.items() if name != self.basis)]


def claim_states(claim: Claim) -> list[int]:
    """Return the states in which a life must be for the claim to arise."""
    if claim.move is None:
        return [claim.state]
    return [int(state) for state in np.unique(claim.move.sources[claim.edges])]


def _times(dates: Dates | None) -> tuple[Expr, ...]:
    return () if dates is None else (dates.start, dates.end)


def edge(key: str, source: int, target: int, rate: Expr) -> Move:
    """Return a move from one state to another that can happen at any moment, with the force `rate`."""
    return Move(key, np.array([source]), np.array([target]), np.ones(1), rate)
