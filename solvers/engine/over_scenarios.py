"""Choosing how a model that reads economic scenarios is valued, and refusing what has no mean over them."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from ...specs.arrays import Flags
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ...specs.model.expression import SAME_DATE, SCENARIO, reads
from ...specs.model.paths import ScenarioSet
from ...specs.model.resolved import Model
from ..common.evaluator import MeshEvaluator
from ..common.problem import Queries
from ..common.results import PresentValues
from ..common.run_stats import Fallback, Task, record, record_fallback, solving, working_on
from ..common.scenario_results import ScenarioBook, ScenarioResults
from .compiled_scenarios import add_compiled_results
from .scenario_pairs import RowProjector, RowSolver, ScenarioPairs

ONE_BY_ONE = "the scenarios are valued one by one"
_MOMENTS = Fallback("variances and higher moments are asked for")
OTHER_DATE = (
    "with scenarios there are values only on the valuation date, since those on another date would need "
    "scenarios within each scenario. To follow one path, choose it with scenario=k, or --scenario K."
)


def open_scenarios(model: Model, policies: Policies) -> ScenarioSet | None:
    """Return the scenarios over which a mean must be taken.

    It is None if the model reads no path, or if each policy has been given a scenario of its own.
    """
    if model.scenarios is None or SCENARIO in policies.fields:
        return None
    read = reads(expr for member in model.family for expr in member.expressions())
    return model.scenarios if SCENARIO in read else None


def on_other_dates(scenarios: ScenarioSet, policies: Policies, queries: Queries) -> Flags:
    """Flag the queries that are not on their policy's valuation date."""
    return np.abs(queries.t - MeshEvaluator(policies).full(scenarios.now)[queries.rows]) > SAME_DATE


def mean_values(
    model: Model, scenarios: ScenarioSet, policies: Policies, queries: Queries, order: int, solve: RowSolver
) -> PresentValues:
    """Do as `present_values`, for the mixture of the scenarios."""
    asked = replace(queries, rows=np.arange(len(queries)))
    book = ScenarioBook(policies.select(queries.rows), asked, np.zeros(len(queries)))
    means = scenario_results(model, scenarios, book, solve, order=order).means
    horizon = np.zeros(policies.size)
    np.maximum.at(horizon, queries.rows, means.horizon)
    return replace(means, horizon=horizon)


def scenario_results(
    model: Model,
    scenarios: ScenarioSet,
    book: ScenarioBook,
    solve: RowSolver,
    project: RowProjector | None = None,
    order: int = 1,
) -> ScenarioResults:
    """Value a book in every scenario. `solve` and `project` serve policies that each have one scenario."""
    results = ScenarioResults.empty(model, book.policies.size, scenarios.count, order)
    refused = on_other_dates(scenarios, book.policies, book.queries)
    results.means.errors.update({row: ThieleError(OTHER_DATE) for row in np.flatnonzero(refused).tolist()})
    task: Task | None = None if book.frequency is None else "cashflows"
    left = {_MOMENTS: np.flatnonzero(~refused)}
    if order == 1 and not refused.all():
        with working_on(task) if task else nullcontext(), solving():
            left = add_compiled_results(results, model, scenarios, book, ~refused, solve)
            compiled = int(np.count_nonzero(~refused)) - sum(map(len, left.values()))
            record("compiled", compiled)
        if task:  # the same pass has given the present values
            record("compiled", compiled)
    for fallback, rows in left.items():
        if len(rows):
            with working_on(task) if task else nullcontext():
                record_fallback(fallback._replace(reason=f"{ONE_BY_ONE}, as {fallback.reason}"), len(rows))
            pairs = ScenarioPairs(model, scenarios, solve, project, order)
            results.take_in(rows, pairs.results(book.select(rows)))
    return results
