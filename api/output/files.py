"""Writing result files: whole or not at all, and never over an input."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from ...registry.plugins import default_registry
from ...specs.errors import ThieleError
from ...specs.language.spec import Spec
from ...specs.resolve.named_files import named_files
from .content import ResultContent, csv_pieces, json_pieces

ROW_ENDINGS = (".csv", ".json", ".parquet", ".xlsx")  # of the files that can hold plain rows
ENDINGS = (*ROW_ENDINGS, ".html", ".htm")


def write_files(files: Mapping[Path, ResultContent], inputs: Iterable[Path]) -> None:
    """Write each content in the format of its path's ending. If one fails, none replaces an earlier file."""
    for path, content in files.items():
        _check_ending(path, ENDINGS if content.describe else ROW_ENDINGS)
    check_targets(list(files), inputs, [path.suffix.lower() for path in files])
    with ExitStack() as drafts:
        for path, content in files.items():
            file = drafts.enter_context(replacing(path))
            _WRITERS[path.suffix.lower()](content, file)
            file.flush()
            os.fsync(file.fileno())  # a full disk may show only now


def check_targets(
    targets: Sequence[Path], inputs: Iterable[Path], endings: Sequence[str] = (), specs: Iterable[Spec] = ()
) -> None:
    """Refuse paths that results cannot be written to, and any of the `inputs` or a file that `specs` name."""
    inputs, endings = list(inputs), endings or ROW_ENDINGS
    named = [file for spec in specs if targets for file in named_files(spec, default_registry())]
    for number, path in enumerate(targets):
        if any(_same_file(path, read) for read in (*inputs, *named)):
            is_input = any(_same_file(path, read) for read in inputs)
            why = "" if is_input else " It is a file that the spec names."
            raise ThieleError(
                f"this is an input of the run.{why} Write the results to another file.", file=path
            )
        if any(_same_file(path, other) for other in targets[:number]):
            raise ThieleError("two results would go to this file. Give each its own.", file=path)
        _check_ending(path, endings)
        if not os.path.isdir(path.parent):
            raise ThieleError(f'there is no folder "{path.parent}". Make it first.', file=path)
        if os.path.exists(path) and not os.path.isfile(path):
            raise ThieleError("this is not a file that can be replaced. Choose another name.", file=path)
        if path.suffix.lower() == ".xlsx" and find_spec("xlsxwriter") is None:
            raise ThieleError("a workbook needs XlsxWriter. Run: pip install XlsxWriter", file=path)


def check_outputs(
    out: Path | None, row_files: Iterable[Path | None], inputs: Iterable[Path], specs: Iterable[Spec]
) -> None:
    """Check, before a run, the file for its result and the files for plain rows. None is no file."""
    rows = [path for path in row_files if path]
    check_targets([out, *rows] if out else rows, inputs, ENDINGS, specs)
    check_targets(rows, [])


def _check_ending(path: Path, endings: Sequence[str]) -> None:
    if path.suffix.lower() not in endings:
        raise ThieleError(f"the ending gives the format. Use one of {', '.join(endings)}.", file=path)


def _same_file(one: Path, other: Path) -> bool:
    try:
        return os.path.samefile(one, other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a draft beside `path`, which takes its place once it is complete and on the disk."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".thiele-{secrets.token_hex(6)}.part")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise ThieleError(
            f"cannot be written: {error.strerror or error}. Check that the disk has room, that the folder "
            "may be written to and that no program has the file open.",
            file=path,
        ) from None
    finally:
        if os.path.exists(draft):
            draft.unlink()


def _write_csv(content: ResultContent, file: BinaryIO) -> None:
    file.writelines(piece.encode() for piece in csv_pieces(content.in_batches()))


def _write_json(content: ResultContent, file: BinaryIO) -> None:
    file.writelines(piece.encode() for piece in chain(json_pieces(content), "\n"))


def _write_parquet(content: ResultContent, file: BinaryIO) -> None:
    from polars.exceptions import ComputeError
    from polars.io.plugins import register_io_source

    batches = iter(content.in_batches())
    first = next(batches)
    try:
        register_io_source(lambda *_: chain([first], batches), schema=first.schema).sink_parquet(file)
    except ComputeError as error:  # how polars reports a full disk
        raise OSError(str(error)) from None


def _write_workbook(content: ResultContent, file: BinaryIO) -> None:
    from .documents.sheets import write_lone_sheet, write_workbook

    if content.lone_sheet:
        write_lone_sheet(content.lone_sheet(content.rows()), file)
    else:
        assert content.describe is not None
        write_workbook(content.describe(), file, content.overview_first)


def _write_page(content: ResultContent, file: BinaryIO) -> None:
    from .documents.page import as_page

    assert content.describe is not None
    file.write(as_page(content.describe()).encode())


_WRITERS: dict[str, Callable[[ResultContent, BinaryIO], None]] = {
    ".csv": _write_csv,
    ".json": _write_json,
    ".parquet": _write_parquet,
    ".xlsx": _write_workbook,
    ".html": _write_page,
    ".htm": _write_page,
}
