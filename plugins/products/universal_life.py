"""Universal life insurance."""

from typing import Annotated, Literal

from pydantic import Field

from ...specs.language.basis import Lookup
from ...specs.language.contract import Account, Payment, Transition
from ...specs.language.usual import Usual
from .cover import Cover
from .fields import Amount, Return, Share, Years
from .funds import LAPSE, FundPolicy
from .single_life import DEATH

EXHAUSTED = "exhausted"
_RUNS_OUT = f"alive -> {EXHAUSTED}"
# The cash value corridor of section 7702(d)(2) of the US Internal Revenue Code, by attained age.
_US_CORRIDOR = {40: 2.5, 45: 2.15, 50: 1.85, 55: 1.5, 60: 1.3, 65: 1.2, 70: 1.15, 75: 1.05, 90: 1.05, 95: 1.0}
_US_CORRIDOR_NOW = "_us_corridor(min(max(floor(entry_age + policy_year - 1), 40), 95))"


class UniversalLife(FundPolicy):
    """Premiums build an account that earns interest and pays for life cover, until it runs out."""

    name = "universal-life"

    sum_assured: Amount = Field(description="The face amount.")
    death_benefit_option: Literal["level", "increasing"] = Field(
        "level", description="Death pays the sum assured (option A), or that plus the fund (option B)."
    )
    corridor: Annotated[float, Field(ge=1, le=25)] | Literal["us-7702"] = Field(
        1, description='Death pays at least this multiple of the fund; "us-7702" is the US tax code\'s scale.'
    )
    premium_load: Annotated[Share, Usual(high=0.9, unit="share")] = Field(
        0, description="The share of each premium that does not reach the fund."
    )
    sum_assured_charge: Annotated[Share, Usual(high=0.1, unit="share")] | None = Field(
        None, description="Charge a year for each unit of sum assured."
    )
    credited_rate: Return = Field(
        description="The annual effective interest that is credited to the fund. It may be a formula, such "
        'as "interest - 0.01".'
    )
    guaranteed_rate: Return = Field(0, description="The least annual effective interest that is credited.")
    at_risk_discount_rate: Return | str = Field(
        "guaranteed_rate",
        description="The rate at which the death benefit is discounted for one period, to give the amount "
        "at risk.",
    )
    no_lapse_term: Years | Literal["life"] | None = Field(
        None, description="Years from entry for which the cover goes on even if the fund has run out."
    )

    def cover(self) -> Cover:
        """The death benefit that is fixed on each date of charges, and the fund at maturity."""
        cover = self.fund_cover()
        if not self.basis_has("cost_of_insurance"):
            cover.refuse(
                "the charges for cover need a rate. Add it to [basis] as you would mortality, "
                'such as cost_of_insurance = { law = "sult", scale = 1.2 }.'
            )
        charges = self.plain_charges("(fund + _paid_in)")
        if self.given("sum_assured_charge"):
            charges.append(f"sum_assured_charge * {self.escalated('sum_assured')} / charge_frequency")
        discounted = "_death_benefit(_loaded) / (1 + at_risk_discount_rate) ** (1 / charge_frequency)"
        rate = self.insurance_rate() if self.basis_has("cost_of_insurance") else "0"
        cover.formulas |= {
            "_invested": "1 - premium_load",
            "_death_benefit(balance)": self._death_benefit(cover),
            "_loaded": " - ".join(["fund + _paid_in", *charges]),
            "_left": f"_loaded - {rate} * max({discounted} - max(_loaded, 0), 0)",
        }
        opening = self.opening(cover, "fund")
        cover.accounts |= {
            "fund": Account(opening=opening, growth="max(credited_rate, guaranteed_rate)"),
            "death_benefit": Account(opening=f"on_valuation_date(_death_benefit({opening}))"),
        }
        charging = ["death_benefit = _death_benefit(_loaded)", "fund = max(_left, 0) - _paid_in"]
        cover.updates += self.fund_updates(charging, [])
        cover.payments.append(
            Payment(name="death", on=DEATH, amount="death_benefit", paid="claims_paid", investment="fund")
        )
        self.pay_at_maturity(cover, "maturity", "fund")
        return cover

    def _death_benefit(self, cover: Cover) -> str:
        """The formula of the death benefit when the fund is `balance`."""
        corridor = "corridor"
        if self._is_word("corridor", "us-7702"):
            cover.tables["_us_corridor"] = Lookup(values=_US_CORRIDOR, between="linear")
            corridor = _US_CORRIDOR_NOW
        added = " + max(balance, 0)" if self.death_benefit_option == "increasing" else ""
        return f"max({self.escalated('sum_assured')}{added}, {corridor} * balance)"

    def _complete(self, cover: Cover) -> None:
        """End the policy, with no value, on a date when the fund and the premium cannot meet the charges."""
        ends = "_in_coming_year(_left) < -1e-9"
        if self.given("no_lapse_term"):
            ends += " and t >= no_lapse_term"
        cover.formulas["_runs_out"] = f"(1 if {ends} else 0) if t < term else 0"
        if "_lapsing" in cover.formulas:
            self._end_lapses_with_the_rest(cover)
        cover.states.append(EXHAUSTED)
        cover.transitions.append(
            Transition(
                move=_RUNS_OUT, probability="_runs_out", frequency="charge_frequency", kind="exhaustion"
            )
        )

    def _end_lapses_with_the_rest(self, cover: Cover) -> None:
        """On the day that the fund runs out, move those who lapse with the others, and still pay them.

        The probabilities of one date are shares of the same lives. Were they two moves, their shares would
        not sum to 1 once the lapses were stressed.
        """
        cover.require(
            "lapse_frequency == charge_frequency",
            "dynamic lapses fall on the dates of the charges, or at any moment. Remove lapse_frequency, "
            'or make it "continuous".',
        )
        cover.formulas["_would_lapse"] = cover.formulas["_lapsing"]
        cover.formulas["_lapsing"] = "0 if _runs_out else _would_lapse"
        amount = f"({self._surrender_amount()}) * (_would_lapse if _runs_out else 1)"
        changes = {"on": (LAPSE, _RUNS_OUT), "amount": amount}
        cover.payments = [
            p.model_copy(update=changes) if p.name == "surrender" else p for p in cover.payments
        ]
