"""The cells into which the plane of entry and stay is cut, so that a spell's formulas are smooth on each."""

import numpy as np

from ...specs.arrays import Floats, Indices
from ...specs.model.evaluation import Evaluator
from ...specs.model.expression import SAME_DATE, TimeDependence
from ..stay.ultimate_stay import UltimateStay
from .formulas import Breaks, is_smooth_in_entry, is_smooth_in_stay
from .grids import YearGrid
from .policy_years import PolicyYears
from .spell_plan import Spell


class SurvivalCells:
    """The cells of one year of entry and one year of stay, which repeat in all others.

    `entries` is the grid of times of entry. Within each of its steps, `bounds` has the stays that part the
    cells, by (row, step, bound), for entry at the step's middle. A bound that stands for a time, such as a
    birthday, comes sooner for later entry, and has a `slopes` of -1.

    Unless the chances depend on the stay alone, the cells are also cut for the shapes of the spell's outgo,
    so that each chance times a shape can be tabulated on them.
    """

    def __init__(self, spell: Spell, timeline: PolicyYears, division: int) -> None:
        """Each year is cut into at least `division` equal parts."""
        self.spell, self.timeline = spell, timeline
        formulas = spell.chance_formulas
        self.by_stay_alone = spell.moves_by_stay_alone
        shapes = spell.tabulated_shapes
        breaks = Breaks.of(formulas + shapes)
        self.jumps_in_time = spell.jumps_in_time
        self.smooth_in_stay = any(map(is_smooth_in_stay, formulas))
        self.smooth_in_stay |= any(shape.time_dependence == TimeDependence.SMOOTH for shape in shapes)
        self.smooth_in_entry = self.jumps_in_time or any(map(is_smooth_in_entry, formulas + shapes))
        self.endings = {dated: timeline.stay_dates(dated.dates) for dated in spell.endings}
        self._by_stay = breaks.by_stay
        stays = self.stay_breaks() | YearGrid.even(12 if self.by_stay_alone else division)
        self.entries = timeline.time_cuts(breaks.by_entry) | YearGrid.even(
            division if self.smooth_in_entry else 1
        )
        bounds = np.append(stays.starts, np.ones((len(stays.starts), 1)), axis=1)[:, None]
        slopes = np.zeros(bounds.shape[-1])
        if self.jumps_in_time:
            times = timeline.time_cuts(breaks.by_time)
            for share in spell.single_moves:
                times |= YearGrid.at_cuts(len(timeline), timeline.dates(share.dated.dates))
            self.entries |= times - stays
            middles = self.entries.starts + self.entries.lengths / 2
            moving = (times.starts[:, None] - middles[..., None]) % 1
            shape = np.broadcast_shapes(moving.shape[:2], bounds.shape[:2])
            bounds = np.concatenate(
                [np.broadcast_to(b, (*shape, b.shape[2])) for b in (bounds, moving)], axis=2
            )
            slopes = np.append(slopes, np.full(times.steps, -1.0))
        rows = max(len(bounds), len(self.entries.starts))
        bounds = np.broadcast_to(bounds, (rows, self.entries.steps, bounds.shape[2]))
        order = np.argsort(bounds, axis=2, kind="stable")
        self.bounds, self.slopes = np.take_along_axis(bounds, order, 2), slopes[order]

    def stay_breaks(self, years: range | None = None) -> YearGrid:
        """The grid of stays that is cut where the chances jump or bend, in the given years of stay or all."""
        endings = (grid.starts for grid, _ in self.endings.values())
        return YearGrid.through(self.timeline.stay_cuts(self._by_stay, years).starts, *endings)

    def bounds_at(self, step: Indices, share: Floats) -> Floats:
        """The bounds, by (row, entry, bound), for entries at these shares of these steps."""
        offset = (share - 0.5) * np.take_along_axis(self.entries.lengths, step, 1)
        bounds, slopes = (np.take_along_axis(x, step[..., None], 1) for x in (self.bounds, self.slopes))
        shifted: Floats = bounds + slopes * offset[..., None]
        return shifted

    def early_years(self) -> int:
        """The years of stay after which the chances of moving depend on the time alone, or else all years."""
        spell, timeline = self.spell, self.timeline
        ultimate = UltimateStay.of(spell.chance_formulas, [], [dated.dates for dated in spell.endings])
        if ultimate is None or self.by_stay_alone:
            return timeline.years
        longest = np.max([0, *(Evaluator(timeline.policies).full(stay).max() for stay in ultimate.stays)])
        return int(longest + 2 * SAME_DATE) + 1 if longest < timeline.years - 1 else timeline.years
