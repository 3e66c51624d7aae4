"""Warnings about updates that are legal and probably not what was meant."""

from collections.abc import Iterator, Sequence

from ..errors import ThieleError, show
from ..language.contract import Payment
from ..language.updates import Update, assignments_of
from ..model import operations as ops
from ..model.expression import ZERO
from .account_links import accounts_read
from .names import PRODUCT_KEY, NamedAccount
from .scope import Scope
from .timing import Schedule


def update_warnings(scope: Scope, payments: Sequence[tuple[str, Payment]]) -> Iterator[ThieleError]:
    """Yield the warnings about the spec's own updates, and about the keyed `payments` that read them."""
    for key, update in scope.updates:
        if not key.startswith(PRODUCT_KEY):
            yield from _never_made(scope, key, update)
            yield from _paid_a_period_late(scope, update, payments)


def _never_made(scope: Scope, key: str, update: Update) -> Iterator[ThieleError]:
    """Warn of an update that falls outside the term, where the spec alone fixes its times."""
    timing, term = Schedule(scope, update, key), scope.time("term", "policy.term")
    if update.at is None:
        start = timing.start
        made = ops.less(ops.greatest(start, 0), ops.least(timing.end, term))
    else:
        start = timing.time(update.at, "at")
        made = ops.at_most(0, start) * ops.at_most(start, term)
    # A window of fields may be empty for this policy and not for the next.
    if made is ZERO and not any(isinstance(time, str) for time in (update.at, update.start, update.end)):
        yield ThieleError(
            f"this update is never made, since the policy runs from 0 to {show(term.constant)}. "
            "Times are years since entry; an age is { age = 65 }.",
            key=key,
        )


def _paid_a_period_late(
    scope: Scope, update: Update, payments: Sequence[tuple[str, Payment]]
) -> Iterator[ThieleError]:
    """Warn of a payment in advance that reads an amount which an update works out just after it."""
    if update.timing not in (None, "advance"):
        return
    for name, _ in assignments_of(update):
        if not _only_holds_an_amount(scope, name):
            continue
        for key, payment in payments:
            in_advance = bool(payment.state) and payment.timing in (None, "advance")
            same_dates = (payment.at, payment.frequency or 1) == (update.at, update.frequency or 1)
            if in_advance and same_dates and name in accounts_read(scope, payment.amount):
                yield ThieleError(
                    f"{show(payment.name)} is paid before the update of the same date sets {name}, so it "
                    f"gets the previous value, at first 0. Put the formula of {name} in [formulas], and read "
                    f"it in both places; or, if this is meant, give {name} an opening.",
                    key=f"{key}.amount",
                )


def _only_holds_an_amount(scope: Scope, name: str) -> bool:
    """Whether an account is given no keys, and is set by one assignment that does not read it."""
    named = scope.meanings.get(name)
    if not isinstance(named, NamedAccount) or named.account.model_fields_set:
        return False
    formulas = [
        text for _, update in scope.updates for target, text in assignments_of(update) if target == name
    ]
    return len(formulas) == 1 and name not in accounts_read(scope, formulas)
