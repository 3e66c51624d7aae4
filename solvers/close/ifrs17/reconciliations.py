"""The reconciliations of paragraphs 100 and 101, from a group's opening balances to its closing ones.

Each gives three amounts by the name of each line. The closing line is read from the balances, and is not the
sum of the others, so that a reader can check it.
"""

from .groups import Group
from .period import GroupClose

Lines = dict[str, tuple[float, float, float]]

COVERAGE_COLUMNS = ("remaining_coverage", "loss_component", "incurred_claims")
COMPONENT_COLUMNS = ("pv", "ra", "csm")


def by_coverage(close: GroupClose) -> Lines:
    """Reconcile the remaining coverage, the loss component and the incurred claims (paragraph 100)."""
    opening, closing, m = close.opening, close.closing, close.movements
    paid = m.claim + m.expense
    incurred = paid + closing.incurred_claims - opening.incurred_claims
    return {
        "opening": (opening.remaining_coverage, opening.loss_component, opening.incurred_claims),
        "revenue": (-m.revenue, 0, 0),
        "claims_and_expenses": (0, -m.loss_allocated, incurred),
        "acquisition_amortised": (m.acquisition_recovered, 0, 0),
        "losses": (0, m.new_loss + m.loss, 0),
        "investment_components": (-m.investment_component, 0, m.investment_component),
        "finance": (m.finance_expense - m.loss_finance, m.loss_finance, 0),
        "premiums": (m.premium, 0, 0),
        "acquisition_paid": (-m.acquisition, 0, 0),
        "claims_and_expenses_paid": (0, 0, -paid - m.investment_component),
        "closing": (closing.remaining_coverage, closing.loss_component, closing.incurred_claims),
    }


def by_component(close: GroupClose) -> Lines:
    """Reconcile the present value, the risk adjustment and the CSM (paragraph 101).

    The paragraph does not apply under premium allocation, so such a group has no lines.
    """
    opening, closing, m = close.opening, close.closing, close.movements
    if closing.method.approach == "premium-allocation":
        return {}
    pv, ra = m.future_service_pv, m.future_service_ra
    # A loss is shared between the two changes that cause it. A loss recovery is an adjustment of the CSM.
    lost = m.loss / (pv + ra) if pv + ra and not closing.method.held else 0.0
    recovered = m.loss if closing.method.held else 0.0
    return {
        "opening": _components(opening),
        "new_contracts": (m.new_pv, m.new_ra, m.new_csm),
        "estimates_adjusting_csm": (pv * (1 - lost), ra * (1 - lost), m.csm_adjustment - recovered),
        "losses": (pv * lost, ra * lost, recovered),
        "csm_release": (0, 0, -m.csm_release),
        "ra_release": (0, -m.ra_release, 0),
        "experience": (
            m.experience - m.premium_experience,
            closing.outstanding_ra - opening.outstanding_ra,
            0,
        ),
        "finance": (m.finance_expense - m.csm_accretion, 0, m.csm_accretion),
        "premiums": (m.premium, 0, 0),
        "acquisition_paid": (-m.acquisition, 0, 0),
        "claims_and_expenses_paid": (-m.claim - m.expense - m.investment_component, 0, 0),
        "closing": _components(closing),
    }


def _components(group: Group) -> tuple[float, float, float]:
    return group.estimate.pv + group.outstanding, group.estimate.ra + group.outstanding_ra, group.csm
