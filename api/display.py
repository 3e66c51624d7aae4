"""A valuation as a table or a picture."""

from .projections import Projections


class Display(Projections):
    pass
