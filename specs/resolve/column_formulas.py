"""A field that `[portfolio]` works out from a policy file's columns."""

from collections.abc import Callable, Mapping

import numpy as np

from ..errors import ThieleError, show
from ..language.formula import Call, Name, Operation, Syntax, names_in
from ..model.evaluation import Evaluator, Policies
from ..model.expression import const, field
from ..model.tables import Column
from .names import FUNCTIONS
from .operators import TextValue, Value, call_function, number, operate

NO_NUMBER = "a result that is no number"  # stands in the cell, to be refused only where it is needed


def column_formula(tree: Syntax, read: Callable[[str], Column], size: int) -> Column:
    """Evaluate a formula on `size` rows of the columns that `read` gives by name.

    A cell that is empty, or is text where a number is needed, passes to the result, so that it is refused
    only if the field is read.
    """
    if isinstance(tree, Operation) and tree.symbol == "if" and _has_word(tree):
        return _chosen(*(column_formula(subtree, read, size) for subtree in tree.operands))
    columns = {name: read(name) for name in names_in(tree) if name not in FUNCTIONS}
    codes = [column.codes for column in columns.values() if column.codes is not None]
    if not codes:
        return _on_like_rows(tree, columns, size)
    numbers, word_codes, words = np.empty(size), np.empty(size, np.intp), dict[str, int]()
    order = np.lexsort(codes)
    for rows in np.split(order, np.flatnonzero(np.diff(np.array(codes)[:, order]).any(axis=0)) + 1):
        alike = {
            name: Column(each.numbers[rows], None if each.codes is None else each.codes[rows], each.words)
            for name, each in columns.items()
        }
        part = _on_like_rows(tree, alike, len(rows))
        renumbered = np.array([*(words.setdefault(word, len(words)) for word in part.words), -1])
        numbers[rows], word_codes[rows] = part.numbers, -1 if part.codes is None else renumbered[part.codes]
    return Column(numbers, word_codes if words else None, tuple(words))


def _on_like_rows(tree: Syntax, columns: Mapping[str, Column], size: int) -> Column:
    """Evaluate a formula on rows in which each column has only numbers, or only one word."""
    cells = {name: column.cell(0) for name, column in columns.items()}

    def resolve(subtree: Syntax) -> Value:
        match subtree:
            case Name(name) if name in cells:
                cell = cells[name]
                return TextValue(cell, name) if isinstance(cell, str) else field(name)
            case Name(name):
                return call_function(name, [])
            case Call(name, arguments):
                if name not in FUNCTIONS:
                    raise ThieleError(
                        f"{show(name)} is a column and takes no brackets. To multiply, write *."
                    )
                return call_function(name, [number(resolve(argument)) for argument in arguments])
            case Operation(symbol, operands):
                return operate(symbol, operands, resolve)
        return TextValue(subtree) if isinstance(subtree, str) else const(subtree)

    try:
        value = resolve(tree)
    except ThieleError as error:
        blamed = cells.get((error.key or "").removeprefix("policy."))
        if not isinstance(blamed, str):
            raise
        value = TextValue(blamed)
    if isinstance(value, TextValue):
        return Column(np.full(size, np.nan), np.zeros(size, np.intp), (value.text,))
    policies = Policies(size, {name: column.numbers for name, column in columns.items()})
    numbers = np.ascontiguousarray(Evaluator(policies).full(value), float)
    if (finite := np.isfinite(numbers)).all():
        return Column(numbers)
    return Column(np.where(finite, numbers, np.nan), np.where(finite, -1, 0), (NO_NUMBER,))


def _has_word(tree: Syntax) -> bool:
    """Whether the formula is quoted text, or may choose some."""
    match tree:
        case Operation("if", (_, *branches)):
            return any(map(_has_word, branches))
    return isinstance(tree, str)


def _chosen(condition: Column, then: Column, otherwise: Column) -> Column:
    """Row by row, one of two columns that may hold words. A word in the condition passes to the result."""
    columns = (condition, then, otherwise)
    choice = np.where(np.isnan(condition.numbers), 0, np.where(condition.numbers != 0, 1, 2))
    words = tuple(dict.fromkeys(word for column in columns for word in column.words))
    codes = [
        np.array([*map(words.index, column.words), -1])[-1 if column.codes is None else column.codes]
        for column in columns
    ]
    return Column(np.choose(choice, [column.numbers for column in columns]), np.choose(choice, codes), words)
