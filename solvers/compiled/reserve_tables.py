"""The reserves that amounts read, tabulated by a backward kernel so that a forward kernel can read them."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...specs.arrays import Flags, Floats
from ...specs.model.evaluation import Policies
from ...specs.model.expression import ENTRY, Expr, field, substitute
from ...specs.model.resolved import Model
from ..common.cuts import block_dates
from ..common.horizons import horizons
from ..common.tolerances import NEGLIGIBLE
from ..lowering.actions import Uncompilable
from .kernels import KernelCall, Kernels
from .reserve_records import RECORDS, RecordLayout
from .runner import lane_order
from .source import KernelSource

FIRST, COUNT = "<first reserve>", "<reserve records>"
"""The fields that lead a policy to its records."""

_SPARE_RECORDS = 8
_STEPS_A_YEAR = 6  # of an equation, beside those that end on dates
_ATTEMPTS = 5


class ReserveTables:
    """For a model that reads reserves: `model` is the same contract, reading them from tables."""

    def __init__(self, kernels: Kernels) -> None:
        self.kernels, graph = kernels, kernels.graph
        if graph.reads_stay.any():
            raise Uncompilable("cash flows are asked for where a contract reads both a reserve and the stay")
        self.block, self.layout = graph.block(int(graph.can_pay.argmax())), RecordLayout(graph)
        look_ups = {part: self.layout.formula(part, field(FIRST), field(COUNT)) for part in self.layout.read}
        self.model = _substituted(kernels.model, look_ups)
        frequencies = [dates.frequency or 0 for dates in block_dates(graph.models, self.block)]
        frequencies += [claim.periods for claim in kernels.model.claims]
        self._records_a_year = max([1, *frequencies]) + _STEPS_A_YEAR * self.layout.between_dates

    def source(self) -> KernelSource:
        """The kernel that makes the tables."""
        return self.kernels.recording_source(self.block)

    def cells_needed(self, start: Floats, horizon: Floats) -> Floats:
        """Estimate the size of each policy's table, from its `start` to its `horizon`."""
        years = np.fmax(horizon - np.maximum(start, 0), 0) + 1
        return np.asarray(np.ceil(years * self._records_a_year + _SPARE_RECORDS) * self.layout.length)

    def tabulate(self, policies: Policies, start: Floats, horizon: Floats) -> tuple[Floats, Floats, Floats]:
        """The records of all the policies; the place where each policy's begin; and their count.

        A reserve that the kernel cannot vouch for is missing, which matters only if a life reads it. A
        policy is tabulated again if it needs more room or, for a term of "life", a later horizon.
        """
        length, start = self.layout.length, np.maximum(start, 0)
        end, least_horizon = horizons(self.kernels.model, policies, start)
        endless = np.isinf(end)
        horizon = np.fmax(np.where(endless, np.fmax(horizon, least_horizon), end), start)
        # A policy that fails is left with the first list, in which all is missing.
        tables = [np.full(2 * length, np.nan)]
        tables[0][[0, length]] = -np.inf, np.inf
        first, count = np.zeros(policies.size), np.ones(policies.size)
        rows, room = np.arange(policies.size), self.cells_needed(start, horizon)
        for _ in range(_ATTEMPTS):
            some, last = policies.select(rows), np.cumsum(room)
            records, (earliest, owed, doubt) = self._run(
                some, start[rows], horizon[rows], endless[rows], room
            )
            used, too_soon = last - earliest, owed > NEGLIGIBLE
            done = (used <= room) & ~too_soon & ~np.isnan(doubt)
            first[rows[done]] = earliest[done] + sum(map(len, tables))
            count[rows[done]] = used[done] / length - 1
            tables.append(records)
            horizon[rows[too_soon]] += (horizon - start)[rows[too_soon]]
            again = (used > room) | too_soon
            if not again.any():
                break
            rows, room = rows[again], np.where(too_soon, 2 * used, used)[again]
        return np.concatenate(tables), first, count

    def _run(
        self, policies: Policies, start: Floats, horizon: Floats, endless: Flags, room: Floats
    ) -> tuple[Floats, Floats]:
        """The records, for which each policy has so much `room`, and the kernel's outputs."""
        last, rows, source = np.cumsum(room), np.arange(policies.size), self.source()
        records, outputs = np.zeros(int(last[-1])), np.empty((3, policies.size))
        arrays: dict[str | int, Any] = dict([*policies.fields.items(), *enumerate(outputs)])
        arrays |= {"<t>": start, "<horizon>": horizon, "<endless>": endless, ENTRY: np.zeros(policies.size)}
        arrays |= {"<first>": last - room, "<last>": last, RECORDS: records}
        call = KernelCall(source, self.kernels.tolerance, rows, arrays)
        call.run_all(policies.size, lane_order(self.kernels, source, policies, rows, start))
        return records, outputs


def _substituted(model: Model, changes: dict[Expr, Expr]) -> Model:
    moves = {move: replace(move, factor=substitute(move.factor, changes)) for move in model.moves}
    return replace(
        model,
        moves=tuple(moves.values()),
        state_payments=tuple(replace(p, amount=substitute(p.amount, changes)) for p in model.state_payments),
        claims=tuple(
            replace(claim, amount=substitute(claim.amount, changes), move=claim.move and moves[claim.move])
            for claim in model.claims
        ),
        bases={},
    )
