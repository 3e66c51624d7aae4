"""The result of a run of capital, and how it is shown and written."""

from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from ....specs.language.regime import Regime
from ...books.description import left_out
from ...books.totals import BookSummary
from ...display.charts import FROM_TODAY, BarChart, Chart
from ...display.description import (
    Headline,
    ResultDocument,
    ResultTable,
    Waterfall,
    WaterfallStep,
    in_words,
)
from ...output.documents.cells import SHEET_ROWS
from ...output.writable import WritableResult
from ...provenance.provenance import Provenance


@dataclass(frozen=True)
class Capital(WritableResult):
    """A book's best estimate, its capital and its risk margin. `thiele.capital` makes one.

    `best_estimate` is gross of reinsurance, and `recoverable` is what the treaties are worth. `charges` has
    each stress and total by name; a stress's is its loss net of reinsurance, and is negative for a gain.
    `volumes` are the measures of size that totals have read. `assets` is the value of any that were given.
    `run_off` has the capital `scr` that the margin holds after `t` years; it and `risk_margin` are None if
    there is no margin. `policies` has each row's id, best estimate and losses, after selection, and
    `rejected` has the row, id and cause of each that is left out of every figure. `left_out` lists what the
    figures do not cover, and `unconfirmed` says, by name, what in the regime has not been checked.
    """

    regime: str
    best_estimate: float
    recoverable: float
    charges: dict[str, float]
    risk_margin: float | None
    volumes: dict[str, float] = field(repr=False)
    assets: float | None = field(repr=False)
    run_off: pl.DataFrame | None = field(repr=False)
    policies: pl.DataFrame = field(repr=False)
    rejected: pl.DataFrame = field(repr=False)
    left_out: list[str] = field(repr=False)
    unconfirmed: dict[str, str] = field(repr=False)
    notes: list[str] = field(repr=False)
    inputs: list[Path] = field(repr=False)
    sources: dict[str, str] = field(repr=False)
    _details: "CapitalDetails" = field(repr=False, compare=False)

    def __repr__(self) -> str:
        return f"<Capital under {self.regime}, best_estimate={self.best_estimate:,.10g}>"

    def _document(self) -> ResultDocument:
        details, book = self._details, self._details.summary
        headlines = [Headline("Best estimate", self.best_estimate)]
        if self.risk_margin is not None:
            headlines.append(Headline("Risk margin", self.risk_margin))
            headlines.append(Headline("Technical provisions", self.best_estimate + self.risk_margin))
        if book.reinsurance is not None:
            headlines.append(Headline("Reinsurance recoverable", self.recoverable))
        if self.assets is not None:
            headlines.append(Headline("Assets given", self.assets))
        return ResultDocument(
            "Capital",
            details.valuation_date,
            f"{self.regime}. The book of {book.product}, with {book.valued:,} of its rows valued.",
            headlines,
            self._tables(),
            self._waterfalls(),
            self._charts(),
            warnings=[*([left_out(book.rejected, book.valued)] if book.rejected else []), *details.warnings],
            notes=self.notes,
            data=self._data(),
            rows=self.policies,
            inputs=self.inputs,
            provenance=details.provenance,
            sources=self.sources,
        )

    def _data(self) -> dict[str, Any]:
        names = ("regime", "best_estimate", "recoverable", "charges", "risk_margin", "volumes", "assets")
        lists = ("run_off", "left_out", "unconfirmed", "rejected")
        return {name: getattr(self, name) for name in (*names, *lists)}

    def _cited(self, figures: dict[str, float]) -> pl.DataFrame:
        regime = self._details.regime
        cited = {**regime.stress, **regime.total, **regime.volume}
        sources = [cited[name].source + (" *" if name in self.unconfirmed else "") for name in figures]
        table = pl.DataFrame({"name": list(figures), "source": sources, "amount": list(figures.values())})
        return table if any(sources) else table.drop("source")

    def _tables(self) -> list[ResultTable]:
        details = self._details
        charges = {name: x for name, x in self.charges.items() if x or name not in details.unused}
        totals = [place for place, name in enumerate(charges) if name in details.regime.total]
        marked = "* is not confirmed against that source." if self.unconfirmed.keys() & charges.keys() else ""
        tables = [
            ResultTable("Charges", self._cited(charges), totals=totals, note=marked, name_column="name")
        ]
        if self.volumes:
            tables.append(ResultTable("Volumes", self._cited(self.volumes), name_column="name"))
        if details.run_off is not None:
            labels = {"t": "Year", "scr": "Capital held", "cost": "Its cost, valued today"}
            tables.append(ResultTable("Run-off", details.run_off, labels, {"t": "years"}, workbook_only=True))
        doubts = pl.DataFrame({"name": list(self.unconfirmed), "doubt": list(self.unconfirmed.values())})
        for title, rows in (
            ("Unconfirmed", doubts),
            ("Policies", self.policies),
            ("Rejected", self.rejected),
        ):
            if 0 < len(rows) <= SHEET_ROWS:
                tables.append(ResultTable(title, rows, workbook_only=True))
        return tables

    def _charts(self) -> list[Chart]:
        if self.run_off is None:
            return []
        t, scr = (self.run_off[name].to_numpy() for name in ("t", "scr"))
        return (
            [BarChart("The capital that the risk margin holds", FROM_TODAY, t, [("Capital", scr[:-1])])]
            if len(t) > 1
            else []
        )

    def _waterfalls(self) -> list[Waterfall]:
        """A chart for each total that correlates two charges or more, with what diversification saves."""
        waterfalls = []
        for name, total in self._details.regime.total.items():
            parts = [
                WaterfallStep(in_words(p), self.charges[p]) for p in total.of if self.charges.get(p, 0) > 0
            ]
            if len(parts) > 1:
                saved = WaterfallStep(
                    "Diversification", self.charges[name] - sum(part.amount for part in parts)
                )
                steps = [*parts, saved, WaterfallStep(in_words(name), self.charges[name], is_total=True)]
                waterfalls.append(Waterfall(f"{in_words(name)}, by part", steps))
        return waterfalls


@dataclass(frozen=True)
class CapitalDetails:
    """What a result needs only to show itself.

    `unused` names the charges of modules that hold no policy. `run_off` has the columns t, scr and cost.
    """

    regime: Regime
    valuation_date: date | None
    summary: BookSummary
    unused: frozenset[str]
    run_off: pl.DataFrame | None
    warnings: list[str]
    provenance: Provenance
