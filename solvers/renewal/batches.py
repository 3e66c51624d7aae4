"""Renewal equations for many starts: in batches that fit in memory, on grids as fine as each needs."""

from dataclasses import replace

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ...specs.errors import ThieleError
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ENTRY, SAME_DATE, TIME, reads
from ..common.problem import Queries
from ..common.run_stats import progress
from .grids import TooLarge, keep_freed_memory
from .plan import RenewalPlan
from .solver import Fineness, RenewalSolver

# Of the largest present value, the most that the estimated error may be. The estimate is of a lower order's.
_TOLERANCE = 2e-10
_TOLERANCE_WITH_RETURNS = 5e-7
_NEGLIGIBLE = 1e-13  # a discounted chance of outliving the horizon of a "life" term
_YEARS_CHECKED = 2  # at the end of such a horizon, which must add nothing
# Tried in turn. Those that are not resolved are much quicker, but suit only the tolerance with returns.
_QUICK = (Fineness(2, 1, False), Fineness(3, 1, False), Fineness(2, 12, False))
_RESOLVED = (Fineness(2, 1, True), Fineness(4, 1, True), Fineness(4, 4, True), Fineness(5, 12, True))
_BATCH = 72  # policies: enough to spread the overhead, and few enough for the processor's cache


class Batches:
    """Parts the starts into batches that fit in memory, and tries finer grids on those that need them."""

    _keeps_values_on_dates = False

    def __init__(
        self,
        plan: RenewalPlan,
        policies: Policies,
        starts: Queries,
        horizon: Floats,
        endless: Flags,
        discount: Floats,
    ) -> None:
        self.plan, self.policies, self.starts = plan, policies, starts
        self.horizon, self.endless, self.discount = horizon.copy(), endless, discount
        self.tolerance = _TOLERANCE_WITH_RETURNS if plan.has_returns else _TOLERANCE
        self._size = _BATCH

    def values(self) -> Floats:
        """The discounted values by (payment, start), missing where no attempt was accurate enough."""
        keep_freed_memory()
        plan, starts = self.plan, self.starts
        values = np.zeros((len(plan.model.payments), len(starts)))
        due = plan.graph.can_pay[starts.state] & (starts.t <= self.horizon[starts.rows] + SAME_DATE)
        pending = self._in_order(np.flatnonzero(due))
        values[:, pending] = np.nan
        quick = self.tolerance >= _TOLERANCE_WITH_RETURNS and plan.has_plain_entries
        # Past a jump in time, two orders can agree on coarse steps and both be wrong.
        quick = quick and not any(spell.jumps_in_time for spell in plan.spells.values())
        for fineness in _QUICK * quick + _RESOLVED:
            bounds = np.append(np.flatnonzero(np.diff(starts.rows[pending], prepend=-1)), len(pending))
            rough, done = [pending[:0]], 0
            while done < len(bounds) - 1:
                last = min(done + self._size, len(bounds) - 1)
                rough.append(self._attempt(pending[bounds[done] : bounds[last]], fineness, values))
                done = last
                progress(done, len(bounds) - 1, "by renewal equations")
            pending = np.concatenate(rough)
        return values

    def _in_order(self, chosen: Indices) -> Indices:
        """The starts by policy, with those together that can share kernels and have as many years to run."""
        spells, starts, rows = self.plan.spells.values(), self.starts, self.starts.rows[chosen]
        in_kernels = [force.rate for spell in spells for force in spell.forces]
        in_kernels += [outgo.term.shape for spell in spells for outgo in spell.outgo]
        in_kernels += [
            o.dates.start for spell in spells for o in spell.outgo if o.dates and ENTRY in o.dates.start.reads
        ]
        fields = [self.policies.fields[name] for name in sorted(reads(in_kernels) - {TIME, ENTRY})]
        few = [column[rows] for column in fields if len(np.unique(column)) * _BATCH <= len(column)]
        earliest, in_spell = self.horizon.copy(), np.zeros(self.policies.size, dtype=bool)
        np.minimum.at(earliest, rows, starts.t[chosen])
        in_spell[rows[self.plan.graph.reads_stay[starts.state[chosen]]]] = True
        years = np.floor(self.horizon) - np.floor(earliest)
        return chosen[np.lexsort([starts.t[chosen] % 1, rows, -years[rows], in_spell[rows], *few])]

    def _attempt(self, chosen: Indices, fineness: Fineness, values: Floats) -> Indices:
        """Fill in the values that are accurate, and return the starts for which finer grids might do."""
        try:
            fine, error = self._solve(chosen, fineness)
        except (TooLarge, ThieleError) as failure:
            halves = self._halves(chosen, isinstance(failure, TooLarge))
        else:
            accurate = error <= self.tolerance * np.abs(fine).max(axis=0, initial=0)
            values[:, chosen[accurate]] = fine[:, accurate]
            self._accept(chosen, accurate)
            rough: Indices = chosen[np.isfinite(error) & ~accurate]
            return rough
        return np.concatenate([chosen[:0], *(self._attempt(half, fineness, values) for half in halves)])

    def _accept(self, chosen: Indices, accurate: Flags) -> None:
        """Keep whatever else the last `_solve` found, for those of its starts that are accurate."""

    def _halves(self, chosen: Indices, too_large: bool) -> list[Indices]:
        """Halve a batch that failed, by policies or else by starts. Empty if neither would help."""
        firsts = np.flatnonzero(np.diff(self.starts.rows[chosen], prepend=-1))
        if len(firsts) > 1:
            self._size = min(self._size, -(-len(firsts) // 2)) if too_large else self._size
            return np.split(chosen, [firsts[len(firsts) // 2]])
        return np.array_split(chosen, 2) if too_large and len(chosen) > 1 else []

    def _solve(self, chosen: Indices, fineness: Fineness) -> tuple[Floats, Floats]:
        """The values by (payment, start), and each start's error, which is missing if no grid can mend it."""
        rows, row = np.unique(self.starts.rows[chosen], return_inverse=True)
        starts, endless = replace(self.starts.select(chosen), rows=row), self.endless[rows]
        if endless.any():  # the years that are checked must be the last of every such policy
            origin = self.horizon[rows]
            np.minimum.at(origin, row, np.floor(starts.t + SAME_DATE))
            years = np.ceil(self.horizon[rows] - origin).max()
            self.horizon[rows] = np.where(endless, origin + years, self.horizon[rows])
        solver = RenewalSolver(self.plan, self.policies.select(rows), starts, self.horizon[rows], fineness)
        self._last_solver = solver
        rough, fine, shared = solver.solve(
            self.tolerance / 20, _YEARS_CHECKED * bool(endless.all()), self._keeps_values_on_dates
        )
        payments = len(self.plan.model.payments)
        # Convergence can be uneven, so the gap between the orders counts twice.
        error = 2 * np.abs(fine - rough)[:payments].max(axis=0, initial=0) + shared * fine[:payments].any(
            axis=0
        )
        if self.plan.endless:
            outliving = ~(np.abs(fine[payments]) <= _NEGLIGIBLE * self.discount[chosen])
            error[endless[row] & outliving] = np.nan
        return fine[:payments], error
