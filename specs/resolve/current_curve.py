"""`interest = "current"`: discounting by the curve that a scenario has on the day when a value is read."""

from collections.abc import Mapping
from itertools import pairwise

from ..errors import ThieleError, show
from ..language.scenarios import CURRENT, Generated, Paths, shocks_of
from ..model import operations as ops
from ..model.expression import Expr, T, apply, field, substitute
from ..model.nested import READ_AT
from ..model.paths import path_tables
from .basis_paths import paths_of
from .indices import log_index
from .names import BasisEntry
from .path_entries import generator_names, growth_series, trend_of
from .scope import Context, Scope


def is_current(scope: Scope) -> bool:
    """Whether the scope's interest is "current", where the spec has no name of its own that is spelt so."""
    named = scope.meanings.get("interest")
    is_word = isinstance(named, BasisEntry) and isinstance(named.entry, str) and named.entry == CURRENT
    return is_word and not scope.knows(CURRENT)


def current_log_index(scope: Scope) -> Expr:
    """Give minus the logarithm of the price, at the time in the field `READ_AT`, of 1 that is due at `t`.

    The prices are those of the basis that is being valued. Without paths they are its forward prices.
    """
    valued, own = scope.valued, scope.meanings["interest"]
    assert isinstance(own, BasisEntry)
    if valued is None or is_current(valued):
        raise ThieleError(
            '"current" is the curve of another basis on a later day, so nothing can be valued on this basis '
            f"by itself. Read it in a formula, as in pv('{scope.basis or 'quote'}', 'annuity').",
            key=own.key,
        )
    if own.options or not isinstance(named := valued.meanings.get("interest"), BasisEntry):
        raise ThieleError(
            '"current" takes no options, and needs interest in [basis]. Correct it.', key=own.key
        )
    return -log_bond_price(valued, "interest", named, field(READ_AT), T)


def log_bond_price(scope: Scope, name: str, named: BasisEntry, on: Expr, due: Expr) -> Expr:
    """Give the logarithm of the price at the time `on` of 1 at the time `due`, by the entry `name`.

    Both times are in years since entry. Between scenario dates, the yields of the last date hold.
    """
    if isinstance(named.entry, str) and isinstance(alias := scope.meanings.get(named.entry), BasisEntry):
        with scope.resolving(name, named.key):
            return log_bond_price(scope, named.entry, alias, on, due)
    if not isinstance(named.entry, Paths | Generated):
        logs = log_index(scope, name, named)
        if any(path_tables([logs])):
            message = f'"current" needs bond prices, and {name} is a formula of paths, which has none.'
            raise ThieleError(f"{message} Give it a model, or paths with yields.", key=named.key)
        return substitute(logs, {T: on}) - substitute(logs, {T: due})
    series, basis, now = growth_series(scope, name, named), paths_of(scope), scope.valuation_time()
    maturity = due - on
    if isinstance(named.entry, Paths):
        if named.entry.yields == "flat":
            return -series.force(on - now, basis.scenario, known_at_start=True) * maturity
        if not (yields := basis.of(name).yields):
            raise ThieleError(
                f'"current" needs each day\'s curve, and the paths of {name} have none. Add their columns, '
                'as in yields = { 1 = "y1", 10 = "y10" }; or yields = "flat" if a step\'s rate is known at '
                "its start and is the whole curve.",
                key=named.key,
            )
        return -_log_growth(
            {years: of.level(on - now, basis.scenario) for years, of in yields.items()}, maturity
        )
    generator = basis.generators[name].generator
    if (formula := generator.log_bond_price()) is None:
        message = f'"current" needs bond prices, and {show(generator.name)} gives none.'
        raise ThieleError(f"{message} Use hull-white or vasicek, or paths with yields.", key=named.key)
    date = series.step(on - now) / series.frequency
    names = {**generator_names(scope, name, on - now), "date": date, "maturity": maturity}
    own = scope.quantity(formula, named.key, Context(bound=tuple(names.items())))
    scope.forget(lambda value: value is own)  # it is no rate, and no check of rates could evaluate it
    for shock in shocks_of(named.entry):
        spot = apply("expm1", -own / maturity) * shock.times + shock.plus
        own = ops.choose(ops.equal(maturity, 0), 0, -maturity * apply("log1p", spot))
    if (trend := trend_of(scope, name, named)) is None:
        return own
    return own + log_bond_price(scope, *trend, now + date, now + date + maturity)


def _log_growth(spots: Mapping[float, Expr], maturity: Expr) -> Expr:
    """Give the logarithm of the growth to a maturity, from spot forces at rising maturities.

    Forward rates are level between two maturities. The first spot holds before them, and the last beyond.
    """
    knots = list(spots)
    parts = [spots[knots[0]] * ops.least(maturity, knots[0])]
    for low, high in pairwise(knots):
        forward = (spots[high] * high - spots[low] * low) / (high - low)
        parts.append(forward * (ops.greatest(ops.least(maturity, high), low) - low))
    return ops.total([*parts, spots[knots[-1]] * ops.greatest(maturity - knots[-1], 0)])
