"""The one error that bad input causes, and the words that help a user out of it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from os import PathLike, fspath
from pathlib import Path


class ThieleError(Exception):
    """Bad input. Reads `file:line: key: what is wrong and the way out`, leaving out what is not known.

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
        own = ": ".join(part for part in (place, self.key, self.message) if part)
        return "\n".join([own, *map(str, self.others)])


def together(errors: Iterable[ThieleError]) -> ThieleError:
    """One error that reports all of these, of which there is at least one."""
    first, *rest = [each for error in errors for each in (error, *error.others)]
    for error in rest:
        error.others = []
    first.others = rest
    return first


class ThieleWarning(UserWarning):
    """Something legal that is probably not what was meant."""


@contextmanager
def at_key(key: str) -> Iterator[None]:
    """Give `key` to errors raised inside that have none; one about another file keeps its place too."""
    try:
        yield
    except ThieleError as error:
        if error.key is not None:
            raise
        raise ThieleError(str(error), key=key) from None


def suggest(word: str, known: Iterable[str], plural: str = "Known") -> str:
    """A near miss if there is one, then what there is: `Did you mean "sick"? States: healthy, sick.`"""
    names = list(known)
    folded = {name.casefold(): name for name in names}
    near = get_close_matches(word.casefold(), folded, n=1)
    guess = f'Did you mean "{folded[near[0]]}"? ' if near else ""
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return f"{guess}{plural}: {listed or 'none'}."


def show(value: object) -> str:
    """A value as the user would have written it, cut short if it is long."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.12g}"
    text = f'"{value}"' if isinstance(value, str) else str(value)
    return text if len(text) <= 120 else text[:117] + "..."


def shorten(path: Path) -> str:
    """A path as the user would have typed it: from the working folder, if it lies in there."""
    try:
        return str(path.relative_to(Path.cwd()))
    except (ValueError, OSError):
        return str(path)
