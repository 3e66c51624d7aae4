"""The derivatives of present values by all the inputs of a model, by whichever route suits the question."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ONE, Expr, reads
from ...specs.model.nested import READ_AT
from ...specs.model.resolved import Model
from ..adjoint.accounts import reverse_account, reverse_continuous_account
from ..adjoint.batches import numpy_gradient
from ..adjoint.formulas import Differentiation, Reversal
from ..adjoint.inputs import Dependence, Prepared, leaves_read, prepare, without_derivative
from ..adjoint.integrals import reverse_exits, reverse_integral
from ..adjoint.overdue import with_overdue_moves
from ..adjoint.results import Gradient
from ..common.evaluator import MeshEvaluator
from ..common.problem import Queries
from ..common.run_stats import Fallback, solving, values_known
from ..common.state_graph import StateGraph
from .solve import present_values


def gradient(
    model: Model,
    policies: Policies,
    queries: Queries,
    payments: Iterable[float],
    weights: Floats,
    fields: Iterable[str] = (),
) -> Gradient:
    """Differentiate a total of present values by the model's inputs, and by each policy's own `fields`.

    The total has each payment's value at each query, times that payment's entry in `payments` and that
    query's in `weights`. It raises the error of any query that cannot be valued.
    """
    prepared = _prepared(model, frozenset(fields))
    total = without_derivative(prepared.fixed, policies)
    if StateGraph(model.family).reads_stay.any():  # no value is found on entering a state that nobody enters
        total += prepared.on_edge(policies)
    coefficients = np.array(list(payments), dtype=float)
    with solving():
        task = _task(prepared.fields)
        return total + _of_values(
            task, prepared.form, prepared.policies(policies), queries, coefficients, weights
        )


def formula_gradient(
    expr: Expr, policies: Policies, weights: Floats, fields: Iterable[str] = (), t: Floats | None = None
) -> Gradient:
    """Differentiate the sum over the policies of `weights` times a formula, as `gradient` does values.

    A formula that reads the time is read at `t`, which is by policy.
    """
    prepared = prepare(expr, fields)
    task, moved = _task(prepared.fields), prepared.policies(policies)
    read = MeshEvaluator(moved) if t is None else MeshEvaluator(moved, np.arange(policies.size), t)
    return without_derivative(prepared.fixed, policies) + _of_formulas(task, read, {prepared.form: weights})


def moving_inputs(exprs: Iterable[Expr], policies: Policies, fields: Iterable[str] = ()) -> Gradient:
    """Return NaN for each input that these times read, and for each of `fields` that they read."""
    return without_derivative(leaves_read(exprs, frozenset(fields)), policies)


@lru_cache(maxsize=16)
def _prepared(model: Model, fields: frozenset[str]) -> Prepared[Model]:
    return prepare(model, fields)


def _task(fields: frozenset[str]) -> Differentiation:
    reversers = {
        "account": reverse_account,
        "continuous_account": reverse_continuous_account,
        "exits": reverse_exits,
        "integral": reverse_integral,
        "pv": _reverse_nested_value,
    }
    return Differentiation(Dependence(fields), fields, present_values, reversers)


def _of_formulas(task: Differentiation, read: MeshEvaluator, weights: dict[Expr, Floats]) -> Gradient:
    def differentiate() -> Gradient:
        reversal = Reversal(task, read.policies)
        reversal.back(read, weights.items())
        return reversal.gradient

    return task.checked(differentiate)


def _of_values(
    task: Differentiation,
    model: Model,
    policies: Policies,
    queries: Queries,
    payments: Floats,
    weights: Floats,
) -> Gradient:
    """Give each query that counts a policy of its own, and allow for states that have their own interest."""
    counted = np.flatnonzero(weights)
    if not len(counted) or not payments.any():
        return Gradient()
    rows, size = queries.rows[counted], policies.size
    if len(counted) < len(queries) or len(rows) != size or (rows != np.arange(size)).any():
        own = replace(queries.select(counted), rows=np.arange(len(counted)))
        return _of_values(task, model, policies.select(rows), own, payments, weights[counted]).for_owners(
            rows, size
        )
    if (interest := model.state_interest) is None:
        return with_overdue_moves(task, partial(_plain, task), model, policies, queries, payments, weights)
    read, total = MeshEvaluator(policies, rows, np.array(queries.t)), Gradient()
    with values_known():
        values = present_values(model.at_one_rate, policies, queries).payments
    for waited in dict.fromkeys([ONE, *interest.waited.values()]):
        chosen = payments * [interest.waited.get(place, ONE) is waited for place in range(len(payments))]
        scales, seeds = np.ones(size), dict[Expr, Floats]()
        for state in np.unique(queries.state).tolist():
            scale, inside = interest.to_own_rate[state] * waited, queries.state == state
            scales[inside] = np.nan_to_num(read.full(scale), nan=1.0)[inside]
            seeds[scale] = seeds.get(scale, 0.0) + inside * weights * (chosen @ values)
        total += _of_values(task, model.at_one_rate, policies, queries, chosen, weights * scales)
        total += _of_formulas(task, read, seeds)
    return total


def _plain(
    task: Differentiation,
    model: Model,
    policies: Policies,
    queries: Queries,
    payments: Floats,
    weights: Floats,
) -> Gradient:
    return numpy_gradient(
        task, model, policies, queries, payments, weights, Fallback("no kernel gives derivatives")
    )


def _reverse_nested_value(
    reversal: Reversal, expr: Expr, points: Queries, arguments: list[Floats], weights: Floats
) -> None:
    """A "pv" is the reserve of a model of its own, at each point at which it is read."""
    model, state = expr.data
    distinct, place = np.unique(np.column_stack([points.rows, *arguments]), axis=0, return_inverse=True)
    own = reversal.of_rows(distinct[:, 0].astype(np.intp))
    policies = own.policies
    if READ_AT in reads(expr.data.expressions()):
        policies = policies.with_field(READ_AT, distinct[:, 1])
    queries = Queries.of(np.arange(len(distinct)), distinct[:, 1], state, distinct[:, 2])
    with values_known(), solving():
        by_query = np.bincount(place.ravel(), weights).astype(float)
        own.add(_of_values(own.task, model, policies, queries, np.array(model.signs), by_query))
