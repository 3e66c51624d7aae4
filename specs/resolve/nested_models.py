"""The models that `pv` values, and the refusal of those whose value could not be known beforehand."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

from ..errors import ThieleError, show
from ..language.contract import ANY_STATE, Payment, Transition, ends
from ..model.expression import RESERVE, ZERO, Expr
from ..model.resolved import Model
from .current_curve import is_current
from .reserves import PV_USAGE, UPDATED
from .scope import Scope

_Wanted = tuple[str, frozenset[str] | None, int | None]  # a basis, its payments, and the first state


@dataclass(eq=False)
class NestedResolver:
    """Resolves the models that `pv` values, each once. `states` and `payments` are the contract's.

    `scope_of` gives a basis's ordinary scope. `without_accounts` resolves a model in scopes of its own, which
    hide the accounts, and returns it with them.
    """

    states: tuple[str, ...]
    payments: tuple[str, ...]
    scope_of: Callable[[str], Scope]
    without_accounts: Callable[[str, frozenset[str] | None, int | None], tuple[Model, list[Scope]]]
    _models: dict[_Wanted, Model | None] = field(default_factory=dict)  # None while it is being resolved

    @property
    def bases(self) -> list[str]:
        """The bases of the models that have been asked for."""
        return [basis for basis, *_ in self._models]

    def model(self, basis: str, payments: frozenset[str] | None, state: int) -> Model:
        """Return the model on a basis with only these payments, or with all of them for None.

        On a "current" basis it has only what can follow `state`, so that the way there may read its value.
        """
        first = state if state and is_current(self.scope_of(basis)) else None
        if (wanted := (basis, payments, first)) not in self._models:
            self._models[wanted] = None
            try:
                model, scopes = self.without_accounts(*wanted)
                self._models[wanted] = _independent(model, whole=payments is None)
            except ThieleError:
                del self._models[wanted]
                raise
            for scope in scopes:
                _pass_on_records(scope, self.scope_of(scope.basis))
        if (resolved := self._models[wanted]) is None:
            raise ThieleError(
                f"this is part of the value that it reads. Write {PV_USAGE}, and name only other payments."
            )
        return resolved


def after_state(
    first: str, transitions: list[tuple[str, Transition]], payments: list[tuple[str, Payment]]
) -> tuple[list[tuple[str, Transition]], list[tuple[str, Payment]]]:
    """Cut keyed transitions and payments down to what can follow the state `first`. Each payment stays."""
    if any(transition.move is None for _, transition in transitions):  # a matrix may lead anywhere
        return transitions, payments
    ahead, moves = {first}, [ends(move) for _, transition in transitions for move in transition.move or ()]
    while more := {target for source, target in moves if source in ahead} - ahead:
        ahead |= more
    made = [(source, target) for source, target in moves if source in ahead]

    def possible(written: Iterable[str] | None) -> tuple[str, ...]:
        return tuple(
            move
            for move in written or ()
            for source, target in [ends(move)]
            if any(source in (start, ANY_STATE) and target in (end, start, ANY_STATE) for start, end in made)
        )

    def narrowed(payment: Payment) -> Payment:
        states = tuple(state for state in payment.state or () if state in ahead)
        return payment.model_copy(update={"state": states, "on": possible(payment.on)})

    return (
        [
            (key, each.model_copy(update={"move": kept}))
            for key, each in transitions
            if (kept := possible(each.move))
        ],
        [(key, narrowed(payment)) for key, payment in payments],
    )


def _pass_on_records(source: Scope, target: Scope) -> None:
    """Have what a nested model reads checked, and warned of, as if the contract itself had read it."""
    source.forget(lambda value: any(name.startswith(UPDATED) for name in value.reads))
    target.bounds += source.bounds
    target.numbers_read |= source.numbers_read
    target.quantities_read |= source.quantities_read
    target.warnings += source.warnings


def _independent(model: Model, whole: bool) -> Model:
    """Return a model as `pv` values it, or refuse it if its value depends on an account.

    The model must have been resolved with its accounts hidden. It is `whole` if it has all the payments, and
    only then may it read reserves. Moves that nobody makes on its basis are dropped, with their claims.
    """
    plain = _without_idle_moves(model)
    if plain.reads_reserve and not whole:
        key = next(key for key, formula in _formulas(plain) if RESERVE in formula.reads)
        raise ThieleError(
            f"pv cannot value {key}, since it reads a reserve. "
            "Name other payments, or a basis without that move."
        )
    kept = model if plain.reads_reserve else replace(plain, bases={})
    for member in kept.family:
        for key, formula in _formulas(member):
            for name in sorted(name for name in formula.reads if name.startswith(UPDATED)):
                way_out = f"Write {PV_USAGE}, and name only" if whole else "Name only"
                raise ThieleError(
                    f"this value would depend on the account {show(name.removeprefix(UPDATED)[:-1])}, which "
                    f"{key} reads on the basis {show(member.basis or 'basis')}. {way_out} payments that read "
                    "no account, on a basis whose moves read none."
                )
    return kept


def _without_idle_moves(model: Model) -> Model:
    # A claim for staying put falls on the dates of the moves out of its state, even of idle ones.
    if model.state_interest is not None or any(claim.move is None for claim in model.claims):
        return model
    moves = tuple(move for move in model.moves if move.rate is not ZERO)
    return replace(model, moves=moves, claims=tuple(claim for claim in model.claims if claim.move in moves))


def _formulas(model: Model) -> Iterator[tuple[str, Expr]]:
    """Yield the model's amounts, rates, factors and discounting, each with its key in the spec."""
    yield from ((due.key, due.amount) for due in model.state_payments)
    yield from ((claim.key, claim.amount) for claim in model.claims)
    for move in model.moves:
        yield from ((move.key, move.rate), (move.factor_key, move.factor))
    yield from (("the interest or a date", formula) for formula in model.expressions())
