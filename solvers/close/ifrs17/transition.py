"""An estimate of the balances of policies in force, as if the accounts had been kept since their entry.

Today's basis stands for those of the past, and the past is taken to have gone as that basis expects. A
policy's margin at entry then runs off with its coverage units, as in paragraph C15.
"""

from dataclasses import replace

import numpy as np

from ....specs.arrays import Floats
from ....specs.errors import ThieleError
from ....specs.model.evaluation import Policies
from ....specs.model.expression import ONE
from ...analysis.derived import PaymentItem
from ...common.evaluator import MeshEvaluator
from ...common.problem import Queries
from ...engine.solve import present_values
from ..periods import TODAY
from .contracts import AccountedContract
from .flows import Item


def balances_in_force(
    contract: AccountedContract,
    entry: tuple[Policies, Queries],
    today: tuple[Policies, Queries],
    margin: Floats,
    discount_units: bool,
) -> tuple[dict[str, Floats], dict[int, ThieleError]]:
    """Give what is left today of each policy's `margin` at entry, its acquisition costs and its premiums.

    `entry` and `today` have the policies as they were at each time, with their queries. The arrays are under
    the names "margin left", "acquisition" and "unearned", the last two as a `Group` has them. A loss is a
    negative margin, and earns no interest. The errors are by position.
    """
    then, errors = _still_to_come(contract, *entry, discount_units)
    now, more = _still_to_come(contract, *today, discount_units)
    share = now[0] / np.where(then[0] > 0, then[0], np.inf)
    discount = [MeshEvaluator(today[0], q.rows, q.t).full(contract.model.discount) for _, q in (entry, today)]
    growth = np.where((margin > 0) & (not discount_units), discount[0] / discount[1], 1)
    left = then * share - now
    return {
        "margin left": margin * share * growth,
        "acquisition": left[1],
        "unearned": left[2],
    }, errors | more


def _still_to_come(
    contract: AccountedContract, policies: Policies, queries: Queries, discount_units: bool
) -> tuple[Floats, dict[int, ThieleError]]:
    """By (row, policy), the coverage units, the acquisition costs, and premiums less investment
    components.
    """
    policies = policies.with_field(TODAY.data, np.array(queries.t, dtype=float))
    units: list[PaymentItem] = [payment for payment, _ in contract.cover.later_years()]
    model = contract.paying([units, *contract.postings.values()])
    values = present_values(replace(model, discount=ONE), policies, queries)
    later = present_values(contract.paying([units]), policies, queries) if discount_units else values
    by_item = np.zeros((len(Item), policies.size))
    for posting, amounts in zip(contract.postings, values.payments[1:], strict=False):
        for item, sign in posting:
            by_item[item] += sign * amounts
    rows = (
        contract.cover.this_year(policies, queries)[0] + later.payments[0],
        by_item[Item.ACQUISITION],
        by_item[Item.PREMIUM] - by_item[Item.INVESTMENT_COMPONENT],
    )
    return np.array(rows), later.errors | values.errors
