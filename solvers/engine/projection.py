"""Probabilities and expected cash flows, forward in time from some queries."""

from contextlib import suppress
from dataclasses import astuple, replace

import numpy as np

from ...specs.arrays import Floats
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ...specs.model.expression import SCENARIO
from ...specs.model.paths import ScenarioSet
from ...specs.model.resolved import Model
from ..common.overdue_moves import OverdueMoves
from ..common.problem import Queries
from ..common.state_graph import StateGraph
from ..reference.projection import Projection, project_forward
from ..renewal.cash_flows import renewal_cash_flows
from ..renewal.formulas import Unsupported
from ..renewal.values import needs_renewal
from .over_scenarios import OTHER_DATE, on_other_dates, open_scenarios
from .solve import present_values
from .spell_projection import project_spells

_BATCH_STEPS = 120_000


def project(
    model: Model,
    policies: Policies,
    queries: Queries,
    masses: Floats,
    marks: Floats,
    horizon: Floats,
    counting: bool = False,
    reserves: bool | str = False,
) -> Projection:
    """Project `masses` lives from each query to each policy's `horizon`, and sum over the policies.

    `marks` are increasing times by (policy, mark), in years from entry. A period between two marks holds
    its start, or its end if `counting`. Only if `counting` are states that lead to no payment followed.
    `reserves` asks for expected reserves too: on the model's own basis if True, or on the basis named.

    If the model reads economic scenarios, the projection is the mean over them. It must then start on the
    valuation date, and can have no reserves.
    """
    if (scenarios := open_scenarios(model, policies)) is not None:
        if reserves or on_other_dates(scenarios, policies, queries).any():
            raise ThieleError(OTHER_DATE)
        return _mean_projection(model, scenarios, policies, queries, masses, marks, horizon, counting)
    overdue = OverdueMoves(model, policies, queries, present_values)
    return project_forward(overdue, masses, marks, horizon, counting, reserves)


def project_policy(
    model: Model,
    policies: Policies,
    queries: Queries,
    masses: Floats,
    marks: Floats,
    horizon: float,
    counting: bool = False,
    reserves: bool | str = False,
) -> Projection:
    """Do as `project` for one policy, whose `marks` have one axis, by renewal equations if they suit it."""
    if open_scenarios(model, policies) is None and needs_renewal(
        StateGraph(model.family, counting), queries.state
    ):
        with suppress(Unsupported):
            return project_spells(model, policies, queries, masses, marks, horizon, counting, reserves)
    return project(model, policies, queries, masses, marks[None], np.full(1, horizon), counting, reserves)


def expected_payments(
    model: Model, policies: Policies, today: Queries, mass: float, marks: Floats, horizon: Floats
) -> Floats:
    """Return all that `mass` lives of one policy are expected to be paid, by (payment, period).

    The periods are as for `project`, but the `marks` have one axis. They begin on the valuation date.
    """
    graph, masses = StateGraph(model.family), np.full(1, mass)
    if open_scenarios(model, policies) is None and needs_renewal(graph, today.state):
        values, one_group = present_values(model, policies, today), np.zeros(1, dtype=np.intp)
        if not values.errors and not values.moved.any():
            with suppress(Unsupported):
                flows, done = renewal_cash_flows(
                    graph, policies, today, values.payments, masses, one_group, lambda *_: marks[None]
                )
                if done.all() and flows:
                    return flows[0][:-1]
    return project(model, policies, today, masses, marks[None], horizon).payments


def _mean_projection(
    model: Model,
    scenarios: ScenarioSet,
    policies: Policies,
    queries: Queries,
    masses: Floats,
    marks: Floats,
    horizon: Floats,
    counting: bool,
) -> Projection:
    """Project copies of the policies, a few scenarios at a time, each with its share of the lives."""
    # Steps are seldom longer than a month, and with a stay each is also a time of entry to be solved from.
    steps = max(marks.shape[1], 12 * float(np.max(horizon[queries.rows] - queries.t, initial=0)))
    work = policies.size * (steps**2 if StateGraph(model.family).reads_stay.any() else steps)
    size, total = max(1, int(_BATCH_STEPS / max(work, 1))), None
    for first in range(0, scenarios.count, size):
        chosen = np.arange(first, min(first + size, scenarios.count))
        rows = np.tile(np.arange(policies.size), len(chosen))
        copies = policies.select(rows).with_field(SCENARIO, np.repeat(chosen, policies.size).astype(float))
        starts = Queries.join(
            [replace(queries, rows=queries.rows + k * policies.size) for k in chosen - first]
        )
        lives = np.outer(scenarios.weights[chosen], masses).ravel()
        part = project(model, copies, starts, lives, marks[rows], horizon[rows], counting)
        total = part if total is None else Projection(*map(np.add, astuple(total), astuple(part)))
    assert total is not None
    return total
