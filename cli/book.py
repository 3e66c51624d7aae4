"""`thiele value --policies`: a file of policies, read, valued and written a chunk at a time."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import Spec, ThieleError
from .summary import book_text
from .text import echo, tell

if TYPE_CHECKING:
    from ..api.books.spool import Spooled

_REJECTED_SHOWN = 20


@dataclass(frozen=True)
class BookOptions:
    out: Path | None
    rejected: Path | None
    by: list[str] | None
    cashflows: Path | None
    frequency: float | None
    spec_column: str | None
    scheduler: str | None


def value_book(
    given: Sequence[str],
    policies: Path,
    basis: str | None,
    fields: Mapping[str, Any],
    options: BookOptions,
    form: str,
) -> int:
    """Gives the number of rows rejected."""
    from ..api.books.portfolio import start
    from ..api.books.spool import spooled
    from ..api.results.files import check_targets
    from ..api.results.workbook import SHEET_ROWS

    if options.frequency is not None and not options.cashflows:
        raise ThieleError("--frequency goes with --cashflows. Add a file for them, or leave it out.")
    frequency = (1 if options.frequency is None else options.frequency) if options.cashflows else None
    specs = _specs(given, options.spec_column)
    targets = [path for path in (options.out, options.rejected, options.cashflows) if path]
    # Before the work, so that a slip does not cost a long run.
    check_targets(targets, [policies, *(file for spec in specs.values() for file in spec.files())])
    run = start(specs, policies, basis, fields, options.spec_column, options.by or (), frequency)
    if (
        options.out
        and options.out.suffix.lower() == ".xlsx"
        and run.height > SHEET_ROWS
        and not run.file.filters
    ):
        message = f"a sheet holds {SHEET_ROWS:,} rows, not {run.height:,}. Write .csv or .parquet."
        raise ThieleError(message, file=options.out)
    keep = bool(options.out) or (form == "csv" and not options.by)
    # Beside the results: the temporary folder is often small, or held in memory.
    folder = Path(os.path.realpath(targets[0])).parent if targets else None
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            # A job that is told to stop clears away its drafts, as after Ctrl-C.
            earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, earlier or signal.SIG_DFL)
        with _progress(run.height) as advance:
            book = stack.enter_context(spooled(run, options.scheduler, keep, folder, advance))
        _show(book, options, form)
        if book.outcome.rejected:
            _report_rejected(book, policies, options.rejected)
        return book.outcome.rejected


def _specs(given: Sequence[str], spec_column: str | None) -> dict[str, Spec]:
    from ..api.books.portfolio import load_specs

    if spec_column is None:
        return load_specs(given[0], None)
    labelled: dict[str, str] = {}
    for each in given:
        label, path = (
            (Path(each).stem, each) if "=" not in each or os.path.exists(each) else each.split("=", 1)
        )
        if labelled.setdefault(label, path) != path:
            raise ThieleError(f'two specs are labelled "{label}". Write LABEL=SPEC, each with its own label.')
    return load_specs(labelled, spec_column)


@contextmanager
def _progress(rows: int) -> Iterator[Callable[[int], None]]:
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    parts = ("Valuing", BarColumn(), "{task.completed:,} of {task.total:,}", TimeElapsedColumn())
    with Progress(*parts, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=rows)
        yield lambda done: bar.update(task, completed=done, refresh=True)


def _show(book: "Spooled", options: BookOptions, form: str) -> None:
    from ..api.results import output
    from ..api.results.files import write_files

    found, content = book.outcome, output.of_book(book)
    for note in found.notes:
        tell(f"note: {note}")
    files = {options.out: content} if options.out else {}
    if options.rejected:
        files[options.rejected] = output.of_rows("Rejected", book.rejected)
    if options.cashflows and found.cashflows is not None:
        files[options.cashflows] = output.of_rows("Cash flows", [found.cashflows])
    write_files(files, inputs=found.inputs)
    if form == "csv":
        for lines in output.csv_pieces(book.policies if found.groups is None else [found.groups]):
            echo(lines)
    else:
        echo(output.as_json(content.summary) if form == "json" else book_text(content.summary))


def _report_rejected(book: "Spooled", policies: Path, written: Path | None) -> None:
    count, total = book.outcome.rejected, book.outcome.rejected + book.outcome.valued
    # A log gets every row; a screen gets the first few.
    shown = _REJECTED_SHOWN if written or sys.stderr.isatty() else count
    for row, name, cause in islice((row for rows in book.rejected for row in rows.iter_rows()), shown):
        tell(f"{policies}:{row}: id {name}: {cause}")
    where = (
        f" They are listed in {written}." if written else " --rejected FILE lists them all." * (count > shown)
    )
    tell(f"The totals leave out {count:,} of {total:,} policies, which could not be valued.{where}")
