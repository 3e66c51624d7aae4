"""A book's present values, with its expected cash flows and reserves by period from the valuation date."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...specs import limits
from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ZERO, reads
from ...specs.model.resolved import Model
from ..common.grouping import group_rows
from ..common.halving import solve_by_halves
from ..common.problem import Queries
from ..common.results import CashFlowsByGroup, PresentValues, add_flows
from ..common.run_stats import Fallback, NumpyRun, record, solving, values_known, working_on
from ..common.scenario_results import ScenarioBook
from ..common.state_graph import StateGraph
from ..renewal.cash_flows import renewal_cash_flows
from ..renewal.formulas import Unsupported
from ..renewal.values import enters_spells, needs_renewal
from .compiled_values import TOO_FEW, LeftToNumpy, compiled_cash_flows
from .costs import Pace
from .over_scenarios import open_scenarios, scenario_results
from .presolved_reserves import presolve_reserves
from .projection import project
from .sharing import has_own_entry_values, pooled
from .solve import present_values

CANNOT_PROJECT = "the cash flows cannot be projected"
_BATCH_MARKS = 60_000
_NOT_BY_RENEWAL = Fallback("a move is overdue, or renewal equations miss their accuracy")


def project_book(
    model: Model, policies: Policies, queries: Queries, weights: Floats, groups: Indices, frequency: float
) -> tuple[PresentValues, CashFlowsByGroup]:
    """Return each policy's present values, and the cash flows of each group for `frequency` periods a year.

    There is one query for each policy, on its valuation date. `weights` multiply the policies in the cash
    flows, but not in the present values. `groups` has a whole number for each policy. A policy that has an
    error is in no cash flow, and one whose cash flows cannot be projected has an error.

    Where the model reads economic scenarios, all these are means over them. Then, and where states have their
    own interest, the reserve is projected for no period but the first: it is NaN.
    """
    if (scenarios := open_scenarios(model, policies)) is not None:
        book = ScenarioBook(policies, queries, weights, frequency, groups)
        results = scenario_results(model, scenarios, book, present_values, project_book)
        flows = {group: np.vstack([rows, _still_to_pay(rows)]) for group, rows in results.flows.items()}
        _keep_first_reserves(model, results.means, weights, groups, flows)
        return results.means, flows
    if model.state_interest is not None:
        return _at_own_rates(model, policies, queries, weights, groups, frequency)
    if model.reads_reserve and policies.size:
        with solving():
            model, policies = presolve_reserves(model, policies, queries, present_values)
    return _project(model, _Holding(policies, queries, weights, groups), frequency)


def _project(
    model: Model, book: "_Holding", frequency: float, known: PresentValues | None = None
) -> tuple[PresentValues, CashFlowsByGroup]:
    """Do as `project_book`. Values that are `known` give the horizons and errors, and spare a solve."""

    def solve(asked: Model, policies: Policies, queries: Queries, order: int = 1) -> PresentValues:
        if known and asked is model and policies is book.policies and queries is book.queries:
            return known
        return present_values(asked, policies, queries, order)

    if has_own_entry_values(model):
        known = solve(model, book.policies, book.queries)
        if (pooled_flows := _project_pooled(model, book, frequency, known)) is not None:
            return known, pooled_flows
    if needs_renewal(StateGraph(model.family), book.queries.state):
        values = solve(model, book.policies, book.queries)
        flows, left = _by_renewal(model, book, frequency, values, are_own=known is None)
    else:
        compiled, flows, left = compiled_cash_flows(model, *book, frequency, solve)
        values = compiled or solve(model, book.policies, book.queries)
    _project_rest(model, book, frequency, values, flows, left)
    return values, flows


def _by_renewal(
    model: Model, book: "_Holding", frequency: float, values: PresentValues, are_own: bool
) -> tuple[CashFlowsByGroup, LeftToNumpy]:
    """Project by renewal equations, and give the policies that are left to NumPy.

    `are_own` says that `values` are this model's present values. If not, they only tell which policies have
    errors, and the model is valued afresh.
    """
    sound = np.delete(np.arange(book.policies.size), list(values.errors))
    if not len(rows := sound[~values.moved[sound]]):
        return {}, {_NOT_BY_RENEWAL: sound}
    first, kind = _alike(model, some := book.select(rows))
    distinct, payments = some.select(first), values.payments[:, rows[first]]
    weights = np.bincount(kind, some.weights, len(first)).astype(float)
    if not are_own:
        with values_known():
            own = present_values(model, distinct.policies, distinct.queries)
        payments = np.where(own.moved, np.nan, own.payments)
        payments[:, list(own.errors)] = np.nan

    def marks(chosen: Indices, horizon: Floats) -> Floats:
        today = distinct.queries.t[chosen]
        return today[:, None] + np.arange(_periods(horizon, today, frequency).max()) / frequency

    with working_on("cashflows"), solving():
        try:
            flows, done = renewal_cash_flows(
                StateGraph(model.family), *distinct[:2], payments, weights, distinct.groups, marks
            )
        except Unsupported as error:
            when = "at any moment" if enters_spells(StateGraph(model.family), some.queries.state) else "again"
            return {}, {Fallback(f"a state that reads the stay is entered {when}, and {error}"): sound}
        record("renewal", int(done.sum()))
        record("shared", int(done[kind].sum() - done.sum()))
    return flows, {_NOT_BY_RENEWAL: np.setdiff1d(sound, rows[done[kind]])}


def _periods(horizon: Floats, today: Floats, frequency: float) -> Floats:
    """The number of periods for each policy. A claim may be paid up to a year after the horizon."""
    periods: Floats = np.floor((np.maximum(horizon - today, 0) + 1) * frequency + 2)
    return periods


def _keys(model: Model, book: "_Holding") -> list[Floats]:
    """The arrays by policy that decide its cash flows from a given state."""
    read = reads(e for m in model.family for e in (*m.expressions(), m.last_named, m.youngest or ZERO))
    return [
        *(x for name, x in book.policies.fields.items() if name in read),
        book.queries.t,
        book.queries.entered,
    ]


def _alike(model: Model, book: "_Holding", *further: Floats) -> tuple[Indices, Indices]:
    """Find the first of each set of identical policies of one group, and the set that each policy is in."""
    every = np.arange(book.policies.size)
    return group_rows([*_keys(model, book), book.queries.state, *further, book.groups]) or (every, every)


def _at_own_rates(
    model: Model, policies: Policies, queries: Queries, weights: Floats, groups: Indices, frequency: float
) -> tuple[PresentValues, CashFlowsByGroup]:
    values, weights = present_values(model, policies, queries), weights.copy()
    weights[list(values.errors)] = 0
    unprojected, flows = _project(
        model.in_cash, _Holding(policies, queries, weights, groups), frequency, values
    )
    values.errors.update(unprojected.errors)
    _keep_first_reserves(model, values, weights, groups, flows)
    return values, flows


def _still_to_pay(flows: Floats) -> Floats:
    """By period, 1 if anything is paid in it or later, and otherwise 0."""
    return np.maximum.accumulate(np.asarray(flows.any(axis=0))[::-1])[::-1].astype(float)


def _keep_first_reserves(
    model: Model, values: PresentValues, weights: Floats, groups: Indices, flows: CashFlowsByGroup
) -> None:
    """Set each group's first reserve from the `values`, and make the later ones NaN unless they are 0."""
    owed = weights * (np.array(model.signs) @ values.payments)
    owed[list(values.errors)] = 0
    reserves = np.bincount(groups, owed)
    for group, rows in flows.items():
        rows[-1] = np.where(rows[-1] == 0, 0, np.nan)
        rows[-1, 0] = reserves[group]


class _Holding(NamedTuple):
    """Some policies, each with its query, its weight in the cash flows and its group."""

    policies: Policies
    queries: Queries
    weights: Floats
    groups: Indices

    def select(self, rows: Indices) -> "_Holding":
        queries = self.queries.select_renumbered(rows)
        return _Holding(self.policies.select(rows), queries, self.weights[rows], self.groups[rows])


def _project_pooled(
    model: Model, book: _Holding, frequency: float, values: PresentValues
) -> CashFlowsByGroup | None:
    """Project once for all the policies that differ only by factors of their amounts; None if that fails."""
    weights = book.weights.copy()
    weights[list(values.errors)] = 0
    if (pool := pooled(model, book.policies, book.queries, weights, book.groups)) is None:
        return None
    merged = book.select(pool.rows)._replace(policies=pool.policies, weights=np.ones(len(pool.rows)))
    horizons = PresentValues.empty(pool.model, len(pool.rows), len(pool.rows))
    np.maximum.at(horizons.horizon, pool.merged_into, np.nan_to_num(values.horizon))
    of_pool, by_column = _project(pool.model, merged, frequency, horizons)
    if of_pool.errors:  # projected one by one, each policy gets its own error
        return None
    flows: CashFlowsByGroup = {}
    for group, columns in by_column.items():
        flows[group] = np.zeros((len(model.payments) + 1, columns.shape[1]))
        np.add.at(flows[group], [*pool.payment_of, -1], columns)  # the last row is the reserve
    with working_on("cashflows"):
        record("shared", book.policies.size - len(pool.rows))
    return flows


def _project_rest(
    model: Model,
    book: _Holding,
    frequency: float,
    values: PresentValues,
    flows: CashFlowsByGroup,
    left: LeftToNumpy,
) -> None:
    """Add to `flows` the policies that kernels have `left`, or to `values` the errors of those that fail."""
    waiting: list[tuple[Fallback, Indices, float | None]] = [(*item, None) for item in left.items()]
    for fallback, listed, measured in waiting:
        if not len(rows := listed[~np.isin(listed, list(values.errors))]):
            continue
        pace = Pace(measured) if fallback == TOO_FEW else None
        with working_on("cashflows"), solving():
            reference = _ReferenceProjection(model, book.select(rows), values.horizon[rows], frequency)
            rest = rows[reference.run(flows, fallback, pace)]
        values.errors.update({int(rows[place]): error for place, error in reference.errors.items()})
        if pace and len(rest):
            with values_known():
                _, more, still_left = compiled_cash_flows(
                    model, *book.select(rest), frequency, present_values, pace.seconds_left
                )
            for group, amounts in more.items():
                add_flows(flows, group, amounts)
            waiting += [(why, rest[places], pace.seconds_left) for why, places in still_left.items()]


class _ReferenceProjection:
    """The cash flows of some policies, by NumPy. Identical policies of one group are projected once.

    After `run`, `errors` has the cause for each position whose policy could not be projected.
    """

    def __init__(self, model: Model, book: _Holding, horizon: Floats, frequency: float) -> None:
        self.model, self.book, self.horizon, self.frequency = model, book, horizon, frequency
        self.errors: dict[int, ThieleError] = {}
        policies, queries = book.policies, book.queries
        self.periods = _periods(horizon, queries.t, frequency)
        keys, (first, kind) = _keys(model, book), _alike(model, book, horizon)
        self.projected_as = first[kind]
        self.weights = np.bincount(self.projected_as, book.weights, policies.size).astype(float)
        # Those that end and start together share the most.
        self.order = first[np.lexsort([key[first] for key in (*keys, -self.periods, book.groups)])]

    def run(self, flows: CashFlowsByGroup, fallback: Fallback, pace: Pace | None) -> Indices:
        """Add the policies to `flows`, and return the positions left undone if `pace` finds it too slow."""
        run, done, failures = NumpyRun(fallback, len(self.order)), 0, dict[int, ThieleError]()
        for batch in self._batches():
            with run.batch(len(batch)):
                for rows, outcome in solve_by_halves(self._project, batch):
                    if isinstance(outcome, ThieleError):
                        message = f"{CANNOT_PROJECT}: {outcome.message}"
                        failures[int(rows[0])] = ThieleError(message, key=outcome.key)
                    else:
                        add_flows(flows, int(self.book.groups[rows[0]]), outcome)
            done += len(batch)
            if pace and pace.is_too_slow(run):
                break
            run.report()
        for place in np.flatnonzero(np.isin(self.projected_as, list(failures))).tolist():
            self.errors[place] = failures[int(self.projected_as[place])]
        undone = np.flatnonzero(np.isin(self.projected_as, self.order[done:]))
        record("shared", len(self.projected_as) - len(undone) - done)
        return undone

    def _batches(self) -> Iterator[Indices]:
        """Yield the policies to project, in batches that keep to one group and fit in memory."""
        reads_stay = StateGraph(self.model.family).reads_stay.any()
        for rows in np.split(self.order, np.flatnonzero(np.diff(self.book.groups[self.order])) + 1):
            while len(rows):
                steps = self.periods[rows[0]] * max(1, 6 / self.frequency)
                # With a stay, each mark is also a time of entry to be solved from.
                size = max(1, int(_BATCH_MARKS / (steps**2 if reads_stay else steps)))
                yield rows[:size]
                rows = rows[size:]

    def _project(self, rows: Indices) -> Floats:
        if (periods := self.periods[rows].max()) > limits.STEPS:
            raise ThieleError(
                f"that is more than {limits.STEPS:,} periods. Give a term, or a lower frequency."
            )
        policies, queries, _, _ = self.book.select(rows)
        marks = queries.t[:, None] + np.arange(periods) / self.frequency
        projected = project(
            self.model, policies, queries, self.weights[rows], marks, self.horizon[rows], reserves=True
        )
        return np.vstack([projected.payments, projected.reserves])
