"""One solve for all the policies that provably differ only by factors of their amounts.

Each amount is written as a sum of coefficients, which are fixed for a policy, times shapes. Policies that
agree on every field that a shape, rate or date reads have the same present value for each shape.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ENTRY, ONE, ZERO, Expr, TimeDependence, field, reads, walk
from ...specs.model.resolved import Claim, Model, StatePayment
from ..common.evaluator import MeshEvaluator
from ..common.grouping import group_rows, in_blocks
from ..common.problem import Queries
from ..common.results import PresentValues
from ..common.run_stats import record
from ..common.tolerances import SHARED_SOLVE_MARGIN, TOLERANCE

Solver = Callable[[Model, Policies, Queries, float], PresentValues]
Terms = dict[Expr, Expr]  # the shape that each coefficient multiplies
Paid = TypeVar("Paid", StatePayment, Claim)

_MOST_TERMS = 8  # an amount with more is left whole, as one shape
_unit_models: "WeakKeyDictionary[Model, tuple[Model, list[tuple[Expr, int]]]]" = WeakKeyDictionary()
_own_entry_values: "WeakKeyDictionary[Model, bool]" = WeakKeyDictionary()
_SCALE = "<scale "


def shared_values(
    model: Model, policies: Policies, starts: Queries, solve: Solver, tries: int = 3
) -> PresentValues:
    """Return the present values for one query for each policy, calling `solve` once for each group.

    Policies too small for their group's accuracy are grouped again, up to `tries` times in all. Those of a
    group that fails are solved singly.
    """
    unit, columns = _shared_form(model)
    key_fields = _fields_read(unit)
    keys = [values for name, values in policies.fields.items() if name in key_fields]
    grouping = group_rows([*keys, starts.t, starts.state, starts.entered]) if tries else None
    if grouping is None:
        return solve(model, policies, starts, TOLERANCE)
    first_rows, group_of = grouping
    representatives = policies.select(first_rows)
    coefficients, served = _coefficients(
        {c for c, _ in columns} - {ONE}, policies, representatives, group_of, key_fields
    )
    # Each shape is solved at the size of its group's largest coefficient, since accuracy goes by size.
    scales = {ONE: np.ones(len(first_rows))}
    for coefficient, values in coefficients.items():
        scales[coefficient] = np.zeros(len(first_rows))
        np.maximum.at(scales[coefficient], group_of, np.abs(values))
    for place, (coefficient, _) in enumerate(columns):
        representatives = representatives.with_field(scale_name(place), scales[coefficient])
    queries = starts.select_renumbered(first_rows)
    tolerance = TOLERANCE if unit is model else TOLERANCE / SHARED_SOLVE_MARGIN
    shared = solve(unit, representatives, queries, tolerance)
    units = [
        values / np.where(scales[c] > 0, scales[c], 1)
        for (c, _), values in zip(columns, shared.payments, strict=True)
    ]
    least_served = np.abs(shared.payments).max(axis=0, initial=0) / (4 * SHARED_SOLVE_MARGIN)
    results = PresentValues.empty(model, policies.size, policies.size)

    def spread(rows: slice) -> None:
        groups, payments = group_of[rows], results.payments[:, rows]
        results.horizon[rows], results.moved[rows] = shared.horizon.take(groups), shared.moved.take(groups)
        for (coefficient, payment), values in zip(columns, units, strict=True):
            payments[payment] += values.take(groups) * (
                1 if coefficient is ONE else coefficients[coefficient][rows]
            )
        if len(columns) > 1:  # a policy far smaller than its group is not served by the group's accuracy
            served[rows] &= np.abs(payments).max(axis=0) >= least_served.take(groups)

    in_blocks(spread, policies.size)
    failed = np.isin(group_of, list(shared.errors)) if shared.errors else np.zeros(policies.size, dtype=bool)
    record("shared", int(np.count_nonzero(served & ~failed)) - len(first_rows))
    for rows, tries_left in ((np.flatnonzero(~served & ~failed), tries - 1), (np.flatnonzero(failed), 0)):
        if len(rows):  # solved alone, a policy of a failed group may pass, or gets its own error
            queries = starts.select_renumbered(rows)
            results.fill(rows, rows, shared_values(model, policies.select(rows), queries, solve, tries_left))
    return results


class Pool(NamedTuple):
    """Policies of a unit model, each of which pays what a group of a book's policies pay together.

    `rows` are the positions in the book of the policies that they were made from, and `merged_into` has the
    position here of each policy of the book. `payment_of` has the book's payment for each column of `model`.
    """

    model: Model
    policies: Policies
    rows: Indices
    merged_into: Indices
    payment_of: list[int]


def pooled(
    model: Model, policies: Policies, starts: Queries, weights: Floats, groups: Indices
) -> Pool | None:
    """Merge the weighted policies of each of `groups` that differ only by factors of their amounts.

    It gives None if too few are alike, or if a policy with a weight has a factor that is not finite.
    """
    unit, columns = _shared_form(model)
    key_fields = _fields_read(unit)
    keys = [values for name, values in policies.fields.items() if name in key_fields]
    if unit is model or not (grouping := group_rows([*keys, starts.t, starts.state, starts.entered, groups])):
        return None
    first_rows, group_of = grouping
    merged = policies.select(first_rows)
    coefficients, finite = _coefficients(
        {c for c, _ in columns} - {ONE}, policies, merged, group_of, key_fields
    )
    if weights[~finite].any():
        return None
    for place, (coefficient, _) in enumerate(columns):
        total = np.bincount(group_of, weights * coefficients.get(coefficient, 1.0)).astype(float)
        merged = merged.with_field(scale_name(place), total)
    return Pool(unit, merged, first_rows, group_of, [payment for _, payment in columns])


def has_own_entry_values(model: Model) -> bool:
    """Whether the values on entering a state would differ by policy in more than their size.

    That is so where the amounts that read the stay have several coefficients, as tranches of a pension do.
    """
    if model not in _own_entry_values:
        amounts = [paid.amount for paid in model.state_payments if ENTRY in paid.amount.reads]
        sizes = {coefficient.reads for amount in amounts for coefficient in amount_terms(amount)}
        fields = frozenset[str]().union(*sizes)
        # A model that has been split has a coefficient for each column, and is not split again.
        is_split = any(name.startswith(_SCALE) for name in fields)
        shaping = _fields_read(unit_model(model)[0]) if len(sizes) > 1 and not is_split else fields
        _own_entry_values[model] = len({size - shaping for size in sizes} - {frozenset()}) > 1
    return _own_entry_values[model]


def _fields_read(model: Model) -> frozenset[str]:
    return reads(e for m in model.family for e in (*m.expressions(), m.last_named, m.youngest or ZERO))


def _shared_form(model: Model) -> tuple[Model, list[tuple[Expr, int]]]:
    """Return the `unit_model` and its columns, or the model itself if its amounts cannot be split."""
    # A reserve that is paid out is not linear in the amounts; values on entering a state are shared already.
    if model.reads_reserve or (ENTRY in reads(model.expressions()) and not has_own_entry_values(model)):
        return model, [(ONE, payment) for payment in range(len(model.payments))]
    if model not in _unit_models:
        _unit_models[model] = unit_model(model)
    return _unit_models[model]


def _coefficients(
    exprs: set[Expr], policies: Policies, representatives: Policies, group_of: Indices, keys: frozenset[str]
) -> tuple[dict[Expr, Floats], Flags]:
    """Return each coefficient by policy, with 0 where it is not finite, and flag the policies where all are.

    A subexpression that reads only the fields `keys` is evaluated once for each group.
    """
    parts = walk(exprs, lambda expr: () if expr.reads <= keys else expr.operands)
    common = {
        part: MeshEvaluator(representatives).full(part) for part in parts if part.args and part.reads <= keys
    }
    coefficients = {expr: np.empty(policies.size) for expr in exprs}
    all_finite = np.ones(policies.size, dtype=bool)

    def evaluate(rows: slice) -> None:
        groups = group_of[rows]
        block = Policies(len(groups), {name: values[rows] for name, values in policies.fields.items()})
        block.known.update({part: values[groups] for part, values in common.items()})
        for expr, values in coefficients.items():
            finite = np.isfinite(evaluated := MeshEvaluator(block).full(expr))
            values[rows] = evaluated if finite.all() else np.where(finite, evaluated, 0)
            all_finite[rows] &= finite

    in_blocks(evaluate, policies.size)
    return coefficients, all_finite


def scale_name(place: int) -> str:
    """Return the name of the field that multiplies the column at `place` in a `unit_model`."""
    return f"{_SCALE}{place}>"


def unit_model(model: Model) -> tuple[Model, list[tuple[Expr, int]]]:
    """Return a model that pays each shape in a column of its own, and each column's (coefficient, payment).

    The caller gives each column its size, in the policy field that `scale_name` names.
    """
    columns: dict[tuple[Expr, int], int] = {}

    def by_shape(paid: Sequence[Paid]) -> tuple[Paid, ...]:
        split = []
        for item in paid:
            for coefficient, shape in amount_terms(item.amount).items():
                place = columns.setdefault((coefficient, item.payment), len(columns))
                split.append(replace(item, payment=place, amount=field(scale_name(place)) * shape))
        return tuple(split)

    state_payments, claims = by_shape(model.state_payments), by_shape(model.claims)
    names, signs = ([item[payment] for _, payment in columns] for item in (model.payments, model.signs))
    return replace(
        model,
        state_payments=state_payments,
        claims=claims,
        payments=tuple(map(str, names)),
        signs=tuple(map(float, signs)),
        bases={},
    ), list(columns)


@lru_cache(maxsize=512)
def amount_terms(amount: Expr) -> Terms:
    """Write an amount as a sum of coefficients, which are fixed for a policy, times shapes."""
    terms_of: dict[Expr, Terms] = {}
    for part in walk(
        [amount], lambda expr: expr.operands if expr.time_dependence != TimeDependence.FIXED else ()
    ):
        if part.time_dependence == TimeDependence.FIXED:
            terms_of[part] = {ONE: part} if part.op == "const" else {part: ONE}
            continue
        terms: Terms = {}
        for coefficient, shape in _products(part, terms_of):
            terms[coefficient] = terms.get(coefficient, ZERO) + shape
        terms_of[part] = terms if 0 < len(terms) <= _MOST_TERMS else {ONE: part}
    return terms_of[amount]


def _products(part: Expr, terms_of: dict[Expr, Terms]) -> list[tuple[Expr, Expr]]:
    """Return an operation's (coefficient, shape) pairs from its operands' terms; none if it is not linear."""
    terms = [terms_of[arg].items() for arg in part.operands]
    if part.op == "mul":
        return [(c * d, shape * other) for c, shape in terms[0] for d, other in terms[1]]
    if part.op in ("div", "ratio"):
        divisor = part.args[1]
        if divisor.time_dependence == TimeDependence.FIXED and divisor.op != "const":
            return [(c / divisor, shape) for c, shape in terms[0]]
    return [
        (coefficient, part.with_operands(dict.fromkeys(linear, ZERO) | {place: shape}))
        for linear in part.operator.linear_in
        for place in linear
        for coefficient, shape in terms[place]
    ]
