"""What a policy's reserve is made of."""

from .projections import Projections


class Analysis(Projections):
    pass
