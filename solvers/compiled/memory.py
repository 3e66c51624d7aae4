"""Large arrays for kernels to fill."""

import mmap
import sys
from math import prod

import numpy as np

from ...specs.arrays import Floats

_SMALL = 2**16  # numbers, for which a mapping of their own is not worth its cost


def sparse_zeros(*shape: int) -> Floats:
    """Zeros that take up memory only where they are set.

    NumPy would ask for huge pages, which are cleared whole, and can be slow to come by on a virtual machine.
    """
    if (count := prod(shape)) < _SMALL:
        return np.zeros(shape)
    if sys.platform == "win32":
        room = mmap.mmap(-1, 8 * count)
    else:
        room = mmap.mmap(-1, 8 * count, flags=mmap.MAP_PRIVATE)
    return np.frombuffer(room).reshape(shape)
