from pydantic import Field

import thiele


class Kannisto(thiele.Law):
    """Logistic mortality, which levels off at the oldest ages."""

    name = "kannisto"

    a: float = Field(gt=0, description="The level.")
    b: float = Field(description="The rate of ageing.")

    def formula(self) -> str:
        return "a * exp(b * age) / (1 + a * exp(b * age))"
