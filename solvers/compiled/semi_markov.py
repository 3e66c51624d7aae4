"""Blocks that lead to one another, each solved by its own kernel on the grids that the reference engine uses.

The later blocks are valued first, from each time of entry on their grids. The earlier ones then read those
values, and their errors, from tables.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ZERO
from ..common.evaluator import MeshEvaluator
from ..common.halving import solve_by_halves
from ..common.horizons import horizons
from ..common.mesh import too_many_steps
from ..common.problem import Problem, Queries
from ..common.state_graph import Block
from ..lowering.entry_formulas import NODES
from ..stay.entry_grids import EntryGrids
from ..stay.entry_values import EntryGrid
from ..stay.policy_groups import entry_groups
from .entry_cache import cached_entry_values
from .entry_tables import EntryTable
from .kernels import Kernels
from .runner import BlockRunner

_BATCH_STARTS = 200_000  # of the entries
_COPIES_FOR_DERIVATIVES = 3  # of the memory that a batch takes, if it is differentiated too
_BATCH_POLICIES = 30_000
_MOST_YEARS = 40_000  # that the grids of a batch span, with some 60 starts in each
_FEWEST = 16  # policies, below which a batch that fails is not halved again
_REFINEMENTS = 3
_FEW_INACCURATE = 0.01  # of a batch, which NumPy values sooner than the grids are refined
_MOST_RETURNS = 300


def values_across_blocks(
    kernels: Kernels,
    policies: Policies,
    queries: Queries,
    then: "Callable[[Indices, BlockBatch, Floats], None] | None" = None,
) -> tuple[Floats, Floats]:
    """For one query for each policy: the values by (payment, policy) as at its time, and the horizons.

    Both are missing for a policy that the kernels cannot vouch for. If a state reads the stay, `then` is
    called with the rows of each batch, the batch and its values, while its tables are still held.
    """
    graph = kernels.graph
    outputs = np.full((len(kernels.model.payments) + 1, policies.size), np.nan)
    if not graph.reads_stay.any():
        # The values on entering a later block are shared, so then all the policies go in one batch.
        shares = any(graph.exits(graph.block(state)) for state in np.flatnonzero(graph.can_pay).tolist())
        for rows in np.array_split(
            np.arange(policies.size), 1 if shares else -(-policies.size // _BATCH_POLICIES)
        ):
            starts = queries.select_renumbered(rows)
            batch = BlockBatch(kernels, policies.select(rows), starts)
            outputs[:, rows[0] : rows[-1] + 1] = batch.refine_to_tolerance()
        return outputs[:-1], outputs[-1]
    group_of = entry_groups(graph, policies, np.maximum(queries.t, 0), queries.state)
    rows = np.lexsort((MeshEvaluator(policies).full(kernels.model.youngest or ZERO), group_of))
    begins = np.diff(group_of[rows], prepend=-1) != 0
    begins[::_BATCH_POLICIES] = True
    runs = np.append(np.flatnonzero(begins), policies.size)

    def value(chosen: Indices) -> int:
        """Value some policies, and give the work done."""
        batch = BlockBatch(kernels, policies.select(chosen), queries.select_renumbered(chosen))
        outputs[:, chosen] = values = batch.refine_to_tolerance()
        if then is not None:
            then(chosen, batch, values)
        return sum(len(entry.starts) for entry in batch.entries.values())

    done, size, budget = 0, 256, _BATCH_STARTS // (1 if then is None else _COPIES_FOR_DERIVATIVES)
    while done < len(runs) - 1:
        most = int(np.searchsorted(runs, runs[done] + _BATCH_POLICIES, side="right")) - 1
        last = min(done + size, most)
        batches = solve_by_halves(value, rows[runs[done] : runs[last]], _FEWEST)
        work = sum(outcome for _, outcome in batches if isinstance(outcome, int))
        size, done = int(np.clip((last - done) * budget / max(work, 1), 1, _BATCH_POLICIES)), last
    return outputs[:-1], outputs[-1]


class BlockBatch(EntryGrids):
    """Policies whose grids of entry times are laid out together."""

    def __init__(self, kernels: Kernels, policies: Policies, queries: Queries) -> None:
        self.policies, self.queries = policies, queries
        latest = np.maximum(queries.t, 0)
        end, self.horizon = horizons(kernels.model, policies, latest)
        self.endless = np.isinf(end)
        window = self.endless.astype(float) if self.endless.any() else None
        problem = Problem(
            kernels.model, kernels.graph, policies, self.horizon, window, tolerance=kernels.tolerance
        )
        super().__init__(problem, replace(queries, t=latest))
        self.kernels = Kernels(kernels.graph, max(self.tolerance / 30, kernels.tolerance))
        self.tables: dict[int, dict[str, EntryTable]] = {}

    def _entries(self) -> dict[int, EntryGrid]:
        entries = super()._entries()
        gridded = (entry.spans for entry in entries.values() if not entry.only_on_dates)
        years = sum((spans.end - spans.start).sum() for spans in gridded)
        if years > _MOST_YEARS and self.policies.size > _FEWEST:
            raise too_many_steps()
        return entries

    def refine_to_tolerance(self) -> Floats:
        """The values by (payment, policy) and then the horizons, missing where they are in doubt."""
        for _ in range(_REFINEMENTS):
            outputs, inaccurate = self._solve()
            few = inaccurate.mean() <= _FEW_INACCURATE
            if few or not sum(self._refine(entry, inaccurate) for entry in self.entries.values()):
                return outputs
        return self._solve()[0]

    def _runner(self, block: Block) -> BlockRunner:
        states = dict.fromkeys(state for _, state in self.kernels.graph.exits(block))
        return BlockRunner(
            self.kernels, block, self.policies, [a for s in states for a in self.tables[s].values()]
        )

    def _solve(self) -> tuple[Floats, Flags]:
        """The values, missing where they are in doubt; and the policies for which finer grids might do."""
        self._tabulate_entries()
        model, queries = self.kernels.model, self.queries
        outputs, error = np.zeros((len(model.payments), self.policies.size)), np.zeros(self.policies.size)
        for block, chosen in self.starts_in.items():
            runner, starts = self._runner(block), queries.select(chosen)
            if self.kernels.goes_backward(block, entered=False):
                by_basis, horizon = runner.backward(starts, patient=True)
                values = by_basis[model.basis] / runner.discounts(starts.rows, starts.t)[model.basis]
                # The errors of the bases that amounts read count too, each beside its own values.
                sizes = {basis: np.abs(x[:-1]).max(axis=0) + 1e-300 for basis, x in by_basis.items()}
                share = np.max([x[-1] / sizes[basis] for basis, x in by_basis.items()], axis=0)
                values[-1] = np.maximum(values[-1], share * np.abs(values[:-1]).max(axis=0))
            else:
                values, horizon = runner.forward(starts, model.basis)
            outputs[np.array(runner.payments)[:, None], starts.rows] = values[:-1]
            error[chosen] = values[-1]
            self._extend_horizons(starts.rows, horizon)
        allowed = 3 * self.tolerance * np.abs(outputs).max(axis=0)
        return np.where(error <= allowed, np.vstack([outputs, self.horizon]), np.nan), error > allowed

    def _extend_horizons(self, rows: Indices, horizon: Floats) -> None:
        self.horizon = self.horizon.copy()
        self.horizon[rows] = np.where(
            self.endless[rows], np.fmax(self.horizon[rows], horizon), self.horizon[rows]
        )

    def _tabulate_entries(self) -> None:
        """Finds the values on entering each state; over and over, if one can be entered again."""
        graph = self.kernels.graph
        guesses = len(self.entries) if self.returns and not self.tables else 0  # a coarser grid's will do
        for state, entry in self.entries.items() if guesses else ():
            nothing = np.zeros((len(graph.payments_after(entry.block.states)) + 1, len(entry.starts)))
            self.tables[state] = {m.basis: EntryTable(entry, m.basis, nothing, True) for m in graph.models}
        for turn in range(_MOST_RETURNS):
            settled = True
            for state, entry in self.entries.items():
                guess = turn < guesses
                outputs = {
                    basis: EntryTable(entry, basis, x, guess) for basis, x in self._values(entry).items()
                }
                for basis, now in outputs.items() if self.returns else ():
                    settled &= turn > guesses and now.is_like(self.tables[state][basis], self.tolerance)
                self.tables[state] = outputs
            if settled:
                return
        raise ThieleError("the values on entering the states do not settle.")

    def _values(self, entry: EntryGrid) -> dict[str, Floats]:
        """By basis, discounted."""
        runner, starts, groups = self._runner(entry.block), entry.starts, entry.groups
        bases = [model.basis for model in self.kernels.graph.models]
        if not len(starts):
            return dict.fromkeys(bases, np.zeros((len(runner.payments) + 1, 0)))
        if self.kernels.goes_backward(entry.block, entered=True):
            outputs, horizon = runner.backward(starts, patient=False)
        else:
            outputs = {}
            for basis, discount in reversed(runner.discounts(starts.rows, starts.t).items()):
                solve = partial(runner.forward, basis=basis)
                values, horizon = cached_entry_values(entry, self.kernels.tolerance, solve)
                outputs[basis] = values * discount
        latest = np.zeros(len(groups.representatives))
        np.fmax.at(latest, groups.group_of[starts.rows], horizon)
        self._extend_horizons(np.arange(self.policies.size), latest[groups.group_of] - groups.offset)
        return outputs

    def _refine(self, entry: EntryGrid, inaccurate: Flags) -> bool:
        """Refine a grid where it is too coarse for the `inaccurate` policies. Says whether it has changed."""
        steps, wanted = ~entry.grid.last, np.zeros(len(entry.spans), dtype=bool)
        wanted[entry.groups.group_of[inaccurate]] = True
        span, excess = entry.grid.span[steps], np.zeros(len(entry.grid))
        for table in self.tables[entry.state].values():
            size = np.abs(entry.by_step(table.values[:-1])).max(axis=(0, 2), initial=0)
            allowed = self.tolerance * (size + 1e-3 * table.largest[span]) + 1e-300
            excess[steps] = np.maximum(excess[steps], wanted[span] * table.roughness / allowed)
        if len(entry.rule) < NODES and entry.add_nodes(excess > 1):
            return True
        parts = np.clip(np.ceil(1.2 * excess ** (1 / 7)), 2, 4).astype(np.intp)
        if changed := bool((excess > 1).any()):
            entry.split(np.where(excess > 1, parts, 1))
        return changed
