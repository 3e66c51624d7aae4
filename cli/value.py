"""`thiele value`: one policy, or a file of them."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import Book, Spec, ThieleError, Valuation, load, value_portfolio
from .. import value as value_policy
from .summary import book_text, valuation_text
from .text import echo, tell

SOME_REJECTED = 1
_REJECTED_SHOWN = 20

SpecFile = Annotated[Path, typer.Argument(metavar="SPEC", help="The spec, a TOML file.", show_default=False)]


class Format(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"


def _file(name: str, meaning: str) -> Any:
    return typer.Option(name, metavar="FILE", help=meaning)


def value(
    spec: SpecFile,
    policies: Annotated[Path | None, _file("--policies", "Value each row of this policy file.")] = None,
    out: Annotated[Path | None, _file("--out", "Write the results: .csv, .json, .parquet or .xlsx.")] = None,
    rejected: Annotated[Path | None, _file("--rejected", "Write the rows that could not be valued.")] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="FIELD=VALUE", help="Replace a policy field; may be repeated."),
    ] = None,
    basis: Annotated[
        str | None, typer.Option("--basis", metavar="NAME", help="Value on a named basis.")
    ] = None,
    form: Annotated[Format, typer.Option("--format", help="What to print.")] = Format.table,
) -> None:
    """Value one policy, or a file of policies."""
    from ..api import output
    from ..api.files import check_targets, write_files

    fields = _fields(settings or [])
    if rejected and not policies:
        raise ThieleError("--rejected goes with --policies. Add a policy file, or leave it out.")
    loaded = load(spec)
    targets = [path for path in (out, rejected) if path]
    named = [*loaded.files(), *([policies] if policies else [])]
    check_targets(targets, named)  # before the work, so that a slip does not cost a long run
    result = _valued(loaded, policies, basis, fields)
    for note in result.notes:
        tell(f"note: {note}")
    content = output.of_book(result) if isinstance(result, Book) else output.of_valuation(result)
    files = {out: content} if out else {}
    if rejected and isinstance(result, Book):
        files[rejected] = output.of_rejected(result)
    write_files(files, inputs=[*named, *result.inputs])

    if form is Format.json:
        echo(output.as_json(content.summary))
    elif form is Format.csv:
        echo(output.as_csv(content.rows()))
    elif isinstance(result, Book):
        echo(book_text(content.summary))
    else:
        echo(valuation_text(content.summary, result))
    if policies and isinstance(result, Book) and len(result.rejected):
        _report_rejected(result, policies, rejected)
        raise typer.Exit(SOME_REJECTED)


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


def _valued(spec: Spec, policies: Path | None, basis: str | None, fields: dict[str, Any]) -> Valuation | Book:
    try:
        if policies:
            return value_portfolio(spec, policies, basis=basis, **fields)
        return value_policy(spec, basis=basis, **fields)
    except ThieleError as error:
        for each in (error, *error.others):
            if (name := (each.key or "").removeprefix("policy.")) in fields:
                each.file, each.line, each.key = None, None, f"--set {name}"
        raise


def _report_rejected(book: Book, policies: Path, written: Path | None) -> None:
    count = len(book.rejected)
    # A log gets every row; a screen gets the first few.
    shown = _REJECTED_SHOWN if written or sys.stderr.isatty() else count
    for row in book.rejected.head(shown).iter_rows(named=True):
        tell(f"{policies}:{row['row']}: id {row['id']}: {row['cause']}")
    total = count + len(book.policies)
    where = (
        f" They are listed in {written}." if written else " --rejected FILE lists them all." * (count > shown)
    )
    tell(f"The totals leave out {count:,} of {total:,} policies, which could not be valued.{where}")
