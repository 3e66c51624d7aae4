"""Salaries, and the contributions that are a share of them."""

from typing import Annotated, Literal

from pydantic import Field

from ...specs.errors import ThieleError, show
from ...specs.language.base import AtAge
from ...specs.language.contract import Payment
from ...specs.language.declarations import Use
from ...specs.language.usual import GROWTH, Usual
from ..products.fields import Amount, Frequency, Share, Timing
from .scheme import ACTIVE, RETIREMENT, Rules, Scheme

ShareOfSalary = Annotated[Amount, Usual(high=1, unit="share")]

CONTRIBUTORS = ("member", "employer")
_TODAY = {
    "rate": "_rate(salary_time)",
    "last-year": "_earned(salary_time)",
    "coming-year": "_earned(salary_time + 1)",
}


class Salaried(Scheme):
    """Gives formulas `salary_rate(s)`, the rate a year at time s, and `earnings(s)`, of the year up to s."""

    salary: Annotated[Amount, Use.CONSTANT] | None = Field(
        None, description="The salary a year, as on the valuation date."
    )
    salary_is: Literal["rate", "last-year", "coming-year"] = Field(
        "rate",
        description="Whether `salary` is today's rate, or the earnings of the last or the coming year.",
    )
    # Not `valuation_time`, which is entry while solving.
    salary_time: Annotated[float | str, Use.CONSTANT] = Field(
        "duration",
        description="The date to which `salary` and `salary_review` refer, in years since entry. It need "
        "not be given.",
    )
    salary_growth: Annotated[float, Field(gt=-1, lt=2), Use.INCREASE, GROWTH] = Field(
        0, description="The annual effective growth of salaries, in addition to any `salary_scale`."
    )
    salary_scale: str | None = Field(
        None,
        description="The name of a table or formula of age x that is proportional to the earnings from x "
        "to x + 1.",
    )
    salary_review: Annotated[Share, Use.CONSTANT] | None = Field(
        None, description="Years to the next yearly review; without one, salaries rise continuously."
    )
    member_contribution: Share | None = Field(
        None, description="The member's contributions, as a share of salary."
    )
    employer_contribution: ShareOfSalary | None = Field(
        None, description="The employer's contributions, as a share of salary."
    )
    contribution_frequency: Frequency = Field(12, description='Contributions a year, or "continuous".')
    contribution_timing: Timing = Field("arrears", description="Where in each period a contribution falls.")

    def add_salary(self, rules: Rules, frozen: str | None = None) -> None:
        """Add the formulas for salaries. They stand still from the time `frozen`, unless that is None."""
        rules.formulas |= self._reviewed() if self.given("salary_review") else self._rising()
        today, s = _TODAY[self.salary_is], f"min(s, {frozen})" if frozen else "s"
        before = f"(_rate_before(s) if s <= {frozen} else _rate({s}))" if frozen else "_rate_before(s)"
        rules.formulas |= {
            "_scale(x)": self._scale(),
            "salary_rate(s)": f"salary / {today} * _rate({s})",
            "_rate_until(s)": f"salary / {today} * {before}",
            "earnings(s)": f"salary / {today} * _earned({s})",
        }

    def _scale(self) -> str:
        if not self.given("salary_scale"):
            return "1"
        if not (scale := str(self.salary_scale)).isidentifier():
            message = (
                f"{show(scale)} is not a name. Put the scale in [tables] or [formulas], and name it here."
            )
            raise ThieleError(message, key="policy.salary_scale")
        # Scales end with the last year of service, in which the rate would otherwise be read past their end.
        return f"{scale}(min(x, max(retirement_age - 1, entry_age + salary_time)))"

    @staticmethod
    def _rising() -> dict[str, str]:
        grown = "compounded(salary_growth, salary_time, s - salary_time)"
        mean = "(salary_growth / (1 + salary_growth) / log(1 + salary_growth) if salary_growth else 1)"
        # A year's earnings span two years of growth, each at a constant force, that meet k years from today.
        varying = "_salary_year(s - salary_time, floor(s - salary_time))"
        return {
            # A scale is of whole years' earnings, so the rate is that of the year around it.
            "_rate(s)": f"{grown} * _scale(entry_age + s - 0.5)",
            "_rate_before(s)": "_rate(s)",
            "_earned(s)": f"({varying} if _varies(salary_growth) else {grown} * {mean})"
            " * _scale(entry_age + s - 1)",
            "_salary_index(y)": "compounded(salary_growth, salary_time, y)",
            "_salary_force(k)": "log(_salary_index(k + 1) / _salary_index(k))",
            "_salary_sum(a, b, k)": "(_salary_index(b) - _salary_index(a)) / _salary_force(k)"
            " if _salary_force(k) else (b - a) * _salary_index(k)",
            "_salary_year(y, k)": "_salary_sum(y - 1, k, k - 1) + _salary_sum(k, y, k)",
        }

    @staticmethod
    def _reviewed() -> dict[str, str]:
        return {
            "_reviews(s)": "s - salary_time - salary_review",
            "_level(k)": "compounded(salary_growth, salary_time + salary_review, k)"
            " * _scale(entry_age + salary_time + salary_review + k)",
            "_rate(s)": "_level(floor(_reviews(s)))",
            "_rate_before(s)": "_level(ceil(_reviews(s)) - 1)",
            "_earned(s)": "_rate(s - 1) + (_reviews(s) - floor(_reviews(s))) * (_rate(s) - _rate(s - 1))",
        }

    def contributors(self) -> list[str]:
        """Those of "member" and "employer" whose contribution is given."""
        return [who for who in CONTRIBUTORS if self.given(f"{who}_contribution")]

    def contribution_dates(self, end: str | AtAge = RETIREMENT) -> dict[str, object]:
        """The keys that put a payment or an account's change on the dates of contributions, until `end`."""
        timing = None if self.contribution_frequency == "continuous" else "contribution_timing"
        return {"frequency": "contribution_frequency", "timing": timing, "end": end}

    def _in_arrears(self) -> bool:
        return self.contribution_frequency != "continuous" and self.contribution_timing == "arrears"

    def pay(self) -> str:
        """The salary on which a contribution is due: in arrears, that before the day's review."""
        return "_rate_until(t)" if self._in_arrears() else "salary_rate(t)"

    def add_contributions(self, rules: Rules, end: str | AtAge = RETIREMENT) -> None:
        """Add each contributor's share of salary as a premium, paid in service until `end`."""
        rules.payments += [
            Payment(
                name=f"{who}_contributions",
                kind="premium",
                state=ACTIVE,
                amount=f"{who}_contribution * {self.pay()}",
                before_moves=self._in_arrears(),
                **self.contribution_dates(end),
            )
            for who in self.contributors()
        ]
