"""How a spec points into a file: the keys that settle what the file leaves open."""

from datetime import date
from typing import Literal, Self

from pydantic import Field, StrictBool, model_validator

from ..errors import show
from .base import BadKey, Frozen
from .cell_ranges import Ranges

Axis = Literal["age", "duration", "year", "birth-year", "maturity", "date"]
Holds = Literal["q", "l", "force"]
ImprovementHolds = Literal["reduction", "change", "log-reduction", "log-change"]
CurveHolds = Literal["spot", "forward", "instantaneous", "discount", "par"]
Compounding = Literal[1, 2, 4, 12, "continuous"]
DateOrder = Literal["day-first", "month-first"]
Unit = Literal["decimal", "percent", "per-mille", "basis-points", "per-100000"]


class FileOptions(Frozen):
    """Keys that any file takes, whatever it holds."""

    sheet: str | int | None = Field(
        None, description="The sheet to read, or one of a file's several tables, by name or number."
    )
    where: dict[str, StrictBool | float | str | date] = Field(
        {}, description="Keep only the rows with these values."
    )
    decimal: Literal[".", ","] | None = Field(
        None, description='The decimal mark, "." or ",", where a figure such as 1,234 is ambiguous.'
    )
    date_order: DateOrder | None = Field(
        None, description="How to read an ambiguous date such as 03/04/2020."
    )
    encoding: str | None = Field(None, description="A text file's encoding, if not Unicode or Windows-1252.")
    separator: Literal[",", ";", "\t", "|", " "] | None = Field(
        None, description="What stands between a text file's cells."
    )


class LayoutOptions(FileOptions):
    """Keys that declare where a table lies on its sheet, and what labels its rows and columns."""

    cells: Ranges | None = Field(
        None, description='The cells to read, as "B11:C160". A list of ranges is joined end to end.'
    )
    down: Axis | None = Field(None, description="What labels the rows.")
    across: Axis | None = Field(None, description="What labels the columns.")

    @model_validator(mode="after")
    def _axes_differ(self) -> Self:
        if self.down is not None and self.down == self.across:
            raise BadKey("across", f"the rows are by {show(self.down)} already. Correct down or across.")
        return self


class ColumnOptions(LayoutOptions):
    """Keys of a file from which one column of figures is read."""

    column: str | int | None = Field(None, description="The column to read, where there are several.")
    row_labels: str | int | None = Field(None, description="The column of ages or maturities.")
    unit: Unit | None = Field(
        None, description="The unit of the figures that have no sign such as % of their own."
    )
