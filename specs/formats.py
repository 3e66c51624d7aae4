"""The base of every table format."""

from typing import ClassVar


class TableFormat:
    """A kind of file that tables, curves and policies can be read from."""

    name: ClassVar[str]
