"""What a defined-benefit plan's promises cost, by funding method."""

from typing import Annotated, Literal

from pydantic import Field

from ...specs.language.declarations import Use
from ...specs.language.figures import Figure
from ..products.fields import Amount, Growth, Length, Share
from .scheme import Rules, Scheme

METHODS = ("projected", "traditional")
_LAST_YEAR = ("last_unfunded_liability", "last_normal_cost", "last_interest", "contributions_paid")


class Funded(Scheme):
    """A liability values the benefits with no more service. A year's service adds the normal cost."""

    funding_method: Literal["projected", "traditional"] | None = Field(
        None,
        description="Which unit credit method to value. By default both are valued, and the plan's figures "
        "use the projected.",
    )
    accrue_for: Length | Literal["life"] = Field(
        "life", description="The years of future service that count. With 0, only past service is valued."
    )
    project_for: Length | Literal["life"] = Field(
        "life", description="The years of future pay rises that count."
    )
    normal_cost_years: Annotated[Length | None, Use.GIVES_WAY, Use.OF_THE_RUN] = Field(
        None,
        description="The years of service that the normal cost pays for; one by default. A policy file "
        "cannot set it.",
    )
    assets: float | None = Field(None, description="The assets of the whole plan on the valuation date.")
    last_unfunded_liability: float | None = Field(
        None, description="The plan's unfunded liability a year ago."
    )
    last_normal_cost: float | None = Field(
        None, description="The plan's normal cost for the past year, valued as at its start."
    )
    last_interest: Growth | None = Field(None, description="The interest that was assumed a year ago.")
    contributions_paid: Amount | None = Field(
        None, description="The contributions that were paid to the plan in the past year."
    )
    contributions_paid_at: Share = Field(
        0.5, description="When in that year they were paid: 0 is its start, and 1 its end."
    )

    def funding_methods(self) -> tuple[str, ...]:
        """The unit credit methods to value, of which the first is the plan's."""
        return (str(self.funding_method),) if self.given("funding_method") else METHODS

    def add_funding(self, rules: Rules, in_service: bool, salaried: bool) -> None:
        """Add the figures of funding: liabilities, normal costs, contribution rates and the year's gain."""
        methods = self.funding_methods()
        figures = rules.figures
        years = "normal_cost_years" if self.given("normal_cost_years") else 1
        figures["benefits"] = Figure(kind="benefit")
        for method in methods:
            liability, cost = f"{method}_liability", f"{method}_normal_cost"
            if in_service:
                figures[liability], figures[f"_{method}_next"] = _accrued(method, 0), _accrued(method, years)
                figures[cost] = Figure(formula=f"_{method}_next - {liability}", total="sum")
            else:
                figures[liability] = Figure(formula="benefits", total="sum")
                figures[cost] = Figure(formula=0, total="sum")
        figures["salaries"] = (
            Figure(payments="employer_contributions", set={"employer_contribution": 1})
            if in_service and salaried
            else Figure(formula=0, total="sum")
        )
        liability = f"{methods[0]}_liability"
        figures["contribution_rate"] = Figure(
            formula=f"(benefits - {liability}) / salaries", when="salaries > 0", total="formula"
        )
        if self.given("assets"):
            figures["unfunded_liability"] = Figure(formula=f"{liability} - assets", total="only")
            figures["aggregate_contribution_rate"] = Figure(
                formula="(benefits - assets) / salaries", when="salaries > 0", total="only"
            )
        if any(self.given(name) for name in _LAST_YEAR):
            expected = (
                "(last_unfunded_liability + last_normal_cost) * (1 + last_interest)"
                " - contributions_paid * (1 + last_interest) ** (1 - contributions_paid_at)"
            )
            figures["expected_unfunded_liability"] = Figure(formula=expected, total="only")
            figures["gain"] = Figure(
                formula=f"expected_unfunded_liability - ({liability} - assets)", total="only"
            )


def _accrued(method: str, years: int | str) -> Figure:
    salary = f"min({years}, project_for)" if method == "traditional" else "project_for"
    return Figure(kind="benefit", set={"accrue_for": f"min({years}, accrue_for)", "project_for": salary})
