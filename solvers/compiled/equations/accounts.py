"""The numbers that accounts carry, which go on from where the same piece of code last left them."""

from contextlib import nullcontext

from ....specs.model.accounts import STEP_ORDER, AccountRule, AccountSystem, ContinuousRule
from ....specs.model.expression import RESERVE, Expr, T, field, node, substitute
from ...lowering.actions import Uncompilable
from ..formulas.cached import CachedValues
from ..formulas.evaluation import Formulas, ReadFormula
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
        self._written: dict[tuple[AccountSystem, Vector, Mask], list[Vector]] = {}

    def __call__(self, formulas: Formulas, expr: Expr, args: list[Vector], needed: Mask) -> Vector:
        """Write the carried number after the count of steps in `args`."""
        rule: AccountRule = expr.data
        if (key := (rule.system, args[0], needed)) not in self._written:
            self._written[key] = _by_steps(formulas, *key)
        return self._written[key][rule.place]


def _by_steps(formulas: Formulas, system: AccountSystem, count: Vector, needed: Mask) -> list[Vector]:
    """Make steps until `count` have been made, and give the carried numbers."""
    code, steps = formulas.code, system.steps
    openings = [formulas.fixed(carried.opening) for carried in system.carried]
    with code.writing(code.prologue):
        numbers = [Variable(code, opening) for opening in openings]
        made = [Variable(code, 0.0) for _ in steps]

    def all_made() -> Vector:
        return code.total(each.value for each in made)

    afresh = needed & (count < all_made())
    for so_far in made:
        so_far.set_where(afresh, 0.0)
    for number, opening in zip(numbers, openings, strict=True):
        number.set_where(afresh, opening)
    with code.loop() as go_on:
        go_on(going := needed & (all_made() < count) & (count < _MOST_STEPS))
        coming = next_step(formulas, system, made, going)
        for step, so_far, (date, due) in zip(steps, made, coming, strict=True):
            with code.when(due) if len(steps) > 1 else nullcontext():
                read = CachedValues(formulas, date, due, direction=1)
                for carried, number in zip(system.carried, numbers, strict=True):
                    read.known[_unknown(carried.name)] = number.value
                values = [read(_with_unknowns(value, system.names)) for value in step.values]
                for number, value in zip(numbers, values, strict=True):
                    number.set_where(due, value)
                so_far.value += due.where(1.0)
    reached = all_made().equals(count)
    return [reached.where(number.value, MISSING) for number in numbers]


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
