"""The figures of policies that share a model, and those of a whole book."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ...solvers.engine import MeshEvaluator, Queries, present_values, values_by_scenario
from ...specs.arrays import Floats
from ...specs.errors import ThieleError, show
from ...specs.model.evaluation import Policies
from ...specs.model.expression import SAME_DATE, SCENARIO, Expr, node
from ...specs.model.paths import ScenarioSet
from ...specs.model.resolved import Model
from ...specs.resolve.figures import FIGURE, PresentValue, ResolvedFigure, in_order
from .scenario_figures import figures_on_paths, first_errors, policy_scenario_pairs, value_as_payment


class FigureTerms(Protocol):
    """What figures need of a `ValuationPlan`, where each of these is described."""

    model: Model
    figures: dict[str, ResolvedFigure]
    state: int
    duration: Expr
    entered: Expr
    count: Expr
    factor: Expr


_Packed = tuple[str, tuple[Any, ...], Any, frozenset[str]]


@dataclass(frozen=True)
class FigureRule:
    """How a book gets its figure. The formula is plain data, so that it can pass between processes."""

    key: str
    total: str
    formula: tuple[_Packed, _Packed] | None  # the value, and when there is one

    def expressions(self) -> tuple[Expr, Expr]:
        """Give the formula of the book's totals, and the condition on which the book has the figure."""
        assert self.formula is not None
        return _unpack(self.formula[0]), _unpack(self.formula[1])


@dataclass(frozen=True)
class CohortFigures:
    """The figures of a cohort, with the errors by row and the rules by which a book totals them.

    `columns` are by policy, and those that are summed have been multiplied by `count`. NaN is a figure that
    does not apply. `by_scenario` has the cohort's totals of the summed figures that differ between economic
    scenarios, if they were asked for. They hold only if there are no errors.
    """

    columns: dict[str, Floats]
    errors: dict[int, ThieleError]
    rules: dict[str, FigureRule]
    by_scenario: dict[str, Floats] = field(default_factory=dict)


class FigureEvaluator:
    """The figures `wanted`, and those that they read, for one policy of each row.

    `payments` are the present values on the valuation date by (payment, policy), if they are known, and
    `known` has any figures that are.

    Over economic scenarios, `values` are means. A figure that a book sums counts as 0 in a scenario where it
    does not apply, and any other has its mean over the scenarios in which it does. If the policies have
    `weights`, then `totals` has the weighted sum by scenario of each figure that differs between scenarios.
    `payment_totals` must then be that sum for `payments`, by (payment, scenario).
    """

    def __init__(
        self,
        plan: FigureTerms,
        policies: Policies,
        wanted: Iterable[str],
        payments: Floats | None = None,
        weights: Floats | None = None,
        payment_totals: Floats | None = None,
        known: Mapping[str, Floats] | None = None,
    ) -> None:
        self.plan, self.policies = plan, policies
        self.errors: dict[int, ThieleError] = {}
        self.values: dict[str, Floats] = dict(known or {})
        self.totals: dict[str, Floats] = {}
        self._failures: dict[str, dict[int, ThieleError]] = defaultdict(dict)
        names = [name for name in in_order(plan.figures, wanted) if name not in self.values]
        figures = {name: plan.figures[name] for name in names}
        if (scenarios := plan.model.scenarios) is None or SCENARIO in policies.fields:
            self._work_out(figures, payments)
            return
        plain, formulas = figures_on_paths(figures, scenarios)
        self._work_out({name: figures[name] for name in names if name not in formulas}, payments)
        if weights is not None and payment_totals is not None:
            self.totals = {name: self._total(name, weights, payment_totals) for name in plain}
        certain = {name: values for name, values in self.values.items() if name not in plain}
        for name in list(formulas) if policies.size > 1 else ():
            if figures[name].needs <= certain.keys():
                valued = value_as_payment(figures[name], self.points().policies, plan.duration, weights)
                if valued is not None:
                    self.values[name], self.totals[name] = valued
                    formulas.remove(name)
        if formulas:
            alone = policies.size == 1 and weights is not None and weights[0] == 1
            self._in_each_scenario(formulas, scenarios, certain, weights, payment_totals if alone else None)

    def _total(self, name: str, weights: Floats, payment_totals: Floats) -> Floats:
        """The weighted sum by scenario of a figure that is a plain present value."""
        figure, fixed = self.plan.figures[name], MeshEvaluator(self.policies)
        value = figure.value
        assert isinstance(value, PresentValue)
        applies = ~np.isnan(self.values[name])
        if value.own is not None and applies.all():
            return np.asarray(payment_totals[list(value.own)].sum(axis=0))
        weights = weights * applies * (fixed.full(self.plan.factor) if value.state is None else 1)
        fields = {**self.policies.fields, **{name: fixed.full(expr) for name, expr in value.changes.items()}}
        changed = Policies(self.policies.size, fields)
        _, totals = values_by_scenario(value.model, changed, self._starts(name, value, 0), weights)
        return np.asarray(totals.values[list(value.payments)].sum(axis=0))

    def _in_each_scenario(
        self,
        names: list[str],
        scenarios: ScenarioSet,
        certain: Mapping[str, Floats],
        weights: Floats | None,
        payments: Floats | None,
    ) -> None:
        """Work out figures in each scenario, a few policies at a time, and keep their means and totals.

        `certain` has the figures that are the same in every scenario. `payments` are a lone policy's present
        values by (payment, scenario), if they are known.
        """
        count = scenarios.count
        self.values |= {name: np.full(self.policies.size, np.nan) for name in names}
        for rows, pairs in policy_scenario_pairs(self.policies, count):
            known = {name: np.repeat(values[rows], count) for name, values in certain.items()}
            in_each = FigureEvaluator(self.plan, pairs, names, payments, known=known)
            for place, error in first_errors(in_each.errors, scenarios).items():
                self.errors.setdefault(int(rows[place]), error)
            for name in names:
                values, is_summed = (
                    in_each.values[name].reshape(-1, count),
                    self.plan.figures[name].total == "sum",
                )
                applies = ~np.isnan(values)
                share, given = applies @ scenarios.weights, np.where(applies, values, 0)
                means = given @ scenarios.weights / np.where(is_summed | (share == 0), 1, share)
                self.values[name][rows] = np.where(share > 0, means, np.nan)
                if weights is not None:
                    total = weights[rows] @ (given if is_summed else values)
                    self.totals[name] = self.totals.get(name, 0) + total

    def _work_out(self, figures: Mapping[str, ResolvedFigure], payments: Floats | None) -> None:
        solved = self._present_values(figures, payments)
        for name, figure in figures.items():
            points = self.points()
            values = points.full(figure.value) if isinstance(figure.value, Expr) else solved[name]
            applies = points.full(figure.when)
            for row in np.flatnonzero((applies != 0) & ~np.isfinite(values * applies)).tolist():
                if row not in self.errors:
                    self.errors[row] = self._failures[name].get(row) or _cause(figure, points, row)
            self.values[name] = np.where(applies == 1, values, np.nan)

    def points(self) -> MeshEvaluator:
        """An evaluator for expressions that read the figures worked out so far."""
        known = {FIGURE + name: values for name, values in self.values.items()}
        return MeshEvaluator(Policies(self.policies.size, {**self.policies.fields, **known}))

    def _present_values(
        self, figures: Mapping[str, ResolvedFigure], payments: Floats | None
    ) -> dict[str, Floats]:
        values = {}
        together: dict[Model, dict[str, PresentValue]] = defaultdict(dict)
        for name, figure in figures.items():
            if isinstance(value := figure.value, PresentValue):
                if value.own is not None and payments is not None:
                    values[name] = payments[list(value.own)].sum(axis=0)
                else:
                    together[value.model][name] = value
        for model, group in together.items():
            values |= self._solve(model, group)
        return values

    def _solve(self, model: Model, group: Mapping[str, PresentValue]) -> dict[str, Floats]:
        """Each policy is valued once for each case, in one solve, so that they share what they can.

        Figures that set the same values and are read at the same time are one case.
        """
        size, fixed = self.policies.size, MeshEvaluator(self.policies)
        firsts: dict[Hashable, str] = {}
        case_of = {
            name: firsts.setdefault((frozenset(value.changes.items()), value.at, value.state), name)
            for name, value in group.items()
        }
        names = list(firsts.values())
        copies = [
            {**self.policies.fields, **{name: fixed.full(expr) for name, expr in value.changes.items()}}
            for value in map(group.__getitem__, names)
        ]
        fields = {name: np.concatenate([copy[name] for copy in copies]) for name in copies[0]}
        starts = Queries.join([self._starts(name, group[name], n * size) for n, name in enumerate(names)])
        solved = present_values(model, Policies(size * len(names), fields), starts)
        for place, error in solved.errors.items():
            self._failures[names[place // size]].setdefault(place % size, error)
        values = {}
        for name, value in group.items():
            place, self._failures[name] = names.index(case_of[name]), self._failures[case_of[name]]
            values[name] = solved.payments[list(value.payments), place * size : (place + 1) * size].sum(
                axis=0
            )
            values[name] *= fixed.full(self.plan.factor) if value.state is None else 1
            values[name][list(self._failures[name])] = np.nan
        return values

    def _starts(self, name: str, value: PresentValue, first: int) -> Queries:
        plan, fixed = self.plan, MeshEvaluator(self.policies)
        rows, now = first + np.arange(self.policies.size), fixed.full(plan.duration)
        t = now if value.at is None else fixed.full(value.at)
        valid = np.isfinite(t) & (t >= now - SAME_DATE)
        for row in np.flatnonzero(~valid).tolist():
            message = f"t = {show(float(t[row]))} is no time on or after the valuation date. Give one."
            self._failures[name][row] = ThieleError(message, key=f"{plan.figures[name].key}.at")
        t = np.where(valid, t, now)
        if value.state is None:
            return Queries.of(rows, t, plan.state, fixed.full(plan.entered))
        return Queries.of(rows, t, value.state, np.maximum(t, 0))


def _cause(figure: ResolvedFigure, points: MeshEvaluator, row: int) -> ThieleError:
    exprs = [expr for expr in (figure.when, figure.value) if isinstance(expr, Expr)]
    for expr in exprs:
        if np.isnan(points.at(expr, (row,))) and (cause := points.why_missing(expr, (row,))):
            return cause
    return _no_number(figure.key)


def _no_number(key: str) -> ThieleError:
    return ThieleError(
        "the figure is not a number. Look for a division by 0 or a figure that does not apply, "
        "and say with `when` where it has a value.",
        key=key,
    )


def cohort_figures(
    plan: FigureTerms, policies: Policies, payments: Floats | None, payment_totals: Floats | None = None
) -> CohortFigures:
    """The figures of policies that share a plan. The other arguments are as for `FigureEvaluator`."""
    names = [name for name, figure in plan.figures.items() if figure.total != "only"]
    count = MeshEvaluator(policies).full(plan.count)
    weights = None if payment_totals is None else count
    evaluator = FigureEvaluator(plan, policies, names, payments, weights, payment_totals)
    columns = {n: evaluator.values[n] * (count if plan.figures[n].total == "sum" else 1) for n in names}
    rules = {name: figure_rule(figure) for name, figure in plan.figures.items()}
    totals = {name: total for name, total in evaluator.totals.items() if rules[name].total == "sum"}
    return CohortFigures(columns, evaluator.errors, rules, totals)


def figure_rule(figure: ResolvedFigure) -> FigureRule:
    """Give the rule by which a book gets its total of a figure."""
    if figure.total in ("formula", "only") and isinstance(figure.value, Expr):
        return FigureRule(figure.key, figure.total, (_pack(figure.value), _pack(figure.when)))
    return FigureRule(figure.key, figure.total, None)


def _pack(expr: Expr) -> _Packed:
    return expr.op, tuple(map(_pack, expr.args)), expr.data, expr.reads


def _unpack(packed: _Packed) -> Expr:
    op, args, data, reads = packed
    return node(op, tuple(map(_unpack, args)), data, reads)


def book_figures(
    rules: Iterable[Mapping[str, FigureRule]], total_of: Callable[[str], float]
) -> dict[str, float]:
    """A book's figures, given each cohort's rules and the sum of any column."""
    figures = _figures_of_totals(rules, lambda name: np.full(1, total_of(name)), None)
    return shown({name: float(values[0]) for name, values in figures.items()})


def book_figures_by_scenario(
    rules: Iterable[Mapping[str, FigureRule]], total_of: Callable[[str], Floats], count: int
) -> dict[str, Floats]:
    """As `book_figures`, within each of `count` scenarios. NaN is a figure that does not apply in one."""
    figures = _figures_of_totals(rules, total_of, np.arange(count, dtype=float))
    return {name: x for name, x in figures.items() if name[0] != "_" and not np.isnan(x).all()}


def _figures_of_totals(
    rules: Iterable[Mapping[str, FigureRule]], total_of: Callable[[str], Floats], scenario: Floats | None
) -> dict[str, Floats]:
    """Work out figures from the totals in each `scenario`, or from one set of totals if that is None."""
    offered: dict[str, list[FigureRule]] = defaultdict(list)
    for cohort_rules in rules:
        for name, rule in cohort_rules.items():
            offered[name].append(rule)
    size = 1 if scenario is None else len(scenario)
    known: dict[str, Floats] = {} if scenario is None else {SCENARIO: scenario}

    def by_rule(rule: FigureRule, name: str) -> Floats:
        if rule.formula is None:
            return total_of(name) if rule.total == "sum" else np.full(size, np.nan)
        value, when = rule.expressions()
        if scenario is None and SCENARIO in value.reads | when.reads:
            return np.full(size, np.nan)
        read = {n: figure(n.removeprefix(FIGURE)) for n in value.reads | when.reads}
        points = MeshEvaluator(Policies(size, read))
        applies, values = points.full(when), points.full(value)
        if not (np.isfinite(applies) & np.isfinite(values))[applies != 0].all():
            raise _no_number(rule.key)
        return np.where(applies != 0, values, np.nan)

    def figure(name: str) -> Floats:
        if name not in known:
            first, *others = (by_rule(rule, name) for rule in {repr(r): r for r in offered[name]}.values())
            if not all(np.array_equal(first, other, equal_nan=True) for other in others):
                raise ThieleError(
                    "the policies do not agree on how this is worked out for the whole book. "
                    "Give the fields that it depends on one value, in [policy].",
                    key=offered[name][0].key,
                )
            known[name] = first
        return known[name]

    return {name: figure(name) for name in list(offered)}


def shown(figures: Mapping[str, float]) -> dict[str, float]:
    """The figures without the workings, whose names start with an underscore, and those that are NaN."""
    return {name: value for name, value in figures.items() if name[0] != "_" and not np.isnan(value)}
