"""The causes by which a model's policies leave the book, and what the analysis of movement calls them."""

from collections.abc import Iterator

import numpy as np

from ...specs.arrays import Flags, Indices
from ...specs.model.resolved import Model, Move
from ..common.state_graph import StateGraph

DEATHS, LAPSES = "deaths", "lapses"
_USUAL_CAUSES = {
    **dict.fromkeys(("death", "dead", "died", "deceased", "common_shock"), DEATHS),
    **dict.fromkeys(("lapse", "lapsed", "surrender", "surrendered"), LAPSES),
}


def cause_name(kind: str, target: str = "") -> str:
    """Name the exits by a transition of this `kind`, in the plural, or by their `target` state if it has
    none.
    """
    word = kind or target
    if word.lower() in _USUAL_CAUSES:
        return _USUAL_CAUSES[word.lower()]
    if not kind:
        return f"exits_to_{target}"
    if kind.endswith(("ment", "al", "ion")):
        return f"{kind}s"
    return f"{kind}_exits"


class ExitCauses:
    """Sorts the transitions of a model into exits and changes of state.

    An exit leads to a state in which nothing more can be paid. A death counts under its cause even where the
    policy goes on, as it does for a widow. `names` are the causes, and `in_force` flags the states in which
    something can still be paid.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.in_force = model, StateGraph([model]).can_pay
        self._causes = {move: np.array(list(self._causes_of(move)), dtype=object) for move in model.moves}
        self.names = list(dict.fromkeys(name for names in self._causes.values() for name in names if name))

    def _causes_of(self, move: Move) -> Iterator[str]:
        """Yield the cause of each edge of a move, which is empty for a change of state."""
        for source, target in zip(move.sources.tolist(), move.targets.tolist(), strict=True):
            name = cause_name(move.kind, self.model.states[target])
            counts = (
                self.in_force[source] and source != target and (name == DEATHS or not self.in_force[target])
            )
            yield name if counts else ""

    def edges(self, move: Move, cause: str) -> Flags:
        """Flag the edges of a move that belong to a cause."""
        flags: Flags = self._causes[move] == cause
        return flags

    @property
    def deaths_in_force(self) -> list[Move]:
        """The moves by which a life dies and the policy goes on."""
        return [
            move
            for move in self.model.moves
            if self.edges(move, DEATHS).all() and self.in_force[move.targets].any()
        ]

    def changes_state(self, state: int) -> bool:
        """Tell whether a policy in a state can move, other than by a death, to another that is in force."""
        return any(
            (self.edges(move, "") & (move.sources == state) & self.in_force[move.targets]).any()
            for move in self.model.moves
        )

    def cause_of_state(self, state: int) -> str | None:
        """Give the one cause that leads to a state that is out of force, or else None."""
        causes = {name for move, names in self._causes.items() for name in names[move.targets == state]}
        return causes.pop() if not self.in_force[state] and len(causes - {""}) == len(causes) == 1 else None

    def deaths_since_entry(self) -> Indices:
        """Give for each state the fewest deaths that lead there from the first, or 0 if nothing does."""
        fewest = np.where(np.arange(len(self.model.states)) == 0, 0, np.inf)
        while True:
            before = fewest.copy()
            for move in self.model.moves:
                np.minimum.at(fewest, move.targets, fewest[move.sources] + self.edges(move, DEATHS))
            if (fewest == before).all():
                return np.where(np.isfinite(fewest), fewest, 0).astype(np.intp)
