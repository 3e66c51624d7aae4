"""Warnings about what is legal in a spec and probably wrong."""

from collections.abc import Iterator
from difflib import get_close_matches

from ..errors import ThieleError, did_you_mean, show
from ..language.base import is_number
from ..language.contract import Payment, Transition, ends
from ..model import operations as ops
from ..model.expression import NEVER, SAME_DATE, ZERO, Expr
from ..model.reach import reached
from ..model.resolved import Model, Stage
from .basis_paths import has_paths
from .fields import FieldFormula
from .names import PRODUCT_KEY, BasisEntry, fields_read, mentions
from .resolution import Resolution
from .scenario_lint import guarantees_between_dates
from .timing import Schedule
from .update_lint import update_warnings


def spec_warnings(resolution: Resolution, model: Model) -> Iterator[ThieleError]:
    """Yield the warnings about a spec whose `model` has been resolved, each as an error with its key."""
    yield from _unread_entries(resolution)
    yield from _unread_fields(resolution)
    yield from _older_stay(resolution)
    yield from _first_lifes_sex(resolution)
    yield from _exits_not_twinned(resolution)
    # A policy file may put its policies in any state.
    possible = reached(model.moves) | reached(model.moves, resolution.state)
    for state in resolution.spec.states if "state" not in resolution.fields.columns else ():
        if model.states.index(state) not in possible and not any(len(m.sources) > 1 for m in model.moves):
            yield ThieleError(f"no transition leads to {show(state)}. Add one, or remove it.", key="states")
    yield from _never_due(resolution, model)
    yield from guarantees_between_dates(model, resolution.fields)
    if resolution.spec.scenarios.only is not None and not has_paths(resolution.spec, resolution.contract):
        yield ThieleError("no entry has paths, so there is no scenario to choose.", key="scenarios.only")
    yield from update_warnings(resolution.scope(model.basis), resolution.payments)
    for place, payment in enumerate(resolution.spec.payments, 1):
        if payment.name.casefold() in ("premium", "premiums") and "kind" not in payment.model_fields_set:
            message = f'{show(payment.name)} has no kind, so it counts as a benefit. Add kind = "premium".'
            yield ThieleError(message, key=f"payment[{place}]")
    yield from {
        str(warning): warning for scope in resolution.scopes.values() for warning in scope.warnings
    }.values()
    bases = resolution.spec.bases
    if resolution.pricing and "pricing" not in bases:
        message = '"solve" uses [basis], not this. To price on it, call it pricing.'
        for name in get_close_matches("pricing", bases, cutoff=0.8):
            yield ThieleError(message, key=f"bases.{name}")


def _unread_entries(resolution: Resolution) -> Iterator[ThieleError]:
    """Warn of basis entries that nothing reads.

    An included file may serve other specs too, so there only a near miss draws a warning.
    """
    spec, asked = resolution.spec, resolution.view.basis_asked
    defaults = [declared.field.default for declared in resolution.fields.declared.values()]
    read = {name for name, _ in mentions([spec, resolution.contract, spec.policy, defaults])}
    read |= {"interest", *asked, *spec.state_interest.values(), *resolution.contract.state_interest.values()}
    for name, meaning in resolution.scope().meanings.items():
        if isinstance(meaning, BasisEntry) and name not in read and not meaning.key.startswith(PRODUCT_KEY):
            wanted = sorted(asked - spec.basis.keys())
            guess = did_you_mean(name, wanted).strip()
            if guess or get_close_matches(name, wanted) or spec.origin(meaning.key)[0] == spec.origin("")[0]:
                guess = guess or "Use it, or remove it."
                yield ThieleError(
                    f"nothing reads {show(name)}, so it changes no figure. {guess}", key=meaning.key
                )
    main = {*resolution.scope().meanings, *read}
    for basis, entries in spec.bases.items():
        for name in entries.keys() - main:
            guess = did_you_mean(name, sorted(main)).strip() or "Remove it."
            yield ThieleError(
                f"nothing reads {show(name)}, so it changes no figure. {guess}", key=f"bases.{basis}.{name}"
            )


def _unread_fields(resolution: Resolution) -> Iterator[ThieleError]:
    """Warn of fields that change no figure.

    A policy file and a policy in a later state are exempt, since another row or an earlier state may need the
    field.
    """
    if resolution.fields.from_file or resolution.state != 0 or _refused(resolution):
        return
    read = fields_read(resolution.spec, resolution.contract, resolution.spec.policy) | resolution.view.read
    for name in resolution.fields.unread():
        if name not in read:
            message = (
                f"beside this policy's other fields, {name} changes no figure. Check them, or remove it."
            )
            yield ThieleError(message, key=f"policy.{name}")


def _refused(resolution: Resolution) -> bool:
    """Whether one of the product's checks is certain to refuse the policy, which makes a warning needless."""
    scope, checks = resolution.scope(), resolution.contract.checks
    return any(scope.quantity(c.holds, "policy", resolution.in_policy).constant == 0 for c in checks)


def _exits_not_twinned(resolution: Resolution) -> Iterator[ThieleError]:
    """Warn of a move that the spec adds out of a state, but not out of that state's paid-up twin."""
    contract = resolution.contract
    twins = dict(ends(m) for t in contract.transitions if t.factor and t.keep_stay for m in t.move or ())
    added = {ends(m): n for n, t in enumerate(resolution.spec.transitions, 1) for m in t.move or ()}
    for (source, target), place in added.items():
        if source in twins and target in contract.states and all(a != twins[source] for a, _ in added):
            yield ThieleError(
                f"lives in {show(twins[source])} do not make this move. "
                f'If they should, list "{twins[source]} -> {twins.get(target, target)}" too.',
                key=f"transition[{place}].move",
            )


def _first_lifes_sex(resolution: Resolution) -> Iterator[ThieleError]:
    """Warn of a fixed field that reads `sex` and is used in another life's rate: it has only one value."""
    shared = {name: life for scope in resolution.scopes.values() for name, life in scope.shared_with.items()}
    for name, life in shared.items():
        setting = resolution.fields.settings.get(name)
        if isinstance(setting, FieldFormula) and any(read == "sex" for read, _ in mentions(setting.source)):
            message = (
                f"this reads the first life's sex, also in the rate of {show(life)}. For each life's own, "
                "read sex in the rate itself."
            )
            yield ThieleError(message, key=f"policy.{name}")


def _older_stay(resolution: Resolution) -> Iterator[ThieleError]:
    """Warn of a stay that began before entry.

    A new policy is exempt, and so is the first state, in which a life may have been for long.
    """
    fields, scope = resolution.fields, resolution.scope()
    if (
        fields.from_file
        or resolution.state == 0
        or "state_duration" not in fields.taken
        or resolution.pricing
    ):
        return
    stay, now = (scope.field(name).constant or 0 for name in ("state_duration", "duration"))
    if SAME_DATE < now < stay - SAME_DATE:
        yield ThieleError(
            f"{show(stay)} is more than duration, {show(now)}, so the policy was in "
            f"{show(resolution.states[resolution.state])} before entry. Check both.",
            key="policy.state_duration",
        )


def _never_due(resolution: Resolution, model: Model) -> Iterator[ThieleError]:
    """Warn of payments and moves that fall outside the term, where the spec alone fixes their times."""
    items: list[tuple[str, Payment | Transition]] = [*resolution.transitions, *resolution.payments]
    for key, item in items:
        is_payment = isinstance(item, Payment)
        # A product's windows and moves are meant to be idle for some policies; a sum on one date is not.
        if key.startswith(PRODUCT_KEY) and (item.at is None or not is_payment or _refused(resolution)):
            continue
        # A window of fields alone may be empty for this policy and not for the next.
        if item.at is None and isinstance(item.end, str) and not is_number(item.start):
            continue
        timing = Schedule(
            resolution.scope(model.basis), item, key, isinstance(item, Payment) and item.clock == "stay"
        )
        date = None if item.at is None else timing.time(item.at, "at")
        term = model.term
        if date is None:
            acts = ops.less(ops.greatest(timing.start, 0), ops.least(timing.end, term))
            when = f"from {show(timing.start.constant)} to {show(timing.end.constant)}"
        else:
            # A move that everyone makes is made even if overdue; a share of them is not.
            begun = (
                ops.at_most(0, date) if is_payment else ops.greatest(ops.less(0, date), _certain(model, date))
            )
            acts = begun * ops.at_most(date, term) * ops.less(date, NEVER) * timing.within(date, is_payment)
            when = f"at {show(date.constant)}" + (
                "" if item.start is None and item.end is None else ", within its start and end"
            )
        times = (term, timing.start, timing.end) if date is None else (term, date)
        if acts is ZERO and all(time.constant is not None for time in times):
            what = (
                f"{show(item.name)} never falls due"
                if isinstance(item, Payment)
                else "this move is never made"
            )
            cause = (
                f"{when}, and the policy runs from 0 to {show(term.constant)}. "
                "Times are years since entry; an age is { age = 65 }."
            )
            if date is not None and date.constant == NEVER.constant:
                cause = 'at a time that is "life", which never comes. Give that time in years.'
            yield ThieleError(f"{what}: it is {cause}", key=key)


def _certain(model: Model, date: Expr) -> bool:
    shares = [
        move.rate.constant for move in model.moves if move.stage == Stage.SINGLE_MOVES and move.until is date
    ]
    return sum(1 if share is None else share for share in shares) > 1 - 1e-12
