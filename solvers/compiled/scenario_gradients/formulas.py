"""Which formulas of a model with scenarios depend on the inputs, and how the path kernel must read them."""

from collections.abc import Iterable

from ....specs.model.expression import TIME, Expr, apply
from ....specs.model.paths import GrowthSeries, ScenarioSet
from ....specs.model.resolved import Model
from ...adjoint.inputs import Dependence, Survey
from ...lowering.path_formulas import PathFormulas, reads_path
from ...lowering.path_integrals import PathIntegrals


class StrictDependence(Dependence):
    """As `Dependence`, but an account of this `model` depends on the inputs only if it reads some."""

    def __init__(self, model: Model, fields: Iterable[str]) -> None:
        super().__init__(fields)
        self._survey = Survey(model, self.fields)

    def __call__(self, expr: Expr) -> bool:
        """Whether a change in some input can change the expression, if only by a jump."""
        return super().__call__(expr) and bool(self._survey.leaves([expr]))


class _InputIntegrals(PathIntegrals):
    """Keeps the inputs out of the tables of integrals, in which their derivatives would be lost."""

    def __init__(self, scenarios: ScenarioSet, varies: Dependence) -> None:
        super().__init__(scenarios)
        self._varies = varies

    def tabulated(self, expr: Expr) -> Expr:
        """An "integral" expression, with the sums and the constant factors that read inputs taken outside."""
        rate = expr.data[0]
        if self._varies(rate) and reads_path(rate) and rate.op in ("add", "sub", "mul"):
            inside = [rate.op != "mul" or TIME in arg.reads or reads_path(arg) for arg in rate.args]
            if rate.op != "mul" or not all(inside):
                parts = (
                    self.tabulated(apply("integral", *expr.args, data=(arg,))) if integrated else arg
                    for arg, integrated in zip(rate.args, inside, strict=True)
                )
                return apply(rate.op, *parts)
        return super().tabulated(expr)

    def _series_of(self, rate: Expr) -> GrowthSeries | None:
        return None if self._varies(rate) else super()._series_of(rate)


class InputPathFormulas(PathFormulas):
    """The `PathFormulas` of a model that is differentiated. `varies` tells which depend on the inputs."""

    def __init__(self, scenarios: ScenarioSet, varies: Dependence) -> None:
        super().__init__(scenarios)
        self._integrals = _InputIntegrals(scenarios, varies)
