"""The plan of steps of a model that reads scenario paths, with what its kernels need to know of it."""

from dataclasses import replace

from ...specs.model import operations as ops
from ...specs.model.expression import Expr, T, walk
from ...specs.model.paths import ScenarioSet, with_inner
from ...specs.model.resolved import Dates, Model, Stage
from ..common.state_graph import StateGraph
from .accruals import Accrual, accruals
from .actions import Integrate, StagedDates, Uncompilable
from .causes import Cause, independent_causes
from .path_formulas import reads_path
from .path_recursions import cutting_parts
from .step_plan import StepPlan

_NODES_IN_A_MONTH, _NODES_IN_A_YEAR = 6, 10


class PathPlan:
    """The `steps` of a model, for present values; and for cash flows, given a `frequency` of periods a year.

    Between dates, lives move by the `causes`, and `path_forces` has the force of each that reads a path, by
    its place among them. What is paid then and has no closed form is in `accruals`, which are integrated on
    so many `nodes` of each step. A step ends on the dates of `calendars`, and wherever one of the formulas
    `cut_by` jumps. `dates_a_year` is the most that any one calendar has, and at least 12.

    It raises `Uncompilable` for a model whose scenarios must be valued one by one.
    """

    def __init__(self, model: Model, scenarios: ScenarioSet, frequency: float | None) -> None:
        graph = StateGraph([model])
        if graph.reads_stay.any():
            raise Uncompilable("a state reads the stay")
        if model.state_interest is not None:
            raise Uncompilable("some states have their own interest")
        self.scenarios, self.frequency = scenarios, frequency
        block = graph.block(int(graph.can_pay.argmax()))
        self.steps = steps = StepPlan(model, graph, block, cash_flows=frequency is not None)
        self.causes, self.calendars, self.accruals = steps.causes, steps.calendars(), list[Accrual]()
        if steps.integrate is not None:
            self._pay_by_quadrature(steps.integrate)
        self.nodes = _NODES_IN_A_MONTH if scenarios.frequency >= 12 else _NODES_IN_A_YEAR
        self.nodes *= bool(self.accruals)
        self.path_forces = {
            k: force for k, each in enumerate(self.causes) if reads_path(force := _force(each))
        }
        accruing = [
            expr for each in self.accruals for expr in (each.rate, each.driver, each.amount.paid) if expr
        ]
        # The lives that earn the accruals must thin out smoothly too.
        forces = list(map(_force, self.causes)) if accruing else self.path_forces.values()
        self.cut_by = cutting_parts([*forces, *accruing])
        claims = [claim for cause in self.causes for edge in cause.edges for claim in edge.claims]
        if frequency and any(each.paid is T for each in (*claims, *(each.amount for each in self.accruals))):
            self.calendars.append(StagedDates(Dates(scenarios.now, frequency), Stage.BETWEEN_DATES))
        self.calendars = list(dict.fromkeys(self.calendars))
        times = [time for each in self.calendars for time in (each.dates.start, each.dates.end)]
        for time in filter(reads_path, (model.term, model.last_due, model.last_named, *times)):
            raise Uncompilable("a date depends on the path", time)
        systems = (part.data.system for part in walk(model.expressions(), with_inner) if part.op == "account")
        frequencies = [step.frequency for system in systems for step in system.steps]
        self.dates_a_year = max(12, steps.frequency, scenarios.frequency, *frequencies)

    @property
    def slots_a_date(self) -> int:
        """The places in the cache of common formulas for each of `dates_a_year`.

        Accruals need one for each node and one more, in a step that begins on such a date and in the next.
        """
        return 2 * (self.nodes + 1) if self.nodes else 1

    def _pay_by_quadrature(self, between: Integrate) -> None:
        moves = Integrate(tuple(replace(edge, claims=()) for edge in between.edges))
        if (closed := independent_causes(moves, len(self.steps.states))) is None:
            raise Uncompilable("the moves between dates have no closed form", between.edges[0].rate)
        self.causes, cuts = closed
        cuts.append(Dates(self.scenarios.now, self.scenarios.frequency))
        self.calendars += [StagedDates(dates, Stage.BETWEEN_DATES) for dates in cuts]
        self.accruals = accruals(between, cash_flows=self.frequency is not None)


def _force(cause: Cause) -> Expr:
    return ops.total([*(each.term for each in cause.hazard.reciprocals), cause.hazard.remainder])
