"""Present values and their moments at every point of a mesh, by Thiele's equations."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from math import comb
from typing import Any

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.model.expression import ENTRY, SAME_DATE, Expr, T
from ...specs.model.resolved import Stage, claim_states
from ..common.evaluator import MeshEvaluator
from ..common.horizons import TAIL_WINDOWS
from ..common.mesh_transitions import BETWEEN, MeshPayment, MeshTransition
from ..common.problem import Problem
from ..common.tolerances import HUGE_AMOUNT, NEGLIGIBLE, NOBODY_LEFT
from .recursion import matrix_products
from .steps import BlockSteps

OnEntry = Callable[[MeshTransition], Floats]
"""The values, by column, on entering the state in another block that a transition leads to."""


def fault_terms(steps: BlockSteps, column: int) -> Iterator[MeshPayment]:
    """Yield payments into `column` whose expected value measures the chance of meeting a missing value."""
    for fault in steps.faults:
        values = fault.mask.astype(float)
        if fault.stage == BETWEEN:
            # Counts both the time spent in the state and the moves out of it, however brief the stay.
            length = steps.mesh.length
            values = fault.mask.any(axis=0) * (
                1 / np.where(length > 0, length, 1) + steps.leaving()[fault.state]
            )
        yield MeshPayment(fault.stage, fault.state, column, fault.at, values * fault.weight)


class BackwardSolution:
    """The discounted values of a block on one basis, solved backward along its mesh.

    `values[stage]` is by (state, column, point), just before that stage of the point's date. The last is at
    the end of the point's step.
    """

    def __init__(
        self, problem: Problem, steps: BlockSteps, on_entry: OnEntry, beside: "BackwardSolution | None" = None
    ) -> None:
        """With `beside`, each step starts from that solution's value at its end, so errors stay local."""
        self.problem, self.steps, self._beside = problem, steps, beside
        self._entered = {
            id(transition): on_entry(transition)
            for transition in steps.transitions
            if transition.entering >= 0
        }
        paid = [term._replace(column=problem.column(term.column)) for term in steps.payments]
        self._terms = [*paid, *fault_terms(steps, problem.fault_column), *self._exit_terms()]
        sources = self._collect(self._terms, problem.width, 1)
        if problem.window is not None and beside is None:
            self._add_tail(sources, problem.window)
        self.values = self._backward(sources, slice(0, problem.width), 1)

    def _backward(self, sources: list[Floats | None], columns: slice, power: int) -> list[Floats]:
        if self._beside is None:
            return self.steps.recursion(power).backward(sources, columns.stop - columns.start)
        values = [stage_values[:, columns] for stage_values in self._beside.values]
        values[BETWEEN] = matrix_products(self.steps.collocation(power).across, values[-1])
        if (source := sources[BETWEEN]) is not None:
            values[BETWEEN] += source
        return values

    def _exit_terms(self) -> Iterator[MeshPayment]:
        """Yield the values on entering other blocks, as if they were paid on the moves there."""
        for transition in self.steps.transitions:
            if transition.entering >= 0:
                for state, weight in transition.by_source():
                    share = transition.rate * transition.factor * weight
                    for column, values in enumerate(self._entered[id(transition)][: self.problem.width]):
                        if values.any():
                            yield MeshPayment(
                                transition.stage, state, column, transition.site.at, share * values
                            )

    def _collect(self, terms: Iterable[MeshPayment], columns: int, power: int) -> list[Floats | None]:
        """Return what each stage adds to the value at its start, by (state, column, point); None for
        nothing.
        """
        steps = self.steps
        sources: list[Floats | None] = [None] * len(Stage)
        for term in (term for term in terms if self._beside is None or term.stage == BETWEEN):
            if (source := sources[term.stage]) is None:
                source = sources[term.stage] = np.zeros((steps.size, columns, len(steps.mesh)))
            if term.stage == BETWEEN:
                source[:, term.column] += steps.collocation(power).accrued(term.state, term.values)
            else:
                source[term.state, term.column][term.at] += term.values
        return sources

    def _add_tail(self, sources: list[Floats | None], window: Floats) -> None:
        """Add at the horizon an estimate of later payments, and the discount factor where any may follow."""
        problem, mesh = self.problem, self.steps.mesh
        size = np.zeros(len(mesh))
        for source in sources:
            if source is not None:
                size += np.abs(source[:, : problem.payments]).sum(axis=1).max(axis=0)
        recent = mesh.t + mesh.length > (problem.horizon - window)[mesh.rows]
        cut = np.flatnonzero(
            mesh.last & (window[mesh.rows] > 0) & (mesh.t >= problem.horizon[mesh.rows] - SAME_DATE)
        )
        if (closing := sources[Stage.ADVANCE]) is None:
            closing = sources[Stage.ADVANCE] = np.zeros((self.steps.size, problem.width, len(mesh)))
        evaluator = MeshEvaluator.along(problem.policies, mesh.spans, mesh.span[cut], mesh.t[cut])
        paying = self._still_paying(evaluator, mesh.t[cut])
        closing[:, problem.tail_column, cut] = (
            paying * TAIL_WINDOWS * np.bincount(mesh.span, size * recent)[mesh.span[cut]]
        )
        discount = evaluator.full(self.steps.model.discount)
        closing[:, problem.alive_column, cut] = paying * np.nan_to_num(discount, nan=1.0, posinf=HUGE_AMOUNT)

    def _still_paying(self, evaluator: MeshEvaluator, t: Floats) -> Flags:
        """Return, by (state, span), whether anything may fall due after the horizon `t`."""
        steps, graph = self.steps, self.problem.graph
        ahead, here = np.zeros((2, steps.size, len(t)), dtype=bool)
        for until, states in graph.paying_until.items():
            ended = ENTRY not in until.reads and evaluator.full(until) < t
            ahead |= states[list(steps.block.states), None] & ~np.asarray(ended)
        # The state also needs a payment, or a move towards one, that has not ended for this stay.
        model = steps.model
        ways: list[tuple[Any, Expr]] = [
            (move.sources[graph.can_pay[move.targets]], move.until) for move in model.moves
        ]
        ways += [([payment.state], payment.until) for payment in model.state_payments] + [
            (claim_states(c), c.until) for c in model.claims
        ]
        for states, until in ways:
            numbers = steps.local_index[states]
            here[numbers[numbers >= 0]] |= ~(evaluator.full(until) < t)
        return ahead & here

    def _at_nodes(
        self, end: Floats, terms: Iterable[MeshPayment], signs: dict[int, float], power: int
    ) -> Floats:
        if self.steps.rule is None:
            return end[:, None]
        payments = np.zeros_like(self.steps.leaving())
        for term in terms:
            if term.stage == BETWEEN and term.column in signs:
                payments[term.state] += signs[term.column] * term.values
        return self.steps.collocation(power).at_nodes(end, payments)

    def total_at_nodes(self, coefficients: Floats) -> Floats:
        """Return the sum of the columns times their `coefficients` between dates, by (state, node, step)."""
        end = np.einsum("scn,c->sn", self.values[-1], coefficients)
        return self._at_nodes(end, self._terms, dict(enumerate(coefficients.tolist())), 1)

    def on_entry(self, transition: MeshTransition) -> Floats:
        """Return the values, by column, on entering the state in another block that a transition leads to."""
        return self._entered[id(transition)]

    @cached_property
    def net(self) -> list[Floats]:
        """The discounted reserve before each stage, by (state, point)."""
        return [self.problem.net(values, axis=1) for values in self.values]

    @cached_property
    def net_at_nodes(self) -> Floats:
        """The discounted reserve between dates, by (state, node, step)."""
        return self._at_nodes(self.net[-1], self._terms, dict(enumerate(self.problem.signs)), 1)

    def add_moments(self) -> None:
        """Append the central moments to `values`, each worked out from those below it.

        Centring every jump on the reserve (Hattendorff) avoids the cancellation in E[X^2] - E[X]^2.
        """
        # For each order: the values after each stage of dates, and at the nodes for the last.
        after = {1: [*self.net[1:-1], self.net_at_nodes]} if self.problem.order > 1 else {}
        for order in range(2, self.problem.order + 1):
            terms = list(self._moment_terms(order, after))
            moments = self._backward(self._collect(terms, 1, order), self.problem.of_order(order), order)
            self.values = [np.concatenate(pair, axis=1) for pair in zip(self.values, moments, strict=True)]
            if order < self.problem.order:
                at_nodes = self._at_nodes(moments[-1][:, 0], terms, {0: 1.0}, order)
                after[order] = [*(moment[:, 0] for moment in moments[1:-1]), at_nodes]

    def _moment_terms(self, order: int, after: dict[int, list[Floats]]) -> Iterator[MeshPayment]:
        signs = self.problem.model.signs
        for stage in sorted({transition.stage for transition in self.steps.transitions}):
            before = after[1][stage] if stage == BETWEEN else self.net[stage]
            staying = np.ones_like(before)
            total = np.zeros_like(before)
            for transition in (
                transition for transition in self.steps.transitions if transition.stage == stage
            ):
                at = transition.site.at
                for edges in _batches(transition):
                    sources = transition.sources[edges]
                    shape = (-1,) + (1,) * transition.rate.ndim
                    rate = transition.weights[edges].reshape(shape) * transition.rate
                    lower = {r: self._beyond(transition, edges, after.get(r), r) for r in range(1, order + 1)}
                    jump = transition.factor * lower[1] - before[sources][..., at]
                    for claim, paid, amount in transition.claims:
                        jump = jump + signs[claim.payment] * paid[edges].reshape(shape) * amount
                    gain = jump**order
                    for r in range(2, order + 1):
                        gain = gain + comb(order, r) * jump ** (order - r) * transition.factor**r * lower[r]
                    if stage == BETWEEN and order > 2:  # between jumps the reserve drifts back by their mean
                        gain = gain - order * jump * after[order - 1][stage][sources]
                    firsts = np.flatnonzero(np.diff(sources, prepend=-1))
                    for state, rates, gains in zip(
                        sources[firsts],
                        *(np.add.reduceat(x, firsts) for x in (rate, rate * gain)),
                        strict=True,
                    ):
                        total[state][..., at] += gains
                        staying[state][..., at] -= rates
            if stage != BETWEEN:
                jump = after[1][stage] - before
                rest = jump**order + sum(
                    comb(order, r) * jump ** (order - r) * after[r][stage] for r in range(2, order)
                )
                total += np.where(staying < NOBODY_LEFT, 0, staying) * rest
            for state, values in enumerate(total):
                yield MeshPayment(stage, state, 0, slice(None), values)

    def _beyond(
        self, transition: MeshTransition, edges: slice, within: list[Floats] | None, order: int
    ) -> Floats | float:
        """Return the mean or a central moment in the states that the edges lead to.

        Within the block the highest moment is given as 0, since the recursion itself carries it.
        """
        if transition.entering >= 0:
            values = self._entered[id(transition)]
            return self.problem.net(values) if order == 1 else values[self.problem.moment(order)]
        if transition.targets[0] < 0 or within is None:
            return 0.0
        beyond: Floats = within[transition.stage][transition.targets[edges]][..., transition.site.at]
        return beyond

    def reserve(self, state: int, date: Expr, evaluator: MeshEvaluator, strict: bool) -> Floats:
        """Return a state's discounted reserve at the time `date`, for each of the evaluator's points.

        It is NaN before the start of the span and, if `strict`, wherever it rests on a missing value.
        """
        mesh, rule = self.steps.mesh, self.steps.rule
        t = evaluator.full(date)
        span = np.broadcast_to(evaluator.span, t.shape[-1:])
        between = date is T and evaluator.step is not None
        # Nodes lie within one step, whose ends they may touch.
        point: Indices = mesh.find(span, t.mean(axis=0) if t.ndim > 1 else t + (0 if between else SAME_DATE))
        values = self.net[Stage.ADVANCE][state, point]
        on_date = np.abs(t - mesh.t[point]) <= SAME_DATE
        if between or not on_date.all():
            nodes = self.net_at_nodes[state][: len(rule or (0,)), point]
            if rule is not None:
                x = np.clip((t - mesh.t[point]) / np.where(mesh.last, 1, mesh.length)[point], 0, 1)
                nodes = np.einsum("...nk,kn->...n", rule.interpolation(x), nodes)[None]
            values = nodes[0] if between else np.where(on_date, values, nodes[0])
        values = np.where(t > mesh.spans.end[span] + SAME_DATE, 0.0, values)
        faulty = strict and self.values[Stage.ADVANCE][state, self.problem.fault_column, point] > NEGLIGIBLE
        return np.where((mesh.span[point] != span) | faulty, np.nan, values)


def _batches(transition: MeshTransition) -> Iterator[slice]:
    """Yield slices of the edges, since a matrix may have too many to hold for every date at once."""
    size = max(1, 2_000_000 // max(transition.rate.size, 1))
    return (slice(first, first + size) for first in range(0, len(transition.sources), size))
