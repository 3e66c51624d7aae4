"""Arguments that several commands take."""

from collections.abc import Callable
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import ThieleError

SOME_REJECTED = 1

SpecFile = Annotated[Path, typer.Argument(metavar="SPEC", help="The spec, a TOML file.", show_default=False)]


class Format(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"


def file_option(name: str, meaning: str) -> Any:
    return typer.Option(name, metavar="FILE", help=meaning)


def option(name: str, metavar: str, meaning: str) -> Any:
    return typer.Option(name, metavar=metavar, help=meaning, show_default=False)


Settings = Annotated[
    list[str] | None, option("--set", "FIELD=VALUE", "Replace a policy field; may be repeated.")
]
Basis = Annotated[str | None, option("--basis", "NAME", "Value on a named basis.")]
Out = Annotated[Path | None, option("--out", "FILE", "Write the results: .csv, .json, .parquet or .xlsx.")]
Form = Annotated[Format, typer.Option("--format", help="What to print.")]
State = Annotated[str | None, option("--state", "NAME", "By default the state on the valuation date.")]
Stay = Annotated[float | None, option("--stay", "YEARS", "The time spent in that state, where it is read.")]
Frequency = Annotated[float, option("--frequency", "NUMBER", "Periods a year; by default 1.")]
Seed = Annotated[int, option("--seed", "N", "Seeds any simulation; 0 by default.")]


def share(text: str, name: str) -> float:
    """A decimal or a percentage."""
    try:
        return float(text.strip().removesuffix("%")) / (100 if text.strip().endswith("%") else 1)
    except ValueError:
        raise ThieleError(f'"{text}" is not a rate. Write 0.1 or 10%.', key=name) from None


def share_option(name: str, meaning: str) -> Any:
    """Takes 0.95 or 95%."""
    return typer.Option(
        name, metavar="SHARE", help=meaning, show_default=False, parser=lambda text: share(str(text), name)
    )


def set_fields(settings: list[str]) -> dict[str, Any]:
    import tomli

    fields: dict[str, Any] = {}
    for setting in settings:
        name, _, text = (part.strip() for part in setting.partition("="))
        if not name or not text:
            raise ThieleError(f'"{setting}" is not FIELD=VALUE. Write --set entry_age=45.', key="--set")
        if name == "basis":
            raise ThieleError(f"basis is not a policy field. Write --basis {text}.", key="--set")
        try:
            # In brackets, so that a # or a new line cannot end the value early.
            [fields[name]] = tomli.loads(f"value = [{text}]")["value"]
        except (ValueError, RecursionError):
            fields[name] = text
    return fields


def naming_flags(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with errors that blame a flag, and not the spec, for what a flag set."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        fields = set_fields(arguments.get("settings") or [])
        try:
            command(**arguments)
        except ThieleError as error:
            for each in (error, *error.others):
                if (name := (each.key or "").removeprefix("policy.")) in fields:
                    each.file, each.line, each.key = None, None, f"--set {name}"
                elif each.key in ("by", "spec_column", "scheduler"):
                    each.file, each.line, each.key = None, None, f"--{name.replace('_', '-')}"
            raise

    return run
