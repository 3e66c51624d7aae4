"""The leaves of an expression by which derivatives are taken: named numbers and named tables.

An input is opaque, as a policy field is. Nothing is folded or decided by its value, even if that is 0 or 1,
so a model has the same form for every value of its inputs.
"""

import numpy as np

from ..arrays import Floats
from .expression import Expr, NamedNumber, apply, node
from .operators import InputTable


def input_number(name: str, value: float) -> Expr:
    """Return the expression that reads the input `name`, whose value is the same for every policy."""
    return node("input", data=NamedNumber(name, float(value) + 0.0))


def input_table(name: str, values: Floats) -> InputTable:
    """Return a table of which every cell is an input. Tables of one name must have one shape."""
    return InputTable(np.array(values, dtype=float), name)


def take_input(table: InputTable, *indices: Expr | float) -> Expr:
    """Return the cell of an input table at whole indices from 0; missing outside the table."""
    return apply("take", *indices, data=table)


def is_input(expr: Expr) -> bool:
    """Whether the expression reads an input number, or a cell of an input table, and does nothing more."""
    return expr.op == "input" or isinstance(expr.data, InputTable)
