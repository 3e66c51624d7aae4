"""Kolmogorov's forward equations between dates, by Dormand and Prince's explicit method of order 8."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...specs.base import SAME_DATE
from ...specs.expression import Expr
from ...specs.tables import Floats
from .code import MISSING, REAL, Code, Mask, Variable, Vector
from .formulas import Formulas, Reading
from .intervals import LONGEST, Interval
from .ledger import Edge, Ledger, Payment
from .stretches import Form

_STEPS = 50.0  # that share the tolerance
_SMALL_MASS = 1e-3  # a smaller mass is held to the error allowed in this one
_NO_MASS = 1e-30
_STIFFEST = 2.0  # force times step, up to which a mass decays as it should
_SUDDEN = 1e6  # a force that may empty its state at once
_SHORTEST = 1e-8  # years

Rates = Callable[[Expr], Vector]


@dataclass(frozen=True)
class Forces:
    edges: list[Edge]
    dues: list[tuple[int, Payment]]  # each with its state

    def expressions(self) -> list[Expr]:
        found = [expr for edge in self.edges for expr in edge.expressions()]
        return list(dict.fromkeys(found + [due.amount for _, due in self.dues]))


@cache
def _tableau() -> tuple[Floats, Floats, Floats, Floats, Floats]:
    from scipy.integrate import DOP853

    return tuple(getattr(DOP853, name) for name in ("A", "B", "C", "E5", "E3"))


def sound_force(force: Vector) -> Vector:
    """Rounding may leave a force that starts at 0 just below it."""
    return (force >= -1e-13).pick(force.at_most(1e30), MISSING)


def _combine(code: Code, weights: Iterable[float], values: Iterable[Vector]) -> Vector:
    total = code.vector(0.0)
    for weight, value in zip(weights, values, strict=False):
        total = value.times_plus(float(weight), total) if weight else total
    return total


class Flow:
    """Carries `ledger` forward, and its estimated errors with it in `doubt`."""

    def __init__(self, formulas: Formulas, forces: Forces, ledger: Ledger, doubt: Ledger) -> None:
        self.formulas, self.code, self.forces = formulas, formulas.code, forces
        self.ledger, self.doubt = ledger, doubt
        self.states = len(ledger.mass)
        self.step = Variable(self.code, 1.0)
        self._dropped, self._dearest = Variable(self.code, 0.0), Variable(self.code, 0.0)

    def notice(self, amounts: Iterable[Vector], needed: Mask) -> None:
        self._dearest.set_where(needed, self.code.largest([self._dearest.value, *amounts]))

    def neglected(self) -> Vector:
        """Generously, what masses that were too small to follow could have been paid."""
        return self._dropped.value.weighs(self._dearest.value) * 1e6

    def attempt(self, t: Variable, target: Vector, going: Mask) -> None:
        """Tries a step towards `target`. Time stays where it fails, and is missing where all must fail."""
        code, start = self.code, t.value
        interval = Interval(self.formulas, start, self.forces.expressions(), going)
        first = self._rates(interval.at(code.vector(0.0)))
        claims = [claim for edge in self.forces.edges for claim in edge.claims]
        self.notice((first(each.amount) for each in (*claims, *(due for _, due in self.forces.dues))), going)
        smooth = interval.smooth_for(target - start)
        arrives = smooth >= target - start - SAME_DATE
        room = arrives.pick(target - start, smooth)
        leaving = self._leaving(first)
        fastest = code.largest(leaving)
        with code.when(going & (fastest > _SUDDEN)):
            self._empty(interval, first, leaving, room, going)
        fastest = code.largest(self._leaving(first))
        wanted = self.step.value.at_most(interval.longest).at_most(_STIFFEST / fastest)
        whole = room <= wanted.times_plus(1 + 1e-6, SAME_DATE)
        length = whole.pick(room, wanted)
        excess = self._advance(self._at_nodes(interval, first, length), length, going)
        taken = going & (excess <= 1.0)
        t.set_where(taken, (whole & arrives).pick(target, start + length))
        root = excess.builtin("sqrt").builtin("sqrt").builtin("sqrt")
        proposed = length * (excess < 1e5).pick((0.8 / root).at_most(5.0), 0.2)
        # A step that a date cut short says nothing against a longer one.
        proposed = (taken & whole).pick(proposed.at_least(self.step.value), proposed)
        self.step.set_where(going, proposed.at_most(LONGEST))
        t.set_where(going & (~(proposed >= _SHORTEST) | room.missing()), MISSING)

    def _rates(self, read: Reading) -> Rates:
        values = {expr: read(expr) for expr in self.forces.expressions()}
        return values.__getitem__

    def _leaving(self, rates: Rates) -> list[Vector]:
        """The total force out of each state that anyone is in."""
        return [
            mass.value.differs(0.0).pick(
                self.code.total(sound_force(rates(e.rate)) for e in self.forces.edges if e.source == state)
            )
            for state, mass in enumerate(self.ledger.mass)
        ]

    def _at_nodes(self, interval: Interval, first: Rates, length: Vector) -> list[Rates]:
        code, nodes = self.code, _tableau()[2][1:]
        tables = self.formulas.tables
        for place, node in enumerate(nodes):
            tables.number(node, ("node", place))
        moving = [expr for expr in self.forces.expressions() if interval.form(expr) != Form.LEVEL]
        rooms = {expr: code.room(REAL, len(nodes)) for expr in moving}

        def address(expr: Expr, node: int | str) -> str:
            return code.let(f"getelementptr {REAL}, ptr {rooms[expr]}, i64 {node}")

        with code.counting(len(nodes)) as turn:
            slot = code.let(f"add i64 {turn}, {tables.slot(('node', 0))}")
            read = interval.at(length * code.spread("%numbers", slot))
            for expr in moving:
                code.do(f"store {REAL} {read(expr).name}, ptr {address(expr, turn)}")

        def at(node: int) -> Rates:
            return lambda e: code.real(f"load {REAL}, ptr {address(e, node)}") if e in rooms else first(e)

        return [first, *map(at, range(len(nodes)))]

    def _change(self, rates: Rates, mass: list[Vector]) -> list[Vector]:
        """The derivative of each state's mass, then of each present value."""
        code = self.code
        terms: list[list[Vector]] = [[] for _ in self.ledger.entries]
        for edge in self.forces.edges:
            moving = mass[edge.source].weighs(sound_force(rates(edge.rate)))
            terms[edge.source].append(-moving)
            for entry, gain in edge.gains(moving, rates, self.states):
                terms[entry].append(gain)
        for state, due in self.forces.dues:
            terms[self.states + due.number].append(mass[state].weighs(rates(due.amount)))
        return [code.total(each) for each in terms]

    def _advance(self, nodes: list[Rates], length: Vector, going: Mask) -> Vector:
        """Takes the step where it is accurate. Gives its error as a multiple of what is allowed."""
        code, states = self.code, self.states
        matrix, weights, _, fifth, third = _tableau()
        before = [entry.value for entry in self.ledger.entries]
        slopes: list[list[Vector]] = [[] for _ in before]
        for row, rates in zip(matrix, nodes, strict=True):
            mass = [_combine(code, row, slopes[s]).times_plus(length, before[s]) for s in range(states)]
            for found, slope in zip(slopes, self._change(rates, mass), strict=True):
                found.append(slope)
        after = [
            _combine(code, weights, k).times_plus(length, x) for x, k in zip(before, slopes, strict=True)
        ]
        errors = []
        for found in slopes:  # Hairer's blend of the two embedded estimates
            high, low = _combine(code, fifth, found), _combine(code, 0.1 * third, found)
            errors.append(high.weighs(length * high / (high * high + low * low + 1e-300).builtin("sqrt")))
        size = code.largest(after[states:]) + 1e-300
        scales = [abs(x).at_least(_SMALL_MASS) for x in before[:states]] + [size] * (len(before) - states)
        excess = code.total(e / scale for e, scale in zip(errors, scales, strict=True)) * (
            _STEPS / self.formulas.tolerance
        )
        taken = going & (excess <= 1.0)
        for entry, value, doubt, carried, error in zip(
            self.ledger.entries, after, self.doubt.entries, self._doubts(nodes, length), errors, strict=True
        ):
            entry.set_where(taken, value)
            doubt.set_where(taken, abs(carried) + error)
        for mass_left, doubt in zip(self.ledger.mass, self.doubt.mass, strict=True):
            gone = abs(mass_left.value) < _NO_MASS
            self._dropped.value += gone.pick(abs(mass_left.value))
            mass_left.set_where(gone, 0.0)
            doubt.set_where(gone, 0.0)
        return excess

    def _doubts(self, nodes: list[Rates], length: Vector) -> list[Vector]:
        """Earlier errors flow as the masses do. Only their size matters, so the midpoint rule will do."""
        middle = int(np.abs(_tableau()[2] - 0.5).argmin())
        before = [entry.value for entry in self.doubt.entries]
        early = self._change(nodes[0], before[: self.states])
        mass = [early[s].times_plus(length * 0.5, before[s]) for s in range(self.states)]
        return [
            k.times_plus(length, x) for x, k in zip(before, self._change(nodes[middle], mass), strict=True)
        ]

    def _empty(
        self, interval: Interval, first: Rates, leaving: list[Vector], room: Vector, going: Mask
    ) -> None:
        """Makes at once the moves of a force that stays huge, or that grows without bound by the next cut."""
        code, near = self.code, room.at_most(1e-3)
        later = self._leaving(self._rates(interval.at(near * (1 - 1e-6))))
        emptied, blur = [], code.vector(0.0)
        for now, then in zip(leaving, later, strict=True):
            pole = (then > now * 1e5) & (now * near > 0.1)
            emptied.append(going & (now > _SUDDEN) & (pole | ((then >= now * 0.99) & (now * near > 70.0))))
            blur = blur.at_least(emptied[-1].pick(pole.pick(1e-5) + 4.0 / now))
        changes = []
        for ledger in (self.ledger, self.doubt):
            stays = [
                e.pick(m.value / force) for e, m, force in zip(emptied, ledger.mass, leaving, strict=True)
            ]
            changes.append(self._change(first, stays))
        for ledger, change in zip((self.ledger, self.doubt), changes, strict=True):
            for entry, gain in zip(ledger.entries, change, strict=True):
                entry.value += gain
        for doubt, gain in zip(self.doubt.entries, changes[0], strict=True):
            doubt.value += abs(gain) * blur
        for state, empty in enumerate(emptied):
            # All that is left is rounding, unless lives came from another state that was emptied.
            gone = empty & (abs(self.ledger.mass[state].value) <= abs(changes[0][state]) * 1e-14)
            self.ledger.mass[state].set_where(gone, 0.0)
            self.doubt.mass[state].set_where(gone, 0.0)
