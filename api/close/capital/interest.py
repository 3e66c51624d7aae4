"""A book's interest as one curve, which the stresses of interest, the assets and the risk margin need."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from ....specs.arrays import Floats
from ....specs.errors import ThieleError, show
from ....specs.language.base import is_number
from ....specs.language.regime import Stress
from ....specs.language.sources import FileOptions
from ....specs.model.term_structure import BasisCurve
from ....specs.resolve.basis_curves import basis_curve
from ....specs.resolve.regime_formulas import RegimeFormulas
from ....specs.resolve.resources import Resources
from ...policy.cohort import locate_errors
from ...policy.request import ValuationRequest
from ..dated_books import DatedBook

_YEARS_COMPARED = 150


class BookInterest:
    """The curves of a book's specs. `curve` is the one that they share; if it is None, `fault` says why."""

    def __init__(self, book: DatedBook) -> None:
        self._curves: list[BasisCurve] = []
        self.curve: BasisCurve | None = None
        self.fault = ""
        for spec in book.specs.values():
            with locate_errors(spec):
                request = ValuationRequest(spec, book.basis, book.fields)
            try:
                self._curves.append(basis_curve(request.resources, "interest", book.basis))
            except ThieleError as error:
                self._curves, self.fault = [], str(request.spec.locate(error))
                return
        years = np.linspace(0, min(_YEARS_COMPARED, *(curve.basic.end for curve in self._curves)), 601)
        first, *others = (curve.basic.log_growth(years) for curve in self._curves)
        if all(np.allclose(first, other, rtol=0, atol=1e-9) for other in others):
            self.curve = max(self._curves, key=lambda curve: curve.basic.end)
        else:
            self.fault = "it needs one curve, but the specs' interest differs. Give them the same."

    def obstacle(self, stress: Stress) -> str | None:
        """Say why a stress cannot be applied to these curves; None if it can."""
        if stress.spot is not None and not self._curves:
            return self.fault
        if stress.ufr is not None and (plain := [c.whole.name for c in self._curves if c.rule is None]):
            return f"it extrapolates again, and {plain[0]} has no rule for that. Give it one in `beyond`."
        return None

    def asset_values(
        self, assets: Any, formulas: RegimeFormulas, stresses: Iterable[str]
    ) -> tuple[float, dict[str, float]]:
        """Give the value of risk-free payments by year, and its rise under each of these stresses."""
        if self.curve is None:
            raise ThieleError(f"their value cannot be found: {self.fault}", key="assets")
        years, amounts = _asset_flows(assets, formulas.resources)
        value = float(amounts @ self.curve.basic.discount(years))
        risk_free = replace(self.curve, whole=self.curve.basic)  # assets earn no volatility adjustment
        curves = {name: formulas.stressed_curve(name, risk_free) for name in stresses}
        return value, {name: float(amounts @ curve.discount(years)) - value for name, curve in curves.items()}


def _asset_flows(assets: Any, resources: Resources) -> tuple[Floats, Floats]:
    """Give the years from the valuation date and the amounts, from a mapping, a file or a frame."""
    pairs = list(assets.items()) if isinstance(assets, Mapping) else _rows(assets, resources)
    for t, amount in pairs:
        if not (is_number(t) and is_number(amount) and math.isfinite(t + amount) and t >= 0):
            message = f"{show(amount)} at {show(t)} is not an amount at 0 years or later. Correct it."
            raise ThieleError(message, key="assets")
    years, amounts = np.array(pairs, dtype=float).reshape(-1, 2).T
    return years, amounts


def _rows(source: Any, resources: Resources) -> list[tuple[Any, Any]]:
    if not isinstance(source, str | PathLike) and not hasattr(source, "columns"):
        raise ThieleError(
            "give payments by year, as {2: 60_000, 5: 80_000}, or a file of them.", key="assets"
        )
    file = resources.reader.policies(source, FileOptions())
    file.keep_last_rows()  # a payment may well equal the sum of those before it
    t, amount = file.find("t") or file.find("year"), file.find("amount")
    if t is None or amount is None:
        message = f"{file.name} has the columns {', '.join(file.columns)}. Give it the columns t and amount."
        raise ThieleError(message, key="assets")
    pairs = []
    for rows in file.chunks(100_000):
        for row, fault in rows.faults.items():
            raise ThieleError(f"{fault} Correct it.", file=file.name, line=int(rows.lines[row]))
        times, amounts = rows.cells(t), rows.cells(amount)
        pairs += [(times.cell(row), amounts.cell(row)) for row in range(rows.size)]
    return pairs
