"""`thiele movement`: the steps from one valuation of a book to the next."""

from pathlib import Path
from typing import Annotated

from . import flags
from .documents import OutFilesOption, SchedulerOption, check_outputs, chosen_book, deliver_result
from .flags import OutputFormat, option


def movement(
    opening: Annotated[
        list[str], option("--opening", "SPEC", "The opening spec; with --spec-column, repeat as LABEL=SPEC.")
    ],
    opening_policies: Annotated[Path, option("--opening-policies", "FILE", "The opening policy file.")],
    closing: Annotated[
        list[str], option("--closing", "SPEC", "The closing spec; with --spec-column, repeat as LABEL=SPEC.")
    ],
    closing_policies: Annotated[Path, option("--closing-policies", "FILE", "The closing policy file.")],
    exits: Annotated[
        Path | None,
        option("--exits", "FILE", "A file of how many of each policy left in the period, by cause."),
    ] = None,
    period: Annotated[
        float | None,
        option("--period", "YEARS", "The years between the valuations, if they have no dates; 1 by default."),
    ] = None,
    basis: flags.BasisOption = None,
    spec_column: flags.SpecColumnOption = None,
    scheduler: SchedulerOption = None,
    out: OutFilesOption = None,
    rejected: flags.RejectedOption = None,
    form: flags.FormatOption = OutputFormat.table,
    notes: flags.NotesOption = False,
) -> None:
    """Explain the change in reserve between two valuations."""
    from ..api.close.movement.analysis import analyse

    first = chosen_book(opening, opening_policies, spec_column, scheduler, basis)
    last = chosen_book(closing, closing_policies, spec_column, scheduler, basis)
    specs = [*first.specs.values(), *last.specs.values()]
    check_outputs(out, rejected, [opening_policies, closing_policies, exits], specs)
    result = analyse(first, last, exits, period)
    deliver_result(result, out, form, notes, result.rejected, rejected)
