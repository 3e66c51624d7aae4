"""A pension in tranches, each with its own increases, revaluation and pension age.

A move's factor is one number, so it cannot carry several tranches. Each tranche's amounts therefore work out
its pension from the time of leaving service, which is when the stay began.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from ...specs.errors import ThieleError, show
from ...specs.language.base import AtAge, Formula, Frozen
from ...specs.language.basis import Rate
from ...specs.language.contract import Payment, Transition
from ...specs.language.declarations import Use
from ...specs.language.figures import Figure
from ...specs.language.increases import IndexLinked
from .accrual import ACCRUAL_ENDS, YOUNGEST
from .benefits import DEFERRED, ILL, IN_PAYMENT, SPOUSE, DefinesBenefits, early_factor
from .payout import GUARANTEED, PAY_DAYS, SURVIVOR, Pension, PensionStart, alone
from .scheme import ACTIVE, DEAD, RETIRED, Rules

_LEAVER = f"{DEFERRED}-"  # starts the states of retirement of a member who is yet to withdraw
_OLDEST = 130
_TAKEN = ("member", "employer", "projected", "traditional", "unfunded", "expected_unfunded")


def _as_formula(increase: Any) -> Any:
    return IndexLinked.model_validate(increase).formula if isinstance(increase, dict) else increase


_Increase = Annotated[Formula, BeforeValidator(_as_formula, json_schema_input_type=float | str | IndexLinked)]


class Tranche(Frozen):
    """A part of a member's pension that has terms of its own. What it leaves out is as for the scheme."""

    pension: Formula = Field(
        description="The tranche's pension a year on the valuation date: a column, a number or a formula."
    )
    accrual: Formula = Field(0, description="What each year of future service adds to this tranche.")
    escalation: _Increase | None = Field(
        None, description="The tranche's yearly rise in payment; by default the scheme's."
    )
    revaluation: _Increase | None = Field(
        None, description="The tranche's yearly revaluation in deferment; by default the scheme's."
    )
    normal_pension_age: Formula | None = Field(
        None, description="The age from which the tranche is due in full; by default the scheme's."
    )


def _named(tranches: dict[str, Tranche]) -> dict[str, Tranche]:
    if not tranches:
        raise ValueError("there is no tranche. Add one, or remove the table.")
    for name in tranches:
        if not name.isidentifier() or name.startswith(("_", "pv_")):
            raise ValueError(f'{show(name)} cannot name a tranche. Use one word, such as "post97".')
        if longer := [other for other in tranches if other.startswith(f"{name}_")]:
            both = f"{show(name)} and {show(longer[0])}"
            raise ValueError(f"the payments of {both} would begin alike. Rename one of them.")
    return tranches


@dataclass(frozen=True)
class _TrancheFormulas:
    """A tranche's name, and the formulas of its terms. `escalation` is None if it is the scheme's."""

    name: str
    pension: str
    accrual: str
    escalation: str | None
    revaluation: str
    pension_age: str

    def accrued(self, at: str) -> str:
        """The formula of the pension that a member in service has earned by the time `at`."""
        return f"_{self.name}_accrued({at})"

    def paid(self, amount: str, clock: PensionStart, whose: str = "") -> Pension:
        """This tranche as a pension of `amount` a year. `whose` follows its name in those of payments."""
        return Pension(amount, clock, escalation=self.escalation, prefix=f"{self.name}_{whose}")


class HasTranches(DefinesBenefits):
    """A defined benefit whose pension may be given in tranches."""

    tranches: Annotated[Annotated[dict[str, Tranche], AfterValidator(_named)] | None, Use.GIVES_WAY] = Field(
        None, description="By name, the parts of the pension, each with its own increases and pension age."
    )

    def add_tranches(self, rules: Rules) -> None:
        """Add the moves and payments that lie ahead of a member whose pension is in tranches."""
        state, pensioners, tranches = self.member_state(), self.pensioners(), self._held_tranches(rules)
        if state == ACTIVE:
            self._add_tranches_in_service(rules, tranches)
            return
        self.check_former_member(rules, " + ".join(tranche.pension for tranche in tranches) or "0")
        if state == DEFERRED and tranches:
            self._add_deferred_tranches(rules, tranches, in_service=False)
        elif state in (SPOUSE, *IN_PAYMENT):
            clock = self.clock_in_payment()
            pensions = [tranche.paid(tranche.pension, clock) for tranche in tranches]
            if state == SPOUSE:
                rules.payments += [self.instalments("spouse_pension", [SPOUSE], each) for each in pensions]
            else:
                self.add_pensions(rules, pensioners, pensions, clock)

    def add_tranche_figures(self, rules: Rules) -> None:
        """Add each tranche's benefits, and its liability by the plan's funding method."""
        whole = rules.figures[f"{self.funding_methods()[0]}_liability"]
        for name in self.tranches or ():
            payments = [payment.name for payment in rules.payments if payment.name.startswith(f"{name}_")]
            benefits = Figure(payments=payments) if payments else Figure(formula=0, total="sum")
            rules.figures[f"{name}_benefits"] = benefits
            rules.figures[f"{name}_liability"] = (
                Figure(payments=payments, set=whole.set)
                if payments and whole.set
                else Figure(formula=f"{name}_benefits", total="sum")
            )

    def _held_tranches(self, rules: Rules) -> list[_TrancheFormulas]:
        """Add the formulas and checks of the tranches that this member has or will earn, and list them."""
        if self.given("accrual"):
            message = "with tranches, accrual belongs to those that are still earned. Move it there."
            raise ThieleError(message, key="policy.accrual")
        held = []
        for name, tranche in (self.tranches or {}).items():
            if name in _TAKEN:
                message = f"{show(name)} begins the names of the scheme's own results. Rename the tranche."
                raise ThieleError(message, key=f"policy.tranches.{name}")
            is_empty = self.is_empty_field(str(tranche.pension).strip())
            if is_empty and (self.member_state() != ACTIVE or not tranche.accrual):
                continue
            written = {
                "pension": 0 if is_empty else tranche.pension,
                "accrual": tranche.accrual,
                "escalation": tranche.escalation,
                "revaluation": tranche.revaluation,
                "normal_pension_age": tranche.normal_pension_age,
            }
            own = {key: f"_{name}_{key}" for key, formula in written.items() if formula is not None}
            rules.formulas |= {own[key]: formula for key, formula in written.items() if formula is not None}
            self._check_tranche(rules, name, own)
            revaluation, age = (own.get(key, key) for key in ("revaluation", "normal_pension_age"))
            held.append(
                _TrancheFormulas(
                    name, own["pension"], own["accrual"], own.get("escalation"), revaluation, age
                )
            )
        return held

    def _check_tranche(self, rules: Rules, name: str, formulas: dict[str, str]) -> None:
        """Check those of a tranche's `formulas`, by key, that this member needs."""
        rate = ("1 if _varies({0}) else abs({0}) < 1", "is not a yearly rate. For 3%, write 0.03")
        checks = {"pension": ("{0} >= 0", "is negative. Correct it"), "escalation": rate}
        if self.member_state() in (ACTIVE, DEFERRED):
            age = f"{{0}} >= {YOUNGEST} and {{0}} <= {_OLDEST}"
            checks |= {"revaluation": rate, "normal_pension_age": (age, "is not an adult's age. Correct it")}
        if self.member_state() == ACTIVE:
            holds = "{0} >= 0" if self.design == "flat" else "{0} >= 0 and {0} <= 1"
            checks["accrual"] = (holds, 'is out of range. Write "1 / 60", or for an amount design = "flat"')
        for key, (holds, fault) in checks.items():
            if key in formulas:
                rules.require(holds.format(formulas[key]), f"tranches.{name}.{key} {fault}.")

    def _add_tranches_in_service(self, rules: Rules, tranches: list[_TrancheFormulas]) -> None:
        for tranche in tranches:
            rules.formulas[tranche.accrued("s")] = (
                self.career_pension(rules, f"_{tranche.name}_career", tranche.pension, tranche.accrual, "s")
                if self.design == "career-average"
                else self.linked_pension(tranche.pension, tranche.accrual, "s")
            )
        rules.formulas["accrued_pension"] = " + ".join(tranche.accrued("t") for tranche in tranches) or 0
        if not tranches:
            rules.require("0", "a member in service has no tranche. Give a pension, or a tranche's accrual.")
        # It is read with each instalment, so one that changed would be misread.
        rules.require("early_reduction >= 0", "early_reduction is not a share. Give one from 0 to 1.")
        self.check_term(rules, "retirement_age")
        self.add_retirements(rules, "retirement_factor")
        has_ill_health = self.add_exit(rules, "ill_health", ILL, "ill_health_factor")
        vested = "withdrawal_factor if not vesting or years_served >= vesting else 0"
        last = AtAge(age=f"min(retirement_age, {', '.join(each.pension_age for each in tranches) or 0})")
        if self.add_exit(rules, "withdrawal", DEFERRED, vested, last) and tranches:
            self._add_deferred_tranches(rules, tranches, in_service=True)
        self._add_tranches_on_death(rules, tranches)
        pensions, clock = [], PensionStart()
        for tranche in tranches:
            earned, reduced = tranche.accrued("t"), early_factor(tranche.pension_age, "age")
            moves = {f"{ACTIVE} -> {RETIRED}": f"retirement_factor * {reduced} * {earned}"}
            moves |= {f"{ACTIVE} -> {ILL}": f"ill_health_factor * {earned}"} if has_ill_health else {}
            self.add_lump_sums(rules, moves, f"{tranche.name}_")
            reduced = early_factor(tranche.pension_age, "(entry_age + entered)")
            pensions.append(self._new_pension(tranche, f"{tranche.accrued('entered')} * {reduced}", clock))
        pensioners = self.pensioners()
        self.add_pensions(rules, {RETIRED: pensioners[RETIRED]}, pensions, clock)
        if has_ill_health:
            # An ill-health pension is not reduced, so it cannot share the states that follow a death.
            unreduced = [self._new_pension(t, t.accrued("entered"), clock, "ill_health_") for t in tranches]
            rules.states += [f"{ILL}-{state}" for state in (SURVIVOR, GUARANTEED)]
            self.add_pensions(rules, {ILL: ("pension", pensioners[ILL][1])}, unreduced, clock, f"{ILL}-")
        if self.is_salaried():
            self.add_contributions(rules, ACCRUAL_ENDS)

    def _new_pension(
        self, tranche: _TrancheFormulas, amount: str, clock: PensionStart, whose: str = ""
    ) -> Pension:
        return replace(tranche.paid(self.drawn(amount), clock, whose), uncommuted=amount)

    def _add_tranches_on_death(self, rules: Rules, tranches: list[_TrancheFormulas]) -> None:
        if not self.has_spouse("early_spouse_share"):
            self.add_death_in_service(rules, DEAD, None)
            return
        self.add_death_in_service(rules, SPOUSE, "married * early_spouse_share")
        self.add_spouse_death(rules, SPOUSE)
        for tranche in tranches:
            amount = (
                f"{tranche.accrued('entered')} / {self.increases(PAY_DAYS, tranche.escalation, 'entered')}"
            )
            rules.payments.append(
                self.instalments("early_spouse_pension", [SPOUSE], tranche.paid(amount, PAY_DAYS))
            )

    def _add_deferred_tranches(
        self, rules: Rules, tranches: list[_TrancheFormulas], in_service: bool
    ) -> None:
        """Add what follows deferment, for a member who is `in_service` today or is deferred already."""
        left, branch, whose = ("entered", _LEAVER, "deferred_") if in_service else ("valuation_time", "", "")
        retired, ages = branch + RETIRED, dict.fromkeys(tranche.pension_age for tranche in tranches)
        first_age = f"min({', '.join(ages)})" if len(ages) > 1 else next(iter(ages))
        first = PensionStart(f"max({first_age} - entry_age, valuation_time)")
        if in_service:
            rules.states += [retired, alone(retired), branch + SURVIVOR, branch + GUARANTEED]
        move = f"{DEFERRED} -> {retired}"
        rules.transitions.append(
            Transition(
                move=move, probability=1, at=AtAge(age=first_age), keep_stay=in_service, kind="retirement"
            )
        )
        deaths = self._add_deaths_in_deferment(rules, tranches, in_service, AtAge(age=first_age))
        pensions = []
        for tranche in tranches:
            begins = f"max({tranche.pension_age} - entry_age, valuation_time)"
            deferred = tranche.accrued(left) if in_service else tranche.pension
            revalued = f"{deferred} * revalued({tranche.revaluation}, {left}, {{}} - {left})".format
            pension = self._new_pension(tranche, revalued(begins), PensionStart(begins), whose)
            waits = (first.origin, begins) if len(ages) > 1 else None
            so_far = revalued(f"min(t, {begins})" if len(ages) > 1 else begins)
            pensions.append(replace(pension, uncommuted=so_far, waits=waits))
            self.check_term(rules, tranche.pension_age)
            if cash := self.cash_multiple():
                name, amount = f"{tranche.name}_deferred_lump_sum", f"({cash}) * {revalued(begins)}"
                states = [retired, alone(retired)][: 1 + self.has_spouse()]
                rules.payments.append(
                    Payment(name=name, state=states, at=begins, amount=amount, ordinary_interest=waits)
                )
            if self.given("deferred_death_multiple"):
                amount = f"deferred_death_multiple * {revalued('t')}"
                rules.payments.append(
                    Payment(name=f"{tranche.name}_deferred_death", on=deaths, amount=amount)
                )
        pensioners = {retired: ("pension", self.first_rate("pensioner_mortality"))}
        self.add_pensions(rules, pensioners, pensions, first, branch)

    def _add_deaths_in_deferment(
        self, rules: Rules, tranches: list[_TrancheFormulas], in_service: bool, end: AtAge
    ) -> list[str]:
        """Add the deaths in deferment with any spouse's pension, and list their moves."""
        if not self.has_spouse("early_spouse_share"):
            rules.transitions.append(
                Transition(move=f"{DEFERRED} -> {DEAD}", rate="mortality", end=end, kind="death")
            )
            return [f"{DEFERRED} -> {DEAD}"]
        # The spouse's pension depends on the days of leaving and of death, and a state knows only one day.
        # So each of n tranches takes one nth of the deaths, with n times its revaluation as their factor.
        moves, left, count = [], "entered" if in_service else "valuation_time", len(tranches)
        for tranche in tranches:
            rules.states.append(state := f"{SPOUSE}-{tranche.name}")
            moves.append(f"{DEFERRED} -> {state}")
            revalued = f"revalued({tranche.revaluation}, {left}, t - {left})"
            risen = self.increases(PAY_DAYS, tranche.escalation, "t")
            factor = f"{count} * married * early_spouse_share * {revalued} / {risen}"
            rate = Rate(force=f"mortality / {count}")
            rules.transitions.append(
                Transition(
                    move=moves[-1], rate=rate, end=end, factor=factor, keep_stay=in_service, kind="death"
                )
            )
            self.add_spouse_death(rules, state)
            deferred = tranche.accrued(left) if in_service else tranche.pension
            pension = tranche.paid(deferred, PAY_DAYS, "deferred_" if in_service else "")
            rules.payments.append(self.instalments("early_spouse_pension", [state], pension))
        return moves
