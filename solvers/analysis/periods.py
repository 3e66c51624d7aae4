"""One policy followed from reserve date to reserve date: where it is, what it pays and what is held for it.

A period runs from where the reserve is read at one mark to where it is read at the next. So it holds the
payments in advance at its start, and the moves and payments in arrears at its end.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...specs.arrays import Flags, Floats
from ...specs.model import operations as ops
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ENTRY, ONE, SAME_DATE, ZERO, Expr, T, substitute
from ...specs.model.resolved import Claim, Model, Stage, StatePayment, claim_states
from ..common.evaluator import MeshEvaluator
from ..common.problem import Queries
from ..common.state_graph import StateGraph
from ..common.tolerances import NEGLIGIBLE
from ..engine.projection import project_policy
from ..engine.solve import present_values
from ..reference.projection import Projection, moves_only
from .derived import BESIDE, PaymentColumn, PaymentItem, columns_of, is_single, staying_put, with_bases_read
from .values import checked_values, reserves_at


def at_times(policies: Policies, expr: Expr, t: Floats) -> Floats:
    """The values of an expression for one policy at the times `t`.

    A value that is missing raises its cause.
    """
    points = MeshEvaluator(policies, np.zeros(len(t), dtype=np.intp), t)
    values = np.array(points.full(expr))
    for place in np.flatnonzero(np.isnan(values)).tolist():
        if cause := points.why_missing(expr, (place,)):
            raise cause
    return values


def discounted(column: PaymentColumn, discount: Expr) -> PaymentColumn:
    """The column with each payment discounted from the date on which it is paid."""
    return lambda item: column(item) * substitute(discount, {T: item.paid if isinstance(item, Claim) else T})


def state_pairs(model: Model) -> list[tuple[int, int]]:
    """Each (source, target) pair of different states that a move joins, in the order of the moves."""
    edges = (zip(move.sources.tolist(), move.targets.tolist(), strict=True) for move in model.moves)
    return list(dict.fromkeys((j, k) for pairs in edges for j, k in pairs if j != k))


@dataclass(frozen=True)
class PeriodTotals:
    """Expected amounts for one policy at the start, which include the factors of the moves made since."""

    sums: Floats  # by (column, period); the last period holds only what is due in advance at the last mark
    masses: Floats  # by (state, mark): the probability times the mean factor
    reserves: Floats  # by mark, summed over the states


@dataclass(frozen=True)
class PeriodProjection:
    """One policy followed from `start`, which is at the first of the increasing `marks`.

    `counted` lists the (source, target) pairs whose moves `counts` is to count.
    """

    model: Model
    policies: Policies
    start: Queries
    marks: Floats
    counted: Sequence[tuple[int, int]] = ()

    def __post_init__(self) -> None:
        self.model.require_one_interest()

    @cached_property
    def graph(self) -> StateGraph:
        """The graph of the model's states."""
        return StateGraph(self.model.family)

    @cached_property
    def counts(self) -> Projection:
        """The probability of each state at the marks, and the expected `counted` moves after each."""
        model, last = moves_only(self.model, list(self.counted)), max(float(self.marks[-1]), 0)
        return project_policy(model, self.policies, self.start, np.ones(1), self.marks, last, counting=True)

    @cached_property
    def probabilities(self) -> Floats:
        """The probability of each state at each mark, by (state, mark)."""
        probabilities = np.clip(self.counts.states, 0, 1)
        probabilities[self.start.state[0], self.marks < -SAME_DATE] = 1
        return probabilities

    @cached_property
    def can_pay(self) -> Flags:
        """By (state, mark): whether something may yet be paid. The policy's last day still counts."""
        marks = np.minimum(self.marks, end_of(self.model, self.policies) - 4 * SAME_DATE)
        live = still_to_come(self.model, self.policies, marks)
        live[self.start.state[0], 0] = True
        return live

    @property
    def in_force(self) -> Floats:
        """The probability at each mark that something may yet be paid."""
        total: Floats = (self.probabilities * self.can_pay).sum(axis=0)
        return total

    @property
    def reaches_the_end(self) -> bool:
        """Whether nothing falls due after the last mark."""
        return bool(self.marks[-1] >= end_of(self.model, self.policies) - 2 * SAME_DATE)

    def until_below(self, least: float) -> "PeriodProjection":
        """The projection cut at the first mark where the probability of being in force is at most `least`."""
        gone = np.flatnonzero(self.in_force[1:] <= least)
        return replace(self, marks=self.marks[: gone[0] + 2]) if len(gone) else self

    def discounts(self) -> Floats:
        """The model's discount factor at each mark."""
        return at_times(self.policies, self.model.discount, self.marks)

    def one_stay(self, state: int) -> bool:
        """Whether all who are in a state on a date have the same reserve, but for their factors."""
        return not self.graph.reads_stay[state] or not any(
            ((move.targets == state) & (move.sources != state)).any() for move in self.model.moves
        )

    def totals(self, columns: Sequence[PaymentColumn], reserving: Model | None = None) -> PeriodTotals:
        """The expected sum of each column in each period, with a claim counted when its move is made.

        If `reserving` is a model, the result also has its expected reserve at each mark.
        """
        inside, on_mark = ops.at_most(T, float(self.marks[-1])), self._on_mark()

        # A projection puts a whole date into the period that it starts, so what ends a period is kept apart.
        def side(column: PaymentColumn, ending: bool) -> PaymentColumn:
            def amount(item: PaymentItem) -> Expr:
                if not may_end_a_period(item):
                    return ZERO if ending else ops.choose(inside, column(item))
                return ops.choose(on_mark if ending else inside * (1 - on_mark), column(item))

            return amount

        parts = [side(column, ending) for ending in (False, True) for column in columns]
        # Reserves rest on payments past the last mark. A column of them all keeps those years accurate.
        whole = [discounted(lambda item: item.amount, self.model.discount)] if reserving else []
        model = columns_of(self.model, [*parts, *whole], "<periods>")
        model = replace(model, claims=tuple(replace(claim, paid=T) for claim in model.claims), discount=ONE)
        sources = [self.model, *([reserving] if reserving else [])]
        model = with_bases_read(model, *sources, beside=reserving)
        far = model.reads_reserve or reserving is not None
        horizon = self.horizon(sources) if far else max(float(self.marks[-1]), 0)
        starts, masses = self._starts()
        held = BESIDE if reserving else False
        flows = project_policy(model, self.policies, starts, masses, self.marks, horizon, reserves=held)
        sums, ending = np.split(flows.payments[: len(parts)], 2)
        sums[:, :-1] += ending[:, 1:]
        sums[:, 0] += ending[:, 0]  # claims on overdue moves
        reserves = flows.reserves
        if reserving is not None:
            reserves[0] = reserves_at(reserving, self.policies, self.start)[0]  # before any overdue move
        return PeriodTotals(sums, flows.states, reserves)

    def _on_mark(self) -> Expr:
        return ops.equal(ops.take(self.marks, ops.position(self.marks, ops.greatest(T, self.marks[0]))), T)

    def _starts(self) -> tuple[Queries, Floats]:
        """The start, and weightless lives at later marks, which keep late periods accurate too."""
        sure = np.array([self.one_stay(state) for state in range(len(self.model.states))])
        state, mark = np.nonzero((self.probabilities > NEGLIGIBLE) & self.can_pay & sure[:, None])
        later = Queries.of(np.zeros_like(state), self.marks[mark], state, float(self.start.entered[0]))
        return Queries.join([self.start, later]), np.append(1.0, np.zeros(len(later)))

    def horizon(self, models: Sequence[Model]) -> float:
        """A time, in years since entry, far enough out to give these models' reserves at the last mark."""
        last = max(float(self.marks[-1]), 0)
        if np.isfinite(end := end_of(self.model, self.policies)):
            return max(end, last)
        state = np.flatnonzero(self.can_pay[:, -1] & (self.probabilities[:, -1] > 0))
        entered = np.where([self.one_stay(number) for number in state.tolist()], self.start.entered[0], last)
        asked = Queries.join([self.start, Queries.of(np.zeros_like(state), np.full(1, last), state, entered)])
        return max(last, *(float(present_values(m, self.policies, asked).horizon[0]) for m in models))


def still_to_come(model: Model, policies: Policies, times: Floats) -> Flags:
    """Flag, by (state, time), whether a payment may yet fall due, whatever its amount."""
    paying = np.zeros((len(model.states), len(times)), dtype=bool)
    items: list[PaymentItem] = [*model.state_payments, *model.claims]
    for item in items:
        until = np.inf if ENTRY in item.until.reads else MeshEvaluator(policies).full(item.until)[0]
        states = [item.state] if isinstance(item, StatePayment) else claim_states(item)
        paying[states] |= ~(times > until + (SAME_DATE if is_single(item) else -SAME_DATE))
    reachable: Flags = StateGraph([model]).reach @ paying
    return reachable


def end_of(model: Model, policies: Policies) -> float:
    """The time after which nothing falls due to the one policy. It is infinite if there is no such time."""
    return float(MeshEvaluator(policies).full(ops.least(model.term, model.last_due))[0])


def may_end_a_period(item: PaymentItem) -> bool:
    """Whether a payment that falls on a mark belongs to the period that ends there."""
    if isinstance(item, StatePayment):
        return item.stage < Stage.ADVANCE
    return item.move is None or item.move.dates is not None


def paid_while_staying(
    model: Model,
    policies: Policies,
    columns: Sequence[PaymentColumn],
    queries: Queries,
    ends: Floats,
    with_interest: bool,
) -> Floats:
    """What a life that never moves is paid from each query until its time in `ends`, by (column, query).

    The amounts are valued at the query's time if `with_interest`, and are otherwise simply summed.
    """
    model = staying_put(model, columns, float(ends.max(initial=0)))
    if not with_interest:
        model = replace(model, discount=ONE)
    both = Queries.join([queries, replace(queries, t=ends)])
    now, later = np.split(checked_values(model, policies, both).payments, 2, axis=1)
    first, last = np.split(at_times(policies, model.discount, both.t), 2)
    paid: Floats = now - later * last / first
    return paid
