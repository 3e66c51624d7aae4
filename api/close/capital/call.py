"""`thiele.capital`."""

from collections.abc import Mapping
from typing import Any

from ....registry.plugins import default_registry
from ....specs.language.regime import Regime
from ....specs.load.regimes import RegimeSource, load_regime
from ...books.arguments import load_specs
from ...policy.loading import SpecSource
from ..dated_books import DatedBook
from .chunk_losses import RunOffMethod
from .result import Capital
from .run import CapitalOptions, CapitalRun


def capital(
    spec: SpecSource | Mapping[str, SpecSource],
    policies: Any,
    /,
    regime: RegimeSource | None = None,
    run_off: RunOffMethod = "exact",
    *,
    assets: Any = None,
    volumes: Mapping[str, float] | None = None,
    basis: str | None = None,
    spec_column: str | None = None,
    scheduler: Any = None,
    **fields: Any,
) -> Capital:
    """Give a book's best estimate, its loss in each of a regime's stresses, their totals and its risk margin.

    `regime` is a name such as "solvency2-2016", a TOML file, or a mapping of the same shape. For the margin,
    `run_off` works capital out afresh in each year if "exact", scales it by the best estimate if
    "proportional", and is skipped if "none". `assets` are risk-free payments to set against the stresses of
    interest: amounts by year, or a file or frame with the columns t and amount. `volumes` gives the true
    figures for any of the regime's measures of size, such as last year's premiums. The other arguments are
    those of `value_portfolio`. A policy that fails in any stress is left out of every figure, and listed.
    """
    options = CapitalOptions(find_regime(regime), run_off, assets, volumes or {})
    book = DatedBook(load_specs(spec, spec_column), policies, spec_column, scheduler, basis, fields)
    return CapitalRun(book, options).result()


def find_regime(source: RegimeSource | None) -> Regime:
    """Load a regime by the name that a plugin has given it, from a file, or from a mapping."""
    return load_regime(source, default_registry().regimes)
