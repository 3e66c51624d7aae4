"""A service table: the members in service at each age, and those who leave."""

from typing import TYPE_CHECKING

import numpy as np

from ...solvers.analysis.service_table import exit_counter, service_counts
from ...specs.errors import ThieleError, show
from .cohort import locate_errors
from .decrements import check_table_arguments
from .valuation import Valuation

if TYPE_CHECKING:
    import polars as pl


def service_table(valuation: Valuation, radix: float = 100_000) -> "pl.DataFrame":
    """Give the service table of `radix` members who are in the first state on the valuation date.

    A row has `age`, `exact`, `in_service` and the exits to each state: up to the next row's age or, if
    `exact`, at that very age.
    """
    import polars as pl

    check_table_arguments(valuation, radix)
    cohort, now = valuation._policy.cohort, valuation.duration
    with locate_errors(valuation._policy.spec):
        model, targets = exit_counter(valuation._policy.model)
        last = min(max(float(cohort.fixed(move.until)[0]) for move in model.moves), valuation.term)
        if valuation._policy.plan.state != 0 or not now < last < np.inf:
            raise ThieleError(
                f"a service table needs a member in {show(model.states[0])} who is yet to reach the age at "
                "which service ends. Give the state, age or term of one.",
                key="policy",
            )
        age = float(cohort.fixed(valuation._policy.plan.resolution.scope().field("entry_age"))[0])
        marks, present, during, at_end = service_counts(
            model, cohort.policies, cohort.today(), age, last, radix
        )
    rows = []
    for place in range(len(marks) - 1):
        rows.append((age + marks[place], False, present[place], *during[:, place]))
        if (leaving := at_end[:, place]).any():
            rows.append((age + marks[place + 1], True, present[place + 1] + leaving.sum(), *leaving))
    names = ["age", "exact", "in_service", *(f"to_{model.states[state]}" for state in targets)]
    return pl.DataFrame(rows, schema=names, orient="row")
