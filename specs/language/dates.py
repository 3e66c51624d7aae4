"""Calendar dates as days since 1970-01-01: their spellings, and the time between them."""

import re
from collections.abc import Callable
from datetime import date
from functools import lru_cache, partial
from math import isnan, nan
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import ThieleError, show
from .sources import DateOrder

_EPOCH = date(1970, 1, 1).toordinal()
_EXCEL_EPOCH = 25_569
# Below this a number is likelier a year or an age than a day before 1906; above, it is past 2199.
_SERIALS = (2_200, 109_575)
_MANY = 1000  # dates, from which a table is quicker than NumPy's calendar
_BLOCK = 8192  # dates at a time, so that the work stays in the processor's cache
_Conversion = Callable[[Any], Any]

_MONTH_NAMES = (
    "january januar janvier enero jän",
    "february februar février febrero",
    "march märz mrz marts mars marzo maart",
    "april avril abril",
    "may mai maj mayo mei",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember desember décembre diciembre",
)
_TIME = re.compile(
    r"(?:t|,? +|(?<=\d{4}):)\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[+-]\d\d:?\d\d)?$"
)
_PARTS = re.compile(
    r"([0-9]{1,4}|[^\W\d]{3,10})(?:st|nd|rd|th)?[-/., ]{0,2}(?<![0-9](?=[0-9]))"
    r"([0-9]{1,2}|[^\W\d]{3,10})(?:st|nd|rd|th)?[-/., ]{0,2}(?<![0-9](?=[0-9]))([0-9]{1,4})\.?"
)


def day_number(day: date) -> float:
    """Convert a date to days since 1970-01-01."""
    return float(day.toordinal() - _EPOCH)


def to_date(days: float) -> date:
    """Convert days since 1970-01-01 to a date."""
    return date.fromordinal(int(days) + _EPOCH)


def _day(year: str, month: str, day: str) -> float:
    if not month.isdecimal():
        months = [n for n, names in enumerate(_MONTH_NAMES, 1) if f" {month}" in f" {names}"]
        month = str(months[0]) if len(months) == 1 else ""
    try:
        return day_number(date(int(year), int(month), int(day))) if len(year) == 4 else nan
    except ValueError:
        return nan


def date_from_number(number: float) -> float:
    """Convert a number such as 20200403, or Excel's 43924, to days since 1970-01-01; NaN if it is neither."""
    if _SERIALS[0] <= number < _SERIALS[1]:
        return float(int(number) - _EXCEL_EPOCH)
    if 18_000_101 <= number <= 22_001_231 and number == int(number):
        digits = str(int(number))
        return _day(digits[:4], digits[4:6], digits[6:])
    return nan


@lru_cache(maxsize=100_000)
def date_readings(text: str) -> tuple[float, float]:
    """The day that `text` names if read day first, and if read month first; NaN where it names none.

    A year of two digits names none: its century would be a guess.
    """
    text = _TIME.sub("", text.strip().lower()) if len(text) < 60 else ""
    if re.fullmatch(r"[1-9][0-9]*(?:[.,]0+)?|[1-9][0-9]{4}[.,][0-9]+", text):  # 050412 is no day's number
        return (date_from_number(float(text.replace(",", "."))),) * 2
    if not (match := _PARTS.fullmatch(text)):
        return nan, nan
    first, second, third = match.groups()
    if len(first) == 4 and first.isdecimal():
        return (_day(first, second, third),) * 2
    readings = _day(third, second, first), _day(third, first, second)
    if not second.isdecimal():
        return readings[0], readings[0]
    return readings if first.isdecimal() else (readings[1], readings[1])


def parse_date(value: object, order: DateOrder | None = None) -> float:
    """Convert one date of a spec to days since 1970-01-01. Without `order`, an ambiguous date is refused."""
    if isinstance(value, date) and value == value:  # pandas' missing date differs from itself
        return day_number(value)
    readings = date_readings(str(value))
    if order is not None:
        readings = (readings[order == "month-first"],) * 2
    days = sorted({day for day in readings if not isnan(day)})
    if not days:
        raise ThieleError(f"{show(value)} is not a date. Write it as year-month-day: 2020-04-03.")
    if len(days) > 1:
        raise ThieleError(f"{show(value)} could be {to_date(days[0])} or {to_date(days[1])}. Write one.")
    return days[0]


def _converted(counts: Floats, given: str, wanted: str) -> Floats:
    """Convert counts since 1970 between NumPy's units "D" and "M"."""
    dates = counts.astype(np.int64).astype(f"datetime64[{given}]")
    return dates.astype(f"datetime64[{wanted}]").astype(np.float64)


def _count_months(begin: Any, finish: Any, month_of: _Conversion, first_day: _Conversion) -> Any:
    """The months between days, in a calendar that gives each day's month and each month's first day."""
    first_month, month = month_of(begin), month_of(finish)
    day_of_month = begin - first_day(first_month)

    def monthly_date(month: Any) -> Any:
        return np.minimum(first_day(month) + day_of_month, first_day(month + 1) - 1)

    month = month - (monthly_date(month) > finish)
    last, following = monthly_date(month), monthly_date(month + 1)
    return month - first_month + (finish - last) / (following - last)


def _months_by_table(begin: Floats, finish: Floats, earliest: float, latest: float) -> Floats:
    """The months between whole days, each a column or one day, by a table of the calendar that they span."""
    first, last = _converted(np.array([earliest, latest]), "D", "M")
    firsts = _converted(np.arange(first - 1, last + 3), "M", "D").astype(np.intp)
    origin = firsts[0]
    calendar = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts)).take, (firsts - origin).take

    def in_blocks(begin: Floats, finish: Floats) -> Floats:
        months = np.empty(max(begin.size, finish.size))
        for rows in (slice(start, start + _BLOCK) for start in range(0, len(months), _BLOCK)):
            days = ((each[rows] if each.ndim else each).astype(np.intp) - origin for each in (begin, finish))
            months[rows] = _count_months(next(days), next(days), *calendar)
        return months

    column = begin if begin.ndim else finish
    if (begin.ndim and finish.ndim) or firsts[-1] - origin > len(column):
        return in_blocks(begin, finish)
    # Against one date, each day of the span is counted once.
    span, places = np.arange(earliest, latest + 1), column.astype(np.intp)
    places -= int(earliest)
    return (in_blocks(span, finish) if begin.ndim else in_blocks(begin, span)).take(places)


def _months_between(start: ArrayLike, end: ArrayLike) -> Floats:
    begin, finish = np.asarray(start, dtype=float), np.asarray(end, dtype=float)
    if not (np.isfinite(begin).all() and np.isfinite(finish).all()):
        filled = (np.where(np.isfinite(days), days, 0.0) for days in (begin, finish))
        return np.where(np.isfinite(begin) & np.isfinite(finish), _months_between(*filled), nan)
    size = max(begin.size, finish.size)
    if size >= _MANY and all(days.shape in ((), (size,)) for days in (begin, finish)):
        earliest, latest = min(begin.min(), finish.min()), max(begin.max(), finish.max())
        if latest - earliest < 20 * size and all((np.rint(days) == days).all() for days in (begin, finish)):
            return _months_by_table(begin, finish, earliest, latest)
    calendar = partial(_converted, given="D", wanted="M"), partial(_converted, given="M", wanted="D")
    return np.asarray(_count_months(begin, finish, *calendar))


def years_between(start: ArrayLike, end: ArrayLike) -> Floats:
    """The years from `start` to `end`, both in days since 1970-01-01, counted in calendar months.

    It is the whole months from `start` (clamped to month ends) plus the share of the current one, over 12. It
    is negative if `end` is earlier, with the months still counted from `start`. NaN stays NaN.
    """
    return _months_between(start, end) / 12


def days_after(start: float, years: ArrayLike) -> Floats:
    """The nearest day to so many `years` after `start`, as days since 1970-01-01. It undoes `years_between`.

    A month that is too short for the day of `start` has its last day instead.
    """
    months = 12 * np.asarray(years, dtype=float)
    first_month = _converted(np.array(start), "D", "M")
    day_of_month = start - _converted(first_month, "M", "D")

    def monthly_date(count: Floats) -> Floats:
        first, following = (_converted(first_month + count + step, "M", "D") for step in (0, 1))
        return np.asarray(np.minimum(first + day_of_month, following - 1))

    whole = np.floor(months)
    last, following = monthly_date(whole), monthly_date(whole + 1)
    return np.asarray(np.floor(last + (months - whole) * (following - last) + 0.5))


def calendar_time(days: ArrayLike) -> Floats:
    """Convert days since 1970-01-01 to the year and its fraction, by months: 1 July 2023 is 2023.5."""
    return 1970 + years_between(0.0, days)


def age_at(birth: ArrayLike, date: ArrayLike, age_basis: str = "exact") -> Floats:
    """The age in years on `date`, where both dates are days since 1970-01-01.

    `age_basis` is "exact", "last-birthday", or "nearest-birthday", which goes up at six months.
    """
    months = _months_between(birth, date)
    if age_basis == "exact":
        return months / 12
    ages: Floats = (months + {"last-birthday": 0, "nearest-birthday": 6}[age_basis]) // 12
    return ages
