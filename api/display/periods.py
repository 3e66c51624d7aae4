"""The dates of periods, for results that have a valuation date."""

from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ...specs.errors import ThieleError
from ...specs.language.dates import day_number, days_after

if TYPE_CHECKING:
    import polars as pl

DATE = "date"
DATE_BESIDE_OWN = "date (of t)"  # where a payment, a state or a group is called date
_LAST_DAY = day_number(date.max)


@dataclass(frozen=True)
class PeriodCalendar:
    """The calendar of a result's times, in which the day `origin` is at the time `t`, in years."""

    origin: date
    t: float = 0.0

    def dates(self, times: ArrayLike) -> "pl.Series":
        """Give the day of each time, counted in calendar months. A day past the year 9999 is null."""
        import polars as pl

        days = days_after(day_number(self.origin), np.asarray(times, dtype=float) - self.t)
        known = np.where(days <= _LAST_DAY, days, np.nan)
        return pl.Series(DATE, known, nan_to_null=True).cast(pl.Int32).cast(pl.Date)


def with_dates(rows: "pl.DataFrame", calendar: PeriodCalendar | None, time: str = "t") -> "pl.DataFrame":
    """Add the column `date` after the column of times. Without a calendar or times, nothing is added."""
    if calendar is None or time not in rows.columns:
        return rows
    dates = calendar.dates(rows[time].to_numpy()).alias(DATE_BESIDE_OWN if DATE in rows.columns else DATE)
    return rows.clone().insert_column(rows.columns.index(time) + 1, dates)


def asked_dates(rows: "pl.DataFrame", dates: bool, calendar: PeriodCalendar | None) -> "pl.DataFrame":
    """Add the column `date` if the caller has asked for `dates`, which needs a valuation date."""
    if dates and calendar is None:
        raise ThieleError(
            "dates need one valuation date. Add valuation_date = 2025-12-31 to [policy], or leave this out.",
            key="dates",
        )
    return with_dates(rows, calendar) if dates else rows
