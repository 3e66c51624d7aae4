"""Reading specs."""

from ..registry.loading import SpecSource, load, loads

__all__ = ["SpecSource", "load", "loads"]
