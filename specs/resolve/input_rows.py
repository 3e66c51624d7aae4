"""The figures of a spec's inputs, each with the key by which users know it, in the order written."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices
from ..errors import ThieleError, ThieleWarning, show
from ..language.basis import Curve, Improvement, Lookup, Rate
from ..model.tables import RateTable, Series
from .curve_inputs import points_in_file, rate_slopes
from .resources import Resources
from .table_inputs import table_series, written_improvements
from .written_inputs import MatrixCells, WrittenInput, plain_number


@dataclass(frozen=True, eq=False)
class InputRows:
    """The figures of one written input that are numbers: their `keys`, `values` and `places` among them all.

    `rate_slopes` has the change in each figure for a unit rise in the rate that it stands for, where that is
    not 1. `years` has each figure's age if it is a rate of transition, or its nearest whole maturity if it is
    of a curve, with -1 for neither. Both are for all the figures, and are None where they do not apply.
    """

    written: WrittenInput
    keys: list[str]
    values: Floats
    places: Indices
    rate_slopes: Floats | None = None
    years: Indices | None = None

    def derivatives(self, by_figure: Floats | None) -> Floats:
        """Pick these rows from the derivatives by all the figures. Those that are not given are 0."""
        given = np.zeros(0) if by_figure is None else by_figure
        picked = np.pad(given, (0, max(self.places.max(initial=0) + 1 - len(given), 0)))[self.places]
        if isinstance(cells := self.written.source, MatrixCells):
            picked[~cells.movable.ravel()[self.places]] = np.nan
        return picked


def input_rows(resources: Resources, written: WrittenInput) -> InputRows:
    """List an input's figures. A file that cannot be read has none, since no valuation has needed it."""
    try:
        with warnings.catch_warnings(action="ignore", category=ThieleWarning):
            keys, values, slopes = _figures(resources, written)
            years = _years(resources, written)
    except ThieleError:
        keys, values, slopes, years = [], np.zeros(0), None, None
    places = np.flatnonzero(~np.isnan(values))
    return InputRows(written, [keys[place] for place in places], values[places], places, slopes, years)


def _figures(resources: Resources, written: WrittenInput) -> tuple[list[str], Floats, Floats | None]:
    source, key = written.source, written.place
    if isinstance(source, Curve):
        points = points_in_file(resources, key, source)
        return _labels(points.maturities), points.values, rate_slopes(points)
    if isinstance(source, Rate):
        return *_rate_figures(_rate_table(resources, key, source)), None
    if isinstance(source, Improvement):
        table = resources.read(key, lambda reader, folder: reader.improvement(source, folder))
        figures = written_improvements(table, source)
        return _cell_keys(table.rates, "born " * table.by_birth_year), figures.ravel(), None
    if isinstance(source, Lookup):
        if source.values:
            return _labels(list(source.values)), _numbers(tuple(source.values.values())), None
        rows = resources.read(key, lambda reader, folder: reader.lookup(source, folder))
        return [", ".join(parts) for parts in zip(*map(_labels, rows.keys), strict=True)], rows.values, None
    if isinstance(source, MatrixCells):
        return _move_keys(source), source.figures.ravel(), None
    if isinstance(source, tuple):
        lead = "" if written.label in ("", "q", "l", "force") else f"{written.label}, year "
        return [f"{lead}{written.first + place}" for place in range(len(source))], _numbers(source), None
    return [written.label], np.array([0.0 if written.is_shift else source]), None


def _rate_table(resources: Resources, key: str, rate: Rate) -> RateTable:
    return resources.read(key, lambda reader, folder: reader.rate_table(rate, folder))


def _years(resources: Resources, written: WrittenInput) -> Indices | None:
    source, key = written.source, written.place
    if isinstance(source, Curve):
        return np.rint(points_in_file(resources, key, source).maturities).astype(np.intp)
    if isinstance(source, tuple) and written.label == "q" and written.first != 1:
        return written.first + np.arange(len(source))
    if not isinstance(source, Rate):
        return None
    table, ages = _rate_table(resources, key, source), []
    for name, series in table_series(table).items():
        rows, *columns = np.indices((series.values if series.survivors is None else series.survivors).shape)
        if name == "select" and (source.select_rows or table.select_rows) == "entry-age":
            rows = rows + columns[0]
        has_rates_by_age = series.survivors is None and name != "by_duration"
        ages.append((series.first[0] + rows if has_rates_by_age else np.full_like(rows, -1)).ravel())
    return np.concatenate(ages)


def _rate_figures(table: RateTable) -> tuple[list[str], Floats]:
    keys, values = list[str](), list[Floats]()
    for name, series in table_series(table).items():
        if series.survivors is not None:
            series = Series(series.first, series.survivors)
        values.append(series.values.ravel())
        if name == "by_claim" and table.periods is not None:
            keys += _cell_keys(series, "from ", _labels(table.periods[:-1]))
        elif name in ("select", "by_duration"):  # years count from 1
            keys += _cell_keys(Series((*series.first[:-1], series.first[-1] + 1), series.values), "year ")
        else:
            keys += _cell_keys(series, "born " * (name == "by_birth_year"))
    return keys, np.concatenate(values)


def _cell_keys(series: Series, word: str, columns: list[str] | None = None) -> list[str]:
    """Name each cell by its row and, if there is a second axis, by `word` and its column."""
    rows = [str(series.first[0] + row) for row in range(len(series.values))]
    if series.values.ndim == 1:
        return rows
    columns = columns or [str(series.first[1] + column) for column in range(series.values.shape[1])]
    return [f"{row}, {word}{column}" for row in rows for column in columns]


def _move_keys(cells: MatrixCells) -> list[str]:
    """Name each cell of a matrix by its move and, if a file has several matrices, by its period."""
    moves = [f"{source} -> {target}" for source in cells.states for target in cells.states]
    if cells.figures.ndim == 2:
        return moves
    return [f"{move}, period {period + 1}" for period in range(len(cells.figures)) for move in moves]


def _labels(keys: "Floats | np.typing.NDArray[np.object_] | list[str | float]") -> list[str]:
    return [key if isinstance(key, str) else show(float(key)) for key in keys]


def _numbers(entries: tuple[float | str, ...]) -> Floats:
    return np.array([plain_number(entry) for entry in entries], dtype=float)
