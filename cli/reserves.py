"""`thiele reserves`: each kind of reserve, and what the premium pays for."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from . import flags
from .flags import OutputFormat, option
from .reporting import deliver, heading, money_places, table, value_checked
from .text import printable

if TYPE_CHECKING:
    from ..api.display.periods import PeriodCalendar


def reserves(
    spec: flags.SpecFile,
    state: flags.StateOption = None,
    stay: flags.StayOption = None,
    zillmer: Annotated[
        float | None, option("--zillmer", "AMOUNT", "Add the Zillmer reserve for this initial expense.")
    ] = None,
    opening: Annotated[
        float | None, option("--opening", "AMOUNT", "The asset share on the valuation date.")
    ] = None,
    experience: flags.ExperienceOption = None,
    settings: flags.SetOption = None,
    basis: flags.BasisOption = None,
    out: flags.OutOption = None,
    form: flags.FormatOption = OutputFormat.table,
) -> None:
    """Show each kind of reserve by year, and what premiums pay for."""
    from ..api.output.policy_summaries import of_reserves

    valuation = value_checked(spec, settings, basis, out)
    content, notes = of_reserves(valuation, state, stay, zillmer, opening, experience)
    deliver(
        content,
        _text(content.summary, valuation._context.calendar),
        [*valuation.notes, *notes],
        out,
        form,
        valuation.inputs,
    )


def _text(summary: Mapping[str, Any], calendar: "PeriodCalendar | None") -> str:
    rows = summary["years"]
    names = [name for name in rows[0] if name != "t"]
    split, places = names.index("paid_up_factor"), money_places(rows, names)
    parts = [heading(summary)]
    for title, group in (
        (
            f"Reserves in state {printable(summary['state'])} (asset share: in any state)",
            names[:split],
        ),
        ("The year from t, and the amounts at risk at the policy year's end", names[split:]),
    ):
        if shown := [name for name in group if any(row[name] is not None for row in rows)]:
            filled = [row for row in rows if any(row[name] is not None for name in shown)]
            laid_out = table(filled, ["t", *shown], places, ["paid_up_factor"], calendar=calendar)
            parts.append(f"{title}\n{laid_out}")
    return "\n\n".join(parts)
