"""Gauss's rule in the path kernel, from the values of a rate at the nodes of one piece of time.

Each integral is over a piece of length 1, and comes with an estimate of its error.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.polynomial import legendre

from ...common.quadrature import gauss, legendre_to_powers
from ...common.tolerances import LEAST_DIVISOR
from ..llvm.builder import Variable, Vector
from ..llvm.elementary import polynomial

_MARGIN = 0.25  # of a driver's range at the nodes, by which it must clear 0 there to clear it at the ends too
_NEWTON_STEPS = 4


def _mean_and_remainder(rates: Sequence[Vector]) -> tuple[Vector, Vector]:
    """The first term of the Legendre series through the nodes, and the size of its end."""
    code, to_legendre = rates[0].code, gauss(len(rates)).to_legendre
    mean, before_last, last = (code.combination(to_legendre[term], rates) for term in (0, -2, -1))
    return mean, abs(before_last).fma(0.01, abs(last))


def _error_of_whole(mean: Vector, remainder: Vector) -> Vector:
    """The rule is exact to twice the series' degree, where its terms have fallen as far again."""
    return remainder * remainder / (abs(mean) + remainder + LEAST_DIVISOR)


def integral(rates: Sequence[Vector]) -> tuple[Vector, Vector]:
    """The integral of a smooth rate, and its error."""
    mean, remainder = _mean_and_remainder(rates)
    return mean, _error_of_whole(mean, remainder)


def integral_while_positive(rates: Sequence[Vector], drivers: Sequence[Vector]) -> tuple[Vector, Vector]:
    """The integral of a smooth rate over the time in which a smooth driver is positive, and its error."""
    code, (mean, remainder) = rates[0].code, _mean_and_remainder(rates)
    low, high = reduce(Vector.at_most, drivers), reduce(Vector.at_least, drivers)
    above, below = low > (high - low) * _MARGIN, high < (low - high) * _MARGIN
    value = Variable(code, above.where(mean, mean * 0.0))
    error = Variable(code, above.where(_error_of_whole(mean, remainder)))
    counts = mean.differs(0.0) | remainder.differs(0.0)
    if code.differentiates:  # a rate of 0 may yet have a derivative
        counts |= ~low.missing()
    with code.when(near := ~above & ~below & counts):
        part, doubt = _across_a_root(rates, drivers, mean)
        value.set_where(near, part)
        error.set_where(near, remainder.fma(0.1, doubt))
    return value.value, error.value


def _across_a_root(rates: Sequence[Vector], drivers: Sequence[Vector], mean: Vector) -> tuple[Vector, Vector]:
    """Integrate the polynomial through the rates from the root of that through the drivers, on -1 to 1."""
    code, size = mean.code, len(rates)
    to_legendre = gauss(size).to_legendre
    to_primitive = (
        legendre_to_powers(size + 1) @ legendre.legint(np.eye(size), lbnd=-1, scl=0.5) @ to_legendre
    )
    powers = [code.combination(row, drivers) for row in legendre_to_powers(size) @ to_legendre]
    slopes = [power * float(degree) for degree, power in enumerate(powers)][1:]
    root, step = Variable(code, 0.0), Variable(code, 0.0)
    with code.counting(_NEWTON_STEPS):  # where there is no root, it stops at the end that is nearer to one
        x = root.value
        root.value = (x - polynomial(x, powers) / polynomial(x, slopes)).at_least(-1.0).at_most(1.0)
        step.value = root.value - x
    before = polynomial(root.value, [code.combination(row, rates) for row in to_primitive])
    monotonic = abs(slopes[0]) > code.total(map(abs, slopes[1:]))
    rootless = abs(powers[0]) > code.total(map(abs, powers[1:]))
    by_sign = (powers[0] > 0.0).where(mean, powers[0] * 0.0)
    value = monotonic.where((slopes[0] > 0.0).where(mean - before, before), by_sign)
    # The rate is 0 at the root, where its two sides meet, so an error in the root counts by its square.
    share = monotonic.where(step.value * step.value, rootless.where(0.0, 1.0))
    return value, share * code.largest(rates)
