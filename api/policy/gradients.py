"""The gradient of one policy."""

from collections.abc import Iterable

import numpy as np

from ...specs.errors import ThieleError
from ...specs.resolve.traced_resolution import field_inputs, matrices_of, spec_inputs
from ...specs.resolve.written_inputs import WrittenInput
from .cohort import locate_errors
from .derivatives import Measure, PlanDerivatives, measures_of, unknown_measure
from .figures import policy_figures
from .gradient_tables import GradientTables, GroupGradient, SpecInputs, rate_names
from .priced_policy import PricedPolicy


def policy_gradients(
    policy: PricedPolicy, of: str, reprice: bool, rates: str | Iterable[str] | None = ()
) -> GradientTables:
    """Differentiate the measure `of` by the spec's inputs and the policy's numeric fields.

    `rates` names the basis entries whose durations may then be asked for, where None is the usual ones.
    """
    plan = policy.plan
    with locate_errors(policy.spec):
        if (measure := measures_of(plan).get(of) if isinstance(of, str) else None) is None:
            raise unknown_measure(of, measures_of(plan))
        value, fields = _value(policy, measure), field_inputs(plan.resolution, plan.written)
        matrices = matrices_of(plan.resolution)
        written = [*spec_inputs(policy.request.resources), *matrices, *fields]
        derivatives = PlanDerivatives(plan, reprice, written, rate_names(rates))
        by_input, by_solved = derivatives.of(measure, policy.policies, counted=False)
        for name, solved in () if reprice or measure.kind == "solved" else policy.solved.items():
            fields.append(WrittenInput(f"policy.{name}", f"policy.{name}", "", solved))
            by_input[f"policy.{name}"] = by_solved
        order = {f"policy.{name}": place for place, name in enumerate(plan.written)}
        fields.sort(key=lambda each: order.get(each.place, len(order)))
        inputs = SpecInputs(policy.request.resources, derivatives.bases, derivatives.rates, matrices + fields)
    groups = [GroupGradient((), value, {"": by_input})]
    return GradientTables(measure.total, {"": inputs}, groups, named_rates=rates is not None)


def _value(policy: PricedPolicy, measure: Measure) -> float:
    if measure.kind == "reserve":
        return float(np.dot(policy.model.signs, list(policy.present_values.values())))
    if measure.kind != "figure":
        return (policy.solved if measure.kind == "solved" else policy.present_values)[measure.name]
    if (figure := policy_figures(policy).get(measure.name)) is None:
        raise ThieleError(f"this policy has no value for {measure.name}. Choose another figure.", key="of")
    return figure
