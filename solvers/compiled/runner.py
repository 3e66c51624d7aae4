"""The values of lives that start in one block, by its forward or its backward kernel."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ENTRY, SAME_DATE
from ..common.evaluator import MeshEvaluator
from ..common.horizons import TAIL_WINDOWS, approximate_ends, horizons
from ..common.problem import Queries
from ..common.state_graph import Block
from ..common.tolerances import KERNEL_OVERFLOW, NEAR_UNDERFLOW, TOLERANCE
from .entry_tables import EntryTable
from .kernels import KernelCall, Kernels
from .memory import sparse_zeros
from .reserves import UNKNOWN_BEYOND
from .source import KernelSource

_WINDOW = 10.0  # years by which the first horizon for "life" is extended, to see what lies beyond it
_DOUBLINGS = 3
_SAMPLE = 16  # queries


def forward_inputs(queries: Queries) -> dict[str | int, Any]:
    """The arrays from which a forward kernel's lanes start, one lane for each query."""
    return {"<t>": queries.t, "<state>": queries.state, "<stage>": queries.stage, ENTRY: queries.entered}


def lane_order(
    kernels: Kernels, source: KernelSource, policies: Policies, rows: Indices, t: Floats
) -> Callable[[slice | Indices], Indices]:
    """A function that sorts some lanes, which start at `t`, so that those of a batch seldom wait for each
    other.
    """
    model = kernels.model
    ends, by_age = approximate_ends(model, policies), source.integrates and model.youngest is not None
    ages = MeshEvaluator(policies).full(model.youngest) if by_age and model.youngest else None

    def in_order(lanes: slice | Indices) -> Indices:
        start = np.maximum(t[lanes], 0)
        with np.errstate(invalid="ignore"):
            months = (12 * ((ends[rows[lanes]] if np.ndim(ends) else ends) - start) + 0.5).astype(np.int32)
            key = months.clip(0, 5000).astype(np.uint16)
            if ages is None:
                # For a policy that has yet to begin, the wait sets the month in which the curve steps.
                wait = (12 * (start - t[lanes]) + 0.5).astype(np.uint16)
                return np.argsort(key * 13 + (wait + 11) % 12 + (wait > 0), kind="stable")
            # An equation's steps end on anniversaries too, and are shorter for older lives.
            month = (12 * start + 0.5).astype(np.uint16) % 12
            return np.lexsort([(ages[rows[lanes]] + start).astype(np.uint8), key * 12 + month])

    return in_order


@dataclass
class BlockRunner:
    """Runs the kernels of one block. `later` has the values on entering the blocks that follow it.

    Values are by (row, query). They have a row for each of `payments`, those that can follow the block, and
    then one for their error. They are missing where the kernel cannot vouch for them.
    """

    kernels: Kernels
    block: Block
    policies: Policies
    later: Iterable[EntryTable] = ()

    def __post_init__(self) -> None:
        self.payments = self.kernels.graph.payments_after(self.block.states)
        self.width = len(self.payments) + bool(self.kernels.graph.exits(self.block))

    def _run(self, source: KernelSource, rows: Indices, arrays: dict[str | int, Any]) -> None:
        cells, fields = [source.cells], dict(self.policies.fields)
        for table in self.later:
            table.add_to(cells, fields)
        call = KernelCall(
            source, self.kernels.tolerance, rows, dict([*fields.items(), *arrays.items()]), cells[1:]
        )
        call.run_all(len(rows), lane_order(self.kernels, source, self.policies, rows, arrays["<t>"]))

    def forward(self, queries: Queries, basis: str) -> tuple[Floats, Floats]:
        """The values on a basis, each as at its own time; and the horizon of each query."""
        outputs = sparse_zeros(len(self.payments) + 2, len(queries))
        arrays = forward_inputs(queries) | dict(enumerate([*outputs[: self.width], outputs[-1]]))
        self._run(self.kernels.source(self.block, basis), queries.rows, arrays)
        return outputs[:-1], outputs[-1]

    def backward(self, queries: Queries, patient: bool) -> tuple[dict[str, Floats], Floats]:
        """The discounted values by basis, and the horizon of each query.

        A term of "life" is valued to two horizons, and if `patient` to further ones until they agree. One
        horizon is enough if nothing depends on what lies beyond it.
        """
        model, t, count = self.kernels.model, np.maximum(queries.t, 0), len(self.payments)
        latest = np.zeros(self.policies.size)
        np.maximum.at(latest, queries.rows, t)
        end, horizon = horizons(model, self.policies, latest)
        endless = np.isinf(end)
        outputs, final = self._first_values(queries, horizon, endless, patient)
        unsettled, further = np.flatnonzero(~final), np.full(len(horizon), _WINDOW)
        tail = np.zeros(outputs[:, 0].shape)
        for _ in range(1 + _DOUBLINGS * patient):
            if not len(unsettled):
                break
            rows = np.unique(queries.rows[unsettled])
            horizon[rows] += further[rows]
            longer = self._to_horizon(queries.select(unsettled), horizon, endless)
            size = np.abs(longer[:, :count]).max(axis=1)
            added = np.abs(longer - outputs[..., unsettled])[:, :count].max(axis=1)
            # The last years need many steps, whose estimated errors count in full though few lives meet them.
            longer[:, -1] = np.minimum(longer[:, -1], outputs[:, -1, unsettled] + added)
            # Lives that are left at the horizon might be owed anything.
            discounts = self.discounts(queries.rows[unsettled], t[unsettled])
            left = longer[:, -2] / np.array(list(discounts.values()))
            left = np.where((size == 0) & (left > TOLERANCE / 10), np.nan, left)
            tail[:, unsettled] = TAIL_WINDOWS * added + 10 * left * size
            outputs[..., unsettled], further = longer, horizon - latest
            unsettled = unsettled[(tail[:, unsettled] > self.kernels.tolerance * size).any(axis=0)]
        values = outputs[:, : count + 1]
        values[:, count] = outputs[:, count : self.width].sum(axis=1) + outputs[:, -1] + tail
        values[..., ~(np.abs(values).max(axis=(0, 1)) < KERNEL_OVERFLOW)] = np.nan
        bases = (member.basis for member in self.kernels.graph.models)
        return dict(zip(bases, values, strict=True)), horizon[queries.rows]

    def _first_values(
        self, queries: Queries, horizon: Floats, endless: Flags, patient: bool
    ) -> tuple[Floats, Flags]:
        """The outputs to the first horizon, and the queries for which no later horizon could change them.

        If the values are missing at the horizon and yet known at a query, all lives have left in between,
        as at the end of a life table. A few queries tell whether that is worth trying.
        """
        for_life = endless[queries.rows]
        sample, unknown = (
            queries.select(np.flatnonzero(for_life)[:_SAMPLE]),
            np.where(endless, UNKNOWN_BEYOND, 0.0),
        )
        if not (patient and len(sample)) or np.isnan(self._to_horizon(sample, horizon, unknown)[0, 0]).all():
            return self._to_horizon(queries, horizon, endless), ~for_life
        outputs = self._to_horizon(queries, horizon, unknown)
        final = ~for_life | ~np.isnan(outputs).any(axis=(0, 1))
        outputs[..., ~final] = self._to_horizon(queries.select(np.flatnonzero(~final)), horizon, endless)
        return outputs, final

    def discounts(self, rows: Indices, t: Floats) -> dict[str, Floats]:
        """By basis, the discount factor of these policies at these times; missing where it is out
        of range.
        """
        read = MeshEvaluator(self.policies, rows, t)
        factors = {model.basis: read.full(model.discount) for model in self.kernels.graph.models}
        return {
            basis: np.where((factor > NEAR_UNDERFLOW) & (factor < 1 / NEAR_UNDERFLOW), factor, np.nan)
            for basis, factor in factors.items()
        }

    def _to_horizon(self, queries: Queries, horizon: Floats, endless: Flags | Floats) -> Floats:
        """The kernel's outputs by (basis, output, query). Queries share a lane unless their stays differ."""
        bases, t = len(self.kernels.graph.models), np.maximum(queries.t, 0)
        due = np.flatnonzero(t <= horizon[queries.rows] + SAME_DATE)
        if not len(due):
            return np.zeros((bases, self.width + 2, len(queries)))
        if not (np.diff(queries.rows[due]) > 0).all():
            due = due[np.lexsort((-t[due], queries.rows[due]))]
        first = np.flatnonzero((np.diff(queries.rows[due], prepend=-1) != 0) | self.block.reads_stay)
        last, rows = np.append(first[1:], len(due)), queries.rows[due[first]]
        # Each list has a spare place at either end, for the lanes that have no query on a turn.
        outputs, settled = np.full((bases * (self.width + 2), len(due) + 2), np.nan), np.empty(len(rows))
        arrays: dict[str | int, Any] = dict(enumerate([*outputs, settled]))
        asked = {"<start t>": t, "<start state>": queries.state, "<start stage>": queries.stage}
        arrays |= {name: np.pad(values[due], 1) for name, values in asked.items()}
        arrays |= {"<first>": first + 1, "<last>": last + 1, "<t>": t[due[last - 1]]}
        arrays |= {"<horizon>": horizon[rows], "<endless>": endless[rows], ENTRY: queries.entered[due[first]]}
        self._run(self.kernels.source(self.block, None), rows, arrays)
        outputs[:, 1 + np.flatnonzero(np.repeat(np.isnan(settled), last - first))] = np.nan
        if len(due) == len(queries) and (np.diff(due) > 0).all():
            return outputs[:, 1:-1].reshape(bases, -1, len(due))
        by_query = np.zeros((len(outputs), len(queries)))
        by_query[:, due] = outputs[:, 1:-1]
        return by_query.reshape(bases, -1, len(queries))
