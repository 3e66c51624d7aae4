"""A group's reporting period: what was expected, what happened, and the lines of the accounts."""

from dataclasses import dataclass, replace

from ....specs.model.expression import SAME_DATE
from ....specs.model.term_structure import TermStructure
from .flows import CASH, SERVICE, Flows, Item
from .groups import Estimate, Group, GroupData, from_earlier, weighted_curve


@dataclass
class Movements:
    """The movements of a group in one period, with the signs that the manual gives them."""

    new_pv: float = 0.0
    new_ra: float = 0.0
    new_csm: float = 0.0
    new_loss: float = 0.0
    csm_accretion: float = 0.0
    future_service_pv: float = 0.0
    future_service_ra: float = 0.0
    csm_adjustment: float = 0.0
    csm_release: float = 0.0
    ra_release: float = 0.0
    loss_finance: float = 0.0
    loss_allocated: float = 0.0
    loss: float = 0.0
    experience: float = 0.0
    premium_experience: float = 0.0
    acquisition_recovered: float = 0.0
    premium: float = 0.0
    acquisition: float = 0.0
    expense: float = 0.0
    claim: float = 0.0
    investment_component: float = 0.0
    revenue: float = 0.0
    service_expense: float = 0.0
    finance_expense: float = 0.0
    finance_oci: float = 0.0

    @property
    def profit(self) -> float:
        """The period's result, before any of the finance expense is taken to other comprehensive income."""
        return self.revenue - self.service_expense - self.finance_expense


@dataclass(frozen=True)
class GroupClose:
    """A group at the start and at the end of a period, and its movements in between."""

    opening: Group
    closing: Group
    movements: Movements


class Period:
    """The `years` from one close of a group to the next. Its times count from the opening date.

    `during` and `later` are the flows that were expected in the period and after it, with those of contracts
    that joined. `remaining` are the flows that are expected at the close, and `locked` is the locked-in
    curve. `actual` has the cash that moved, by item; what the actuals do not give is as expected.
    """

    def __init__(self, opening: Group, data: GroupData, years: float) -> None:
        self.opening, self.data, self.years = opening, data, years
        self.joined = data.joining.flows.delayed(years)
        self.during, self.later = Flows.joined([opening.estimate.flows, self.joined]).split(years)
        self.remaining = data.closing.flows.delayed(years)
        self.current = from_earlier(data.curve, years)
        self.locked = self._locked()
        self.actual = {item: data.actuals.get(item.name.lower(), self.during.total(item)) for item in CASH}
        self.outstanding = data.actuals.get("outstanding", opening.outstanding)
        self.outstanding_ra = data.actuals.get("outstanding_ra", opening.outstanding_ra)
        self.cover_end = max(opening.estimate.cover_end, data.joining.cover_end + years)
        self.ends = not data.closing.has_cover and years > SAME_DATE

    def _locked(self) -> TermStructure:
        """The locked-in curve, averaged by coverage units with the rates of any contracts that join."""
        units = [flows.total(Item.COVERAGE_UNITS) for flows in (self.opening.estimate.flows, self.joined)]
        return weighted_curve([self.opening.locked, self.current], units)

    def variance(self, *items: Item) -> float:
        """Give the actual less the expected amounts of these items."""
        return sum(self.actual[item] for item in items) - self.during.total(*items)

    @property
    def incurred(self) -> float:
        """The claims and expenses incurred: those paid, and the rise in those outstanding with their risk."""
        paid = sum(self.actual[item] for item in SERVICE)
        return paid + self.outstanding + self.outstanding_ra - self.opening.incurred_claims

    def share_provided(self, curve: TermStructure | None) -> float:
        """Give the period's share of the coverage units of now and later, discounted on any `curve`."""
        if self.ends:
            return 1.0
        now, later = (
            flows.total(Item.COVERAGE_UNITS) if curve is None else flows.value(curve, 0, Item.COVERAGE_UNITS)
            for flows in (self.during, self.remaining)
        )
        return now / (now + later) if now else 0.0

    def share_of_term(self) -> float:
        """Give the period's share of the time that was left of the group's longest term."""
        began = 0.0 if self.opening.estimate.has_cover else max(self.years + self.data.joining.first, 0)
        if self.ends or self.cover_end <= self.years:
            return float(self.years > SAME_DATE)
        return (self.years - began) / (self.cover_end - began)

    def acquisition_recovered(self, share: float) -> float:
        """Give this share of the acquisition costs, past and future, that have not been recovered yet."""
        to_come = self.actual[Item.ACQUISITION] + self.remaining.total(Item.ACQUISITION)
        return share * (self.opening.acquisition + to_come)

    def movements(self) -> Movements:
        """Start the movements with those that no approach changes: the cash, and the experience."""
        return Movements(
            **{item.name.lower(): amount for item, amount in self.actual.items()},
            experience=self.variance(*SERVICE) + self.outstanding - self.opening.outstanding,
        )

    def closing(self, movements: Movements) -> Group:
        """Give the group at the close, by its opening balances and these movements."""
        opening, m = self.opening, movements
        csm = opening.csm + m.new_csm + m.csm_accretion + m.csm_adjustment - m.csm_release
        loss = opening.loss_component + m.new_loss + m.loss_finance - m.loss_allocated + m.loss
        return Group(
            self.data.method,
            replace(self.data.closing, cover_end=self.cover_end - self.years),
            self.locked.rolled(self.years),
            _cleaned(csm, opening.csm, m.new_csm, m.csm_adjustment, m.future_service_pv, m.loss),
            _cleaned(loss, opening.loss_component, m.new_loss, m.loss),
            opening.acquisition + m.acquisition - m.acquisition_recovered,
            opening.unearned,
            self.outstanding,
            self.outstanding_ra,
            opening.oci_balance + m.finance_oci,
        )


def empty_group(data: GroupData, years: float) -> Group:
    """Give a group that starts during a period of so many years, as it was before it had contracts."""
    return Group(data.method, Estimate(), from_earlier(data.curve, years))


def _cleaned(balance: float, *terms: float) -> float:
    """The balance, or exactly 0 if it is only the rounding error of terms that cancel."""
    return 0.0 if abs(balance) <= 1e-13 * sum(map(abs, terms)) else balance
