"""`thiele ias19`: the accounts of a defined-benefit plan between two valuations."""

from pathlib import Path
from typing import Annotated

from .. import ThieleError
from . import flags
from .documents import OutFilesOption, SchedulerOption, check_outputs, chosen_book, deliver_result
from .flags import OutputFormat, option
from .options import set_fields


def ias19(
    opening: Annotated[
        list[str], option("--opening", "SPEC", "The opening spec; with --spec-column, several.")
    ],
    opening_policies: Annotated[Path, option("--opening-policies", "FILE", "The members at the opening.")],
    closing: Annotated[
        list[str], option("--closing", "SPEC", "The closing spec; with --spec-column, several.")
    ],
    closing_policies: Annotated[Path, option("--closing-policies", "FILE", "The members at the close.")],
    assets: Annotated[
        tuple[float, float],
        option(
            "--assets",
            "OPENING CLOSING",
            "The fair value of the plan's assets, at the opening and at the close.",
        ),
    ],
    contributions: Annotated[
        float | None,
        option(
            "--contributions",
            "AMOUNT",
            "The employer's contributions in the period. An unfunded plan needs none.",
        ),
    ] = None,
    ceiling: Annotated[
        tuple[float, float] | None, option("--ceiling", "OPENING CLOSING", "The asset ceiling, if any.")
    ] = None,
    contributions_at: Annotated[
        float,
        option(
            "--contributions-at", "SHARE", "When they were paid, as a share of the period; by default 0.5."
        ),
    ] = 0.5,
    benefits_paid: Annotated[
        float | None,
        option("--benefits-paid", "AMOUNT", "The benefits actually paid; by default those expected."),
    ] = None,
    member_contributions: Annotated[
        float | None,
        option(
            "--member-contributions",
            "AMOUNT",
            "The members' actual contributions; by default those expected.",
        ),
    ] = None,
    administration: Annotated[
        float, option("--administration", "AMOUNT", "Administration costs that were paid from the assets.")
    ] = 0,
    period: Annotated[
        float,
        option("--period", "YEARS", "The length of the period, if the specs have no dates; by default 1."),
    ] = 1,
    classify: Annotated[
        list[str] | None,
        option(
            "--classify",
            "KEY=KIND",
            "Treat a key's change as demographic, financial, amendment or experience; may be repeated.",
        ),
    ] = None,
    obligation: Annotated[
        str,
        option(
            "--obligation", "FIGURE", "The figure that is the obligation; by default projected_liability."
        ),
    ] = "projected_liability",
    service_cost: Annotated[
        str,
        option(
            "--service-cost",
            "FIGURE",
            "The figure that is the service cost; by default projected_normal_cost.",
        ),
    ] = "projected_normal_cost",
    settings: flags.SetOption = None,
    basis: flags.BasisOption = None,
    spec_column: flags.SpecColumnOption = None,
    scheduler: SchedulerOption = None,
    out: OutFilesOption = None,
    rejected: flags.RejectedOption = None,
    notes: flags.NotesOption = False,
    form: flags.FormatOption = OutputFormat.table,
) -> None:
    """Give a pension plan's IAS 19 accounts between two valuations."""
    import polars as pl

    from ..api.close.ias19 import call

    files = {"opening": opening_policies, "closing": closing_policies}
    first = chosen_book(opening, opening_policies, spec_column, scheduler, basis)
    last = chosen_book(closing, closing_policies, spec_column, scheduler, basis)
    check_outputs(out, rejected, files.values(), [*first.specs.values(), *last.specs.values()])
    accounts = call.ias19(
        first,
        last,
        assets,
        contributions,
        ceiling,
        contributions_at=contributions_at,
        benefits_paid=benefits_paid,
        member_contributions=member_contributions,
        administration=administration,
        period=period,
        classify=_kinds(classify or []),
        obligation=obligation,
        service_cost=service_cost,
        **set_fields(settings),
    )
    file = pl.col("valuation").replace({name: str(path) for name, path in files.items()}).alias("file")
    deliver_result(accounts, out, form, notes, accounts.rejected.select(file, "row", "id", "cause"), rejected)


def _kinds(statements: list[str]) -> dict[str, str]:
    kinds = {}
    for statement in statements:
        key, _, kind = (part.strip() for part in statement.partition("="))
        if not key or not kind:
            raise ThieleError(f'"{statement}" is not KEY=KIND. Write accrual=amendment.', key="--classify")
        kinds[key] = kind
    return kinds
