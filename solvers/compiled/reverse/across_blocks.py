"""Derivatives where blocks lead to one another.

The ordinary kernels first tabulate the values on entering each block. The earlier blocks are then
differentiated, by the cells of those tables too. The weights of the cells say how many lives enter at each
time, and the later blocks are differentiated from there.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ....specs.arrays import Flags, Floats, Indices
from ....specs.model.expression import ENTRY, SAME_DATE, reads
from ...adjoint.formulas import Differentiation, of_formulas
from ...adjoint.results import Gradient
from ...adjoint.weighted_total import WeightedTotal
from ...common.evaluator import MeshEvaluator
from ...common.state_graph import Block
from ...lowering.actions import Uncompilable
from ...lowering.entry_formulas import table_field
from ...stay.entry_values import EntryGrid
from ..kernels import Kernels
from ..runner import forward_inputs, lane_order
from ..semi_markov import BlockBatch, values_across_blocks
from .runner import ADDED_CELLS, GradientRunner, LaneGradient
from .source import gradient_source
from .totals import START_WEIGHTS

_MOST_RETURNS = 300
_NEGLIGIBLE = 1e-10  # of all the lives that enter a state


def texts_across_blocks(kernels: Kernels, states: list[int], fields: frozenset[str]) -> set[str]:
    """The texts of all the kernels that differentiate the values of lives in these states."""
    graph, texts = kernels.graph, kernels.texts(states)
    waiting = list(dict.fromkeys((graph.block(state), False) for state in states))
    for block, entered in waiting:
        texts.add(gradient_source(graph, block, _with_scales(kernels, block, fields), entered).kernel.text)
        waiting += {(graph.block(state), True) for _, state in graph.exits(block)} - set(waiting)
    return texts


def _with_scales(kernels: Kernels, block: Block, fields: frozenset[str]) -> frozenset[str]:
    return fields | {table_field(state, "scale") for _, state in kernels.graph.exits(block)}


def gradient_across_blocks(total: WeightedTotal, kernels: Kernels) -> tuple[Gradient, Flags]:
    """Differentiate one query for each policy, in a model that reads no reserve, and flag those done."""
    gradient, done = Gradient(), np.zeros(total.policies.size, dtype=bool)

    def differentiate(rows: Indices, batch: BlockBatch, values: Floats) -> None:
        nonlocal gradient
        valued = ~np.isnan(values[0])
        own, undone = _BatchAdjoint(total.task, batch, total.payments).gradient(total.weights[rows] * valued)
        gradient += own.for_owners(rows, total.policies.size)
        done[rows] = valued & ~undone

    values_across_blocks(kernels, total.policies, total.queries, differentiate)
    return gradient, done


class _BatchAdjoint:
    """The derivatives of a batch whose tables of values on entry are complete."""

    def __init__(self, task: Differentiation, batch: BlockBatch, payments: Floats) -> None:
        self.task, self.batch, self.payments = task, batch, payments
        self.kernels, self.policies, self.graph = batch.kernels, batch.policies, batch.kernels.graph
        self.total, self.entering = Gradient(), dict[int, Floats]()
        for entry in batch.entries.values():
            later = self.graph.expressions(np.flatnonzero(self.graph.reach[entry.state]).tolist())
            shared = len(entry.groups.representatives) < self.policies.size
            if shared and task.fields & reads([*later, self.kernels.model.discount]):
                raise Uncompilable(
                    "policies share their values on entering a state, but not their derivatives"
                )

    def gradient(self, weights: Floats) -> tuple[Gradient, Flags]:
        """Return the gradient of the weighted values, and flags for the policies that are left out."""
        undone = np.zeros(self.policies.size, dtype=bool)
        for block, chosen in self.batch.starts_in.items():
            starts = self.batch.queries.select(chosen)
            outcome = self._run(block, False, starts.rows, forward_inputs(starts), weights[starts.rows])
            undone[starts.rows] = ~outcome.done
        so_far = dict.fromkeys(self.batch.entries, 0.0)
        for _ in range(_MOST_RETURNS):
            for state, entry in reversed(self.batch.entries.items()):
                masses = self.entering.pop(state, np.zeros(0))
                so_far[state] += (size := float(np.abs(masses).sum()))
                if size > _NEGLIGIBLE * so_far[state]:
                    self._from_entries(entry, masses, _NEGLIGIBLE * so_far[state])
            if not self.entering:
                return self._with_shifts_of_age(), undone
        raise Uncompilable("the lives that return to a state do not fade")

    def _from_entries(self, entry: EntryGrid, masses: Floats, negligible: float) -> None:
        """Differentiate a block from the times at which it is entered, with so many lives at each."""
        horizon = self.batch.horizon
        used = np.flatnonzero((masses != 0) & (entry.starts.t <= horizon[entry.starts.rows] + SAME_DATE))
        if not len(used):
            return
        if not self.kernels.goes_backward(entry.block, entered=True):
            starts, weights = entry.starts.select(used), masses[used]
            lost = np.abs(
                weights[~self._run(entry.block, True, starts.rows, forward_inputs(starts), weights).done]
            )
        else:
            used = used[np.lexsort((-entry.starts.t[used], entry.starts.rows[used]))]
            starts, weights = entry.starts.select(used), masses[used]
            first = np.flatnonzero(np.diff(starts.rows, prepend=-1))
            last, rows = np.append(first[1:], len(used)), starts.rows[first]
            # Each list has a spare place at either end, for the lanes that have no query on a turn.
            asked = {"<start t>": starts.t, "<start state>": starts.state, "<start stage>": starts.stage}
            arrays: dict[str | int, Any] = {
                n: np.pad(x, 1) for n, x in (asked | {START_WEIGHTS: weights}).items()
            }
            arrays |= {"<first>": first + 1, "<last>": last + 1, "<t>": starts.t[last - 1]}
            arrays |= {
                "<horizon>": horizon[rows],
                "<endless>": self.batch.endless[rows],
                ENTRY: starts.t[first],
            }
            done = self._run(entry.block, True, rows, arrays, np.ones(len(rows))).done
            lost = np.add.reduceat(np.abs(weights), first)[~done]
        if lost.sum() > negligible:
            raise Uncompilable("the kernel of a later state could not vouch for its derivatives")

    def _run(
        self, block: Block, entered: bool, rows: Indices, arrays: dict[str | int, Any], weights: Floats
    ) -> LaneGradient:
        """Differentiate some lanes of a block, and note the lives that they send on to other blocks."""
        source = gradient_source(
            self.graph, block, _with_scales(self.kernels, block, self.task.fields), entered
        )
        tables = {
            state: self.batch.tables[state][self.kernels.model.basis] for _, state in self.graph.exits(block)
        }
        cells, fields = [source.kernel.cells], dict(self.policies.fields)
        for table in tables.values():
            table.add_to(cells, fields)
        runner = GradientRunner(
            source,
            rows,
            dict([*fields.items(), *arrays.items()]),
            self.payments,
            cells[1:],
            self.kernels.tolerance,
        )
        outcome = runner.run(
            weights, lane_order(self.kernels, source.kernel, self.policies, rows, arrays["<t>"])
        )
        of_cells, first = outcome.gradient.cells.pop(ADDED_CELLS, np.zeros(0)), 0
        self.total += outcome.gradient.for_owners(rows, self.policies.size)
        for state, table in tables.items() if len(of_cells) else ():
            by_payment, first = table.transposed(of_cells[first : first + table.size]), first + table.size
            # Each payment's weight is its coefficient times the lives that enter.
            later = self.graph.payments_after(table.entry.block.states)
            coefficients = self.payments[list(later)] * np.isin(later, self.graph.payments_after([state]))
            if coefficients.any():
                masses = coefficients @ by_payment / (coefficients @ coefficients)
                self.entering[state] = self.entering.get(state, 0.0) + masses
        return outcome

    def _with_shifts_of_age(self) -> Gradient:
        """Lives of different ages that share a table scale it by a ratio of discount factors."""
        total, size, discount = self.total, self.policies.size, self.kernels.model.discount
        for state, entry in self.batch.entries.items():
            weights, groups = total.fields.pop(table_field(state, "scale"), None), entry.groups
            if weights is not None and groups.offset.any():
                rows = np.concatenate([np.arange(size), groups.representatives[groups.group_of]])
                read = MeshEvaluator(self.policies, rows, np.concatenate([np.zeros(size), groups.offset]))
                by_logarithm = np.concatenate([weights * groups.scale, -weights * groups.scale])
                total += of_formulas(self.task, read, [(discount, by_logarithm / read.full(discount))])
        return replace(
            total, fields={name: total.fields[name] for name in self.task.fields & total.fields.keys()}
        )
