"""How a spec points into a file: the keys that settle what the file leaves open."""

from typing import Literal

from pydantic import Field

from .base import Frozen

Holds = Literal["q", "l", "force"]
CurveHolds = Literal["spot", "forward", "discount", "par"]


class FileOptions(Frozen):
    """Keys that any file takes, whatever it holds."""

    sheet: str | int | None = Field(None, description="The workbook's sheet.")
    where: dict[str, float | str] = Field({}, description="Keep only the rows with these values.")


class ColumnOptions(FileOptions):
    """Keys of a file from which one column of figures is read."""

    column: str | int | None = Field(None, description="The column to read, where there are several.")
