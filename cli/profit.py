"""`thiele profit`: a profit test of one policy, or of a book."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .. import ThieleError
from ..api.display.precision import amount
from . import flags
from .flags import OutputFormat, option
from .options import SOME_REJECTED, need_policies, refuse, share
from .rejections import list_rejected, rejected_file
from .reporting import deliver, heading, load_chosen, money_places, table, years
from .text import columns, decimals, printable

if TYPE_CHECKING:
    from ..api.display.periods import PeriodCalendar

_MONEY = ("opening", "premiums", "expenses", "benefits", "interest", "carried", "profit", "signature")
_KINDS = "The reserves held: gross (the default), net, preliminary-term, zeroised or none."


def profit(
    specs: flags.SpecFiles,
    risk_discount: Annotated[
        str, option("--risk-discount", "RATE", "The risk discount rate for the NPV, such as 10%.")
    ],
    reserves: Annotated[str, option("--reserves", "KIND", _KINDS)] = "gross",
    zillmer: Annotated[
        float, option("--zillmer", "AMOUNT", "Zillmerise net reserves by this initial expense.")
    ] = 0,
    reserving: Annotated[
        str | None,
        option("--reserving", "NAME", "The reserving basis; by default [bases.reserving], if there is one."),
    ] = None,
    experience: flags.ExperienceOption = None,
    frequency: flags.FrequencyOption = 1,
    margin: Annotated[
        str | None, option("--margin", "RATE", "Find the premium that gives this profit margin.")
    ] = None,
    field: Annotated[
        str | None, option("--field", "NAME", "With --margin: the field that is the premium.")
    ] = None,
    by_state: Annotated[
        bool, typer.Option("--by-state", help="Add the profit vector of each state.")
    ] = False,
    settings: flags.SetOption = None,
    basis: flags.BasisOption = None,
    out: flags.OutOption = None,
    form: flags.FormatOption = OutputFormat.table,
    policies: Annotated[
        Path | None, option("--policies", "FILE", "Add up the tests of this file's policies.")
    ] = None,
    by: flags.ByOption = None,
    spec_column: flags.SpecColumnOption = None,
    rejected: flags.RejectedOption = None,
    notes: flags.NotesOption = False,
) -> None:
    """Test profit: signature, NPV, IRR, margin and payback."""
    from .. import value
    from ..api.books.profits import book_profit_test
    from ..api.output.policy_summaries import of_book_profit_test, of_profit_test
    from ..api.policy.profit import ProfitOptions

    need_policies(policies, {"--by": by, "--spec-column": spec_column, "--rejected": rejected})
    if policies is not None:
        refuse(
            {"--margin": margin},
            "finds one policy's premium, and a book has many. Leave out one of --margin and --policies.",
        )
        refuse(
            {"--by-state": by_state or None},
            "gives the profit of one policy in each state, which does not add up over a book. "
            "Use --by with the column of states.",
        )
    if field and margin is None:
        raise ThieleError("--field goes with --margin. Add a margin, or leave it out.")
    rate = share(risk_discount, "--risk-discount")
    target = None if margin is None else share(margin, "--margin")
    loaded, fields = load_chosen(specs, spec_column, policies, settings, out, rejected)
    if policies is not None:
        options = ProfitOptions(rate, reserves, zillmer, reserving, experience, frequency)
        book = book_profit_test(loaded, policies, options, basis, by or (), spec_column, fields)
        content, remarks = of_book_profit_test(book)
        text, files = (
            _book_text(content.summary, book._context.calendar),
            rejected_file(rejected, [book.rejected]),
        )
        deliver(content, text, [*book.notes, *remarks], out, form, book.inputs, files, all_notes=notes)
        if count := len(book.rejected):
            summary = f"The test leaves out {count:,} of the policies, which could not be valued."
            list_rejected(policies, book.rejected.iter_rows(), summary, rejected)
            raise typer.Exit(SOME_REJECTED)
        return
    valuation = value(loaded[""], basis=basis, **fields)
    test = valuation.profit_test(
        rate,
        reserves=reserves,
        zillmer=zillmer,
        reserving=reserving,
        experience=experience,
        frequency=frequency,
    )
    premium = None if target is None else test.premium_for(target, field)
    content, remarks = of_profit_test(test, by_state, premium)
    deliver(
        content,
        _text(content.summary, margin, test._context.calendar),
        [*valuation.notes, *remarks],
        out,
        form,
        valuation.inputs,
    )


def _text(summary: Mapping[str, Any], margin: str | None, calendar: "PeriodCalendar | None") -> str:
    periods, kind = summary["periods"], summary["reserves"]
    places = money_places(periods, _MONEY)
    on = {"none": "No reserves", "zeroised": "Zeroised reserves"}.get(kind)
    on = on or f"{kind.capitalize()} reserves on {_basis(summary['reserving'])}"
    measures = _measures(summary, places)
    if (premium := summary.get("premium_for_margin")) is not None:
        measures.append((f"Premium for a margin of {margin}", amount(premium, decimals([premium]))))
    rows = table(periods, ["t", "in_force", *_MONEY], places, ["in_force"], calendar=calendar)
    when = "on each date" if calendar else "at t"
    parts = [
        f"{heading(summary)}\n{on}; experience on {_basis(summary['experience'])}",
        f"The period that ends {when}, for each policy in force at its start\n{rows}",
    ]
    if "by_state" in summary:
        names = ["t", "state", "probability", "opening", "profit"]
        by_state = table(summary["by_state"], names, places, ["probability"], calendar=calendar)
        parts.append(f"By state at the period's start\n{by_state}")
    return "\n\n".join([*parts, f"Measures\n{columns(measures)}"])


def _measures(summary: Mapping[str, Any], places: int) -> list[tuple[str, str]]:
    measures = [(f"NPV at {summary['risk_discount'] * 100:.6g}%", amount(summary["npv"], places))]
    measures += [
        (label, _percentage(summary[name])) for name, label in (("irr", "IRR"), ("margin", "Margin"))
    ]
    return [*measures, ("Payback at t", "never" if summary["payback"] is None else years(summary["payback"]))]


def _percentage(rate: float | None) -> str:
    return "none" if rate is None else f"{rate:z.4%}"


def _book_text(summary: Mapping[str, Any], calendar: "PeriodCalendar | None") -> str:
    periods, kind, money = summary["periods"], summary["reserves"], _MONEY[:-1]
    places, held = money_places(periods, money), "no" if kind == "none" else kind
    parts = [
        f"{printable(summary['product'])}\n{summary['policies']:,} policies, with {held} reserves",
        f"The periods that end by {'each date' if calendar else 't years from the valuation date'}\n"
        + table(periods, ["t", *money], places, calendar=calendar),
    ]
    if groups := summary.get("groups"):
        *labels, _, _, _ = names = list(groups[0])
        rows = (
            [
                *(group[name] for name in labels),
                f"{group['policies']:,}",
                amount(group["npv"], places),
                _percentage(group["margin"]),
            ]
            for group in groups
        )
        parts.append(f"Groups\n{columns([names, *rows], left=len(labels))}")
    return "\n\n".join([*parts, f"Measures\n{columns(_measures(summary, places))}"])


def _basis(name: str) -> str:
    return "[basis]" if name == "basis" else f"[bases.{printable(name)}]"
