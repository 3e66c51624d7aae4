"""One period of a group that has a contractual service margin: the general model, or the variable fee.

The order is that of paragraphs 44 and 45: new contracts, interest, changes for future service, and last the
release. A loss component is reversed before any margin returns (paragraph 50(b)).
"""

from ....specs.errors import ThieleError
from .flows import OUTGO, SERVICE, Item
from .period import GroupClose, Movements, Period
from .recovery import Recovery


def close_with_margin(period: Period, recovery: Recovery) -> GroupClose:
    """Carry a group through a period. `recovery` is read only for reinsurance held."""
    opening, data, m = period.opening, period.data, period.movements()
    method, joining = data.method, data.joining
    variable_fee = method.approach == "variable-fee"

    m.new_pv, m.new_ra = joining.pv, joining.ra
    arising = m.new_pv + m.new_ra
    m.new_loss = (
        recovery.new_loss if method.held else _loss_from(arising, opening.csm, opening.loss_component)
    )
    m.new_csm = m.new_loss - arising
    if not variable_fee:
        m.csm_accretion = _interest(period, opening.csm, m.new_csm)
    csm = opening.csm + m.new_csm + m.csm_accretion

    expected_ra = opening.estimate.expected_ra(period.years) + joining.expected_ra(0)
    m.ra_release = opening.estimate.ra + joining.ra - expected_ra
    m.future_service_ra = data.closing.ra - expected_ra
    _present_value_changes(period, m)
    change = m.future_service_pv + m.future_service_ra
    if method.held:
        m.loss_allocated, m.loss = recovery.loss_allocated, recovery.loss
    else:
        loss_component = _allocate_loss(period, m, expected_ra)
        m.loss = _loss_from(change, csm, loss_component)
        if period.ends:  # it must be nil when the cover ends (paragraph 52)
            m.loss_allocated += loss_component + m.loss
    m.csm_adjustment = m.loss - change

    curve = (period.current if variable_fee else period.locked) if method.discount_units else None
    m.csm_release = (csm + m.csm_adjustment) * period.share_provided(curve)
    m.acquisition_recovered = period.acquisition_recovered(period.share_of_term())
    in_both = m.acquisition_recovered - m.loss_allocated
    m.revenue = period.during.total(*SERVICE) + m.ra_release + m.csm_release + m.premium_experience + in_both
    m.service_expense = period.incurred + m.new_loss + m.loss + in_both
    return GroupClose(opening, period.closing(m), m)


def _loss_from(change: float, csm: float, loss_component: float) -> float:
    """The loss from a rise in the fulfilment cash flows, or from a fall the reversal, which is negative."""
    return max(change - csm, -loss_component)


def _interest(period: Period, opening: float, joining: float) -> float:
    """Interest at locked-in rates on an opening balance, and on what joined from its mean date of entry."""
    entered = period.years + period.data.joining.start
    growth = period.locked.discount([0, entered]) / period.locked.discount(period.years)
    return float(opening * (growth[0] - 1) + joining * (growth[1] - 1))


def _present_value_changes(period: Period, m: Movements) -> None:
    """Part what moves the present value, other than the expected cash, into future service and finance."""
    data, years = period.data, period.years
    expected_outflow = period.during.total(*OUTGO) - period.during.total(Item.PREMIUM)
    change = data.closing.pv - period.opening.estimate.pv - m.new_pv + expected_outflow
    if data.method.approach == "variable-fee":
        if years and "underlying_return" not in data.actuals:
            raise ThieleError(
                "the variable fee approach needs the return on the underlying items. Give the actuals a "
                "column underlying_return, with the period's change in their fair value as an amount."
            )
        finance = data.actuals.get("underlying_return", 0.0)
        re_estimate = change - finance
    else:
        at_locked = period.remaining.net_value(period.locked, years)
        re_estimate = at_locked - period.later.net_value(period.locked, years)
        finance = change - re_estimate
        gap = period.remaining.net_value(period.current, years) - at_locked
        m.finance_oci = gap - period.opening.oci_balance
    m.finance_expense = finance + m.csm_accretion
    m.future_service_pv = re_estimate + period.variance(Item.INVESTMENT_COMPONENT, Item.ACQUISITION)
    if data.method.premium_variance == "future":
        m.future_service_pv -= period.variance(Item.PREMIUM)
    else:
        m.premium_experience = period.variance(Item.PREMIUM)


def _allocate_loss(period: Period, m: Movements, expected_ra: float) -> float:
    """Give the loss component its share of the period's service and interest, and return what is left."""
    opening, years = period.opening, period.years
    balance = opening.loss_component + m.new_loss
    if not balance:
        return 0.0
    provided = period.during.total(*SERVICE)
    later = period.later.value(period.locked, years, *SERVICE)
    at_start = provided + later
    if period.data.method.approach != "variable-fee":
        at_start = opening.estimate.flows.value(period.locked, 0, *SERVICE)
        at_start += period.joined.value(period.locked, years + period.data.joining.start, *SERVICE)
    carrier = at_start + m.ra_release + expected_ra
    if carrier > 0 and later + expected_ra >= 0:
        m.loss_finance = balance / carrier * (provided + later - at_start)
        m.loss_allocated = balance / carrier * (provided + m.ra_release)
    else:  # there are no claims or expenses to follow
        m.loss_allocated = balance * period.share_provided(None)
    return balance + m.loss_finance - m.loss_allocated
