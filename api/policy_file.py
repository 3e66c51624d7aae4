"""A policy file's columns as policy fields."""

from collections.abc import Mapping

import numpy as np

from ..registry.calendar import is_date_field
from ..registry.column_formulas import column_formula
from ..registry.names import FUNCTIONS
from ..registry.reading import PolicyFile, PolicyRows
from ..specs.errors import ThieleError, at_key, show, suggest
from ..specs.formula import names_in, parse
from ..specs.spec import PortfolioLayout
from ..specs.tables import Column


class Layout:
    """Which column, or formula of columns, gives each field. Keywords prevail over the file."""

    def __init__(self, file: PolicyFile, layout: PortfolioLayout, keywords: Mapping[str, object]) -> None:
        self.file, self.keywords = file, keywords
        self.used: set[str] = set()
        self.mapped = {name: self._source(name, source) for name, source in layout.columns.items()}
        self._named: dict[str, str | None] = {}
        if layout.id is None:
            self.id = next(
                filter(None, map(file.find, ("id", "policy_id", "policy_number", "member_id"))), None
            )
        else:
            self.id = self._header(layout.id, "portfolio.id")

    def _header(self, name: str, key: str) -> str:
        if (found := self.file.find(name)) is None:
            known = suggest(name, self.file.columns, "Columns")
            raise ThieleError(f"{self.file.name} has no column {show(name)}. {known}", key=key)
        return found

    def _source(self, name: str, source: str | float) -> str | float:
        key = f"portfolio.columns.{name}"
        if not isinstance(source, str) or self.file.find(source) is not None:
            return source
        if is_date_field(name) or not any(mark in source for mark in "+-*/^(<>='"):
            self._header(source, key)
        with at_key(key):
            for word in self._columns_in(source):
                self._header(word, key)
        return source

    def _columns_in(self, source: str) -> list[str]:
        return [word for word in names_in(parse(source)) if word not in FUNCTIONS]

    def _headers(self, source: str | float) -> list[str]:
        if not isinstance(source, str):
            return []
        whole = self.file.find(source)
        return [whole] if whole else [self.file.find(word) or word for word in self._columns_in(source)]

    def source(self, name: str) -> str | float | None:
        if name in self.keywords:
            return None
        if name in self.mapped:
            return self.mapped[name]
        if name not in self._named:
            self._named[name] = self.file.find(name)
        return self._named[name]

    def read(self, name: str, rows: PolicyRows) -> Column:
        source = self.source(name)
        if not isinstance(source, str):
            return Column(np.full(rows.size, source, dtype=float))
        self.used.update(self._headers(source))
        if (header := self.file.find(source)) is not None:
            return rows.dates(header) if is_date_field(name) else rows.cells(header)
        with at_key(f"portfolio.columns.{name}"):
            return column_formula(
                parse(source), lambda word: rows.cells(self.file.find(word) or word), rows.size
            )


class FieldColumns:
    """The fields of a chunk of rows, each read when first asked for."""

    def __init__(self, layout: Layout, rows: PolicyRows) -> None:
        self.layout, self.rows = layout, rows
        self.read: dict[str, Column] = {}

    def __contains__(self, name: object) -> bool:
        return name in self.read or (isinstance(name, str) and self.layout.source(name) is not None)

    def __getitem__(self, name: str) -> Column:
        if name not in self.read:
            self.read[name] = self.layout.read(name, self.rows)
        return self.read[name]

    def dates(self, name: str) -> Column | None:
        return None if self.layout.source(name) is None else self[name]
