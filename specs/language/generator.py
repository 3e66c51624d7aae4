"""The base of every generator of scenarios."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

import numpy as np

from ..arrays import Floats
from .base import Frozen

LOG_INDEX = "log_index"
"""The name under which a generator gives the logarithm of what 1 has grown to."""


class Generator(Frozen):
    """The base class of generators of economic scenarios.

    A subclass sets `name` and `source`, declares its parameters, and writes `paths`.
    Thiele makes the random draws, so seeds, correlations and antithetic pairs work for every generator.

    `trend` names a key of the entry that Thiele adds to the generator's index: "drift", which is interest
    unless it is given, or "curve". `drivers` is the number of independent Brownian motions, of which the
    first is the one that `[scenarios] correlations` refers to. The parameters named in `formulas` may read
    the age and the time. They reach only the formula that `force` gives, and `paths` must not use them.
    """

    name: ClassVar[str]
    source: ClassVar[str] = ""
    trend: ClassVar[Literal["drift", "curve"] | None] = None
    drivers: ClassVar[int] = 1
    formulas: ClassVar[tuple[str, ...]] = ()

    def loadings(self, remaining: Floats) -> Sequence[Floats]:
        """Give the weights with which each shock adds up a Brownian motion's moves during one step.

        `remaining` holds times until the end of the step, in years. The default is one shock, the plain
        increment. A process that reverts to its mean at speed a needs the weight exp(-a * remaining).
        """
        return [np.ones_like(remaining)]

    def paths(self, times: Floats, shocks: Floats) -> Mapping[str, Floats]:
        """Turn shocks into named series, each an array by (time, scenario).

        `times` are the evenly spaced scenario dates in years, from 0. `shocks` is by (shock, step, scenario),
        with one shock for each loading of the first driver, and then likewise for any others. The series
        "log_index" is the logarithm of what 1 has grown to. Any other holds from its date until the next,
        and is there for `force` and `log_bond_price` to read. No value may depend on a later step's shock.
        """
        raise NotImplementedError(f"{type(self).__name__} has no method paths(times, shocks)")

    def force(self) -> str | None:
        """For a model of mortality, give the force as a formula of its series, its parameters and `age`."""
        return None

    def log_bond_price(self) -> str | None:
        """For a model of interest, give the logarithm of the price of 1 due in `maturity` years.

        The formula may read the series, the parameters, and `date`, the years since the valuation date.
        If there is a `trend`, Thiele multiplies the price by the trend's own forward price.
        """
        return None
