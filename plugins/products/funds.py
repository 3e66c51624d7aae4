"""What unit-linked and universal life policies share: a fund that takes in premiums and pays charges."""

from typing import Annotated

from pydantic import Field

from ...specs.language.basis import Rate
from ...specs.language.contract import Payment, Transition
from ...specs.language.updates import Update
from ...specs.language.usual import MULTIPLIER, Usual
from .cover import Cover
from .fields import Amount, ClaimTiming, Frequency, Instalments, Share, SignedAmount
from .insurance import PREMIUM
from .options import LAPSED
from .savings import Savings
from .single_life import DEATH, one_life

LAPSE = f"alive -> {LAPSED}"
YearlyCharge = Annotated[Share, Usual(high=0.1, unit="share")]


class FundPolicy(Savings):
    """A policy on one life whose benefits read the account `fund`.

    A subclass defines the formulas `_invested`, which is the share of a premium that reaches the fund, and
    `_charges`, which is what one date's charges take.
    """

    premium: Amount | str | None = Field(description=PREMIUM)
    fund_today: Amount | None = Field(
        None, description="The fund on the valuation date, before that day's premium; needed once in force."
    )
    charge_frequency: Instalments = Field(12, description="How many times a year the charges are taken.")
    fund_charge: YearlyCharge | None = Field(
        None,
        description="The annual management charge, as a share of the fund. With monthly charges, a twelfth "
        "is taken each month.",
    )
    policy_fee: Amount | None = Field(
        None, description="A fixed charge a year, which is taken from the fund."
    )
    cost_of_insurance_scale: Annotated[Amount, MULTIPLIER] | None = Field(
        None, description="Multiplies each period's probability from the basis's rate `cost_of_insurance`."
    )
    surrender_charge: Share | None = Field(
        None, description="The share of the fund that the insurer keeps on surrender."
    )
    surrender_fee: Amount | None = Field(
        None, description="A fixed amount that the insurer also keeps on surrender."
    )
    surrender_value: SignedAmount | None = Field(
        None, description="Paid on lapse, in place of the fund less the surrender charges."
    )
    claims_paid: ClaimTiming = Field("immediately", description="When the death benefit is paid.")
    death_frequency: Frequency | str = Field(
        "charge_frequency",
        description='Deaths fall at the ends of this many periods a year; or "continuous".',
    )
    lapse_frequency: Frequency | str | None = Field(  # type: ignore[assignment]
        "charge_frequency",
        description='Lapses fall at the ends of this many periods a year; or "continuous".',
    )
    lapse_multiplier: Annotated[Amount, MULTIPLIER] | None = Field(
        None, description="For dynamic lapses: a formula that multiplies each period's probability of lapse."
    )
    lapse_at_term: bool = Field(False, description="Whether the last period has lapses too, before maturity.")

    def fund_cover(self) -> Cover:
        """A cover with deaths, and with the formulas `_premium_now` and `_paid_in` for a date of charges."""
        cover = one_life()
        cover.transitions = [
            Transition(move=DEATH, rate="mortality", frequency="death_frequency", kind="death")
        ]
        is_due = self._is_premium_date()
        cover.formulas["_premium_now"] = f"{self.instalment()} if {is_due} else 0"
        cover.formulas["_paid_in"] = f"{self.instalment()} * _invested if {is_due} else 0"
        if self.given("surrender_share"):
            cover.refuse("a surrender pays the fund. Replace surrender_share by surrender_charge.")
        return cover

    def _is_premium_date(self) -> str:
        """The formula of whether a premium falls due on a date of charges."""
        if self.premium_frequency == "single":
            return "t < 1e-9"
        is_due = "t < premium_term"
        if float(self.premium_frequency) % self.charge_frequency:
            is_due += " and abs(t * premium_frequency - round(t * premium_frequency, 0)) < 1e-6"
        return is_due

    def fund_updates(self, charging: list[str], bases: list[str]) -> list[Update]:
        """The updates in advance: the assignments `charging`, and the premiums into the fund and `bases`.

        `charging` reads the balances before the day's premium, as that day's payments do.
        """

        def paying(premium: str, invested: str) -> list[str]:
            return [f"fund = fund + {invested}", *(f"{base} = {base} + {premium}" for base in bases)]

        premiums = self.premium_update(paying(self.instalment(), f"{self.instalment()} * _invested"))
        if not charging:
            return [premiums]
        if self.premium_frequency == "single" or self.charge_frequency % self.premium_frequency == 0:
            return [
                Update(frequency="charge_frequency", set=[*charging, *paying("_premium_now", "_paid_in")])
            ]
        return [Update(frequency="charge_frequency", set=charging), premiums]

    def plain_charges(self, fund: str) -> list[str]:
        """The formulas of one date's fund charge on the amount `fund` and policy fee, if they are given."""
        yearly = {"fund_charge": f"fund_charge * {fund}", "policy_fee": "policy_fee"}
        return [f"{amount} / charge_frequency" for name, amount in yearly.items() if self.given(name)]

    def insurance_rate(self, in_advance: bool = True) -> str:
        """The formula of the cost of insurance of 1 at risk, for the period that begins or that ends."""
        period = "t, min(t + 1 / charge_frequency, term)" if in_advance else "t - 1 / charge_frequency, t"
        scale = "cost_of_insurance_scale * " if self.given("cost_of_insurance_scale") else ""
        return f"{scale}_probability(cost_of_insurance, {period})"

    def lapse_multipliers(self) -> list[str]:
        """The formulas by which the basis's lapses are multiplied."""
        return ["lapse_multiplier"] if self.given("lapse_multiplier") else []

    def add_lapses(self, cover: Cover) -> None:
        """Add the lapsed state, the move to it and the surrender value, if the basis has `lapse`."""
        if not self.basis_has("lapse"):
            return
        dates = self._exercised_before("term")
        if self.lapse_at_term:
            dates["end"] = "term"
        multiplier = " * ".join(self.lapse_multipliers())
        if not multiplier:
            lapses = Transition(move=LAPSE, rate="lapse", kind="lapse", **dates)
        elif self.exercised_on_dates():
            usual = "_probability(lapse, t - 1 / lapse_frequency, t)"
            cover.formulas["_lapsing"] = f"min({multiplier} * {usual}, 1)"
            lapses = Transition(move=LAPSE, probability="_lapsing", kind="lapse", **dates)
        else:
            lapses = Transition(move=LAPSE, rate=Rate(force=f"{multiplier} * lapse"), kind="lapse", **dates)
        if multiplier:
            cover.basis["lapse"] = Rate(force=0)  # for a basis that lacks the lapses of another
        cover.states.append(LAPSED)
        cover.transitions.append(lapses)
        paid = "surrender_paid" if self.given("surrender_paid") else "immediately"
        cover.payments.append(
            Payment(name="surrender", on=LAPSE, amount=self._surrender_amount(), paid=paid, investment=True)
        )

    def _surrender_amount(self) -> str:
        """The formula of the surrender value, which by default is the fund less the surrender charges."""
        if self.given("surrender_value"):
            return "surrender_value"
        kept = "fund * (1 - surrender_charge)" if self.given("surrender_charge") else "fund"
        return f"max({kept} - surrender_fee, 0)" if self.given("surrender_fee") else kept
