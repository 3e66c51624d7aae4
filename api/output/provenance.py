"""What a result was made from: the software, and a hash of each input."""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Protocol

from ...registry.plugins import Plugin
from ...specs.errors import ThieleError, shorten


class Recorded(Protocol):
    """A result that can say what it was made from, as a valuation or a book can."""

    @property
    def plugin(self) -> Plugin: ...
    @property
    def notes(self) -> list[str]: ...
    @property
    def sources(self) -> Mapping[str, str]: ...
    @property
    def inputs(self) -> list[Path]: ...


def engine_version() -> str:
    """Name the version of Thiele, as in "thiele 1.2.0"."""
    from importlib.metadata import version

    return f"thiele {version('thiele')}"


def software(plugin: Plugin) -> dict[str, str]:
    """Name the version of Thiele, and the plugin that supplied the product."""
    return {"Version": engine_version(), "Plugin": str(plugin)}


def file_hashes(paths: Iterable[Path]) -> dict[str, str]:
    """The SHA-256 of each file, by its path from the working folder."""
    hashes = {}
    for path in paths:
        try:
            with path.open("rb") as file:
                hashes[shorten(path)] = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            message = f"cannot be read again for its hash: {error.strerror}. Leave it in place during a run."
            raise ThieleError(message, file=shorten(path)) from None
    return hashes
