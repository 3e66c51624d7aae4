"""The kernels that differentiate a model over its scenarios."""

from functools import cached_property

from ....specs.model.operators import Table
from ....specs.model.paths import ScenarioSet
from ....specs.model.resolved import Model
from ...lowering.actions import Uncompilable
from ...lowering.path_plan import PathPlan
from ..reverse.source import model_identity
from ..scenarios.path_kernel import PathKernel
from ..scenarios.runner import ScenarioKernels, require_path_free_reserves
from .formulas import InputPathFormulas, StrictDependence
from .path_kernel import write_reversed_path_kernel
from .reserves import ReversibleReserves
from .tape_kernel import write_reversed_tape_kernel
from .ties import with_path_ties

_MOST_RECENT = 32
_MOST_BYTES = 100_000_000  # of the paths that are kept alive for the sake of earlier runs' kernels
_kernels: "dict[object, ReversedKernels | Uncompilable]" = {}


class ReversedKernels(ScenarioKernels):
    """The kernels that differentiate a model by its inputs, and by the policies' `fields`.

    It raises `Uncompilable` for a model whose scenarios must be differentiated one by one.
    """

    reserves: ReversibleReserves | None

    def __init__(self, model: Model, scenarios: ScenarioSet, fields: frozenset[str]) -> None:
        self.model, self.scenarios, self.reserves = model, scenarios, None
        try:
            if model.reads_reserve:
                require_path_free_reserves(model)
                self.reserves = ReversibleReserves(model, fields)
            self.formulas = InputPathFormulas(scenarios, varies := StrictDependence(model, fields))
            look_ups = self.reserves.look_ups if self.reserves else {}
            self.plan = PathPlan(
                with_path_ties(model, varies).with_amounts_changed(look_ups), scenarios, None
            )
            self.paths, self.input_tables = write_reversed_path_kernel(self.plan, self.formulas, False)
            self.reversed_tape = write_reversed_tape_kernel(self.plan, self.paths.layout, sorted(fields))
        except RecursionError:
            raise Uncompilable("a formula nests too deeply") from None
        self.tape = self.reversed_tape.kernel

    @cached_property
    def guarded_paths(self) -> PathKernel:
        """A slower path kernel for the same tapes, which passes over missing values that no life meets."""
        return write_reversed_path_kernel(self.plan, self.formulas, guarded=True)[0]


def reversed_kernels(model: Model, scenarios: ScenarioSet, fields: frozenset[str]) -> ReversedKernels:
    """The `ReversedKernels` of a model, which are written once however often it is resolved."""
    if (key := (model_identity(model), fields)) not in _kernels:
        try:
            _kernels[key] = ReversedKernels(model, scenarios, fields)
        except Uncompilable as error:
            _kernels[key] = error.with_traceback(None)
    kernels = _kernels[key]
    _forget_oldest(kernels)
    if isinstance(kernels, Uncompilable):
        raise Uncompilable(kernels.reason, kernels.formula)
    return kernels


def _forget_oldest(in_use: ReversedKernels | Uncompilable) -> None:
    """Drop the kernels that are too many, or that hold too many paths beside those `in_use`."""

    def tables(kernels: ReversedKernels | Uncompilable) -> set[Table]:
        return set() if isinstance(kernels, Uncompilable) else {table for table, _ in kernels.paths.tables}

    held = set[Table]()
    for age, (key, kernels) in enumerate(reversed(list(_kernels.items()))):
        held |= (own := tables(kernels) - tables(in_use))
        if age >= _MOST_RECENT or (own and sum(table.values.nbytes for table in held) > _MOST_BYTES):
            _kernels.pop(key, None)
