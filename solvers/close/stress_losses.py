"""The loss that a stress causes to each of many lives, and their volumes of business."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model import operations as ops
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ONE, ZERO, Expr, T, field, substitute, walk
from ...specs.model.resolved import Claim, Model, edge
from ...specs.model.stresses import STRESS_START, BookMeasure, ExitProbability, StressedContract, SuddenMove
from ..analysis.derived import PaymentItem, derive
from ..analysis.periods import may_end_a_period
from ..common.evaluator import MeshEvaluator
from ..common.problem import Queries
from ..common.state_graph import StateGraph
from ..engine.over_scenarios import open_scenarios
from ..engine.solve import present_values
from .periods import renumbered

# A rise of less than this share of a policy's present values is the solver's rounding, and selects nothing.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class StressedLives:
    """Policies on the day on which a stress begins, with one query for each, in the same order."""

    policies: Policies
    queries: Queries

    @classmethod
    def starting(cls, policies: Policies, queries: Queries) -> Self:
        """Give the policies the field `STRESS_START`, from the times of their queries."""
        return cls(policies.with_field(STRESS_START.data, np.array(queries.t, dtype=float)), queries)

    def select(self, places: Indices) -> Self:
        """Keep the lives at these rising positions."""
        if len(places) == len(self.queries):
            return self
        return type(self)(self.policies.select(places), renumbered(self.queries, places))

    def with_field(self, name: str, values: Floats) -> Self:
        """Give the same lives with one more policy field."""
        return replace(self, policies=self.policies.with_field(name, values))

    def evaluator(self) -> MeshEvaluator:
        """Give an evaluator with a point for each query."""
        return MeshEvaluator(self.policies, self.queries.rows, self.queries.t, self.queries.entered)


class LifeValues(NamedTuple):
    """By life: the `gross` reserve, and the `net` one after what the treaties are expected to give."""

    gross: Floats
    net: Floats


class StressValuer:
    """Values lives under stresses. `models` are the unstressed contract and then each of its treaties.

    All figures are by life. `base` has the unstressed values, and `horizon` the time after which nothing
    that counts is paid. `errors` has, by position, the first cause for each life that has failed so
    far; its figures mean nothing.
    """

    def __init__(self, models: Sequence[Model], lives: StressedLives) -> None:
        self.models, self.lives = models, lives
        self._all = np.arange(len(lives.queries))
        values = present_values(models[0], lives.policies, lives.queries)
        self.errors, self.horizon = dict(values.errors), values.horizon
        self._rounding = _ROUNDING * np.abs(values.payments).sum(axis=0)
        gross = np.array(models[0].signs) @ values.payments
        self.base = LifeValues(gross, gross - sum(self._reserves(m, lives, self._all) for m in models[1:]))

    @property
    def over_scenarios(self) -> bool:
        """Whether any value is a mean over many scenarios, and so is known only on the valuation date."""
        return any(open_scenarios(model, self.lives.policies) is not None for model in self.models)

    def losses(self, stress: StressedContract, name: str) -> Floats:
        """Give each life's loss net of reinsurance. The errors that the stress causes have its `name`."""
        earlier, losses = self.errors.copy(), self._losses(stress)
        for place in self.errors.keys() - earlier.keys():
            error = self.errors[place]
            self.errors[place] = ThieleError(f"under the stress {name}, {error.message}", key=error.key)
        return losses

    def _losses(self, stress: StressedContract) -> Floats:
        losses = np.zeros(len(self._all))
        places = self._all[self._read(stress.applies, self.lives, self._all) == 1]
        if not len(places):
            return losses
        lives = self.lives.select(places)
        for name, wanted in stress.probabilities.items():
            lives = lives.with_field(name, _exit_probabilities(wanted, lives, self.models[0].term))
        base = LifeValues(self.base.gross[places], self.base.net[places])
        models, stressed = stress.models or self.models, base
        if stress.models is not None:
            stressed = _net_of([self._reserves(model, lives, places) for model in models])
        if stress.sudden_moves:
            stressed = self._after_worst_move(stress.sudden_moves, models, lives, places, stressed)
        counts = stressed.gross - base.gross > self._rounding[places] if stress.select else True
        losses[places] = np.where(counts, stressed.net - base.net, 0)
        self._refuse(~np.isfinite(losses), ThieleError("the loss is too large to hold. Check the amounts."))
        return losses

    def volume(self, measure: BookMeasure) -> Floats:
        """Give each life's gross best estimate, or the payments that it expects in the next 12 months."""
        counts, model = self._read(measure.applies, self.lives, self._all) == 1, self.models[0].in_cash
        if measure.payments is None:
            return np.where(counts, self.base.gross, 0)
        amounts, places, word = np.zeros(len(counts)), self._all[counts], measure.payments

        def in_year(item: PaymentItem) -> Expr:
            if not model.labels[model.payments[item.payment]].matches(word):
                return ZERO
            before = ops.at_most if may_end_a_period(item) else ops.less
            return ops.choose(before(T, STRESS_START + 1), item.amount)

        year = undiscounted(derive(model, [in_year, lambda _: ZERO]), STRESS_START + 1)
        if len(places) and (year.state_payments or year.claims):
            amounts[places] = self._reserves(year, self.lives.select(places), places)
        return amounts

    def _refuse(self, failed: Flags, error: ThieleError) -> None:
        self.errors = dict.fromkeys(np.flatnonzero(failed).tolist(), error) | self.errors

    def _reserves(self, model: Model, lives: StressedLives, places: Indices) -> Floats:
        """Value some of the lives, which are at `places` among all."""
        values = present_values(model, lives.policies, lives.queries)
        self.errors = {int(places[at]): error for at, error in values.errors.items()} | self.errors
        return np.asarray(np.array(model.signs) @ values.payments)

    def _read(self, expr: Expr, lives: StressedLives, places: Indices) -> Floats:
        """Evaluate an expression as the stress begins. It is 0 for a life that this makes fail."""
        if expr.constant is not None:
            return np.full(len(places), expr.constant)
        points = lives.evaluator()
        values = points.full(expr)
        for at in np.flatnonzero(~np.isfinite(values)).tolist():
            unexplained = ThieleError("an amount is not a number today. Look for a division by 0.")
            self.errors.setdefault(int(places[at]), points.why_missing(expr, (at,)) or unexplained)
        return np.where(np.isfinite(values), values, 0)

    def _after_worst_move(
        self,
        moves: Sequence[SuddenMove],
        models: Sequence[Model],
        lives: StressedLives,
        places: Indices,
        values: LifeValues,
    ) -> LifeValues:
        """The values once a share of the lives has moved, each by whichever open move loses most."""
        gross, net = np.zeros(len(places)), np.full(len(places), -np.inf)
        for sudden in moves:
            in_state = np.flatnonzero(lives.queries.state == models[0].moves[sudden.move].sources[0])
            able = in_state[self._read(sudden.is_open, lives.select(in_state), places[in_state]) == 1]
            if not len(able):
                continue
            moving = lives.select(able)
            share = self._read(sudden.share, moving, places[able])
            after = _net_of([self._after(model, sudden.move, moving, places[able]) for model in models])
            worse = (loss := share * (after.net - values.net[able])) > net[able]
            net[able[worse]] = loss[worse]
            gross[able[worse]] = (share * (after.gross - values.gross[able]))[worse]
        return LifeValues(values.gross + gross, values.net + np.where(net == -np.inf, 0, net))

    def _after(self, model: Model, place: int, lives: StressedLives, places: Indices) -> Floats:
        """The value of making a move at once: its claims, and the reserve in the state that it leads to."""
        move, queries = model.in_cash.moves[place], lives.queries
        claims = [
            model.signs[claim.payment] * claim.amount * _discount_until_paid(model, claim)
            for claim in model.in_cash.claims
            if claim.move is move
        ]
        paid = self._read_with_reserves(ops.total(claims), model, lives, places)
        if not StateGraph(model.family).can_pay[target := int(move.targets[0])]:
            return paid
        moved = Queries.of(queries.rows, queries.t, target, queries.entered if move.keep_stay else queries.t)
        factor = self._read_with_reserves(move.factor, model, lives, places)
        return paid + factor * self._reserves(model, replace(lives, queries=moved), places)

    def _read_with_reserves(self, expr: Expr, model: Model, lives: StressedLives, places: Indices) -> Floats:
        """Evaluate an amount as the stress begins, after valuing each reserve that it reads."""
        fields: dict[Expr, Expr] = {}
        for reserve in [part for part in walk([expr]) if part.op == "reserve"]:
            (basis, state), date = reserve.data, reserve.args[0]
            on_basis = replace(model.bases[basis], bases=model.bases)
            t = self._read(date, lives, places)
            asked = Queries.of(lives.queries.rows, t, state, np.minimum(lives.queries.entered, t))
            # In an expression, a reserve is discounted to the valuation date.
            discount = self._read(substitute(on_basis.discount, {T: date}), lives, places)
            value = discount * self._reserves(on_basis, replace(lives, queries=asked), places)
            fields[reserve] = field(name := f"<reserve {len(fields)}>")
            lives = lives.with_field(name, value)
        return self._read(substitute(expr, fields), lives, places)


def undiscounted(model: Model, end: Expr) -> Model:
    """Give the model without interest, for a model of columns that pay nothing after the time `end`."""
    # A reserve that is read needs all the later years.
    last_due = model.last_due if model.reads_reserve else ops.least(model.last_due, ops.greatest(end, 0))
    return replace(model, discount=ONE, last_due=last_due)


def _net_of(reserves: Sequence[Floats]) -> LifeValues:
    return LifeValues(reserves[0], reserves[0] - sum(reserves[1:]))


def _discount_until_paid(model: Model, claim: Claim) -> Expr:
    return ONE if claim.paid is T else substitute(model.discount, {T: claim.paid}) / model.discount


def _exit_probabilities(wanted: ExitProbability, lives: StressedLives, term: Expr) -> Floats:
    """Give the probability that a force alone takes each life in the first years of the stress.

    For a life in another state than the force's, the stay begins with the stress. If the rate ends with the
    policy's term, the probability runs only so far.
    """
    start, queries = lives.policies.fields[STRESS_START.data], lives.queries
    entered = np.where(queries.state == wanted.state, queries.entered, np.maximum(start, 0))
    move = edge("", 0, 1, wanted.force)
    claim = Claim("", 0, ONE, move, np.ones(1, dtype=bool))
    probabilities, rows = np.zeros(len(start)), np.arange(len(start))
    whole = ops.greatest(STRESS_START + wanted.years, 0)
    for end in (whole, ops.least(whole, term)):
        alone = Model(("in", "out"), ("exits",), (1.0,), (move,), (), (claim,), end)
        asked = Queries.of(np.arange(len(rows)), start[rows], 0, entered[rows])
        values = present_values(alone, lives.policies.select(rows), asked)
        probabilities[rows] = values.payments[0]
        if not len(rows := rows[sorted(values.errors)]):
            break
    return probabilities  # 0 where the rate is missing: if that matters, the stressed value fails
