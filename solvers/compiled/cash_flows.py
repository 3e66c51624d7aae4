"""Cash flows and projected reserves by period, added up by the forward kernel.

All lanes go through the periods together, each counting from its own valuation date. A batch keeps its
figures apart until it is done, so that a policy which is handed back to the reference engine is not counted
twice.

The reserve needs no backward pass. Summed over the states, with their probabilities, it is the present value
of all that is still to come: the total, less what has been paid so far.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

from ...specs.model.expression import SAME_DATE, Expr, T
from ...specs.model.resolved import Stage
from ..lowering.actions import Amount, Edge, Integrate
from ..lowering.step_plan import StepPlan
from .equations.running_totals import checked_factor
from .formulas.cached import CachedValues
from .formulas.evaluation import Formulas, ReadFormula
from .llvm.builder import MISSING, Mask, Rows, Variable, Vector
from .llvm.columns import KernelArrays
from .llvm.uniform import first_whole

_MOST_YEARS = 300  # from the valuation date, past which a policy is left to the reference engine


def period_rows(frequency: float) -> int:
    """The rows of the kernel's totals. Row 0 is for what is paid before the first period, and row 1
    for that.
    """
    return ceil(_MOST_YEARS * frequency) + _margin(frequency) + 1


def _margin(frequency: float) -> int:
    """The periods by which a claim may be paid after its move, which is a year at most."""
    return ceil(frequency) + 2


class CashFlows:
    """Writes the part of a forward kernel that fills the array "<totals>".

    That array is by (row, column, lane). It has a column for each payment of the plan, undiscounted, and then
    one for the reserve at the period's start. Each lane counts with its "<weight>", from its "<origin>".

    Lives that enter another block by a dated move are listed in the arrays "<arrival t>", "<arrival mass>"
    and "<arrival way>". A lane has "<arrival slots>" places there, from its "<first arrival>". The way is an
    index into the plan's `ways_out`.
    """

    def __init__(self, formulas: Formulas, plan: StepPlan, arrays: KernelArrays, frequency: float) -> None:
        self.formulas, self.plan, self.arrays = formulas, plan, arrays
        code = self.code = formulas.code
        self.frequency, self._per_year = frequency, formulas.tables.number(frequency, "periods")
        self.origin = arrays.read("<origin>")
        self.rows, self.margin = period_rows(frequency), _margin(frequency)
        self.columns = len(plan.payments)
        # After the payments come the net present value before the period, and the discount at its start.
        self.batch = formulas.scratch.rows(self.rows, self.columns + 2)
        self.period, self.arrivals = Variable(code, 0.0), Variable(code, 0.0)
        self._marks = [Variable(code, self._start_of(later)) for later in (-1.0, 0.0, 1.0)]
        self.earlier, self.current = ([Variable(code, 0.0) for _ in plan.payments] for _ in range(2))
        self.net_at_mark = Variable(code, MISSING)
        self.accruing: dict[tuple[int, Expr], int] = {}  # by payment and its date, a further column
        self.integrate = plan.integrate and self._with_cash(plan.integrate)

    def _with_cash(self, between: Integrate) -> Integrate:
        """The same equation, with further columns for the undiscounted amounts."""

        def cash(amount: Amount) -> Amount:
            assert amount.cash is not None
            place = self.accruing.setdefault(
                (amount.column, amount.paid), self.plan.width + len(self.accruing)
            )
            return Amount(place, amount.cash)

        edges = (replace(edge, claims=(*edge.claims, *map(cash, edge.claims))) for edge in between.edges)
        return Integrate(tuple(edges), (*between.payments, *((s, cash(a)) for s, a in between.payments)))

    def periods_left(self) -> Vector:
        """The number of further periods for which there are rows."""
        return float(self.rows - self.margin - 1) - self.period.value

    @property
    def mark(self) -> Vector:
        """The time at which the next period begins, which the kernel is stepping to."""
        return self._marks[1].value

    def begin_period(self, discount: Vector, going: Mask) -> None:
        """Note the `discount` factor at the mark, before the lanes that are `going` step to it."""
        self.batch.store(self._row(1), self.columns + 1, going.where(1.0 / discount))
        self.net_at_mark.value = self.code.vector(MISSING)

    def read_reserve(self, t: Vector, needed: Mask, net: Vector) -> None:
        """Note the net present value so far, on a date, before its payments in advance."""
        self.net_at_mark.set_where(needed & (t >= self.mark - SAME_DATE), net)

    def end_period(self, net: Vector) -> None:
        """Close the period before the mark, which the kernel has now reached, and set the next mark."""
        row, noted = self._row(), self.net_at_mark.value
        for column, (earlier, current) in enumerate(zip(self.earlier, self.current, strict=True)):
            self.batch.store(row, column, self.batch.load(row, column) + earlier.value)
            earlier.value, current.value = current.value, self.code.vector(0.0)
        self.batch.store(self._row(1), self.columns, noted.missing().where(net, noted))
        self.period.value += 1.0
        before, mark, after = self._marks
        before.value, mark.value, after.value = mark.value, after.value, self._start_of(1.0)

    def _start_of(self, later: float) -> Vector:
        return self.origin + (self.period.value + later) / self._per_year

    def _row(self, later: int = 0) -> str:
        return self.code.plus(first_whole(self.period.value), later)

    def pay(self, amount: Amount, mass: Vector, read: ReadFormula) -> None:
        """Add a payment to so large a mass of lives."""
        assert amount.cash is not None
        self._add(amount.column, mass.times_or_zero(read(amount.cash)), read(amount.paid), amount.paid is T)

    def move(self, edge: Edge, moving: Vector, read: ReadFormula, stage: Stage) -> None:
        """Add the claims on an edge, and list those who enter another block by it."""
        for claim in edge.claims:
            self.pay(claim, moving, read)
        if edge.enters is None:
            return
        factor = checked_factor(edge, read)
        mass = moving if factor is None else moving.times_or_zero(factor)
        with self.code.when(arrives := mass > 0.0):
            listed = arrives & (self.arrivals.value < self.arrays.read("<arrival slots>"))
            place = self.arrays.read("<first arrival>") + self.arrivals.value
            way = self.code.vector(float(self.plan.ways_out().index((edge.enters, stage))))
            for name, value in (("<arrival t>", read(T)), ("<arrival mass>", mass), ("<arrival way>", way)):
                self.code.scatter(self.arrays.address(name), place.whole(), value, listed)
            self.arrivals.value += arrives.where(1.0)

    def collect(self, paid: Sequence[Variable], inside: Vector, moving: Mask) -> None:
        """Take over what the equation has accrued in a step, of which `inside` is a time."""
        read = CachedValues(self.formulas, inside, moving)
        for (column, date), place in self.accruing.items():
            self._add(column, moving.where(paid[place].value), read(date), date is T)
            paid[place].value = self.code.vector(0.0)

    def _add(self, column: int, cash: Vector, date: Vector, at_once: bool) -> None:
        before, mark, after = (mark.value - SAME_DATE for mark in self._marks)
        earlier, current = date < mark, date >= mark
        if not at_once:  # a claim may be paid before its move, or well after it
            earlier, current = earlier & (date >= before), current & (date < after)
            with self.code.when(apart := ~earlier & ~current & cash.differs(0.0), likely=False):
                period = ((date + SAME_DATE - self.origin) * self._per_year).floor()
                row = apart.where(self.code.vector(0.0).at_least(period + 1.0).at_most(self.rows - 1.0))
                self.batch.scatter(row, column, self.batch.gather(row, column) + cash, apart)
        for total, mask in ((self.earlier[column], earlier), (self.current[column], current)):
            total.set_where(mask, total.value + cash)

    def finish(self, done: Mask, net: Vector) -> Mask:
        """Add the lanes that are `done` to the totals, and clear the batch. Gives the lanes that were added.

        `net` is the net present value of all that is paid.
        """
        code, period = self.code, self._row()
        if self.plan.ways_out():
            done &= self.arrivals.value <= self.arrays.read("<arrival slots>")
        for column, earlier in enumerate(self.earlier):
            self.batch.store(period, column, self.batch.load(period, column) + earlier.value)
        totals = Rows(code, self.arrays.address("<totals>"), self.columns + 1)
        weight = done.where(self.arrays.in_order("<weight>"))
        with code.counting(code.plus(period, self.margin)) as row:
            *figures, before, growth = (self.batch.load(row, place) for place in range(self.columns + 2))
            figures.append((net - before).times_or_zero(growth))
            for column, figure in enumerate(figures):
                totals.store(row, column, totals.load(row, column) + weight.times_or_zero(figure))
            for place in range(self.columns + 2):
                self.batch.store(row, place, 0.0)
        return done
