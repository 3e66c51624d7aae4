"""`thiele value --policies`: a file of policies, read, valued and written a chunk at a time."""

import os
import signal
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import ThieleError
from .options import refuse
from .progress import bar
from .rejections import list_rejected, rejected_file
from .summary import book_text, stats_text
from .text import echo, tell, tell_notes, tell_warning, warnings_told

if TYPE_CHECKING:
    import polars as pl

    from .. import Spec
    from ..api.books.held import HeldPolicies
    from ..api.books.spool import BookRows
    from ..api.output.content import ResultContent
    from ..api.policy.scenario_valuation import ScenarioValuation


@dataclass(frozen=True)
class BookOptions:
    """The flags of `thiele value` that say what to do with a book. None is a flag that was not given."""

    out: Path | None
    rejected: Path | None
    by: list[str] | None
    cashflows: Path | None
    frequency: float | None
    cashflows_by: list[str] | None
    cashflows_of: list[str] | None
    spec_column: str | None
    scheduler: str | None
    reserve_floor: str | None
    liability_duration: bool | None
    notes: bool
    stats: bool | None
    by_scenario: Path | None
    percentiles: Path | None
    dates: bool | None

    @property
    def scenario_flags(self) -> dict[str, Path | None]:
        """The flags that need economic scenarios, with their values."""
        return {"--by-scenario": self.by_scenario, "--percentiles": self.percentiles}

    def scenario_files(
        self, scenarios: "ScenarioValuation", flows: "Callable[[], pl.DataFrame | None]"
    ) -> "dict[Path, ResultContent]":
        """Give the files that those flags ask for. `flows` gives the percentiles of the cash flows."""
        from ..api.output.content import of_rows

        files = {self.by_scenario: of_rows("By scenario", [scenarios.results])} if self.by_scenario else {}
        if self.percentiles and (rows := flows()) is not None:
            files[self.percentiles] = of_rows("Cash flow percentiles", [rows])
        return files


def need_scenarios(
    specs: Mapping[str, "Spec"], basis: str | None, fields: Mapping[str, Any], flags: Mapping[str, object]
) -> None:
    """Refuse any of these flags that was given, unless some spec has economic scenarios on the basis."""
    from ..api.policy.policy_scenarios import has_scenarios

    given = any(value is not None for value in flags.values())
    if given and not any(has_scenarios(spec, basis, fields) for spec in specs.values()):
        refuse(
            flags, "needs many scenarios. Choose a basis that has paths with --basis, and give no --scenario."
        )


def value_book(
    given: str | Mapping[str, str],
    policies: Path,
    basis: str | None,
    fields: Mapping[str, Any],
    options: BookOptions,
    form: str,
) -> int:
    """Value a policy file, write and print its results, and give the number of rows rejected."""
    from ..api.books.arguments import load_specs
    from ..api.books.description import left_out
    from ..api.books.held import HeldPolicies
    from ..api.books.portfolio import start_run
    from ..api.books.spool import spooled
    from ..api.output.documents.cells import SHEET_ROWS
    from ..api.output.files import check_outputs

    if not options.cashflows:
        flags = {
            "--frequency": None if options.percentiles else options.frequency,
            "--cashflows-by": options.cashflows_by,
            "--cashflows-of": options.cashflows_of,
            "--dates": options.dates,
        }
        refuse(flags, "goes with --cashflows. Add a file for them, or leave it out.")
    if options.scheduler or form == "csv":
        why = "cannot go with --scheduler or --format csv. Leave one of them out."
        refuse({"--liability-duration": options.liability_duration}, why)
    if options.percentiles:
        why = "cannot go with --percentiles, which are of all the cash flows together. Run them apart."
        refuse({"--cashflows-by": options.cashflows_by}, why)
    projects = options.cashflows or options.percentiles
    frequency = (1 if options.frequency is None else options.frequency) if projects else None
    specs = load_specs(given, options.spec_column)
    need_scenarios(specs, basis, fields, options.scenario_flags)
    files = (options.out, options.rejected, options.cashflows, *options.scenario_flags.values())
    targets = [path for path in files if path]
    # Before the work, so that a slip does not cost a long run.
    check_outputs(options.out, files[1:], [policies], specs.values())
    run = start_run(
        specs,
        policies,
        basis,
        fields,
        options.spec_column,
        options.by or (),
        frequency,
        options.cashflows_by or (),
        options.cashflows_of or None,
        options.reserve_floor,
    )
    if (
        options.out
        and options.out.suffix.lower() == ".xlsx"
        and run.height > SHEET_ROWS
        and not run.file.filters
    ):
        message = f"a sheet holds {SHEET_ROWS:,} rows, not {run.height:,}. Write .csv or .parquet."
        raise ThieleError(message, file=options.out)
    run.held = HeldPolicies(run.specs) if options.liability_duration else None
    keep = bool(options.out) or (form == "csv" and not options.by)
    to_be_read = options.out is not None and options.out.suffix.lower() in (".xlsx", ".html", ".htm")
    # Beside the results: the temporary folder is often small, or held in memory.
    folder = Path(os.path.realpath(targets[0])).parent if targets else None
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            # A job that is told to stop clears away its drafts, as after Ctrl-C.
            earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, earlier or signal.SIG_DFL)
        with bar(run.height):
            book = stack.enter_context(spooled(run, options.scheduler, keep, folder, to_be_read))
        _show(book, _duration_figures(run.held, book.outcome.totals["reserve"]), options, form)
        if count := book.outcome.rejected:
            rows = (row for batch in book.rejected for row in batch.iter_rows())
            list_rejected(policies, rows, left_out(count, book.outcome.valued), options.rejected)
        return count


def _duration_figures(held: "HeldPolicies | None", reserve: float) -> dict[str, float]:
    """The figures of --liability-duration. If there are none, a warning says why, and the results stand."""
    if held is None:
        return {}
    try:
        duration = held.duration(reserve)
    except ThieleError as error:
        tell_warning(f"--liability-duration: {error}")
        return {}
    return {
        "equivalent_rate": duration.equivalent_rate,
        "macaulay_duration": duration.macaulay,
        "modified_duration": duration.modified,
    }


def _show(book: "BookRows", further: Mapping[str, float], options: BookOptions, form: str) -> None:
    from ..api.display.periods import asked_dates
    from ..api.output.content import as_json, csv_pieces, of_book, of_rows
    from ..api.output.files import write_files
    from ..api.output.scenario_content import with_scenarios

    summary, content = book.outcome, of_book(book, bool(options.stats), further)
    content = with_scenarios(content, summary.context, summary.scenarios, lambda: summary.percentiles)
    tell_notes(summary.notes, options.notes)
    files = {options.out: content.with_remarks(warnings_told)} if options.out else {}
    files |= rejected_file(options.rejected, book.rejected)
    if options.cashflows and summary.cashflows is not None:
        dated = bool(
            options.dates or (summary.context.calendar and options.cashflows.suffix.lower() == ".xlsx")
        )
        files[options.cashflows] = of_rows(
            "Cash flows", [asked_dates(summary.cashflows, dated, summary.context.calendar)]
        )
    if summary.scenarios:
        files |= options.scenario_files(summary.scenarios, lambda: summary.percentiles)
    for flag, path in options.scenario_flags.items():
        if path and path not in files:
            tell(f"warning: {flag}: nothing is written, as no policy with scenarios was valued.")
    write_files(files, inputs=summary.inputs)
    if form == "csv":
        for lines in csv_pieces(book.policies if summary.groups is None else [summary.groups]):
            echo(lines)
        if options.stats:  # not among the rows, which a program may be reading
            tell(stats_text(summary.stats))
    else:
        echo(as_json(content.with_record(content.summary)) if form == "json" else book_text(content.summary))
