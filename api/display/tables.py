"""A result's figures as tables, for a page and a terminal."""

from collections.abc import Container, Mapping
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import Element

from .description import NumberStyle, ResultTable
from .markup import table
from .precision import amount
from .run_context import data_table

if TYPE_CHECKING:
    import polars as pl


MOST_ROWS = 1_000
_LETTERS = 86  # across a sheet of paper
_MOST_ACROSS = 5  # groups that always stand side by side, as the labels of their rows can wrap
_LONGEST_WORD = 24  # a longer one is broken


def split_totals(
    totals: Mapping[str, float], left_out: Container[str] = ()
) -> tuple[dict[str, float], dict[str, float]]:
    """Split a book's totals, but those `left_out`, into its present values by payment and its figures."""
    totals = {name: x for name, x in totals.items() if name not in left_out}
    values = {name[3:]: x for name, x in totals.items() if name.startswith("pv_")}
    return values, {name: x for name, x in totals.items() if name != "reserve" and name[:3] != "pv_"}


def reinsurance_rows(reinsurance: Mapping[str, Any], places: int) -> list[tuple[str, ...]]:
    """Lay out the fields of a `Reinsurance` by treaty, under a header. Several treaties have a total."""
    kinds, treaties = ("recoveries", "commission", "premiums", "ceded"), [*reinsurance["treaties"].items()]
    treaties += [("All treaties", reinsurance)] if len(treaties) > 1 else []
    return [("treaty", *kinds), *((name, *(amount(x[k], places) for k in kinds)) for name, x in treaties)]


def turned_table(groups: "pl.DataFrame", styles: Mapping[str, NumberStyle]) -> ResultTable:
    """Describe totals with a row for each figure, and a column for each of the labels in the first column."""
    import polars as pl

    plain, figures = data_table("", groups, styles), groups.columns[1:]
    columns = {
        str(place): pl.Series(row[1:], dtype=pl.Float64, strict=False)
        for place, row in enumerate(groups.iter_rows())
    }
    labels = dict(zip(columns, groups.to_series(), strict=True))
    rows = pl.DataFrame({"figure": plain.headings[1:], **columns})
    return ResultTable("", rows, labels, row_styles=[plain.style(name) or "money" for name in figures])


def group_tables(groups: ResultTable, labels: int, money_places: int) -> list[Element]:
    """Make tables of totals by group, each narrow enough for paper.

    The first `labels` columns name a group, and the last row is the total.
    """
    headings, rows = groups.headings, groups.cells(money_places, groups.rows.height)
    columns = [list(column) for column in zip(headings, *rows, strict=True)]
    names, figures = [[cell or "(empty)" for cell in column] for column in columns[:labels]], columns[labels:]
    blocks = _blocks(names, figures)
    joined = [", ".join(filter(str.strip, parts)) for parts in zip(*names, strict=True)]
    first, *others = (list(row) for row in zip(joined, *figures, strict=True))
    # Few groups with many figures read better with a column for each group.
    turned = [[first, *others]] if len(others) <= _MOST_ACROSS else _blocks([first], others)
    turn = len(turned) < len(blocks)
    grids = (zip(*block, strict=True) for block in (turned if turn else blocks))
    layout = "ln" if turn else "l" * labels + "n"
    return [table(header, rows, layout, total=not turn) for header, *rows in grids]


def _blocks(labels: list[list[str]], columns: list[list[str]]) -> list[list[list[str]]]:
    """The columns, each with its heading first, shared evenly among tables that all start with `labels`."""
    room = _LETTERS - sum(min(max(map(len, column)), _LONGEST_WORD) + 2 for column in labels)
    words = (word for heading, *cells in columns for word in (*heading.split(), *cells))
    tables = -(-len(columns) // max(room // (min(max(map(len, words)), _LONGEST_WORD) + 2), 2))
    across = -(-len(columns) // tables)
    return [[*labels, *columns[first : first + across]] for first in range(0, len(columns), across)]
