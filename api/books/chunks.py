"""From some rows of a policy file to priced cohorts, and the causes of the rows that are left out."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from typing import TYPE_CHECKING

import numpy as np

from ...specs.arrays import Flags, Indices, all_positions
from ...specs.errors import ThieleError, show, suggest
from ...specs.language.declarations import plain
from ...specs.resolve.calendar import is_date_field
from ...specs.resolve.fields import RowFault
from ..policy.cohort import Cohort, locate_errors
from ..policy.request import ValuationRequest
from .causes import RowCauses
from .headers import read_usual_names
from .policy_file import ColumnMapping, FieldColumns, SpecUsage
from .sorting import CohortSorter

if TYPE_CHECKING:
    import polars as pl

    from ...specs.files import PolicyFile, PolicyRows


class Chunk:
    """Consecutive rows of a policy file.

    Each row is either in one cohort or rejected for a cause. `before` is the number of rows in earlier
    chunks.
    """

    def __init__(self, rows: "PolicyRows", id_column: str | None, before: int) -> None:
        self.rows, self.size = rows, rows.size
        self.cohorts: list[tuple[Indices, Cohort]] = []  # with the places of each one's policies
        self.labels: list[str] = []  # of each cohort's spec
        self.usage: dict[str, SpecUsage] = {}  # by label
        self._cause = np.full(self.size, -1, dtype=np.int32)
        self._texts: dict[str, int] = {}
        # polars writes out the ids on another core while this one resolves the spec.
        executor = ThreadPoolExecutor(1)
        self._ids = executor.submit(_ids, rows, id_column, before)
        executor.shutdown(wait=False)

    @property
    def ids(self) -> "pl.Series":
        """The id of each row, as text. Without a column of ids, the file's rows are counted from 1."""
        return self._ids.result()

    @property
    def valid(self) -> Flags:
        """For each row, whether it has not been rejected so far."""
        flags: Flags = self._cause < 0
        return flags

    def without_cohorts(self) -> "Chunk":
        """Give a chunk of the same rows, with those rejected so far, for cohorts on another basis."""
        chunk = copy(self)
        chunk.cohorts, chunk.labels, chunk._cause = [], [], self._cause.copy()
        chunk.usage = {label: SpecUsage() for label in self.usage}
        return chunk

    def reject(self, places: Indices | int, cause: ThieleError | str) -> None:
        """Reject the rows at these positions for one cause. A row keeps the first cause that it is given."""
        number, known = self._texts.setdefault(str(cause), len(self._texts)), self._cause[places]
        self._cause[places] = np.where(known < 0, number, known)

    def reject_each(self, places: Indices, causes: Mapping[int, ThieleError] | Mapping[int, str]) -> None:
        """Reject rows for causes of their own. The keys of `causes` are positions in `places`."""
        if causes:
            failed = places[list(causes)]
            numbers = [self._texts.setdefault(str(cause), len(self._texts)) for cause in causes.values()]
            self._cause[failed] = np.where(self._cause[failed] < 0, numbers, self._cause[failed])

    def rejected(self) -> "pl.DataFrame":
        """List the rejected rows, with the columns row (in the file), id and cause."""
        import polars as pl

        failed = np.flatnonzero(~self.valid)
        ids = self.ids.gather(failed)
        causes = pl.Series(list(self._texts), dtype=pl.String).gather(self._cause[failed])
        return pl.DataFrame({"row": self.rows.lines[failed].astype(np.int64), "id": ids, "cause": causes})


def _ids(rows: "PolicyRows", column: str | None, before: int) -> "pl.Series":
    import polars as pl

    if column is not None:
        return rows.text(column).alias("id")
    return pl.int_range(before + 1, before + rows.size + 1, eager=True).cast(pl.String).alias("id")


class LineOfBusiness:
    """One spec of a book, with the mapping of the file's columns to its fields.

    The file is `mixed` if it holds the policies of other specs too.
    """

    def __init__(self, request: ValuationRequest, file: "PolicyFile", mixed: bool) -> None:
        self.request, self.sorter = request, CohortSorter(request, mixed)
        self._sorter_of_rejected = CohortSorter(request, mixed, quiet=True)
        self.layout = ColumnMapping(file, request.spec.portfolio, request.keywords)
        read_usual_names(self.layout, request)
        for section, names in (("columns", self.layout.mapped), ("codes", self.layout.codes)):
            for name in names:
                is_known = name in request.product.model_fields or is_date_field(name)
                if not is_known and name not in request.own_fields:
                    raise request.own_fields.refusal(name, f"portfolio.{section}.{name}")
        self._coded = [name for name in self.layout.codes if name not in request.keywords]
        for name in self._coded:
            key = f"portfolio.codes.{name}"
            if is_date_field(name):
                raise ThieleError("a date takes no codes. Remove them.", key=key)
            if not self.layout.sets(name):
                way_out = f'Add columns.{name} = "COLUMN" to [portfolio], or remove its codes.'
                raise ThieleError(f"no column of {file.name} gives this field. {way_out}", key=key)

    def sort(
        self, chunk: Chunk, label: str, places: Indices, repeats: Mapping[int, str] | None = None
    ) -> None:
        """Add to the chunk the cohorts of the rows at `places`, and reject the rows that fit none.

        `repeats` has the cause for each position in the chunk whose id is repeated.
        """
        whole = len(places) == chunk.size
        columns = FieldColumns(self.layout, chunk.rows if whole else chunk.rows.take(places))
        columns.read.update({name: columns[name] for name in self._coded})  # even where no row needs them
        calendar = self.request.calendar(columns, columns.dates)
        columns.read.update(calendar.derived)
        written = {**dict.fromkeys(n for n in self.layout.mapped if not is_date_field(n)), **calendar.written}
        causes, flags = RowCauses(columns, calendar), chunk.valid if whole else chunk.valid[places]
        if repeats:
            repeated = np.flatnonzero(np.isin(places, list(repeats))).tolist()
            causes.add_each(None, {row: ThieleError(repeats[int(places[row])]) for row in repeated})
        causes.add_each(None, calendar.faults)
        for positions, error in columns.unknown_codes:
            causes.add(positions, error)
        flags[causes.rows()] = False
        valid = places if whole and flags.all() else np.flatnonzero(flags)
        usage = chunk.usage[label] = SpecUsage(valuation_dates=calendar.date_range("valuation_date"))
        for positions, plan, policies in self.sorter.groups(columns, written, valid):
            if isinstance(plan, ThieleError):
                causes.add(positions, plan)
                if not isinstance(plan, RowFault) and not self.layout.sets(plan.key):
                    usage.unresolved = usage.unresolved or plan
                continue
            cohort, members = Cohort(plan, policies), positions if whole else places[positions]
            causes.add_each(positions, cohort.errors)
            usage.note_failures(self.layout, cohort.errors.values())
            usage.from_spec.update(dict.fromkeys(plan.resolution.fields.taken))
            usage.kinds.update((payment.name, payment.kind) for _, payment in plan.resolution.payments)
            usage.filled |= plan.resolution.fields.filled
            if len(cohort.rows):
                valued = members[cohort.rows] if cohort.errors else members
                chunk.cohorts.append((valued, cohort))
                usage.row_warnings.note(cohort, chunk.rows.lines, valued)
                chunk.labels.append(label)
        usage.from_file.update(columns.read)
        usage.columns.update(self.layout.used)
        usage.sources.update(self.request.resources.sources)
        if len(causes.rows()):
            causes.complete(self._sorter_of_rejected, written)
            chunk.reject_each(places, causes.texts())


class SpecsByLabel:
    """The lines of business of a book, by the label that `spec_column` gives each row.

    A lone spec has the label "" and no `spec_column`. `id` is the column of ids, or None if there is none.
    """

    def __init__(
        self, requests: Mapping[str, ValuationRequest], file: "PolicyFile", spec_column: str | None
    ) -> None:
        self.file, self.lines = file, dict[str, LineOfBusiness]()
        for label, request in requests.items():
            with locate_errors(request.spec):
                self.lines[label] = LineOfBusiness(request, file, spec_column is not None)
        layouts = [line.layout for line in self.lines.values()]
        with_id = next((layout for layout in layouts if layout.id_is_named), layouts[0])
        self.id, self.id_is_usual = with_id.id, with_id.id_is_usual
        self.spec_column = None if spec_column is None else self.header(spec_column, "spec_column")

    def header(self, name: str, key: str) -> str:
        """Find a column as the file spells it. If there is none, the error blames `key`."""
        return next(iter(self.lines.values())).layout.header(name, key)

    def chunk(self, rows: "PolicyRows", repeats: Mapping[int, str], before: int = 0) -> Chunk:
        """Sort rows into priced cohorts.

        `repeats` has the cause for each position whose id is repeated, and `before` is the number of rows in
        earlier chunks.
        """
        chunk, all_places = Chunk(rows, self.id, before), all_positions(rows.size)
        chunk.reject_each(
            all_places, {row: f"{fault} Correct or remove it." for row, fault in rows.faults.items()}
        )
        for label, places in self._shares(chunk, all_places):
            with locate_errors(self.lines[label].request.spec):
                self.lines[label].sort(chunk, label, places, repeats)
        return chunk

    def _shares(self, chunk: Chunk, all_places: Indices) -> Iterator[tuple[str, Indices]]:
        """Yield each label with the positions of its rows, and reject the rows that have no spec."""
        import polars as pl

        if self.spec_column is None:
            yield from ((label, all_places) for label in self.lines if chunk.size)
            return
        labels, shares = {plain(label): label for label in self.lines}, dict[str, list[Indices]]()
        cells = pl.DataFrame({"cell": chunk.rows.text(self.spec_column), "place": all_places})
        groups = cells.group_by("cell", maintain_order=True).agg("place")
        for cell, places in zip(groups["cell"], groups["place"], strict=True):
            if (label := labels.get(plain(cell))) is None:
                known = suggest(cell, self.lines, "Specs")
                cause = (
                    f"{self.spec_column}: no spec is given for {show(cell)}. Give one, or correct it. {known}"
                )
                chunk.reject(places.to_numpy(), cause)
            else:
                shares.setdefault(label, []).append(places.to_numpy())
        yield from (
            (label, np.sort(np.concatenate(shares[label]))) for label in self.lines if label in shares
        )
