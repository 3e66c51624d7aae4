"""The parts of a contract's payments that accounts show apart: investment components and acquisition costs.

Each is a model of its own, with the states, moves and payments of the gross contract and smaller amounts. It
is resolved only when asked for, so it costs a valuation nothing.
"""

from dataclasses import replace
from typing import Literal

from ..errors import ThieleError
from ..language.contract import Payment
from ..model import operations as ops
from ..model.expression import ZERO, Expr, T, substitute
from ..model.resolved import Model
from .foresight import refuse_foresight
from .payments import ResolvedPayment
from .reserves import ReserveReader
from .resolution import Resolution
from .scope import Context, Scope

PartName = Literal["investment", "acquisition"]


def resolve_part(resolution: Resolution, gross: Model, part: PartName) -> Model:
    """Give the model that pays only the investment components, or only the acquisition costs, of `gross`.

    Its `payments` are those of `gross`, so values and cash flows line up; one with no such part is worth 0.
    Its `bases` are the gross models whose reserves it reads.
    """
    scope, in_cash = resolution.scope(gross.basis), gross.in_cash
    reserves = ReserveReader(gross.states, resolution.scope)
    parts = [
        _ResolvedPart(scope, key, number, payment, reserves, part)
        for number, (key, payment) in enumerate(resolution.payments)
        if _written(payment, part)
    ]
    claims = (claim for each in parts for claim in each.claims(in_cash.moves, strict=False))
    state_payments = (due for each in parts for due in each.state_payments())
    model = replace(
        in_cash,
        state_payments=tuple(due for due in state_payments if due.amount is not ZERO),
        claims=tuple(claim for claim in claims if claim.amount is not ZERO),
        basis=f"<{part}>",
        bases={},
    )
    if model.reads_reserve:
        if gross.state_interest is not None:
            message = f"an {part} part cannot read a reserve where states have their own interest."
            raise ThieleError(f"{message} Give it another formula.", key="state_interest")
        bases = dict(in_cash.bases)
        for name in reserves.bases:
            bases = bases if name in bases else {**resolution.model(name).bases, **bases}
        model = replace(model, bases=bases)
    refuse_foresight(scope, model, model.bases)
    return resolution.with_state_interest(model, gross.basis, at_entry=False)


def _written(payment: Payment, part: PartName) -> bool | float | str | tuple[float | str, ...]:
    """The part as the payment gives it: True for the whole amount, and False for none."""
    written: bool | float | str | tuple[float | str, ...] | None = getattr(payment, part)
    if written is None:
        return part in payment.tags
    return True if written == payment.amount else written


class _ResolvedPart(ResolvedPayment):
    """A payment whose amount is cut down to one of its parts, which lies between 0 and the whole."""

    def __init__(
        self, scope: Scope, key: str, number: int, payment: Payment, reserves: ReserveReader, part: PartName
    ) -> None:
        super().__init__(scope, key, number, payment, reserves)
        self.part = part

    def _amount(self, state: int, date: Expr, ending: bool) -> Expr:
        whole, written = super()._amount(state, date, ending), _written(self.payment, self.part)
        if written is True:
            return whole
        context = Context(ending=ending, reserve=self.reserves.of(state, T))
        part = self.scope.quantity(written, f"{self.key}.{self.part}", context)
        # What would have been repaid in any event is measured on the day on which the claim is paid.
        return ops.least(ops.greatest(substitute(part, {T: date}), 0), ops.greatest(whole, 0))
