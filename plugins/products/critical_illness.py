"""Critical illness insurance."""

from typing import Literal

from pydantic import Field

from ...specs.language.contract import Payment, Transition
from .cover import Cover
from .fields import Amount, SignedAmount
from .loan import FollowsLoan

_ILLNESS = "healthy -> ill"
_DEATH = "healthy -> dead"


class CriticalIllness(FollowsLoan):
    """A sum on a critical illness within the term; if accelerated, on earlier death too."""

    name = "critical-illness"

    form: Literal["accelerated", "stand-alone"] = Field(
        "accelerated", description="Whether the sum assured is paid on death too, or on illness alone."
    )
    sum_assured: Amount = Field(description="Paid once, on the first critical illness.")
    death_benefit: SignedAmount | None = Field(
        None, description='If stand-alone: paid on death before any claim, such as "premium * policy_year".'
    )

    def cover(self) -> Cover:
        """The states healthy, ill and dead. The policy ends on the first illness or on death."""
        cover = Cover(
            states=["healthy", "ill", "dead"],
            transitions=[
                Transition(move=_ILLNESS, rate="critical_illness", kind="disability"),
                Transition(move=_DEATH, rate="mortality", kind="death"),
            ],
            payments=[self.lump_sum("illness", _ILLNESS, "sum_assured", start="deferral")],
            in_force=["healthy"],
            paying=["healthy"],
            lapsing=["healthy"],
        )
        if self.form == "accelerated":
            cover.payments.append(self.lump_sum("death", _DEATH, "sum_assured", start="deferral"))
            if self.given("death_benefit"):
                cover.refuse(
                    "an accelerated policy pays its sum assured on death. "
                    'Remove death_benefit, or write form = "stand-alone".'
                )
        elif self.given("death_benefit"):
            refund = Payment(name="death", on=_DEATH, amount="death_benefit", paid="claims_paid")
            cover.payments.append(refund)
        self.check_deferral(cover)
        self.check_loan(cover)
        return cover
