"""How far a policy's present value may stray from its mean."""

from .projections import Projections


class Risk(Projections):
    pass
