"""A pension fixed by service and salary."""

from typing import ClassVar

from ...specs.language.base import AtAge
from ...specs.language.contract import Contract, Payment, Transition
from .accounting import IAS19_CHANGES
from .accrual import ACCRUAL_ENDS
from .benefits import DEFERRED, ILL, IN_PAYMENT, SPOUSE, STATES, early_factor
from .payout import PAY_DAYS, Pension, PensionStart
from .scheme import ACTIVE, DEAD, RETIRED, RETIREMENT, Rules
from .tranches import HasTranches

_SINCE_TODAY = "revalued(revaluation, valuation_time, elapsed)"
# A constant revaluation is divided out on withdrawal and put back later, so that no state need read the stay.
_BEFORE_LEAVING = f"(1 if _varies(revaluation) else {_SINCE_TODAY})"
_SINCE_LEAVING = f"(revalued(revaluation, entered, stay) if _varies(revaluation) else {_SINCE_TODAY})"


class DefinedBenefit(HasTranches):
    """A pension on final salary, career average or a flat amount, for a member of any kind."""

    name = "db-pension"
    ias19_changes: ClassVar[dict[str, tuple[str, ...]]] = IAS19_CHANGES

    def contract(self) -> Contract:
        """The moves, pensions and funding figures that lie ahead of a member in the policy's state."""
        rules, state = Rules(list(STATES)), self.member_state()
        self.check_amounts_at(rules)
        widowed = self.first_rate("spouse_mortality")
        if state == ACTIVE:
            self.add_service(rules)
        if state == SPOUSE:
            rules.transitions.append(Transition(move=f"{SPOUSE} -> {DEAD}", rate=widowed, kind="death"))
        if self.given("tranches"):
            self.add_tranches(rules)
        else:
            self._add_whole_pension(rules, state)
        self.add_funding(rules, state == ACTIVE, state == ACTIVE and self.is_salaried())
        if self.given("tranches"):
            self.add_tranche_figures(rules)
        if self.basis_has("pensioner_interest"):
            in_payment = (
                each for payment in rules.payments for each in payment.state or () if each != ACTIVE
            )
            rules.state_interest = dict.fromkeys(in_payment, "pensioner_interest")
        return rules.contract()

    # After a move with a factor, amounts are for a pension of 1, so that members share those states' values.
    def _add_whole_pension(self, rules: Rules, state: str) -> None:
        pensioners = self.pensioners()
        if state == ACTIVE:
            self._add_exits(rules, pensioners)
        elif state == DEFERRED:
            # The day is known, so no state need read the stay.
            rules.formulas["_begins"] = "max(normal_pension_age - entry_age, valuation_time)"
            revalued = "pension * revalued(revaluation, valuation_time, _begins - valuation_time)"
            self._add_deferment(rules, in_service=False)
            self.add_lump_sums(rules, {f"{DEFERRED} -> {RETIRED}": revalued})
            self._add_new_pensions(rules, pensioners, revalued, PensionStart("_begins"))
        elif state == SPOUSE:
            pension = Pension("pension", self.clock_in_payment())
            rules.payments.append(self.instalments("spouse_pension", [SPOUSE], pension))
        elif state in IN_PAYMENT:
            clock = self.clock_in_payment()
            self.add_pensions(rules, pensioners, [Pension("pension", clock)], clock)
        if state in (ACTIVE, DEFERRED) and self.has_spouse("early_spouse_share"):
            self.add_spouse_death(rules, SPOUSE)
            pension = Pension("1" if state == ACTIVE else "pension", PAY_DAYS)
            rules.payments.append(self.instalments("early_spouse_pension", [SPOUSE], pension))
        if state in (DEFERRED, SPOUSE, *IN_PAYMENT):
            self.check_former_member(rules, "pension")

    def _add_exits(self, rules: Rules, pensioners: dict[str, tuple[str, str]]) -> None:
        self.add_accrual(rules)
        on_retiring = f"retirement_factor * {early_factor('normal_pension_age', 'age')} * accrued_pension"
        self.add_retirements(rules, on_retiring)
        pensions = {f"{ACTIVE} -> {RETIRED}": on_retiring}
        if self.add_exit(rules, "ill_health", ILL, in_ill_health := "ill_health_factor * accrued_pension"):
            pensions[f"{ACTIVE} -> {ILL}"] = in_ill_health
        vested = f"withdrawal_factor * accrued_pension / {_BEFORE_LEAVING} if years_served >= vesting else 0"
        if self.add_exit(rules, "withdrawal", DEFERRED, vested):
            self._add_deferment(rules, in_service=True)
            # For those who leave after the normal pension age.
            late = "1 if retirement_age > normal_pension_age else 0"
            move = f"{DEFERRED} -> {RETIRED}"
            rules.transitions.append(
                Transition(
                    move=move, probability=late, at=RETIREMENT, factor=_SINCE_LEAVING, kind="retirement"
                )
            )
            pensions[move] = _SINCE_LEAVING
        self.add_death_in_service(rules, *self._on_early_death("accrued_pension"))
        self.add_lump_sums(rules, pensions)
        self._add_new_pensions(rules, pensioners, "1", PensionStart())
        if self.is_salaried():
            self.add_contributions(rules, ACCRUAL_ENDS)

    def _add_deferment(self, rules: Rules, in_service: bool) -> None:
        """Add the moves out of deferment, for a member who is `in_service` today or is deferred already."""
        revalued = _SINCE_LEAVING if in_service else _SINCE_TODAY
        state, factor = self._on_early_death(revalued)
        death, last = f"{DEFERRED} -> {state}", AtAge(age="max(normal_pension_age, retirement_age)")
        rules.transitions += [
            Transition(move=death, rate="mortality", end=last, factor=factor, kind="death"),
            Transition(
                move=f"{DEFERRED} -> {RETIRED}",
                probability=1,
                at=AtAge(age="normal_pension_age"),
                factor=revalued if in_service else None,
                kind="retirement",
            ),
        ]
        if self.given("deferred_death_multiple"):
            amount = f"deferred_death_multiple * {revalued}" + ("" if in_service else " * pension")
            rules.payments.append(Payment(name="deferred_death", on=death, amount=amount))

    def _on_early_death(self, pension: str) -> tuple[str, str | None]:
        """The state that a death before retirement leads to, and the factor on the way."""
        if not self.has_spouse("early_spouse_share"):
            return DEAD, None
        return SPOUSE, f"married * early_spouse_share * {pension} / {self.increases(PAY_DAYS, at='t')}"

    def _add_new_pensions(
        self, rules: Rules, pensioners: dict[str, tuple[str, str]], pension: str, clock: PensionStart
    ) -> None:
        """Add the pensions that are yet to begin, of which a share may still be commuted."""
        self.add_pensions(rules, pensioners, [Pension(self.drawn(pension), clock, pension)], clock)
        self.check_term(rules, "retirement_age" if self.member_state() == ACTIVE else "normal_pension_age")
