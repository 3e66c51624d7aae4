"""The steps from a book's expected closing value to its actual one, both on the opening basis.

Every step compares what happened to a policy with its having stayed in its state. A life that leaves releases
the value of such a survivor, so a cause's step is the expected less the actual number, times that value.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...specs.arrays import Flags, Floats
from .exit_causes import DEATHS

UNKNOWN_CAUSE = "exits"
_SAME_COUNT = 1e-9  # relative to the opening count
_IMPOSSIBLE = 1e-12  # an expected number that is only rounding


class Outcome(IntEnum):
    """What a row of the closing file shows to have become of a policy."""

    SAME_STATE = 0
    OTHER_STATE = 1
    AFTER_DEATH = 2  # the policy goes on, as for a widow
    MATURED = 3  # it is at its term, and its reserve still holds the maturity
    LEFT = 4  # it is in a state out of force whose cause is known


class PolicyValues(NamedTuple):
    """The amounts of each policy, times its count, on the closing date and the opening basis.

    `expected` is its expected value, and `after_death` the part of that which follows a death. `survivors` is
    its value if all had stayed in their state, and `released` the part of that which each cause is expected
    to release. `actual` has the values in the closing file, by (`Outcome`, policy).
    """

    expected: Floats
    after_death: Floats
    survivors: Floats
    released: Mapping[str, Floats]
    actual: Floats


@dataclass(frozen=True)
class Headcount:
    """The numbers of lives or contracts of each policy, on both dates and leaving between them.

    `closing` is by (`Outcome`, policy). `expected` and `left` are by cause, and `left` has those known to
    have left the book. `causes_given` says whether they came from a record of exits. By policy, `ends` says
    whether its term ends in the period, and `changes_state` whether it can move to another state in force.
    """

    opening: Floats
    closing: Floats
    expected: Mapping[str, Floats]
    left: Mapping[str, Floats]
    causes_given: bool
    ends: Flags
    changes_state: Flags

    @property
    def unaccounted(self) -> Floats:
        """The opening number, less those in force at the close and those known to have left."""
        in_force = self.closing[: Outcome.LEFT].sum(axis=0)
        missing = self.opening - in_force - sum(self.left.values(), np.zeros_like(self.opening))
        return np.where(self.ends | (np.abs(missing) <= _SAME_COUNT * self.opening), 0, missing)


class ExitExperience:
    """Settles how many of each policy left by each cause, and values the differences from those expected.

    Without a record of exits, a fall in a policy's number is put down to its cause if it has only one. The
    causes of the policies flagged in `pooled` cannot be told apart, and count together as `UNKNOWN_CAUSE`.
    """

    def __init__(self, counts: Headcount) -> None:
        self.counts, none = counts, np.zeros_like(counts.opening)
        self.causes = list(dict.fromkeys([*counts.expected, *counts.left]))
        self.expected = {cause: counts.expected.get(cause, none) for cause in self.causes}
        self.left = {cause: counts.left.get(cause, none) for cause in self.causes}
        self.pooled: Flags = np.zeros(len(none), dtype=bool)
        self._left_unknown, self._added = none, none
        if not counts.causes_given:
            self._infer_causes()

    def _infer_causes(self) -> None:
        missing = self.counts.unaccounted
        possible = {
            cause: number > _IMPOSSIBLE * self.counts.opening for cause, number in self.expected.items()
        }
        choices = sum(possible.values(), np.zeros_like(missing))
        vanished, self._added = np.maximum(missing, 0), np.maximum(-missing, 0)
        for cause, is_possible in possible.items():
            self.left[cause] = self.left[cause] + vanished * (is_possible & (choices == 1))
        if (vanished[choices > 1] > 0).any():
            self.pooled, self._left_unknown = choices > 1, vanished * (choices > 1)

    def numbers(self) -> dict[str, tuple[float, float]]:
        """Give the expected and the actual number of exits by cause, in the whole book."""
        # Without a record, a policy that has reached its term is gone whatever became of it.
        counted = ~self.counts.ends | self.counts.causes_given
        actual = {
            cause: left + self.counts.closing[Outcome.AFTER_DEATH] * (cause == DEATHS)
            for cause, left in self.left.items()
        }
        expected, actual = self._by_step(self.expected, 0), self._by_step(actual, self._left_unknown)
        return {step: (float(expected[step] @ counted), float(actual[step] @ counted)) for step in expected}

    def steps(self, values: PolicyValues) -> dict[str, Floats]:
        """Give each step by policy: the causes of exit, changes of state, maturities and policy data."""
        counts, none = self.counts, np.zeros_like(values.expected)
        survivor = np.divide(values.survivors, counts.opening, out=none.copy(), where=counts.opening != 0)
        beyond_survivors = values.actual - counts.closing * survivor
        by_cause = {
            cause: values.released.get(cause, none) - left * survivor for cause, left in self.left.items()
        }
        if DEATHS in by_cause:
            by_cause[DEATHS] += beyond_survivors[Outcome.AFTER_DEATH] - values.after_death
        without_changes = values.survivors - sum(values.released.values(), none) + values.after_death
        expected_changes = np.where(counts.changes_state, values.expected - without_changes, 0)
        return {
            **self._by_step(by_cause, -self._left_unknown * survivor),
            "state_changes": beyond_survivors[Outcome.OTHER_STATE] - expected_changes,
            "maturities": beyond_survivors[Outcome.MATURED],
            "policy_data": beyond_survivors[Outcome.SAME_STATE] + self._added * survivor,
        }

    def _by_step(self, by_cause: Mapping[str, Floats], unknown: Floats | float) -> dict[str, Floats]:
        """Move the pooled policies' figures from their causes to the step of unknown cause, with
        `unknown`.
        """
        if not self.pooled.any():
            return dict(by_cause)
        known = {
            cause: figures * ~self.pooled
            for cause, figures in by_cause.items()
            if (self.expected[cause] + self.left[cause])[~self.pooled].any()
        }
        return {**known, UNKNOWN_CAUSE: np.sum(list(by_cause.values()), axis=0) * self.pooled + unknown}
