"""The numbers that accounts carry, which go on from where the same piece of code last left them."""

from contextlib import nullcontext

from ....specs.model.accounts import STEP_ORDER, AccountRule, AccountSystem, ContinuousRule
from ....specs.model.expression import RESERVE, Expr, T, field, node, substitute
from ...lowering.actions import Uncompilable
from ..formulas.cached import CachedValues
from ..formulas.evaluation import Formulas, ReadFormula
from ..formulas.runs import NoRun, Progression, Run, RunValues
from ..llvm.builder import INFINITY, MISSING, Mask, Variable, Vector
from .adaptive import Equation

_MOST_STEPS = 50_000.0


def _unknown(name: str) -> Expr:
    """What stands for a carried number in a kernel. Like a reserve, it is never kept from date to date."""
    return node("balance", (T,), name, reads=[RESERVE])


def _with_unknowns(formula: Expr, names: frozenset[str]) -> Expr:
    formula = substitute(formula, {field(name): _unknown(name) for name in names})
    if names & formula.reads:
        raise Uncompilable("an integral or another account reads an account's balance", formula)
    return formula


class CarriedNumbers:
    """Writes the "account" expressions of one kernel. A system's numbers at one date share a loop."""

    def __init__(self) -> None:
        self._loops: dict[tuple[AccountSystem, Vector, Mask], _AccountLoop] = {}

    def __call__(self, formulas: Formulas, expr: Expr, args: list[Vector], needed: Mask) -> Vector:
        """Write the carried number after the count of steps in `args`."""
        rule: AccountRule = expr.data
        if (key := (rule.system, args[0], needed)) not in self._loops:
            self._loops[key] = _AccountLoop(formulas, *key)
        return self._loops[key].values[rule.place]

    def in_run(self, values: RunValues, expr: Expr) -> Vector:
        """Write the carried number in a run, if its system takes just one step from each date to the next."""
        rule: AccountRule = expr.data
        kept, count = values.kept, expr.args[0]
        if [step.frequency for step in rule.system.steps] != [values.run.frequency] or expr not in kept.known:
            raise NoRun
        loop = self._loops[rule.system, kept.exactly(count), kept.needed]
        return loop.in_run(values.run, values.needed_progression(count))[rule.place]


class _AccountLoop:
    """Makes the steps of a system until `count` have been made. `values` then has the carried numbers."""

    def __init__(self, formulas: Formulas, system: AccountSystem, count: Vector, needed: Mask) -> None:
        self.formulas, self.system, code, steps = formulas, system, formulas.code, system.steps
        openings = [formulas.fixed(carried.opening) for carried in system.carried]
        with code.writing(code.prologue):
            self._numbers = [Variable(code, opening) for opening in openings]
            self._made = [Variable(code, 0.0) for _ in steps]
        self._kept: list[CachedValues] = []  # the formulas of each step
        self._in_run: list[Vector] = []
        afresh = needed & (count < self._all_made())
        for so_far in self._made:
            so_far.set_where(afresh, 0.0)
        for number, opening in zip(self._numbers, openings, strict=True):
            number.set_where(afresh, opening)
        with code.loop() as go_on:
            go_on(going := needed & (self._all_made() < count) & (count < _MOST_STEPS))
            for place, (date, due) in enumerate(next_step(formulas, system, self._made, going)):
                with code.when(due) if len(steps) > 1 else nullcontext():
                    self._kept.append(read := CachedValues(formulas, date, due, direction=1))
                    read.known.update(self._unknowns())
                    self._make(place, read, due)
        reached = self._all_made().equals(count)
        self.values = [reached.where(number.value, MISSING) for number in self._numbers]

    def in_run(self, run: Run, count: Progression) -> list[Vector]:
        """Make the system's only step once in each step of a run, and give the carried numbers after it."""
        if not self._in_run:
            if count.step is None:
                raise NoRun
            with run.beforehand():
                run.require(count.step.equals(1.0) & count.first.equals(self._all_made() + 1.0))
                [(date, _)] = next_step(self.formulas, self.system, self._made, run.active)
            length = self.formulas.tables.number(1 / run.frequency, "period")
            read = RunValues(run, self._kept[0], Progression(date, length))
            for unknown, value in self._unknowns().items():
                read.give(unknown, value)
            self._make(0, read, run.active)
            self._in_run = [number.value for number in self._numbers]
        return self._in_run

    def _all_made(self) -> Vector:
        return self.formulas.code.total(each.value for each in self._made)

    def _unknowns(self) -> dict[Expr, Vector]:
        pairs = zip(self.system.carried, self._numbers, strict=True)
        return {_unknown(carried.name): number.value for carried, number in pairs}

    def _make(self, place: int, read: ReadFormula, due: Mask) -> None:
        values = [read(_with_unknowns(value, self.system.names)) for value in self.system.steps[place].values]
        for number, value in zip(self._numbers, values, strict=True):
            number.set_where(due, value)
        self._made[place].value += due.where(1.0)


def next_step(
    formulas: Formulas, system: AccountSystem, made: list[Variable], going: Mask
) -> list[tuple[Vector, Mask]]:
    """For each step, its next date and the lanes that make it next. Each lane that is `going` makes one.

    `made` counts the times that each step has been made.
    """
    dates = [
        formulas.fixed(step.first)
        + so_far.value / formulas.tables.number(step.frequency, ("frequency", step.frequency))
        for step, so_far in zip(system.steps, made, strict=True)
    ]
    if len(dates) == 1:
        return [(dates[0], going)]
    earliest, chosen = formulas.code.vector(INFINITY), formulas.code.vector(0.0)
    for place, (step, so_far, date) in enumerate(zip(system.steps, made, dates, strict=True)):
        ranked = date + STEP_ORDER * place
        sooner = (so_far.value < formulas.fixed(step.count)) & (ranked < earliest)
        earliest, chosen = sooner.where(ranked, earliest), sooner.where(float(place), chosen)
    return [(date, going & chosen.equals(float(place))) for place, date in enumerate(dates)]


class _Balance(Equation):
    def __init__(self, formulas: Formulas, rule: ContinuousRule, units: Variable, pace: Vector) -> None:
        self.rate, self.pace = _with_unknowns(rule.change, rule.local_names()), pace
        super().__init__(formulas, [self.rate], [units], formulas.tolerance * 1e-4)

    def unknown(self, expr: Expr, parts: ReadFormula, values: list[Vector]) -> Vector:
        return values[0]

    def derivative(self, read: ReadFormula, values: list[Vector]) -> list[Vector]:
        return [read(self.rate) * self.pace]

    def scales(self, values: list[Vector]) -> list[Vector | None]:
        return [abs(values[0]) + abs(self.entries[0].value)]


def continuous_units(formulas: Formulas, expr: Expr, args: list[Vector], needed: Mask) -> Vector:
    """The value of a "continuous_account". Going back may magnify errors, so only a short way is retraced."""
    rule: ContinuousRule = expr.data
    code, opening, first = formulas.code, formulas.fixed(rule.opening), formulas.fixed(rule.first)
    with code.writing(code.prologue):
        reached, units, error = Variable(code, first), Variable(code, opening), Variable(code, 0.0)
    target = args[0].at_least(first)
    afresh = needed & (~(target > reached.value - 0.3) | units.value.missing())
    for variable, value in ((reached, first), (units, opening), (error, code.vector(0.0))):
        variable.set_where(afresh, value)
    pace, steps = (target < reached.value).where(-1.0, 1.0), Variable(code, 0.0)
    equation = _Balance(formulas, rule, units, pace)
    with code.loop() as go_on:
        go_on(going := needed & (abs(target - reached.value) > 0.0) & (steps.value < _MOST_STEPS))
        equation.attempt(reached, target, pace, going)
        steps.value += 1.0
    error.value += equation.error_estimate.value
    return (reached.value.equals(target) & (error.value < formulas.tolerance)).where(units.value, MISSING)
