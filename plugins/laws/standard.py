"""Standard bases of the profession, whose parameters are published."""

from typing import Literal

from pydantic import Field

from ...specs.language.law import Law

_TEXTBOOK = "Dickson, Hardy and Waters, Actuarial Mathematics for Life Contingent Risks"
_ULTIMATE = "0.00022 + 2.7e-6 * 1.124 ** age"

# By risk and sex: (a, b) of the force per mille in 2013. The women's survival pair is derived from their
# death pair and the 12% margins: death * 0.88 / 1.12.
_K2013_LEVEL = {
    "death": {"male": (0.241752, 0.004536), "female": (0.085411, 0.003114)},
    "survival": {"male": (0.189948, 0.003564), "female": (0.067109, 0.002446)},
}
# By sex: the yearly change in percent, before it is capped at 0.
_K2013_TREND = {
    "male": "2.671548 - 0.172480 * age + 0.001485 * age ** 2",
    "female": "1.287968 - 0.101090 * age + 0.000814 * age ** 2",
}


class StandardUltimate(Law):
    """The Standard Ultimate Survival Model, behind the Society of Actuaries' exam table."""

    name = "sult"
    source = f"{_TEXTBOOK}: Standard Ultimate Survival Model"

    def formula(self) -> str:
        """The force per year, by Makeham's law with the published parameters."""
        return _ULTIMATE


class StandardSelect(Law):
    """The Standard Select Survival Model: selected at entry, and ultimate after two years."""

    name = "standard-select"
    source = f"{_TEXTBOOK}: Standard Select Survival Model"

    def formula(self) -> str:
        """The ultimate force per year, reduced during the first two years after selection."""
        return f"0.9 ** max(2 - t, 0) * ({_ULTIMATE})"


class K2013(Law):
    """Norway's basis for group pensions, by sex, age and calendar year."""

    name = "k2013"
    source = "Finanstilsynet (2013), mortality basis K2013 for group pension insurance"

    risk: Literal["death", "survival"] = Field(
        description="The risk that the cover bears, which decides the direction of the safety margin."
    )

    def formula(self) -> str:
        """The force per year for the life's sex: that of 2013, with the trend to the calendar year."""
        return f"{self._force('male')} if sex == 'male' else {self._force('female')}"

    def _force(self, sex: str) -> str:
        a, b = _K2013_LEVEL[self.risk][sex]
        trend = f"(1 + min({_K2013_TREND[sex]}, 0) / 100) ** (year - 2013)"
        return f"({a} + {b} * 10 ** (0.051 * age)) / 1000 * {trend}"


class G82(Law):
    """Denmark's technical basis of 1982 for men, whatever the policy's sex."""

    name = "g82"
    source = "The Danish basis G82M, as in Norberg, Basic Life Insurance Mathematics"

    risk: Literal["death", "disability"] = Field("death", description="The force of death or of disablement.")

    def formula(self) -> str:
        """The force of death or of disablement per year, by Makeham's law."""
        if self.risk == "death":
            return "0.0005 + 0.000075858 * 10 ** (0.038 * age)"
        return "0.0004 + 0.0000034674 * 10 ** (0.06 * age)"
