"""The door to the stepping code: present values and projections, by whichever solver suits the question.

The modules here choose between the reference solver and the compiled kernels, and share work between
policies. Of `solvers`, the package `api` may import only the names below, `solvers.simulation`,
`solvers.analysis` and `solvers.close`. So everything behind this door can change without touching `api`.
"""

from ..adjoint.results import Gradient
from ..common.evaluator import MeshEvaluator
from ..common.problem import Queries
from ..common.results import PresentValues, added
from ..common.run_stats import TASK_NAMES, RunStats, recording, values_known, working_on
from ..common.scenario_results import ScenarioTotals
from ..common.state_graph import StateGraph
from ..compiled.entry_cache import reusing_entry_values
from ..reference.projection import Projection, moves_only
from .base_values import BaseValues
from .by_scenario import project_by_scenario, values_by_scenario
from .cash_flows import CANNOT_PROJECT, project_book
from .gradients import formula_gradient, gradient, moving_inputs
from .known_scenario_values import KnownScenarioValues
from .projection import expected_payments, project, project_policy
from .solve import present_values
from .spell_projection import chances_of_paying_states

__all__ = [
    "CANNOT_PROJECT",
    "TASK_NAMES",
    "BaseValues",
    "Gradient",
    "KnownScenarioValues",
    "MeshEvaluator",
    "PresentValues",
    "Projection",
    "Queries",
    "RunStats",
    "ScenarioTotals",
    "StateGraph",
    "added",
    "chances_of_paying_states",
    "expected_payments",
    "formula_gradient",
    "gradient",
    "moves_only",
    "moving_inputs",
    "present_values",
    "project",
    "project_book",
    "project_by_scenario",
    "project_policy",
    "recording",
    "reusing_entry_values",
    "values_by_scenario",
    "values_known",
    "working_on",
]
