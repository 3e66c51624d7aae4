"""Reading a yield curve: its figures, the periods that they cover, and guards on their sign and size."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...arrays import Flags, Floats, Indices
from ...errors import show
from ...language.basis import Curve
from ...language.cell_ranges import CellRange
from ...language.sources import Unit
from ...model.tables import CurvePoints
from ..sheets.declared_cells import rows_in_range
from ..sheets.grid import Grid
from ..sheets.sources import OpenedFile
from ..sheets.spelling import is_number, text_of
from ..sheets.wording import label_number
from .find_table import curve_grid
from .maturities import CurveLayout, find_maturities
from .publishers import Convention, is_short_end, sheet_convention
from .quotation import choose_compounding, choose_holds

_HIGH_RATE, _LOW_RATE = 0.25, -0.05
_DOUBTFUL_RATE = 0.15  # percentages from a time of low interest pass for decimals of this size
_TINY_RATE = 0.001  # a whole curve below this has probably been divided by 100 twice


@dataclass(frozen=True)
class CurveReading:
    """A curve, and how its file was understood. `unit` is None if nothing names one."""

    points: CurvePoints
    grid: Grid
    layout: CurveLayout
    unit: Unit | None
    convention: Convention | None


def read_curve(source: OpenedFile, curve: Curve) -> CurveReading:
    """The curve that the keys of `curve` pick out of the file."""
    grid = curve_grid(source, curve)
    layout = find_maturities(grid, curve)
    columns = layout.columns
    convention = layout.convention or sheet_convention(grid)
    unit = grid.unit(columns, curve.unit or (convention.unit if convention else None))
    years, values, lines = _figures(grid, layout, unit)
    holds = choose_holds(grid, curve, columns[0], layout.labels is None, values, convention)
    compounding = choose_compounding(grid, curve, columns[0], holds, convention)
    parts = [Path(source.name).name, *(text_of(value) for value in curve.where.values())]
    name = ", ".join(filter(None, parts + [grid.names[columns[0]]] * (layout.labels is not None)))
    points = CurvePoints(name, years, values, holds, compounding, _continuation(grid, layout, curve))
    points = _labelled_by_ends(grid, points, curve)
    _check_size(grid, points, lines[len(lines) - len(points.values) :], unit)
    if unit is None and curve.compounding is None and _look_monthly(points):
        grid.warn(
            "the forward rates are read as rates a year, but are small enough to be rates a month. If they "
            'are, convert them; if not, give unit = "decimal".'
        )
    if points.continuation and curve.beyond == "repeat":
        grid.warn(f'beyond = "repeat" holds the last forward rate, but {points.continuation}')
    if holds == "instantaneous" and years[0] > 0.26:
        grid.warn(
            f"the first instantaneous rate is at {show(float(years[0]))} years, and is taken to hold from "
            "time 0. Read the spot rates instead, which need no such assumption."
        )
    return CurveReading(points, grid, layout, unit, convention)


def _look_monthly(points: CurvePoints) -> bool:
    """Whether these are forward rates for single months, none of which reaches 1%."""
    monthly = len(points.maturities) > 12 and np.allclose(np.diff(points.maturities), 1 / 12)
    return points.holds == "forward" and monthly and bool(0 < np.abs(points.values).max() < 0.01)


def _figures(grid: Grid, layout: CurveLayout, unit: Unit | None) -> tuple[Floats, Floats, Indices]:
    """The maturities that have a figure, in order, with their figures and lines."""
    order = np.argsort(layout.years)
    years, values = layout.years[order], grid.figures(layout.columns, unit).ravel()[order]
    lines = np.broadcast_to(grid.lines, years.shape)[order]
    blank = np.isnan(values)
    if layout.labels is None:
        # Publishers leave a tenor blank on days without a quote, and a whole row on holidays.
        if blank.all():
            raise grid.error("this row is empty, as on a holiday. Choose another with where.", grid.lines[0])
    else:
        # One curve may end before its neighbours, and none needs a figure at maturity 0.
        needed = len(blank) if len(grid.numeric) <= 2 else len(np.trim_zeros(~blank, "b")) or 1
        for row in order[:needed][(blank & ((years > 0) | blank.all()))[:needed]][:1]:
            raise grid.blank_error(row, layout.columns[0])
    return years[~blank], values[~blank], lines[~blank]


def _labelled_by_ends(grid: Grid, points: CurvePoints, curve: Curve) -> CurvePoints:
    """The points, each at the end of its period, where the file's rows count periods from 0."""
    years, values, count_from = points.maturities, points.values, curve.count_from
    if count_from == 0 and years[0] != 0:
        raise grid.error(
            f"count_from = 0, but the first maturity is {show(float(years[0]))}. Remove the key."
        )
    if points.holds == "instantaneous":
        if count_from is not None:
            grid.warn("count_from has no effect on instantaneous rates. Remove it.")
        return points
    if years[0] != 0 or len(years) == 1:
        return points
    if count_from is None and points.holds == "forward":
        count_from = 1 if values[0] == 0 else 0
        reading = ("each rate is taken for the period that starts at its label", "that row is left out")
        grid.warn(
            f"the forward rates begin at maturity 0, so {reading[count_from]}. Give count_from = 0 if labels "
            "are the starts of periods, or 1 if they are the ends."
        )
    if count_from == 1 and points.holds == "forward":
        return replace(points, maturities=years[1:], values=values[1:])
    # In steps, a spot rate holds from its label onwards as it is.
    if count_from == 0 and not (curve.between == "step" and points.holds == "spot"):
        return replace(points, maturities=np.append(years[1:], 2 * years[-1] - years[-2]))
    return points


def _continuation(grid: Grid, layout: CurveLayout, curve: Curve) -> str:
    """Where the file holds later maturities than those that are read, and how to read them; or empty."""
    if is_short_end(grid) and len(grid.source.sheets) > 1:
        return "this sheet has only the short end. Give the sheet that has the whole curve."
    if curve.cells:
        last = CellRange.parse(curve.cells[-1])
        if layout.labels is None:
            after = replace(last, columns=range(last.columns.stop, last.columns.stop + 1))
        else:
            after = replace(last, rows=range(last.rows.stop, last.rows.stop + 1))
        if any(is_number(cell) for _, row in rows_in_range(grid.source, grid.sheet, after) for cell in row):
            return f"the file has more figures after the cells {last}. Widen cells."
    if layout.labels is not None and grid.names[layout.labels]:
        for column in range(layout.columns[0] + 1, len(grid.names)):
            first = label_number(grid.cells[0][column])
            later = first > label_number(grid.cells[-1][layout.labels])
            if later and grid.names[column] == grid.names[layout.labels]:
                return f"the maturities go on in column {column + 1}. Give cells as a list of both ranges."
    return ""


def _check_size(grid: Grid, points: CurvePoints, lines: Indices, unit: Unit | None) -> None:
    """Refuse impossible figures. Unlikely ones are refused if no unit is known, and else draw a warning."""
    years, values = points.maturities, points.values

    def first(wrong: Flags, complaint: str) -> tuple[str, int]:
        row = int(wrong.argmax())
        message = f"{show(float(values[row]))} at maturity {show(float(years[row]))} {complaint}"
        return message, int(lines[row])

    def refuse(wrong: Flags, complaint: str) -> None:
        if wrong.any():
            raise grid.error(*first(wrong, complaint))

    def warn(wrong: Flags, complaint: str) -> None:
        if wrong.any():
            grid.warn(*first(wrong, complaint))

    if points.holds == "discount":
        refuse(values <= 0, "is no discount factor: it must be above 0. Correct it, or holds.")
        refuse(
            (years == 0) & (np.abs(values - 1) > 1e-12),
            "is no discount factor: it must be 1. Correct it, or holds.",
        )
        forces = -np.log(values) / np.maximum(years, 1)
        unlikely = np.abs(forces) > 0.4
        if unit is None:
            way_out = 'Correct holds, or give unit = "percent", or "decimal" if it is right.'
            refuse(unlikely, f"is unlikely as a discount factor. {way_out}")
        warn(unlikely | (forces < -0.02), "is unlikely as a discount factor. Check holds and unit.")
        return
    high = np.abs(values) > _HIGH_RATE
    if unit is None and high.any():
        way_out = 'Give unit = "percent", or "decimal" if it is right, or holds = "discount".'
        message, line = first(high, f"is very high for a rate of interest. {way_out}")
        raise (
            grid.choice_error(message, "unit", "percent", line)
            if values.max() > 1.5
            else grid.error(message, line)
        )
    refuse(values <= -1, "is no rate of interest: it must be above -100%. Correct it, or unit.")
    warn(values > _HIGH_RATE, "is very high for a rate of interest. Check unit and holds.")
    if unit is None:
        warn(values > _DOUBTFUL_RATE, 'is high for a rate of interest. Give unit = "percent", or "decimal".')
    warn(values < _LOW_RATE, "is very low for a rate of interest. Check its sign, and unit.")
    if unit not in (None, "decimal") and 0 < np.abs(values).max() < _TINY_RATE:
        grid.warn(
            f'read as {unit}, no rate reaches 0.1%. If the figures are decimals, give unit = "decimal".'
        )
