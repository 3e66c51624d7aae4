"""The places in a spec at which it has numbers by which derivatives are taken."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Flags, Floats
from ..errors import ThieleError
from ..language.base import AtAge, is_number
from ..language.basis import Curve, Entry, Improvement, Lookup, Rate
from ..language.declarations import Declaration, declarations
from ..language.extrapolation import Extrapolation, Smoothed
from ..language.formula import COMPARISONS, Call, Operation, Syntax, parse
from ..language.generator import Generator
from ..language.law import Law
from ..language.scenarios import Generated, Paths
from ..language.spec import Spec
from .fields import is_birth_year_field
from .trends import trend_keys, written_trend

RULE_PARAMETERS = ("ufr", "alpha", "volatility_adjustment")
"""The numbers of a rule of extrapolation that are inputs."""

_CORRELATIONS = "scenarios.correlations"
_CONTINUOUS_FUNCTIONS = ("min", "max", "abs", "exp", "log", "sqrt")
_MOST_CELLS = 5_000  # of a matrix, that have derivatives: each becomes a move of its own


@dataclass(frozen=True, eq=False)
class MatrixCells:
    """The `figures` of a transition matrix by (from, to) or (period, from, to), with NaN for a formula.

    They and the `states` are in the order written.
    """

    states: tuple[str, ...]
    figures: Floats

    @cached_property
    def movable(self) -> Flags:
        """Flags for the cells that have a derivative. A 0 makes no move, and a row's only move is certain."""
        moves = np.count_nonzero(self.figures, axis=-1, keepdims=True)
        movable: Flags = (self.figures > 0) & (moves > 1)
        return movable if movable.sum() <= _MOST_CELLS else np.zeros_like(movable)


Source = float | str | tuple[float | str, ...] | Rate | Improvement | Curve | Lookup | MatrixCells


@dataclass(frozen=True)
class WrittenInput:
    """A number, a list, or the keys that name a table or a curve, which a spec has at the key `name`.

    Users see it as the `label` within the entry at `place`. A list's first entry is for the age or the policy
    year `first`. `basis` is the key in `[bases]` that it belongs to, or "". A `source` that is text is a
    formula, which is an input only as a whole: by a shift that is added to it.
    """

    name: str
    place: str
    label: str
    source: Source
    basis: str = ""
    first: int = 1

    @property
    def is_shift(self) -> bool:
        """Whether it stands for a shift of a formula, and so for nothing that is written as a number."""
        return isinstance(self.source, str)


def plain_number(written: object) -> float | None:
    """Give the value of a number, or of text such as "-0.5%"; None for a formula or anything else."""
    if isinstance(written, str):
        try:
            written = parse(written)
        except ThieleError:
            return None
        if isinstance(written, Operation) and written.symbol == "neg" and is_number(written.operands[0]):
            return -float(written.operands[0])  # type: ignore[arg-type]
    return float(written) if is_number(written) else None  # type: ignore[arg-type]


def with_numbers(tree: Syntax, replace: Callable[[float], Any]) -> Syntax:
    """Give a parsed formula with `replace` applied, from left to right, to the numbers that are inputs.

    Those in conditions, in exponents and among the keys of a call are not, and nor are 0 and 1.
    """
    match tree:
        case Operation("if", (condition, *branches)):
            return Operation("if", (condition, *(with_numbers(branch, replace) for branch in branches)))
        case Operation("**", (base, float() | Operation("neg", (float(),)) as exponent)):
            return Operation("**", (with_numbers(base, replace), exponent))
        case Operation(symbol, operands) if symbol not in (*COMPARISONS, "and", "or", "not"):
            return Operation(symbol, tuple(with_numbers(operand, replace) for operand in operands))
        case Call(name, arguments) if name in _CONTINUOUS_FUNCTIONS:
            return Call(name, tuple(with_numbers(argument, replace) for argument in arguments))
    replaced: Syntax = replace(tree) if isinstance(tree, float) and tree not in (0, 1) else tree
    return replaced


def number_name(key: str, count: int) -> str:
    """Name the input for a number within the formula at `key`. They are counted from 1."""
    return f"{key}, number {count}"


def correlation_name(first: str, second: str) -> str:
    """Name the input for the correlation between two generated entries."""
    return f"{_CORRELATIONS}.{first}.{second}"


@dataclass(frozen=True)
class InputFinder:
    """Walks a spec for its inputs. `law` and `generator` find those plugins by name."""

    spec: Spec
    law: Callable[[str], type[Law]]
    generator: Callable[[str], type[Generator]]
    basis: str = ""

    def all_inputs(self) -> Iterator[WrittenInput]:
        """Yield the inputs of the bases, and then those of the spec's other sections, each in its order."""
        spec = self.spec
        for name, entry in spec.basis.items():
            yield from self._entry(f"basis.{name}", entry)
        for basis, entries in spec.bases.items():
            finder = InputFinder(spec, self.law, self.generator, basis)
            for name, entry in entries.items():
                yield from finder._entry(f"bases.{basis}.{name}", entry)
        for *pair, figure in spec.scenarios.correlations:
            yield WrittenInput(correlation_name(*pair), _CORRELATIONS, ".".join(pair), figure)
        for name, table in spec.tables.items():
            yield WrittenInput(f"tables.{name}", f"tables.{name}", "", table)
        for name, body in spec.formulas.items():
            yield from self._numbers(f"formulas.{name}", "", body)
        for name, account in spec.accounts.items():
            yield from self._keys(f"accounts.{name}", account, ("opening", "growth", "change"))
        for number, transition in enumerate(spec.transitions, 1):
            if isinstance(transition.rate, Rate):
                yield from self._rate(f"transition[{number}].rate", transition.rate)
            yield from self._assumption(f"transition[{number}]", "probability", transition.probability)
            yield from self._numbers(f"transition[{number}]", "factor", transition.factor)
        for number, payment in enumerate(spec.payments, 1):
            yield from self._keys(f"payment[{number}]", payment, ("amount",))

    def field_inputs(
        self, written: Mapping[str, Any], declared: Mapping[str, Declaration]
    ) -> Iterator[WrittenInput]:
        """Yield the numeric fields that are `written` for one policy, which `count` does not multiply."""
        for name, value in written.items():
            if name == "count" or is_birth_year_field(name) or not getattr(declared.get(name), "numeric", 1):
                continue
            value = value.tolist() if hasattr(value, "tolist") else value
            age = value.get("age") if isinstance(value, Mapping) else getattr(value, "age", None)
            if isinstance(value, Mapping | AtAge):
                yield from self._numbers(f"policy.{name}", "age", age)
            else:
                yield from self._numbers(f"policy.{name}", "", value)

    def _numbers(self, place: str, label: str, written: object, first: int = 1) -> Iterator[WrittenInput]:
        source = tuple(written) if isinstance(written, list | tuple) else plain_number(written)
        if source is not None:
            yield WrittenInput(
                f"{place}.{label}" if label else place, place, label, source, self.basis, first
            )

    def _assumption(self, place: str, label: str, written: object, first: int = 1) -> Iterator[WrittenInput]:
        """Do as `_numbers` does, and yield the numbers within a formula too."""
        yield from self._numbers(place, label, written, first)
        if isinstance(written, str) and plain_number(written) is None:
            numbers: list[float] = []
            with suppress(ThieleError):
                with_numbers(parse(written), numbers.append)
            for count, number in enumerate(numbers, 1):
                name = number_name(f"{place}.{label}" if label else place, count)
                yield WrittenInput(name, place, number_name(label, count).lstrip(", "), number, self.basis)

    def _keys(self, place: str, model: Any, names: tuple[str, ...]) -> Iterator[WrittenInput]:
        for name in names:
            if name in model.model_fields_set:
                yield from self._numbers(place, name, getattr(model, name))

    def _entry(self, key: str, entry: Entry) -> Iterator[WrittenInput]:
        if isinstance(entry, Rate):
            yield from self._rate(key, entry)
        elif isinstance(entry, Curve):
            yield WrittenInput(f"{key}.curve", key, "", entry, self.basis)
            yield from self._keys(key, entry, ("spread",))
            if isinstance(entry.beyond, Extrapolation):
                yield from self._keys(f"{key}.beyond", entry.beyond, RULE_PARAMETERS)
            if isinstance(entry.beyond, Smoothed):
                weights = Lookup.model_construct(values=dict(entry.beyond.weights.items()))
                yield WrittenInput(f"{key}.beyond.weights", f"{key}.beyond.weights", "", weights, self.basis)
        elif isinstance(entry, Generated):
            with suppress(ThieleError):  # on a basis that nothing reads, an unknown model does no harm
                yield from self._generated(key, entry, self.generator(entry.model))
        elif not isinstance(entry, Paths):
            yield from self._assumption(key, "", entry)

    def _generated(self, key: str, entry: Generated, kind: type[Generator]) -> Iterator[WrittenInput]:
        written, has_trend = entry.model_extra or {}, False
        for name, value in (_defaults(kind, written)).items():
            if name in trend_keys(kind) and not has_trend:
                entries = [name for basis in (self.spec.basis, *self.spec.bases.values()) for name in basis]
                trend, has_trend = written_trend(entry, kind, key, entries), True
                yield from self._entry(f"{key}.{kind.trend}", trend)
            elif name in kind.model_fields and isinstance(value, list | tuple):
                for place, part in enumerate(value, 1):
                    yield from self._numbers(key, f"{name}[{place}]", part)
            elif name in kind.model_fields:
                yield from self._assumption(key, name, value)

    def _rate(self, key: str, rate: Rate) -> Iterator[WrittenInput]:
        for form in ("force", "q", "l"):
            first = 1 if rate.from_age is None else rate.from_age
            yield from self._assumption(key, form, getattr(rate, form), first)
        if rate.table is not None:
            yield WrittenInput(f"{key}.table", key, "", rate, self.basis)
        if rate.law is not None:
            with suppress(ThieleError):
                declared = declarations(law := self.law(rate.law))
                for name, value in _defaults(law, rate.model_extra or {}).items():
                    if name in declared and declared[name].numeric:
                        yield from self._assumption(key, name, value)
        for case, inner in (rate.cases or {}).items():
            if isinstance(inner, Rate):
                yield from self._rate(f"{key}.cases.{case}", inner)
        yield from self._assumption(key, "scale", rate.scale)
        yield from self._numbers(key, "age_shift", rate.age_shift)
        if (improvement := rate.improvement) is not None:
            place = f"{key}.improvement"
            yield from self._assumption(place, "rate", improvement.rate)
            if improvement.table is not None:
                yield WrittenInput(f"{place}.table", place, "", improvement, self.basis)


def _defaults(kind: type[Law | Generator], written: Mapping[str, Any]) -> dict[str, Any]:
    """Give a plugin's parameters as they are written, and after them the defaults of the others."""
    others = {name: field.default for name, field in kind.model_fields.items() if name not in written}
    return {**written, **others}
