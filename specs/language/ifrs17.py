"""The accounting policies under IFRS 17, as a spec writes them."""

from typing import Literal, Self

from pydantic import Field, model_validator

from .base import BadKey, Formula, Frozen, Names, Quantity


class RiskAdjustment(Frozen):
    """How the risk adjustment is found: from a basis with margins, or as a cost of capital."""

    basis: str | None = Field(
        None, description="The risk adjustment is the value on this basis, less the best estimate."
    )
    regime: str | None = Field(
        None, description="The risk adjustment is the risk margin under this regime of capital."
    )
    cost: Formula | None = Field(
        None, description="With `regime`: the cost-of-capital rate, in place of the regime's own."
    )

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        if (self.basis is None) == (self.regime is None):
            raise ValueError('give one of basis and regime, as in { basis = "risk" }.')
        if self.cost is not None and self.regime is None:
            raise BadKey("cost", "this key goes with regime. Remove it, or give a regime in place of basis.")
        return self


class AccountingChoices(Frozen):
    """The choices that apply to a table of cash flows as well as to a spec."""

    approach: Literal["general", "variable-fee", "premium-allocation"] = Field(
        "general", description="The measurement model."
    )
    discount_units: bool = Field(False, description="Whether coverage units are discounted.")
    oci: bool = Field(
        False, description="Whether the effect of current rates goes to other comprehensive income."
    )
    premium_variance: Literal["current", "future"] | None = Field(
        None,
        description="Whether actual less expected premiums relate to current or future service. By default "
        "it is current, or future under the variable fee approach.",
    )
    expense_acquisition: bool = Field(
        False, description="Under premium allocation, whether acquisition costs are expensed when paid."
    )

    @model_validator(mode="after")
    def _choices_fit(self) -> Self:
        if self.expense_acquisition and self.approach != "premium-allocation":
            message = 'only approach = "premium-allocation" allows this (paragraph 59(a)). Remove it.'
            raise BadKey("expense_acquisition", message)
        return self


class Ifrs17Terms(AccountingChoices):
    """The table `[ifrs17]` of a spec."""

    coverage_units: Quantity | None = Field(
        None, description="The coverage units that one policy gives in a year; by default `sum_assured`."
    )
    coverage_states: Names | None = Field(
        None, description="The states that have cover; by default those from which a payment can arise."
    )
    on_entry: dict[str, Formula] = Field(
        {}, description="For a column that changes with time, such as a fund: its value on the day of entry."
    )
    risk_adjustment: RiskAdjustment | None = Field(
        None,
        description='How the risk adjustment is measured, such as { basis = "risk" } or { regime = '
        '"solvency2-2016", cost = "6%" }.',
    )
