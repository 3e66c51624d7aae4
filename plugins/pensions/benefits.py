"""The benefits of a defined-benefit scheme, and the rules that hold with or without tranches."""

from typing import Annotated

from pydantic import Field

from ...specs.language.base import AtAge, Formula, Frozen
from ...specs.language.contract import Payment, Transition
from ...specs.language.declarations import Use
from ...specs.language.product import Age
from ...specs.language.usual import Usual
from ..products.fields import Amount, Increase, Length, Multiple, Share
from .accrual import YOUNGEST, Accruing
from .payout import GUARANTEED, PAY_DAYS, SURVIVOR, PaysPension, PensionStart, alone
from .scheme import ACTIVE, DEAD, RETIRED, RETIREMENT, Rules

DEFERRED, ILL, SPOUSE = "deferred", "ill-health", "spouse"
IN_PAYMENT = (RETIRED, alone(RETIRED), ILL, alone(ILL), SURVIVOR, GUARANTEED)
STATES = (ACTIVE, DEFERRED, *IN_PAYMENT, SPOUSE, DEAD)

_Factor = Annotated[Amount, Usual(high=10, unit="share")]

_CAUSES = ("withdrawal", "ill_health", "retirement", "death")


class ExactRetirement(Frozen):
    """A share of the members in service who retire on reaching an exact age."""

    age: Formula = Field(description="An exact age before `retirement_age`.")
    share: Formula = Field(description="Of those in service on reaching it.")


class DefinesBenefits(PaysPension, Accruing):
    """The fields that say what each exit from a defined-benefit scheme pays."""

    normal_pension_age: Age | str = Field(
        "retirement_age",
        description="The age at which deferred pensions begin. A pension taken earlier is reduced.",
    )
    retirements: tuple[ExactRetirement, ...] = Field(
        (), description='Retirements at exact ages, as [{ age = 60, share = "30%" }].'
    )
    early_reduction: Annotated[Share, Usual(high=0.2, unit="share")] = Field(
        0, description="The share of the pension that is lost for each year of retiring early."
    )
    retirement_factor: _Factor = Field(1, description="Multiplies the pension on age retirement.")
    ill_health_factor: _Factor = Field(1, description="Multiplies the pension on ill-health retirement.")
    withdrawal_factor: _Factor = Field(1, description="Multiplies the deferred pension on withdrawal.")
    vesting: Annotated[Length, Usual(high=23, unit="years")] = Field(
        0, description="The years of service that a leaver needs to keep any pension."
    )
    revaluation: Increase = Field(
        0, description="The yearly revaluation of a deferred pension until it begins."
    )
    lump_sum: Annotated[Amount, Usual(high=24)] | None = Field(
        None, description="A lump sum on retirement in addition to the pension, as a multiple of it."
    )
    commuted_share: Annotated[Share, Use.CONSTANT] | None = Field(
        None, description="The share of a pension that is given up for cash as it begins."
    )
    commutation_factor: Annotated[Amount, Usual(high=60)] | None = Field(
        None, description="The cash for each 1 a year of pension that is given up. A formula may use `age`."
    )
    death_benefit: Amount | None = Field(
        None, description='Paid on death in service, such as "4 * earnings(t)"; it is costed year by year.'
    )
    death_benefit_per_year: Amount | None = Field(
        None, description="Paid on death in service for each year of service; it accrues as a pension does."
    )
    deferred_death_multiple: Annotated[Amount | None, Usual(high=30), Use.GIVES_WAY] = Field(
        None, description="Paid on death in deferment, as a multiple of the pension as revalued by then."
    )
    early_spouse_share: Multiple | None = Field(
        None, description="The spouse's share of the accrued pension, on death in service or in deferment."
    )
    pension_start: float | str = Field(
        "max(duration, 0) - state_duration",
        description="When a pension in payment began, in years since entry.",
    )

    def pensioners(self) -> dict[str, tuple[str, str]]:
        """For each state of retirement that lies ahead, the name of its pension and of its mortality."""
        state, retired = self.member_state(), self.first_rate("pensioner_mortality")
        ill = self.first_rate("ill_health_mortality", "pensioner_mortality")
        exits = [cause for cause in _CAUSES if self.exit_rate(cause) is not None]
        is_ill = state in (ILL, alone(ILL))
        pensioners = {} if is_ill else {state if state == alone(RETIRED) else RETIRED: ("pension", retired)}
        if is_ill or (state == ACTIVE and "ill_health" in exits):
            pensioners[state if is_ill else ILL] = ("ill_health_pension", ill)
        return pensioners

    def clock_in_payment(self) -> PensionStart:
        """When the pension that is in payment on the valuation date began."""
        has_guarantee = self.member_state() != SPOUSE and self.given("guarantee")
        known = has_guarantee or self.given("state_duration")
        return PensionStart("pension_start", under_way=True) if known else PAY_DAYS

    def check_former_member(self, rules: Rules, pension: str) -> None:
        """Add the checks on a member who has left service, whose whole pension is the formula `pension`."""
        state = self.member_state()
        who = {DEFERRED: "a deferred member", SPOUSE: "a spouse"}.get(state, "a pensioner")
        rules.require(f"{pension} > 0", f"{who} has no pension. Give one, or correct the state.")
        if state == SURVIVOR and not self.has_spouse():
            rules.require(
                "0", "a survivor draws a share of the pension. Give spouse_share, or correct the state."
            )
        if state == GUARANTEED and not self.given("guarantee"):
            rules.require("0", "the pension has no guarantee. Give one, or correct the state.")
        if self.given("state_duration"):
            rules.require(
                f"state_duration <= entry_age + duration - {0 if state == SPOUSE else YOUNGEST}",
                "state_duration is longer than this adult life. Correct it, or the age.",
            )
        if state != SPOUSE and self.given("service"):
            rules.require(
                f"service <= entry_age + duration - {YOUNGEST}",
                f"service would have begun before age {YOUNGEST}. Correct the service or the age.",
            )

    def add_retirements(self, rules: Rules, factor: str) -> None:
        """Add the age retirements from service, each with this factor."""
        move = f"{ACTIVE} -> {RETIRED}"
        self.add_exit(rules, "retirement", RETIRED, factor)
        for early in self.retirements:
            # A member whose own retirement age is no later has retired by then.
            at = AtAge(age=f"({early.age}) if ({early.age}) < retirement_age else retirement_age + 1")
            rules.transitions.append(
                Transition(move=move, probability=early.share, at=at, factor=factor, kind="retirement")
            )
        rules.transitions.append(
            Transition(move=move, probability=1, at=RETIREMENT, factor=factor, kind="retirement")
        )

    def add_death_in_service(self, rules: Rules, state: str, factor: str | None) -> None:
        """Add the deaths in service, which lead to `state` with this factor, and their lump sum."""
        self.add_exit(rules, "death", state, factor)
        parts = {
            "death_benefit": "(death_benefit if elapsed <= accrue_for else 0)",
            "death_benefit_per_year": "death_benefit_per_year * _credited",
        }
        if amount := " + ".join(part for name, part in parts.items() if self.given(name)):
            rules.payments.append(Payment(name="death", on=f"{ACTIVE} -> {state}", amount=amount))

    def check_term(self, rules: Rules, pension_age: str) -> None:
        """Refuse a term that ends before a pension begins, at the age in the formula `pension_age`."""
        rules.require(
            f"term > {pension_age} - entry_age",
            "term would end the valuation before the pension begins. Remove it, and give retirement_age.",
        )

    def drawn(self, pension: str) -> str:
        """The formula of what is left of a new pension after commutation."""
        return f"{pension} * (1 - commuted_share)" if self.given("commuted_share") else pension

    def cash_multiple(self) -> str:
        """The formula of the cash that is paid as a pension of 1 begins; empty if there is none."""
        parts = {"lump_sum": "lump_sum", "commuted_share": "commuted_share * commutation_factor"}
        return " + ".join(part for name, part in parts.items() if self.given(name))

    def add_lump_sums(self, rules: Rules, pensions: dict[str, str], prefix: str = "") -> None:
        """Add the cash that is paid as a pension begins. `pensions` has that pension for each move."""
        cash = self.cash_multiple()
        for move, pension in pensions.items() if cash else ():
            whose = "ill_health_" if move.endswith(ILL) else "deferred_" if move.startswith(DEFERRED) else ""
            name = f"{prefix}{whose}lump_sum"
            rules.payments.append(Payment(name=name, on=move, amount=f"({cash}) * {pension}"))

    def add_spouse_death(self, rules: Rules, state: str) -> None:
        """Add the death of a spouse who draws a pension in `state` after a death before retirement."""
        widowed = self.first_rate("spouse_mortality")
        rules.transitions.append(
            Transition(move=f"{state} -> {DEAD}", rate=widowed, life="spouse", kind="death")
        )


def early_factor(pension_age: str, age: str) -> str:
    """The formula of what is left of a pension of 1 that begins at `age`, and is due at `pension_age`."""
    return f"(max(1 - early_reduction * max({pension_age} - {age}, 0), 0) if early_reduction else 1)"
