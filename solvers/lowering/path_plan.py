"""The plan of steps of a model that reads scenario paths, with what its kernels need to know of it."""

from ...specs.model import operations as ops
from ...specs.model.expression import ZERO, Expr, T, walk
from ...specs.model.paths import ScenarioSet, with_inner
from ...specs.model.resolved import Dates, Model, Stage
from ..common.state_graph import StateGraph
from .actions import StagedDates, Uncompilable
from .path_formulas import reads_path
from .path_recursions import cutting_parts
from .step_plan import StepPlan


class PathPlan:
    """The `steps` of a model, for present values, and for cash flows too if a `frequency` of periods is
    given.

    `path_forces` has the force of each cause that reads a path, by its place among the causes. A step must
    end wherever one of the formulas `cut_by` jumps, and on the dates of `calendars`. `slots_a_year` is the
    most dates that any one calendar has in a year, and at least 12.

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
        if steps.integrate is not None:
            raise Uncompilable(
                "what happens between dates has no closed form", steps.integrate.expressions()[-1]
            )
        forces = [_force(cause.hazard.expressions()) for cause in steps.causes]
        self.path_forces = {place: force for place, force in enumerate(forces) if reads_path(force)}
        self.cut_by = cutting_parts(list(self.path_forces.values()))
        self.calendars = steps.calendars()
        paid_at_once = any(c.paid is T for cause in steps.causes for e in cause.edges for c in e.claims)
        if frequency is not None and paid_at_once:
            self.calendars.append(StagedDates(Dates(scenarios.now, frequency), Stage.BETWEEN_DATES))
        times = [time for each in self.calendars for time in (each.dates.start, each.dates.end)]
        for time in filter(reads_path, (model.term, model.last_due, model.last_named, *times)):
            raise Uncompilable("a date depends on the path", time)
        systems = (part.data.system for part in walk(model.expressions(), with_inner) if part.op == "account")
        frequencies = [step.frequency for system in systems for step in system.steps]
        self.slots_a_year = max(12, steps.frequency, scenarios.frequency, *frequencies)


def _force(parts: list[Expr]) -> Expr:
    """The force whose hazard has these `expressions`: terms and their divisors in turn, then the
    remainder.
    """
    return ops.total([term for term in parts[::2] if term is not ZERO])
