"""Every series of a basis's scenarios as an expression, so that it can be written out and tested."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from ..errors import ThieleError
from ..language.scenarios import CURRENT, Generated, Paths
from ..model.expression import ONE, Expr, T, apply
from .basis_paths import paths_of
from .current_curve import log_bond_price
from .indices import log_index
from .names import BasisEntry
from .path_entries import generator_names, level_value
from .reserves import discount_factor
from .scope import HERE, Scope

_MATURITIES = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50)  # of the yields that a generator's bond prices are given as
_PRICES = re.compile(r"inflation|price|salary|wage|earnings|(?<![a-z])(cpi|rpi|hicp)", re.IGNORECASE)


@dataclass(frozen=True)
class ListedSeries:
    """One column of a table of paths, as an expression of `t` and the scenario. It can be read for `years`.

    An "asset" and a "rate" are indices that start at 1; only an asset can be bought and held. `discounted`
    is what the martingale test takes the mean of, and None if the series has no test. `expected` is what
    that mean should be, and None if that is not known.
    """

    name: str
    kind: Literal["asset", "rate", "level", "yield"]
    value: Expr
    years: float
    discounted: Expr | None = None
    expected: Expr | None = None


def listed_series(scope: Scope) -> list[ListedSeries]:
    """List the series of the scope's basis, which must have an entry with paths."""
    basis, listed = paths_of(scope), []
    for name, named in basis.entries.items():
        paths = basis.of(name)
        if paths.growth is not None:
            listed += [_index(scope, name, named, paths.growth.years), *_yields(scope, name, named)]
        elif name in basis.generators:
            names = generator_names(scope, name, T - scope.valuation_time())
            years = (len(paths.main.values) - 1) / paths.main.frequency
            listed += [
                ListedSeries(f"{name}_{label}", "level", names[label], years) for label in paths.levels
            ]
        else:
            years = (len(paths.main.values) - 1) / paths.main.frequency
            listed.append(ListedSeries(name, "level", level_value(scope, name, named, HERE), years))
    return listed


def _index(scope: Scope, name: str, named: BasisEntry, years: float) -> ListedSeries:
    index, entry = apply("exp", log_index(scope, name, named)), named.entry
    if name == "interest":
        expected = None
        if not isinstance(entry, Paths) or isinstance(entry.yields, dict):
            with suppress(ThieleError):  # a plugin's generator may have no bond prices
                expected = apply("exp", log_bond_price(scope, name, named, scope.valuation_time(), T))
        return ListedSeries(name, "rate", index, years, discount_factor(scope), expected)
    if isinstance(entry, Generated):
        is_asset = paths_of(scope).generators[name].generator.trend == "drift"
    else:
        is_asset = isinstance(entry, Paths) and entry.holds not in ("bond-yield", "discount")
    if not is_asset or _PRICES.search(name):
        return ListedSeries(name, "rate", index, years)
    if "interest" not in scope.meanings:
        return ListedSeries(name, "asset", index, years)
    return ListedSeries(name, "asset", index, years, index * discount_factor(scope), ONE)


def _yields(scope: Scope, name: str, named: BasisEntry) -> list[ListedSeries]:
    """List a file's yields, or a generator's if some basis reads them, as annual effective spot rates."""
    basis, spec = paths_of(scope), scope.resources.spec
    paths = basis.of(name)
    maturities: list[float] = list(paths.yields)
    is_read = name == "interest" and any(
        isinstance(other := entries.get("interest"), str) and other == CURRENT
        for entries in spec.bases.values()
    )
    if is_read and name in basis.generators and basis.generators[name].generator.log_bond_price():
        maturities = list(_MATURITIES)
    return [
        ListedSeries(
            f"{name}_{maturity:g}y",
            "yield",
            apply("expm1", -log_bond_price(scope, name, named, T, T + maturity) / maturity),
            paths.main.years,
        )
        for maturity in maturities
    ]
