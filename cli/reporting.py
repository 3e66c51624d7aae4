"""What the commands that report on a valuation share: their options, and how tables are shown."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..api.display.precision import amount
from .flags import OutputFormat
from .options import chosen_specs, set_fields
from .text import columns, decimals, echo, printable, tell_notes, warnings_told

if TYPE_CHECKING:
    from .. import Spec, Valuation
    from ..api.display.periods import PeriodCalendar
    from ..api.output.content import ResultContent

TableRows = Sequence[Mapping[str, Any]]
_ACROSS = 6


def load_chosen(
    specs: Sequence[str],
    spec_column: str | None,
    policies: Path | None,
    settings: list[str] | None,
    out: Path | None,
    *row_files: Path | None,
) -> tuple[dict[str, "Spec"], dict[str, Any]]:
    """Load the specs by label and the fields that `--set` replaces, and check the files to write before any
    work. A lone spec has the label "".
    """
    from ..api.books.arguments import load_specs
    from ..api.output.files import check_outputs

    fields, loaded = set_fields(settings), load_specs(chosen_specs(specs, policies, spec_column), spec_column)
    check_outputs(out, row_files, [policies] if policies else [], loaded.values())
    return loaded, fields


def value_checked(spec: Path, settings: list[str] | None, basis: str | None, out: Path | None) -> "Valuation":
    """Value the spec's one policy, once `out` is known to be a file that can be written."""
    from .. import value

    loaded, fields = load_chosen([str(spec)], None, None, settings, out)
    return value(loaded[""], basis=basis, **fields)


def deliver(
    content: "ResultContent",
    text: str,
    notes: Sequence[str],
    out: Path | None,
    form: OutputFormat,
    inputs: Iterable[Path],
    others: "Mapping[Path, ResultContent] | None" = None,
    all_notes: bool = False,
) -> None:
    """Print the notes, write `out` and any `others`, and print the result in the format asked for.

    `text` is the result as a table. Routine notes take one line without `all_notes`.
    """
    from ..api.output.content import as_csv, json_pieces
    from ..api.output.files import write_files

    tell_notes(notes, all_notes)
    files = {**({out: content} if out else {}), **(others or {})}
    write_files({path: each.with_remarks(warnings_told, notes) for path, each in files.items()}, inputs)
    if form is OutputFormat.table:
        echo(text)
    else:
        echo("".join(json_pieces(content)) if form is OutputFormat.json else as_csv(content.rows()))


def years(t: float) -> str:
    """Write a time in years, to four decimals at most."""
    return f"{t:z.4f}".rstrip("0").rstrip(".")


def time_cells(times: Sequence[float], calendar: "PeriodCalendar | None") -> list[str]:
    """Give a column of times under its heading: as dates if there is a calendar, and otherwise in years."""
    if calendar is None:
        return ["t", *map(years, times)]
    days = calendar.dates(times)
    return ["date", *(str(day) if day else years(t) for day, t in zip(days, times, strict=True))]


def heading(summary: Mapping[str, Any]) -> str:
    """Name the product, and the value of any solved field."""
    solved = (
        f", {name} = {amount(figure, decimals([figure]))}" for name, figure in summary["solved"].items()
    )
    return printable(summary["product"] + "".join(solved))


def money_places(rows: TableRows, names: Iterable[str]) -> int:
    """Decimals that show eight digits of the largest figure, and cents at least."""
    return max(2, decimals(row[name] or 0 for name in names for row in rows) - 2)


def table(
    rows: TableRows,
    names: Sequence[str],
    places: int,
    shares: Sequence[str] = (),
    left: int = 0,
    calendar: "PeriodCalendar | None" = None,
) -> str:
    """Lay out the columns `names`, with `places` decimals. `shares` are not money, and have eight.

    With a `calendar`, the column `t` is shown as dates.
    """

    def cell(name: str, figure: Any) -> str:
        if figure is None or isinstance(figure, str):
            return figure or ""
        return amount(figure, 8 if name in shares else places)

    cells = (
        time_cells([row["t"] for row in rows], calendar)
        if name == "t"
        else [name, *(cell(name, row.get(name)) for row in rows)]
        for name in names
    )
    return columns(zip(*cells, strict=True), left=left)


def blocks(names: Sequence[str]) -> Iterator[Sequence[str]]:
    """Split the names of columns into groups that a screen can hold."""
    return (names[first : first + _ACROSS] for first in range(0, len(names), _ACROSS))
