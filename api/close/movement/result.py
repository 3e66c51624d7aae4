"""The result of an analysis of movement, and how it is laid out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Self

from ....solvers.close.experience import UNKNOWN_CAUSE
from ....specs.arrays import Floats
from ...books.totals import BookSummary
from ...display.description import (
    Headline,
    NumberStyle,
    ResultDocument,
    ResultTable,
    Waterfall,
    WaterfallStep,
    in_words,
    long_date,
)
from ...display.markup import years
from ...display.notes import RoutineNote
from ...output.documents.cells import SHEET_ROWS
from ...output.writable import WritableResult
from ...policy.ceded import GROSS_NOTE
from ...provenance.provenance import Provenance
from .chunk_work import CEDED, GROSS
from .matching import MatchedBook
from .spec_changes import SpecChange

if TYPE_CHECKING:
    import polars as pl

SUBTOTALS = ("opening", "expected", "closing")
_LABELS = {
    "opening": "Opening reserve",
    "premiums": "Expected premiums",
    "expenses": "Expected expenses",
    "benefits": "Expected benefits",
    "expected": "Expected closing reserve",
    UNKNOWN_CAUSE: "Exits of unknown cause",
    "state_changes": "Changes of state",
    "maturities": "Maturities still in the file",
    "policy_data": "Changes of policy data",
    "contract": "Terms of the contract",
    "reinsurance": "Terms of the treaties",
    "economic": "Economic basis",
    "solved_fields": "Fields solved again",
    "closing": "Closing reserve",
}
_REJECTED_SHOWN = 10
_MONEY_SHOWN = 0.005  # a smaller step is not drawn


@dataclass(frozen=True)
class MovementRecord:
    """What an analysis of movement was made from.

    A date is None if its spec has none, and `period` is in years. `summaries` are those of the two
    valuations, under the words "Opening" and "Closing".
    """

    opening_date: date | None
    closing_date: date | None
    period: float
    basis: str | None
    summaries: Mapping[str, BookSummary]
    warnings: list[str]
    inputs: list[Path]
    provenance: Provenance

    @property
    def subject(self) -> str:
        """The sentence that names the products, the period and the basis."""
        span = "1 year" if self.period == 1 else f"{years(self.period)} years"
        since = f", from {long_date(self.opening_date)}" if self.opening_date else ""
        basis = f", on the basis {self.basis}" if self.basis else ""
        return f"The book of {self.summaries['Closing'].product} over {span}{since}{basis}."


@dataclass(frozen=True)
class Movement(WritableResult):
    """The steps from one valuation to the next. `thiele.movement` makes one.

    `steps` has, in order, each change in the reserve gross of reinsurance, where a positive step raises it.
    Among them "opening", "expected" and "closing" are totals. `ceded` and `net` have the same steps for the
    reserve ceded and net of reinsurance, or are None if there is no treaty. `period` is in years.
    """

    steps: dict[str, float]
    period: float
    ceded: dict[str, float] | None = field(repr=False)
    net: dict[str, float] | None = field(repr=False)
    policies: "pl.DataFrame" = field(repr=False)  # id, product if there are several, and each gross step
    exits: "pl.DataFrame" = field(repr=False)  # cause, and the expected and actual numbers
    changes: "pl.DataFrame" = field(repr=False)  # step, product, key, and the opening and closing values
    rejected: "pl.DataFrame" = field(repr=False)  # file, row, id, cause, step
    warnings: list[str] = field(repr=False)
    notes: list[str] = field(repr=False)
    inputs: list[Path] = field(repr=False)
    sources: dict[str, str] = field(repr=False)
    _record: MovementRecord = field(repr=False)

    @classmethod
    def _of(
        cls,
        sides: Mapping[str, Mapping[str, Floats]],
        book: MatchedBook,
        changes: Sequence[tuple[str, SpecChange]],
        rejected: "pl.DataFrame",
        record: MovementRecord,
    ) -> Self:
        """Total each policy's steps, which `sides` has gross and perhaps ceded."""
        import polars as pl

        totals = {
            side: {step: math.fsum(x) + 0.0 for step, x in steps.items()} for side, steps in sides.items()
        }
        steps, ceded = totals[GROSS], totals.get(CEDED)
        unlabelled = ["product"] if (book.policies["product"] == "").all() else []
        numbers = [(cause, *pair) for cause, pair in book.experience.numbers().items() if any(pair)]
        listed = [
            (change.step, label, change.key, change.opening, change.closing) for label, change in changes
        ]
        headings = dict.fromkeys(("step", "product", "key", "opening", "closing"), pl.String)
        runs = record.summaries
        return cls(
            steps,
            record.period,
            ceded,
            None if ceded is None else {step: amount - ceded[step] for step, amount in steps.items()},
            book.policies.drop(unlabelled).with_columns(
                **{step: x + 0.0 for step, x in sides[GROSS].items()}
            ),
            pl.DataFrame(
                numbers, {"cause": pl.String, "expected": pl.Float64, "actual": pl.Float64}, orient="row"
            ),
            pl.DataFrame(listed, headings, orient="row").drop(unlabelled),
            rejected,
            record.warnings,
            _notes(steps, book.older_new_business(record.period), runs),
            record.inputs,
            {f"{when}: {key}": text for when, run in runs.items() for key, text in run.sources.items()},
            record,
        )

    def __repr__(self) -> str:
        return f"<Movement from {self.steps['opening']:,.10g} to {self.steps['closing']:,.10g}>"

    def _document(self) -> ResultDocument:
        import polars as pl

        sides = {"amount": self.steps}
        if self.ceded is not None and self.net is not None:
            sides = {"gross": self.steps, "ceded": self.ceded, "net": self.net}
        rows = pl.DataFrame(
            {"step": list(self.steps), **{name: list(x.values()) for name, x in sides.items()}}
        )
        bars = [
            WaterfallStep(_label(step), amount, step in SUBTOTALS)
            for step, amount in self.steps.items()
            if step in SUBTOTALS or abs(amount) >= _MONEY_SHOWN
        ]
        frames = {"exits": self.exits, "changes": self.changes, "rejected_rows": self.rejected}
        data = {"opening_date": self._record.opening_date, "period": self.period, "steps": self.steps}
        return ResultDocument(
            "Analysis of movement",
            self._record.closing_date,
            self._record.subject,
            [Headline(_label(step), self.steps[step]) for step in ("opening", "closing", "unexplained")],
            [table for table in self._tables(rows) if table.rows.height],
            [
                Waterfall(
                    "From the opening to the closing reserve", bars, "Gross of reinsurance." * bool(self.net)
                )
            ],
            warnings=self.warnings,
            notes=self.notes,
            data=data | ({"ceded": self.ceded, "net": self.net} if self.net else {}) | frames,
            rows=rows,
            inputs=self.inputs,
            provenance=self._record.provenance,
            sources=self.sources,
        )

    def _tables(self, steps: "pl.DataFrame") -> list[ResultTable]:
        import polars as pl

        def worded(rows: pl.DataFrame, column: str) -> pl.DataFrame:
            return rows.with_columns(pl.Series(column, [_label(name) for name in rows[column]], pl.String))

        totals = [row for row, step in enumerate(self.steps) if step in SUBTOTALS]
        tables = [
            ResultTable(
                "Steps", worded(steps, "step"), totals=totals, note="A positive step raises the reserve."
            )
        ]
        if "product" in self.policies.columns:
            sums = self.policies.drop("id").group_by("product", maintain_order=True).sum()
            labels = {f"product {number}": label for number, label in enumerate(sums["product"])}
            turned = sums.drop("product").transpose(
                include_header=True, header_name="step", column_names=list(labels)
            )
            tables.append(ResultTable("Steps by product", worded(turned, "step"), labels, totals=totals))
        ratio = pl.when(pl.col("expected") > 0).then(pl.col("actual") / pl.col("expected"))
        numbers = worded(self.exits, "cause").with_columns(ratio=ratio)
        styles: dict[str, NumberStyle] = {"expected": "count", "actual": "count", "ratio": "rate"}
        labels = {"ratio": "Actual / expected"}
        policies = self.policies if self.policies.height <= SHEET_ROWS else self.policies.clear()
        more = f"These are the first of {self.rejected.height:,}." * (self.rejected.height > _REJECTED_SHOWN)
        return [
            *tables,
            ResultTable("Numbers of exits", numbers, labels, styles),
            ResultTable("Changed assumptions", worded(_once_each(self.changes), "step")),
            ResultTable(
                "Policies", policies, {step: _label(step) for step in self.steps}, workbook_only=True
            ),
            ResultTable("Left out", self.rejected.drop("step").head(_REJECTED_SHOWN), note=more),
            ResultTable("Rejected", self.rejected.head(SHEET_ROWS if more else 0), workbook_only=True),
        ]


def _once_each(changes: "pl.DataFrame") -> "pl.DataFrame":
    """List in one row a change that several products share, as they do if they include one basis."""
    import polars as pl

    if "product" not in changes.columns:
        return changes
    shared = changes.group_by(pl.exclude("product"), maintain_order=True)
    return shared.agg(pl.col("product").str.join(", ")).select(changes.columns)


def _label(step: str) -> str:
    return _LABELS.get(step) or in_words(step)


def _notes(
    steps: Mapping[str, float], older_new_business: int, summaries: Mapping[str, BookSummary]
) -> list[str]:
    notes = []
    if UNKNOWN_CAUSE in steps:
        notes.append(
            "The two files do not show why policies left, so those that can leave by several causes are "
            "shown together. A record of exits splits them."
        )
    if older_new_business:
        notes.append(
            f"New business includes {older_new_business:,} of the closing rows that began before the period, "
            "but whose ids are not in the opening file."
        )
    for when, summary in summaries.items():
        for note in summary.notes:
            text = f"{when}: {note}"
            if note != GROSS_NOTE:
                notes.append(RoutineNote(text, note.brief) if isinstance(note, RoutineNote) else text)
    return notes
