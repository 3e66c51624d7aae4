"""Unit-linked policies and variable annuities."""

from typing import Annotated, Literal

from pydantic import Field

from ...specs.language.contract import Account, Payment
from ...specs.language.declarations import Use
from ...specs.language.updates import Update
from ...specs.language.usual import Usual
from .cover import Cover
from .fields import Amount, Instalments, Multiple, Return, Share, Years
from .funds import LAPSE, FundPolicy, YearlyCharge
from .single_life import DEATH

_ShareOfBase = Annotated[float, Field(ge=0, le=5)]  # the bound catches an amount
_READ_THE_BASE = ("death_guarantee", "maturity_guarantee", "guarantee_charge")
_UNIT_FLOWS = ("premium", "death", "surrender", "maturity", "withdrawal")


class UnitLinked(FundPolicy):
    """Premiums buy units in a fund, which is paid out with any death, maturity or withdrawal guarantee."""

    name = "unit-linked"

    fund_growth: Return = Field(
        description="The annual effective return on units before charges, or the name of a basis entry "
        'such as "equity".'
    )
    allocation: Multiple = Field(1, description="The share of each premium that buys units.")
    bid_offer_spread: Annotated[Share, Usual(high=0.2, unit="share")] | None = Field(
        None, description="The share of the allocated premium that is lost in buying units."
    )
    charge_timing: Literal["advance", "arrears"] = Field(
        "advance", description="Whether charges are taken at the start or at the end of each period."
    )
    sum_assured: Amount | None = Field(None, description="The least that is paid on death.")
    maturity_benefit: Amount | None = Field(None, description="The least that is paid at maturity.")
    death_multiple: Annotated[float, Field(ge=1, le=5)] | None = Field(
        None, description='Death pays at least this multiple of the fund, such as "101%".'
    )
    death_guarantee: _ShareOfBase | None = Field(
        None, description="Death pays at least this share of the guarantee base."
    )
    maturity_guarantee: _ShareOfBase | None = Field(
        None, description="Maturity pays at least this share of the guarantee base."
    )
    base_today: Amount | None = Field(
        None, description="The guarantee base on the valuation date. Later premiums are added to it."
    )
    guarantee_charge: YearlyCharge | None = Field(
        None, description="A charge a year from the fund, as a share of the guarantee base."
    )
    roll_up: Return | None = Field(
        None, description="The annual effective growth of the guarantee and withdrawal bases."
    )
    roll_up_end: Years | None = Field(None, description="When the roll-up stops; by default never.")
    ratchet_frequency: Instalments | None = Field(
        None,
        description="How many times a year the guarantee and withdrawal bases rise to the fund, if it is "
        "higher.",
    )
    ratchet_end: Years | None = Field(None, description="When the ratchet stops; by default never.")
    withdrawal_rate: Annotated[Share, Usual(high=0.5, unit="share")] | None = Field(
        None, description="Guaranteed withdrawals a year, in arrears, as a share of the withdrawal base."
    )
    withdrawal_base_today: Amount | None = Field(
        None, description="The withdrawal base on the valuation date. Later premiums are added to it."
    )
    withdrawal_guarantee_charge: YearlyCharge | None = Field(
        None, description="A charge a year from the fund, as a share of the withdrawal base."
    )
    withdrawal_frequency: Instalments = Field(1, description="Withdrawals a year.")
    withdrawal_start: Years = Field(0, description="When the first period of withdrawals begins.")
    withdrawal_end: Years | Literal["life"] | str = Field("term", description="When withdrawals end.")
    base_reduction: Literal["proportional", "amount"] = Field(
        "proportional", description="How a withdrawal reduces the base of death and maturity guarantees."
    )
    cash_flows: Literal["total", "non-unit"] = Field(
        "total", description="Whether premiums and whole benefits are valued, or only charges and guarantees."
    )
    unit_linked: Annotated[Share, Use.CONSTANT] = Field(
        1, description="For capital: 1 if the policyholder bears the investment risk, and otherwise 0."
    )

    def cover(self) -> Cover:
        """The fund as it is paid on death and at maturity, and what the guarantees add to it."""
        cover = self.fund_cover()
        cover.accounts["fund"] = Account(opening=self.opening(cover, "fund"), growth="fund_growth")
        spread = " * (1 - bid_offer_spread)" if self.given("bid_offer_spread") else ""
        cover.formulas["_invested"] = f"allocation{spread}"
        bases = self._add_bases(cover)
        cover.updates += self.fund_updates(self._add_charges(cover), bases)
        if bases and self.given("ratchet_frequency"):
            cover.updates.append(
                Update(
                    frequency="ratchet_frequency",
                    timing="arrears",
                    end="min(ratchet_end, term)" if self.given("ratchet_end") else None,
                    set=[f"{base} = max({base}, fund)" for base in bases],
                )
            )
        self._add_benefits(cover)
        if self.given("withdrawal_rate"):
            self._add_withdrawals(cover)
        return cover

    def _add_bases(self, cover: Cover) -> list[str]:
        """Open the bases that the guarantees read, and return their names."""
        ends: dict[str, list[str]] = {}
        if any(map(self.given, _READ_THE_BASE)):
            ends["base"] = []
        if self.given("withdrawal_rate"):
            ends["withdrawal_base"] = ["withdrawal_start"]
        for base, own_ends in ends.items():
            times = [*own_ends, "roll_up_end"] if self.given("roll_up_end") else own_ends
            is_rolling = " and ".join(f"t < {time}" for time in times) or "1"
            growth = f"roll_up if {is_rolling} else 0" if self.given("roll_up") else 0
            cover.accounts[base] = Account(opening=self.opening(cover, base), growth=growth)
        return list(ends)

    def _death_floors(self, fund: str, base: str) -> list[str]:
        """The formulas of the amounts that death pays at least, given those of the fund and the base."""
        floors = {
            "sum_assured": self.escalated("sum_assured"),
            "death_multiple": f"death_multiple * {fund}",
            "death_guarantee": f"death_guarantee * {base}",
        }
        return [floor for name, floor in floors.items() if self.given(name)]

    def _add_charges(self, cover: Cover) -> list[str]:
        """Define any `_charges`. Return the assignments that take them, if they are made in advance."""
        in_advance = self.charge_timing == "advance"
        fund, premium = ("(fund + _paid_in)", " + _premium_now") if in_advance else ("fund", "")
        charges = self.plain_charges(fund)
        if self.given("guarantee_charge"):
            charges.append(f"guarantee_charge * (base{premium}) / charge_frequency")
        if self.given("withdrawal_rate") and self.given("withdrawal_guarantee_charge"):
            charges.append(f"withdrawal_guarantee_charge * (withdrawal_base{premium}) / charge_frequency")
        if self.basis_has("cost_of_insurance") and (floors := self._death_floors(fund, f"(base{premium})")):
            charges.append(f"{self.insurance_rate(in_advance)} * {_shortfall(floors, fund)}")
        if not charges:
            return []
        cover.formulas["_charges"] = f"min({' + '.join(charges)}, {fund})"
        if in_advance:
            return ["fund = fund - _charges"]
        cover.accounts["_charged"] = Account()
        taking = ["_charged = _charges", "fund = fund - _charged"]
        cover.updates.append(Update(frequency="charge_frequency", timing="arrears", set=taking))
        return []

    def _add_benefits(self, cover: Cover) -> None:
        death = Payment(name="death", on=DEATH, amount="fund", paid="claims_paid", investment=True)
        cover.payments.append(death)
        if floors := self._death_floors("fund", "base"):
            top_up = _shortfall(floors, "fund")
            cover.payments.append(
                Payment(name="death_guarantee", on=DEATH, amount=top_up, paid="claims_paid")
            )
        self.pay_at_maturity(cover, "maturity", "fund")
        at_maturity = {
            "maturity_benefit": self.escalated("maturity_benefit"),
            "maturity_guarantee": "maturity_guarantee * base",
        }
        if floors := [floor for name, floor in at_maturity.items() if self.given(name)]:
            cover.require(
                "term < 1e9", 'a policy for "life" has no maturity to guarantee. Give term in years.'
            )
            self.pay_at_maturity(cover, "maturity_guarantee", _shortfall(floors, "fund"), is_repaid=False)

    def _add_withdrawals(self, cover: Cover) -> None:
        cover.formulas["_withdrawal"] = "withdrawal_rate * withdrawal_base / withdrawal_frequency"
        cover.accounts |= {"_from_fund": Account(), "_from_insurer": Account()}
        assignments = ["_from_insurer = max(_withdrawal - fund, 0)", "_from_fund = min(_withdrawal, fund)"]
        if "base" in cover.accounts:
            in_proportion = "base * (1 - _from_fund / max(fund, 1e-9)) if _from_insurer <= 0 else 0"
            by_amount = "max(base - _from_fund - _from_insurer, 0)"
            assignments.append(f"base = {by_amount if self.base_reduction == 'amount' else in_proportion}")
        dates = {
            "frequency": "withdrawal_frequency",
            "timing": "arrears",
            "start": "withdrawal_start",
            "end": "withdrawal_end",
        }
        cover.updates.append(Update(set=[*assignments, "fund = fund - _from_fund"], **dates))
        # Those who leave on the day get their own units, as part of their fund, but nothing of the insurer's.
        cover.payments += [
            Payment(
                name="withdrawal",
                state="alive",
                amount="withdrawal_frequency * _from_fund",
                before_moves=True,
                investment=True,
                **dates,
            ),
            Payment(
                name="withdrawal_guarantee",
                state="alive",
                amount="withdrawal_frequency * _from_insurer",
                **dates,
            ),
        ]

    def lapse_multipliers(self) -> list[str]:
        """As for any fund; but nobody gives up guaranteed withdrawals for a fund that is empty."""
        kept = ["(1 if fund > 0 or withdrawal_rate == 0 else 0)"] if self.given("withdrawal_rate") else []
        return [*super().lapse_multipliers(), *kept]

    def _complete(self, cover: Cover) -> None:
        """For non-unit cash flows, replace what goes into and out of the fund by what the insurer keeps."""
        if self.cash_flows == "total":
            return
        by_name = {payment.name: payment for payment in cover.payments}
        premium = by_name["premium"]
        unallocated = {"name": "allocation_charge", "amount": f"({premium.amount}) * (1 - _invested)"}
        income = [premium.model_copy(update=unallocated)]
        if "_charges" in cover.formulas:
            in_arrears = self.charge_timing == "arrears"
            income.append(
                Payment(
                    name="charges",
                    kind="premium",
                    state="alive",
                    amount=f"charge_frequency * {'_charged' if in_arrears else '_charges'}",
                    frequency="charge_frequency",
                    timing=self.charge_timing,
                    before_moves=in_arrears,
                )
            )
        if "surrender" in by_name and (value := by_name["surrender"].amount) != "fund":
            income.append(
                Payment(name="surrender_charge", kind="premium", on=LAPSE, amount=f"fund - {value}")
            )
        cover.payments = [
            *income,
            *(payment for payment in cover.payments if payment.name not in _UNIT_FLOWS),
        ]


def _shortfall(floors: list[str], fund: str) -> str:
    """The formula of the amount by which a fund falls short of the greatest of some floors."""
    greatest = floors[0] if len(floors) == 1 else f"max({', '.join(floors)})"
    return f"max({greatest} - {fund}, 0)"
