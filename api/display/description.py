"""The plain description of a result, from which it is written in every format."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

from ..provenance.provenance import Provenance
from ..provenance.record import ResultRecord
from .markup import years
from .periods import DATE, DATE_BESIDE_OWN
from .precision import amount, decimals_for

if TYPE_CHECKING:
    import polars as pl

    from .charts import Chart

NumberStyle = Literal["money", "count", "rate", "years", "number"]
"""How a number is shown. A "rate" is a percentage, and a "number" has decimals that suit its own size."""

_INITIALS = re.compile(r"\b(?:b?scr|mcr|csm|oci|n?pv|irr)\b")
_WITHOUT_CENTS_FROM = 100_000
_AMOUNTS_FROM = 100  # a figure of unknown kind that is smaller is likely a ratio, a rate or a time


class Headline(NamedTuple):
    """One of the few figures that a result opens with, under a label in words."""

    label: str
    value: float | str | None
    style: NumberStyle = "money"


class WaterfallStep(NamedTuple):
    """A bar of a waterfall. A total stands on zero, and any other bar starts where the one before ended."""

    label: str
    amount: float
    is_total: bool = False


@dataclass(frozen=True)
class Waterfall:
    """A chart of the steps that lead from one amount of money to another."""

    title: str
    steps: Sequence[WaterfallStep]
    note: str = ""

    def spans(self) -> list[tuple[float, float]]:
        """Give the level at which each bar starts, and the level at which it ends."""
        spans, level = [], 0.0
        for step in self.steps:
            start = 0.0 if step.is_total else level
            level = start + step.amount
            spans.append((start, level))
        return spans


@dataclass(frozen=True)
class ResultTable:
    """A table of a result, whose `title` also names its sheet in a workbook.

    `labels` has the heading of each column in words; a column without one is headed by its name, with spaces
    for underscores. `styles` says how a column's numbers are shown: without one, floats are money and
    integers are counts. `totals` are the positions of the rows that are set apart, where -1 is the last.
    A table that is `workbook_only`, such as one with a row for each policy, is left out of text and pages.
    A table that is `overview_only` has no sheet of its own, and stands on a workbook's overview. A table
    that is `keyed` has its columns' own names as the headings of its sheet, which programs read.
    `row_styles` has a style for each row of a list of unlike figures, and prevails over `styles`.
    `name_column` holds keys, which a page and a workbook's overview turn into words. `written_figures`
    are columns of text that hold figures, and so are aligned as numbers are.
    """

    title: str
    rows: "pl.DataFrame"
    labels: Mapping[str, str] = field(default_factory=dict)
    styles: Mapping[str, NumberStyle] = field(default_factory=dict)
    totals: Collection[int] = ()
    note: str = ""
    workbook_only: bool = False
    overview_only: bool = False
    keyed: bool = False
    row_styles: Sequence[NumberStyle] = ()
    name_column: str | None = None
    written_figures: Collection[str] = ()

    def is_text(self, name: str) -> bool:
        """Tell whether a column holds words, and not figures."""
        return self.style(name) is None and name not in self.written_figures

    def with_words(self) -> Self:
        """Give the table with the keys in its `name_column` as labels in words."""
        import polars as pl

        if (name := self.name_column) is None:
            return self
        words = pl.Series(name, map(name_in_words, self.rows[name]), pl.String)
        return replace(self, rows=self.rows.with_columns(words))

    def for_reading(self) -> Self:
        """Give the table without its column of times, if their dates follow it."""
        names = self.rows.columns
        for time, following in zip(names, self.rows.get_columns()[1:], strict=False):
            is_date = following.name in (DATE, DATE_BESIDE_OWN) and following.dtype.is_temporal()
            if is_date and self.styles.get(time) == "years" and not following.null_count():
                return replace(
                    self, rows=self.rows.drop(time), labels={following.name: "Date", **self.labels}
                )
        return self

    @property
    def headings(self) -> list[str]:
        """The heading of each column, in words."""
        return [self.labels.get(name, in_words(name)) for name in self.rows.columns]

    @property
    def total_rows(self) -> set[int]:
        """The positions of the rows of totals, counted from the first row."""
        return {row % self.rows.height for row in self.totals} if self.rows.height else set()

    def style(self, name: str) -> NumberStyle | None:
        """Give the style of the column `name`, or None if it holds no numbers."""
        kind = self.rows.schema[name]
        return self.styles.get(name, "money" if kind.is_float() else "count") if kind.is_numeric() else None

    def cells(self, money_places: int, most_rows: int) -> list[list[str]]:
        """Write the first `most_rows` rows as text, with so many decimals for money."""
        columns = []
        for column in self.rows.head(most_rows):
            columns.append(
                [
                    written(x, *each)
                    for x, each in zip(column, self.formats(column, money_places), strict=True)
                ]
            )
        return [list(row) for row in zip(*columns, strict=True)]

    def formats(self, column: "pl.Series", money_places: int) -> list[tuple[NumberStyle | None, int]]:
        """Give the style and the decimals of each cell of a column."""
        style = self.style(column.name)
        if style and self.row_styles:
            cells = zip(column, self.row_styles, strict=False)
            return [(own, decimals_of(own, [cell or 0], money_places)) for cell, own in cells]
        return [(style, decimals_of(style, column.drop_nulls(), money_places) if style else 0)] * len(column)


@dataclass(frozen=True)
class ResultDocument:
    """All that is shown or written of a result.

    `subject` is a sentence that says what was valued, and on what basis. `data` is what JSON holds beside the
    valuation date, warnings and notes: plain data under stable keys, in which a frame becomes a list of rows.
    `rows` is what CSV and Parquet hold; with None, that is the first table. `inputs` are the files that were
    read, which are never written over. `provenance` has all that the result was made from; with None, that
    is only those files. `sources` has the origin of each law or table, by its key in the spec. A page draws
    `charts` only if matplotlib is installed. Money of any size has two decimals or more `with_cents`.
    """

    title: str
    valuation_date: date | None = None
    subject: str = ""
    headlines: Sequence[Headline] = ()
    tables: Sequence[ResultTable] = ()
    waterfalls: Sequence[Waterfall] = ()
    charts: "Sequence[Chart]" = ()
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    data: Mapping[str, Any] = field(default_factory=dict)
    rows: "pl.DataFrame | None" = None
    inputs: Sequence[Path] = ()
    sources: Mapping[str, str] = field(default_factory=dict)
    provenance: Provenance | None = None
    with_cents: bool = False

    @property
    def made_from(self) -> Provenance:
        """What the result was made from."""
        return self.provenance or Provenance().with_files(self.inputs)

    @property
    def record(self) -> ResultRecord:
        """The record of how the result was made."""
        return self.made_from.record

    def basis_table(self) -> ResultTable | None:
        """Give the entries of the basis that was valued on, or None if no spec has any.

        With several specs, an entry says which of them it serves.
        """
        import polars as pl

        specs = self.provenance.specs if self.provenance else {}
        served: dict[tuple[str, str], list[str]] = {}
        for label, spec in specs.items():
            for entry in spec.assumptions().items():
                served.setdefault(entry, []).append(label)
        order = list(dict.fromkeys(name for name, _ in served))
        rows = [
            (name_in_words(name), text if len(labels) == len(specs) else f"{', '.join(labels)}: {text}")
            for (name, text), labels in sorted(served.items(), key=lambda entry: order.index(entry[0][0]))
        ]
        return (
            ResultTable("Basis", pl.DataFrame(rows, ["assumption", "value"], orient="row")) if rows else None
        )

    @property
    def heading(self) -> str:
        """The title, with the valuation date if there is one."""
        return f"{self.title} at {long_date(self.valuation_date)}" if self.valuation_date else self.title

    @property
    def shown_tables(self) -> list[ResultTable]:
        """The tables that text and pages show."""
        return [table for table in self.tables if not table.workbook_only]

    def money_places(self) -> int:
        """Choose one number of decimals for all the money in the result. Large amounts have none."""
        amounts = [
            line.value for line in self.headlines if line.style == "money" and not isinstance(line.value, str)
        ]
        amounts += [step.amount for waterfall in self.waterfalls for step in waterfall.steps]
        for table in self.shown_tables:
            money = [name for name in table.rows.columns if table.style(name) == "money"]
            for name in () if table.row_styles else money:
                amounts += table.rows[name].cast(float).fill_nan(None).abs().top_k(1).to_list()
        largest = max((abs(figure) for figure in amounts if figure and figure == figure), default=0.0)
        if largest >= _WITHOUT_CENTS_FROM and not self.with_cents:
            return 0
        return 2 if largest >= 10 else decimals_for([largest])

    def headline_texts(self) -> list[tuple[str, str]]:
        """Give each headline's label, with its value written out."""
        money_places, texts = self.money_places(), []
        for label, value, style in self.headlines:
            places = (
                0 if value is None or isinstance(value, str) else decimals_of(style, [value], money_places)
            )
            texts.append((label, written(value, style, places)))
        return texts


def in_words(name: str) -> str:
    """Turn a key such as "new_business" into a label such as "New business"."""
    words = _INITIALS.sub(lambda match: match[0].upper(), name.replace("_", " ").strip() or name)
    return words[:1].upper() + words[1:]


def name_in_words(name: str) -> str:
    """Turn a spec's name such as "death_benefit" into a label. Text that is no such key stays as it is."""
    return in_words(name) if re.fullmatch("[a-z][a-z0-9_]*", name) else name


def style_by_size(figures: Iterable[float | None]) -> NumberStyle:
    """Choose the style of figures whose kind is not known, such as a solved field: large ones are money."""
    return "money" if any(abs(figure or 0) >= _AMOUNTS_FROM for figure in figures) else "number"


def long_date(day: date) -> str:
    """Write a date as 31 December 2025."""
    return f"{day.day} {day:%B %Y}"


def decimals_of(style: NumberStyle, figures: Iterable[float], money_places: int) -> int:
    """Choose the decimals for a column of figures. A rate's are those of its percentage."""
    if style == "count":  # an expected number need not be whole
        return (
            0 if all(figure != figure or abs(figure - round(figure, 0)) < 1e-9 for figure in figures) else 2
        )
    if style == "number":
        return decimals_for(figures)
    if style == "rate":  # a ratio of some size needs fewer than a rate of interest
        return 1 if any(abs(figure) >= 0.5 for figure in figures) else 3
    return money_places if style == "money" else 4


def written(value: object, style: NumberStyle | None, places: int) -> str:
    """Write a cell as text. None and NaN are blank."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, date):
        return f"{value.day} {value:%b} {value.year}"
    if style is None or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if value != value:
        return ""
    if style == "years":
        return years(value)
    return f"{amount(100 * value, places)}%" if style == "rate" else amount(value, places)
