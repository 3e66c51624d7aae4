"""What every insurance and annuity shares: a cover, bought by premiums, with options and expenses."""

from typing import Literal

from pydantic import Field

from ...specs.language.contract import Contract, Payment
from ...specs.language.product import Term
from .cover import Cover
from .expenses import Expenses
from .fields import Amount, ClaimTiming, Frequency, Years
from .options import PolicyholderOptions

PREMIUM = "The premium a year, or the single premium."
PREMIUM_TERM = "Years from entry for which premiums are due."


class Insurance(PolicyholderOptions, Expenses):
    """A subclass writes `cover`; the rest of the contract is the same for all."""

    term: Term = Field(description='Years from entry to the end, or "life".')
    premium: Amount | str | None = Field("solve", description=PREMIUM)
    premium_term: Years | Literal["life"] | str = Field("term", description=PREMIUM_TERM)
    premium_frequency: Frequency | Literal["single"] = Field(
        1, description='Premiums a year, in advance; or "continuous", or "single".'
    )
    claims_paid: ClaimTiming = Field(
        "end-of-year", description="When a claim is paid, relative to its event."
    )

    def cover(self) -> Cover:
        """Give the product's own states, transitions and benefits."""
        raise NotImplementedError

    def contract(self) -> Contract:
        """The product's cover, with its premiums, paid-up states, lapses and expenses."""
        cover = self.cover()
        cover.claims += [payment for payment in cover.payments if payment.on]
        single = self.premium_frequency == "single"
        regular = self.has_premium() and not single
        if self.has_premium():
            cover.payments[:0] = self.premiums(cover)
        if regular:
            cover.require("premium_term <= term", "premium_term is longer than term. Shorten it.")
        self.check_amounts_at(cover, regular)
        self.add_paid_up(cover, "premium_term" if regular else None)
        self.add_lapses(cover)
        self.add_expenses(cover)
        self._complete(cover)
        return Contract(
            states=cover.states,
            transitions=cover.transitions,
            payments=cover.payments,
            checks=cover.checks,
            warnings=cover.warnings,
            escalations=self.escalations(regular),
            formulas=cover.formulas,
            tables=cover.tables,
            accounts=cover.accounts,
            updates=cover.updates,
            basis=cover.basis,
        )

    def _complete(self, cover: Cover) -> None:
        """Make any changes to the cover that depend on its premiums, lapses or expenses."""

    def escalating_benefits(self) -> list[str]:
        """Those of the sum assured, the maturity benefit and the `insured` field that the product has."""
        names = ("sum_assured", "maturity_benefit", self.insured)
        return [name for name in dict.fromkeys(names) if name in type(self).model_fields]

    def has_premium(self) -> bool:
        """Whether the contract has a premium."""
        return True

    def premiums(self, cover: Cover) -> list[Payment]:
        """The single premium at entry, or the regular premium in the states that pay it."""
        if self.premium_frequency == "single":
            return [Payment(name="premium", kind="premium", state=cover.states[0], amount="premium", at=0)]
        premium = Payment(
            name="premium",
            kind="premium",
            state=cover.paying,
            amount=self.escalated_premium(),
            frequency="premium_frequency",
            end="premium_term",
        )
        return [premium]

    def lump_sum(self, name: str, on: str | list[str], amount: str, start: str | None = None) -> Payment:
        """The payment of the field `amount`, with its rises, on the moves `on` after the time `start`."""
        return Payment(name=name, on=on, amount=self.escalated(amount), paid="claims_paid", start=start)

    def add_maturity(self, cover: Cover) -> None:
        """Pay `maturity_benefit`, as it stands in the last policy year, to those in force at the term."""
        amount = self.escalated("maturity_benefit")
        maturity = Payment(name="maturity", state=cover.in_force, at="term", amount=amount, year_ending=True)
        # If an earlier exit pays nothing, the maturity is not repaid in any event.
        is_repaid = any(payment.on for payment in cover.payments)
        cover.payments.append(maturity.model_copy(update={"investment": True}) if is_repaid else maturity)
        cover.require("term < 1e9", 'a policy for "life" never matures. Give term in years.')


class Deferrable(Insurance):
    """An insurance whose benefits may begin later than its premiums."""

    deferral: Years = Field(0, description="Years from entry until the benefits begin.")

    def check_deferral(self, cover: Cover) -> None:
        """Refuse a policy whose deferral lasts until its term."""
        cover.require(
            "deferral == 0 or deferral < term",
            "the benefits would begin after the policy ends. Count term from entry, the deferral included.",
        )
