"""From a name, a TOML file or a mapping to a validated regime, with the regimes that it includes."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import ThieleError, shorten, show, suggest
from ..files import near_file
from ..language.base import validate
from ..language.regime import Regime
from ..language.spec import Origin, locate
from .loading import read_toml

RegimeSource = str | os.PathLike[str] | Mapping[str, Any] | Regime

_CITATION = ("source", "unconfirmed")


def load_regime(source: RegimeSource | None, named: Mapping[str, Path]) -> Regime:
    """Give the regime of this name, in this file or in this mapping. `named` has the file of each name."""
    if isinstance(source, Regime):
        return source
    reader = _RegimeReader(named)
    if isinstance(source, Mapping):
        reader.merge(source, None, [])
    else:
        reader.include(source, [], "regime")
    try:
        regime = validate(Regime, reader.data)
    except ThieleError as error:
        raise locate(reader.origins, error, reader.texts) from None
    regime._origins, regime._texts = reader.origins, reader.texts
    return regime


class _RegimeReader:
    """Merges a regime over those that it includes, and remembers the file of each key."""

    def __init__(self, named: Mapping[str, Path]) -> None:
        self.named = named
        self.data: dict[str, Any] = {}
        self.origins: dict[str, Origin] = {}
        self.texts: dict[Path | None, str] = {}

    def include(self, name: object, chain: list[Path], key: str = "include") -> None:
        """Merge the regime of this name or path. `chain` lists the files that led to it."""
        path = self._find(name, chain[-1].parent if chain else Path.cwd(), key)
        if path in chain:
            circle = " -> ".join(link.name for link in (*chain, path))
            raise ThieleError(f"the files include each other: {circle}. Remove one include.", key=key)
        if path not in self.texts:
            data, self.texts[path] = read_toml(path)
            self.merge(data, path, [*chain, path])

    def _find(self, name: object, folder: Path, key: str) -> Path:
        if name is None or not isinstance(name, str | os.PathLike) or "\0" in os.fspath(name):
            known = ", ".join(self.named)
            raise ThieleError(f"give the path of a regime's file, or one of the names {known}.", key=key)
        if isinstance(name, str) and name in self.named:
            return self.named[name].resolve()
        path = folder / os.path.expanduser(name)
        if not os.path.isfile(path):
            known = suggest(os.fspath(name), self.named, "Regimes")
            raise ThieleError(f"no regime or file {show(shorten(path))}. {near_file(path)}{known}", key=key)
        return path.resolve()

    def merge(self, data: Mapping[str, Any], path: Path | None, chain: list[Path]) -> None:
        """Merge the regimes that `data` includes, and then `data`, which came from `path`."""
        names = data.get("include", [])
        try:
            for name in names if isinstance(names, list | tuple) else [names]:
                self.include(name, chain)
        except ThieleError as error:
            raise locate({"": (path, "")}, error, self.texts) from None
        self.origins[""] = (path, "")
        self.data.pop("title", None)  # an amended regime is no longer the one that it includes
        for key, value in data.items():
            if key != "include":
                self._amend(self.data, (str(key),), value, path)

    def _amend(self, table: dict[str, Any], place: tuple[str, ...], value: Any, path: Path | None) -> None:
        """Put a value in its place. A stress and the margin are amended key by key, and others replaced."""
        key, name, section = ".".join(place), place[-1], place[0]
        self.origins[key] = (path, key)
        if not isinstance(value, Mapping):
            table[name] = value
            return
        if len(place) > (3 if section == "stress" else 1):
            table[name] = dict(value)
            if section == "tables" and path and isinstance(value.get("file"), str):
                table[name]["file"] = str(path.parent / os.path.expanduser(value["file"]))
            return
        if not isinstance(table.get(name), dict):
            table[name] = {}
        if place == ("margin",) or (section == "stress" and len(place) == 2):
            for cited in _CITATION:  # the earlier article does not vouch for the new figures
                table[name].pop(cited, None)
        for inner, entry in value.items():
            self._amend(table[name], (*place, str(inner)), entry, path)
