"""The record of a period's exits: how many of each policy left, by cause."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ....registry.plugins import default_registry
from ....solvers.close.exit_causes import DEATHS, LAPSES, cause_name
from ....specs.arrays import Floats
from ....specs.errors import ThieleError, ThieleWarning, show, suggest
from ....specs.files import PolicyRows, Reader
from ....specs.files.policies.usual_names import ID_HEADERS
from ....specs.language.sources import FileOptions
from ...books.run import CHUNK

if TYPE_CHECKING:
    import polars as pl

# Reaching the term is no exit by any cause: the policy's own dates show it.
_AT_TERM = ("maturity", "maturities", "matured", "expiry", "expiries", "expired")
_CAUSE_HEADERS = ("cause", "reason", "exit", "exit_reason", "exit_cause")


@dataclass(frozen=True)
class ExitRecord:
    """The `rows` of a record of exits, with the columns `id`, `cause` and `number`.

    A null number is the policy's whole count. `name` is what messages call the record, and `inputs` has its
    file, if it is one.
    """

    rows: "pl.DataFrame"
    name: str
    inputs: list[Path]


class ExitReader:
    """Opens a file or frame of exits, whose column of ids may be called as the opening file's is.

    It has either a column of numbers for each cause, or a row for each exit with its `cause` and perhaps a
    `count`.
    """

    def __init__(self, source: Any, id_column: str | None) -> None:
        self._reader = Reader(default_registry().formats)
        self.file = self._reader.policies(source, FileOptions())
        self.file.keep_last_rows()  # a policy's exits may well equal the sum of those above
        self.name = self.file.name if self.file.path else "exits"
        if (own_id := self._find(*filter(None, [id_column]), *ID_HEADERS)) is None:
            raise ThieleError("there is no column of policies' ids. Call one id.", file=self.name)
        self.id = own_id

    def _find(self, *names: str) -> str | None:
        return next(filter(None, map(self.file.find, names)), None)

    def read(self, causes: Collection[str]) -> ExitRecord:
        """Read the exits, given the `causes` that the book's specs have. Deaths and lapses are
        always known.
        """
        import polars as pl

        known = list(dict.fromkeys([DEATHS, LAPSES, *causes]))
        cause_column, count_column = self._find(*_CAUSE_HEADERS), self._find("count", "number")
        by_column = {} if cause_column else self._cause_columns(known)
        schema = {"id": pl.String, "cause": pl.String, "number": pl.Float64}
        frames = [pl.DataFrame(schema=schema)]
        for rows in self.file.chunks(CHUNK):
            for row, fault in rows.faults.items():
                raise ThieleError(f"{fault} Correct or remove it.", file=self.name, line=int(rows.lines[row]))
            ids = rows.text(self.id)
            for column, cause in by_column.items():
                numbers = np.nan_to_num(self._numbers(rows, column))
                frames.append(pl.DataFrame({"id": ids, "cause": cause, "number": numbers}, schema))
            if cause_column:
                counts = self._numbers(rows, count_column) if count_column else np.full(rows.size, np.nan)
                listed = {"id": ids, "cause": self._causes(rows, cause_column, known), "number": counts}
                frames.append(pl.DataFrame(listed, schema, nan_to_null=True))
        exits = pl.concat(frames).filter(pl.col("cause") != "", pl.col("number").ne_missing(0))
        return ExitRecord(exits, self.name, list(self._reader.opened))

    def _cause_columns(self, known: list[str]) -> dict[str, str]:
        """Give the cause of each column that has one, and warn of the other columns."""
        causes = {column: _cause(column, known) for column in self.file.columns if column != self.id}
        listed = ", ".join(known)
        if not any(causes.values()):
            message = (
                f"no column is a cause of exit. Give a column for each of {listed}, or one called cause."
            )
            raise ThieleError(message, file=self.name)
        if unknown := [column for column, cause in causes.items() if cause is None]:
            message = (
                f"{self.name}: these columns are not used: {', '.join(unknown)}. The causes are {listed}."
            )
            warnings.warn(message, ThieleWarning, stacklevel=2)
        return {column: cause for column, cause in causes.items() if cause}

    def _causes(self, rows: PolicyRows, column: str, known: list[str]) -> "pl.Series":
        cells, causes = rows.text(column), {}
        for word in cells.unique(maintain_order=True):
            if (cause := _cause(word, known)) is None:
                message = f"{show(word)} is no cause of exit from this book. {suggest(word, known, 'Causes')}"
                line = int(rows.lines[(cells == word).arg_max() or 0])
                raise ThieleError(message, key=column, file=self.name, line=line)
            causes[word] = cause
        return cells.replace_strict(causes)

    def _numbers(self, rows: PolicyRows, column: str) -> Floats:
        """Read a column of numbers of exits, in which an empty cell is NaN."""
        cells = rows.cells(column)
        is_empty = (rows.text(column) == "").to_numpy()
        for row in np.flatnonzero(~is_empty & ~(np.isfinite(cells.numbers) & (cells.numbers >= 0))).tolist():
            message = f"{show(cells.cell(row))} is not a number of exits. Give 0 or more."
            raise ThieleError(message, key=column, file=self.name, line=int(rows.lines[row]))
        return cells.numbers


def _cause(word: str, known: Collection[str]) -> str | None:
    """Give the cause that a header or cell names, "" for reaching the term, or None if it names neither."""
    word = "_".join(word.lower().split())
    by_folded = {cause.lower(): cause for cause in known}
    for spelling in (word, word.removesuffix("s"), word.removesuffix("ies") + "y"):
        for name in (spelling, cause_name(spelling), cause_name("", spelling)):
            if name in by_folded:
                return by_folded[name]
    return "" if word in _AT_TERM else None
