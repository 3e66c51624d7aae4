"""The kinds of array that every layer passes around."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

_WORTH_SHARING = 100_000


def all_positions(size: int) -> Indices:
    """Return 0, 1, ..., size - 1. The array must not be changed, since a large one is shared."""
    return _shared_positions(size) if size > _WORTH_SHARING else np.arange(size)


@lru_cache(maxsize=1)
def _shared_positions(size: int) -> Indices:
    positions = np.arange(size)
    positions.flags.writeable = False
    return positions
