"""The values of "pv" expressions in NumPy. Each is the reserve of a model of its own."""

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ...specs.model.expression import Expr, reads
from ...specs.model.nested import READ_AT, NestedValue
from ..common.problem import Queries
from ..common.run_stats import values_known
from .solve import present_values


def nested_values(
    expr: Expr, policies: Policies, rows: Indices, _: Floats, t: Floats, entered: Floats
) -> tuple[Floats, ThieleError | None]:
    """Return the value for each of the policies `rows` at the time `t`, and the cause of the first NaN.

    `entered` is when the state was entered. Each policy and time is solved only once.
    """
    nested: NestedValue = expr.data
    values, known = np.full(len(t), np.nan), np.isfinite(t) & np.isfinite(entered)
    if not known.any():
        return values, None
    points, place = np.unique(np.column_stack([rows, t, entered])[known], axis=0, return_inverse=True)
    asked, times = points[:, 0].astype(np.intp), points[:, 1]
    if READ_AT in reads(nested.expressions()):  # each date has its own curve, and so is a policy by itself
        chosen, own_rows = policies.select(asked).with_field(READ_AT, times), np.arange(len(asked))
    else:
        distinct, own_rows = np.unique(asked, return_inverse=True)
        chosen = policies.select(distinct)
    with values_known():
        solved = present_values(nested.model, chosen, Queries.of(own_rows, times, nested.state, points[:, 2]))
    reserves = np.array(nested.model.signs) @ solved.payments
    reserves[list(solved.errors)] = np.nan
    values[known] = reserves[place.ravel()]
    return values, solved.errors[min(solved.errors)] if solved.errors else None
