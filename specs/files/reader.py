"""The one way in to the files that a spec or a valuation names."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar, cast

from ..arrays import Floats
from ..language.basis import Curve, Improvement, Lookup, Rate
from ..language.formats import TableFormat
from ..language.scenarios import Paths
from ..language.sources import FileOptions
from ..model.curves import with_spread
from ..model.tables import CurvePoints, ImprovementTable, LookupRows, RateTable
from .curves.points import read_curve
from .describe.any_file import column_options, describe
from .describe.description import Description, FileKind
from .lookups import read_lookup
from .matrices import read_matrix
from .paths.entry import GivenPaths, PathReader
from .policies.policy_file import PolicyFile
from .rates.decrements import read_rate_table
from .rates.improvements import improvement_layout, read_improvement
from .rates.ultimate import add_ultimate, read_ultimate
from .sheets.sources import OpenedFile, open_source, repeat_warnings

R = TypeVar("R")

_REMEMBERED_BYTES = 1_000_000
_MOST_REMEMBERED = 32
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")  # how workbooks and Parquet files start
_remembered: dict[object, tuple[Any, Path | None, list[Warning | str]]] = {}


class Reader:
    """Reads tables, curves and policies from paths, `"soa:..."` names and frames.

    A relative path starts at the `folder` that a method is given. `opened` lists the files read so far.
    """

    def __init__(self, formats: Sequence[type[TableFormat]]) -> None:
        self._formats = [table_format() for table_format in formats]
        self.opened: list[Path] = []
        self._paths = PathReader()
        # Another package's format may read more than the one file.
        self._built_in = all(table_format.__module__.startswith("thiele.") for table_format in formats)

    def rate_table(self, rate: Rate, folder: Path) -> RateTable:
        """The rates in the file that `rate` names, with any ultimate rates that it names elsewhere."""
        table = self._read(rate.table, rate, folder, lambda s: read_rate_table(s, rate, rate.holds))
        return add_ultimate(
            table, rate, lambda keys: read_ultimate(self._open(keys.table, keys, folder), keys, rate)
        )

    def improvement(self, improvement: Improvement, folder: Path) -> ImprovementTable:
        """The yearly reductions in the file that `improvement` names."""
        return self._read(
            improvement.table,
            improvement,
            folder,
            lambda s: read_improvement(improvement_layout(s, improvement), improvement, improvement.holds),
        )

    def curve(self, curve: Curve, folder: Path) -> CurvePoints:
        """The points of the curve that `curve` names, as decimals by maturity in years, with its spread."""
        points = curve.curve
        if not isinstance(points, CurvePoints):  # which a curve that was worked out, and not read, holds
            points = self._read(curve.curve, curve, folder, lambda s: read_curve(s, curve).points)
        return with_spread(points, curve.spread)

    def lookup(self, lookup: Lookup, folder: Path) -> LookupRows:
        """The rows of the look-up table that `lookup` names, with one row for each figure."""
        return self._read(lookup.file, lookup, folder, lambda s: read_lookup(s, lookup))

    def paths(self, entry: Paths, folder: Path, name: str, key: str, frequency: int | None) -> GivenPaths:
        """The scenarios of the basis entry `name` at `key`. `frequency` is that of `[scenarios]`, if any."""
        return self._paths.entry(
            entry, name, key, frequency, lambda keys: self._open(keys.paths, keys, folder)
        )

    def matrix(
        self, source: object, options: FileOptions, folder: Path
    ) -> tuple[tuple[str, ...] | None, Floats]:
        """A transition matrix's states, or None if it names none, and its figures.

        The figures have the shape (states, states), or (periods, states, states) if the file has periods.
        """
        return read_matrix(self._open(source, options, folder), options)

    def policies(self, source: object, options: FileOptions) -> PolicyFile:
        """Open a policy file and find its header. The policies are read when they are asked for."""
        return PolicyFile(self._open(source, options, Path()), options)

    def describe(self, source: object, keys: Mapping[str, Any], kind: FileKind | None = None) -> Description:
        """How a file is understood, given the keys that a spec would have beside it."""
        file = self._open(source, column_options(keys), Path())
        return describe(file, dict(keys), kind, lambda other: self._open(other.table, other, Path()))

    def _read(self, source: object, options: FileOptions, folder: Path, read: Callable[[OpenedFile], R]) -> R:
        """Open a file and `read` it. A small file's result and warnings are cached by its content."""
        try:
            path = folder / source if isinstance(source, str | Path) and self._built_in else None
            small = path is not None and path.is_file() and path.stat().st_size <= _REMEMBERED_BYTES
            asked = repr(options), frozenset(options.model_fields_set)
            key = (path, Path.cwd(), asked, sha256(path.read_bytes()).digest()) if path and small else None
        except (OSError, ValueError):  # opening it says what is wrong
            key = None
        if key in _remembered:
            table, opened, messages = _remembered[key]
            self.opened += [opened] if opened and opened not in self.opened else []
            repeat_warnings(messages)
            return cast(R, table)
        caught: list[warnings.WarningMessage] = []
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                file = self._open(source, options, folder)
                _warn_of_text_keys(file, options)
                fresh = read(file)
        finally:
            repeat_warnings(messages := [warning.message for warning in caught])
        if key is not None:
            if len(_remembered) >= _MOST_REMEMBERED:
                _remembered.clear()
            _remembered[key] = fresh, file.path, messages
        return fresh

    def _open(self, source: object, options: FileOptions, folder: Path) -> OpenedFile:
        opened = open_source(source, folder, options, self._formats)
        if opened.path is not None and opened.path not in self.opened:
            self.opened.append(opened.path)
        return opened


def _warn_of_text_keys(source: OpenedFile, options: FileOptions) -> None:
    """Warn of keys that only a text file has a use for, where they stand beside a workbook or a frame."""
    keys = [key for key in ("encoding", "separator") if getattr(options, key) is not None]
    if not keys:
        return
    if source.path is not None:
        with source.path.open("rb") as file:
            if not file.read(4).startswith(_NOT_TEXT):
                return
    for key in keys:
        source.warn(f"this is not a text file, so {key} changes nothing. Remove it.")
