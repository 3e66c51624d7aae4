"""What dates and causes do to the masses and the present values of the forward kernel."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial

from ...specs.model.expression import T
from ...specs.model.resolved import Stage
from ..common.mesh_transitions import ROUNDS
from ..lowering.actions import StagedDates
from ..lowering.step_plan import StepPlan
from .cash_flows import CashFlows
from .dated_moves import Date, Round
from .equations.kolmogorov import KolmogorovEquation
from .equations.running_totals import ForwardValues, edge_gains
from .formulas.evaluation import Formulas, FormulaValues
from .llvm.builder import Mask, Vector


class ForwardActions:
    """Writes the payments and moves of a plan, for lanes that start with this `mass` in each state.

    `values` has the masses and totals so far. Where an `equation` is stepped between dates, `carried` has its
    estimated errors after them, and every action applies to both.
    """

    def __init__(
        self, formulas: Formulas, plan: StepPlan, mass: Sequence[Vector], cash_flows: CashFlows | None
    ) -> None:
        self.code, self.plan, self.cash_flows = formulas.code, plan, cash_flows
        between = plan.integrate if cash_flows is None else cash_flows.integrate
        width = plan.width + (0 if cash_flows is None else len(cash_flows.accruing))
        self.values = ForwardValues(self.code, mass, width)
        self.carried, self.equation = [self.values], None
        if between is not None:
            self.carried.append(errors := ForwardValues(self.code, [0.0] * len(mass), width))
            self.equation = KolmogorovEquation(formulas, between, self.values, errors)

    def net(self) -> Vector:
        """The present value so far of benefits and expenses, less premiums."""
        signs = [self.plan.model.signs[payment] for payment in self.plan.payments]
        return self.code.combination(signs, [paid.value for paid in self.values.paid])

    def act(self, values: FormulaValues, falls: Mapping[StagedDates, Mask], needed: Mask) -> None:
        """Make the payments and moves of one date, on which each calendar `falls` in some lanes."""
        date = Date(self.plan, values, falls, cash=self.cash_flows is not None)
        pay = partial(self._pay, date)
        pay(Stage.BEFORE_MOVES)
        for stage in ROUNDS:
            rare = stage == Stage.SINGLE_MOVES and not self.plan.staying
            with self.code.when(date.any_falls(stage), likely=False) if rare else nullcontext():
                self.apply(date.round(stage), stage, needed)
        pay(Stage.ARREARS)
        if self.cash_flows is not None:
            self.cash_flows.read_reserve(values(T), needed, self.net())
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

    def apply(self, outflows: Round, stage: Stage = Stage.BETWEEN_DATES, needed: Mask | None = None) -> None:
        """Move the masses by one round, and pay its claims. A round on a date gives the lanes `needed`."""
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
