"""`thiele movement`: the steps from one valuation of a book to the next."""

from pathlib import Path
from typing import Annotated

from . import flags
from .documents import OutFilesOption, SchedulerOption, check_outputs, deliver_result
from .flags import OutputFormat, option
from .options import chosen_specs
from .progress import bar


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
    from ..api.close.dated_books import DatedBook
    from ..api.close.movement.analysis import analyse

    first, last = (
        DatedBook.of_pair((chosen_specs(specs, file, spec_column), file), name, spec_column, scheduler, basis)
        for name, specs, file in (
            ("--opening", opening, opening_policies),
            ("--closing", closing, closing_policies),
        )
    )
    specs = [*first.specs.values(), *last.specs.values()]
    check_outputs(out, rejected, [opening_policies, closing_policies, exits], specs)
    result = analyse(first, last, exits, period, bar)
    deliver_result(result, out, form, notes, result.rejected, rejected)
