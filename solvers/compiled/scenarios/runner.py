"""Running the kernels for scenarios on a book, a few policies at a time and on all processors.

The tasks depend only on the book, and their results are added in order, so no figure depends on the number
of threads.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ....specs.arrays import Flags, Floats, Indices
from ....specs.model.expression import ENTRY, SCENARIO
from ....specs.model.operators import Table
from ....specs.model.paths import ScenarioSet
from ....specs.model.resolved import Model
from ...common.horizons import horizons
from ...common.results import add_flows
from ...common.scenario_results import ScenarioBook, ScenarioResults, ScenarioTotals
from ...common.state_graph import StateGraph
from ...common.tolerances import FADING_MASS, NEGLIGIBLE, TOLERANCE
from ...lowering.actions import Uncompilable
from ...lowering.path_formulas import reads_path
from ...lowering.path_plan import PathPlan
from ...lowering.regular_dates import regular_calendars
from ..kernels import KernelCall, Kernels, in_threads
from ..llvm.builder import WIDTH
from ..reserve_tables import COUNT, FIRST, ReserveTables
from .path_kernel import PathKernel, write_path_kernel
from .path_values import SIZES
from .records import RECORDS
from .tape_kernel import write_tape_kernel

_TASK = 256  # policies, whose tapes are played together and so share the cache of common formulas
_LONGEST = 300.0  # years from the valuation date, past which a policy is left to the general route
_LONGER_LIVES = 35.0  # years by which "life" is first extended, if mortality may improve along a path
ONE_CALL = np.zeros(1, dtype=np.intp)


class ScenarioKernels:
    """The two kernels of a model: for present values, and for cash flows too if there is a `frequency`.

    `reserves` tabulates those that its amounts read, or is None if they read none. It raises `Uncompilable`
    for a model whose scenarios must be valued one by one.
    """

    def __init__(self, model: Model, scenarios: ScenarioSet, frequency: float | None) -> None:
        self.model, self.scenarios, self.reserves = model, scenarios, None
        if model.reads_reserve:
            require_path_free_reserves(model)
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
        return {source.text for source in sources} | (self.reserves.texts() if self.reserves else set())


def require_path_free_reserves(model: Model) -> None:
    """Raise `Uncompilable` unless the reserves that a model reads are the same in all its scenarios."""
    for expr in (e for other in model.family[1:] for e in other.expressions() if reads_path(e)):
        raise Uncompilable("a reserve that is read depends on the path", expr)


def aligned_zeros(*shape: int) -> Floats:
    """Zeros that begin on a line of the processor's cache, so that no vector lies across two."""
    room = np.zeros(int(np.prod(shape)) + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + room.size - 8].reshape(shape)


def _by_row(table: Table, axis: int, width: int) -> Floats:
    """A table of paths by (row, scenario), with at least `width` scenarios. It is seldom a copy."""
    values = np.moveaxis(table.values, axis, -1).reshape(-1, table.values.shape[axis])
    lacking = width - values.shape[1]
    return np.pad(values, ((0, 0), (0, lacking)), mode="edge") if lacking > 0 else values


class Tapes(NamedTuple):
    """The tapes of some policies, the place at which each begins, and each policy's `ring` of the history."""

    numbers: Floats
    starts: Floats
    rings: Floats
    written: Flags

    @classmethod
    def of(cls, numbers: Floats, starts: Floats, arrears: Floats, written: Flags) -> "Tapes":
        """The tapes of policies that read a recursion at most so many steps in `arrears`."""
        # A step reads one row of the history while it writes the next.
        return cls(numbers, starts, 2 ** np.ceil(np.log2(arrears + 2)) - 1, written)


class _Sums(NamedTuple):
    """What a task gives: `means` by (column, policy), missing where a policy failed, and sums of the rest."""

    means: Floats
    totals: ScenarioTotals
    flows: Floats | None


class ScenarioRun:
    """A book's run through the kernels. No policy of it may have a move that is overdue.

    "life" is followed until nearly everyone should have left or, if `patient`, to the end of the paths.
    `cut_short` flags the policies for which the second is later.
    """

    most_room = 2_000_000  # numbers on the tapes of a task

    def __init__(self, kernels: ScenarioKernels, book: ScenarioBook, patient: bool = False) -> None:
        self.kernels, self.book, self.plan = kernels, book, kernels.plan
        self.count, self.columns = kernels.scenarios.count, len(self.plan.steps.payments)
        self.width = kernels.paths.width
        self.blocks, t = -(-self.count // self.width), book.queries.t
        self.groups = np.zeros(len(t), dtype=np.intp) if book.groups is None else book.groups
        end, self.horizon = horizons(kernels.model, book.policies, np.maximum(t, 0))
        if patient or any(reads_path(move.rate) for move in kernels.model.moves):
            further = _LONGEST - self.horizon + t if patient else _LONGER_LIVES
            self.horizon = self.horizon + np.where(np.isinf(end), further, 0)
        # For "life", those who outlast the paths must be as few as the reference engine would ignore.
        outlasts = np.isinf(end) & (self.horizon > t + kernels.scenarios.years)
        self.horizon = np.where(outlasts, t + kernels.scenarios.years, self.horizon)
        self.cut_short = np.isinf(end) & ~outlasts
        self.most_left = np.where(outlasts, NEGLIGIBLE, np.where(np.isinf(end), FADING_MASS, np.inf))
        self.years = np.maximum(self.horizon - t, 0)
        self.room = self._room_for_tapes()
        # The last block goes back over the one before it, so that it reads nothing past the end of a row.
        self.starts = np.minimum(np.arange(self.blocks) * self.width, max(self.count - self.width, 0))
        block = np.arange(self.count) // self.width
        self.lane_of = block * self.width + np.arange(self.count) - self.starts[block]
        self._path_call = self._with_paths(kernels.paths)

    def _room_for_tapes(self) -> Floats:
        """Estimate the numbers on each policy's tape. One that proves longer is written again."""
        plan, layout = self.plan, self.kernels.paths.layout
        dates = plan.dates_a_year
        a_year = dates * (layout.regular_dates if regular_calendars(plan.steps) else layout.dates).size
        a_year += 2 * layout.dates.size
        if plan.causes or plan.accruals:  # a step ends on each date, and maybe on each of the scenarios' too
            nodes = plan.nodes * (layout.between.size + layout.nodes.size)
            a_year += 2 * dates * (nodes + layout.between.size + layout.accrues.size)
        for recursion, records in layout.recursions.items():
            counts = [step.frequency for step in recursion.system.steps] if recursion.system else [3 * dates]
            a_year += sum(count * kind.size for count, kind in zip(counts, records.steps, strict=True))
        return np.asarray(np.ceil(a_year * (self.years + 1) + sum(kind.size for kind in layout.kinds)))

    def results(self) -> tuple[ScenarioResults, Flags]:
        """The results of the policies that the kernels can vouch for, and flags for the others."""
        model, size, payments = self.kernels.model, self.book.policies.size, list(self.plan.steps.payments)
        totals = ScenarioTotals.zeros(self.columns, self.count)
        results = ScenarioResults.empty(model, size, self.count)
        failed, tasks = np.ones(size, dtype=bool), list(self._tasks())
        for rows, sums in zip(tasks, in_threads(self._run, tasks) if tasks else (), strict=True):
            failed[rows] = np.isnan(sums.means).any(axis=0)
            results.means.payments[np.array(payments)[:, None], rows] = np.where(failed[rows], 0, sums.means)
            totals += sums.totals
            if sums.flows is not None:
                flows = np.zeros((len(model.payments), *sums.flows.shape[1:]))
                flows[payments] = sums.flows
                add_flows(results.flows, int(self.groups[rows[0]]), flows)
        results.means.horizon[~failed] = self.horizon[~failed]
        results.totals.rounded[payments] = totals.rounded
        results.totals.remainder[payments] = totals.remainder
        return results, failed

    def _tasks(self) -> Iterator[Indices]:
        """Yield policies of one group, with those together whose dates fall at the same times from today."""
        groups, phase = self.groups, np.round(self.book.queries.t * 12 % 1, 7) % 1
        order = np.lexsort((-self.years, phase, groups))
        order = order[self.years[order] <= _LONGEST + 1]
        for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            while len(rows):
                size = max(1, int(np.searchsorted(np.cumsum(self.room[rows[:_TASK]]), self.most_room)))
                yield rows[:size]
                rows = rows[size:]

    def _with_paths(self, paths: PathKernel) -> KernelCall:
        weights = self.kernels.scenarios.weights
        arrays: dict[str | int, Any] = {
            f"<paths {k}>": _by_row(*table, self.width) for k, table in enumerate(paths.tables)
        }
        shares, counted = np.zeros((2, self.blocks * self.width))
        shares[self.lane_of], counted[self.lane_of] = weights, 1
        arrays |= {
            "<block starts>": self.starts,
            "<scenario numbers>": np.minimum(self.starts[:, None] + np.arange(self.width), self.count - 1),
            "<scenario weights>": shares,
            "<flow weights>": counted if self.book.groups is None else shares,
        }
        return KernelCall(paths.source, TOLERANCE, ONE_CALL, arrays)

    def _slots_and_periods(self, rows: Indices) -> tuple[int, int]:
        years = float(self.years[rows].max()) + 1  # a claim may be paid up to a year after the horizon
        slots = (int(years * self.plan.dates_a_year) + 2) * self.plan.slots_a_date
        return slots, int(years * (self.plan.frequency or 0)) + 2

    def _run(self, rows: Indices) -> _Sums:
        slots, periods = self._slots_and_periods(rows)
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

    def _tape_inputs(
        self, rows: Indices, guarded: Flags, slots: int, periods: int, reserves: ReserveTables | None
    ) -> tuple[dict[str | int, Any], list[Floats]]:
        """The arrays and the further cells that the tape kernel reads."""
        policies, queries, *_ = self.book.select(rows)
        source, size, cells = self.kernels.tape, len(rows), []
        arrays: dict[str | int, Any] = dict([*policies.fields.items()])
        if reserves is not None:
            # The reserves read no path, but they are solved beside the model's own, which needs a scenario.
            in_first = policies.with_field(SCENARIO, np.zeros(size))
            records, first, count = reserves.tabulate(in_first, queries.t)
            arrays, cells = arrays | {FIRST: first + len(source.cells), COUNT: count}, [records]
        arrays |= {
            "<t>": queries.t,
            "<state>": queries.state,
            "<stage>": queries.stage,
            ENTRY: queries.entered,
        }
        arrays |= {"<horizon>": self.horizon[rows], "<most left>": self.most_left[rows]}
        arrays |= {"<slots>": np.full(size, slots), "<periods>": np.full(size, periods), "<guarded>": guarded}
        return arrays, cells

    def _tapes(self, rows: Indices, guarded: Flags, slots: int, periods: int) -> Tapes:
        arrays, cells = self._tape_inputs(rows, guarded, slots, periods, self.kernels.reserves)
        size = len(rows)
        call, room = KernelCall(self.kernels.tape, TOLERANCE, np.arange(size), arrays, cells), self.room[rows]
        length, arrears = np.zeros((2, size))
        for _ in range(2):  # the first try tells the room that is needed, if the guess was short
            starts, numbers = np.cumsum(room) - room, np.empty(int(room.sum()))
            own: dict[str | int, Floats] = {RECORDS: numbers, "<tape start>": starts, "<tape room>": room}
            call.run(np.argsort(room), {0: length, 1: arrears, **own})
            if not (length > room).any():
                break
            room = np.nan_to_num(length)
        return Tapes.of(numbers, starts, arrears, length <= room)

    def _path_arrays(
        self, tapes: Tapes, chosen: Indices, weights: Floats, slots: int, periods: int
    ) -> dict[str | int, Floats]:
        """The arrays that belong to one call of the path kernel."""
        paths, apart = self.kernels.paths, self.book.groups is None
        means = np.zeros((len(chosen), self.columns + 1, WIDTH))
        totals = aligned_zeros(self.blocks, self.columns, 2, self.width)
        flows = aligned_zeros(self.blocks if apart else 1, periods, self.columns, self.width)
        sizes = {"policies": len(chosen), "blocks": self.blocks, "flow stride": flows[0].size * apart}
        sizes |= {"cached": paths.cached, "tags": paths.tags, "carried": paths.layout.carried}
        sizes |= {"row length": max(self.count, self.width)}
        history = aligned_zeros(
            int(tapes.rings[chosen].max(initial=0)) + 2, paths.layout.carried or 1, self.width
        )
        history[0] = np.nan
        return {
            "<sizes>": np.array([sizes[name] for name in SIZES], dtype=float),
            RECORDS: tapes.numbers,
            "<tape starts>": tapes.starts[chosen],
            "<rings>": tapes.rings[chosen],
            "<weights>": np.array(weights, dtype=float),
            "<cache>": aligned_zeros(slots, paths.cached, self.width),
            "<tags>": np.zeros((slots, paths.tags)),
            "<history>": history,
            "<means>": means,
            "<totals>": totals,
            "<flows>": flows,
        }

    def _play(self, tapes: Tapes, chosen: Indices, weights: Floats, slots: int, periods: int) -> _Sums:
        periods *= self.plan.frequency is not None
        arrays, apart = self._path_arrays(tapes, chosen, weights, slots, periods), self.book.groups is None
        self._path_call.run(ONE_CALL, arrays)
        totals, flows = arrays["<totals>"], arrays["<flows>"]
        rounded, remainder = totals.transpose(2, 1, 0, 3).reshape(2, self.columns, -1)[..., self.lane_of]
        cash = None
        if periods and apart:
            cash = flows.transpose(2, 0, 3, 1).reshape(self.columns, -1, periods)[:, self.lane_of]
        elif periods:
            cash = flows[0].sum(axis=2).T
        return _Sums(self._vouched_means(arrays), ScenarioTotals(rounded, remainder), cash)

    def _vouched_means(self, arrays: dict[str | int, Floats]) -> Floats:
        """The means that the path kernel has given, by (column, policy); missing where they are in doubt."""
        values, error = np.split(arrays["<means>"].sum(axis=2).T, [self.columns])
        return np.where(error <= TOLERANCE * np.abs(values).max(axis=0), values, np.nan)
