"""Insurances on one life."""

from pydantic import Field

from ...specs.language.contract import Payment, Transition
from ...specs.language.product import Term
from .cover import Cover
from .fields import Amount, SignedAmount
from .insurance import Deferrable, Insurance
from .loan import LOAN_INTEREST, FollowsLoan, LoanInterest

DEATH = "alive -> dead"
_MATURITY = "Paid on survival to the term."


def one_life() -> Cover:
    """A cover with the states alive and dead, joined by the rate `mortality`, and no benefits yet."""
    return Cover(
        states=["alive", "dead"],
        transitions=[Transition(move=DEATH, rate="mortality", kind="death")],
        payments=[],
        in_force=["alive"],
        paying=["alive"],
        lapsing=["alive"],
    )


class TermInsurance(Deferrable):
    """A sum on death within the term."""

    name = "term"

    sum_assured: Amount = Field(description="Paid on death.")

    def cover(self) -> Cover:
        """The sum assured on death after any deferral."""
        cover = one_life()
        cover.payments.append(self.lump_sum("death", DEATH, "sum_assured", start="deferral"))
        self.check_deferral(cover)
        return cover


class DecreasingTerm(FollowsLoan, TermInsurance):
    """The balance of a repayment loan, on death within the term."""

    name = "decreasing-term"

    sum_assured: Amount = Field(description="The loan, whose balance is paid on death.")
    loan_interest: LoanInterest = Field(description=LOAN_INTEREST)

    def cover(self) -> Cover:
        """The term insurance's cover, with the checks of the loan."""
        cover = super().cover()
        if not self.given("loan_interest"):  # an empty cell, which would otherwise mean level cover
            cover.refuse("the cover follows a loan, whose rate is needed. Give loan_interest, if only as 0.")
        self.check_loan(cover)
        return cover


class WholeLife(TermInsurance):
    """A sum on death, whenever it comes."""

    name = "whole-life"

    term: Term = Field("life", description='Years from entry to the end of cover, or "life".')


class Endowment(TermInsurance):
    """A sum on death within the term, or on survival to its end."""

    name = "endowment"

    maturity_benefit: Amount | str = Field("sum_assured", description=_MATURITY)

    def cover(self) -> Cover:
        """The term insurance's cover, with the maturity benefit."""
        cover = super().cover()
        self.add_maturity(cover)
        return cover


class PureEndowment(Insurance):
    """A sum on survival to the end of the term."""

    name = "pure-endowment"

    sum_assured: Amount | None = Field(
        None, description="Paid on survival, unless maturity_benefit is given."
    )
    maturity_benefit: Amount | str = Field("sum_assured", description=_MATURITY)
    death_benefit: SignedAmount | None = Field(
        None, description='Paid on earlier death, such as "premium * policy_year" or "reserve".'
    )

    def cover(self) -> Cover:
        """The maturity benefit, with any benefit on earlier death."""
        cover = one_life()
        if self.given("death_benefit"):
            cover.payments.append(Payment(name="death", on=DEATH, amount="death_benefit", paid="claims_paid"))
        self.add_maturity(cover)
        return cover
