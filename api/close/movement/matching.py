"""Matching the opening and the closing policies by id, and working out each policy's steps."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ....solvers.close.exit_causes import DEATHS, LAPSES
from ....solvers.close.experience import ExitExperience, Headcount, Outcome, PolicyValues
from ....specs.arrays import Flags, Floats, Indices
from ....specs.errors import ThieleWarning, show
from .chunk_work import EXPECTED_EXITS
from .exits import ExitRecord

if TYPE_CHECKING:
    import polars as pl

_SAME_DURATION = 0.1  # years, which allows for durations that are rounded to months


class MatchedBook:
    """The rows of the `opening` file and of the `closing` file, added up by id.

    Both frames are the `ChunkFigures` of a run, with an `id`. The closing rows have been valued on the
    opening basis. `policies` has each `id`, with the opening ones first, and its `product`.
    """

    def __init__(self, opening: "pl.DataFrame", closing: "pl.DataFrame", exits: ExitRecord | None) -> None:
        import polars as pl

        self.opening, self.closing = opening, closing
        both = pl.concat([rows.select("id", "product") for rows in (opening, closing)])
        self.policies = both.unique("id", keep="first", maintain_order=True)
        self._opening_at, self._closing_at = self._positions(opening), self._positions(closing)
        counts = self._of_opening("count")
        self.is_new: Flags = counts == 0
        self._outcomes = self._closing_outcomes()
        closing_counts = self._by_outcome(closing["count"].to_numpy())
        causes = [
            name.removeprefix(EXPECTED_EXITS) for name in opening.columns if name.startswith(EXPECTED_EXITS)
        ]
        self.counts = Headcount(
            counts,
            closing_counts,
            {cause: self._of_opening(EXPECTED_EXITS + cause) for cause in (DEATHS, LAPSES, *causes)},
            self._left(exits, counts, closing_counts[Outcome.AFTER_DEATH]),
            exits is not None,
            self._sum(self._opening_at, (~opening["ends"]).to_numpy()) == 0,
            self._of_opening("changes_state") > 0,
        )
        self.experience = ExitExperience(self.counts)

    def _positions(self, rows: "pl.DataFrame") -> Indices:
        """Give the position in `policies` of each row's id, or -1 if it is not there."""
        numbered = rows.select("id").join(self.policies.with_row_index(), "id", "left", maintain_order="left")
        return numbered["index"].cast(int).fill_null(-1).to_numpy().astype(np.intp)

    def _sum(self, positions: Indices, amounts: "Floats | Flags") -> Floats:
        return np.bincount(positions, amounts, self.policies.height).astype(float)

    def _of_opening(self, column: str) -> Floats:
        return self._sum(self._opening_at, column_or_zeros(self.opening, column))

    def of_closing(self, amounts: Floats) -> Floats:
        """Add up by policy some amounts of the closing file's rows."""
        return self._sum(self._closing_at, amounts)

    def _by_outcome(self, amounts: Floats) -> Floats:
        """Add up amounts of the closing rows by (`Outcome`, policy), without the new business."""
        return (
            np.array([self.of_closing(amounts * (self._outcomes == each)) for each in Outcome]) * ~self.is_new
        )

    def _closing_outcomes(self) -> Indices:
        import polars as pl

        states = self.opening.select("id", "state").unique().with_columns(is_same=True)
        deaths = self.opening.group_by("id").agg(before=pl.col("deaths").max())
        rows = self.closing.join(states, ["id", "state"], "left", maintain_order="left")
        is_same = pl.col("is_same").fill_null(False)
        outcome = (
            pl.when(pl.col("exit").is_not_null() & ~is_same)
            .then(int(Outcome.LEFT))
            .when(pl.col("ends"))
            .then(int(Outcome.MATURED))
            .when(is_same)
            .then(int(Outcome.SAME_STATE))
            .when(pl.col("deaths") > pl.col("before"))
            .then(int(Outcome.AFTER_DEATH))
            .otherwise(int(Outcome.OTHER_STATE))
        )
        rows = rows.join(deaths, "id", "left", maintain_order="left")
        return rows.select(outcome).to_series().to_numpy().astype(np.intp)

    def _left(self, exits: ExitRecord | None, counts: Floats, after_death: Floats) -> dict[str, Floats]:
        """Give by cause the numbers that have left the book, by the record or by their closing state."""
        gone, left = self.closing["count"].to_numpy() * (self._outcomes == Outcome.LEFT), {}
        for cause in self.closing["exit"].drop_nulls().unique(maintain_order=True):
            by_cause = gone * self.closing["exit"].eq_missing(cause).to_numpy()
            left[cause] = self.of_closing(by_cause) * ~self.is_new
        for rows in exits.rows.partition_by("cause") if exits else ():
            positions, cause = self._positions(rows), rows["cause"][0]
            known, numbers = positions >= 0, rows["number"].to_numpy()
            numbers = np.where(np.isnan(numbers[known]), counts[positions[known]], numbers[known])
            recorded = self._sum(positions[known], numbers) * ~self.is_new - after_death * (cause == DEATHS)
            left[cause] = np.maximum(recorded, left.get(cause, 0))
        return left

    def steps(self, side: str, closing_values: Floats) -> dict[str, Floats]:
        """Give each policy's steps from "opening" to "new_business", gross or ceded.

        `closing_values` are those of the closing rows on the opening basis.
        """
        opening, premiums, expenses, benefits, expected, after_death, survivors = (
            self._of_opening(f"{side}:{name}")
            for name in ("value", "premiums", "expenses", "benefits", "closing", "after_death", "survivor")
        )
        count = self.opening["count"].to_numpy()
        survivor = column_or_zeros(self.opening, f"{side}:survivor") / np.where(count == 0, 1, count)
        released = {
            cause: self._sum(
                self._opening_at, column_or_zeros(self.opening, EXPECTED_EXITS + cause) * survivor
            )
            for cause in self.counts.expected
        }
        values = PolicyValues(expected, after_death, survivors, released, self._by_outcome(closing_values))
        return {
            "opening": opening,
            "premiums": premiums,
            "expenses": -expenses,
            "benefits": -benefits,
            "interest": expected - (opening + premiums - expenses - benefits),
            "expected": expected,
            **self.experience.steps(values),
            "new_business": self.of_closing(closing_values) * self.is_new,
        }

    def older_new_business(self, period: float) -> int:
        """Count the closing rows that are taken as new business, though they began before the period."""
        is_older = self.closing["duration"].to_numpy() > period + _SAME_DURATION
        return int(np.count_nonzero(is_older & self.is_new[self._closing_at]))

    def warn(self, exits: ExitRecord | None, left_out: "pl.Series", period: float) -> None:
        """Warn of signs that the two files, the period and the record of exits do not belong together."""
        ids = self.policies["id"]
        in_force = self.counts.closing.sum(axis=0) > 0
        if (
            self.opening.height > 1
            and self.closing.height
            and not in_force.any()
            and not self.counts.ends.all()
        ):
            _warn(
                "no id is in both files, so every policy counts as an exit or as new business. Check the ids."
            )
        expected = self.opening.unique("id", keep="none").select("id", "closing_duration")
        kept = self.closing.select("id", "duration").join(expected, "id", maintain_order="left")
        # A scheme without dates of entry starts its durations afresh at each valuation.
        gaps = (kept["duration"] - kept["closing_duration"]).abs()
        if len(astray := kept["id"].filter((gaps > _SAME_DURATION) & (kept["duration"] != 0))):
            way_out = "The effect is in policy_data. Check the period, the dates and the durations."
            _warn(f"the duration of {_some(astray)} has not grown by the period, {period:.4g}. {way_out}")
        if exits is None:
            return
        if len(unequal := ids.filter(self.counts.unaccounted != 0)):
            what = f"the opening number less the exits is not the closing number for {_some(unequal)}"
            _warn(f"{exits.name}: {what}. The difference is unexplained.")
        listed = exits.rows["id"].unique(maintain_order=True)
        if len(strange := listed.filter(~listed.is_in(ids.implode()) & ~listed.is_in(left_out.implode()))):
            why = "Unless they entered and left within the period, check the ids."
            _warn(
                f"{exits.name}: the exits of {_some(strange)} are not used, as neither file has them. {why}"
            )


def column_or_zeros(rows: "pl.DataFrame", column: str) -> Floats:
    """Give a column as floats, with 0 for the rows that lack it, which may be all."""
    return (
        rows[column].cast(float).fill_null(0).to_numpy() if column in rows.columns else np.zeros(rows.height)
    )


def _some(ids: "pl.Series | Sequence[str]") -> str:
    """Name the first of some policies, and count the rest."""
    return show(ids[0]) + (f" and {len(ids) - 1:,} more" if len(ids) > 1 else "")


def _warn(message: str) -> None:
    warnings.warn(message, ThieleWarning, stacklevel=3)
