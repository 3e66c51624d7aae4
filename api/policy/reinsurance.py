"""The reinsurance of one policy: its value, its reserves and its cash flows."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...solvers.analysis.values import reserves_at
from ...solvers.engine import expected_payments
from . import projections
from .ceded import CededColumns, Reinsurance
from .cohort import locate_errors
from .priced_policy import PricedPolicy, StateKey, shaped

if TYPE_CHECKING:
    import polars as pl


def reinsurance(policy: PricedPolicy) -> Reinsurance | None:
    """Value the policy's treaties on the valuation date. None means that it has none."""
    if not (columns := CededColumns.of([policy.spec])):
        return None
    with locate_errors(policy.spec):
        payments = {
            name: policy.values(policy.cohort.today(), model=model).payments * policy.factor
            for name, model in policy.plan.treaties.items()
        }
    gross = np.array(policy.model.signs) @ policy.values_today.payments * policy.factor
    values = {"reserve": gross, **columns.values(gross, payments)}
    return columns.summary({name: column[0] for name, column in values.items()})


def ceded_reserve(policy: PricedPolicy, t: Any, state: StateKey | None, stay: Any) -> Any:
    """Carry out `Valuation.ceded_reserve`."""
    with locate_errors(policy.spec):
        queries, shape = policy.queries(t, state, stay)
        reserves = (reserves_at(model, policy.policies, queries) for model in policy.plan.treaties.values())
        return shaped(sum(reserves, np.zeros(len(queries))) * policy.factor, shape)


def cashflows(policy: PricedPolicy, frequency: float) -> "pl.DataFrame":
    """Carry out `Valuation.cashflows`: the gross cash flows, and then any columns of reinsurance."""
    flows = projections.cashflows(policy, frequency)
    if not (columns := CededColumns.of([policy.spec])):
        return flows
    today, payments = policy.cohort.today(), {}
    with locate_errors(policy.spec):
        columns.refuse_taken(policy.model.payments)
        # A mark beyond the last row closes that row's period.
        marks = projections.period_marks(policy, frequency, flows["t"][-1] + 1 / frequency)
        for name, model in policy.plan.treaties.items():
            horizon = policy.values(today, model=model).horizon
            projected = expected_payments(
                model.in_cash, policy.policies, today, policy.factor, marks, horizon
            )
            payments[name] = projected[:, : len(flows)]
    by_payment = np.array([flows[name].to_numpy() for name in policy.model.payments]).reshape(-1, len(flows))
    return flows.with_columns(**columns.flows(np.array(policy.model.signs) @ by_payment, payments))
