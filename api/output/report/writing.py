"""Valuing a spec and writing its page."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from ....specs.errors import ThieleError, ThieleWarning, show
from ...books.arguments import load_specs, need_book, option_or_field
from ...display.plots import need_matplotlib
from ...policy.cohort import locate_errors
from ...policy.loading import SpecSource
from ...policy.valuation import Valuation
from ...provenance.recorded_warnings import recorded_warnings
from ..files import check_targets, replacing

_ENDINGS = (".html", ".htm")


@dataclass(frozen=True)
class ReportNotes:
    """What the caller is to be told once a report has been written."""

    notes: list[str]
    left_out: str  # says how many policies were rejected; empty if none were


def report(
    spec: SpecSource | Mapping[str, SpecSource],
    policies: Any = None,
    /,
    *,
    out: str | PathLike[str],
    basis: str | None = None,
    by: str | Sequence[str] = (),
    spec_column: str | None = None,
    reserve_floor: float | str | None = None,
    **fields: Any,
) -> None:
    """Values one policy, or a file or frame of `policies`, and writes one self-contained HTML page to `out`.

    `by` names the columns by which a book's totals are grouped. With `spec_column`, `spec` maps that column's
    values to specs. `reserve_floor` is as for `value_portfolio`. Other keywords replace policy fields.
    """
    if not isinstance(out, str | PathLike):
        raise ThieleError(f'{show(out)} is not a path. Write out="report.html".', key="out")
    if reserve_floor is not None:
        reserve_floor = option_or_field(load_specs(spec, spec_column), "reserve_floor", reserve_floor, fields)
    if missing := write_report(
        spec, policies, Path(out), basis, by, spec_column, fields, reserve_floor
    ).left_out:
        warnings.warn(f"{missing} The report lists them.", ThieleWarning, stacklevel=2)


def write_report(
    source: SpecSource | Mapping[str, SpecSource],
    policies: Any,
    out: Path,
    basis: str | None,
    by: str | Sequence[str],
    spec_column: str | None,
    fields: Mapping[str, Any],
    floor: float | str | None = None,
) -> ReportNotes:
    """Do the work of `report`, but give back what is to be said of rejected rows, and do not warn of it."""
    need_matplotlib("a report")
    from ...books.description import left_out
    from .book_page import BookRequest, ValuedBook, book_page
    from .policy_page import policy_page

    need_book(policies, by=by or None, spec_column=spec_column or None, reserve_floor=floor)
    in_file = isinstance(policies, str | PathLike)
    with recorded_warnings() as warned:
        specs, requests = load_specs(source, spec_column), {}
        # Before the work, so that a slip does not cost a long run.
        check_targets([out], [Path(policies)] if in_file else [], _ENDINGS, specs.values())
        for label, spec in specs.items():
            with locate_errors(spec):
                requests[label] = BookRequest(spec, basis, fields, floor)
        with locate_errors(specs[""]) if spec_column is None else nullcontext():
            if policies is None:
                valuation = Valuation(requests[""])
                page, done = policy_page(valuation, warned()), ReportNotes(valuation.notes, "")
            else:
                book = ValuedBook(requests, policies, spec_column, by)
                page, summary = book_page(book, warned()), book.outcome
                done = ReportNotes(
                    summary.notes, left_out(summary.rejected, summary.valued) if summary.rejected else ""
                )
    text = page.finish()
    check_targets([out], page.document.inputs, _ENDINGS)
    with replacing(out) as file:
        file.write(text.encode())
    return done
