"""What is legal in a spec and probably wrong."""

from collections.abc import Iterator
from difflib import get_close_matches

from ..specs.basis import Rate
from ..specs.errors import ThieleError, show
from ..specs.model import Model, Stage
from .names import PRODUCT_KEY, BasisEntry, mentions
from .resolve import Resolution, reached


def doubts(resolution: Resolution, model: Model) -> Iterator[ThieleError]:
    """Each has the place and the words of a warning."""
    yield from _interest(resolution, model)
    yield from _unread_entries(resolution)
    # A policy file may put its policies in any state.
    possible = reached(model.moves) | reached(model.moves, resolution.state)
    for state in resolution.spec.states if "state" not in resolution.fields.columns else ():
        if model.states.index(state) not in possible and not any(len(m.sources) > 1 for m in model.moves):
            yield ThieleError(f"no transition leads to {show(state)}. Add one, or remove it.", key="states")
    yield from _never_due(resolution, model)
    yield from _never_made(model)
    yield from {str(doubt): doubt for scope in resolution.scopes.values() for doubt in scope.doubts}.values()
    bases = resolution.spec.bases
    for name in (
        get_close_matches("pricing", bases, cutoff=0.8)
        if resolution.pricing and "pricing" not in bases
        else ()
    ):
        yield ThieleError(
            '"solve" uses [basis], not this. To price on it, call it pricing.', key=f"bases.{name}"
        )


def _interest(resolution: Resolution, model: Model) -> Iterator[ThieleError]:
    for member in model.family:
        scope = resolution.scope(member.basis)
        named = scope.meanings["interest"]
        if (
            not resolution.on_curve(member.basis)
            and (rate := scope.quantity("interest", named.key).constant or 0) >= 1
        ):
            meant = f'For {show(rate)}%, write {show(rate / 100)} or "{show(rate)}%".'
            yield ThieleError(f"{show(rate)} is {rate:.0%} a year. {meant}", key=named.key)


def _unread_entries(resolution: Resolution) -> Iterator[ThieleError]:
    """A file that is included may serve other specs too, so only a near miss there is doubted."""
    spec, asked = resolution.spec, resolution.view.basis_asked
    read = {name for name, _ in mentions([spec, resolution.contract, spec.policy])} | {"interest"} | asked
    for name, meaning in resolution.scope().meanings.items():
        if isinstance(meaning, BasisEntry) and name not in read and not meaning.key.startswith(PRODUCT_KEY):
            near = get_close_matches(name, asked - spec.basis.keys(), n=1)
            if near or (
                isinstance(meaning.entry, Rate) and spec.origin(meaning.key)[0] == spec.origin("")[0]
            ):
                guess = f'Did you mean "{near[0]}"?' if near else "Use it, or remove it."
                yield ThieleError(
                    f"nothing reads {show(name)}, so it changes no figure. {guess}", key=meaning.key
                )
    main = {*resolution.scope().meanings, *read}
    for basis, entries in spec.bases.items():
        for name in entries.keys() - main:
            near = get_close_matches(name, main, n=1)
            guess = f'Did you mean "{near[0]}"?' if near else "Remove it."
            yield ThieleError(
                f"nothing reads {show(name)}, so it changes no figure. {guess}", key=f"bases.{basis}.{name}"
            )


def _never_due(resolution: Resolution, model: Model) -> Iterator[ThieleError]:
    """Only the spec's own payments, and only where the spec alone settles the times."""
    term = model.term.constant
    for (key, payment), (start, end) in zip(resolution.payments, resolution.payment_times, strict=True):
        first, last = start.constant, end.constant
        if key.startswith(PRODUCT_KEY) or first is None or last is None or term is None:
            continue
        empty = (
            first >= min(last, term) - 1e-9 or last <= 0
            if payment.at is None
            else not -1e-9 <= first <= min(term, 1e300) + 1e-9
        )
        if empty:
            when = f"from {show(first)} to {show(last)}" if payment.at is None else f"at {show(first)}"
            yield ThieleError(
                f"{show(payment.name)} never falls due: it is {when}, "
                f"and the policy runs from 0 to {show(term)}. "
                "Times are years since entry; an age is { age = 65 }.",
                key=key,
            )


def _never_made(model: Model) -> Iterator[ThieleError]:
    """A move that everyone makes is made even if overdue; a share of them is not."""
    term = model.term.constant
    for move in model.moves:
        at, share = move.until.constant, move.rate.constant
        if move.stage != Stage.SINGLE_MOVES or move.key.startswith(PRODUCT_KEY) or None in (at, term, share):
            continue
        rivals = [m for m in model.moves if m.until is move.until and m.sources[0] == move.sources[0]]
        certain = sum(m.rate.constant or 0 for m in rivals if m.stage == move.stage) > 1 - 1e-12
        if (at or 0) > (term or 0) + 1e-9 or (abs(at or 0) <= 1e-9 and not certain):
            yield ThieleError(
                f"this move is never made: it is at t = {show(at)}, "
                "and moves are made after entry and up to the term. "
                "Times are years since entry; an age is { age = 65 }.",
                key=move.key.removesuffix(".probability"),
            )
