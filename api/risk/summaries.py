"""Risk figures as plain data, for the command."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

from ...solvers.analysis.cross_check import CrossCheck
from ..display.description import Headline, NumberStyle, ResultDocument, in_words
from ..display.run_context import RunContext, data_table
from ..output.content import ResultContent, of_analysis
from ..policy.description import policy_subject, solved_headlines
from ..policy.risk import BAND_SIMULATIONS, SIMULATIONS
from ..policy.valuation import Valuation
from .portfolio import PortfolioRisk

if TYPE_CHECKING:
    import polars as pl

_STYLES: dict[str, NumberStyle] = {
    **dict.fromkeys(("skewness", "loading_factor", "loading_error"), "number"),
    **dict.fromkeys(("level", "loading_chance", "seed"), "years"),
    "lives": "count",
}


def content_of_tables(
    figures: Mapping[str, Any],
    tables: "Mapping[str, pl.DataFrame]",
    main: str,
    opening: ResultDocument,
    context: RunContext,
) -> ResultContent:
    """Make the content of a file from figures and tables. A CSV or Parquet file holds the table `main`.

    `opening` has the heading and the headline figures of the workbook and the page.
    """
    import polars as pl

    flat: dict[str, Any] = {}
    for key, given in figures.items():
        if isinstance(given, Mapping):
            flat |= {f"{key}_{name}": x for name, x in given.items()}
        elif given is not None:
            flat[key] = given
    summary = data_table("Summary", pl.DataFrame([flat]), _STYLES, workbook_only=True)
    shown = [context.table(key, rows, _STYLES) for key, rows in tables.items()]
    return of_analysis(figures, tables, main, replace(opening, tables=[summary, *shown]), context)


def _subject(valuation: Valuation) -> dict[str, Any]:
    return {
        "product": valuation.product,
        "solved": dict(valuation.solved),
        "t": valuation.duration,
        "state": valuation.state,
    }


def of_policy(
    valuation: Valuation,
    quantiles: list[float] | None,
    level: float,
    state: str | None,
    simulations: int | None,
    seed: int,
) -> ResultContent:
    """One policy's quantiles, bands and yearly variances, as the content of a file.

    The bands are for `state`, which is taken as just entered unless it is the valuation's. `quantiles` and
    `simulations` have their usual values if None.
    """
    stay = None if state in (None, valuation.state) else 0.0
    count = SIMULATIONS if simulations is None else simulations
    spread = valuation.distribution(simulations=count, seed=seed)
    tables = {"quantiles": spread._quantile_rows(quantiles)}
    count = BAND_SIMULATIONS if simulations is None else simulations
    tables["bands"] = valuation.bands(None, state, stay, level=level, simulations=count, seed=seed)
    tables["variance_by_year"] = valuation.variance_by_year()
    figures = {
        **_subject(valuation),
        "reserve": valuation.reserve(),
        "standard_deviation": valuation.variance() ** 0.5,
        "method": spread.method,
        "level": level,
        "bands_state": state or valuation.state,
    }
    context = valuation._context.with_settings(level=level, state=state, simulations=simulations, seed=seed)
    headlines = [
        *solved_headlines(valuation.solved),
        *(Headline(in_words(key), figures[key]) for key in ("reserve", "standard_deviation", "method")),
        Headline("Share within the bands", level, "rate"),
    ]
    opening = context.document(
        f"Risk: {valuation.product}", policy_subject(valuation._policy, context), headlines
    )
    return content_of_tables(figures, tables, "bands", opening, context)


def of_portfolio(
    risk: PortfolioRisk, quantiles: list[float] | None, chance: float | None, assets: float
) -> ResultContent:
    """A portfolio's moments and quantiles as the content of a file, with the loading for `chance` unless
    None.
    """
    tables = {"quantiles": risk._quantile_rows(quantiles)}
    figures: dict[str, Any] = {
        "lives": risk.lives,
        "rejected": len(risk.rejected),
        "reserve": risk.mean,
        "standard_deviation": risk.standard_deviation,
        "skewness": risk.skewness,
        "method": risk.method,
        "loading": None
        if chance is None
        else {"chance": chance, "assets": assets, **asdict(risk.loading(chance, assets))},
    }
    opening, context = risk._document(), risk._context
    if loading := figures["loading"]:
        context = context.with_settings(loss_chance=chance, assets=assets)
        factor = Headline(
            f"Factor on premiums for a {100 * loading['chance']:g}% chance of loss",
            loading["factor"],
            "number",
        )
        opening = replace(opening, headlines=[*opening.headlines, factor])
    return content_of_tables(figures, tables, "quantiles", opening, context)


def of_check(valuation: Valuation, checked: CrossCheck) -> ResultContent:
    """The comparisons of a check as the content of a file."""
    import polars as pl

    rows = [{**asdict(comparison), "agrees": comparison.agrees} for comparison in checked.comparisons]
    table = pl.DataFrame(rows, schema_overrides={"name": pl.String}, infer_schema_length=None)
    context, figures = valuation._context, {**_subject(valuation), "agrees": checked.agrees}
    verdict = [Headline("The methods agree", "yes" if checked.agrees else "no")]
    opening = context.document(
        f"Check: {valuation.product}", policy_subject(valuation._policy, context), verdict
    )
    return content_of_tables(figures, {"figures": table}, "figures", opening, context)
