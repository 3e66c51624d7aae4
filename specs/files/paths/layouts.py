"""The layouts of a file of paths.

A long file has a row for each scenario and time, and a column for each series. A wide file has a row for each
scenario and a column for each time. The American Academy of Actuaries' files are wide, with no header and no
numbers for the scenarios. Either layout may stack its series, with a column that names each row's.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from ... import limits
from ...arrays import Floats, Indices
from ...errors import show, suggest
from ...language.formats import Cell, Row, Sheet
from ...language.scenarios import PathSource
from ..sheets.frames import batches_of, unmixed
from ..sheets.sources import OpenedFile, format_errors
from ..sheets.spelling import is_blank, is_number, number_of, number_readings, text_of, tidy
from .figures import PathFigures

if TYPE_CHECKING:
    import polars as pl

_SCENARIO = re.compile(
    r"(scenario|scen|scn|sim|simulation|trial|path|iteration|run)_?(id|no|nr|num|number)?|id"
)
_TIME = re.compile(r"(?:projection_?|proj_?)?(t|time|time_?step|step|period|year|quarter|month)s?")
_SERIES = re.compile(r"series|variable|name|measure")
_TIME_HEADING = re.compile(r"([^\W\d]*?)[ _=]*(\d+(?:\.\d+)?(?:e[-+]\d+)?) ?([^\W\d]*)")
_A_YEAR = {"years": 1, "quarters": 4, "months": 12}
_UNIT_OF = {
    "y": "years",
    "year": "years",
    "q": "quarters",
    "quarter": "quarters",
    "m": "months",
    "month": "months",
}
_SUMMARY = r"(?i)^(grand )?(total|sum|mean|average)$"
_TITLE_ROWS = 30
_Grid = tuple[Floats, Indices, Indices]  # the times, the scenarios, and each row's place by (time, scenario)


def _word(cell: Cell) -> str:
    return re.sub(r"\W+", "_", text_of(cell).casefold()).strip("_")


def _are_times(cells: Sequence[Cell]) -> bool:
    """Whether a row rises in even steps from 0 to 1 or more, as no path does, and so is a header of times."""
    figures = np.array([number_of(cell) for cell in cells])
    steps = np.diff(figures, prepend=0)[int(figures[0] == 0) :]
    return bool(len(figures) > 2 and figures[-1] >= 1 and np.ptp(steps) < 2e-3)


class PathTableFile:
    """A file or frame of paths, parsed once, from which each series can be taken."""

    def __init__(self, file: OpenedFile, keys: PathSource) -> None:
        import polars as pl

        self.file = file
        self._grids: dict[object, _Grid] = {}
        sheet = file.choose(
            keys.sheet, lambda each: each if any(islice(file.rows(each), 1)) else None, "paths"
        )
        self.separator, self.decimal = sheet.separator, keys.decimal
        header, line, width, padded = self._header(sheet)
        self.header = [text_of(cell) for cell in header] + [""] * (width - len(header))
        self.has_header = bool(header)
        with format_errors(file.name):
            if sheet.batches is not None and header:
                batches = sheet.batches(line, width, padded)
            elif sheet.batches is not None:  # a header is always skipped, so the first row is read by itself
                first = (row for row in islice(file.rows(sheet), _TITLE_ROWS) if row[0] == line)
                batches = iter([_as_text(next(first), width), *sheet.batches(line, width, padded)])
            else:
                batches = batches_of(
                    (row for row in file.rows(sheet) if row[0] >= line + bool(header)), width, padded
                )
            parts = [_without_empty_rows(batch, width) for batch in batches]
        if not sum(part.height for part in parts):
            raise file.error("there are no paths below the header.")
        self.rows = pl.concat(parts, how="vertical_relaxed")
        if (long := self.rows.filter(pl.col("cells") > max(width, padded))).height:
            raise file.error(
                f"this row has {long['cells'][0]} cells, but the first has {width}. Make them equally long.",
                long["line"][0],
            )

    def _header(self, sheet: Sheet) -> tuple[list[Cell], int, int, int]:
        """Find the header, or else the first path. Give the header, its line, and its width without and with
        empty cells at the end. The header is empty if there is none.
        """
        filled = (row for row in islice(self.file.rows(sheet), _TITLE_ROWS) if any(c != "" for c in row[1]))
        if not (rows := list(islice(filled, 1))):
            raise self.file.error("there are no paths in it.")
        if not any(map(is_number, rows[0][1])):  # only then may it be a title
            rows += filled
        widths = [max(n for n, cell in enumerate(cells, 1) if cell != "") for _, cells in rows]
        # A title has no figure, and is narrower than the rows below it.
        is_title = [
            not any(map(is_number, cells))
            and width < widths[-1]
            and not any(_SCENARIO.fullmatch(_word(c)) for c in cells)
            for (_, cells), width in zip(rows, widths, strict=True)
        ]
        at = 0 if sheet.header_first else is_title.index(False)
        (line, cells), width = rows[at], widths[at]
        has_words = not is_number(cells[0]) or (width > 1 and not any(map(is_number, cells[1:])))
        is_header = sheet.header_first or has_words or _are_times(cells[:width])
        return list(cells[:width]) if is_header else [], line, width, len(cells)

    def _named(self, pattern: re.Pattern[str]) -> list[int]:
        return [place for place, name in enumerate(self.header) if pattern.fullmatch(_word(name))]

    def _column(self, name: str, among: list[int] | None = None) -> int:
        places = list(range(len(self.header))) if among is None else among
        for same in (str.__eq__, lambda a, b: _word(a) == _word(b)):
            if len(matches := [place for place in places if same(self.header[place], name)]) == 1:
                return matches[0]
        known = suggest(name, [self.header[place] for place in places], "Columns")
        raise self.file.error(f"no single column is {show(name)}. {known}")

    def figures(self, keys: PathSource) -> PathFigures:
        """Give the series that `keys` names, by time and scenario."""
        where, value = {self._column(name): wanted for name, wanted in keys.where.items()}, keys.value
        scenario, times = next(iter(self._named(_SCENARIO)), None), self._named(_TIME)
        stacked = [place for place in self._named(_SERIES) if place not in where]
        if stacked and value is not None and _word(value) not in map(_word, self.header):
            where[stacked[0]], value = value, None
        rows = self._kept(where)
        others = [n for n in range(len(self.header)) if n not in (scenario, *times, *where, *stacked)]
        if not times:
            if value is not None:
                raise self.file.error(
                    f"value = {show(value)} names a series, but there is no column t or series. "
                    "Give the file the columns scenario and t; or, if it has a row a scenario, remove value."
                )
            return self._wide(rows, scenario, others, keys)
        if scenario is None:
            raise self.file.error(
                f"there is no column scenario. Add one. Columns: {', '.join(self.header[:40])}."
            )
        time = self._time_column(times, keys)
        if value is None and len(others) != 1:
            named = ", ".join(self.header[place] for place in others[:40]) or "none"
            raise self.file.error(f"say which series to read, with value. Series: {named}.")
        return self._long(
            rows, scenario, time, others[0] if value is None else self._column(value, others), keys
        )

    def _time_column(self, times: list[int], keys: PathSource) -> int:
        plain = [place for place in times if _word(self.header[place]) == "t"]
        if len(plain or times) > 1:
            named = " and ".join(self.header[place] for place in times)
            raise self.file.error(f"{named} could each be the time. Head the one that is with t.")
        return (plain or times)[0]

    def _kept(self, where: Mapping[int, object]) -> "pl.DataFrame":
        """Keep the rows that have the wanted value in each of some columns."""
        rows = self.rows
        for place, wanted in where.items():
            texts = _texts(rows[str(place)])
            known = texts.unique(maintain_order=True).to_list()
            spelt = text_of(tidy(wanted))
            same = [t for t in known if t.casefold() == spelt.casefold() or number_of(t) == number_of(spelt)]
            if not same:
                raise self.file.error(
                    f"no row has {self.header[place]} {show(wanted)}. {suggest(spelt, known, 'Values')}"
                )
            rows = rows.filter(texts.is_in(same))
        return rows

    def _long(
        self, rows: "pl.DataFrame", scenario: int, time: int, value: int, keys: PathSource
    ) -> PathFigures:
        if rows is not self.rows:
            times, numbers, cells = self._grid(rows, scenario, time, keys)
        else:  # all the file's series have the same grid
            if (alike := (time, keys.time_unit)) not in self._grids:
                self._grids[alike] = self._grid(rows, scenario, time, keys)
            times, numbers, cells = self._grids[alike]
        figures = PathFigures(self.file.name, np.empty((len(times), len(numbers))), times, numbers)
        figures.values.ravel()[cells] = self._numbers(rows, value)
        # A series may start later or end sooner than the others in its file.
        given = np.flatnonzero(~np.isnan(figures.values).all(axis=1))
        if not len(given):
            raise self.file.error(f"the column {self.header[value]} is empty. Fill it in.")
        kept = slice(min(given[0], int(times[0] == 0)), given[-1] + 1)
        return PathFigures(self.file.name, figures.values[kept], times[kept], numbers)

    def _grid(self, rows: "pl.DataFrame", scenario: int, time: int, keys: PathSource) -> _Grid:
        """Find where each row of a long file belongs, and refuse rows that are missing or repeated."""
        numbers, columns = self._scenarios(rows, scenario)
        written = self._numbers(rows, time)
        if (blank := np.isnan(written)).any():
            raise self.file.error("this row has no time. Fill it in.", rows["line"][int(blank.argmax())])
        unit = keys.time_unit or _UNIT_OF.get(_word(self.header[time]).rpartition("_")[2].removesuffix("s"))
        if unit is None and re.search("step|period", _word(self.header[time])):
            raise self.file.error(
                f'say how long a {self.header[time]} is: add time_unit = "years" or "months".'
            )
        times, places = np.unique(np.round(written / _A_YEAR[unit or "years"], 9), return_inverse=True)
        if len(times) * len(numbers) > min(limits.PATH_FIGURES, 10 * len(written) + 1000):
            raise self.file.error("the scenarios have different times. Give every scenario the same ones.")
        figures = PathFigures(self.file.name, np.full((len(times), len(numbers)), np.nan), times, numbers)
        cells = places * len(numbers) + columns
        if (counts := np.bincount(cells, minlength=figures.values.size)).max() > 1:
            twice = int(counts.argmax())
            raise self.file.error(
                f"{figures.place(*divmod(twice, len(numbers)))} comes twice. Remove one, or add where.",
                rows["line"][int(np.flatnonzero(cells == twice)[1])],
            )
        if counts.min() == 0:
            place = figures.place(*divmod(int(counts.argmin()), len(numbers)))
            raise self.file.error(f"there is no row for {place}, which other scenarios have. Add it.")
        return times, numbers, cells

    def _wide(
        self, rows: "pl.DataFrame", scenario: int | None, columns: list[int], keys: PathSource
    ) -> PathFigures:
        if (
            scenario is None
            and self.has_header
            and len(columns) > 1
            and _word(self.header[0]) in ("", "index")
        ):
            scenario, *columns = columns
        if scenario is None and not self.has_header and len(columns) > 1 and rows.height > 1:
            first = self._numbers(rows, columns[0])
            if first[0] in (0, 1) and (np.diff(first) == 1).all():
                scenario, *columns = columns
        if not columns:
            raise self.file.error("there are no columns of figures. Give a column for each time.")
        times = self._times_of(columns, keys) if self.has_header else None
        values = self._numbers_by_column(rows, columns)
        if scenario is None:
            return PathFigures(self.file.name, values, times)
        numbers, places = self._scenarios(rows, scenario)
        if len(numbers) < rows.height:
            twice = int(np.bincount(places).argmax())
            raise self.file.error(
                f"scenario {numbers[twice]} comes twice. Remove one, or choose with value or where.",
                rows["line"][int(np.flatnonzero(places == twice)[1])],
            )
        return PathFigures(
            self.file.name, np.ascontiguousarray(values[:, np.argsort(places)]), times, numbers
        )

    def _times_of(self, columns: list[int], keys: PathSource) -> Floats | None:
        """Read the times that head a wide file's columns. None means that the headings only count them."""
        headings = [
            _TIME_HEADING.fullmatch(self.header[place].casefold().replace(",", ".")) for place in columns
        ]
        for place, heading in zip(columns, headings, strict=True):
            if heading is None:
                raise self.file.error(
                    f"the column {show(self.header[place])} is not a time. A file has either the columns "
                    "scenario and t, or a row for each scenario and a column for each time."
                )
        parts = [heading.groups() for heading in headings if heading]
        times, word = np.array([float(part[1]) for part in parts]), (parts[-1][0] or parts[-1][2]).strip("_")
        if (falls := np.diff(times) <= 0).any():
            heading_text = self.header[columns[int(falls.argmax()) + 1]]
            raise self.file.error(
                f"the column {show(heading_text)} is out of order. Put the times in rising order."
            )
        unit = keys.time_unit or _UNIT_OF.get(word.removesuffix("s"))
        # A frame's columns are numbered from 0 unless they were named, and such numbers are no times.
        unnamed = word in ("column", "v", "x", "unnamed") or (
            self.file.path is None and not word and times[0] == 0
        )
        if (
            (np.diff(times) == 1).all()
            and keys.time_unit is None
            and (unnamed or keys.count_from is not None)
        ):
            return None
        return np.asarray(times / _A_YEAR[unit or "years"])

    def _scenarios(self, rows: "pl.DataFrame", place: int) -> tuple[Indices, Indices]:
        """Give the scenarios' numbers in rising order, and each row's place among them.

        Scenarios that have names are numbered from 1 as they first appear.
        """
        import polars as pl

        if (column := rows[str(place)]).dtype.is_signed_integer() and not column.has_nulls():
            return np.unique(column.to_numpy().astype(np.intp), return_inverse=True)
        texts = _texts(column)
        if (texts == "").any():
            raise self.file.error(
                "this row has no scenario. Fill it in.", rows.filter(texts == "")["line"][0]
            )
        given = texts.cast(pl.Float64, strict=False).to_numpy()
        if not ((given == np.round(given)) & (np.abs(given) < 2**53)).all():
            is_odd = (
                pl.Series(np.isnan(given))
                if np.isfinite(given).mean() > 0.5
                else texts.str.contains(_SUMMARY)
            )
            if is_odd.any():
                raise self.file.error(
                    f"{show(texts.filter(is_odd)[0])} does not seem to be a scenario. Remove this row.",
                    rows.filter(is_odd)["line"][0],
                )
            names = texts.unique(maintain_order=True)
            given = texts.replace_strict(names, np.arange(1, len(names) + 1)).to_numpy()
        numbers, places = np.unique(given.astype(np.intp), return_inverse=True)
        return numbers, places

    def _numbers_by_column(self, rows: "pl.DataFrame", places: list[int]) -> Floats:
        """Do as `_numbers` for many columns, by (column, row). Plain numbers are read all at once."""
        import polars as pl

        cells, values = rows.select(map(str, places)), np.full((len(places), rows.height), np.nan)
        if set(cells.dtypes) == {pl.String} and self.decimal != ",":
            values = cells.cast(pl.Float64, strict=False).to_numpy(order="fortran").T.copy()
        for odd in np.flatnonzero(np.isnan(values).any(axis=1)):
            values[odd] = self._numbers(rows, places[odd])
        return values

    def _numbers(self, rows: "pl.DataFrame", place: int) -> Floats:
        """Read a column as numbers, with NaN for a blank. Any other text is refused."""
        import polars as pl

        column = rows[str(place)]
        if column.dtype.is_numeric():
            return column.cast(pl.Float64).to_numpy()
        if column.dtype == pl.Struct:
            numbers = column.struct.field("number").to_numpy(writable=True)
        elif column.dtype == pl.String and self.decimal != ",":
            numbers = column.str.strip_chars().cast(pl.Float64, strict=False).to_numpy(writable=True)
        else:
            numbers = np.full(len(column), np.nan)
        odd = np.flatnonzero(np.isnan(numbers))
        has_comma = self.decimal == "," or (self.decimal is None and self.separator not in (",", None))
        for row, cell in zip(odd.tolist(), column.gather(odd).to_list(), strict=True):
            if not is_blank(text := text_of(tidy(unmixed(cell)))):
                numbers[row] = number_readings(text)[has_comma and (self.decimal == "," or "," in text)]
                if np.isnan(numbers[row]):
                    where = self.header[place] or f"column {place + 1}"
                    raise self.file.error(
                        f"{where} is {show(text)}, which is not a number. Correct it.", rows["line"][row]
                    )
        return numbers


def _texts(column: "pl.Series") -> "pl.Series":
    import polars as pl

    plain = column.struct.field("text") if column.dtype == pl.Struct else column.cast(pl.String)
    return plain.str.strip_chars().fill_null("")


def _as_text(row: Row, width: int) -> "pl.DataFrame":
    import polars as pl

    line, cells = row
    schema = {**dict.fromkeys(map(str, range(width)), pl.String), "line": pl.Int64, "cells": pl.Int64}
    return pl.DataFrame([[*map(text_of, cells[:width]), line, width]], schema, orient="row")


def _without_empty_rows(batch: "pl.DataFrame", width: int) -> "pl.DataFrame":
    if batch["0"].dtype.is_numeric() and not batch["0"].has_nulls():
        return batch
    filled = _texts(batch["0"]) != ""
    for place in range(1, width if not filled.all() else 0):
        filled |= _texts(batch[str(place)]) != ""
    return batch.filter(filled)
