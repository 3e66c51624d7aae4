"""What the language's models share: frozen data, the kinds of value, and plain validation errors."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    model_validator,
)
from pydantic_core import ErrorDetails

from ..errors import ThieleError, show, suggest, together
from ..spelling import meant
from .formula import parse

_MOST_FAULTS = 20


class Frozen(BaseModel):
    """Immutable data that refuses unknown keys."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        defer_build=True,
        use_attribute_docstrings=False,
        validate_by_name=True,
    )

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Restore a pickle, giving its default to any key that the release which saved it lacked."""
        super().__setstate__(state)
        for name, field in type(self).model_fields.items():
            if name not in self.__dict__ and not field.is_required():
                self.__dict__[name] = field.get_default(call_default_factory=True)

    @model_validator(mode="wrap")
    @classmethod
    def _name_unknown_keys(cls, data: Any, handler: Any) -> Self:
        # pydantic's own error does not say which keys there are.
        try:
            valid: Self = handler(data)
        except ValidationError as error:
            details = error.errors()
            unknown = [d for d in details if d["type"] == "extra_forbidden" and len(d["loc"]) == 1]
            if not unknown:
                raise
            keys = [field.alias or name for name, field in cls.model_fields.items()]
            words = [str(detail["loc"][0]) for detail in unknown]
            # A misspelt key is one fault, not also a missing one.
            misspelt = [(key,) for word in words for key in meant(word, keys)]
            rest = [
                d
                for d in details
                if d not in unknown and not (d["type"] == "missing" and d["loc"] in misspelt)
            ]
            named = [
                ((word,), f"unknown key. {suggest(word, keys, 'Keys')}") for word in words[:_MOST_FAULTS]
            ]
            raise _Faults([*named, *_faults(rest)]) from None
        return valid


_Fault = tuple[tuple[str | int, ...], str]


class _Faults(ValueError):
    """Several faults of one model, each with its place."""

    def __init__(self, faults: list[_Fault]) -> None:
        super().__init__(" ".join(f"{join_key('', place)}: {message}" for place, message in faults))
        self.faults = faults


class BadKey(ValueError):
    """Raised by a model's validator to blame one of its keys."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def is_number(value: object) -> bool:
    """Whether the value is a real number. True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def _formula(value: Any) -> float | str:
    if is_number(value):
        if not abs(value) < 1e150:
            fault = "too large. Keep it below 1e150" if abs(value) < float("inf") else "not a finite number"
            raise ValueError(f"{show(value)} is {fault}.")
        return value if isinstance(value, int) else float(value)
    if not isinstance(value, str):
        raise ValueError(f'{show(value)} is not a number or a formula. Write 0.03, "3%" or "0.01 * age".')
    try:
        parse(value)
    except ThieleError as error:
        raise ValueError(error.message) from None
    return value


def _quantity(value: Any) -> "float | str | tuple[float | str, ...]":
    if isinstance(value, list | tuple):
        if not value:
            raise ValueError("the list is empty. Give one entry for each policy year.")
        return tuple(_formula(entry) for entry in value)
    return _formula(value)


Formula = Annotated[float | str, PlainValidator(_formula, json_schema_input_type=float | str)]
"""A number, a percentage such as "3.5%", or a formula."""

Quantity = Annotated[
    float | str | tuple[float | str, ...],
    PlainValidator(_quantity, json_schema_input_type=float | str | list[float | str]),
]
"""A formula, or a list of them read by policy year."""

QUANTITY: TypeAdapter[Quantity] = TypeAdapter(Quantity)


class AtAge(Frozen):
    """The time at which the first life reaches an age."""

    age: Formula


def _time(value: Any) -> "float | str | AtAge":
    return AtAge.model_validate(value) if isinstance(value, Mapping | AtAge) else _formula(value)


Time = Annotated[float | str | AtAge, PlainValidator(_time, json_schema_input_type=float | str | AtAge)]
"""Years since entry, or `{ age = 65 }`."""

Names = Annotated[
    tuple[str, ...],
    BeforeValidator(lambda v: (v,) if isinstance(v, str) else v, json_schema_input_type=str | list[str]),
]
"""One name or a list of them."""

M = TypeVar("M", bound=BaseModel)


def validate(model: type[M], data: object, key: str = "") -> M:
    """Validate `data` as `model`, or raise a `ThieleError` whose keys begin with `key`."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise translate(error, key) from None


def translate(error: ValidationError, key: str = "") -> ThieleError:
    """Turn pydantic's error into a `ThieleError` of up to 20 faults, whose keys begin with `key`."""
    faults = _faults(error.errors())[:_MOST_FAULTS]
    return together(ThieleError(message, key=join_key(key, place) or None) for place, message in faults)


def _faults(details: Sequence[ErrorDetails]) -> list[_Fault]:
    by_place: dict[tuple[str | int, ...], list[ErrorDetails]] = {}
    for detail in details:
        by_place.setdefault(tuple(_place(detail)), []).append(detail)
    faults: list[_Fault] = []
    for place, (first, *others) in by_place.items():
        cause = first.get("ctx", {}).get("error")
        # A union fails once for each of its members: one value, several things that it could have been.
        wanted = [_wanted(detail) for detail in (first, *others) if "error" not in detail.get("ctx", {})]
        if isinstance(cause, _Faults):
            faults += [((*place, *inner), message) for inner, message in cause.faults]
        elif len(wanted) > 1:
            faults.append((place, f"{show(first['input'])} should be {', or '.join(dict.fromkeys(wanted))}."))
        else:
            faults.append((place, _complaint(first)))
    return faults


def join_key(key: str, parts: Sequence[str | int]) -> str:
    """Extend a key by names and list indices, as in `transition[2].move`. Index 0 is written as 1."""
    for part in parts:
        key += f"[{part + 1}]" if isinstance(part, int) else f".{part}" if key else part
    return key


_UNION_MEMBER = re.compile(r"(constrained-\w+|float|int|str|bool|date|[\w-]+\[.*\])$")


def _place(detail: ErrorDetails) -> list[str | int]:
    place = [p for p in detail["loc"] if isinstance(p, int) or not _UNION_MEMBER.match(p)]
    cause = detail.get("ctx", {}).get("error")
    return [*place, cause.key] if isinstance(cause, BadKey) else place


def _wanted(detail: ErrorDetails) -> str:
    text = detail["msg"].removeprefix("Input should be ").split(", unable")[0].replace("valid ", "")
    text = re.sub(r"a integer.*", "a whole number", text)
    return re.sub(r"a dictionary.*", "a table", text).replace("tuple", "list").replace("'", '"')


def _complaint(detail: ErrorDetails) -> str:
    cause = detail.get("ctx", {}).get("error")
    if isinstance(cause, Exception):
        return str(cause)
    if detail["type"] == "missing":
        return "this key is needed. Add it."
    if detail["msg"].startswith("Input should be "):
        return f"{show(detail['input'])} should be {_wanted(detail)}."
    return f"{show(detail['input'])}: {detail['msg']}."
