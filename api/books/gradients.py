"""One pass over a policy file that adds up the gradients of its policies, by group."""

import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import fsum
from typing import Any

import numpy as np

from ...solvers.engine import MeshEvaluator, RunStats, formula_gradient, recording, working_on
from ...specs.arrays import Indices
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ...specs.resolve.figures import FIGURE, ResolvedFigure
from ...specs.resolve.input_rows import input_rows
from ...specs.resolve.resources import Resources
from ...specs.resolve.traced_resolution import matrices_of, spec_inputs
from ...specs.resolve.tracing import Derivatives, add_derivatives
from ...specs.resolve.written_inputs import WrittenInput
from ..policy.cohort import Cohort, ValuationPlan, locate_errors
from ..policy.derivatives import Measure, PlanDerivatives, measures_of, unknown_measure
from ..policy.figure_values import FigureRule, figure_rule
from ..policy.gradient_tables import GradientTables, GroupGradient, SpecInputs, rate_names
from .book_flows import ChunkProjector, FlowRequest, in_label_order
from .chunks import Chunk, SpecsByLabel
from .cluster import dispatcher
from .run import BookRun
from .stats import plain_stats

_MOST_GROUPS = 10_000

_BySpec = dict[str, Derivatives]


@dataclass
class _GradientSums:
    """What some of a file's rows add to a gradient, as plain data that can pass between processes.

    `sums` are by the labels of a group, then by the name of the total, then by the label of a spec. There are
    several totals where a figure is a formula of them, by one of the `rules`, each with its spec's label.
    """

    sums: dict[tuple[str, ...], dict[str, _BySpec]] = field(default_factory=dict)
    rules: dict[str, tuple[str, FigureRule]] = field(default_factory=dict)
    measures: set[Measure] = field(default_factory=set)  # what `of` has meant
    choices: dict[str, None] = field(default_factory=dict)  # what else it could have been
    bases: dict[str, set[str]] = field(default_factory=dict)
    rates: dict[str, dict[str, dict[str, WrittenInput] | None]] = field(default_factory=dict)
    matrices: dict[str, dict[str, WrittenInput]] = field(default_factory=dict)  # by label, then by name
    stats: RunStats = field(default_factory=RunStats)

    def add(self, group: tuple[str, ...], total: str, label: str, derivatives: Derivatives) -> None:
        add_derivatives(
            self.sums.setdefault(group, {}).setdefault(total, {}).setdefault(label, {}), derivatives
        )
        if len(self.sums) > _MOST_GROUPS:
            message = f"a gradient can be had for {_MOST_GROUPS:,} groups at most. Choose fewer columns."
            raise ThieleError(message, key="by")

    def add_rate(self, label: str, rate: str, inputs: Iterable[WrittenInput] | None) -> None:
        known = self.rates.setdefault(label, {}).get(rate, {})
        self.rates[label][rate] = (
            None if known is None or inputs is None else known | {x.name: x for x in inputs}
        )

    def merge(self, later: "_GradientSums") -> None:
        for group, totals in later.sums.items():
            for total, by_spec in totals.items():
                for label, derivatives in by_spec.items():
                    self.add(group, total, label, derivatives)
        for label, rates in later.rates.items():
            for rate, inputs in rates.items():
                self.add_rate(label, rate, None if inputs is None else inputs.values())
        for label, bases in later.bases.items():
            self.bases.setdefault(label, set()).update(bases)
        for label, matrices in later.matrices.items():
            self.matrices.setdefault(label, {}).update(matrices)
        self.stats.add(later.stats)
        self.rules = later.rules | self.rules
        self.measures |= later.measures
        self.choices |= later.choices


class _ChunkGradients:
    """The `ChunkAnalysis` that differentiates the measure `of`, for each group of the columns `by`."""

    def __init__(self, of: str, reprice: bool, by: tuple[str, ...], rates: tuple[str, ...]) -> None:
        self.of, self.reprice, self.by, self.rates = of, reprice, by, rates
        self._plans: dict[ValuationPlan, PlanDerivatives] = {}

    def __reduce__(self) -> tuple[type["_ChunkGradients"], tuple[Any, ...]]:
        """Leave the plans behind, since a worker makes its own."""
        return type(self), (self.of, self.reprice, self.by, self.rates)

    def __call__(self, specs: SpecsByLabel, chunk: Chunk) -> _GradientSums:
        sums = _GradientSums()
        numbers, labels = ChunkProjector(FlowRequest(1, self.by), chunk.rows, chunk.ids).groups
        numbers = np.where(chunk.valid, numbers, -1)
        for _, cohort in chunk.cohorts:  # the gradient then works in the memory that the valuation has used
            cohort.policies.known.clear()
        for label, (places, cohort) in zip(chunk.labels, chunk.cohorts, strict=True):
            with (
                locate_errors(specs.lines[label].request.spec),
                recording(sums.stats),
                working_on("values", label),
            ):
                if (plan := cohort.plan) not in self._plans:
                    matrices = matrices_of(plan.resolution)
                    sums.matrices.setdefault(label, {}).update({each.name: each for each in matrices})
                    inputs = [*spec_inputs(plan.resolution.resources), *matrices]
                    self._plans[plan] = PlanDerivatives(plan, self.reprice, inputs, self.rates)
                measures = self._measures(sums, label, self._plans[plan])
                parts = np.count_nonzero(np.bincount(numbers[places] + 1)[1:])
                for group, policies in _groups(cohort, numbers[places]):
                    for measure in measures:
                        derivatives, _ = self._plans[plan].of(
                            measure, policies, counted=True, parts=int(parts)
                        )
                        sums.add(labels[group], measure.total, label, derivatives)
                    policies.known.clear()
        return sums

    def _measures(self, sums: _GradientSums, label: str, derivatives: PlanDerivatives) -> list[Measure]:
        """Note what a plan has, and list the totals of its policies that the measure is made of."""
        sums.bases.setdefault(label, set()).update(derivatives.bases)
        for rate, inputs in derivatives.rates.items():
            sums.add_rate(label, rate, inputs)
        sums.choices |= dict.fromkeys(measures := measures_of(derivatives.plan))
        if (measure := measures.get(self.of)) is None:
            return []
        sums.measures.add(measure)
        if measure.kind != "figure":
            return [measure]
        summed = []
        for name, figure in _of_totals(derivatives.traced.with_figures(), measure.name).items():
            if figure.total == "sum":
                summed.append(Measure("figure", name))
            elif derivatives.plan.model.scenarios is not None:
                message = (
                    f"{name} is worked out from the book's totals in each scenario, and has no gradient."
                )
                raise ThieleError(f"{message} Choose a figure that is summed, or one scenario.", key="of")
            else:
                sums.rules.setdefault(name, (label, figure_rule(figure)))
        return summed


def _groups(cohort: Cohort, numbers: Indices) -> Iterator[tuple[int, Policies]]:
    """Yield the number of each group with its policies. A number of -1 marks a policy that was rejected."""
    if (numbers == numbers[0]).all():
        yield from [(int(numbers[0]), cohort.policies)] if numbers[0] >= 0 else []
        return
    order = np.argsort(numbers, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
        if numbers[rows[0]] >= 0:
            yield int(numbers[rows[0]]), cohort.policies.select(rows)


def _of_totals(figures: Mapping[str, ResolvedFigure], name: str) -> dict[str, ResolvedFigure]:
    """Give a book's figure and, if it is a formula of the book's other figures, all of those too."""
    if (figure := figures[name]).total == "none":
        raise ThieleError(
            f'a book has no total of {name}. Give it total = "sum", or choose another.', key="of"
        )
    read = () if figure.total == "sum" else sorted(figure.needs)
    return {name: figure} | {key: each for other in read for key, each in _of_totals(figures, other).items()}


class GradientRun:
    """Differentiates the measure `of` in a `run` that has not begun, for each of that run's groups.

    `rates` names the basis entries whose durations may be asked for, where None is the usual ones. Once it
    is made, `tables` has the results, `rejected` the rows that were left out, and `stats` what ran for
    the derivatives.
    """

    def __init__(
        self, run: BookRun, of: str, reprice: bool, rates: str | Iterable[str] | None, scheduler: Any
    ) -> None:
        import polars as pl

        self._run, self._sums, rejected = run, _GradientSums(), []
        analysis = _ChunkGradients(str(of), reprice, run.outputs.by, rate_names(rates))
        run.outputs = run.totals.outputs = replace(run.outputs, analysis=analysis)
        for request in run.requests.values() if scheduler is not None else ():
            for written in spec_inputs(request.resources):  # a worker has only the files that were read here
                input_rows(request.resources, written)
        for results in run.values(dispatcher(scheduler)):
            self._sums.merge(results.analysed)
            rejected.append(results.rejected)
            del results  # before the next is made
        self.rejected: pl.DataFrame = pl.concat(rejected)
        self.stats = plain_stats(self._sums.stats, time.perf_counter() - run.totals.began)
        measure = self._measure(of)
        specs = {
            label: self._inputs(label, request.resources)
            for label, request in run.requests.items()
            if label in self._sums.bases
        }
        groups = [self._group(measure, labels, totals) for labels, totals in self._totals()]
        self.tables = GradientTables(measure.total, specs, groups, run.outputs.by, rates is not None)

    def _measure(self, of: object) -> Measure:
        if not self._run.totals.valued:
            raise ThieleError("no policy could be valued, so there is no gradient. See the rejected rows.")
        if not (measures := self._sums.measures):
            raise unknown_measure(of, self._sums.choices)
        if len(measures) > 1:
            message = f"{of} is a payment of some policies, and a figure or the solved field of others."
            raise ThieleError(f"{message} For the payment, write pv_{of}; or value them apart.", key="of")
        return next(iter(measures))

    def _inputs(self, label: str, resources: Resources) -> SpecInputs:
        sums = self._sums
        rates = {
            rate: None if x is None else list(x.values()) for rate, x in sums.rates.get(label, {}).items()
        }
        return SpecInputs(resources, sums.bases[label], rates, list(sums.matrices[label].values()))

    def _totals(self) -> Iterator[tuple[tuple[str, ...], Mapping[str, float]]]:
        """Yield the labels of each group, with the sums of its policies' results."""
        totals, count = self._run.totals, len(self._run.outputs.by)
        if totals.groups is None:
            yield (), {name: fsum(sums) for name, sums in totals.sums.items()}
            return
        for row in in_label_order(totals.groups, totals.groups.columns[:count]).iter_rows(named=True):
            yield tuple(row.values())[:count], row

    def _group(self, measure: Measure, labels: tuple[str, ...], totals: Mapping[str, float]) -> GroupGradient:
        if measure.kind == "solved":  # of which a valuation gives no total
            return GroupGradient(labels, np.nan, self._sums.sums.get(labels, {}).get(measure.total, {}))
        return GroupGradient(labels, *self._total(measure.total, labels, totals))

    def _total(
        self, name: str, labels: tuple[str, ...], totals: Mapping[str, float]
    ) -> tuple[float, _BySpec]:
        """Give a group's total with its derivatives, by the chain rule if it is a formula of others."""
        if name not in self._sums.rules:
            return totals.get(name) or 0.0, self._sums.sums.get(labels, {}).get(name, {})
        label, rule = self._sums.rules[name]
        if labels and rule.total == "only":
            raise ThieleError(f"{name} is only for a whole book, so it has no groups. Remove them.", key="by")
        formula, when = rule.expressions()
        parts = {
            read: self._total(read.removeprefix(FIGURE), labels, totals)
            for read in formula.reads | when.reads
        }
        point = Policies(1, {read: np.array([value]) for read, (value, _) in parts.items()})
        value, applies = (MeshEvaluator(point).at(expr, (0,)) for expr in (formula, when))
        if applies == 1 and np.isfinite(value):
            own = formula_gradient(formula, point, np.ones(1), formula.reads)
            slopes = {read: float(slope[0]) for read, slope in own.fields.items()}
            by_spec = {label: {key: np.array([slope]) for key, slope in own.numbers.items()}}
            if own.cells:
                raise ThieleError(
                    f"{name} reads a table for the whole book, and so has no gradient.", key="of"
                )
        else:
            value, slopes, by_spec = np.nan, dict.fromkeys(parts, np.nan), {}
        for read, slope in slopes.items():
            for spec, derivatives in parts[read][1].items():
                add_derivatives(by_spec.setdefault(spec, {}), derivatives, slope)
        return value, by_spec
