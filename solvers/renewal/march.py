"""The march forward through the years, which carries the lives between the states and the spells."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ...specs.arrays import Flags, Floats, Indices
from ..common.mesh import Cuts
from ..common.problem import Queries
from .masses import Flows, SpellMasses, StateMasses, Way, add_to
from .policy_years import PolicyYears
from .solver import MOST_PASSES
from .states import DatedEvents


def march(
    states: Sequence[StateMasses | SpellMasses],
    inflows: Mapping[Way, Floats],
    timeline: PolicyYears,
    tolerance: float | None,
) -> tuple[list[Flows], Flags]:
    """Solve the states year by year. Give each year's outflows, and flag the spans that did not settle.

    `inflows` has the year before the step. Returns within a year are followed until within `tolerance`, which
    is None if there are no returns.
    """
    by_year, unsettled = [], np.zeros(len(timeline), dtype=bool)
    for year in range(timeline.years):
        given = {way: masses[..., year, :, :] for way, masses in inflows.items()}
        outflows: dict[int, Flows] = {}
        before, settled = None, np.ones(1, dtype=bool)
        for _ in range(MOST_PASSES):
            for state in states:
                outflows[state.state] = state.solve(year, _total([given, *outflows.values()]))
            if tolerance is not None:
                settled, before = _settled(before, _total(outflows.values()), tolerance)
            if settled.all():
                break
        unsettled |= ~settled
        for state in states:
            state.close_year(year)
        by_year.append(_total(outflows.values()))
    return by_year, unsettled


def _settled(before: Floats | None, flows: Flows, tolerance: float) -> tuple[Flags, Floats]:
    """Whether each policy's flows are as in the pass `before`; and those flows, to compare with the next."""
    now = np.concatenate([masses.reshape(-1, masses.shape[-1]) for masses in flows.values()])
    if before is None:
        return np.zeros(1, dtype=bool), now
    return ~(np.abs(now - before).sum(axis=0) > tolerance * np.abs(now).sum(axis=0)), now


def starting(events: DatedEvents, starts: Queries, spans: Indices, masses: Floats) -> Flows:
    """The masses of these starts, each on its date in its span, by (year, step, span)."""
    flows: Flows = {}
    for state, stage in set(zip(starts.state.tolist(), starts.stage.tolist(), strict=True)):
        chosen = (starts.state == state) & (starts.stage == stage)
        flows[Way(state, stage)] = events.spread(Cuts(spans[chosen], starts.t[chosen]), masses[chosen])
    return flows


def _total(parts: Iterable[Mapping[Way, Floats]]) -> Flows:
    total: Flows = {}
    for flows in parts:
        for way, masses in flows.items():
            add_to(total, way, masses)
    return total
