"""The error and the warning that bad input causes, and helpers that word their messages."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike, fspath
from pathlib import Path

from .spelling import meant
from .vocabulary import UNITS


class ThieleError(Exception):
    """The error for bad input. It gives the file, line and key where they are known, and the way out.

    Where several faults were found at once, the rest are in `others`, and each has a line of the text.
    """

    def __init__(
        self,
        message: str,
        *,
        key: str | None = None,
        file: str | PathLike[str] | None = None,
        line: int | None = None,
    ) -> None:
        super().__init__(message)
        self.message = message
        self.key = key
        self.file = None if file is None else fspath(file)
        self.line = line
        self.others: list[ThieleError] = []

    def __str__(self) -> str:
        place = self.file
        if self.line:
            place = f"{self.file}:{self.line}" if self.file else f"line {self.line}"
        text = ": ".join(piece for piece in (place, self.key, self.message) if piece)
        return "\n".join([text, *map(str, self.others)])


def together(errors: Iterable[ThieleError]) -> ThieleError:
    """Combine one or more errors into the first of them, with the rest in its `others`."""
    first, *rest = [fault for error in errors for fault in (error, *error.others)]
    for error in rest:
        error.others = []
    first.others = rest
    return first


class ThieleWarning(UserWarning):
    """The warning for input that is legal, but is probably not what was meant."""


@contextmanager
def at_key(key: str) -> Iterator[None]:
    """Give `key` to any error raised inside that has none. A file and line that it names stay in its text."""
    try:
        yield
    except ThieleError as error:
        if error.key is not None:
            raise
        raise ThieleError(str(error), key=key) from None


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Ask whether `word` stands for one of the `known` names, with a space after; "" if none is sure."""
    names = [f'"{name}"' + (f" ({UNITS[name]})" if name in UNITS else "") for name in meant(word, known)]
    listed = " or ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    return f"Did you mean {listed}? " if names else ""


def suggest(word: str, known: Iterable[str], plural: str = "Known") -> str:
    """Name what `word` stands for, if that is sure, and list up to 40 of the `known` names under `plural`.

    For example: `Did you mean "sick"? States: healthy, sick.`
    """
    names = list(known)
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return f"{did_you_mean(word, names)}{plural}: {listed or 'none'}."


def show(value: object) -> str:
    """Spell a value for a message as a spec would write it, in at most 120 characters."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.12g}"
    text = f'"{value}"' if isinstance(value, str) else str(value)
    return text if len(text) <= 120 else text[:117] + "..."


def shorten(path: Path) -> str:
    """Spell a path relative to the working folder if it lies there, and otherwise as it is."""
    try:
        return str(path.relative_to(Path.cwd()))
    except (ValueError, OSError):
        return str(path)
