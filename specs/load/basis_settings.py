"""Keys of the basis that are set for one run, as by `--set basis.interest=0.04`."""

import os
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from pydantic import BaseModel

from ..errors import ThieleError, show, suggest
from ..language.base import is_number, validate
from ..language.scenarios import Generated, Paths
from ..language.spec import Spec
from .table_names import named_table

_BASES_WITH_A_ROLE = ("pricing", "experience")  # these are read without being named, so a run may add them
_FILE_KEYS = ("table", "curve", "paths")


def is_basis_key(name: str) -> bool:
    """Whether a keyword names a key of a basis or of `[scenarios]`, and not a policy field."""
    return name.startswith(("basis.", "bases.", "scenarios."))


def with_basis_settings(spec: Spec, settings: Mapping[str, Any]) -> Spec:
    """A copy of the spec in which each dotted key, such as "basis.mortality.scale", has the value given.

    The copy remembers them. One that the spec has had already is not applied again, so that it
    does not undo a shock.
    """
    pending = {key: value for key, value in settings.items() if spec._settings.get(key, settings) != value}
    if not pending:
        return spec
    bases: dict[str, dict[str, Any]] = {name: dict(entries) for name, entries in spec.bases.items()}
    data: dict[str, Any] = {"basis": dict(spec.basis), "bases": bases}
    origins = dict(spec._origins)
    # A whole entry comes before its own keys, whichever was written first.
    for key in sorted(pending, key=lambda key: key.count(".")):
        path = [part.strip().strip("\"'") for part in key.split(".")]
        if path[0] == "scenarios":
            data["scenarios"] = _replaced(data.get("scenarios", spec.scenarios), path, pending[key], key)
            continue
        depth = 2 if path[0] == "basis" else 3
        if len(path) < depth or not all(path):
            example = "basis.interest" if depth == 2 else "bases.pricing.interest"
            raise ThieleError(f"this names no entry of a basis. Write {example} or the like.", key=key)
        entries = data["basis"] if depth == 2 else _named_basis(bases, path[1], key)
        if (name := path[depth - 1]) not in entries:
            _refuse_misspelt(spec, name, key)
            entry_key = ".".join(path[:depth])
            origins[entry_key] = (spec.origin("")[0], entry_key)
        value = named_table(pending[key], key, {*spec.policy, *spec.basis, *spec.formulas, *spec.tables})
        entries[name] = _replaced(entries.get(name), path[depth - 1 :], value, key)
    checked = validate(Spec, {"product": spec.product, **data})
    changed = spec.model_copy(update={key: getattr(checked, key) for key in data if data[key]})
    changed._origins, changed._settings = origins, {**spec._settings, **pending}
    return changed


def with_one_scenario(spec: Spec, keywords: Mapping[str, Any]) -> tuple[Spec, dict[str, Any]]:
    """Move the keyword `scenario` into a copy of the spec, and give the other keywords beside it.

    The keyword stays a policy field if the spec has one of that name, or has no entry with paths.
    """
    others = dict(keywords)
    entries = [entry for basis in (spec.basis, *spec.bases.values()) for entry in basis.values()]
    if "scenario" in spec.policy or not any(isinstance(entry, Paths | Generated) for entry in entries):
        return spec, others
    if (number := others.pop("scenario", None)) is None:
        return spec, others
    if not is_number(number) or number % 1:
        raise ThieleError(f"{show(number)} is not a scenario's number. Give a whole number.", key="scenario")
    return with_basis_settings(spec, {"scenarios.only": int(number)}), others


def _named_basis(bases: dict[str, dict[str, Any]], name: str, key: str) -> dict[str, Any]:
    if name not in bases and name not in _BASES_WITH_A_ROLE:
        raise ThieleError(f"the spec has no basis {show(name)}. {suggest(name, bases, 'Bases')}", key=key)
    return bases.setdefault(name, {})


def _refuse_misspelt(spec: Spec, name: str, key: str) -> None:
    """Refuse a new entry that is spelt almost like one of the spec's, which would keep its value."""
    known = set(spec.basis).union(*spec.bases.values())
    if name not in known and (near := get_close_matches(name, known, n=1, cutoff=0.85)):
        raise ThieleError(f"the spec has no entry {show(name)}. Did you mean {show(near[0])}?", key=key)


def _replaced(current: object, path: Sequence[str], value: Any, key: str) -> Any:
    """What the key `path[0]`, which holds `current`, is to hold once the rest of the path has `value`."""
    name, *rest = path
    if not rest:
        return _with_absolute_files(name, value)
    if isinstance(current, BaseModel):
        current = {field: held for field, held in current if field in current.model_fields_set}
    if current is not None and not isinstance(current, Mapping):
        message = f"{name} is {show(current)}, which has no key {show(rest[0])}. Set {name} itself."
        raise ThieleError(message, key=key)
    table = dict(current or {})
    return {**table, rest[0]: _replaced(table.get(rest[0]), rest, value, key)}


def _with_absolute_files(name: str, value: Any) -> Any:
    """Anchor each file that the working folder has. Any other is looked for beside the spec."""
    if isinstance(value, Mapping):
        return {key: _with_absolute_files(key, inner) for key, inner in value.items()}
    is_file = name in _FILE_KEYS and isinstance(value, str) and os.path.exists(value)
    return os.path.abspath(value) if is_file else value
