"""Built-in laws: classical and standard mortality, and the stochastic laws that generate scenarios."""

from ...registry.hooks import hookimpl
from ...specs.language.generator import Generator
from ...specs.language.law import Law
from .classical import DeMoivre, Gompertz, Makeham, Weibull
from .economic import HullWhite, Lognormal, Vasicek
from .longevity import CairnsBlakeDowd, LeeCarter
from .standard import G82, K2013, StandardSelect, StandardUltimate


@hookimpl
def thiele_laws() -> list[type[Law]]:
    """Hand the built-in laws to the registry."""
    return [Makeham, Gompertz, DeMoivre, Weibull, K2013, StandardUltimate, StandardSelect, G82]


@hookimpl
def thiele_generators() -> list[type[Generator]]:
    """Hand the built-in generators of scenarios to the registry."""
    return [Lognormal, HullWhite, Vasicek, LeeCarter, CairnsBlakeDowd]
