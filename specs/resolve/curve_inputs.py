"""How the tables of a curve stand to its file, its spread and its rule of extrapolation."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Floats
from ..language.basis import Curve
from ..language.extrapolation import Extrapolation, SmithWilson
from ..model.curve_derivatives import by_log_discounts, by_quotes, extrapolation_slopes
from ..model.curves import CurveTable
from ..model.expression import Expr
from ..model.limited_index import LimitedIndex
from ..model.tables import CurvePoints
from .resources import Resources
from .tracing import Derivatives
from .written_inputs import RULE_PARAMETERS


def points_with_spread(resources: Resources, key: str, curve: Curve) -> CurvePoints:
    """Give the points of the curve at `key` as its file has them, with its spread."""
    return resources.read(key, lambda reader, folder: reader.curve(curve, folder))


def points_in_file(resources: Resources, key: str, curve: Curve) -> CurvePoints:
    """Give the points of the curve at `key` as its file has them, without its spread."""
    if not curve.spread:
        return points_with_spread(resources, key, curve)
    plain = curve.model_copy(update={"spread": 0})
    return resources.read(f"{key}.curve without spread", lambda reader, folder: reader.curve(plain, folder))


def rate_slopes(points: CurvePoints) -> Floats:
    """Give the change in each figure per unit of its rate: 1, or for a discount factor its annual spot's."""
    if points.holds != "discount":
        return np.ones(len(points.values))
    years = np.where(points.maturities > 0, points.maturities, np.inf)
    return np.asarray(-points.maturities * points.values ** (1 + 1 / years))


@dataclass(frozen=True)
class CurveReader:
    """Reads the tables of the `curve` at `key`. They are made from `points`, which may be extrapolated."""

    resources: Resources
    key: str
    curve: Curve
    points: CurvePoints

    def __call__(self, table: CurveTable, values: Floats, index: Expr | float) -> Expr:
        """Give the cell at `index` of one of the curve's tables, whose `values` are given."""
        pullback = partial(self._pullback, table)
        return self.resources.tracer.take_derived(f"{self.key}.curve", table, values, pullback, index)

    def of_limited(self, index: LimitedIndex, table: CurveTable, values: Floats, at: Expr | float) -> Expr:
        """Do the same for a table of a limited `index` of this curve."""

        def pullback(derivatives: Floats) -> Derivatives:
            return self._pullback("logs", index.by_curve(table, derivatives))

        return self.resources.tracer.take_derived(
            f"{self.key}.curve", (table, index.limits), values, pullback, at
        )

    def _pullback(self, table: CurveTable, derivatives: Floats) -> Derivatives:
        key, rule, by_written = self.key, self.curve.beyond, Derivatives()
        quoted = points_with_spread(self.resources, key, self.curve)
        if isinstance(rule, Extrapolation):
            names = tuple(n for n in RULE_PARAMETERS if f"{key}.beyond.{n}" in self.resources.tracer.written)
            by_logs = by_log_discounts(np.append(0, self.points.maturities), table, derivatives)
            by_figures = extrapolation_slopes(quoted, rule, names) @ by_logs
            by_values, by_rule = np.split(by_figures, [len(quoted.values)])
            by_written = {f"{key}.beyond.{name}": by_rule[[at]] for at, name in enumerate(names)}
            by_written[f"{key}.beyond.weights"] = by_rule[len(names) :]
            if isinstance(rule, SmithWilson) and not rule.volatility_adjustment:
                # The least adjustment has the curve fitted again to other instruments, which is a jump.
                by_written[f"{key}.beyond.volatility_adjustment"] = np.array([np.nan])
        else:
            by_values = by_quotes(quoted, table, derivatives)
        by_written[f"{key}.spread"] = np.array([by_values @ rate_slopes(quoted)])
        in_file = points_in_file(self.resources, key, self.curve)
        if in_file.holds != quoted.holds:  # a spread has made spot rates of discount factors
            later, by_spots = in_file.maturities > 0, by_values
            by_values = np.zeros(len(later))
            by_values[later] = by_spots / rate_slopes(in_file)[later]
        return by_written | {f"{key}.curve": by_values}
