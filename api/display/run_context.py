"""What all the results of one run share, and the labels and styles of the columns that they have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ..provenance.provenance import Provenance
from .description import Headline, NumberStyle, ResultDocument, ResultTable, in_words, name_in_words
from .periods import PeriodCalendar, with_dates

if TYPE_CHECKING:
    import polars as pl

_LABELS = {
    "t": "Years",
    "t (years)": "Years",
    "p": "Probability",
    "npv": "NPV",
    "irr": "IRR",
    "opening": "Opening reserve",
    "closing": "Closing reserve",
    "carried": "Reserve carried",
    "released": "Reserve released",
    "net_reserve": "Net of reinsurance",
    "gross_cashflow": "Gross cash flow",
    "ceded_cashflow": "Ceded cash flow",
    "net_cashflow": "Net cash flow",
}
# These columns hold no money. "years" is also the style of a number that is shown just as it is.
_STYLES: dict[str, NumberStyle] = {
    **dict.fromkeys(("t", "t (years)", "age", "row", "scenario", "p"), "years"),
    **dict.fromkeys(("in_force", "probability", "weight", "alone", "expected", "paid_up_factor"), "number"),
    "margin": "rate",
}


def column_label(name: str) -> str:
    """Give the heading in words of a column of results, such as "PV of death" for "pv_death"."""
    if name.startswith("pv_"):
        return f"PV of {name_in_words(name[3:]).lower() if name.islower() else name[3:]}"
    return _LABELS.get(name) or name_in_words(name)


def data_table(
    title: str, rows: "pl.DataFrame", styles: Mapping[str, NumberStyle] | None = None, **options: Any
) -> ResultTable:
    """Describe a frame of results, whose sheet keeps the names of its columns for programs to read.

    A column of floats is money, unless its name or `styles` says otherwise. `options` are a `ResultTable`'s.
    """
    labels = {name: column_label(name) for name in rows.columns} | options.pop("labels", {})
    return ResultTable(title, rows, labels, {**_STYLES, **(styles or {})}, keyed=True, **options)


def figure_table(title: str, heading: str, figures: Sequence[Headline]) -> list[ResultTable]:
    """Describe a list of unlike figures for a workbook's overview. With no figures there is no table."""
    import polars as pl

    rows = pl.DataFrame(
        [figure[:2] for figure in figures], {heading: pl.String, "value": pl.Float64}, orient="row"
    )
    styles = [figure.style for figure in figures]
    return [ResultTable(title, rows, overview_only=True, row_styles=styles)] if figures else []


@dataclass(frozen=True)
class RunContext:
    """What a run was made from, and its dates.

    `inputs` are the files that it read, and `sources` has the origin of each law or table by its key.
    `calendar` gives the date of each `t`. It and `valuation_date` are None if the run has no one such date.
    """

    provenance: Provenance = field(default_factory=Provenance)
    inputs: Sequence[Path] = ()
    sources: Mapping[str, str] = field(default_factory=dict)
    valuation_date: date | None = None
    calendar: PeriodCalendar | None = None
    warnings: Sequence[str] = ()  # those that the run gave, if it kept them

    @property
    def on_basis(self) -> str:
        """The words that name the basis, such as "on the main basis"."""
        basis = self.provenance.settings.get("basis")
        return "on the main basis" if basis in (None, "basis") else f"on the basis {basis}"

    def with_settings(self, /, **settings: Any) -> Self:
        """Add further arguments of the run to its record. One that is None is left out."""
        return replace(self, provenance=self.provenance.with_settings(**settings))

    def with_files(self, files: Sequence[Path]) -> Self:
        """Add files that have been read since."""
        inputs = list(dict.fromkeys([*self.inputs, *files]))
        return replace(self, inputs=inputs, provenance=self.provenance.with_files(files))

    def from_today(self) -> Self:
        """Give the context of times that count from the valuation date, where a policy's count from entry."""
        return replace(self, calendar=PeriodCalendar(self.valuation_date) if self.valuation_date else None)

    def table(
        self, key: str, rows: "pl.DataFrame", styles: Mapping[str, NumberStyle] | None = None, **options: Any
    ) -> ResultTable:
        """Describe a frame as `data_table` does, under a key such as "by_state", and give its times dates."""
        return data_table(in_words(key), with_dates(rows, self.calendar), styles, **options)

    def document(
        self,
        title: str,
        subject: str,
        headlines: Sequence[Headline] = (),
        tables: Sequence[ResultTable] = (),
        notes: Sequence[str] = (),
        warnings: Sequence[str] = (),
    ) -> ResultDocument:
        """Describe a result of the run."""
        return ResultDocument(
            title,
            self.valuation_date,
            subject,
            headlines,
            tables,
            warnings=[*warnings, *self.warnings],
            notes=notes,
            inputs=self.inputs,
            sources=self.sources,
            provenance=self.provenance,
            with_cents=True,
        )
