"""Generators of mortality. Their indices move once a year, however often the scenario dates come."""

from collections.abc import Mapping
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from ...specs.arrays import Floats
from ...specs.language.base import Formula
from ...specs.language.generator import Generator
from .economic import running_sum

_Volatility = Annotated[float, Field(ge=0)]


def _yearly_walk(start: float, drift: float, times: Floats, changes: Floats) -> Floats:
    """Give a random walk with drift by (date, scenario), held at its value on the last anniversary."""
    dates_a_year = round(1 / times[1])
    anniversaries = np.arange(len(times)) // dates_a_year * dates_a_year
    walk = start + drift * times[:, None] + running_sum(changes)
    return np.asarray(walk[anniversaries])


class LeeCarter(Generator):
    """The force of mortality is exp(a + b k), where the index k is a random walk with drift."""

    name = "lee-carter"
    source = "Lee and Carter (1992)"
    formulas: ClassVar[tuple[str, ...]] = ("a", "b")

    a: Formula = Field(description="The logarithm of the force when k is 0, as a formula of `age`.")
    b: Formula = Field(description="How much that logarithm moves with k, as a formula of `age`.")
    start: float = Field(0, description="The value of k on the valuation date.")
    drift: float = Field(description="The mean of k's yearly change.")
    volatility: _Volatility = Field(description="The standard deviation of k's yearly change.")

    def paths(self, times: Floats, shocks: Floats) -> Mapping[str, Floats]:
        """Give the index k."""
        return {"k": _yearly_walk(self.start, self.drift, times, self.volatility * shocks[0])}

    def force(self) -> str:
        """Give the force of mortality."""
        return "exp(a + b * k)"


class CairnsBlakeDowd(Generator):
    """The logit of a year's probability of death is k1 + k2 (age - centre), with k1 and k2 random walks."""

    name = "cbd"
    source = "Cairns, Blake and Dowd (2006)"
    drivers: ClassVar[int] = 2

    start: tuple[float, float] = Field(description="The values of k1 and k2 on the valuation date.")
    drift: tuple[float, float] = Field(description="The means of the yearly changes in k1 and k2.")
    volatility: tuple[_Volatility, _Volatility] = Field(
        description="The standard deviations of the yearly changes in k1 and k2."
    )
    correlation: float = Field(
        0, ge=-1, le=1, description="The correlation between the changes in k1 and k2."
    )
    centre: float = Field(description="The age at which the logit is k1.")

    def paths(self, times: Floats, shocks: Floats) -> Mapping[str, Floats]:
        """Give the indices k1 and k2."""
        second = self.correlation * shocks[0] + np.sqrt(1 - self.correlation**2) * shocks[1]
        return {
            name: _yearly_walk(self.start[at], self.drift[at], times, self.volatility[at] * changes)
            for at, (name, changes) in enumerate({"k1": shocks[0], "k2": second}.items())
        }

    def force(self) -> str:
        """Give the force, constant within a year of age, that has the model's probability of death."""
        return "log(1 + exp(k1 + k2 * (age - centre)))"
