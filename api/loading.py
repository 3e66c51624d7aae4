"""Reading specs, and adding products from a script."""

from ..registry.loading import SpecSource, load, loads
from ..registry.plugins import register

__all__ = ["SpecSource", "load", "loads", "register"]
