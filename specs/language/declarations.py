"""What a product's or a law's field accepts, read from its annotation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from functools import cache, cached_property
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import numpy as np
from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from ..arrays import Floats
from ..errors import ThieleError, show
from .base import is_number, translate
from .usual import Usual

_HUGE = 1e300
FREQUENCIES = {"yearly": 1, "annual": 1, "annually": 1, "half-yearly": 2, "quarterly": 4, "monthly": 12}


class Use(Enum):
    """Marks a field, in its `Annotated`, that needs more care than its type says."""

    CONSTANT = "it is compounded or read late, so it cannot change with time"
    INCREASE = "it is a yearly rate that `compounded` reads, so it may follow an index"
    FREQUENCY = "it is a number of times a year, so it may be a word such as monthly"
    LENGTH = "it is a number of years, so it cannot be a date on the policy's clock"
    GIVES_WAY = "specs may have a name like it of their own, which then keeps its meaning"
    OF_THE_RUN = "a run sets it, so a column of its name, or a field that the spec reads, is another"


@dataclass(frozen=True)
class Declaration:
    """One field of a product or a law: the values that it accepts, and the means to check them."""

    field: FieldInfo

    @cached_property
    def _members(self) -> list[Any]:
        return list(_members(self.field.annotation))

    @cached_property
    def numeric(self) -> bool:
        """Whether the field takes a number, and so a formula too."""
        return any(member in (float, int) or is_number(member) for member in self._members)

    @cached_property
    def uses(self) -> set[Use]:
        """The `Use` marks in the field's annotation."""
        return {mark for mark in _marks(self._annotation) if isinstance(mark, Use)}

    def usual(self, changes: bool) -> Usual | None:
        """The range outside which a value draws a warning; None if there is none. The last mark prevails.

        A value that `changes` with time is not refused for breaking the field's bounds, so those count too.
        """
        marks = [mark for mark in _marks(self._annotation) if isinstance(mark, Usual)]
        usual, (low, high) = marks[-1] if marks else None, self._interval
        if not changes or low > high or (low, high) == (-_HUGE, _HUGE):
            return usual
        usual = usual or Usual(unit="share" if high < 10 else None)
        return replace(usual, low=max(usual.low, low), high=min(usual.high, high))

    @cached_property
    def takes_text(self) -> bool:
        """Whether the annotation includes `str`."""
        return str in self._members

    @cached_property
    def takes_list(self) -> bool:
        """Whether the annotation includes a list or a tuple."""
        return any(get_origin(member) in (tuple, list) for member in self._members)

    @cached_property
    def words(self) -> list[str]:
        """The literal words that the field takes, such as "life" or "continuous"."""
        return [member for member in self._members if isinstance(member, str)]

    @cached_property
    def _annotation(self) -> Any:
        metadata = self.field.metadata
        return Annotated[self.field.annotation, *metadata] if metadata else self.field.annotation

    @cached_property
    def _one(self) -> TypeAdapter[Any]:
        return TypeAdapter(self._annotation)

    @cached_property
    def _many(self) -> TypeAdapter[Any]:
        return TypeAdapter(list[self._annotation])  # type: ignore[name-defined]

    def word(self, text: str) -> str | None:
        """The declared word that `text` spells, whatever its case or spacing; None if there is none."""
        return next((word for word in self.words if plain(word) == plain(text)), None)

    def spelt(self, text: str) -> float | str | None:
        """As `word`, but for a frequency "monthly" and its like give the number of times a year."""
        is_frequency = "continuous" in self.words or Use.FREQUENCY in self.uses
        return self.word(text) or (FREQUENCIES.get(plain(text)) if is_frequency else None)

    def validate(self, value: object, key: str) -> Any:
        """Convert a value as the field's annotation says, or raise a `ThieleError` at `key`."""
        try:
            return self._one.validate_python(value)
        except ValidationError as error:
            cause = translate(error, key)
            if self.numeric:  # beside a number, `str` only allows a formula
                cause.message = cause.message.replace(", or a string", "")
                if isinstance(value, int | float) and value / 100 < self._interval[1] < min(value, 10):
                    cause.message += f' For {show(value)}%, write {show(value / 100)} or "{show(value)}%".'
            raise cause from None

    @cached_property
    def _interval(self) -> tuple[float, float]:
        """The least and greatest of a range of numbers that are all accepted, so that pydantic is spared.

        The range is empty if the field has no plain bounds.
        """
        waiting: list[Any] = [self._one.core_schema]
        for schema in waiting:
            schema = schema[0] if isinstance(schema, tuple) else schema
            if schema["type"] in ("nullable", "union"):
                waiting += schema.get("choices") or [schema["schema"]]
            elif schema["type"] == "float" and "multiple_of" not in schema:
                low = max(schema.get("ge", -_HUGE), np.nextafter(schema.get("gt", -np.inf), np.inf))
                return low, min(schema.get("le", _HUGE), np.nextafter(schema.get("lt", np.inf), -np.inf))
        return np.inf, -np.inf

    def refused(self, values: Floats, key: str) -> dict[float, ThieleError]:
        """Those of the numbers that the field does not accept, each with the reason. NaN passes."""
        low, high = self._interval
        values = values[:1] if values.strides == (0,) else values
        numbers: list[float] = np.unique(values[(values < low) | (values > high)]).tolist()
        if not numbers:
            return {}
        try:
            self._many.validate_python(numbers)
        except ValidationError as error:
            errors = {}
            for place in {int(detail["loc"][0]) for detail in error.errors()}:
                try:
                    self.validate(numbers[place], key)
                except ThieleError as cause:
                    errors[numbers[place]] = cause
            return errors
        return {}


def plain(word: str) -> str:
    """Normalise a word for comparison: lower case, with hyphens for spaces and underscores."""
    return "-".join(word.casefold().replace("_", " ").split())


def _members(annotation: Any) -> Iterator[Any]:
    """Yield the types and literal values of which an annotation is the union."""
    origin, args = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        yield from _members(args[0])
    elif origin in (Union, UnionType):
        for arg in args:
            yield from _members(arg)
    else:
        yield from args if origin is Literal else [annotation]


def _marks(annotation: Any) -> Iterator[object]:
    """Yield the metadata of every `Annotated` in an annotation, that of the inner types first."""
    for arg in get_args(annotation):
        yield from _marks(arg)
    yield from getattr(annotation, "__metadata__", ())


@cache
def declarations(model: type[BaseModel]) -> dict[str, Declaration]:
    """The declaration of each field of a product or a law, by name."""
    return {name: Declaration(field) for name, field in model.model_fields.items()}
