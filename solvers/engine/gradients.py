"""The derivatives of present values by all the inputs of a model, by whichever route suits the question."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ONE, SCENARIO, Expr, reads
from ...specs.model.nested import READ_AT
from ...specs.model.paths import ScenarioSet
from ...specs.model.resolved import Model
from ..adjoint.accounts import reverse_account, reverse_continuous_account
from ..adjoint.batches import numpy_gradient
from ..adjoint.certainty import certain_cells
from ..adjoint.formulas import Differentiation, Reversal, of_formulas
from ..adjoint.inputs import Dependence, Prepared, leaves_read, prepare, without_derivative
from ..adjoint.integrals import reverse_exits, reverse_integral
from ..adjoint.overdue import with_overdue_moves
from ..adjoint.renewal import renewal_gradient
from ..adjoint.results import Gradient
from ..common.evaluator import MeshEvaluator
from ..common.problem import Queries
from ..common.run_stats import record, solving, values_known
from ..common.state_graph import StateGraph
from ..renewal.formulas import Unsupported
from . import spell_values
from .compiled_gradients import compiled_gradient
from .over_scenarios import open_scenarios
from .scenario_gradients import compiled_mean_gradient
from .shared_gradients import shared_gradient
from .solve import present_values

_PAIRS = 131_072  # of a policy and a scenario, that are differentiated at a time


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
    query's in `weights`. Over economic scenarios it is their mean.
    It raises the error of any query that cannot be valued.
    """
    prepared = _prepared(model, frozenset(fields))
    total, on_edge = without_derivative(prepared.fixed, policies), prepared.on_edge(policies)
    if StateGraph(model.family).reads_stay.any():  # no value is found on entering a state that nobody enters
        total += on_edge
    total += certain_cells(prepared.certain, model, policies, queries)
    task = replace(_task(prepared.fields), on_edge=bool(on_edge.numbers or on_edge.cells or on_edge.fields))
    arguments = prepared.form, prepared.policies(policies), queries, np.array(list(payments), float), weights
    with solving():
        if (scenarios := open_scenarios(model, policies)) is None:
            return total + _of_values(task, *arguments)
        return total + _over_scenarios(scenarios, task, *arguments)


def formula_gradient(
    expr: Expr, policies: Policies, weights: Floats, fields: Iterable[str] = (), t: Floats | None = None
) -> Gradient:
    """Differentiate the sum over the policies of `weights` times a formula, as `gradient` does values.

    A formula that reads the time is read at `t`, which is by policy.
    """
    prepared = prepare(expr, fields)
    task, moved = _task(prepared.fields), prepared.policies(policies)
    read = MeshEvaluator(moved) if t is None else MeshEvaluator(moved, np.arange(policies.size), t)
    return without_derivative(prepared.fixed, policies) + of_formulas(task, read, [(prepared.form, weights)])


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


def _over_scenarios(
    scenarios: ScenarioSet,
    task: Differentiation,
    model: Model,
    policies: Policies,
    queries: Queries,
    payments: Floats,
    weights: Floats,
) -> Gradient:
    """Differentiate the mean over scenarios. A query that their kernels leave is a row of its own in each."""
    total, left = compiled_mean_gradient(task, model, scenarios, policies, queries, payments, weights)
    queries, weights, chances = queries.select(np.flatnonzero(left)), weights[left], scenarios.weights
    pairs = len(queries) * len(chances)
    for first in range(0, pairs, _PAIRS):
        query, scenario = np.divmod(np.arange(first, min(first + _PAIRS, pairs)), len(chances))
        rows, own = queries.rows[query], queries.select_renumbered(query)
        chosen = policies.select(rows).with_field(SCENARIO, scenario.astype(float))
        piece = _of_values(task, model, chosen, own, payments, weights[query] * chances[scenario])
        total += piece.for_owners(rows, policies.size)
    return total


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
        own = queries.select_renumbered(counted)
        return _of_values(task, model, policies.select(rows), own, payments, weights[counted]).for_owners(
            rows, size
        )
    if (interest := model.state_interest) is None:
        shared = partial(shared_gradient, _by_renewal_first, task)
        return with_overdue_moves(task, shared, model, policies, queries, payments, weights)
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
        total += of_formulas(task, read, list(seeds.items()))
    return total


def _by_renewal_first(
    task: Differentiation,
    model: Model,
    policies: Policies,
    queries: Queries,
    payments: Floats,
    weights: Floats,
) -> Gradient:
    graph, total, done = StateGraph(model.family), Gradient(), np.zeros(policies.size, dtype=bool)
    if not model.reads_reserve and spell_values.suits_renewal_gradient(graph, queries):
        with suppress(Unsupported):
            sharers = spell_values.mean_sharers(graph, policies, queries)
            total, done = renewal_gradient(task, graph, policies, queries, payments, weights, sharers)
            record("renewal", int(done.sum()))
    if not done.any():
        return _by_kernels_or_numpy(task, model, policies, queries, payments, weights)
    if len(rows := np.flatnonzero(~done)):
        own = queries.select_renumbered(rows)
        rest = _by_kernels_or_numpy(task, model, policies.select(rows), own, payments, weights[rows])
        total += rest.for_owners(rows, policies.size)
    return total


def _by_kernels_or_numpy(
    task: Differentiation,
    model: Model,
    policies: Policies,
    queries: Queries,
    payments: Floats,
    weights: Floats,
) -> Gradient:
    total, left = compiled_gradient(task, model, policies, queries, payments, weights)
    for fallback, rows in left.items():
        own = queries.select_renumbered(rows)
        rest = numpy_gradient(task, model, policies.select(rows), own, payments, weights[rows], fallback)
        total += rest.for_owners(rows, policies.size)
    return total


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
