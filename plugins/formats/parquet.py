"""Parquet, a slice at a time."""

from collections.abc import Iterator
from pathlib import Path

from ...registry.reading.frames import BATCH, typed_sheet
from ...specs.formats import Sheet, TableFormat
from ...specs.sources import FileOptions


class Parquet(TableFormat):
    """Apache Parquet."""

    name = "parquet"

    def recognises(self, start: bytes) -> bool:
        return start.startswith(b"PAR1") and not start[4:5].isalnum() and start[4:5] not in b",;\t _"

    def sheets(self, path: Path, options: FileOptions) -> list[Sheet]:
        import polars as pl

        scan = pl.scan_parquet(path.resolve(), glob=False)

        def slices() -> Iterator[pl.DataFrame]:
            for start in range(0, scan.select(pl.len()).collect().item(), BATCH):
                yield scan.slice(start, BATCH).collect()

        return [typed_sheet(scan.collect_schema().names(), slices)]
