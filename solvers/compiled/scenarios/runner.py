"""Running the kernels for scenarios on a book, a few policies at a time and on all processors.

The tasks depend only on the book, and their results are added in order, so no figure depends on the number
of threads.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ....specs.arrays import Flags, Floats, Indices
from ....specs.model.expression import ENTRY, SCENARIO
from ....specs.model.operators import Table
from ....specs.model.paths import ScenarioSet
from ....specs.model.resolved import Model
from ...common.horizons import horizons
from ...common.results import PresentValues, add_flows
from ...common.scenario_results import ScenarioBook, ScenarioResults, ScenarioTotals
from ...common.state_graph import StateGraph
from ...common.tolerances import FADING_MASS, NEGLIGIBLE, TOLERANCE
from ...lowering.actions import Uncompilable
from ...lowering.path_formulas import reads_path
from ...lowering.path_plan import PathPlan
from ..kernels import KernelCall, Kernels, in_threads
from ..llvm.builder import WIDTH
from ..reserve_tables import COUNT, FIRST, ReserveTables
from .path_kernel import write_path_kernel
from .path_values import BLOCK, SIZES
from .tape_kernel import write_tape_kernel

_TASK = 256  # policies, whose tapes are played together and so share the cache of common formulas
_MOST_ROOM = 4_000_000  # numbers on the tapes of a task
_LONGEST = 300.0  # years from the valuation date, past which a policy is left to the general route
_ONE_CALL = np.zeros(1, dtype=np.intp)
_blocked: "WeakKeyDictionary[Table, dict[int, Floats]]" = WeakKeyDictionary()


class ScenarioKernels:
    """The two kernels of a model: for present values, and for cash flows too if there is a `frequency`.

    `reserves` tabulates those that its amounts read, or is None if they read none. It raises `Uncompilable`
    for a model whose scenarios must be valued one by one.
    """

    def __init__(self, model: Model, scenarios: ScenarioSet, frequency: float | None) -> None:
        self.model, self.scenarios, self.reserves = model, scenarios, None
        if model.reads_reserve:
            for expr in (e for other in model.family[1:] for e in other.expressions() if reads_path(e)):
                raise Uncompilable("a reserve that is read depends on the path", expr)
            self.reserves = ReserveTables(Kernels(StateGraph(model.family, split_blocks=False), TOLERANCE))
        try:
            self.plan = PathPlan(self.reserves.model if self.reserves else model, scenarios, frequency)
            self.paths = write_path_kernel(self.plan)
            self.tape = write_tape_kernel(self.plan, self.paths.layout)
        except RecursionError:
            raise Uncompilable("a formula nests too deeply") from None

    def texts(self) -> set[str]:
        """The texts of all the kernels that a run needs."""
        sources = [self.paths.source, self.tape]
        sources += [self.reserves.kernels.source(self.reserves.block, None)] if self.reserves else []
        return {source.text for source in sources}


def _aligned_zeros(*shape: int) -> Floats:
    """Zeros that begin on a line of the processor's cache, so that no vector lies across two."""
    room = np.zeros(int(np.prod(shape)) + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + room.size - 8].reshape(shape)


def _in_blocks(values: Floats, padding: float | None = None) -> Floats:
    """Lay out an array by (row, scenario) as (block, row, scenario), with a last row that is missing.

    The last block is filled up with `padding`, or with copies of the last scenario.
    """
    blocks = _aligned_zeros(-(-values.shape[1] // BLOCK), len(values) + 1, BLOCK)
    for number, block in enumerate(blocks):
        part = values[:, number * BLOCK : (number + 1) * BLOCK]
        block[:-1, : part.shape[1]] = part
        block[:-1, part.shape[1] :] = part[:, -1:] if padding is None else padding
    blocks[:, -1] = np.nan
    return blocks


def _table_in_blocks(table: Table, axis: int) -> Floats:
    if axis not in (layouts := _blocked.setdefault(table, {})):
        layouts[axis] = _in_blocks(np.moveaxis(table.values, axis, -1).reshape(-1, table.values.shape[axis]))
    return layouts[axis]


class _Tapes(NamedTuple):
    """The tapes of some policies, the place at which each begins, and each policy's `ring` of the history."""

    numbers: Floats
    starts: Floats
    rings: Floats
    written: Flags


class _Sums(NamedTuple):
    """What a task gives: `means` by (column, policy), missing where a policy failed, and sums of the rest."""

    means: Floats
    totals: ScenarioTotals
    flows: Floats | None


class ScenarioRun:
    """A book's run through the kernels. No policy of it may have a move that is overdue."""

    def __init__(self, kernels: ScenarioKernels, book: ScenarioBook) -> None:
        self.kernels, self.book, self.plan = kernels, book, kernels.plan
        self.count, self.columns = kernels.scenarios.count, len(self.plan.steps.payments)
        self.blocks, t = -(-self.count // BLOCK), book.queries.t
        end, self.horizon = horizons(kernels.model, book.policies, np.maximum(t, 0))
        # For "life", those who outlast the paths must be as few as the reference engine would ignore.
        outlasts = np.isinf(end) & (self.horizon > t + kernels.scenarios.years)
        self.horizon = np.where(outlasts, t + kernels.scenarios.years, self.horizon)
        self.most_left = np.where(outlasts, NEGLIGIBLE, np.where(np.isinf(end), FADING_MASS, np.inf))
        self.years = np.maximum(self.horizon - t, 0)
        sizes = sum(kind.size for kind in kernels.paths.layout.kinds)
        self.room = np.ceil(sizes * (self.years + 1) * self.plan.slots_a_year)
        self._path_call = self._with_paths()

    def results(self) -> tuple[ScenarioResults, Flags]:
        """The results of the policies that the kernels can vouch for, and flags for those that they
        cannot.
        """
        model, size, payments = self.kernels.model, self.book.policies.size, list(self.plan.steps.payments)
        means, totals = PresentValues.empty(model, size, size), ScenarioTotals.zeros(self.columns, self.count)
        results = ScenarioResults(means, ScenarioTotals.zeros(len(model.payments), self.count))
        failed, tasks = np.ones(size, dtype=bool), list(self._tasks())
        for rows, sums in zip(tasks, in_threads(self._run, tasks) if tasks else (), strict=True):
            failed[rows] = np.isnan(sums.means).any(axis=0)
            means.payments[np.array(payments)[:, None], rows] = np.where(failed[rows], 0, sums.means)
            totals += sums.totals
            if sums.flows is not None:
                flows = np.zeros((len(model.payments), *sums.flows.shape[1:]))
                flows[payments] = sums.flows
                add_flows(
                    results.flows, 0 if self.book.groups is None else int(self.book.groups[rows[0]]), flows
                )
        means.horizon[~failed] = self.horizon[~failed]
        results.totals.rounded[payments], results.totals.remainder[payments] = (
            totals.rounded,
            totals.remainder,
        )
        return results, failed

    def _tasks(self) -> Iterator[Indices]:
        """Yield policies of one group, with those together whose dates fall at the same times from today."""
        groups = np.zeros(len(self.years), dtype=np.intp) if self.book.groups is None else self.book.groups
        phase = np.round(self.book.queries.t * 12 % 1, 7) % 1
        order = np.lexsort((-self.years, phase, groups))
        order = order[self.years[order] <= _LONGEST]
        for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            while len(rows):
                size = max(1, int(np.searchsorted(np.cumsum(self.room[rows[:_TASK]]), _MOST_ROOM)))
                yield rows[:size]
                rows = rows[size:]

    def _with_paths(self) -> KernelCall:
        paths, weights = self.kernels.paths, self.kernels.scenarios.weights
        tables = [_table_in_blocks(table, axis) for table, axis in paths.tables]

        def by_scenario(values: Floats, padding: float | None) -> Floats:
            return np.ascontiguousarray(_in_blocks(values[None], padding)[:, 0])

        arrays: dict[str | int, Any] = {f"<paths {number}>": table for number, table in enumerate(tables)}
        arrays |= {
            "<table rows>": [table.shape[1] for table in tables],
            "<block numbers>": np.arange(self.blocks) + 1,  # so that a tag of 0 belongs to no block
            "<scenario numbers>": by_scenario(np.arange(self.count, dtype=float), None),
            "<scenario weights>": by_scenario(weights, 0),
            "<flow weights>": by_scenario(np.ones(self.count) if self.book.groups is None else weights, 0),
        }
        return KernelCall(paths.source, TOLERANCE, _ONE_CALL, arrays)

    def _run(self, rows: Indices) -> _Sums:
        years = float(self.years[rows].max()) + 1  # a claim may be paid up to a year after the horizon
        slots, periods = int(years * self.plan.slots_a_year) + 2, int(years * (self.plan.frequency or 0)) + 2
        means, going = np.full((self.columns, len(rows)), np.nan), np.ones(len(rows), dtype=bool)
        guarded = ~going
        with np.errstate(all="ignore"):
            while True:
                tapes = self._tapes(rows, guarded, slots, periods)
                chosen = np.flatnonzero(going & tapes.written)
                sums = self._play(tapes, chosen, self.book.weights[rows[chosen]], slots, periods)
                if not len(failed := chosen[np.isnan(sums.means).any(axis=0)]):
                    means[:, chosen] = sums.means
                    return sums._replace(means=means)
                # These have spoilt the sums. A missing value that no life meets is harmless once guarded.
                going[failed], guarded[failed] = ~guarded[failed], True

    def _tapes(self, rows: Indices, guarded: Flags, slots: int, periods: int) -> _Tapes:
        policies, queries, *_ = self.book.select(rows)
        source, size, cells = self.kernels.tape, len(rows), []
        arrays: dict[str | int, Any] = dict([*policies.fields.items()])
        if self.kernels.reserves is not None:
            # The reserves read no path, but they are solved beside the model's own, which needs a scenario.
            in_first = policies.with_field(SCENARIO, np.zeros(size))
            records, first, count = self.kernels.reserves.tabulate(in_first, queries.t, self.horizon[rows])
            arrays, cells = arrays | {FIRST: first + len(source.cells), COUNT: count}, [records]
        arrays |= {
            "<t>": queries.t,
            "<state>": queries.state,
            "<stage>": queries.stage,
            ENTRY: queries.entered,
        }
        arrays |= {"<horizon>": self.horizon[rows], "<most left>": self.most_left[rows]}
        arrays |= {"<slots>": np.full(size, slots), "<periods>": np.full(size, periods), "<guarded>": guarded}
        call, room = KernelCall(source, TOLERANCE, np.arange(size), arrays, cells), self.room[rows]
        length, arrears = np.zeros((2, size))
        for _ in range(2):  # the first try tells the room that is needed, if the guess was short
            starts, numbers = np.cumsum(room) - room, np.empty(int(room.sum()))
            own: dict[str | int, Floats] = {"<tape>": numbers, "<tape start>": starts, "<tape room>": room}
            call.run(np.argsort(room), {0: length, 1: arrears, **own})
            if not (length > room).any():
                break
            room = np.nan_to_num(length)
        # A step reads one row of the history while it writes the next.
        return _Tapes(numbers, starts, 2 ** np.ceil(np.log2(arrears + 2)) - 1, length <= room)

    def _play(self, tapes: _Tapes, chosen: Indices, weights: Floats, slots: int, periods: int) -> _Sums:
        paths, apart = self.kernels.paths, self.book.groups is None
        means = np.zeros((len(chosen), self.columns, WIDTH))
        totals = _aligned_zeros(self.blocks, self.columns, 2, BLOCK)
        periods *= self.plan.frequency is not None
        flows = _aligned_zeros(self.blocks if apart else 1, periods, self.columns, BLOCK)
        sizes = {"policies": len(chosen), "blocks": self.blocks, "flow stride": flows[0].size * apart}
        sizes |= {"cached": paths.cached, "tags": paths.tags, "carried": paths.layout.carried}
        history = _aligned_zeros(int(tapes.rings[chosen].max(initial=0)) + 2, paths.layout.carried, BLOCK)
        history[0] = np.nan
        arrays: dict[str | int, Floats] = {
            "<sizes>": np.array([sizes[name] for name in SIZES], dtype=float),
            "<tape>": tapes.numbers,
            "<tape starts>": tapes.starts[chosen],
            "<rings>": tapes.rings[chosen],
            "<weights>": np.array(weights, dtype=float),
            "<cache>": _aligned_zeros(slots, paths.cached, BLOCK),
            "<tags>": np.zeros((slots, paths.tags)),
            "<history>": history,
            "<means>": means,
            "<totals>": totals,
            "<flows>": flows,
        }
        self._path_call.run(_ONE_CALL, arrays)
        rounded, remainder = totals.transpose(2, 1, 0, 3).reshape(2, self.columns, -1)[..., : self.count]
        cash = None
        if periods and apart:
            cash = flows.transpose(2, 0, 3, 1).reshape(self.columns, -1, periods)[:, : self.count]
        elif periods:
            cash = flows[0].sum(axis=2).T
        return _Sums(means.sum(axis=2).T, ScenarioTotals(rounded, remainder), cash)
