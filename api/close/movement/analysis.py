"""`thiele.movement`: the steps from one valuation of a book to the next."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from ....specs.arrays import Floats
from ....specs.errors import ThieleError, ThieleWarning
from ....specs.language.dates import day_number
from ...provenance.provenance import Provenance
from ...provenance.recorded_warnings import recorded_warnings
from ..dated_books import DatedBook, period_between
from .assumption_roles import ECONOMIC, EXPENSE, LAPSE, MORTALITY
from .chunk_work import CEDED, EXPECTED_EXITS, GROSS, OpeningWork
from .exits import ExitReader, ExitRecord
from .matching import MatchedBook, column_or_zeros
from .result import SUBTOTALS, Movement, MovementRecord
from .runs import ClosingRuns, FinishedRun, run_book

if TYPE_CHECKING:
    import polars as pl

_ALWAYS_SHOWN = (
    *(
        *SUBTOTALS,
        "premiums",
        "expenses",
        "benefits",
        "interest",
        "deaths",
        "lapses",
        "exits",
        "new_business",
    ),
    *(MORTALITY, LAPSE, EXPENSE, ECONOMIC),
)
_ROUNDING = 1e-8  # of all the amounts, below which a step is only the error of the valuations


def movement(
    opening: tuple[Any, Any],
    closing: tuple[Any, Any],
    exits: Any = None,
    period: float = 1,
    *,
    spec_column: str | None = None,
    scheduler: Any = None,
    basis: str | None = None,
) -> Movement:
    """Explain the change in a book's reserve from one valuation to the next, step by step.

    `opening` and `closing` are each a spec and its policies, as `value_portfolio` takes them, and their rows
    are matched by id. `exits` is a file or frame with the numbers of each policy that left, by cause.
    `period` is the years between the valuations, unless both specs have a valuation date. `spec_column`,
    `scheduler` and `basis` are as for `value_portfolio`, and serve both valuations.
    """
    first, last = (
        DatedBook.of_pair(pair, name, spec_column, scheduler, basis)
        for name, pair in (("opening", opening), ("closing", closing))
    )
    return analyse(first, last, exits, period)


def analyse(opening: DatedBook, closing: DatedBook, exits: Any, period: float | None) -> Movement:
    """Do the work of `movement` for books that are loaded."""
    import polars as pl

    dates = opening.valuation_date, closing.valuation_date
    years = period_between(*dates, period)
    with recorded_warnings() as warned:
        with _blaming("opening"):
            work = OpeningWork(years, day_number(dates[1]) if dates[0] and dates[1] else None)
            first = run_book(opening, work, "opening")
        record = None if exits is None else _read_exits(exits, first)
        with _blaming("closing"):
            later = ClosingRuns(opening, closing, years, first.roles)
        runs = [first, *later.runs]
        rejected = pl.concat([run.rejected for run in runs]).unique(
            ["file", "row"], keep="first", maintain_order=True
        )

        def kept(run: FinishedRun) -> pl.DataFrame:
            return run.rows.filter(~pl.col("id").is_in(rejected["id"].implode()))

        book = MatchedBook(kept(first), kept(later.on_opening_basis), record)
        if first.id_column is None or later.closing.id_column is None:
            message = "a policy file has no ids, so its rows are matched by their position. Add a column id."
            warnings.warn(message, ThieleWarning, stacklevel=3)
        book.warn(record, rejected["id"], years)
        _warn_of_rejected(rejected["id"], first, later.closing)
    reinsured = any(spec.treaties for each in (opening, closing) for spec in each.specs.values())
    after = {step: kept(run) for step, run in later.by_step.items()}
    sides = _with_unexplained(
        {side: _steps(book, side, after, kept(later.closing)) for side in (GROSS, CEDED)[: 1 + reinsured]}
    )
    changes = [(label, change) for label, change in later.changes if change.step in sides[GROSS]]
    inputs = [*(path for run in runs for path in run.summary.inputs), *(record.inputs if record else ())]
    summaries = {"Opening": first.summary, "Closing": later.closing.summary}
    both = Provenance.of_period(opening.provenance(first.summary.inputs), closing.provenance(inputs))
    both = both.with_frames(exits=exits).with_settings(period=years)
    made_from = MovementRecord(
        *dates, years, closing.basis, summaries, warned(), list(dict.fromkeys(inputs)), both
    )
    return Movement._of(sides, book, changes, rejected, made_from)


@contextmanager
def _blaming(valuation: str) -> Iterator[None]:
    """Make an error that names no file say which of the two valuations it is about."""
    try:
        yield
    except ThieleError as error:
        if error.file is None and error.key != "scheduler":
            error.message = f"in the {valuation} valuation, {error.message}"
        raise


def _read_exits(exits: Any, opening: FinishedRun) -> ExitRecord:
    columns = (name for name in opening.rows.columns if name.startswith(EXPECTED_EXITS))
    return ExitReader(exits, opening.id_column).read([name.removeprefix(EXPECTED_EXITS) for name in columns])


def _warn_of_rejected(ids: "pl.Series", opening: FinishedRun, closing: FinishedRun) -> None:
    """Say how many policies are left out, and by how much the two totals fall short of their valuations'."""
    if ids.is_empty():
        return
    message = f"every step leaves out {ids.n_unique():,} of the policies, which failed at some step."
    before, after = (
        run.rows[f"{GROSS}:value"].filter(run.rows["id"].is_in(ids.implode())).sum()
        for run in (opening, closing)
    )
    if before or after:
        message += (
            f" Valued alone, the opening book has {before:z,.2f} more and the closing {after:z,.2f} more."
        )
    warnings.warn(message, ThieleWarning, stacklevel=4)


def _steps(
    book: MatchedBook, side: str, after: Mapping[str, "pl.DataFrame"], closing: "pl.DataFrame"
) -> dict[str, Floats]:
    """Give each policy's steps on one side, given the closing rows `after` each step of the basis."""

    def held_values(rows: "pl.DataFrame") -> Floats:
        """Give the rows' values, with any solved field held at its value on the opening basis."""
        values = column_or_zeros(rows, f"{side}:value")
        if f"{side}:held" not in rows.columns:
            return values
        return np.where(rows[f"{side}:held"].is_null(), values, column_or_zeros(rows, f"{side}:held"))

    so_far = held_values(book.closing)
    steps, none = book.steps(side, so_far), np.zeros(book.policies.height)
    steps |= dict.fromkeys((MORTALITY, LAPSE), none)
    for step, rows in after.items():
        values = held_values(rows)
        steps[step], so_far = book.of_closing(values - so_far), values
    steps |= {step: none for step in (EXPENSE, ECONOMIC) if step not in steps}
    final = column_or_zeros(closing, f"{side}:value")
    steps[ECONOMIC] = steps.pop(ECONOMIC)  # it stands last among the steps of the basis
    return steps | {
        "solved_fields": book.of_closing(final - held_values(closing)),
        "closing": book.of_closing(final),
    }


def _with_unexplained(sides: Mapping[str, dict[str, Floats]]) -> dict[str, dict[str, Floats]]:
    """Drop the optional steps that are nil on every side, and put what the others leave before the
    closing.
    """
    sizes = {side: sum(np.abs(amounts).sum() for amounts in steps.values()) for side, steps in sides.items()}
    shown = [
        step
        for step in sides[GROSS]
        if step in _ALWAYS_SHOWN
        or any(np.abs(sides[side][step]).sum() > _ROUNDING * sizes[side] for side in sides)
    ]
    completed = {}
    for side, steps in sides.items():
        explained = steps["opening"] + sum(steps[step] for step in shown if step not in SUBTOTALS)
        last = {"unexplained": steps["closing"] - explained, "closing": steps["closing"]}
        completed[side] = {step: steps[step] for step in shown[:-1]} | last
    return completed
