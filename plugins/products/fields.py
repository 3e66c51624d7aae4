"""Kinds of field that several products have."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from ...specs import limits
from ...specs.errors import show
from ...specs.language.contract import PAID
from ...specs.language.declarations import Use
from ...specs.language.usual import GROWTH, LIFETIME, NOT_NEGATIVE, Usual

Amount = Annotated[float, Field(ge=0)]
SignedAmount = Annotated[float, NOT_NEGATIVE]  # a negative one is valued, with a warning
Years = Annotated[float, Field(ge=0, le=limits.TERM), LIFETIME]
Length = Annotated[Years, Use.LENGTH]
Guarantee = Annotated[Length, Usual(high=50, unit="years")]
# The upper bounds catch a percentage written without its sign.
Share = Annotated[float, Field(ge=0, le=1)]
Multiple = Annotated[float, Field(ge=0, le=2)]
Return = Annotated[float, Field(gt=-1, lt=1), GROWTH]
Growth = Annotated[Return, Use.CONSTANT]
Increase = Annotated[Return, Use.INCREASE]  # for `compounded` and `revalued` in formulas
Instalments = Annotated[float, Field(gt=0, le=limits.FREQUENCY), Use.FREQUENCY]
Frequency = Instalments | Literal["continuous"]
Timing = Literal["advance", "arrears", "middle"]
ClaimTiming = Literal[PAID]  # type: ignore[valid-type]


def _split(words: Any) -> Any:
    # A cell of a policy file, or --set, holds the list as text.
    return [word.strip() for word in words.split(",")] if isinstance(words, str) else words


def _distinct_words(words: tuple[str, ...]) -> tuple[str, ...]:
    if not words:
        raise ValueError("the list is empty. Give at least one name.")
    for word in words:
        if not re.fullmatch(r"[^\W\d]\w*", word):
            raise ValueError(
                f'{show(word)} cannot begin a field\'s name. Use one word, such as "ill_health".'
            )
        if words.count(word) > 1:
            raise ValueError(f"{show(word)} is listed twice. Remove one.")
    return words


Words = Annotated[
    tuple[str, ...],
    BeforeValidator(_split, json_schema_input_type=str | list[str]),
    AfterValidator(_distinct_words),
]
"""Names from which the names of further fields and basis entries are made."""
