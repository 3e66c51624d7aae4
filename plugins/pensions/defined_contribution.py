"""A pension that depends on what a fund has grown to."""

from typing import Annotated, Literal

from pydantic import Field

from ...specs.errors import ThieleError, show
from ...specs.language.contract import Account, Contract, Payment, Transition, ends
from ...specs.language.declarations import Use
from ...specs.language.figures import Figure
from ...specs.language.usual import Usual
from ..products.fields import Amount, Return, Share
from .payout import GUARANTEED, SURVIVOR, PaysPension, Pension, PensionStart, alone
from .salary import Salaried
from .scheme import ACTIVE, DEAD, RETIRED, Rules

WITHDRAWN = "withdrawn"
STATES = (ACTIVE, WITHDRAWN, RETIRED, alone(RETIRED), SURVIVOR, GUARANTEED, DEAD)

_RETIRES = "retirement_time"
_GROWTH = "(1 + fund_growth) * (1 - fund_charge) - 1"


class DefinedContribution(PaysPension, Salaried):
    """Contributions build a fund, which at retirement buys an annuity or is drawn down."""

    name = "dc-pension"

    fund: Amount = Field(0, description="The member's fund on the valuation date.")
    fund_growth: Return = Field(description="The annual effective return on the fund, before charges.")
    fund_charge: Annotated[Share, Usual(high=0.1, unit="share")] = Field(
        0, description="The share of the fund that charges take in a year."
    )
    contribution_charge: Annotated[Share, Usual(high=0.9, unit="share")] = Field(
        0, description="The share of each contribution that charges take."
    )
    income: Literal["annuity", "drawdown"] = Field(
        "annuity", description="Whether the fund buys an annuity at retirement, or goes into drawdown."
    )
    annuity_basis: str = Field("pricing", description="The name of the basis on which the annuity is bought.")
    drawdown_rate: Annotated[Share, Use.CONSTANT] | None = Field(
        None, description="The first year's drawdown, as a share of the fund at retirement."
    )
    final_salary: Amount | str = Field(
        f"earnings({_RETIRES})",
        description="The salary with which the replacement ratio compares the pension.",
    )
    target_ratio: Annotated[Amount, Usual(high=3, unit="share")] | None = Field(
        None, description='The replacement ratio that "solve" aims at.'
    )

    def contract(self) -> Contract:
        """The fund of a member in service, and the annuity or drawdown that it provides."""
        if (state := self.member_state()) != ACTIVE:
            raise ThieleError(
                f"dc-pension is for members in service, not {show(state)}. "
                "Value a leaver as active with no contributions, and a pensioner as an annuity.",
                key="policy.state",
            )
        rules = Rules(list(STATES))
        self.check_amounts_at(rules)
        rules.formulas[_RETIRES] = "max(retirement_age - entry_age, valuation_time)"
        self.add_salary(rules)
        self._add_saving(rules)
        rules.figures["projected_fund"] = Figure(formula="balance", at=_RETIRES, total="sum")
        if self.income == "annuity":
            self._add_annuity(rules)
        else:
            self._add_drawdown(rules)
        rules.figures |= {
            "_final_salary": Figure(formula="final_salary", at=_RETIRES, total="sum"),
            "replacement_ratio": Figure(
                formula="pension / _final_salary",
                when="_final_salary > 0",
                total="formula",
                target="target_ratio",
            ),
        }
        used = {
            end for transition in rules.transitions for move in transition.move or () for end in ends(move)
        }
        rules.states = [state for state in STATES if state in used]
        return rules.contract()

    def _add_saving(self, rules: Rules) -> None:
        share = " + ".join(f"{who}_contribution" for who in self.contributors()) or "0"
        rules.accounts["balance"] = Account(
            opening="fund",
            growth=_GROWTH,
            change=f"({share}) * (1 - contribution_charge) * {self.pay()}",
            **self.contribution_dates(),
        )
        self.add_contributions(rules)
        for cause, state in (("death", DEAD), ("withdrawal", WITHDRAWN)):
            if self.add_exit(rules, cause, state):
                rules.payments.append(
                    Payment(name=cause, on=f"{ACTIVE} -> {state}", amount="balance", investment=True)
                )

    def _retire(self, rules: Rules, factor: str | None) -> None:
        rules.transitions.append(
            Transition(
                move=f"{ACTIVE} -> {RETIRED}", probability=1, at=_RETIRES, factor=factor, kind="retirement"
            )
        )

    def _add_annuity(self, rules: Rules) -> None:
        if self.given("drawdown_rate"):
            rules.require(
                "drawdown_rate == 0", 'drawdown_rate goes with income = "drawdown". Add that, or remove it.'
            )
        self._retire(rules, f"balance / reserve(annuity_basis, '{RETIRED}')")
        clock, mortality = PensionStart(_RETIRES), self.first_rate("pensioner_mortality")
        self.add_pensions(rules, {RETIRED: ("pension", mortality)}, [Pension("1", clock)], clock)
        rules.figures |= {
            "annuity_price": Figure(
                kind=("benefit", "expense"),
                state=RETIRED,
                at=_RETIRES,
                basis=self.annuity_basis,
                total="none",
            ),
            "pension": Figure(formula="projected_fund / annuity_price", total="sum"),
        }

    def _add_drawdown(self, rules: Rules) -> None:
        for name in ("guarantee", "spouse_share"):
            if self.given(name):
                rules.require(
                    f"{name} == 0", f"in drawdown the fund is paid on death, so {name} has no use. Remove it."
                )
        if self.frequency == "continuous" or self.timing == "arrears":
            message = 'drawdown is paid in instalments, in advance. Give a frequency, and timing = "advance".'
            raise ThieleError(message, key="policy.income")
        wanted = self.instalments(
            "pension", [RETIRED], Pension(f"drawdown_rate * balance({_RETIRES})", PensionStart(_RETIRES))
        )
        # `balance` grows on untouched; what has been drawn grows alike, and the fund is the difference.
        amount = f"min({wanted.amount}, max(balance - _drawn, 0) * frequency)"
        rules.accounts["_drawn"] = Account(
            growth=_GROWTH, change=amount, frequency="frequency", timing="timing", start=_RETIRES
        )
        death = f"{RETIRED} -> {DEAD}"
        self._retire(rules, None)
        rules.transitions.append(
            Transition(move=death, rate=self.first_rate("pensioner_mortality"), kind="death")
        )
        rules.payments += [
            wanted.model_copy(update={"amount": amount, "tags": (), "investment": True}),
            Payment(name="bequest", on=death, amount="balance - _drawn", investment=True),
        ]
        rules.figures["pension"] = Figure(formula="drawdown_rate * projected_fund", total="sum")
