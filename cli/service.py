"""`thiele service`: a spec's service table."""

from typing import Annotated

import typer

from .. import value
from .options import Format, SpecFile, set_fields
from .text import amount, columns, echo


def service(
    spec: SpecFile,
    radix: Annotated[float, typer.Option(metavar="N", help="Members at the first age.")] = 100_000,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="FIELD=VALUE", help="Replace a policy field; may be repeated."),
    ] = None,
    basis: Annotated[str | None, typer.Option(metavar="NAME", help="Use a named basis.")] = None,
    form: Annotated[Format, typer.Option("--format", help="What to print.")] = Format.table,
) -> None:
    """Print a service table: members in service and leaving, by age."""
    from ..api.service_table import service_table

    table = service_table(value(spec, basis=basis, **set_fields(settings or [])), radix)
    if form != Format.table:
        echo(table.write_csv() if form == Format.csv else table.write_json())
        return
    rows = [
        [f"{age:g}{' exact' if exact else ''}", *(amount(number, 2) for number in numbers)]
        for age, exact, *numbers in table.rows()
    ]
    echo(columns([["age", *table.columns[2:]], *rows], indent=""))
