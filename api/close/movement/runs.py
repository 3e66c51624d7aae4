"""The runs of an analysis of movement: the opening book, and the closing book on each basis in turn."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from ....specs.errors import ThieleError, ThieleWarning
from ...books.chunk_values import ChunkAnalysis
from ...books.totals import BookSummary
from ..dated_books import DatedBook
from ..one_path import refuse_scenarios
from .assumption_roles import AssumptionRoles
from .chunk_work import CEDED, GROSS, ClosingWork, empty_figures
from .spec_changes import Place, SpecChange, SpecChanges, step_order

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True)
class FinishedRun:
    """One pass over a policy file.

    `rows` are the `ChunkFigures` of the valued policies, with their `id`, "gross:value" and any
    "ceded:value". `rejected` has the `file`, `row`, `id`, `cause` and `step` of each other row. `id_column`
    is None if the file has no ids.
    """

    rows: "pl.DataFrame"
    rejected: "pl.DataFrame"
    roles: Mapping[str, AssumptionRoles]
    summary: BookSummary
    id_column: str | None


def run_book(book: DatedBook, work: ChunkAnalysis, step: str) -> FinishedRun:
    """Value a book a chunk at a time, and keep only the few figures of each policy that the steps need.

    The book may be empty, as before its first policy is sold or after its last has ended.
    """
    import polars as pl

    refuse_scenarios(book, "an analysis of movement")
    run, roles = book.start(analysis=work), dict[str, AssumptionRoles]()
    values = {"id": "id", "reserve": f"{GROSS}:value"}
    if any(spec.treaties for spec in book.specs.values()):
        values["ceded_reserve"] = f"{CEDED}:value"
    valued = [empty_figures().with_columns(pl.lit("").alias("id"), pl.lit(0.0).alias(values["reserve"]))]
    rejected = [pl.DataFrame(schema={"row": pl.Int64, "id": pl.String, "cause": pl.String})]
    for results in book.values(run) if run.height or run.file.filters else ():
        rejected.append(results.rejected)
        if results.policies.height:
            columns = (results.policies[name].alias(to) for name, to in values.items())
            valued.append(results.analysed.rows.with_columns(columns))
        for label, read in results.analysed.roles.items():
            roles.setdefault(label, AssumptionRoles()).add(read)
    file = run.file.name if run.file.path else f"the {'opening' if step == 'opening' else 'closing'} frame"
    rows, failed = pl.concat(valued, how="diagonal"), pl.concat(rejected)
    with warnings.catch_warnings():
        if not run.height:  # no column has been read, which is no fault
            warnings.simplefilter("ignore", ThieleWarning)
        summary = run.outcome()
    if rows.is_empty() and failed.height:
        row, _, cause = failed.row(0)
        raise ThieleError(f"no policy can be valued. For the first: {cause}", file=file, line=row)
    no_id = pl.lit("the id is empty, so the policy cannot be found in the other file. Give it one.")
    failed = pl.concat([failed, rows.filter(pl.col("id") == "").select("row", "id", cause=no_id)])
    failed = failed.select(pl.lit(file).alias("file"), pl.all(), step=pl.lit(step))
    return FinishedRun(rows, failed, roles, summary, run.specs.id)


class ClosingRuns:
    """Values the closing policies on the opening specs, and then with each step's changes made in turn.

    `on_opening_basis` and `closing` are the first and the last run. `by_step` has the run after each step of
    the basis, in order, and `changes` what each spec's label has changed in.
    """

    def __init__(
        self,
        opening: DatedBook,
        closing: DatedBook,
        period: float,
        roles: Mapping[str, AssumptionRoles],
    ) -> None:
        self._book = closing
        by_label = {label.casefold(): spec for label, spec in opening.specs.items()}
        # A product that the opening book lacks is all new business, and is valued on its closing spec.
        self._compared = {
            label: SpecChanges(by_label[label.casefold()], spec, period, closing.basis)
            for label, spec in closing.specs.items()
            if label.casefold() in by_label
        }
        self._work = ClosingWork()
        self.changes: list[tuple[str, SpecChange]] = []
        self.by_step: dict[str, FinishedRun] = {}
        if not any(compared.places for compared in self._compared.values()):
            self.on_opening_basis = self.closing = run_book(closing, self._work, "closing")
            return
        self.on_opening_basis = self._first_run()
        if "solved" in (rows := self.on_opening_basis.rows).columns:
            solved = rows.select("row", "solved").drop_nulls().sort("row")
            self._work = ClosingWork((solved["row"].to_numpy(), solved["solved"].to_numpy()))
        self.closing = run_book(closing, self._work, "closing")
        self._make_changes([roles, self.on_opening_basis.roles, self.closing.roles])

    def _first_run(self) -> FinishedRun:
        try:
            return self._run((), "opening basis")
        except ThieleError as error:
            run_book(self._book, self._work, "closing")  # the closing spec may be at fault
            error.message = f"the closing policies cannot be valued on the opening spec: {error.message}"
            raise

    def _run(self, made: Collection[tuple[str, Place]], step: str) -> FinishedRun:
        """Value the closing policies with only the changes `made`, each given as a spec's label and
        a place.
        """
        specs = {
            label: compared.between([place for of, place in made if of == label])
            for label, compared in self._compared.items()
        }
        with warnings.catch_warnings(action="ignore", category=ThieleWarning):  # the two real specs give them
            book = replace(self._book, specs={**self._book.specs, **specs})
            return run_book(book, self._work, step)

    def _make_changes(self, roles_by_run: list[Mapping[str, AssumptionRoles]]) -> None:
        # One record serves all the specs, so that a name has the same step in each.
        roles = AssumptionRoles()
        for read in (read for by_label in roles_by_run for read in by_label.values()):
            roles.add(read)
        waiting = [(label, each) for label, specs in self._compared.items() for each in specs.changes(roles)]
        order, postponed = step_order([change for _, change in waiting], roles), list[str]()
        for step in order:
            taken = [
                (label, replace(change, step=step))
                for label, change in waiting
                if change.step in (*postponed, step)
            ]
            made = [(label, change.place) for label, change in (*self.changes, *taken)]
            try:
                self.by_step[step] = self.closing if step == order[-1] else self._run(made, step)
            except ThieleError:
                postponed.append(step)
                continue
            if postponed:
                message = (
                    f"the step {step} includes {' and '.join(postponed)}, which cannot be valued without it."
                )
                warnings.warn(message, ThieleWarning, stacklevel=2)
            self.changes, postponed = self.changes + taken, []

    @property
    def runs(self) -> list[FinishedRun]:
        """Every run, with the one on the closing specs first."""
        return [self.closing, self.on_opening_basis, *self.by_step.values()]
