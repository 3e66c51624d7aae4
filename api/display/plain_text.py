"""Text for a terminal or a log. Nothing in it is read as markup."""

import re
from collections.abc import Iterable, Sequence

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Users' text with the characters that a terminal would obey written out."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def columns(rows: Iterable[Sequence[str]], *, left: int = 1, indent: str = "  ") -> str:
    """Aligned columns: the first `left` of them to the left, the rest to the right. Nothing is cut short."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join(cell.ljust(widths[i]) if i < left else cell.rjust(widths[i]) for i, cell in enumerate(row))
        for row in cells
    )
    return "\n".join((indent + line).rstrip() for line in lines)
