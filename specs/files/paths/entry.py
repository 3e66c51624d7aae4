"""From a basis entry that names its paths to the series that expressions read."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Indices
from ...errors import ThieleError
from ...language.scenarios import PathHolds, Paths, PathSource
from ...model.paths import EntryPaths, GrowthSeries, LevelSeries
from ..sheets.sources import OpenedFile
from .figures import PathFigures, from_lists
from .layouts import PathTableFile
from .quotation import levels, log_index


@dataclass(frozen=True)
class GivenPaths:
    """The series of an entry, with the `numbers` that its file gives the scenarios, or None if it
    gives none.
    """

    paths: EntryPaths
    numbers: Indices | None
    source: str


class PathReader:
    """Reads the entries that have paths. A file that holds several series is parsed only once."""

    def __init__(self) -> None:
        self._files: dict[object, PathTableFile] = {}

    def entry(
        self,
        entry: Paths,
        name: str,
        key: str,
        frequency: int | None,
        open_file: Callable[[PathSource], OpenedFile],
    ) -> GivenPaths:
        """Read the basis entry `name`, which the spec has at `key`. `frequency` is that of `[scenarios]`."""
        figures = self._figures(entry, open_file)
        way_out = f"Extend {figures.source}, or shorten the term."
        if entry.holds == "level":
            own = {"": LevelSeries(name, key, *levels(figures, entry, frequency), way_out)}
            return GivenPaths(EntryPaths(levels=own), figures.numbers, figures.source)
        growth = GrowthSeries(name, key, *log_index(figures, entry.holds, entry, frequency), way_out)
        quoted: PathHolds = entry.holds if entry.holds in ("force", "bond-yield") else "rate"
        yields = {}
        for maturity, written in entry.yields.items() if isinstance(entry.yields, dict) else ():
            keys = entry.model_copy(update={"value": written}) if isinstance(written, str) else written
            of_yield = self._figures(keys, open_file)
            numbered = of_yield.numbers is not None and figures.numbers is not None
            if of_yield.values.shape[1] != figures.values.shape[1] or (
                numbered and not np.array_equal(of_yield.numbers, figures.numbers)  # type: ignore[arg-type]
            ):
                message = (
                    f"the yields for {maturity:g} years are for other scenarios than {name}. Give the same."
                )
                raise ThieleError(message, key=f"{key}.yields")
            dated = levels(
                of_yield, keys, frequency or growth.frequency if of_yield.times is None else None, quoted
            )
            label, extend = f"the {maturity:g}-year yield", f"Extend {of_yield.source}."
            yields[maturity] = LevelSeries(label, f"{key}.yields", *dated, extend)
        return GivenPaths(EntryPaths(growth, yields=yields), figures.numbers, figures.source)

    def _figures(self, keys: PathSource, open_file: Callable[[PathSource], OpenedFile]) -> PathFigures:
        if isinstance(keys.paths, list | tuple | np.ndarray):
            return from_lists(keys.paths)
        file = open_file(keys)
        alike = file.path or id(keys.paths), keys.sheet, keys.decimal, keys.encoding, keys.separator
        if alike not in self._files:
            self._files[alike] = PathTableFile(file, keys)
        return self._files[alike].figures(keys)
