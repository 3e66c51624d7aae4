"""The pension that service has earned."""

from typing import Annotated, Literal

from pydantic import Field

from ...specs.language.contract import Account
from ...specs.language.declarations import Use
from ..products.fields import Amount, Growth, Length
from .funding import Funded
from .salary import Salaried, ShareOfSalary
from .scheme import Rules

YOUNGEST = 15  # nobody serves before this age
ACCRUAL_ENDS = "min(valuation_time + accrue_for, retirement_age - entry_age)"
_FROZEN = "valuation_time + project_for"


class Accruing(Funded, Salaried):
    """Gives formulas `years_served` and `accrued_pension`, as at `t`."""

    design: Literal["final-salary", "career-average", "flat"] = Field(
        "final-salary",
        description="Whether the pension is based on final salary, on career average salary or on a flat "
        "amount.",
    )
    accrual: Amount | None = Field(
        None, description="The pension for each year of service: a share of salary, or if flat an amount."
    )
    average_years: int = Field(
        1,
        ge=0,
        le=50,
        description="Final salary is the mean earnings of this many years. With 0, it is the last rate of "
        "salary.",
    )
    career_revaluation: Growth = Field(
        0, description="The yearly revaluation of a career-average pension during service."
    )
    service: Length | str = Field("max(duration, 0)", description="Years of service by the valuation date.")
    entry_service: float | str = Field(
        "service - max(duration, 0)", description="Years of service at entry. It need not be given."
    )
    pension: Amount | None = Field(
        None,
        description="The pension a year as on the valuation date: in payment, deferred, or accrued so far.",
    )
    accrued_from: Annotated[Literal["service", "pension"] | None, Use.GIVES_WAY] = Field(
        None,
        description='Whether an active member\'s accrued pension is worked out from "service", or is '
        'given as "pension".',
    )
    employer_contribution: ShareOfSalary = Field(
        0, description="The employer's contributions, as a share of salary."
    )

    def is_salaried(self) -> bool:
        """Whether the pension or a contribution needs a salary."""
        if self.design != "flat" or self.given("salary") or self.given("member_contribution"):
            return True
        return self.employer_contribution > 0

    def add_service(self, rules: Rules) -> None:
        """Add the formulas for service and salary, and the checks on their fields."""
        rules.formulas |= {
            "years_served": "entry_service + t",
            "_credited": "entry_service + min(t, max(valuation_time + accrue_for, 0))",
        }
        rules.require(
            f"entry_service == 0 or entry_service <= entry_age - {YOUNGEST}",
            f"service would have begun before age {YOUNGEST}. Correct the service or the age.",
        )
        if self.is_salaried():
            self.add_salary(rules, _FROZEN)
        if self.design != "flat":
            rules.require("salary > 0", "a member in service has no salary. Give one, or correct the state.")

    def add_accrual(self, rules: Rules) -> None:
        """Add the formula `accrued_pension`, and the checks on its fields."""
        if self.design != "flat" and self.given("accrual") and not self._is_formula("accrual"):
            rules.require(
                "accrual <= 1",
                'accrual is above 1, but it is a share of salary. Write "1 / 60" or "1.5%"; '
                'for an amount, add design = "flat".',
            )
        if self.design == "career-average":
            opening = "pension" if self.given("pension") else 0
            rules.formulas["accrued_pension"] = self.career_pension(rules, "_career", opening, "accrual", "t")
            rules.require(
                "pension > 0 or service == 0" if self.given("pension") else "service == 0",
                "past service has earned a career-average pension, but none is given. Give it as pension.",
            )
        elif self.given("accrued_from") and self.accrued_from == "pension":
            rules.formulas["accrued_pension"] = self.linked_pension("pension", "accrual", "t")
        else:
            rules.formulas["accrued_pension"] = f"accrual * _credited * {self._pensionable('t')}"
            if self.given("pension"):
                rules.require(
                    "pension == 0", "a member in service has a pension. Remove it, or correct the state."
                )

    def linked_pension(self, so_far: str, accrual: str, at: str) -> str:
        """The formula of a final-salary or flat pension at the time `at`, given today's pension `so_far`."""
        today, then = self._pensionable("salary_time"), self._pensionable(at)
        further = f"(min({at}, max(valuation_time + accrue_for, 0)) - max(salary_time, 0))"
        return f"({so_far} / ({today}) + {accrual} * {further}) * {then}"

    def career_pension(self, rules: Rules, account: str, so_far: float | str, accrual: str, at: str) -> str:
        """Add the account of a career-average pension, and return the pension's formula at the time `at`."""
        rules.accounts[account] = Account(
            opening=so_far,
            growth="career_revaluation",
            change=f"{accrual} * salary_rate(t) * {_unprojected('elapsed')}",
            frequency="continuous",
            end=ACCRUAL_ENDS,
        )
        if at == "t":
            return f"{account} / {_unprojected('elapsed')}"
        return f"{account}({at}) / {_unprojected(f'({at} - valuation_time)')}"

    def _pensionable(self, at: str) -> str:
        if self.design == "flat":
            return "1"
        if not (count := int(self.average_years)):
            return f"(_rate_until({at}) if valuation_time < {at} else salary_rate({at}))"
        years = (f"earnings(min({at}, {_FROZEN}) - {back})" for back in range(count))
        return f"({' + '.join(years)}) / {count}"


def _unprojected(years: str) -> str:
    """The revaluation past `project_for` after so many years, which an account has and a pension has not."""
    return f"(1 + career_revaluation) ** ({years} - min({years}, project_for))"
