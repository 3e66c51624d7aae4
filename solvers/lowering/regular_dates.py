"""The commonest sort of date, in the fewest operations for each scenario.

On a regular date only the most frequent calendars fall, and nothing that reads no path is missing. So no
product need be guarded against a missing factor, and each share can be multiplied out beforehand with all in
it that reads no path.
"""

from typing import NamedTuple

from ...specs.model import operations as ops
from ...specs.model.expression import ONE, SHARE_SLACK, Expr
from ...specs.model.resolved import Stage
from ..common.move_order import turns
from .actions import OUTSIDE, Amount, StagedDates, Transfer
from .path_formulas import bounds, given
from .step_plan import StepPlan


class StateShares(NamedTuple):
    """What becomes of one life in the state `source`, at one stage of a date.

    Each of `paid` is an amount with the share of the life that gets it, and each of `arrivals` a state with
    the share that arrives there, times the move's factor. `left` stays. All of `conditions` must hold.
    """

    source: int
    paid: list[tuple[Amount, Expr]]
    arrivals: list[tuple[int, Expr]]
    left: Expr
    conditions: list[Expr]


def regular_calendars(plan: StepPlan) -> list[StagedDates]:
    """The calendars that may fall on a regular date. There are none if a plan has no such dates."""
    calendars = [each for each in plan.acting_calendars() if each.dates.frequency == plan.frequency]
    matrices = any(len(each.move.sources) > 1 for each in plan.transfers if each.calendar in calendars)
    return [] if matrices or plan.staying else calendars


def regular_stages(plan: StepPlan) -> list[list[StateShares]]:
    """What happens on a regular date, stage by stage. `given(calendar)` is 1 if that falls, and else 0."""
    calendars, stages = regular_calendars(plan), []
    for stage in Stage:
        falling = [each for each in calendars if each.stage == stage]
        shares = [
            StateShares(pay.state, [(pay.amount, given(pay.calendar))], [], ONE, [])
            for pay in plan.pays
            if pay.calendar in falling
        ]
        transfers = [transfer for transfer in plan.transfers if transfer.calendar in falling]
        for state in sorted({transfer.source for transfer in transfers}):
            shares.append(_moves_out(state, [transfer for transfer in transfers if transfer.source == state]))
        stages += [shares] if shares else []
    return stages


def _moves_out(state: int, transfers: list[Transfer]) -> StateShares:
    by_move, left = {transfer.move: transfer for transfer in transfers}, ONE
    paid, arrivals, conditions = list[tuple[Amount, Expr]](), list[tuple[int, Expr]](), list[Expr]()
    for turn in turns(list(by_move)):
        exposed, highest = left, []
        for transfer in map(by_move.__getitem__, turn):
            rate = given(transfer.calendar) * transfer.move.rate
            low, high = bounds(rate)
            conditions.append(_not_negative(low or rate))
            highest.append((high or rate) * transfer.listed)
            for weight, edge in transfer.edges:
                share = rate * exposed * weight
                left -= share
                paid += [(claim, share) for claim in edge.claims]
                arrivals += [(edge.target, share * edge.factor)] if edge.target != OUTSIDE else []
                conditions.append(_not_negative(edge.factor))
        conditions.append(_not_negative(1 + SHARE_SLACK - ops.total(highest)))
    return StateShares(state, paid, arrivals, left, [each for each in conditions if each is not ONE])


def _not_negative(value: Expr) -> Expr:
    return 1 - ops.exceeds(0, value)
