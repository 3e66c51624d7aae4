"""What a regime's stresses reached in a book and what they did not, for the result's notes and warnings."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields

from ....specs.errors import ThieleError, show
from ....specs.language.regime import Regime
from ....specs.language.spec import Spec
from ....specs.model.resolved import Stage
from ....specs.resolve.names import PRODUCT_KEY
from ...policy.cohort import ValuationPlan


@dataclass
class Coverage:
    """Facts about the contracts of the policies valued so far.

    `chosen` has the stresses whose `where` held for some policy, and `acted` those of them that found a move
    or a payment in it. `kinds` are those of the moves that have a rate or recur. `untagged` has the label of
    the spec, the key and the moves of each such transition that has no kind. `paying_kinds` has, for each
    contract with regular premiums, its label and the kinds of its moves. `traits` has the words "reserve" if
    an amount reads one, "account" if there is one, "stay" if a state reads it, and "scenarios" if a value
    is a mean over many paths.
    """

    chosen: set[str] = field(default_factory=set)
    acted: set[str] = field(default_factory=set)
    kinds: set[str] = field(default_factory=set)
    untagged: set[tuple[str, str, str]] = field(default_factory=set)
    paying_kinds: set[tuple[str, frozenset[str]]] = field(default_factory=set)
    traits: set[str] = field(default_factory=set)

    def note(self, label: str, plan: ValuationPlan, chosen: Collection[str], found: Collection[str]) -> None:
        """Take in a plan, the stresses whose `where` held, and those that found something in its contract."""
        model, resolution = plan.model, plan.resolution
        self.chosen.update(chosen)
        self.acted.update(name for name in chosen if name in found)
        self.kinds.update(move.kind for move in model.moves if move.kind and move.stage != Stage.SINGLE_MOVES)
        for key, transition in resolution.transitions:
            # A move that everyone makes on a date is a term of the contract, and no assumption.
            if transition.kind is None and not (transition.at is not None and transition.probability == 1):
                self.untagged.add((label, key, ", ".join(map(show, transition.move or ())) or "the matrix"))
        if any(payment.kind == "premium" and payment.at is None for _, payment in resolution.payments):
            self.paying_kinds.add((label, frozenset(move.kind for move in model.moves)))
        traits = {
            "reserve": model.reads_reserve,
            "account": bool(resolution.contract.accounts or resolution.spec.accounts),
            "stay": plan.graph.reads_stay.any(),
        }
        self.traits.update(name for name, holds in traits.items() if holds)

    def add(self, other: "Coverage") -> None:
        """Take in the facts of another chunk."""
        for part in fields(self):
            getattr(self, part.name).update(getattr(other, part.name))

    def unused(self, regime: Regime) -> frozenset[str]:
        """Name the stresses and totals of any module, such as health, that holds none of the policies."""
        idle = {name for name in regime.charges() if self.chosen.isdisjoint(regime.beneath(name))}
        # A stress that chose no policy still belongs beside the others of its total.
        in_use = {part for name in regime.total.keys() - idle for part in regime.total[name].parts}
        return frozenset(idle - (in_use & regime.stress.keys()))

    def warnings(self, specs: Mapping[str, Spec]) -> Iterator[str]:
        """Yield a warning for each transition that no stress can find, since it has no kind."""
        for label, key, moves in sorted(self.untagged):
            way_out = 'Add kind = "death", "lapse", "disability", "recovery" or a word of your own.'
            if key.startswith(PRODUCT_KEY):
                way_out = "The product must give it one, or run `thiele expand` and add it there."
            message = f"{moves} has no kind, so no stress changes it. {way_out}"
            yield str(specs[label].locate(ThieleError(message, key=key)))

    def notes(self, regime: Regime, names: Collection[str]) -> Iterator[str]:
        """Yield what a reader of the figures must know of how the stresses of these `names` met the book."""
        if idle := [name for name in names if name not in self.acted | self.unused(regime)]:
            yield f"These stresses find nothing to change, and so are 0: {', '.join(idle)}."
        changes = {kind: move for name in names for kind, move in regime.stress[name].moves.items()}
        if others := sorted(self.kinds - changes.keys()):
            yield f"No stress changes the moves of these kinds: {', '.join(others)}."
        sudden = {k for name in names for k, move in regime.stress[name].moves.items() if move.at_once}
        for label in sorted({label for label, kinds in self.paying_kinds if sudden and not sudden & kinds}):
            which = f" of {show(label)}" if label else ""
            yield (
                f"Policies{which} pay premiums but cannot lapse, so they have no mass lapse. "
                "If they may stop paying, give them a rate of lapse, if only of 0."
            )
        if "reserve" in self.traits:
            yield "Amounts that read a reserve, such as surrender values, keep their unstressed values."
        if "account" in self.traits and any(regime.stress[name].spot is not None for name in names):
            yield (
                "A stress of interest leaves each account's balance today as it is, and changes its growth "
                "only if that reads `interest`."
            )
