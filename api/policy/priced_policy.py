"""One resolved and priced policy, and the reading of the times and states that users ask about."""

from collections.abc import Sequence
from functools import cached_property
from math import isfinite
from typing import Any, Self

import numpy as np

from ...solvers.analysis.net_premiums import NetPremiums
from ...solvers.analysis.values import checked_values
from ...solvers.engine import PresentValues, Queries
from ...specs import limits
from ...specs.arrays import Floats
from ...specs.errors import ThieleError, show
from ...specs.language.base import is_number
from ...specs.model.evaluation import Policies
from ...specs.model.expression import SAME_DATE
from ...specs.model.resolved import Model
from .ceded import GROSS_NOTE
from .cohort import Cohort, locate_errors
from .request import ValuationRequest
from .scenario_figures import reads_paths

StateKey = str | int
TimeArray = Sequence[float] | Floats


class PricedPolicy:
    """One policy on one basis, with any "solve" field found: what the methods of a `Valuation` work on.

    `factor` multiplies every value of `model`, and holds in the states numbered in `factor_states`.
    `values_today` has the present values on the valuation date, before that factor.
    """

    def __init__(self, request: ValuationRequest) -> None:
        written = request.calendar().written
        self.request, self.spec = request, request.spec
        self.plan = plan = request.plan(request.fields(written), written)
        self.cohort = cohort = Cohort(plan, Policies(1, {}))
        for error in cohort.errors.values():
            raise error
        self.policies = cohort.policies
        self.model, self.factor = plan.model, float(cohort.fixed(plan.factor)[0])
        # The states of which the field `factor` holds.
        self.factor_states = np.flatnonzero(
            plan.graph.reach[plan.state] | ~plan.graph.can_pay | (self.factor == 1)
        )
        self.is_on_paths = reads_paths(plan.model)  # so that its values are means over scenarios
        self.product = request.product.name
        self.states = plan.model.states
        self.state = self.states[plan.state]
        self.duration = float(cohort.fixed(plan.duration)[0])
        self.term = float(cohort.fixed(plan.model.term)[0])
        self.solved = {name: float(values[0]) for name, values in cohort.policies.fields.items()}
        for name, figure in self.solved.items():
            if figure <= 0 and all(sign > 0 for sign in plan.model.signs) and plan.target_figure is None:
                way_out = 'as no payment has kind = "premium". Add one, or give this field a value.'
                request.warn(ThieleError(f'"solve" gives {show(figure)}, {way_out}', key=f"policy.{name}"))
        self.values_today = self.values(cohort.today())
        values = self.values_today.payments[:, 0] * self.factor
        self.present_values = dict(zip(plan.model.payments, values.tolist(), strict=True))
        self.notes: list[str] = [GROSS_NOTE] if plan.treaties else []
        if self.values_today.moved[0]:
            self.notes.append(
                f"Everyone has left {show(self.state)} by now, so the policy makes that move at once."
            )
        if self.duration > self.term + SAME_DATE:
            self.notes.append(f"The policy ended at t = {show(self.term)}, before the valuation date.")

    def values(self, queries: Queries, order: int = 1, model: Model | None = None) -> PresentValues:
        """The present values for the queries, before the factor, of this policy's model or one derived from
        it.
        """
        return checked_values(model or self.model, self.policies, queries, order)

    def queries(self, t: Any, state: StateKey | None, stay: Any) -> tuple[Queries, tuple[int, ...]]:
        """Check a user's `t`, `state` and `stay`. Give them as flat queries, with the shape of the answer."""
        plan = self.plan
        number = plan.state if state is None else plan.resolution.state_number(state)
        if number not in self.factor_states:
            raise ThieleError(
                f"the policy's factor does not apply in {show(self.states[number])}, "
                "which it has left for good. "
                "Value it in that state, with no factor."
            )
        times = self.times(t)
        if plan.resolution.on_curve(plan.basis) and (times < self.duration - SAME_DATE).any():
            raise ThieleError(
                f"t = {show(times.min())} is before the valuation date, where the curve starts. "
                f"Ask from {show(self.duration)} on."
            )
        if (times > self.duration + SAME_DATE).any() and self.is_on_paths:
            raise ThieleError(
                f"t = {show(times.max())} is after the valuation date, and a value then would need scenarios "
                "within each scenario. Choose one, as with --scenario 1 or scenario=1, or a basis with none."
            )
        entered = np.zeros_like(times)
        if stay is not None:
            try:
                times, stays = np.broadcast_arrays(times, _numbers(stay, "stay"))
            except ValueError:
                raise ThieleError(
                    "t and stay have different lengths. Give one stay, or one for each t."
                ) from None
            if (stays < 0).any():
                raise ThieleError(f"stay = {show(stays.min())} is negative. Give 0 or more.")
            entered = np.maximum(times, 0) - stays
        elif plan.graph.reads_stay[number]:
            entered += self.cohort.fixed(plan.entered)[0] if number == plan.state else np.inf
            if (entered > np.maximum(times, 0) + SAME_DATE).any():
                raise ThieleError(
                    f"{show(self.states[number])} reads the stay. Give the years spent in it, as stay=0."
                )
        return Queries.of(
            np.zeros(times.size, dtype=np.intp), times.ravel(), number, entered.ravel()
        ), times.shape

    def require_one_path(self, what: str, way_out: str = "") -> None:
        """Refuse to give `what` over many scenarios. `way_out` is a sentence that offers something else."""
        if self.is_on_paths:
            raise ThieleError(
                f"{what} needs one path, but the basis has many scenarios. {way_out}{' ' * bool(way_out)}"
                "To follow one path, choose it with scenario=1 or --scenario 1."
            )

    def times(self, t: Any) -> Floats:
        """Check a user's `t`, and give it as an array of years since entry. None is the valuation date."""
        times = _numbers(self.duration if t is None else t, "t")
        if (times < min(self.duration, 0) - SAME_DATE).any():
            raise ThieleError(f"t = {show(times.min())} is before entry. Times are years since entry.")
        return times

    def state_numbers(self, states: StateKey | Sequence[StateKey] | None) -> list[int]:
        """The sorted numbers of a state or a list of them. None is the state on the valuation date."""
        listed = [self.state] if states is None else [states] if isinstance(states, str | int) else states
        return sorted({self.plan.resolution.state_number(state) for state in listed})

    @cached_property
    def kinds(self) -> list[str]:
        """The kind of each payment: "benefit", "premium" or "expense"."""
        return [payment.kind for _, payment in self.plan.resolution.payments]

    @cached_property
    def net_premiums(self) -> NetPremiums:
        """The net premiums on this policy's basis."""
        return NetPremiums(self.model, self.policies, self.kinds, self.queries_from_entry)

    def one_query(self, t: Any, state: StateKey | None, stay: Any, name: str) -> Queries:
        """As `queries`, for the method called `name`, which takes only one time."""
        query, shape = self.queries(t, state, stay)
        if shape:
            raise ThieleError(f"{name} takes one time. Call it for each.")
        return query

    def queries_from_entry(self, times: Sequence[float], what: str) -> Queries:
        """The queries at these times in the first state, which a curve that starts later cannot answer.

        `what` names the figure that needs them, for the error.
        """
        if self.duration > SAME_DATE and self.plan.resolution.on_curve(self.plan.basis):
            raise ThieleError(
                f"{what} looks back to entry, but the curve starts on the valuation date, at t = "
                f"{show(self.duration)}. Use a basis with a rate of interest."
            )
        return Queries.of(np.zeros(len(times), dtype=np.intp), np.array(times, dtype=float), 0)

    def basis_for(self, name: str | None, role: str) -> str | None:
        """The basis `name` or, for None, the basis called `role` if there is one, or else this policy's."""
        if name is not None:
            return name
        return role if role in self.spec.bases else self.request.basis

    def on_basis(self, name: str | None, role: str) -> Self:
        """This policy on the basis that `basis_for` chooses."""
        basis = self.basis_for(name, role)
        return self if basis == self.request.basis else self.varied(basis)

    def varied(self, basis: str | None, **fields: float) -> Self:
        """This policy on a basis, with other values for these fields.

        Fields that were solved keep their values.
        """
        original = self.request
        with locate_errors(original.spec):
            request = ValuationRequest(original.spec, basis, {**original.keywords, **self.solved, **fields})
            request.resources = original.resources
            return type(self)(request)


def _numbers(given: Any, name: str) -> Floats:
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        numbers = np.array(np.nan)
    if isinstance(given, str) or not (np.abs(numbers) <= limits.TERM).all():
        raise ThieleError(f"{name} = {show(given)} is not a time. Give years, up to {limits.TERM:,}.")
    return numbers


def shaped(values: Floats, shape: tuple[int, ...]) -> Any:
    """Flat values in this shape, or one float if the shape is empty. Values that overflowed are refused."""
    if not np.isfinite(values).all():
        raise ThieleError("the figure is too large to hold. Use smaller amounts, or a lower order.")
    return values.reshape(shape) if shape else float(values[0])


def finite(given: Any, name: str) -> float:
    """The argument called `name` as a float, or an error if it is no finite number."""
    if not is_number(given) or not isfinite(given):
        raise ThieleError(f"{name} = {show(given)} is not a number. Give a finite one.")
    return float(given)
