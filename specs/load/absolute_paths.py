"""Makes the files that a spec names absolute, for when its entries are used from another folder."""

import os
from typing import Any

from pydantic import BaseModel

from ..language.base import join_key
from ..language.scenarios import Generated
from ..language.spec import Spec

_FILE_KEYS = ("table", "curve", "file", "paths")


def with_absolute_paths(spec: Spec) -> Spec:
    """A copy of `spec` in which each file's path is joined to the folder of the spec that names it."""
    copy: Spec = _with_absolute(spec, (), spec)
    return copy


def _with_absolute(value: Any, place: tuple[str | int, ...], spec: Spec) -> Any:
    """`value`, which stands at the key `place` in `spec`, with every path within it made absolute."""
    if isinstance(value, tuple | list):
        entries = (_with_absolute(entry, (*place, index), spec) for index, entry in enumerate(value))
        return tuple(entries) if isinstance(value, tuple) else list(entries)
    if isinstance(value, str) and place[0] == "policy" and len(place) > 2 and place[-1] == "file":
        return _absolute(value, place, spec)  # a field that holds { file = "matrix.csv" }
    if isinstance(value, dict):
        return {name: _with_absolute(entry, (*place, str(name)), spec) for name, entry in value.items()}
    if not isinstance(value, BaseModel):
        return value
    update = {}
    fields = type(value).model_fields
    for name in value.model_fields_set & set(fields):
        entry = getattr(value, name)
        if name in _FILE_KEYS and isinstance(entry, str):
            update[name] = _absolute(entry, place, spec)
        else:
            update[name] = _with_absolute(entry, (*place, fields[name].alias or name), spec)
    if isinstance(value, Generated) and (curve := (value.model_extra or {}).get("curve")) is not None:
        update["curve"] = _absolute_curve(curve, place, spec)
    return value.model_copy(update=update)


def _absolute_curve(curve: Any, place: tuple[str | int, ...], spec: Spec) -> Any:
    """A generator's curve with its file made absolute. It may also be a rate, or the name of an entry."""
    if isinstance(curve, dict) and "curve" in curve:
        return {**curve, "curve": _absolute_curve(curve["curve"], place, spec)}
    is_file = isinstance(curve, str) and os.path.isfile(_absolute(curve, place, spec))
    return _absolute(curve, place, spec) if is_file else curve


def _absolute(name: str, place: tuple[str | int, ...], spec: Spec) -> str:
    file, _ = spec.origin(join_key("", place))
    return name if file is None or name.lower().startswith(("soa:", "~")) else str(file.parent / name)
