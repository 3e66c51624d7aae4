"""A law as a force, where Python code reads its parameters and no formula shows how they act."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..language.law import Law
from ..model import operations as ops
from ..model.expression import Expr, apply
from .tracing import InputTracer

_NUDGE = 1e-4  # relative; the error of the five-point difference is of its fourth power


@dataclass(frozen=True, eq=False)
class _Intensity:
    """A law as a function of age or, if a `parameter` is named, that function's derivative by it.

    Two are equal if their laws are, so that they make one expression.
    """

    law: Law
    parameter: str = ""

    def __eq__(self, other: object) -> bool:
        same_kind = isinstance(other, _Intensity) and type(other.law) is type(self.law)
        return same_kind and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(type(self.law))

    def __call__(self, age: Floats) -> Floats:
        if not self.parameter:
            return np.broadcast_to(self.law.intensity(age), np.shape(age))
        value = getattr(self.law, self.parameter)
        step = _NUDGE * (abs(value) or 1e-3)
        far_down, down, up, far_up = (
            _Intensity(self.law.model_copy(update={self.parameter: value + steps * step}))(age)
            for steps in (-2, -1, 1, 2)
        )
        slope = (8 * (up - down) - (far_up - far_down)) / (12 * step)
        return np.where(np.isinf(up) & (up == down), 0, slope)


def intensity_of(tracer: InputTracer, law: Law, parameters: Mapping[str, Expr], age: Expr) -> Expr:
    """Give the force of a law that has no formula. `parameters` are those of the law, as expressions.

    Each that reads an input adds a term whose value is 0, and whose derivative is that of the force.
    """
    force = apply("call", age, ops.floor(age), data=_Intensity(law))
    for name, given in parameters.items():
        if not tracer.reads_inputs(given):
            continue
        if _is_smooth_in(law, name):
            slope = apply("call", age, ops.floor(age), data=_Intensity(law, name))
            force += (given - getattr(law, name)) * slope
        else:
            tracer.held(given)
    return force


def _is_smooth_in(law: Law, name: str) -> bool:
    """Whether a parameter is a real number with which the force changes evenly at all ages."""
    if type(law).model_fields[name].annotation is int:
        return False
    value, ages = getattr(law, name), np.arange(0, 130, 0.5)
    step = _NUDGE * (abs(value) or 1e-3)
    with np.errstate(all="ignore"):
        down, level, up = (
            _Intensity(law.model_copy(update={name: value + steps * step}))(ages) for steps in (-2, 0, 2)
        )
        even = np.abs(up + down - 2 * level) <= 0.02 * np.abs(up - down) + 1e-6 * np.abs(level)
    return bool((even | ((up == level) & (down == level)) | np.isnan(level)).all())


def hold_written_in(tracer: InputTracer, law: Law, parameters: Mapping[str, Expr]) -> None:
    """Record that a parameter has no derivative if its value changes the text of the law's formula."""
    for name, given in parameters.items():
        if tracer.reads_inputs(given) and (value := getattr(law, name)) is not None:
            nudged = (
                law.model_copy(update={name: value + sign * 1e-3 * (abs(value) or 1)}) for sign in (1, -1)
            )
            if any(other.formula() != law.formula() for other in nudged):
                tracer.held(given)
