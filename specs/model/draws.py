"""The random draws behind generated scenarios.

Each shock of each entry has its own streams, one for each block of draws, and a stream is used up step by
step. So a scenario's draws depend only on the seed, its number and the entry's name. They stay the same when
there are more scenarios, more years or other entries.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from hashlib import sha256

import numpy as np

from ..arrays import Floats, Indices
from ..errors import ThieleError, show
from ..language.generator import Generator

_BLOCK = 128  # draws
_NODES = 48  # of Gauss's rule over one step, which integrates the loadings to the last digit
_NO_VARIANCE = 1e-13  # of a shock that the earlier ones leave, as a share of its whole variance


@dataclass(frozen=True)
class Draws:
    """The random numbers of the scenarios at `places` from 0, for `times` that are evenly spaced from 0."""

    times: Floats
    places: Indices
    seed: int
    antithetic: bool

    @property
    def step(self) -> float:
        """The years from one time to the next."""
        return float(self.times[1])

    def blocks(self, owners: Sequence[tuple[str, int]]) -> Iterator[tuple[slice, Floats]]:
        """Yield some of the places at a time, with independent normals by (shock, step, scenario).

        `owners` has each shock's entry, and its number there.
        """
        places, steps = self.places, len(self.times) - 1
        draws = places // 2 if self.antithetic else places
        signs = 1 - 2.0 * (places % 2) if self.antithetic else np.ones(len(places))
        for block in np.unique(draws // _BLOCK).tolist():
            columns = np.flatnonzero(draws // _BLOCK == block)
            normals = np.array([_normals(self.seed, *owner, block, steps) for owner in owners])
            yield slice(columns[0], columns[-1] + 1), normals[:, :, draws[columns] % _BLOCK] * signs[columns]


@dataclass(frozen=True)
class ShockMixing:
    """The `matrix` that makes the generators' shocks of independent normals.

    `owners` has each shock's entry, and its number there.
    """

    generators: Mapping[str, Generator]
    owners: list[tuple[str, int]]
    matrix: Floats

    def rows(self, name: str) -> Floats:
        """Give the rows of the matrix for one entry's shocks."""
        return self.matrix[[owner == name for owner, _ in self.owners]]

    def series(self, name: str, times: Floats, normals: Floats) -> Mapping[str, Floats]:
        """Give one entry's series by (time, scenario), from a block of normals."""
        shocks = np.zeros((len(rows := self.rows(name)), *normals.shape[1:]))
        # Not a product of matrices, whose rounding would depend on how many scenarios there are.
        for shock, source in zip(*np.nonzero(rows), strict=True):
            shocks[shock] += rows[shock, source] * normals[source]
        return _checked_paths(self.generators[name], times, shocks)


@dataclass(frozen=True)
class JointModel:
    """The `generators` of some entries by name, and the `correlations` between their first drivers."""

    generators: Mapping[str, Generator]
    correlations: Mapping[frozenset[str], float]

    def generate(self, draws: Draws) -> dict[str, dict[str, Floats]]:
        """Draw the series of each entry, by (time, scenario)."""
        mixing = self.mixing(draws.step)
        series: dict[str, dict[str, Floats]] = {name: {} for name in mixing.generators}
        for columns, normals in draws.blocks(mixing.owners):
            for name, own in series.items():
                for label, values in mixing.series(name, draws.times, normals).items():
                    if label not in own:
                        own[label] = np.empty((len(draws.times), len(draws.places)))
                    own[label][:, columns] = values
        return series

    def is_possible(self) -> bool:
        """Whether any random shocks can have all the correlations at once."""
        return bool(
            np.linalg.eigvalsh(self._between([(name, 0) for name in self.generators])).min() >= -1e-10
        )

    def _between(self, drivers: Sequence[tuple[str, int]]) -> Floats:
        """The correlations between some Brownian motions, each given by its entry and its number there."""

        def correlation(first: tuple[str, int], second: tuple[str, int]) -> float:
            if first[0] == second[0] or first[1] or second[1]:
                return float(first == second)
            return self.correlations.get(frozenset((first[0], second[0])), 0.0)

        return np.array([[correlation(first, second) for second in drivers] for first in drivers])

    def mixing(self, step: float) -> ShockMixing:
        """Work out how the shocks of a step of so many years are made.

        Two shocks' covariance is the correlation of their Brownian motions times the integral of the product
        of their loadings. That makes every step exact, even where processes revert at different speeds.
        """
        if not self.is_possible():
            raise ThieleError(
                "no random shocks can have all these correlations at once: their matrix is not positive "
                "semi-definite. Move some of them towards 0.",
                key="scenarios.correlations",
            )
        generators, (nodes, weights) = dict(sorted(self.generators.items())), _gauss_rule()
        owners, drivers, loadings = [], [], []
        for name, generator in generators.items():
            own = generator.loadings(step * (nodes + 1) / 2)
            owners += [(name, number) for number in range(generator.drivers * len(own))]
            drivers += [(name, driver) for driver in range(generator.drivers) for _ in own]
            loadings += list(own) * generator.drivers
        table = np.array(loadings)
        covariance = self._between(drivers) * ((table * weights * step / 2) @ table.T)
        return ShockMixing(generators, owners, _cholesky(covariance))


@cache
def _gauss_rule() -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(_NODES)


def _normals(seed: int, name: str, shock: int, block: int, steps: int) -> Floats:
    """Give one block of independent standard normals, by (step, draw)."""
    stream = int.from_bytes(sha256(name.encode()).digest()[:4], "big"), shock, block
    bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=stream))
    return np.random.Generator(bits).standard_normal((steps, _BLOCK))


def _cholesky(covariance: Floats) -> Floats:
    """Factor a covariance matrix that may be singular, as it is when a correlation is 1."""
    lower = np.zeros_like(covariance)
    for column in range(len(covariance)):
        left = covariance[column:, column] - lower[column:, :column] @ lower[column, :column]
        if left[0] > _NO_VARIANCE * covariance[column, column]:
            lower[column:, column] = left / np.sqrt(left[0])
    return lower


def _checked_paths(generator: Generator, times: Floats, shocks: Floats) -> Mapping[str, Floats]:
    with np.errstate(all="ignore"):
        series = generator.paths(times, shocks)
    shape = len(times), shocks.shape[2]
    if not isinstance(series, Mapping) or not series or any(np.shape(v) != shape for v in series.values()):
        raise ThieleError(
            f"paths() of the generator {show(generator.name)} must give named arrays by (time, scenario), "
            f"here of the shape {shape}. Correct the plugin."
        )
    if not all(np.isfinite(values).all() for values in series.values()):
        raise ThieleError(f"{show(generator.name)} gives figures that are not finite. Check its parameters.")
    return series
