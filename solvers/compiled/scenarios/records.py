"""The layout of the tape, on which the two kernels for scenarios agree.

A policy's tape is a row of records. Each begins with the number of its kind, and then has a number for each
of that kind's columns. The kind 0 ends the tape.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from ....specs.model.accounts import AccountSystem
from ....specs.model.expression import Expr
from ...lowering.path_formulas import given
from ...lowering.path_recursions import Recursion, account_recursion, span_recursion

RECORDS = "<records>"
"""The array that holds the tapes of all the policies of a task."""
SLOT = given("slot")
"""The place in the cache of common formulas that belongs to the record's time."""
MADE = given("made")
"""In a recursion's own record, the number of its steps that have been made before this one."""
NODE = given("node")
"""In the record of a node, its number within the step."""
LEAST_STAYING = given("least staying")
"""In a record of the causes, the share below which those who stay are too few for the step to be trusted."""
MOST_LEFT = given("most left")
"""In the closing record, the largest mass that may remain at the horizon."""


class Reading(NamedTuple):
    """A column that holds the number of steps after which a recursion is read, or -1 if it has no value.

    `args` are the arguments of the expression that reads it.
    """

    recursion: Recursion
    args: tuple[Expr, ...]


class PathRow(NamedTuple):
    """A column that holds a row of a table of paths, which has this `shape` without its axis of scenarios."""

    shape: tuple[int, ...]
    indices: tuple[Expr, ...]


class CashFlowPeriod(NamedTuple):
    """A column that holds the period of the cash flows in which a date falls."""

    date: Expr


class Clock(NamedTuple):
    """A column that holds a time since the valuation date, rounded so that policies can share it exactly."""

    elapsed: Expr


Column = Expr | Reading | PathRow | CashFlowPeriod | Clock
"""What a record holds. An expression reads no path, and is read at the record's time."""


@dataclass(eq=False)
class RecordKind:
    """One kind of record, with the place of each of its `columns`.

    What does not change with time is `fixed`, and is read from the policy's first record. A kind that is
    `complete` is written only where none of those or of its columns is missing and all its `conditions`
    are 1.
    """

    number: int
    complete: bool = False
    conditions: dict[Expr, None] = field(default_factory=dict)
    fixed: dict[Expr, None] = field(default_factory=dict)
    columns: dict[tuple[type, Column], int] = field(default_factory=dict)

    def place(self, column: Column) -> int:
        """The place of a column in the record. Asking for it adds it."""
        return self.columns.setdefault((type(column), column), len(self.columns) + 1)

    @property
    def size(self) -> int:
        """The numbers in a record, with that of its kind."""
        return len(self.columns) + 1


class RecursionRecords(NamedTuple):
    """The kinds of record that open a recursion and make its steps, and its `first` place in the history."""

    opening: RecordKind
    steps: list[RecordKind]
    first: int


class TapeLayout:
    """All the kinds of record. They are gathered as the path kernel is written.

    A policy `begins`, takes turns of the causes `between` dates and of `dates`, and `closes`. A date's record
    is of the kind `regular_dates` if it can be. A step with accruals has a record at each of its `nodes`, and
    then one in which it `accrues` them. The records of `recursions` come wherever they are needed. `carried`
    counts the numbers that those carry.
    """

    def __init__(self) -> None:
        self.kinds: list[RecordKind] = []
        self.begins, self.between, self.dates, self.closes = (self.new_kind() for _ in range(4))
        self.nodes, self.accrues = self.new_kind(), self.new_kind()
        self.regular_dates = self.new_kind(complete=True)
        self.recursions: dict[Recursion, RecursionRecords] = {}
        self.carried = 0
        self._systems: dict[AccountSystem, Recursion] = {}
        self._spans: dict[Hashable, tuple[Recursion, Expr]] = {}

    def new_kind(self, complete: bool = False) -> RecordKind:
        """Add a kind of record, so far without columns."""
        self.kinds.append(RecordKind(len(self.kinds) + 1, complete))
        return self.kinds[-1]

    def system(self, system: AccountSystem) -> Recursion:
        """The recursion of a system of accounts, which all its readers share."""
        if system not in self._systems:
            self._systems[system] = self._add(account_recursion(system))
        return self._systems[system]

    def span(self, expr: Expr, reader: RecordKind) -> tuple[Recursion, Expr]:
        """What `span_recursion` gives. Kinds of record that keep different times have one each."""
        reader = self.dates if reader is self.regular_dates else reader
        if (key := (expr, reader)) not in self._spans:
            self._spans[key] = span_recursion(expr)
            self._add(self._spans[key][0])
        return self._spans[key]

    def _add(self, recursion: Recursion) -> Recursion:
        steps = [self.new_kind() for _ in recursion.steps]
        self.recursions[recursion] = RecursionRecords(self.new_kind(), steps, self.carried)
        self.carried += len(recursion.openings)
        return recursion
