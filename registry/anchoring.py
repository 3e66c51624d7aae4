"""Makes the files that a spec names absolute, for when its entries are used from another folder."""

from typing import Any

from pydantic import BaseModel

from ..specs.base import join_key
from ..specs.spec import Spec

_FILE_KEYS = ("table", "curve", "file")


def anchored(spec: Spec) -> Spec:
    moved: Spec = _anchored(spec, (), spec)
    return moved


def _anchored(value: Any, place: tuple[str | int, ...], spec: Spec) -> Any:
    if isinstance(value, tuple):
        return tuple(_anchored(entry, (*place, index), spec) for index, entry in enumerate(value))
    if isinstance(value, dict):
        return {name: _anchored(entry, (*place, str(name)), spec) for name, entry in value.items()}
    if not isinstance(value, BaseModel):
        return value
    update = {}
    fields = type(value).model_fields
    for name in value.model_fields_set & set(fields):
        entry = getattr(value, name)
        if name in _FILE_KEYS and isinstance(entry, str) and not entry.lower().startswith(("soa:", "~")):
            file, _ = spec.origin(join_key("", place))
            update[name] = entry if file is None else str(file.parent / entry)
        else:
            update[name] = _anchored(entry, (*place, fields[name].alias or name), spec)
    return value.model_copy(update=update)
