"""Resolving a policy's contract a second time, with the numbers that are written for it as inputs."""

from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from typing import Any

from ..language.base import is_number
from ..language.basis import Curve, Entry, Rate
from ..language.product import PolicyView
from ..language.scenarios import CURRENT, Generated, Paths
from ..model.expression import ENTRY
from ..model.resolved import Model
from .fields import Unknown
from .matrices import matrix_inputs
from .names import PRODUCT_KEY, BasisEntry
from .resolution import Resolution
from .resources import Resources
from .scope import Scope
from .tracing import BY_AGE, BY_MATURITY, InputTracer
from .trends import written_trend
from .written_inputs import InputFinder, WrittenInput, plain_number

INTEREST = "interest"
USUAL_RATES = (INTEREST, "inflation")
"""The basis entries whose durations are given, unless others are named."""


def spec_inputs(resources: Resources) -> list[WrittenInput]:
    """List the inputs of a spec, on all its bases, without those of `[policy]`."""
    return list(_finder(resources).all_inputs())


def field_inputs(resolution: Resolution, written: Mapping[str, Any]) -> list[WrittenInput]:
    """List the inputs among the fields that are `written` for one policy."""
    return list(_finder(resolution.resources).field_inputs(written, resolution.fields.declared))


def matrices_of(resolution: Resolution) -> list[WrittenInput]:
    """List the transition matrices of a contract as inputs, including one that is a field of `[policy]`."""
    return list(matrix_inputs(resolution.scope(), resolution.transitions, resolution.states))


def exposure_inputs(resolution: Resolution, model: Model) -> list[WrittenInput]:
    """List inputs that scale each rate of transition by age, and that shift discounting by maturity.

    The `label` of one by age is the name of its basis entry or, if it has none, its moves. A rate that reads
    the stay wherever `model` uses it has none, since a factor by age would make it far slower to solve.
    """
    scope, spec, basis = resolution.scope(model.basis), resolution.spec, model.basis
    by_stay = {move.key for move in model.moves} - {
        move.key for move in model.moves if ENTRY not in move.rate.reads
    }
    indices = {*USUAL_RATES, *resolution.interest_entries(scope).values()}
    rates: list[tuple[str, str, object]] = [
        (name, named.key, named.entry)
        for name, named in scope.meanings.items()
        if isinstance(named, BasisEntry) and name not in indices
    ]
    for number, transition in enumerate(spec.transitions, 1):
        rates.append((", ".join(transition.move or ()), f"transition[{number}].rate", transition.rate))
    inputs = [WrittenInput(basis + BY_MATURITY, "", "", ())]
    while rates:
        name, key, rate = rates.pop(0)
        if not isinstance(rate, Rate):
            continue
        rates += [(name, f"{key}.cases.{case}", inner) for case, inner in (rate.cases or {}).items()]
        if key not in by_stay:
            inputs.append(WrittenInput(key + BY_AGE, key, name, ()))
    return inputs


def _finder(resources: Resources) -> InputFinder:
    return InputFinder(resources.spec, resources.registry.law, resources.registry.generator)


def traced_resolution(resolution: Resolution, tracer: InputTracer) -> Resolution:
    """Resolve the same contract again, with the inputs that `tracer` makes."""
    resources, fields = copy(resolution.resources), copy(resolution.fields)
    resources.tracer, resources.sources = tracer, {}
    fields.asked, fields.taken = dict(fields.asked), dict(fields.taken)
    traced = Resolution(resources, resolution.product, fields)
    # A product may work with a field's value in Python, where the dependence cannot be followed.
    traced.product._viewing(recorded := _ChangedView(traced.view, {})).contract()
    for name, value in recorded.numbers.items():
        if not isinstance(fields.setting(name), Unknown):
            number = traced.view.scope.field_value(name)
            if tracer.reads_inputs(number) and _shapes_contract(traced, name, value):  # type: ignore[arg-type]
                tracer.held(number)  # type: ignore[arg-type]
    return traced


class _ChangedView:
    """A `PolicyView` that gives other values for some fields, and records the `numbers` that were read."""

    def __init__(self, view: PolicyView, changes: Mapping[str, float]) -> None:
        self._view, self._changes, self.numbers = view, changes, dict[str, float]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._view, name)

    def value(self, name: str) -> object:
        value = self._changes.get(name, self._view.value(name))
        if is_number(value):
            self.numbers[name] = value  # type: ignore[assignment]
        return value


def _shapes_contract(resolution: Resolution, name: str, value: float) -> bool:
    """Whether the product writes another contract if the field is a little higher or lower."""
    product, view = resolution.product, resolution.view
    own = product._viewing(view).contract()
    try:
        for sign in (1, -1):
            nudged = _ChangedView(view, {name: value + sign * 1e-7 * (abs(value) or 1)})
            if product._viewing(nudged).contract() != own:
                return True
    except Exception:  # the product's own code may fail in any way on a number that is not whole
        return True
    return False


def rate_inputs(resolution: Resolution, basis: str, rate: str) -> list[WrittenInput] | None:
    """List the inputs that rise when the basis entry `rate` does, at all maturities alike.

    Interest includes the entries that discount in its place in some states. The list is empty if the basis
    has no such entry. None means that the entry has no level to raise, as with paths from a file.
    """
    scope = resolution.scope(basis)
    names = [rate, *resolution.interest_entries(scope).values()] if rate == INTEREST else [rate]
    inputs: dict[str, WrittenInput] = {}
    for name in names:
        if isinstance(named := scope.meanings.get(name), BasisEntry) and not named.key.startswith(
            PRODUCT_KEY
        ):
            for level in _levels(scope, named.key, named.entry):
                if level is None or named.options:
                    return None
                inputs[level.name] = level
    return list(inputs.values())


def _levels(scope: Scope, key: str, entry: Entry) -> Iterator[WrittenInput | None]:
    if isinstance(entry, str) and isinstance(other := scope.meanings.get(entry), BasisEntry):
        yield from [None] if other.options else _levels(scope, other.key, other.entry)
    elif isinstance(entry, Curve):
        yield WrittenInput(f"{key}.curve", key, "", entry)
    elif isinstance(entry, Generated) and (kind := scope.resources.registry.generator(entry.model)).trend:
        yield from _levels(scope, f"{key}.{kind.trend}", written_trend(entry, kind, key, scope.meanings))
    elif isinstance(entry, Paths | Generated) or entry == CURRENT:
        yield None
    elif not isinstance(entry, Rate):
        yield _level(key, key, "", entry)
    elif entry.scale is not None or entry.improvement is not None:
        yield None
    elif entry.force is not None:
        yield _level(f"{key}.force", key, "force", entry.force)
    else:
        inner: Iterable[tuple[str, Any]] = entry.cases.items() if entry.cases else [("", entry.of)]
        for case, rate in inner:
            yield from [None] if rate is None else _levels(scope, f"{key}.cases.{case}", rate)


def _level(name: str, place: str, label: str, written: Any) -> WrittenInput | None:
    if isinstance(written, tuple):
        return None if None in map(plain_number, written) else WrittenInput(name, place, label, written)
    number = plain_number(written)
    return WrittenInput(name, place, label, written if number is None else number)
