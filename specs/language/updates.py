"""`[[update]]`: assignments to accounts, made in order on dates."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from ..errors import ThieleError, show
from .base import BadKey, Formula, Frozen, Names, Time
from .formula import parse

_ASSIGNMENT = re.compile(r"\s*([^\W\d]\w*)\s*=(?!=)(.*\S.*)", re.DOTALL)


def split_assignment(text: str) -> tuple[str, str]:
    """Split `"fund = fund - fee"` into the account's name and the formula, or raise a `ValueError`."""
    if not (match := _ASSIGNMENT.fullmatch(text)):
        raise ValueError(f'{show(text)} is not an assignment. Write it as in "fund = fund - fee".')
    return match[1], match[2].strip()


def _assignments(texts: tuple[str, ...]) -> tuple[str, ...]:
    if not texts:
        raise ValueError('the list is empty. Write an assignment, as in "fund = fund - fee".')
    for text in texts:
        try:
            parse(split_assignment(text)[1])
        except ThieleError as error:
            raise ValueError(error.message) from None
    return texts


class Update(Frozen):
    """Assignments to accounts, made in order on each of some dates, just after the accounts' own changes."""

    set: Annotated[Names, AfterValidator(_assignments)] = Field(
        description='An assignment, "account = formula", or a list that is made in order.'
    )
    at: Time | None = Field(None, description="The time at which it is made, if it is made only once.")
    frequency: Formula | None = Field(None, description="How many times a year it is made; by default 1.")
    timing: str | None = Field(
        None,
        description="With arrears it comes before a date's payments and transitions. With advance, the "
        "default, or middle it comes after them.",
    )
    start: Time | None = Field(None, description="The time at which the updates start; by default entry.")
    end: Time | None = Field(None, description="The time at which they end; by default the end of the term.")

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        for key in ("frequency", "start", "end") if self.at is not None else ():
            if getattr(self, key) is not None:
                raise BadKey(key, "this key has no meaning beside at. Remove one of them.")
        return self


def assignments_of(update: Update) -> list[tuple[str, str]]:
    """Give the name of the account and the formula of each assignment, in order."""
    return [split_assignment(text) for text in update.set]
