"""The backward kernel that records the reserves which amounts read, for a forward kernel to look up.

Each policy has a list of records in order of time. A record begins with its time, and has each reserve on
that date. If a reserve is read between dates, every step of the equation has a record, which also holds the
polynomial that the method gives for the step.
"""

from collections.abc import Callable, Mapping, Sequence

from ...specs.model import operations as ops
from ...specs.model.expression import SAME_DATE, ZERO, Expr, T, apply, walk
from ...specs.model.resolved import Model, Stage
from ..common.state_graph import StateGraph
from ..lowering.actions import StagedDates
from ..lowering.runtime_tables import cell, record
from ..lowering.step_plan import StepPlan
from .backward import BackwardPass, repeat_until_settled
from .equations import dop853
from .equations.adaptive import Attempt
from .formulas.evaluation import Formulas
from .llvm.builder import INFINITY, MISSING, Mask, MaskVariable, Number, Variable, Vector
from .llvm.columns import KernelArrays

RECORDS = "<records>"
"""The array that the kernel fills. A lane has the places in it from its "<first>" to before its "<last>"."""

_MOMENT = 1e-5  # years, over which a reserve counts as level. The error is of the order of its square
_EVER = 1e9  # years
# The places in a record, and in its part for one reserve. The polynomial holds before the time `_UNTIL`.
_TIME, _STEP_END, _STEPS_A_YEAR = range(3)
_ON_DATE, _UNTIL, _TERMS = range(3)


class RecordLayout:
    """What the records of a graph's first model hold.

    `read` are the "reserve" expressions of its amounts and factors, and `reserves` has one for each basis and
    state that needs a place. A record has `length` cells.
    """

    def __init__(self, graph: StateGraph) -> None:
        self.read = _reserves_read(graph.models[0], between_dates=False)
        paying = (part.data for part in self.read if graph.can_pay[part.data[1]])
        self.reserves = [apply("reserve", T, data=data) for data in dict.fromkeys(paying)]
        self.between_dates = any(part.args[0] is T for part in _reserves_read(graph.models[0], True))
        self.terms = dop853.INTERPOLANT_TERMS if self.between_dates else 0
        self.length = self.place(len(self.reserves))

    def place(self, number: int) -> int:
        """Where the part for the reserve of this number begins in a record."""
        return (_STEPS_A_YEAR if self.between_dates else _TIME) + 1 + number * (_TERMS + self.terms)

    def of_values(self) -> list[int]:
        """The places in a record that hold reserves and the terms of their polynomials, and not times."""
        own = [_ON_DATE, *range(_TERMS, _TERMS + self.terms)]
        return [self.place(number) + place for number in range(len(self.reserves)) for place in own]

    def formula(self, reserve: Expr, first: Expr, count: Expr) -> Expr:
        """One of `read`, as a look-up among `count` records from the address `first`."""
        numbers = {each.data: number for number, each in enumerate(self.reserves)}
        if reserve.data not in numbers:
            return ZERO
        time, place, within = reserve.args[0], self.place(numbers[reserve.data]), ZERO
        address = record(time, first, count, self.length)
        if self.between_dates:
            terms = [cell(address, place + _TERMS + term) for term in range(self.terms)]
            share = (cell(address, _STEP_END) - time) * cell(address, _STEPS_A_YEAR)
            within = dop853.interpolated(terms, share)
        within = ops.require(within, ops.exceeds(cell(address, place + _UNTIL), time), "")
        on_date = apply("equal", time, cell(address, _TIME), data=2 * SAME_DATE)
        return ops.choose(on_date, cell(address, place + _ON_DATE), within)


def _reserves_read(model: Model, between_dates: bool) -> list[Expr]:
    """The reserves in the amounts and factors of a model; or only in those that are read between dates."""
    amounts: list[tuple[Expr, object]] = [(paid.amount, paid.dates) for paid in model.state_payments]
    amounts += [(claim.amount, claim.move.dates if claim.move else True) for claim in model.claims]
    amounts += [(move.factor, move.dates) for move in model.moves]
    parts = walk(amount for amount, dated in amounts if not (between_dates and dated))
    return [part for part in parts if part.op == "reserve"]


class RecordingPass(BackwardPass):
    """The record at `address` is the one in hand. It gets a step's polynomial, and then the step's start."""

    def __init__(
        self, formulas: Formulas, plans: Sequence[StepPlan], arrays: KernelArrays, layout: RecordLayout
    ) -> None:
        super().__init__(formulas, plans, arrays)
        self.layout, code = layout, self.code
        if self.equation is not None:
            self.equation.interpolates = layout.between_dates
        self.address = Variable(code, arrays.read("<last>") - float(layout.length))
        self._put(_TIME, INFINITY, code.always)
        self.address.value -= float(layout.length)
        self.recorded = Variable(code, INFINITY)  # the time of the last record
        self.arrived = MaskVariable(code, code.always)  # at a time that may need a record
        for place in range(_TIME + 1, layout.length):  # nothing is owed after the horizon
            self._put(place, 0.0, code.always)
        for number in range(len(layout.reserves)):
            self._put(layout.place(number) + _UNTIL, _EVER, code.always)

    def _put(self, place: int, value: Number, lanes: Mask) -> None:
        fits = lanes & (self.address.value >= self.arrays.read("<first>"))
        cells = fits.where(self.address.value + float(place)).whole()
        self.code.scatter(self.arrays.address(RECORDS), cells, self.code.vector(value), fits)

    def pass_time(self, t: Vector, falls: Mapping[StagedDates, Mask], going: Mask) -> None:
        """Undo whatever falls at this time, and complete the record in hand if the time needs one."""
        code, layout, values = self.code, self.layout, self.values
        dated, is_first = code.either(falls.values()), self.recorded.value.equals(INFINITY)
        # Steps shrink without limit near a pole, and would have a forward kernel shrink its own.
        wanted = (self.recorded.value - t >= _MOMENT) | (t <= self.begin + SAME_DATE)
        kept = dated | (going & self.arrived.value & wanted)
        with code.when(kept):
            reserves = values.undo_date(t, falls, kept)[Stage.ADVANCE]
            self._put(_TIME, t, kept)
            for number, reserve in enumerate(layout.reserves):
                self._put(layout.place(number) + _ON_DATE, values.net(reserve, reserves), kept)
                if not layout.between_dates or self.equation is None:
                    self._put(layout.place(number) + _UNTIL, -_EVER, kept & ~is_first)
            self.address.value -= kept.where(float(layout.length))
            self.recorded.set_where(kept, t)
        self.arrived.value = code.never

    def step(self, t: Vector, target: Vector, going: Mask) -> Attempt | None:
        """Go back towards `target`, and put any polynomials of the step into the record in hand."""
        attempt = super().step(t, target, going)
        if attempt is not None and attempt.polynomials:
            self._put_polynomials(t, attempt)
            self.arrived.value = attempt.taken
        return attempt

    def _put_polynomials(self, end: Vector, attempt: Attempt) -> None:
        values, taken, length = self.values, attempt.taken, attempt.length
        by_term = [
            dict(zip(values.entries, terms, strict=True)) for terms in zip(*attempt.polynomials, strict=True)
        ]
        self._put(_STEP_END, end, taken)
        self._put(_STEPS_A_YEAR, 1.0 / length.at_least(_MOMENT), taken)
        for number, reserve in enumerate(self.layout.reserves):
            terms, place = [values.net(reserve, each) for each in by_term], self.layout.place(number)
            # A state that everyone leaves at once has no polynomial, and a value only at the step's start.
            brief, lacking = length < _MOMENT, terms[-1].missing()
            self._put(place + _UNTIL, (lacking & ~brief).where(self.t.value + _MOMENT, _EVER), taken)
            level: list[Number] = [values.net(reserve, values.now()), *[0.0] * (len(terms) - 1)]
            for term, choices in enumerate(zip(level, terms, strict=True)):
                self._put(place + _TERMS + term, (brief | lacking).where(*choices), taken)

    def finish(self) -> list[Vector]:
        """Write the record for all earlier times, which has no values, and give the kernel's outputs."""
        code = self.code
        for place in range(self.layout.length):
            self._put(place, -INFINITY if place == _TIME else MISSING, code.always)
        error = code.vector(0.0) if self.equation is None else self.equation.error_estimate.value
        return [self.address.value, (error <= 3.0 * self.formulas.tolerance).where(0.0, MISSING)]


def write_records(
    formulas: Formulas,
    plans: Sequence[StepPlan],
    arrays: KernelArrays,
    new_pass: Callable[
        [Formulas, Sequence[StepPlan], KernelArrays, RecordLayout], RecordingPass
    ] = RecordingPass,
) -> None:
    """Write the kernel, for one plan on each basis. Each lane fills its places in `RECORDS` from the last.

    Its outputs are the address of its earliest record, which is before "<first>" if they did not all fit, and
    a number that is missing if the reserves are in doubt.
    """
    code, layout = formulas.code, RecordLayout(plans[0].graph)
    outputs = [Variable(code, 0.0) for _ in range(2)]

    def write_pass() -> Mask:
        recording = new_pass(formulas, plans, arrays, layout)
        again = recording.run()
        for output, value in zip(outputs, recording.finish(), strict=True):
            output.value = value
        return again

    unsettled = repeat_until_settled(formulas, write_pass)
    outputs[-1].set_where(unsettled, MISSING)
    for place, output in enumerate(outputs):
        arrays.put(place, output.value)
