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


def text_option(name: str, metavar: str, meaning: str) -> Any:
    return typer.Option(name, metavar=metavar, help=meaning, show_default=False)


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
