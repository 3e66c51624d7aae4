"""`thiele report`: a valuation as one page to hand on."""

from pathlib import Path
from typing import Annotated

import typer

from .options import SOME_REJECTED, SpecFile, file_option, option, set_fields
from .text import tell


def report(
    spec: SpecFile,
    out: Annotated[Path, file_option("--out", "Write the page to this .html file.")],
    policies: Annotated[
        Path | None, file_option("--policies", "Report on the policies in this file.")
    ] = None,
    settings: Annotated[
        list[str] | None, option("--set", "FIELD=VALUE", "Replace a policy field; may be repeated.")
    ] = None,
    basis: Annotated[str | None, option("--basis", "NAME", "Value on a named basis.")] = None,
    by: Annotated[
        list[str] | None, option("--by", "COLUMN", "Total by this column; may be repeated.")
    ] = None,
) -> None:
    """Write a valuation as one HTML page, with its assumptions and plots."""
    from ..api.report.writing import write_report

    fields = set_fields(settings or [])
    written = write_report(spec, policies, out, basis, by or (), fields)
    for note in written.notes:
        tell(f"note: {note}")
    if written.left_out:
        tell(f"{written.left_out} See {out}.")
        raise typer.Exit(SOME_REJECTED)
