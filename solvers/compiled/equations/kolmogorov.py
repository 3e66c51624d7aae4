"""Kolmogorov's forward equations between dates."""

from collections.abc import Iterable

from ....specs.model.expression import SAME_DATE
from ...common.tolerances import DROPPED_MASS, STEP_SLACK, SUDDEN_EXIT_FORCE
from ...lowering.actions import Integrate
from ..formulas.evaluation import Formulas, FormulaValues, ReadFormula
from ..formulas.intervals import LONGEST, Interval
from ..formulas.survivors import sound_force
from ..llvm.builder import MISSING, Mask, Variable, Vector
from . import dop853
from .running_totals import ForwardValues, edge_gains

_STEPS = 50.0  # that share the tolerance
_SMALL_MASS = 1e-3  # a smaller mass is held to the error allowed in this one
STIFFEST = 2.0  # force times step, up to which a mass decays as it should
_SHORTEST = 1e-8  # years


class KolmogorovEquation:
    """Carries `values` forward between dates by adaptive steps, and their estimated `errors` with them."""

    def __init__(
        self, formulas: Formulas, between: Integrate, values: ForwardValues, errors: ForwardValues
    ) -> None:
        self.formulas, self.code, self.between = formulas, formulas.code, between
        self.values, self.errors = values, errors
        self.states = len(values.mass)
        self.step = Variable(self.code, 1.0)
        self._dropped, self._largest_amount = Variable(self.code, 0.0), Variable(self.code, 0.0)

    def notice(self, amounts: Iterable[Vector], needed: Mask) -> None:
        """Note the size of amounts that are paid, by which `neglected` judges what was dropped."""
        self._largest_amount.set_where(needed, self.code.largest([self._largest_amount.value, *amounts]))

    def neglected(self) -> Vector:
        """A cautious estimate of the value lost by dropping masses below `DROPPED_MASS`."""
        return self._dropped.value.times_or_zero(self._largest_amount.value) * 1e6

    def attempt(self, t: Variable, target: Vector, going: Mask) -> None:
        """Try one step towards `target`. `t` stays where the step is rejected, and is missing where none
        can succeed.
        """
        code, start = self.code, t.value
        interval = Interval(self.formulas, start, self.between.expressions(), going)
        first = self._read_all(interval.at(code.vector(0.0)))
        self.notice((first(amount.discounted) for amount in self.between.amounts()), going)
        room, arrives = interval.room(target - start)
        leaving = self._leaving(first)
        fastest = code.largest(leaving)
        with code.when(going & (fastest > SUDDEN_EXIT_FORCE)):
            self._empty(interval, first, leaving, room, going)
        fastest = code.largest(self._leaving(first))
        wanted = self.step.value.at_most(interval.longest).at_most(STIFFEST / fastest)
        whole = room <= wanted.fma(1 + STEP_SLACK, SAME_DATE)
        length = code.held(whole.where(room, wanted))
        nodes = dop853.at_stages(interval, self.between.expressions(), first, length)
        excess = self._advance(nodes, length, going)
        taken = going & (excess <= 1.0)
        t.set_where(taken, (whole & arrives).where(target, start + length))
        proposed = dop853.next_length(length, excess)
        # A step that a date cut short says nothing against a longer one.
        proposed = (taken & whole).where(proposed.at_least(self.step.value), proposed)
        self.step.set_where(going, proposed.at_most(LONGEST))
        t.set_where(going & (~(proposed >= _SHORTEST) | room.missing()), MISSING)

    def _read_all(self, read: FormulaValues) -> ReadFormula:
        return dop853.read_all(read, self.between.expressions())

    def _leaving(self, read: ReadFormula) -> list[Vector]:
        """The total force out of each state that anyone is in."""
        return [
            mass.value.differs(0.0).where(
                self.code.total(sound_force(read(e.rate)) for e in self.between.edges if e.source == state)
            )
            for state, mass in enumerate(self.values.mass)
        ]

    def _derivative(self, read: ReadFormula, mass: list[Vector]) -> list[Vector]:
        """The derivative of each state's mass, then of each present value."""
        code = self.code
        terms: list[list[Vector]] = [[] for _ in self.values.entries]
        for edge in self.between.edges:
            moving = mass[edge.source].times_or_zero(sound_force(read(edge.rate)))
            terms[edge.source].append(-moving)
            for entry, gain in edge_gains(edge, moving, read, self.states):
                terms[entry].append(gain)
        for state, amount in self.between.payments:
            terms[self.states + amount.column].append(mass[state].times_or_zero(read(amount.discounted)))
        return [code.total(each) for each in terms]

    def _advance(self, nodes: list[ReadFormula], length: Vector, going: Mask) -> Vector:
        """Takes the step where it is accurate. Gives its error as a multiple of what is allowed."""
        code, states = self.code, self.states
        before = [entry.value for entry in self.values.entries]
        after, errors = dop853.step(nodes, self._derivative, before, states, length)
        size = code.largest(after[states:]) + 1e-300
        scales = [abs(x).at_least(_SMALL_MASS) for x in before[:states]] + [size] * (len(before) - states)
        excess = code.total(e / scale for e, scale in zip(errors, scales, strict=True)) * (
            _STEPS / self.formulas.tolerance
        )
        taken = going & (excess <= 1.0)
        for entry, value, estimate, carried, error in zip(
            self.values.entries,
            after,
            self.errors.entries,
            self._carried_errors(nodes, length),
            errors,
            strict=True,
        ):
            entry.set_where(taken, value)
            estimate.set_where(taken, abs(carried) + error)
        for mass_left, estimate in zip(self.values.mass, self.errors.mass, strict=True):
            gone = abs(mass_left.value) < DROPPED_MASS
            self._dropped.value += gone.where(abs(mass_left.value))
            mass_left.set_where(gone, 0.0)
            estimate.set_where(gone, 0.0)
        return excess

    def _carried_errors(self, nodes: list[ReadFormula], length: Vector) -> list[Vector]:
        """Earlier errors flow as the masses do. Only their size matters, so the midpoint rule will do."""
        middle = min(range(len(nodes)), key=lambda stage: abs(dop853.NODES[stage] - 0.5))
        before = [entry.value for entry in self.errors.entries]
        early = self._derivative(nodes[0], before[: self.states])
        mass = [early[s].fma(length * 0.5, before[s]) for s in range(self.states)]
        return [k.fma(length, x) for x, k in zip(before, self._derivative(nodes[middle], mass), strict=True)]

    def _empty(
        self, interval: Interval, first: ReadFormula, leaving: list[Vector], room: Vector, going: Mask
    ) -> None:
        """Makes at once the moves of a force that stays huge, or that grows without bound by the next cut."""
        code, near = self.code, room.at_most(1e-3)
        later = self._leaving(self._read_all(interval.at(near * (1 - 1e-6))))
        emptied, blur = [], code.vector(0.0)
        for now, then in zip(leaving, later, strict=True):
            pole = (then > now * 1e5) & (now * near > 0.1)
            emptied.append(
                going & (now > SUDDEN_EXIT_FORCE) & (pole | ((then >= now * 0.99) & (now * near > 70.0)))
            )
            blur = blur.at_least(emptied[-1].where(pole.where(1e-5) + 4.0 / now))
        changes = []
        for values in (self.values, self.errors):
            stays = [
                e.where(m.value / force) for e, m, force in zip(emptied, values.mass, leaving, strict=True)
            ]
            changes.append(self._derivative(first, stays))
        for values, change in zip((self.values, self.errors), changes, strict=True):
            for entry, gain in zip(values.entries, change, strict=True):
                entry.value += gain
        for estimate, gain in zip(self.errors.entries, changes[0], strict=True):
            estimate.value += abs(gain) * blur
        for state, empty in enumerate(emptied):
            # All that is left is rounding, unless lives came from another state that was emptied.
            gone = empty & (abs(self.values.mass[state].value) <= abs(changes[0][state]) * 1e-14)
            self.values.mass[state].set_where(gone, 0.0)
            self.errors.mass[state].set_where(gone, 0.0)
