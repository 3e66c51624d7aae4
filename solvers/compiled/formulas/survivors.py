"""The share of lives that a force takes over a span of time, without a differential equation.

The force is integrated once for each piece on which it is smooth, such as a year of age. Two pieces are kept,
so that a span may cross a birthday, and so that all lanes can be refilled together.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ....specs.arrays import Floats
from ....specs.model.expression import SAME_DATE, ZERO, walk
from ...common.quadrature import gauss, legendre_to_powers
from ...common.tolerances import FORCE_ROUNDING, HAZARD_FIT, INFINITE_FORCE, NEGLIGIBLE_HAZARD
from ...lowering.hazards import Hazard
from ...lowering.shapes import is_level, periods_a_year
from ..llvm.builder import INFINITY, MISSING, Mask, MaskVariable, Variable, Vector
from ..llvm.elementary import SMALL_EXPONENT, exp_and_expm1, log1p, polynomial, small_expm1
from .evaluation import Formulas
from .intervals import Interval

_LONGEST_PIECE = 1.5  # years: a whole year of age always fits, however its ends are rounded
_MOST_PIECES = 20_000.0  # in one span
_NODES, _NODES_IN_A_PERIOD = 10, 6  # of the polynomial for a year, and for a force that jumps more often
_MOST_TAKEN = 0.999  # by the earlier piece. Past it, the survivors are too few to count the later piece from
_LEVEL = 1e-100  # stands for a divisor's slope of 0, so that it can be divided by


class StepSurvival(NamedTuple):
    """The shares that leave and that stay. They sum to 1, but each keeps its own precision when small."""

    leaving: Vector
    staying: Vector


def sound_force(force: Vector) -> Vector:
    """The force, capped so as to stay finite; missing if it is negative by more than rounding."""
    return (force >= -FORCE_ROUNDING).where(force.at_most(INFINITE_FORCE), MISSING)


class KeptHazard:
    """Two adjoining pieces of a force. Each is a list: the time at which it begins, then its parameters.

    The clock runs in the kernel's direction. The `near` piece covers `low` to `split` on it, and the `far`
    piece `split` to `high`.
    """

    def __init__(self, formulas: Formulas, hazard: Hazard) -> None:
        self.formulas, self.code, self.hazard = formulas, formulas.code, hazard
        self.forward = formulas.direction > 0
        often = any(map(periods_a_year, walk([hazard.remainder])))
        self.nodes = 0 if is_level(hazard.remainder) else _NODES_IN_A_PERIOD if often else _NODES
        remainder = self.nodes + 2 if self.nodes else hazard.remainder is not ZERO
        size = 2 if hazard.is_uniform else 1 + 2 * len(hazard.reciprocals) + remainder
        with self.code.writing(self.code.prologue):
            self.low, self.split, self.high, self.usable = (Variable(self.code, INFINITY) for _ in range(4))
            self.near, self.far = ([Variable(self.code, 0.0) for _ in range(size)] for _ in range(2))
            self.at_split = Variable(self.code, 0.0)  # the cumulative figure over the earlier piece
            self.quick_from, self.quick_until = Variable(self.code, INFINITY), Variable(self.code, -INFINITY)
            # Where the cumulative figure is linear: its value at time 0 and its slope, in each piece by time.
            straight = hazard.is_uniform or not (hazard.reciprocals or self.nodes)
            self.lines = [(Variable(self.code, 0.0), Variable(self.code, 0.0)) for _ in range(2 * straight)]

    def over(self, begins: Vector, ends: Vector, needed: Mask) -> StepSurvival:
        """What the force does to the lives from `begins` to `ends`; missing where the force is."""
        code = self.code
        first, last = (begins, ends) if self.forward else (-ends, -begins)
        leaving, staying = Variable(code, 0.0), Variable(code, 1.0)

        def uncovered() -> Mask:
            return needed & ~((first >= self.quick_from.value) & (last <= self.quick_until.value))

        # The pieces are walked through if they do not cover the span, or to have one in hand before a run.
        early = self._wants_more() & needed & (first >= self.split.value - SAME_DATE)
        reached, awkward = Variable(code, first), MaskVariable(code, code.never)
        with code.when(uncovered() | early, likely=False):
            self._walk(reached, last, needed & ~(last <= first), early, leaving, staying)
            awkward.value = uncovered() | reached.value.differs(first)
        gain = self.quick(begins, ends)
        large = code.never if self.hazard.is_uniform else needed & (gain > SMALL_EXPONENT)
        with code.either_way(awkward.value | large, likely=False) as otherwise:
            covered = (reached.value >= self.low.value - SAME_DATE) & (last <= self.usable.value + SAME_DATE)
            so_far = (covered | staying.value.equals(0.0)).where(staying.value, MISSING)
            rest, moving = self._within(reached.value, last), needed & ~(last <= first)
            leaving.value = moving.where(leaving.value + so_far.times_or_zero(rest.leaving))
            staying.value = moving.where(so_far.times_or_zero(rest.staying), 1.0)
            otherwise()
            taken = gain if self.hazard.is_uniform else -small_expm1(-gain)
            leaving.value = needed.where(taken).at_least(0.0)
            staying.value = 1.0 - leaving.value
        return StepSurvival(leaving.value, staying.value)

    def quick(self, begins: Vector, ends: Vector) -> Vector:
        """For a span that is clear of any pole: the share taken if that is linear, else the hazard."""
        before, after = self.so_far(begins), self.so_far(ends)
        return (after - before) / (1.0 - before) if self.hazard.is_uniform else after - before

    def so_far(self, t: Vector) -> Vector:
        """As `quick`, from the start of the earlier piece to `t`."""
        in_later = t > self.split.value if self.forward else t >= -self.split.value  # the split is near
        if not self.lines:
            return self._cumulative(t, in_later)
        return in_later.where(*(slope.value.fma(t, at_zero.value) for at_zero, slope in self.lines[::-1]))

    def gains_by_step(self, begins: Vector, span: Vector, step: Vector) -> tuple[Vector, list[Vector]]:
        """How `so_far` grows along its `lines`, over a `span` of each step forward from `begins`.

        Gives the number of the step in which the pieces meet; then the gain in a step before it, in that
        step, and in one after it.
        """
        near, far = (slope.value for _, slope in self.lines)
        crossing = ((self.split.value - begins) * (1.0 / step)).floor()
        earlier = (self.split.value - crossing.fma(step, begins)).at_most(span)
        return crossing, [near * span, near.fma(earlier, far * (span - earlier)), far * span]

    def _wants_more(self) -> Mask:
        """The lanes that are about to take a run, and whose pieces end before their horizon."""
        return self.formulas.before_run.value & (self.high.value < self.formulas.horizon - SAME_DATE)

    def _walk(
        self, reached: Variable, last: Vector, needed: Mask, early: Mask, leaving: Variable, staying: Variable
    ) -> None:
        """Refill until the pieces cover the span from `reached` to `last`, counting those that are
        used up.
        """
        code, turns = self.code, Variable(self.code, 0.0)
        with code.loop() as go_on:
            after_low = reached.value >= self.low.value - SAME_DATE
            covered = after_low & (last <= self.usable.value + SAME_DATE)
            short = needed & ~covered & (staying.value > 0.0) & ~reached.value.missing_or(last)
            # Lanes whose pieces end together can take a run twice as long if they all move on once more.
            spent = (reached.value >= self.split.value - SAME_DATE) & after_low & covered
            spent &= self._wants_more()
            ahead = (early & turns.value.equals(0.0)) | (code.unanimous(spent, needed) & (turns.value < 2.0))
            go_on((short | ahead) & (turns.value < _MOST_PIECES))
            turns.value += 1.0
            inside = after_low & (reached.value <= self.high.value + SAME_DATE)
            with code.when(crossing := short & inside & (reached.value < self.split.value - SAME_DATE)):
                part = self._within(reached.value, self.split.value)
                leaving.set_where(crossing, staying.value.fma(part.leaving, leaving.value))
                staying.set_where(crossing, staying.value * part.staying)
                reached.set_where(crossing, self.split.value)
            past = needed & inside & (reached.value >= self.split.value - SAME_DATE)
            self._refill(short & ~inside, past, reached.value)

    def _within(self, first: Vector, last: Vector) -> StepSurvival:
        """Between two readings of the clock that the pieces cover."""
        begins, ends = (first, last) if self.forward else (-last, -first)
        split = self.split.value if self.forward else -self.split.value
        before = self._cumulative(begins, begins >= split - SAME_DATE)
        after = self._cumulative(ends, ends > split + SAME_DATE, to_pole=True)
        if self.hazard.is_uniform:
            scale, emptied = 1.0 / (1.0 - before), after >= 1.0
            past_pole = (before > 1.0 + 1e3 * SAME_DATE).where(MISSING, 1.0)  # the force is negative there
            leaving = emptied.where(past_pole, ((after - before) * scale).at_least(0.0))
            return StepSurvival(leaving, emptied.where(0.0, (1.0 - after) * scale))
        staying, change = exp_and_expm1((before - after).at_most(0.0))
        return StepSurvival(-change, staying)

    def _cumulative(self, time: Vector, in_later: Mask, to_pole: bool = False) -> Vector:
        """From the start of the earlier piece: the share taken if that is linear, else the
        integrated force.
        """
        earlier, later = (self.near, self.far) if self.forward else (self.far, self.near)
        piece = [in_later.where(y.value, x.value) for x, y in zip(earlier, later, strict=True)]
        own, base = self._in_piece(piece, time, to_pole), in_later.where(self.at_split.value)
        return own.fma(1.0 - base, base) if self.hazard.is_uniform else own + base

    def _in_piece(self, piece: Sequence[Vector], time: Vector, to_pole: bool) -> Vector:
        """As `_cumulative`, from one piece's own start. With `to_pole`, a pole on the same date is
        reached.
        """
        start, *parameters = piece
        elapsed = time - start
        if self.hazard.is_uniform:
            taken = parameters[0] * elapsed
            return (parameters[0].fma(2 * SAME_DATE, taken) >= 1.0).where(2.0, taken) if to_pole else taken
        terms, count = [], 2 * len(self.hazard.reciprocals)
        for size, slope in zip(parameters[:count:2], parameters[1:count:2], strict=True):
            term = size * log1p(slope * elapsed)
            reaches = slope * (elapsed + 2 * SAME_DATE) <= -1.0
            terms.append((reaches & (size < 0.0)).where(INFINITE_FORCE, term) if to_pole else term)
        if self.nodes:
            terms.append(polynomial(elapsed.fma(parameters[count], -1.0), parameters[count + 1 :]))
        elif self.hazard.remainder is not ZERO:
            terms.append(parameters[count] * elapsed)
        return self.code.total(terms)

    def _refill(self, restart: Mask, advance: Mask, reached: Vector) -> None:
        """Move some lanes on by one piece, and start others afresh from where they are."""
        changed, start = restart | advance, advance.where(self.high.value, reached)
        length, fresh = self._new_piece(start if self.forward else -start, changed)
        # A lane that starts afresh has a near piece of no length and no force.
        for near, far, part in zip(self.near, self.far, fresh, strict=True):
            near.value = restart.where(0.0, advance.where(far.value, near.value))
            far.set_where(changed, part)
        self.low.value = restart.where(start, advance.where(self.split.value, self.low.value))
        self.split.set_where(changed, start)
        self.high.set_where(changed, start + length)
        earlier, later = (
            [part.value for part in piece] for piece in (self.near, self.far)[:: self.formulas.direction]
        )
        split, end = (
            (self.split.value, self.high.value) if self.forward else (-self.split.value, -self.low.value)
        )
        most = _MOST_TAKEN if self.hazard.is_uniform else -float(np.log1p(-_MOST_TAKEN))
        # A piece that takes nearly everyone, or is missing, cannot be counted on from, nor read quickly.
        earlier_is_mild = (over_earlier := self._in_piece(earlier, split, True)) < most
        self.at_split.value = at_split = earlier_is_mild.where(over_earlier)
        self.usable.value = earlier_is_mild.where(self.high.value, self.split.value)
        later_is_mild = self._cumulative(end, self.code.always, True) < most
        near_is_mild, far_is_mild = (earlier_is_mild, later_is_mild)[:: self.formulas.direction]
        self.quick_from.value = near_is_mild.where(self.low.value - SAME_DATE, INFINITY)
        self.quick_until.value = far_is_mild.where(self.high.value + SAME_DATE, self.split.value)
        for (at_zero, slope), piece, base in zip(
            self.lines, (earlier, later), (self.code.vector(0.0), at_split), strict=False
        ):
            slope.value = self.code.total(piece[1:]) * (1.0 - base if self.hazard.is_uniform else 1.0)
            at_zero.value = base - slope.value * piece[0]

    def _new_piece(self, time: Vector, needed: Mask) -> tuple[Vector, list[Vector]]:
        """The length and the list of the piece that runs from `time` in the kernel's direction."""
        code, hazard = self.code, self.hazard
        interval = Interval(self.formulas, time, hazard.expressions(), needed, float(self.formulas.direction))
        longest = code.vector(min(interval.longest, _LONGEST_PIECE) if self.nodes else _LONGEST_PIECE)
        smooth = interval.smooth_for(longest)
        length, parameters = longest.at_most(smooth), list[Vector]()
        if self.nodes:
            length, parameters = self._fit(interval, length, needed)
        elif hazard.remainder is not ZERO:
            parameters = [sound_force(interval.start(hazard.remainder))]
        ends = [interval.at(distance) for distance in (code.vector(0.0), length)]
        opening, closing = ends if self.forward else ends[::-1]
        for reciprocal in hazard.reciprocals:
            force = sound_force(opening(reciprocal.term))
            if hazard.is_uniform:
                parameters = [force]
            else:
                slope = (closing(reciprocal.divisor) / opening(reciprocal.divisor) - 1.0) / length
                slope = (force.equals(0.0) | slope.equals(0.0)).where(_LEVEL, slope)
                parameters = [force / slope, slope, *parameters]
        start = smooth.missing().where(MISSING, time if self.forward else time - length)
        return length, [start, *parameters]

    def _fit(self, interval: Interval, longest: Vector, needed: Mask) -> tuple[Vector, list[Vector]]:
        """Halve a piece until a polynomial fits the remainder of the force.

        Gives its length; then 2 over that length, and the coefficients of the integral in a time from -1 to
        1.
        """
        code, rule, force = self.code, gauss(self.nodes), self.hazard.remainder
        # A force that is missing from the start stays so, however short the piece.
        needed &= ~sound_force(interval.at(code.vector(SAME_DATE))(force)).missing()
        length, series = Variable(code, longest), [Variable(code, 0.0) for _ in range(self.nodes)]
        with code.loop() as go_on:
            nodes = interval.at_nodes(rule.nodes.tolist(), [force], length.value)
            forces = [sound_force(read(force)) for read in nodes]
            in_time_order = forces if self.forward else forces[::-1]
            terms = [code.combination(weights, in_time_order) for weights in rule.to_legendre]
            error = (abs(terms[-1]) + abs(terms[-2]) * 0.01 - terms[0] * HAZARD_FIT) * length.value
            fits = error <= NEGLIGIBLE_HAZARD
            for kept, term in zip(series, terms, strict=True):
                kept.value = fits.where(term, MISSING)
            go_on(again := needed & ~fits & (length.value > SAME_DATE / 4))
            length.set_where(again, length.value * 0.5)
        half, legendre_terms = length.value * 0.5, [term.value for term in series]
        powers = [half * code.combination(row, legendre_terms) for row in _integral_powers(self.nodes)]
        return length.value, [1.0 / half, *powers]


@cache
def _integral_powers(size: int) -> Floats:
    """The matrix from a Legendre series to the coefficients, by power, of its integral from -1."""
    return legendre_to_powers(size + 1) @ legendre.legint(np.eye(size), lbnd=-1)
