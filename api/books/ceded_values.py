"""The reinsurance of a cohort of a book: its columns of present values, and its cash flows by group."""

from collections.abc import Mapping

import numpy as np

from ...solvers.engine import Queries, present_values, values_by_scenario
from ...specs.arrays import Floats
from ...specs.errors import ThieleError
from ...specs.model.resolved import Model
from ...specs.resolve.treaties import CEDED_PAYMENTS
from ..policy.ceded import CededColumns
from ..policy.cohort import Cohort
from ..policy.figure_values import CohortFigures


def ceded_values(
    columns: CededColumns,
    cohort: Cohort,
    today: Queries,
    weights: Floats,
    gross: Floats,
    gross_by_scenario: Floats | None = None,
) -> CohortFigures:
    """Give the columns of a cohort's reinsurance, and by position the errors of the policies that fail.

    `gross` has the policies' reserves, which `weights` have multiplied already. If their total in each
    scenario is given, the columns are totalled by scenario too.
    """
    plan, payments, errors = cohort.plan, {}, dict[int, ThieleError]()
    columns.refuse_taken(
        [*plan.model.payments, *plan.figures, *([plan.pricing.field] if plan.pricing else [])]
    )
    totals = {}
    for name, model in plan.treaties.items():
        if gross_by_scenario is None:
            values = present_values(model, cohort.policies, today)
        else:
            values, summed = values_by_scenario(model, cohort.policies, today, weights)
            totals[name] = np.broadcast_to(summed.values, (len(model.payments), len(gross_by_scenario)))
        payments[name], errors = values.payments * weights, values.errors | errors
    by_scenario = {} if gross_by_scenario is None else columns.values(gross_by_scenario, totals)
    return CohortFigures(columns.values(gross, payments), errors, {}, by_scenario)


def ceded_flows(
    columns: CededColumns, model: Model, gross: Floats, treaties: Mapping[str, Floats]
) -> dict[str, Floats]:
    """Give the columns of one group's reinsurance, by period.

    `gross` is the projection of the gross `model`, and `treaties` has that of each treaty. A projection has a
    row for each payment, and then one for the reserve.
    """
    periods = max(table.shape[1] for table in (gross, *treaties.values()))

    def padded(table: Floats) -> Floats:
        return np.pad(table, ((0, 0), (0, periods - table.shape[1])))

    gross, tables = padded(gross), {name: padded(table) for name, table in treaties.items()}
    payments = {name: table[: len(CEDED_PAYMENTS)] for name, table in tables.items()}
    ceded = sum((table[-1] for table in tables.values()), np.zeros(periods))
    flows = columns.flows(np.array(model.signs) @ gross[:-1], payments)
    return flows | {"ceded_reserve": ceded, "net_reserve": gross[-1] - ceded}
