"""The paths that a policy may take through its states."""

from .projections import Projections


class Chains(Projections):
    pass
