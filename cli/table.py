"""`thiele table`: how a file is understood, and the search of the SOA's tables."""

import textwrap
from typing import Annotated, Any, Literal

import typer

from .. import ThieleError
from .options import number_or_text
from .text import columns, echo, printable


def table(
    file: Annotated[str | None, typer.Argument(metavar="[FILE]", help="A file, or soa:NUMBER.")] = None,
    keys: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Give a key as in a spec, such as column=male or where.year=2015.",
        ),
    ] = None,
    kind: Annotated[
        Literal["rates", "improvement", "curve", "policies"] | None,
        typer.Option(
            "--as", help="Read the file as rates, improvement, curve or policies, if it is mistaken."
        ),
    ] = None,
    search: Annotated[
        str | None,
        typer.Option(metavar="WORDS", help="List the SOA tables that have these words in their name."),
    ] = None,
) -> None:
    """Show how a file is understood, or search the SOA's tables."""
    from ..api.catalogue.tables import describe_table, layout_line, search_soa, spec_lines

    if search is not None:
        matches = search_soa(search if file is None else f"{search} {file}")
        if not matches:
            raise ThieleError(f'no SOA table has all of "{search}" in its name. Try fewer words.')
        echo(columns([(f"soa:{number}", name) for number, name in matches], left=2, indent=""))
        return
    if file is None:
        raise ThieleError('name a file, or search the SOA\'s tables with --search "2017 CSO".')
    description = describe_table(file, _keys(keys or []), kind)
    facts = [(name, textwrap.shorten(fact, 400)) for name, fact in description.facts.items() if fact]
    parts = [columns(facts, left=2, indent=""), columns(description.preview, left=0)]
    parts.append("\n".join(f"Note: {note}" for note in description.notes))
    if description.layout:
        parts.append(f"Read as:\n  {layout_line(description)}")
    if description.warnings:
        parts.append("No line for a spec is given while there is a warning. Settle it with --set.")
    else:
        parts.append(f"In a spec:\n{textwrap.indent(spec_lines(file, description), '  ')}")
    echo(printable("\n\n".join(filter(None, parts))))


def _keys(settings: list[str]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or key == "where":
            raise ThieleError(
                f'--set "{setting}" should be KEY=VALUE, such as column=male or where.year=2015.'
            )
        value: object = number_or_text(text)
        if key.removeprefix("ultimate.") == "cells" and "," in text:
            value = [part.strip(' []"') for part in text.split(",")]
        within = keys
        for table in ("ultimate", "where"):
            if key.startswith(f"{table}."):
                if not isinstance(within.get(table), dict):
                    within[table] = {}
                within, key = within[table], key.removeprefix(f"{table}.")
        within[key] = value
    return keys
