"""`thiele report`: a valuation as one page to hand on."""

from pathlib import Path
from typing import Annotated

import typer

from .. import ThieleError
from .text import tell
from .value import SOME_REJECTED, SpecFile, _fields, _file, _text


def report(
    spec: SpecFile,
    out: Annotated[Path, _file("--out", "Write the page to this .html file.")],
    policies: Annotated[Path | None, _file("--policies", "Report on the policies in this file.")] = None,
    settings: Annotated[
        list[str] | None, _text("--set", "FIELD=VALUE", "Replace a policy field; may be repeated.")
    ] = None,
    basis: Annotated[str | None, _text("--basis", "NAME", "Value on a named basis.")] = None,
    by: Annotated[list[str] | None, _text("--by", "COLUMN", "Total by this column; may be repeated.")] = None,
) -> None:
    """Write a valuation as one HTML page, with its assumptions and plots."""
    from ..api.report.writing import write_report

    fields = _fields(settings or [])
    try:
        written = write_report(spec, policies, out, basis, by or (), fields)
    except ThieleError as error:
        for each in (error, *error.others):
            if (name := (each.key or "").removeprefix("policy.")) in fields:
                each.file, each.line, each.key = None, None, f"--set {name}"
            elif each.key == "by":
                each.file, each.line, each.key = None, None, "--by"
        raise
    for note in written.notes:
        tell(f"note: {note}")
    if written.left_out:
        tell(f"{written.left_out} See {out}.")
        raise typer.Exit(SOME_REJECTED)
