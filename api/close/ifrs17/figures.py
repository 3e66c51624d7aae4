"""Small tables with figures by group, from a file or a frame: actuals, balances at transition, cash flows."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ....registry.plugins import default_registry
from ....specs.arrays import Floats
from ....specs.errors import ThieleError, at_key, show, suggest
from ....specs.files import Reader
from ....specs.language.sources import FileOptions
from .membership import SEPARATOR, USUAL_GROUPS

if TYPE_CHECKING:
    import polars as pl

ACTUALS = (
    *("premium", "acquisition", "expense", "claim", "investment_component"),
    *("outstanding", "outstanding_ra", "underlying_return"),
)
BALANCES = (
    "csm",
    "loss_component",
    "loss_recovery",
    "acquisition",
    "unearned",
    "outstanding",
    "outstanding_ra",
)
_MOST_ROWS = 1_000_000


class FigureTable:
    """A table whose columns are among `numbers` and `words`. Errors blame the argument `key`.

    `numbers` has each column of figures that is there, with NaN for an empty cell, and `words` each column of
    text. `inputs` lists the file, if it is one.
    """

    def __init__(self, source: Any, key: str, numbers: Sequence[str], words: Sequence[str]) -> None:
        self.key = key
        with at_key(key):
            file = Reader(default_registry().formats).policies(source, FileOptions())
            file.keep_last_rows()
            chunks = list(file.chunks(_MOST_ROWS))
            headers = {name: header for name in (*words, *numbers) if (header := file.find(name))}
        self.name, self.inputs = file.name, [Path(file.path)] if file.path else []
        for header in file.columns:
            if header not in headers.values():
                raise self.error(
                    f"the column {show(header)} is unknown. {suggest(header, [*words, *numbers], 'Columns')}"
                )
        self.lines = [int(line) for rows in chunks for line in rows.lines]
        self.words = {
            n: [c or "" for rows in chunks for c in rows.text(headers[n])] for n in words if n in headers
        }
        self.numbers: dict[str, Floats] = {name: np.zeros(0) for name in numbers if name in headers}
        for number, rows in enumerate(chunks):
            for row, fault in rows.faults.items():
                raise self.error(f"{fault} Correct or remove it.", number * _MOST_ROWS + row)
            for name in self.numbers:
                column = rows.cells(headers[name])
                for row in np.flatnonzero(~np.isfinite(column.numbers)).tolist():
                    if (cell := column.cell(row)) != "":
                        message = f"{name} is {show(cell)}, which is not a number. Correct it."
                        raise self.error(message, number * _MOST_ROWS + row)
                self.numbers[name] = np.append(self.numbers[name], column.numbers)

    def error(self, message: str, row: int | None = None) -> ThieleError:
        """Make an error that names the table, and the line of a row."""
        place = self.name if row is None else f"{self.name}:{self.lines[row]}"
        return ThieleError(f"{place}: {message}", key=self.key)

    def by_group(self, groups: Collection[str], rows: Sequence[int]) -> dict[str, dict[str, float]]:
        """Give the figures of these rows by their group, of which each may have one. Empty cells are left
        out.

        The column of groups may be missing if there is only one.
        """
        if "group" not in self.words and len(groups) > 1:
            raise self.error(f"a column group is needed. Give a row for each of {', '.join(groups)}.")
        figures: dict[str, dict[str, float]] = {}
        for row in rows:
            name = self.words["group"][row] if "group" in self.words else next(iter(groups))
            if name not in groups:
                raise self.error(f"there is no group {show(name)}. {suggest(name, groups, 'Groups')}", row)
            if name in figures:
                raise self.error(f"the group {show(name)} has a second row. Add the two together.", row)
            cells = {column: float(values[row]) for column, values in self.numbers.items()}
            figures[name] = {column: cell for column, cell in cells.items() if cell == cell}
        return figures


def actuals_table(source: Any) -> FigureTable:
    """Open a table of actuals, which has a row for each group or else is a ledger of rows by contract."""
    table = FigureTable(source, "actuals", (*ACTUALS, "year"), ("group", "id", "treaty"))
    if {"group", "id"} <= table.words.keys():
        raise table.error("it has both a column group and a column id. Keep one of them.")
    if "treaty" in table.words and "id" not in table.words:
        raise table.error('the column treaty needs a column id. Or name each group, as in "onerous/quota".')
    return table


def actuals_by_group(
    table: FigureTable, held: Mapping[str, bool], years: Collection[int], members: "pl.DataFrame"
) -> dict[str, dict[str, float]]:
    """Give the actuals of each group that has a row, with the signs of a liability.

    `held` says of each group whether it is reinsurance. If the table has a column `year`, only the rows of
    the year being closed are read, which `years` gives by its number and by the calendar. `members` has the
    id and the group of every contract so far.
    """
    rows = list(range(len(table.lines)))
    if (column := table.numbers.get("year")) is not None:
        rows = [row for row in rows if column[row] in years]
        if not rows:
            wanted = " or ".join(map(str, years))
            raise table.error(
                f"no row has the year {wanted}, which is being closed. Correct that column, or remove it."
            )
    # A ledger may list both of the usual groups, though no contract has ever been in one.
    amounts = [np.nan_to_num(cells) for name, cells in table.numbers.items() if name != "year"]
    for row, name in enumerate(table.words.get("group", ())):
        if name in USUAL_GROUPS and name not in held and not any(cells[row] for cells in amounts):
            rows = [other for other in rows if other != row]
    figures = (
        _ledger_totals(table, held, rows, members) if "id" in table.words else table.by_group(held, rows)
    )
    return {
        name: {column: -cell if held[name] else cell for column, cell in cells.items() if column != "year"}
        for name, cells in figures.items()
    }


def _ledger_totals(
    table: FigureTable, held: Mapping[str, bool], rows: Sequence[int], members: "pl.DataFrame"
) -> dict[str, dict[str, float]]:
    """Add up rows by the group of their contract, or by the group that their treaty forms beside it.

    A ledger lists all the cash that moved, so a group with no row had none. That holds for the contracts
    issued, and for each treaty, only in the columns where some row of theirs has a figure.
    """
    import polars as pl

    amounts = [column for column in table.numbers if column != "year"]
    ledger = (
        pl.DataFrame({**table.words, **table.numbers}, nan_to_null=True)
        .with_row_index("row")[list(rows)]
        .cast({"id": pl.String})
        .join(members.select("id", "group"), on="id", how="left", maintain_order="left")
    )
    for row, contract in ledger.filter(pl.col("group").is_null()).select("row", "id").head(1).rows():
        raise table.error(
            f"no group has the contract {show(contract)}. Correct the id, or add the contract to the policy "
            "file, with its state if it has already left.",
            row,
        )
    if "treaty" not in table.words:
        ledger = ledger.with_columns(treaty=pl.lit(""))
    totals: dict[str, dict[str, float]] = {}
    for (treaty,), own in ledger.partition_by("treaty", as_dict=True).items():
        ending = f"{SEPARATOR}{treaty}" if treaty else ""
        given = [column for column in amounts if own[column].count()]
        names = [name for name in held if held[name] == bool(treaty) and name.endswith(ending)]
        totals |= {name: dict.fromkeys(given, 0.0) for name in names}
        by_group = own.group_by("group", maintain_order=True).agg(pl.first("row"), pl.col(given).sum())
        for group, row, *sums in by_group.rows():
            if group + ending not in names:
                message = f"no treaty {show(treaty)} covers the group {show(group)}."
                raise table.error(f"{message} Give its name in the spec, or leave the cell empty.", row)
            totals[group + ending] = dict(zip(given, sums, strict=True))
    return totals


def balances_by_group(table: FigureTable, held: Mapping[str, bool]) -> dict[str, dict[str, float]]:
    """Give the opening balances of each group that has a row, by the names and with the signs of a
    `Group`.
    """
    balances = table.by_group(held, range(len(table.lines)))
    for row, (name, cells) in enumerate(balances.items()):
        own, foreign = ("loss_recovery", "loss_component")[:: 1 if held[name] else -1]
        if cells.pop(foreign, 0):
            raise table.error(f"the group {show(name)} can have no {foreign}. Give it as {own}.", row)
        if cells.get(own, 0) < 0 or (not held[name] and cells.get("csm", 0) < 0):
            raise table.error(f"the group {show(name)} has a balance below 0. Give 0 or more.", row)
        if not held[name] and cells.get("csm") and cells.get(own):
            raise table.error(f"the group {show(name)} has both a csm and a loss_component. Give one.", row)
        if held[name]:
            signed = {column: cell if column == "csm" else -cell for column, cell in cells.items()}
            balances[name] = {"loss_component" if n == own else n: cell for n, cell in signed.items()}
    return balances
