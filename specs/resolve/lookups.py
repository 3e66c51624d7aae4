"""Look-up tables, called by their keys."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import product
from math import prod

import numpy as np

from ..arrays import Floats
from ..errors import ThieleError, show, suggest
from ..language.product import usual_sex
from ..model import operations as ops
from ..model.expression import ONE, Expr, TimeDependence
from ..model.tables import LookupRows
from .fields import RowFault
from .names import NamedTable
from .operators import TextValue, Value, as_number, is_about_sex, number, same_text
from .scope import Scope

_MOST_CELLS = 20_000_000


def look_up(scope: Scope, name: str, named: NamedTable, arguments: Sequence[Value]) -> Expr:
    """Resolve a call of a look-up table. Text keys choose rows at once, and numbers stay expressions."""
    table = named.table
    labels = [f"column {key}" if isinstance(key, int) else key for key in table.call_keys] or ["key"]
    if len(arguments) != len(labels):
        raise ThieleError(f"{name} is given {len(arguments)} keys. Write {name}({', '.join(labels)}).")
    tracer, formulas = scope.resources.tracer, dict[int, Expr]()
    if table.values:
        rows, formulas = _written(scope, name, named)
    else:
        rows = scope.resources.read(named.key, lambda reader, folder: reader.lookup(table, folder))
    keep = np.ones(len(rows.values), dtype=bool)
    numeric = []
    for label, column, argument in zip(labels, rows.keys, arguments, strict=True):
        if column.dtype == object:
            keep &= _matching(scope, named, label, column.tolist(), argument)
        else:
            numeric.append((label, column.astype(float), number(argument)))
    if not keep.any():
        raise ThieleError(f"{rows.name} has no row for this combination of keys. Add one.", key=named.key)
    axes = [np.unique(column[keep]) for _, column, _ in numeric]
    if prod(map(len, axes)) > _MOST_CELLS:
        raise ThieleError(f"its keys span more than {_MOST_CELLS:,} cells. Use fewer.", key=named.key)
    places = tuple(
        np.searchsorted(axis, column[keep]) for axis, (_, column, _) in zip(axes, numeric, strict=True)
    )
    if len(set(zip(*places, strict=True))) < keep.sum() > 1:
        raise ThieleError(f"{rows.name} has two values for one key. Remove one.", key=named.key)
    if not numeric:
        row = int(keep.argmax())
        return formulas.get(row) or tracer.take(named.key, rows.values, np.arange(len(keep)), row)
    cells = np.full([len(axis) for axis in axes], np.nan)
    cells[places] = rows.values[keep]
    sources, keys = np.full(cells.shape, -1), [x for _, _, x in numeric]
    sources[places] = np.flatnonzero(keep)
    value = _between(partial(tracer.take, named.key, cells, sources), axes, keys, table.between)
    for row, formula in formulas.items():  # each term is 0, and has the derivative of its formula
        weight = _between(partial(ops.take, (sources == row).astype(float)), axes, keys, table.between)
        value += (formula - rows.values[row]) * weight
    asked = [word for label, _, x in numeric for word in (f"{label} ", x, ", ")][:-1]
    spans = ", ".join(f"{show(axis[0])} to {show(axis[-1])}" for axis in axes)
    between = ', or set between = "step" or "linear"' if table.between == "exact" else ""
    if between and any(x.time_dependence == TimeDependence.SMOOTH for _, _, x in numeric):
        between += ". A key that moves with time is seldom whole: write floor(age)"
    way_out = f". Its keys run from {spans}. Add the value{between}."
    return ops.needed(value, named.key, f"{rows.name} has no value for ", *asked, way_out)


def _written(scope: Scope, name: str, named: NamedTable) -> tuple[LookupRows, dict[int, Expr]]:
    """The rows of a table that is written in place, and by row the formulas that read inputs."""
    values = named.table.values or {}
    with scope.resolving(name, named.key):
        resolved = [scope.quantity(written, named.key) for written in values.values()]
        entries = [scope.evaluated(entry, named.key) for entry in resolved]
    numbers = [as_number(str(key)) for key in values]
    keys = np.array([str(key) for key in values], dtype=object) if None in numbers else np.array(numbers)
    formulas = {
        row: entry for row, entry in enumerate(resolved) if scope.resources.tracer.reads_inputs(entry)
    }
    return LookupRows(name, (keys,), np.array(entries, dtype=float)), formulas


def _matching(scope: Scope, named: NamedTable, label: str, column: list[str], argument: Value) -> list[bool]:
    key, words = named.key, dict.fromkeys(column)
    wanted = scope.constant(argument, key)
    # A file's rows may spell one key in several ways, and all of them count.
    about = f"{label} {argument.name}" if isinstance(argument, TextValue) else label
    hits = {wanted} if named.table.values and wanted in words else set(spellings(wanted, words, about))
    if not hits:
        blame = RowFault if isinstance(argument, TextValue) and argument.from_row else ThieleError
        raise blame(f"no {label} {show(wanted)}. {suggest(str(wanted), words, 'Keys')}", key=key)
    return [word in hits for word in column]


def spellings(wanted: float | str, keys: Collection[str], about: str) -> list[str]:
    """List the keys that stand for `wanted`. "W" equals "F" only as a sex, which `about` may show."""
    if not isinstance(wanted, str):
        return [key for key in keys if as_number(key) == wanted]
    same = [key for key in keys if key.strip().casefold() == wanted.strip().casefold()]
    all_sexes = all(usual_sex(key) in ("male", "female") for key in keys)
    if is_about_sex(about) or (not same and (all_sexes or len(wanted) > 1)):
        return [key for key in keys if same_text(key, wanted)]
    return same


def _between(take: Callable[..., Expr], axes: list[Floats], keys: list[Expr], between: str) -> Expr:
    if between != "linear":
        return take(*(ops.position(a, x, between == "exact") for a, x in zip(axes, keys, strict=True)))
    sides = [_neighbours(axis, x) for axis, x in zip(axes, keys, strict=True)]
    terms = []
    for corner in product(*sides):
        # A neighbour of no weight need not exist.
        weight, counts = ONE, ONE
        for _, share, matters in corner:
            weight, counts = weight * share, counts * matters
        terms.append(ops.choose(counts, weight * take(*(index for index, _, _ in corner))))
    return ops.total(terms)


def _neighbours(axis: Floats, x: Expr) -> list[tuple[Expr, Expr, Expr]]:
    """The keys below and above x: the index of each, its weight, and whether it has any."""
    below = ops.position(axis, x)
    past = 1 - ops.equal(x, ops.take(axis, below))
    share = ops.choose(past, (x - ops.take(axis, below)) / ops.take(np.diff(axis), below))
    return [(below, 1 - share, ONE), (below + 1, share, past)]
