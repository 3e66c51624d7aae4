"""Annuities on one life, and what annuities on several lives share with them."""

from typing import Literal

from pydantic import Field

from ...specs.language.contract import Payment, Transition
from ...specs.language.product import Term
from .cover import Cover
from .fields import Amount, Frequency, Guarantee, SignedAmount, Timing, Years
from .insurance import PREMIUM, PREMIUM_TERM, Deferrable
from .single_life import DEATH, one_life

UNTIL_IT_BEGINS = "deferral if deferral > 0 else min(1, term)"


class PaysAnnuity(Deferrable):
    """A product with instalments, whose dates and yearly rises count from the end of the deferral."""

    frequency: Frequency = Field(1, description='Instalments of the annuity a year, or "continuous".')
    timing: Timing = Field("advance", description="Where in each period its instalment falls.")

    def instalments(self, name: str, states: list[str], amount: str) -> Payment:
        """The payment in `states` of `amount` a year, a formula in proportion to the field `annuity`."""
        # An instalment in arrears on an anniversary belongs to the year that ends there.
        rises = "max(ceil(t - deferral) - 1, 0) if timing == 'arrears' else floor(t - deferral)"
        # The reserve that buys a paid-up policy leaves out that day's arrears, so they are paid in full.
        converts = self.basis_has("paid_up") and self.exercised_on_dates()
        return Payment(
            name=name,
            state=states,
            amount=self.escalated(amount, rises, "annuity"),
            frequency="frequency",
            timing=None if self.frequency == "continuous" else "timing",
            start="deferral",
            before_moves=converts and self.in_arrears(),
            tags="annuity",
        )

    def rises(self, benefit: str) -> tuple[str, str]:
        """Count the annuity's rises from the end of the deferral, and any other benefit's from entry."""
        if benefit != "annuity":
            return super().rises(benefit)
        # Only `policy_year` tells the year that ends on an anniversary from the one that begins.
        years = "policy_year - 1 - deferral if deferral == floor(deferral) else floor(t - deferral)"
        return f"max({years}, 0)", "floor(max(duration - deferral, 0))"

    def rises_from(self, benefit: str) -> str:
        """The end of the deferral for the annuity, and entry for any other benefit."""
        return "deferral" if benefit == "annuity" else super().rises_from(benefit)

    def in_arrears(self) -> bool:
        """Whether the annuity is paid in instalments at the ends of its periods."""
        return self.frequency != "continuous" and self.timing == "arrears"


class LifeAnnuity(PaysAnnuity):
    """An annuity is often in payment already, so it has a premium only if one is given."""

    insured = "annuity"

    term: Term = Field("life", description='Years from entry to the end, any deferral included, or "life".')
    annuity: Amount = Field(description="The annuity a year.")
    premium: Amount | str | None = Field(None, description=f'{PREMIUM} Write "solve" for the price.')
    premium_term: Years | Literal["life"] | str = Field(UNTIL_IT_BEGINS, description=PREMIUM_TERM)

    def has_premium(self) -> bool:
        """Whether a premium is given."""
        return self.given("premium")


class Annuity(LifeAnnuity):
    """An income while one life lasts: for life or a term, deferred, escalating or guaranteed."""

    name = "annuity"

    guarantee: Guarantee | None = Field(
        None, description="Years for which the annuity, once begun, is paid even after death."
    )
    death_benefit: SignedAmount | None = Field(
        None, description='Paid on death during the deferral, such as "premium * policy_year" or "reserve".'
    )

    def cover(self) -> Cover:
        """The instalments while alive, with any guarantee and any benefit on death during the deferral."""
        cover = one_life()
        cover.lapses_end = "deferral"
        self.check_deferral(cover)
        if self.given("guarantee"):
            self._add_guarantee(cover)
        else:
            cover.payments.append(self.instalments("annuity", ["alive"], "annuity"))
        if self.given("death_benefit"):
            refund = Payment(
                name="death", on=DEATH, amount="death_benefit", paid="claims_paid", end="deferral"
            )
            cover.payments.append(refund)
            cover.require(
                "deferral > 0", "death_benefit is paid only during a deferral. Give one, or use guarantee."
            )
        return cover

    def _add_guarantee(self, cover: Cover) -> None:
        end = "deferral + guarantee"
        cover.states.append("guaranteed")
        cover.running_off.append("guaranteed")
        cover.transitions = [
            Transition(move=DEATH, rate="mortality", end="deferral", kind="death"),
            Transition(move="alive -> guaranteed", rate="mortality", start="deferral", end=end, kind="death"),
            Transition(move=DEATH, rate="mortality", start=end, kind="death"),
            Transition(move="guaranteed -> dead", probability=1, at=end, kind="expiry"),
        ]
        annuity = self.instalments("annuity", ["alive", "guaranteed"], "annuity")
        # An instalment in arrears on the guarantee's last day is still guaranteed.
        cover.payments.append(annuity.model_copy(update={"before_moves": self.in_arrears()}))
        if self.given("state"):
            cover.require(
                "state != 'dead' or deferral > 0 or duration >= guarantee",
                'the annuity is still being paid after this death. Write state = "guaranteed".',
            )
            cover.require(
                "state != 'guaranteed' or duration >= deferral",
                'the annuity has not begun, so none of it is guaranteed. Write state = "dead".',
            )
        cover.require(f"{end} <= term", "the guarantee runs past the term. Shorten it, or lengthen term.")
