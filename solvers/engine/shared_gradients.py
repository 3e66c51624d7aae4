"""One differentiation for all the policies that differ only by factors of their amounts.

Their total is that of one policy whose factors are the sums of theirs. Its derivatives by those sums are the
weights of each policy's own factors, which are plain formulas.
"""

from dataclasses import replace

import numpy as np

from ...specs.model.evaluation import BLOCK
from ...specs.model.expression import ENTRY, ZERO, Expr, reads
from ...specs.model.resolved import Model
from ..adjoint.formulas import of_formulas
from ..adjoint.inputs import Dependence
from ..adjoint.results import Gradient
from ..adjoint.weighted_total import Route, WeightedTotal
from ..common.evaluator import MeshEvaluator
from ..common.grouping import group_rows
from ..common.model_cache import kept_with_model
from ..common.run_stats import record
from .sharing import scale_name, unit_model


@kept_with_model
def _shared_form(model: Model) -> tuple[Model, list[tuple[Expr, int]], frozenset[str]]:
    """The model to solve, its columns, and the fields that shape it."""
    # A reserve that is paid out is not linear in the amounts; values on entering a state are shared already.
    whole = model.reads_reserve or ENTRY in reads(model.expressions())
    unit, columns = (model, []) if whole else unit_model(model)
    exprs = (e for each in unit.family for e in (*each.expressions(), each.last_named, each.youngest or ZERO))
    return unit, columns, reads(exprs)


def shared_gradient(total: WeightedTotal, route: Route) -> Gradient:
    """Differentiate the values of one query for each policy, by `route`, once for each group."""
    task, model, policies, queries, weights = (
        total.task,
        total.model,
        total.policies,
        total.queries,
        total.weights,
    )
    unit, columns, shaping = _shared_form(model)
    keys = [values for name, values in policies.fields.items() if name in shaping]
    asked = queries.t, queries.state, queries.entered, queries.stage
    grouping = None if policies.size < 2 or task.fields & shaping else group_rows([*keys, *asked])
    if grouping is None:
        return route(total)
    first_rows, group_of = grouping
    merged, count = policies.select(first_rows), len(first_rows)
    starts = replace(queries.select(first_rows), rows=np.arange(count))
    parts = [slice(first, first + BLOCK) for first in range(0, policies.size, BLOCK)]
    sums = {coefficient: np.zeros(count) for coefficient, _ in columns}
    for part, block in zip(parts, policies.blocks(), strict=True):
        for coefficient, by_group in sums.items():
            by_group += np.bincount(group_of[part], weights[part] * MeshEvaluator(block)(coefficient), count)
    if not all(np.isfinite(by_group).all() for by_group in sums.values()):
        return route(total)
    record("shared", policies.size - count)
    if unit is model:
        return route(
            replace(
                total, policies=merged, queries=starts, weights=np.bincount(group_of, weights).astype(float)
            )
        )
    for place, (coefficient, _) in enumerate(columns):
        merged = merged.with_field(scale_name(place), sums[coefficient])
    varying = {scale_name(place): c for place, (c, _) in enumerate(columns) if task.varies(c)}
    of_unit = replace(task, varies=Dependence(varying), fields=frozenset(varying))
    payments = total.payments[[payment for _, payment in columns]]
    gradient = route(WeightedTotal(of_unit, unit, merged, starts, payments, np.ones(count)))
    result, fields = replace(gradient, fields={}), {name: np.zeros(policies.size) for name in task.fields}
    for part, block in zip(parts, policies.blocks(), strict=True):
        seeds = [
            (varying[n], weights[part] * values[group_of[part]]) for n, values in gradient.fields.items()
        ]
        own = of_formulas(task, MeshEvaluator(block), seeds)
        for name, derivatives in own.fields.items():
            fields[name][part] = derivatives
        result += replace(own, fields={})
    return replace(result, fields=fields)
