"""One period of a group under the premium allocation approach (paragraphs 55 to 59 and B126)."""

from dataclasses import replace

from .flows import Item
from .period import GroupClose, Period
from .recovery import Recovery


def close_by_allocation(period: Period, recovery: Recovery) -> GroupClose:
    """Carry a group through a period, without interest. `recovery` is read only for reinsurance held."""
    opening, data, m = period.opening, period.data, period.movements()
    share = period.share_provided(None)
    received = m.premium - m.investment_component
    to_come = period.remaining.total(Item.PREMIUM) - period.remaining.total(Item.INVESTMENT_COMPONENT)
    m.revenue = share * (opening.unearned + received + to_come)
    at_once = data.method.expense_acquisition
    m.acquisition_recovered = m.acquisition if at_once else period.acquisition_recovered(share)
    unearned = opening.unearned + received - m.revenue

    if data.method.held:
        m.new_loss, m.loss = recovery.new_loss, recovery.loss - recovery.loss_allocated
    else:
        carried = unearned - (opening.acquisition + m.acquisition - m.acquisition_recovered)
        shortfall = 0.0 if period.ends else max(data.closing.pv + data.closing.ra - carried, 0.0)
        if opening.estimate.has_cover:
            m.loss = shortfall - opening.loss_component
        else:
            m.new_loss = shortfall - opening.loss_component
    m.service_expense = period.incurred + m.acquisition_recovered + m.new_loss + m.loss
    return GroupClose(opening, replace(period.closing(m), unearned=unearned), m)
