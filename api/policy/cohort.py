"""Policies that share a model: screened, priced and ready to be asked about."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...solvers.analysis.derived import with_bases_read
from ...solvers.analysis.equivalence import meet, solve
from ...solvers.engine import MeshEvaluator, PresentValues, Queries, StateGraph, present_values
from ...specs.arrays import Flags, Floats, Indices, all_positions
from ...specs.errors import ThieleError
from ...specs.language.spec import Spec
from ...specs.model.evaluation import BLOCK, Policies
from ...specs.model.expression import ENTRY, NEVER, RESERVE, SCENARIO, TIME, ZERO, Expr
from ...specs.model.resolved import Model
from ...specs.resolve.figures import resolve_figures
from ...specs.resolve.resolution import Pricing, Resolution
from ...specs.resolve.slips import SlipFinder
from ...specs.resolve.treaties import resolve_treaties
from .figure_values import CohortFigures, FigureEvaluator, cohort_figures


@contextmanager
def locate_errors(spec: Spec) -> Iterator[None]:
    """Make the errors raised inside name the spec's file, and silence NumPy's warnings of overflow there."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=RuntimeWarning, module=r"thiele\.|numpy\.")
            yield
    except ThieleError as error:
        raise spec.locate(error) from None
    except MemoryError:
        message = "there is not enough memory. Use fewer states, or a shorter term."
        raise spec.locate(ThieleError(message)) from None
    except RecursionError:
        message = "a formula is too long or nests too deeply. Use a look-up table."
        raise spec.locate(ThieleError(message)) from None


class ValuationPlan:
    """Everything that must be resolved to value policies of one kind on one basis.

    `model`, `figures` and the number of the present `state` are shared. The rest are expressions in a
    policy's fields: `duration` is the valuation date and `entered` the start of the stay, in years since
    entry; `count` is the number of lives, and `factor` multiplies every payment. `pricing` is None if no
    field is solved. `model` is gross of reinsurance, and `treaties` has the model of each treaty by its name.
    """

    def __init__(self, resolution: Resolution, basis: str | None, written: Mapping[str, Any]) -> None:
        self.resolution, self.written = resolution, written
        self.basis = resolution.basis_key(basis)
        self.model = resolution.model(self.basis)
        self.figures = resolve_figures(resolution, self.model)
        self.treaties = {
            name: with_bases_read(model, self.model, *model.bases.values())
            for name, model in resolve_treaties(resolution, self.model).items()
        }
        # The figure that "solve" aims at, in place of a reserve of zero.
        self.target_figure = next(
            (name for name, figure in self.figures.items() if figure.target is not None), None
        )
        field = resolution.fields.solving() if self.target_figure else None
        self.pricing = Pricing(field, self.model) if field else resolution.pricing
        self.state = resolution.state
        self.graph = StateGraph(self.model.family)
        scope = resolution.scope()
        self.duration = scope.time("duration", "policy.duration", resolution.in_policy)
        self.count = scope.time("count", "policy.count", resolution.in_policy)
        self.entered = resolution.entered() if self.graph.reads_stay[self.state] else ZERO
        self.factor = resolution.factor(self.model.in_cash, written)
        self.conditions = resolution.conditions(self.entered)
        self.slip_finder = SlipFinder(resolution)
        bounds = (bound for scope in resolution.scopes.values() for bound in scope.bounds)
        declarations = {
            (key, expr): declared for declared, key, expr in (*bounds, *resolution.view.scope.bounds)
        }
        moving = {TIME, ENTRY, RESERVE, SCENARIO}
        self.bounds = [
            (declared, key, expr)
            for (key, expr), declared in declarations.items()
            if expr is not NEVER and not expr.reads & moving
        ]

    @cached_property
    def central(self) -> Model | None:
        """The model on the central basis of the scenarios; None if there are none, or they name none."""
        scenarios = self.model.scenarios
        if scenarios is None or scenarios.central is None:
            return None
        return self.resolution.model(scenarios.central)

    @cached_property
    def tests(self) -> frozenset[object]:
        """All that `faults` tests, in a form that can be compared with another plan's."""
        bounds = ((id(declared), expr) for declared, _, expr in self.bounds)
        needed = (*self.conditions, self.duration, self.count, self.factor, self.entered)
        return frozenset((*bounds, *needed))

    def refusals(self, policies: Policies, solved: bool) -> dict[int, ThieleError]:
        """Give, by position, the error of each policy that breaks a bound or a check.

        With `solved`, only those that read the solved field are tried; without it, only the others.
        """
        # Most books have none, which is far quicker to see block by block.
        if policies.size > BLOCK and not any(self.refusals(part, solved) for part in policies.blocks()):
            return {}
        errors: dict[int, ThieleError] = {}
        for row, _, error in self.faults(policies, solved):
            errors.setdefault(row, error)
        return errors

    def faults(self, policies: Policies, solved: bool) -> Iterator[tuple[int, Expr, ThieleError]]:
        """Yield every breach that `refusals` chooses from: the position, what was tested, and the error."""
        fixed = MeshEvaluator(policies)

        def due(expr: Expr) -> bool:
            return solved == (self.pricing is not None and self.pricing.field in expr.reads)

        for declared, key, expr in self.bounds:
            if due(expr):
                values = fixed.full(expr)
                refused = declared.refused(values, key)  # a missing one is an error only where it is needed
                for row in np.flatnonzero(np.isin(values, list(refused))).tolist() if refused else ():
                    yield row, expr, refused[values[row]]
        for expr in (*self.conditions, self.duration, self.count, self.factor, self.entered):
            for row in np.flatnonzero(np.isnan(fixed.full(expr))).tolist() if due(expr) else ():
                cause = fixed.why_missing(expr, (row,))
                yield (
                    row,
                    expr,
                    cause or ThieleError("a field is not a number. Check its formula.", key="policy"),
                )

    def admissible(self, policies: Policies) -> Flags:
        """Tell for each policy whether its solved field keeps within the bounds and checks."""
        flags = np.ones(policies.size, dtype=bool)
        flags[list(self.refusals(policies, solved=True))] = False
        return flags

    def solve(self, pricing: Pricing, policies: Policies) -> tuple[Floats, dict[int, ThieleError]]:
        """Find each policy's solved field, and by position the errors of those that have no solution."""
        if (name := self.target_figure) is None or (target := self.figures[name].target) is None:
            return solve(pricing.model, policies, pricing.field, self.admissible)

        def gap(trials: Policies) -> tuple[Floats, Floats, dict[int, ThieleError]]:
            evaluator = FigureEvaluator(self, trials, [name])
            reached, wanted = evaluator.values[name], evaluator.points().full(target)
            # Only its own size, or failing that its workings', can say when a figure is near enough to 0.
            workings = np.fmax.reduce(np.abs(list(evaluator.values.values())))
            return (
                reached - wanted,
                np.where(wanted == 0, np.fmax(workings, 1), np.abs(wanted)),
                evaluator.errors,
            )

        way_out = f"{name} meet its target. Check that the target can be reached"
        return meet(gap, policies, pricing.field, self.admissible, way_out)


class Cohort:
    """Policies that share a plan, with any solved field filled in.

    `rows` are the positions of the given policies that can be valued, and `policies` holds only those.
    `errors` has the cause for each other position.
    """

    def __init__(self, plan: ValuationPlan, policies: Policies) -> None:
        self.plan, self.policies = plan, policies
        self.rows: Indices = all_positions(policies.size)
        self.errors: dict[int, ThieleError] = {}
        self._screen(solved=False)
        if plan.pricing is not None:
            name = plan.pricing.field
            roots, errors = plan.solve(plan.pricing, self.policies)
            self.policies = self.policies.with_field(name, roots)
            self._drop(errors)
            self._screen(solved=True)

    def held_on(self, plan: ValuationPlan) -> "Cohort":
        """Give the policies of this cohort under another plan, with any solved field held at its value."""
        cohort = copy(self)
        cohort.plan, cohort.rows, cohort.errors = plan, all_positions(self.policies.size), {}
        if not plan.tests <= self.plan.tests:  # otherwise these policies have passed them all
            cohort._screen(solved=False)
            if plan.pricing is not None:
                cohort._screen(solved=True)
        return cohort

    def select(self, chosen: Flags) -> "Cohort":
        """Give the cohort of the policies that are flagged."""
        cohort, kept = copy(self), np.flatnonzero(chosen)
        cohort.rows, cohort.policies = self.rows[kept], self.policies.select(kept)
        return cohort

    def _screen(self, solved: bool) -> None:
        """Drop the policies that the plan refuses, for their solved field or else for any other."""
        unfit = self.plan.refusals(self.policies, solved)
        if solved:
            prefix = '"solve" gives a value that cannot be used: '
            unfit = {row: ThieleError(prefix + e.message, key=e.key) for row, e in unfit.items()}
        self._drop(unfit)

    def _drop(self, errors: Mapping[int, ThieleError]) -> None:
        if errors:
            self.errors.update({int(self.rows[place]): error for place, error in errors.items()})
            kept = np.delete(np.arange(len(self.rows)), list(errors))
            self.rows, self.policies = self.rows[kept], self.policies.select(kept)

    def fixed(self, expr: Expr) -> Floats:
        """Evaluate, for each policy, an expression that does not change with time."""
        return MeshEvaluator(self.policies).full(expr)

    def today(self) -> Queries:
        """Give the query for each policy on its valuation date, in its present state."""
        plan = self.plan
        return Queries.of(
            all_positions(len(self.rows)), self.fixed(plan.duration), plan.state, self.fixed(plan.entered)
        )

    def central_values(self) -> PresentValues:
        """Give today's present values on the plan's central basis, with any solved field held."""
        assert self.plan.central is not None
        values = present_values(self.plan.central, self.policies, self.today())
        errors = {
            row: ThieleError(f"on the central basis, {error.message}", key=error.key)
            for row, error in values.errors.items()
        }
        return replace(values, errors=errors)

    def figures(self, payments: Floats | None = None, totals: Floats | None = None) -> CohortFigures:
        """Work out the spec's named figures.

        `payments` are today's present values by (payment, policy), after `factor` and before `count`; None
        has them found here. If the cohort's `totals` of them by (payment, scenario) are given, the figures
        are totalled by scenario too.
        """
        return cohort_figures(self.plan, self.policies, payments, totals)
