"""A contract's payments sorted into the items of the accounts, with its coverage units and its risk basis."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ....specs.arrays import Floats
from ....specs.errors import ThieleError
from ....specs.model import operations as ops
from ....specs.model.evaluation import Policies
from ....specs.model.expression import ENTRY, NEVER, ZERO, Expr, T
from ....specs.model.resolved import Claim, Dates, Model, Stage, StatePayment
from ...analysis.derived import PaymentItem, with_bases_read
from ...common.evaluator import MeshEvaluator
from ...common.problem import Queries
from ...common.state_graph import StateGraph
from ...engine.solve import present_values
from ..periods import TODAY, last_day
from .flows import Item

Posting = tuple[tuple[Item, int], ...]
"""The items that a payment adds to, each with a sign.

A part, such as an investment component, is moved out of the item of its whole payment. The two are projected
apart, since a solver cannot vouch for the accuracy of amounts that cancel.
"""

_ITEM_OF_KIND = {"premium": Item.PREMIUM, "expense": Item.EXPENSE, "benefit": Item.CLAIM}
_CEDED: tuple[Posting, ...] = (((Item.CLAIM, 1),), ((Item.PREMIUM, 1),), ((Item.PREMIUM, -1),))


@dataclass(frozen=True)
class CoverageUnits:
    """The coverage `units` of one policy for a year, and when the cover `ends` in each state that has any.

    The units of a policy year are those in force at its start, or on the valuation date if that is later.
    They count for as much of the year as is covered.
    """

    units: Expr
    ends: Mapping[int, Expr]

    @classmethod
    def of(cls, model: Model, units: Expr, states: Sequence[int] | None) -> Self:
        """Make the cover in these states, or for None in those from which a payment can arise."""
        graph, ends = StateGraph([model]), {}
        for state in np.flatnonzero(graph.can_pay).tolist() if states is None else states:
            times = [time for time, paying in graph.paying_until.items() if paying[state]]
            last = ops.greatest(*(NEVER if ENTRY in t.reads else t for t in times)) if times else NEVER
            ends[state] = ops.least(last, model.term, model.last_due)
        # A state that nobody leaves, such as that of a guarantee after death, would have cover for ever.
        lasting = {s for s, end in ends.items() if end is NEVER and graph.reach[s].sum() == 1}
        kept = {state: end for state, end in ends.items() if states is not None or state not in lasting}
        return cls(units, kept or ends)

    def later_years(self) -> Iterator[tuple[StatePayment, Expr]]:
        """Yield for each state a payment of the units of each year to come, and the length of that year."""
        for state, end in self.ends.items():
            length = ops.least(1, end - T)
            amount = ops.choose(ops.less(TODAY, T), self.units * length)
            dates = Dates(ZERO, 1.0, 0.0, end, on_end=False)
            yield StatePayment("ifrs17.coverage_units", 0, state, amount, Stage.ADVANCE, dates, end), length

    def this_year(self, policies: Policies, today: Queries) -> tuple[Floats, Floats]:
        """Give each policy's units from its query until its next anniversary, and the years until then."""
        points = MeshEvaluator(policies, today.rows, today.t, today.entered)
        length = np.zeros(len(today))
        for state, end in self.ends.items():
            if (inside := today.state == state).any():
                years = ops.choose(ops.at_most(0, T), ops.least(ops.floor(T) + 1, end) - T)
                length[inside] = np.maximum(points.full(years), 0)[inside]
        return np.where(length > 0, points.full(self.units) * length, 0), length


@dataclass(frozen=True)
class AccountedContract:
    """Contracts issued, or one treaty on them, as the accounts see them.

    `model` is on the best estimate, and `risk` on the basis of the risk adjustment, or None if there is no
    such basis. `postings` has the payments by what they add to. `sources` are the models whose reserves the
    amounts may read. A treaty has the signs of the reinsurer, so that its recoveries are claims.
    """

    model: Model
    risk: Model | None
    postings: Mapping[Posting, Sequence[PaymentItem]]
    cover: CoverageUnits
    sources: tuple[Model, ...]

    @classmethod
    def issued(
        cls, model: Model, risk: Model | None, parts: Mapping[Item, Model], cover: CoverageUnits
    ) -> Self:
        """Sort the payments of `model`. `parts` has the models that pay only its parts, by their item."""
        model.require_one_interest()
        items = [_ITEM_OF_KIND[model.labels[name].kind] for name in model.payments]
        postings: dict[Posting, list[PaymentItem]] = {}
        for payment in _payments(model):
            postings.setdefault(((items[payment.payment], 1),), []).append(payment)
        for item, part in parts.items():
            for payment in _payments(part):
                if (whole := items[payment.payment]) != Item.PREMIUM:
                    postings.setdefault(((whole, -1), (item, 1)), []).append(payment)
        return cls(model, risk, postings, cover, (model, *parts.values()))

    def ceded(self, treaty: Model, risk: Model | None) -> Self:
        """Sort the payments of a treaty on these contracts. Commission lowers the premium (paragraph 86)."""
        postings: dict[Posting, list[PaymentItem]] = {}
        investment: Posting = ((Item.CLAIM, -1), (Item.INVESTMENT_COMPONENT, 1))
        for payment in _payments(treaty):
            postings.setdefault(_CEDED[payment.payment], []).append(payment)
            # A share of a payment is the same share of its investment component.
            for whole in (each for each in _payments(self.model) if _alike(each, payment, exactly=True)):
                for part in (each for each in self.postings.get(investment, ()) if _alike(each, payment)):
                    share = payment.amount / ops.choose(ops.less(0, whole.amount), whole.amount, 1)
                    ceded = replace(part, payment=payment.payment, amount=part.amount * share)
                    if isinstance(ceded, Claim) and isinstance(payment, Claim) and ceded.edges is not None:
                        ceded = replace(ceded, edges=ceded.edges & np.asarray(payment.edges))
                    postings.setdefault(investment, []).append(ceded)
        return type(self)(treaty, risk, postings, self.cover, (treaty, *self.sources))

    @property
    def end(self) -> Expr:
        """The time at which a policy ends, in years since entry."""
        return last_day(self.model)

    def paying(self, columns: Sequence[Sequence[PaymentItem]], *sources: Model) -> Model:
        """Give the model that has a payment for each column, and counts a claim on the day it is incurred."""
        width = max(len(columns), 2)
        items = [replace(item, payment=place) for place, column in enumerate(columns) for item in column]
        derived = replace(
            self.model,
            payments=tuple(map(str, range(width))),
            signs=tuple(-1.0 if place == 1 else 1.0 for place in range(width)),  # as the bases read have them
            state_payments=tuple(item for item in items if isinstance(item, StatePayment)),
            claims=tuple(replace(item, paid=T, periods=0) for item in items if isinstance(item, Claim)),
            basis="<accounts>",
            bases={},
        )
        return with_bases_read(derived, *self.sources, *sources)

    def values(self, policies: Policies, queries: Queries) -> tuple[Floats, Floats, dict[int, ThieleError]]:
        """Give the present value and the risk adjustment for each query, and the errors by position."""
        best = present_values(self.model, policies, queries)
        pv = np.array(self.model.signs) @ best.payments
        if self.risk is None:
            return pv, np.zeros(len(pv)), best.errors
        prudent = present_values(self.risk, policies, queries)
        return pv, np.array(self.risk.signs) @ prudent.payments - pv, prudent.errors | best.errors


def _payments(model: Model) -> list[PaymentItem]:
    return [*model.state_payments, *model.claims]


def _alike(one: PaymentItem, other: PaymentItem, exactly: bool = False) -> bool:
    """Whether two items come from one payment of the spec, and are due in one state or on one move."""
    if one.key != other.key or one.state != other.state:
        return False
    if isinstance(one, Claim) and isinstance(other, Claim):
        same_edges = np.array_equal(np.asarray(one.edges), np.asarray(other.edges))
        return one.move is other.move and (same_edges or not exactly)
    return isinstance(one, StatePayment) and isinstance(other, StatePayment)
