"""What the commands that report on a valuation share: their options, and how tables are shown."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .. import Spec, ThieleError, load
from .options import Format, set_fields
from .text import amount, columns, decimals, echo, printable, tell

if TYPE_CHECKING:
    from ..api.results.output import Content

Rows = Sequence[Mapping[str, Any]]
_ACROSS = 6


def option(name: str, metavar: str, meaning: str) -> Any:
    return typer.Option(name, metavar=metavar, help=meaning, show_default=False)


Settings = Annotated[
    list[str] | None, option("--set", "FIELD=VALUE", "Replace a policy field; may be repeated.")
]
Basis = Annotated[str | None, option("--basis", "NAME", "Value on a named basis.")]
Out = Annotated[Path | None, option("--out", "FILE", "Write the results: .csv, .json, .parquet or .xlsx.")]
Form = Annotated[Format, typer.Option("--format", help="What to print.")]
State = Annotated[str | None, option("--state", "NAME", "By default the state on the valuation date.")]
Stay = Annotated[float | None, option("--stay", "YEARS", "The time spent in that state, where it is read.")]
Frequency = Annotated[float, option("--frequency", "NUMBER", "Periods a year; by default 1.")]
Experience = Annotated[
    str | None,
    option("--experience", "NAME", "The basis that comes true; by default [bases.experience], if any."),
]


def opened(spec: Path, settings: list[str] | None, out: Path | None) -> tuple[Spec, dict[str, Any]]:
    """The spec, and the fields that `--set` replaces."""
    from ..api.results.files import check_targets

    fields, loaded = set_fields(settings or []), load(spec)
    check_targets([out] if out else [], loaded.files())
    return loaded, fields


def deliver(
    content: "Content",
    text: str,
    notes: Iterable[str],
    out: Path | None,
    form: Format,
    inputs: Iterable[Path],
) -> None:
    from ..api.results.files import write_files
    from ..api.results.output import as_csv, as_json

    for note in notes:
        tell(f"note: {note}")
    write_files({out: content} if out else {}, inputs=inputs)
    if form is Format.table:
        echo(text)
    else:
        echo(as_json(content.summary) if form is Format.json else as_csv(content.rows()))


def share(text: str, name: str) -> float:
    """A decimal or a percentage."""
    try:
        return float(text.strip().removesuffix("%")) / (100 if text.strip().endswith("%") else 1)
    except ValueError:
        raise ThieleError(f'"{text}" is not a rate. Write 0.1 or 10%.', key=name) from None


def years(t: float) -> str:
    return f"{t:z.4f}".rstrip("0").rstrip(".")


def heading(summary: Mapping[str, Any]) -> str:
    solved = (
        f", {name} = {amount(figure, decimals([figure]))}" for name, figure in summary["solved"].items()
    )
    return printable(summary["product"] + "".join(solved))


def money_places(rows: Rows, names: Iterable[str]) -> int:
    """Decimals that show eight digits of the largest figure, and cents at least."""
    return max(2, decimals(row[name] or 0 for name in names for row in rows) - 2)


def table(rows: Rows, names: Sequence[str], places: int, shares: Sequence[str] = (), left: int = 0) -> str:
    """`shares` are the columns that are not money."""

    def cell(name: str, figure: Any) -> str:
        if figure is None or isinstance(figure, str):
            return figure or ""
        return years(figure) if name == "t" else amount(figure, 8 if name in shares else places)

    return columns([list(names), *([cell(name, row.get(name)) for name in names] for row in rows)], left=left)


def blocks(names: Sequence[str]) -> Iterator[Sequence[str]]:
    """As many columns at a time as a screen holds."""
    return (names[first : first + _ACROSS] for first in range(0, len(names), _ACROSS))
