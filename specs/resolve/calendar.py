"""Dates of birth, entry and valuation, turned into the ages and durations that they stand for."""

from collections.abc import Callable, Iterable, Mapping
from datetime import date
from typing import Any

import numpy as np

from ..arrays import Flags, Floats
from ..errors import ThieleError, at_key, show
from ..language.base import is_number
from ..language.dates import age_at, calendar_time, parse_date, to_date, years_between
from ..language.declarations import plain
from ..model.expression import SAME_DATE
from ..model.tables import Column
from .fields import Columns, birth_year_field

AGE_BASES = ("exact", "last-birthday", "nearest-birthday")
_DATES = ("birth_date", "entry_date", "valuation_date", "state_date")


def is_date_field(name: str) -> bool:
    """Whether a field of this name holds a calendar date."""
    return name in _DATES or name.endswith("_birth_date")


class Calendar:
    """Works out ages, durations and the year of entry from the dates of a policy or a policy file.

    `written` has the spec's fields without the dates, and with the numbers that they give every policy alike.
    `derived` has the columns that they give row by row, and `faults` the error of each row whose dates are
    wrong. Where a date and a number give the same field, a keyword argument prevails over the file, and the
    file over the spec.
    """

    def __init__(
        self,
        written: Mapping[str, Any],
        keywords: Iterable[str],
        columns: Columns | None,
        date_column: Callable[[str], Column | None],
        lives: Iterable[str],
    ) -> None:
        self.written = {name: value for name, value in written.items() if not is_date_field(name)}
        self.columns: Columns = {} if columns is None else columns
        self.derived: dict[str, Column] = {}
        self._read_from: dict[str, tuple[str, ...]] = {}  # the dates behind each derived field
        self.faults: dict[int, ThieleError] = {}
        self._keywords = set(keywords)
        self._days: dict[str, Floats] = {}
        self._from_file: set[str] = set()
        names = {*_DATES, *(f"{life}_birth_date" for life in lives), *filter(is_date_field, written)}
        for name in sorted(names):
            if (column := date_column(name)) is not None:
                self._read_column(name, column)
            elif written.get(name) is not None:
                with at_key(f"policy.{name}"):
                    self._days[name] = np.array(parse_date(written[name]))
        if self._days:
            self._derive()
        self._check_age_basis()

    def empty_dates(self, name: str | None) -> dict[str, Flags]:
        """For each column of dates, flag the rows whose empty date leaves the field `name` unknown."""
        if name not in self.derived:
            return {}
        lacking = np.isnan(self.derived[name].numbers)
        dates = (date for date in (*self._read_from[name], "entry_date") if date in self._from_file)
        return {date: lacking & np.isnan(self._days[date]) for date in dates}

    def date_range(self, name: str) -> set[date]:
        """Give the earliest and the latest of the dates in a field. The set is empty if there are none."""
        days = self._days.get(name, np.array(np.nan))
        ends = (
            np.fmin.reduce(days, axis=None, initial=np.nan),
            np.fmax.reduce(days, axis=None, initial=np.nan),
        )
        return {to_date(day) for day in ends if not np.isnan(day)}

    def single_date(self, name: str) -> date | None:
        """Give the date in a field, or None if there is none or the policies differ in it."""
        dates = self.date_range(name)
        return dates.pop() if len(dates) == 1 else None

    def _read_column(self, name: str, column: Column) -> None:
        self._days[name] = column.numbers
        self._from_file.add(name)
        for row in np.flatnonzero(np.isnan(column.numbers)).tolist():
            if (cell := column.cell(row)) != "":
                self.faults.setdefault(
                    row, ThieleError(f"{show(cell)} is not a date. Write one like 2020-04-03.", key=name)
                )

    def _rank(self, *names: str) -> int:
        """The highest precedence among these fields: 2 for a column, 1 for a keyword, 0 for the spec."""
        return max(
            2 if n in self._from_file or n in self.columns else int(n in self._keywords) for n in names
        )

    def _derive(self) -> None:
        days = self._days
        entry, today = days.get("entry_date"), days.get("valuation_date")
        if entry is not None:
            if "entry_year" not in self.written or self._rank("entry_date") > self._rank("entry_year"):
                self._set("entry_year", calendar_time(entry), "entry_date")
            if today is not None:
                self._set("duration", years_between(entry, today), "entry_date", "valuation_date")
            elif (
                "entry_date" in self._from_file
                and "duration" not in self.columns
                and "duration" not in self.written
            ):
                raise _needs("entry_date", "valuation_date")
        elif today is not None and "entry_year" not in self.written and "entry_year" not in self.columns:
            self._set("entry_year", calendar_time(today) - self._duration(), "valuation_date")
        elif today is not None and "duration" not in self.written and "duration" not in self.columns:
            self._check_new(calendar_time(today))
        for name in days:
            if name.endswith("birth_date"):
                self._age(name)
        if "state_date" in days:
            if today is None:
                raise _needs("state_date", "valuation_date")
            self._in_order("state_date", "valuation_date")
            stay = years_between(days["state_date"], today)
            self._set("state_duration", stay, "state_date", "valuation_date")

    def _check_new(self, now: Floats) -> None:
        """Refuse a policy with no duration, and so valued as new, whose `entry_year` is over a year away."""
        message = "is over a year from valuation_date, yet the policy is valued as new. Give duration too."
        self._refuse("entry_year", lambda years: np.abs(now - years) > 1 + SAME_DATE, message)

    def _check_age_basis(self) -> None:
        rounded = plain(str(self.written.get("age_basis"))) in AGE_BASES[1:]
        if rounded and not any(name.endswith("birth_date") for name in self._days):
            message = "is not whole, and age_basis rounds only ages from dates. Round it, or remove that."
            self._refuse("entry_age", lambda ages: np.abs(ages - np.rint(ages)) > SAME_DATE, message)

    def _refuse(self, name: str, is_wrong: Callable[[Floats], Flags], message: str) -> None:
        if name in self.columns:
            numbers = self.columns[name].numbers
            for row in np.flatnonzero(is_wrong(numbers)).tolist():
                self.faults.setdefault(row, ThieleError(f"{show(float(numbers[row]))} {message}", key=name))
        elif is_number(value := self.written.get(name)) and is_wrong(np.array(value, dtype=float)).any():
            raise ThieleError(f"{show(value)} {message}", key=f"policy.{name}")

    def _duration(self) -> Floats:
        if "duration" in self.columns:
            return self.columns["duration"].numbers
        if not is_number(duration := self.written.get("duration", 0)):
            raise ThieleError("beside dates this is a number. Or give entry_date.", key="policy.duration")
        return np.array(float(duration))

    def _age(self, name: str) -> None:
        on = next((date for date in ("entry_date", "valuation_date") if date in self._days), None)
        if on is None:
            raise _needs(name, "entry_date")
        if (
            on == "entry_date"
            and self._rank(on) == 0
            and name in self._from_file
            and "duration" in self.columns
        ):
            raise ThieleError(
                f"the file gives each policy's {name} and duration, so their ages at entry cannot come from "
                "this one date. Remove it, or add a column for it.",
                key="policy.entry_date",
            )
        self._in_order(name, on)
        birth, day = self._days[name], self._days[on]
        if "age_basis" in self.columns:
            column = self.columns["age_basis"]
            codes = np.full(len(column.numbers), -1) if column.codes is None else column.codes
            words = [*map(plain, column.words), ""]  # a number has the code -1
            age = np.full(len(codes), np.nan)
            for basis in set(words) & set(AGE_BASES):
                age = np.where(np.equal(words, basis)[codes], age_at(birth, day, basis), age)
            for row in np.flatnonzero(~np.isin(words, AGE_BASES)[codes]).tolist():
                choices = f"{show(column.cell(row))} should be one of {', '.join(AGE_BASES)}."
                self.faults.setdefault(row, ThieleError(choices, key="age_basis"))
        else:  # a wrong word is refused with the other fields
            basis = plain(str(self.written.get("age_basis")))
            age = age_at(birth, day, basis if basis in AGE_BASES else "exact")
        age = age if on == "entry_date" else age - self._duration()
        entry_age = name.replace("birth_date", "entry_age")
        self._set(entry_age, age, name, on)
        rounded = "age_basis" in self.columns or plain(str(self.written.get("age_basis"))) in AGE_BASES[1:]
        is_alone = np.ndim(age) == 0 and entry_age not in self.columns and self.written[entry_age] == age
        if rounded and (entry_age in self.derived or is_alone):
            # A rounded age at entry does not tell the generation, which tables by year of birth read.
            year = birth_year_field(name.removesuffix("birth_date").rstrip("_"))
            self._set(year, np.floor(calendar_time(birth)), name, on)

    def _in_order(self, earlier: str, later: str) -> None:
        first, second = np.broadcast_arrays(self._days[earlier], self._days[later])
        for row in np.flatnonzero(first > second).tolist():
            message = (
                f"{to_date(first.flat[row])} is after the {later}, {to_date(second.flat[row])}. Correct one."
            )
            if not first.ndim:
                raise ThieleError(message, key=f"policy.{earlier}")
            self.faults.setdefault(row, ThieleError(message, key=earlier))

    def _set(self, name: str, values: Floats, *dates: str) -> None:
        if name in self.columns and self._rank(dates[0]) < 2:
            return
        if np.ndim(values):
            if name in self._keywords:
                return
            if name in self.columns:  # the number serves a row that lacks the dates
                values = np.where(np.isnan(values), self.columns[name].numbers, values)
            empty = np.isnan(values)
            self.derived[name] = (
                Column(values, np.where(empty, 0, -1), ("",)) if empty.any() else Column(values)
            )
            self._read_from[name] = dates
            self.written.setdefault(name, None)
        elif name not in self.written or self._rank(*dates) > self._rank(name):
            self.written[name] = float(values)
        elif self._rank(*dates) == self._rank(name) and name != "entry_year":
            raise ThieleError(
                f"{' and '.join(dates)} give this too. Remove one of them.", key=f"policy.{name}"
            )


def _needs(given: str, needed: str) -> ThieleError:
    return ThieleError(f"this is needed beside {given}. Add {needed} = 2025-12-31.", key=f"policy.{needed}")
