"""What each policy is expected to pay in one period, and to be worth at its end.

The period is that of `periods`: it holds the claims and the maturity of its last day, but not its premium.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Flags, Floats
from ...specs.model import operations as ops
from ...specs.model.evaluation import Policies
from ...specs.model.expression import NEVER, ONE, SAME_DATE, ZERO, T
from ...specs.model.resolved import Claim, Model, Move
from ..analysis.derived import PaymentColumn, derive, of_kind
from ..common.evaluator import MeshEvaluator
from ..common.problem import Queries
from ..engine.solve import present_values
from .exit_causes import ExitCauses
from .periods import CLOSE, FirstPeriod, clipped, last_day, renumbered

_NO_SURVIVORS = 1e-9  # a probability that is only rounding


class ExpectedValues(NamedTuple):
    """Amounts for one policy that is in force on the opening date, each an array by policy.

    `premiums`, `expenses` and `benefits` are the period's expected cash, all positive. `closing` is the
    expected value on the closing date, of which `after_death` is for policies that go on after a death.
    `survivor` is the closing value of a policy that has stayed in its state.
    """

    premiums: Floats
    expenses: Floats
    benefits: Floats
    closing: Floats
    after_death: Floats
    survivor: Floats


class ExpectedPeriod(FirstPeriod):
    """Policies of one model, all in one state, with their exits in the period and their values at its end.

    `exits` has each cause's probability, and `ends` flags the policies of which nothing can be left at the
    close.
    """

    def __init__(self, causes: ExitCauses, policies: Policies, today: Queries, closing: Floats) -> None:
        super().__init__(policies, today, closing)
        self.causes = causes
        self.exits = self._exit_probabilities()
        self.ends = has_ended(causes.model, policies, closing) | ~causes.in_force[today.state]

    def values(self, model: Model, opening: Floats) -> ExpectedValues:
        """Follow the contract's model, or a treaty's on the same moves. `opening` has its values today."""
        kinds = [_kind(model, payment) for payment in range(len(model.payments))]
        flows = [of_kind(kinds, kind) for kind in ("expense", "premium", "benefit")]
        present = [of_kind(kinds, "benefit", "expense"), of_kind(kinds, "premium")]
        cash, (outgo, income) = self.flows(model, flows, present)
        discount = np.ones(self.policies.size)
        discount[~self.ends] = self.discount(model, np.flatnonzero(~self.ends))
        closing = np.where(self.ends, 0, (opening - outgo + income) / discount)
        after_death = np.zeros_like(closing)
        if self.causes.deaths_in_force:
            after_death = np.where(self.ends, 0, closing - self._without_death(model, present) / discount)
        survivor = self._survivor(model, closing - after_death)
        return ExpectedValues(cash[1], cash[0], cash[2], closing, after_death, survivor)

    def _without_death(self, model: Model, present: Sequence[PaymentColumn]) -> Floats:
        """Give the present value of what is paid after the period, if nobody dies in it."""
        later = derive(model.at_one_rate, [clipped(model, column, inside=False) for column in present])
        keys = {move.key for move in self.causes.deaths_in_force}
        moves = {move: _ending_payments(move) if move.key in keys else move for move in later.moves}
        claims = tuple(replace(claim, move=claim.move and moves[claim.move]) for claim in later.claims)
        outgo, income = self.solve(replace(later, moves=tuple(moves.values()), claims=claims))
        net: Floats = outgo - income
        return net

    def _survivor(self, model: Model, among_survivors: Floats) -> Floats:
        """Value a policy that has stayed in its state until the closing date.

        If it cannot have, as when it must retire, the mean value of those expected to be in force stands in.
        """
        in_force = 1 - sum(self.exits.values(), np.zeros(self.policies.size))
        survivor: Floats = np.divide(
            among_survivors, in_force, out=np.zeros_like(in_force), where=in_force > _NO_SURVIVORS
        )
        if len(rows := np.flatnonzero(~self.ends & (in_force > _NO_SURVIVORS))):
            queries = replace(renumbered(self.today, rows), t=self.closing[rows])
            values = present_values(model, self.policies.select(rows), queries)
            stayed = ~values.moved
            stayed[list(values.errors)] = False
            survivor[rows[stayed]] = (np.array(model.signs) @ values.payments)[stayed]
        return survivor

    def _exit_probabilities(self) -> dict[str, Floats]:
        """Give, by cause, the probability that it is the first to act on each policy in the period."""
        model, names = self.causes.model, self.causes.names
        if not names:
            return {}
        going_on = self.causes.deaths_in_force
        plain = {move: replace(move, factor=ONE) for move in model.moves}
        moves = {move: _ending_payments(plain[move]) if move in going_on else plain[move] for move in plain}
        claims = tuple(
            Claim(move.key, place, ops.at_most(T, CLOSE), moves[move], edges)
            for place, name in enumerate(names)
            for move in model.moves
            if (edges := self.causes.edges(move, name)).any()
        )
        counting = Model(
            model.states, tuple(names), (1.0,) * len(names), tuple(moves.values()), (), claims, NEVER
        )
        last_due = ops.least(model.last_due, ops.greatest(CLOSE, 0))
        counting = replace(counting, term=model.term, last_due=last_due, youngest=model.youngest)
        return dict(zip(names, self.solve(counting), strict=True))


def has_ended(model: Model, policies: Policies, times: Floats) -> Flags:
    """Flag the policies whose last day is at or before their time, in years since entry."""
    flags: Flags = MeshEvaluator(policies).full(last_day(model)) <= times + SAME_DATE
    return flags


def _kind(model: Model, payment: int) -> str:
    label = model.labels.get(model.payments[payment])
    return "premium" if model.signs[payment] < 0 else label.kind if label else "benefit"


def _ending_payments(move: Move) -> Move:
    """Give the move after which nothing more is paid, if it is made in the period."""
    return replace(move, factor=ops.choose(ops.at_most(T, CLOSE), ZERO, move.factor))
