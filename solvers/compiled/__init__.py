"""Present values of many policies by a kernel that is compiled from their model."""

from .values import compiled_values

__all__ = ["compiled_values"]
