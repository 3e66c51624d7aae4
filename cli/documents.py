"""What the commands share whose result describes itself as a document: `--out`, `--format` and rejections."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .flags import OutputFormat, option
from .options import SOME_REJECTED, chosen_specs
from .progress import bar
from .rejections import list_rejected, rejected_file
from .reporting import deliver

if TYPE_CHECKING:
    import polars as pl

    from .. import Spec
    from ..api.close.dated_books import DatedBook
    from ..api.output.writable import WritableResult

OutFilesOption = Annotated[
    list[Path] | None,
    option("--out", "FILE", "Write the results: .xlsx, .html, .json, .csv or .parquet; may be repeated."),
]
SchedulerOption = Annotated[
    str | None, option("--scheduler", "ADDRESS", "Value the policies on this Dask cluster.")
]


def chosen_book(
    specs: list[str], policies: Path, spec_column: str | None, scheduler: str | None, basis: str | None
) -> "DatedBook":
    """Load the specs that the arguments name, as a book whose runs show their progress."""
    from ..api.books.arguments import load_specs
    from ..api.close.dated_books import DatedBook

    loaded = load_specs(chosen_specs(specs, policies, spec_column), spec_column)
    return DatedBook(loaded, policies, spec_column, scheduler, basis, bar=bar)


def check_outputs(
    out: list[Path] | None, rejected: Path | None, inputs: Iterable[Path | None], specs: "Iterable[Spec]"
) -> None:
    """Refuse files that cannot be written, before the work, so that a slip does not cost a long run."""
    from ..api.output.files import check_targets
    from ..api.output.writable import check_document_targets

    listed = [rejected] if rejected else []
    check_targets(listed, [])
    check_document_targets([*(out or ()), *listed], filter(None, inputs), specs)


def deliver_result(
    result: "WritableResult",
    out: list[Path] | None,
    form: OutputFormat,
    all_notes: bool = False,
    rejected_rows: "pl.DataFrame | None" = None,
    rejected: Path | None = None,
    policies: Path | None = None,
) -> None:
    """Print a result's notes, write it to each of `out`, and print it in the format asked for.

    `rejected_rows` has the columns row, id and cause, and `file` too unless all are rows of `policies`. They
    are listed, and written to `rejected` if that is given. If there are any, the command exits with status 1.
    """
    from ..api.output.documents.text import as_text
    from ..api.output.writable import content_of

    document = result._document()
    content = content_of(document)
    files = dict.fromkeys(out or (), content)
    if rejected_rows is not None:
        files |= rejected_file(rejected, [rejected_rows])
    deliver(content, as_text(document), document.notes, None, form, document.inputs, files, all_notes)
    if rejected_rows is None or rejected_rows.is_empty():
        return
    by_file = rejected_rows.partition_by("file") if "file" in rejected_rows.columns else [rejected_rows]
    for rows in by_file:
        file = Path(rows["file"][0]) if "file" in rows.columns else policies
        summary = f"Every figure leaves out {len(rows):,} of the policies in {file}."
        list_rejected(file, rows.select("row", "id", "cause").iter_rows(), summary, rejected)
    raise typer.Exit(SOME_REJECTED)
