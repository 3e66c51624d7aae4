"""Frames of pandas and polars as sheets, and rows of cells as batches.

A batch is a polars frame of consecutive rows. Its columns "0", "1", ... hold the cells, "line" has each row's
line in the file, and "cells" has the number of cells in the row.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import ThieleError, show
from ...language.formats import Cell, Row, Sheet
from .spelling import text_of, tidy

if TYPE_CHECKING:
    import polars as pl

BATCH = 200_000


def frame_sheet(frame: Any) -> Sheet:
    """A pandas or polars frame or series as a sheet. Any other object is refused."""
    library = {base.__module__.partition(".")[0] for base in type(frame).__mro__}
    if library.isdisjoint(("pandas", "polars")) or not hasattr(frame, "head"):
        raise ThieleError(f"{show(frame)} is not a file's name, nor a pandas or polars frame.")
    if "pandas" in library:
        return _pandas_sheet(
            frame.to_frame("value" if frame.name is None else frame.name) if frame.ndim == 1 else frame
        )
    whole = (frame if hasattr(frame, "lazy") else frame.to_frame()).lazy().collect()
    return typed_sheet(whole.columns, whole.lazy())


@dataclass(frozen=True, kw_only=True)
class TypedSheet(Sheet):
    """A frame or a Parquet file, any part of which can be read by itself. Rows are numbered from 1."""

    frame: "pl.LazyFrame"
    height: int


def typed_batch(frame: "pl.LazyFrame", start: int, rows: int) -> "pl.DataFrame":
    """The batch of up to `rows` rows of `frame` from the position `start`, which counts from 0."""
    import polars as pl

    # 0.1 in single precision stands for 0.1, not for 0.100000001.
    part = (
        frame.slice(start, rows).collect().with_columns(pl.col(pl.Float32).cast(pl.String).cast(pl.Float64))
    )
    named = pl.DataFrame({str(n): column for n, column in enumerate(part.get_columns())})
    lines = pl.Series(np.arange(start + 1, start + 1 + part.height))  # NumPy's memory is the quicker to fill
    return named.with_columns(line=lines, cells=pl.lit(part.width))


def typed_sheet(header: Sequence[str], frame: "pl.LazyFrame") -> TypedSheet:
    """A lazy polars frame as a sheet, whose columns are named by `header`."""
    import polars as pl

    height: int = frame.select(pl.len()).collect().item()

    def batches(after: int, width: int, padded: int) -> "Iterator[pl.DataFrame]":
        return (typed_batch(frame, start, BATCH) for start in range(0, height, BATCH))

    def rows() -> Iterator[Row]:
        yield 0, header
        # The first few rows are often all that is wanted.
        for start, end in pairwise([0, *range(100, height, BATCH), height]):
            for *cells, line, _ in typed_batch(frame, start, end - start).iter_rows():
                yield line, cells

    return TypedSheet(rows, header_first=True, batches=batches, frame=frame, height=height)


def _pandas_sheet(frame: Any) -> Sheet:
    import polars as pl

    # An index of unnamed whole numbers only counts the rows, unless it is all that labels a lone column.
    labelled = any(name is not None for name in frame.index.names) or frame.index.dtype.kind not in "iu"
    if labelled or (frame.shape[1] == 1 and list(frame.index[:1]) != [0]):
        frame = frame.reset_index(allow_duplicates=True)
    header = [
        " ".join(text_of(tidy(part)) for part in (name if isinstance(name, tuple) else (name,))).strip()
        for name in frame.columns
    ]
    # Column by column, since polars' own conversion needs pyarrow.
    columns = []
    for position in range(len(header)):
        column = frame.iloc[:, position]
        if (values := column.to_numpy()).dtype.kind in "iuf" and not (
            column.dtype.kind in "iu" and column.hasnans
        ):
            columns.append(pl.Series(str(position), values))
        else:
            cells = column.astype(object).where(column.notna(), None).tolist()
            columns.append(mixed_column([tidy(cell) for cell in cells]).alias(str(position)))
    whole = pl.DataFrame(columns)
    sheet = typed_sheet(header, whole.lazy())

    def rows() -> Iterator[Row]:
        for line, cells in sheet.rows():
            yield line, [unmixed(cell) for cell in cells]

    return replace(sheet, rows=rows)


def mixed_column(cells: Sequence[Cell]) -> "pl.Series":
    """Cells as text, beside the value of those that are numbers already and so have no spelling."""
    import polars as pl

    return pl.DataFrame(
        {
            "text": pl.Series([text_of(cell) for cell in cells], dtype=pl.String),
            "number": pl.Series([c if isinstance(c, float) else None for c in cells], dtype=pl.Float64),
        }
    ).to_struct()


def unmixed(cell: Any) -> Any:
    """The number or the text in a cell of a `mixed_column`. Any other cell is returned as it is."""
    if isinstance(cell, dict) and cell.keys() == {"text", "number"}:
        return cell["text"] if cell["number"] is None else cell["number"]
    return cell


def batches_of(rows: Iterable[Row], width: int, padded: int) -> "Iterator[pl.DataFrame]":
    """The rows of any format in batches of `width` columns. `padded` is as for `batch_of`."""
    rest = iter(rows)
    while part := list(islice(rest, BATCH // 4)):
        yield batch_of(part, width, padded, mixed_column)


def batch_of(rows: Sequence[Row], width: int, padded: int, convert: Callable[[Any], Any]) -> "pl.DataFrame":
    """One batch of `width` columns, each made by `convert` from the list of its cells.

    `padded` is the number of cells, empty ones included, that the file's rows usually have.
    """
    import polars as pl

    columns = {str(n): convert([row[n] if n < len(row) else "" for _, row in rows]) for n in range(width)}
    counts = [_cell_count(cells, width, padded) for _, cells in rows]
    return pl.DataFrame({**columns, "line": [line for line, _ in rows], "cells": counts})


def _cell_count(cells: Sequence[Cell], width: int, padded: int) -> int:
    """How many cells a row has, not counting empty ones past `width` if the file's other rows have them."""
    count = len(cells)
    if count > padded and any(cell != "" for cell in cells):
        return count
    while count > width and cells[count - 1] == "":
        count -= 1
    return count
