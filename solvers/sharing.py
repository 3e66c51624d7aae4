"""One solve for all the policies that provably differ only by factors of their amounts.

Each amount is written as a sum of coefficients, which are fixed for a policy, times shapes. Policies that
agree on every field that a shape, rate or date reads have the same present value for each shape.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..specs.evaluation import Policies
from ..specs.expression import ONE, ZERO, Expr, Motion, apply, field, reads, walk
from ..specs.model import Claim, Due, Model
from ..specs.tables import Floats, Indices
from .blocks import Graph
from .horizon import Values
from .points import Points
from .study import TOLERANCE, Starts

Solver = Callable[[Model, Policies, Starts, float], Values]
Terms = dict[Expr, Expr]  # by coefficient, its shape
Paid = TypeVar("Paid", Due, Claim)

_MOST_TERMS = 8
_MARGIN = 100  # a shared solve is this much more accurate, so that it also serves a group's smaller policies
_SAMPLE = 8192


def shared_values(model: Model, policies: Policies, starts: Starts, solve: Solver, tries: int = 3) -> Values:
    """For one start for each policy."""
    # A reserve that is paid out is not linear in the amounts; values on entering a state are shared already.
    linear = not model.reads_reserve and not Graph(model.family).timed.any()
    unit, columns = unit_model(model) if linear else (model, [(ONE, k) for k in range(len(model.payments))])
    read = reads(e for m in unit.family for e in (*m.expressions(), m.last_named, m.youngest or ZERO))
    keys = [values for name, values in policies.fields.items() if name in read]
    grouping = group([*keys, starts.t, starts.state.astype(float), starts.entered]) if tries else None
    if grouping is None:
        return solve(model, policies, starts, TOLERANCE)
    first, kind = grouping
    fixed = Points(policies)
    coefficients = np.array([fixed.full(coefficient) for coefficient, _ in columns]).reshape(
        -1, policies.size
    )
    sound = np.isfinite(coefficients).all(axis=0)
    coefficients[:, ~sound] = 0
    # Each shape is solved at the size of its group's largest coefficient, since accuracy goes by size.
    scales, leaders = np.zeros((len(columns), len(first))), policies.select(first)
    for place, (scale, coefficient) in enumerate(zip(scales, coefficients, strict=True)):
        np.maximum.at(scale, kind, np.abs(coefficient))
        leaders = leaders.with_field(scale_name(place), scale)
        coefficient /= np.where(scale > 0, scale, 1)[kind]
    asked = replace(starts.select(first), rows=np.arange(len(first)))
    shared = solve(unit, leaders, asked, TOLERANCE / _MARGIN if linear else TOLERANCE)
    found = Values.empty(model, policies.size, policies.size)
    found.horizon, found.moved = shared.horizon[kind], shared.moved[kind]
    for (_, payment), coefficient, values in zip(columns, coefficients, shared.payments, strict=True):
        found.payments[payment] += coefficient * values[kind]
    largest = np.abs(shared.payments).max(axis=0, initial=0)[kind] * np.abs(coefficients).max(
        axis=0, initial=0
    )
    sound &= largest <= 4 * _MARGIN * np.abs(found.payments).max(axis=0, initial=0)
    failed = np.isin(kind, list(shared.errors)) if shared.errors else np.zeros(policies.size, dtype=bool)
    for rows, again in ((np.flatnonzero(~sound & ~failed), tries - 1), (np.flatnonzero(failed), 0)):
        if len(rows):  # alone, a policy that failed may pass, or at least gets its own cause
            asked = replace(starts.select(rows), rows=np.arange(len(rows)))
            found.fill(rows, rows, shared_values(model, policies.select(rows), asked, solve, again))
    return found


def group(keys: Sequence[Floats]) -> tuple[Indices, Indices] | None:
    """One row of each distinct set of keys, and each row's set; None if few rows are alike."""
    size = len(keys[0])
    keys = [np.ascontiguousarray(key).view(np.uint64) for key in keys if (key != key[0]).any()]
    digest = np.zeros(size, dtype=np.uint64)
    for key in keys:
        digest = (digest ^ key ^ (key >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        digest ^= digest >> np.uint64(29)
    if size > 4 * _SAMPLE:
        sample = digest[np.random.default_rng(0).choice(size, _SAMPLE, replace=False)]
        if len(np.unique(sample)) == _SAMPLE:
            return None
    # With the row in its low bits, a plain sort orders the rows too, and is far quicker than an argsort.
    low = np.uint64((1 << size.bit_length()) - 1)
    ordered = np.sort(digest & ~low | np.arange(size, dtype=np.uint64))
    rows = (ordered & low).astype(np.intp)
    new = np.concatenate([[True], (ordered[1:] ^ ordered[:-1]) > low])
    first, kind = rows[new], np.empty(size, dtype=np.intp)
    kind[rows] = np.cumsum(new) - 1
    # Equal digests prove nothing; a row that differs from its set's first stands alone.
    strays = np.flatnonzero(np.any([key != key[first][kind] for key in keys], axis=0))
    kind[strays] = len(first) + np.arange(len(strays))
    first = np.concatenate([first, strays])
    return (first, kind) if len(first) <= 0.9 * size else None


def scale_name(place: int) -> str:
    return f"<scale {place}>"


def unit_model(model: Model) -> tuple[Model, list[tuple[Expr, int]]]:
    """A model that pays each shape in a column of its own, and each column's coefficient and payment."""
    columns: dict[tuple[Expr, int], int] = {}

    def apart(paid: Sequence[Paid]) -> tuple[Paid, ...]:
        found = []
        for each in paid:
            for coefficient, shape in _terms(each.amount).items():
                place = columns.setdefault((coefficient, each.payment), len(columns))
                found.append(replace(each, payment=place, amount=field(scale_name(place)) * shape))
        return tuple(found)

    dues, claims = apart(model.dues), apart(model.claims)
    names, signs = ([each[payment] for _, payment in columns] for each in (model.payments, model.signs))
    return replace(
        model,
        dues=dues,
        claims=claims,
        payments=tuple(map(str, names)),
        signs=tuple(map(float, signs)),
        bases={},
    ), list(columns)


def _terms(amount: Expr) -> Terms:
    found: dict[Expr, Terms] = {}
    for part in walk([amount], lambda expr: expr.operands if expr.motion != Motion.FIXED else ()):
        if part.motion == Motion.FIXED:
            found[part] = {ONE: part} if part.op == "const" else {part: ONE}
            continue
        terms: Terms = {}
        for coefficient, shape in _products(part, found):
            terms[coefficient] = terms.get(coefficient, ZERO) + shape
        found[part] = terms if 0 < len(terms) <= _MOST_TERMS else {ONE: part}
    return found[amount]


def _products(part: Expr, found: dict[Expr, Terms]) -> list[tuple[Expr, Expr]]:
    """The coefficients and shapes of an operation from those of its operands; none if it is not linear."""
    op, args = part.op, part.args
    terms = [list(found[arg].items()) for arg in part.operands]
    if op in ("add", "sub"):
        return terms[0] + [(c, shape if op == "add" else -shape) for c, shape in terms[1]]
    if op == "mul":
        return [(c * d, shape * other) for c, shape in terms[0] for d, other in terms[1]]
    if op in ("div", "ratio"):
        if args[1].motion == Motion.FIXED and args[1].op != "const":
            return [(c / args[1], shape) for c, shape in terms[0]]
        return [(c, apply(op, shape, args[1])) for c, shape in terms[0]]
    if op == "if":
        then = [(c, apply("if", args[0], shape, ZERO)) for c, shape in terms[1]]
        return then + [(c, apply("if", args[0], ZERO, shape)) for c, shape in terms[2]]
    if op == "require":
        return [(c, apply(op, shape, *args[1:], data=part.data)) for c, shape in terms[0]]
    return []
