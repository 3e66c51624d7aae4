"""The loss-recovery component of reinsurance held (paragraphs 66A, 66B and B119C to B119F)."""

from collections.abc import Sequence
from typing import NamedTuple

from .flows import Item
from .groups import GroupData
from .period import GroupClose


class Recovery(NamedTuple):
    """The movements of a loss-recovery component, as those of a negative loss component."""

    new_loss: float = 0.0
    loss_allocated: float = 0.0
    loss: float = 0.0


def share_recovered(held: GroupData, covered: Sequence[GroupData]) -> float:
    """Give the share of the covered groups' claims that is expected to be recovered, by present values."""
    if held.method.recovered is not None:
        return held.method.recovered
    claims = sum(each.closing.flows.value(each.curve, 0, Item.CLAIM) for each in covered)
    return -held.closing.flows.value(held.curve, 0, Item.CLAIM) / claims if claims > 0 else 0.0


def recovery(opening: float, share: float, covered: Sequence[GroupClose]) -> Recovery:
    """Follow the loss components of the `covered` groups, of whose claims a `share` is recovered.

    `opening` is minus the loss-recovery component. A new loss is recovered at that share. The component then
    runs off, and is reversed, in proportion to the loss components, so that it ends when they do.
    """
    moved = [each.movements for each in covered]
    losses = sum(each.opening.loss_component for each in covered)
    new_loss = _following(opening, losses, arising := sum(m.new_loss for m in moved), share)
    losses, balance = losses + arising, opening + new_loss
    run_off = sum(m.loss_allocated - m.loss_finance for m in moved)
    further = sum(m.loss for m in moved)
    if not any(each.closing.loss_component for each in covered) and further >= 0:
        return Recovery(new_loss, balance)
    allocated = balance * run_off / losses if losses > 0 else 0.0
    return Recovery(new_loss, allocated, _following(balance - allocated, losses - run_off, further, share))


def _following(balance: float, losses: float, change: float, share: float) -> float:
    """The change in `balance` when loss components of `losses` in all change by `change`."""
    if change >= 0:
        return -share * change
    return balance * max(change / losses, -1) if losses > 0 else -balance
