"""The forward kernel: each lane goes forward through its policy's dates, adding up present values."""

from contextlib import suppress

from ...specs.model.expression import NEVER, SAME_DATE
from ..common.tolerances import FADED_MASS, FADING_MASS, KERNEL_OVERFLOW, NEAR_UNDERFLOW
from ..lowering.step_plan import StepPlan
from .cash_flows import CashFlows
from .dated_moves import cause_round
from .formulas.cached import CachedValues
from .formulas.evaluation import Formulas
from .formulas.period_ends import PeriodEndDiscounts
from .formulas.runs import NoRun
from .formulas.survivors import KeptHazard
from .forward_actions import ForwardActions
from .forward_runs import OpenPeriod, RunWriter, TakenStep
from .llvm.builder import INFINITY, MISSING, Mask, Variable, Vector
from .llvm.columns import KernelArrays
from .schedule import DateCursor

MOST_STEPS = 30_000.0
"""The steps after which a kernel gives a policy up, which bounds the time that one lane can hold
the others.
"""
_STEPS_BETWEEN_CHECKS = 12  # of whether the lanes have ended
_DISTANT = 5_000.0  # years, within which "life" must have ended


def write_forward(formulas: Formulas, plan: StepPlan, arrays: KernelArrays, frequency: float | None) -> None:
    """Write the kernel. Its outputs are the columns of the values, each as at its own time, then the horizon.

    With a `frequency` it also adds up cash flows and reserves, for so many periods a year.
    """
    cash_flows = None if frequency is None else CashFlows(formulas, plan, arrays, frequency)
    for output, value in enumerate(_Forward(formulas, plan, arrays, cash_flows).present_values()):
        arrays.put(output, value)


class _Forward:
    def __init__(
        self, formulas: Formulas, plan: StepPlan, arrays: KernelArrays, cash_flows: CashFlows | None
    ) -> None:
        self.formulas, self.plan, self.cash_flows = formulas, plan, cash_flows
        code = self.code = formulas.code
        self.asked, state = arrays.read("<t>"), arrays.read("<state>")
        begin = self.asked.at_least(0.0)  # nothing happens before entry
        term, last_due = formulas.fixed(plan.model.term), formulas.fixed(plan.model.last_due)
        self.endless = term.at_most(last_due).equals(INFINITY)
        self.horizon = self.endless.where(begin + _DISTANT, term.at_most(last_due))
        self.schedule = DateCursor(formulas, plan.calendars(), begin, self.horizon, arrays.read("<stage>"))
        self.t = Variable(code, (term.missing_or(last_due) | self.schedule.missing).where(MISSING, begin))
        in_force = begin <= self.horizon + SAME_DATE
        mass = [(in_force & state.equals(float(number))).where(1.0) for number in plan.states]
        self.actions = ForwardActions(formulas, plan, mass, cash_flows)
        self.values, self.equation = self.actions.values, self.actions.equation
        self.discount_at_start = formulas.at(self.asked, code.always)(plan.model.discount)
        self.period_ends = None
        if self.equation is None and plan.frequency > 1 and (paid := plan.discounts_at_period_ends()):
            self.period_ends = PeriodEndDiscounts(formulas, paid, self.asked, self.discount_at_start)
        formulas.horizon = self.horizon
        self.steps = Variable(code, 0.0)
        self.runs = RunWriter(formulas, self.actions, self.schedule, self.period_ends, self.t, self.steps)
        self.most_steps = MOST_STEPS + (0 if cash_flows is None else 2 * cash_flows.rows)

    def present_values(self) -> list[Vector]:
        """The values, all missing where any is in doubt; then the horizon."""
        code, paid = self.code, self.values.paid[: self.plan.width]
        checks_fading, dropped = Variable(code, 0.0), Variable(code, 0.0)
        before_fading = [Variable(code, 0.0) for _ in paid]
        last_named, last_due = self.formulas.fixed(self.plan.model.last_named), self._last_due()
        with code.loop() as go_on:
            t = self.t.value
            for state, last in last_due.items():
                for values in self.actions.carried:
                    values.mass[state].value *= (t > last).where(0.0, 1.0)
            mass = code.total(abs(each.value) for each in self.values.mass)
            with code.when(fading := mass < FADING_MASS):
                for before, so_far in zip(before_fading, paid, strict=True):
                    before.set_where(checks_fading.value.equals(0.0), so_far.value)
                checks_fading.value += fading.where(1.0)
                dropped.set_where(fading & (mass > 0.0), 1.0)
            faded = self.endless & (mass < FADED_MASS) & (t > last_named) & (checks_fading.value > 2.0)
            going = (mass > 0.0) & ~faded & self._unfinished()
            in_time = going & (self.steps.value < self.most_steps)
            if self.cash_flows is None:
                go_on(in_time)
                next_check = self.steps.value + float(self._steps_between_checks())
                with code.loop() as before_check:
                    self._step(going, self.horizon)
                    before_check(going & self._unfinished() & (self.steps.value < next_check))
            else:
                go_on(in_time := in_time & (self.cash_flows.periods_left() > 0.0))
                self._period(in_time, self.cash_flows)
        totals = [so_far.value for so_far in paid]
        size = code.largest(totals)
        tail = code.total(abs(x - before.value) for x, before in zip(totals, before_fading, strict=True))
        error = (checks_fading.value > 0.0).where(tail * 10.0) + self._error_estimate()
        done = ~going & ~t.missing() & (~self.endless | faded | mass.equals(0.0))
        entries = [entry.value for each in self.actions.carried for entry in each.entries]
        done &= code.total(map(abs, entries)) < KERNEL_OVERFLOW
        # Lives too few to follow are dropped, which is safe only beside some payment that counts.
        done &= (error <= size * self.formulas.tolerance) & ((size > 0.0) | dropped.value.equals(0.0))
        discount = self.discount_at_start
        done &= (discount > NEAR_UNDERFLOW) & (discount < 1 / NEAR_UNDERFLOW)
        if self.cash_flows is not None:
            done = self.cash_flows.finish(done, self.actions.net())
        scale = done.where(1.0 / discount, MISSING)
        return [*(total * scale for total in totals), self.endless.where(t.floor() + 2.0, self.horizon)]

    def _steps_between_checks(self) -> int:
        return 1 if self.equation else int(min(max(self.plan.frequency, 1), _STEPS_BETWEEN_CHECKS))

    def _unfinished(self) -> Mask:
        t = self.t.value
        return (t < self.horizon - SAME_DATE) | (self.schedule.upcoming() <= t + 2 * SAME_DATE)

    def _error_estimate(self) -> Vector:
        if self.equation is None:
            return self.code.vector(0.0)
        errors = self.equation.errors.paid[: self.plan.width]
        return self.code.largest(error.value for error in errors) + self.equation.neglected()

    def _last_due(self) -> dict[int, Vector]:
        """When nothing more can be paid from a state, for the states in which that may be before the term."""
        times = {}
        for state in range(len(self.plan.states)):
            if NEVER not in (ends := self.plan.until(state)) and self.plan.model.term not in ends:
                dates = [self.formulas.fixed(end) for end in ends]
                unknown = self.code.either(date.missing() for date in dates)
                times[state] = unknown.where(INFINITY, self.code.largest(dates) + 2 * SAME_DATE)
        return times

    def _period(self, going: Mask, cash_flows: CashFlows) -> None:
        """Step up to the start of a period of the cash flows, and through whatever falls on that date."""
        at_mark = CachedValues(self.formulas, cash_flows.mark, going)
        cash_flows.begin_period(at_mark(self.plan.model.discount), going)
        with self.code.loop() as go_on:
            t, mark, upcoming = self.t.value, cash_flows.mark, self.schedule.upcoming()
            short = t < mark - SAME_DATE
            if not self.plan.pays_between_dates:  # the reserve at the mark is known from the date before it
                short &= upcoming > self.horizon + SAME_DATE
            owed = short | (upcoming <= mark + SAME_DATE)
            stepping = going & owed & (t <= mark + SAME_DATE) & self._unfinished()
            go_on(stepping := stepping & (self.steps.value < self.most_steps))
            self._step(stepping, self.horizon.at_most(mark), OpenPeriod(cash_flows, going, at_mark))
        cash_flows.end_period(self.actions.net())

    def _step(self, going: Mask, limit: Vector, period: OpenPeriod | None = None) -> None:
        """Go to the next date, no further than `limit` or than one step of the equation, and act on it."""
        code, start = self.code, self.t.value
        target = limit.at_most(self.schedule.upcoming())
        moving = going & (target > start + SAME_DATE)
        self.steps.value += 1.0
        inside, hazards = CachedValues(self.formulas, (start + target) * 0.5, moving), []
        on_date = None
        if self.period_ends is not None:  # the claims between the dates may need the next one's discount
            on_date = CachedValues(self.formulas, end := moving.where(target, start), going)
            for values in (inside, on_date):
                self.period_ends.serve_step(values, end, on_date(self.plan.model.discount))
        if self.equation is None:
            for cause in self.plan.causes:
                hazards.append(KeptHazard(self.formulas, cause.hazard))
                survival = hazards[-1].over(start, target, moving)
                self.actions.apply(cause_round(cause, survival, inside, moving))
            self.t.set_where(moving, target)
        else:
            self.equation.attempt(self.t, target, moving)
            if self.cash_flows is not None:
                self.cash_flows.collect(self.values.paid, (start + self.t.value) * 0.5, moving)
        falls = self.schedule.pass_dates(self.t.value, going)
        if acting := self.plan.acting_calendars():
            with code.when(needed := code.either(falls[calendar] for calendar in acting)):
                on_date = on_date or CachedValues(self.formulas, self.t.value, needed)
                self.actions.act(on_date, falls, needed)
                if self.period_ends is not None:
                    self.period_ends.pass_date(self.t.value, on_date(self.plan.model.discount), needed)
                if self.runs.is_possible():
                    with suppress(NoRun), code.writing(code.lines):
                        step = TakenStep(going & self._unfinished(), falls, on_date, inside, hazards)
                        self.runs.write(step, period)
