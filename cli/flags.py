"""The arguments and flags that several commands take, as annotations for Typer."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

SpecFile = Annotated[Path, typer.Argument(metavar="SPEC", help="The spec, a TOML file.", show_default=False)]


class OutputFormat(StrEnum):
    """What `--format` may print."""

    table = "table"
    json = "json"
    csv = "csv"


def option(name: str, metavar: str, meaning: str) -> Any:
    """Declare a flag that takes a value. `meaning` is its help, which states any default itself."""
    return typer.Option(name, metavar=metavar, help=meaning, show_default=False)


SetOption = Annotated[
    list[str] | None,
    option(
        "--set", "FIELD=VALUE", "Replace a policy field, or a key such as basis.interest; may be repeated."
    ),
]
BasisOption = Annotated[str | None, option("--basis", "NAME", "Value on a named basis.")]
OutOption = Annotated[
    Path | None, option("--out", "FILE", "Write the results: .csv, .json, .parquet, .xlsx or .html.")
]
SpecFiles = Annotated[
    list[str],
    typer.Argument(
        metavar="SPEC", help="The spec, a TOML file; with --spec-column, several.", show_default=False
    ),
]
SpecColumnOption = Annotated[
    str | None,
    option(
        "--spec-column", "COLUMN", "The column that chooses each row's spec. Give the specs as LABEL=SPEC."
    ),
]
ByOption = Annotated[list[str] | None, option("--by", "COLUMN", "Total by this column; may be repeated.")]
FloorOption = Annotated[
    str | None,
    option(
        "--reserve-floor",
        "FLOOR",
        "Also floor each policy's reserve: at 0, surrender, a payment or a formula.",
    ),
]
RejectedOption = Annotated[
    Path | None, option("--rejected", "FILE", "Write the rows that could not be valued.")
]
NotesOption = Annotated[
    bool, typer.Option("--notes", help="Print the routine notes on a policy file in full.")
]
FormatOption = Annotated[OutputFormat, typer.Option("--format", help="Print a table, or json or csv.")]
StateOption = Annotated[
    str | None, option("--state", "NAME", "The life's state; by default its state on the valuation date.")
]
StayOption = Annotated[
    float | None, option("--stay", "YEARS", "The duration in that state, if the result depends on it.")
]
FrequencyOption = Annotated[float, option("--frequency", "NUMBER", "Periods a year; by default 1.")]
SeedOption = Annotated[int, option("--seed", "N", "The seed of any simulation; 0 by default.")]
ExperienceOption = Annotated[
    str | None,
    option(
        "--experience",
        "NAME",
        "The basis of actual experience; by default [bases.experience], if there is one.",
    ),
]
