"""Disability income insurance."""

from typing import Annotated, Literal

from pydantic import Field

from ...specs.language.contract import Check, Payment, Transition
from ...specs.language.declarations import Use
from ...specs.language.usual import Usual
from ...specs.resolve.names import ON_VALUATION_DATE
from .cover import Cover
from .escalation import POLICY_RISES
from .fields import Amount, Frequency, Increase, Length, Timing
from .insurance import Insurance

_Waiting = Annotated[Length, Usual(high=2.5, unit="years")]
_Periods = Annotated[float, Field(ge=0, le=1000), Use.LENGTH, Use.CONSTANT]

# The fields that may give the waiting period, each with its formula in years. The first that is given counts.
_WAITING_YEARS = {
    "waiting_period": "waiting_period",
    "deferred_weeks": "deferred_weeks / 52",
    "deferred_months": "deferred_months / 12",
}
_SICKNESS = "healthy -> sick"
_DEATHS = ["healthy -> dead", "sick -> dead"]


class Disability(Insurance):
    """An income while sick, with waiver of premium and lump sums on falling sick or dying."""

    name = "disability"
    insured = "income"

    income: Amount | None = Field(None, description="The income a year during sickness.")
    frequency: Frequency = Field("continuous", description='Instalments of income a year, or "continuous".')
    timing: Timing = Field("advance", description="Where in each period its instalment falls.")
    income_dates: Literal["policy", "claim"] = Field(
        "policy", description="Whether instalments count from entry, or from the end of the waiting period."
    )
    waiting_period: _Waiting | None = Field(
        None, description="The deferred (elimination) period: years of each sickness before income begins."
    )
    deferred_weeks: Annotated[_Periods | None, Usual(high=130), Use.GIVES_WAY] = Field(
        None, description="The waiting period in weeks, of which a year has 52."
    )
    deferred_months: Annotated[_Periods | None, Usual(high=25), Use.GIVES_WAY] = Field(
        None, description="The waiting period in months."
    )
    claim_escalation: Annotated[Increase | None, Use.GIVES_WAY] = Field(
        None, description="The compound rise of the income after each year of a claim's payment."
    )
    benefit_period: Annotated[Length, Usual(high=55, unit="years")] | None = Field(
        None, description="The most years of income for each sickness."
    )
    sickness_benefit: Amount | None = Field(None, description="Paid each time the life falls sick.")
    sum_assured: Amount | None = Field(None, description="Paid on death, healthy or sick.")
    waiver: bool = Field(True, description="Whether premiums stop during sickness.")
    waiver_waiting_period: _Waiting | None = Field(
        None, description="Years of each sickness before premiums are waived."
    )

    def cover(self) -> Cover:
        """The states healthy, sick and dead, with whichever of the income and lump sums are given."""
        sick_mortality = "sick_mortality" if self.basis_has("sick_mortality") else "mortality"
        cover = Cover(
            states=["healthy", "sick", "dead"],
            transitions=[
                Transition(move=_SICKNESS, rate="sickness", kind="disability"),
                Transition(move="sick -> healthy", rate="recovery", kind="recovery"),
                Transition(move="healthy -> dead", rate="mortality", kind="death"),
                Transition(move="sick -> dead", rate=sick_mortality, kind="death"),
            ],
            payments=[],
            in_force=["healthy", "sick"],
            paying=["healthy"] if self.waiver else ["healthy", "sick"],
            lapsing=["healthy"],
        )
        if self.given("income"):
            cover.payments.append(self._income())
            cover.claims.append(self.lump_sum("income", _SICKNESS, "income"))
            self._check_waiting(cover)
            self._check_rises_in_claim(cover)
        if self.given("sickness_benefit"):
            cover.payments.append(self.lump_sum("sickness", _SICKNESS, "sickness_benefit"))
        if self.given("sum_assured"):
            cover.payments.append(self.lump_sum("death", _DEATHS, "sum_assured"))
        if not cover.payments:
            cover.refuse("the policy has no benefit. Give income, sickness_benefit or sum_assured.")
        return cover

    def escalating_benefits(self) -> list[str]:
        """The income and both lump sums."""
        return [*super().escalating_benefits(), "sickness_benefit"]

    def at_entry(self, benefit: str, amount: str | None = None) -> str:
        """The formula of a benefit before any rise, in claim or out of it."""
        return super().at_entry(benefit, self._out_of_claim(benefit, amount or benefit))

    def escalated(self, amount: str, rises: str = POLICY_RISES, benefit: str | None = None) -> str:
        """The formula of a benefit after `rises` rises on anniversaries, and none in claim."""
        benefit = benefit or amount
        return super().escalated(self._out_of_claim(benefit, amount), rises, benefit)

    def premiums(self, cover: Cover) -> list[Payment]:
        """The premium, with a second payment for the time in each sickness before the waiver begins."""
        (premium,) = super().premiums(cover)
        if not (self.waiver and self.given("waiver_waiting_period")) or self.premium_frequency == "single":
            return [premium]
        amount = f"{premium.amount} if stay < waiver_waiting_period else 0"
        return [
            premium,
            premium.model_copy(update={"name": "sick_premium", "state": ("sick",), "amount": amount}),
        ]

    def _income(self) -> Payment:
        continuous = self.frequency == "continuous"
        income = Payment(
            name="income",
            state="sick",
            amount=self._income_in_claim(),
            frequency="frequency",
            timing=None if continuous else "timing",
            tags="annuity",
        )
        start = self._waiting()
        end = f"{start or 0} + benefit_period" if self.given("benefit_period") else None
        on_claim_dates = bool(start or end) if continuous else self.income_dates == "claim"
        if on_claim_dates:
            return income.model_copy(update={"clock": "stay", "start": start, "end": end})
        if not (start or end):
            return income
        # The same ends as a payment's own start and end would give.
        after, before = (">", "<=") if self.timing == "arrears" else (">=", "<")
        due = " and ".join(f"stay {side} {time}" for side, time in ((after, start), (before, end)) if time)
        return income.model_copy(update={"amount": f"{income.amount} if {due} else 0"})

    def _waiting(self) -> str | None:
        """The formula of the waiting period in years; None if there is none."""
        return next((years for name, years in _WAITING_YEARS.items() if self.given(name)), None)

    def _check_waiting(self, cover: Cover) -> None:
        given = [name for name in _WAITING_YEARS if self.given(name)]
        for other in given[1:]:
            first = given[0]
            agree = f"abs({ON_VALUATION_DATE}({_WAITING_YEARS[first]}) - {_WAITING_YEARS[other]}) < 0.01"
            differ = f"{first} and {other} give different waiting periods"
            if first == "waiting_period":  # a policy file may have the other column for its own purposes
                cover.warnings.append(
                    Check(holds=agree, message=f"{differ}, and {first} is used. Remove one.")
                )
            else:
                cover.require(agree, f"{differ}. Remove one, or leave its cell empty.")

    def _income_in_claim(self) -> str:
        """The formula of the income a year that is being paid."""
        if not self.given("claim_escalation"):
            return self.escalated("income")
        rises = self._claim_rises("stay")
        if self.frequency != "continuous" and self.timing == "arrears":
            # An instalment in arrears on the claim's anniversary belongs to the year that ends there.
            rises = f"max(ceil(stay - {self._waiting() or 0}) - 1, 0)"
        return self.escalated("income", _policy_rises("entered")) + self._claim_growth("entered", rises)

    def _claim_rises(self, stay: str) -> str:
        """The formula of the number of rises that the income has had after `stay` years of sickness."""
        return f"floor(max({stay} - {self._waiting() or 0}, 0))"

    def _claim_growth(self, fell_sick: str, rises: str) -> str:
        """The factor, after its `*`, of so many rises in a sickness that began at the time `fell_sick`."""
        return f" * compounded(claim_escalation, {fell_sick} + {self._waiting() or 0}, {rises})"

    def _has_escalating_claim(self) -> bool:
        """Whether the life is sick on the valuation date, with an income that rises in claim."""
        given = all(self.given(name) for name in ("claim_escalation", "state", "state_duration"))
        return given and self.state in ("sick", "sick-paid-up")

    def _out_of_claim(self, benefit: str, amount: str) -> str:
        """Turn an income that is given as it is paid today into the one that a new claim would start at."""
        if benefit != "income" or not (self._as_on_valuation_date() and self._has_escalating_claim()):
            return amount
        stay = f"{ON_VALUATION_DATE}(state_duration)"
        fell_sick = f"{ON_VALUATION_DATE}(duration - state_duration)"
        at_onset = super().escalated("1", _policy_rises(fell_sick), "income")
        return f"{amount} / ({at_onset}{self._claim_growth(fell_sick, self._claim_rises(stay))})"

    def _check_rises_in_claim(self, cover: Cover) -> None:
        """Warn if a claim in payment has had rises, and the policy does not say whether `income` has them."""
        if not self._has_escalating_claim() or self._as_on_valuation_date():
            return
        rises = self._claim_rises("state_duration")
        self._refuse_unknown_past(cover, "claim_escalation", [rises], "duration > term")
        if not self.given("amounts_at"):
            message = (
                "amounts_at is not given, so the income is taken as before the claim, and escalated from "
                "then to the valuation date. If the policy gives today's income, write "
                'amounts_at = "valuation"; if not, amounts_at = "entry".'
            )
            level = f"{self._risen('claim_escalation', rises)} == 0"
            cover.warnings.append(Check(holds=f"duration > term or {level}", message=message))


def _policy_rises(time: str) -> str:
    """The formula of the number of policy anniversaries up to `time`."""
    return f"floor(max({time}, 0))"
