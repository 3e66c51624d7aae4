"""Which formulas of a model with scenarios depend on the inputs, and how the path kernel must read them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....specs.model.evaluation import Policies
from ....specs.model.expression import SCENARIO, ZERO, Expr, walk
from ....specs.model.operators import InputTable, PathTable
from ....specs.model.paths import GrowthSeries, ScenarioSet
from ....specs.model.resolved import Model
from ...adjoint.formulas import Differentiation, of_formulas
from ...adjoint.inputs import Dependence, Survey, parts_read
from ...adjoint.results import Gradient
from ...adjoint.rewriting import rewritten
from ...common.evaluator import MeshEvaluator
from ...lowering.path_formulas import PathFormulas
from ...lowering.path_integrals import PathIntegrals
from .ties import without_ties

_POINTS = 65_536  # of a step and a scenario, at which a rate is differentiated at a time


class StrictDependence(Dependence):
    """As `Dependence`, but an account of this `model` depends on the inputs only if it reads some."""

    def __init__(self, model: Model, fields: Iterable[str]) -> None:
        super().__init__(fields)
        self._survey = Survey(model, self.fields)

    def __call__(self, expr: Expr) -> bool:
        """Whether a change in some input can change the expression, if only by a jump."""
        if any(part.op == "cell" for part in walk([expr], parts_read)):  # a reserve, from its table
            return True
        return super().__call__(expr) and bool(self._survey.leaves([expr]))


@dataclass(frozen=True, eq=False)
class InputPaths(PathTable, InputTable):
    """A table of paths that depends on the inputs, and so has weights of its own."""


class _InputSeries(GrowthSeries):
    """The integral of a rate that reads inputs. Its tables are named by its `name`, and by its `key`."""

    @cached_property
    def _tables(self) -> tuple[PathTable, PathTable, PathTable]:
        logs, forces = InputPaths(self.values, self.name), InputPaths(self.forces(), self.key)
        return logs, forces, forces


class InputIntegrals(PathIntegrals):
    """Tabulates integrals as a valuation does, and takes the weights of their tables back to the inputs."""

    def __init__(self, scenarios: ScenarioSet, varies: Dependence) -> None:
        super().__init__(scenarios)
        self._varies, self._rates = varies, dict[_InputSeries, Expr]()

    def _on_clock(self, rate: Expr) -> Expr | None:
        return super()._on_clock(without_ties(rate))  # NumPy finds the ties for itself

    def _tabulate(self, rate: Expr) -> GrowthSeries:
        series = super()._tabulate(rate)
        if not self._varies(rate):
            return series
        names = (f"<{part} of integral {len(self._rates)}>" for part in ("logs", "forces"))
        self._rates[own := _InputSeries(next(names), next(names), series.frequency, series.values, "")] = rate
        return own

    def pulled_back(self, task: Differentiation, gradient: Gradient) -> Gradient:
        """Turn a gradient's derivatives by the cells of these tables into those by the inputs of the rates.

        The cells may stop short of a table's last step.
        """
        cells, total = dict(gradient.cells), Gradient()
        for series, rate in self._rates.items():
            if series.name not in cells:
                continue
            by_logs, by_forces = cells.pop(series.name), cells.pop(series.key)
            weights = by_forces[:-1] + np.cumsum(by_logs[:0:-1], axis=0)[::-1] / series.frequency
            if len(by_forces) == len(series.values):  # whose last force repeats the one before
                weights[-1] += by_forces[-1]
            steps, count = weights.shape
            scenarios = Policies(count, {SCENARIO: np.arange(count, dtype=float)})
            for part in np.array_split(np.arange(steps), -(-weights.size // _POINTS)):
                step, scenario = np.repeat(part, count), np.tile(np.arange(count), len(part))
                read = MeshEvaluator(scenarios, scenario, (step + 0.5) / series.frequency)
                total += of_formulas(task, read, [(rate, weights[part].ravel())])
        return replace(gradient, cells=cells) + total


class InputPathFormulas(PathFormulas):
    """The `PathFormulas` of a model that is differentiated. `varies` tells which depend on the inputs."""

    def __init__(self, scenarios: ScenarioSet, varies: Dependence) -> None:
        super().__init__(scenarios)
        self.varies = varies
        self._integrals = self.integrals = InputIntegrals(scenarios, varies)

    def for_cache(self, expr: Expr) -> Expr:
        """The formula without the terms that are 0, by which a generator's parameters have derivatives."""
        return rewritten(without_ties(expr), lambda part: ZERO if _is_input_less_its_value(part) else part)


def _is_input_less_its_value(expr: Expr) -> bool:
    return (
        expr.op == "sub" and expr.args[0].op == "input" and expr.args[0].data.value == expr.args[1].constant
    )
