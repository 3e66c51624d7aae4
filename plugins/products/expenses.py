"""Initial, renewal and claim expenses."""

from typing import Annotated, ClassVar

from pydantic import Field

from ...specs.language.contract import Check, Payment
from ...specs.language.usual import Usual
from .cover import Cover
from .escalation import Escalating
from .fields import Frequency, Increase, SignedAmount, Years

_PerSumAssured = Annotated[float, Usual(0, 0.9, "share")]
_PAST_INFLATION = (
    "expenses grow from entry, but expense_inflation reads a curve, which starts on the valuation date. "
    "Its first rate is taken for the years before. For an expense of today, remove expense_inflation and "
    'write it as "60 * index(inflation)".'
)


class Expenses(Escalating):
    """Fields that turn net premiums and reserves into gross ones. Each adds a payment only if given."""

    initial_expense: SignedAmount | None = Field(None, description="Expense per policy, at entry.")
    initial_expense_per_premium: Annotated[float, Usual(0, 2.5, "share")] | None = Field(
        None,
        description="Initial expense or commission, as a share of each premium of the first year or of the "
        "single premium.",
    )
    initial_expense_per_sum_assured: _PerSumAssured | None = Field(
        None, description="Expense at entry, for each unit of sum assured."
    )
    renewal_expense: SignedAmount | None = Field(
        None, description="Expense per policy a year, while in force."
    )
    renewal_expense_per_premium: Annotated[float, Field(le=1), Usual(0, 0.9, "share")] | None = Field(
        None, description="Renewal expense or commission, as a share of each premium from `renewal_start` on."
    )
    renewal_expense_per_sum_assured: _PerSumAssured | None = Field(
        None, description="Expense a year while in force, for each unit of sum assured."
    )
    renewal_start: Annotated[Years, Usual(high=11, unit="years")] = Field(
        1, description="Years from entry until renewal expenses begin. With 0, the first year bears them too."
    )
    renewal_frequency: Frequency = Field(1, description="Instalments of renewal expense a year, in advance.")
    claim_expense: SignedAmount | None = Field(None, description="Expense per claim, paid with it.")
    claim_expense_per_sum_assured: _PerSumAssured | None = Field(
        None, description="Expense per claim, for each unit of sum assured."
    )
    maturity_expense: SignedAmount | None = Field(
        None, description="Expense per policy at maturity, in place of the claim expenses."
    )
    expense_inflation: Increase | None = Field(
        None, description="Yearly growth of the expenses per policy, from entry."
    )

    insured: ClassVar[str] = "sum_assured"
    """The field that expenses per sum assured multiply."""

    def add_expenses(self, cover: Cover) -> None:
        """Add a payment for each expense that is given. The premiums must be in the cover already."""
        expenses = [*self._premium_expenses(cover), *self._claim_expenses(cover)]
        if amount := self._cost("initial_expense"):
            first = cover.states[0]
            expenses.insert(
                0, Payment(name="initial_expense", state=first, at=0, amount=amount, tags="acquisition")
            )
        if amount := self._cost("renewal_expense"):
            expenses.append(
                Payment(
                    name="renewal_expense",
                    state=[*cover.in_force, *cover.running_off],
                    amount=amount,
                    frequency="renewal_frequency",
                    start="min(renewal_start, term)",
                )
            )
        cover.payments += [expense.model_copy(update={"kind": "expense"}) for expense in expenses]
        if any("expense_inflation" in str(expense.amount) for expense in expenses):
            holds = "not _reads_curve(expense_inflation) or duration <= 0"
            cover.warnings.append(Check(holds=holds, message=_PAST_INFLATION))

    def _premium_expenses(self, cover: Cover) -> list[Payment]:
        when = {"initial_expense_per_premium": "t < 1", "renewal_expense_per_premium": "t >= renewal_start"}
        shares = {name: f"({name} if {due} else 0)" for name, due in when.items() if self.given(name)}
        share, initial = " + ".join(shares.values()), shares.get("initial_expense_per_premium")
        return [
            _beside(
                premium,
                f"{premium.name}_expense",
                f"({share}) * ({premium.amount})",
                tags=("commission",),
                acquisition=initial and f"{initial} * ({premium.amount})",
            )
            for premium in cover.payments
            if premium.kind == "premium" and share
        ]

    def _claim_expenses(self, cover: Cover) -> list[Payment]:
        expenses: list[Payment] = []
        amount = self._cost("claim_expense")
        for claim in _merged(cover.claims) if amount else ():
            name = f"{claim.name}_claim_expense" if expenses else "claim_expense"
            expenses.append(_beside(claim, name, amount))
        maturity = next((payment for payment in cover.payments if payment.name == "maturity"), None)
        if maturity and (amount := self._cost("maturity_expense") or amount):
            expenses.append(_beside(maturity, "maturity_expense", amount))
        if amount and not expenses:
            cover.refuse("this policy pays no lump sum, so it has no claim expense. Use renewal_expense.")
        if self.given("maturity_expense") and not maturity:
            cover.refuse("this policy pays nothing at maturity. Remove maturity_expense.")
        return expenses

    def _cost(self, name: str) -> str:
        """The formula of one kind of expense, per policy and per sum assured; empty if it has neither."""
        parts = []
        if self.given(name):
            parts.append(
                f"{name} * compounded(expense_inflation, 0, t)" if self.given("expense_inflation") else name
            )
        per_sum = f"{name}_per_sum_assured"
        if per_sum in Expenses.model_fields and self.given(per_sum):
            parts.append(f"{per_sum} * {self.at_entry(self.insured)}")
        return " + ".join(parts)


def _beside(payment: Payment, name: str, amount: str, **labels: object) -> Payment:
    """Another amount, due whenever `payment` is. It has these `labels`, and none of the payment's."""
    return payment.model_copy(
        update={"name": name, "amount": amount, "tags": (), "investment": None, **labels}
    )


def _merged(claims: list[Payment]) -> list[Payment]:
    """One payment for the claims that are paid alike, so that a move with two lump sums is one claim."""
    alike: dict[str | None, Payment] = {}
    for claim in claims:
        first = alike.get(claim.paid, claim)
        moves = tuple(dict.fromkeys((*(first.on or ()), *(claim.on or ()))))
        alike[claim.paid] = first.model_copy(update={"on": moves})
    return list(alike.values())
