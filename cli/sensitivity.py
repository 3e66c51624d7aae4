"""`thiele sensitivity`: bases and shocks side by side."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from .options import Basis, Form, Format, Out, Settings, SpecFile, option
from .reporting import blocks, deliver, money_places, opened, table
from .text import tell

_SOME_REJECTED = 1


def sensitivity(
    spec: SpecFile,
    shocks: Annotated[
        list[str] | None,
        option("--shock", "SHOCK", 'As "interest - 1%" or "mortality * 1.1"; may be repeated.'),
    ] = None,
    bases: Annotated[
        list[str] | None,
        option("--compare", "NAME", "A named basis; may be repeated. With no shock, all are."),
    ] = None,
    reprice: Annotated[
        bool, typer.Option("--reprice", help='Solve a "solve" field again in each scenario; else it is held.')
    ] = False,
    policies: Annotated[
        Path | None, option("--policies", "FILE", "Compare the totals of this policy file.")
    ] = None,
    settings: Settings = None,
    basis: Basis = None,
    out: Out = None,
    form: Form = Format.table,
) -> None:
    """Compare a policy or a book on named bases and after shocks."""
    from ..api.analysis.sensitivities import compare
    from ..api.analysis.summaries import of_sensitivities
    from ..api.results.files import check_targets

    check_targets([out] if out else [], [policies] if policies else [])
    loaded, fields = opened(spec, settings, out)
    found = compare(loaded, policies, shocks or (), bases or None, reprice, basis, fields)
    content = of_sensitivities(found)
    deliver(content, _text(content.summary), found.notes, out, form, found.inputs)
    for row in found.rejected.iter_rows(named=True):
        tell(f"{policies}:{row['row']}: id {row['id']}: {row['scenario']}: {row['cause']}")
    if len(found.rejected):
        tell(f"Every total leaves out {len(found.rejected):,} of the policies, as listed above.")
        raise typer.Exit(_SOME_REJECTED)


def _text(summary: Mapping[str, Any]) -> str:
    rows = summary["scenarios"]
    names = [name for name in rows[0] if name != "scenario"]
    places = money_places(rows, names)
    # A solved field may be a rate or a time.
    small = [
        name for name in names[2:] if not name.startswith("pv_") and all(abs(r[name]) < 100 for r in rows)
    ]
    return "\n\n".join(table(rows, ["scenario", *block], places, small, left=1) for block in blocks(names))
