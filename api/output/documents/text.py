"""A result as text for a terminal."""

import textwrap
from collections.abc import Iterator

from ...display.description import ResultDocument, ResultTable
from ...display.plain_text import columns, printable

_WIDTH = 110  # characters, past which a table's columns continue below it
_MOST_ROWS = 200


def as_text(document: ResultDocument) -> str:
    """Lay out the heading, the headline figures and the tables. Warnings and notes are left to the caller."""
    parts = [printable("\n".join(filter(None, (document.heading, document.subject))))]
    if document.headlines:
        parts.append(columns(document.headline_texts()))
    money_places = document.money_places()
    for table in document.shown_tables:
        lines = [printable(table.title), "\n\n".join(_blocks(table, money_places))]
        if table.rows.height > _MOST_ROWS:
            lines.append(f"  These are the first {_MOST_ROWS} of {table.rows.height:,} rows.")
        if table.note:
            lines.append(textwrap.indent(textwrap.fill(printable(table.note), _WIDTH - 12), "  "))
        parts.append("\n".join(lines))
    return "\n\n".join(parts)


def _blocks(table: ResultTable, money_places: int) -> Iterator[str]:
    """Yield the table in blocks of columns that a screen can hold, each of which repeats the rows' labels."""
    table = table.for_reading()
    rows = [table.headings, *table.cells(money_places, _MOST_ROWS)]
    is_text = [table.is_text(name) for name in table.rows.columns]
    labels = is_text.index(False) if False in is_text else len(is_text)
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    repeated = list(range(max(labels, 1)))
    blocks = [list(repeated)]
    for place in range(len(repeated), len(widths)):
        if len(blocks[-1]) > len(repeated) and sum(widths[n] for n in (*blocks[-1], place)) > _WIDTH:
            blocks.append(list(repeated))
        blocks[-1].append(place)
    for block in blocks:
        yield columns(([row[place] for place in block] for row in rows), left=labels)
