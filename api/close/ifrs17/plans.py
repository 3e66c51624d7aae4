"""What the accounts need of a spec beyond a valuation: the parts of payments, the cover and the
risk basis.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ....solvers.close.ifrs17.contracts import AccountedContract, CoverageUnits
from ....solvers.close.ifrs17.flows import Item
from ....solvers.close.ifrs17.groups import Method
from ....specs.errors import ThieleError, at_key
from ....specs.language.ifrs17 import AccountingChoices, Ifrs17Terms, RiskAdjustment
from ....specs.language.spec import Spec
from ....specs.model.expression import ENTRY, SCENARIO, TIME, ZERO, Expr, T, substitute
from ....specs.resolve.fields import Fields
from ....specs.resolve.names import NamedAccount, mentions
from ....specs.resolve.parts import resolve_part
from ...books.reserve_floors import FlooredRequest
from ...policy.cohort import ValuationPlan

_RISK_BASIS = "risk"
_JUST_AFTER = 1e-7  # years


def terms_of(spec: Spec) -> Ifrs17Terms:
    """Give a spec's `[ifrs17]`. If that has no risk adjustment, any `[bases.risk]` gives one."""
    terms = spec.ifrs17 or Ifrs17Terms()
    if terms.risk_adjustment is None and _RISK_BASIS in spec.bases:
        return terms.model_copy(update={"risk_adjustment": RiskAdjustment(basis=_RISK_BASIS)})
    return terms


def method_of(choices: AccountingChoices, covers: tuple[str, ...] | None = None) -> Method:
    """Give the method of contracts issued or, if it `covers` groups, that of reinsurance held.

    Reinsurance cannot have the variable fee approach (paragraph B109), and has the general one instead.
    """
    held = covers is not None
    approach = "general" if held and choices.approach == "variable-fee" else choices.approach
    variance = choices.premium_variance or ("future" if approach == "variable-fee" else "current")
    return Method(
        approach,
        choices.discount_units,
        choices.oci,
        variance,
        choices.expense_acquisition,
        held,
        covers or (),
    )


@dataclass(frozen=True)
class AccountsPlan:
    """The `contracts` of the policies that share a plan: those issued under "", then each treaty by its name.

    `risk` is the plan on the basis of the risk adjustment, or None if no basis gives it. `on_entry`
    has, for fields that change with time, their values on the day of entry.
    """

    contracts: Mapping[str, AccountedContract]
    risk: ValuationPlan | None
    on_entry: Mapping[str, Expr]


class AccountsRequest(FlooredRequest):
    """A request that also resolves what the accounts need. `accounts` has that for each of its plans."""

    def __init__(
        self, spec: Spec, basis: str | None, keywords: Mapping[str, Any], floor: None = None
    ) -> None:
        super().__init__(spec, basis, keywords, floor)
        self.terms = terms_of(self.spec)
        self.accounts: dict[ValuationPlan, AccountsPlan] = {}

    def plan(self, fields: Fields, written: Mapping[str, Any]) -> ValuationPlan:
        """Resolve everything at once, so that the columns which any of it needs are read."""
        plan = super().plan(fields, written)
        resolution, risk = plan.resolution, None
        if (adjustment := self.terms.risk_adjustment) and adjustment.basis is not None:
            with at_key("ifrs17.risk_adjustment.basis"):
                resolution.basis_key(adjustment.basis)
            risk = ValuationPlan(resolution, adjustment.basis, written)
        if any(SCENARIO in each.model.discount.reads for each in (plan, risk or plan)):
            raise ThieleError(
                "the accounts discount expected cash flows on one curve, and lock that in, but interest has "
                "many paths. Use a basis on which it is a curve; other entries may keep their paths.",
                key="basis.interest",
            )
        parts = {
            Item.INVESTMENT_COMPONENT: resolve_part(resolution, plan.model, "investment"),
            Item.ACQUISITION: resolve_part(resolution, plan.model, "acquisition"),
        }
        issued = AccountedContract.issued(plan.model, risk.model if risk else None, parts, self._cover(plan))
        ceded = {
            name: issued.ceded(model, risk.treaties[name] if risk else None)
            for name, model in plan.treaties.items()
        }
        self.accounts[plan] = AccountsPlan({"": issued, **ceded}, risk, self._on_entry(plan))
        return plan

    def _on_entry(self, plan: ValuationPlan) -> dict[str, Expr]:
        scope, values = plan.resolution.scope(plan.basis), _accounts_on_entry(plan)
        for name, written in self.terms.on_entry.items():
            key = f"ifrs17.on_entry.{name}"
            if name not in plan.resolution.fields.columns:
                raise ThieleError("no column of the policy file gives this field. Correct its name.", key=key)
            values[name] = scope.quantity(written, key)
            if values[name].reads & {TIME, ENTRY}:
                raise ThieleError("this reads what changes with time. Use the policy's fields.", key=key)
        return values

    def _cover(self, plan: ValuationPlan) -> CoverageUnits:
        scope, written, key = (
            plan.resolution.scope(plan.basis),
            self.terms.coverage_units,
            "ifrs17.coverage_units",
        )
        if written is None and not scope.knows("sum_assured"):
            raise ThieleError(
                "the policy has no sum_assured to measure its cover by. In [ifrs17], give the cover of one "
                'policy for a year, as in coverage_units = "annuity".',
                key=key,
            )
        units = scope.quantity("sum_assured" if written is None else written, key)
        if ENTRY in units.reads:
            raise ThieleError("coverage units cannot read the stay. Use the policy's own times.", key=key)
        if plan.resolution.contract.accounts or plan.resolution.spec.accounts:
            # A balance on a date lacks that day's premium, so a new fund would have no cover for a year.
            units = substitute(units, {T: T + _JUST_AFTER})
        names = self.terms.coverage_states
        states = [plan.resolution.state_number(name, "ifrs17.coverage_states") for name in names or ()]
        return CoverageUnits.of(plan.model, units, None if names is None else states)


def _accounts_on_entry(plan: ValuationPlan) -> dict[str, Expr]:
    """The fields that make a policy's accounts open on entry, and empty if they are paid into.

    A field is emptied only if it holds today's balance: its name says so, or only openings read it.
    """
    terms, values = (plan.resolution.spec, plan.resolution.contract), dict[str, Expr]()
    assignments = " ".join(text for each in terms for update in each.updates for text in update.set)
    read_elsewhere = {name for name, key in mentions(terms) if not key.endswith(".opening")}
    for name, meaning in plan.resolution.scope(plan.basis).meanings.items():
        if isinstance(meaning, NamedAccount):
            values["duration"] = ZERO  # an account cannot be read before the valuation date
            if meaning.account.change or re.search(rf"\b{re.escape(name)}\s*\+", assignments):
                fields = (field for field, _ in mentions(meaning.account.opening))
                values |= {
                    field: ZERO for field in fields if field.endswith("_today") or field not in read_elsewhere
                }
    return values
