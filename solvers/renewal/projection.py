"""Expected cash flows and reserves by period, from one march forward through the renewal equations."""

from collections.abc import Iterable, Mapping

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.expression import ENTRY, T, substitute
from ...specs.model.resolved import Stage
from ..common.evaluator import MeshEvaluator
from ..common.periods import MarkedPeriods
from ..common.problem import Queries
from ..common.quadrature import gauss
from .cohorts import COHORT_NUMBERS
from .formulas import Breaks, Unsupported
from .grids import YearGrid, check_size
from .march import march, starting
from .masses import Flows, SpellMasses, StateMasses, add_to
from .plan import RenewalPlan
from .policy_years import BroadcastEvaluator, PolicyYears
from .solver import RenewalSolver
from .states import Amounts, DatedEvents, FineSteps, Nodes

_MOST_MARKS = 60  # that differ in their place within the year


def period_cuts(plan: RenewalPlan, marks: Floats, timeline: PolicyYears) -> YearGrid:
    """The grid that is cut at the marks, by (policy, mark), and where the date of a claim's payment jumps."""
    if (grid := YearGrid.through(marks)).steps > _MOST_MARKS:
        raise Unsupported("the periods are too short")
    paid = [due.paid for due in plan.payments if due.paid is not T]
    if any(ENTRY in date.reads for date in paid):
        raise Unsupported("a claim's date of payment reads the stay")
    return grid | timeline.time_cuts(Breaks.of(paid).by_time)


class RenewalProjection:
    """The expected cash flows of a solver's starts, of which each policy has one, at one order of accuracy.

    `values` has the discounted values by (payment, policy). `flows` is by (row, policy, period). It has a row
    for each payment, undiscounted, and then one for the reserve at the period's start. All are missing for a
    policy that could not be projected. Returns within a year are followed until within `tolerance`. A
    period holds the payments at its start or, with `holding_end`, those at its end.
    """

    def __init__(
        self,
        solver: RenewalSolver,
        marks: Floats,
        order: int,
        tolerance: float,
        holding_end: bool = False,
    ) -> None:
        self._solver, self._plan, self._order = solver, solver.plan, order
        self._periods = periods = MarkedPeriods(marks, holding_end=False)
        self._periods_to_end = MarkedPeriods(marks, holding_end=True)
        self._periods_of_cash = self._periods_to_end if holding_end else periods
        check_size(len(marks), periods.count * (solver.plan.columns + 1))
        model, starts, size = solver.plan.model, solver.starts, len(solver.timeline)
        self.values = np.zeros((len(model.payments), size))
        self.flows = np.zeros((len(model.payments) + 1, size, periods.count))
        known = solver.plan.graph.reads_stay[starts.state]
        nodes = Nodes(FineSteps(solver.timeline, solver.grid, starts.t), gauss(order))
        inflows = starting(solver.events, starts.select(~known), starts.rows[~known], np.ones(size)[~known])
        self._follow_cohorts(starts.select(known), np.ones(size)[known], inflows)
        stayless = {state: StateMasses(state, solver.events, nodes) for state in solver.plan.stayless}
        spells = [
            SpellMasses(state, grids, solver.paying[state], nodes) for state, grids in solver.spells.items()
        ]
        reach = solver.plan.graph.reach
        # A state comes before those that it leads to.
        states: list[StateMasses | SpellMasses] = [*stayless.values(), *spells]
        states.sort(key=lambda each: -int(reach[each.state].sum()))
        by_year, unsettled = march(
            states, inflows, solver.timeline, tolerance if solver.plan.has_cycle else None
        )
        self._add(nodes, (payment for state in states for payment in state.payments()))
        self._follow_arrivals(solver.events, stayless)
        for way in by_year[0]:
            if way.stage != Stage.BETWEEN_DATES and solver.plan.graph.reads_stay[way.target]:
                masses = np.stack([flows[way] for flows in by_year])
                t, rows = solver.steps.starts[masses != 0], np.nonzero(masses)[2]
                self._follow_cohorts(Queries.of(rows, t, way.target, t, way.stage), masses[masses != 0], {})
        # So far the last row has the net present value of what ceases to be owed in each period.
        owed = np.cumsum(self.flows[-1, :, ::-1], axis=1)[:, ::-1]
        rows = np.repeat(np.arange(size), periods.count)
        discount = MeshEvaluator(solver.timeline.policies, rows, periods.marks.ravel()).full(model.discount)
        self.flows[-1] = np.where(owed == 0, 0, owed / discount.reshape(owed.shape))
        self.flows[:, unsettled] = np.nan

    def _follow_arrivals(self, events: DatedEvents, sources: Mapping[int, StateMasses]) -> None:
        """Project the lives that begin a stay by a dated move out of one of the `sources`."""
        for source, target, stage, cuts, shares in events.arrivals:
            masses = sources[source].before[stage][events.timeline.place(events.grid, cuts)] * shares
            arriving = Queries.of(events.timeline.rows[cuts.span], cuts.t, target, cuts.t, stage + 1)
            self._follow_cohorts(arriving.select(masses != 0), masses[masses != 0], {})

    def _follow_cohorts(self, starts: Queries, masses: Floats, inflows: Flows) -> None:
        """Project lives whose stays began at known times, and add to `inflows` those who begin another."""
        if not len(starts):
            return
        solver, plan = self._solver, self._plan
        kept = plan.kept(*np.unique(starts.state).tolist())
        piece = max(
            1, COHORT_NUMBERS // (solver.timeline.years * solver.grid.steps * self._order**2 * len(kept))
        )
        for first in range(0, len(starts), piece):
            some = starts.select(np.arange(len(starts))[first : first + piece])
            timeline, grid = solver.timeline.select(some.rows, some.entered), solver.grid.select(some.rows)
            events, nodes = (
                DatedEvents(plan, kept, timeline, grid),
                Nodes(FineSteps(timeline, grid, some.t), gauss(self._order)),
            )
            states = [StateMasses(state, events, nodes) for state in kept]
            given = starting(events, some, np.arange(len(some)), masses[first : first + piece])
            by_year = march(states, given, timeline, None)[0]
            self._add(nodes, (payment for state in states for payment in state.payments()))
            self._follow_arrivals(events, dict(zip(kept, states, strict=True)))
            for way in by_year[0]:
                if not way.stays_among(kept):
                    by_cohort = np.stack([flows[way] for flows in by_year], axis=-3)
                    leaving = np.zeros((*by_cohort.shape[:-1], len(solver.timeline)))
                    np.add.at(leaving.T, some.rows, by_cohort.T)
                    add_to(inflows, way, leaving)

    def _add(self, nodes: Nodes, payments: Iterable[tuple[Amounts, Stage]]) -> None:
        """Add expected discounted payments, on the dates or at the nodes of these steps, to their periods."""
        steps, periods, model = nodes.steps, self._periods, self._plan.model
        timeline, size = steps.timeline, len(self._solver.timeline)
        on_dates = BroadcastEvaluator(timeline.policies, timeline.rows, steps.starts, timeline.entered)

        def by_period(period: Indices, amounts: Floats) -> Floats:
            places = (timeline.rows * periods.count + period).ravel()
            return np.bincount(places, amounts.ravel(), size * periods.count).astype(float).reshape(size, -1)

        for (column, values, paid), stage in payments:
            discount = substitute(model.discount, {T: paid})
            if stage == Stage.BETWEEN_DATES:
                cash = np.where(values == 0, 0, values / nodes(discount)).sum(axis=0)
                values, dates = values.sum(axis=0), steps.evaluator.full(paid)
            else:
                cash, dates = np.where(values == 0, 0, values / on_dates.full(discount)), on_dates.full(paid)
            self.values[column] += np.bincount(timeline.rows, values.sum(axis=(0, 1)), size)
            self.flows[column] += by_period(self._periods_of_cash.of(timeline.rows, dates), cash)
            # The reserve on a date is read after all but its payments in advance.
            owing = periods if stage >= Stage.ADVANCE else self._periods_to_end
            self.flows[-1] += model.signs[column] * by_period(owing.of(timeline.rows, steps.starts), values)
