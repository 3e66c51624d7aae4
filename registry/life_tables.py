"""Reading a table of rates at a life's age or duration, and improving it by calendar year."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..specs import operations as ops
from ..specs.basis import Improvement, Rate
from ..specs.errors import ThieleError, show
from ..specs.expression import NEVER, ONE, Expr, apply, const
from ..specs.tables import Floats, RateTable, Series
from .scope import Context, Scope

_LONGEST_CLAIM = 200  # years


@dataclass(frozen=True)
class Years:
    """A life's years of age, and its years since `origin`: entry, or the start of its stay."""

    scope: Scope
    context: Context
    origin: Expr

    @property
    def age_field(self) -> str:
        return f"{self.context.life}_entry_age" if self.context.life else "entry_age"

    def completed(self) -> Expr:
        years = ops.since(self.context.time, self.origin)
        return ops.greatest(ops.ceil(years) - 1, 0) if self.context.ending else ops.floor(years)

    def of_duration(self) -> Expr:
        """When the current year of duration began."""
        return self.origin + self.completed()

    def whole_age(self) -> Expr:
        entry_age, time = self.scope.entry_age(self.context), self.context.time
        if self.context.ending:
            return ops.choose(ops.less(0, time), ops.ceil(entry_age + time) - 1, ops.floor(entry_age + time))
        return ops.floor(entry_age + time)

    def of_age(self) -> Expr:
        """When the current year of age began."""
        return self.whole_age() - self.scope.entry_age(self.context)

    def selected_at(self) -> Expr:
        return ops.floor(self.scope.entry_age(self.context) + self.origin)


def by_index(
    entries: Sequence[Expr] | Floats,
    index: Expr,
    beyond: str | None,
    certain: Expr,
    key: str,
    name: str,
    axis: str,
    first: int,
) -> Expr:
    """The entry at `index`, with the rule for what follows the last. Entry 0 is for `axis` `first`."""
    cells = [
        entry if isinstance(entry, Expr) else None if np.isnan(entry) else const(entry) for entry in entries
    ]
    while cells and cells[-1] is None:
        cells.pop()
    last = first + len(cells) - 1
    if beyond == "certain":
        cells.append(certain)
    runs_on = beyond is not None or certain in cells
    found = ops.pick(cells, ops.least(index, len(cells) - 1) if runs_on else index)
    way_out = "Extend it" if runs_on else 'Extend it or, past its end, add beyond = "repeat" or "certain"'
    covers = f" is needed, but {name} has no rate for it: it runs from {first} to {last}. {way_out}."
    return ops.needed(found, key, f"{axis} ", index + first, covers)


def rate_table(scope: Scope, rate: Rate, key: str) -> RateTable:
    table = scope.resources.read(key, lambda reader, folder: reader.rate_table(rate, folder))
    scope.resources.sources[key] = f"{table.name}: {table.source}" if table.source else table.name
    return table


def claim_rate(years: Years, table: RateTable, key: str, beyond: str | None) -> tuple[Expr, Expr, Expr]:
    """The probability for the current period of a claim, the time at which that began, and its length."""
    assert table.by_claim is not None
    assert table.periods is not None
    values, bounds = table.by_claim.values, table.periods
    if bounds[0] > 0:  # the table is of claims that outlast the elimination period
        values, bounds = np.pad(values, ((0, 0), (1, 0))), np.append(0.0, bounds)
    more = np.arange(bounds[-1], _LONGEST_CLAIM, bounds[-1] - bounds[-2])[1:]
    values, bounds = np.pad(values, ((0, 0), (0, len(more))), constant_values=np.nan), np.append(bounds, more)
    for row in values if beyond else ():
        last = np.flatnonzero(~np.isnan(row))[-1]
        row[last + 1 :] = row[last] if beyond == "repeat" else 1
    stay, age = ops.since(years.context.time, years.origin), years.selected_at()
    if years.context.ending:
        period = ops.greatest(len(bounds) - 2 - ops.position(-bounds[::-1], -stay), 0)
    else:
        period = ops.position(bounds[:-1], stay)
    first, began = table.by_claim.first[0], ops.take(bounds, period)
    q = ops.needed(
        ops.take(values, age - first, period),
        key,
        *(f"{table.name} has no rate for a claim from age ", age, " after ", began, " years. "),
        f"Its ages run from {first} to {first + len(values) - 1}. Past its last period, add beyond = "
        '"repeat" or "certain".',
    )
    return q, years.origin + began, ops.take(np.diff(bounds), period)


def table_rate(
    years: Years, table: RateTable, key: str, select_rows: str | None, beyond: str | None
) -> tuple[Expr, Expr, str]:
    """A file's figure for the current year, the time at which that year began, and what the figure is."""
    certain = ONE if table.holds == "q" else NEVER

    def read(series: Series, at: Expr, axis: str = "age", offset: int = 0) -> Expr:
        first = series.first[0]
        return by_index(series.values, at - first, beyond, certain, key, table.name, axis, first + offset)

    if table.select is not None:
        select, ultimate, attained = _select_and_ultimate(table, table.select, select_rows, key)
        completed, selected = years.completed(), years.selected_at()
        row = selected + completed if attained else selected
        chosen = ops.needed(
            ops.take(select.values, row - select.first[0], completed),
            key,
            *(f"{table.name} has no select rate for entry age ", selected, " in year ", completed + 1),
            ". Extend it, or use an ultimate table.",
        )
        is_select = ops.less(completed, select.values.shape[1])
        return (
            ops.choose(is_select, chosen, read(ultimate, selected + completed)),
            years.of_duration(),
            table.holds,
        )
    if table.by_duration is not None:
        return read(table.by_duration, years.completed(), "year", 1), years.of_duration(), table.holds
    if table.by_year is not None:
        return _by_year(years, table, table.by_year, key, beyond, certain), years.of_age(), table.holds
    assert table.by_age is not None
    return read(table.by_age, years.whole_age()), years.of_age(), table.holds


def _select_and_ultimate(
    table: RateTable, select: Series, select_rows: str | None, key: str
) -> tuple[Series, Series, bool]:
    rows = select_rows or table.select_rows
    if rows is None:
        raise ThieleError(
            f"{table.name} is a select table, and does not say which age labels its rows. "
            'Add select_rows = "entry-age" or "attained-age".',
            key=key,
        )
    attained = rows == "attained-age"
    if table.by_age is not None:
        return select, table.by_age, attained
    period = select.values.shape[1] - 1
    ultimate = Series((select.first[0] + (0 if attained else period),), select.values[:, -1])
    return Series(select.first, select.values[:, :-1]), ultimate, attained


def _by_year(
    years: Years, table: RateTable, series: Series, key: str, beyond: str | None, certain: Expr
) -> Expr:
    age, year = years.whole_age(), ops.floor(years.scope.field("entry_year") + years.of_age())
    values = series.values
    if beyond == "certain":
        values = np.vstack([values, np.full(values.shape[1], certain.constant)])
    row, column = age - series.first[0], year - series.first[1]
    if beyond is not None or (values[-1] == certain.constant).all():
        row = ops.least(row, len(values) - 1)
    if beyond == "repeat":
        column = ops.least(column, values.shape[1] - 1)
    way_out = '. Extend it, or add beyond = "repeat".'
    return ops.needed(
        ops.take(values, row, column), key, f"{table.name} has no rate for age ", age, " in ", year, way_out
    )


def improvement_factor(
    scope: Scope, improvement: Improvement, key: str, context: Context, yearly: bool, beyond: str | None
) -> Expr:
    """What multiplies the rate. A `yearly` rate is for the calendar year in which its own year begins."""
    year = scope.field("entry_year") + context.time
    year = ops.floor(year) if yearly else year
    base = improvement.base_year
    if improvement.rate is not None:
        rate = scope.quantity(improvement.rate, f"{key}.rate", context)
        if 0.25 < (rate.constant or 0) < 1:
            message = f"{show(rate.constant)} is very high for a yearly reduction. Write 1% as 0.01."
            scope.doubts.append(ThieleError(message, key=f"{key}.rate"))
        below_one = ops.require(
            rate, ops.exceeds(1, rate), f"{key}.rate", "", rate, " is not below 1. Write 1% as 0.01."
        )
        return apply("pow", 1 - below_one, year - base)
    table = scope.resources.read(key, lambda reader, folder: reader.improvement(improvement, folder))
    scope.resources.sources[key] = f"{table.name}: {table.source}" if table.source else table.name
    age = ops.floor(scope.entry_age(context) + context.time)
    first, logs = table.rates.first, np.log1p(-table.rates.values)
    row = ops.least(age - first[0], len(logs) - 1) if beyond == "repeat" else age - first[0]
    if logs.ndim == 1:
        log = ops.take(logs, row) * (year - base)
    else:
        # Column k leads from the year before it into its own; the last one goes on for ever.
        before = np.cumsum(logs, axis=1) - logs

        def cumulative(at: Expr) -> Expr:
            gone = at - (first[1] - 1)
            column = ops.least(ops.floor(gone), logs.shape[1] - 1)
            return ops.take(before, row, column) + ops.take(logs, row, column) * (gone - column)

        log = cumulative(year) - cumulative(const(base))
    way_out = f" and {base}. Extend it, or use another base_year."
    return apply(
        "exp",
        ops.needed(log, key, f"{table.name} has no improvement for age ", age, " between ", year, way_out),
    )
