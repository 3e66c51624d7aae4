"""What each assumption of a spec is used for, which decides the step that shows a change in it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

from ....solvers.close.exit_causes import DEATHS, LAPSES, cause_name
from ....specs.language.contract import ends
from ....specs.resolve.names import BasisEntry, NamedFormula, mentions
from ...policy.cohort import ValuationPlan

MORTALITY, LAPSE, EXPENSE, ECONOMIC = "mortality_basis", "lapse_basis", "expense_basis", "economic"

_STEP_OF_CAUSE = {DEATHS: MORTALITY, LAPSES: LAPSE}
# The words of a name tell its use where no transition reads it. Expense inflation is an expense assumption.
_STEP_OF_WORDS = {
    EXPENSE: {"expense", "expenses", "commission"},
    ECONOMIC: {"interest", "discount", "inflation", "growth", "return", "yield", "cpi", "rpi"},
    MORTALITY: {"mortality"},
    LAPSE: {"lapse"},
}


@dataclass
class AssumptionRoles:
    """By name, the steps of the transitions and expenses that read it, each with how directly it is read.

    The step is empty for a transition that is neither a death nor a lapse. `interest` has the entries that
    discount.
    """

    readers: dict[str, set[tuple[int, str]]] = field(default_factory=dict)
    interest: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, plan: ValuationPlan) -> Self:
        """Trace what the transitions and payments of one kind of policy read."""
        resolution, scope = plan.resolution, plan.resolution.scope(plan.basis)
        roles = cls(interest={"interest", *resolution.interest_entries(scope).values()})
        for _, transition in resolution.transitions:
            targets = [ends(move)[1] for move in transition.move or ()] or [""]
            step = _STEP_OF_CAUSE.get(cause_name(transition.kind or "", targets[0]), "")
            for depth, name in _names_read(plan, transition):
                roles.readers.setdefault(name, set()).add((depth, step))
        for _, payment in resolution.payments:
            for _, name in _names_read(plan, payment):
                roles.readers.setdefault(name, set()).add(
                    (0, EXPENSE if payment.kind == "expense" else "paid")
                )
        return roles

    def add(self, other: Self) -> None:
        """Take in the roles that other policies of the same spec have shown."""
        self.interest |= other.interest
        for name, readers in other.readers.items():
            self.readers[name] = self.readers.get(name, set()) | readers

    def step(self, name: str) -> str:
        """Name the step that shows a change in the basis entry, field, formula or table `name`."""
        if name in self.interest:
            return ECONOMIC
        readers = self.readers.get(name, set())
        nearest = {step for depth, step in readers if depth == min(readers)[0]}
        if len(nearest) == 1 and nearest <= {MORTALITY, LAPSE}:
            return nearest.pop()
        words = set(re.split(r"[\W_]+", name.lower()))
        by_words = next((step for step, usual in _STEP_OF_WORDS.items() if words & usual), None)
        return by_words or (EXPENSE if nearest == {EXPENSE} else f"{name}_basis")

    def is_rate(self, name: str) -> bool:
        """Tell whether a transition reads the name."""
        return any(step in (MORTALITY, LAPSE, "") for _, step in self.readers.get(name, ()))


def _names_read(plan: ValuationPlan, written: object) -> Iterator[tuple[int, str]]:
    """Yield each name that part of a spec reads, with the number of definitions through which it does."""
    meanings, seen, depth = plan.resolution.scope(plan.basis).meanings, set[str](), 0
    names = {name for name, _ in mentions(written)}
    while names:
        yield from ((depth, name) for name in names)
        seen, depth, definitions = seen | names, depth + 1, list[object]()
        for name in names:
            match meanings.get(name):
                case BasisEntry(_, entry, options):
                    definitions += [entry, *(rate for _, rate in options)]
                case NamedFormula(_, _, body):
                    definitions.append(body)
                case None:
                    definitions.append(plan.written.get(name))
        names = {name for name, _ in mentions(definitions)} - seen
