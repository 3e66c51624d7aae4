"""Conventional with-profits policies."""

from typing import Annotated, Literal

from pydantic import Field

from ...specs.language.basis import Rate
from ...specs.language.contract import Account, Payment
from ...specs.language.updates import Update
from ...specs.language.usual import Usual
from .cover import Cover
from .fields import Amount, Multiple, Return, Share, Years
from .savings import Savings
from .single_life import DEATH, one_life

_YearlyRate = Annotated[Share, Usual(high=0.3, unit="share")]

# What each field adds to the reversionary bonuses in a year.
_BONUSES = {
    "simple_bonus": "sum_assured",
    "compound_bonus": "(sum_assured + bonuses)",
    "bonus_on_bonuses": "bonuses",
}
# What each field is a share of, in the profit of the year that ends.
_PROFITS = {
    "interest_profit": "(_guaranteed_value(t - 1) + _guaranteed_value(t)) / 2",
    "interest_share": "max(_earned - 1 - _technical_rate, 0) * _invested",
    "risk_profit": "_priced_deaths * (sum_assured - _guaranteed_value(t)) / (1 + _technical_rate)",
    "sum_profit": "sum_assured",
}


class WithProfits(Savings):
    """An endowment or a whole life insurance with bonuses, paid-up additions or a profit account."""

    name = "with-profits"

    sum_assured: Annotated[float, Field(gt=0)] = Field(description="Guaranteed on death and at maturity.")
    simple_bonus: _YearlyRate | None = Field(
        None, description="The yearly rate of reversionary bonus on the sum assured."
    )
    compound_bonus: _YearlyRate | None = Field(
        None, description="The yearly rate of reversionary bonus on the sum assured and earlier bonuses."
    )
    bonus_on_bonuses: _YearlyRate | None = Field(
        None,
        description="The yearly rate of bonus on earlier bonuses. With `simple_bonus`, it gives a "
        "super-compound bonus.",
    )
    bonus_timing: Literal["arrears", "advance"] = Field(
        "arrears", description="Whether a reversionary bonus vests at the end or the start of its year."
    )
    bonuses_today: Amount | None = Field(None, description="Reversionary bonuses on the valuation date.")
    terminal_bonus: Multiple | None = Field(
        None, description="Terminal bonus, as a share of the reversionary bonuses and additions."
    )
    terminal_bonus_per_year: _YearlyRate | None = Field(
        None, description="Terminal bonus, as a share of the sum assured for each year in force."
    )
    surplus_share: Share | None = Field(
        None, description="Terminal bonus, as a share of the asset share's excess over the other benefits."
    )
    terminal_bonus_on_death: bool = Field(False, description="Whether death pays the terminal bonus too.")
    asset_growth: Return | None = Field(
        None,
        description="The annual effective return on the assets, or the name of a basis entry such as "
        '"interest".',
    )
    asset_share_today: float | None = Field(None, description="The asset share on the valuation date.")
    asset_share_expenses: Multiple = Field(
        0, description="The share of each premium that the asset share is charged for expenses."
    )
    interest_profit: _YearlyRate | None = Field(
        None, description="Yearly profit, as a share of the year's mean guaranteed reserve."
    )
    interest_share: Share | None = Field(
        None, description="Yearly profit, as a share of what the reserve earned above the pricing interest."
    )
    return_to_date: Return | None = Field(
        None, description="With interest_share: what the assets have earned since the last anniversary."
    )
    risk_profit: Share | None = Field(None, description="Yearly profit, as a share of the risk premium.")
    sum_profit: _YearlyRate | None = Field(None, description="Yearly profit, as a share of the sum assured.")
    profit_start: Years = Field(
        0, description="The number of years after entry in which no profit is allotted."
    )
    profit_use: Literal["account", "additions", "cash"] = Field(
        "account", description="Whether profits go into an account, buy paid-up additions or are paid out."
    )
    profit_interest: Return = Field(0, description="Interest on the profit account, added each anniversary.")
    profits_on_death: Multiple = Field(1, description="The multiple of the profit account that death pays.")
    profits_today: Amount | None = Field(None, description="The profit account on the valuation date.")
    additions_today: Amount | None = Field(None, description="Paid-up additions on the valuation date.")
    surrender_share: Multiple | None = Field(
        None, description="Paid on lapse: this share of the pricing reserve, with bonuses and profits so far."
    )
    price_bonuses: bool | None = Field(
        None,
        description="Whether a solved premium pays for the bonuses. By default it does, unless they share "
        "out a surplus.",
    )

    def cover(self) -> Cover:
        """The sum assured, and as payments apart from it the bonuses, profits and terminal bonus."""
        cover = one_life()
        if self.given("escalation") or self.given("simple_escalation"):
            cover.refuse("the sum assured rises by its bonuses. Replace the escalation by a rate of bonus.")
        cover.payments.append(self.lump_sum("death", DEATH, "sum_assured"))
        self.pay_at_maturity(cover, "maturity", "sum_assured")
        self._open_accounts(cover)
        added = " + ".join(name for name in ("bonuses", "additions") if name in cover.accounts) or "0"
        profits = "profits" if "profits" in cover.accounts else "0"
        cover.formulas |= {"_added": added, "_profits": profits}
        on_death = "_added + profits_on_death * profits" if "profits" in cover.accounts else "_added"
        cover.formulas["_death_bonus"] = on_death
        if "asset_share" in cover.accounts:
            self._add_asset_share(cover)
        if self._shares_profit():
            self._add_profits(cover)
        if declared := self._terms(_BONUSES):
            cover.updates.append(Update(timing=self.bonus_timing, set=f"bonuses = bonuses + {declared}"))
        if (added, profits) != ("0", "0"):
            self._pay_on_death(cover, "death_bonus", "_death_bonus")
            self.pay_at_maturity(cover, "maturity_bonus", self._unless_unpriced("_added + _profits"))
        self._add_terminal_bonus(cover)
        return cover

    def _terms(self, amounts: dict[str, str]) -> str:
        """The sum of each given field times its amount; empty if none of the fields is given."""
        return " + ".join(f"{name} * {amount}" for name, amount in amounts.items() if self.given(name))

    def _shares_profit(self) -> bool:
        return any(map(self.given, _PROFITS))

    def _open_accounts(self, cover: Cover) -> None:
        use = self.profit_use if self._shares_profit() else None
        is_fed = {
            "bonuses": any(map(self.given, _BONUSES)),
            "additions": use == "additions",
            "profits": use == "account",
            "asset_share": self.given("surplus_share"),
        }
        for name, is_needed in is_fed.items():
            if is_needed or self.given(f"{name}_today"):
                growth = "asset_growth" if name == "asset_share" else 0
                cover.accounts[name] = Account(opening=self.opening(cover, name), growth=growth)
        if "profits" in cover.accounts:
            cover.updates.append(Update(timing="arrears", set="profits = profits * (1 + profit_interest)"))

    def _add_asset_share(self, cover: Cover) -> None:
        """Credit the premiums, and charge the survivors each year for the claims of those who died."""
        cover.formulas["_deaths"] = "_probability(mortality, t - 1, t)"
        cost = "_deaths * (sum_assured + _death_bonus - asset_share) / max(1 - _deaths, 1e-6)"
        if self.given("surplus_share") and self.terminal_bonus_on_death:
            cost += " * (1 if asset_share < sum_assured + _death_bonus else 1 - surplus_share)"
        cover.updates[:0] = [
            self.premium_update(
                [f"asset_share = asset_share + {self.instalment()} * (1 - asset_share_expenses)"]
            ),
            Update(timing="arrears", set=f"asset_share = asset_share - {cost}"),
        ]

    def _add_profits(self, cover: Cover) -> None:
        additions = "additions" if "additions" in cover.accounts else "0"
        # What the year's claims and closing reserve were worth at its start: the reserve and the premium.
        closing = f"_guaranteed_value(t) + {additions} * _single_premium"
        needed = f"_priced_deaths * (sum_assured + {additions}) + (1 - _priced_deaths) * ({closing})"
        cover.formulas |= {
            "_technical_rate": "_on_basis('pricing', interest)",
            "_priced_deaths": "_on_basis('pricing', _probability(mortality, t - 1, t))",
            "_invested": f"({needed}) / (1 + _technical_rate)",
            "_profit": f"max({self._terms(_PROFITS)}, 0) if t > profit_start else 0",
        }
        assignments = {
            "account": ["profits = profits + _profit"],
            "additions": ["additions = additions + _profit / _single_premium"],
            "cash": ["_dividend = _profit"],
        }[self.profit_use]
        if self.given("interest_share"):
            # A formula learns what the assets have earned in a year only from a balance that grew with them.
            so_far = "1 + return_to_date" if self.given("return_to_date") else "1"
            cover.accounts["_earned"] = Account(opening=so_far, growth="asset_growth")
            assignments.append("_earned = 1")
            if not self.given("return_to_date"):
                cover.require(
                    "duration <= 0 or duration == floor(duration)",
                    "the policy is valued between anniversaries, so its next profit depends on what the "
                    "assets have earned since the last one. Give return_to_date.",
                )
        cover.updates.append(Update(timing="arrears", set=assignments))
        if self.profit_use == "cash":
            cover.accounts["_dividend"] = Account()
            amount = self._unless_unpriced("_dividend")
            cover.payments.append(
                Payment(name="dividend", state="alive", amount=amount, timing="arrears", before_moves=True)
            )

    def _add_terminal_bonus(self, cover: Cover) -> None:
        def amount(beside: str) -> str:
            excess = f"max(asset_share - sum_assured - {beside}, 0)"
            return self._terms(
                {
                    "terminal_bonus": "_added",
                    "terminal_bonus_per_year": "sum_assured * t",
                    "surplus_share": excess,
                }
            )

        if not (at_maturity := amount("_added - _profits")):
            return
        if self._is_word("term", "life") and not self.terminal_bonus_on_death:
            cover.refuse('a policy for "life" never matures. Add terminal_bonus_on_death = true.')
        self.pay_at_maturity(cover, "terminal_bonus", self._unless_unpriced(at_maturity))
        if self.terminal_bonus_on_death:
            self._pay_on_death(cover, "terminal_bonus_on_death", amount("_death_bonus"))

    def _pay_on_death(self, cover: Cover, name: str, amount: str) -> None:
        cover.payments.append(
            Payment(name=name, on=DEATH, amount=self._unless_unpriced(amount), paid="claims_paid")
        )

    def _unless_unpriced(self, amount: str) -> str:
        """The formula of a bonus, which is left out while solving if the premium is not to pay for it."""
        shares_surplus = self._shares_profit() or self.given("surplus_share")
        is_priced = self.price_bonuses if self.given("price_bonuses") else not shares_surplus
        return amount if is_priced else f"0 if _solving() else {amount}"

    def _surrender_amount(self) -> str:
        """The formula of the surrender value; empty if there is none."""
        parts = ["surrender_value"] if self.given("surrender_value") else []
        if self.given("surrender_share"):
            parts.append(
                "surrender_share * max(_guaranteed_value(t) + _added * _single_premium + _profits, 0)"
            )
        return " + ".join(parts)

    def _complete(self, cover: Cover) -> None:
        """Define the pricing reserve of the guaranteed payments, and the price of 1 more of sum assured."""
        if not self._shares_profit() and not self.given("surrender_share"):
            return
        benefits = [payment.name for payment in cover.payments if payment.name in ("death", "maturity")]
        others = [payment.name for payment in cover.payments if payment.kind != "benefit"]
        cover.formulas |= {
            "_guaranteed_value(time)": f"pv('pricing', {', '.join(map(repr, [*benefits, *others]))}, time)",
            "_single_premium": f"pv('pricing', {', '.join(map(repr, benefits))}, t) / sum_assured",
        }
        if self.basis_has("lapse"):
            cover.basis["lapse"] = Rate(force=0)  # for a basis that lacks the lapses of another
            cover.require(
                "_on_basis('pricing', _is_nil(lapse))",
                "profits and surrender values read the reserve on the pricing basis, where lapses would "
                "forfeit it. Add lapse = { force = 0 } to [bases.pricing].",
            )
