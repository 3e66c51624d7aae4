"""Plain text for the terminal. Nothing in it is read as markup."""

import os
import sys
import textwrap
from collections.abc import Iterable
from typing import TextIO

from .. import ThieleError
from ..api.display.notes import shortened
from ..api.display.plain_text import columns as columns
from ..api.display.plain_text import printable as printable
from .progress import clock

_NOTE_WIDTH = 80
warnings_told: list[str] = []  # by the command that is running


def echo(text: str) -> None:
    """Write a result to standard output. A reader that has gone away, such as `head`, is no error."""
    try:
        with clock.paused():
            print(text.removesuffix("\n"), flush=True)
    except OSError as error:
        _silence(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            raise ThieleError(f"cannot write to standard output: {error.strerror}.") from None


def tell(text: str) -> None:
    """Write a note, warning or error to standard error."""
    try:
        with clock.paused():
            print(printable(text), file=sys.stderr, flush=True)
    except OSError:
        _silence(sys.stderr)


def tell_warning(text: str) -> None:
    """Write a warning to standard error, and keep it for the command's workbook or page."""
    warnings_told.append(text)
    tell(f"warning: {text}")


def tell_notes(notes: Iterable[str], in_full: bool = False) -> None:
    """Write notes to standard error, folded between words for a screen and on one line each for a log.

    Routine notes are put together as one, unless they are wanted `in_full`.
    """
    for note in notes if in_full else shortened(notes, "--notes says more."):
        text = printable(f"note: {note}")
        if sys.stderr.isatty():
            text = textwrap.fill(
                text, _NOTE_WIDTH, subsequent_indent=" " * 6, break_long_words=False, break_on_hyphens=False
            )
        tell(text)


def _silence(stream: TextIO) -> None:
    # Python flushes again on leaving, and would complain then.
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def decimals(figures: Iterable[float]) -> int:
    """Decimals that show ten digits of the largest figure, which is as far as the tolerance reaches."""
    largest = max((abs(figure) for figure in figures), default=0.0)
    return min(8, max(2, 10 - len(f"{largest:.0f}")))
