"""The random draws behind generated scenarios.

Each shock of each entry has its own streams, one for each block of draws, and a stream is used up step by
step. So a scenario's draws depend only on the seed, its number and the entry's name. They stay the same when
there are more scenarios, more years or other entries.
"""

from collections.abc import Mapping
from hashlib import sha256

import numpy as np

from ..arrays import Floats, Indices
from ..errors import ThieleError, show
from ..language.generator import Generator

_BLOCK = 128  # draws
_NODES = 48  # of Gauss's rule over one step, which integrates the loadings to the last digit
_NO_VARIANCE = 1e-13  # of a shock that the earlier ones leave, as a share of its whole variance


def generate(
    generators: Mapping[str, Generator],
    correlations: Mapping[frozenset[str], float],
    times: Floats,
    places: Indices,
    seed: int,
    antithetic: bool,
) -> dict[str, dict[str, Floats]]:
    """Draw the series of each named generator, by (time, scenario), for the scenarios at `places` from 0.

    `times` are evenly spaced from 0, and `correlations` are those between the generators' first drivers.
    """
    generators = dict(sorted(generators.items()))
    owners, mixing = _mixing(generators, correlations, float(times[1]))
    draws = places // 2 if antithetic else places
    signs = 1 - 2.0 * (places % 2) if antithetic else np.ones(len(places))
    series: dict[str, dict[str, Floats]] = {name: {} for name in generators}
    for block in np.unique(draws // _BLOCK).tolist():
        columns = np.flatnonzero(draws // _BLOCK == block)
        normals = np.array([_normals(seed, *owner, block, len(times) - 1) for owner in owners])
        normals = normals[:, :, draws[columns] % _BLOCK] * signs[columns]
        # Not a product of matrices, whose rounding would depend on how many scenarios there are.
        shocks = np.array([sum(row[at] * normals[at] for at in range(len(row))) for row in mixing])
        for name, generator in generators.items():
            own = shocks[[owner == name for owner, _ in owners]]
            for label, values in _checked_paths(generator, times, own).items():
                if label not in series[name]:
                    series[name][label] = np.empty((len(times), len(places)))
                series[name][label][:, columns[0] : columns[-1] + 1] = values
    return series


def _normals(seed: int, name: str, shock: int, block: int, steps: int) -> Floats:
    """Give one block of independent standard normals, by (step, draw)."""
    stream = int.from_bytes(sha256(name.encode()).digest()[:4], "big"), shock, block
    bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=stream))
    return np.random.Generator(bits).standard_normal((steps, _BLOCK))


def _mixing(
    generators: Mapping[str, Generator], correlations: Mapping[frozenset[str], float], step: float
) -> tuple[list[tuple[str, int]], Floats]:
    """List each shock by its entry and its number there, with the matrix that makes the shocks of normals.

    Two shocks' covariance is the correlation of their Brownian motions times the integral of the product of
    their loadings. That makes every step exact, also between processes that revert at different speeds.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    owners, drivers, loadings = [], [], []
    for name, generator in generators.items():
        own = generator.loadings(step * (nodes + 1) / 2)
        owners += [(name, number) for number in range(generator.drivers * len(own))]
        drivers += [(name, driver) for driver in range(generator.drivers) for _ in own]
        loadings += list(own) * generator.drivers

    def correlation(first: tuple[str, int], second: tuple[str, int]) -> float:
        if first[0] == second[0] or first[1] or second[1]:
            return float(first == second)
        return correlations.get(frozenset((first[0], second[0])), 0.0)

    between = np.array([[correlation(first, second) for second in drivers] for first in drivers])
    if np.linalg.eigvalsh(between).min() < -1e-10:
        raise ThieleError(
            "no random shocks can have all these correlations at once: their matrix is not positive "
            "semi-definite. Move some of them towards 0.",
            key="scenarios.correlations",
        )
    table = np.array(loadings)
    return owners, _cholesky(between * ((table * weights * step / 2) @ table.T))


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
