"""Where the terms of a spell's outgo jump or bend, as functions of the time of entry and of the stay."""

from dataclasses import dataclass

import numpy as np

from ...specs.arrays import Floats
from ...specs.model.expression import ENTRY
from ...specs.model.resolved import Stage
from .cells import SurvivalCells
from .formulas import Breaks, by_stay_alone
from .grids import YearGrid
from .spell_plan import Outgo, Spell, on_stay_clock
from .states import FineSteps

_MANY_STAYS = 6  # cuts in a year
_MOST_EARLY_YEARS = 6


@dataclass(eq=False)
class OutgoGrids:
    """The grids of one term of a spell's outgo."""

    outgo: Outgo
    years: range  # of stay, for which the term is split if the early ones need more cuts than the rest
    # The term's value on entry is smooth on these steps. If None, only its projection on steps that are cut
    # for other reasons is found, which is much quicker.
    entries: YearGrid | None
    stays: YearGrid  # cut where the kernel jumps or bends or, for dates on the stay's clock, at those
    dates: YearGrid | None = None  # for dates on the policy's clock, their phases
    # For dates on the policy's clock, the function of time by (row, year, date). For those on the stay's,
    # 1 where a date falls, by (row, step of `stays`, year).
    due: Floats | None = None


class SpellGrids:
    """The grids of a spell for a batch of policies, which serve every order of accuracy."""

    def __init__(self, spell: Spell, steps: FineSteps, coarse: YearGrid, division: int, exact: bool) -> None:
        """Unless `exact`, the value of all that accrues between dates is projected on the `coarse` steps."""
        self.spell, self.coarse, self._whole = spell, coarse, steps.timeline
        self.entry_years = _entry_years(spell, steps)
        # Kernels count their years from the first in which the spell can begin.
        self.timeline = self._whole.later(self.entry_years.start)
        self.cells = SurvivalCells(spell, self.timeline, division)
        self.outgo = [
            self._grids(outgo, years, exact) for outgo in spell.outgo for years in self._parts(outgo)
        ]

    def is_convolution(self, outgo: Outgo) -> bool:
        """Whether the term's kernel is the same for every year of entry."""
        return self.cells.by_stay_alone and by_stay_alone(outgo.term.shape)

    def _stays(self, outgo: Outgo, years: range) -> YearGrid:
        return self.timeline.stay_cuts(Breaks.of([outgo.term.shape]).by_stay, years) | self.cells.stay_breaks(
            years
        )

    def _parts(self, outgo: Outgo) -> list[range]:
        """The years of stay, in two parts if a table by week or month gives way to one by year."""
        every = range(self.timeline.years)
        if not self.is_convolution(outgo) and not on_stay_clock(outgo.dates):
            steps = self._stays(outgo, every).steps
            for early in every[1:_MOST_EARLY_YEARS] if steps >= _MANY_STAYS else ():
                if 3 * self._stays(outgo, every[early:]).steps <= steps:
                    return [every[:early], every[early:]]
        return [every]

    def _grids(self, outgo: Outgo, years: range, exact: bool) -> OutgoGrids:
        timeline, breaks, stays = self.timeline, Breaks.of([outgo.term.shape]), self._stays(outgo, years)
        entries = timeline.time_cuts(breaks.by_entry) | self.cells.entries
        # A projection reads the kernel only at some times of entry, between which it must be smooth.
        smooth = not (breaks.by_time or self.cells.jumps_in_time)
        if outgo.dates is None and not (exact or breaks.by_time or self.spell.single_moves):
            return OutgoGrids(outgo, years, None, stays)
        if outgo.dates is None:
            return OutgoGrids(outgo, years, entries | (self.coarse - stays), stays)
        if on_stay_clock(outgo.dates):
            stays, falls = timeline.stay_dates(outgo.dates)
            if outgo.stage != Stage.ADVANCE:  # these stages of the day of entry are over by then
                falls[:, 0, 0] = 0
            years = years[: np.flatnonzero(falls.any(axis=(0, 1))).max(initial=0) + 1]
            cut_entries = None if smooth else entries | (self.coarse - stays)
            return OutgoGrids(outgo, years, cut_entries, stays, due=falls[..., : len(years)])
        timeline = self._whole
        cuts = timeline.dates(outgo.dates)
        dates = YearGrid.at_cuts(len(timeline), cuts)
        year, date, row = timeline.place(dates, cuts)
        due = np.zeros((len(timeline), timeline.years, dates.steps))
        due[row, year, date] = timeline.on(cuts).full(outgo.term.by_time)
        return OutgoGrids(outgo, years, entries | (dates - stays), stays, dates, due)


def _entry_years(spell: Spell, steps: FineSteps) -> range:
    """The years in which the spell can begin, for any of the policies. There is always at least one."""
    timeline = steps.timeline
    if any(ENTRY in force.rate.reads for force in spell.entering):
        return range(timeline.years)
    # A force is smooth within a step, so one that is 0 in the middle of each step of a year is 0 all year.
    acting = np.any(
        [(steps.evaluator.full(force.rate) != 0) & steps.counted for force in spell.entering], axis=0
    )
    years = np.flatnonzero(acting.any(axis=(1, 2)))
    first, last = (int(years[0]), int(years[-1])) if len(years) else (0, 0)
    return range(min(first, int((timeline.horizon - timeline.origin).min())), last + 1)
