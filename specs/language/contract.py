"""What is paid and when: a state graph and a benefit schedule."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from .. import limits
from ..errors import show, suggest
from .base import QUANTITY, BadKey, Formula, Frozen, Names, Quantity, Time
from .basis import Entry, Lookup, RateOrName
from .figures import FigureOrFormula
from .matrices import Matrix
from .updates import Update

ANY_STATE = "*"
TIMINGS = ("advance", "arrears", "middle")
PERIODS = {"year": 1, "half-year": 2, "quarter": 4, "month": 12}
PAID = ("immediately", *(f"{when}-of-{period}" for when in ("end", "middle", "start") for period in PERIODS))


def ends(move: str) -> tuple[str, str]:
    """Split `"from -> to"` into the names of its two states, or raise a `ValueError`."""
    parts = [part.strip() for part in move.split("->")]
    if len(parts) != 2 or not all(parts):
        raise ValueError(f'{show(move)} is not a move. Write "from -> to".')
    return parts[0], parts[1]


def _moves(moves: tuple[str, ...]) -> tuple[str, ...]:
    if not moves:
        raise ValueError('the list is empty. Write "from -> to".')
    if (twice := _repeated(ends(move) for move in moves)) is not None:
        raise ValueError(f'"{twice[0]} -> {twice[1]}" is listed twice. Remove one.')
    return moves


def _repeated(items: Iterable[Sequence[str]]) -> Sequence[str] | None:
    seen = set()
    for item in items:
        if item in seen:
            return item
        seen.add(item)
    return None


Moves = Annotated[Names, AfterValidator(_moves)]
Part = Annotated[
    bool | float | str | tuple[float | str, ...],
    PlainValidator(
        lambda part: part if isinstance(part, bool) else QUANTITY.validate_python(part),
        json_schema_input_type=bool | float | str | list[float | str],
    ),
]
"""A part of a payment's amount: a quantity, or true for all of it."""
StateName = Annotated[str, BeforeValidator(lambda name: str(name) if type(name) is int else name)]


class _Scheduled(Frozen):
    at: Time | None = Field(None, description="The time at which it happens, if it happens only once.")
    frequency: Formula | None = Field(
        None, description="How many times a year it happens, or the name of a field that says so."
    )
    timing: str | None = Field(
        None,
        description='Where in each period it falls, such as "middle", or the name of a field that says so.',
    )
    start: Time | None = Field(None, description="The time at which it starts; by default entry.")
    end: Time | None = Field(None, description="The time at which it ends; by default the end of the term.")

    def _refuse(self, beside: str, *keys: str) -> None:
        for key in keys:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise BadKey(key, f"this key has no meaning beside {beside}. Remove one of them.")


class Transition(_Scheduled):
    """A way from one state to another: at any moment, or on dates."""

    move: Moves | None = Field(None, description='The two states, as "from -> to", or a list of such moves.')
    rate: RateOrName | None = Field(
        None, description="The rate of transition: the name of an entry of the basis, or a rate itself."
    )
    probability: Quantity | None = Field(None, description="The share of the lives that moves on each date.")
    matrix: Matrix | None = Field(
        None,
        description="A transition matrix, in place of `move` and `probability`: its rows, a file, or a "
        "list with a matrix for each period.",
    )
    life: str | None = Field(None, description='The life whose age and sex the rate uses, such as "spouse".')
    factor: Quantity | None = Field(
        None, description="Multiplies every later payment to a life that makes this move."
    )
    keep_stay: bool = Field(
        False, description="Whether the duration `stay` runs on, and does not restart, in the new state."
    )
    competing: bool = Field(
        False,
        description="With `rate` and `frequency`: whether it acts together with the other competing rates "
        "over each period, and not after them.",
    )
    kind: str | None = Field(
        None,
        min_length=1,
        description="The word by which stresses know it, such as death, lapse or disability.",
    )

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        if self.matrix is not None:
            self._refuse("matrix", "move", "rate", "probability", "life", "factor", "keep_stay")
        elif self.move is None:
            raise BadKey("move", 'this key is needed. Write move = "from -> to".')
        elif self.rate is not None:
            self._refuse("rate", "probability", "at")
        elif self.probability is None:
            raise ValueError("a transition needs a rate, or a probability with at or frequency.")
        if self.rate is None and self.at is None and self.frequency is None:
            raise ValueError("a probability needs its dates. Add at = 5 or frequency = 1.")
        if self.at is not None:
            self._refuse("at", "frequency", "timing")
        if self.timing is not None and self.frequency is None:
            raise BadKey("timing", "this key goes with frequency. Add one, or remove it.")
        if self.competing and (self.rate is None or self.frequency is None):
            raise BadKey("competing", "this key goes with rate and frequency. Add them, or remove it.")
        return self


class Payment(_Scheduled):
    """An amount due in a state, or on a move."""

    name: str = Field(
        min_length=1, description="The payment's name in results. No two payments may share one."
    )
    amount: Quantity = Field(
        description="The amount a year if it is paid in instalments, and otherwise the lump sum."
    )
    kind: Literal["benefit", "expense", "premium"] = Field(
        "benefit", description="Benefits and expenses raise the reserve, and premiums lower it."
    )
    state: Names | None = Field(
        None, description="It is paid while a life is in this state, or in any of a list."
    )
    on: Moves | None = Field(
        None, description='It is paid on this move, written "from -> to", where * is any other state.'
    )
    paid: str | None = Field(
        None, description='With `on`: when the claim is paid, such as "end-of-year"; by default immediately.'
    )
    clock: Literal["policy", "stay"] = Field(
        "policy", description="Whether its times count from the policy's entry, or from entry to the state."
    )
    before_moves: bool = Field(
        False, description="Whether it goes to the lives in the state before that date's transitions."
    )
    year_ending: bool = Field(
        False, description="Whether, on an anniversary, it belongs to the policy year that is ending."
    )
    ordinary_interest: tuple[Time, Time] | None = Field(
        None,
        description="Two times, between which it is discounted at `interest` and not at its state's rate.",
    )
    tags: Names = Field(
        (), description="Words by which stresses and IFRS 17 find it, such as annuity or commission."
    )
    investment: Part | None = Field(
        None,
        description="The investment component: the part of a benefit that is repaid in any event, or true "
        "for all of it.",
    )
    acquisition: Part | None = Field(
        None,
        description="The part of an expense that is an acquisition cost. The tag acquisition marks all of "
        "it.",
    )

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        if self.name == "t":
            raise BadKey("name", '"t" is the time column of cash flows. Choose another name.')
        for part, kind in (("investment", "benefit"), ("acquisition", "expense")):
            if getattr(self, part) and self.kind != kind:
                raise BadKey(part, f'this key goes with kind = "{kind}". Remove it, or change the kind.')
        if self.on is not None:
            self._refuse("on", "state", "at", "frequency", "timing", "before_moves", "ordinary_interest")
        elif not self.state:
            raise ValueError('a payment needs state = "alive" or on = "alive -> dead".')
        else:
            self._refuse("state", "paid")
        if self.at is not None:
            self._refuse("at", "frequency", "timing")
        return self


class Account(Frozen):
    """A balance that is the same in every state, such as a pension pot or a unit fund."""

    opening: Formula = Field(0, description="The balance on the valuation date.")
    growth: Quantity = Field(0, description="The annual effective rate at which the balance grows.")
    change: Quantity = Field(
        0, description="The amount a year that is added, in instalments. It may use the balance."
    )
    frequency: Formula | None = Field(None, description='Instalments of `change` a year, or "continuous".')
    timing: str | None = Field(
        None, description="Where in each period an instalment falls: advance, arrears or middle."
    )
    start: Time | None = Field(None, description="The time at which the instalments start; by default entry.")
    end: Time | None = Field(None, description="The time at which they end; by default the end of the term.")


class Check(Frozen):
    """Something that must hold of a policy's fields; a policy for which it does not is refused."""

    holds: Formula = Field(description="The condition that every policy's fields must meet.")
    message: str = Field(
        description="What to tell the user if they do not: what is wrong, and how to correct it."
    )


class Escalation(Frozen):
    """How a product changes the amount in one of its fields as time passes."""

    initial: Formula = Field(description="The amount at entry, which formulas read as `initial_NAME`.")
    current: Formula = Field(description="The amount at `t`, which formulas read as `current_NAME`.")
    rates: tuple[str, ...] = Field((), description="The fields that make it change; none if it is level.")


class Terms(Frozen):
    """What both a spec and a product's contract may hold."""

    states: tuple[StateName, ...] = ()
    transitions: tuple[Transition, ...] = Field((), alias="transition")
    payments: tuple[Payment, ...] = Field((), alias="payment")
    checks: tuple[Check, ...] = Field((), alias="check")
    formulas: dict[str, Quantity] = {}
    tables: dict[str, Lookup] = {}
    accounts: dict[str, Account] = {}
    updates: tuple[Update, ...] = Field((), alias="update")
    basis: dict[str, Entry] = {}
    figures: dict[str, FigureOrFormula] = {}
    state_interest: dict[str, str] = Field(
        {}, description="By state, the basis entry that discounts there in place of `interest`."
    )


class Contract(Terms):
    """A product's states, transitions and payments. Its `basis` entries are defaults for the spec's."""

    warnings: tuple[Check, ...] = Field((), description="Checks that draw a warning, and refuse no policy.")
    escalations: dict[str, Escalation] = Field({}, description="By field, the amounts that may rise.")

    @model_validator(mode="after")
    def _names_its_own_states(self) -> Self:
        for fault in graph_faults(self.states, self) if self.states else ():
            raise fault
        return self


def graph_faults(states: Sequence[str], terms: Terms) -> Iterator[BadKey]:
    """Yield each state that is badly named, each unknown state in `terms`, and a repeated payment."""
    if len(states) > limits.STATES:
        yield BadKey("states", f"{len(states):,} states; the limit is {limits.STATES:,}. Merge some.")
    if (twice := _repeated(states)) is not None:
        yield BadKey("states", f"{show(twice)} is a state already. Remove one.")
    for state in states:
        if state in ("", ANY_STATE) or "->" in state or state != state.strip():
            yield BadKey("states", f'{show(state)} cannot name a state. Use a word, such as "alive".')
    known = set(states)

    def unknown(key: str, names: Iterable[str]) -> Iterator[BadKey]:
        for name in names:
            if name not in known:
                yield BadKey(key, f"no state {show(name)}. {suggest(name, states, 'States')}")

    yield from unknown("state_interest", terms.state_interest)
    for number, transition in enumerate(terms.transitions, 1):
        for move in transition.move or ():
            yield from unknown(f"transition[{number}].move", ends(move))
    for number, payment in enumerate(terms.payments, 1):
        yield from unknown(f"payment[{number}].state", payment.state or ())
        for move in payment.on or ():
            yield from unknown(f"payment[{number}].on", (end for end in ends(move) if end != ANY_STATE))
    if (twice := _repeated(payment.name for payment in terms.payments)) is not None:
        yield BadKey("payment", f"two payments are named {show(twice)}. Rename one.")
