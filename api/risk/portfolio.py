"""The total present value of a portfolio of independent lives."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from math import isfinite, sqrt
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from ...solvers.analysis.premium_search import break_even, simulated_break_even
from ...solvers.simulation.approximate_distributions import MomentDistribution, SampleDistribution, shape_of
from ...solvers.simulation.distribution import DistributionMethod
from ...specs import limits
from ...specs.errors import ThieleError, show, suggest
from ...specs.language.base import is_number
from ...specs.language.spec import Spec
from ..books.arguments import need_book, specs_or_field
from ..display.description import Headline, ResultDocument
from ..policy.distribution import Distribution, generator, probability, simulation_count

if TYPE_CHECKING:
    from .holdings import Holdings, RiskInputs

METHODS = ("translated-gamma", "normal", "simulated")
_LIVES_IN_ALL = 5_000_000  # simulated, unless more are asked for
_SIMULATIONS = (2_000, 100_000)
# The moments describe a total whose skewness is below this, and in which one life's outcome is small.
_MILD_SKEWNESS, _FINE_GRAIN = 0.5, 0.2


@dataclass(frozen=True)
class Loading:
    """What every premium must be multiplied by, and how far the true factor may lie on either side."""

    factor: float
    error: float
    premium: float | None  # the mean premium of a life after that; None if it is a formula


class PortfolioRisk(Distribution):
    """The distribution of a portfolio's total. `mean`, `standard_deviation` and `skewness` are exact."""

    def __init__(
        self, holdings: "Holdings", method: str | None, simulations: int | None, seed: int | None
    ) -> None:
        import polars as pl

        # With no seed, one is drawn now, as `loading` must meet the same lives again.
        self._holdings, self._seed = holdings, int(generator(None).integers(2**63)) if seed is None else seed
        sums, counts = holdings.sums, holdings.counts
        nobody = pl.DataFrame(schema={"row": pl.Int64, "id": pl.String, "cause": pl.String})
        self.rejected = pl.concat([nobody, *holdings.rejected])
        self.lives, self.mean, self.standard_deviation = float(counts.sum()), float(sums[0]), sqrt(sums[1])
        self.skewness, _, grain = shape_of(sums)
        self.notes, self.inputs = holdings.notes, list(holdings.context.inputs)
        whole = bool((np.abs(counts - np.round(counts)) < 1e-9).all())
        affordable = _LIVES_IN_ALL // max(int(self.lives), 1)
        self._simulations = simulations or int(np.clip(affordable, *_SIMULATIONS))
        lumpy = abs(self.skewness) > _MILD_SKEWNESS or grain > _FINE_GRAIN * self.standard_deviation
        wanted = simulations is not None or (lumpy and whole and affordable >= _SIMULATIONS[0])
        self._method = method or ("simulated" if wanted else "translated-gamma")
        if self._method == "simulated" and not whole:
            raise ThieleError(
                "only whole lives can be simulated. Round it, or use another method.", key="count"
            )
        if self._method == "simulated" and self._simulations * self.lives > limits.SIMULATED_LIVES:
            raise ThieleError(
                f"{self._simulations:,} simulations of {self.lives:,.0f} lives are too many: the limit is "
                f"{limits.SIMULATED_LIVES:,} lives in all. Use fewer simulations, or another method."
            )
        if lumpy and self._method != "simulated":
            self.notes.append(
                f"A few claims decide the total, so its {self._method} quantiles are rough. "
                'The method "simulated" is slower and surer.'
            )
        drawn = {"simulations": self._simulations, "seed": self._seed} if self._method == "simulated" else {}
        context = holdings.context.with_settings(method=self._method, **drawn)
        super().__init__(self._spread(holdings), context)

    def _document(self) -> ResultDocument:
        count = len(self.rejected)
        return self._context.document(
            "Risk",
            f"The total present value of independent lives, {self._context.on_basis}.",
            [
                Headline("Reserve", self.mean),
                Headline("Standard deviation", self.standard_deviation),
                Headline("Skewness", self.skewness, "number"),
                Headline("Lives", self.lives, "count"),
                Headline("Method", self.method),
            ],
            super()._document().tables,
            self.notes,
            [f"The total leaves out {count:,} of the policies, which could not be valued."] * bool(count),
        )

    def __repr__(self) -> str:
        figures = f"mean={self.mean:,.10g}, standard_deviation={self.standard_deviation:,.10g}"
        return f"<PortfolioRisk of {self.lives:,.10g} lives, {figures}, {self.method}>"

    def loading(self, chance: float, assets: float = 0.0) -> Loading:
        """The premiums at which the total has only this chance of exceeding `assets`, held today."""
        p = np.array([1 - probability(chance, "chance")])
        if not is_number(assets) or not isfinite(assets):
            raise ThieleError(f"assets = {show(assets)} is not an amount. Give a number.")

        def loss(figures: DistributionMethod) -> float:
            return float(figures.quantile(p)[0]) - assets

        @cache
        def spread(factor: float) -> DistributionMethod:
            return self._figures if factor == 1 else self._spread(self._holdings.repriced(factor))

        with self._holdings.source.located():
            if self.method == "simulated":
                factor, slope = simulated_break_even(spread, loss)
            else:
                factor, slope = break_even(lambda factor: loss(spread(factor)))
            error = float(spread(factor).quantile_error(p)[0]) / slope
        premium = self._holdings.mean_premium
        return Loading(factor, error, None if premium is None else factor * premium)

    def _spread(self, holdings: "Holdings") -> DistributionMethod:
        if self._method == "simulated":
            random = generator(self._seed)  # the same lives at every premium
            return SampleDistribution(
                np.sum([part.simulate(self._simulations, random) for part in holdings.parts], axis=0)
            )
        sums = holdings.sums
        return MomentDistribution(self._method, sums[0], sqrt(sums[1]), *shape_of(sums))


def portfolio_risk(
    spec: Spec | Mapping[str, Any] | str | PathLike[str],
    policies: Any = None,
    /,
    *,
    basis: str | None = None,
    method: str | None = None,
    simulations: int | None = None,
    seed: int | None = 0,
    spec_column: str | None = None,
    **fields: Any,
) -> PortfolioRisk:
    """The distribution of the total present value of a policy file or frame.

    Without one, it is that of `count` lives with the spec's own policy. Unless a `method` is named, a small
    and lumpy portfolio is simulated, and any other has a translated gamma. With `spec_column`, `spec` maps
    that column's values to specs.
    """
    from .holdings import RiskInputs

    specs, spec_column = specs_or_field(spec, spec_column, fields)
    need_book(policies, spec_column=spec_column)
    return risk_of(RiskInputs(specs, policies, basis, fields, spec_column), method, simulations, seed)


def risk_of(
    source: "RiskInputs", method: str | None, simulations: int | None, seed: int | None
) -> PortfolioRisk:
    """Check the arguments of `portfolio_risk`, and work out the distribution for a source."""
    from .holdings import Holdings

    if method is not None and method not in METHODS:
        raise ThieleError(f"no method {show(method)}. {suggest(str(method), METHODS, 'Methods')}")
    if simulations is not None and method not in (None, "simulated"):
        raise ThieleError(f"the method {show(method)} simulates nothing. Leave simulations out.")
    count = None if simulations is None else simulation_count(simulations)
    generator(seed)
    with source.located():
        return PortfolioRisk(Holdings.read(source), method, count, seed)
