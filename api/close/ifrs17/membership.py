"""Which group a contract belongs to. It is placed once, on recognition, and stays there (paragraph 24)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import TYPE_CHECKING

import numpy as np

from ....specs.arrays import Floats
from ....specs.language.dates import calendar_time, day_number

if TYPE_CHECKING:
    import polars as pl

PROFITABILITY, COHORT = "profitability", "cohort"
"""The names that `by` may give beside the file's columns. A column of the same name prevails."""

USUAL_GROUPS = ("profitable", "onerous")
SEPARATOR = "/"
_SAME_DAY = 1e-6  # years
_LAST_DAY = 1e-4  # years, by which a year that starts at a month's end is moved to hold its own last day


def no_members() -> "pl.DataFrame":
    """Give an empty list of members, whose columns are id, group and entry."""
    import polars as pl

    return pl.DataFrame(schema={"id": pl.String, "group": pl.String, "entry": pl.Float64})


@dataclass(frozen=True)
class Membership:
    """The contracts of each group. Times are in years from the first close, whose date is `began` or None.

    `members` has the id, group and time of entry of every contract so far. `opened` has, for each name that
    `by` has given, the start of the year in which its first group takes new contracts.
    """

    members: "pl.DataFrame" = field(default_factory=no_members)
    opened: Mapping[str, float] = field(default_factory=dict)
    began: date | None = None

    def cohorts(self, entry: Floats, counted_from: date | None = None) -> "pl.Series":
        """Name the year of each time of entry: the calendar year, or without dates "year 1" for the first.

        The times are `counted_from` that date, or for None from the first close.
        """
        import polars as pl

        day = counted_from or self.began
        start = 1.0 if day is None else float(calendar_time(day_number(day)))
        years = pl.Series(np.floor(start + entry + _SAME_DAY).astype(np.int64)).cast(pl.String)
        return "year " + years if day is None else years

    def groups_of(self, names: "pl.Series", entry: Floats) -> "pl.Series":
        """Give the group of each new contract, from the name that `by` gives it and its time of entry.

        No group holds contracts that were issued over a year apart (paragraph 22), so those that come too
        late for the first group of a name form one whose name ends in the year in which it starts.
        """
        import polars as pl

        opened = names.replace_strict(dict(self.opened), default=np.nan, return_dtype=pl.Float64).to_numpy()
        years_late = np.floor(entry - opened + _SAME_DAY)
        start = np.nan_to_num(opened + years_late) + (0 if self.began is None else 2 / 365)
        return (names + SEPARATOR + self.cohorts(start)).zip_with(pl.Series(years_late > 0), names)

    def with_members(self, new: "pl.DataFrame") -> "Membership":
        """Add new contracts, whose columns are id, group, entry and the name that `by` gave them."""
        import polars as pl

        opened = dict(self.opened)
        from_month_end = self.began is not None and (self.began + timedelta(days=1)).day == 1
        for name, first in new.group_by("name", maintain_order=True).agg(pl.col("entry").min()).iter_rows():
            start = max(first, -1.0)  # a group of older contracts takes no new ones
            on_whole_month = abs(start * 12 - round(start * 12)) < _SAME_DAY
            opened.setdefault(name, start + _LAST_DAY * (from_month_end and on_whole_month))
        contracts = new.select(self.members.columns).unique("id", keep="first", maintain_order=True)
        return Membership(pl.concat([self.members, contracts]), opened, self.began)
