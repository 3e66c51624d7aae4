"""The differences between an opening and a closing spec, and the specs that lie between the two."""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from ....registry.plugins import default_registry
from ....specs.errors import ThieleError
from ....specs.language.basis import Curve
from ....specs.language.spec import PortfolioLayout, Spec
from ....specs.model.tables import CurvePoints
from ....specs.model.term_structure import TermStructure
from ....specs.resolve.calendar import is_date_field
from ....specs.resolve.names import mentions
from ...provenance.checksums import file_digest
from ...provenance.spec_values import plain_data, written
from ..curves import curve_of
from .assumption_roles import ECONOMIC, EXPENSE, LAPSE, MORTALITY, AssumptionRoles

Place = tuple[str, ...]
"""Where a spec holds something: a section, as `Spec` names it, and then any keys within it."""

CONTRACT, REINSURANCE, OTHER_BASES = "contract", "reinsurance", "other_bases"

_NOT_VALUED = ("format", "portfolio", "ifrs17")
_FOLLOWING = ("figures", "checks")  # they change no value, but may read what is added or removed
_NAMED = ("basis", "policy", "formulas", "tables", "accounts")
_POLICY_DATA = ("duration", "state", "state_duration", "count", "factor", "entry_year")
_ABSENT = object()
_INDEX_CALL = re.compile(r"\bindex\(\s*(?P<entry>\w+)\s*(,[^()]*(\([^()]*\)[^()]*)*)?\)")


@dataclass(frozen=True)
class SpecChange:
    """One thing that differs between the two specs, with its `key` and both its values as they are
    written.
    """

    step: str
    place: Place
    key: str
    opening: str
    closing: str


def rolled_forward(spec: Spec, years: float, valued_basis: str | None = None) -> Spec:
    """Give the spec whose bases mean, on a valuation date `years` later, what this one's do from then on.

    Each curve is replaced by its forward rates, and `elapsed` goes on counting from the earlier date. The
    pricing basis is left alone unless it has a curve, since it counts from each policy's entry. Fields that
    hold an amount in the valuation date's money grow by the indices of `valued_basis`, or for None of the
    main basis.
    """

    def rolled(entries: Mapping[str, Any], basis: str | None) -> dict[str, Any]:
        later = {
            name: entry if basis == "pricing" else _later(entry, years) for name, entry in entries.items()
        }
        curves = (name for name, entry in entries.items() if isinstance(entry, Curve))
        return later | {name: _forwards(curve_of(spec, name, basis).whole, years) for name in curves}

    bases = {basis: rolled(entries, basis) for basis, entries in spec.bases.items()}
    policy = spec.policy | _later_fields(spec, years, valued_basis)
    return spec.model_copy(update={"basis": rolled(spec.basis, None), "bases": bases, "policy": policy})


def _later_fields(spec: Spec, years: float, basis: str | None) -> dict[str, str]:
    """Roll forward the fields that are assumptions in today's money, such as "60 * 1.02 ** elapsed".

    A formula that reads another field is left alone, because the later policy file brings that field up to
    date. So are all the fields if one is solved, because solving counts `elapsed` from entry.
    """

    def grown(call: re.Match[str]) -> str:
        try:
            discount = float(curve_of(spec, call["entry"], basis).whole.discount(years))
        except ThieleError:  # the index differs from policy to policy
            return call[0]
        return f"({call[0]} / {discount!r})"

    if "solve" in spec.policy.values():
        return {}
    assumptions = {"t", "elapsed", "index", "exp", "floor"} - {*spec.policy, *spec.formulas} | set(spec.basis)
    return {
        name: _INDEX_CALL.sub(grown, _later(formula, years))
        for name, formula in spec.policy.items()
        if isinstance(formula, str) and _reads(formula) <= assumptions
    }


def _forwards(curve: TermStructure, years: float) -> Curve | float:
    """Roll a curve forward, and hold its last rate so that it reaches as far as before, for new business."""
    rolled = curve.rolled(years)
    if rolled.repeats:
        return rolled.entry()
    last = replace(rolled, repeats=True).log_growth(curve.end)
    return replace(
        rolled, knots=np.append(rolled.knots, curve.end), logs=np.append(rolled.logs, last)
    ).entry()


def _later(value: Any, years: float) -> Any:
    """Add `years` to `elapsed` in every formula within a value. One that has none is given back as it is."""
    if not any(name == "elapsed" for name, _ in mentions(value)):
        return value
    if isinstance(value, str):
        return re.sub(r"\belapsed\b", f"(elapsed + {years!r})", value)
    if isinstance(value, BaseModel):
        changed = {key: later for key, part in value if (later := _later(part, years)) is not part}
        return value.model_copy(update=changed)
    if isinstance(value, Mapping):
        return {key: _later(part, years) for key, part in value.items()}
    return tuple(_later(part, years) for part in value)


class SpecChanges:
    """Compares the `opening` spec, rolled forward by `period` years, with the `closing` one.

    A file that either names is compared by its contents. The valuation date, the layout of the policy file
    and any policy data in `[policy]` are the closing spec's throughout. `basis` is the one that is valued.
    """

    def __init__(self, opening: Spec, closing: Spec, period: float, basis: str | None) -> None:
        self.written, self.closing, self.basis = opening, closing, basis
        self.opening = rolled_forward(opening, period, basis)
        self._before, self._after = _contents(self.opening), _contents(closing)
        self.places = [
            place
            for place in {**self._before, **self._after}
            if _fingerprint(self.opening, place, self._before.get(place, _ABSENT))
            != _fingerprint(closing, place, self._after.get(place, _ABSENT))
        ]

    def changes(self, roles: AssumptionRoles) -> list[SpecChange]:
        """List the changes, each with the step that shows it."""
        steps = {place: self._step(place, roles) for place in self.places if place[0] not in _FOLLOWING}
        # A name that is added or removed goes with the changed assumption that reads it.
        for place in [place for place in steps if (place in self._before) != (place in self._after)] * 2:
            side = self._after if place in self._after else self._before
            readers = [other for other in steps if other != place and _name(place) in _reads(side.get(other))]
            steps[place] = steps[readers[0]] if readers else steps[place]
        as_written = _contents(self.written)
        return [
            SpecChange(step, place, _key(place), *_wordings(as_written.get(place), self._after.get(place)))
            for place, step in steps.items()
        ]

    def _step(self, place: Place, roles: AssumptionRoles) -> str:
        if place[0] == "treaties":
            return REINSURANCE
        if place[0] == "bases" and place[1] != self.basis:
            return OTHER_BASES
        is_curve = any(isinstance(side.get(place), Curve) for side in (self._before, self._after))
        if is_curve or place[0] == "state_interest":
            return ECONOMIC
        return roles.step(_name(place)) if place[0] in (*_NAMED, "bases") else CONTRACT

    def between(self, made: Collection[Place]) -> Spec:
        """Give the closing spec in which only the changes at the places `made` have been made."""
        sections: dict[str, Any] = {}
        origins = dict(self.closing._origins)
        for place in self.places:
            if place in made:
                continue
            section, value, key = place[0], self._before.get(place, _ABSENT), _key(place)
            sections[section] = _with(sections.get(section, getattr(self.closing, section)), place[1:], value)
            # Files are looked for beside the spec that names them, and errors name that spec.
            origins = {inner: origin for inner, origin in origins.items() if not _is_within(inner, key)}
            origins |= {
                inner: origin for inner, origin in self.opening._origins.items() if _is_within(inner, key)
            }
            origins[key] = self.opening.origin(key)
        spec = self.closing.model_copy(update=sections)
        spec = spec.model_copy(update={"portfolio": self._layout(spec)})
        spec._origins, spec._texts = origins, {**self.opening._texts, **self.closing._texts}
        return spec

    def _layout(self, spec: Spec) -> PortfolioLayout:
        """Give the closing file's layout, without the columns of fields that only a later change reads."""
        unread = _reads([self.closing, self.closing.policy]) - _reads([spec, spec.policy])
        unread -= default_registry().product(spec.product).model_fields.keys()
        layout = self.closing.portfolio
        kept = {
            section: {name: source for name, source in getattr(layout, section).items() if name not in unread}
            for section in ("columns", "codes")
        }
        return layout.model_copy(update=kept)


def step_order(changes: Collection[SpecChange], roles: AssumptionRoles) -> list[str]:
    """Order the steps: mortality, lapses, other rates, expenses, all else, and last the economic basis."""
    rates = {change.step for change in changes if roles.is_rate(_name(change.place))}
    ranks = {MORTALITY: 0, LAPSE: 1, EXPENSE: 3, CONTRACT: 5, REINSURANCE: 6, OTHER_BASES: 7, ECONOMIC: 8}
    steps = dict.fromkeys(change.step for change in changes)
    return sorted(steps, key=lambda step: ranks.get(step, 2 if step in rates else 4))


def _contents(spec: Spec) -> dict[Place, Any]:
    """Take a spec apart into the pieces that can change one by one."""
    contents: dict[Place, Any] = {}
    for section, value in spec:
        if section == "bases":
            contents |= {(section, basis, name): x for basis in value for name, x in value[basis].items()}
        elif section in _NAMED:
            contents |= {(section, name): entry for name, entry in value.items()}
        elif section not in _NOT_VALUED:
            contents[section,] = value
    return {place: value for place, value in contents.items() if not _is_policy_data(place)}


def _is_policy_data(place: Place) -> bool:
    name = place[-1]
    return place[0] == "policy" and (name in _POLICY_DATA or is_date_field(name) or name == "entry_age")


def _name(place: Place) -> str:
    """Give the name by which formulas read what is at a place, without a formula's parameters."""
    return place[-1].partition("(")[0].strip()


def _key(place: Place) -> str:
    return ".".join([Spec.model_fields[place[0]].alias or place[0], *place[1:]])


def _is_within(inner: str, key: str) -> bool:
    return inner == key or inner.startswith((f"{key}.", f"{key}["))


def _reads(value: object) -> set[str]:
    return {name for name, _ in mentions(value)}


def _with(holder: Any, keys: Place, value: Any) -> Any:
    """Copy nested mappings with `value` at these keys, or without the last key if it is `_ABSENT`."""
    if not keys:
        return value
    changed = {**holder, keys[0]: _with(holder.get(keys[0], {}), keys[1:], value)}
    return {key: part for key, part in changed.items() if part is not _ABSENT}


def _fingerprint(spec: Spec, place: Place, value: Any) -> object:
    """Reduce a piece of a spec to plain data, in which a checksum stands for each file that it names."""

    def resolved(data: Any, key: str) -> object:
        if isinstance(data, Mapping):
            return {name: resolved(part, f"{key}.{name}") for name, part in data.items()}
        if isinstance(data, list):
            return [resolved(part, f"{key}[{number}]") for number, part in enumerate(data, 1)]
        if isinstance(data, str | os.PathLike):
            file, _ = spec.origin(key)
            path = (file.parent if file else Path()) / os.path.expanduser(str(data).replace("\\", "/"))
            if path.suffix and os.path.isfile(path):
                return [file_digest(path)]
        return data

    if isinstance(value, Curve) and isinstance(value.curve, CurvePoints):
        return object()  # a curve that has been rolled forward is like no other
    return value if value is _ABSENT else resolved(plain_data(value), _key(place))


def _wordings(before: object, after: object) -> tuple[str, str]:
    """Write both values of a change, without the keys that agree. If all do, the second says what differs."""
    old, new = plain_data(before), plain_data(after)
    if isinstance(old, dict) and isinstance(new, dict) and old != new:
        differing = [key for key in old | new if old.get(key) != new.get(key)]
        old, new = ({key: keys[key] for key in differing if key in keys} or None for keys in (old, new))
    opening, closing = ("(not given)" if value is None else written(value) for value in (old, new))
    if opening != closing:
        return opening, closing
    counts_from_today = isinstance(after, Curve) or bool(_reads(after) & {"elapsed", "index"})
    return opening, f"{closing} ({'from the closing date' if counts_from_today else 'with other contents'})"
