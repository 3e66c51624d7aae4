"""The gradient of a policy or a book, as the command prints it and writes it to files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl

from ...specs.language.spec import Spec
from ..books.exposure import input_charts
from ..books.gradients import GradientRun
from ..books.portfolio import start_run
from ..display.description import Headline, NumberStyle, ResultDocument, ResultTable
from ..display.run_context import RunContext
from ..policy.cohort import locate_errors
from ..policy.description import policy_context
from ..policy.gradient_tables import GradientTables
from ..policy.gradients import policy_gradients
from ..policy.priced_policy import PricedPolicy
from ..policy.request import ValuationRequest
from ..provenance.recorded_warnings import recorded_warnings
from .writable import WritableResult

_NO_DERIVATIVE = "no derivative"
_LABELS = {"pv01": "PV01"}
_STYLES: dict[str, NumberStyle] = {"duration": "years", "pv01": "number"}
_PV01 = "The PV01 is the fall in value if the rate rises by 0.01%."


@dataclass(frozen=True)
class GradientQuestion:
    """The measure `of` that is differentiated, with `reprice` and `rates` as for `Valuation.durations`.

    With `only_durations`, the key-rate durations take the place of the derivatives by all the inputs.
    """

    of: str = "reserve"
    reprice: bool = False
    rates: Sequence[str] | None = None
    only_durations: bool = False


@dataclass(frozen=True)
class GradientResult(WritableResult):
    """The `tables` that answer a `question`, with what was read and said on the way.

    `rejected` has the row, id and cause of each policy that was left out. It is None for one policy.
    """

    question: GradientQuestion
    tables: GradientTables
    subject: str
    rejected: pl.DataFrame | None
    warnings: list[str]
    notes: list[str]
    context: RunContext

    @property
    def inputs(self) -> list[Path]:
        """The files that were read."""
        return list(self.context.inputs)

    def _document(self) -> ResultDocument:
        tables, only_durations = self.tables, self.question.only_durations
        gradient, durations, key_rates = tables.gradient(), tables.durations(), tables.key_rate_durations()
        shown = [] if only_durations else [_largest_first(gradient), _all_rows(gradient)]
        if durations["value"].is_not_null().any() or only_durations:
            shown.append(ResultTable("Durations", durations, _LABELS, _STYLES, note=_PV01))
            shown.append(ResultTable("Key-rate durations", key_rates, _LABELS, _STYLES))
            shown[-1] = replace(shown[-1], workbook_only=not only_durations)
        value = None if tables.by else tables.groups[0].value
        data = {"of": tables.of, "reprice": self.question.reprice, "value": value}
        data |= {} if only_durations else {"gradient": gradient}
        data |= {"durations": durations, "key_rate_durations": key_rates}
        return ResultDocument(
            f"{'Durations' if only_durations else 'Gradient'} of {tables.of}",
            self.context.valuation_date,
            subject=self.subject,
            headlines=[Headline("Value", value, "number")] if value is not None and value == value else [],
            tables=shown,
            charts=input_charts(tables),
            warnings=self.warnings,
            notes=self.notes,
            data=data if self.rejected is None else data | {"rejected": self.rejected},
            rows=key_rates if only_durations else gradient,
            inputs=self.inputs,
            sources=self.context.sources,
            provenance=self.context.provenance.with_settings(**vars(self.question)),
        )


def _all_rows(gradient: pl.DataFrame) -> ResultTable:
    styles: dict[str, NumberStyle] = {"value": "number", "derivative": "number"}
    return ResultTable("All inputs", gradient, styles=styles, workbook_only=True)


def _largest_first(gradient: pl.DataFrame, most_rows: int = 40) -> ResultTable:
    """The table for a reader. A long one keeps the rows that a rise of 1% in the input would show most."""
    rows, note = gradient, ""
    if len(gradient) > most_rows:
        effect = (pl.col("value") * pl.col("derivative")).abs().fill_null(0)
        rows = gradient.filter(effect.rank("ordinal", descending=True) <= most_rows)
        note = (
            f"These are the {most_rows} of {len(gradient):,} rows in which a change of 1% matters most. "
            "--out FILE or --format csv gives them all."
        )
    values = [f"{value:,.10g}" for value in rows["value"]]
    slopes = [_NO_DERIVATIVE if slope is None else _significant(slope) for slope in rows["derivative"]]
    texts = pl.Series("value", values, pl.String), pl.Series("derivative", slopes, pl.String)
    return ResultTable(
        "Derivatives",
        rows.with_columns(texts),
        note=note,
        overview_only=True,  # a workbook has them as numbers, on the sheet of all inputs
        written_figures=("value", "derivative"),
    )


def _significant(figure: float) -> str:
    """Write a derivative with about seven digits, since those of one result differ greatly in size."""
    return f"{figure:,.0f}" if abs(figure) >= 1e6 else f"{figure:,.7g}"


def policy_result(
    question: GradientQuestion, spec: Spec, basis: str | None, fields: Mapping[str, Any]
) -> GradientResult:
    """Value one policy, whose `fields` replace those of the spec, and differentiate."""
    with recorded_warnings() as warned, locate_errors(spec):
        policy = PricedPolicy(ValuationRequest(spec, basis, fields))
        tables = policy_gradients(policy, question.of, question.reprice, question.rates)
    subject = f"One policy, of {policy.product}."
    subject += _of_solved(question, tables, set(policy.solved))
    return GradientResult(question, tables, subject, None, warned(), policy.notes, policy_context(policy))


def book_result(
    question: GradientQuestion,
    specs: Mapping[str, Spec],
    policies: Any,
    basis: str | None,
    fields: Mapping[str, Any],
    spec_column: str | None,
    by: Sequence[str],
    scheduler: Any,
) -> GradientResult:
    """Value and differentiate a policy file in one pass, which keeps only the totals of its groups."""
    with recorded_warnings() as warned:
        run = start_run(specs, policies, basis, fields, spec_column, by)
        done = GradientRun(run, question.of, question.reprice, question.rates, scheduler)
        book = run.outcome()
    subject = f"The book of {book.product}, with {book.valued:,} of its rows valued."
    subject += _of_solved(question, done.tables, run.totals.solved)
    return GradientResult(question, done.tables, subject, done.rejected, warned(), book.notes, book.context)


def _of_solved(question: GradientQuestion, tables: GradientTables, solved: set[str]) -> str:
    moves = question.reprice or tables.of in solved
    return (
        f" The solved {' and '.join(sorted(solved))} is {'solved again' if moves else 'held'}."
        if solved
        else ""
    )
