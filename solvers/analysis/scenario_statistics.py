"""Means, standard errors and quantiles over scenarios, which may be weighted or come in antithetic pairs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.paths import ScenarioSet


@dataclass(frozen=True, eq=False)
class ScenarioWeights:
    """What statistics need of a `ScenarioSet`, as plain data that can pass between processes."""

    weights: Floats
    numbers: Indices
    antithetic: bool
    seed: int | None
    frequency: int
    drawn: frozenset[str] = frozenset()

    @classmethod
    def of(cls, scenarios: ScenarioSet) -> "ScenarioWeights":
        """Take the weights, numbers, pairing, seed, frequency and generated entries of a set of scenarios."""
        return cls(
            scenarios.weights,
            scenarios.numbers,
            scenarios.antithetic,
            scenarios.seed,
            scenarios.frequency,
            scenarios.drawn,
        )

    @property
    def draws(self) -> int:
        """The number of independent draws that have any weight. An antithetic pair is one."""
        return int(np.count_nonzero(self.weights.reshape(-1, 2 if self.antithetic else 1).sum(axis=1)))


def mean_and_error(values: Floats, scenarios: ScenarioSet | ScenarioWeights) -> tuple[Floats, Floats]:
    """Give the weighted mean over the last axis, which runs over the scenarios, and its standard error.

    An antithetic pair counts as one draw. The error is NaN if there is only one draw.
    """
    mean = values @ scenarios.weights
    deviations = (values - mean[..., None]) * scenarios.weights
    weights = scenarios.weights
    if scenarios.antithetic:
        deviations, weights = deviations[..., ::2] + deviations[..., 1::2], weights[::2] + weights[1::2]
    draws = np.count_nonzero(weights)
    return mean, np.sqrt((deviations**2).sum(axis=-1) * (draws / (draws - 1) if draws > 1 else np.nan))


def quantiles(values: Floats, scenarios: ScenarioSet | ScenarioWeights, levels: Sequence[float]) -> Floats:
    """Give, for each level, the least value on the last axis whose cumulative weight reaches that level.

    The result has the levels on its first axis.
    """
    order = np.argsort(values, axis=-1)
    reached, rising = np.cumsum(scenarios.weights[order], axis=-1), np.take_along_axis(values, order, axis=-1)
    # Sums of weights are rounded, and 0.1 + 0.2 must count as having reached 0.3.
    places = [(reached >= level - 1e-10).argmax(axis=-1, keepdims=True) for level in levels]
    return np.array([np.take_along_axis(rising, place, axis=-1)[..., 0] for place in places])
