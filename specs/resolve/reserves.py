"""`reserve` and `pv` in formulas, and the discounting that they are measured by."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from ..errors import ThieleError, show, suggest
from ..model.expression import ENTERED, ENTRY, ZERO, Expr, T, apply, reads, substitute
from ..model.nested import READ_AT, NestedValue
from ..model.resolved import Model
from .current_curve import current_log_index, is_current
from .indices import log_index
from .names import BasisEntry
from .operators import TextValue, Value
from .scope import Context, NestedModels, Scope

UPDATED = "<account "
"""Begins the name of the field that stands for an account, in the formulas of updates and of `pv`."""
PV_USAGE = "pv('pricing', 'death', 'maturity'), with a basis and the names of payments in quotes"


def discount_factor(scope: Scope, name: str = "interest") -> Expr:
    """The expression that discounts from `t` to the valuation date, by an entry of the scope's basis."""
    named = scope.meanings.get(name)
    if not isinstance(named, BasisEntry):
        raise ThieleError("interest is needed. Add interest = 0.03 to [basis].", key="basis.interest")
    if name == "interest" and is_current(scope):
        return apply("exp", -current_log_index(scope))
    shift = scope.resources.tracer.by_maturity(scope.basis, lambda: T - scope.valuation_time())
    return apply("exp", -(log_index(scope, name, named) + shift))


class ReserveReader:
    """Turns `reserve(...)` into an expression, and notes which bases it reads."""

    def __init__(self, states: Sequence[str], scope_of: Callable[[str], Scope]) -> None:
        self.states = states
        self.numbers = {state: place for place, state in enumerate(states)}
        self.scope_of = scope_of
        self.bases: list[str] = []

    def of(self, state: int, date: Expr) -> Callable[[Scope, Sequence[Value]], Expr]:
        """The function that resolves `reserve` and its arguments in a state, for a payment on `date`."""
        return _ReserveOfPayment(self, state, date)


@dataclass(frozen=True, eq=False)
class _ReserveOfPayment:
    """Resolves `reserve` for a payment that is made on `date` to a life in `state`."""

    reader: ReserveReader
    state: int
    date: Expr

    def __call__(self, scope: Scope, arguments: Sequence[Value]) -> Expr:
        basis, named_state = _basis_and_state(scope, arguments)
        state = self.state if named_state is None else _state_number(named_state, self.reader.states)
        if is_current(self.reader.scope_of(basis)) and basis != scope.basis:  # each day needs its own solve
            return _value(_nested(scope).model(basis, None, state), state, self.date, state == self.state)
        discount = discount_factor(self.reader.scope_of(basis))
        if basis not in self.reader.bases:
            self.reader.bases.append(basis)
        return apply("reserve", self.date, data=(basis, state)) / substitute(discount, {T: self.date})


def reserve_in_update(scope: Scope, arguments: Sequence[Value]) -> Expr:
    """Resolve `reserve('pricing')` in an update: all the payments' value, by default in the first state."""
    if not arguments:
        raise ThieleError(
            "an update cannot read the reserve that it helps to make. Name a basis, as in "
            f"reserve('pricing'), or write {PV_USAGE}."
        )
    basis, name = _basis_and_state(scope, arguments)
    state = 0 if name is None else _state_number(name, _nested(scope).states)
    return _value(_nested(scope).model(basis, None, state), state, T, None)


def present_value(scope: Scope, arguments: Sequence[Value], context: Context) -> Expr:
    """Resolve `pv(basis, payments...)`: the reserve of those payments alone.

    The names may be followed by that of a state, and then by a time. By default a payment or a factor reads
    its own state and date, as for `reserve`, and any other formula reads the first state.
    """
    time = arguments[-1] if arguments and isinstance(arguments[-1], Expr) else None
    named = arguments if time is None else arguments[:-1]
    words = [argument.text for argument in named if isinstance(argument, TextValue)]
    if len(words) != len(named) or len(words) < 2:
        raise ThieleError(f"write {PV_USAGE}.")
    basis, names = basis_named(scope, words[0]), words[1:]
    states, payments = _nested(scope).states, _nested(scope).payments
    own = context.reserve if isinstance(context.reserve, _ReserveOfPayment) else None
    state = 0 if own is None else own.state
    if len(names) > 1 and names[-1] in states and names[-1] not in payments:
        state = states.index(names.pop())
    for name in names:
        if name not in payments:
            raise ThieleError(f"no payment {show(name)}. {suggest(name, payments, 'Payments')}")
        if names.count(name) > 1:
            raise ThieleError(f"pv lists {show(name)} twice. Remove one.")
    model = _nested(scope).model(basis, frozenset(names), state)
    if time is not None and READ_AT in reads(model.expressions()):
        raise ThieleError('a "current" basis is known only on the day on which it is read. Remove the time.')
    if time is None:
        time = context.time if own is None else own.date
    return _value(model, state, time, None if own is None else state == own.state)


def value_of(scope: Scope, basis: str, payments: Iterable[str], state: int, time: Expr) -> Expr:
    """Give the reserve of some payments on a basis, at `time`, for a life in `state`."""
    return _value(_nested(scope).model(basis, frozenset(payments), state), state, time, None)


def _nested(scope: Scope) -> NestedModels:
    if scope.nested is None:
        raise ThieleError("this shapes the contract, so it cannot read the value of the contract's payments.")
    return scope.nested


def _value(model: Model, state: int, time: Expr, is_own_state: bool | None) -> Expr:
    """The expression for a nested model's reserve. `is_own_state` is None where no life's state is known.

    A life keeps its stay in its own state. It has been in the first state since entry if nothing is known,
    and it enters any other state at `time`.
    """
    members = model.family
    stay_counts = any(ENTRY in reads(member.by_state[state]) for member in members) or any(
        move.keep_stay and ENTRY in reads(member.expressions()) for member in members for move in member.moves
    )
    entered = ENTERED if is_own_state else ZERO if is_own_state is None and state == 0 else time
    return apply("pv", time, entered if stay_counts else ZERO, data=NestedValue(model, state))


def _basis_and_state(scope: Scope, arguments: Sequence[Value]) -> tuple[str, str | None]:
    words = [argument.text for argument in arguments if isinstance(argument, TextValue)]
    if len(words) != len(arguments) or len(words) > 2:
        raise ThieleError("write reserve, reserve('pricing') or reserve('pricing', 'state'), in quotes.")
    basis = basis_named(scope, words[0]) if words and words[0] else scope.basis
    return basis, words[1] if len(words) == 2 else None


def _state_number(name: str, states: Sequence[str]) -> int:
    if name not in states:
        raise ThieleError(f"no state {show(name)}. {suggest(name, states, 'States')}")
    return states.index(name)


def basis_named(scope: Scope, name: str) -> str:
    """The key of a basis in `[bases]`, or "" for the main one, which also prices if no other does."""
    bases = scope.resources.spec.bases
    if name in bases:
        return name
    if name in ("basis", "pricing"):
        return ""
    raise ThieleError(f"no basis {show(name)}. {suggest(name, bases, 'Bases')} Add [bases.{name}].")
