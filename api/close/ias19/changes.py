"""What differs between a pension plan's opening and closing specs, and where IAS 19 shows each difference."""

import os
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from ....registry.plugins import default_registry
from ....specs.errors import ThieleError, show, suggest
from ....specs.language.basis import Curve, Rate
from ....specs.language.formula import parse
from ....specs.language.product import Product
from ....specs.language.spec import Spec
from ....specs.resolve.calendar import is_date_field
from ....specs.resolve.names import mentions, own_names
from ...provenance.spec_values import plain_data, written
from ..movement.spec_changes import Place, SpecChanges

KINDS = ("experience", "demographic", "financial", "amendment")
"""The kinds of change, in the order in which they are made. Members' data count as experience."""

_NAMED_SECTIONS = ("policy", "basis", "formulas", "tables", "accounts", "state_interest", "figures")
_KIND_OF_SECTION = {
    "state_interest": "financial",
    "states": "demographic",
    "transitions": "demographic",
    "payments": "amendment",
    "scenarios": "financial",
    **dict.fromkeys(("figures", "checks", "treaties"), "experience"),
}
_FILE_KEYS = ("table", "curve", "file")


@dataclass(frozen=True)
class Change:
    """A key whose value differs, with its kind, and its values as text. An absent value is empty."""

    place: Place
    kind: str
    opening: str
    closing: str

    @property
    def key(self) -> str:
        """The key as a spec spells it."""
        return ".".join(self.place)


class PlanChanges:
    """The `changes` from an opening spec to a closing one, `period` years later.

    A curve is compared with what its own forward rates foretold. `basis` is the named basis that is valued,
    or None. `stated` has the user's kinds by key, which prevail.
    """

    def __init__(
        self, opening: Spec, closing: Spec, period: float, basis: str | None, stated: Mapping[str, str]
    ) -> None:
        if opening.product != closing.product:
            raise ThieleError(
                f"the opening spec is for {show(opening.product)} and the closing one for "
                f"{show(closing.product)}. Give two specs of one product.",
                key="closing",
            )
        self._product = default_registry().product(closing.product)
        self._stated = stated
        self._specs = opening, closing
        named = {figure.basis for spec in self._specs for figure in spec.figures.values()} | {basis}
        self._bases = sorted(name for name in named if name)
        self._differences = SpecChanges(self._with_later_formulas(opening, period), closing, period, basis)
        valued = (p for p in self._differences.places if p[0] != "bases" or p[1] in self._bases)
        self._kinds = {inner: self._kind(inner, frozenset()) for p in valued for inner in self._within(p)}

    def unclassified(self) -> list[str]:
        """List the changed keys whose kind cannot be told."""
        return [".".join(place) for place, kind in self._kinds.items() if kind is None]

    @property
    def changes(self) -> list[Change]:
        """The changes whose kind is known, in the order in which they are made."""
        changes = []
        for place, kind in self._kinds.items():
            old, new = (_at(spec, place) for spec in self._specs)
            before, after = _as_text(old, new), _as_text(new, old)
            if _at(self._differences.opening, place) is not old:
                before += ", rolled forward"
            changes += [Change(place, kind, before, after)] if kind else []
        return sorted(changes, key=lambda change: KINDS.index(change.kind))

    def spec_after(self, kind: str) -> Spec:
        """Give the spec for the closing members once the changes up to this kind, and no more, are made."""
        later = {place for place, own in self._kinds.items() if own in KINDS[KINDS.index(kind) + 1 :]}
        wholes = set(self._differences.places)
        made = wholes - later
        while True:
            spec = self._differences.between(made)
            for place in later - wholes:
                spec = _with(spec, place, _at(self._differences.opening, place))
            # A name that only one spec defines stays for as long as a formula reads it.
            if not (lacking := {place for place in wholes if _is_lacking(spec, place)}):
                return spec
            made ^= lacking

    def _places(self) -> Iterator[Place]:
        """Yield the key of each field, entry and list of riders that either spec has."""
        for section in (*((name,) for name in _NAMED_SECTIONS), *(("bases", name) for name in self._bases)):
            names = {name: None for spec in self._specs for name in _at(spec, section) or ()}
            yield from ((*section, name) for name in names)
        yield from (
            (section,) for section in (*_KIND_OF_SECTION, "updates") if section not in _NAMED_SECTIONS
        )

    def _within(self, place: Place, is_whole: bool = True) -> Iterator[Place]:
        """Yield the innermost keys that differ at a place, unless they are only spelt differently."""
        before, after = (_at(spec, place) for spec in (self._differences.opening, self._specs[1]))
        if isinstance(before, Mapping) and isinstance(after, Mapping) and before != after:
            for name in {**before, **after}:
                yield from self._within((*place, name), is_whole=False)
            return
        field = self._product.model_fields.get(place[1]) if is_whole and place[0] == "policy" else None
        before, after = (_parsed(field.default if field and x is None else x) for x in (before, after))
        # What is written alike differs in the contents of its files.
        if (is_whole and isinstance(before, dict | list)) or before != after:
            yield place

    def _with_later_formulas(self, spec: Spec, period: float) -> Spec:
        """Let `elapsed` go on counting in the financial fields and formulas, as it does in a rolled basis."""
        for place in self._places():
            formula = _at(spec, place) if place[0] in ("policy", "formulas") else None
            reads_elapsed = isinstance(formula, str) and any(_readers(place, formula, "elapsed"))
            if reads_elapsed and self._kind(place, frozenset()) == "financial":
                spec = _with(spec, place, re.sub(r"\belapsed\b", f"(elapsed + {period!r})", str(formula)))
        return spec

    def _kind(self, place: Place, asking: frozenset[Place]) -> str | None:
        """The kind of a change at this key, or None if it cannot be told.

        `asking` has the keys whose kind waits for this one's.
        """
        name = _name(place)
        for length in range(len(place), 0, -1):
            for key in (".".join(place[:length]), ".".join(_name(place[:length]))):
                if key in self._stated:
                    return self._stated[key]
        if place[0] in _KIND_OF_SECTION or not name:
            return _KIND_OF_SECTION.get(place[0])
        if declared := _declared_kind(getattr(self._product, "ias19_changes", {}), name):
            return declared
        if place[0] == "policy" and (name[0] in Product.model_fields or is_date_field(name[0])):
            return "experience"
        if place[0] == "policy" and name[0] in self._product.model_fields:
            return None
        return self._kind_by_use(place, name[0], asking | {place})

    def _kind_by_use(self, place: Place, name: str, asking: frozenset[Place]) -> str | None:
        """The kind of a name that the product does not list, from its form and from what reads it."""
        is_entry = place[0] in ("basis", "bases")
        values = [_at(spec, place) for spec in self._specs]
        discounts = {"interest"}.union(*(spec.state_interest.values() for spec in self._specs))
        if is_entry and (name in discounts or any(isinstance(value, Curve) for value in values)):
            return "financial"
        if place[0] == "bases" and any(name in spec.basis for spec in self._specs):
            return self._kind(("basis", name), asking)
        rates = [value for value in values if isinstance(value, Rate)]
        if any(rate.form not in ("force", "of", "by") for rate in rates):
            return "demographic"
        readers = {
            reader
            for whole in self._places()
            if whole not in asking and _KIND_OF_SECTION.get(whole[0]) != "experience"
            for spec in self._specs
            for reader in _readers(whole, _at(spec, whole), name)
        }
        kinds = {self._kind(reader, asking) for reader in readers - asking}
        if rates and not kinds:
            return "demographic"  # the product's own transitions read it
        # What a rule of the plan reads from the basis is an assumption, and no amendment.
        kinds -= {"amendment", "experience"} if is_entry else set()
        return kinds.pop() if len(kinds) == 1 else None

    def keys(self) -> set[str]:
        """Give each spelling by which the user may state the kind of a key that the specs have."""
        places = {*self._places(), *self._kinds}
        wholes = {place[:length] for place in places for length in range(1, len(place) + 1)}
        return {".".join(spelling) for place in wholes for spelling in (place, _name(place))} - {""}


def stated_kinds(classify: object) -> dict[str, str]:
    """Check the user's `classify`, a mapping from keys to kinds, or None."""
    if classify is None:
        return {}
    if not isinstance(classify, Mapping):
        raise ThieleError('give a kind for each key, as {"retirement_age": "amendment"}.', key="classify")
    for key, kind in classify.items():
        if kind not in KINDS:
            message = f"{show(kind)}, for {key}, is no kind of change. {suggest(str(kind), KINDS, 'Kinds')}"
            raise ThieleError(message, key="classify")
    return {str(key): kind for key, kind in classify.items()}


def _name(place: Place) -> Place:
    """A key without its section, and without a formula's parameters."""
    parts = place[2:] if place[0] == "bases" else place[1:]
    return tuple(part.partition("(")[0].strip() for part in parts)


def _declared_kind(declared: Mapping[str, Collection[str]], name: Place) -> str | None:
    """The kind that a product lists for a key, or else for the longest key that it lies within."""
    for length in range(len(name), 0, -1):
        for kind in KINDS:
            for parts in (pattern.split(".") for pattern in declared.get(kind, ())):
                if len(parts) == length and all(map(fnmatchcase, name, parts)):
                    return kind
    return None


def _readers(place: Place, value: object, name: str) -> Iterator[Place]:
    """Yield the innermost keys at or within `place` whose formulas read a name."""
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _readers((*place, key), inner, name)
    elif any(name == read for read, _ in mentions(value)):
        yield place


def _is_lacking(spec: Spec, place: Place) -> bool:
    """Whether a spec reads the name that is defined at this key, but does not define it."""
    if (
        place[0] not in ("basis", "formulas", "tables")
        or len(place) > 2
        or _name(place)[0] in own_names(spec)
    ):
        return False
    return _name(place)[0] in {name for name, _ in mentions([spec, spec.policy])} - spec.policy.keys()


def _at(spec: Spec, place: Place) -> Any:
    """The value at a key, or None if the spec has none."""
    value = getattr(spec, place[0])
    for name in place[1:]:
        value = value.get(name) if isinstance(value, Mapping) else None
    return value


def _with(spec: Spec, place: Place, value: object) -> Spec:
    """Copy a spec with this value at a key. None removes the key."""

    def replaced(table: Any, names: Place) -> object:
        if not names:
            return value
        inner = replaced(table.get(names[0]), names[1:])
        return {name: each for name, each in {**table, names[0]: inner}.items() if each is not None}

    return spec.model_copy(update={place[0]: replaced(getattr(spec, place[0]), place[1:])})


def _parsed(value: object) -> object:
    """A value in a form that is the same for "3%" and 0.03."""
    try:
        return parse(value) if isinstance(value, str) else plain_data(value)
    except ThieleError:
        return value


def _as_text(value: object, other: object) -> str:
    """Write a value as a spec would, with each file by its name alone, and without what `other` has too."""

    def shortened(data: Any, rival: Any, key: str = "") -> Any:
        if not isinstance(data, dict):
            return Path(data).name if key in _FILE_KEYS and isinstance(data, str | os.PathLike) else data
        rival = rival if isinstance(rival, dict) else {}
        own = [name for name in data if data[name] != rival.get(name)]
        if not own and (lacking := [name for name in rival if name not in data]):
            return f"no {', '.join(lacking)}"
        return {name: shortened(data[name], rival.get(name), name) for name in own or data}

    return "" if value is None else written(shortened(plain_data(value), plain_data(other)))
