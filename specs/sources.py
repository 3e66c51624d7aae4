"""How a spec points into a file: the keys that settle what the file leaves open."""

from datetime import date
from typing import Literal

from pydantic import Field, StrictBool

from .base import Frozen

Holds = Literal["q", "l", "force"]
CurveHolds = Literal["spot", "forward", "discount", "par"]
DateOrder = Literal["day-first", "month-first"]
Unit = Literal["decimal", "percent", "per-mille", "basis-points", "per-100000"]


class FileOptions(Frozen):
    """Keys that any file takes, whatever it holds."""

    sheet: str | int | None = Field(None, description="The sheet, or one of a file's several tables.")
    where: dict[str, StrictBool | float | str | date] = Field(
        {}, description="Keep only the rows with these values."
    )
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark, which settles 1,234.")
    date_order: DateOrder | None = Field(None, description="Settles 03/04/2020.")
    encoding: str | None = Field(None, description="A text file's encoding, if not Unicode or Windows-1252.")
    separator: Literal[",", ";", "\t", "|", " "] | None = Field(
        None, description="What stands between a text file's cells."
    )


class ColumnOptions(FileOptions):
    """Keys of a file from which one column of figures is read."""

    column: str | int | None = Field(None, description="The column to read, where there are several.")
    row_labels: str | int | None = Field(None, description="The column of ages or maturities.")
    unit: Unit | None = Field(None, description="The unit of figures that have no sign of their own.")
