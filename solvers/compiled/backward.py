"""The backward kernel: each lane goes from its horizon back through the times asked about, the
latest first.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from itertools import product

from ...specs.model.expression import SAME_DATE
from ...specs.model.resolved import Stage
from ..lowering.actions import StagedDates
from ..lowering.step_plan import StepPlan
from .equations.adaptive import Attempt
from .formulas.evaluation import Formulas
from .forward import MOST_STEPS
from .llvm.builder import INFINITY, MISSING, Mask, MaskVariable, Variable, Vector
from .llvm.columns import KernelArrays
from .reserves import BackwardValues, ValuesByPlace
from .schedule import DateCursor
from .thiele_equation import ThieleEquation

_MOST_PASSES = 60.0


def write_backward(formulas: Formulas, plans: Sequence[StepPlan], arrays: KernelArrays) -> None:
    """Write the kernel, for one plan on each basis.

    Its outputs are by query: for each basis the discounted columns of the values, the discounted chance of
    being owed anything at the horizon, and an estimate of the error. A last output is by lane, and is missing
    if the reserves that are read before they are found did not settle.
    """
    unsettled = repeat_until_settled(formulas, lambda: _QueryPass(formulas, plans, arrays).run())
    arrays.put((plans[0].width + 2) * len(plans), unsettled.where(MISSING))


def repeat_until_settled(formulas: Formulas, write_pass: Callable[[], Mask]) -> Mask:
    """Repeat a pass, which gives the lanes that need another. Gives those that never settled."""
    code, passes = formulas.code, Variable(formulas.code, 0.0)
    again = MaskVariable(code, code.never)
    with code.loop() as go_on:
        again.value = write_pass()
        passes.value += 1.0
        go_on(again.value & (passes.value < _MOST_PASSES))
    return again.value


class BackwardPass(ABC):
    """One pass from each lane's "<horizon>" back to its "<t>". A subclass says what is kept of it."""

    def __init__(self, formulas: Formulas, plans: Sequence[StepPlan], arrays: KernelArrays) -> None:
        self.formulas, self.arrays = formulas, arrays
        code = self.code = formulas.code
        horizon, self.begin = arrays.read("<horizon>"), arrays.read("<t>")
        self.values = values = BackwardValues(formulas, plans, horizon, arrays.read("<endless>"))
        histories = values.histories.values()
        self.read_early = [history for history in histories if not history.ahead]
        for history in self.read_early:  # its first date may come before the earliest query
            periods = float(history.calendar.dates.frequency or 1)
            self.begin = self.begin.at_most((arrays.read("<t>") * periods + SAME_DATE).floor() / periods)
        calendars = [calendar for plan in plans for calendar in plan.calendars()]
        calendars += [history.calendar for history in histories]
        self.schedule = DateCursor(formulas, dict.fromkeys(calendars), self.begin, horizon, code.vector(0.0))
        self.t = Variable(code, self.schedule.missing.where(MISSING, horizon))
        self.equation = ThieleEquation(values) if any(plan.integrate for plan in plans) else None

    def run(self) -> Mask:
        """Go back through time once. Gives the lanes that need another pass."""
        code, steps, over = self.code, Variable(self.code, 0.0), Variable(self.code, 0.0)
        with code.loop() as go_on:
            t = self.t.value
            going = over.value.equals(0.0) & ~t.missing()
            self.pass_time(t, self.schedule.pass_dates(t, going), going)
            over.set_where(t <= self.begin + SAME_DATE, 1.0)
            go_on(going := going & over.value.equals(0.0) & (steps.value < MOST_STEPS))
            steps.value += 1.0
            self.step(t, self.begin.at_least(self.schedule.upcoming()), going)
        # What the histories hold is in doubt unless the pass came to its end.
        return code.either((each.changed.value > 0.0) | over.value.equals(0.0) for each in self.read_early)

    @abstractmethod
    def pass_time(self, t: Vector, falls: Mapping[StagedDates, Mask], going: Mask) -> None:
        """Undo whatever `falls` at the time that the lanes have reached, and keep what is wanted there."""

    def step(self, t: Vector, target: Vector, going: Mask) -> Attempt | None:
        """Go back towards `target`. Gives the step of the equation, or None if there is a closed form."""
        if self.equation is not None:
            return self.equation.attempt(self.t, target, self.code.vector(-1.0), going)
        self.values.undo_causes(target, t, going)
        self.t.set_where(going, target)
        return None


class _QueryPass(BackwardPass):
    """A pass that stops at the times of each lane's queries, and gives the values there."""

    def __init__(self, formulas: Formulas, plans: Sequence[StepPlan], arrays: KernelArrays) -> None:
        super().__init__(formulas, plans, arrays)
        self.query = Variable(self.code, arrays.read("<first>"))
        self.asked = Variable(self.code, self._time_asked())
        places = product(self.values.plans, range(len(plans[0].states)))
        self.peaks = {place: Variable(self.code, 0.0) for place in places}

    def _time_asked(self) -> Vector:
        left = self.query.value < self.arrays.read("<last>")
        return left.where(self.arrays.at("<start t>", self.query.value), -INFINITY)

    def step(self, t: Vector, target: Vector, going: Mask) -> Attempt | None:
        return super().step(t, target.at_least(self.asked.value), going)

    def pass_time(self, t: Vector, falls: Mapping[StagedDates, Mask], going: Mask) -> None:
        code, values = self.code, self.values
        if self.equation is not None:
            now = values.now()
            for (basis, state), peak in self.peaks.items():
                peak.value = peak.value.at_least(values.size(now, basis, state))
        needed = code.either([*falls.values(), going & (self.asked.value >= t - SAME_DATE)])
        with code.when(needed):
            by_stage = values.undo_date(t, falls, needed)
            with code.when(going & (self.asked.value >= t - SAME_DATE), likely=False), code.loop() as go_on:
                go_on(reached := going & (self.asked.value >= t - SAME_DATE))
                self._answer(by_stage, reached)
                self.query.value += reached.where(1.0)
                self.asked.value = self._time_asked()

    def _answer(self, by_stage: Mapping[Stage, ValuesByPlace], reached: Mask) -> None:
        code, values, arrays = self.code, self.values, self.arrays
        query = reached.where(self.query.value)  # the first place is spare
        state, stage = (arrays.at(name, query) for name in ("<start state>", "<start stage>"))
        before = dict(by_stage[Stage.ADVANCE])
        for earlier in (Stage.ARREARS, Stage.SINGLE_MOVES):
            chosen = stage.equals(float(earlier))
            before = {place: chosen.where(by_stage[earlier][place], x) for place, x in before.items()}
        for place, (basis, plan) in enumerate(values.plans.items()):
            outputs = [code.vector(0.0)] * (values.alive + 2)
            for number, model_state in enumerate(plan.states):
                chosen = state.equals(float(model_state))
                for column in values.columns(basis, number):
                    outputs[column] = chosen.where(before[basis, number, column], outputs[column])
                if self.equation is not None:
                    error = self.equation.error_estimate.value * self.peaks[basis, number].value
                    outputs[-1] = chosen.where(error, outputs[-1])
            for column, output in enumerate(outputs, place * len(outputs)):
                arrays.put(column, output, query)
