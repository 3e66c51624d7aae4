"""The base of every law of mortality."""

from typing import ClassVar

from ..arrays import Floats
from .base import Frozen


class Law(Frozen):
    """The base class of laws of mortality.

    A subclass sets `name` and `source`, declares its parameters, and writes `formula` or `intensity`.
    """

    name: ClassVar[str]
    source: ClassVar[str] = ""

    def formula(self) -> str | None:
        """The force per year, in the spec's formula language.

        It may read the law's numeric parameters by name, `age`, `entry_age`, `year`, `t`, `sex`, and
        `infinity` for ages that nobody outlives. Prefer it to `intensity`: the parameters may then be
        formulas, and jumps are found exactly.
        """
        return None

    def intensity(self, age: Floats) -> Floats:
        """The force per year at an array of exact ages. It may jump only at whole ages."""
        raise NotImplementedError(f"{type(self).__name__} defines neither formula() nor intensity()")
