"""`thiele value`: one policy, or a file of them."""

from pathlib import Path
from typing import Annotated, Any

import typer

from .. import ThieleError, load
from .. import value as value_policy
from .options import SOME_REJECTED, Format, file_option, option, set_fields
from .summary import valuation_text
from .text import echo, tell


def value(
    specs: Annotated[
        list[str],
        typer.Argument(
            metavar="SPEC", help="The spec, a TOML file; with --spec-column, several.", show_default=False
        ),
    ],
    policies: Annotated[Path | None, file_option("--policies", "Value each row of this policy file.")] = None,
    out: Annotated[
        Path | None, file_option("--out", "Write the results: .csv, .json, .parquet or .xlsx.")
    ] = None,
    settings: Annotated[
        list[str] | None, option("--set", "FIELD=VALUE", "Replace a policy field; may be repeated.")
    ] = None,
    basis: Annotated[str | None, option("--basis", "NAME", "Value on a named basis.")] = None,
    form: Annotated[Format, typer.Option("--format", help="What to print.")] = Format.table,
    rejected: Annotated[
        Path | None, file_option("--rejected", "Write the rows that could not be valued.")
    ] = None,
    by: Annotated[
        list[str] | None, option("--by", "COLUMN", "Total by this column; may be repeated.")
    ] = None,
    cashflows: Annotated[
        Path | None,
        file_option("--cashflows", "Write the book's expected cash flows and reserves by period."),
    ] = None,
    frequency: Annotated[
        float | None, option("--frequency", "N", "Periods a year in --cashflows; 1 by default.")
    ] = None,
    spec_column: Annotated[
        str | None, option("--spec-column", "COLUMN", "Chooses each row's spec, given as LABEL=SPEC.")
    ] = None,
    scheduler: Annotated[
        str | None, option("--scheduler", "ADDRESS", "Value the policies on this Dask cluster.")
    ] = None,
) -> None:
    """Value one policy, or a file of policies."""
    from .book import BookOptions, value_book

    fields = set_fields(settings or [])
    options = BookOptions(out, rejected, by, cashflows, frequency, spec_column, scheduler)
    for name, given in vars(options).items():
        if given is not None and name != "out" and not policies:
            flag = name.replace("_", "-")
            raise ThieleError(f"--{flag} goes with --policies. Add a policy file, or leave it out.")
    if len(specs) == 2 and not policies and not specs[1].lower().endswith(".toml"):
        raise ThieleError(f"{specs[1]} is not a spec. For a file of policies, write --policies {specs[1]}.")
    if len(specs) > 1 and spec_column is None:
        raise ThieleError(
            f"there are {len(specs)} specs: {', '.join(specs)}. Give one, or name the column of "
            "--policies that chooses among them with --spec-column."
        )
    if not policies:
        _value_policy(specs[0], basis, fields, out, form)
    elif value_book(specs, policies, basis, fields, options, form):
        raise typer.Exit(SOME_REJECTED)


def _value_policy(
    spec: str, basis: str | None, fields: dict[str, Any], out: Path | None, form: Format
) -> None:
    from ..api.results import output
    from ..api.results.files import check_targets, write_files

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
