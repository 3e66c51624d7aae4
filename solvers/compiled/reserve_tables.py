"""The reserves that amounts read, tabulated by a backward kernel so that a forward kernel can read them."""

from typing import Any

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ENTRY, field
from ..common.cuts import block_dates
from ..common.horizons import horizons
from ..common.problem import Queries
from ..lowering.actions import Uncompilable
from .kernels import KernelCall, Kernels
from .reserve_records import RECORDS, RecordLayout
from .runner import BlockRunner, lane_order

FIRST, COUNT = "<first reserve>", "<reserve records>"
"""The fields that lead a policy to its records."""

_SPARE_RECORDS = 8
_STEPS_A_YEAR = 6  # of an equation, beside those that end on dates


class ReserveTables:
    """For a model that reads reserves: `model` is the same contract, reading them by the `look_ups`."""

    def __init__(self, kernels: Kernels) -> None:
        self.kernels, graph = kernels, kernels.graph
        if graph.reads_stay.any():
            raise Uncompilable("cash flows are asked for where a contract reads both a reserve and the stay")
        self.block, self.layout = graph.block(int(graph.can_pay.argmax())), RecordLayout(graph)
        self.look_ups = {
            part: self.layout.formula(part, field(FIRST), field(COUNT)) for part in self.layout.read
        }
        self.model = kernels.model.with_amounts_changed(self.look_ups)
        frequencies = [dates.frequency or 0 for dates in block_dates(graph.models, self.block)]
        frequencies += [claim.periods for claim in kernels.model.claims]
        self._records_a_year = max([1, *frequencies]) + _STEPS_A_YEAR * self.layout.between_dates

    def texts(self) -> set[str]:
        """The texts of the kernels that make the tables."""
        return {self.kernels.recording_source(self.block).text, self.kernels.source(self.block, None).text}

    def cells_needed(self, policies: Policies, start: Floats) -> Floats:
        """Estimate the size of each policy's table, from its `start` on."""
        start = np.maximum(start, 0)
        return self._room(horizons(self.kernels.model, policies, start)[1] - start)

    def _room(self, years: Floats) -> Floats:
        records = (np.fmax(years, 0) + 1) * self._records_a_year + _SPARE_RECORDS
        return np.asarray(np.ceil(records) * self.layout.length)

    def tabulate(self, policies: Policies, start: Floats) -> tuple[Floats, Floats, Floats]:
        """The records of the policies from their `start` on; where each policy's begin; and their count.

        A reserve that the kernel cannot vouch for is missing, which matters only if a life reads it.
        """
        length, start = self.layout.length, np.maximum(start, 0)
        # A policy that fails is left with the first list, in which all is missing.
        tables = [np.full(2 * length, np.nan)]
        tables[0][[0, length]] = -np.inf, np.inf
        first, count = np.zeros(policies.size), np.ones(policies.size)
        horizon = self._horizons(policies, start)
        rows = np.flatnonzero(~np.isnan(horizon))
        room = self._room(horizon - start)[rows]
        while len(rows):  # a policy whose records do not fit is run again, with the room that they take
            records, (earliest, doubt) = self._run(policies, rows, start[rows], horizon[rows], room)
            used = np.cumsum(room) - earliest
            done, again = (used <= room) & ~np.isnan(doubt), (used > room) & (len(tables) == 1)
            first[rows[done]] = earliest[done] + sum(map(len, tables))
            count[rows[done]] = used[done] / length - 1
            tables.append(records)
            rows, room = rows[again], used[again]
        return np.concatenate(tables), first, count

    def _horizons(self, policies: Policies, start: Floats) -> Floats:
        """The time from which each policy is solved back; missing if no horizon for "life" is far enough."""
        end, horizon = horizons(self.kernels.model, policies, start)
        horizon, rows = np.maximum(horizon, start), np.flatnonzero(np.isinf(end))
        runner, read = BlockRunner(self.kernels, self.block, policies), [r.data for r in self.layout.reserves]
        # A state's reserve may be missing at first, as where its table begins at a later age.
        times = np.concatenate([start[rows], (start + horizon)[rows] / 2])
        for state in dict.fromkeys(state for _, state in read) if len(rows) else ():
            by_basis, reached = runner.backward(Queries.of(np.tile(rows, 2), times, state), patient=True)
            horizon[rows] = np.maximum(horizon[rows], reached[: len(rows)])
            for basis in (basis for basis, of_state in read if of_state == state):
                *payments, error = by_basis[basis]
                allowed = 3 * self.kernels.tolerance * np.abs(payments).max(axis=0)
                at_first, later = (allowed - error).reshape(2, -1)
                horizon[rows[~(np.where(np.isnan(at_first), later, at_first) >= 0)]] = np.nan
        return horizon

    def _run(
        self, policies: Policies, rows: Indices, start: Floats, horizon: Floats, room: Floats
    ) -> tuple[Floats, Floats]:
        """The records of the policies at `rows`, each with so much `room`, and the kernel's outputs."""
        last, policies, zeros = np.cumsum(room), policies.select(rows), np.zeros(len(rows))
        records, outputs = np.zeros(int(last[-1])), np.empty((2, policies.size))
        arrays: dict[str | int, Any] = dict([*policies.fields.items(), *enumerate(outputs)])
        arrays |= {"<t>": start, "<horizon>": horizon, "<endless>": zeros, ENTRY: zeros}
        arrays |= {"<first>": last - room, "<last>": last, RECORDS: records}
        self._fill(policies, rows, arrays)
        return records, outputs

    def _fill(self, policies: Policies, rows: Indices, arrays: dict[str | int, Any]) -> None:
        """Run the kernel on the `arrays` of some `policies`, which are at `rows` among all."""
        source, lanes = self.kernels.recording_source(self.block), np.arange(len(rows))
        call = KernelCall(source, self.kernels.tolerance, lanes, arrays)
        call.run_all(len(rows), lane_order(self.kernels, source, policies, lanes, arrays["<t>"]))
