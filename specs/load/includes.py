"""`include`: a later file's entries replace an earlier one's, name by name."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import ThieleError, show
from ..language.spec import Origin

_LISTS = {
    "transition": "transitions",
    "payment": "payments",
    "update": "updates",
    "check": "checks",
    "treaty": "treaties",
}
_BY_FIELD = ("portfolio.columns", "portfolio.codes")
_DATES = ("at", "start", "end")


class MergedSpec:
    """The raw data of a spec so far, and the file that each entry came from."""

    def __init__(self) -> None:
        self.data: dict[str, Any] = {}
        self._keys: dict[str, Origin] = {}
        self._lists: dict[str, list[tuple[Any, Origin]]] = {}

    def origins(self) -> dict[str, Origin]:
        """For each key, such as "payment[2]", the file that gave it and the key as written there."""
        listed = {
            f"{key}[{number}]": origin
            for key, entries in self._lists.items()
            for number, (_, origin) in enumerate(entries, 1)
        }
        return self._keys | listed

    def add(self, data: Mapping[str, Any], path: Path | None) -> None:
        """Merge in one more file's data, which takes precedence. `path` is None for text or a mapping."""
        self._keys[""] = (path, "")
        for written, value in data.items():
            key = next((one for one, many in _LISTS.items() if written == many and one not in data), written)
            if key in _LISTS:
                self._extend(key, written, value, path)
            else:
                self._replace(self.data, (key,), value, path)

    def _replace(self, table: dict[str, Any], place: tuple[str, ...], value: Any, path: Path | None) -> None:
        key, name = ".".join(map(str, place)), place[-1]
        self._keys[key] = (path, key)
        # An entry such as a rate is replaced whole: half of one and half of another would mean neither.
        holds_names = len(place) == 1 or (len(place) == 2 and place[0] == "bases") or key in _BY_FIELD
        if holds_names and isinstance(value, Mapping):
            if not isinstance(table.get(name), dict):
                table[name] = {}
            for inner, entry in value.items():
                self._replace(table[name], (*place, inner), entry, path)
        else:
            table[name] = value

    def _extend(self, key: str, written: str, value: Any, path: Path | None) -> None:
        if not isinstance(value, list | tuple):
            raise ThieleError(f"this is a list. Head each entry [[{key}]], in two brackets.", key=written)
        self._keys[key] = (path, written)
        entries = self._lists.setdefault(key, [])
        inherited = dict(enumerate(entry for entry, _ in entries))
        for number, entry in enumerate(value, 1):
            place = f"{written}[{number}]"
            index = _replaced(key, entry, inherited, place)
            if index is None:
                entries.append((entry, (path, place)))
            else:
                entries[index] = (entry, (path, place))
                del inherited[index]
        self.data[key] = [entry for entry, _ in entries]


def _replaced(key: str, entry: Any, inherited: Mapping[int, Any], place: str) -> int | None:
    """The position of the inherited entry that `entry` replaces, or None if it is an addition.

    A payment or a treaty is known by its name, and a transition by its moves and dates.
    """
    if key in ("payment", "treaty"):
        return next((i for i, old in inherited.items() if _get(old, "name") == _get(entry, "name")), None)
    if key != "transition":
        return None
    moves = _moves(entry)
    rivals = {index: old for index, old in inherited.items() if _moves(old) & moves}
    same = [
        index
        for index, old in rivals.items()
        if _moves(old) == moves and all(_get(old, date) == _get(entry, date) for date in _DATES)
    ]
    if rivals and len(same) != 1:
        shared = min(moves & _moves(next(iter(rivals.values()))))
        raise ThieleError(
            f"an included file also has {show(shared)}, and this could replace it or add to it. To replace "
            "it, give the same move, at, start and end; to add to it, put both in one file.",
            key=place,
        )
    return same[0] if same else None


def _get(entry: Any, key: str) -> Any:
    return entry.get(key) if isinstance(entry, Mapping) else getattr(entry, key, None)


def _moves(entry: Any) -> set[str]:
    moves = _get(entry, "move")
    if moves is None:
        return {"a matrix"}
    listed = moves if isinstance(moves, list | tuple) else [moves]
    return {" -> ".join(end.strip() for end in str(move).split("->")) for move in listed}
