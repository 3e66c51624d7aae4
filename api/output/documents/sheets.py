"""A result as a workbook, which opens on an overview and has a sheet for each table."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from io import BytesIO
from typing import Any, BinaryIO

from ...display.description import ResultDocument, ResultTable, Waterfall
from ...display.periods import DATE, DATE_BESIDE_OWN
from .cells import WIDEST, CellWriter, check_fits
from .overview import Overview
from .page import axis_range

_FILTERED_FROM = 30  # rows
_SPEC_LINE = 2000  # characters, after which a line of a spec continues in the next row
_COLOURS = {"level": "#57626D", "rise": "#0072B2", "fall": "#E69F00"}


def write_workbook(document: ResultDocument, file: BinaryIO, overview_first: bool) -> None:
    """Write the overview, each table, each waterfall and the record of how the result was made.

    The workbook opens on the overview, which is its last sheet unless `overview_first`.
    """
    with _workbook(document, file) as writer:
        if overview_first:
            Overview(writer, document).write()
        for table in document.tables:
            if not table.overview_only:
                _table_sheet(writer, _for_programs(table) if table.keyed else table)
        for waterfall in document.waterfalls:
            _waterfall_sheet(writer, waterfall)
        _table_sheet(writer, _record(document))
        if not overview_first:
            Overview(writer, document).write()


def write_lone_sheet(table: ResultTable, file: BinaryIO) -> None:
    """Write a workbook that holds one table and nothing else."""
    with _workbook(ResultDocument(table.title, tables=[table], with_cents=True), file) as writer:
        _table_sheet(writer, table)


@contextmanager
def _workbook(document: ResultDocument, file: BinaryIO) -> Iterator[CellWriter]:
    """Open a workbook, and write it to `file` once it is whole. A table too large for a sheet is refused."""
    import xlsxwriter  # type: ignore[import-untyped]

    for table in document.tables:
        check_fits(table.rows)
    buffer = BytesIO()
    workbook = xlsxwriter.Workbook(buffer, {"in_memory": True})
    yield CellWriter(workbook, document.money_places())
    workbook.close()
    file.write(buffer.getvalue())


def _for_programs(table: ResultTable) -> ResultTable:
    """Give a table with its dates last, so that they move no figure, and its flags as True or False."""
    import polars as pl

    rows = table.rows
    dates = [each.name for each in rows if each.name in (DATE, DATE_BESIDE_OWN) and each.dtype.is_temporal()]
    rows = rows[sorted(rows.columns, key=dates.__contains__)]
    return replace(table, rows=rows.with_columns(pl.col(pl.Boolean).cast(pl.String).str.to_titlecase()))


def _record(document: ResultDocument) -> ResultTable:
    import polars as pl

    record = document.record
    version, *others = record.rows()
    rows = [
        version,
        *(("software", "plugin", str(plugin)) for plugin in document.made_from.plugins),
        *others,
        *(("source", key, source) for key, source in document.sources.items()),
        *(("warning", None, warning) for warning in document.warnings),
        *(("note", None, note) for note in document.notes),
        *(
            ("spec", label, line[start : start + _SPEC_LINE])
            for label, text in record.specs.items()
            for line in text.split("\n")
            for start in range(0, len(line), _SPEC_LINE)
        ),
    ]
    schema = dict.fromkeys(("kind", "name", "text"), pl.String)
    return ResultTable("Record", pl.DataFrame(rows, schema=schema, orient="row"), keyed=True)


def _table_sheet(writer: CellWriter, table: ResultTable) -> Any:
    """Add a sheet that holds one table, with its headings in the first row, and give the sheet."""
    sheet, rows = writer.sheet(table.title), table.rows
    for place, width in enumerate(
        writer.rows(sheet, 0, table, rows.columns if table.keyed else table.headings)
    ):
        sheet.set_column(place, place, min(width + 2, WIDEST))
    sheet.freeze_panes(1, 1 if rows.width > 6 else 0)
    sheet.repeat_rows(0)
    sheet.fit_to_pages(math.ceil(rows.width / 12), 0)
    if rows.height >= _FILTERED_FROM and not table.totals and table.style(rows.columns[0]) != "years":
        sheet.autofilter(0, 0, rows.height, rows.width - 1)
    return sheet


def _waterfall_sheet(writer: CellWriter, waterfall: Waterfall) -> None:
    """Add a waterfall as stacked bars, whose parts stand in hidden columns beside its steps."""
    import polars as pl

    steps, parts = waterfall.steps, []
    for step, span in zip(steps, waterfall.spans(), strict=True):
        low, high = sorted(span)
        unseen = max(low, 0) + min(high, 0)
        parts.append((*step[:2], unseen, max(high, 0) - max(low, 0), min(low, 0) - min(high, 0)))
    schema = {
        "step": pl.String,
        **dict.fromkeys(("amount", "start", "above_zero", "below_zero"), pl.Float64),
    }
    totals = [row for row, step in enumerate(steps) if step.is_total]
    rows = pl.DataFrame(parts, schema=schema, orient="row")
    sheet = _table_sheet(writer, ResultTable("Waterfall", rows, totals=totals))
    sheet.set_column(2, 4, None, None, {"hidden": True})
    kinds = ["level" if step.is_total else "rise" if step.amount > 0 else "fall" for step in steps]
    chart = writer.workbook.add_chart({"type": "bar", "subtype": "stacked"})
    for column in (2, 3, 4):
        coloured = {"points": [{"fill": {"color": _COLOURS[kind]}} for kind in kinds]}
        cells = {
            key: [sheet.name, 1, place, len(steps), place]
            for key, place in (("categories", 0), ("values", column))
        }
        chart.add_series({**cells, "gap": 40, **({"fill": {"none": True}} if column == 2 else coloured)})
    low, high = axis_range(waterfall)
    unit = 10 ** math.floor(math.log10(high - low))
    limits: dict[str, object] = {
        "min": math.floor(low / unit) * unit,
        "max": math.ceil(high / unit) * unit,
    }
    limits["num_format"] = "#,##0" if unit >= 10 else "General"
    chart.set_x_axis({**limits, "major_gridlines": {"visible": True, "line": {"color": "#E3E7EB"}}})
    chart.set_y_axis({"reverse": True, "label_position": "low"})
    # XlsxWriter takes a title that looks like a reference to a cell for one.
    chart.set_title({"name": waterfall.title.replace("!", ""), "name_font": {"size": 12}})
    chart.set_legend({"none": True})
    chart.set_size({"width": 820, "height": 110 + 26 * len(steps)})
    chart.show_hidden_data()
    sheet.insert_chart(0, 6, chart)
