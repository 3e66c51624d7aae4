"""`thiele.curve`: the curve that a spec's basis stands for."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from ...registry.plugins import default_registry
from ...specs.arrays import Floats
from ...specs.errors import ThieleError, show
from ...specs.language.spec import Spec
from ...specs.load.basis_settings import is_basis_key, with_basis_settings
from ...specs.load.loading import SpecSource, load
from ...specs.model.expression import SAME_DATE
from ...specs.model.extrapolation import YEARS, extrapolation_wording
from ...specs.model.term_structure import BasisCurve
from ...specs.resolve.basis_curves import basis_curve
from ...specs.resolve.resources import Resources
from ..display.charts import LineChart
from ..display.description import NumberStyle, ResultDocument, ResultTable
from ..output.writable import WritableResult
from ..policy.cohort import locate_errors
from ..provenance.provenance import Provenance
from ..provenance.recorded_warnings import recorded_warnings

if TYPE_CHECKING:
    import polars as pl


def curve_of(spec: Spec, name: str = "interest", basis: str | None = None) -> BasisCurve:
    """Give an entry of a spec's main basis, or of a named one, as a curve from the valuation date."""
    with locate_errors(spec):
        return basis_curve(Resources(spec, default_registry()), name, basis)


class YieldCurve(WritableResult):
    """The curve that a valuation uses, by years from the valuation date. `thiele.curve` makes one.

    `alpha` is the speed of convergence, and is None if the curve is not extrapolated. `llfr` is the last
    liquid forward rate of the smoothed method, compounded continuously, and is None for any other curve.
    `sources` says which file each key has read, and `inputs` lists the files.
    """

    def __init__(self, resources: Resources, name: str, basis: str | None) -> None:
        with recorded_warnings() as warned:
            self._built = basis_curve(resources, name, basis)
            self._warnings = warned()
        self.alpha = self._built.alpha
        self.llfr = self._built.llfr
        self.sources: Mapping[str, str] = dict(resources.sources)
        self.inputs: list[Path] = resources.inputs
        self._provenance = Provenance.of({"": resources.spec}, basis, {}, self.inputs).with_settings(
            name=name
        )

    @overload
    def spot(self, maturity: float) -> float: ...
    @overload
    def spot(self, maturity: ArrayLike) -> float | Floats: ...
    def spot(self, maturity: ArrayLike) -> float | Floats:
        """Give the annually compounded spot rate for a maturity in years, or an array for several."""
        return _plain(self._built.whole.spot(_maturities(maturity)))

    @overload
    def discount(self, maturity: float) -> float: ...
    @overload
    def discount(self, maturity: ArrayLike) -> float | Floats: ...
    def discount(self, maturity: ArrayLike) -> float | Floats:
        """Give the discount factor for a maturity in years, or an array for several."""
        return _plain(self._built.whole.discount(_maturities(maturity)))

    @cached_property
    def table(self) -> "pl.DataFrame":
        """A row for each whole year to 150, or to the curve's end: `maturity`, `spot`, `forward`, `discount`.

        The rates compound annually, and `forward` is that of the year which ends at the maturity. With a
        volatility adjustment, `basic_spot` is the spot rate without it.
        """
        import polars as pl

        whole, basic = self._built.whole, self._built.basic
        years = np.arange(1, int(min(YEARS, whole.end + SAME_DATE)) + 1)
        columns = {"maturity": years, "spot": whole.spot(years), "forward": whole.forward(years - 1, years)}
        columns["discount"] = whole.discount(years)
        return pl.DataFrame(columns if basic is whole else columns | {"basic_spot": basic.spot(years)})

    @property
    def _description(self) -> str:
        """Where the curve comes from and how it is extrapolated, in words."""
        words, rule = f"From {self._built.whole.name}", self._built.rule
        if rule is not None and self.alpha is not None:
            words += f"; {extrapolation_wording(rule, self.alpha)}"
        return words + ("." if self.llfr is None else f"; last liquid forward force {self.llfr:.5%}.")

    def _document(self) -> ResultDocument:
        table = self.table
        styles: dict[str, NumberStyle] = dict.fromkeys(("spot", "forward", "basic_spot"), "rate")
        styles["discount"] = "number"
        years, note = table["maturity"].to_numpy().astype(float), "The rates compound annually."
        return ResultDocument(
            "Yield curve",
            subject=self._description,
            tables=[ResultTable("Rates", table, styles=styles, note=note)],
            charts=[
                LineChart(
                    f"{name.capitalize()} rate, in percent",
                    "Maturity in years",
                    years,
                    100 * table[name].to_numpy(),
                )
                for name in ("spot", "forward")
                if len(table) > 1
            ],
            warnings=self._warnings,
            data={"alpha": self.alpha, "llfr": self.llfr, "table": table},
            inputs=self.inputs,
            provenance=self._provenance,
            sources=self.sources,
        )

    def __repr__(self) -> str:
        return f"<YieldCurve: {self._description}>"


def curve(
    spec: SpecSource, /, name: str = "interest", *, basis: str | None = None, **settings: Any
) -> YieldCurve:
    """Give the curve that an entry of a spec's basis stands for, after any spread and extrapolation.

    The spec needs no product. `name` is the entry, and `basis` picks one of the spec's `[bases]`. A keyword
    such as `**{"basis.interest.spread": 0.005}` replaces a key of a basis.
    """
    loaded = load(spec, needs_product=False)
    for key in settings:
        if not is_basis_key(key):
            raise ThieleError(
                f"{show(key)} is not a key of a basis. Write basis.interest.spread or the like."
            )
    with locate_errors(loaded):
        return YieldCurve(Resources(with_basis_settings(loaded, settings), default_registry()), name, basis)


def _maturities(written: ArrayLike) -> Floats:
    try:
        years = np.asarray(written, float)
    except (TypeError, ValueError):
        years = np.array(np.nan)
    if not (np.isfinite(years) & (years >= 0)).all():
        raise ThieleError(
            f"{show(written)} is not a maturity. Give years from the valuation date, from 0 up."
        )
    return years


def _plain(figures: Floats) -> float | Floats:
    return figures if np.ndim(figures) else float(figures)
