"""Valuing a spec and writing its page."""

import hashlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from ...specs.errors import ThieleError, ThieleWarning, show
from ...specs.spec import Spec
from ...specs.writing import toml_value
from ..cohort import blaming
from ..display import need_matplotlib
from ..loading import SpecSource, load
from ..request import Request
from ..results.files import check_targets, replacing
from ..results.provenance import file_hashes, software
from ..valuation import Valuation
from .wording import frame_hash, plain_data

_ENDINGS = (".html", ".htm")


@dataclass(frozen=True)
class Written:
    notes: list[str]
    left_out: str  # says how many policies were rejected; empty if none were


def report(
    spec: SpecSource,
    policies: Any = None,
    /,
    *,
    out: str | PathLike[str],
    basis: str | None = None,
    by: str | Sequence[str] = (),
    **fields: Any,
) -> None:
    """Values one policy, or a file or frame of `policies`, and writes one self-contained HTML page to `out`.

    `by` names the columns by which a book's totals are grouped. Keywords replace policy fields.
    """
    if not isinstance(out, str | PathLike):
        raise ThieleError(f'{show(out)} is not a path. Write out="report.html".', key="out")
    if left_out := write_report(spec, policies, Path(out), basis, by, fields).left_out:
        warnings.warn(f"{left_out} The report lists them.", ThieleWarning, stacklevel=2)


def write_report(
    source: SpecSource,
    policies: Any,
    out: Path,
    basis: str | None,
    by: str | Sequence[str],
    fields: Mapping[str, Any],
) -> Written:
    need_matplotlib("a report")
    from .book_page import BookRequest, ValuedBook, book_page, left_out
    from .page import Record
    from .policy_page import policy_page

    if by and policies is None:
        raise ThieleError("only a book has groups. Give a policy file, or leave this out.", key="by")
    in_file = isinstance(policies, str | PathLike)
    with _overheard() as heard:
        spec = load(source)
        # Before the work, so that a slip does not cost a long run.
        check_targets([out], [*spec.files(), *([Path(policies)] if in_file else [])], _ENDINGS)
        own, _ = spec.origin("")
        subject = f"From {own.name}" if own else "From a spec given in Python"
        subject += f", on the basis {basis}." if basis else "."
        request = BookRequest(spec, basis, fields)
        with blaming(spec):
            if policies is None:
                valuation = Valuation(request)
                page, done = policy_page(valuation, subject, _texts(heard)), Written(valuation.notes, "")
            else:
                book = ValuedBook(request, policies, by)
                page = book_page(book, subject, _texts(heard))
                done = Written(book.outcome.notes, left_out(book) if book.outcome.rejected else "")
    hashes = _hashes(request, spec, own is None or isinstance(source, Spec))
    if policies is not None and not in_file:
        hashes["The frame of policies, as CSV"] = frame_hash(policies)
    text = page.finish(Record(software(request.plugin), hashes))
    check_targets([out], request.resources.inputs, _ENDINGS)
    with replacing(out) as file:
        file.write(text.encode())
    return done


def _hashes(request: Request, spec: Spec, from_python: bool) -> dict[str, str]:
    """A spec from Python has a hash of its own, since any file may have changed since it was read."""
    hashes = file_hashes(request.resources.inputs)
    if from_python:
        text = toml_value(plain_data(spec)).encode(errors="backslashreplace")
        hashes["The spec, as given in Python"] = hashlib.sha256(text).hexdigest()
    return hashes


@contextmanager
def _overheard() -> Iterator[list[warnings.WarningMessage]]:
    """Warnings go on the page, and then to the caller as usual."""
    heard: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True, action="always", category=ThieleWarning) as heard:
            yield heard
    finally:
        for each in {str(each.message): each for each in heard}.values():
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def _texts(heard: list[warnings.WarningMessage]) -> list[str]:
    return list(dict.fromkeys(str(each.message) for each in heard if each.category is ThieleWarning))
