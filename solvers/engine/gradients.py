"""The derivatives of present values by all the inputs of a model, by whichever route suits the question."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ONE, Expr, reads
from ...specs.model.nested import READ_AT
from ...specs.model.resolved import Model, StateInterest
from ..adjoint.accounts import reverse_account, reverse_continuous_account
from ..adjoint.batches import numpy_gradient
from ..adjoint.certainty import certain_cells, inputs_on_caps
from ..adjoint.formulas import Differentiation, Reversal, of_formulas
from ..adjoint.inputs import Dependence, Prepared, leaves_read, prepare, without_derivative
from ..adjoint.integrals import reverse_exits, reverse_integral
from ..adjoint.overdue import with_overdue_moves
from ..adjoint.renewal import renewal_gradient
from ..adjoint.results import Gradient
from ..adjoint.weighted_total import WeightedTotal
from ..common.evaluator import MeshEvaluator
from ..common.model_cache import kept_with_model
from ..common.problem import Queries
from ..common.run_stats import Fallback, record, record_fallback, solving, values_known
from ..common.state_graph import StateGraph
from ..renewal.formulas import Unsupported
from ..renewal.values import QuickerShared, needs_renewal
from . import spell_values
from .compiled_gradients import compiled_gradient
from .compiled_values import TOO_FEW
from .costs import Pace
from .over_scenarios import open_scenarios
from .presolved_reserves import find_prices, with_prices
from .scenario_gradients import mean_gradient
from .shared_gradients import shared_gradient
from .solve import present_values


def gradient(
    model: Model,
    policies: Policies,
    queries: Queries,
    payments: Iterable[float],
    weights: Floats,
    fields: Iterable[str] = (),
    parts: int = 1,
) -> Gradient:
    """Differentiate a total of present values by the model's inputs, and by each policy's own `fields`.

    The total has each payment's value at each query, times that payment's entry in `payments` and that
    query's in `weights`. Over economic scenarios it is their mean. `parts` is how many such totals the caller
    will ask for, which bears on whether compiling pays.
    It raises the error of any query that cannot be valued.
    """
    prepared = _prepared(model, frozenset(fields))
    missing, on_edge = without_derivative(prepared.fixed, policies), prepared.on_edge(policies)
    if StateGraph(model.family).reads_stay.any():  # no value is found on entering a state that nobody enters
        missing += on_edge
    task = replace(
        _task(prepared.fields), on_edge=bool(on_edge.numbers or on_edge.cells or on_edge.fields), parts=parts
    )
    coefficients = np.array(list(payments), float)
    total = WeightedTotal(task, prepared.form, prepared.policies(policies), queries, coefficients, weights)
    if prepared.certain or prepared.caps:
        missing += total.gradient_in_pieces(
            lambda piece: certain_cells(prepared.certain, piece) + inputs_on_caps(prepared.caps, piece)
        )
    with solving():
        if (scenarios := open_scenarios(model, policies)) is None:
            return missing + _of_values(total)
        return missing + mean_gradient(total, scenarios, _of_values)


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


@kept_with_model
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


def _of_values(total: WeightedTotal) -> Gradient:
    """Give each query that counts a policy of its own, and then try the routes in turn."""
    counted = np.flatnonzero(total.weights)
    if not len(counted) or not total.payments.any():
        return Gradient()
    rows = total.queries.rows
    if len(counted) < len(rows) or not np.array_equal(rows, np.arange(total.policies.size)):
        return total.gradient_of_part(counted, _of_values)
    if total.model.state_interest is not None:
        return _with_interest_by_state(total, total.model.state_interest)
    return with_overdue_moves(total, partial(shared_gradient, route=_by_prices_first))


def _with_interest_by_state(total: WeightedTotal, interest: StateInterest) -> Gradient:
    """The values are those of a model with one rate, times factors for the state and the payment."""
    model, policies, queries, weights = total.model.at_one_rate, total.policies, total.queries, total.weights
    read, gradient = MeshEvaluator(policies, queries.rows, np.array(queries.t)), Gradient()
    with values_known():
        values = present_values(model, policies, queries).payments
    for waited in dict.fromkeys([ONE, *interest.waited.values()]):
        chosen = total.payments * [interest.waited.get(place, ONE) is waited for place in range(len(values))]
        scales, seeds = np.ones(policies.size), dict[Expr, Floats]()
        for state in np.unique(queries.state).tolist():
            scale, inside = interest.to_own_rate[state] * waited, queries.state == state
            scales[inside] = np.nan_to_num(read.full(scale), nan=1.0)[inside]
            seeds[scale] = seeds.get(scale, 0.0) + inside * weights * (chosen @ values)
        gradient += _of_values(replace(total, model=model, payments=chosen, weights=weights * scales))
        gradient += of_formulas(total.task, read, list(seeds.items()))
    return gradient


def _by_prices_first(total: WeightedTotal) -> Gradient:
    """Where a valuation finds reserves beforehand, differentiate by them as fields, and then them in turn."""
    task, policies = total.task, total.policies
    with values_known():
        presolved = total.model.reads_reserve and find_prices(
            total.model, policies, total.queries, task.solve
        )
    if not presolved:
        return _by_renewal_first(total)
    plain, prices = presolved
    fields = task.fields | {price.name for price in prices}
    by_prices = replace(task, varies=Dependence(fields), fields=fields)
    gradient = _by_renewal_first(
        replace(total, task=by_prices, model=plain, policies=with_prices(policies, prices))
    )
    weights = [gradient.fields.pop(price.name, np.zeros(policies.size)) for price in prices]
    if np.isnan(weights).any():  # a price stands on a threshold, and only some of its inputs move it
        return _by_renewal_first(total)
    for (_, model, queries, reserves), of_price in zip(prices, weights, strict=True):
        read = MeshEvaluator(policies, queries.rows, queries.t)
        of_reserves = of_price * read.full(model.discount)
        gradient += _of_values(
            WeightedTotal(task, model, policies, queries, np.array(model.signs), of_reserves)
        )
        gradient += of_formulas(task, read, [(model.discount, of_price * reserves)])
    return gradient


def _by_renewal_first(total: WeightedTotal) -> Gradient:
    graph, gradient = StateGraph(total.model.family), Gradient()
    if not graph.reads_stay.any():  # otherwise the solvers choose batches that share their values on entry
        return total.gradient_in_pieces(_by_kernels_or_numpy)
    done = np.zeros(total.policies.size, dtype=bool)
    if not total.model.reads_reserve and needs_renewal(graph, total.queries.state):
        try:
            sharers = spell_values.mean_sharers(graph, total.policies, total.queries)
            gradient, done = renewal_gradient(total, graph, sharers)
            record("renewal", int(done.sum()))
        except QuickerShared:
            pass
        except Unsupported as error:
            record_fallback(Fallback(f"renewal equations give no derivatives, as {error}"), len(done))
    if not done.any():
        return _by_kernels_or_numpy(total)
    if len(rest := np.flatnonzero(~done)):
        gradient += total.gradient_of_part(rest, _by_kernels_or_numpy)
    return gradient


def _by_kernels_or_numpy(total: WeightedTotal, measured: float | None = None) -> Gradient:
    """`measured` is the time that NumPy would take, where it has begun and has proved slow."""
    gradient, left = compiled_gradient(total, measured)
    for fallback, rows in left.items():
        pace = Pace(measured)
        own, undone = numpy_gradient(
            total.select(rows), fallback, pace.is_too_slow if fallback == TOO_FEW else None
        )
        gradient += own.for_owners(rows, total.policies.size)
        if len(undone):
            gradient += total.gradient_of_part(
                rows[undone], partial(_by_kernels_or_numpy, measured=pace.seconds_left)
            )
    return gradient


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
        own.add(
            _of_values(WeightedTotal(own.task, model, policies, queries, np.array(model.signs), by_query))
        )
