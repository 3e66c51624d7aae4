"""Reading a table of rates at a life's age or duration, and improving it by calendar year."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Floats, Indices
from ..errors import ThieleError, show
from ..language.basis import Improvement, Rate
from ..model import operations as ops
from ..model.expression import NEVER, ONE, ZERO, Expr, apply, const
from ..model.tables import RateTable, Series
from .fields import birth_year_field
from .scope import Context, Scope
from .table_inputs import TableReader, improvement_pullback

_LONGEST_CLAIM = 200  # years


@dataclass(frozen=True)
class LifeYears:
    """The years of age and of duration by which a life's rate is read, at the time of `context`.

    Duration counts from `origin`, which is entry or the start of the stay. All times are years since entry.
    """

    scope: Scope
    context: Context
    origin: Expr

    @property
    def age_field(self) -> str:
        """The name of the field that holds this life's age at entry."""
        return f"{self.context.life}_entry_age" if self.context.life else "entry_age"

    def completed(self) -> Expr:
        """The whole years since `origin`. If the context is `ending`, an anniversary does not count yet."""
        years = ops.since(self.context.time, self.origin)
        return ops.greatest(ops.ceil(years) - 1, 0) if self.context.ending else ops.floor(years)

    def of_duration(self) -> Expr:
        """When the current year of duration began."""
        return self.origin + self.completed()

    def whole_age(self) -> Expr:
        """The age last birthday. If the context is `ending`, a birthday after entry does not count yet."""
        entry_age, time = self.scope.entry_age(self.context), self.context.time
        if self.context.ending:
            return ops.choose(ops.less(0, time), ops.ceil(entry_age + time) - 1, ops.floor(entry_age + time))
        return ops.floor(entry_age + time)

    def of_age(self) -> Expr:
        """When the current year of age began."""
        return self.whole_age() - self.scope.entry_age(self.context)

    def selected_at(self) -> Expr:
        """The age last birthday at `origin`."""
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
    pick: Callable[[list[Expr | None], Expr], Expr],
    unread: str = "",
) -> Expr:
    """The entry at `index`, with the rule for what follows the last. Entry 0 is for `axis` `first`.

    `pick` does as `ops.pick` does. `unread` says where the file goes on past the last entry, in which case
    `beyond` is not the way out.
    """
    cells = [
        entry if isinstance(entry, Expr) else None if np.isnan(entry) else const(entry) for entry in entries
    ]
    while cells and cells[-1] is None:
        cells.pop()
    last = first + len(cells) - 1
    if beyond == "certain":
        cells.append(certain)
    runs_on = beyond is not None or certain in cells
    chosen = pick(cells, ops.least(index, len(cells) - 1) if runs_on else index)
    way_out = "Extend it" if runs_on else 'Extend it or, past its end, add beyond = "repeat" or "certain"'
    way_out = _read_the_rest(unread) if unread else way_out
    covers = f" is needed, but {name} has no rate for it: it runs from {first} to {last}. {way_out}."
    return ops.needed(chosen, key, f"{axis} ", index + first, covers)


def _read_the_rest(unread: str) -> str:
    return f"Name all of it with cells: {unread}"


def rate_table(scope: Scope, rate: Rate, key: str) -> RateTable:
    """Read the table that the rate at `key` names, and record its source."""
    table = scope.resources.read(key, lambda reader, folder: reader.rate_table(rate, folder))
    scope.resources.credit(key, table.name, table.source)
    return table


def claim_rate(years: LifeYears, table: RateTable, key: str, beyond: str | None) -> tuple[Expr, Expr, Expr]:
    """The probability for the current period of a claim, the time at which that began, and its length."""
    assert table.by_claim is not None
    assert table.periods is not None
    reader = TableReader(years.scope.resources.tracer, f"{key}.table", table)
    values, places, bounds = table.by_claim.values, reader.places(table.by_claim), table.periods
    if bounds[0] > 0:  # the table is of claims that outlast the elimination period
        values, bounds = np.pad(values, ((0, 0), (1, 0))), np.append(0.0, bounds)
        places = np.pad(places, ((0, 0), (1, 0)), constant_values=-1)
    more = np.arange(bounds[-1], _LONGEST_CLAIM, bounds[-1] - bounds[-2])[1:]
    values, bounds = np.pad(values, ((0, 0), (0, len(more))), constant_values=np.nan), np.append(bounds, more)
    places = np.pad(places, ((0, 0), (0, len(more))), constant_values=-1)
    for row, row_places in zip(values, places, strict=True) if beyond else ():
        last = np.flatnonzero(~np.isnan(row))[-1]
        row[last + 1 :] = row[last] if beyond == "repeat" else 1
        row_places[last + 1 :] = row_places[last] if beyond == "repeat" else -1
    stay, age = ops.since(years.context.time, years.origin), years.selected_at()
    if years.context.ending:
        period = ops.greatest(len(bounds) - 2 - ops.position(-bounds[::-1], -stay), 0)
    else:
        period = ops.position(bounds[:-1], stay)
    first, began = table.by_claim.first[0], ops.take(bounds, period)
    q = ops.needed(
        reader.take(values, places, age - first, period),
        key,
        *(f"{table.name} has no rate for a claim from age ", age, " after ", began, " years. "),
        f"Its ages run from {first} to {first + len(values) - 1}. Past its last period, add beyond = "
        '"repeat" or "certain".',
    )
    return q, years.origin + began, ops.take(np.diff(bounds), period)


def table_rate(
    years: LifeYears, table: RateTable, key: str, select_rows: str | None, beyond: str | None
) -> tuple[Expr, Expr, str]:
    """The table's figure for the current year, the time at which that year began, and "q" or "force"."""
    certain = ONE if table.holds == "q" else NEVER
    reader = TableReader(years.scope.resources.tracer, f"{key}.table", table)

    def read(
        series: Series, at: Expr, axis: str = "age", offset: int = 0, places: Indices | None = None
    ) -> Expr:
        first, pick = (
            series.first[0],
            partial(reader.pick, reader.places(series) if places is None else places),
        )
        return by_index(
            series.values,
            at - first,
            beyond,
            certain,
            key,
            table.name,
            axis,
            first + offset,
            pick,
            table.unread,
        )

    if select_rows is not None and table.select is None:
        message = f"{table.name} is not read as a select table, so select_rows changes nothing. Remove it"
        years.scope.warn(f'{message}, or give across = "duration".', key)
    if table.select is not None:
        select, ultimate, attained = _select_and_ultimate(table, table.select, select_rows, key)
        completed, selected = years.completed(), years.selected_at()
        row = selected + completed if attained else selected
        places = reader.places(table.select)
        of_ultimate = places[:, -1] if table.by_age is None else None
        chosen = ops.needed(
            reader.take(select.values, places[:, : select.values.shape[1]], row - select.first[0], completed),
            key,
            *(f"{table.name} has no select rate for entry age ", selected, " in year ", completed + 1),
            ". Extend it, or use an ultimate table.",
        )
        is_select = ops.less(completed, select.values.shape[1])
        return (
            ops.choose(is_select, chosen, read(ultimate, selected + completed, places=of_ultimate)),
            years.of_duration(),
            table.holds,
        )
    if table.by_duration is not None:
        return read(table.by_duration, years.completed(), "year", 1), years.of_duration(), table.holds
    if (by_year := table.by_year or table.by_birth_year) is not None:
        return _by_year(years, reader, by_year, key, beyond, certain), years.of_age(), table.holds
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
    years: LifeYears, reader: TableReader, series: Series, key: str, beyond: str | None, certain: Expr
) -> Expr:
    """The figure for the life's age, in the current calendar year or in its own generation."""
    age, table, values, places = years.whole_age(), reader.table, series.values, reader.places(series)
    if table.by_birth_year is None:
        year, when = ops.floor(years.scope.field("entry_year") + years.of_age()), " in "
    else:
        year, when = birth_year(years.scope, years.context, key), " of lives born in "
    if beyond == "certain":
        values = np.vstack([values, np.full(values.shape[1], certain.constant)])
        places = np.pad(places, ((0, 1), (0, 0)), constant_values=-1)
    # One generation may die out at a younger age than the next.
    extinct = np.logical_or.accumulate(values == certain.constant) & np.isnan(values)
    values = np.where(extinct, certain.constant or 0, values)
    row, column = age - series.first[0], year - series.first[1]
    if beyond is not None or (values[-1] == certain.constant).all():
        row = ops.least(row, len(values) - 1)
    if beyond == "repeat":
        column = ops.least(column, values.shape[1] - 1)
    (youngest, earliest), (ages, count) = series.first, series.values.shape
    covers = (
        f". It has ages {youngest} to {youngest + ages - 1} and years {earliest} to {earliest + count - 1}."
    )
    if table.unread:
        way_out = _read_the_rest(table.unread)
    elif table.by_birth_year is not None:
        way_out = "Check entry_year, or extend it"
    else:
        way_out = (
            'If those are years of birth, give across = "birth-year". Otherwise extend it or, past its end, '
            'add beyond = "repeat". To read one year alone, choose it with where or column'
        )
    missing = f"{table.name} has no rate for age "
    return ops.needed(
        reader.take(values, places, row, column), key, missing, age, when, year, f"{covers} {way_out}."
    )


def true_age(scope: Scope, context: Context) -> Expr | None:
    """The age of the life being read, without any `age_shift`; None if the valuation reads no age for it."""
    name = LifeYears(scope, context, ZERO).age_field
    if name in scope.fields.columns and (name, "kind") not in scope.fields.asked:
        return None
    return scope.field(name) + context.time if scope.fields.given(name) else None


def birth_year(scope: Scope, context: Context, key: str) -> Expr:
    """The year in which the life being read was born. An `age_shift` does not move it."""
    if scope.fields.given(known := birth_year_field(context.life)):
        return scope.field(known)
    if scope.fields.given("age_basis") and scope.fields.setting("age_basis") != "exact":
        message = (
            "the year of birth is taken as entry_year less the age at entry, and may be a year out where "
            "age_basis rounds that age. Give the date of birth."
        )
        scope.warn(message, key)
    return ops.floor(scope.field("entry_year") - scope.entry_age(replace(context, shift=ZERO)))


def improvement_factor(
    scope: Scope, improvement: Improvement, key: str, context: Context, yearly: bool, beyond: str | None
) -> Expr:
    """The factor by which improvement since the base year multiplies a rate.

    A `yearly` rate is for the calendar year in which its own year begins.
    """
    year = scope.field("entry_year") + context.time
    year = ops.floor(year) if yearly else year
    base = improvement.base_year
    if improvement.rate is not None:
        rate = scope.quantity(improvement.rate, f"{key}.rate", context)
        return apply("pow", _yearly_factor(scope, improvement, rate, f"{key}.rate"), year - base)
    table = scope.resources.read(key, lambda reader, folder: reader.improvement(improvement, folder))
    scope.resources.credit(key, table.name, table.source)
    age = ops.floor(scope.entry_age(context) + context.time)
    first, logs = table.rates.first, np.log1p(-table.rates.values)
    row = (
        ops.least(age - first[0], len(logs) - 1) if beyond == "repeat" or table.open_ended else age - first[0]
    )

    def take(values: Floats, *indices: Expr) -> Expr:
        name, cumulated = f"{key}.table", values is not logs
        pullback = partial(improvement_pullback, name, table, improvement, cumulated)
        return scope.resources.tracer.take_derived(name, cumulated, values, pullback, *indices)

    if logs.ndim == 1:
        log = take(logs, row) * (year - base)
    else:
        # Column k leads from the year before it into its own; the last one goes on for ever.
        before = np.cumsum(logs, axis=1) - logs
        # A generation reaches an age in the year of its birth plus that age.
        first_year = age + first[1] if table.by_birth_year else const(first[1])

        def cumulative(at: Expr) -> Expr:
            gone = at - (first_year - 1)
            column = ops.least(ops.floor(gone), logs.shape[1] - 1)
            return take(before, row, column) + take(logs, row, column) * (gone - column)

        log = cumulative(year) - cumulative(const(base))
    way_out = f" and {base}. Extend it, or use another base_year."
    return apply(
        "exp",
        ops.needed(log, key, f"{table.name} has no improvement for age ", age, " between ", year, way_out),
    )


def _yearly_factor(scope: Scope, improvement: Improvement, rate: Expr, key: str) -> Expr:
    """What a year multiplies the rate by, given an improvement that is written as a number or a formula."""
    holds = improvement.holds or "reduction"
    fall = -rate if holds.endswith("change") else rate
    if abs(fall.constant or 0) > 0.25 and (holds != "reduction" or (fall.constant or 0) < 1):
        message = f"{show(rate.constant)} is very high for a yearly {holds}. Write 1% as 0.01."
        scope.warn(message, key)
    elif holds.endswith("change") and (rate.constant or 0) > 0:
        message = f"a {holds} of {show(rate.constant)} makes the rate rise. For a fall, write it negative."
        scope.warn(message, key)
    if holds.startswith("log"):
        return apply("exp", -fall)
    bound = "below 1" if holds == "reduction" else "above -1"
    return 1 - ops.require(fall, ops.exceeds(1, fall), key, "", rate, f" is not {bound}. Write 1% as 0.01.")
