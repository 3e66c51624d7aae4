"""The classical laws, whose parameters the user gives."""

from pydantic import Field

from ...specs.language.law import Law


class Gompertz(Law):
    """A force that grows geometrically with age: b c^age."""

    name = "gompertz"
    source = "Gompertz (1825), On the nature of the function expressive of the law of human mortality"

    b: float = Field(ge=0, description="The force at age 0.")
    c: float = Field(gt=0, description="The factor by which it grows in a year.")

    def formula(self) -> str:
        """The force per year at an exact age."""
        return "b * c ** age"


class Makeham(Law):
    """Gompertz's law plus a force that is the same at every age: a + b c^age."""

    name = "makeham"
    source = "Makeham (1860), On the law of mortality and the construction of annuity tables"

    a: float = Field(description="The part of the force that does not depend on age.")
    b: float = Field(ge=0, description="The part that depends on age, at age 0.")
    c: float = Field(gt=0, description="The factor by which that part grows in a year.")

    def formula(self) -> str:
        """The force per year at an exact age."""
        return "a + b * c ** age"


class DeMoivre(Law):
    """Nobody outlives the age omega: alpha / (omega - age)."""

    name = "de-moivre"
    source = "De Moivre (1725), Annuities upon lives"

    omega: float = Field(gt=0, description="The limiting age.")
    alpha: float = Field(1, gt=0, description="The shape. With 1, the age at death is uniformly distributed.")

    def formula(self) -> str:
        """The force per year at an exact age, which is infinite from omega on."""
        return "alpha / (omega - age) if age < omega else infinity"


class Weibull(Law):
    """A force that is a power of age: k age^n."""

    name = "weibull"
    source = "Weibull (1951), A statistical distribution function of wide applicability"

    k: float = Field(ge=0, description="The force at age 1.")
    n: float = Field(gt=-1, description="The power of age: one less than the distribution's shape.")

    def formula(self) -> str:
        """The force per year at an exact age."""
        return "k * age ** n"
