"""Writing a result that has described itself, to a file of any format or to a notebook."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...specs.errors import ThieleError, show
from ...specs.language.spec import Spec
from ..display.description import ResultDocument
from ..display.notebook import DescribedResult
from .content import ResultContent
from .documents.text import as_text
from .files import ENDINGS, check_targets, write_files

if TYPE_CHECKING:
    import polars as pl


class WritableResult(DescribedResult):
    """A result that also prints as tables and can be written to files."""

    def write(self, *paths: str | PathLike[str]) -> None:
        """Write the result to each path, in the format of its ending: .xlsx, .html, .json, .csv or .parquet.

        If one of the files cannot be written, none replaces an earlier file.
        """
        document = self._document()
        write_content(content_of(document), paths, document.inputs)

    def __str__(self) -> str:
        return as_text(self._document())


def write_content(
    content: ResultContent, paths: Sequence[str | PathLike[str]], inputs: Iterable[Path]
) -> None:
    """Write a result to each of the paths that a user gave, but never over one of its `inputs`."""
    if not paths or not all(isinstance(path, str | PathLike) for path in paths):
        raise ThieleError(f'{show(list(paths))} names no file. Give a path, such as "results.xlsx".')
    write_files({Path(path): content for path in paths}, inputs)


def check_document_targets(targets: Iterable[Path], inputs: Iterable[Path], specs: Iterable[Spec]) -> None:
    """Refuse, before a long run, paths that a document cannot be written to or that are among its inputs."""
    check_targets(list(targets), inputs, ENDINGS, specs)


def content_of(document: ResultDocument) -> ResultContent:
    """Give a document as the content of a file, in any of the formats in `ENDINGS`."""

    def as_data() -> object:
        closing = {"warnings": document.warnings, "notes": document.notes}
        return _plain({"valuation_date": document.valuation_date, **document.data, **closing})

    def rows() -> "pl.DataFrame":
        return document.tables[0].rows if document.rows is None else document.rows

    return ResultContent({}, as_data, rows, lambda: document, document.made_from, overview_first=True)


def _plain(value: Any) -> Any:
    """Reduce a value to what JSON can hold. A figure that is not finite becomes null."""
    if hasattr(value, "to_dicts"):
        return _plain(value.to_dicts())
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value.isoformat() if isinstance(value, date) else value
