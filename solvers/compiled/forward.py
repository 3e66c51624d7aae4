"""The forward kernel: each lane goes forward through its policy's dates, adding up present values."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from typing import NamedTuple

from ...specs.model.expression import NEVER, SAME_DATE, T
from ...specs.model.resolved import Stage
from ..common.mesh_transitions import ROUNDS
from ..common.tolerances import FADED_MASS, FADING_MASS, KERNEL_OVERFLOW, NEAR_UNDERFLOW
from ..lowering.actions import StagedDates
from ..lowering.step_plan import StepPlan
from .cash_flows import CashFlows
from .dated_moves import Date, Round, cause_round
from .equations.kolmogorov import KolmogorovEquation
from .equations.running_totals import ForwardValues, edge_gains
from .formulas.cached import CachedValues
from .formulas.evaluation import Formulas, FormulaValues
from .formulas.period_ends import PeriodEndDiscounts
from .formulas.runs import NoRun, Progression, Run, RunValues
from .formulas.survivors import KeptHazard
from .llvm.builder import INFINITY, MISSING, Mask, MaskVariable, Variable, Vector
from .llvm.columns import KernelArrays
from .schedule import DateCursor

MOST_STEPS = 30_000.0
"""The steps after which a kernel gives a policy up, which bounds the time that one lane can hold
the others.
"""
_STEPS_BETWEEN_CHECKS = 12  # of whether the lanes have ended
_LONGEST_RUN = 24.0  # steps
_DISTANT = 5_000.0  # years, within which "life" must have ended


def write_forward(formulas: Formulas, plan: StepPlan, arrays: KernelArrays, frequency: float | None) -> None:
    """Write the kernel. Its outputs are the columns of the values, each as at its own time, then the horizon.

    With a `frequency` it also adds up cash flows and reserves, for so many periods a year.
    """
    cash_flows = None if frequency is None else CashFlows(formulas, plan, arrays, frequency)
    for output, value in enumerate(_Forward(formulas, plan, arrays, cash_flows).present_values()):
        arrays.put(output, value)


class _Step(NamedTuple):
    """A step that the lanes `going` have taken, with the formulas that it keeps on its date and before it."""

    going: Mask
    falls: Mapping[StagedDates, Mask]
    on_date: CachedValues
    inside: CachedValues
    hazards: Sequence[KeptHazard]


class _Period(NamedTuple):
    """A period of the cash flows that the lanes `going` are in, with the formulas that are kept at its end."""

    cash_flows: CashFlows
    going: Mask
    at_mark: CachedValues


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
        between = plan.integrate if cash_flows is None else cash_flows.integrate
        width = plan.width + (0 if cash_flows is None else len(cash_flows.accruing))
        self.values = ForwardValues(code, mass, width)
        self.carried, self.equation = [self.values], None
        if between is not None:  # the estimated errors are carried as the values are
            self.carried.append(errors := ForwardValues(code, [0.0] * len(mass), width))
            self.equation = KolmogorovEquation(formulas, between, self.values, errors)
        self.discount_at_start = formulas.at(self.asked, code.always)(plan.model.discount)
        self.period_ends = None
        if between is None and plan.frequency > 1 and (paid := plan.discounts_at_period_ends()):
            self.period_ends = PeriodEndDiscounts(formulas, paid, self.asked, self.discount_at_start)
        formulas.horizon = self.horizon
        self.steps = Variable(code, 0.0)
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
                for values in self.carried:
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
        done &= code.total(abs(x.value) for each in self.carried for x in each.entries) < KERNEL_OVERFLOW
        # Lives too few to follow are dropped, which is safe only beside some payment that counts.
        done &= (error <= size * self.formulas.tolerance) & ((size > 0.0) | dropped.value.equals(0.0))
        discount = self.discount_at_start
        done &= (discount > NEAR_UNDERFLOW) & (discount < 1 / NEAR_UNDERFLOW)
        if self.cash_flows is not None:
            done = self.cash_flows.finish(done, self._net())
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

    def _net(self) -> Vector:
        """The present value so far of benefits and expenses, less premiums."""
        signs = [self.plan.model.signs[payment] for payment in self.plan.payments]
        return self.code.combination(signs, [paid.value for paid in self.values.paid])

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
            self._step(stepping, self.horizon.at_most(mark), _Period(cash_flows, going, at_mark))
        cash_flows.end_period(self._net())

    def _step(self, going: Mask, limit: Vector, period: _Period | None = None) -> None:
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
                self._apply(cause_round(cause, hazards[-1].over(start, target, moving), inside, moving))
            self.t.set_where(moving, target)
        else:
            self.equation.attempt(self.t, target, moving)
            if self.cash_flows is not None:
                self.cash_flows.collect(self.values.paid, (start + self.t.value) * 0.5, moving)
        falls = self.schedule.pass_dates(self.t.value, going)
        if acting := self.plan.acting_calendars():
            with code.when(needed := code.either(falls[calendar] for calendar in acting)):
                on_date = on_date or CachedValues(self.formulas, self.t.value, needed)
                self._act(on_date, falls, needed)
                if self.period_ends is not None:
                    self.period_ends.pass_date(self.t.value, on_date(self.plan.model.discount), needed)
                if self._takes_runs():
                    with suppress(NoRun), code.writing(code.lines):
                        self._run(_Step(going, falls, on_date, inside, hazards), period)

    def _takes_runs(self) -> bool:
        periods = 0 if self.cash_flows is None else self.cash_flows.frequency
        return self.equation is None and self.plan.frequency > 1 and self.plan.frequency >= periods

    def _run_length(self, step: _Step, period: _Period | None) -> tuple[Mask, Vector]:
        """The lanes that must take part in a run after this step, and how many steps each could take."""
        frequency, t, active = self.plan.frequency, self.t.value, step.going & self._unfinished()
        most = self.schedule.regular_steps(t, frequency, step.falls).at_most(_LONGEST_RUN)
        if period is None:
            return active, most
        ahead = period.cash_flows.mark - t
        if period.cash_flows.frequency < frequency:  # the run stays within the period
            return active & (ahead > SAME_DATE), most.at_most(((ahead + SAME_DATE) * frequency).floor())
        # Each step passes a mark, and so takes all the lanes into their next period.
        active &= ahead < 1 / frequency - 2 * SAME_DATE
        return period.going, active.where(most.at_most(period.cash_flows.periods_left() - 1.0))

    def _run(self, step: _Step, period: _Period | None) -> None:
        """Repeat the step just taken, for as many periods as its dates and its pieces of formulas hold."""
        code, frequency, t, discount = self.code, self.plan.frequency, self.t.value, self.plan.model.discount
        active, most = self._run_length(step, period)
        regular = MaskVariable(code, code.never)
        with code.either_way(active & ~(most >= 2.0)) as otherwise:
            otherwise()
            regular.value = active
        # The first date is seldom like the rest, but the second most often begins a run.
        self.formulas.before_run.value = regular.value | (active & self.steps.value.equals(1.0))
        with code.when(regular.value):
            length = self.formulas.tables.number(1 / frequency, "period")
            begins, middle, ends = (Progression(length.fma(share, t), length) for share in (0.0, 0.5, 1.0))
            repeated = {c: mask & active for c, mask in step.falls.items() if c.dates.frequency == frequency}
            run = Run(self.formulas, active, most)
            with run.loop():
                within, at_end = RunValues(run, step.inside, middle), RunValues(run, step.on_date, ends)
                if self.period_ends is not None:
                    for values in (within, at_end):
                        self.period_ends.serve_run(values, begins, ends, at_end(discount))
                if period is not None and period.cash_flows.frequency == frequency:
                    self._pass_mark(within, step.hazards, begins, ends, period)
                else:
                    self._between_dates(within, step.hazards, begins, ends)
                self._act(at_end, repeated, active)
                if self.period_ends is not None:
                    self.period_ends.pass_date_of_run(at_end(discount), active)
            self.t.value = self.schedule.skip(t, frequency, taken := active.where(run.taken.value))
            self.steps.value += run.taken.value
            if self.period_ends is not None:
                self.period_ends.end_run(self.t.value, taken > 0.0)

    def _between_dates(
        self,
        within: RunValues,
        hazards: Sequence[KeptHazard],
        begins: Progression,
        ends: Progression,
        whole: bool = True,
    ) -> None:
        """Apply the causes over each step of a run; or unless `whole`, over a part of each."""
        run = within.run
        for cause, hazard in zip(self.plan.causes, hazards, strict=True):
            self._apply(cause_round(cause, run.survival(hazard, begins, ends, whole), within, run.active))

    def _pass_mark(
        self,
        within: RunValues,
        hazards: Sequence[KeptHazard],
        begins: Progression,
        ends: Progression,
        period: _Period,
    ) -> None:
        """As `_between_dates`, where a period of the cash flows begins within each step."""
        run, cash_flows, length = within.run, period.cash_flows, ends.step
        assert length is not None
        with run.beforehand():
            first = cash_flows.mark
            marks = Progression((first > begins.first + SAME_DATE).where(first, begins.first), length)
            later_marks = Progression(first + length, length)
        if has_claims := self.plan.pays_between_dates:
            self._between_dates(within, hazards, begins, marks, whole=False)
        cash_flows.end_period(self._net())
        discount = RunValues(run, period.at_mark, later_marks)(self.plan.model.discount)
        cash_flows.begin_period(discount, run.active)
        self._between_dates(within, hazards, marks if has_claims else begins, ends, whole=not has_claims)

    def _act(self, values: FormulaValues, falls: Mapping[StagedDates, Mask], needed: Mask) -> None:
        date = Date(self.plan, values, falls, cash=self.cash_flows is not None)
        pay = partial(self._pay, date)
        pay(Stage.BEFORE_MOVES)
        for stage in ROUNDS:
            rare = stage == Stage.SINGLE_MOVES and not self.plan.staying
            with self.code.when(date.any_falls(stage), likely=False) if rare else nullcontext():
                self._apply(date.round(stage), stage, needed)
        pay(Stage.ARREARS)
        if self.cash_flows is not None:
            self.cash_flows.read_reserve(values(T), needed, self._net())
        pay(Stage.ADVANCE)

    def _pay(self, date: Date, stage: Stage) -> None:
        for pay, falls, read in date.pays(stage):
            amount = read(pay.amount.discounted)
            for values in self.carried:
                mass, paid = values.mass[pay.state].value, values.paid[pay.amount.column]
                paid.set_where(falls & mass.differs(0.0), mass.fma(amount, paid.value))
            if self.equation is not None:
                self.equation.notice([amount], falls)
            if self.cash_flows is not None:
                self.cash_flows.pay(pay.amount, falls.where(self.values.mass[pay.state].value), read)

    def _apply(self, outflows: Round, stage: Stage = Stage.BETWEEN_DATES, needed: Mask | None = None) -> None:
        states = len(self.plan.states)
        for values in self.carried:
            cash_flows = self.cash_flows if values is self.values else None
            gains: list[tuple[int, Vector]] = []
            for state, (departures, left, claims) in outflows.items():
                mass = values.mass[state].value
                for share, edge, read in departures:
                    gains += edge_gains(edge, moving := mass.times_or_zero(share), read, states)
                    if cash_flows is not None:
                        cash_flows.move(edge, moving, read, stage)
                values.mass[state].value = staying = mass.times_or_zero(left)
                for due, claim, read in claims:
                    paid_to = due.where(staying)
                    gains.append((states + claim.column, paid_to.times_or_zero(read(claim.discounted))))
                    if cash_flows is not None:
                        cash_flows.pay(claim, paid_to, read)
            for entry, gain in gains:
                values.entries[entry].value += gain
        if self.equation is not None and needed is not None:
            for departures, _, claims in outflows.values():
                amounts = [read(claim.discounted) for _, edge, read in departures for claim in edge.claims]
                self.equation.notice(amounts + [read(c.discounted) for _, c, read in claims], needed)
