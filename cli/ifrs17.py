"""`thiele ifrs17`: one close of a book, or of a table of cash flows."""

from pathlib import Path
from typing import Annotated

import typer

from . import flags
from .documents import OutFilesOption, SchedulerOption, check_outputs, deliver_result
from .flags import OutputFormat, option
from .options import chosen_specs, need_policies, refuse, set_fields
from .progress import bar


def ifrs17(
    specs: Annotated[
        list[str],
        typer.Argument(
            metavar="SPEC",
            help="The spec; with --spec-column, several; without --policies, a table of cash flows.",
            show_default=False,
        ),
    ],
    policies: Annotated[
        Path | None, option("--policies", "FILE", "The policies in force at the close.")
    ] = None,
    by: Annotated[
        list[str] | None,
        option("--by", "COLUMN", "Group by this column, by profitability or by cohort; may be repeated."),
    ] = None,
    previous: Annotated[
        Path | None, option("--previous", "FILE", "The file that --save wrote at the last close.")
    ] = None,
    actuals: Annotated[
        Path | None, option("--actuals", "FILE", "The period's cash, by group or by policy id.")
    ] = None,
    save: Annotated[Path | None, option("--save", "FILE", "Save what the next close needs, as JSON.")] = None,
    period: Annotated[
        float | None, option("--period", "YEARS", "The length of the period, if no valuation dates give it.")
    ] = None,
    transition: Annotated[
        str | None,
        option(
            "--transition", "FILE", 'The balances of a book in force, or "retrospective" to estimate them.'
        ),
    ] = None,
    new_business: Annotated[
        Path | None,
        option("--new-business", "FILE", "With a table of cash flows: the contracts that joined."),
    ] = None,
    interest: Annotated[
        str | None, option("--interest", "RATE", "With a table of cash flows: the current rate, as 5%.")
    ] = None,
    admit_late: Annotated[
        bool, typer.Option("--admit-late", help="Recognise contracts that the last close should have had.")
    ] = False,
    settings: flags.SetOption = None,
    basis: flags.BasisOption = None,
    spec_column: flags.SpecColumnOption = None,
    scheduler: SchedulerOption = None,
    out: OutFilesOption = None,
    form: flags.FormatOption = OutputFormat.table,
    rejected: flags.RejectedOption = None,
    notes: flags.NotesOption = False,
) -> None:
    """Close the accounts under IFRS 17, with the CSM and revenue."""
    from ..api.books.arguments import load_specs
    from ..api.close.dated_books import DatedBook
    from ..api.close.ifrs17.closing import RETROSPECTIVE, CloseOptions, close_book, close_table
    from ..api.output.files import check_targets

    need_policies(
        policies,
        {"--spec-column": spec_column, "--basis": basis, "--scheduler": scheduler, "--rejected": rejected},
    )
    chosen, fields = chosen_specs(specs, policies, spec_column), set_fields(settings)
    if policies is not None:
        refuse({"--interest": interest}, "is for a table of cash flows. Write --set basis.interest=RATE.")
    elif interest is not None:
        fields["interest"] = interest
    loaded = load_specs(chosen, spec_column) if policies else {}
    balances = None if transition in (None, RETROSPECTIVE) else Path(transition)
    read = [path for path in (policies or Path(specs[0]), previous, actuals, balances, new_business) if path]
    check_outputs(out, rejected, read, loaded.values())
    if save is not None:
        targets = [*(out or ()), *([rejected] if rejected else []), save]
        check_targets(targets, read, [path.suffix.lower() for path in targets], loaded.values())
    options = CloseOptions(by, previous, actuals, period, transition, new_business, admit_late)
    if policies is None:
        accounts = close_table(chosen, fields, options)
    else:
        accounts = close_book(
            DatedBook(loaded, policies, spec_column, scheduler, basis, fields, bar), options
        )
    if save is not None:
        accounts.save(save)
    deliver_result(accounts, out, form, notes, accounts.rejected, rejected, policies)
