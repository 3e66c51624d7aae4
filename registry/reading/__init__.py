"""The one way in for every file: a format gives sheets of cells, and this package understands them."""

from .encoding import read_text
from .policies import PolicyFile, PolicyRows
from .reader import Reader

__all__ = ["PolicyFile", "PolicyRows", "Reader", "read_text"]
