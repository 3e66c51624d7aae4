"""A contract under one stress, as the solvers see it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from .expression import Expr, field
from .resolved import Model

STRESS_START = field("<stress start>")
"""When the stress begins, in years since entry: the valuation date, or a later year of the run-off."""


class ExitProbability(NamedTuple):
    """The probability that `force`, acting alone, takes a life out of `state` in the first `years`."""

    force: Expr
    state: int
    years: float


class SuddenMove(NamedTuple):
    """A `share` of the policies makes the move with this position in `Model.moves` as the stress begins.

    `is_open` is the condition, at `t`, that a policyholder may make the move then.
    """

    move: int
    share: Expr
    is_open: Expr


@dataclass(frozen=True, eq=False)
class StressedContract:
    """The models of a contract under a stress, which read `STRESS_START` as a policy field.

    `models` are the gross contract and then each treaty; they are None if the stress changes no rate and no
    amount. `applies` is the condition that a policy is stressed at all, and with `select` it counts only if
    its gross value rises. `probabilities` are further fields that the models read, by their names.
    """

    models: tuple[Model, ...] | None
    applies: Expr
    select: bool
    probabilities: Mapping[str, ExitProbability]
    sudden_moves: tuple[SuddenMove, ...]


class BookMeasure(NamedTuple):
    """A volume of the policies for which `applies` holds.

    It is a year's worth of the payments whose kind or tag is `payments`, or the best estimate for None.
    """

    payments: str | None
    applies: Expr
