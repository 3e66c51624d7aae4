"""What every policy of a spec shares: the plugins, and the files that it names, each read once."""

from collections.abc import Callable, Sequence
from pathlib import Path
from textwrap import shorten
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from ..errors import ThieleError, at_key
from ..language.formats import TableFormat
from ..language.generator import Generator
from ..language.law import Law
from ..language.product import Product
from ..language.spec import Spec
from ..language.writing import toml_value
from .parameters import VariedAssumptions
from .tracing import InputTracer

if TYPE_CHECKING:
    from ..files import Reader

R = TypeVar("R")
DRAWN = "scenarios.drawn"
"""Begins the key under which whatever depends only on the spec and its random draws is read."""
_LONGEST_SETTING = 2000  # characters, which a list of paths would far exceed


class InstalledPlugins(Protocol):
    """The products, laws and table formats that a spec may name. The registry has this shape."""

    def product(self, name: str) -> type[Product]:
        """The product of this name; an unknown name raises a `ThieleError`."""

    def law(self, name: str) -> type[Law]:
        """The law of this name; an unknown name raises a `ThieleError`."""

    def generator(self, name: str) -> type[Generator]:
        """The generator of scenarios of this name; an unknown name raises a `ThieleError`."""

    @property
    def laws(self) -> Sequence[type[Law]]:
        """Every law."""

    @property
    def formats(self) -> Sequence[type[TableFormat]]:
        """Every table format, in the order in which they are tried."""


class Resources:
    """A spec with the plugins that it may name, and the tables and curves that have been read for it.

    `varied` has the assumptions that are resolved as parameters; with None, there are none. `tracer` makes
    inputs of the spec's numbers, but only in the copy that a gradient uses.
    """

    def __init__(
        self, spec: Spec, registry: InstalledPlugins, varied: VariedAssumptions | None = None
    ) -> None:
        self.varied = varied or VariedAssumptions()
        self.tracer = InputTracer()
        self.spec = spec
        self.registry = registry
        # By key, where a law, a table or a value that is not in the spec's files comes from.
        self.sources = {key: self._setting_text(key) for key in spec._settings}
        self._reader: Reader | None = None
        self._read: dict[str, Any] = {}

    @property
    def reader(self) -> "Reader":
        """The reader of files. It is imported on first use, so that a spec with no files starts sooner."""
        if self._reader is None:
            from ..files import Reader

            self._reader = Reader(self.registry.formats)
        return self._reader

    @property
    def inputs(self) -> list[Path]:
        """The spec's own files, and every file that has been opened for it so far."""
        return [*self.spec.files(), *(self._reader.opened if self._reader else ())]

    def credit(self, key: str, name: str, source: str) -> None:
        """Record that the rate at `key` uses this law or table. `source` is empty if it has none."""
        text = f"{name}: {source}" if source else name
        self.sources[key] = f"{self._setting_text(key)}; {text}" if key in self.spec._settings else text

    def take_draws(self, other: "Resources") -> None:
        """Take over the paths that generators have drawn for the same spec, since they would be the same."""
        self._read |= {key: paths for key, paths in other._read.items() if key.startswith(DRAWN)}

    def _setting_text(self, key: str) -> str:
        try:
            written = toml_value(self.spec._settings[key])
        except ThieleError:
            return f"Set for this run: {key}, from a frame or an array"
        return f"Set for this run: {key} = {shorten(written, _LONGEST_SETTING, placeholder=' ...')}"

    def read(self, key: str, how: "Callable[[Reader, Path], R]") -> R:
        """What `how` makes of the file named at `key`, given the folder of the spec that names it."""
        if key not in self._read:
            file, _ = self.spec.origin(key)
            try:
                with at_key(key):
                    self._read[key] = how(self.reader, file.parent if file else Path())
            except ThieleError as error:
                self._read[key] = error
        if isinstance(self._read[key], ThieleError):
            raise self._read[key]
        contents: R = self._read[key]
        return contents
