"""The columns of a policy file as policy fields, and a record of how a spec has used them."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from difflib import SequenceMatcher

import numpy as np

from ...specs.arrays import Indices
from ...specs.errors import ThieleError, ThieleWarning, at_key, show, suggest
from ...specs.files import PolicyFile, PolicyRows
from ...specs.files.policies.usual_names import ID_HEADERS
from ...specs.files.sheets.spelling import is_failed
from ...specs.files.sheets.wording import fold, words
from ...specs.language.formula import names_in, parse
from ...specs.language.spec import PortfolioLayout
from ...specs.model.tables import Column
from ...specs.resolve.calendar import is_date_field
from ...specs.resolve.column_formulas import NO_NUMBER, column_formula
from ...specs.resolve.names import FUNCTIONS
from ...specs.spelling import means_another
from ..policy.row_warnings import RowWarnings
from .codes import FieldCodes


def warn_of_file(file: PolicyFile, message: str) -> None:
    """Issue a warning that starts with the file's name."""
    warnings.warn(f"{file.name}: {message}", ThieleWarning, stacklevel=2)


class ColumnMapping:
    """Which column, or formula of columns, gives each policy field.

    Keywords prevail over the file. `mapped` has what `[portfolio]` declares, `codes` the codes by field,
    `used` the columns read so far, and `id` the column of ids or None.
    """

    def __init__(self, file: PolicyFile, layout: PortfolioLayout, keywords: Mapping[str, object]) -> None:
        self.file, self.keywords = file, keywords
        self.used: set[str] = set()
        self.mapped = {name: self._source(name, source) for name, source in layout.columns.items()}
        self.codes = {name: FieldCodes(name, codes) for name, codes in layout.codes.items()}
        self._named: dict[str, str | None] = {}
        self.usual: dict[str, str] = {}  # by field, the column that gives it under one of its usual names
        self._unused = set(map(fold, layout.unused))
        self.id_is_named = layout.id is not None
        self.id_is_usual = False  # found by an office's name for it, so it need not tell all rows apart
        if layout.id is None:
            self.id = next(filter(None, map(self._find, ID_HEADERS)), None)
        else:
            self.id = self.header(layout.id, "portfolio.id")

    def _find(self, name: str) -> str | None:
        return None if fold(name) in self._unused else self.file.find(name)

    def free_columns(self) -> list[str]:
        """The columns that `[portfolio]` says nothing of, in `id`, `columns` or `unused`."""
        taken = {self.id, *(header for source in self.mapped.values() for header in self._headers(source))}
        free = [name for name in self.file.columns if name not in taken and fold(name) not in self._unused]
        # Two headers that differ only in case or spacing cannot be told apart.
        spellings = list(map(fold, self.file.columns))
        return [name for name in free if spellings.count(fold(name)) == 1]

    def header(self, name: str, key: str) -> str:
        """Find a column as the file spells it. If there is none, the error blames `key`."""
        if (header := self.file.find(name)) is None:
            known = suggest(name, self.file.columns, "Columns")
            raise ThieleError(f"{self.file.name} has no column {show(name)}. {known}", key=key)
        return header

    def _source(self, name: str, source: str | float) -> str | float:
        key = f"portfolio.columns.{name}"
        if not isinstance(source, str) or self.file.find(source) is not None:
            return source
        if is_date_field(name) or not any(mark in source for mark in "+-*/^(<>='"):
            self.header(source, key)
        with at_key(key):
            for word in self._columns_in(source):
                self.header(word, key)
        return source

    def _columns_in(self, source: str) -> list[str]:
        return [word for word in names_in(parse(source)) if word not in FUNCTIONS]

    def _headers(self, source: str | float) -> list[str]:
        if not isinstance(source, str):
            return []
        whole = self.file.find(source)
        return [whole] if whole else [self.file.find(word) or word for word in self._columns_in(source)]

    def source(self, name: str) -> str | float | None:
        """Give the header, formula or number that a field comes from; None if the file does not set it."""
        if name in self.keywords:
            return None
        if name in self.mapped:
            return self.mapped[name]
        if name not in self._named:
            self._named[name] = self._find(name)
        return self._named[name] or self.usual.get(name)

    def sets(self, key: str | None) -> bool:
        """Whether the file gives the field that an error's key names."""
        return key is not None and self.source(key.removeprefix("policy.")) is not None

    def renamed(self, error: ThieleError) -> str:
        """Give an error's text, naming the column too where that is not called as its field is."""
        name = (error.key or "").removeprefix("policy.")
        source = self.mapped.get(name, self.usual.get(name))
        if not isinstance(source, str) or name in self.keywords:
            return str(error)
        lost = "the formula gives no number. Look for a division by 0 in the row's cells."
        return f"{name} (from {source}): {lost if NO_NUMBER in error.message else error.message}"

    def named(self, errors: Mapping[int, ThieleError]) -> dict[int, str]:
        """Give the text of each row's error, as `renamed` does."""
        return {place: self.renamed(error) for place, error in errors.items()}

    def read(self, name: str, rows: PolicyRows) -> Column:
        """Read the values of a field that the file sets, one for each of these rows."""
        source = self.source(name)
        if not isinstance(source, str):
            return Column(np.full(rows.size, source, dtype=float))
        self.used.update(self._headers(source))
        if (header := self.file.find(source)) is not None:
            return rows.dates(header) if is_date_field(name) else rows.cells(header)
        with at_key(f"portfolio.columns.{name}"):
            cells = {word: rows.cells(self.file.find(word) or word) for word in self._columns_in(source)}
            return _with_failures(column_formula(parse(source), cells.__getitem__, rows.size), cells.values())


def _with_failures(result: Column, read: Iterable[Column]) -> Column:
    """Pass a spreadsheet's failed formula on to the result, even where it is only compared with a word."""
    for column in read:
        for code in (code for code, word in enumerate(column.words) if is_failed(word)):
            failed, known = column.codes == code, -1 if result.codes is None else result.codes
            codes = np.where(failed, len(result.words), known)
            result = Column(
                np.where(failed, np.nan, result.numbers), codes, (*result.words, column.words[code])
            )
    return result


@dataclass
class SpecUsage:
    """What one spec has made of the rows so far.

    `columns` are those read. `from_file` and `from_spec` are the fields that came from each, and `sources`
    names the source of each table by its key.
    """

    columns: set[str] = field(default_factory=set)
    from_file: set[str] = field(default_factory=set)
    from_spec: dict[str, None] = field(default_factory=dict)
    filled: set[str] = field(default_factory=set)  # fields whose empty cells count as no column
    sources: dict[str, str] = field(default_factory=dict)
    kinds: dict[str, str] = field(default_factory=dict)  # of the payments, by their names
    valuation_dates: set[date] = field(default_factory=set)  # the earliest and latest of each chunk
    valued: int = 0
    row_warnings: RowWarnings = field(default_factory=RowWarnings)
    # Should no policy be valued, these may show that the spec is to blame.
    unresolved: ThieleError | None = None
    failures: dict[str, ThieleError] = field(default_factory=dict)  # the first two that no column explains
    failed: int = 0

    def note_failures(self, layout: ColumnMapping, errors: Iterable[ThieleError]) -> None:
        """Count the errors of rows that no column of the file explains."""
        for error in errors:
            if error.key != "policy" and not layout.sets(error.key):  # "policy" is a check of the fields
                self.failed += 1
                if len(self.failures) < 2:
                    self.failures[str(error)] = error

    def add(self, later: "SpecUsage") -> None:
        """Take in the record of a later part of the file."""
        self.columns |= later.columns
        self.from_file |= later.from_file
        self.from_spec |= later.from_spec
        self.filled |= later.filled
        self.sources |= later.sources
        self.kinds |= later.kinds
        self.valuation_dates |= later.valuation_dates
        self.row_warnings.add(later.row_warnings)
        self.valued += later.valued
        self.failed += later.failed
        self.unresolved = self.unresolved or later.unresolved
        self.failures |= later.failures if len(self.failures) < 2 else {}

    def fault_of_spec(self) -> ThieleError | None:
        """Give the error that has stopped every policy alike, whatever its cells hold, or None."""
        if self.valued:
            return None
        alike = self.failed > 1 and len(self.failures) == 1
        return self.unresolved or (next(iter(self.failures.values())) if alike else None)


def meant_field(column: str, read: Iterable[str], others: Iterable[str]) -> str | None:
    """Guess the field that an unused column was meant to set, or give None.

    The column's name must nearly match one of `read` or `others`, or add words to one of `read`.
    """
    read = list(read)
    spelt = "entrydate" if fold(column) == "startdate" else fold(column)  # not state_date
    scores = {name: SequenceMatcher(None, spelt, fold(name)).ratio() for name in (*read, *others)}
    within = {name for name in read if set(words(name)) <= set(words(column))}
    # A short name stands by chance in other words, as count does in "country" and "account".
    chance = {name for name in scores if len(name) < 6 and len(spelt.removesuffix("s")) > len(name)}
    chance |= {name for name in scores if means_another(column, name)}
    near = [name for name in scores if name in within or (scores[name] >= 0.75 and name not in chance)]
    return max(near, key=scores.__getitem__, default=None)


class FieldColumns:
    """The fields of a chunk of rows, each read when first asked for.

    `unknown_codes` has the rows of each code that the spec does not list, with its error.
    """

    def __init__(self, layout: ColumnMapping, rows: PolicyRows) -> None:
        self.layout, self.rows = layout, rows
        self.read: dict[str, Column] = {}
        self.unknown_codes: list[tuple[Indices, ThieleError]] = []

    def __contains__(self, name: object) -> bool:
        return name in self.read or (isinstance(name, str) and self.layout.source(name) is not None)

    def __getitem__(self, name: str) -> Column:
        if name not in self.read:
            column = self.layout.read(name, self.rows)
            if name in self.layout.codes:
                column, unknown = self.layout.codes[name].translate(column)
                self.unknown_codes += unknown
            self.read[name] = column
        return self.read[name]

    def dates(self, name: str) -> Column | None:
        """Read a field that holds dates, or give None if the file does not set it."""
        return None if self.layout.source(name) is None else self[name]
