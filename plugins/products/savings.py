"""What the insurances with accounts share: balances from the policy file, and premiums that feed them."""

from typing import Literal

from pydantic import Field

from ...specs.language.contract import Payment
from ...specs.language.updates import Update
from .cover import Cover
from .fields import Instalments
from .insurance import Insurance


class Savings(Insurance):
    """An insurance whose benefits read accounts."""

    premium_frequency: Instalments | Literal["single"] = Field(
        1, description='Premiums a year, in advance; or "single".'
    )

    def opening(self, cover: Cover, account: str) -> str:
        """The formula of an account on the valuation date. A policy in force must give `ACCOUNT_today`."""
        if self.given(field := f"{account}_today"):
            return field
        cover.require(
            "duration <= 0",
            f"the policy is in force, and its past is not replayed. Give {field}, if only as 0.",
        )
        return "0"

    def instalment(self) -> str:
        """The formula of the premium that is paid on one of its dates."""
        if self.premium_frequency == "single":
            return "premium"
        return f"{self.escalated_premium()} / premium_frequency"

    def premium_update(self, assignments: list[str]) -> Update:
        """An update that is made just after each premium."""
        if self.premium_frequency == "single":
            return Update(at=0, set=assignments)
        return Update(frequency="premium_frequency", end="premium_term", set=assignments)

    def pay_at_maturity(self, cover: Cover, name: str, amount: str, is_repaid: bool = True) -> None:
        """Pay an amount at the term, unless that is "life". `is_repaid` makes it an investment component."""
        if not self._is_word("term", "life"):
            cover.payments.append(
                Payment(
                    name=name, state="alive", at="term", amount=amount, year_ending=True, investment=is_repaid
                )
            )

    def add_paid_up(self, cover: Cover, premiums_end: str | None) -> None:
        """Refuse conversions, since an account has one balance whether or not premiums have stopped."""
        if self.given("paid_up_factor") or (premiums_end and self.basis_has("paid_up")):
            cover.refuse(
                f"{self.name} has no conversions to paid-up. Remove paid_up and paid_up_factor, and value a "
                "policy that has stopped paying with premium = 0."
            )

    def _pays(self, cover: Cover, benefit: str) -> bool:
        """Whether the contract pays the field `benefit`, which it does through formulas if it is given."""
        return self.given(benefit)
