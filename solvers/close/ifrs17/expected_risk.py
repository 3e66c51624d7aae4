"""The risk adjustment that is expected month by month, for the lives that the best estimate expects then."""

from dataclasses import replace

import numpy as np

from ....specs.arrays import Floats, Indices
from ....specs.errors import ThieleError
from ....specs.model import operations as ops
from ....specs.model.evaluation import Policies
from ....specs.model.expression import SAME_DATE, Expr, T, apply, field
from ....specs.model.resolved import Dates, Model, Stage, StatePayment
from ...analysis.derived import PaymentItem
from ...analysis.periods import may_end_a_period
from ...common.evaluator import MeshEvaluator
from ...common.problem import Queries
from ...common.state_graph import StateGraph
from ...engine.cash_flows import project_book
from ...engine.solve import present_values
from ..periods import TODAY
from .contracts import AccountedContract

MONTHS_AHEAD = 13
"""For how many months the risk adjustment is projected, which is longer than the time between two closes."""

_THEN = field("<then>")
_MONTHS_VALUED = (0, 3, 6, 9, 12, MONTHS_AHEAD)

_ByGroup = tuple[dict[int, Floats], dict[int, ThieleError]]


def expected_risk(
    contract: AccountedContract, policies: Policies, queries: Queries, weights: Floats, groups: Indices
) -> _ByGroup:
    """Give each group's risk adjustment by month from the queries, and the errors by position.

    A policy counts only in the months after its query and after its entry. The policies have the field
    `TODAY`, which is the time of their query.
    """
    assert contract.risk is not None
    best, risk = contract.model, contract.risk
    # Reading a reserve in a state that reads the stay would need a solve for each time of entry.
    if StateGraph([best, risk]).reads_stay.any() and (changing := _changing_basis(best, risk)):
        return _by_revaluing(changing, best, policies, queries, weights, groups)
    bases = replace(risk, basis="<risk>"), replace(best, basis="<best>")
    end = ops.least(contract.end, TODAY + (MONTHS_AHEAD + 0.5) / 12)
    model = contract.paying([_reserves_held(basis, end) for basis in bases], risk, *bases)
    values, flows = project_book(model, policies, queries, weights, groups, 12)
    return {group: (rows[0] - rows[1])[: MONTHS_AHEAD + 1] for group, rows in flows.items()}, values.errors


def _reserves_held(model: Model, end: Expr) -> list[PaymentItem]:
    """For each state, a payment of its reserve at the end of each month until `end`."""
    dates, held = Dates(TODAY, 12.0, 1.0, end, on_end=False), list[PaymentItem]()
    for state in np.flatnonzero(StateGraph([model]).can_pay).tolist():
        reserve = ops.choose(ops.less(0, T), apply("reserve", T, data=(model.basis, state)) / model.discount)
        held.append(StatePayment("ifrs17.risk_adjustment", 0, state, reserve, Stage.ARREARS, dates, end))
    return held


def _changing_basis(best: Model, risk: Model) -> Model | None:
    """The model that follows `best` until `_THEN` and `risk` after; None unless only rates and amounts
    differ.
    """

    def outline(model: Model) -> list[object]:
        moves = [(move.key, move.dates, move.factor, move.weights.tolist()) for move in model.moves]
        payments = [(each.key, each.state, each.dates) for each in model.state_payments]
        return [model.discount, moves, payments, [(each.key, each.state, each.paid) for each in model.claims]]

    if outline(best) != outline(risk) or best.reads_reserve or risk.reads_reserve:
        return None

    def spliced(before: Expr, after: Expr, ends_period: bool) -> Expr:
        early = ops.at_most(T, _THEN) if ends_period else ops.less(T, _THEN)
        return before if before is after else ops.choose(early, before, after)

    moves = {
        one: replace(one, rate=spliced(one.rate, other.rate, one.dates is not None))
        for one, other in zip(best.moves, risk.moves, strict=True)
    }
    state_payments = tuple(
        replace(one, amount=spliced(one.amount, other.amount, may_end_a_period(one)))
        for one, other in zip(best.state_payments, risk.state_payments, strict=True)
    )
    claims = tuple(
        replace(
            one,
            amount=spliced(one.amount, other.amount, may_end_a_period(one)),
            move=one.move and moves[one.move],
        )
        for one, other in zip(best.claims, risk.claims, strict=True)
    )
    return replace(best, moves=tuple(moves.values()), state_payments=state_payments, claims=claims, bases={})


def _by_revaluing(
    changing: Model, best: Model, policies: Policies, queries: Queries, weights: Floats, groups: Indices
) -> _ByGroup:
    """Value the change of basis at each quarter, and interpolate between them."""
    signs, plain = np.array(best.signs), present_values(best, policies, queries)
    errors, amounts = dict(plain.errors), []
    discount = MeshEvaluator(policies, queries.rows, queries.t).full(best.discount)
    for month in _MONTHS_VALUED:
        then = queries.t + month / 12
        values = present_values(changing, policies.with_field(_THEN.data, then), queries)
        growth = discount / MeshEvaluator(policies, queries.rows, then).full(best.discount)
        amounts.append(signs @ (values.payments - plain.payments) * weights * np.nan_to_num(growth))
        errors = values.errors | errors
    months = np.arange(MONTHS_AHEAD + 1)
    shares = np.array([np.interp(months, _MONTHS_VALUED, row) for row in np.eye(len(_MONTHS_VALUED))])
    counted = (months > 0) & (queries.t[:, None] + months / 12 > SAME_DATE)
    by_month = np.array(amounts).T @ shares * counted
    return {int(group): by_month[groups == group].sum(axis=0) for group in np.unique(groups)}, errors
