"""One pass over a policy file: cutting it into pieces, and having each valued, here or on a cluster."""

import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ...solvers.engine import recording, working_on
from ...specs.errors import ThieleError, at_key, show
from ...specs.language.dates import parse_date, to_date
from ...specs.language.sources import FileOptions
from ..policy.cohort import locate_errors
from ..policy.request import ValuationRequest
from .book_flows import FlowRequest, check_frequency, chosen_ids, column_names
from .chunk_values import BookOutputs, ChunkResults, ceded_columns, value_chunk
from .chunks import Chunk, SpecsByLabel
from .held import HeldPolicies
from .repeats import RepeatedIds
from .totals import BookSummary, RunningTotals

if TYPE_CHECKING:
    import polars as pl

    from ...specs.files import PolicyRows

CHUNK = 500_000  # rows: enough for policies to share work, few enough to keep a run under a gigabyte
_KEPT_BYTES = 120_000_000  # a text file that fits in this is parsed only once


@dataclass(frozen=True)
class FilePiece:
    """A range of `size` rows of the file.

    `rows` is None until they are read. `repeats` has the cause for each position whose id an earlier row has.
    """

    start: int
    size: int
    rows: "PolicyRows | None"
    repeats: dict[int, str]


class BookRun:
    """One pass over `source`, a file or frame of policies.

    `requests` are by the label that `spec_column` gives each row. `by` names the columns to total by, and
    `frequency` is the number of periods a year of the cash flows, or None for no cash flows. They are
    grouped by the columns `flows_by`, and are those of the policies with these `ids`, or of all if that is
    None. The valued policies are added to `held`, if that has been set.
    """

    def __init__(
        self,
        requests: Mapping[str, ValuationRequest],
        source: Any,
        spec_column: str | None = None,
        by: str | Sequence[str] = (),
        frequency: float | None = None,
        flows_by: str | Sequence[str] = (),
        ids: Any = None,
    ) -> None:
        if frequency is not None:
            check_frequency(frequency)
        began = time.perf_counter()
        self.requests, self.options = requests, _file_options(requests)
        self._source, first = source, next(iter(requests.values()))
        with locate_errors(first.spec):
            self.file = first.resources.reader.policies(source, self.options)
        self.file.drop_footers()
        self.specs = SpecsByLabel(requests, self.file, spec_column)
        _check_one_date(self.specs)
        self.outputs = BookOutputs(
            tuple(dict.fromkeys(self.specs.header(name, "by") for name in column_names(by))),
            None if frequency is None else flow_request(self.specs, frequency, flows_by, ids),
        )
        self.held: HeldPolicies | None = None
        self.totals = RunningTotals(self.specs, self.outputs, began)
        self._kept: list[PolicyRows] | None = None
        self.height = self.file.height or 0  # about as many rows as there are
        file_ids = self._survey()
        self._repeats = (
            None if self.specs.id is None else RepeatedIds(self.specs.id, file_ids, self.specs.id_is_usual)
        )
        for _ in file_ids:
            pass

    def _survey(self) -> "Iterator[pl.Series]":
        """Yield the ids, if there are any.

        This also counts the rows, and finds damage before any work is done.
        """
        column = self.specs.id
        if self.file.height is not None:
            for start in range(0, self.height, CHUNK) if column else ():
                yield self.file.column_part(column or "", start, CHUNK)
            return
        self._kept, held = [], 0
        for rows in self.file.chunks(CHUNK):
            self.height += rows.size
            held += int(rows.batch.estimated_size()) + 16 * rows.size * rows.batch.width
            self._kept = [*self._kept, rows] if self._kept is not None and held < _KEPT_BYTES else None
            if column:
                yield rows.raw(column)

    def pieces(self, size: int) -> Iterator[FilePiece]:
        """Cut the file into pieces of at most `size` rows.

        If the file can be read in parts and repeats no id, the pieces are left unread.
        """
        repeats, start = self._repeats, 0
        if self.file.height is not None:
            for start in range(0, self.height, size):
                rows = self.file.part(start, size) if repeats else None
                causes = repeats.among(rows) if repeats and rows else {}
                yield FilePiece(start, min(size, self.height - start), rows, causes)
            return
        kept = self._kept or []
        for whole in (kept.pop(0) for _ in range(len(kept))) if kept else self.file.chunks(CHUNK):
            for rows in whole.split(size):
                yield FilePiece(start, rows.size, rows, repeats.among(rows) if repeats else {})
                start += rows.size

    def read(self, piece: FilePiece) -> "PolicyRows":
        """Give the rows of a piece, reading them if need be."""
        return piece.rows or self.file.part(piece.start, piece.size)

    def value(self, piece: FilePiece, before: int) -> ChunkResults:
        """Value a piece in this process. `before` is the number of rows in earlier pieces."""
        with recording(self.totals.stats):
            with working_on("solved"):
                chunk = self.specs.chunk(self.read(piece), piece.repeats, before)
            return value_chunk(self.specs, chunk, self.outputs, self.held)

    def chunks(self, size: int | None = None) -> Iterator[Chunk]:
        """Yield the file's rows as priced cohorts, at most `size` rows at a time, without valuing them."""
        before = 0
        for piece in self.pieces(size or CHUNK):
            rows = self.read(piece)
            yield self.specs.chunk(rows, piece.repeats, before)
            before += rows.size
            self._report(before)

    def values(self, dispatch: "Dispatcher | None" = None, size: int | None = None) -> Iterator[ChunkResults]:
        """Yield the results of each piece in the file's order, valued here or else by `dispatch`.

        Once they have all been taken, `outcome` has the totals.
        """
        flows = self.outputs.flows
        if dispatch and self.specs.id is None and flows and (flows.ids or None in flows.by):
            # A worker does not know how many rows come before its own, and so not their numbers.
            self.totals.notes.append("The file has no ids to choose by on a cluster, so it was valued here.")
            dispatch = None
        if dispatch is None:
            pieces = (self.value(piece, self.totals.rows) for piece in self.pieces(size or CHUNK))
        else:
            pieces = dispatch(self, CHUNK)
        try:
            for results in pieces:
                self.totals.add(results)
                self._report(self.totals.rows)
                yield results
                del results  # before the next is made
            self.totals.check()
        except ThieleError as error:
            self.totals.unused_columns().warn(error)
            raise
        finally:
            pieces.close()

    def _report(self, rows: int) -> None:
        self.totals.stats.progress(f"{rows:,} of {self.height:,} rows", rows)

    def outcome(self) -> BookSummary:
        """Give the totals of a finished run, and issue the warnings that concern the whole file."""
        if self._repeats:
            self._repeats.warn_of_shared_ids(self.file.name)
        return self.totals.outcome(self._source)


# Values a run's pieces elsewhere, each of at most so many rows, and yields the results in the file's order.
Dispatcher = Callable[[BookRun, int], Generator[ChunkResults, None, None]]


def flow_request(specs: SpecsByLabel, frequency: float, by: object, ids: Any) -> FlowRequest:
    """Read a request for cash flows. Unless the file has a column of that name, "id" groups by policy."""
    columns = (
        None if name == "id" and specs.file.find(name) is None else specs.header(name, "by")
        for name in column_names(by)
    )
    return FlowRequest(frequency, tuple(dict.fromkeys(columns)), chosen_ids(ids), ceded_columns(specs))


def _check_one_date(specs: SpecsByLabel) -> None:
    """Refuse specs whose valuation dates differ. A spec with no date has its durations from the file."""
    first: tuple[str, float] | None = None
    for label, line in specs.lines.items() if specs.spec_column else ():
        written = line.request.written.get("valuation_date")
        if written is None or line.layout.sets("valuation_date"):
            continue
        with locate_errors(line.request.spec), at_key("policy.valuation_date"):
            day = parse_date(written)
            first = first or (label, day)
            if day != first[1]:
                raise ThieleError(
                    f"this is {to_date(day)}, but the spec for {show(first[0])} has {to_date(first[1])}, and "
                    "a book is valued on one date. Make them agree."
                )


def _file_options(requests: Mapping[str, ValuationRequest]) -> FileOptions:
    """Find how the file is read. The specs that give an option must agree on it, and on `where` all must."""
    options: dict[str, tuple[Any, str]] = {}
    for label, request in requests.items():
        layout = request.spec.portfolio
        for key in sorted(layout.model_fields_set - {"columns", "codes", "unused"} | {"where"}):
            value, first = options.setdefault(key, (getattr(layout, key), label))
            if value != getattr(layout, key):
                message = (
                    f"the spec for {show(first)} has {show(value)}, and they share a file. Make them agree."
                )
                raise request.spec.locate(ThieleError(message, key=f"portfolio.{key}"))
    return FileOptions(**{key: value for key, (value, _) in options.items() if key != "id"})
