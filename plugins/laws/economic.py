"""Generators of funds, interest and inflation. Each step is drawn exactly, whatever its length."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from ...specs.arrays import Floats
from ...specs.language.generator import LOG_INDEX, Generator

_SLOW = 1e-4  # below this speed of reversion, the closed forms lose their digits and series take over


def running_sum(changes: Floats) -> Floats:
    """Add up changes by (step, scenario) to levels by (date, scenario), which start at 0."""
    return np.concatenate([np.zeros_like(changes[:1]), np.cumsum(changes, axis=0)])


class Lognormal(Generator):
    """A fund whose logarithm is a Brownian motion. Its mean grows at `drift`, which is interest by
    default.
    """

    name = "lognormal"
    source = "Black and Scholes (1973)"
    trend: ClassVar[Literal["drift"]] = "drift"

    volatility: float = Field(ge=0, le=2, description="The standard deviation of a year's log return.")

    def paths(self, times: Floats, shocks: Floats) -> Mapping[str, Floats]:
        """Give the logarithm of the fund's growth over its drift, a growth whose mean is 1."""
        return {LOG_INDEX: self.volatility * running_sum(shocks[0]) - self.volatility**2 / 2 * times[:, None]}


class _Reverting(Generator):
    """A force whose gap x from its mean follows dx = -reversion x dt + volatility dW."""

    reversion: float = Field(ge=0, le=20, description="The speed a year at which the force reverts.")
    volatility: float = Field(ge=0, le=0.25, description="The volatility of the force, such as 0.01.")

    def loadings(self, remaining: Floats) -> Sequence[Floats]:
        """Give the weights of the shock to the force, and of the shock to its integral over the step."""
        return [np.exp(-self.reversion * remaining), self._annuity(remaining)]

    def _annuity(self, years: Floats) -> Floats:
        """Integrate exp(-reversion t) from 0 to `years`."""
        return -np.expm1(-self.reversion * years) / self.reversion if self.reversion else years

    def _gap_and_integral(self, first_gap: float, times: Floats, shocks: Floats) -> tuple[Floats, Floats]:
        gap = np.full((len(times), shocks.shape[2]), first_gap)
        kept, to_gap = np.exp(-self.reversion * times[1]), self.volatility * shocks[0]
        for step in range(len(times) - 1):
            gap[step + 1] = kept * gap[step] + to_gap[step]
        return gap, running_sum(self._annuity(times[1]) * gap[:-1] + self.volatility * shocks[1])

    def _variance(self, years: Floats) -> Floats:
        """Give the variance of the gap's integral over `years`."""
        if self.reversion < _SLOW:
            x = self.reversion * years
            return self.volatility**2 * years**3 * (1 / 3 - x / 4 + 7 * x**2 / 60 - x**3 / 24)
        annuity = self._annuity(years)
        return (self.volatility / self.reversion) ** 2 * (years - annuity - self.reversion * annuity**2 / 2)

    def _annuity_formula(self, years: str) -> str:
        if self.reversion < _SLOW:
            x = f"(reversion * {years})"
            return f"({years} * (1 - {x} / 2 + {x} ** 2 / 6 - {x} ** 3 / 24))"
        return f"((1 - exp(-reversion * {years})) / reversion)"


class HullWhite(_Reverting):
    """One-factor interest that is fitted to a curve: the mean discount factors are the curve's own."""

    name = "hull-white"
    source = "Hull and White (1990)"
    trend: ClassVar[Literal["curve"]] = "curve"

    def paths(self, times: Floats, shocks: Floats) -> Mapping[str, Floats]:
        """Give the short force less the curve's forward force, and its integral."""
        gap, integral = self._gap_and_integral(0.0, times, shocks)
        convexity = (self.volatility * self._annuity(times)) ** 2 / 2
        return {
            LOG_INDEX: integral + self._variance(times)[:, None] / 2,
            "over_forward": gap + convexity[:, None],
        }

    def log_bond_price(self) -> str:
        """Give the logarithm of a bond's price over the price that today's curve implies for it."""
        annuity, doubled = self._annuity_formula("maturity"), self._annuity_formula("(2 * date)")
        return f"-{annuity} * over_forward - volatility ** 2 / 4 * {doubled} * {annuity} ** 2"


class Vasicek(_Reverting):
    """A force of interest or of inflation that reverts to a constant mean."""

    name = "vasicek"
    source = "Vasicek (1977)"

    start: float = Field(gt=-1, lt=1, description="The force on the valuation date.")
    mean: float = Field(gt=-1, lt=1, description="The force to which it reverts.")

    def paths(self, times: Floats, shocks: Floats) -> Mapping[str, Floats]:
        """Give the short force and its integral."""
        gap, integral = self._gap_and_integral(self.start - self.mean, times, shocks)
        return {LOG_INDEX: integral + self.mean * times[:, None], "short_force": gap + self.mean}

    def log_bond_price(self) -> str:
        """Give minus the mean of the force's integral until maturity, plus half its variance."""
        annuity, x = self._annuity_formula("maturity"), "(reversion * maturity)"
        variance = f"(maturity - {annuity} - reversion * {annuity} ** 2 / 2) / reversion ** 2"
        if self.reversion < _SLOW:
            variance = f"maturity ** 3 * (1 / 3 - {x} / 4 + 7 * {x} ** 2 / 60 - {x} ** 3 / 24)"
        return f"-mean * maturity - (short_force - mean) * {annuity} + volatility ** 2 / 2 * {variance}"
