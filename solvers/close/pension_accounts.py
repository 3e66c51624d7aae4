"""The IAS 19 accounts of a defined-benefit plan for one period, from its obligation and its assets.

Costs, losses and liabilities are positive. Paragraphs are those of IAS 19 Employee Benefits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Flags, Floats
from ...specs.model.expression import ZERO
from ...specs.model.resolved import Model
from ..analysis.derived import PaymentColumn
from .periods import FirstPeriod


class CashFlow(NamedTuple):
    """Cash that moves during the period, and the `interest` on it from then until the period's end."""

    cash: float = 0
    interest: float = 0

    def scaled_to(self, actual: float | None, half_period_rate: float) -> "CashFlow":
        """Give the `actual` amount with this timing, or at mid-period if nothing was expected.

        With None, the expected amount stands.
        """
        if actual is None:
            return self
        return CashFlow(actual, actual * (self.interest / self.cash if self.cash else half_period_rate))


@dataclass(frozen=True)
class OpeningPosition:
    """What the opening valuation says of the period that follows it.

    `obligation_interest` is the whole period's interest on the opening `obligation`. `service_cost` is as at
    the end of the period, before members' contributions. The two cash flows are those that are expected.
    `rate` is the interest on 1 over the period: the members' own rates, weighted by their obligations.
    """

    obligation: float
    obligation_interest: float
    service_cost: float
    benefits: CashFlow
    member_contributions: CashFlow
    rate: float


class ClosingObligations(NamedTuple):
    """The obligation for the closing members: on the opening terms, and after each kind of change in turn."""

    experience: float
    demographic: float
    financial: float
    amendment: float


@dataclass(frozen=True)
class Funding:
    """The plan's assets and asset ceiling at the opening and at the close, and the cash that moved.

    A ceiling of None is no limit. The employer's `contributions` are paid after the share `contributions_at`
    of the period; None is an unfunded plan, whose employer pays each benefit as it falls due.
    `benefits_paid` and `member_contributions` are the actual amounts, or None to take the expected ones.
    """

    assets: tuple[float, float]
    contributions: float | None
    contributions_at: float = 0.5
    ceiling: tuple[float | None, float | None] = (None, None)
    benefits_paid: float | None = None
    member_contributions: float | None = None
    administration: float = 0


def first_period_flows(period: FirstPeriod, model: Model, chosen: Sequence[Flags]) -> tuple[Floats, Floats]:
    """Give what 1 grows to for each member, and the flows by (choice, cash or the interest on it, member).

    Each of `chosen` flags some of the model's payments. The interest runs to the end of the `period`.
    """

    def column(flags: Flags) -> PaymentColumn:
        return lambda item: item.amount if flags[item.payment] else ZERO

    columns = [column(flags) for flags in chosen]
    growth = 1 / period.discount(model, np.arange(period.policies.size))
    cash, present = period.flows(model, columns, columns)
    return growth, np.stack([cash, present * growth - cash], axis=1)


def opening_position(
    obligations: Floats, service_costs: Floats, growth: Floats, flows: Floats
) -> OpeningPosition:
    """Total the members' figures. `flows` has the benefits and members' contributions, by (flow, 2)."""
    obligation, interest = float(obligations.sum()), float(obligations @ (growth - 1))
    benefits, contributions = (CashFlow(*row) for row in flows.tolist())
    rate = interest / obligation if obligation else float(growth.mean() - 1)
    return OpeningPosition(obligation, interest, float(service_costs @ growth), benefits, contributions, rate)


def account_lines(
    opening: OpeningPosition, closing: ClosingObligations, funding: Funding
) -> dict[str, float]:
    """Give every line of the accounts by name. The manual's page on IAS 19 defines them."""
    rate = opening.rate
    half_period_rate = (1 + rate) ** 0.5 - 1
    opening = replace(
        opening,
        benefits=opening.benefits.scaled_to(funding.benefits_paid, half_period_rate),
        member_contributions=opening.member_contributions.scaled_to(
            funding.member_contributions, half_period_rate
        ),
    )
    benefits, members = opening.benefits, opening.member_contributions
    if funding.contributions is None:
        employer = CashFlow(benefits.cash - members.cash + funding.administration)
        interest_income = 0.0
    else:
        earned = (1 + rate) ** (1 - funding.contributions_at) - 1
        employer = CashFlow(funding.contributions, funding.contributions * earned)
        interest_income = rate * funding.assets[0] + employer.interest + members.interest - benefits.interest

    interest_cost = opening.obligation_interest - benefits.interest
    service_cost = opening.service_cost - members.cash  # paragraph 93
    expected = opening.obligation + opening.service_cost + interest_cost - benefits.cash
    experience, demographic, financial, past_service_cost = np.diff([expected, *closing]).tolist()

    first_assets, last_assets = funding.assets
    cash_in = employer.cash + members.cash - benefits.cash - funding.administration
    return_above_interest = last_assets - first_assets - interest_income - cash_in

    # Paragraphs 64 and 126: a surplus counts only up to the ceiling, and the part above it earns interest.
    deficits = opening.obligation - first_assets, closing.amendment - last_assets
    first_excess, last_excess = (
        0.0 if ceiling is None else max(0.0, -deficit - ceiling)
        for deficit, ceiling in zip(deficits, funding.ceiling, strict=True)
    )
    ceiling_interest = rate * first_excess
    ceiling_change = last_excess - first_excess - ceiling_interest

    net_interest = interest_cost - interest_income + ceiling_interest
    lines = {
        "opening_obligation": opening.obligation,
        "current_service_cost": service_cost,
        "interest_cost": interest_cost,
        "member_contributions": members.cash,
        "benefits_paid": -benefits.cash,
        "experience": experience,
        "demographic": demographic,
        "financial": financial,
        "past_service_cost": past_service_cost,
        "closing_obligation": closing.amendment,
        "opening_assets": first_assets,
        "interest_income": interest_income,
        "contributions": employer.cash,
        "administration": funding.administration,
        "return_above_interest": return_above_interest,
        "closing_assets": last_assets,
        "opening_ceiling_effect": first_excess,
        "ceiling_interest": ceiling_interest,
        "ceiling_change": ceiling_change,
        "closing_ceiling_effect": last_excess,
        "net_interest": net_interest,
        "profit_or_loss": service_cost + past_service_cost + net_interest + funding.administration,
        "oci": experience + demographic + financial - return_above_interest + ceiling_change,
        "opening_net_liability": deficits[0] + first_excess,
        "closing_net_liability": deficits[1] + last_excess,
    }
    return {name: float(amount) + 0.0 for name, amount in lines.items()}  # which has no negative zero
