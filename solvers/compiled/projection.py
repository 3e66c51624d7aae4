"""A book's cash flows and projected reserves, by the forward kernels of its blocks.

Lives that enter another block by a dated move become lanes of that block's kernel, each weighted by the mass
that arrives. Every lane counts its periods from its policy's valuation date.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.model.evaluation import Policies
from ...specs.model.expression import NEVER, SAME_DATE, TIME, Expr
from ..common.evaluator import MeshEvaluator
from ..common.horizons import approximate_ends
from ..common.problem import Queries
from ..common.results import CashFlowsByGroup, add_flows
from ..common.state_graph import Block, StateGraph
from ..lowering.actions import Uncompilable
from .cash_flows import period_rows
from .kernels import KernelCall, Kernels, in_threads
from .llvm.builder import WIDTH
from .reserve_tables import COUNT, FIRST, ReserveTables
from .runner import forward_inputs, lane_order

_TASK = 8192  # lanes. It is fixed, so that the order of addition does not depend on the number of processors
_MOST_SLOTS = 2_000_000  # for the arrivals, or the cells of the reserves, of one call
_SPARE_YEARS = 30.0  # past the approximate end of "life", in which there is still room for arrivals


@dataclass(frozen=True)
class _Lanes:
    """Lives in one block: where each starts, and its weight in the totals."""

    queries: Queries
    weights: Floats

    def select(self, chosen: Indices) -> "_Lanes":
        return _Lanes(self.queries.select(chosen), self.weights[chosen])


def _merged(parts: list[_Lanes]) -> _Lanes:
    """Lives that arrive in one state on one date, and at one stage of it, are one lane."""
    queries, weights = Queries.join([p.queries for p in parts]), np.concatenate([p.weights for p in parts])
    keys = (np.round(queries.t / SAME_DATE), queries.entered, queries.stage, queries.state, queries.rows)
    order = np.lexsort(keys)
    first = np.flatnonzero(np.any([np.diff(key[order], prepend=np.nan) != 0 for key in keys], axis=0))
    return _Lanes(queries.select(order[first]), np.add.reduceat(weights[order], first))


def blocks_in_order(kernels: Kernels, states: Indices) -> list[Block]:
    """The blocks that lives in these states can reach, each before those that it leads to."""
    graph = kernels.graph
    blocks = list(dict.fromkeys(graph.block(int(state)) for state in states if graph.can_pay[state]))
    for block in blocks:
        for _, state in graph.exits(block):
            if graph.reach[state, list(block.states)].any():
                raise Uncompilable("cash flows are asked for where a state that reads the stay is re-entered")
            blocks += [graph.block(state)] * (graph.block(state) not in blocks)
    return sorted(blocks, key=lambda block: -int(graph.reach[list(block.states)].any(axis=0).sum()))


class BookProjection:
    """Projects policies from one query each, with `frequency` periods a year.

    `groups` has each policy's group, as a whole number. After `run`, `flows` has the totals, `failed` the
    policies that a kernel could not vouch for, and `outputs` the values by (row, policy) if all is
    `in_one_block`: a row for each payment of the model, then the horizon.
    """

    def __init__(
        self, kernels: Kernels, policies: Policies, queries: Queries, groups: Indices, frequency: float
    ) -> None:
        self.reserves = ReserveTables(kernels) if kernels.model.reads_reserve else None
        if self.reserves is not None:
            kernels = Kernels(StateGraph([self.reserves.model]), kernels.tolerance)
        self.kernels, self.policies, self.queries = kernels, policies, queries
        self._cells: list[Floats] = []
        self.groups, self.frequency = groups, frequency
        self.blocks = blocks_in_order(kernels, np.flatnonzero(np.bincount(queries.state)))
        self.in_one_block = len(self.blocks) == 1 and not kernels.graph.exits(self.blocks[0])
        self.in_one_block &= self.reserves is None
        self.flows: CashFlowsByGroup = {}
        self.failed: Flags = np.zeros(policies.size, dtype=bool)
        self.outputs = np.zeros((len(kernels.model.payments) + 1, policies.size))

    def texts(self) -> set[str]:
        """The texts of the kernels that `run` needs."""
        sources = [
            self.kernels.source(block, self.kernels.model.basis, self.frequency) for block in self.blocks
        ]
        return {source.text for source in sources} | (self.reserves.texts() if self.reserves else set())

    def run(self, weights: Floats) -> None:
        """Add up the policies, each times its weight."""
        self.flows, lanes = {}, _Lanes(self.queries, weights)
        if self.in_one_block:
            self._run_lanes(self.blocks[0], lanes, None)
            return
        if self.reserves is not None:
            self._run_with_reserves(self.reserves, lanes.select(np.flatnonzero(weights)))
            return
        slots = sum(self._slots(block, self.queries) for block in self.blocks) + np.ones(len(weights))
        for chosen in _parts(slots):
            waiting = [lanes.select(chosen)]
            for block in self.blocks:
                # Blocks may share states, but a life is followed only by the block of the state it starts in.
                own = [state for state in block.states if self.kernels.graph.block(state) == block]
                inside = [p.select(np.flatnonzero(np.isin(p.queries.state, own))) for p in waiting]
                if any(len(part.weights) for part in inside):
                    waiting += self._run_block(block, _merged(inside))
        if (self.failed & (weights != 0)).any():  # its earlier blocks are in the totals already
            self.run(np.where(self.failed, 0.0, weights))

    def _run_with_reserves(self, reserves: ReserveTables, lanes: _Lanes) -> None:
        sizes = reserves.cells_needed(self.policies.select(lanes.queries.rows), lanes.queries.t)
        first, count = np.zeros((2, self.policies.size))
        self.policies = self.policies.with_field(FIRST, first).with_field(COUNT, count)
        source = self.kernels.source(self.blocks[0], self.kernels.model.basis, self.frequency)
        for chosen in _parts(sizes) if len(sizes) else ():
            some = lanes.select(chosen)
            rows = some.queries.rows
            cells, places, count[rows] = reserves.tabulate(self.policies.select(rows), some.queries.t)
            first[rows], self._cells = places + len(source.cells), [cells]
            self._run_lanes(self.blocks[0], some, np.zeros(len(rows)))

    def _run_block(self, block: Block, lanes: _Lanes) -> list[_Lanes]:
        """Gives the lives that go on to other blocks."""
        slots = self._slots(block, lanes.queries)
        return [
            arrived
            for chosen in _parts(slots)
            if (arrived := self._run_lanes(block, lanes.select(chosen), slots[chosen])) is not None
        ]

    def _slots(self, block: Block, queries: Queries) -> Floats:
        """For each lane, a bound on the number of its arrivals in other blocks."""
        read = MeshEvaluator(self.policies, queries.rows, queries.t, queries.entered)
        ends = np.broadcast_to(approximate_ends(self.kernels.model, self.policies), self.policies.size)
        slots = np.zeros(len(queries))

        def known(time: Expr) -> Floats:
            return read.full(NEVER if TIME in time.reads else time)

        for move, _ in self.kernels.graph.exits(block):
            years = np.fmin(known(move.until), ends[queries.rows] + _SPARE_YEARS) - queries.t
            dates = np.fmax(years, 0) * ((move.dates and move.dates.frequency) or 0) + 2
            slots += np.ceil(np.fmin(dates, _MOST_SLOTS)) * len(move.sources)
        return slots

    def _run_lanes(self, block: Block, lanes: _Lanes, slots: Floats | None) -> _Lanes | None:
        kernels, queries, basis = self.kernels, lanes.queries, self.kernels.model.basis
        source, payments = (
            kernels.source(block, basis, self.frequency),
            kernels.graph.payments_after(block.states),
        )
        outputs = self.outputs if slots is None else np.zeros((len(self.outputs), len(queries)))
        arrays: dict[str | int, Any] = forward_inputs(queries) | {"<origin>": self.queries.t[queries.rows]}
        arrays |= dict(enumerate(outputs[row] for row in (*payments, -1)))
        if slots is not None:
            arrivals = np.zeros((3, int(slots.sum())))
            arrays |= {"<arrival slots>": slots, "<first arrival>": np.cumsum(slots) - slots}
            arrays |= dict(zip(("<arrival t>", "<arrival mass>", "<arrival way>"), arrivals, strict=True))
        call = KernelCall(
            source,
            kernels.tolerance,
            queries.rows,
            dict([*self.policies.fields.items(), *arrays.items()]),
            self._cells,
        )
        in_order, groups = (
            lane_order(kernels, source, self.policies, queries.rows, queries.t),
            self.groups[queries.rows],
        )

        def add_up(task: Indices) -> Floats:
            task = task[in_order(task)]
            totals = np.zeros((period_rows(self.frequency), len(payments) + 1, WIDTH))
            call.run(task, {"<totals>": totals, "<weight>": np.append(lanes.weights[task], np.zeros(WIDTH))})
            years = np.fmax.reduce(outputs[-1, task] - arrays["<origin>"][task], initial=0)
            # Rows past the last horizon were never touched, and so take no memory.
            rows = totals[: int(min((years + 1) * self.frequency + 4, len(totals)))].sum(axis=2).T
            flows = np.zeros((len(outputs), rows.shape[1] - 1))
            flows[[*payments, -1]] = rows[:, 1:]
            # What is paid before the valuation date counts in the first period.
            flows[payments, 0] += rows[:-1, 0]
            return flows

        by_group = np.argsort(groups, kind="stable")
        members = np.split(by_group, np.flatnonzero(np.diff(groups[by_group])) + 1)
        tasks = [task for group in members for task in np.array_split(group, -(-len(group) // _TASK))]
        for task, flows in zip(tasks, in_threads(add_up, tasks), strict=True):
            add_flows(self.flows, int(groups[task[0]]), flows)
        self.failed[queries.rows[np.isnan(outputs[payments[0]])]] = True
        if slots is None or not len(listed := np.flatnonzero(arrivals[1])):
            return None
        lane, (t, mass, way) = (
            np.repeat(np.arange(len(slots)), slots.astype(np.intp))[listed],
            arrivals[:, listed],
        )
        state, stage = np.array(kernels.plans(block, basis, self.frequency)[0].ways_out())[
            way.astype(np.intp)
        ].T
        arrived = replace(queries.select(lane), t=t, state=state, entered=t, stage=stage + 1)
        return _Lanes(arrived, lanes.weights[lane] * mass)


def _parts(slots: Floats) -> list[Indices]:
    """Consecutive lanes, in parts whose slots fit in one call."""
    return np.split(np.arange(len(slots)), np.flatnonzero(np.diff(np.cumsum(slots) // _MOST_SLOTS)) + 1)
