"""Basis entries that have paths, as the expressions that discounting, accounts and formulas read."""

from dataclasses import replace

from ..errors import ThieleError, show
from ..language.base import is_number
from ..language.generator import LOG_INDEX
from ..language.scenarios import Generated, shocks_of
from ..model import operations as ops
from ..model.expression import ONE, Expr, T, apply, const
from ..model.paths import GrowthSeries
from .basis_paths import paths_of
from .names import BasisEntry
from .scope import Context, Scope
from .trends import written_trend


def growth_series(scope: Scope, name: str, named: BasisEntry) -> GrowthSeries:
    """Give the index of an entry with paths, without its trend. An entry that has no index is refused."""
    if (series := paths_of(scope).of(name).growth) is None:
        raise ThieleError(f"{name} is no rate of interest or growth, so it has no index.", key=named.key)
    if named.options:
        raise ThieleError("these paths take no options. Give the whole entry here.", key=named.options[0][0])
    return series


def own_log_index(scope: Scope, name: str, named: BasisEntry) -> Expr:
    """Give the logarithm of an entry's index at `t`, without its trend."""
    growth_series(scope, name, named)
    basis, elapsed = paths_of(scope), T - scope.valuation_time()
    return basis.read(name, LOG_INDEX, lambda series: series.log_index(elapsed, basis.scenario))


def own_force(scope: Scope, name: str, named: BasisEntry) -> Expr:
    """Give an entry's force in the step that runs at `t`, without its trend."""
    growth_series(scope, name, named)
    basis, elapsed = paths_of(scope), T - scope.valuation_time()
    return basis.read(name, LOG_INDEX, lambda series: series.force(elapsed, basis.scenario))


def trend_of(scope: Scope, name: str, named: BasisEntry) -> tuple[str, BasisEntry] | None:
    """Give the drift or the curve that a generated entry follows, as an entry with a name; None if none."""
    drawn = paths_of(scope).generators.get(name)
    if drawn is None or drawn.generator.trend is None:
        return None
    assert isinstance(named.entry, Generated)
    entries = [entry for entry, meaning in scope.meanings.items() if isinstance(meaning, BasisEntry)]
    trend = written_trend(named.entry, type(drawn.generator), named.key, entries)
    if isinstance(trend, str) and isinstance(other := scope.meanings.get(trend), BasisEntry):
        return trend, other
    if trend == "interest":
        raise ThieleError("interest is needed. Add interest = 0.03 to [basis].", key="basis.interest")
    return name, BasisEntry(f"{named.key}.{drawn.generator.trend}", trend)


def level_value(scope: Scope, name: str, named: BasisEntry, context: Context) -> Expr:
    """Resolve an entry with paths but no index: a level from a file, or a generated force of mortality."""
    value = _level(scope, name, named, context)
    for key, options in named.options:
        if options.scale is None or options.model_fields_set != {"scale"}:
            message = f'these paths take no option but scale. Write a new rate with of = "{name}".'
            raise ThieleError(message, key=key)
        value *= scope.quantity(options.scale, f"{key}.scale", context)
    for shock in shocks_of(named.entry):
        value = value * shock.times + shock.plus
    return value


def _level(scope: Scope, name: str, named: BasisEntry, context: Context) -> Expr:
    basis, elapsed = paths_of(scope), context.time - scope.valuation_time()
    if name not in basis.generators:
        return basis.of(name).levels[""].level(elapsed, basis.scenario)
    generator = basis.generators[name].generator
    if (formula := generator.force()) is None:
        message = f'the generator {show(generator.name)} gives neither "log_index" nor a force. Correct it.'
        raise ThieleError(message, key=named.key)
    # Models of mortality are fitted to whole years of age.
    whole_age = ops.floor(scope.entry_age(context) + context.time)
    bound = {**generator_names(scope, name, elapsed), "age": whole_age}
    for parameter in generator.formulas:
        written, key = getattr(generator, parameter), f"{named.key}.{parameter}"
        bound[parameter] = scope.quantity(written, key, replace(context, bound=(("age", whole_age),)))
    return scope.quantity(formula, named.key, replace(context, bound=tuple(bound.items())))


def generator_names(scope: Scope, name: str, elapsed: Expr) -> dict[str, Expr]:
    """Give what a generator's formulas may read: its numeric parameters, and its series at one time."""
    basis = paths_of(scope)
    generator = basis.generators[name].generator
    names = {word: const(value) for word, value in generator if is_number(value)}

    def level(label: str) -> Expr:
        return basis.read(name, label, lambda series: series.level(elapsed, basis.scenario))

    levels = {label: level(label) for label in basis.of(name).levels}
    return {**names, **basis.generators[name].inputs, **levels}


def accumulated(scope: Scope, force: Expr) -> Expr:
    """Integrate a force from the valuation date to `t`. A path's own force is read from its index instead."""
    now, terms = scope.valuation_time(), _terms(force) if scope.log_indices else []
    if not any(term in scope.log_indices for term in terms):
        return ops.integral(force, now, T)
    return ops.total([scope.log_indices.get(term) or ops.integral(term, now, T) for term in terms])


def _terms(force: Expr) -> list[Expr]:
    """Split a force into terms that add up to it, where it is the logarithm of a product of yearly
    factors.
    """
    if force.op == "add" and force.args[0].op == "log1p":
        return [*_terms(force.args[0]), force.args[1]]
    if force.op != "log1p":
        return [force]
    rate = force.args[0].args[0] if force.args[0].op == "require" else force.args[0]
    if rate.op == "expm1":
        return [rate.args[0]]
    return _logs_of_factors(rate.args[0]) if rate.op == "sub" and rate.args[1] is ONE else [force]


def _logs_of_factors(product: Expr) -> list[Expr]:
    if product.op == "mul":
        return [term for factor in product.args for term in _logs_of_factors(factor)]
    if product.op == "div":
        return [*_logs_of_factors(product.args[0]), -apply("log", product.args[1])]
    if product.op == "add" and ONE in product.args:
        return _terms(apply("log1p", product.args[product.args[0] is ONE]))
    return [apply("log", product)]
