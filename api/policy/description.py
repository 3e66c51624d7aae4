"""One policy's valuation as headline figures and tables, and the parts that a book's has too."""

from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

from ...specs.language.dates import day_number, years_between
from ...specs.model.expression import SAME_DATE
from ..display.description import Headline, ResultDocument, ResultTable, name_in_words, style_by_size
from ..display.markup import years
from ..display.periods import PeriodCalendar
from ..display.run_context import RunContext, column_label, figure_table
from .ceded import Reinsurance
from .priced_policy import PricedPolicy
from .scenario_valuation import ScenarioValuation


def policy_context(policy: PricedPolicy) -> RunContext:
    """Give what a policy's results were made from, with all the files that have been read for it so far."""
    request = policy.request
    dates, resources = request.calendar(), request.resources
    today, entry = dates.single_date("valuation_date"), dates.single_date("entry_date")
    calendar = PeriodCalendar(today, policy.duration) if today else None
    if (
        today
        and entry
        and abs(years_between(day_number(entry), day_number(today)) - policy.duration) < SAME_DATE
    ):
        calendar = PeriodCalendar(entry)  # so that each anniversary falls on its own day
    context = RunContext(request.provenance, (), dict(resources.sources), today, calendar)
    return context.with_files(resources.inputs)


def policy_subject(policy: PricedPolicy, context: RunContext) -> str:
    """Say in a sentence which policy is valued, when and on what basis."""
    when = f"{years(policy.duration)} years after entry" if policy.duration else "at entry"
    when = when.replace("1 years", "1 year") if policy.duration == 1 else when
    return f"One policy, {when}, in the state {policy.state}, {context.on_basis}."


def solved_headlines(solved: Mapping[str, float]) -> list[Headline]:
    """Give the fields that were solved for."""
    return [Headline(f"{name_in_words(name)} (solved)", x, style_by_size([x])) for name, x in solved.items()]


def reserve_headlines(
    reserve: float, reinsurance: Reinsurance | None, scenarios: ScenarioValuation | None, prefix: str = ""
) -> list[Headline]:
    """Give the reserve, and what treaties and scenarios add to it. `prefix` goes before the word reserve."""
    lines = [Headline(f"{prefix}{'gross ' * bool(reinsurance)}reserve".capitalize(), reserve)]
    if reinsurance:
        lines += [
            Headline("Ceded reserve", reinsurance.ceded),
            Headline("Net of reinsurance", reinsurance.net),
        ]
    if scenarios:
        further = {"Standard error": scenarios.standard_errors["reserve"], "Time value": scenarios.time_value}
        lines += [Headline(label, figure) for label, figure in further.items() if figure is not None]
    return lines


def value_tables(
    values: Mapping[str, float], premiums: Container[str], reserve: float, figures: Mapping[str, float]
) -> list[ResultTable]:
    """Give the present values by payment, with premiums deducted down to the reserve, and named figures."""
    lines = [Headline(name_in_words(name), x) for name, x in values.items() if name not in premiums]
    lines += [Headline(f"Less {name.replace('_', ' ')}", x) for name, x in values.items() if name in premiums]
    [present] = figure_table("Present values", "payment", [*lines, Headline("Reserve", reserve)])
    named = [Headline(column_label(name), x, style_by_size([x])) for name, x in figures.items()]
    return [
        replace(present, labels={"value": "Present value"}, totals=[-1], row_styles=()),
        *figure_table("Figures", "figure", named),
    ]


def treaty_tables(reinsurance: Reinsurance | None) -> list[ResultTable]:
    """Give the present values by treaty, with a total if there are several. Without any there is no table."""
    import polars as pl

    if reinsurance is None:
        return []
    treaties: list[tuple[str, Mapping[str, Any]]] = list(reinsurance.treaties.items())
    treaties += [("All treaties", vars(reinsurance))] * (several := len(treaties) > 1)
    kinds = ("recoveries", "commission", "premiums", "ceded")
    rows = pl.DataFrame([{"treaty": name, **{kind: x[kind] for kind in kinds}} for name, x in treaties])
    return [ResultTable("Present values by treaty", rows, totals=[-1] * several, overview_only=True)]


def describe_policy(
    policy: PricedPolicy,
    context: RunContext,
    reserve: float,
    figures: Mapping[str, float],
    reinsurance: Reinsurance | None,
    scenarios: ScenarioValuation | None,
) -> ResultDocument:
    """Describe a policy's figures on the valuation date."""
    premiums = {
        name for name, sign in zip(policy.model.payments, policy.model.signs, strict=True) if sign < 0
    }
    return context.document(
        f"Valuation: {policy.product}",
        policy_subject(policy, context),
        [*solved_headlines(policy.solved), *reserve_headlines(reserve, reinsurance, scenarios)],
        [*value_tables(policy.present_values, premiums, reserve, figures), *treaty_tables(reinsurance)],
        policy.notes,
    )
