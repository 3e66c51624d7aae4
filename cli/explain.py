"""`thiele explain`: where a reserve comes from."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from . import flags
from .flags import OutputFormat, option
from .reporting import TableRows, blocks, deliver, heading, money_places, table, value_checked, years
from .text import printable

if TYPE_CHECKING:
    from ..api.display.periods import PeriodCalendar

_MONEY = ("opening", "premiums", "expenses", "benefits", "interest", "released", "closing", "difference")


def explain(
    spec: flags.SpecFile,
    at: Annotated[
        float | None,
        option("--at", "T", "The time to start from, in years since entry; by default the valuation date."),
    ] = None,
    state: flags.StateOption = None,
    stay: flags.StayOption = None,
    frequency: flags.FrequencyOption = 1,
    settings: flags.SetOption = None,
    basis: flags.BasisOption = None,
    out: flags.OutOption = None,
    form: flags.FormatOption = OutputFormat.table,
) -> None:
    """Show a reserve by payment and year by year, with its rates."""
    from ..api.output.policy_summaries import of_explanation

    valuation = value_checked(spec, settings, basis, out)
    content = of_explanation(valuation, valuation.explain(at, state, stay, frequency=frequency))
    deliver(
        content,
        _text(content.summary, valuation._context.calendar),
        valuation.notes,
        out,
        form,
        valuation.inputs,
    )


def _text(summary: Mapping[str, Any], calendar: "PeriodCalendar | None") -> str:
    payments, periods = summary["payments"], summary["periods"]
    total = {"payment": "Reserve", "in_reserve": summary["reserve"]}
    by_payment = table(
        [*payments, total], ["payment", "kind", "in_reserve"], money_places(payments, ["in_reserve"]), left=2
    )
    rolled = table(
        periods, ["t", "in_force", *_MONEY], money_places(periods, _MONEY), ["in_force"], calendar=calendar
    )
    parts = [
        heading(summary),
        f"Present values at t = {years(summary['t'])}, in state {printable(summary['state'])}\n{by_payment}",
        f"The period from {'each date' if calendar else 't'}, for each policy in force then\n{rolled}",
        *_rates("Rates over each period, each acting alone", summary["rates"], "alone", calendar),
    ]
    moves = [row for row in summary["rates"] if row["expected"] is not None]
    if any(row["alone"] is None or abs(row["alone"] - row["expected"]) > 1e-9 for row in moves):
        parts += _rates("Expected moves, for each policy in force at t", moves, "expected", calendar)
    return "\n\n".join(parts)


def _rates(title: str, rates: TableRows, figure: str, calendar: "PeriodCalendar | None") -> list[str]:
    by_time: dict[float, dict[str, Any]] = {}
    for row in rates:
        by_time.setdefault(row["t"], {"t": row["t"]})[row["rate"]] = row[figure]
    names = list(dict.fromkeys(row["rate"] for row in rates))
    rows = list(by_time.values())
    return [f"{title}\n{table(rows, ['t', *block], 8, calendar=calendar)}" for block in blocks(names)]
