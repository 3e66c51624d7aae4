"""The derivatives of generated paths by the generators' parameters and correlations, on the same draws."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..language.generator import LOG_INDEX
from ..model.draws import Draws, JointModel, ShockMixing
from ..model.expression import Expr
from .entry_generators import EntryGenerator
from .tracing import InputTracer
from .written_inputs import correlation_name

_NUDGE = 1e-5  # of a parameter's value
_ROOMS = (1e-2, 1e-3, 1e-4, 1e-5)  # by which a correlation may be able to move either way
_SHARE_OF_ROOM = 3e-4  # by which it is nudged, since the paths bend sharply as the room runs out


class PathInput(NamedTuple):
    """An input that moves generated paths.

    `change` is the input less its value: an expression whose value is 0. The models `up` and `down` have that
    input so much higher and lower that they are a `step` apart.
    """

    name: str
    change: Expr
    up: JointModel
    down: JointModel
    step: float


def path_inputs(
    tracer: InputTracer,
    model: JointModel,
    entries: Mapping[str, EntryGenerator],
    correlations: Sequence[tuple[str, str, float]],
) -> Iterator[PathInput]:
    """Yield the parameters of the entries' generators that are inputs, and then their correlations.

    A correlation that cannot move both ways has no derivative, since its effect on the paths has no bound.
    """
    for name, entry in entries.items():
        for parameter, given in entry.inputs.items():
            nudge = _NUDGE * max(abs(value := entry.value(parameter)), 0.01)
            up, down = (
                replace(
                    model, generators={**model.generators, name: entry.changed(parameter, value + change)}
                )
                for change in (nudge, -nudge)
            )
            yield PathInput(f"{name}.{parameter}", given - value, up, down, 2 * nudge)
    for *pair, figure in (each for each in correlations if entries.keys() >= set(each[:2])):
        number = tracer.number(name := correlation_name(*pair), figure)
        if number is None or number.constant is not None:
            continue
        rooms = (room for room in _ROOMS if all(side.is_possible() for side in _moved(model, pair, room)))
        if nudge := next(rooms, 0) * _SHARE_OF_ROOM:
            yield PathInput(name, number - figure, *_moved(model, pair, nudge), 2 * nudge)
        else:
            tracer.held(number)


def _moved(model: JointModel, entries: Sequence[str], change: float) -> tuple[JointModel, JointModel]:
    """The model with the correlation of two entries so much higher, and so much lower."""
    pair, figures = frozenset(entries), model.correlations
    up, down = (replace(model, correlations={**figures, pair: figures[pair] + x}) for x in (change, -change))
    return up, down


def path_slopes(
    draws: Draws, inputs: Sequence[PathInput], of_indices: bool, shocked: Callable[[str, Floats], Floats]
) -> dict[tuple[str, str, str], Floats]:
    """Give derivatives by (time, scenario), keyed by the names of the input, the entry and its series.

    They are those `of_indices`, or else of all the other series, and any that is 0 throughout is left out.
    `shocked` applies an entry's shocks to the logarithm of its index.
    """
    slopes: dict[tuple[str, str, str], Floats] = {}
    sides = [(each.up.mixing(draws.step), each.down.mixing(draws.step)) for each in inputs]
    for columns, normals in draws.blocks(sides[0][0].owners):
        for each, (up, down) in zip(inputs, sides, strict=True):
            for name, label, above, below in _moved_series(up, down, draws.times, normals):
                if (label == LOG_INDEX) != of_indices:
                    continue
                difference = shocked(name, above) - shocked(name, below) if of_indices else above - below
                if difference.any():
                    if (key := (each.name, name, label)) not in slopes:
                        slopes[key] = np.zeros((len(draws.times), len(draws.places)))
                    slopes[key][:, columns] = difference / each.step
    return slopes


def _moved_series(
    up: ShockMixing, down: ShockMixing, times: Floats, normals: Floats
) -> Iterator[tuple[str, str, Floats, Floats]]:
    """Yield the entry and the label of each series that may differ, with its values on both sides."""
    for name in up.generators:
        # Through the correlations, one generator's parameter may move the shocks of another.
        if up.generators[name] is not down.generators[name] or (up.rows(name) != down.rows(name)).any():
            higher, lower = (side.series(name, times, normals) for side in (up, down))
            yield from ((name, label, higher[label], lower[label]) for label in higher)
