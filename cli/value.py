"""`thiele value`: one policy, or a file of them."""

from functools import cache, partial
from pathlib import Path
from typing import Annotated

import typer

from . import flags
from .flags import OutputFormat, option
from .options import SOME_REJECTED, chosen_specs, need_policies, set_fields
from .reporting import deliver, load_chosen
from .summary import valuation_text


def value(
    specs: flags.SpecFiles,
    policies: Annotated[
        Path | None, option("--policies", "FILE", "Value each row of this policy file.")
    ] = None,
    out: flags.OutOption = None,
    settings: flags.SetOption = None,
    basis: flags.BasisOption = None,
    form: flags.FormatOption = OutputFormat.table,
    rejected: flags.RejectedOption = None,
    by: flags.ByOption = None,
    cashflows: Annotated[
        Path | None,
        option("--cashflows", "FILE", "Write the book's expected cash flows and reserves by period."),
    ] = None,
    frequency: Annotated[
        float | None,
        option("--frequency", "N", "Periods a year in --cashflows and --percentiles; 1 by default."),
    ] = None,
    cashflows_by: Annotated[
        list[str] | None,
        option("--cashflows-by", "COLUMN", "Group --cashflows by this column, or by id; may be repeated."),
    ] = None,
    cashflows_of: Annotated[
        list[str] | None,
        option("--cashflows-of", "ID", "Limit --cashflows to the policy with this id; may be repeated."),
    ] = None,
    by_scenario: Annotated[
        Path | None, option("--by-scenario", "FILE", "Write the results in each economic scenario.")
    ] = None,
    percentiles: Annotated[
        Path | None, option("--percentiles", "FILE", "Write the cash flows' percentiles over the scenarios.")
    ] = None,
    dates: Annotated[
        bool, typer.Option("--dates", help="Add each period's first day to --cashflows.")
    ] = False,
    spec_column: flags.SpecColumnOption = None,
    scheduler: Annotated[
        str | None, option("--scheduler", "ADDRESS", "Value the policies on this Dask cluster.")
    ] = None,
    reserve_floor: flags.FloorOption = None,
    liability_duration: Annotated[
        bool,
        typer.Option("--liability-duration", help="Give the book's duration and single equivalent rate."),
    ] = False,
    notes: flags.NotesOption = False,
    stats: Annotated[
        bool, typer.Option("--stats", help="Say how the policies were solved, and why any were not compiled.")
    ] = False,
) -> None:
    """Value one policy, or a file of policies."""
    from .. import value as value_policy
    from ..api.output.content import of_valuation
    from ..api.output.scenario_content import with_scenarios
    from .book import BookOptions, need_scenarios, value_book

    options = BookOptions(
        out,
        rejected,
        by,
        cashflows,
        frequency,
        cashflows_by,
        cashflows_of,
        spec_column,
        scheduler,
        reserve_floor,
        liability_duration or None,
        notes,
        stats or None,
        by_scenario,
        percentiles,
        dates or None,
    )
    for_one = ("out", "notes", "by_scenario", "percentiles", *(["frequency"] if percentiles else []))
    for_books = {name: given for name, given in vars(options).items() if name not in for_one}
    need_policies(policies, {f"--{name.replace('_', '-')}": given for name, given in for_books.items()})
    chosen = chosen_specs(specs, policies, spec_column)
    if policies is None:
        loaded, fields = load_chosen(specs, None, None, settings, out, by_scenario, percentiles)
        need_scenarios(loaded, basis, fields, options.scenario_flags)
        valuation = value_policy(loaded[""], basis=basis, **fields)
        content, files = of_valuation(valuation), {}
        if scenarios := valuation.scenarios:
            flows = cache(partial(scenarios.cashflows, 1 if frequency is None else frequency))
            content = with_scenarios(content, valuation._context, scenarios, flows, valuation.duration)
            files = options.scenario_files(scenarios, flows)
        text = valuation_text(content.summary, valuation)
        deliver(content, text, valuation.notes, out, form, valuation.inputs, files)
    elif value_book(chosen, policies, basis, set_fields(settings), options, form):
        raise typer.Exit(SOME_REJECTED)
