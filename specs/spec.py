"""A whole spec, as frozen data."""

import re
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, PrivateAttr

from .base import Formula
from .basis import Entry
from .contract import Terms
from .errors import ThieleError
from .sources import FileOptions


class PortfolioLayout(FileOptions):
    """How a policy file's columns map to policy fields."""

    id: str | None = Field(None, description="The column that identifies a policy.")
    columns: dict[str, str | Formula] = Field({}, description="For a field: a column, or a formula of them.")


class Spec(Terms):
    """A product, its policy and its assumptions. `thiele.load` makes one."""

    format: Literal[1] = 1
    product: str
    policy: dict[str, Any] = {}
    bases: dict[str, dict[str, Entry]] = {}
    portfolio: PortfolioLayout = PortfolioLayout()

    # By key, the file that it was read from and its key there; "" stands for the spec's own file.
    _origins: dict[str, tuple[Path, str]] = PrivateAttr(default_factory=dict)

    def origin(self, key: str) -> tuple[Path | None, str]:
        """The file that holds `key`, and the key as that file has it."""
        return find_origin(self._origins, key)

    def locate(self, error: ThieleError) -> ThieleError:
        """`error`, naming the file that holds its key."""
        return locate(self._origins, error)

    def files(self) -> list[Path]:
        """The spec's own file and those that it includes."""
        return list(dict.fromkeys(path for path, _ in self._origins.values()))


def find_origin(origins: dict[str, tuple[Path, str]], key: str) -> tuple[Path | None, str]:
    for stop in reversed([0, *(mark.start() for mark in re.finditer(r"[.\[]", key)), len(key)]):
        if found := origins.get(key[:stop]):
            return found[0], found[1] + key[stop:]
    return None, key


def locate(origins: dict[str, tuple[Path, str]], error: ThieleError) -> ThieleError:
    if error.file is None:
        file, key = find_origin(origins, error.key or "")
        error.file, error.key = None if file is None else str(file), key or None
    return error
