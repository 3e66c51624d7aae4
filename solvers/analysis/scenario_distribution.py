"""The distribution of a result over weighted economic scenarios."""

import numpy as np

from ...specs.arrays import Floats
from .scenario_statistics import ScenarioWeights, mean_and_error, quantiles

_Z = 1.96  # errors hold 19 times in 20
_SAME_AMOUNT = 1e-9  # relative: an amount meets a result within this, since both are rounded
_LARGEST = 1e300  # stands for an infinite amount


class ScenarioDistribution:
    """The distribution of `values`, one for each scenario, as a `DistributionMethod`.

    The figures are exactly those of these scenarios. The errors treat the scenarios as a random sample, in
    which an antithetic pair is one draw, and hold 19 times in 20 if there are many.
    """

    method = "scenarios"

    def __init__(self, values: Floats, scenarios: ScenarioWeights) -> None:
        self._values, self._scenarios = values, scenarios

    def _at_most(self, x: Floats) -> Floats:
        """1 where the value is at most the amount and 0 elsewhere, by (amount, scenario)."""
        reach = x + _SAME_AMOUNT * np.minimum(np.abs(x), _LARGEST)
        return (self._values <= reach[:, None]).astype(float)

    def cdf(self, x: Floats) -> Floats:
        """The weight of the scenarios whose value is at most each amount `x`."""
        return np.minimum(self._at_most(x) @ self._scenarios.weights, 1)

    def cdf_error(self, x: Floats) -> Floats:
        """How far the true probability may lie from `cdf`. It is never less than the share of one draw."""
        error = _Z * np.nan_to_num(mean_and_error(self._at_most(x), self._scenarios)[1])
        return np.maximum(error, 1 / self._scenarios.draws)

    def quantile(self, p: Floats) -> Floats:
        """The least value whose cumulative weight reaches each probability `p`."""
        possible = self._values[self._scenarios.weights > 0]
        levels = np.minimum(p, 1).tolist()
        return np.clip(quantiles(self._values, self._scenarios, levels), possible.min(), possible.max())

    def quantile_error(self, p: Floats) -> Floats:
        """How far the true quantile may lie from `quantile`, as far as the scenarios reach."""
        middle = self.quantile(p)
        # By rank and not by value, since many scenarios may share the value at the quantile.
        order, weights = np.argsort(self._values), self._scenarios.weights
        reached = np.empty_like(weights)
        reached[order] = np.cumsum(weights[order])
        error = mean_and_error((reached <= p[:, None]).astype(float), self._scenarios)[1]
        reach = np.maximum(_Z * np.nan_to_num(error), 1 / self._scenarios.draws)
        return np.maximum(self.quantile(p + reach) - middle, middle - self.quantile(p - reach))

    def _mean_excess(self, p: Floats) -> tuple[Floats, Floats]:
        """The tail mean less the quantile, and its standard error.

        Counting only the excess takes just the needed part of the scenario that straddles the level.
        """
        excess = np.maximum(self._values - self.quantile(p)[:, None], 0) / (1 - p[:, None])
        return mean_and_error(excess, self._scenarios)

    def tail_mean(self, p: Floats) -> Floats:
        """The mean of the highest share `1 - p` of values, for each `p`."""
        return self.quantile(p) + self._mean_excess(p)[0]

    def tail_mean_error(self, p: Floats) -> Floats:
        """How far the true tail mean may lie from `tail_mean`."""
        excess, error = self._mean_excess(p)
        # With no scenario beyond the quantile, the tail mean is that quantile and is no surer.
        return np.where(excess > 0, _Z * np.nan_to_num(error), self.quantile_error(p))
