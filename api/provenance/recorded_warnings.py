"""Keeping the warnings of a run, so that its page or workbook can show them too."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ...specs.errors import ThieleWarning


@contextmanager
def recorded_warnings() -> Iterator[Callable[[], list[str]]]:
    """Yield a function that lists the distinct texts of Thiele's warnings so far.

    On leaving, each distinct warning is passed on to the caller as usual.
    """
    caught: list[warnings.WarningMessage] = []

    def texts() -> list[str]:
        return list(dict.fromkeys(str(each.message) for each in caught if each.category is ThieleWarning))

    try:
        with warnings.catch_warnings(record=True, action="always", category=ThieleWarning) as caught:
            yield texts
    finally:
        for warning in {str(warning.message): warning for warning in caught}.values():
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
