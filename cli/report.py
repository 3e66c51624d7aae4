"""`thiele report`: a valuation as one page to hand on."""

from pathlib import Path
from typing import Annotated

import typer

from . import flags
from .flags import option
from .options import SOME_REJECTED, chosen_specs, need_policies, set_fields
from .text import tell, tell_notes


def report(
    specs: flags.SpecFiles,
    out: Annotated[Path, option("--out", "FILE", "Write the page to this .html file.")],
    policies: Annotated[
        Path | None, option("--policies", "FILE", "Report on the policies in this file.")
    ] = None,
    settings: flags.SetOption = None,
    basis: flags.BasisOption = None,
    by: flags.ByOption = None,
    spec_column: flags.SpecColumnOption = None,
    reserve_floor: flags.FloorOption = None,
    notes: flags.NotesOption = False,
) -> None:
    """Write a valuation as one HTML page, with plots."""
    from ..api.output.report.writing import write_report

    need_policies(policies, {"--by": by, "--spec-column": spec_column, "--reserve-floor": reserve_floor})
    chosen, fields = chosen_specs(specs, policies, spec_column), set_fields(settings)
    written = write_report(chosen, policies, out, basis, by or (), spec_column, fields, reserve_floor)
    tell_notes(written.notes, notes)
    if written.left_out:
        tell(f"{written.left_out} See {out}.")
        raise typer.Exit(SOME_REJECTED)
