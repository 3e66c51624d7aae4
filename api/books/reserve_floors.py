"""A floor on each policy's reserve, which a book reports beside the reserve itself."""

from collections.abc import Callable, Mapping
from functools import partial
from math import isfinite
from typing import Any

import numpy as np

from ...solvers.engine import MeshEvaluator, Queries, present_values, working_on
from ...specs.arrays import Floats
from ...specs.errors import ThieleError, show
from ...specs.language.base import is_number
from ...specs.language.spec import Spec
from ...specs.model.expression import SCENARIO
from ...specs.resolve.fields import Fields
from ...specs.resolve.floors import FLOOR_KEY, SURRENDER, ReserveFloor, resolve_floor
from ...specs.resolve.names import own_names
from ...specs.resolve.own_fields import OwnFields
from ...specs.resolve.parameters import VariedAssumptions
from ..policy.cohort import Cohort, ValuationPlan
from ..policy.figure_values import CohortFigures, FigureRule
from ..policy.request import ValuationRequest

FLOORED = "floored_reserve"
FLOOR_COLUMNS = (FLOOR_KEY, FLOORED)
_COMPARED_SCENARIOS = 16


class FlooredRequest(ValuationRequest):
    """A request for a book, with the `floor` on each policy's reserve.

    The floor is a number, a formula, "surrender" or the name of a payment. None asks for no floor.
    """

    def __init__(
        self,
        spec: Spec,
        basis: str | None,
        keywords: Mapping[str, Any],
        floor: float | str | None = None,
        varied: VariedAssumptions | None = None,
    ) -> None:
        super().__init__(spec, basis, keywords, varied)
        if not (floor is None or isinstance(floor, str) or (is_number(floor) and isfinite(floor))):
            message = f'{show(floor)} is no floor. Give 0, "surrender", a payment\'s name or a formula.'
            raise ThieleError(message, key=FLOOR_KEY)
        self.floor = floor.strip() if isinstance(floor, str) else floor
        if isinstance(floor, str):  # a column that only the floor reads is a field too
            terms = [self.spec, floor]
            self.own_fields = OwnFields(self.product, terms, own_names(self.spec), self.written)
        self._floors: dict[ValuationPlan, ReserveFloor] = {}

    def recipe(self) -> "Callable[[], FlooredRequest]":
        """Give a function that pickles, and makes this request again in another process."""
        return partial(type(self), self.spec, self.basis, self.keywords, self.floor)

    def plan(self, fields: Fields, written: Mapping[str, Any]) -> ValuationPlan:
        """Make a plan, and resolve its floor and central basis at once, so that their columns are read."""
        plan = super().plan(fields, written)
        _ = plan.central
        self.floor_of(plan)
        return plan

    def floor_of(self, plan: ValuationPlan) -> ReserveFloor | None:
        """Give the floor of the policies that share a plan, or None if no floor is asked for."""
        if self.floor is not None and plan not in self._floors:
            for name in FLOOR_COLUMNS:
                if name in plan.figures or (plan.pricing and plan.pricing.field == name):
                    message = f"the spec has a result called {name}, as the floor has. Rename the spec's."
                    raise ThieleError(message, key=FLOOR_KEY)
            self._floors[plan] = resolve_floor(plan.resolution, plan.model, plan.factor, self.floor)
        return self._floors.get(plan)


def floor_asked(request: ValuationRequest) -> float | str | None:
    """Give the floor of a request as it was written, or None if it has none."""
    return request.floor if isinstance(request, FlooredRequest) else None


def floored(floor: ReserveFloor, cohort: Cohort, reserve: Floats) -> CohortFigures:
    """Give each policy's floor and floored reserve, as figures that a book sums.

    `reserve` has each policy's reserve, times its count and factor, as the results show it.
    """
    plan, today, policies = cohort.plan, cohort.today(), cohort.policies
    count, errors = cohort.fixed(plan.count), dict[int, ThieleError]()
    weights = count * cohort.fixed(plan.factor)
    for name, (model, state) in floor.reserves.items():
        if model is plan.model and state == plan.state and weights.all():
            policies = policies.with_field(name, reserve / weights)
            continue
        queries = (
            today if state == plan.state else Queries.of(today.rows, today.t, state, np.maximum(today.t, 0))
        )
        with working_on("figures"):
            values = present_values(model, cohort.policies, queries)
        policies = policies.with_field(name, np.array(model.signs) @ values.payments)
        errors = values.errors | errors
    scenarios = plan.model.scenarios if SCENARIO in floor.amount.reads else None

    def in_scenario(place: int) -> MeshEvaluator:
        chosen = (
            policies.with_field(SCENARIO, np.full(policies.size, float(place))) if scenarios else policies
        )
        return MeshEvaluator(chosen, today.rows, today.t)

    least = (points := in_scenario(0)).full(floor.amount) * count
    # Paths agree on the valuation date, but a claim that is paid later may read them until then.
    for place in range(1, min(scenarios.count, _COMPARED_SCENARIOS)) if scenarios else ():
        if not np.allclose(in_scenario(place).full(floor.amount) * count, least, rtol=1e-9, equal_nan=True):
            message = (
                "the floor differs between scenarios. Give a formula of what is known on the valuation date."
            )
            raise ThieleError(message, key=FLOOR_KEY)
    for row in np.flatnonzero(~np.isfinite(least)).tolist():
        unexplained = ThieleError("the floor is not a number. Look for a division by 0.", key=FLOOR_KEY)
        errors.setdefault(row, points.why_missing(floor.amount, (row,)) or unexplained)
    columns = {FLOOR_KEY: least, FLOORED: np.maximum(reserve, least)}
    return CohortFigures(columns, errors, {name: FigureRule(FLOOR_KEY, "sum", None) for name in columns})


def floor_notes(requests: Mapping[str, ValuationRequest], payments: set[tuple[str, str]]) -> list[str]:
    """Say at what the reserves are floored. A surrender value that no policy has is refused.

    `requests` are those of the specs that have valued a policy, by label. `payments` has the label and the
    name of each payment that has served as a floor.
    """
    notes = []
    for label, request in requests.items():
        if (floor := floor_asked(request)) is None:
            continue
        which = f" of {show(label)}" if label else ""
        if names := sorted(name for of, name in payments if of == label):
            at = f"what {' or '.join(map(show, names))} would pay on the valuation date, and at 0"
        elif floor != SURRENDER:
            at = floor if isinstance(floor, str) else show(floor)
        elif payments:
            at = "0, as that spec has no surrender value"
        else:
            raise ThieleError(
                "no policy has a surrender value. Give the product one, or name the payment that is made on "
                "surrender, or give a formula or 0.",
                key=FLOOR_KEY,
            )
        notes.append(f"In {FLOORED}, each reserve{which} is floored at {at}.")
    return notes
