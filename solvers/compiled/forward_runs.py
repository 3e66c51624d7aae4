"""Runs of the forward kernel: a step that has just been taken, repeated in a short loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...specs.model.expression import SAME_DATE
from ..lowering.actions import StagedDates
from .cash_flows import CashFlows
from .dated_moves import cause_round
from .formulas.cached import CachedValues
from .formulas.evaluation import Formulas
from .formulas.period_ends import PeriodEndDiscounts
from .formulas.runs import Progression, Run, RunValues
from .formulas.survivors import KeptHazard
from .forward_actions import ForwardActions
from .llvm.builder import Mask, MaskVariable, Variable, Vector
from .schedule import DateCursor

_LONGEST_RUN = 24.0  # steps


class TakenStep(NamedTuple):
    """A step to a date, after which the lanes `going` have further to go.

    It has the calendars that fell, and the formulas and forces that it keeps `on_date` and `inside` the step.
    """

    going: Mask
    falls: Mapping[StagedDates, Mask]
    on_date: CachedValues
    inside: CachedValues
    hazards: Sequence[KeptHazard]


class OpenPeriod(NamedTuple):
    """A period of the cash flows that the lanes `going` are in, with the formulas kept at its end."""

    cash_flows: CashFlows
    going: Mask
    at_mark: CachedValues


@dataclass
class RunWriter:
    """Writes runs for a kernel whose lanes have reached the time `t`, in so many `steps`."""

    formulas: Formulas
    actions: ForwardActions
    schedule: DateCursor
    period_ends: PeriodEndDiscounts | None
    t: Variable
    steps: Variable

    def __post_init__(self) -> None:
        self.code, self.plan = self.formulas.code, self.actions.plan

    def is_possible(self) -> bool:
        """Whether the plan can take runs: its dates recur within a year, and need no equation between them.

        Any cash flows must have one period for each date. In longer periods, runs are too short to pay.
        """
        frequency, cash_flows = self.plan.frequency, self.actions.cash_flows
        in_step = cash_flows is None or cash_flows.frequency == frequency
        return self.actions.equation is None and frequency > 1 and in_step

    def _length(self, step: TakenStep, period: OpenPeriod | None) -> tuple[Mask, Vector]:
        """The lanes that must take part in a run after this step, and how many steps each could take."""
        frequency, t = self.plan.frequency, self.t.value
        most = self.schedule.regular_steps(t, frequency, step.falls).at_most(_LONGEST_RUN)
        if period is None:
            return step.going, most
        # Each step passes a mark, and so takes all the lanes into their next period.
        passes_mark = step.going & (period.cash_flows.mark - t < 1 / frequency - 2 * SAME_DATE)
        return period.going, passes_mark.where(most.at_most(period.cash_flows.periods_left() - 1.0))

    def write(self, step: TakenStep, period: OpenPeriod | None) -> None:
        """Repeat the step just taken, for as many periods as its dates and its pieces of formulas hold.

        Raises `NoRun` if some formula must be worked out afresh on every date.
        """
        code, frequency, t, discount = self.code, self.plan.frequency, self.t.value, self.plan.model.discount
        active, most = self._length(step, period)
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
            run = Run(self.formulas, active, most, frequency)
            with run.loop():
                within, at_end = RunValues(run, step.inside, middle), RunValues(run, step.on_date, ends)
                if self.period_ends is not None:
                    for values in (within, at_end):
                        self.period_ends.serve_run(values, begins, ends, at_end(discount))
                if period is not None:
                    self._pass_mark(within, step.hazards, begins, ends, period)
                else:
                    self._between_dates(within, step.hazards, begins, ends)
                self.actions.act(at_end, repeated, active)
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
        """Apply the causes from `begins` to `ends` in each step. `whole` says that this is all the step."""
        run = within.run
        for cause, hazard in zip(self.plan.causes, hazards, strict=True):
            survival = run.survival(hazard, begins, ends, whole)
            self.actions.apply(cause_round(cause, survival, within, run.active))

    def _pass_mark(
        self,
        within: RunValues,
        hazards: Sequence[KeptHazard],
        begins: Progression,
        ends: Progression,
        period: OpenPeriod,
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
        cash_flows.end_period(self.actions.net())
        discount = RunValues(run, period.at_mark, later_marks)(self.plan.model.discount)
        cash_flows.begin_period(discount, run.active)
        self._between_dates(within, hazards, marks if has_claims else begins, ends, whole=not has_claims)
