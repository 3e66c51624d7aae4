"""Basis entries as indices: what a yearly rate, a force or a curve accumulates to from the valuation date."""

from functools import partial
from math import inf, log1p

import numpy as np

from ..errors import ThieleError, at_key
from ..language.basis import Curve, Rate
from ..language.extrapolation import Extrapolation
from ..language.scenarios import Generated, Paths
from ..model import operations as ops
from ..model.curves import curve_force, curve_log_index, until_its_end
from ..model.expression import ENTRY, SOLVER_OPS, Expr, T, apply, inner_expressions, walk
from ..model.extrapolation import extrapolate
from ..model.limited_index import LimitedIndex
from ..model.operators import PathTable
from ..model.tables import CurvePoints
from .curve_inputs import CurveReader, points_with_spread
from .names import BasisEntry
from .path_entries import accumulated, own_force, own_log_index, trend_of
from .rates import resolve_rate
from .scope import HERE, Context, Scope

_YEARS_TABULATED = 300


def log_growth(rate: Expr, key: str) -> Expr:
    """The force that equals an annual effective rate. From -100% down it gives an error at `key`."""
    way_out = ". It must be above -100%."
    return apply("log1p", ops.require(rate, ops.exceeds(rate, -1), key, "the rate is ", rate, way_out))


def log_index(scope: Scope, name: str, named: BasisEntry) -> Expr:
    """The logarithm of what 1 on the valuation date has grown to by `t`, at the basis entry `name`."""
    key, entry, now = named.key, named.entry, scope.valuation_time()
    if isinstance(entry, Curve):
        points = _points(scope, named, entry)
        with at_key(key):
            read = CurveReader(scope.resources, key, entry, points)
            return _noted(scope, curve_log_index(entry, points, T - now, key, name, read))
    if isinstance(entry, Paths | Generated):
        own = own_log_index(scope, name, named)
        if (trend := trend_of(scope, name, named)) is None:
            return own
        with scope.resolving(f"the trend of {name}", key):
            return log_index(scope, *trend) + own
    return accumulated(scope, entry_force(scope, name, named))


def entry_force(scope: Scope, name: str, named: BasisEntry) -> Expr:
    """The force at `t` of the basis entry `name`. `named` may also be a generator's own trend."""
    key, entry, has_name = named.key, named.entry, scope.meanings.get(name) is named
    if isinstance(entry, Curve):
        rate = curve_rate(scope, name, named, entry, HERE)
        return rate.args[0] if rate.op == "expm1" else apply("log1p", rate)
    if isinstance(entry, Paths | Generated):
        force = own_force(scope, name, named)
        if (trend := trend_of(scope, name, named)) is not None:
            with scope.resolving(f"the trend of {name}", key):
                force = entry_force(scope, *trend) + force
        scope.log_indices[force] = log_index(scope, name, named)
        return force
    if isinstance(entry, Rate):
        if entry.form not in ("force", "by", "of"):
            raise ThieleError('write an annual rate, { force = 0.03 } or { curve = "file" }.', key=key)
        force = resolve_rate(scope, name if has_name else entry, key, HERE).force
    else:
        force = log_growth(scope.quantity(name if has_name else entry, key), key)
    if ENTRY in force.reads:
        raise ThieleError(f"{name} is the same in every state, so it cannot read the stay.", key=key)
    return force


def curve_rate(scope: Scope, name: str, named: BasisEntry, curve: Curve, context: Context) -> Expr:
    """The annual effective forward rate of the basis entry `name`, a curve, at the context's time."""
    points = _points(scope, named, curve)
    with at_key(named.key):
        read = CurveReader(scope.resources, named.key, curve, points)
        force = curve_force(curve, points, context.time - scope.valuation_time(), named.key, name, read)
    return apply("expm1", _noted(scope, force))


def limited_log_growth(
    scope: Scope, name: str, floor: float, cap: float, start: Expr, whole_years: Expr
) -> Expr | None:
    """The logarithm of an index's growth from `start`, with each year's held between two annual rates.

    It is read from a table, and so is as quick from any start. None means that the basis entry `name` is
    not a curve that allows this.
    """
    named = scope.meanings[name]
    if (
        not (isinstance(named, BasisEntry) and isinstance(curve := named.entry, Curve))
        or curve.between == "step"
    ):
        return None
    points, elapsed = _points(scope, named, curve), start - scope.valuation_time()
    years = _YEARS_TABULATED if curve.beyond else float(points.maturities[-1])
    index = LimitedIndex(points, log1p(floor) if floor > -1 else -inf, log1p(cap), years)
    is_input = f"{named.key}.curve" in scope.resources.tracer.written
    if is_input and index.rests_on_limit:
        return None
    limited = index.points(everywhere=is_input)
    read = partial(CurveReader(scope.resources, named.key, curve, points).of_limited, index)
    ended = curve.model_copy(update={"beyond": None})
    first, last = (
        curve_log_index(ended, limited, x, named.key, name, read) for x in (elapsed, elapsed + whole_years)
    )
    growth = (
        last - first
        if curve.beyond
        else until_its_end(last - first, points, elapsed + whole_years, named.key, name)
    )
    return _noted(scope, ops.choose(ops.equal(whole_years, 0), 0, growth))


def reads_curve(scope: Scope, value: Expr) -> bool:
    """Whether a value that this scope has resolved depends on a curve or paths, which start today."""
    parts = walk([value], lambda e: (*e.args, *(inner_expressions(e.data) if e.op in SOLVER_OPS else ())))
    return any(
        isinstance(part.data, PathTable) or (part.op == "take" and part.data in scope.curve_tables)
        for part in parts
    )


def quoted_points(scope: Scope, named: BasisEntry, curve: Curve) -> CurvePoints:
    """The points of a basis entry's curve as its file has them, with its spread."""
    if named.options:
        raise ThieleError("a curve takes no options. Name the whole curve here.", key=named.options[0][0])
    points = points_with_spread(scope.resources, named.key, curve)
    scope.resources.sources[named.key] = points.name
    return points


def _points(scope: Scope, named: BasisEntry, curve: Curve) -> CurvePoints:
    """The points that a valuation reads: those of the file, or of the whole curve if it is extrapolated."""
    points = quoted_points(scope, named, curve)
    if not isinstance(rule := curve.beyond, Extrapolation):
        return points
    return scope.resources.read(f"{named.key}.beyond", lambda *_: _extrapolated(points, rule))


def _extrapolated(points: CurvePoints, rule: Extrapolation) -> CurvePoints:
    whole = extrapolate(points, rule)
    return CurvePoints(points.name, whole.knots[1:], np.exp(-whole.logs[1:]), "discount")


def _noted(scope: Scope, from_curve: Expr) -> Expr:
    """Record the tables of an expression that was made from a curve, for `reads_curve`."""
    scope.curve_tables.update(part.data for part in walk([from_curve]) if part.op == "take")
    return from_curve
