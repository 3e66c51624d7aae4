"""What fastexcel does not tell of a workbook: its size, and the formulas that gave no value."""

from zipfile import ZipFile

from ...specs import limits
from ...specs.errors import ThieleError

Failures = dict[int, dict[int, str]]
"""By line and by column from 0, what stands in a cell in place of a value."""


def check_unzipped(archive: ZipFile) -> None:
    if (size := sum(entry.file_size for entry in archive.infolist())) > limits.WORKBOOK_BYTES:
        raise ThieleError(
            f"unzipped it has {size:,} bytes, over the limit of {limits.WORKBOOK_BYTES:,}. Save it as CSV."
        )


def check_span(height: int, width: int) -> None:
    """A sheet is held as a full rectangle, so one far-off cell in a small file could exhaust memory."""
    if height * width > limits.WORKBOOK_CELLS:
        raise ThieleError(
            f"a sheet spans {height:,} rows by {width:,} columns, over the limit of "
            f"{limits.WORKBOOK_CELLS:,} cells. Delete its stray cells, or save it as CSV."
        )
