"""Text files: CSV with any usual separator, and columns aligned with spaces."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from ...specs.errors import ThieleError
from ...specs.files.sheets.blocks import is_figure
from ...specs.files.sheets.encoding import find_encoding, open_text
from ...specs.language.formats import Row, Sheet, TableFormat
from ...specs.language.sources import FileOptions
from .delimited import batches, lines_of, records

if TYPE_CHECKING:
    import polars as pl

_DECLARED = re.compile(r'"?sep=([^\w"])"?[,;\t]*\n?', re.IGNORECASE)
_WORD, _PHRASE = re.compile(r'"[^"]*"|\S+'), re.compile(r"\S+(?: \S+)*")


class PlainText(TableFormat):
    """Delimited or aligned text, which is also tried for any file that no other format recognises."""

    name = "text"

    def sheets(self, path: Path, options: FileOptions) -> list[Sheet]:
        """The file as one sheet, split at the separator that is given, declared in it or guessed."""
        encoding = find_encoding(path, options.encoding)
        with open_text(path, encoding) as file:
            sample = list(islice(lines_of(file), 300))
        if sample and re.match(r"\s*<(!doctype|html|\?xml|table)", "".join(sample[:5]), re.IGNORECASE):
            raise ThieleError("this is a web page or XML, not a table. Save the table as CSV or xlsx.")
        declared = _DECLARED.fullmatch(sample[0]) if sample else None
        separator = options.separator or (declared[1] if declared else find_separator(sample))

        def rows() -> Iterator[Row]:
            with open_text(path, encoding) as file:
                if separator == " ":
                    yield from _aligned(lines_of(file), sample)
                    return
                for line, cells, _ in records(lines_of(file), separator):
                    yield line, [] if declared and line == 1 else cells

        def fast(after: int, width: int, padded: int) -> "Iterator[pl.DataFrame]":
            with open_text(path, encoding) as file:
                yield from batches(file, separator, after, width, padded)

        return [Sheet(rows, separator=separator, batches=None if separator == " " else fast)]


def find_separator(sample: list[str]) -> str:
    """The mark that cuts the most lines into the same number of cells."""
    lines = [re.sub(r'"[^"]*"', "0", line).strip("\n ") for line in sample if line.strip()]
    if not any(mark in line for line in lines for mark in "\t;| "):  # which spares a search of long lines
        return ","

    def score(separator: str) -> int:
        if separator == " ":
            split = [line.split() for line in lines if not re.search(r"[;|]|,(?!\d)|(?<!\d),", line)]
            counts = Counter(len(cells) - 1 for cells in split if any(map(is_figure, cells)))
            del counts[0]
            if not counts:
                return 0
            usual, line_count = counts.most_common(1)[0]
            return line_count + any(len(cells) > usual and not any(map(is_figure, cells)) for cells in split)
        # A comma in "40;0,001" is a decimal mark.
        rivals = r"\d *[;\t|] *[-\d]|\d  +\d" if separator == "," else "$^"
        counts = Counter(line.count(separator) for line in lines if not re.search(rivals, line))
        del counts[0]
        usual = max(counts.values(), default=0)
        return usual if separator == "," else max(usual, counts.total() - 1)

    best = max("\t;|, ", key=score)
    return best if score(best) else ","


def _aligned(lines: Iterator[str], sample: list[str]) -> Iterator[Row]:
    """The rows of a file whose columns are aligned with spaces, as its first lines in `sample` show."""
    split = [list(_WORD.finditer(line.expandtabs())) for line in sample]
    figured = [words for words in split if any(is_figure(word[0]) for word in words)]
    width = Counter(map(len, figured)).most_common(1)[0][0] if figured else 1
    full = [words for words in figured if len(words) == width]
    edges = [
        (min(words[n].start() for words in full), max(words[n].end() for words in full))
        for n in range(width if full else 0)
    ]
    for number, line in enumerate(lines, start=1):
        line = line.expandtabs()
        words, phrases = list(_WORD.finditer(line)), list(_PHRASE.finditer(line))
        if len(words) == width or len(phrases) == width:
            yield number, [word[0].strip('"') for word in (words if len(words) == width else phrases)]
        elif 2 * sum(is_figure(word[0]) for word in words) < max(len(words), 1):
            yield number, [line.strip()]
        else:
            yield number, _placed(words, edges, number)


def _placed(words: list[re.Match[str]], edges: list[tuple[int, int]], line: int) -> list[str]:
    """A row with empty cells: each word goes to the column that it stands under."""
    if len(words) > len(edges):
        return [word[0] for word in words]
    cells = [""] * len(edges)
    for word in words:
        under = [n for n, (start, end) in enumerate(edges) if word.start() < end and word.end() > start]
        if len(under) != 1 or cells[under[0]]:
            raise ThieleError(
                f"the row has {len(words)} cells where others have {len(edges)}, and they do not line up. "
                "Fill in the empty ones.",
                line=line,
            )
        cells[under[0]] = word[0]
    return cells
