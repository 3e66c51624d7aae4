"""The keys of a generated basis entry: the generator's parameters, and its drift or curve."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import ThieleError, at_key, show, suggest
from ..language.base import is_number, validate
from ..language.basis import Curve, Entry, Rate, basis_entry
from ..language.generator import Generator
from ..language.scenarios import Generated
from ..model.expression import Expr
from .scope import Scope


@dataclass(frozen=True)
class EntryGenerator:
    """The generator of a basis entry. `inputs` has the parameters that depend on the inputs of a gradient."""

    generator: Generator
    inputs: Mapping[str, Expr]


def entry_generator(scope: Scope, entry: Generated, key: str) -> EntryGenerator:
    """Find the generator that the entry at `key` names, and check its parameters."""
    with at_key(f"{key}.model"):
        kind = scope.resources.registry.generator(entry.model)
    parameters: dict[str, object] = {}
    inputs: dict[str, Expr] = {}
    for name, written in (entry.model_extra or {}).items():
        if name in trend_keys(kind):
            continue
        if name not in kind.model_fields:
            known = suggest(name, [*kind.model_fields, *filter(None, [kind.trend])], "Parameters")
            raise ThieleError(f"{show(kind.name)} has no such parameter. {known}", key=f"{key}.{name}")
        parameters[name] = written
        if kind.model_fields[name].annotation is float and (isinstance(written, str) or is_number(written)):
            number = scope.quantity(written, place := f"{key}.{name}")
            if number.reads:
                raise ThieleError("all policies share the scenarios, so give one fixed number.", key=place)
            parameters[name] = scope.constant(number, place)
            inputs |= {name: number} if number.constant is None else {}
    if kind.trend == "curve" and "curve" not in (entry.model_extra or {}):
        way_out = 'Add curve = "file", or a flat annual rate such as curve = 0.03.'
        raise ThieleError(f"{show(kind.name)} is fitted to a curve. {way_out}", key=f"{key}.curve")
    return EntryGenerator(validate(kind, parameters, key), inputs)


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
