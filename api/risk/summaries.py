"""Risk figures as plain data, for the command."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from ...solvers.analysis.cross_check import CrossCheck
from ..output.content import ResultContent
from ..policy.distribution import Distribution
from ..policy.risk import BAND_SIMULATIONS, SIMULATIONS
from ..policy.valuation import Valuation
from .portfolio import PortfolioRisk

if TYPE_CHECKING:
    import polars as pl

QUANTILES = (0.005, 0.025, 0.5, 0.95, 0.975, 0.995)


def quantile_rows(distribution: Distribution, asked: list[float] | None) -> "pl.DataFrame":
    """Give a row for each level `asked`, or each usual one, with its quantile, tail mean and their errors."""
    import polars as pl

    p = asked or list(QUANTILES)
    names = ("quantile", "quantile_error", "tail_mean", "tail_mean_error")
    return pl.DataFrame({"p": p, **{name: getattr(distribution, name)(p) for name in names}})


def content_of_tables(
    figures: Mapping[str, Any], tables: "Mapping[str, pl.DataFrame]", main: str
) -> ResultContent:
    """Make the content of a file from figures and tables. A CSV or Parquet file holds the table `main`."""
    import polars as pl

    summary = {**figures, **{name: table.to_dicts() for name, table in tables.items()}}
    flat: dict[str, Any] = {}
    for key, given in figures.items():
        if isinstance(given, Mapping):
            flat |= {f"{key}_{name}": x for name, x in given.items()}
        elif given is not None:
            flat[key] = given
    first = pl.DataFrame([flat])
    sheets = {
        "Summary": first,
        **{name.replace("_", " ").capitalize(): table for name, table in tables.items()},
    }
    return ResultContent(summary, lambda: summary, lambda: tables[main], lambda: sheets)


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
    tables = {"quantiles": quantile_rows(spread, quantiles)}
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
    return content_of_tables(figures, tables, "bands")


def of_portfolio(
    risk: PortfolioRisk, quantiles: list[float] | None, chance: float | None, assets: float
) -> ResultContent:
    """A portfolio's moments and quantiles as the content of a file, with the loading for `chance` unless
    None.
    """
    tables = {"quantiles": quantile_rows(risk, quantiles)}
    figures = {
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
    return content_of_tables(figures, tables, "quantiles")


def of_check(valuation: Valuation, checked: CrossCheck) -> ResultContent:
    """The comparisons of a check as the content of a file."""
    import polars as pl

    rows = [{**asdict(comparison), "agrees": comparison.agrees} for comparison in checked.comparisons]
    table = pl.DataFrame(rows, schema_overrides={"name": pl.String}, infer_schema_length=None)
    return content_of_tables({**_subject(valuation), "agrees": checked.agrees}, {"figures": table}, "figures")
