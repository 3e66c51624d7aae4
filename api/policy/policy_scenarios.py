"""One policy's results in each economic scenario."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ...solvers.analysis.scenario_statistics import ScenarioWeights
from ...solvers.engine import project_by_scenario, values_by_scenario
from ...specs.arrays import Floats
from ...specs.errors import ThieleWarning
from ...specs.language.contract import Contract
from ...specs.language.spec import Spec
from ...specs.model.resolved import Model
from ...specs.resolve.basis_paths import entries_with_paths
from ...specs.resolve.names import meanings
from ..display.run_context import RunContext
from .ceded import CededColumns
from .cohort import locate_errors
from .figure_values import FigureEvaluator, shown
from .priced_policy import PricedPolicy
from .request import ValuationRequest
from .scenario_valuation import NET_FLOW, FlowsByScenario, ScenarioValuation


def has_scenarios(spec: Spec, basis: str | None, fields: Mapping[str, Any]) -> bool:
    """Tell, before any policy is valued, whether a basis has many paths of which none is chosen."""
    with locate_errors(spec), warnings.catch_warnings():
        warnings.simplefilter("ignore", ThieleWarning)  # the valuation gives them
        spec = ValuationRequest(spec, basis, fields).spec
        return spec.scenarios.only is None and bool(
            entries_with_paths(meanings(spec, Contract(), basis or ""))
        )


def policy_scenarios(policy: PricedPolicy, context: RunContext) -> ScenarioValuation | None:
    """Carry out `Valuation.scenarios`."""
    plan, cohort = policy.plan, policy.cohort
    if (scenarios := plan.model.scenarios) is None:
        return None
    with locate_errors(policy.spec):
        payments = _by_scenario(policy, plan.model)
        values = named_values(plan.model, payments)
        if ceded := CededColumns.of([policy.spec]):
            treaties = {name: _by_scenario(policy, model) for name, model in plan.treaties.items()}
            values |= ceded.values(values["reserve"], treaties)
        means = policy.values_today.payments * policy.factor
        figures = FigureEvaluator(plan, policy.policies, plan.figures, means, np.ones(1), payments)
        for error in figures.errors.values():
            raise error
        for name, mean in shown({name: float(figures.values[name][0]) for name in plan.figures}).items():
            varies = name in figures.totals
            values[name] = figures.totals[name] if varies else np.full(scenarios.count, mean)
        central = {}
        if plan.central is not None:
            on_central = cohort.central_values()
            for error in on_central.errors.values():
                raise error
            named = named_values(plan.central, on_central.payments * policy.factor)
            central = {name: float(row[0]) for name, row in named.items()}
    return ScenarioValuation(
        ScenarioWeights.of(scenarios), values, central, partial(_cashflows, policy), context
    )


def reserves_by_scenario(policy: PricedPolicy) -> Floats:
    """Give the reserve in each scenario of a policy that has scenarios."""
    with locate_errors(policy.spec):
        return named_values(policy.model, _by_scenario(policy, policy.model))["reserve"]


def _by_scenario(policy: PricedPolicy, model: Model) -> Floats:
    """The present values by (payment, scenario) of the policy's own model, or of one of its treaties."""
    assert policy.model.scenarios is not None
    weights = np.full(1, policy.factor)
    means, totals = values_by_scenario(model, policy.policies, policy.cohort.today(), weights)
    for error in means.errors.values():
        raise error
    return np.broadcast_to(totals.values, (len(model.payments), policy.model.scenarios.count))


def named_values(model: Model, payments: Floats) -> dict[str, Floats]:
    """Name the rows of a model's present values as results do, with the reserve before them."""
    named = {f"pv_{name}": row for name, row in zip(model.payments, payments, strict=True)}
    return {"reserve": np.array(model.signs) @ payments, **named}


def named_flows(model: Model, flows: Floats) -> dict[str, Floats]:
    """Name a model's cash flows, which are by (payment, scenario, period), and add the net cash flow."""
    return {**dict(zip(model.payments, flows, strict=True)), NET_FLOW: np.tensordot(model.signs, flows, 1)}


def _cashflows(policy: PricedPolicy, frequency: float) -> FlowsByScenario:
    with locate_errors(policy.spec):
        today, weights = policy.cohort.today(), np.full(1, policy.factor)
        means, _, flows = project_by_scenario(policy.model, policy.policies, today, weights, frequency)
        for error in means.errors.values():
            raise error
    return named_flows(policy.model, flows)
