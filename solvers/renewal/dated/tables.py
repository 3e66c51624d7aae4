"""The values of a formula for every cohort on every date, with as few of them worked out as can be.

A cohort is the lives that entered a state on one date. There are about half as many pairs of cohort and date
as the square of the number of dates. But most formulas are sums of products of a function of the date, a
function of the cohort, and a function of the dates between them, which are three short tables.
"""

from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from ....specs.arrays import Flags, Floats
from ....specs.model import operations as ops
from ....specs.model.evaluation import Policies
from ....specs.model.expression import (
    ENTERED,
    ENTRY,
    ONE,
    TIME,
    ZERO,
    Expr,
    T,
    apply,
    field,
    reads,
    substitute,
    walk,
)
from ....specs.model.inputs import is_input
from ...common.grouping import group_rows
from ..formulas import Term, by_stay_alone, clocks_cancelled, drift, separated
from .exits import PeriodEvaluator
from .grid import DateGrid
from .plan import Formula

_MOST_KINDS = 1000  # of cohort, each with its own function of the stay
_POINTS = 50_000  # that are worked out at once, where a formula does not separate
_SAME_LENGTH = 1e-12  # years


class CohortTable(Protocol):
    """A formula for the lives in a state."""

    def on(self, date: int, lives: int) -> Floats:
        """The values on a date for the first lives, in a shape that broadcasts to (life, cohort)."""


class ByDate:
    """A formula that has one value for all of a life's cohorts. `values` are by (life, date).

    The arguments are those of `DateGrid.tabulate`.
    """

    def __init__(self, grid: DateGrid, expr: Expr, where: Flags, entered: Floats | None = None) -> None:
        self.expr, self.where, self.entered = expr, where, entered
        self.values = grid.tabulate(expr, where, entered)

    def on(self, date: int, lives: int) -> Floats:
        """The values on a date, by (life, 1)."""
        return self.values[:lives, date, None]


class ByPair:
    """A formula that is worked out for each pair of cohort and date, a few dates at a time."""

    def __init__(self, grid: DateGrid, expr: Expr, due: Flags) -> None:
        self._grid, self.expr, self.due = grid, expr, due
        self._first = 0
        self._values: Floats = np.zeros((0, 0, 0))

    def on(self, date: int, lives: int) -> Floats:
        """The values on a date, by (life, cohort)."""
        if not 0 <= date - self._first < len(self._values):
            grid = self._grid
            dates = np.arange(date, grid.last + 1)[: max(1, min(_POINTS // (lives * (date + 1)), 30))]
            dates = dates[(dates < grid.last) | (dates == date)]
            cohorts = np.arange(dates[-1] + 1)
            wanted = self.due[:lives, dates].T[:, :, None] & grid.exists[:lives, : len(cohorts)]
            wanted &= cohorts <= dates[:, None, None]
            place, life, cohort = np.nonzero(wanted)
            self._first, self._values = date, np.zeros(wanted.shape)
            self._values[wanted] = grid.read(
                self.expr, life, grid.t[life, dates[place]], grid.t[life, cohort]
            )
        return self._values[date - self._first, :lives, : date + 1]


class ByLag:
    """A formula of the stay. It may also read fields, and whatever was fixed when the stay began.

    Cohorts that agree on those are of one kind, and `policies` has one of each. `values` are by kind and by
    lag, the longest first. If a life's cohorts differ in kind, `places` has where each begins in them.
    Otherwise they are by life, whose `kind` is given, unless there is only one kind.
    """

    def __init__(self, grid: DateGrid, shape: Expr, at_entry: dict[Expr, Expr]) -> None:
        """`at_entry` has, for each part that was fixed when the stay began, the field that `shape` reads."""
        self.fields = reads([shape, *at_entry]) & grid.policies.fields.keys()
        fixed = {
            name: values[:, None] for name, values in grid.policies.fields.items() if name in shape.reads
        }
        fixed |= {name.data: grid.tabulate(part, grid.exists) for part, name in at_entry.items()}
        self._size, lives = grid.last + 1, len(grid.t)
        layout = np.broadcast_shapes((lives, 1), *(values.shape for values in fixed.values()))
        columns = {name: np.broadcast_to(values, layout).ravel() for name, values in fixed.items()}
        every = np.arange(layout[0] * layout[1])
        first, kind = group_rows([np.zeros(len(every)), *columns.values()]) or (every, every)
        self.shape, self.kind, self.kinds = shape, kind, len(first)
        if self.kinds > _MOST_KINDS:
            return
        # The other fields are read only by the messages about missing values.
        fields = {**grid.policies.select(first // layout[1]).fields}
        self.policies = Policies(
            self.kinds, fields | {name: values[first] for name, values in columns.items()}
        )
        # Each kind is followed only as long as its earliest cohort can stay. The longest stay comes first.
        longest = np.zeros(self.kinds, dtype=np.intp)
        np.maximum.at(longest, kind, (grid.count[:, None] - np.arange(layout[1])).ravel())
        lags = np.arange(self._size)[::-1]
        rows, place = np.nonzero(lags < longest[:, None])
        self.values = np.zeros((self.kinds, self._size))
        if len(rows):
            read = PeriodEvaluator(self.policies, rows, lags[place] / grid.frequency, np.zeros(len(rows)))
            self.values[rows, place] = read.full(shape)
        self.places = None
        if self.kinds > 1 and layout[1] > 1:
            self.places = kind.reshape(layout) * self._size + np.arange(self._size)
        elif self.kinds > 1:
            self.values = self.values[kind]

    def on(self, date: int, lives: int) -> Floats:
        """The values on a date other than the last, by (life, cohort) or by (1, cohort)."""
        if self.places is None:
            return self.values[:lives, -date - 1 :]
        return self.values.ravel()[self._size - date - 1 :].take(self.places[:lives, : date + 1])


class TermTables(NamedTuple):
    """The factors of one product, each of which is None if it is 1."""

    by_date: ByDate | None
    by_cohort: ByDate | None
    by_lag: ByLag | None


class ByTerms:
    """A sum of products of short tables. The last date is off the grid, so it has `at_horizon` instead."""

    def __init__(self, products: list[TermTables], at_horizon: ByPair, last: int) -> None:
        self.products, self.at_horizon, self._last = products, at_horizon, last

    def on(self, date: int, lives: int) -> Floats:
        """The values on a date, in a shape that broadcasts to (life, cohort)."""
        if date == self._last:
            return self.at_horizon.on(date, lives)
        terms = []
        for by_date, by_cohort, by_lag in self.products:
            factors = [] if by_date is None else [by_date.on(date, lives)]
            factors += [] if by_cohort is None else [by_cohort.values[:lives, : date + 1]]
            factors += [] if by_lag is None else [by_lag.on(date, lives)]
            terms.append(reduce(np.multiply, factors) if factors else np.ones((1, 1)))
        return reduce(np.add, terms)


def cohort_table(grid: DateGrid, formula: Formula) -> CohortTable:
    """The quickest table of a formula for the cohorts that enter a state on the grid's dates."""
    expr, due = formula.expr, grid.due(formula.dates)
    if ENTRY not in expr.reads:
        return ByDate(grid, expr, due)
    by_pair, regular = ByPair(grid, expr, due), due.copy()
    regular[:, -1] = False
    exit_terms = _exit_terms(grid, expr, regular)
    always = bool(exit_terms and (regular == grid.exists)[:, 1:-1].all())
    products = []
    for by_time, by_entry, shape in exit_terms or separated(expr):
        if by_entry is not ONE and ENTRY not in by_entry.reads:
            by_time, by_entry = by_time * by_entry, ONE
        if ENTRY not in shape.reads:
            by_time, shape = by_time * shape, ONE
        by_lag = None if shape is ONE else _by_lag(grid, shape)
        if by_lag is None and shape is not ONE:
            return by_pair
        # Nobody is exposed on the date of entry, so a share of exits needs no mask on the first date.
        by_date = None if always and by_time is ONE else ByDate(grid, by_time, regular)
        products.append(
            TermTables(by_date, None if by_entry is ONE else ByDate(grid, by_entry, grid.exists), by_lag)
        )
    return ByTerms(products, by_pair, grid.last) if products else by_pair


def _exit_terms(grid: DateGrid, expr: Expr, due: Flags) -> list[Term] | None:
    """The terms of a periodic move's share, if all its periods are alike and end on its dates; else None."""
    if expr.op != "exits" or expr.args[0].op != "max":
        return None
    (begins, earliest), ends = expr.args[0].args, expr.args[1]
    if earliest is not ops.greatest(ENTERED, 0) or ENTRY in reads([begins, ends]):
        return None
    later = due.copy()
    later[:, 0] = False
    if not later.any() or np.abs(grid.tabulate(ends - T, due)).max() > _SAME_LENGTH:
        return None
    lengths = grid.tabulate(T - begins, later)[later]
    if np.ptp(lengths) > _SAME_LENGTH:
        return None
    force, rivals = map(clocks_cancelled, expr.data)
    by_time = ZERO
    if rivals is ZERO and lengths[0] <= 1 / grid.frequency + _SAME_LENGTH:
        # Every cohort is then exposed for the whole period, so the forces that read no stay take one share.
        terms = [term.product for term in separated(force)]
        if ageing := [term for term in terms if term.reads & {TIME, ENTRY} == {TIME}]:
            by_time = apply("exits", begins, ends, data=(ops.total(ageing), ZERO))
            force = ops.total([term for term in terms if term not in ageing])
    by_stay = apply("exits", ops.greatest(T - float(lengths[0]), ENTERED), T, data=(force, rivals))
    # The first term would also take those who enter on the date itself, but they arrive after this move.
    return [*[Term(by_time, ONE, ONE)] * (by_time is not ZERO), Term(1 - by_time, ONE, by_stay)]


def _by_lag(grid: DateGrid, shape: Expr) -> ByLag | None:
    """The table of a formula by the length of stay, or None if it depends on the time in another way."""
    is_share = shape.op == "exits" and drift(shape.args[1]) == 1 and _is_period_start(shape.args[0])
    formulas = list(shape.data) if is_share else [shape]
    parts = walk(formulas, lambda part: () if _is_fixed_at_entry(part) else part.operands)
    at_entry = [p for p in parts if ENTRY in p.reads and _is_fixed_at_entry(p) and drift(p) is None]
    names = {part: field(f"<at entry {place}>") for place, part in enumerate(at_entry)}
    formulas = [substitute(formula, names) for formula in formulas]
    if not all(map(by_stay_alone, formulas)):
        return None
    shape = apply("exits", *shape.args, data=tuple(formulas)) if is_share else formulas[0]
    table = ByLag(grid, shape, names)
    return table if table.kinds <= _MOST_KINDS else None


def _is_fixed_at_entry(part: Expr) -> bool:
    """An input stays within the formula of the stay, so that a gradient can follow it there."""
    return TIME not in part.reads and not any(map(is_input, walk([part])))


def _is_period_start(time: Expr) -> bool:
    """Whether this is a fixed while before the date, or the start of the stay if that is later."""
    return time.op == "max" and all(drift(part) == 1 for part in time.args)
