"""Changing the expressions of a model, wherever in it they are held."""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

from ...specs.model.expression import Expr, apply

Holder = TypeVar("Holder")


def rewritten(holder: Holder, change: Callable[[Expr], Expr]) -> Holder:
    """Return a model or an expression with `change` made to every subexpression, the innermost first.

    It reaches into integrals, accounts and the models of other bases. What is shared stays shared, and what
    does not change stays the same object.
    """
    return rewritten_from(holder, lambda expr, _: change(expr))


def rewritten_from(holder: Holder, change: Callable[[Expr, Expr], Expr]) -> Holder:
    """Do as `rewritten` does, but give `change` each subexpression both as it has become and as it was."""
    done: dict[int, tuple[Any, Any]] = {}  # each original is kept, so that its id is not used again

    def visit(part: Any) -> Any:
        if id(part) not in done:
            done[id(part)] = part, rebuilt(part)
        return done[id(part)][1]

    def rebuilt(part: Any) -> Any:
        if isinstance(part, Expr):
            args, data = visit(part.args), visit(part.data) if part.operator.by_solver else part.data
            same = args is part.args and data is part.data
            return change(part if same else apply(part.op, *args, data=data), part)
        if isinstance(part, tuple):
            items = list(map(visit, part))
            if all(new is old for new, old in zip(items, part, strict=True)):
                return part
            return type(part)(*items) if hasattr(part, "_fields") else tuple(items)
        if isinstance(part, Mapping):
            changes = _changes(part, visit)
            return {**part, **changes} if changes else part
        if is_dataclass(part) and not isinstance(part, type):
            changes = _changes({each.name: getattr(part, each.name) for each in fields(part)}, visit)
            return replace(part, **changes) if changes else part
        return part

    result: Holder = visit(holder)
    return result


def _changes(parts: Mapping[Any, Any], visit: Callable[[Any], Any]) -> dict[Any, Any]:
    return {key: new for key, part in parts.items() if (new := visit(part)) is not part}
