"""The derivatives of a cohort's reserve, payments, figures or solved field by the inputs of its spec."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from ...solvers.analysis.equivalence import reserve_slopes
from ...solvers.analysis.values import checked_values
from ...solvers.engine import (
    Gradient,
    MeshEvaluator,
    Queries,
    formula_gradient,
    gradient,
    moving_inputs,
    values_known,
)
from ...specs.arrays import Floats
from ...specs.errors import ThieleError, show, suggest
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ONE, ZERO, Expr
from ...specs.model.resolved import Model
from ...specs.resolve.figures import FIGURE, PresentValue, ResolvedFigure, in_order, resolve_figures
from ...specs.resolve.traced_resolution import rate_inputs, traced_resolution
from ...specs.resolve.tracing import Derivatives, InputTracer, uneven
from ...specs.resolve.written_inputs import WrittenInput
from .cohort import ValuationPlan
from .figure_values import FigureEvaluator
from .scenario_figures import figures_on_paths, policy_scenario_pairs, queries_as_payment


@dataclass(frozen=True)
class Measure:
    """What is differentiated: the reserve, or the payment, figure or solved field `name`."""

    kind: Literal["reserve", "payment", "figure", "solved"]
    name: str = "reserve"

    @property
    def total(self) -> str:
        """Its name among the results of a valuation."""
        return f"pv_{self.name}" if self.kind == "payment" else self.name


def measures_of(plan: ValuationPlan) -> dict[str, Measure]:
    """Give all that can be differentiated, by name. A payment's bare name gives way to the others'."""
    measures = {name: Measure("payment", name) for name in plan.model.payments}
    measures |= {f"pv_{name}": measure for name, measure in measures.items()}
    measures |= {name: Measure("figure", name) for name in plan.figures if not name.startswith("_")}
    if plan.pricing is not None:
        measures[plan.pricing.field] = Measure("solved", plan.pricing.field)
    return measures | {"reserve": Measure("reserve")}


def unknown_measure(of: object, known: Iterable[str]) -> ThieleError:
    """Make the error for a name that is none of the `known` measures."""
    message = f"{show(of)} is not the reserve, a payment, a figure or the solved field."
    return ThieleError(
        f"{message} {suggest(str(of), dict.fromkeys(['reserve', *known]), 'Choices')}", key="of"
    )


class TracedPlan:
    """A `plan` that is resolved again with the `inputs` that are written for it.

    Its attributes are those of a `ValuationPlan`. Figures and the pricing model are resolved only if they are
    needed, so that what they alone hold fixed does not lose its derivative.
    """

    def __init__(self, plan: ValuationPlan, inputs: Sequence[WrittenInput], hold_zeros: bool) -> None:
        self.plan, self.tracer, self.state = plan, InputTracer(inputs, hold_zeros), plan.state
        self.resolution = resolution = traced_resolution(plan.resolution, self.tracer)
        self.model, scope = resolution.model(plan.basis), resolution.scope()
        self.duration = scope.time("duration", "policy.duration", resolution.in_policy)
        self.count = scope.time("count", "policy.count", resolution.in_policy)
        self.entered = resolution.entered() if plan.graph.reads_stay[plan.state] else ZERO
        self.factor = resolution.factor(self.model.in_cash, plan.written)
        self.figures: dict[str, ResolvedFigure] = {}

    def with_figures(self) -> dict[str, ResolvedFigure]:
        """Resolve the `figures`, if that has not been done, and give them."""
        self.figures = self.figures or resolve_figures(self.resolution, self.model)
        return self.figures


class PlanDerivatives:
    """Differentiates for the policies that share a `plan`, by these `inputs`.

    With `reprice` a solved field is solved again as the inputs move, and otherwise it is held. `rates` has,
    for each basis entry that was named, what `rate_inputs` gives.
    """

    def __init__(
        self,
        plan: ValuationPlan,
        reprice: bool,
        inputs: Sequence[WrittenInput],
        rates: Iterable[str] = (),
    ) -> None:
        self.plan, self._reprice = plan, reprice
        self.rates = {rate: rate_inputs(plan.resolution, plan.basis, rate) for rate in rates}
        shifts = [each for inputs in self.rates.values() for each in inputs or () if each.is_shift]
        self._inputs = [*inputs, *shifts]
        self._holds_zeros = False

    @cached_property
    def traced(self) -> TracedPlan:
        """The plan with its inputs."""
        return TracedPlan(self.plan, self._inputs, self._holds_zeros)

    @property
    def bases(self) -> set[str]:
        """The keys of the bases that the valuation reads, where "" is the main one."""
        resolution = self.plan.resolution
        nested = (basis for resolver in resolution.nested.values() for basis in resolver.bases)
        return {"", *(basis for basis, _ in resolution.scopes), *nested}

    def of(
        self, measure: Measure, policies: Policies, counted: bool, parts: int = 1
    ) -> tuple[Derivatives, Floats]:
        """Differentiate the total of a measure over priced policies, each times its count if `counted`.

        The derivatives by each policy's solved field come back too. They are 0 where it is solved again.
        `parts` is the number of groups of the cohort for which this is asked.
        """
        try:
            return self._of(measure, policies, counted, parts)
        except ThieleError:
            if self._holds_zeros:
                raise
        # A number of 0 may have spared the valuation a term that cannot be worked out, as past a table's end.
        self._holds_zeros = True
        self.__dict__.pop("traced", None)
        return self._of(measure, policies, counted, parts)

    def _of(
        self, measure: Measure, policies: Policies, counted: bool, parts: int
    ) -> tuple[Derivatives, Floats]:
        traced, zeros = self.traced, np.zeros(policies.size)
        solved = () if self.plan.pricing is None else (self.plan.pricing.field,)
        moves = self._reprice or measure.kind == "solved"
        cohort = _CohortGradients(traced, policies, solved if moves or not counted else (), parts)
        total = cohort.of(measure, traced.count if counted else ONE)
        by_solved = total.fields.get(solved[0], zeros) if solved else zeros
        if moves and by_solved.any():
            total, by_solved = total + cohort.of_solved(by_solved), zeros
        return traced.tracer.by_written(total.numbers, total.cells), by_solved


@dataclass(frozen=True)
class _CohortGradients:
    """Gradients of weighted totals over `policies`, by the inputs and by the policies' own `fields`.

    `parts` is as for `gradient`.
    """

    plan: TracedPlan
    policies: Policies
    fields: tuple[str, ...]
    parts: int

    def of(self, measure: Measure, count: Expr) -> Gradient:
        plan, model = self.plan, self.plan.model
        if measure.kind == "solved":
            by_count = self._of_factor(count, lambda: self.policies.fields[measure.name])
            return Gradient(fields={measure.name: self._fixed(count)}) + by_count
        if measure.kind == "figure":
            name = measure.name
            by_count = self._of_factor(count, lambda: np.nan_to_num(self._figures([name]).values[name]))
            return self._of_means({name: self._fixed(count)}) + by_count
        payments = model.signs if measure.kind == "reserve" else [n == measure.name for n in model.payments]
        queries = self._queries(plan.duration, plan.state, plan.entered)
        return self._of_values(model, queries, payments, count * plan.factor, np.ones(self.policies.size))

    def of_solved(self, weights: Floats) -> Gradient:
        """Differentiate a weighted total of the solved field, which moves so as to keep its gap closed."""
        (name,), ones = self.fields, np.ones(self.policies.size)
        plan, of_gaps, slopes = self.plan.plan, None, None
        if plan.pricing is not None and plan.target_figure is None and len(ones) > 1:
            with values_known():  # a valuation costs less than a sweep
                slopes = reserve_slopes(plan.pricing.model, self.policies, name)
        if slopes is None:
            of_gaps = self._of_gaps(ones)
            slopes = of_gaps.fields.get(name, 0 * ones)
        with np.errstate(all="ignore"):
            by_gap = np.where(weights == 0, 0, -weights / slopes)
        if of_gaps is not None and np.isfinite(by_gap[0]) and (by_gap == by_gap[0]).all():
            return of_gaps * float(by_gap[0])
        return _weighted(self._of_gaps, by_gap)

    def _of_gaps(self, weights: Floats) -> Gradient:
        """Differentiate what "solve" makes zero: the reserve at entry, or a figure less its target."""
        if (name := self.plan.plan.target_figure) is not None:
            figure, seeds = self.plan.with_figures()[name], {name: weights}
            target = figure.target or ZERO
            read = [field.removeprefix(FIGURE) for field in target.reads if field.startswith(FIGURE)]
            of_target = self._of_formula(self._figures(sorted(read)), target, -weights, seeds)
            return of_target + self._of_means(seeds)
        pricing = self.plan.resolution.pricing
        assert pricing is not None
        queries = self._queries(ZERO, 0, pricing.model.entered)
        return self._of_values(pricing.model, queries, pricing.model.signs, ONE, weights)

    def _figures(self, names: Iterable[str]) -> FigureEvaluator:
        """Work out figures by the ordinary plan, whose kernels the valuation has made already."""
        if (wanted := tuple(names)) not in self._evaluators:
            self._evaluators[wanted] = FigureEvaluator(self.plan.plan, self.policies, wanted)
        return self._evaluators[wanted]

    @cached_property
    def _evaluators(self) -> dict[tuple[str, ...], FigureEvaluator]:
        """Those made so far, by the figures wanted: a solved field's target is differentiated twice."""
        return {}

    def _of_means(self, seeds: dict[str, Floats]) -> Gradient:
        """Differentiate a total of figures, each of which is its mean if there are scenarios."""
        figures, scenarios = self.plan.with_figures(), self.plan.model.scenarios
        read = {name: figures[name] for name in in_order(figures, seeds)}
        if scenarios is None or not figures_on_paths(read, scenarios)[1]:
            return self._of_figures(self._figures(seeds), seeds)
        for name in seeds if len(read) == 1 else ():
            if (as_payment := self._as_payment(figures[name], seeds[name])) is not None:
                return as_payment
        total = Gradient()
        for rows, pairs in policy_scenario_pairs(self.policies, scenarios.count):
            in_each, by_pair = replace(self, policies=pairs), {}
            values = in_each._figures(seeds)
            for name, weights in seeds.items():
                chances = ~np.isnan(values.values[name].reshape(len(rows), -1)) * scenarios.weights
                if figures[name].total != "sum":  # its mean is over the scenarios in which it applies
                    chances /= np.maximum(chances.sum(axis=1, keepdims=True), np.finfo(float).tiny)
                by_pair[name] = (weights[rows, None] * chances).ravel()
            owners = np.repeat(rows, scenarios.count)
            total += in_each._of_figures(values, by_pair).for_owners(owners, self.policies.size)
        return total

    def _as_payment(self, figure: ResolvedFigure, weights: Floats) -> Gradient | None:
        """Differentiate a formula's mean as a valuation finds it; None if that must be in each scenario."""
        queries = queries_as_payment(figure, self.policies, self.plan.duration)
        if (model := figure.as_payment) is None or queries is None or self.policies.size == 1:
            return None
        try:
            return _weighted(
                lambda own: gradient(model, self.policies, queries, [1.0], own[queries.rows], self.fields),
                weights,
            )
        except ThieleError:  # as where the formula has no value in some scenario
            return None

    def _fixed(self, expr: Expr) -> Floats:
        return MeshEvaluator(self.policies).full(expr)

    def _queries(self, t: Expr, state: int, entered: Expr) -> Queries:
        return Queries.of(np.arange(self.policies.size), self._fixed(t), state, self._fixed(entered))

    def _of_factor(self, factor: Expr, multiplied: Callable[[], Floats]) -> Gradient:
        """The part of a product's gradient that comes from `factor`, which seldom reads any input."""
        if not (self.plan.tracer.reads_inputs(factor) or factor.reads & set(self.fields)):
            return Gradient()
        return formula_gradient(factor, self.policies, multiplied(), self.fields)

    def _of_values(
        self, model: Model, queries: Queries, payments: Sequence[float], factor: Expr, weights: Floats
    ) -> Gradient:
        def values() -> Floats:
            by_payment = checked_values(model, self.policies, queries).payments
            return np.asarray(weights * (np.array(payments, dtype=float) @ by_payment))

        own = gradient(
            model, self.policies, queries, payments, weights * self._fixed(factor), self.fields, self.parts
        )
        return own + self._of_factor(factor, values)

    def _of_figures(self, figures: FigureEvaluator, seeds: dict[str, Floats]) -> Gradient:
        """Differentiate a total of figures, whose weights by policy are `seeds`, from the last one back."""
        total = Gradient()
        for name in in_order(self.plan.figures, seeds)[::-1]:
            if name not in seeds:
                continue
            value = self.plan.figures[name].value
            weights = np.where(np.isnan(figures.values[name]), 0, seeds[name])
            if isinstance(value, Expr):
                total += self._of_formula(figures, value, weights, seeds)
            else:
                total += _weighted(partial(self._of_present_value, value), weights)
        return total

    def _of_formula(
        self, figures: FigureEvaluator, formula: Expr, weights: Floats, seeds: dict[str, Floats]
    ) -> Gradient:
        """Differentiate a formula, and add to `seeds` its derivatives by the figures that it reads."""
        read, points = [name for name in formula.reads if name.startswith(FIGURE)], figures.points().policies

        def of_counted(weights: Floats) -> Gradient:
            rows = np.flatnonzero(weights)
            own = formula_gradient(formula, points.select(rows), weights[rows], [*self.fields, *read])
            return own.for_owners(rows, points.size)

        total = _weighted(of_counted, weights)
        for name in read:
            figure = name.removeprefix(FIGURE)
            seeds[figure] = seeds.get(figure, 0) + total.fields.pop(name, np.zeros(points.size))
        return total

    def _of_present_value(self, value: PresentValue, weights: Floats) -> Gradient:
        rows, plan = np.flatnonzero(weights), self.plan
        if len(rows) < len(weights):
            counted = replace(self, policies=self.policies.select(rows))
            return counted._of_present_value(value, weights[rows]).for_owners(rows, len(weights))
        at = plan.duration if value.at is None else value.at
        queries = self._queries(at, plan.state, plan.entered)
        if value.state is not None:
            queries = Queries.of(queries.rows, queries.t, value.state, np.maximum(queries.t, 0))
        payments = [float(place in value.payments) for place in range(len(value.model.payments))]
        changes = {name: self._fixed(expr) for name, expr in value.changes.items()}
        policies = Policies(self.policies.size, {**self.policies.fields, **changes})
        changed = replace(self, policies=policies, fields=tuple(dict.fromkeys((*self.fields, *changes))))
        total = changed._of_values(
            value.model, queries, payments, plan.factor if value.state is None else ONE, weights
        )
        by_changes = {name: total.fields.pop(name) for name in changes if name in total.fields}
        for name, by_change in by_changes.items():
            of_change = partial(formula_gradient, value.changes[name], self.policies, fields=self.fields)
            total += _weighted(of_change, by_change)
        return total + moving_inputs([at], self.policies, self.fields)


def _weighted(differentiate: Callable[[Floats], Gradient], weights: Floats) -> Gradient:
    """Differentiate with weights by policy. One that is missing leaves no derivative by what moves it."""
    missing = ~np.isfinite(weights)
    known = np.where(missing, 0, weights)
    total = differentiate(known) if known.any() else Gradient()
    if not missing.any():
        return total
    moved = differentiate(uneven(missing.astype(float)))
    return total + Gradient(
        {name: np.nan for name, slope in moved.numbers.items() if slope},
        *(
            {n: np.where(slopes == 0, 0, np.nan) for n, slopes in part.items()}
            for part in (moved.cells, moved.fields)
        ),
    )
