"""The formulas of a regime that read no policy: its spot rates, its totals and the weight of its margin."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Floats
from ..errors import ThieleError
from ..language.contract import Contract
from ..language.product import Product
from ..language.regime import Regime, Total
from ..language.spec import Spec
from ..model import operations as ops
from ..model.evaluation import Evaluator, Policies
from ..model.expression import Expr, apply, field
from ..model.term_structure import BasisCurve, TermStructure
from .fields import Fields
from .formulas import resolve_syntax
from .own_fields import OwnFields
from .resources import InstalledPlugins, Resources
from .scope import Context, Scope


class RegimeFormulas:
    """Works out a regime's formulas for arrays of figures. Errors name the regime's file and line."""

    def __init__(self, regime: Regime, registry: InstalledPlugins) -> None:
        self.regime = regime
        self.resources = Resources(Spec(product="", tables=regime.tables), registry)
        fields = Fields(Product, {}, OwnFields(Product, (), set(), {}))
        self._scope = Scope(self.resources, fields, Contract(), resolve_syntax)
        names = [*regime.stress, *regime.volume, *regime.total]
        self._totals = {name: self._total(name, total, names) for name, total in regime.total.items()}
        margin = regime.margin
        self._weight = self._resolve(margin.weight if margin else 1, "margin.weight", ["t"])
        self._spots = {
            (name, key): self._resolve(written, f"stress.{name}.{key}", ["r", "m"])
            for name, stress in regime.stress.items()
            for key, written in (("spot", stress.spot), ("least_spot", stress.least_spot))
            if written is not None
        }

    def _resolve(self, written: float | str, key: str, names: list[str]) -> Expr:
        only_these = f"this formula can read only {', '.join(names)} and tables. Remove any other name."
        try:
            expr = self._scope.quantity(written, key, Context(bound=tuple((n, field(n)) for n in names)))
            if not expr.reads <= set(names):
                raise ThieleError(only_these, key=key)
        except ThieleError as error:
            if (error.key or "").startswith("policy."):
                error = ThieleError(only_these, key=key)
            raise self.regime.locate(error) from None
        return expr

    def _total(self, name: str, total: Total, names: list[str]) -> Expr:
        if total.formula is not None:
            return self._resolve(total.formula, f"total.{name}.formula", names)
        if total.largest:
            return ops.greatest(0, *map(field, total.largest))
        losses = [ops.greatest(field(part), 0) for part in total.of]
        rows = [ops.total([c * x for c, x in zip(row, losses, strict=True)]) for row in total.correlation]
        square = ops.total([x * row for x, row in zip(losses, rows, strict=True)])
        # Charges that offset each other exactly may leave a square that rounding has taken below 0.
        rounding = 1e-12 * ops.total([x * x for x in losses])
        reason = "these correlations give a negative variance, so no risks can have them. Correct them."
        possible = 1 - ops.exceeds(-rounding, square)
        return apply("sqrt", ops.require(ops.greatest(square, 0), possible, f"total.{name}", reason))

    def _values(self, expr: Expr, key: str, figures: Mapping[str, Floats]) -> Floats:
        evaluator = Evaluator(Policies(len(next(iter(figures.values()))), figures))
        with np.errstate(all="ignore"):
            values = np.array(evaluator.full(expr))
            for place in np.flatnonzero(~np.isfinite(values))[:1].tolist():
                unexplained = ThieleError("this is not a number. Look for a division by 0.", key=key)
                raise self.regime.locate(evaluator.why_missing(expr, (place,)) or unexplained)
        return values

    def totals(self, figures: Mapping[str, Floats], *names: str) -> dict[str, Floats]:
        """Work out the totals of these names, and those beneath them, from stresses' and volumes' figures.

        A stress that has no figures counts as 0, and a total of nothing but such stresses is left out.
        """
        known, totals = dict(figures), {}
        zeros = np.zeros(len(next(iter(figures.values()))))
        for name in self.regime.beneath(*names):
            if (expr := self._totals.get(name)) is not None and (not expr.reads or expr.reads & known.keys()):
                parts = dict.fromkeys(expr.reads, zeros) | known
                known[name] = totals[name] = self._values(expr, f"total.{name}", parts)
        return totals

    def weights(self, years: Floats) -> Floats:
        """Give the weight in the risk margin of the capital that is held after so many years."""
        return self._values(self._weight, "margin.weight", {"t": years})

    def stressed_curve(self, name: str, curve: BasisCurve) -> TermStructure:
        """Give a curve under the stress `name`, which must have a `spot`."""

        def floored(spots: Floats, years: Floats) -> Floats:
            if (least := self._spots.get((name, "least_spot"))) is None:
                return spots
            return np.maximum(
                spots, self._values(least, f"stress.{name}.least_spot", {"r": spots, "m": years})
            )

        def changed(spots: Floats, years: Floats) -> Floats:
            figures = {"r": spots, "m": years}
            return floored(self._values(self._spots[name, "spot"], f"stress.{name}.spot", figures), years)

        stress = self.regime.stress[name]
        return curve.stressed(changed, stress.ufr, None if stress.least_spot is None else floored)
