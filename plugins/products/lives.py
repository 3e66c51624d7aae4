"""Several lives: a state for each set of survivors, and the deaths that join them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Annotated

from pydantic import Field

from ...specs.language.basis import Rate
from ...specs.language.contract import Transition
from ...specs.language.product import Age, Product, Sex
from ...specs.language.usual import MULTIPLIER
from .cover import moves
from .fields import Amount

FIRST = "first"
SPOUSE = "spouse"
DEAD = "dead"


@dataclass(frozen=True)
class Survivors:
    """The lives that are alive. `out_of_order` marks a set that was not reached in the required order."""

    alive: tuple[str, ...]
    out_of_order: bool = False


class Lives:
    """The graph of survivors of the lives `names`, of whom those in `order` must die first, in that order."""

    def __init__(self, names: Sequence[str], order: Sequence[str] = ()) -> None:
        self.names = tuple(names)
        self.in_order = [
            Survivors(tuple(life for life in names if life not in order[:died])) for died in range(len(order))
        ]
        sizes = range(len(names), -1, -1)
        self.sets = [Survivors(alive) for size in sizes for alive in combinations(names, size)]
        # Who is alive tells the order of one death, but not of two.
        self.sets += [Survivors(survivors.alive, out_of_order=True) for survivors in self.in_order[2:]]

    def state(self, survivors: Survivors) -> str:
        """The name of the state in which these lives are alive, such as "both" or "spouse-only"."""
        alive = survivors.alive
        if alive == self.names:
            return "both" if len(alive) == 2 else "all"
        name = DEAD if not alive else f"{alive[0]}-only" if len(alive) == 1 else "-and-".join(alive)
        return f"{name}-out-of-order" if survivors.out_of_order else name

    def states(self, sets: Sequence[Survivors]) -> list[str]:
        """The name of the state of each set of survivors."""
        return [self.state(survivors) for survivors in sets]

    def living(self) -> list[Survivors]:
        """The sets in which somebody is alive, beginning with the one in which everybody is."""
        return [survivors for survivors in self.sets if survivors.alive]

    def deaths(self, life: str, among: Sequence[Survivors]) -> list[str]:
        """The moves by which `life` dies, out of those sets `among` in which it is alive."""
        return [f"{self.state(s)} -> {self.state(self._after(s, life))}" for s in among if life in s.alive]

    def _after(self, before: Survivors, life: str) -> Survivors:
        after = Survivors(tuple(other for other in before.alive if other != life))
        return Survivors(after.alive, out_of_order=after in self.in_order and before not in self.in_order)


class SeveralLives(Product):
    """The second life, and how the lives depend on each other."""

    spouse_entry_age: Age | None = Field(None, description="The second life's exact age at entry.")
    spouse_sex: Sex | None = Field(None, description="The second life's sex.")
    bereavement_factor: Annotated[Amount, MULTIPLIER] | None = Field(
        None, description="Multiplies the force of mortality after another's death; it may read `stay`."
    )

    def mortality_of(self, lives: Lives) -> Iterator[Transition]:
        """Yield each life's deaths, before and after bereavement, and any common shock."""
        everyone, *bereaved = lives.living()
        for life in lives.names:
            whose = None if life == FIRST else life
            personal = self._first_in_basis(f"{life}_mortality")
            yield Transition(
                move=lives.deaths(life, [everyone]), rate=personal or "mortality", life=whose, kind="death"
            )
            # A life with a table of its own keeps it, unless it has its own for bereavement too.
            later = (
                self._first_in_basis(f"{life}_bereaved_mortality", personal or "bereaved_mortality")
                or "mortality"
            )
            # A scale on a table is read at the start of the year of age, which may be before the death.
            rate = Rate(force=f"{later} * bereavement_factor") if self.given("bereavement_factor") else later
            yield Transition(move=lives.deaths(life, bereaved), rate=rate, life=whose, kind="death")
        if self.basis_has("common_shock"):
            yield Transition(
                move=moves(lives.states(lives.living()), DEAD), rate="common_shock", kind="common_shock"
            )

    def _first_in_basis(self, *names: str) -> str | None:
        return next((name for name in names if self.basis_has(name)), None)
