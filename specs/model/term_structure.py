"""A curve as plain numbers, which can be stressed, rolled forward, saved, and put into a basis."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import ThieleError, show
from ..language.basis import Curve
from ..language.extrapolation import Extrapolation, Smoothed
from .curves import log_discounts, step_forces
from .expression import SAME_DATE
from .extrapolation import YEARS, extrapolate, liquid_points, with_dates
from .tables import CurvePoints

SpotChange = Callable[[Floats, Floats], ArrayLike]
"""Gives new annual spot rates from the present ones and their maturities in years."""


@dataclass(frozen=True, eq=False)
class TermStructure:
    """Discount factors by years from a valuation date.

    `logs` is minus the logarithm of the discount factor at `knots`, which start at 0. Between knots the
    forward rate is level, unless there are `steps`: the spot force that holds from each knot to the next.
    Past the last knot the last forward rate holds if the curve `repeats`; otherwise there is no rate.
    """

    name: str
    knots: Floats
    logs: Floats
    repeats: bool = True
    steps: Floats | None = None

    @classmethod
    def flat(cls, rate: float, name: str = "a flat rate") -> Self:
        """Make the curve of one annual effective rate."""
        return cls(name, np.array([0.0, 1.0]), np.array([0.0, np.log1p(rate)]))

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """Read back what `to_data` gave, or raise a `ThieleError` if it is damaged."""
        try:
            knots, logs = np.array(data["maturities"], float), np.array(data["log_growth"], float)
            steps = None if data.get("steps") is None else np.array(data["steps"], float)
            arrays = [knots, logs] if steps is None else [knots, logs, steps]
            whole = all(array.shape == (len(knots),) and np.isfinite(array).all() for array in arrays)
            if whole and len(knots) > 1 and knots[0] == logs[0] == 0 and (np.diff(knots) > 0).all():
                return cls(str(data["name"]), knots, logs, bool(data["repeats"]), steps)
        except (KeyError, TypeError, ValueError):
            pass
        raise ThieleError("a saved curve is damaged. Use the file as it was written.")

    def to_data(self) -> dict[str, Any]:
        """Give the curve as text, numbers and lists, which JSON keeps without loss."""
        data = {"name": self.name, "maturities": self.knots.tolist(), "log_growth": self.logs.tolist()}
        return data | {"repeats": self.repeats, "steps": None if self.steps is None else self.steps.tolist()}

    @property
    def end(self) -> float:
        """The last maturity that has a rate, which is infinite if the curve repeats."""
        return np.inf if self.repeats else float(self.knots[-1])

    def log_growth(self, years: ArrayLike) -> Floats:
        """Give the logarithm of what 1 grows to in so many years. Past the `end` it raises an error."""
        years, last = np.asarray(years, float), self.knots[-1]
        if (years > self.end + SAME_DATE).any():
            raise ThieleError(
                f"a rate is needed at {show(float(years.max()))} years, but {self.name} ends at "
                f'{show(self.end)}. Extend it, or add beyond = "repeat".'
            )
        forwards = np.diff(self.logs) / np.diff(self.knots)
        if self.steps is None:
            within = np.interp(years, self.knots, self.logs) + forwards[0] * np.minimum(years, 0)
        else:
            place = np.searchsorted(self.knots, np.maximum(years, 0) + SAME_DATE) - 1
            within = self.steps[place] * years
        return np.asarray(np.where(years < last, within, self.logs[-1] + forwards[-1] * (years - last)))

    def discount(self, years: ArrayLike) -> Floats:
        """Give the value now of 1 that is paid after so many years."""
        return np.asarray(np.exp(-self.log_growth(years)))

    def spot(self, years: ArrayLike) -> Floats:
        """Give the annually compounded spot rate. At 0 years it is the rate at which the curve starts."""
        years = np.where(np.equal(years, 0), self.knots[1] / 2, years)
        return np.asarray(np.expm1(self.log_growth(years) / years))

    def forward(self, start: ArrayLike, end: ArrayLike) -> Floats:
        """Give the annually compounded forward rate between two maturities."""
        return np.asarray(np.expm1((self.log_growth(end) - self.log_growth(start)) / np.subtract(end, start)))

    def rolled(self, years: float) -> Self:
        """Give the curve that these forward rates imply for a valuation date that is `years` later.

        A curve in steps is read monthly.
        """
        if not years:
            return self
        self.log_growth(years + 2 * SAME_DATE)  # refuses a curve of which nothing would be left
        last = self.knots[-1]
        knots = self.knots
        if self.steps is not None:
            knots = with_dates(years + np.arange((last - years) * 12) / 12, np.array([last, last + 1]))
            knots = knots[knots <= self.end]
        later = knots[knots > years + SAME_DATE]
        knots = np.concatenate([[years], later if len(later) else [years + 1]])
        logs = self.log_growth(knots)
        return replace(self, knots=knots - years, logs=logs - logs[0], steps=None)

    def with_spots(self, change: SpotChange) -> Self:
        """Give the curve after a change to its annual spot rates, at each whole year and each knot."""
        last = self.knots[-1]
        if self.steps is not None:
            # Past the last knot the spot rate moves smoothly, which monthly steps follow closely.
            knots = with_dates(self.knots, last + np.arange(YEARS * 12 if self.repeats else 0) / 12)
            spots = np.concatenate([np.expm1(self.steps[:1]), self.spot(knots[1:])])
            forces = self._forces(change(spots, np.maximum(knots, knots[1])), knots)
            return replace(self, knots=knots, logs=forces * knots, steps=forces)
        years = with_dates(self.knots[1:], np.arange(1, max(YEARS, last + 1) + 1 if self.repeats else last))
        logs = self._forces(change(self.spot(years), years), years) * years
        return replace(self, knots=np.append(0, years), logs=np.append(0, logs))

    def _forces(self, spots: ArrayLike, years: Floats) -> Floats:
        rates = np.broadcast_to(np.asarray(spots, float), years.shape)
        if (wrong := ~(np.isfinite(rates) & (rates > -1))).any():
            at = wrong.argmax()
            raise ThieleError(
                f"the spot rate of {self.name} at {show(float(years[at]))} years becomes "
                f"{show(float(rates[at]))}. It must be a number above -100%."
            )
        return np.asarray(np.log1p(rates))

    def entry(self) -> Curve | float:
        """Give the entry of a basis that stands for this curve. A flat one is its annual rate."""
        if self.repeats and self.steps is None and len(self.knots) == 2:
            return float(self.spot(1))
        beyond = "repeat" if self.repeats else None
        if self.steps is None:
            points = CurvePoints(self.name, self.knots[1:], np.exp(-self.logs[1:]), "discount")
            return Curve(curve=points, holds="discount", beyond=beyond)
        points = CurvePoints(self.name, self.knots, self.steps, "spot", "continuous")
        return Curve(curve=points, between="step", beyond=beyond)


@dataclass(frozen=True, eq=False)
class BasisCurve:
    """A basis entry as a curve, with what it was built from.

    `whole` is what a valuation discounts by. `basic` is the same without any volatility adjustment. `rule`
    and `quotes` are None unless the curve is extrapolated, and so are `alpha` and, for the smoothed method,
    `llfr`, the last liquid forward force.
    """

    whole: TermStructure
    basic: TermStructure
    rule: Extrapolation | None = None
    quotes: CurvePoints | None = None
    alpha: float | None = None
    llfr: float | None = None

    @classmethod
    def of(cls, curve: Curve, points: CurvePoints) -> Self:
        """Build the curve of a basis entry from the points of its file, which have its spread already."""
        if not isinstance(rule := curve.beyond, Extrapolation):
            steps = step_forces(points) if curve.between == "step" else None
            plain = TermStructure(points.name, *log_discounts(points), rule is not None, steps)
            return cls(plain, plain)
        built = extrapolate(points, rule)
        whole = basic = TermStructure(points.name, built.knots, built.logs)
        if rule.volatility_adjustment:
            unadjusted = extrapolate(points, rule.model_copy(update={"volatility_adjustment": 0}))
            basic = TermStructure(points.name, unadjusted.knots, unadjusted.logs)
        return cls(whole, basic, rule, points, built.alpha, built.llfr)

    def stressed(
        self, change: SpotChange, ufr_shift: float | None = None, last: SpotChange | None = None
    ) -> TermStructure:
        """Stress the basic curve's annual spot rates, and add the volatility adjustment's effect back.

        With a `ufr_shift`, only the liquid rates are changed, and are extrapolated again to an ultimate rate
        that is so much higher. That needs a `rule`. `last` is a further change to the whole curve, such as a
        floor.
        """
        stressed = self.basic.with_spots(change) if ufr_shift is None else self._again(change, ufr_shift)
        if last is not None:
            stressed = stressed.with_spots(last)
        if self.whole is self.basic:
            return stressed
        return stressed.with_spots(
            lambda spots, years: spots + self.whole.spot(years) - self.basic.spot(years)
        )

    def _again(self, change: SpotChange, ufr_shift: float) -> TermStructure:
        rule, name = self.rule, self.basic.name
        if rule is None or self.quotes is None:
            raise ThieleError(f"{name} has no rule of extrapolation. Give the curve one in `beyond`.")
        knots, logs = log_discounts(liquid_points(self.quotes, rule))
        if not isinstance(rule, Smoothed):
            knots = self.basic.knots[self.basic.knots <= knots[-1] + SAME_DATE]
            logs = self.basic.logs[: len(knots)]
        liquid = TermStructure(name, knots, logs, repeats=False).with_spots(change)
        points = CurvePoints(name, liquid.knots[1:], np.exp(-liquid.logs[1:]), "discount")
        built = extrapolate(
            points, rule.model_copy(update={"ufr": rule.ufr + ufr_shift, "volatility_adjustment": 0})
        )
        return TermStructure(name, built.knots, built.logs)
