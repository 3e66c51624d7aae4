"""Warnings about the values in a book's rows, gathered so that each is given once."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from ...specs.arrays import Indices
from ...specs.errors import ThieleError

if TYPE_CHECKING:
    from .cohort import Cohort


@dataclass(frozen=True)
class _WarnedRows:
    """The policies that draw one warning. `first` is a row of the file, and `message` is about it."""

    key: str | None
    message: str
    first: int
    count: int


@dataclass
class RowWarnings:
    """The warnings of one spec's policies so far, as plain data that can pass between processes."""

    _by_topic: dict[str, _WarnedRows] = field(default_factory=dict)

    def note(self, cohort: "Cohort", lines: Indices, places: Indices) -> None:
        """Examines a cohort, whose policies are at these `places` among the rows `lines` of the file."""
        for slip in cohort.plan.slip_finder.in_rows(cohort.policies):
            first = int(lines[places[slip.first]])
            self._add(slip.topic, _WarnedRows(slip.warning.key, slip.warning.message, first, slip.count))

    def add(self, later: "RowWarnings") -> None:
        """Takes in those of another part of the file."""
        for topic, rows in later._by_topic.items():
            self._add(topic, rows)

    def _add(self, topic: str, rows: _WarnedRows) -> None:
        if (known := self._by_topic.get(topic)) is not None:
            earliest = min(known, rows, key=lambda warned: warned.first)
            rows = replace(earliest, count=known.count + rows.count)
        self._by_topic[topic] = rows

    def warnings(self) -> list[ThieleError]:
        """Each names the first row that draws it, and says how many do."""
        return [ThieleError(rows.message + _where(rows), key=rows.key) for rows in self._by_topic.values()]


def _where(rows: _WarnedRows) -> str:
    if rows.count == 1:
        return f" This is in row {rows.first} of the policy file."
    return f" This is in row {rows.first} of the policy file, the first of {rows.count:,} such rows."
