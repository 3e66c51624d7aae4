"""Cover that falls with the balance of a repayment loan."""

from typing import Annotated

from pydantic import Field

from ...specs.language.contract import Check, Escalation
from ...specs.language.declarations import Use
from ...specs.language.usual import Usual
from ...specs.resolve.names import ON_VALUATION_DATE
from .cover import Cover
from .escalation import POLICY_RISES
from .fields import Frequency, Years
from .insurance import Deferrable

LoanInterest = Annotated[float, Field(ge=0, lt=1), Use.CONSTANT, Usual(0, 0.3, "rate")]
LOAN_INTEREST = "The annual effective interest on a repayment loan, whose balance the sum assured follows."


class FollowsLoan(Deferrable):
    """An insurance whose sum assured is the balance of a loan that is repaid by level instalments.

    The sum assured is level unless `loan_interest` is given.
    """

    loan_interest: LoanInterest | None = Field(None, description=LOAN_INTEREST)
    loan_term: Annotated[Years, Field(gt=0), Use.CONSTANT] | None = Field(
        None, description="Years from entry until the loan is repaid; by default the policy's term."
    )
    loan_frequency: Frequency | None = Field(
        None, description='Repayments of the loan a year, in arrears, or "continuous"; by default 12.'
    )

    def at_entry(self, benefit: str, amount: str | None = None) -> str:
        """The formula of the sum assured at entry, before any repayment."""
        return super().at_entry(benefit, self._before_repayments(amount or benefit))

    def escalated(self, amount: str, rises: str = POLICY_RISES, benefit: str | None = None) -> str:
        """The formula of the sum assured at `t`, after the repayments so far."""
        level = super().escalated(self._before_repayments(amount), rises, benefit or amount)
        return f"{level} * ({self._share_outstanding('t')})" if self.given("loan_interest") else level

    def escalations(self, regular_premium: bool) -> dict[str, Escalation]:
        """What riders may read of each amount that changes. The loan is one cause of change."""
        amounts = super().escalations(regular_premium)
        if self.given("loan_interest"):
            cover = amounts["sum_assured"]
            amounts["sum_assured"] = cover.model_copy(update={"rates": (*cover.rates, "loan_interest")})
        return amounts

    def check_loan(self, cover: Cover) -> None:
        """Refuse a loan that is incomplete or endless, and warn if the date of its balance is not given."""
        if not self.given("loan_interest"):
            if self.given("loan_term") or self.given("loan_frequency"):
                cover.refuse("a loan needs its rate. Give loan_interest, if only as 0.")
            return
        cover.require(
            f"{self._loan_term()} < 1e9", 'a loan for "life" is never repaid. Give term or loan_term.'
        )
        today = self._share_outstanding("max(duration, 0)")
        if self._as_on_valuation_date():
            cover.require(
                f"duration >= term or ({today}) > 0 or {ON_VALUATION_DATE}(sum_assured) == 0",
                "the loan is repaid by the valuation date, so its balance should be 0. "
                "Correct sum_assured, loan_term or the duration.",
            )
        elif not self.given("amounts_at"):
            message = (
                "amounts_at is not given, so the sum assured is taken as the loan at entry, and run down "
                "from then to the valuation date. If the policy gives today's balance, write "
                'amounts_at = "valuation"; if not, amounts_at = "entry".'
            )
            cover.warnings.append(Check(holds=f"duration >= term or ({today}) == 1", message=message))

    def _before_repayments(self, amount: str) -> str:
        """Put back into an amount that is given as on the valuation date the repayments made by then."""
        if not self.given("loan_interest"):
            return amount
        return self._before(amount, f" * ({self._share_outstanding('t')})")

    def _loan_term(self) -> str:
        return "loan_term" if self.given("loan_term") else "term"

    def _share_outstanding(self, time: str) -> str:
        """The formula of the share of the loan that is owed just after the last repayment up to `time`."""
        frequency = "loan_frequency" if self.given("loan_frequency") else "12"
        continuous = self.given("loan_frequency") and self.loan_frequency == "continuous"
        last_repayment = time if continuous else f"floor({time} * {frequency}) / {frequency}"
        term = self._loan_term()
        left = f"max({term} - {last_repayment}, 0)"
        # The balance is the value of the repayments that are left, so the share is a ratio of annuities.
        ratio = f"(1 - (1 + loan_interest) ** -{left}) / (1 - (1 + loan_interest) ** -{term})"
        # Close to no interest, rounding would spoil that ratio.
        return f"{ratio} if loan_interest > 1e-9 else {left} / {term}"
