"""Keeping what has been worked out from a model for as long as the model lives, and no longer."""

from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

from ...specs.model.resolved import Model

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def kept_with_model(
    function: Callable[Concatenate[Model, Arguments], Result],
) -> Callable[Concatenate[Model, Arguments], Result]:
    """Cache a function of a model and of further arguments that can be hashed.

    The results are kept in the model, since a cache of recent models would keep their paths alive.
    """

    @wraps(function)
    def cached(model: Model, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        results: dict[object, Result] = vars(model).setdefault(function.__qualname__, {})
        if (key := (args, *kwargs.items())) not in results:
            results[key] = function(model, *args, **kwargs)
        return results[key]

    return cached
