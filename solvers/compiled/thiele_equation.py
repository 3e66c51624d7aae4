"""Thiele's differential equations, backward between dates."""

from ...specs.model.expression import Expr
from ..common.tolerances import EMPTYING_FORCE
from ..lowering.actions import Edge, Integrate
from .equations.adaptive import Equation
from .equations.dop853 import read_all
from .equations.kolmogorov import STIFFEST
from .formulas.evaluation import ReadFormula
from .formulas.intervals import Interval
from .formulas.survivors import sound_force
from .llvm.builder import INFINITY, MISSING, Mask, Variable, Vector
from .reserves import BackwardValues, Place

_STEPS = 500.0  # that share the tolerance
_SMALL = 1e-6  # of a basis's largest value. A state that is worth less is held to the error allowed in that
_AT_A_POLE, _NEAR_A_POLE = 1e-11, 1e-6  # years


class ThieleEquation(Equation):
    """Thiele's equations for the backward values. A missing value spreads back until a state that everyone
    leaves.
    """

    def __init__(self, reserves: BackwardValues) -> None:
        self.reserves, self.places = reserves, list(reserves.entries)
        self._edges: dict[tuple[str, int], list[Edge]] = {}
        self._between = {basis: plan.integrate or Integrate() for basis, plan in reserves.plans.items()}
        for basis, between in self._between.items():
            for edge in between.edges:
                self._edges.setdefault((basis, edge.source), []).append(edge)
        exprs = [expr for between in self._between.values() for expr in between.expressions()]
        formulas = reserves.formulas
        super().__init__(formulas, exprs, list(reserves.entries.values()), formulas.tolerance * (1 / _STEPS))

    def _by_place(self, values: list[Vector]) -> dict[Place, Vector]:
        return dict(zip(self.places, values, strict=True))

    def unknown(self, expr: Expr, parts: ReadFormula, values: list[Vector]) -> Vector:
        """The value of a reserve that an amount reads."""
        if (history := self.reserves.histories.get(expr)) is not None:
            return history.at(parts(expr.args[0]))
        return self.reserves.net(expr, self._by_place(values))

    def derivative(self, read: ReadFormula, values: list[Vector]) -> list[Vector]:
        """How much each value grows for a year further back."""
        by_place = self._by_place(values)
        terms: dict[Place, list[Vector]] = {place: [] for place in by_place}
        for basis, between in self._between.items():
            for edge in between.edges:
                force = sound_force(read(edge.rate))
                force = (force < EMPTYING_FORCE).where(force, MISSING)
                for column, value in self.reserves.beyond(basis, edge, read, by_place).items():
                    place = basis, edge.source, column
                    terms[place].append(force.times_or_zero(value - by_place[place]))
            for state, amount in between.payments:
                terms[basis, state, amount.column].append(read(amount.discounted))
        return [self.code.total(each) for each in terms.values()]

    def scales(self, values: list[Vector]) -> list[Vector | None]:
        """Each value's error is judged by the largest value of a payment from its state."""
        by_place, scales = self._by_place(values), dict[Place, Vector]()
        for basis, plan in self.reserves.plans.items():
            sizes = [self.reserves.size(by_place, basis, state) for state in range(len(plan.states))]
            least = self.code.largest(sizes) * _SMALL
            for state, size in enumerate(sizes):
                scales |= dict.fromkeys(((basis, state, c) for c in range(len(plan.payments))), size + least)
        return [scales.get(place) for place in self.places]

    def _leaving(self, parts: ReadFormula) -> dict[tuple[str, int], Vector]:
        return {key: self.code.total(parts(e.rate) for e in edges) for key, edges in self._edges.items()}

    def prepare(self, interval: Interval, first: ReadFormula, going: Mask) -> tuple[Vector, Vector]:
        """Where a force grows without bound, the equation begins afresh a hair before it does."""
        code, leaving = self.code, self._leaving(first)
        odd = {key: going & ~((force > -1.0) & (force < 1e12)) for key, force in leaving.items()}
        leap = Variable(code, 0.0)
        with code.when(code.either(odd.values())):
            at, near = (read_all(interval.at(code.vector(x)), self.parts) for x in (_AT_A_POLE, _NEAR_A_POLE))
            poles, further = {}, self._leaving(near)
            for key, force in self._leaving(at).items():
                strength = further[key] * _NEAR_A_POLE
                poles[key] = odd[key] & (strength > 0.1) & (abs(force * _AT_A_POLE / strength - 1.0) < 0.05)
            self._empty(poles, at)
            leap.value = code.either(poles.values()).where(_AT_A_POLE)
        by_place, fastest = self.reserves.now(), code.vector(0.0)
        for (basis, state), force in leaving.items():
            known = ~by_place[basis, state, self.reserves.alive].missing() & (force < EMPTYING_FORCE)
            fastest = fastest.at_least(known.where(force))
        return leap.value, (fastest > 0.0).where(STIFFEST / fastest, INFINITY)

    def finish(self, nodes: list[ReadFormula], taken: Mask) -> None:
        """Empty the states whose force was too large to step through."""
        first, last = self._leaving(nodes[0]), self._leaving(nodes[-1])
        instant = {
            key: taken & (first[key] >= EMPTYING_FORCE) & (last[key] >= EMPTYING_FORCE) for key in first
        }
        with self.code.when(self.code.either(instant.values())):
            self._empty(instant, nodes[-1])

    def _ahead(self, basis: str, state: int) -> int:
        """The number of states that a state can lead to."""
        plan = self.reserves.plans[basis]
        return int(plan.graph.reach[plan.states[state]].sum())

    def _empty(self, emptied: dict[tuple[str, int], Mask], parts: ReadFormula) -> None:
        """A state that everyone leaves at once is worth what lies beyond it, unless that reads itself."""
        code, entries = self.code, self.reserves.entries
        for (basis, state, _), entry in entries.items():
            if (basis, state) in emptied:
                entry.set_where(emptied[basis, state], MISSING)
        read = self.reading(parts, list(self.reserves.now().values()))
        # A state may lead to another that is emptied in the same instant, which is then valued first.
        for (basis, state), edges in sorted(self._edges.items(), key=lambda item: self._ahead(*item[0])):
            by_place = self.reserves.now()
            forces = [sound_force(parts(edge.rate)) for edge in edges]
            shares = [force / code.total(forces) for force in forces]
            values = [self.reserves.beyond(basis, edge, read, by_place) for edge in edges]
            for column in self.reserves.columns(basis, state):
                weighted = (
                    (s < 1e-10).where(0.0, s * v[column]) for s, v in zip(shares, values, strict=True)
                )
                entries[basis, state, column].set_where(emptied[basis, state], code.total(weighted))
