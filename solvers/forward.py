"""Present values as the forward sum of discounted cash flows, to hold against those found backward."""

from dataclasses import replace

import numpy as np

from ..specs.evaluation import Policies
from ..specs.expression import ONE, T, substitute
from ..specs.model import Model
from ..specs.tables import Floats
from .projection import project
from .study import Starts


def forward_values(model: Model, policy: Policies, today: Starts, horizon: Floats) -> Floats:
    """By payment, on the valuation date: the cash flows of a model whose amounts are already discounted."""
    dues = tuple(replace(due, amount=due.amount * model.discount) for due in model.dues)
    claims = tuple(
        replace(claim, amount=claim.amount * substitute(model.discount, {T: claim.paid}))
        for claim in model.claims
    )
    discounted = replace(model, dues=dues, claims=claims, discount=ONE)
    return np.asarray(project(discounted, policy, today, np.ones(1), today.t[None], horizon).payments[:, 0])
