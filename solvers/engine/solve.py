"""Present values and central moments, for any policies, times and states."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...specs.arrays import Indices, all_positions
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ZERO
from ...specs.model.resolved import Model, StateInterest
from ..common.cuts import TooManyJumps
from ..common.evaluator import MeshEvaluator, MissingReserve, own_rate_scale
from ..common.halving import solve_by_halves
from ..common.problem import Queries
from ..common.results import PresentValues
from ..common.run_stats import Fallback, NumpyRun, solving
from ..common.state_graph import StateGraph
from ..common.tolerances import TOLERANCE
from ..reference.batch import BatchSolver
from ..stay.policy_groups import PolicyGroups, entry_groups
from .base_values import from_base
from .compiled_values import TOO_FEW, compiled_values
from .costs import Pace, entry_table_seconds
from .over_scenarios import mean_values, open_scenarios
from .presolved_reserves import presolve_reserves
from .sharing import shared_values
from .spell_values import kernels_first, renewal_first, renewal_seconds

_BATCH_POINTS = 40_000  # so that a batch's arrays stay in the processor's cache
_LONGEST_RUN = 3000
_MOST_AGES = 200
_MOMENTS = Fallback("variances and higher moments are asked for")
_MANY_DATES = Fallback("each policy is valued on several dates, or in several states")
_MISSING_RESERVE = Fallback("a reserve that a formula reads has no value")
_WAIT_BEGUN = (
    "there is no variance once a period of ordinary_interest has begun, as between the pension ages of two "
    "tranches. Ask for an earlier time."
)


def present_values(model: Model, policies: Policies, queries: Queries, order: int = 1) -> PresentValues:
    """Return each payment's expected present value at each query, and central moments up to `order`.

    Values are discounted to the query's own time. An error that concerns some policies is not raised, but
    kept in the result's `errors`. If the model reads economic scenarios, these are the means and moments over
    all of them together, and a query that is not on the valuation date has an error.
    """
    if (scenarios := open_scenarios(model, policies)) is not None:
        return mean_values(model, scenarios, policies, queries, order, present_values)
    with solving():
        values = _present_values(model.at_one_rate, policies, queries, order)
        _explain_missing_reserves(model, policies, queries, values.errors)
    if model.state_interest is not None:
        _to_own_rates(model, model.state_interest, policies, queries, values)
    return values


def _to_own_rates(
    model: Model, interest: StateInterest, policies: Policies, queries: Queries, values: PresentValues
) -> None:
    scale, read = own_rate_scale(model, policies, queries), MeshEvaluator(policies, queries.rows, queries.t)
    values.payments *= scale
    values.central *= scale ** np.arange(2, len(values.central) + 2)[:, None]
    for payment, waited in interest.waited.items():
        factor = np.where(values.payments[payment] == 0, 1.0, read.full(waited))
        values.payments[payment] *= factor
        if len(values.central):  # the payments are scaled unequally, which the moments of their sum cannot be
            for place in np.flatnonzero(np.abs(factor - 1) > TOLERANCE).tolist():
                values.errors.setdefault(place, ThieleError(_WAIT_BEGUN))


def _explain_missing_reserves(
    model: Model, policies: Policies, queries: Queries, errors: dict[int, ThieleError]
) -> None:
    """Replace each error about a missing reserve by the error that valuing that reserve itself gives."""
    missing = {place: error for place, error in errors.items() if isinstance(error, MissingReserve)}
    for basis in {error.basis for error in missing.values()}:
        places = [place for place, error in missing.items() if error.basis == basis]
        t, state = (np.array([getattr(missing[place], name) for place in places]) for name in ("t", "state"))
        starts = Queries.of(np.arange(len(places)), t, state, np.minimum(queries.entered[places], t))
        on_basis = replace(model.bases.get(basis, model), bases=model.bases)
        with solving():
            some = policies.select(queries.rows[places])
            causes = _in_batches(on_basis, some, starts, 1, TOLERANCE, _MISSING_RESERVE)[0].errors
        for number, cause in causes.items():
            if not isinstance(cause, MissingReserve):
                errors[places[number]] = missing[places[number]].because(cause)


def _present_values(model: Model, policies: Policies, queries: Queries, order: int) -> PresentValues:
    if model.reads_reserve and policies.size:
        model, policies = presolve_reserves(model, policies, queries, present_values)
    one_each = len(queries) == policies.size > 1 and (queries.rows == all_positions(policies.size)).all()
    if one_each and order == 1:
        unshared = kernels_first(renewal_first(_one_each, present_values), present_values, renewal_seconds)
        solve = partial(shared_values, solve=unshared)
        return from_base(model, policies, queries, solve)
    fallback = _MOMENTS if order > 1 else TOO_FEW if policies.size < 2 else _MANY_DATES

    def by_numpy(model: Model, policies: Policies, queries: Queries, tolerance: float) -> PresentValues:
        return _in_batches(model, policies, queries, order, tolerance, fallback)[0]

    if order > 1:
        return by_numpy(model, policies, queries, TOLERANCE)
    by_tables = kernels_first(by_numpy, present_values, entry_table_seconds)
    return renewal_first(by_tables, present_values)(model, policies, queries, TOLERANCE)


def _one_each(
    model: Model, policies: Policies, queries: Queries, tolerance: float, measured: float | None = None
) -> PresentValues:
    """Value one query for each policy by compiled kernels, and whatever they leave undone by NumPy.

    If there seemed too few policies to compile, but NumPy proves slow, the kernels are asked again with the
    `measured` seconds that the rest would take.
    """
    payments, _, horizon, left, moved = compiled_values(
        model, policies, queries, tolerance, present_values, measured
    )
    values = PresentValues(payments, np.zeros((0, policies.size)), horizon, moved, {})

    def some(rows: Indices) -> tuple[Policies, Queries]:
        return policies.select(rows), queries.select_renumbered(rows)

    for fallback, rows in left.items():
        pace = Pace(measured) if fallback == TOO_FEW else None
        by_numpy, undone = _in_batches(model, *some(rows), 1, tolerance, fallback, pace)
        values.fill(rows, rows, by_numpy)
        if pace and len(rest := rows[undone]):
            values.fill(rest, rest, _one_each(model, *some(rest), tolerance, pace.seconds_left))
    return values


def _in_batches(
    model: Model,
    policies: Policies,
    queries: Queries,
    order: int,
    tolerance: float,
    fallback: Fallback,
    pace: Pace | None = None,
) -> tuple[PresentValues, Indices]:
    """Value the queries by NumPy, in batches whose size follows the work that the last batch took.

    It stops early if `pace` finds it too slow. The policies that are then undone are returned too.
    """
    values = PresentValues.empty(model, policies.size, len(queries), order)
    graph = StateGraph(model.family)
    rows, runs = _runs(graph, policies, queries)
    rank = np.argsort(rows)[queries.rows]
    by_rank = np.argsort(rank, kind="stable")
    bounds = np.searchsorted(rank[by_rank], np.arange(policies.size + 1))

    def queries_of(ranks: Indices) -> Indices:
        return by_rank[bounds[ranks[0]] : bounds[ranks[-1] + 1]]

    def value(ranks: Indices) -> int:
        """Value the policies at these consecutive places in the order, and return the work done."""
        chosen = queries_of(ranks)
        batch = BatchSolver(model, graph, policies.select(rows[ranks]), order, tolerance, present_values)
        values.fill(
            rows[ranks], chosen, batch.value(replace(queries.select(chosen), rows=rank[chosen] - ranks[0]))
        )
        return batch.points

    run = NumpyRun(fallback, policies.size)
    done, size = 0, 1 if graph.reads_stay.any() else 32
    while done < len(runs) - 1:
        last = min(done + size, len(runs) - 1)
        work = 0
        with run.batch(runs[last] - runs[done]):
            for ranks, outcome in solve_by_halves(value, np.arange(runs[done], runs[last])):
                if isinstance(outcome, TooManyJumps):
                    outcome.key = model.key_of(outcome.switch)
                if isinstance(outcome, ThieleError):
                    values.errors.update(dict.fromkeys(queries_of(ranks).tolist(), outcome))
                work += _BATCH_POINTS if isinstance(outcome, ThieleError) else outcome
        size, done = int(np.clip((last - done) * _BATCH_POINTS / max(work, 1), 1, 8 * size)), last
        if pace and pace.is_too_slow(run):
            break
        run.report()
    return values, rows[runs[done] :]


def _runs(graph: StateGraph, policies: Policies, queries: Queries) -> tuple[Indices, Indices]:
    """Return an order of the policies, and the bounds of the runs in it that share values on entering
    states.
    """
    if not graph.reads_stay.any() or policies.size < 2:
        return np.arange(policies.size), np.arange(policies.size + 1)
    latest = np.zeros(policies.size)
    np.maximum.at(latest, queries.rows, queries.t)
    group_of = entry_groups(graph, policies, latest, queries.state)
    # Earlier states are solved for each age even if later ones are shared, so a run has a limit on ages.
    age_group = PolicyGroups.alike(policies, [graph.models[0].youngest or ZERO], latest).group_of
    rows = np.lexsort((age_group, group_of))
    begins = np.diff(group_of[rows], prepend=-1) != 0
    begins |= np.diff(np.cumsum(np.diff(age_group[rows], prepend=-1) != 0) // _MOST_AGES, prepend=0) != 0
    begins[::_LONGEST_RUN] = True
    return rows, np.append(np.flatnonzero(begins), policies.size)
