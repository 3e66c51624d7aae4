"""The formula language's operators and functions, on numbers and on text."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ..errors import ThieleError, did_you_mean, show, suggest
from ..language.formula import COMPARISONS, Syntax
from ..language.product import usual_sex
from ..model import operations as ops
from ..model.expression import NEVER, ONE, ZERO, Expr, apply, const
from .fields import RowFault


@dataclass(frozen=True)
class TextValue:
    """Text as a value in a formula: quoted in place, or held by a field."""

    text: str
    name: str = field(default="", compare=False)  # of the field that holds it
    from_row: bool = field(default=False, compare=False)
    choices: tuple[str, ...] = field(default=(), compare=False)  # all that the field can hold, if it says


Value = Expr | TextValue


def number(value: Value, key: str | None = None) -> Expr:
    """Take a value as a number, where a field's "life" is infinite. Other text is refused, at its field."""
    if isinstance(value, Expr):
        return value
    if value.text == "life" and value.name:
        return NEVER
    if value.from_row:
        raise RowFault(f"{show(value.text)} should be a number. Correct the cell.", key=value.name)
    key = f"policy.{value.name}" if value.name else key
    if guess := did_you_mean(value.text, ["solve", "life"]):
        raise ThieleError(f"{show(value.text)} is not a number. {guess.strip()}", key=key)
    raise ThieleError(
        f"{show(value.text)} is text, but a number is needed. Write a number, or a formula of known names.",
        key=key,
    )


def is_about_sex(names: str) -> bool:
    """Whether the names of some fields or columns show that they hold a sex."""
    return re.search("(?i)sex|gender", names) is not None


def same_text(one: str, other: str, about: str = "sex") -> bool:
    """Compare text in any case, and any usual spelling of a sex. "W" is "F" only if `about` names a sex."""
    one, other = one.strip().casefold(), other.strip().casefold()
    if len(one) == len(other) == 1 and not is_about_sex(about):
        return one == other
    return usual_sex(one) == usual_sex(other)


def as_number(text: str) -> float | None:
    """The finite number that a key such as "30" or "true" stands for, or None."""
    try:
        value = float({"true": "1", "false": "0"}.get(text.casefold(), text))
    except ValueError:
        return None
    return value if abs(value) < float("inf") else None


_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "**": "pow"}


def operate(symbol: str, operands: Sequence[Syntax], resolve: Callable[[Syntax], Value]) -> Value:
    """Apply an operator. Only operands that can matter are resolved, so an unread field need not be given."""
    if symbol in COMPARISONS:
        return compare(symbol, resolve(operands[0]), resolve(operands[1]))
    first = number(resolve(operands[0]))
    if symbol in _ARITHMETIC:
        return apply(_ARITHMETIC[symbol], first, number(resolve(operands[1])))
    if symbol == "neg":
        return -first
    holds = ops.truth(first)
    if symbol == "not":
        return 1 - holds
    if symbol == "if":
        if holds.constant is not None:
            return resolve(operands[1] if holds is ONE else operands[2])
        return ops.choose(holds, number(resolve(operands[1])), number(resolve(operands[2])))
    if holds is (ZERO if symbol == "and" else ONE):
        return holds
    second = ops.truth(number(resolve(operands[1])))
    return ops.choose(holds, second, 0) if symbol == "and" else ops.choose(holds, 1, second)


def compare(symbol: str, left: Value, right: Value) -> Expr:
    """Compare two values, giving an expression that is 1 or 0. Only == and != take text."""
    if symbol in ("==", "!="):
        same = _same(left, right)
        return same if symbol == "==" else 1 - same
    x, y = number(left), number(right)
    x, y = (x, y) if symbol.startswith("<") else (y, x)
    return ops.at_most(x, y) if symbol.endswith("=") else ops.less(x, y)


def _same(left: Value, right: Value) -> Expr:
    if isinstance(left, TextValue) and isinstance(right, TextValue):
        for one, word in ((left, right), (right, left)):
            if one.choices and not any(same_text(word.text, choice) for choice in one.choices):
                known = suggest(word.text, one.choices, "Choices")
                if word.from_row:
                    raise RowFault(f"{show(word.text)} is not known here. {known}", key=word.name)
                if word.name:
                    continue
                raise ThieleError(f"{one.name} is never {show(word.text)}. {known}")
        return const(same_text(left.text, right.text, f"{left.name} {right.name}"))
    if isinstance(left, Expr) and isinstance(right, Expr):
        return ops.equal(left, right)
    text, other = (left, right) if isinstance(left, TextValue) else (right, left)
    assert isinstance(text, TextValue)
    if text.name and text.text != "life" and as_number(text.text) is None:
        number(text)  # a field's text compared with a number is a slip, not a "no"
    meant = float("inf") if text.text == "life" else as_number(text.text)
    return ZERO if meant is None else ops.equal(number(other), meant)


def call_function(name: str, arguments: Sequence[Expr]) -> Expr:
    """Apply one of the language's `FUNCTIONS`, refusing a wrong number of arguments."""
    count = len(arguments)
    if name in ("min", "max"):
        if count < 2:
            raise ThieleError(f"{name} takes two values or more. Write {name}(a, b).")
        return ops.least(*arguments) if name == "min" else ops.greatest(*arguments)
    if name == "round" and count in (1, 2):
        return ops.rounded(*arguments)
    if count != 1:
        wanted = "round(x, digits)" if name == "round" else f"{name}(x)"
        raise ThieleError(f"{name} is given {count} values. Write {wanted}.")
    if name in ("floor", "ceil"):
        return ops.floor(arguments[0]) if name == "floor" else ops.ceil(arguments[0])
    return apply(name, arguments[0])
