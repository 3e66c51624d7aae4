"""`thiele sensitivity`: bases and shocks side by side."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from . import flags
from .flags import OutputFormat, option
from .options import SOME_REJECTED, need_policies
from .rejections import list_rejected, rejected_file
from .reporting import blocks, deliver, load_chosen, money_places, table


def sensitivity(
    specs: flags.SpecFiles,
    shocks: Annotated[
        list[str] | None,
        option("--shock", "SHOCK", 'A change such as "interest - 1%" or "mortality * 1.1"; may be repeated.'),
    ] = None,
    bases: Annotated[
        list[str] | None,
        option(
            "--compare",
            "NAME",
            "Compare with this named basis; may be repeated. With no shock, all are compared.",
        ),
    ] = None,
    reprice: Annotated[
        bool,
        typer.Option(
            "--reprice", help='Solve the "solve" field again in each case. By default it keeps its value.'
        ),
    ] = False,
    policies: Annotated[
        Path | None, option("--policies", "FILE", "Compare the totals of this policy file.")
    ] = None,
    settings: flags.SetOption = None,
    basis: flags.BasisOption = None,
    out: flags.OutOption = None,
    rejected: flags.RejectedOption = None,
    form: flags.FormatOption = OutputFormat.table,
    spec_column: flags.SpecColumnOption = None,
    reserve_floor: flags.FloorOption = None,
    notes: flags.NotesOption = False,
) -> None:
    """Compare a policy or a book on named bases and after shocks."""
    from ..api.books.sensitivities import compare
    from ..api.output.policy_summaries import of_sensitivities

    need_policies(
        policies, {"--rejected": rejected, "--spec-column": spec_column, "--reserve-floor": reserve_floor}
    )
    loaded, fields = load_chosen(specs, spec_column, policies, settings, out, rejected)
    compared = compare(
        loaded, policies, shocks or (), bases or None, reprice, basis, fields, spec_column, reserve_floor
    )
    content, faults = of_sensitivities(compared), compared.rejected.select("row", "id", "cause", "scenario")
    text, files = _text(content.summary), rejected_file(rejected, [faults])
    deliver(content, text, compared.notes, out, form, compared.inputs, files, all_notes=notes)
    if len(faults):
        rows = ((row, name, f"{scenario}: {cause}") for row, name, cause, scenario in faults.iter_rows())
        summary = f"Every total leaves out {len(faults):,} of the policies, which could not be valued."
        list_rejected(policies, rows, summary, rejected)
        raise typer.Exit(SOME_REJECTED)


def _text(summary: Mapping[str, Any]) -> str:
    rows = summary["scenarios"]
    names = [name for name in rows[0] if name != "scenario"]
    places = money_places(rows, names)
    # A solved field may be a rate or a time.
    small = [
        name
        for name in names[2:]
        if not name.startswith(("pv_", "floored_"))
        and not name.endswith("standard_error")
        and all(abs(r[name]) < 100 for r in rows)
    ]
    return "\n\n".join(table(rows, ["scenario", *block], places, small, left=1) for block in blocks(names))
