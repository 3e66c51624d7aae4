"""The keys of a generated basis entry: the parameters of its generator."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..errors import ThieleError, at_key, show, suggest
from ..language.base import is_number, validate
from ..language.generator import Generator
from ..language.scenarios import Generated
from ..model.expression import Expr
from .scope import Scope
from .trends import trend_keys


@dataclass(frozen=True)
class EntryGenerator:
    """The generator of a basis entry.

    `inputs` has the parameters that depend on the inputs of a gradient. The second number of a parameter that
    is a list is known there as "name[2]".
    """

    generator: Generator
    inputs: Mapping[str, Expr]

    def value(self, parameter: str) -> float:
        """Give the value of one of the `inputs`."""
        name, _, place = parameter.rstrip("]").partition("[")
        value = getattr(self.generator, name)
        return float(value[int(place) - 1] if place else value)

    def changed(self, parameter: str, value: float) -> Generator:
        """Give the generator with another value for one of the `inputs`."""
        name, _, place = parameter.rstrip("]").partition("[")
        if not place:
            return self.generator.model_copy(update={name: value})
        listed = list(getattr(self.generator, name))
        listed[int(place) - 1] = value
        return self.generator.model_copy(update={name: tuple(listed)})


def entry_generator(scope: Scope, entry: Generated, key: str) -> EntryGenerator:
    """Find the generator that the entry at `key` names, and check its parameters."""
    with at_key(f"{key}.model"):
        kind = scope.resources.registry.generator(entry.model)
    parameters: dict[str, object] = {}
    inputs: dict[str, Expr] = {}
    for name, written in (entry.model_extra or {}).items():
        if name in trend_keys(kind):
            continue
        if name not in kind.model_fields:
            known = suggest(name, [*kind.model_fields, *filter(None, [kind.trend])], "Parameters")
            raise ThieleError(f"{show(kind.name)} has no such parameter. {known}", key=f"{key}.{name}")
        parameters[name] = written
        if kind.model_fields[name].annotation is float and (isinstance(written, str) or is_number(written)):
            number = scope.quantity(written, place := f"{key}.{name}")
            if number.reads:
                raise ThieleError("all policies share the scenarios, so give one fixed number.", key=place)
            parameters[name] = scope.evaluated(number, place)
            inputs |= {name: number} if number.constant is None else {}
    if kind.trend == "curve" and "curve" not in (entry.model_extra or {}):
        way_out = 'Add curve = "file", or a flat annual rate such as curve = 0.03.'
        raise ThieleError(f"{show(kind.name)} is fitted to a curve. {way_out}", key=f"{key}.curve")
    generator = validate(kind, parameters, key)
    return EntryGenerator(generator, _other_inputs(scope, generator, key) | inputs)


def _other_inputs(scope: Scope, generator: Generator, key: str) -> dict[str, Expr]:
    """Find the inputs among a generator's own values, which include its defaults and the parts of lists."""
    tracer, inputs = scope.resources.tracer, {}
    for name, value in generator:
        is_list = isinstance(value, list | tuple)
        for place, part in enumerate(value, 1) if is_list else [(0, value)]:
            parameter = f"{name}[{place}]" if is_list else name
            if name in generator.formulas or (number := tracer.number(f"{key}.{parameter}", part)) is None:
                continue
            if isinstance(part, float) or type(generator).model_fields[name].annotation is float:
                inputs[parameter] = number
            else:
                tracer.held(number)
    return inputs
