"""The valuation of one policy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import comb
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from ..solvers.expectancy import time_in_states
from ..solvers.projection import Projection, moves_only, project
from ..solvers.study import Starts
from ..solvers.values import Values, present_values
from ..specs import limits
from ..specs.base import SAME_DATE, is_number
from ..specs.errors import ThieleError, show
from ..specs.evaluation import Policies
from ..specs.model import Model
from ..specs.spec import Spec
from ..specs.tables import Floats
from .cohort import Cohort, blaming
from .loading import load
from .request import Request

if TYPE_CHECKING:
    import polars as pl

State = str | int
Times = Sequence[float] | Floats
_HIGHEST_MOMENT = 20


def value(
    spec: Spec | Mapping[str, Any] | str | PathLike[str], /, *, basis: str | None = None, **fields: Any
) -> "Valuation":
    """Values one policy. Keywords replace policy fields; `basis` picks one of the spec's `[bases]`."""
    loaded = load(spec)
    with blaming(loaded):
        return Valuation(Request(loaded, basis, fields))


@dataclass(frozen=True)
class Expectancy:
    """Of a length of time, in years."""

    mean: float
    variance: float


class Valuation:
    """One policy on one basis. Times are years since entry; a positive reserve is a liability.

    Where a method takes `t` and `state`, each defaults to the valuation's, and `t` may be an array.
    """

    def __init__(self, request: Request) -> None:
        written = request.calendar().written
        self._request = request
        self._plan = plan = request.plan(request.fields(written), written)
        self._cohort = cohort = Cohort(plan, Policies(1, {}))
        for error in cohort.errors.values():
            raise error
        self._model, self._factor = plan.model, float(cohort.fixed(plan.factor)[0])
        self.product = request.product.name
        self.plugin = request.plugin
        self.states = plan.model.states
        self.state = self.states[plan.state]
        self.duration = float(cohort.fixed(plan.duration)[0])
        self.term = float(cohort.fixed(plan.model.term)[0])
        self.solved = {name: float(values[0]) for name, values in cohort.policies.fields.items()}
        self._today = self._values(cohort.today())
        values = self._today.payments[:, 0] * self._factor
        self.present_values = dict(zip(plan.model.payments, values.tolist(), strict=True))
        self.sources = dict(request.resources.sources)
        self.notes: list[str] = []
        if self._today.moved[0]:
            self.notes.append(
                f"Everyone has left {show(self.state)} by now, so the policy makes that move at once."
            )
        if self.duration > self.term + SAME_DATE:
            self.notes.append(f"The policy ended at t = {show(self.term)}, before the valuation date.")

    @property
    def inputs(self) -> list[Path]:
        """The files that were read."""
        return self._request.resources.inputs

    def __repr__(self) -> str:
        solved = "".join(f", {name}={figure:,.10g}" for name, figure in self.solved.items())
        return f"<Valuation of {self.product}{solved}, reserve={self.reserve():,.10g}>"

    @overload
    def reserve(
        self, t: float | None = None, state: State | None = None, stay: float | None = None
    ) -> float: ...
    @overload
    def reserve(self, t: Times, state: State | None = None, stay: ArrayLike | None = None) -> Floats: ...
    def reserve(self, t: Any = None, state: State | None = None, stay: Any = None) -> Any:
        """Expected present value at `t` of benefits and expenses less premiums, before that day's premium."""
        return self._moment(1, t, state, stay, central=False)

    @overload
    def variance(
        self, t: float | None = None, state: State | None = None, stay: float | None = None
    ) -> float: ...
    @overload
    def variance(self, t: Times, state: State | None = None, stay: ArrayLike | None = None) -> Floats: ...
    def variance(self, t: Any = None, state: State | None = None, stay: Any = None) -> Any:
        """Of the present value whose mean is the reserve."""
        return self._moment(2, t, state, stay, central=True)

    def moment(
        self,
        order: int,
        t: Any = None,
        state: State | None = None,
        stay: Any = None,
        *,
        central: bool = False,
    ) -> Any:
        """Of the present value whose mean is the reserve: about zero or, if `central`, about the reserve."""
        if not is_number(order) or order not in range(1, _HIGHEST_MOMENT + 1):
            raise ThieleError(
                f"{show(order)} is not an order. Give a whole number from 1 to {_HIGHEST_MOMENT}."
            )
        return self._moment(int(order), t, state, stay, central)

    def _moment(self, order: int, t: Any, state: State | None, stay: Any, central: bool) -> Any:
        with blaming(self._request.spec):
            questions, shape = self._questions(t, state, stay)
            known = order == 1 and t is None and state is None and stay is None
            found = self._today if known else self._values(questions, order)
        mean = np.array(self._model.signs) @ found.payments
        moments = [np.ones_like(mean), np.zeros_like(mean), *found.central]
        moments[2::2] = [np.maximum(moment, 0) for moment in moments[2::2]]
        raw = sum(comb(order, r) * mean ** (order - r) * moments[r] for r in range(order + 1))
        return _shaped((moments[order] if central else raw) * self._factor**order, shape)

    def _values(self, questions: Starts, order: int = 1, model: Model | None = None) -> Values:
        found = present_values(model or self._model, self._cohort.policies, questions, order)
        for error in found.errors.values():
            raise error
        return found

    def _questions(self, t: Any, state: State | None, stay: Any) -> tuple[Starts, tuple[int, ...]]:
        plan = self._plan
        number = plan.state if state is None else plan.resolution.state_number(state)
        times = self._times(t)
        if plan.resolution.on_curve(plan.basis) and (times < self.duration - SAME_DATE).any():
            raise ThieleError(
                f"t = {show(times.min())} is before the valuation date, where the curve starts. Ask from {show(self.duration)} on."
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
        elif plan.graph.timed[number]:
            entered += self._cohort.fixed(plan.entered)[0] if number == plan.state else np.inf
            if (entered > np.maximum(times, 0) + SAME_DATE).any():
                raise ThieleError(
                    f"{show(self.states[number])} reads the stay. Give the years spent in it, as stay=0."
                )
        return Starts.of(
            np.zeros(times.size, dtype=np.intp), times.ravel(), number, entered.ravel()
        ), times.shape

    def _times(self, t: Any) -> Floats:
        times = _numbers(self.duration if t is None else t, "t")
        if (times < min(self.duration, 0) - SAME_DATE).any():
            raise ThieleError(f"t = {show(times.min())} is before entry. Times are years since entry.")
        return times

    def _numbers_of(self, states: State | Sequence[State] | None) -> list[int]:
        listed = [self.state] if states is None else [states] if isinstance(states, str | int) else states
        return sorted({self._plan.resolution.state_number(state) for state in listed})

    @overload
    def probability(self, t: float | None = None, state: State | Sequence[State] | None = None) -> float: ...
    @overload
    def probability(self, t: Times, state: State | Sequence[State] | None = None) -> Floats: ...
    def probability(self, t: Any = None, state: State | Sequence[State] | None = None) -> Any:
        """Of being in the state (or any of a list) at `t`, seen from the valuation date and state."""
        with blaming(self._request.spec):
            states, times = self._numbers_of(state), self._times(t)
            outside = times[(times < self.duration - SAME_DATE) | (times > self.term + SAME_DATE)]
            if outside.size:
                span = f"from the valuation date, {show(self.duration)}, to the term, {show(self.term)}"
                raise ThieleError(f"t = {show(outside[0])} is out of range: probabilities run {span}.")
            marks, place = np.unique(np.maximum(times, self.duration), return_inverse=True)
            found = self._count(marks, []).states[states].sum(axis=0) if times.size else times
        return _shaped(np.clip(found[place.ravel()], 0, 1), times.shape)

    def _count(self, marks: Floats, moves: list[tuple[int, int]]) -> Projection:
        cohort, horizon = self._cohort, np.maximum(marks[-1:], 0)
        return project(
            moves_only(self._model, moves),
            cohort.policies,
            cohort.today(),
            np.ones(1),
            marks[None],
            horizon,
            True,
        )

    def _periods(self, frequency: float, end: float) -> Floats:
        """The valuation date, then the whole periods since entry up to `end`."""
        if not is_number(frequency) or not 0 < frequency <= limits.FREQUENCY:
            raise ThieleError(
                f"frequency = {show(frequency)} should be a number above 0 and up to {limits.FREQUENCY}."
            )
        first, last = (np.floor((time + SAME_DATE) * frequency) for time in (self.duration, end))
        if last - first > limits.STEPS:
            raise ThieleError(
                f"that is more than {limits.STEPS:,} periods. Give a term, or a lower frequency."
            )
        return np.concatenate([[self.duration], np.arange(first + 1, last + 1) / frequency])

    def cashflows(self, frequency: float = 1) -> "pl.DataFrame":
        """Expected amounts, undiscounted: a row holds what is paid from its `t` until just before the next."""
        import polars as pl

        cohort, horizon = self._cohort, self._today.horizon
        with blaming(self._request.spec):
            marks = self._periods(
                frequency, max(horizon[0], self.duration) + 1
            )  # a claim may wait for a year
            masses = np.full(1, self._factor)
            flows = project(
                self._model, cohort.policies, cohort.today(), masses, marks[None], horizon
            ).payments
        paid = (np.abs(flows) > 1e-16 * np.abs(flows).max(initial=0)).any(axis=0)
        rows = 1 + np.flatnonzero(paid | (marks <= self.term + SAME_DATE) & np.isfinite(self.term)).max(
            initial=0
        )
        return pl.DataFrame({"t": marks, **dict(zip(self._model.payments, flows, strict=True))}).head(rows)

    def moves(self, frequency: float = 1) -> "pl.DataFrame":
        """The probability of each state at `t`, and the expected number of each move in (`t`, next `t`]."""
        import polars as pl

        model = self._model
        pairs = [
            (int(j), int(k)) for m in model.moves for j, k in zip(m.sources, m.targets, strict=True) if j != k
        ]
        pairs = list(dict.fromkeys(pairs))
        with blaming(self._request.spec):
            end = self.term
            if np.isinf(end):
                end = self._values(self._cohort.today(), model=moves_only(model, pairs)).horizon[0]
            marks = self._periods(frequency, end)
            marks = np.append(marks, end) if end > marks[-1] + SAME_DATE else marks
            found = self._count(marks, pairs)
        columns = dict(zip(self.states, np.clip(found.states, 0, 1), strict=True))
        for (source, target), expected in zip(pairs, found.payments, strict=True):
            columns[f"{self.states[source]} -> {self.states[target]}"] = np.maximum(expected, 0)
        return pl.DataFrame({"t": marks, **columns})

    def expectancy(
        self,
        states: State | Sequence[State] | None = None,
        t: float | None = None,
        state: State | None = None,
        stay: float | None = None,
        *,
        curtate: bool = False,
    ) -> Expectancy:
        """The time spent in `states` from `t` to the term or, if `curtate`, the whole years from `t` that end there."""
        with blaming(self._request.spec):
            questions, shape = self._questions(t, state, stay)
            if shape:
                raise ThieleError("expectancy takes one time. Call it for each.")
            model = time_in_states(
                self._model, self._numbers_of(states), float(questions.t[0]) if curtate else None
            )
            found = self._values(questions, 2, model)
        return Expectancy(float(found.payments[0, 0]), max(float(found.central[0, 0]), 0.0))

    def _reserve_table(self) -> tuple[Floats, dict[str, Floats]]:
        """By year and state, for display; NaN where there is no figure. Other states are as on entering them."""
        plan, horizon = self._plan, float(self._today.horizon[0])
        end = self.term if np.isfinite(self.term) else horizon
        times = self._periods(1, min(end, max(self.duration, 0) + (1000 if np.isfinite(self.term) else 120)))
        if times[-1] + SAME_DATE < self.term < times[-1] + 1:
            times = np.append(times, self.term)
        with blaming(self._request.spec):
            if np.isinf(self.term) and len(live := np.flatnonzero(plan.graph.live)):
                alive = self._count(times, []).states[live].sum(axis=0) > 1e-6
                times = times[: max(1, alive.sum())]
            t, state = (grid.ravel() for grid in np.meshgrid(times, np.arange(len(self.states))))
            entered = np.where(state == plan.state, self._cohort.fixed(plan.entered)[0], np.maximum(t, 0))
            found = present_values(
                self._model, self._cohort.policies, Starts.of(np.zeros_like(state), t, state, entered)
            )
        reserves = np.array(self._model.signs) @ found.payments * self._factor
        reserves[list(found.errors)] = np.nan
        return times, dict(zip(self.states, reserves.reshape(len(self.states), -1), strict=True))


def _numbers(given: Any, name: str) -> Floats:
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if isinstance(given, str) or not (np.abs(numbers) <= limits.TERM).all():
        raise ThieleError(f"{name} = {show(given)} is not a time. Give years, up to {limits.TERM:,}.")
    return numbers


def _shaped(values: Floats, shape: tuple[int, ...]) -> Any:
    if not np.isfinite(values).all():
        raise ThieleError("the figure is too large to hold. Use smaller amounts, or a lower order.")
    return values.reshape(shape) if shape else float(values[0])
