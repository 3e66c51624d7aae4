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
    option("--set", "FIELD=VALUE", "Replace a field, or a key like basis.interest; may be repeated."),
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
    str | None, option("--spec-column", "COLUMN", "Chooses each row's spec, given as LABEL=SPEC.")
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
FormatOption = Annotated[OutputFormat, typer.Option("--format", help="What to print.")]
StateOption = Annotated[str | None, option("--state", "NAME", "By default the state on the valuation date.")]
StayOption = Annotated[
    float | None, option("--stay", "YEARS", "The time spent in that state, where it is read.")
]
FrequencyOption = Annotated[float, option("--frequency", "NUMBER", "Periods a year; by default 1.")]
SeedOption = Annotated[int, option("--seed", "N", "Seeds any simulation; 0 by default.")]
ExperienceOption = Annotated[
    str | None,
    option("--experience", "NAME", "The basis that comes true; by default [bases.experience], if any."),
]
