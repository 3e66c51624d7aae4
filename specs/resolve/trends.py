"""The drift or the curve that a generated basis entry follows."""

from collections.abc import Collection, Mapping
from typing import Any

from ..language.base import is_number
from ..language.basis import Curve, Entry, Rate, basis_entry
from ..language.generator import Generator
from ..language.scenarios import Generated


def trend_keys(kind: type[Generator]) -> list[str]:
    """List the keys of an entry that give this generator's drift or curve."""
    keys = {"drift": ["drift"], "curve": list(Curve.model_fields), None: []}[kind.trend]
    return [name for name in keys if name not in kind.model_fields]


def written_trend(entry: Generated, kind: type[Generator], key: str, entries: Collection[str]) -> Entry:
    """Give the drift or the curve of the entry at `key` as an entry of its own.

    It may be the bare name of one of the basis's `entries`, and a drift that is not given is "interest".
    """
    keys: dict[str, Any] = {
        name: x for name, x in (entry.model_extra or {}).items() if name in trend_keys(kind)
    }
    written = keys.get(str(kind.trend), "interest")
    is_rate = is_number(written) or isinstance(written, Mapping | Curve | Rate)
    is_rate |= isinstance(written, str) and (written in entries or written.rstrip().endswith("%"))
    if kind.trend == "curve" and (len(keys) > 1 or not is_rate):
        return basis_entry(keys, key)
    return basis_entry(written, f"{key}.{kind.trend}")
