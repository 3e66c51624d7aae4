"""The shares of lives that move in one round: on a date, or by one cause between dates.

The forward kernel applies a round to the probabilities, and the backward kernel applies its transpose to the
values.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import NamedTuple

from ...specs.model import operations as ops
from ...specs.model.expression import ONE, SHARE_SLACK, TIME, Expr
from ...specs.model.resolved import Stage
from ..common.mesh_transitions import ROUNDS
from ..common.move_order import turns
from ..common.tolerances import NOBODY_LEFT
from ..lowering.actions import Amount, Edge, Pay, StagedDates, Transfer
from ..lowering.causes import Cause
from ..lowering.step_plan import StepPlan
from .formulas.cached import values_within
from .formulas.evaluation import FormulaValues, ReadFormula
from .formulas.survivors import StepSurvival
from .llvm.builder import MISSING, Mask, Variable, Vector


class Departure(NamedTuple):
    """The share of a state's lives that takes an edge, and the reader of the edge's formulas."""

    share: Vector
    edge: Edge
    read: ReadFormula


class Outflow(NamedTuple):
    """What becomes of a state's lives in a round. `left` stay, and are paid each of `claims` in its mask."""

    departures: list[Departure]
    left: Vector
    claims: Sequence[tuple[Mask, Amount, ReadFormula]] = ()


Round = dict[int, Outflow]
"""By the states that the round has moves out of."""


def cause_round(cause: Cause, survival: StepSurvival, read: ReadFormula, moving: Mask) -> Round:
    """The round of one cause over a step of the lanes `moving`. `read` gives formulas at a time inside the
    step.
    """

    def while_open(window: Expr, share: Vector) -> Vector:
        return share if window is ONE else read(window).equals(1.0).where(share)

    outflows = {}
    for state in dict.fromkeys(edge.source for edge in cause.edges):
        edges = [edge for edge in cause.edges if edge.source == state]
        departures = [Departure(while_open(edge.rate, survival.leaving), edge, read) for edge in edges]
        count = ops.total([edge.rate for edge in edges])
        left = while_open(count, survival.staying)
        if count is not ONE:
            left = moving.where(left + read(ops.require(1 - count, ops.at_most(count, 1), "")), 1.0)
        outflows[state] = Outflow(departures, left)
    return outflows


class Date:
    """A plan on one date. `falls` has the lanes in which each calendar has a date now, and may
    leave out those that have none.

    With `cash`, the undiscounted amounts and their dates of payment can be read too.
    """

    def __init__(
        self, plan: StepPlan, values: FormulaValues, falls: Mapping[StagedDates, Mask], cash: bool = False
    ) -> None:
        self.plan, self.values, self.falls, self.cash = plan, values, falls, cash
        self.code = values.formulas.code
        self._readers: dict[StagedDates, ReadFormula] = {}
        values(plan.model.discount)  # once, for the rare dates to share

    def _reader(self, calendar: StagedDates) -> ReadFormula:
        """The formulas of a calendar's moves. They are skipped on most turns if its dates are rare."""
        if calendar.dates.frequency == self.plan.frequency:
            return self.values
        if calendar not in self._readers:
            exprs = self.plan.move_formulas(calendar, self.cash)
            kept = {
                e: Variable(self.code, 0.0) for e in exprs if TIME in e.reads and e not in self.values.known
            }
            with self.code.when(self.falls[calendar], likely=False):
                rare = self._within(self.falls[calendar])
                for expr, variable in kept.items():
                    variable.value = rare(expr)
            self._readers[calendar] = lambda expr: kept[expr].value if expr in kept else self.values(expr)
        return self._readers[calendar]

    def _within(self, needed: Mask) -> FormulaValues:
        """The formulas, for a block of code that may be skipped. Other sorts of kernel have their own."""
        return values_within(self.values, needed)

    def pays(self, stage: Stage) -> Iterator[tuple[Pay, Mask, ReadFormula]]:
        """Yield each payment of a stage, with the lanes in which it is due and the reader of its amount.

        The code that the caller writes for a rare payment is skipped on the turns when it is not due.
        """
        pays = [pay for pay in self.plan.pays if pay.calendar.stage == stage and pay.calendar in self.falls]
        for calendar in dict.fromkeys(pay.calendar for pay in pays):
            falls, rare = self.falls[calendar], calendar.dates.frequency != self.plan.frequency
            with self.code.when(falls, likely=False) if rare else nullcontext():
                read = self._within(falls) if rare else self.values
                yield from ((pay, falls, read) for pay in pays if pay.calendar == calendar)

    def any_falls(self, stage: Stage, state: int | None = None) -> Mask:
        """The lanes in which a move of this stage falls: out of `state`, or out of any."""
        return self.code.either(self.falls[each.calendar] for each in self._transfers(stage, state))

    def _transfers(self, stage: Stage, state: int | None = None) -> list[Transfer]:
        transfers = (transfer for transfer in self.plan.transfers if transfer.calendar in self.falls)
        return [t for t in transfers if t.calendar.stage == stage and state in (None, t.source)]

    def round(self, stage: Stage) -> Round:
        """The round of the dated moves of one stage."""
        transfers = self._transfers(stage)
        outflows = {state: self._outflow(stage, state) for state in sorted({t.source for t in transfers})}
        matrices = [self.falls[t.calendar] for t in transfers if len(t.move.sources) > 1]
        rates = [self.falls[t.calendar] for t in transfers if t.move.priority != "probability"]
        if matrices and rates:  # on one date they may be an error, which the reference engine reports
            clash = self.code.either(matrices) & self.code.either(rates)
            return {s: out._replace(left=clash.where(MISSING, out.left)) for s, out in outflows.items()}
        return outflows

    def _outflow(self, stage: Stage, state: int) -> Outflow:
        code, departures = self.code, []
        transfers = {transfer.move: transfer for transfer in self._transfers(stage, state)}
        left, valid = code.vector(1.0), code.always
        for turn in turns(list(transfers)):
            exposed, listed = left, []
            for transfer in map(transfers.__getitem__, turn):
                read = self._reader(transfer.calendar)
                rate = self.falls[transfer.calendar].where(read(transfer.move.rate))
                if (
                    transfer.move.rate.op != "exits" or len(turn) > 1
                ):  # a force's own share cannot be out of range
                    valid &= rate >= 0.0
                    listed.append(self._weighted(rate, transfer.listed, transfer, "listed"))
                share = rate * exposed
                for place, (weight, edge) in enumerate(transfer.edges):
                    departures.append(Departure(self._weighted(share, weight, transfer, place), edge, read))
                left -= self._weighted(share, sum(weight for weight, _ in transfer.edges), transfer, "moving")
            valid &= code.total(listed) <= 1 + SHARE_SLACK
        # Those who stay put are paid in the date's last round of moves out of their state.
        last = self.any_falls(stage, state)
        if stage != ROUNDS[-1]:
            last &= ~self.any_falls(ROUNDS[-1], state)
        claims = [(last, claim, self.values) for source, claim in self.plan.staying if source == state]
        return Outflow(departures, valid.where((left < NOBODY_LEFT).where(0.0, left), MISSING), claims)

    def _weighted(self, share: Vector, weight: float, transfer: Transfer, role: int | str) -> Vector:
        owner = (transfer.move, transfer.source, role)
        return share if weight == 1 else share * self.values.formulas.tables.number(weight, owner)
