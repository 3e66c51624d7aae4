"""The distribution of a present value, as users ask about it."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from ...solvers.simulation.distribution import DistributionMethod
from ...specs import limits
from ...specs.arrays import Floats
from ...specs.errors import ThieleError, show
from ...specs.language.base import is_number
from ..display.description import Headline, ResultDocument
from ..display.notebook import DescribedResult
from ..display.run_context import RunContext, data_table
from .priced_policy import shaped

if TYPE_CHECKING:
    import polars as pl

_USUAL_LEVELS = (0.005, 0.025, 0.5, 0.95, 0.975, 0.995)
Numbers = Sequence[float] | Floats


class Distribution(DescribedResult):
    """The distribution of a present value of benefits and expenses less premiums. A positive value is a loss.

    `method` says how it was found. Each figure has an error: how far the true figure may lie on either side.
    """

    def __init__(self, figures: DistributionMethod, context: RunContext, subject: str = "") -> None:
        self._figures, self._context, self._subject = figures, context, subject
        self.method = figures.method

    def _quantile_rows(self, asked: Sequence[float] | None = None) -> "pl.DataFrame":
        """Give a row for each level `asked`, or each usual one, with its quantile, tail mean and errors."""
        import polars as pl

        p = list(asked or _USUAL_LEVELS)
        names = ("quantile", "quantile_error", "tail_mean", "tail_mean_error")
        return pl.DataFrame({"p": p, **{name: getattr(self, name)(p) for name in names}})

    def _document(self) -> ResultDocument:
        tables = [data_table("Quantiles", self._quantile_rows())]
        return self._context.document(
            "Distribution", self._subject, [Headline("Method", self.method)], tables
        )

    def __repr__(self) -> str:
        return f"<Distribution, {self.method}>"

    @overload
    def cdf(self, x: float) -> float: ...
    @overload
    def cdf(self, x: Numbers) -> Floats: ...
    def cdf(self, x: Any) -> Any:
        """The probability that the present value is at most `x`."""
        return _answer(self._figures.cdf, _amounts(x))

    @overload
    def quantile(self, p: float) -> float: ...
    @overload
    def quantile(self, p: Numbers) -> Floats: ...
    def quantile(self, p: Any) -> Any:
        """The least value whose `cdf` reaches `p`."""
        return _answer(self._figures.quantile, probabilities(p))

    @overload
    def tail_mean(self, p: float) -> float: ...
    @overload
    def tail_mean(self, p: Numbers) -> Floats: ...
    def tail_mean(self, p: Any) -> Any:
        """The mean of the worst share `1 - p` of outcomes, also called TVaR, CTE or expected shortfall."""
        return _answer(self._figures.tail_mean, probabilities(p))

    def cdf_error(self, x: float | Numbers) -> Any:
        """How far the true probability may lie from `cdf(x)`."""
        return _answer(self._figures.cdf_error, _amounts(x))

    def quantile_error(self, p: float | Numbers) -> Any:
        """How far the true quantile may lie from `quantile(p)`."""
        return _answer(self._figures.quantile_error, probabilities(p))

    def tail_mean_error(self, p: float | Numbers) -> Any:
        """How far the true tail mean may lie from `tail_mean(p)`."""
        return _answer(self._figures.tail_mean_error, probabilities(p))


def _answer(figure: Callable[[Floats], Floats], asked: Floats) -> Any:
    return shaped(figure(asked.ravel()) + 0.0, asked.shape) if asked.size else asked


def _floats(given: Any) -> Floats:
    try:
        return np.array(np.nan if isinstance(given, str | bool) else given, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _amounts(given: Any) -> Floats:
    if np.isnan(x := _floats(given)).any():
        raise ThieleError(f"x = {show(given)} is not an amount. Give a number, or a list of them.")
    return x


def probabilities(given: Any, name: str = "p") -> Floats:
    """The argument called `name` as an array, or an error unless all of it is strictly between 0 and 1."""
    p = _floats(given)
    if not ((p > 0) & (p < 1)).all():
        raise ThieleError(f"{name} = {show(given)} should lie strictly between 0 and 1. Write 5% as 0.05.")
    return p


def probability(given: Any, name: str) -> float:
    """As `probabilities`, for an argument that must be one number."""
    if (p := probabilities(given, name)).ndim:
        raise ThieleError(f"{name} = {show(given)} should be one number. Call this once for each.")
    return float(p)


def simulation_count(given: Any, name: str = "simulations") -> int:
    """The argument called `name` as a number of simulations, or an error if it cannot be one."""
    if not is_number(given) or not 1 <= given <= limits.SIMULATIONS or given != int(given):
        raise ThieleError(
            f"{name} = {show(given)} is not a count. Give a whole number from 1 to {limits.SIMULATIONS:,}."
        )
    return int(given)


def generator(seed: int | None) -> "np.random.Generator":
    """The random generator for a user's seed. None gives different numbers on each call."""
    if seed is not None and (isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0):
        raise ThieleError(f"seed = {show(seed)} cannot seed a simulation. Give a whole number, 0 or more.")
    return np.random.default_rng(seed)
