"""A spec, or any value in one, as text for a record or a reader."""

from collections.abc import Mapping
from datetime import date
from numbers import Real
from os import PathLike, fspath
from typing import Any

from pydantic import BaseModel

from ...specs.language.spec import Spec
from ...specs.language.writing import spec_text, toml_key, toml_value
from ...specs.model.tables import CurvePoints
from .checksums import frame_digest

_LONGEST = 400  # characters of a value


def plain_data(value: Any) -> Any:
    """Reduce part of a spec to what TOML can hold. A frame is named by its hash."""
    match value:
        case BaseModel():
            return {key: plain_data(part) for key, part in value if key in value.model_fields_set}
        case Mapping():
            return {key: plain_data(part) for key, part in value.items()}
        case list() | tuple():
            return [plain_data(part) for part in value]
        case None | str() | Real() | date() | PathLike():
            return value
        case CurvePoints():
            return f"worked out from {value.name}"
    if hasattr(value, "head"):
        return f"a frame, SHA-256 {frame_digest(value)}"
    return plain_data(value.tolist()) if hasattr(value, "tolist") else str(value)


def written(value: Any) -> str:
    """Write a value as a spec would have it, without the outermost quotes or braces, cut short if long."""
    data = plain_data(value)
    if isinstance(data, dict):
        text = ", ".join(f"{toml_key(key)} = {toml_value(x)}" for key, x in data.items() if x is not None)
    elif isinstance(data, float) and not data.is_integer():
        text = f"{data:.12g}"
    elif isinstance(data, Real) and not isinstance(data, bool):
        text = f"{data:,.0f}" if abs(float(data)) >= 10_000 else f"{data:.0f}"
    else:
        text = fspath(data) if isinstance(data, str | PathLike) else toml_value(data)
    return cut_short(text)


def cut_short(text: str) -> str:
    """Cut text that is too long to be read, and say how long it was."""
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}… ({len(text):,} characters in all)"


def exact_text(value: Any) -> str:
    """Write a value whole, as inline TOML. Text has no quotes, and None in a list is the word "none"."""
    data = plain_data(value)
    if isinstance(data, list):
        return f"[{', '.join('none' if part is None else toml_value(part) for part in data)}]"
    return data if isinstance(data, str) else toml_value(data)


def resolved_text(spec: Spec, fields: Mapping[str, Any]) -> str:
    """Write a spec as TOML, with what it includes and with `fields` in its policy. A frame is its hash."""
    return spec_text(_without_frames(spec.model_copy(update={"policy": {**spec.policy, **fields}})))


def _without_frames(value: Any) -> Any:
    match value:
        case BaseModel():
            given = value.model_fields_set
            return value.model_copy(update={key: _without_frames(x) for key, x in value if key in given})
        case Mapping():
            return {key: _without_frames(part) for key, part in value.items()}
        case list() | tuple():
            return tuple(map(_without_frames, value))
    return plain_data(value)
