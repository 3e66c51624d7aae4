"""What is known of a group of contracts on a reporting date: its policies, its estimate and its balances."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np

from ....specs.arrays import Floats
from ....specs.model.extrapolation import YEARS, with_dates
from ....specs.model.term_structure import TermStructure
from .flows import Flows, Item

Approach = Literal["general", "variable-fee", "premium-allocation"]


@dataclass(frozen=True)
class Method:
    """The accounting policies of a group.

    `premium_variance` says which service a difference between actual and expected premiums relates to. A
    group of reinsurance is `held`, and `covers` the groups of these names. `recovered` is the share of their
    claims that it recovers; None has that found from the cash flows.
    """

    approach: Approach = "general"
    discount_units: bool = False
    oci: bool = False
    premium_variance: Literal["current", "future"] = "current"
    expense_acquisition: bool = False
    held: bool = False
    covers: tuple[str, ...] = ()
    recovered: float | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    """What is expected of some contracts. Times are in years from the reporting date.

    `pv` and `ra` are the present value of the `flows` and the risk adjustment at the time `start`, at the
    rates then current. That time is 0, or for contracts that joined during a period their mean date of
    entry, of which `first` is the earliest. The risk adjustment is expected to be `later_ra` at
    `later_times`. `cover_end` is when the longest contract ends.
    """

    flows: Flows = field(default_factory=lambda: Flows.joined(()))
    pv: float = 0.0
    ra: float = 0.0
    later_times: Floats = field(default_factory=lambda: np.zeros(1))
    later_ra: Floats = field(default_factory=lambda: np.zeros(1))
    cover_end: float = -np.inf
    start: float = 0.0
    first: float = 0.0

    def expected_ra(self, time: float) -> float:
        """Give the risk adjustment that is expected at a time, linear between those at which it is known."""
        return float(np.interp(time, self.later_times, self.later_ra))

    def negated(self) -> Self:
        """Give the estimate as the other party sees it, which turns recoveries into a liability's signs."""
        return replace(self, flows=self.flows.negated(), pv=-self.pv, ra=-self.ra, later_ra=-self.later_ra)

    def joined_by(self, other: "Estimate") -> "Estimate":
        """Give the estimate of these contracts and some others, which may have joined at another time."""
        sizes = [abs(each.pv + each.ra) for each in (self, other)]
        times = np.union1d(self.later_times, other.later_times)
        return Estimate(
            Flows.joined([self.flows, other.flows]),
            self.pv + other.pv,
            self.ra + other.ra,
            times,
            np.array([self.expected_ra(time) + other.expected_ra(time) for time in times]),
            max(self.cover_end, other.cover_end),
            float(np.average([self.start, other.start], weights=sizes if any(sizes) else None)),
            min(self.first, other.first),
        )

    @property
    def has_cover(self) -> bool:
        """Whether any coverage units are still to come."""
        return self.flows.total(Item.COVERAGE_UNITS) > 0


@dataclass(frozen=True, eq=False)
class Group:
    """A group on a reporting date, with all that the next close needs.

    `locked` is the locked-in curve, rolled forward to this date. The `loss_component` of reinsurance held is
    minus its loss-recovery component. `acquisition` is what has been paid less what has been recovered, and
    `unearned` is, under premium allocation, the premiums received less revenue and investment components.
    `outstanding` is the value of claims incurred and not paid. `oci_balance` is the present value at current
    rates less that at locked-in rates.
    """

    method: Method
    estimate: Estimate
    locked: TermStructure
    csm: float = 0.0
    loss_component: float = 0.0
    acquisition: float = 0.0
    unearned: float = 0.0
    outstanding: float = 0.0
    outstanding_ra: float = 0.0
    oci_balance: float = 0.0

    @property
    def incurred_claims(self) -> float:
        """The liability for incurred claims, with its risk adjustment."""
        return self.outstanding + self.outstanding_ra

    @property
    def remaining_coverage(self) -> float:
        """The liability for remaining coverage, without the loss component."""
        if self.method.approach == "premium-allocation":
            return self.unearned - self.acquisition
        return self.estimate.pv + self.estimate.ra + self.csm - self.loss_component

    @property
    def liability(self) -> float:
        """The carrying amount, which is negative for an asset."""
        return self.remaining_coverage + self.loss_component + self.incurred_claims


@dataclass(frozen=True, eq=False)
class GroupData:
    """What a close is told about a group. Times are in years from the closing date.

    `closing` has all its contracts in force, and `joining` those recognised since the last close, as they
    were on entry. `curve` has the current rates. `actuals` has the period's figures that are known, by the
    names of a table of actuals.
    """

    method: Method
    closing: Estimate
    curve: TermStructure
    joining: Estimate = field(default_factory=Estimate)
    actuals: Mapping[str, float] = field(default_factory=dict)


def endless(curve: TermStructure) -> TermStructure:
    """Give the curve with its last forward rate repeated for ever, and with any steps read monthly."""
    if curve.steps is None:
        return replace(curve, repeats=True)
    knots = with_dates(curve.knots, np.arange(min(curve.end, YEARS) * 12) / 12)
    return TermStructure(curve.name, knots, curve.log_growth(knots))


def from_earlier(curve: TermStructure, years: float) -> TermStructure:
    """Give a curve as seen so many years before it starts. Its first forward rate holds until then."""
    knots = np.append(0, curve.knots[1:] + years)
    return TermStructure(curve.name, knots, curve.log_growth(knots - years) - curve.log_growth(-years))


def weighted_curve(curves: Sequence[TermStructure], weights: Sequence[float]) -> TermStructure:
    """Give the curve whose forward forces are the weighted mean of these curves' (paragraph B73)."""
    used = [(curve, weight) for curve, weight in zip(curves, weights, strict=True) if weight > 0]
    if len(used) < 2:
        return used[0][0] if used else curves[0]
    knots = used[0][0].knots
    for curve, _ in used[1:]:
        knots = with_dates(knots, curve.knots)
    knots = np.append(knots, knots[-1] + 1)  # so that the last forward rate is that of the curves' tails
    logs = sum(weight * curve.log_growth(knots) for curve, weight in used) / sum(w for _, w in used)
    return TermStructure(used[0][0].name, knots, np.asarray(logs))
