"""`thiele gradient`: the derivative of a result by every input, and its durations."""

from pathlib import Path
from typing import Annotated

import typer

from .. import ThieleError
from . import flags
from .documents import OutFilesOption, SchedulerOption, check_outputs, deliver_result
from .flags import OutputFormat, option
from .options import chosen_specs, need_policies, set_fields

_FLAGS = {"of": "--of", "rates": "--rate"}


def gradient(
    specs: flags.SpecFiles,
    of: Annotated[
        str,
        option(
            "--of",
            "NAME",
            "What to differentiate: reserve (the default), a payment, a figure or the solved field.",
        ),
    ] = "reserve",
    reprice: Annotated[
        bool,
        typer.Option(
            "--reprice",
            help='Solve the "solve" field again as an input moves. By default it keeps its value.',
        ),
    ] = False,
    durations: Annotated[
        bool, typer.Option("--durations", help="Give only the durations, in all and by maturity.")
    ] = False,
    rates: Annotated[
        list[str] | None,
        option("--rate", "NAME", "Give durations for this basis entry, in place of interest and inflation."),
    ] = None,
    policies: Annotated[
        Path | None, option("--policies", "FILE", "Differentiate the total of this policy file.")
    ] = None,
    by: flags.ByOption = None,
    settings: flags.SetOption = None,
    basis: flags.BasisOption = None,
    spec_column: flags.SpecColumnOption = None,
    scheduler: SchedulerOption = None,
    out: OutFilesOption = None,
    rejected: flags.RejectedOption = None,
    form: flags.FormatOption = OutputFormat.table,
    notes: flags.NotesOption = False,
) -> None:
    """Give a reserve's derivative by each input, and durations."""
    from ..api.books.arguments import load_specs
    from ..api.output.gradients import GradientQuestion, book_result, policy_result

    need_policies(
        policies, {"--by": by, "--spec-column": spec_column, "--scheduler": scheduler, "--rejected": rejected}
    )
    loaded = load_specs(chosen_specs(specs, policies, spec_column), spec_column)
    check_outputs(out, rejected, [policies], loaded.values())
    question, fields = GradientQuestion(of, reprice, rates or None, durations), set_fields(settings)
    try:
        if policies is None:
            result = policy_result(question, loaded[""], basis, fields)
        else:
            result = book_result(question, loaded, policies, basis, fields, spec_column, by or (), scheduler)
        deliver_result(result, out, form, notes, result.rejected, rejected, policies)
    except ThieleError as error:
        error.key = _FLAGS.get(error.key or "", error.key)
        raise
