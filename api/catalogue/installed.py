"""What is installed, described from the classes themselves."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from inspect import cleandoc
from typing import Literal, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from ...registry.plugins import Plugin, PluginClass, default_registry
from ...specs.errors import ThieleError, show, suggest
from ...specs.language.declarations import Declaration
from ...specs.language.writing import toml_value


@dataclass(frozen=True)
class FieldText:
    """A field or parameter in words. `default` is TOML, "needed" if one must be given, or empty."""

    name: str
    default: str
    meaning: str


@dataclass(frozen=True)
class CatalogueEntry:
    """A product, law or table format; `noun` says which."""

    name: str
    noun: str
    plugin: Plugin
    description: str
    source: str
    fields: tuple[FieldText, ...]

    @property
    def summary(self) -> str:
        """The first paragraph of the description, on one line."""
        return " ".join(self.description.partition("\n\n")[0].split())


def catalogue() -> list[CatalogueEntry]:
    """List every installed product, law, generator and table format."""
    registry = default_registry()
    groups: dict[str, Sequence[PluginClass]] = {
        "product": registry.products,
        "law": registry.laws,
        "generator": registry.generators,
        "table format": registry.formats,
    }
    return [describe(kind, noun, registry.owner(kind)) for noun, kinds in groups.items() for kind in kinds]


def named(name: str) -> list[CatalogueEntry]:
    """List the entries of this name, which a product and a law may share. It is an error if there is none."""
    items = catalogue()
    if matches := [item for item in items if item.name == name]:
        return matches
    known = dict.fromkeys(item.name for item in items)
    raise ThieleError(f"no product, law or table format {show(name)}. {suggest(name, known)}")


def describe(kind: PluginClass, noun: str, plugin: Plugin) -> CatalogueEntry:
    """Make the entry for the class of a product, law or table format."""
    fields = fields_of(kind) if issubclass(kind, BaseModel) else ()
    return CatalogueEntry(
        kind.name, noun, plugin, cleandoc(kind.__doc__ or ""), getattr(kind, "source", ""), fields
    )


def fields_of(model: type[BaseModel]) -> tuple[FieldText, ...]:
    """Describe a class's fields, with its own before those that it inherits."""
    fields = model.model_fields
    own_first = sorted(fields, key=lambda name: _first_declared(model, name))
    return tuple(FieldText(name, _default(fields[name]), _meaning(fields[name])) for name in own_first)


def _first_declared(model: type[BaseModel], name: str) -> int:
    """How far back among the class's ancestors a field began."""
    return max(i for i, base in enumerate(model.__mro__) if name in getattr(base, "model_fields", ()))


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "needed"
    default = field.get_default(call_default_factory=True, validated_data={})
    return "" if default is None else toml_value(default)


def _meaning(field: FieldInfo) -> str:
    meaning = field.description or ""
    words = Declaration(field).words
    if all(re.search(rf"(?<!\w){re.escape(str(word))}(?!\w)", meaning) for word in words):
        return meaning
    verb = "One of" if get_origin(field.annotation) is Literal else "May be"
    return f"{meaning} {verb} {', '.join(map(toml_value, words))}.".strip()
