"""Explanations, reserves, profits and sensitivities as plain data, for files and the command."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...specs.arrays import Flags, Floats
from ...specs.errors import ThieleError
from ...specs.model.expression import SAME_DATE
from ..books.profits import BookProfitTest
from ..books.sensitivities import Sensitivities
from ..display.description import Headline, NumberStyle, ResultDocument, ResultTable
from ..display.run_context import RunContext, data_table
from ..policy.at_risk import target_states
from ..policy.cohort import locate_errors
from ..policy.description import policy_context, policy_subject, solved_headlines
from ..policy.explanation import FEWEST_SHOWN, YEARS_SHOWN, Explanation, period_projection
from ..policy.profit import ProfitTest
from ..policy.profit_measures import profit_measures
from ..policy.valuation import Valuation
from .content import ResultContent, of_analysis

if TYPE_CHECKING:
    import polars as pl

_STYLES: dict[str, NumberStyle] = {
    **dict.fromkeys(("risk_discount", "irr", "margin"), "rate"),
    **dict.fromkeys(("t", "payback"), "years"),
}


def _content(
    figures: Mapping[str, Any],
    tables: "Mapping[str, pl.DataFrame]",
    document: ResultDocument,
    context: RunContext,
) -> ResultContent:
    """Make the content of a file from single figures and tables. A flat file holds only the first table.

    The workbook has the sheets of `document`, and then the figures as a list for programs to read.
    """
    import polars as pl

    plain = [
        (name, *((None, figure) if isinstance(figure, float) else (str(figure), None)))
        for name, figure in figures.items()
        if isinstance(figure, str | float | bool)
    ]
    schema = pl.Schema({"figure": pl.String(), "name": pl.String(), "value": pl.Float64()})
    styles = [_STYLES.get(name, "money") for name, *_ in plain]
    listed = data_table(
        "Summary", pl.DataFrame(plain, schema, orient="row"), workbook_only=True, row_styles=styles
    )
    document = replace(document, tables=[*document.tables, listed])
    return of_analysis(figures, tables, next(iter(tables)), document, context)


def _policy_document(valuation: Valuation, title: str, table: ResultTable) -> ResultDocument:
    context = valuation._context
    subject, headlines = policy_subject(valuation._policy, context), solved_headlines(valuation.solved)
    return context.document(f"{title}: {valuation.product}", subject, headlines, [table])


def of_explanation(valuation: Valuation, explanation: Explanation) -> ResultContent:
    """An explanation of a reserve as the content of a file."""
    figures = {
        "product": valuation.product,
        "solved": valuation.solved,
        "t": explanation.t,
        "state": explanation.state,
        "reserve": explanation.reserve,
    }
    tables = {"periods": explanation.periods, "payments": explanation.payments, "rates": explanation.rates}
    return _content(figures, tables, explanation._document(), explanation._context)


def of_service_table(valuation: Valuation, table: "pl.DataFrame") -> ResultContent:
    """A service table as the content of a file."""
    shown = data_table("Service table", table, dict.fromkeys(table.columns[2:], "count"))
    document = _policy_document(valuation, "Service table", shown)
    return _content({"product": valuation.product}, {"service_table": table}, document, valuation._context)


def of_profit_test(
    test: ProfitTest, by_state: bool, premium: float | None
) -> tuple[ResultContent, list[str]]:
    """A profit test as the content of a file, and the reason for each measure that has no meaning.

    `premium` is the premium for a target margin, or None if none was asked for.
    """
    figures: dict[str, Any] = {"product": test._policy.product, "solved": test._policy.solved}
    figures |= {"reserves": test.reserves, "reserving": test.reserving or "basis"}
    figures |= {"experience": test.experience or "basis", "risk_discount": test.risk_discount}
    measures, notes = profit_measures(test)
    figures |= measures
    tables, document = {"periods": test.periods}, test._document()
    if premium is not None:
        figures["premium_for_margin"] = premium
        document = replace(
            document, headlines=[*document.headlines, Headline("Premium for the margin", premium)]
        )
    if by_state:
        tables["by_state"] = test.by_state
        document = replace(
            document, tables=[*document.tables, test._context.table("by_state", test.by_state)]
        )
    return _content(figures, tables, document, test._context), notes


def of_book_profit_test(test: BookProfitTest) -> tuple[ResultContent, list[str]]:
    """A book's profit test as the content of a file, and the reason for each measure that has no meaning.

    With groups, a flat file holds the periods of each group.
    """
    figures: dict[str, Any] = {
        "product": test.product,
        "policies": test.valued,
        "rejected": len(test.rejected),
    }
    figures |= {"reserves": test.reserves, "risk_discount": test.risk_discount}
    measures, notes = profit_measures(test)
    return _content(figures | measures, test._tables(), test._document(), test._context), notes


def of_sensitivities(compared: Sensitivities) -> ResultContent:
    """The scenarios of a sensitivity analysis as the content of a file."""
    tables = {"scenarios": compared.table, "rejected": compared.rejected}
    return _content({"repriced": compared.repriced}, tables, compared._document(), compared._context)


def of_reserves(
    valuation: Valuation,
    state: str | None,
    stay: float | None,
    zillmer: float | None,
    opening: float | None,
    experience: str | None,
) -> tuple[ResultContent, list[str]]:
    """A row a year for a life that stays in a state, and the reason for each gap in a column."""
    import polars as pl

    v = valuation
    with locate_errors(v._policy.spec):
        start, _ = v._policy.queries(None, state, stay)
        projection = period_projection(v._policy, start, 1, max(v.duration, 0) + YEARS_SHOWN)
        source = int(start.state[0])
        likely = (projection.probabilities * projection.can_pay)[source] > FEWEST_SHOWN
        times = projection.marks[: 1 + np.flatnonzero(likely).max(initial=0)]
    if zillmer is not None:
        v.net_reserve(state=state, stay=stay, zillmer=zillmer)  # what was asked for by name may not be a gap
    if opening is not None or experience is not None:
        v.asset_share(opening=opening, experience=experience)
    notes: dict[str, list[str]] = {}

    def column(name: str, figure: Callable[[Floats], Floats], rows: Flags | None = None) -> dict[str, Floats]:
        values = np.full(len(times), np.nan)
        chosen = np.ones(len(times), dtype=bool) if rows is None else rows
        causes: list[str] = []
        values[chosen] = _where_possible(figure, times[chosen], causes)
        for cause in causes[:1]:
            notes.setdefault(cause, []).append(name)
        return {name: values}

    def in_state(method: Callable[..., Any], **options: Any) -> Callable[[Floats], Any]:
        """Make a function of time for a life in the state, whose stay runs on from the first row."""
        return lambda t: method(t, state, None if stay is None else stay + t - times[0], **options)

    @cache
    def split(times: tuple[float, ...]) -> Any:
        return in_state(v.premium_split)(np.array(times))

    def part(name: str) -> Callable[[Floats], Floats]:
        return lambda t: getattr(split(tuple(t)), name)

    def at_year_end(target: str, t: Floats) -> Any:
        return in_state(v.amount_at_risk, to=target)(np.minimum(np.floor(t + SAME_DATE) + 1, v.term))

    begins, begun = times < v.term - SAME_DATE, times > -SAME_DATE
    columns = {"t": times, **column("gross", in_state(v.reserve)), **column("net", in_state(v.net_reserve))}
    columns["expense"] = columns["gross"] - columns["net"]
    columns |= column("initial", in_state(v.initial_reserve), begins)
    columns |= column("retrospective", lambda t: v.retrospective_reserve(t, state), begun)
    columns |= column("preliminary_term", in_state(v.net_reserve, preliminary_term=True))
    if zillmer is not None:
        columns |= column("zillmer", in_state(v.net_reserve, zillmer=zillmer))
    columns |= column("asset_share", partial(v.asset_share, opening=opening, experience=experience), begun)
    columns |= column("paid_up_factor", in_state(v.paid_up_factor), begins)
    columns |= column("net_premium", in_state(v.net_premium), begins)
    for name in ("premium", "expenses", "savings", "risk"):
        columns |= column(name, part(name), begins)
    for target in (v.states[number] for number in target_states(v._policy, source)):
        columns |= column(f"at_risk_{target}", partial(at_year_end, target), begins & begun)
    figures = {"product": v.product, "solved": v.solved, "state": v.states[source]}
    rows, asked = pl.DataFrame(columns, nan_to_null=True), {"state": state, "stay": stay, "zillmer": zillmer}
    context = policy_context(v._policy).with_settings(**asked, opening=opening, experience=experience)
    content = _content(
        figures, {"years": rows}, _policy_document(v, "Reserves", context.table("years", rows)), context
    )
    return content, [f"{', '.join(names)}: {cause}" for cause, names in notes.items()]


def _where_possible(figure: Callable[[Floats], Floats], times: Floats, causes: list[str]) -> Floats:
    """Evaluate `figure`, with NaN at the times that it refuses. Add the reasons to `causes`."""
    try:
        return figure(times) if len(times) else times
    except ThieleError as error:
        # A cause that is met again and again is not about the time.
        if len(times) == 1 or (len(causes) > 1 and causes[-2:] == [error.message] * 2):
            causes.append(error.message)
            return np.full(len(times), np.nan)
    return np.concatenate([_where_possible(figure, half, causes) for half in np.array_split(times, 2)])
