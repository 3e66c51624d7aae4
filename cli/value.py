"""`thiele value`: one policy, or a file of them."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import ThieleError, load
from .. import value as value_policy
from .summary import valuation_text
from .text import echo, tell

SOME_REJECTED = 1

SpecFile = Annotated[Path, typer.Argument(metavar="SPEC", help="The spec, a TOML file.", show_default=False)]


class Format(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"


def _file(name: str, meaning: str) -> Any:
    return typer.Option(name, metavar="FILE", help=meaning)


def _text(name: str, metavar: str, meaning: str) -> Any:
    return typer.Option(name, metavar=metavar, help=meaning, show_default=False)


def value(
    specs: Annotated[
        list[str],
        typer.Argument(
            metavar="SPEC", help="The spec, a TOML file; with --spec-column, several.", show_default=False
        ),
    ],
    policies: Annotated[Path | None, _file("--policies", "Value each row of this policy file.")] = None,
    out: Annotated[Path | None, _file("--out", "Write the results: .csv, .json, .parquet or .xlsx.")] = None,
    settings: Annotated[
        list[str] | None, _text("--set", "FIELD=VALUE", "Replace a policy field; may be repeated.")
    ] = None,
    basis: Annotated[str | None, _text("--basis", "NAME", "Value on a named basis.")] = None,
    form: Annotated[Format, typer.Option("--format", help="What to print.")] = Format.table,
    rejected: Annotated[Path | None, _file("--rejected", "Write the rows that could not be valued.")] = None,
    by: Annotated[list[str] | None, _text("--by", "COLUMN", "Total by this column; may be repeated.")] = None,
    cashflows: Annotated[
        Path | None, _file("--cashflows", "Write the book's expected cash flows and reserves by period.")
    ] = None,
    frequency: Annotated[
        float | None, _text("--frequency", "N", "Periods a year in --cashflows; 1 by default.")
    ] = None,
    spec_column: Annotated[
        str | None, _text("--spec-column", "COLUMN", "Chooses each row's spec, given as LABEL=SPEC.")
    ] = None,
    scheduler: Annotated[
        str | None, _text("--scheduler", "ADDRESS", "Value the policies on this Dask cluster.")
    ] = None,
) -> None:
    """Value one policy, or a file of policies."""
    from .book import BookOptions, value_book

    fields = _fields(settings or [])
    options = BookOptions(out, rejected, by, cashflows, frequency, spec_column, scheduler)
    for name, given in vars(options).items():
        if given is not None and name != "out" and not policies:
            flag = name.replace("_", "-")
            raise ThieleError(f"--{flag} goes with --policies. Add a policy file, or leave it out.")
    if len(specs) > 1 and spec_column is None:
        raise ThieleError(
            f"there are {len(specs)} specs: {', '.join(specs)}. Give one, or name the column of "
            "--policies that chooses among them with --spec-column."
        )
    try:
        if not policies:
            _value_policy(specs[0], basis, fields, out, form)
        elif value_book(specs, policies, basis, fields, options, form):
            raise typer.Exit(SOME_REJECTED)
    except ThieleError as error:
        for each in (error, *error.others):
            if (name := (each.key or "").removeprefix("policy.")) in fields:
                each.file, each.line, each.key = None, None, f"--set {name}"
            elif each.file is None and name in ("by", "spec_column", "scheduler"):
                each.key = f"--{name.replace('_', '-')}"
        raise


def _value_policy(
    spec: str, basis: str | None, fields: dict[str, Any], out: Path | None, form: Format
) -> None:
    from ..api import output
    from ..api.files import check_targets, write_files

    loaded = load(spec)
    check_targets([out] if out else [], loaded.files())
    valuation = value_policy(loaded, basis=basis, **fields)
    for note in valuation.notes:
        tell(f"note: {note}")
    content = output.of_valuation(valuation)
    write_files({out: content} if out else {}, inputs=valuation.inputs)
    if form is Format.json:
        echo(output.as_json(content.summary))
    elif form is Format.csv:
        echo(output.as_csv(content.rows()))
    else:
        echo(valuation_text(content.summary, valuation))


def _fields(settings: list[str]) -> dict[str, Any]:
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
