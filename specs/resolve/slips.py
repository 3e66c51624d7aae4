"""Values that are legal and probably wrong, such as a slip of unit, found on whole columns of policies."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Flags
from ..errors import ThieleError
from ..language.usual import MULTIPLIER, NOT_NEGATIVE, Usual
from ..model import operations as ops
from ..model.evaluation import BLOCK, Evaluator, Policies
from ..model.expression import ENTRY, NEVER, SCENARIO, SOLVER_OPS, TIME, Expr, T, const, substitute, walk
from ..model.operators import PathTable
from .fields import FieldFormula
from .names import PRODUCT_KEY, BasisEntry
from .resolution import Resolution
from .scope import Scope

_ANNUAL_RATE = Usual(high=float(np.nextafter(1, 0)), unit="rate")
_PARTS_OF_TERM = (0.001, 0.5, 0.999)  # where a value that changes with time is tried


@dataclass(frozen=True)
class Slip:
    """A warning, in words that fit the first of the `count` policies that draw it.

    `topic` is the same for every policy that draws this warning. `first` is that policy's place among those
    that were examined.
    """

    topic: str
    warning: ThieleError
    first: int
    count: int


@dataclass(frozen=True)
class _Watched:
    """A number with one value for each policy, its key in the spec or its field, and its usual range."""

    key: str
    usual: Usual
    value: Expr


class SlipFinder:
    """Examines any number of policies that share a resolution, whose models have been resolved."""

    def __init__(self, resolution: Resolution) -> None:
        self.resolution = resolution
        self.solved = resolution.fields.solving()

    def in_spec(self) -> list[ThieleError]:
        """The warnings that no cell of a policy file has a part in."""
        return [slip.warning for slip in self._slips(Policies(1, {}), from_cells=False)]

    def in_rows(self, policies: Policies) -> list[Slip]:
        """The warnings that the policies' own cells draw: one for each field, key and check."""
        # Most books draw none, which is far quicker to see block by block.
        if policies.size > BLOCK and not any(
            self._slips(part, from_cells=True) for part in policies.blocks()
        ):
            return []
        return self._slips(Policies(policies.size, policies.fields), from_cells=True)

    def _slips(self, policies: Policies, from_cells: bool) -> list[Slip]:
        evaluator = Evaluator(policies)
        watched = [number for number in self._watched if bool(number.value.reads) == from_cells]
        checks = {message: holds for message, holds in self._checks if bool(holds.reads) == from_cells}
        flagged: dict[str, tuple[ThieleError, Flags]] = {}
        for topic, warning, flags in (*_unusual(watched, evaluator), *_failed(checks, evaluator)):
            if topic in flagged:
                earlier, earlier_flags = flagged[topic]
                warning = warning if flags.argmax() < earlier_flags.argmax() else earlier
                flags = flags | earlier_flags
            flagged[topic] = warning, flags
        return [
            Slip(topic, warning, int(flags.argmax()), int(np.count_nonzero(flags)))
            for topic, (warning, flags) in flagged.items()
        ]

    @cached_property
    def _checks(self) -> list[tuple[str, Expr]]:
        resolution = self.resolution
        checks = [
            (check.message, resolution.scope().quantity(check.holds, "policy", resolution.in_policy))
            for check in resolution.contract.warnings
        ]
        return [
            (message, holds) for message, holds in checks if self._known(holds) and TIME not in holds.reads
        ]

    @cached_property
    def _watched(self) -> list[_Watched]:
        numbers = dict.fromkeys((*self._fields(), *self._assumptions()))
        return [self._watch(key, usual, value) for key, usual, value in numbers if self._known(value)]

    def _known(self, value: Expr) -> bool:
        """Whether the value can be worked out before the policy is valued."""
        return not value.reads & {ENTRY, SCENARIO, self.solved} and all(
            node.op not in SOLVER_OPS and not isinstance(node.data, PathTable) for node in walk([value])
        )

    def _watch(self, key: str, usual: Usual, value: Expr) -> _Watched:
        """Watch the least of a value that changes: it may be high for a while, but a wrong unit always is."""
        if TIME not in value.reads:
            return _Watched(key, usual, value)
        scope = self.resolution.scope()
        now, term = ops.greatest(scope.field("duration"), 0), scope.field("term")
        years_left = ops.choose(ops.less(term, NEVER), ops.greatest(term - now, 0), 1)
        least = ops.least(*(substitute(value, {T: now + years_left * share}) for share in _PARTS_OF_TERM))
        return _Watched(key, usual, least)

    def _fields(self) -> Iterator[tuple[str, Usual, Expr]]:
        resolution = self.resolution
        fields = resolution.fields
        scopes = (resolution.view.scope, *resolution.scopes.values())
        numbers = [
            (name, usual, value)
            for name, value in dict.fromkeys(read for scope in scopes for read in scope.numbers_read)
            if (usual := self._usual_of(name, value)) is not None
        ]
        formulas = {
            name: setting.source
            for name, setting in fields.settings.items()
            if isinstance(setting, FieldFormula) and name not in fields.columns
        }
        stated = {(usual, value) for name, usual, value in numbers if name not in formulas}
        for name, usual, value in numbers:
            key = fields.key(name)
            # A formula that only repeats another field, as `premium_term = "term"` does, is no second slip.
            if name not in formulas or (usual, value) not in stated:
                yield key, usual, value
            if isinstance(entries := formulas.get(name), tuple):
                yield from ((key, usual, const(entry)) for entry in entries if not isinstance(entry, str))

    def _usual_of(self, name: str, value: Expr) -> Usual | None:
        if declared := self.resolution.fields.declared.get(name):
            return declared.usual(changes=TIME in value.reads)
        # A product cannot declare a benefit for each cause or life, but it lists them.
        return NOT_NEGATIVE if name in self.resolution.contract.escalations else None

    def _assumptions(self) -> Iterator[tuple[str, Usual, Expr]]:
        for scope in list(self.resolution.scopes.values()):
            for key, value in list(scope.quantities_read):
                if (usual := _usual_at(scope, key)) is not None:
                    yield key, usual, value


def _unusual(watched: list[_Watched], evaluator: Evaluator) -> Iterator[tuple[str, ThieleError, Flags]]:
    for number in watched:
        values = evaluator.full(number.value)
        flags = (values < number.usual.low) | (values > number.usual.high)
        if flags.any() and (flags := flags & np.isfinite(values)).any():  # "life" is infinite
            advice = number.usual.advice(float(values[flags.argmax()]))
            yield number.key, ThieleError(advice, key=number.key), flags


def _failed(checks: dict[str, Expr], evaluator: Evaluator) -> Iterator[tuple[str, ThieleError, Flags]]:
    for message, holds in checks.items():
        if (flags := evaluator.full(holds) == 0).any():
            yield message, ThieleError(message, key="policy"), flags


def _usual_at(scope: Scope, key: str) -> Usual | None:
    """The usual range of the number at a key of the spec, if the language has one for it."""
    for name, interest in scope.meanings.items():
        is_interest = name == "interest" or (name.endswith("_interest") and isinstance(interest, BasisEntry))
        if is_interest and key in (interest.key, f"{interest.key}.force"):
            return _ANNUAL_RATE
    if key.startswith(("policy.", PRODUCT_KEY)) or any(key == named.key for named in scope.meanings.values()):
        return None
    if key.startswith("accounts.") and key.endswith(".growth"):
        return _ANNUAL_RATE
    return MULTIPLIER if key.endswith(".scale") else None
