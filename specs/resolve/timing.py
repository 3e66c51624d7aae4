"""When things happen: frequencies, timings, windows and dates of payment."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from .. import limits
from ..errors import ThieleError, show, suggest
from ..language.base import AtAge
from ..language.contract import PAID, PERIODS, TIMINGS
from ..language.declarations import FREQUENCIES, plain
from ..model import operations as ops
from ..model.expression import ENTERED, NEVER, ONE, ZERO, Expr, T
from ..model.resolved import Dates
from .operators import TextValue
from .scope import Scope


class HasSchedule(Protocol):
    """The keys that say when a transition, a payment or an account's change happens."""

    @property
    def frequency(self) -> float | str | None:
        """The dates a year, as written; None if not given."""

    @property
    def timing(self) -> str | None:
        """Where in its period each date falls, as written; None if not given."""

    @property
    def start(self) -> float | str | AtAge | None:
        """The start of the window, as written; None if not given."""

    @property
    def end(self) -> float | str | AtAge | None:
        """The end of the window, as written; None if not given."""


@dataclass(frozen=True)
class Schedule:
    """Resolves the times of one transition, payment or account, to years since entry.

    If `on_stay`, the times as written count from the start of the stay.
    """

    scope: Scope
    item: HasSchedule
    key: str
    on_stay: bool = False

    def time(self, written: float | str | AtAge, name: str) -> Expr:
        """Resolve the time that is written under the key `name`."""
        time = self.scope.resources.tracer.held(self.scope.time(written, f"{self.key}.{name}"))
        fixed = 0.0 if time.reads or time is NEVER else float(self.scope.constant(time, f"{self.key}.{name}"))
        if abs(fixed) > 2 * limits.TERM:
            message = f"{show(fixed)} is too far from entry. Keep within {limits.TERM:,} years."
            raise ThieleError(message, key=f"{self.key}.{name}")
        on_policy_clock = not self.on_stay or self.scope.is_policy_time(written)
        return time if on_policy_clock else ENTERED + time

    @property
    def start(self) -> Expr:
        """The start of the window; by default entry, or the start of the stay."""
        if self.item.start is None:
            return ENTERED if self.on_stay else ZERO
        return self.time(self.item.start, "start")

    @property
    def end(self) -> Expr:
        """The end of the window; by default the term."""
        return self.scope.field("term") if self.item.end is None else self.time(self.item.end, "end")

    def within(self, at: Expr = T, from_start: bool = False) -> Expr:
        """1 if `at` is in (start, end], or in [start, end] if `from_start`.

        An end not written is no limit.
        """
        after = ops.at_most if from_start else ops.less
        begun = ONE if self.item.start is None else after(self.start, at)
        return begun * (ONE if self.item.end is None else ops.at_most(at, self.end))

    def frequency(self) -> float | None:
        """The number of dates a year, by default 1; None if continuous."""
        written, key = self.item.frequency, f"{self.key}.frequency"
        if written is None:
            return 1.0
        named = isinstance(written, str) and plain(written) in ("continuous", *FREQUENCIES)
        value = (
            TextValue(str(written))
            if named and not self.scope.knows(str(written))
            else self.scope.value(written, key)
        )
        times_a_year = self.scope.constant(value, key)
        if isinstance(times_a_year, str) and plain(times_a_year) == "continuous":
            return None
        times_a_year = (
            FREQUENCIES.get(plain(times_a_year), times_a_year)
            if isinstance(times_a_year, str)
            else times_a_year
        )
        if isinstance(times_a_year, str) or not 0 < times_a_year <= limits.FREQUENCY:
            way_out = f'Write a number above 0 and up to {limits.FREQUENCY}, or "continuous".'
            message = f"{show(times_a_year)} is not a frequency. {way_out}"
            raise _blame(self.scope, written, message, key)
        return float(times_a_year)

    def word(self, written: str, name: str, words: Sequence[str]) -> str:
        """Resolve the key `name` to one of `words`, which is written in place or held by a field."""
        spelling: float | str = written
        if written not in words and self.scope.fields.has(written):
            spelling = self.scope.constant(self.scope.field_value(written), f"policy.{written}")
        if plain(str(spelling)) not in words:
            message = f"{show(spelling)} is not known here. {suggest(str(spelling), words, 'Choices')}"
            raise _blame(self.scope, written, message, f"{self.key}.{name}")
        return plain(str(spelling))

    def instalments(self, frequency: float) -> tuple[Dates, str]:
        """The dates of the instalments, and their timing: "advance", "middle" or "arrears"."""
        timing = self.word(self.item.timing or "advance", "timing", TIMINGS)
        offset = {"advance": 0.0, "middle": 0.5, "arrears": 1.0}[timing]
        return Dates(self.start, frequency, offset, self.end, on_end=timing == "arrears"), timing

    def paid(self, written: str | None) -> tuple[Expr, int]:
        """The time at which a claim arising at `t` is paid, and the periods a year (0 if paid at once)."""
        word = self.word(written or "immediately", "paid", PAID)
        if word == "immediately":
            return T, 0
        when, period = word.split("-of-")
        periods = PERIODS[period]
        ending = ops.greatest(ops.ceil(T * periods), 1)
        return (ending - {"end": 0, "middle": 0.5, "start": 1}[when]) / periods, periods


def _blame(scope: Scope, written: object, message: str, key: str) -> ThieleError:
    if not isinstance(written, str) or not scope.fields.has(written):
        return ThieleError(message, key=key)
    return scope.fields.error(written, message)
