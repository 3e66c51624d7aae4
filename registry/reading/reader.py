"""The reader that a spec's files all pass through."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...specs.base import validate
from ...specs.basis import Curve, Improvement, Lookup, Rate
from ...specs.formats import TableFormat
from ...specs.sources import ColumnOptions, FileOptions
from ...specs.tables import CurvePoints, Floats, ImprovementTable, LookupRows, RateTable
from .curves import read_curve
from .describe import Description, Kind, describe
from .grid import find_grids, only_grid
from .lookups import read_lookup
from .matrices import read_matrix
from .policies import PolicyFile
from .rates import improvement_layout, rate_layouts, read_improvement, read_rates
from .sources import Source, open_source


class Reader:
    """Reads paths, `"soa:..."` names and frames. A relative path starts at `folder`."""

    def __init__(self, formats: Sequence[type[TableFormat]]) -> None:
        self._formats = [kind() for kind in formats]
        self.opened: list[Path] = []

    def rate_table(self, rate: Rate, folder: Path) -> RateTable:
        source = self._open(rate.table, rate, folder)
        return read_rates(rate_layouts(source, rate, rate.holds), rate, rate.holds)

    def improvement(self, improvement: Improvement, folder: Path) -> ImprovementTable:
        table = improvement.rate if improvement.table is None else improvement.table
        layout = improvement_layout(self._open(table, improvement, folder), improvement)
        return read_improvement(layout, improvement)

    def curve(self, curve: Curve, folder: Path) -> CurvePoints:
        """The figures as decimals, of the kind that `curve.holds` says."""
        grid = only_grid(find_grids(self._open(curve.curve, curve, folder), curve))
        return read_curve(grid, curve, curve.holds)

    def lookup(self, lookup: Lookup, folder: Path) -> LookupRows:
        source = self._open(lookup.file, lookup, folder)
        return read_lookup(source, lookup, lookup.keys or (), lookup.value or "")

    def matrix(
        self, source: object, options: FileOptions, folder: Path
    ) -> tuple[tuple[str, ...] | None, Floats]:
        """The states, if the file names them, and rows by columns; periods come first if it has them."""
        return read_matrix(self._open(source, options, folder), options)

    def policies(self, source: object, options: FileOptions) -> PolicyFile:
        return PolicyFile(self._open(source, options, Path()), options)

    def describe(self, source: object, keys: Mapping[str, Any], kind: Kind | None = None) -> Description:
        """How a file is understood, given the keys that a spec would have beside it."""
        options = validate(ColumnOptions, {key: value for key, value in keys.items() if key != "holds"})
        return describe(self._open(source, options, Path()), dict(keys), kind)

    def _open(self, source: object, options: FileOptions, folder: Path) -> Source:
        opened = open_source(source, folder, options, self._formats)
        if opened.path is not None and opened.path not in self.opened:
            self.opened.append(opened.path)
        return opened
